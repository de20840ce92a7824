"""Settings that are each valid but do not fit together."""

from typing import TYPE_CHECKING

from srlab.config.physics import J1J2, Factory, Tfim, Vit, is_family
from srlab.errors import require

if TYPE_CHECKING:
    from srlab.config.schema import Config


def check(config: "Config") -> None:
    require(config.trainings(), "shootout.arenas", "needs at least one system")
    for training in config.trainings():
        _check_model(training)
        _check_sampling(training)
        _check_ramp(training)
    saved, every = config.train.checkpoints, config.train.checkpoint_every
    hint = f"is not saved: checkpoints are the multiples of {every} up to {config.train.steps}"
    if config.experiment in ("ablation", "robustness"):
        _check_diagnostics(config)
        for step in config.diagnostics.checkpoints:
            require(step in saved, "diagnostics.checkpoints", f"step {step} {hint}")
    if config.experiment == "exact_regression":
        exact = config.exact_regression
        require(
            exact.frozen_step in saved, "exact_regression.frozen_step", f"step {exact.frozen_step} {hint}"
        )
    if config.experiment in ("exact_regression", "update_tracking"):
        single = not any(is_family(training.system) for training in config.trainings())
        require(single, "system.field", "exact diagnostics need one Hamiltonian, not a family")
    if config.experiment == "shootout":
        require(config.seed not in config.shootout.seeds, "shootout.seeds", "must not hold the tuning's seed")
        for arena in config.shootout.arenas:
            equal = arena.train.steps % 4 == 0 and not arena.train.ramp
            require(equal, "shootout.arenas", "equal budgets need steps in multiples of 4, and no ramp")
    several = config.jobs.workers > 1 or config.jobs.executor != "local"
    require(
        not (config.compute.distributed and several), "jobs", "cannot be combined with compute.distributed"
    )


def _check_model(config: "Config") -> None:
    if isinstance(config.model, Vit) and not isinstance(config.system, Factory):
        patch = config.model.patch
        for side in config.system.size:
            nearest = max(patch, round(side / patch) * patch)
            cause = f"{side} is not a multiple of model.patch = {patch}; the nearest valid size is {nearest}"
            require(side % patch == 0, "system.size", cause)


def _check_sampling(config: "Config") -> None:
    sampling = config.sampling
    counts = {sampling.n_samples, *(phase.n_samples or sampling.n_samples for phase in config.train.ramp)}
    if config.experiment == "update_tracking":
        counts = set(config.update_tracking.n_samples)
    for n in counts:
        if is_family(config.system):
            require(
                sampling.n_chains is None, "sampling.n_chains", "a family has one chain per sample; remove it"
            )
            per_field = sampling.samples_per_field
            cause = f"{n} must be a multiple of samples_per_field = {per_field}, for at least 4 fields"
            require(n % per_field == 0 and n >= 4 * per_field, "sampling.n_samples", cause)
        elif sampling.n_chains:
            require(n % sampling.n_chains == 0, "sampling.n_chains", f"must divide the {n} samples")


def _check_ramp(config: "Config") -> None:
    system, hint = config.system, "; set train.ramp=[] to train without projection"
    for phase in config.train.ramp:
        if phase.symmetry != "identity" and phase.start < config.train.steps:
            regular = isinstance(system, Tfim) or (isinstance(system, J1J2) and system.graph == "regular")
            require(
                regular and getattr(system, "periodic", False),
                "train.ramp",
                f"the system lacks translations{hint}",
            )
            size: tuple[int, ...] = getattr(system, "size", ())
            square = len(size) == 2 and size[0] == size[1]
            require(
                square or phase.symmetry == "translations", "train.ramp", f"C4 needs a square lattice{hint}"
            )


def _check_diagnostics(config: "Config") -> None:
    if is_family(config.system):
        total, per_field = config.diagnostics.n_validation, config.diagnostics.samples_per_field
        require(
            total >= 2 * per_field,
            "diagnostics.n_validation",
            f"needs 2 fields of {per_field} samples or more",
        )
    if config.diagnostics.split_shared_batch:
        require(
            config.sampling.n_samples >= 16, "sampling.n_samples", "a split shared batch needs 16 or more"
        )
