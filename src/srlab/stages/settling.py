"""What a config leaves to be worked out before it trains: `train.init`, the sector, and a model's open keys."""

from dataclasses import replace
from functools import cache

from srlab.config.checks import check_training, widest_phase
from srlab.config.coercion import build, dump
from srlab.config.physics import Phase, Target
from srlab.config.schema import Config
from srlab.config.systems import SystemSection
from srlab.errors import SettingError
from srlab.physics.characters import PLAIN, Generators, Sector, character
from srlab.physics.sectors import Group
from srlab.physics.system import LANCZOS_STATES
from srlab.stages.init import saved_of
from srlab.stages.setup import UNPROJECTED, build_system
from srlab.store.store import Store


def settled(config: Config, store: Store | None) -> Config:
    """With its `sector`, which may still be open. The store is needed only for `train.init`."""
    if config.sector is not None:
        return config
    inherited: Generators = ()
    if config.train.init and store:
        config, inherited = _as_stored(config, store)
    else:
        config = replace(config, model=config.model.settled(config.system.facts, None))
    if all(
        phase.projection == UNPROJECTED or phase.start >= config.train.steps for phase in config.train.ramp
    ):
        return replace(config, sector=PLAIN)
    return replace(config, sector=_sector(config.system, widest_phase(config), config.target, inherited))


@cache
def group_of(system: SystemSection, phase: Phase) -> Group:
    return Group(build_system(system), phase.symmetry, phase.spin_inversion)


def lowest(group: Group, given: Generators, max_states: int = LANCZOS_STATES) -> Sector | None:
    """The sector of the lowest state with the `given` quantum numbers. None if only trials could tell."""
    if (found := group.by_signs(given)) is not None:
        return group.sector(found, "the ground state's, by its known signs")
    if group.system.has_at_most(max_states):
        return group.sector(group.by_diagonalising(given), "the lowest, by exact diagonalisation")
    return None


@cache
def _sector(system: SystemSection, phase: Phase, target: Target, inherited: Generators) -> Sector:
    group = group_of(system, phase)
    given = group.named(target.momentum, target.irrep, target.spin_inversion)
    for generator in inherited:  # the target has the last word
        given += (generator,) if character((*given, generator)) is not None else ()
    if group.is_complete(given):
        return group.sector(given, "as in train.init" if target == Target() else "as in target")
    return lowest(group, given) or Sector(given, is_open=True)


def _as_stored(config: Config, store: Store) -> tuple[Config, Generators]:
    """Weights are the stored state only under its sign rule and its projection, so the run takes both over."""
    saved, step = saved_of(store, config)
    projection, rule = saved.projection(step), saved.config.system.facts.sign_rule
    system, ramp = config.system, config.train.ramp
    model = config.model.settled(system.facts, saved.config.model)
    if projection != UNPROJECTED:
        ramp = ramp if ramp and ramp[0].start == 0 else (Phase(), *ramp)
        ramp = tuple(phase.including(projection) for phase in ramp)
    try:
        if rule != system.facts.sign_rule:
            system = build(SystemSection, dump(system, SystemSection) | {"sign_rule": rule}, "system")
        config = replace(config, system=system, model=model, train=replace(config.train, ramp=ramp))
        check_training(config)
    except SettingError as error:
        cause = (
            f"the state of '{saved.info.name}' has a projection or a sign rule that this system cannot have"
        )
        raise SettingError("train.init", f"{cause} ({error.key}: {error.cause.partition(';')[0]})") from None
    if projection == UNPROJECTED:
        return config, ()
    return config, group_of(config.system, projection).of(saved.config.sector or PLAIN)
