"""Checks across the shared sections, for the experiments to call."""

from contextlib import suppress
from functools import reduce

from srlab.config.physics import (
    Backflow,
    Cnn,
    Factory,
    Gcnn,
    Hubbard,
    Phase,
    Rvb,
    SystemSection,
    Target,
    Tfim,
    Vit,
    grid_of,
    has_translations,
    is_family,
)
from srlab.config.schema import Config
from srlab.errors import SettingError, require

_HINT = "; set train.ramp=[] to train without projection"


def check_training(config: Config) -> None:
    _check_model(config)
    for n_samples in {config.sampling.n_samples, *(config.n_samples(p.start) for p in config.train.ramp)}:
        check_sample_count(config, n_samples)
    for phase in config.train.ramp:
        if phase.start < config.train.steps:
            _check_symmetry(config.system, phase)
            _check_inversion(config.system, phase)
    _check_target(config)
    if config.train.minutes:
        cause = "several processes have no common clock; give train.steps alone"
        require(not config.compute.distributed, "train.minutes", cause)
    if config.sampling.guided_passes:
        require(not is_family(config.system), "sampling.guided_passes", "needs one Hamiltonian, not a family")
    if config.sampling.power != 2:
        require(not is_family(config.system), "sampling.power", "needs one Hamiltonian, not a family")
    if config.evaluation.lanczos_samples:
        cause = "a Lanczos step needs one Hamiltonian, not a family"
        require(not is_family(config.system), "evaluation.lanczos_samples", cause)


def check_sample_count(config: Config, n: int) -> None:
    sampling = config.sampling
    if is_family(config.system):
        require(
            sampling.n_chains is None, "sampling.n_chains", "a family has one chain per sample; remove it"
        )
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
    require(
        not is_family(config.system), "system.field", "exact diagnostics need one Hamiltonian, not a family"
    )


def check_diagnostics(config: Config) -> None:
    settings = config.diagnostics
    if is_family(config.system):
        cause = f"needs 2 fields of {settings.samples_per_field} samples or more"
        require(settings.n_validation >= 2 * settings.samples_per_field, "diagnostics.n_validation", cause)
    if settings.split_shared_batch:
        require(
            config.sampling.n_samples >= 16, "sampling.n_samples", "a split shared batch needs 16 or more"
        )
    for step in settings.checkpoints:
        check_saved(config, step, "diagnostics.checkpoints")


def _check_model(config: Config) -> None:
    if isinstance(config.model, Backflow):
        require(isinstance(config.system, Hubbard), "model.name", "backflow is for system.name=hubbard")
    if isinstance(config.model, Cnn):
        require(not isinstance(config.system, Factory), "model.name", "cnn needs a built-in system's lattice")
    if isinstance(config.model, Cnn | Gcnn) and getattr(config.system, "periodic", False):
        cause = (
            "the network ignores every translation, and this system's ground state does not; use vit or rbm"
        )
        require(has_translations(config.system), "model.name", cause)
    if isinstance(config.model, Gcnn | Rvb):
        _check_square(config.system, "gcnn" if isinstance(config.model, Gcnn) else "rvb")
    if isinstance(config.model, Rvb):
        is_balanced = getattr(config.system, "sector", None) == "zero"
        require(is_balanced, "model.name", "rvb needs a Heisenberg model in the sector 'zero'")
        side = grid_of(config.system)[0]
        require(side % config.model.period == 0, "model.period", f"must divide the side, {side}")
    if isinstance(config.model, Vit):
        patch = config.model.patch
        for side in grid_of(config.system):
            nearest = max(patch, round(side / patch) * patch)
            cause = f"{side} is not a multiple of model.patch = {patch}; the nearest valid size is {nearest}"
            require(side % patch == 0, "system.size", cause)


def _check_square(system: SystemSection, model: str) -> None:
    grid, lattice = grid_of(system), getattr(system, "lattice", "square")
    is_square = len(grid) == 2 and grid[0] == grid[1] and lattice == "square"
    fits = is_square and getattr(system, "periodic", False) and not is_family(system)
    require(
        fits, "model.name", f"{model} needs one spin Hamiltonian on a periodic square lattice of equal sides"
    )


def widest_phase(config: Config) -> Phase:
    """The group that holds every projection of the ramp which the system allows, however long the run."""
    allowed = [Phase()]
    for phase in config.train.ramp:
        with suppress(SettingError):
            _check_symmetry(config.system, phase)
            _check_inversion(config.system, phase)
            allowed.append(phase)
    return reduce(Phase.including, allowed)


def _check_target(config: Config) -> None:
    target, widest, system = config.target, widest_phase(config), config.system
    needs = {
        "momentum": (widest.symmetry != "identity", "symmetry: translations"),
        "irrep": (widest.symmetry in ("translations_c4", "space_group"), "symmetry: space_group"),
        "spin_inversion": (widest.spin_inversion, "spin_inversion: true"),
    }
    for key, (is_projected, phase) in needs.items():
        cause = f"names the sector of a projection, so train.ramp needs a phase with {{{phase}}}"
        require(getattr(target, key) is None or is_projected, f"target.{key}", cause)
    require(target.irrep is None or target.momentum, "target.irrep", "needs target.momentum too")
    if target.momentum is not None:
        sides = len(getattr(system, "size", ()))
        require(
            len(target.momentum) == sides, "target.momentum", f"needs a number for each of the {sides} sides"
        )
    is_mixed = getattr(system, "sign_rule", "none") != "none" and getattr(system, "sector", "") == "full"
    require(target == Target() or not is_mixed, "target", "under a sign rule it needs system.sector=zero")


def _check_symmetry(system: SystemSection, phase: Phase) -> None:
    if phase.symmetry == "identity":
        return
    require(has_translations(system), "train.ramp", f"the system lacks translations{_HINT}")
    size: tuple[int, ...] = getattr(system, "size", ())
    is_hexagonal = getattr(system, "lattice", None) in ("triangular", "kagome")
    has_equal_sides = len(size) == 2 and size[0] == size[1]
    if phase.symmetry == "translations_c4":
        require(has_equal_sides and not is_hexagonal, "train.ramp", f"C4 needs a square lattice{_HINT}")
    if phase.symmetry == "space_group" and is_hexagonal:
        require(has_equal_sides, "train.ramp", f"this lattice's space group needs equal sides{_HINT}")


def _check_inversion(system: SystemSection, phase: Phase) -> None:
    if not phase.spin_inversion or isinstance(system, Tfim):
        return
    if isinstance(system, Hubbard):
        is_balanced = system.electrons[0] == system.electrons[1]
    else:
        require(not isinstance(system, Factory), "train.ramp", f"a factory's symmetries are not known{_HINT}")
        is_balanced = getattr(system, "n_sites", 0) % 2 == 0
    require(is_balanced, "train.ramp", f"spin inversion needs as many spins up as down{_HINT}")
