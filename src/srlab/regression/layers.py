"""Which parts of a network's Jacobian need not be formed: dense layers that are cheaper in factors, and a steady phase."""

from dataclasses import dataclass, replace
from functools import lru_cache, partial

import jax
import numpy as np
from jaxtyping import Int, PyTree

from srlab.compute.memory import Footprint, Mesh
from srlab.compute.programs.dense import dense_layers
from srlab.compute.programs.phase import has_steady_phase
from srlab.compute.programs.tracing import Program
from srlab.physics.networks.adapters import Apply
from srlab.regression.derivatives import one_sample
from srlab.sampling.wavefunction import Wavefunction, count_coordinates

# Costs are per element of the kernel, in the operations that one column of the Jacobian takes there.
_ELEMENTWISE = 80  # multiplying two Gram matrices, and adding the result
_CENTRING = 600  # of the finished kernel
_LEAST_SHARE = 0.25  # of all columns, which pays for one more backward pass
_LEAST_WORK = 2e8  # over the whole kernel. Less takes a millisecond, and is not worth compiling for.


@dataclass(frozen=True, eq=False)
class Layer:
    """A dense layer in real numbers. Complex weights double d_out, and complex inputs the terms."""

    leaf: int
    columns: Int[np.ndarray, "d_in d_out"]  # of the Jacobian
    terms: int

    def width(self, n_channels: int) -> int:
        """Numbers in one sample's factors."""
        d_in, d_out = self.columns.shape
        return self.terms * (d_in + n_channels * d_out)

    def saving(self, n_channels: int) -> float:
        d_in, d_out = self.columns.shape
        return self.columns.size - self.terms**2 * (2 * d_in / n_channels**2 + 2 * d_out + _ELEMENTWISE)


def factored_layers(psi: Wavefunction, n_rows: int) -> tuple[Layer, ...]:
    """None in parameter space, where there is no kernel to form."""
    n = psi.n_parameters
    if psi.kernel or n_rows > n or n_rows**2 * n < _LEAST_WORK:
        return ()
    layers = _layers(psi.differentiable, *psi.variable_types, psi.sample_type)
    cheaper = tuple(layer for layer in layers if layer.saving(psi.n_channels) > 0)
    saved = sum(layer.saving(psi.n_channels) for layer in cheaper)
    return cheaper if saved > max(_CENTRING, _LEAST_SHARE * n) else ()


def footprint(
    psi: Wavefunction, n_rows: int, budget: int, diagonalises: bool, mesh: Mesh | None
) -> Footprint:
    """Factors are held whole, so they give way to blocks of the plain Jacobian where they would not fit."""
    layers, plain = (
        factored_layers(psi, n_rows),
        Footprint(n_rows, psi.n_parameters, budget, diagonalises, mesh),
    )
    factored = replace(
        plain,
        factored_columns=sum(layer.columns.size for layer in layers),
        factor_width=sum(layer.width(psi.n_channels) for layer in layers) // psi.n_channels,
    )
    return factored if factored.fits else plain


@lru_cache(maxsize=32)
def _layers(
    apply: Apply, structure: PyTree, types: tuple[jax.ShapeDtypeStruct, ...], sample: jax.ShapeDtypeStruct
) -> tuple[Layer, ...]:
    variables = jax.tree.unflatten(structure, types)
    leaves = jax.tree.leaves(variables["params"])
    starts = np.cumsum([0, *map(count_coordinates, leaves)])
    program = Program.of(partial(one_sample, apply, False), variables["params"], variables, sample)
    layers = []
    for dense in dense_layers(program, variables["params"]):
        leaf, columns = leaves[dense.leaf], starts[dense.leaf] + dense.elements
        if leaf.dtype.kind == "c":
            columns = np.hstack([columns, columns + leaf.size])
        layers.append(Layer(dense.leaf, columns, dense.tokens * (2 if dense.has_complex_input else 1)))
    return tuple(layers)


def lacks_phase(psi: Wavefunction) -> bool:
    return psi.is_complex and not psi.kernel and _is_steady(psi.apply, *psi.variable_types, psi.sample_type)


@lru_cache(maxsize=32)
def _is_steady(
    apply: Apply, structure: PyTree, types: tuple[jax.ShapeDtypeStruct, ...], sample: jax.ShapeDtypeStruct
) -> bool:
    program = Program.of(lambda v, x: apply(v, x[None]), jax.tree.unflatten(structure, types), sample)
    return has_steady_phase(program, range(len(types)))
