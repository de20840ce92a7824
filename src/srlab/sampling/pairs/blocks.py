"""The terms of a `Pairs` model in blocks of sixteen, and the tables that the blocks share.

The lanes of a block are the determinants times a small subgroup. Its cosets then only permute the sites, so the tables
do not grow with the group.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from srlab.compute.lanes import LANES, aligned
from srlab.physics.pairs.model import UNITS, Pairs
from srlab.physics.pairs.pairing import SPINLESS
from srlab.physics.symmetries import Symmetry
from srlab.sampling.pairs.terms import Sizes
from srlab.sampling.pairs.walker import Memory, Tables


@dataclass(frozen=True, eq=False)
class Blocks:
    size: Sizes
    units: Float[np.ndarray, " P"]
    entries: Int[np.ndarray, "tables entries lanes"]  # 1 + the coordinate of each, with its sign; or zero
    places: Int[np.ndarray, "permutations places+width"]
    characters: Float[np.ndarray, "blocks channels lanes"]
    derivatives: Int[np.ndarray, "tables derivatives lanes"]  # as `entries`

    @classmethod
    def of(cls, model: Pairs) -> "Blocks":
        pairing, group, k = model.pairing, model.group, model.determinants
        ends = k * np.cumsum([0, *(tie.size for tie in model.layout.values())])
        numbered = {
            name: np.arange(*ends[i : i + 2] + 1).reshape(k, -1) for i, name in enumerate(model.layout)
        }
        products = _factored(group, model.ties.cosets(group), [pairing.swaps(each) for each in group], k)
        subgroup, permutations = ([group[i] for i in line] for line in (products[0], products[:, 0]))
        pairs, couplings, weights = pairing.images(model.amplitudes(numbered), subgroup)
        above = np.triu(np.ones(couplings.shape[2:], bool), 1)

        characters = np.tile(pairing.characters(group)[products], k)
        characters = np.pad(characters, ((0, 0), (0, -characters.shape[1] % LANES)))
        characters = characters.reshape(len(products), -1, LANES).swapaxes(0, 1).reshape(-1, LANES)
        channels = [characters.real, characters.imag] if np.iscomplexobj(characters) else [characters]
        sides = pairing.side, pairing.n_places, pairing.width, couplings.shape[-1], weights.shape[-1]
        return cls(
            Sizes(pairing.kind, pairing.n_sites, *pairing.counts, *sides),
            np.repeat([UNITS[name] for name in model.layout], np.diff(ends)),
            _in_lanes(pairs, couplings, weights),
            np.array([np.r_[pairing.places(each), np.argsort(each.permutation)] for each in permutations]),
            np.stack(channels, axis=1),
            _in_lanes(pairs, couplings[:, :, above], weights),
        )

    @property
    def n_parameters(self) -> int:
        return len(self.units)

    @cached_property
    def _scattering(
        self,
    ) -> tuple[Int[np.ndarray, "tables derivatives lanes"], Float[np.ndarray, "tables derivatives lanes"]]:
        coordinates = np.maximum(abs(self.derivatives) - 1, 0)
        slopes = np.sign(self.derivatives) * self.units[coordinates]
        slopes[:, : self.size.n_places**2] /= 2 if self.size.kind == SPINLESS else 1  # a Pfaffian is a root
        return coordinates.astype(np.int32), slopes

    def tables(self, coordinates: Float[np.ndarray, " P"], dtype: Any) -> Tables:
        size, own, (behind, slopes) = self.size, self.units * coordinates, self._scattering
        values = np.r_[0, own, -own[::-1]][self.entries]
        weights = values[:, values.shape[1] - size.width * size.hidden :]
        values = np.concatenate([values, np.exp(2 * weights)], axis=1)
        return Tables(
            _aligned(values, dtype),
            self.places,
            _aligned(self.characters, dtype),
            behind,
            slopes.astype(dtype),
        )

    def memory(self, n_moves: int, dtype: Any) -> Memory:
        size, (n_blocks, n_channels, _) = self.size, self.characters.shape
        room = max(n_moves, 2 * size.side, size.width) + 1
        return Memory(
            aligned((n_blocks, 2 + size.side**2 + size.n_coupled + size.hidden), dtype),
            np.zeros((n_blocks + 1, LANES)),
            aligned((2 * (size.width + size.hidden) + (size.side + 1) ** 2,), dtype),
            aligned((room, n_channels), dtype),
            aligned((n_channels, self.derivatives.shape[1]), dtype),
            np.zeros((6, room), np.int64),
            np.zeros(size.width),
        )


def _aligned(values: np.ndarray, dtype: Any) -> np.ndarray:
    copy = aligned(values.shape[:-1], dtype)
    copy[...] = values
    return copy


def _in_lanes(*parts: np.ndarray) -> Int[np.ndarray, "tables entries lanes"]:
    """From axes (determinants, subgroup). Lanes that are left over repeat others."""
    n = parts[0].shape[0] * parts[0].shape[1]
    flat = np.hstack([part.reshape(n, -1) for part in parts])[np.arange(n + -n % LANES) % n]
    return np.ascontiguousarray(flat.reshape(-1, LANES, flat.shape[1]).swapaxes(1, 2))


def _factored(
    group: Sequence[Symmetry], alike: Int[np.ndarray, " elements"], swaps: Sequence[bool], k: int
) -> Int[np.ndarray, "cosets subgroup"]:
    """One of each set of elements that are `alike`, as one that swaps no species followed by one of a subgroup.

    The subgroup doubles until k times its order fills whole blocks, or no element doubles it.
    """
    orders = np.array([each.permutation for each in group])
    known = {(orders[i].tobytes(), each.flips): i for i, each in enumerate(group)}

    def product(first: int, then: int) -> int:
        return known[orders[first][orders[then]].tobytes(), group[first].flips != group[then].flips]

    def doubles(g: int) -> bool:
        members = set(alike[subgroup])
        if alike[g] in members or alike[product(g, g)] not in members:
            return False
        return {alike[product(g, h)] for h in subgroup} == {alike[product(h, g)] for h in subgroup}

    subgroup = [0]
    while any(swaps) and alike[power := product(subgroup[-1], swaps.index(True))]:
        subgroup.append(power)
    while k * len(subgroup) % LANES and (element := next(filter(doubles, range(len(group))), None)):
        subgroup += [product(element, h) for h in subgroup]
    cosets, seen = [], set[int]()
    for element in range(len(group)):
        if alike[element] not in seen and not swaps[element]:
            cosets.append([product(element, h) for h in subgroup])
            seen.update(alike[cosets[-1]])
    return np.array(cosets)
