"""`train.init`: the first checkpoint of a run that starts from another's weights."""

import netket as nk
import numpy as np
from jaxtyping import Real

from srlab.config.physics import Factory, Phase, is_family
from srlab.config.schema import Config
from srlab.errors import InputError, SettingError
from srlab.sampling.batch import MAIN
from srlab.stages.building import build_model
from srlab.stages.saved import Saved
from srlab.stages.setup import Setup, setup_for, shapes_of
from srlab.tracking.checkpoints import Checkpoint
from srlab.tracking.run import Run
from srlab.tracking.store import Store

SHAPES = "srlab.shapes"  # a training run's tag: the fingerprint of its parameters' shapes


def source_of(store: Store, config: Config) -> tuple[Saved, Checkpoint]:
    """What `train.init`, pinned as `<training run's id>@<step>`, names. Refuses a model that does not fit."""
    run_id, _, step = (config.train.init or "").partition("@")
    saved = Saved(store, run_id)
    checkpoint = saved.checkpoints.load(int(step))
    try:
        check_parameters(saved, checkpoint, setup_for(config))
    except SettingError:
        raise
    except InputError as error:
        raise SettingError("train.init", str(error)) from None
    return saved, checkpoint


def first_checkpoint(run: Run, config: Config) -> Checkpoint:
    """The rule's state and the schedule start afresh."""
    saved, source = source_of(run.store, config)
    then, now = saved.projection(source.step), config.train.phase(0).projection
    if then != now:
        keys = f"symmetry: {then.symmetry}" + ", spin_inversion: true" * then.spin_inversion
        run.warn(
            f"The weights of train.init were trained under the symmetry {_named(then)}, and this run starts under "
            f"{_named(now)}, where they are another state. To keep it, set train.ramp=[{{{keys}}}]."
        )
    rules = [getattr(section, "sign_rule", "none") for section in (saved.config.system, config.system)]
    if rules[0] != rules[1]:
        run.warn(
            f"The weights of train.init were trained under the sign rule '{rules[0]}'. "
            f"Under '{rules[1]}' they are another state."
        )
    positions = source.positions.get(str(MAIN))
    if positions is None or not holds(setup_for(config).system.hilbert, positions):
        return Checkpoint(0, source.coordinates, {}, {}, {})
    return Checkpoint(0, source.coordinates, {}, {str(MAIN): positions}, {})


def _named(phase: Phase) -> str:
    return f"'{phase.symmetry}'" + " with spin inversion" * phase.spin_inversion


def holds(hilbert: nk.hilbert.DiscreteHilbert, positions: Real[np.ndarray, "chains sites"]) -> bool:
    """Whether each row is one of its configurations."""
    if positions.shape[1] != hilbert.size:
        return False
    if not all(np.isin(column, hilbert.states_at_index(i)).all() for i, column in enumerate(positions.T)):
        return False
    constraint = getattr(hilbert, "constraint", None)
    return constraint is None or bool(np.all(constraint(positions)))


def check_parameters(saved: Saved, checkpoint: Checkpoint, setup: Setup) -> None:
    """A checkpoint is a flat vector, which a model of the same size and another shape would misread."""
    name, stored, own = saved.info.name, len(checkpoint.coordinates), setup.template().n_parameters
    misfit = f"the model does not fit the weights of '{name}' ({saved.run.id})"
    if stored != own:
        raise InputError(f"{misfit}: it has {own} real parameters, and they are {stored}")
    if _stored_shapes(saved, checkpoint) not in (None, setup.shapes):
        raise InputError(f"{misfit}: both have {own} real parameters, but in other shapes")


def _stored_shapes(saved: Saved, checkpoint: Checkpoint) -> str | None:
    """A run without the tag has its model built again, unless that would take a factory."""
    config, positions = saved.config, checkpoint.positions.get(str(MAIN))
    if SHAPES in saved.info.tags or isinstance(config.model, Factory) or positions is None:
        return saved.info.tags.get(SHAPES)
    sites = positions.shape[1]
    model = build_model(config.model, config.system, nk.hilbert.Spin(0.5, sites))
    return shapes_of(model, sites + is_family(config.system))
