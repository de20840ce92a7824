"""A config's system is built and checked once in a process."""

from functools import cache

from srlab.config.systems import SystemSection
from srlab.physics.system import System


@cache
def build_system(section: SystemSection) -> System:
    return section.build()


@cache
def check_operator(section: SystemSection) -> None:
    section.check_built(build_system(section))
