"""Bases in which S is nearly diagonal: for each block of parameters, the principal axes of its gradients.

They are those of Shampoo (Gupta, Koren and Singer, 2018). A side too long to diagonalise keeps its own axes.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from jaxtyping import Float

    Vectors = Float[np.ndarray, "m P"]
    Packed = Float[np.ndarray, "elements"]  # a square matrix for each short side, end to end
    Side = Float[np.ndarray, "n n"] | None

_LONGEST_SIDE = 512


@dataclass(frozen=True)
class Blocks:
    shapes: list[tuple[int, int]]

    def identity(self) -> Packed:
        return _pack([np.eye(n) for shape in self.shapes for n in shape if _is_short(n)])

    def moments(self, gradients: Vectors) -> Packed:
        """The sums of G G^T and of G^T G over each block's gradients G."""
        sides = [side for block in self._split(gradients) for side in (block, block.swapaxes(1, 2))]
        return _pack([np.tensordot(g, g, ([0, 2], [0, 2])) for g in sides if _is_short(g.shape[1])])

    def axes(self, moments: Packed) -> Packed:
        return _pack([np.linalg.eigh(m)[1] for pair in self.sides(moments) for m in pair if m is not None])

    def sides(self, packed: Packed) -> list[tuple[Side, Side]]:
        lengths = np.ravel(self.shapes)
        parts = np.split(packed, np.cumsum([n * n * _is_short(n) for n in lengths])[:-1])
        found = [part.reshape(n, n) if part.size else None for part, n in zip(parts, lengths, strict=True)]
        return list(zip(found[::2], found[1::2], strict=True))

    def along(self, axes: Packed, vectors: Vectors, *, back: bool = False) -> Vectors:
        """Their components along `axes` or, with `back`, the vectors that have these components."""
        turned = []
        for block, (left, right) in zip(self._split(vectors), self.sides(axes), strict=True):
            block = block if left is None else (left if back else left.T) @ block
            block = block if right is None else block @ (right.T if back else right)
            turned.append(block.reshape(len(vectors), -1))
        return np.concatenate(turned, axis=1)

    def _split(self, vectors: Vectors) -> list[Float[np.ndarray, "m rows columns"]]:
        parts = np.split(vectors, np.cumsum(np.prod(self.shapes, axis=1))[:-1], axis=1)
        return [part.reshape(len(vectors), *shape) for part, shape in zip(parts, self.shapes, strict=True)]


def _is_short(n: int) -> bool:
    return 1 < n <= _LONGEST_SIDE


def _pack(matrices: list[np.ndarray]) -> Packed:
    return np.concatenate([np.zeros(0), *(matrix.ravel() for matrix in matrices)])
