"""The sectors of a system's symmetries: their quantum numbers, and the one that holds the lowest energy."""

from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import cache
from typing import NamedTuple

import netket as nk
import numpy as np
from jaxtyping import Inexact
from scipy.sparse import csr_matrix
from scipy.sparse.linalg import LinearOperator

from srlab.errors import SettingError, require
from srlab.physics.characters import Element, Generators, Sector, character, extensions
from srlab.physics.geometry import geometry_of
from srlab.physics.symmetries import Symmetry, is_symmetry, own_group, phases, symmetries
from srlab.physics.system import System, lowest_state

Vector = Inexact[np.ndarray, " states"]
Pick = Callable[[list[Generators]], Generators | None]
_PRESENT = 1e-5  # a part of a unit vector that is no round-off of the Lanczos method
_TURNS, _MIRROR = ("Rot(60°)", "Rot(90°)", "Rot(180°)"), "Refl(0°)"  # as NetKet names them
_IRREPS = {"A": 0, "B": None, "E": 1, "E1": 1, "E2": 2}  # steps of the smallest rotation; B is half a turn


class Level(NamedTuple):
    energy: float
    vector: Vector
    generators: Generators  # of its sector


def in_sector(group: Sequence[Symmetry], sector: Sector) -> list[Symmetry]:
    """Those of the symmetries that the sector's states have, with their phases there."""
    if not sector.generators:
        return list(group)
    turns = {_element(group[0]): Fraction(0)} | (character(sector.generators) or {})
    kept = [(each, turns[_element(each)]) for each in group if _element(each) in turns]
    return [each.turned(2 * np.pi * float(turn)) for each, turn in kept]


class Group:
    """A projection's group, with the elements that have quantum numbers of their own."""

    def __init__(self, system: System, name: str, spin_inversion: bool) -> None:
        self.system = system
        size, n_up = system.hilbert.size, system.n_up
        self._reference = np.arange(size) % 2.0 if n_up == size // 2 else 1.0 * (np.arange(size) < n_up)
        self.symmetries = {_element(each): each for each in symmetries(system, name, spin_inversion)}
        geometry = geometry_of(system)
        steps = (
            [geometry.shifted(-axis) for axis in np.eye(len(geometry.shape), dtype=int)] if geometry else []
        )
        self.translations = [
            t for t in map(self._lifted, steps) if t in self.symmetries and name != "identity"
        ]
        self.has_momenta = system.periodic and 0 < len(self.translations) == len(steps)
        self.inversion = _element(symmetries(system, "identity", True)[1]) if spin_inversion else None
        has_points = (
            geometry and (system.periodic or system.graph) and name in ("translations_c4", "space_group")
        )
        points = {label: self._lifted(p) for label, p in _point_group(system).items()} if has_points else {}
        points = {label: element for label, element in points.items() if element in self.symmetries}
        self._turns = [points[label] for label in _TURNS if label in points]
        self.turn = next(iter(self._turns), None)
        self.mirror = points.get(_MIRROR)
        self._mirrors = [each for label, each in points.items() if label.startswith("Refl")]
        rotations = [element for label, element in points.items() if label.startswith("Rot")]
        # In this order, each element maps the group of those before it onto itself.
        self.others = list(
            filter(None, [self.inversion, self.turn, *rotations, self.mirror, *points.values()])
        )

        self._is_unnamed = system.group is not None and name != "identity"
        if self._is_unnamed:
            self.others += self.symmetries

    def named(
        self, momentum: Sequence[int] | None, irrep: str | int | None, inversion: int | None
    ) -> Generators:
        """From quantum numbers in the physical frame."""
        sides = self.system.shape or ()
        cause = "needs a lattice that is periodic along every side, and a number for each"
        require(not momentum or (self.has_momenta and len(momentum) == len(sides)), "target.momentum", cause)
        pairs = zip(self.translations, momentum or (), sides, strict=False)
        found = self._generators([(translation, Fraction(k, side)) for translation, k, side in pairs])
        if self.inversion and inversion:
            found += self._generators([(self.inversion, Fraction(inversion < 0, 2))])
        if irrep is not None:
            found += self._generators(
                self._row(irrep) if isinstance(irrep, int) else self._irrep(irrep, found)
            )
        cause = "the point group changes this momentum, so no state has both; leave the irrep out"
        require(character(found) is not None, "target.irrep", cause)
        return found

    def _generators(self, eigenvalues: list[tuple[Element, Fraction]]) -> Generators:
        return tuple((element, self._converted(element, value)) for element, value in eigenvalues)

    def _irrep(self, name: str, given: Generators) -> list[tuple[Element, Fraction]]:
        """Of the rotations that keep the momentum, the smallest counts."""
        kept = next((turn for turn in self._turns if extensions(given, turn)), None)
        mirror = next(
            (each for each in (self.mirror, *self._mirrors) if each and extensions(given, each)), None
        )
        require(
            kept or mirror,
            "target.irrep",
            "no rotation or mirror of the group keeps this momentum; leave the irrep out",
        )
        require(
            kept or name[0] == "A",
            "target.irrep",
            "no rotation keeps this momentum, so there are only A1 and A2",
        )
        order, steps = kept.order if kept else 1, _IRREPS[name if name[0] == "E" else name[0]]
        require(2 * (steps or 0) < order, "target.irrep", f"at this momentum the point group has no {name}")
        values = [(kept, Fraction(1, 2) if steps is None else Fraction(steps, order))] if kept else []
        return values + ([(mirror, Fraction(name[1] == "2", 2))] if mirror and name[0] != "E" else [])

    def _row(self, row: int) -> list[tuple[Element, Fraction]]:
        """Of the group's character table: the sector on which NetKet's `SymmExpSum` projects with that row."""
        group = own_group(self.system)
        table = np.asarray(group.character_table())
        require(
            0 <= row < len(table),
            "target.irrep",
            f"the group's character table has rows 0 to {len(table) - 1}",
        )
        require(
            np.allclose(abs(table[row]), 1),
            "target.irrep",
            f"the irrep of row {row} has more than one dimension",
        )
        turns = [
            Fraction(-angle / (2 * np.pi)).limit_denominator(len(group)) for angle in np.angle(table[row])
        ]
        return list(zip(map(self._lifted, np.asarray(group)), turns, strict=True))

    def of(self, sector: Sector) -> Generators:
        """The part of a sector that lies in this group."""
        turns = character(sector.generators) or dict.fromkeys(self.symmetries, Fraction(0))
        return self.completed(
            (), lambda options: next((o for o in options if turns.get(o[-1][0]) == o[-1][1]), None)
        )

    def completed(self, generators: Generators, pick: Pick) -> Generators:
        """With each further element as `pick` would have it. One that the state cannot have is left out."""
        for element in (*self.translations, *self.others):
            options = extensions(generators, element)
            if options and options != [generators]:
                generators = pick(options) or generators
        return generators

    def is_complete(self, generators: Generators) -> bool:
        return self.completed(generators, lambda options: options[0]) == generators

    def by_signs(self, given: Generators) -> Generators | None:
        """The ground state's sector, if its signs are known and it has the `given` quantum numbers."""
        if (angles := self.system.ground_angles) is None:
            return None
        known = [(e, self._converted(e, self._gain(e, angles))) for e in (*self.translations, *self.others)]
        return (*given, *known) if character((*given, *known)) is not None else None

    def by_diagonalising(self, given: Generators) -> Generators:
        """The sector of the lowest state that has the `given` quantum numbers."""
        if (level := self.lowest(given)) is None:
            raise self.emptiness(0)
        return level.generators

    def lowest(self, given: Generators, below: Sequence[Vector] = ()) -> Level | None:
        """The lowest state with the `given` quantum numbers that is orthogonal to those `below`, if there is one."""
        matrix, excluded = (
            self.system.middle_sparse,
            np.reshape(below, (len(below), self.system.hilbert.n_states)),
        )
        # So that any state in the sector lies below those outside.
        ceiling = abs(matrix.copy()).sum(axis=1).max() + 1

        def allowed(vector: Vector) -> Vector:
            vector = self._projected(vector.ravel(), given)
            return vector - (excluded.conj() @ vector) @ excluded

        def applied(vector: Vector) -> Vector:
            vector = allowed(vector)
            return matrix @ vector - ceiling * vector

        # Another start for each level: the last one has no part along what is left of a degenerate one.
        seed = len(below)
        if np.linalg.norm(allowed(np.random.default_rng(seed).normal(size=matrix.shape[0]))) < _PRESENT:
            return None
        is_free = not (given or below)
        vector = lowest_state(
            matrix if is_free else LinearOperator(matrix.shape, applied, dtype=complex), seed
        )[1]

        def pick(options: list[Generators]) -> Generators | None:
            nonlocal vector
            for option in options:
                # A user's elements come in no order in which each keeps the quantum numbers of those before.
                part = (
                    self._summed(vector, option) if self._is_unnamed else self._projected(vector, option[-1:])
                )
                if (size := np.linalg.norm(part)) > _PRESENT:
                    vector = part / size
                    return option
            return None

        generators = self.completed(given, pick)
        return Level(float(np.vdot(vector, matrix @ vector).real), vector, generators)

    @staticmethod
    def emptiness(n_states: int) -> SettingError:
        if not n_states:
            return SettingError("target", "no state has these quantum numbers")
        return SettingError(
            "target.level", f"the states with these quantum numbers end at level {n_states - 1}"
        )

    def lacking(self) -> str | None:
        """An element that is no symmetry of the Hamiltonian, in words."""
        names = dict.fromkeys(self.translations, "a translation") | {
            self.turn: "a rotation",
            self.mirror: "a mirror",
        }
        for element, _ in self.of(Sector()):
            if not is_symmetry(self.system, self.symmetries[element]):
                other = (
                    "spin inversion"
                    if element == self.inversion
                    else f"the permutation {list(element.permutation)}"
                )
                return names.get(element, other)
        return None

    def sector(self, generators: Generators, reason: str) -> Sector:
        """In one form, however it was found."""
        generators = self.of(Sector(generators))
        turns = character(generators) or {}
        is_plain = len(turns) == len(self.symmetries) and not any(turns.values())
        return Sector(() if is_plain else generators, description=f"{self.describe(generators)} ({reason})")

    def describe(self, generators: Generators) -> str:
        values = {e: self._converted(e, turn) for e, turn in (character(generators) or {}).items()}
        words = []
        if self.has_momenta and all(t in values for t in self.translations):
            pairs = zip(self.translations, self.system.shape or (), strict=True)
            words.append(f"momentum {[int(values[t] * side) for t, side in pairs]} in units of 2π/L")
        named = {"rotation": self.turn, "mirror": self.mirror, "spin inversion": self.inversion}
        for name, element in named.items():
            if element in values:
                turns = values[element]
                eigenvalue = ("+1", "-1")[int(2 * turns)] if turns.denominator <= 2 else f"exp(2πi {turns})"
                words.append(f"{name} {eigenvalue}")
        if self._is_unnamed and not self.has_momenta:
            own = [self._converted(e, turn) for e, turn in generators if e != self.inversion]
            words.insert(0, f"phases [{', '.join(map(str, own))}] of the group's generators, in turns")
        return ", ".join(words)

    def _lifted(self, permutation: np.ndarray) -> Element:
        return Element(tuple(self.system.on_orbitals(permutation).tolist()))

    def _converted(self, element: Element, turns: Fraction) -> Fraction:
        """From an eigenvalue in the physical frame to the turns of a generator, or back."""
        symmetry = self.symmetries[element]
        own = _turns(phases([symmetry], self._reference, False)[0])
        frame = 0 if self.system.frame is None else self._gain(element, self.system.frame)
        return (frame - own - turns) % 1

    def _gain(self, element: Element, angles: np.ndarray) -> Fraction:
        """The turns by which exp(i sum of the angles over up spins) changes under an element."""
        image = self._reference[list(element.permutation)]
        return _turns(angles @ ((1 - image if element.flips else image) - self._reference))

    def _projected(self, vector: Vector, generators: Generators) -> Vector:
        for element, turns in generators:
            operator = np.exp(2j * np.pi * float(turns)) * _matrix(self.system, self.symmetries[element])
            powers = [vector]
            for _ in range(element.order - 1):
                powers.append(operator @ powers[-1])
            vector = np.mean(powers, axis=0)
        return vector

    def _summed(self, vector: Vector, generators: Generators) -> Vector:
        """Over all that they generate."""
        turns = character(generators) or {}
        terms = (
            np.exp(2j * np.pi * float(t)) * (_matrix(self.system, self.symmetries[e]) @ vector)
            for e, t in turns.items()
        )
        return sum(terms, np.zeros(len(vector))) / len(turns)


@cache
def _matrix(system: System, symmetry: Symmetry) -> csr_matrix:
    states = np.asarray(system.hilbert.all_states())
    images = states[:, symmetry.permutation] * (-1 if symmetry.flips else 1)
    factors = np.exp(1j * phases([symmetry], (states > 0).astype(float), system.has_fermions)[:, 0])
    columns = np.asarray(system.hilbert.states_to_numbers(images))
    return csr_matrix((factors, columns, np.arange(len(states) + 1)), (len(states),) * 2)


def _element(symmetry: Symmetry) -> Element:
    return Element(symmetry.permutation, symmetry.flips)


def _turns(angle: float) -> Fraction:
    return Fraction(float(angle) / (2 * np.pi)).limit_denominator(12) % 1  # sign rules have halves and thirds


def _point_group(system: System) -> dict[str, np.ndarray]:
    try:
        group = (system.graph or nk.graph.Grid(system.shape, pbc=True)).point_group()
    except TypeError:  # a user's lattice may have none
        return {}
    labels = ["Id()", _MIRROR] if len(system.shape or ()) == 1 else map(str, group.elems)
    return dict(zip(labels, np.asarray(group), strict=True))
