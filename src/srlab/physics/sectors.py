"""The sectors of a system's symmetries: their quantum numbers, and the one that holds the lowest energy."""

from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import cache

import netket as nk
import numpy as np
from jaxtyping import Inexact
from scipy.sparse import csr_matrix
from scipy.sparse.linalg import LinearOperator

from srlab.errors import require
from srlab.physics.characters import Element, Generators, Sector, character, extensions
from srlab.physics.symmetries import Symmetry, phases, symmetries
from srlab.physics.system import System, lowest_state

Vector = Inexact[np.ndarray, " states"]
Pick = Callable[[list[Generators]], Generators | None]
_PRESENT = 1e-5  # a part of a unit vector that is no round-off of the Lanczos method
_TURNS, _MIRROR = ("Rot(60°)", "Rot(90°)", "Rot(180°)"), "Refl(0°)"  # as NetKet names them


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
        self._reference = np.arange(system.hilbert.size) % 2.0  # half of the spins up
        self.symmetries = {_element(each): each for each in symmetries(system, name, spin_inversion)}
        self.translations = [] if name == "identity" else [self._lifted(p) for p in _unit_steps(system)]
        self.inversion = _element(symmetries(system, "identity", True)[1]) if spin_inversion else None
        has_points = name in ("translations_c4", "space_group")
        points = {label: self._lifted(p) for label, p in _point_group(system).items()} if has_points else {}
        points = {label: element for label, element in points.items() if element in self.symmetries}
        self.turn = next((points[label] for label in _TURNS if label in points), None)
        self.mirror = points.get(_MIRROR)
        rotations = [element for label, element in points.items() if label.startswith("Rot")]
        # In this order, each element maps the group of those before it onto itself.
        self.others = list(
            filter(None, [self.inversion, self.turn, *rotations, self.mirror, *points.values()])
        )

    def named(self, momentum: Sequence[int] | None, irrep: str | None, inversion: int | None) -> Generators:
        """From quantum numbers in the physical frame."""
        sides = self.system.shape or ()
        values = [
            (t, Fraction(k, n)) for t, k, n in zip(self.translations, momentum or (), sides, strict=False)
        ]
        values += [(self.inversion, Fraction(inversion < 0, 2))] if self.inversion and inversion else []
        if irrep:
            require(self.turn or irrep[0] == "A", "target.irrep", "a chain has only A1 and A2")
            values += [(self.turn, Fraction(irrep[0] == "B", 2))] if self.turn else []
            values += [(self.mirror, Fraction(irrep[1] == "2", 2))] if self.mirror else []
        generators = tuple((element, self._converted(element, value)) for element, value in values)
        cause = "the point group changes this momentum, so no state has both; leave the irrep out"
        require(character(generators) is not None, "target.irrep", cause)
        return generators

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
        matrix = self.system.middle_sparse
        # So that any state in the sector lies below those outside.
        ceiling = abs(matrix.copy()).sum(axis=1).max() + 1

        def applied(vector: Vector) -> Vector:
            vector = self._projected(vector.ravel(), given)
            return matrix @ vector - ceiling * vector

        start = self._projected(np.random.default_rng(0).normal(size=matrix.shape[0]), given)
        require(np.linalg.norm(start) > _PRESENT, "target", "no state has these quantum numbers")
        vector = lowest_state(LinearOperator(matrix.shape, applied, dtype=complex) if given else matrix)[1]

        def pick(options: list[Generators]) -> Generators | None:
            nonlocal vector
            for option in options:
                part = self._projected(vector, option[-1:])
                if (size := np.linalg.norm(part)) > _PRESENT:
                    vector = part / size
                    return option
            return None

        return self.completed(given, pick)

    def sector(self, generators: Generators, reason: str) -> Sector:
        """In one form, however it was found."""
        generators = self.of(Sector(generators))
        turns = character(generators) or {}
        is_plain = len(turns) == len(self.symmetries) and not any(turns.values())
        return Sector(() if is_plain else generators, description=f"{self.describe(generators)} ({reason})")

    def describe(self, generators: Generators) -> str:
        values = {e: self._converted(e, turn) for e, turn in (character(generators) or {}).items()}
        words = []
        if self.translations and all(t in values for t in self.translations):
            pairs = zip(self.translations, self.system.shape or (), strict=True)
            words.append(f"momentum {[int(values[t] * side) for t, side in pairs]} in units of 2π/L")
        named = {"rotation": self.turn, "mirror": self.mirror, "spin inversion": self.inversion}
        for name, element in named.items():
            if element in values:
                turns = values[element]
                eigenvalue = ("+1", "-1")[int(2 * turns)] if turns.denominator <= 2 else f"exp(2πi {turns})"
                words.append(f"{name} {eigenvalue}")
        return ", ".join(words)

    def _lifted(self, permutation: np.ndarray) -> Element:
        """Fermions have an orbital of each spin on a site."""
        blocks = range(0, self.system.hilbert.size, len(permutation))
        return Element(tuple(np.concatenate([permutation + first for first in blocks]).tolist()))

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


def _unit_steps(system: System) -> list[np.ndarray]:
    """A translation by one cell along each axis."""
    assert system.shape is not None
    cells = np.indices(system.shape).reshape(len(system.shape), -1).T
    places = np.c_[cells, np.zeros(len(cells), int)] if system.graph is None else system.graph.basis_coords
    sites = {tuple(place): site for site, place in enumerate(np.asarray(places).tolist())}
    sides = [*system.shape, len(sites)]
    steps = np.eye(len(sides), dtype=int)[:-1]
    return [np.array([sites[tuple((place - step) % sides)] for place in sites]) for step in steps]


def _point_group(system: System) -> dict[str, np.ndarray]:
    group = (system.graph or nk.graph.Grid(system.shape, pbc=True)).point_group()
    labels = ["Id()", _MIRROR] if len(system.shape or ()) == 1 else map(str, group.elems)
    return dict(zip(labels, np.asarray(group), strict=True))
