"""From config sections to systems and networks."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict
from functools import cache
from typing import cast

import netket as nk
import numpy as np

from srlab.config.physics import (
    J1J2,
    Backflow,
    Cnn,
    Factory,
    Gcnn,
    Heisenberg,
    Hubbard,
    ModelSection,
    Rbm,
    Rvb,
    ShastrySutherland,
    SystemSection,
    Tfim,
    grid_of,
)
from srlab.errors import SettingError, require
from srlab.physics import heisenberg
from srlab.physics.hubbard import hubbard
from srlab.physics.networks.adapters import Model
from srlab.physics.networks.backflow import BackflowDeterminant
from srlab.physics.networks.cnn import CNN
from srlab.physics.networks.gcnn import GCNN
from srlab.physics.networks.rbm import rbm
from srlab.physics.networks.rvb import RVB
from srlab.physics.networks.vit import ViT
from srlab.physics.operators import flaw
from srlab.physics.system import System
from srlab.physics.tfim import tfim
from srlab.stages.factories import call_factory

_BUILDERS: dict[type, Callable[..., System]] = {
    Heisenberg: heisenberg.heisenberg,
    J1J2: heisenberg.j1j2,
    ShastrySutherland: heisenberg.shastry_sutherland,
    Hubbard: hubbard,
}


@cache
def build_system(section: SystemSection) -> System:
    if isinstance(section, Tfim):
        field = (section.field[0], section.field[1]) if len(section.field) == 2 else section.field[0]
        return tfim(section.size, field, section.periodic, section.j)
    if not isinstance(section, Factory):
        settings = asdict(section)
        return _BUILDERS[type(section)](settings.pop("size"), **settings)
    operator = call_factory(section, "system")
    if not isinstance(operator, nk.operator.DiscreteOperator):
        cause = f"must return a discrete NetKet operator, not a {type(operator).__name__}"
        raise SettingError("system.factory", cause)
    return system_with(operator)


@cache
def check_operator(section: SystemSection) -> None:
    if isinstance(section, Factory) and (cause := flaw(build_system(section).hamiltonian)):
        raise SettingError("system.factory", f"the operator of '{section.factory}' {cause}")


def system_with(operator: nk.operator.DiscreteOperator) -> System:
    with suppress(AttributeError, NotImplementedError):
        operator = operator.to_jax_operator()
    return System(operator)


def build_model(section: ModelSection, system: SystemSection, hilbert: nk.hilbert.DiscreteHilbert) -> Model:
    """A built-in model takes only the number of sites from `hilbert`."""
    if isinstance(section, Factory):
        return cast(Model, call_factory(section, "model", hilbert))
    if isinstance(section, Backflow):
        assert isinstance(system, Hubbard)
        return BackflowDeterminant(
            system.size, system.electrons[::-1], system.t, system.periodic, **asdict(section)
        )
    if isinstance(section, Gcnn):
        return GCNN(grid_of(system)[0], section.features, section.kernels)
    if isinstance(section, Rvb):
        return RVB(grid_of(system)[0], section.period, getattr(system, "sign_rule", None) == "marshall")
    is_complex = not isinstance(system, Tfim) if section.complex is None else section.complex
    if isinstance(section, Rbm):
        return rbm(section.alpha, is_complex)
    settings = {key: value for key, value in asdict(section).items() if key != "complex"}
    if isinstance(section, Cnn):
        assert not isinstance(system, Factory)
        sites, cells = np.arange(hilbert.size), math.prod(system.size)
        by_cell = sites.reshape(-1, cells).T if isinstance(system, Hubbard) else sites.reshape(cells, -1)
        return CNN(
            system.size,
            tuple(map(tuple, by_cell.tolist())),
            system.periodic,
            is_complex=is_complex,
            **settings,
        )
    shape = grid_of(system) or (hilbert.size,)
    require(shape[0] % section.patch == 0, "model.patch", f"must divide the {shape[0]} sites")
    return ViT(shape, is_complex=is_complex, **settings)
