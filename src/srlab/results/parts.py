"""A stored run's system and model. This is the only place where loading imports a factory."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import netket as nk

from srlab.config.physics import Factory, ModelSection, SystemSection, Tfim
from srlab.errors import InputError, require
from srlab.models.adapters import Model
from srlab.precision import require_x64
from srlab.results.options import Options
from srlab.sampling.moves import Moves, metropolis
from srlab.stages.building import build_model, build_system, system_with
from srlab.stages.factories import section_identity
from srlab.stages.saved import Saved
from srlab.systems.system import System

_STAND_INS = {"system": "hamiltonian", "model": "model"}


def system_of(saved: Saved, options: Options) -> System:
    require_x64()
    if (given := options.hamiltonian) is not None:
        cause = f"must be a discrete NetKet operator, not a {type(given).__name__}"
        require(isinstance(given, nk.operator.DiscreteOperator), "hamiltonian", cause)
        return system_with(given)
    with _permitted(saved, "system", options):
        return build_system(saved.config.system)


def hamiltonian_of(saved: Saved, system: System, options: Options) -> nk.operator.DiscreteOperator:
    section, field = saved.config.system, options.field_for(saved.config)
    if isinstance(section, Tfim) and field is not None:
        return build_system(replace(section, field=(field,))).hamiltonian
    return system.hamiltonian


def model_of(saved: Saved, system: System, options: Options) -> Model:
    if options.model is not None:
        return options.model
    with _permitted(saved, "model", options):
        return build_model(saved.config.model, saved.config.system, system.hilbert)


def sampler_of(
    saved: Saved, system: System, options: Options, n_chains: int, moves: Moves
) -> nk.sampler.MetropolisSampler:
    """The state is the same under any sampler, so the usual moves stand in for one that is not trusted."""
    if (section := saved.config.sampling.sampler) and not options.trust:
        message = (
            f"the state has the usual moves; pass trust=True to import the run's sampler, '{section.factory}'"
        )
        warnings.warn(message, stacklevel=2)
        moves = replace(moves, sampler=None)
    with _beside_the_caller():
        return metropolis(system, n_chains, moves)


@contextmanager
def _beside_the_caller() -> Iterator[None]:
    """A factory is also looked for where `srlab run` looks first."""
    here = str(Path.cwd())
    sys.path.insert(0, here)
    try:
        yield
    finally:
        sys.path.remove(here)


@contextmanager
def _permitted(saved: Saved, key: str, options: Options) -> Iterator[None]:
    """Inside, this section may be built."""
    section = getattr(saved.config, key)
    if not isinstance(section, Factory):
        yield
        return
    if not options.trust:
        raise InputError(
            f"this run's {key} comes from the factory '{section.factory}', with the arguments {section.args}, "
            f"and loading it runs that code; pass trust=True if you trust it, or {_STAND_INS[key]}= with your own"
        )
    with _beside_the_caller():
        now = section_identity(section, SystemSection if key == "system" else ModelSection, key)
        if now.get("code") != saved.identity[key].get("code"):
            message = f"the code of '{section.factory}' has changed since the run, so the {key} may differ"
            warnings.warn(message, stacklevel=2)
        yield
