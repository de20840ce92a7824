"""Systems and networks from their config sections. A system is built and checked once in a process."""

from functools import cache

import netket as nk

from srlab.config.factory import Factory
from srlab.config.models import ModelSection, ModelSettings
from srlab.config.systems import SystemSection
from srlab.physics.networks.adapters import Model
from srlab.physics.system import System
from srlab.physics.system import system_with as system_with


@cache
def build_system(section: SystemSection) -> System:
    return section.build()


@cache
def check_operator(section: SystemSection) -> None:
    section.check_built(build_system(section))


def build_model(
    section: ModelSection | Factory, system: SystemSection, hilbert: nk.hilbert.DiscreteHilbert
) -> Model:
    assert isinstance(section, ModelSettings)
    return section.build(system, hilbert)
