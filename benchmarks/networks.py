"""Networks and problems as users write them, with nothing from srlab."""

from collections.abc import Callable
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import netket as nk

SIDE = 6


class Script(NamedTuple):
    hamiltonian: nk.operator.DiscreteOperator
    sampler: nk.sampler.MetropolisSampler  # one chain for each sample
    model: nn.Module


class MLP(nn.Module):
    widths: tuple[int, ...]

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        for width in self.widths:
            x = nn.gelu(nn.Dense(width, param_dtype=float)(x))
        return nn.Dense(1, param_dtype=float)(x)[..., 0]


class CNN(nn.Module):
    dtype: type
    channels: int = 8

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        x = x.reshape(*x.shape[:-1], SIDE, SIDE, 1).astype(self.dtype)
        for _ in range(4):
            x = nn.gelu(nn.Conv(self.channels, (3, 3), padding="CIRCULAR", param_dtype=self.dtype)(x))
        return x.sum(axis=(-1, -2, -3)) / SIDE


class Backflow(nn.Module):
    """Five electrons of each spin on 16 sites, in orbitals that a network shifts."""

    hidden: int

    @nn.compact
    def __call__(self, occupations: jax.Array) -> jax.Array:
        orbitals = self.param("orbitals", nn.initializers.orthogonal(), (32, 5), float)
        features = nn.gelu(nn.Dense(self.hidden, param_dtype=float)(2.0 * occupations - 1))
        shifts = nn.Dense(orbitals.size, param_dtype=float, kernel_init=nn.initializers.normal(0.01))(
            features
        )

        def determinants(filled: jax.Array, matrix: jax.Array) -> jax.Array:
            up, down = jnp.split(matrix[jnp.nonzero(filled, size=10)[0]], 2)
            return nk.jax.logdet_cmplx(up) + nk.jax.logdet_cmplx(down)

        shifted = orbitals + shifts.reshape(*occupations.shape[:-1], *orbitals.shape)
        return jnp.vectorize(determinants, signature="(n),(n,k)->()")(occupations, shifted)


def _j1j2(model: nn.Module, n_samples: int) -> Script:
    graph = nk.graph.Square(SIDE, max_neighbor_order=2)
    hilbert = nk.hilbert.Spin(0.5, graph.n_nodes, total_sz=0)
    hamiltonian = nk.operator.Heisenberg(hilbert, graph, J=[1.0, 0.5], sign_rule=[True, False])
    return Script(hamiltonian, nk.sampler.MetropolisExchange(hilbert, graph=graph, n_chains=n_samples), model)


def _hubbard() -> Script:
    graph = nk.graph.Square(4)
    hilbert = nk.hilbert.SpinOrbitalFermions(16, s=1 / 2, n_fermions_per_spin=(5, 5))
    sampler = nk.sampler.MetropolisFermionHop(hilbert, graph=graph, n_chains=512)
    return Script(nk.operator.FermiHubbardJax(hilbert, graph, t=1.0, U=8.0), sampler, Backflow(256))


def _slater() -> Script:
    graph = nk.graph.Square(SIDE)
    hilbert = nk.hilbert.SpinOrbitalFermions(SIDE**2, s=1 / 2, n_fermions_per_spin=(13, 13))
    sampler = nk.sampler.MetropolisFermionHop(hilbert, graph=graph, n_chains=256)
    return Script(
        nk.operator.FermiHubbardJax(hilbert, graph, t=1.0, U=8.0), sampler, nk.models.Slater2nd(hilbert)
    )


def _gcnn() -> nn.Module:
    lattice = nk.graph.Square(SIDE)
    return nk.models.GCNN(symmetries=lattice.translation_group(), shape=(SIDE, SIDE), layers=2, features=8)


SCRIPTS: dict[str, Callable[[], Script]] = {
    "rbm": lambda: _j1j2(nk.models.RBM(alpha=4), 1024),
    "rbm-complex": lambda: _j1j2(nk.models.RBM(alpha=2, param_dtype=complex), 512),
    "mlp": lambda: _j1j2(MLP((90, 90, 90)), 1024),
    "backflow": _hubbard,
    "cnn": lambda: _j1j2(CNN(jnp.float64), 512),
    "cnn-float32": lambda: _j1j2(CNN(jnp.float32), 512),
    "cnn-wide": lambda: _j1j2(CNN(jnp.float32, 32), 256),
    "slater": _slater,
    "gcnn": lambda: _j1j2(_gcnn(), 512),
    "million": lambda: _j1j2(MLP((1000, 1000)), 4096),
}
