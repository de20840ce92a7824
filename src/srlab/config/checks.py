"""Checks across the shared sections, for the experiments to call."""

from srlab.config.physics import J1J2, Factory, Tfim, Vit, is_family
from srlab.config.schema import Config
from srlab.errors import require


def check_training(config: Config) -> None:
    _check_model(config)
    for n_samples in {config.sampling.n_samples, *(config.n_samples(p.start) for p in config.train.ramp)}:
        check_sample_count(config, n_samples)
    _check_ramp(config)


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
    if isinstance(config.model, Vit) and not isinstance(config.system, Factory):
        patch = config.model.patch
        for side in config.system.size:
            nearest = max(patch, round(side / patch) * patch)
            cause = f"{side} is not a multiple of model.patch = {patch}; the nearest valid size is {nearest}"
            require(side % patch == 0, "system.size", cause)


def _check_ramp(config: Config) -> None:
    system, hint = config.system, "; set train.ramp=[] to train without projection"
    for phase in config.train.ramp:
        if phase.symmetry != "identity" and phase.start < config.train.steps:
            regular = isinstance(system, Tfim) or (isinstance(system, J1J2) and system.graph == "regular")
            periodic = getattr(system, "periodic", False)
            require(regular and periodic, "train.ramp", f"the system lacks translations{hint}")
            size: tuple[int, ...] = getattr(system, "size", ())
            square = len(size) == 2 and size[0] == size[1]
            require(
                square or phase.symmetry == "translations", "train.ramp", f"C4 needs a square lattice{hint}"
            )
