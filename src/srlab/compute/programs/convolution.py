"""Convolutions as matrix products. XLA's own are slow on a CPU, most of all their gradients sample by sample."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Inexact, Int

from srlab.compute.precision import true_float32
from srlab.compute.programs.fusion import apart
from srlab.compute.programs.tracing import Operation, Program, Value

Taps = Int[np.ndarray, "kernel outputs"]  # along one axis, the input that each weight meets; -1 for a zero
Bias = Inexact[jax.Array, " features"]
# What it costs to move one number, in floating-point operations of a matrix product.
_PATCH, _PATCH_OUTPUT, _SUMMAND, _WEIGHT = 70, 80, 40, 0.5
_MOST_SLICES = 4


class Convolution(NamedTuple):
    x: Inexact[jax.Array, "batch *inputs channels"]
    kernel: Inexact[jax.Array, "*kernel group_channels features"]
    taps: list[Taps]

    @property
    def n_groups(self) -> int:
        return self.x.shape[-1] // self.kernel.shape[-2]


def is_plain(operation: Operation) -> bool:
    """Whether this is a convolution that `convolve` takes."""
    if operation.name != "conv_general_dilated" or operation.params["batch_group_count"] > 1:
        return False
    types = [value.type for value in (*operation.inputs, *operation.outputs)]
    return all(t.size and t.dtype == types[0].dtype and t.dtype.kind in "fc" for t in types)


@true_float32()
def convolve(
    operation: Operation,
    x: jax.Array,
    indices: Sequence[np.ndarray],
    kernel: jax.Array,
    for_gradients: bool,
    bias: Bias | None = None,
) -> jax.Array:
    """The operation's result on x[np.ix_(*indices)]. Gradients want the weights to enter the product as they are."""
    params = operation.params
    (batch, channel, *space), (feature, group_channel, *window), result_axes = params["dimension_numbers"]
    x = _take(_take(x, batch, indices[batch]), channel, indices[channel])
    settings = zip(
        *(params[key] for key in ("window_strides", "padding", "lhs_dilation", "rhs_dilation")), strict=True
    )
    taps = [
        _taps(indices[axis], kernel.shape[width], *setting)
        for axis, width, setting in zip(space, window, settings, strict=True)
    ]
    problem = Convolution(
        x.transpose(batch, *space, channel), kernel.transpose(*window, group_channel, feature), taps
    )
    n_banded = min(range(len(taps) + 1), key=lambda n: _cost_of_sums(problem, n))
    by_patches = for_gradients or _cost_of_patches(problem) < _cost_of_sums(problem, n_banded)
    result = _by_patches(problem, bias) if by_patches else _by_sums(problem, n_banded, bias)
    return jnp.moveaxis(result, -1, 1).transpose(np.argsort(result_axes))


def _taps(
    index: np.ndarray, width: int, stride: int, padding: tuple[int, int], gap: int, dilation: int
) -> Taps:
    spread = np.full((len(index) - 1) * gap + 1, -1)
    spread[::gap] = index
    starts = np.arange(-padding[0], len(spread) + padding[1] - (width - 1) * dilation, stride)
    places = starts + dilation * np.arange(width)[:, None]
    return np.where((places >= 0) & (places < len(spread)), spread[places % len(spread)], -1)


def _by_patches(problem: Convolution, bias: Bias | None) -> Inexact[jax.Array, "batch *outputs features"]:
    """Gathers each output's inputs, and multiplies them by the kernel."""
    x, kernel, taps = problem
    for axis in range(len(taps), 0, -1):
        x = jnp.concatenate([_take(x, axis, index) for index in taps[axis - 1]], axis=-1)
    groups, (channels, features) = problem.n_groups, kernel.shape[-2:]
    if groups == 1:
        y = x @ kernel.reshape(-1, features)
    else:
        x = x.reshape(*x.shape[:-1], -1, groups, channels)
        kernel = kernel.reshape(-1, channels, groups, features // groups)
        y = jnp.einsum("...qgc,qcgf->...gf", x, kernel).reshape(*x.shape[:-3], features)
    return _with_bias(lambda: y, bias)


def _by_sums(
    problem: Convolution, n_banded: int, bias: Bias | None
) -> Inexact[jax.Array, "batch *outputs features"]:
    """Multiplies first, then shifts and adds.

    The last `n_banded` axes join the channels, under a banded matrix. That wastes operations, but a product of
    few channels is slow.
    """
    x, kernel, taps = problem
    n_summed, features = len(taps) - n_banded, kernel.shape[-1]
    shape = (len(x), *(along.shape[1] for along in taps), features)
    meets = [along[:, None] == np.arange(n)[:, None] for along, n in zip(taps, x.shape[1:-1], strict=True)]
    matrix = jnp.moveaxis(_banded(problem, meets[n_summed:]), -2, 0)
    # Without the barrier, XLA would transpose the matrix again for every chunk.
    y = x.reshape(-1, len(matrix)) @ jax.lax.optimization_barrier(matrix.reshape(len(matrix), -1))
    y = y.reshape(*x.shape[: n_summed + 1], *matrix.shape[1:])
    return _with_bias(lambda: _shifted_sum(y, taps[:n_summed]), bias).reshape(shape)


def _banded(problem: Convolution, meets: Sequence[np.ndarray]) -> Inexact[jax.Array, "*kernel depth width"]:
    """`meets` says which weight joins which input and output, along each of the last axes."""
    kernel, groups = problem.kernel, problem.n_groups
    features = kernel.shape[-1]
    blocks = np.repeat(np.eye(groups, dtype=bool), features // groups, axis=1)[:, None]
    matrix = jnp.where(blocks, kernel[..., None, :, :], 0).reshape(*kernel.shape[:-2], -1, features)
    for along in reversed(meets):
        matrix = jnp.einsum("qio,...qcf->...icof", along.astype(matrix.dtype), matrix)
        matrix = matrix.reshape(*matrix.shape[:-4], matrix.shape[-4] * matrix.shape[-3], -1)
    return matrix


def _shifted_sum(y: jax.Array, taps: list[Taps]) -> jax.Array:
    for axis, along in enumerate(taps, 1):
        summands = zip(jnp.unstack(y, axis=len(taps) + 1), along, strict=True)
        parts = [_take(part, axis, index) for part, index in summands]
        y = sum(parts[1:], parts[0])
    return y


def _with_bias(compute: Callable[[], jax.Array], bias: Bias | None) -> jax.Array:
    """In a loop of its own: fused with a bias on few channels, an activation is not vectorised."""
    if bias is None:
        return compute()

    def add() -> jax.Array:
        y = compute()
        return y + jnp.tile(bias, y.shape[-1] // len(bias))

    return apart(add)


def _cost_of_patches(problem: Convolution) -> float:
    patches = math.prod(along.size for along in problem.taps) * problem.x.shape[-1]
    features = problem.kernel.shape[-1]
    outputs = math.prod(along.shape[1] for along in problem.taps) * features
    return patches * (_PATCH + 2 * features / problem.n_groups) + outputs * _PATCH_OUTPUT


def _cost_of_sums(problem: Convolution, n_banded: int) -> float:
    x, kernel, taps = problem
    n_summed = len(taps) - n_banded
    rows, depth = math.prod(x.shape[1 : n_summed + 1]), math.prod(x.shape[n_summed + 1 :])
    width = math.prod(
        [*kernel.shape[:n_summed], *(along.shape[1] for along in taps[n_summed:]), kernel.shape[-1]]
    )
    return rows * width * (_SUMMAND + 2 * depth) + _WEIGHT * depth * width


def _take(x: jax.Array, axis: int, index: Int[np.ndarray, " length"]) -> jax.Array:
    """With zeros where the index is -1. Slices are faster than a gather, and so are their gradients."""
    is_zero = index < 0
    continues = (is_zero[1:] == is_zero[:-1]) & (is_zero[1:] | (np.diff(index) == 1))
    runs = np.split(index, np.flatnonzero(~continues) + 1)
    if len(runs) > _MOST_SLICES:
        return jnp.take(x, np.where(is_zero, x.shape[axis], index), axis, mode="fill", fill_value=0)
    parts = [
        jnp.zeros((*x.shape[:axis], len(run), *x.shape[axis + 1 :]), x.dtype)
        if run[0] < 0
        else jax.lax.slice_in_dim(x, int(run[0]), int(run[-1]) + 1, axis=axis)
        for run in runs
    ]
    return jnp.concatenate(parts, axis)


class View(NamedTuple):
    """source[np.ix_(*indices)]: a value that only repeats or reorders another, as periodic padding does."""

    source: Value
    indices: tuple[Int[np.ndarray, " length"], ...]

    @classmethod
    def whole(cls, value: Value) -> "View":
        return cls(value, tuple(map(np.arange, value.type.shape)))


def views(program: Program) -> dict[Value, View]:
    """For each result of a slice, a reversal or a concatenation that is one."""
    found: dict[Value, View] = {}
    for operation in program.operations:
        if operation.name in ("slice", "rev", "concatenate"):
            parts = [found.get(value) or View.whole(value) for value in operation.inputs]
            if view := _result(operation, parts):
                found[operation.outputs[0]] = view
    return found


def _result(operation: Operation, parts: list[View]) -> View | None:
    params, (source, indices) = operation.params, parts[0]
    if operation.name == "slice":
        cuts = map(
            slice, params["start_indices"], params["limit_indices"], params["strides"] or [1] * len(indices)
        )
        return View(source, tuple(index[cut] for index, cut in zip(indices, cuts, strict=True)))
    if operation.name == "rev":
        return View(source, tuple(x[::-1] if i in params["dimensions"] else x for i, x in enumerate(indices)))
    axis = params["dimension"]
    others = [i for i in range(len(indices)) if i != axis]
    if any(p.source != source or any((p.indices[i] != indices[i]).any() for i in others) for p in parts):
        return None
    joined = np.concatenate([part.indices[axis] for part in parts])
    return View(source, (*indices[:axis], joined, *indices[axis + 1 :]))
