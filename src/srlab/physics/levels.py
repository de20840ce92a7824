"""The lowest levels of a small system by exact diagonalisation, each state in one sector of a group."""

from itertools import count, takewhile

import numpy as np

from srlab.physics.characters import Generators
from srlab.physics.sectors import Group, Level, Vector

_DEGENERATE = 1e-8  # of the energy


class Spectrum:
    """Of the states with the `given` quantum numbers. Degenerate ones count one by one."""

    def __init__(self, group: Group, given: Generators) -> None:
        self.group, self.given, self._levels = group, given, list[Level]()

    def __getitem__(self, index: int) -> Level:
        if (level := self.find(index)) is None:
            raise self.group.emptiness(len(self._levels))
        return level

    def nearest(self, index: int, vector: Vector) -> Vector:
        """The exact state of that level's energy which is closest to `vector`. It is unique even among degenerate ones."""
        energy = self[index].energy
        margin = _DEGENERATE * (1 + abs(energy))
        levels = takewhile(lambda level: level and level.energy < energy + margin, map(self.find, count()))
        states = np.array([level.vector for level in levels if level and level.energy > energy - margin])
        closest = (states.conj() @ vector) @ states
        size = np.linalg.norm(closest)
        return closest / size if size > 1e-6 else self[index].vector

    def find(self, index: int) -> Level | None:
        while len(self._levels) <= index:
            if (level := self.group.lowest(self.given, [each.vector for each in self._levels])) is None:
                return None
            self._levels.append(level)
        return self._levels[index]
