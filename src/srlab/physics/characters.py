"""A symmetry sector as plain data: a one-dimensional character, given on the generators of a group. Loads no JAX."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cache
from typing import Any, Literal, NamedTuple, get_args

Irrep = Literal["A1", "A2", "B1", "B2", "E", "E1", "E2"]
IRREPS = get_args(Irrep)


class Element(NamedTuple):
    permutation: tuple[int, ...]
    flips: bool = False

    def times(self, other: "Element") -> "Element":
        return Element(tuple(self.permutation[i] for i in other.permutation), self.flips != other.flips)

    @property
    def order(self) -> int:
        return len(character(((self, Fraction(0)),)) or {})


# Each with the turns that the sector adds to its phase in `symmetries`.
Generators = tuple[tuple[Element, Fraction], ...]


@dataclass(frozen=True)
class Sector:
    """No generators stand for the whole group, with no turns added."""

    generators: Generators = ()
    is_open: bool = False  # only trials can find the rest of it
    description: str = field(default="", compare=False)

    def stored(self) -> list[list[object]]:
        return [[list(element.permutation), element.flips, str(turns)] for element, turns in self.generators]

    @classmethod
    def read(cls, stored: Sequence[Sequence[Any]]) -> "Sector":
        return cls(tuple((Element(tuple(order), flips), Fraction(turns)) for order, flips, turns in stored))


PLAIN = Sector()


@cache
def character(generators: Generators) -> dict[Element, Fraction] | None:
    """The turns of every element that they generate. None if no state can have them all."""
    found: dict[Element, Fraction] = {}
    waiting = list(generators)
    while waiting:
        element, turns = waiting.pop()
        if element not in found:
            found[element] = turns % 1
            waiting += [(element.times(other), turns + more) for other, more in generators]
        elif found[element] != turns % 1:
            return None
    return found


def extensions(generators: Generators, element: Element) -> list[Generators]:
    """The ways to add an element, the real ones first. There are none if it would change the state's momentum."""
    if element in (character(generators) or {}):
        return [generators]
    order = element.order
    turns = sorted((Fraction(m, order) for m in range(order)), key=lambda turn: turn.denominator)
    longer = [(*generators, (element, turn)) for turn in turns]
    return [each for each in longer if character(each) is not None]
