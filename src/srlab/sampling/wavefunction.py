"""A network at fixed parameters, and its parameters as real coordinates."""

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Float, Inexact, PyTree, Real

from srlab.compute.cores import bound
from srlab.compute.devices import Array, chunk_rows, map_chunks, shard, to_host
from srlab.compute.hardware import n_devices, on_cpu
from srlab.compute.programs.convolution import is_plain
from srlab.compute.programs.rewriting import Rewritten, has_slow_operations
from srlab.compute.programs.tracing import Program
from srlab.physics.networks.adapters import Apply, Inputs, Logs, Variables
from srlab.physics.networks.local_updates import Updater
from srlab.sampling.enumeration import Enumeration
from srlab.sampling.pairs.kernel import Bound, Kernel

_SINGLE = {np.dtype(np.float64): np.float32, np.dtype(np.complex128): np.complex64}
_WIDE_BYTES = 640 * 2**10
_OWN_CACHE_BYTES = 2**20  # a core's own; other jobs on the machine can crowd the shared one
_FEWEST_ROWS = 16


def default_chunk() -> int:
    return chunk_rows(128)


class Wavefunction(struct.PyTreeNode):
    """`mixed` runs sampling and local energies in single precision. Derivatives are only after `in_single`.

    `is_rewritten` says that the network has products that are slow on a CPU, such as convolutions, which are then
    replaced. With several `cores`, its passes run on those (see `srlab.compute.cores`) and not on JAX's own device.
    """

    apply: Apply = struct.field(pytree_node=False)
    variables: Variables
    is_complex: bool = struct.field(pytree_node=False)
    chunk: int = struct.field(pytree_node=False)
    mixed: bool = struct.field(pytree_node=False)
    sample_type: jax.ShapeDtypeStruct = struct.field(pytree_node=False)
    is_rewritten: bool = struct.field(pytree_node=False)
    cores: int = struct.field(pytree_node=False, default=1)
    is_single: bool = struct.field(pytree_node=False, default=False)
    updates: Updater | None = struct.field(pytree_node=False, default=None)
    kernel: Kernel | None = struct.field(pytree_node=False, default=None)  # serves in JAX's place
    enumeration: Enumeration | None = None
    table: Inexact[jax.Array, " orbits"] | None = None  # log psi on each orbit
    # Factors on derivatives.
    tangent_scales: tuple[Float[Array, " channels"], Float[Array, " P"]] | None = None

    @classmethod
    def create(
        cls,
        apply: Apply,
        variables: Variables,
        example: Real[Array, "n inputs"] | jax.ShapeDtypeStruct,
        *,
        chunk: int | None = None,
        mixed: bool = False,
        enumeration: Enumeration | None = None,
        updates: Updater | None = None,
        kernel: Kernel | None = None,
    ) -> "Wavefunction":
        """`example` is any batch of inputs; it shows whether log psi is complex."""
        if kernel:  # tracing a large group takes a while, and has nothing to tell
            is_complex, is_slow = not kernel.model.has_only_signs, False
        else:
            traced, logs = jax.make_jaxpr(apply, return_shape=True)(variables, example)
            is_complex, is_slow = bool(jnp.iscomplexobj(logs)), on_cpu() and has_slow_operations(traced.jaxpr)
        return cls(
            apply,
            variables,
            is_complex=is_complex,
            chunk=chunk or default_chunk(),
            mixed=mixed,
            sample_type=jax.ShapeDtypeStruct(example.shape[1:], jnp.result_type(example.dtype)),
            is_rewritten=is_slow,
            enumeration=enumeration,
            updates=updates,
            kernel=kernel,
        )

    @property
    def n_parameters(self) -> int:
        return count_coordinates(self.variables["params"])

    @property
    def blocks(self) -> list[tuple[int, int]]:
        return [block_shape(leaf) for leaf in jax.tree.leaves(self.variables["params"])]

    @property
    def n_channels(self) -> int:
        return 2 if self.is_complex else 1

    @property
    def is_positive(self) -> bool:
        return jax.eval_shape(self.apply, self.variables, self._batch_type(2)).dtype.kind != "c"

    @property
    def n_shares(self) -> int:
        """The devices or cores that divide a pass between them."""
        return n_devices() if self.cores == 1 else self.cores

    @property
    def differentiable(self) -> Apply:
        """`apply`, in the form that is quickest to differentiate sample by sample."""
        return Rewritten(self.apply, for_gradients=True) if self.is_rewritten else self.apply

    @property
    def variable_types(self) -> tuple[PyTree, tuple[jax.ShapeDtypeStruct, ...]]:
        """The variables' structure and leaves, as a key under which to keep what tracing finds."""
        leaves, structure = jax.tree.flatten(self.variables)
        return structure, tuple(jax.ShapeDtypeStruct(np.shape(x), jnp.result_type(x)) for x in leaves)

    def cpu_chunk(self) -> int:
        """Rows in a pass on a CPU. Convolutions get fewer if their products would leave the cache."""
        rows = default_chunk()
        program = Program.of(self.apply, self.variables, self._batch_type(rows))
        if not any(map(is_plain, program.operations)) or self._largest_value(rows) <= _WIDE_BYTES:
            return rows
        rows //= 2
        largest = self._largest_value(rows)
        while rows > _FEWEST_ROWS and largest > _OWN_CACHE_BYTES:
            halved = self._largest_value(rows // 2)
            if halved == largest:  # a matrix of weights, which fewer rows would only load more often
                break
            rows, largest = rows // 2, halved
        return rows

    def _batch_type(self, rows: int) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((rows, *self.sample_type.shape), self.sample_type.dtype)

    def _largest_value(self, rows: int) -> int:
        return Program.of(
            Wavefunction.forward, self.replace(table=None), self._batch_type(rows)
        ).largest_value()

    @property
    def eps(self) -> float:
        """The round-off of the network's coarsest parameters, as JAX computes with them."""
        types = {jnp.result_type(leaf.dtype) for leaf in jax.tree.leaves(self.variables["params"])}
        return max(float(jnp.finfo(dtype).eps) for dtype in types)

    @property
    def jacobian_type(self) -> type:
        return np.float32 if self.is_single else float

    @property
    def coordinates(self) -> Float[np.ndarray, " P"]:
        return to_host(flatten(self.variables["params"])).astype(float)

    def at(self, coordinates: Float[Array, " P"]) -> "Wavefunction":
        return self.with_variables(
            {**self.variables, "params": unflatten(self.variables["params"], coordinates)}
        )

    def times_i(self, vector: Float[np.ndarray, " P"]) -> Float[np.ndarray, " P"]:
        """Zero for real parameters."""
        leaves, turned = jax.tree.leaves(self.variables["params"]), []
        parts = np.split(vector, np.cumsum([count_coordinates(leaf) for leaf in leaves])[:-1])
        for leaf, part in zip(leaves, parts, strict=True):
            turned += [-part[leaf.size :], part[: leaf.size]] if leaf.dtype.kind == "c" else [0 * part]
        return np.concatenate(turned)

    def with_variables(self, variables: Variables) -> "Wavefunction":
        return self.replace(variables=variables, table=None)

    def bare(self) -> "Wavefunction":
        """The network alone, at its own precision. Nothing else can then cause a second compilation."""
        return self.replace(table=None, enumeration=None, mixed=False)

    def in_double(self) -> "Wavefunction":
        return self.replace(mixed=False, table=None)

    def in_single(self) -> "Wavefunction":
        """The network, with a Jacobian that is computed and kept in float32."""
        return self.replace(is_single=True)

    def tabulated(self, n_evaluations: int) -> "Wavefunction":
        """With a table of the whole wave function, if that is cheaper than so many forward passes."""
        if self.enumeration is None or self.table is not None or self.kernel:
            return self
        if len(self.enumeration.representatives) > n_evaluations:
            return self
        return self.replace(table=_tabulate(self))

    def on_kernel(self) -> Bound:
        assert self.kernel is not None
        return self.kernel.at(self.variables["params"], self.mixed)

    def forward(self, x: Inputs) -> Logs:
        """Inside jit: one unchunked pass at the sampling precision."""
        variables = self.variables
        if self.mixed:
            variables, x = to_single((variables, x))
        return (Rewritten(self.apply, for_gradients=False) if self.is_rewritten else self.apply)(variables, x)

    def look_up(self, x: Inputs) -> Logs:
        assert self.enumeration is not None and self.table is not None
        orbit = self.enumeration.orbit(x)
        return jnp.where(orbit >= 0, self.table[orbit], jnp.nan)


@jax.jit
def log_psi(psi: Wavefunction, x: Real[jax.Array, "n inputs"]) -> Inexact[jax.Array, " n"]:
    """From the table or in chunks over all devices."""
    return map_chunks(Wavefunction.forward, psi, x, psi.chunk) if psi.table is None else psi.look_up(x)


def log_amplitudes(psi: Wavefunction, x: Real[np.ndarray, "n inputs"]) -> Inexact[np.ndarray, " n"]:
    """log psi, outside jit."""
    return psi.on_kernel().logs(x) if psi.kernel else to_host(bound(log_psi, psi.cores, psi)(x))


@jax.jit
def _tabulate(psi: Wavefunction) -> Inexact[jax.Array, " orbits"]:
    assert psi.enumeration is not None
    return shard(log_psi(psi, psi.enumeration.representatives), None)  # every device looks up all of it


def to_single(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda a: a.astype(_SINGLE.get(a.dtype, a.dtype)), tree)


def count_coordinates(params: PyTree) -> int:
    return sum(leaf.size * (2 if leaf.dtype.kind == "c" else 1) for leaf in jax.tree.leaves(params))


def block_shape(leaf: Array) -> tuple[int, int]:
    """Its coordinates as a matrix, whose columns are its last axis."""
    width = leaf.shape[-1] if leaf.ndim and leaf.size else 1
    return count_coordinates(leaf) // width, width


@jax.jit
def flatten(params: PyTree) -> Float[jax.Array, " P"]:
    """Leaves in tree order; a complex leaf gives its real parts, then its imaginary parts."""
    parts = [
        (leaf.real, leaf.imag) if jnp.iscomplexobj(leaf) else (leaf,) for leaf in jax.tree.leaves(params)
    ]
    return jnp.concatenate([part.ravel() for pair in parts for part in pair])


@jax.jit
def unflatten(like: PyTree, coordinates: Float[jax.Array, " P"]) -> PyTree:
    leaves, structure = jax.tree.flatten(like)
    ends = np.cumsum([count_coordinates(leaf) for leaf in leaves])
    rebuilt = []
    for leaf, part in zip(leaves, jnp.split(coordinates, ends[:-1]), strict=True):
        values = part[: leaf.size] + 1j * part[leaf.size :] if jnp.iscomplexobj(leaf) else part
        rebuilt.append(values.reshape(leaf.shape).astype(leaf.dtype))
    return jax.tree.unflatten(structure, rebuilt)
