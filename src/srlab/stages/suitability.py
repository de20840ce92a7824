"""Refusing, before it trains, a wave function that cannot be the ground state."""

from functools import cache

from srlab.config.checks import widest_phase
from srlab.config.factory import Factory
from srlab.config.physics import Phase, Target
from srlab.config.schema import Config
from srlab.config.systems import SystemSection
from srlab.errors import SettingError, require
from srlab.physics.characters import PLAIN, Sector
from srlab.physics.operators import share_against_positive
from srlab.physics.sectors import in_sector
from srlab.stages.settling import group_of, lowest
from srlab.stages.setup import QUICK_STATES, UNPROJECTED, build_system, check_operator, setup_for

_HOPELESS = 0.4  # of the off-diagonal weight; Marshall's rule leaves that much at J2 = 2/3
_SIGNED = "use a complex model (model.complex=true), a sign rule, or a basis in which its moves are negative"


def check_suitable(config: Config) -> list[str]:
    """For a settled config. Returns what the run must warn of."""
    check_operator(config.system)
    sector, last = config.sector or PLAIN, config.train.phase(config.train.steps - 1)
    if sector.is_open:
        return []
    if config.target == Target():
        _check_momentum(config)
    if last.projection != UNPROJECTED and setup_for(config).vanishes(last):
        cause = f"has no part in the sector {sector.description}: no state has these quantum numbers, or the model's "
        raise SettingError(
            "model", f"{cause}symmetry excludes them. Use another target, or a model with less symmetry"
        )
    if config.target.level:
        _check_level(config, last)
    return _check_signs(config, last) + _check_inherited(config, sector)


def _check_level(config: Config, last: Phase) -> None:
    """A model that cannot reach every state of the sector would skip levels, and nothing would show it."""
    setup, group = setup_for(config), group_of(config.system, last.projection)
    cause = f"is positive, and an excited state has signs; {_SIGNED}"
    require(not setup.template(last).is_positive, "model", cause)
    fixed = {each.permutation for each in in_sector(list(group.symmetries.values()), config.sector or PLAIN)}
    own = setup.invariances(UNPROJECTED)
    cause = (
        "has symmetries that the target does not name, and would skip levels; name them, or use vit or rbm"
    )
    require(own is None or set(map(tuple, own.tolist())) <= fixed, "model", cause)


def _check_signs(config: Config, last: Phase) -> list[str]:
    if not setup_for(config).template(last).is_positive or not (share := _share(config.system)):
        return []
    cause = f"is positive, but {share:.0%} of the Hamiltonian's off-diagonal weight asks for signs"
    require(
        share < _HOPELESS and not build_system(config.system).has_fermions, "model", f"{cause}; {_SIGNED}"
    )
    return [f"The model {cause}, so its energy stays above the ground state's."]


@cache
def _share(section: SystemSection) -> float:
    system = build_system(section)
    if system.field_range is not None:  # the field term has the only moves
        return float(system.field_range[0] < 0)
    return share_against_positive(system.hamiltonian)


def _check_momentum(config: Config) -> None:
    """A network that ignores translations has no momentum but zero, with or without a projection."""
    setup, section = setup_for(config), config.system
    own = setup.invariances(UNPROJECTED)
    if (
        own is None
        or isinstance(section, Factory)
        or not section.facts.has_translations
        or setup.system.has_fermions
    ):
        return
    group = group_of(section, Phase(symmetry="translations"))
    if sector := lowest(group, (), QUICK_STATES):
        ignored = set(map(tuple, own.tolist()))
        needed = in_sector(list(group.symmetries.values()), sector)
        cause = (
            f"ignores translations under which the ground state, with {sector.description}, changes its sign or phase; "
            "use a sign rule, or a model with less symmetry"
        )
        require(
            not any(s.phase and not s.angles and s.permutation in ignored for s in needed), "model", cause
        )


def _check_inherited(config: Config, sector: Sector) -> list[str]:
    if not config.train.init or config.target != Target() or not sector.description:
        return []
    best = lowest(group_of(config.system, widest_phase(config)), (), QUICK_STATES)
    if best is None or best == sector:
        return []
    return [f"The state of train.init is not in the lowest sector, which has {best.description}."]
