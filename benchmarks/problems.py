"""Hamiltonians and networks, as users write them, for the arenas of `development.yaml` and `held-out.yaml`."""

import flax.linen as nn
import jax.numpy as jnp
import netket as nk
import numpy as np
from netket.operator import fermion


def bose_hubbard(length, u):
    hilbert = nk.hilbert.Fock(n_max=3, N=length, n_particles=length)
    return nk.operator.BoseHubbardJax(hilbert, nk.graph.Chain(length), U=u)


def spin_one_chain(length):
    hilbert = nk.hilbert.Spin(1, length, total_sz=0)
    z, raising = np.diag([1.0, 0, -1]), np.diag([2**0.5] * 2, 1)
    bond = np.kron(z, z) - (np.kron(raising, raising.T) + np.kron(raising.T, raising)) / 2  # Marshall's signs
    return nk.operator.GraphOperator(hilbert, nk.graph.Chain(length), bond_ops=[4 * bond])


def spinless_fermions(size, n, v):
    graph = nk.graph.Grid(size, pbc=True)
    hilbert = nk.hilbert.SpinOrbitalFermions(graph.n_nodes, n_fermions=n)
    total = 0
    for i, j in graph.edges():
        hop = fermion.create(hilbert, i) @ fermion.destroy(hilbert, j)
        back = fermion.create(hilbert, j) @ fermion.destroy(hilbert, i)
        total = total - hop - back + v * fermion.number(hilbert, i) @ fermion.number(hilbert, j)
    return total


class MLP(nn.Module):
    widths: tuple[int, ...]
    has_phase: bool

    @nn.compact
    def __call__(self, x):
        for width in self.widths:
            x = nn.gelu(nn.Dense(width, param_dtype=float)(x))
        out = nn.Dense(1 + self.has_phase, param_dtype=float, kernel_init=nn.initializers.normal(0.05))(x)
        return out[..., 0] + 1j * out[..., 1] if self.has_phase else out[..., 0]


class SlaterTimesRBM(nn.Module):
    hilbert: nk.hilbert.SpinOrbitalFermions

    @nn.compact
    def __call__(self, n):
        return nk.models.Slater2nd(self.hilbert)(n) + nk.models.RBM(alpha=1)(n)


class RandomBackflow(nn.Module):
    """Its orbitals start at random. It suits any fermions of fixed number, with one determinant for all."""

    n: int
    width: int

    @nn.compact
    def __call__(self, filled):
        shape = (filled.shape[-1], self.n)
        base = self.param("orbitals", nn.initializers.orthogonal(), shape, float)
        hidden = nn.gelu(nn.Dense(self.width, param_dtype=float)(2.0 * filled - 1))
        change = nn.Dense(base.size, param_dtype=float, kernel_init=nn.initializers.normal(0.01))(hidden)

        def one(filled, orbitals):
            return nk.jax.logdet_cmplx(orbitals[jnp.nonzero(filled, size=self.n)[0]])

        orbitals = base + change.reshape(*filled.shape[:-1], *shape)
        return jnp.vectorize(one, signature="(n),(n,k)->()")(filled, orbitals)


def mlp(hilbert, widths, has_phase=False):
    return MLP(tuple(widths), has_phase)


def slater_times_rbm(hilbert):
    return SlaterTimesRBM(hilbert)


def random_backflow(hilbert, width):
    return RandomBackflow(hilbert.n_fermions, width)
