"""Checks across the shared sections, for the experiments to call."""

from contextlib import suppress
from functools import reduce

from srlab.config.physics import Phase, Target
from srlab.config.schema import Config
from srlab.config.systems import Facts
from srlab.errors import SettingError, require


def check_training(config: Config) -> None:
    facts = config.system.facts
    config.model.check(facts)
    for n_samples in {config.sampling.n_samples, *(config.n_samples(p.start) for p in config.train.ramp)}:
        check_sample_count(config, n_samples)
    _check_target(config)
    for phase in config.train.ramp:
        if phase.start < config.train.steps:
            check_projection(facts, phase)
    cause = "several processes have no common clock; give train.steps alone"
    require(not (config.train.minutes and config.compute.distributed), "train.minutes", cause)
    if facts.is_family:
        cause = "needs one Hamiltonian, not a family"
        require(not config.sampling.guided_passes, "sampling.guided_passes", cause)
        require(config.sampling.power == 2, "sampling.power", cause)
        require(not config.target.is_excited, "target", f"a level {cause}")
        require(not config.gaps, "gaps", cause)
        require(
            not config.evaluation.observables,
            "evaluation.observables",
            f"{cause}; give system.field one value",
        )
        require(
            not config.evaluation.lanczos_samples, "evaluation.lanczos_samples", f"a Lanczos step {cause}"
        )


def check_gaps(config: Config) -> list[Config]:
    """The config itself, and that of each state under `gaps`."""
    require(len({gap.name for gap in config.gaps}) == len(config.gaps), "gaps", "two have the same name")
    check_training(config)
    found = [config]
    for index, gap in enumerate(config.gaps):
        try:
            found.append(config.of_gap(gap))
            check_training(found[-1])
        except SettingError as error:
            raise SettingError(f"gaps.{index}.{error.key}", error.cause) from None
        is_other = (found[-1].system, gap.target) != (config.system, config.target)
        require(
            is_other,
            f"gaps.{index}",
            "is the run's own state; give it another target, or other keys of system",
        )
    return found


def check_sample_count(config: Config, n: int) -> None:
    sampling = config.sampling
    if config.system.facts.is_family:
        require(not sampling.n_chains, "sampling.n_chains", "a family has one chain per sample; remove it")
        per_field = sampling.samples_per_field
        cause = f"{n} must be a multiple of samples_per_field = {per_field}, for at least 4 fields"
        require(n % per_field == 0 and n >= 4 * per_field, "sampling.n_samples", cause)
    elif sampling.n_chains:
        require(n % sampling.n_chains == 0, "sampling.n_chains", f"must divide the {n} samples")


def check_saved(config: Config, step: int, key: str) -> None:
    train = config.train
    hint = f"checkpoints are the multiples of {train.checkpoint_every} up to {train.steps}"
    require(step in train.checkpoints, key, f"step {step} is not saved: {hint}")


def check_enumerable(config: Config) -> None:
    cause = "exact diagnostics need one Hamiltonian, not a family"
    require(not config.system.facts.is_family, "system.field", cause)


def check_diagnostics(config: Config) -> None:
    settings = config.diagnostics
    if config.system.facts.is_family:
        cause = f"needs 2 fields of {settings.samples_per_field} samples or more"
        require(settings.n_validation >= 2 * settings.samples_per_field, "diagnostics.n_validation", cause)
    if settings.split_shared_batch:
        cause = "a split shared batch needs 16 or more"
        require(config.sampling.n_samples >= 16, "sampling.n_samples", cause)
    for step in settings.checkpoints:
        check_saved(config, step, "diagnostics.checkpoints")


def widest_phase(config: Config) -> Phase:
    """The group that holds every projection of the ramp which the system allows, however long the run."""
    allowed = [Phase()]
    for phase in config.train.ramp:
        with suppress(SettingError):
            check_projection(config.system.facts, phase)
            allowed.append(phase)
    return reduce(Phase.including, allowed)


def _check_target(config: Config) -> None:
    target, facts = config.target, config.system.facts
    for key in ("momentum", "irrep", "spin_inversion"):
        cause = _lacking(facts, Target(**{key: getattr(target, key)}).projection)
        require(not cause, f"target.{key}", cause or "")
    require(not isinstance(target.irrep, str) or target.momentum, "target.irrep", "needs target.momentum too")
    sides = len(facts.size)
    cause = f"needs a number for each of the {sides} sides"
    require(target.momentum is None or not sides or len(target.momentum) == sides, "target.momentum", cause)
    is_mixed = facts.sign_rule != "none" and not facts.has_fixed_sz
    cause = "under a sign rule it needs system.sector=zero, or another total Sz"
    require(target.projection == Phase() or not is_mixed, "target", cause)
    require(
        target.total_spin is None or not config.train.init,
        "train.init",
        "cannot be combined with target.total_spin",
    )
    if target.total_spin is not None and sides:
        require(facts.lowest_spin is not None, "target.total_spin", "this Hamiltonian does not conserve it")
        least = facts.lowest_spin or 0.0
        cause = f"in this sector it is {least:g}, {least + 1:g}, ..."
        require(
            target.total_spin >= least and (target.total_spin - least).is_integer(),
            "target.total_spin",
            cause,
        )


def check_projection(facts: Facts, phase: Phase) -> None:
    if cause := _lacking(facts, phase):
        raise SettingError("train.ramp", f"{cause}; set train.ramp=[] to train without projection")


def _lacking(facts: Facts, phase: Phase) -> str | None:
    """Why the system cannot have this projection. A factory's symmetries are checked once it is built."""
    if not facts.size:
        return "C4 needs a built-in square lattice" if phase.symmetry == "translations_c4" else None
    is_mirrored = phase.symmetry == "space_group" and facts.has_mirrors_alone
    if phase.symmetry != "identity" and not (facts.has_translations or is_mirrored):
        return "the system lacks translations"
    if phase.symmetry == "translations_c4" and (facts.is_hexagonal or not facts.has_equal_sides):
        return "C4 needs a square lattice"
    if phase.symmetry == "space_group" and facts.is_hexagonal and not facts.has_equal_sides:
        return "this lattice's space group needs equal sides"
    if phase.spin_inversion and not facts.can_invert_spins:
        return "spin inversion needs as many spins up as down, and no field that tells them apart"
    return None
