"""Derivatives of log psi with respect to the real coordinates of the parameters.

Each sample has one channel, or two (real and imaginary part) for a complex wave function. Work goes
in pieces of a fixed shape, so a new number of samples compiles nothing.
"""

from collections.abc import Callable, Iterator
from functools import partial
from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree, Real

from srlab.compute.cores import bound
from srlab.compute.devices import Array, chunk_rows, map_chunks, pad_rows, shard, to_host
from srlab.compute.hardware import on_cpu
from srlab.compute.precision import true_float32
from srlab.compute.programs.dense import inputs_and_gradients
from srlab.physics.networks.adapters import Apply, Variables
from srlab.regression.centring import contrasts
from srlab.regression.factors import Factors
from srlab.sampling.wavefunction import Wavefunction, flatten, to_single, unflatten

_KERNEL_GRADIENTS = 2**19  # numbers in a piece, which stays in the cache
_JVP_UPDATES = 4  # up to here forward derivatives are cheaper than forming the Jacobian
_ACCELERATOR_GRADIENTS = 2**24  # numbers in a chunk of gradients: 128 MiB


def _channels(logs: jax.Array, is_complex: bool) -> Float[jax.Array, "*n channels"]:
    return jnp.stack([logs.real, logs.imag] if is_complex else [logs.real], axis=-1)


def one_sample(
    apply: Apply, is_complex: bool, params: PyTree, variables: Variables, x: Real[jax.Array, " inputs"]
) -> Float[jax.Array, " channels"]:
    """The function whose dense layers are looked for. The "params" in `variables` are not used."""
    return _channels(apply({**variables, "params": params}, x[None])[0], is_complex)


def _scales(psi: Wavefunction) -> tuple[Array | int, Array | int]:
    return (1, 1) if psi.tangent_scales is None else (psi.tangent_scales[0][:, None], psi.tangent_scales[1])


def _gradients(psi: Wavefunction, x: Real[jax.Array, "n inputs"]) -> Float[jax.Array, "n channels P"]:
    variables, x = to_single((psi.variables, x)) if psi.is_single else (psi.variables, x)

    def one(sample: jax.Array) -> jax.Array:
        function = partial(one_sample, psi.differentiable, psi.is_complex)
        tree = jax.jacrev(function)(variables["params"], variables, sample)
        return jax.vmap(flatten)(jax.tree.map(jnp.conj, tree))  # JAX returns d/dx - i d/dy

    by_channel, by_coordinate = _scales(psi)
    scales = jnp.asarray(by_channel * by_coordinate, psi.jacobian_type)
    return jax.vmap(one)(x).astype(psi.jacobian_type) * scales


def _chunk(psi: Wavefunction) -> int:
    """Samples whose gradients fill about a megabyte of a CPU's cache, or stay in an accelerator's reserve."""
    per_sample = psi.n_channels * psi.n_parameters
    if on_cpu():
        return min(psi.chunk, int(np.clip(2**17 // per_sample, 2, 32)))
    # A backward pass keeps every layer's activations, so it takes fewer samples than a forward pass.
    return int(np.clip(min(psi.chunk // 8, _ACCELERATOR_GRADIENTS // per_sample), 1, 1024))


def _factor_chunk(psi: Wavefunction) -> int:
    return min(psi.chunk, 64) if on_cpu() else max(1, psi.chunk // 8)


def _prediction_chunk(psi: Wavefunction, n_updates: int) -> int:
    if on_cpu():
        return min(psi.chunk, 64)
    return max(1, psi.chunk // (2 * n_updates)) if n_updates <= _JVP_UPDATES else _chunk(psi)


def _pull_back_rows(psi: Wavefunction) -> int:
    """Samples in one call, whose gradients are all held at once."""
    return psi.n_shares * _chunk(psi) * (4 if on_cpu() else 1)


def _pieces(compute: Callable[[np.ndarray], PyTree], x: np.ndarray, size: int) -> Iterator[PyTree]:
    """Results for consecutive pieces of `x`. The next piece computes while the caller uses this one."""
    pending = compute(pad_rows(x[:size], size))
    for start in range(0, len(x), size):
        result = pending
        if start + size < len(x):
            pending = compute(pad_rows(x[start + size : start + 2 * size], size))
        yield jax.tree.map(itemgetter(slice(len(x) - start)), jax.tree.map(to_host, result))


@partial(jax.jit, static_argnames="width")
@true_float32()
def device_rows(
    psi: Wavefunction, x: Real[jax.Array, "units n inputs"], column: int, width: int
) -> Float[jax.Array, "units rows channels*width"]:
    """Gradients in `width` columns from `column`.

    A unit of several samples is a group, and comes back as its n - 1 contrasts. Columns past P are zero.
    """
    n = x.shape[1]

    def rows(shared: tuple[Wavefunction, int], units: jax.Array) -> jax.Array:
        values = _gradients(shared[0], jax.lax.collapse(units, 0, 2))
        if width != values.shape[-1]:
            values = jnp.pad(values, ((0, 0), (0, 0), (0, -values.shape[-1] % width)))
            values = jax.lax.dynamic_slice_in_dim(values, shared[1], width, axis=2)
        values = values.reshape(len(units), n, -1)
        return contrasts(values, jnp.full(n, 1 / n, values.dtype)) if n > 1 else values

    return map_chunks(rows, (psi, column), x, max(1, _chunk(psi) // n))


def _by_kernel(
    psi: Wavefunction, x: Real[np.ndarray, "n inputs"]
) -> Iterator[tuple[slice, Float[np.ndarray, "rows channels P"]]]:
    """`_gradients`, for consecutive rows."""
    kernel, size = psi.on_kernel(), max(8, _KERNEL_GRADIENTS // psi.n_parameters)
    for start in range(0, len(x), size):
        rows = slice(start, start + size)
        found = kernel.gradients(x[rows])[:, : psi.n_channels]
        if found.shape[1] < psi.n_channels:  # it has only signs
            found = np.concatenate([found, np.zeros_like(found)], axis=1)
        yield (
            rows,
            found if psi.tangent_scales is None else found * np.multiply(*_scales(psi), dtype=found.dtype),
        )


def host_rows(
    psi: Wavefunction,
    x: Real[np.ndarray, "units n inputs"],
    column: int,
    width: int,
    empty: Callable[[tuple[int, ...], type], np.ndarray],
) -> Float[np.ndarray, "units rows channels*width"]:
    """`device_rows` as one array from `empty`, filled piece by piece so that it is never held twice."""
    n = x.shape[1]
    out = empty((len(x), max(1, n - 1), psi.n_channels * width), psi.jacobian_type)
    if psi.kernel:
        for some, found in _by_kernel(psi, x[:, 0]):
            own, part = out[some].reshape(len(found), -1, width), found[..., column : column + width]
            own[..., : part.shape[-1]], own[..., part.shape[-1] :] = part, 0
        return out
    rows, size = bound(device_rows, psi.cores, psi.bare()), psi.n_shares * 4 * max(1, _chunk(psi) // n)
    for i, piece in enumerate(_pieces(lambda part: rows(part, column, width), x, size)):
        out[i * size : (i + 1) * size] = piece
    return out


@partial(jax.jit, static_argnames="leaves")
@true_float32()
def _layer_factors(
    psi: Wavefunction, x: Real[jax.Array, "n inputs"], leaves: tuple[int, ...]
) -> list[Factors]:
    def one(psi: Wavefunction, sample: jax.Array) -> list[Factors]:
        params, by_channel = psi.variables["params"], jnp.reshape(_scales(psi)[0], (-1, 1, 1))
        function = partial(one_sample, psi.differentiable, psi.is_complex)
        found = inputs_and_gradients(function, (params, psi.variables, sample), leaves)
        weights = [jax.tree.leaves(params)[leaf] for leaf in leaves]
        real = [_in_real_numbers(*pair, jnp.iscomplexobj(w)) for pair, w in zip(found, weights, strict=True)]
        return [Factors(inputs, d * by_channel) for inputs, d in real]

    return map_chunks(jax.vmap(one, in_axes=(None, 0)), psi, x, _factor_chunk(psi))


def _in_real_numbers(x: jax.Array, d: jax.Array, has_complex_weights: bool) -> tuple[jax.Array, jax.Array]:
    """The gradient's coordinates are the real part of x (outer) d and, for complex weights, minus the imaginary."""
    if jnp.iscomplexobj(x):
        x, d = jnp.concatenate([x.real, x.imag]), jnp.concatenate([d, 1j * d], axis=1)
    d = jnp.concatenate([d.real, -d.imag], axis=-1) if has_complex_weights else d.real
    return x.astype(float), d.astype(float)


def layer_factors(
    psi: Wavefunction, x: Real[np.ndarray, "n inputs"], leaves: tuple[int, ...]
) -> list[Factors]:
    """Of the dense layers with these leaves. They carry the channels' scales, but not the parameters'."""
    factors, size = bound(_layer_factors, psi.cores, psi.bare()), psi.n_shares * 4 * _factor_chunk(psi)
    pieces = _pieces(lambda part: factors(part, leaves), x, size)
    return jax.tree.map(lambda *parts: np.concatenate(parts, dtype=float), *pieces)


@jax.jit
@true_float32()
def _predict(
    psi: Wavefunction, updates: Float[jax.Array, "m P"], x: Real[jax.Array, "n inputs"]
) -> Float[jax.Array, "n channels m"]:
    def by_jvp(shared: tuple[Wavefunction, jax.Array], part: jax.Array) -> jax.Array:
        variables, (by_channel, by_coordinate) = shared[0].variables, _scales(shared[0])

        def logs(params: PyTree) -> jax.Array:
            return _channels(psi.differentiable({**variables, "params": params}, part), psi.is_complex)

        def one(update: jax.Array) -> jax.Array:
            tangent = unflatten(variables["params"], update * by_coordinate)
            return jax.jvp(logs, (variables["params"],), (tangent,))[1]

        return jax.vmap(one, out_axes=2)(shared[1]).astype(float) * by_channel

    def by_jacobian(shared: tuple[Wavefunction, jax.Array], part: jax.Array) -> jax.Array:
        return _gradients(shared[0], part) @ shared[1].T

    few = len(updates) <= _JVP_UPDATES
    return map_chunks(by_jvp if few else by_jacobian, (psi, updates), x, _prediction_chunk(psi, len(updates)))


def predictions(
    psi: Wavefunction, x: Real[np.ndarray, "n inputs"], updates: Float[np.ndarray, "m P"]
) -> Float[np.ndarray, "n channels m"]:
    """Uncentred O(x) . update."""
    if psi.kernel:
        return np.concatenate([found @ updates.T for _, found in _by_kernel(psi, x)])
    predict = bound(_predict, psi.cores, psi.bare(), jnp.asarray(updates))
    size = psi.n_shares * chunk_rows(128)
    return np.concatenate(list(_pieces(predict, x, size)), dtype=float)


@jax.jit
@true_float32()
def _pull_back(
    psi: Wavefunction, x: Real[jax.Array, "n inputs"], coefficients: Float[jax.Array, "n channels m"]
) -> Float[jax.Array, "m P"]:
    gradients = map_chunks(_gradients, psi, x, _chunk(psi))
    return shard(jnp.einsum("ncm,ncp->mp", coefficients, gradients), None)


def pull_back(
    psi: Wavefunction, x: Real[np.ndarray, "n inputs"], coefficients: Float[np.ndarray, "n channels m"]
) -> Float[np.ndarray, "m P"]:
    """The transpose of `predictions`."""
    total = np.zeros((coefficients.shape[-1], psi.n_parameters))
    if psi.kernel:
        return sum(
            (np.tensordot(coefficients[some], found, ((0, 1), (0, 1))) for some, found in _by_kernel(psi, x)),
            total,
        )
    pull, size = bound(_pull_back, psi.cores, psi.bare()), _pull_back_rows(psi)
    for start in range(0, len(x), size):
        part = coefficients[start : start + size]
        part = np.pad(part, ((0, size - len(part)), (0, 0), (0, 0)))
        total += to_host(pull(pad_rows(x[start : start + size], size), part))
    return total
