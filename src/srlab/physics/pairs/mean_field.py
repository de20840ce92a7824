"""Mean-field states of a Hamiltonian, as pair amplitudes. They are found from its matrix elements alone."""

from dataclasses import dataclass
from functools import cached_property, partial
from operator import itemgetter

import jax
import netket as nk
import numpy as np
from jaxtyping import Float
from scipy.linalg import null_space
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree

from srlab.physics.pairs.moves import STAYS, classified, connections, move_elements
from srlab.physics.pairs.pairing import SPINLESS, SPINS, Pairing
from srlab.physics.pairs.ties import Tie, Ties

Square = Float[np.ndarray, "n n"]
Found = tuple[float, Square]  # an energy, and the amplitudes
_ITERATIONS, _GAUGES, _GAUGE_STEPS = 120, 6, 100
_ROOT = 0.5
_MOST_TRIES, _WORK = 12, 2e6  # the tries times the cube of the sites


@dataclass(frozen=True, eq=False)
class MeanField:
    """`order` is how far the state may break the lattice's symmetries, from 0 to 1."""

    hamiltonian: nk.operator.DiscreteOperator
    ties: Ties
    order: float = 0.0

    def __call__(self) -> Square:
        with jax.core.eval_context():  # Flax asks while it traces
            return self._lowest

    @cached_property
    def _lowest(self) -> Square:
        pairing, rng = self.ties.pairing, np.random.default_rng(0)
        moves = move_elements(self.hamiltonian, pairing)
        unit = abs(moves).max() or 1
        if pairing.kind == SPINS:
            attempt = partial(_partons, moves / unit, self.ties, self.order, rng)
        else:
            repulsion = self.order * _interactions(self.hamiltonian, pairing, moves != 0)
            attempt = partial(_hartree, moves / unit, repulsion / unit, pairing, rng)
        n_tries = int(np.clip(_WORK / pairing.n_sites**3, 1, _MOST_TRIES))
        f = min((attempt() for _ in range(n_tries)), key=itemgetter(0))[1]
        return f / abs(f).max()


def _partons(exchange: Square, ties: Ties, order: float, rng: np.random.Generator) -> Found:
    """The spins as fermions that hop and form singlet pairs along the bonds, with one on each site on average.

    A bond is hopping + i pairing. Making it proportional to its expectation, as usual, ends in separate dimers, so it
    follows only the root. A field along z has the pattern of the classical Ising ground state.
    """
    pairing = ties.pairing
    n, turns, sizes = pairing.n_sites, _turns(exchange), abs(exchange)
    angles, on_site, pattern = rng.uniform(0, np.pi, (n, n)), np.zeros(n, complex), 1e-3 * rng.normal(size=n)
    phases = np.angle(ties.bonds.imposed(np.exp(1j * (angles + angles.T))))
    bonds, cooling = sizes * np.exp(1j * phases), np.geomspace(1, 0.02, _ITERATIONS)
    for temperature in np.repeat(cooling, 10) * sizes.sum(axis=1).max():
        pattern -= (pattern + np.tanh(sizes @ ties.sites.imposed(pattern) / temperature)) / 5
    fields = order * ties.sites.imposed(pattern)
    for temperature in cooling:
        matrix = ties.bonds.imposed(bonds + np.diag(on_site))
        levels, orbitals = np.linalg.eigh(_nambu(matrix, fields))
        (a, b), (c, d) = (
            ((orbitals * np.tanh(levels / temperature)) @ orbitals.T).reshape(2, n, 2, n).swapaxes(1, 2)
        )
        means, spins = (a - d + 1j * (b + c)) / 2, np.diag(a + d) / 2
        bonds = sizes * abs(means) ** _ROOT * np.exp(1j * np.angle(means))
        bonds /= abs(bonds).max() or 1
        on_site -= 0.5 * np.diag(means)
    energy = float(spins @ sizes @ spins / 3 - (sizes * abs(means) ** (1 + _ROOT)).sum())
    # A phase on each site leaves the spins' state as it is, but not how well its amplitudes are conditioned.
    charts = [
        _paired(_nambu(np.outer(gauge, gauge) * matrix, fields), pairing)
        for gauge in _gauges(means, ties.sites, rng)
    ]
    best = min(charts, key=lambda f: np.linalg.cond(f[:n, :n]))
    return energy, best * np.r_[turns, np.ones(len(best) - n)][:, None]


def _nambu(matrix: np.ndarray, fields: Float[np.ndarray, " sites"]) -> Square:
    """On the up particles and the down holes."""
    return np.block([[matrix.real, matrix.imag], [matrix.imag, -matrix.real]]) + np.diag(np.tile(fields, 2))


def _gauges(means: np.ndarray, sites: Tie, rng: np.random.Generator) -> np.ndarray:
    """Phases that leave little hopping. With pairing alone, the amplitudes would be an orthogonal matrix."""
    doubled, first = np.exp(2j * np.pi * rng.random((_GAUGES, sites.size))), np.unique(sites.index, True)[1]
    for _ in range(_GAUGE_STEPS):
        doubled = np.exp(1j * np.angle(doubled - (sites.spread(doubled) @ means[:, first] ** 2).conj()))
    return sites.spread(np.sqrt(doubled))


def _turns(exchange: Square) -> Float[np.ndarray, " sites"]:
    """A sign for each up spin that makes the strongest exchanges positive, which undoes a sign rule."""
    tree, turns = minimum_spanning_tree(-abs(exchange)), np.zeros(len(exchange))
    while not turns.all():
        sites, parents = breadth_first_order(tree, int(np.argmin(abs(turns))), directed=False)
        turns[sites[0]] = 1
        for site in sites[1:]:
            turns[site] = turns[parents[site]] * np.sign(exchange[site, parents[site]])
    return turns


def _paired(nambu: Square, pairing: Pairing) -> Square:
    """Bogoliubov and de Gennes's ground state. The spins without a partner fill the lowest quasiparticles."""
    n, f = pairing.n_sites, np.zeros((pairing.n_places,) * 2)
    particles, holes = np.split(np.linalg.eigh(nambu)[1][:, : len(f)], 2)
    f[:n, :n] = particles @ np.linalg.pinv(holes)
    f[:n, n:] = particles @ null_space(holes)[:, : len(f) - n] * abs(f).max()
    return f if pairing.counts[0] >= pairing.counts[1] else f.T


def _interactions(operator: nk.operator.DiscreteOperator, pairing: Pairing, is_bond: np.ndarray) -> Square:
    """The diagonal elements, fitted as a sum over the pairs of fermions on a site or a bond, and over single ones."""
    sites = np.arange(pairing.width) % pairing.n_sites
    is_near = is_bond[np.ix_(sites, sites)] | (sites[:, None] == sites)
    first, second = np.nonzero(np.triu(is_near))
    x, diagonal = pairing.random_states(2 * len(first)), []
    for rows, connected, elements in connections(operator, x):
        stays = classified(x[rows], connected, elements != 0, pairing.n_sites) == STAYS
        diagonal.append((elements.real * stays).sum(axis=1))
    fitted = np.zeros(is_near.shape)
    fitted[first, second] = np.linalg.lstsq(1.0 * x[:, first] * x[:, second], np.concatenate(diagonal))[0]
    return fitted + np.triu(fitted, 1).T


def _hartree(hopping: Square, interactions: Square, pairing: Pairing, rng: np.random.Generator) -> Found:
    """Each species fills the lowest orbitals in the others' mean density. Faint disorder decides an open shell."""
    n, fields = pairing.n_sites, np.diag(interactions)
    halves = [slice(first, first + n) for first in range(0, pairing.width, n)]
    mutual, disorder = interactions - np.diag(fields), 1e-3 * rng.normal(size=pairing.width)
    density = rng.random(pairing.width)
    for _ in range(_ITERATIONS if interactions.any() else 1):
        matrix = hopping + np.diag(fields + disorder + mutual @ density)
        orbitals = [np.linalg.eigh(matrix[half, half])[1] for half in halves]
        filled = [each[:, :count] for each, count in zip(orbitals, pairing.counts, strict=False)]
        found = np.concatenate([(each**2).sum(axis=1) for each in filled])
        density += (found - density) / 3
    kinetic = sum(
        np.vdot(each, hopping[half, half] @ each) for each, half in zip(filled, halves, strict=True)
    )
    energy = float(kinetic + fields @ found + found @ mutual @ found / 2)

    spare = np.eye(pairing.n_places)[:, n:]
    rows, columns = (
        np.c_[np.pad(each, ((0, len(spare) - n), (0, 0))), spare][:, : pairing.side]
        for each in (filled[0], filled[-1])
    )
    if pairing.kind == SPINLESS:
        return energy, rows @ np.kron(np.eye(pairing.side // 2), [[0, 1], [-1, 0]]) @ rows.T
    # Any partners give the same state. The nearest ones give the most local amplitudes.
    left, _, right = np.linalg.svd(rows.T @ columns)
    return energy, rows @ left @ right @ columns.T
