"""`train.init`: the checkpoint that a run starts from, and whether its weights and chains fit."""

from dataclasses import replace

import netket as nk

from srlab.config.factory import Factory
from srlab.config.models import ModelSettings, Pairs
from srlab.config.schema import Config
from srlab.errors import InputError, SettingError
from srlab.physics.pairs.model import repeated
from srlab.physics.system import System
from srlab.sampling.batch import MAIN, derive_seed
from srlab.stages.saved import Saved
from srlab.stages.setup import Setup, setup_for, shapes_of
from srlab.store.checkpoints import Checkpoint
from srlab.store.store import Store

SHAPES = "srlab.shapes"  # a training run's tag: the fingerprint of its parameters' shapes


def saved_of(store: Store, config: Config) -> tuple[Saved, int]:
    """What `train.init` names, once it is pinned as `<training run's id>@<step>`."""
    run_id, _, step = (config.train.init or "").partition("@")
    return Saved(store, run_id), int(step)


def source_of(store: Store, config: Config) -> Checkpoint:
    """Refuses a model that does not fit."""
    saved, step = saved_of(store, config)
    checkpoint = saved.checkpoints.load(step)
    copies = _copies(saved.config.model, config.model)
    setup = setup_for(replace(config, model=saved.config.model) if copies > 1 else config)
    try:
        check_parameters(saved, checkpoint, setup)
    except SettingError:
        raise
    except InputError as error:
        raise SettingError("train.init", str(error)) from None
    if copies == 1:
        return checkpoint
    params = setup.template().at(checkpoint.coordinates).variables["params"]
    grown = repeated(params, copies, derive_seed(config.seed, "copies"))
    return replace(
        checkpoint, coordinates=setup_for(config).template().with_variables({"params": grown}).coordinates
    )


def _copies(stored: ModelSettings, own: ModelSettings) -> int:
    """Of each determinant, where `pairs` goes on with a multiple of them. Otherwise 1."""
    if not (isinstance(stored, Pairs) and isinstance(own, Pairs)):
        return 1
    copies = own.determinants // stored.determinants
    return copies if copies and own == replace(stored, determinants=copies * stored.determinants) else 1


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
    model = config.model.build(
        config.system.facts, System(nk.operator.LocalOperatorJax(nk.hilbert.Spin(0.5, sites)))
    )
    return shapes_of(model, sites + config.system.facts.is_family)
