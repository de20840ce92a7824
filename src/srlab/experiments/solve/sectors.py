"""The projections that a system allows, and the sectors of each that may hold the state asked for."""

from contextlib import suppress
from dataclasses import replace
from itertools import product

import numpy as np

from srlab.config.checks import check_projection
from srlab.config.physics import Phase, Target
from srlab.config.schema import Config
from srlab.errors import SettingError
from srlab.physics.characters import IRREPS, Generators, character
from srlab.physics.geometry import geometry_of
from srlab.physics.sectors import Group
from srlab.physics.symmetries import own_group
from srlab.physics.system import System
from srlab.stages.settling import group_of, lowest
from srlab.stages.setup import QUICK_STATES, build_system


def projections(config: Config) -> list[Phase]:
    """From the least that the target needs upwards. Each has more elements than the one before."""
    system, least, found = build_system(config.system), config.target.projection, dict[int, Phase]()
    inverts = _allows(config, Phase(spin_inversion=True)) and (
        not system.has_fermions or system.hilbert.size > system.n_sites
    )
    for symmetry in ("identity", "translations", "space_group"):
        phase = Phase(symmetry=symmetry, spin_inversion=inverts).including(least)
        if _allows(config, phase) and (phase.symmetry == least.symmetry or _can_be_searched(config, phase)):
            found.setdefault(len(group_of(config.system, phase).symmetries), phase)
    return list(found.values())


def _allows(config: Config, phase: Phase) -> bool:
    with suppress(SettingError):
        check_projection(config.system.facts, phase)
        return bool(group_of(config.system, phase))
    return False


def _is_by_rows(system: System, phase: Phase) -> bool:
    """Whether its sectors are rows of a character table, and not momenta with named irreps."""
    if system.group is not None:
        return phase.symmetry != "identity"
    return phase.symmetry == "space_group" and not system.periodic


def _may_be_degenerate(system: System) -> bool:
    """An open shell or a magnetised state may have any character. Singlets of spins are taken to have a real one."""
    return system.has_fermions or 2 * system.n_up != system.n_sites


def _can_be_searched(config: Config, phase: Phase) -> bool:
    """A row of several dimensions is no target, so trials would miss a state that has it."""
    system = build_system(config.system)
    if not (_is_by_rows(system, phase) and _may_be_degenerate(system)):
        return True
    return np.allclose(abs(own_group(system).character_table()), 1)


def candidates(config: Config, phase: Phase, widest: Phase) -> list[Target]:
    """Whole sectors of the phase's group, within the config's target. One is left if theory or diagonalising tells."""
    group, whole, given = group_of(config.system, phase), group_of(config.system, widest), config.target
    found: dict[object, tuple[Target, Generators]] = {}
    for momentum, irrep, inversion in product(*_options(group, phase, given)):
        target = replace(given, momentum=momentum, irrep=irrep, spin_inversion=inversion)
        with suppress(SettingError):
            if group.is_complete(generators := group.named(momentum, irrep, inversion)):
                found.setdefault(frozenset((character(generators) or {}).items()), (target, generators))

    known = lowest(whole, whole.named(given.momentum, given.irrep, given.spin_inversion), QUICK_STATES)
    if known is not None:
        return [target for target, own in found.values() if character((*whole.of(known), *own)) is not None][
            :1
        ]
    real = [target for target, own in found.values() if all(turns.denominator <= 2 for _, turns in own)]
    targets = (
        [target for target, _ in found.values()] if _may_be_degenerate(group.system) or not real else real
    )
    return [each for each in targets if given.momentum or _is_first_of_its_star(whole, each.momentum)]


def _options(group: Group, phase: Phase, given: Target) -> list[list]:
    system = group.system
    irreps: list[object] = [None]
    if _is_by_rows(system, phase):
        irreps += range(len(own_group(system).character_table()))
    elif phase.symmetry == "space_group":
        irreps += IRREPS
    return [
        list(np.ndindex(system.shape or ()))
        if group.has_momenta and not given.momentum
        else [given.momentum],
        irreps if given.irrep is None else [given.irrep],
        [1, -1] if phase.spin_inversion and not given.spin_inversion else [given.spin_inversion],
    ]


def _is_first_of_its_star(group: Group, momentum: tuple[int, ...] | None) -> bool:
    """The point group takes a momentum to others of the same energy, and so does complex conjugation."""
    lattice = geometry_of(group.system)
    if not (momentum and lattice):
        return True
    turns, n = lattice.cells[:, :-1] @ np.divide(momentum, lattice.shape), group.system.n_sites
    steps = [lattice.shifted(axis)[0] for axis in np.eye(len(momentum), dtype=int)]
    sites = np.array([element.permutation[:n] for element in group.symmetries]) % n
    star = np.rint((turns[sites[:, steps]] - turns[sites[:, :1]]) * lattice.shape).astype(int)
    return momentum == min(map(tuple, (np.r_[star, -star] % lattice.shape).tolist()))


def described(target: Target) -> str:
    words = [f"k = ({', '.join(map(str, target.momentum))})"] if target.momentum else []
    words += [] if target.irrep is None else [f"irrep {target.irrep}"]
    words += [f"inversion {target.spin_inversion:+d}"] if target.spin_inversion else []
    return ", ".join(words) or "no projection"
