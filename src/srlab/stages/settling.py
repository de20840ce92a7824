"""What a config leaves to be worked out before it trains: `train.init`, the sector, and a model's open keys."""

from dataclasses import replace
from functools import cache, lru_cache

import numpy as np

from srlab.config.checks import check_training, widest_phase
from srlab.config.coercion import build, dump
from srlab.config.factory import Factory
from srlab.config.physics import Phase, Target
from srlab.config.schema import Config
from srlab.config.systems import SystemSection
from srlab.errors import SettingError
from srlab.physics.characters import PLAIN, Generators, Sector, character
from srlab.physics.levels import Spectrum
from srlab.physics.sectors import Group
from srlab.physics.system import LANCZOS_STATES, PerField
from srlab.stages.init import saved_of
from srlab.stages.setup import QUICK_STATES, UNPROJECTED, build_system, setup_for
from srlab.store.store import Store

_SORTED = 2**18  # states, up to which diagonalising tells each level's sector


def settled(config: Config, store: Store | None) -> Config:
    """With its `sector`, which may still be open. The store is needed only for `train.init`."""
    if config.sector is not None:
        return config
    inherited: Generators = ()
    if config.train.init and store:
        config, inherited = _as_stored(config, store)
    else:
        config = replace(config, model=config.model.settled(config.system.facts, None, config.target))
    if config.target.is_excited:
        return at_level(config, config.target.level)
    if all(
        phase.projection == UNPROJECTED or phase.start >= config.train.steps for phase in config.train.ramp
    ):
        return replace(config, sector=PLAIN)
    return replace(config, sector=_sector(config.system, widest_phase(config), config.target, inherited))


def at_level(config: Config, index: int) -> Config:
    """Of one level among those with the target's quantum numbers, whatever its total spin.

    Levels count over all other quantum numbers. So the projection may fix those only where they are known.
    """
    target, is_small = (
        replace(config.target, level=index, total_spin=None),
        build_system(config.system).has_at_most(_SORTED),
    )
    phase = widest_phase(config) if is_small else target.projection
    spectrum, sampling = spectrum_of(config.system, phase, target), config.sampling
    if not (build_system(config.system).hilbert.constrained or sampling.sampler or sampling.guided_passes):
        # An ordered pair of levels differs by one sign.
        config = replace(config, sampling=replace(sampling, global_flips=True))
    if is_small:
        sector = spectrum.group.sector(
            spectrum[index].generators, f"that of level {index}, by exact diagonalisation"
        )
    else:
        sector = spectrum.group.sector(spectrum.given, "as in target")
    return replace(
        config,
        target=target,
        train=config.train.only(phase),
        sector=PLAIN if phase == UNPROJECTED else sector,
    )


def spectrum_of(system: SystemSection, phase: Phase, target: Target) -> Spectrum:
    group = group_of(system, phase)
    return _spectrum(group, group.named(target.momentum, target.irrep, target.spin_inversion))


_spectrum = lru_cache(maxsize=8)(Spectrum)


def next_in_sector(config: Config, rank: int) -> float:
    """The exact energy of the state after the one of this rank, under a settled config's last projection."""
    group = group_of(config.system, config.train.phase(config.train.steps - 1).projection)
    level = _spectrum(group, group.of(config.sector or PLAIN)).find(rank + 1)
    return level.energy if level else np.inf


def exact_energies(config: Config, fields: PerField | None) -> PerField | None:
    """Of the level that a settled config's target names, where that is quick to find."""
    setup = setup_for(config)
    if config.target == Target() or fields is not None:
        return setup.exact_energies(fields)
    if not setup.system.has_at_most(QUICK_STATES):
        return None
    return np.array(
        [spectrum_of(config.system, widest_phase(config), config.target)[config.target.level].energy]
    )


@cache
def group_of(system: SystemSection, phase: Phase) -> Group:
    group = Group(build_system(system), phase.symmetry, phase.spin_inversion)
    if isinstance(system, Factory) and (lacking := group.lacking()):
        cause = f"the Hamiltonian of '{system.factory}' is not symmetric under {lacking}; project on less"
        raise SettingError("train.ramp", cause)
    return group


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
    system, model = (
        config.system,
        config.model.settled(config.system.facts, saved.config.model, config.target),
    )
    try:
        if rule != system.facts.sign_rule:
            system = build(SystemSection, dump(system, SystemSection) | {"sign_rule": rule}, "system")
        config = replace(config, system=system, model=model, train=config.train.including(projection))
        check_training(config)
    except SettingError as error:
        cause = (
            f"the state of '{saved.info.name}' has a projection or a sign rule that this system cannot have"
        )
        raise SettingError("train.init", f"{cause} ({error.key}: {error.cause.partition(';')[0]})") from None
    if projection == UNPROJECTED:
        return config, ()
    return config, group_of(config.system, projection).of(saved.config.sector or PLAIN)
