"""A batch of samples with its local energies, and the named streams that batches come from."""

from __future__ import annotations

import hashlib
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from jaxtyping import Float, Inexact, Real


class Stream(NamedTuple):
    """An independent set of chains, named by purpose and never by method, so methods share draws."""

    purpose: str
    number: int = 0

    def __str__(self) -> str:
        return f"{self.purpose}-{self.number}"

    @classmethod
    def named(cls, name: str) -> Stream:
        purpose, number = name.rsplit("-", 1)
        return cls(purpose, int(number))

    def seed(self, *parents: int) -> int:
        return derive_seed(*parents, str(self))


MAIN = Stream("candidate")
SPECTRUM = Stream("spectrum")
WEIGHT_FIT = Stream("weight_fit")
VALIDATION = Stream("validation")


def candidate(number: int) -> Stream:
    return Stream("candidate", number)


def derive_seed(*path: int | str) -> int:
    words = [zlib.crc32(part.encode()) if isinstance(part, str) else part for part in path]
    # The length goes in too: SeedSequence does not tell [1] from [1, 0].
    return int(np.random.SeedSequence([len(words), *words]).generate_state(1, np.uint64)[0] >> 1)


@dataclass(frozen=True, eq=False)
class Batch:
    """Consecutive chains form a group: one group per field of a family, a single group otherwise."""

    inputs: Real[np.ndarray, "chains length width"]  # the configuration, then the field if there is one
    local_energies: Inexact[np.ndarray, "chains length"]
    n_groups: int = 1
    acceptance: float = 1.0
    probabilities: Float[np.ndarray, " samples"] | None = None  # unequal weights, in a single group

    @property
    def n_samples(self) -> int:
        return self.local_energies.size

    @property
    def flat_inputs(self) -> Real[np.ndarray, "samples width"]:
        return self.inputs.reshape(self.n_samples, -1)

    @property
    def n_units(self) -> int:
        """Independent pieces: the fields of a family, or the chains."""
        return self.n_groups if self.n_groups > 1 else len(self.inputs)

    @property
    def effective_samples(self) -> float:
        """Kish's measure: so many samples of equal weight would give as steady a mean."""
        weights = self.probabilities
        return self.n_samples if weights is None else float(1 / (weights @ weights))

    @property
    def fingerprint(self) -> str:
        return hashlib.sha256(self.inputs.tobytes()).hexdigest()[:12]

    def split(self, n_first: int) -> tuple[Batch, Batch]:
        """The first `n_first` samples, rounded down to whole units, and the rest."""
        units = int(np.clip(n_first * self.n_units // self.n_samples, 1, self.n_units - 1))
        return self.units(slice(units)), self.units(slice(units, None))

    def units(self, which: slice | np.ndarray) -> Batch:
        chains = np.arange(len(self.inputs)).reshape(self.n_units, -1)[which]
        groups = len(chains) if self.n_groups > 1 else 1
        index = chains.ravel()
        part = replace(
            self, inputs=self.inputs[index], local_energies=self.local_energies[index], n_groups=groups
        )
        if self.probabilities is None:
            return part
        weights = self.probabilities.reshape(self.local_energies.shape)[index].ravel()
        return replace(part, probabilities=weights / weights.sum())


def pool(batches: Sequence[Batch]) -> Batch:
    """Batches as one. A family keeps every batch's groups, with those of one field side by side."""
    first = batches[0]

    def join(arrays: list[np.ndarray]) -> np.ndarray:
        by_group = [a.reshape(first.n_groups, -1, *a.shape[1:]) for a in arrays]
        return np.concatenate(by_group, axis=1).reshape(-1, *arrays[0].shape[1:])

    weights = [b.probabilities for b in batches if b.probabilities is not None]
    return Batch(
        join([b.inputs for b in batches]),
        join([b.local_energies for b in batches]),
        first.n_groups * len(batches) if first.n_groups > 1 else 1,
        float(np.mean([b.acceptance for b in batches])),
        np.concatenate(weights) / len(weights) if weights else None,
    )
