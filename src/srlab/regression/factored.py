"""The feature matrix A with its dense layers in factors. Their columns are never stored."""

import copy
from dataclasses import dataclass, replace
from typing import Self

import jax
import numpy as np
from jaxtyping import Bool, Float, PyTree

from srlab.compute.devices import Array, to_host
from srlab.compute.memory import Footprint
from srlab.compute.timing import Stopwatch
from srlab.physics.networks.adapters import Apply, Inputs, Logs, Variables
from srlab.regression import derivatives, factors
from srlab.regression.backends import Backend
from srlab.regression.factors import Factors
from srlab.regression.jacobian import Jacobian
from srlab.regression.layers import Layer
from srlab.regression.rows import Rows
from srlab.sampling.wavefunction import Wavefunction

Scales = Float[np.ndarray, "d_in d_out"]


class Factored:
    """All other parameters keep a plain Jacobian. Until A is held, products stream as that does."""

    def __init__(
        self,
        psi: Wavefunction,
        layers: tuple[Layer, ...],
        rows: Rows,
        backend: Backend,
        footprint: Footprint,
        stopwatch: Stopwatch,
    ) -> None:
        self._psi, self._layers, self._rows, self._backend = psi, layers, rows, backend
        self._footprint, self._stopwatch = footprint, stopwatch
        self._is_plain = np.ones(psi.n_parameters, bool)
        for layer in layers:
            self._is_plain[layer.columns] = False
        rest = _without(psi, tuple(layer.leaf for layer in layers), self._is_plain)
        self._rest = (
            Jacobian(rest, rows, backend, footprint.n_blocks, stopwatch) if rest.n_parameters else None
        )
        n_blocks = replace(footprint, factored_columns=0, factor_width=0).n_blocks
        self._plain = Jacobian(psi, rows, backend, n_blocks, stopwatch)
        self._held: list[Factors] = []

    @property
    def is_held(self) -> bool:
        return bool(self._held)

    def in_single(self, shift: float) -> Self | None:
        """The factors are cheap, and stay in double precision."""
        rest = self._rest and self._rest.in_single(shift)
        if rest is None:
            return None
        single = copy.copy(self)
        single._rest = rest
        return single

    def hold(self) -> None:
        if not self._held:
            with self._stopwatch("jacobian"):
                leaves = tuple(layer.leaf for layer in self._layers)
                found = derivatives.layer_factors(self._psi, self._rows.inputs, leaves)
                self._held = jax.tree.map(self._backend.own, found)
        if self._rest:
            self._rest.hold()

    def release(self) -> None:
        self._held = []
        if self._rest:
            self._rest.release()

    def kernel(self) -> Float[Array, "rows rows"]:
        self.hold()
        with self._stopwatch("kernel"):
            pairs = list(zip(self._held, map(self._scales, self._layers), strict=True))
            absorbed = [_absorbing(*pair) for pair in pairs]
            total = self._gram_products([found for found in absorbed if found is not None])
            remaining = [
                pair for pair, found in zip(pairs, absorbed, strict=True) if found is None or total is None
            ]
            for pair in remaining:
                total = self._add_columns(total, *pair)
        assert total is not None
        return self._rest.kernel(total) if self._rest else total

    def gram(self) -> Float[Array, "padded padded"]:
        return replace(self._plain).gram()  # a copy, which takes what it holds with it

    def predict(self, updates: Float[np.ndarray, "m P"]) -> Float[np.ndarray, "rows m"]:
        if not self._held:
            return self._plain.predict(updates)
        predict = self._backend.compiled(factors.predict)
        values = [
            to_host(predict(self._held, [update[layer.columns] for layer in self._layers]))
            for update in self._scaled(updates)
        ]
        total = self._rows.contrasts(np.stack(values, axis=-1, dtype=float))
        return total + self._rest.predict(updates[:, self._is_plain]) if self._rest else total

    def pull_back(self, rows: Float[np.ndarray, "rows m"]) -> Float[np.ndarray, "m P"]:
        if not self._held:
            return self._plain.pull_back(rows)
        pull_back = self._backend.compiled(factors.pull_back)
        updates = np.zeros((rows.shape[1], self._psi.n_parameters))
        coefficients = np.moveaxis(self._rows.from_contrasts(rows), -1, 0)
        for update, weights in zip(updates, coefficients, strict=True):
            for layer, found in zip(self._layers, self._held, strict=True):
                update[layer.columns] = to_host(pull_back(found, weights))
        updates = self._scaled(updates)
        if self._rest:
            updates[:, self._is_plain] = self._rest.pull_back(rows)
        return updates

    def _scaled(self, updates: Float[np.ndarray, "m P"]) -> Float[np.ndarray, "m P"]:
        return updates if self._psi.tangent_scales is None else updates * to_host(self._psi.tangent_scales[1])

    def _scales(self, layer: Layer) -> Scales | None:
        scales = self._psi.tangent_scales
        return None if scales is None else to_host(scales[1])[layer.columns]

    def _gram_products(self, layers: list[Factors]) -> Float[Array, "rows rows"] | None:
        """None if centring the finished kernel cancelled more digits than the solver allows for."""
        if not layers:
            return None
        rows, norms = self._rows, self._backend.compiled(factors.squared_norms)
        kernel = self._backend.layer_kernel(layers, rows.weights)
        squares = sum(to_host(norms(layer)) for layer in layers)
        uncentred = np.mean(np.reshape(squares, (rows.n_groups, -1)) @ rows.weights)
        return None if uncentred > len(rows) * float(kernel.trace()) else kernel

    def _add_columns(self, total: Array | None, layer: Factors, scales: Scales | None) -> Array | None:
        """From a few columns at a time, which are centred first. It takes as long as a plain kernel."""
        (x, d), columns = layer, self._backend.compiled(factors.columns)
        d_in, d_out = x.shape[-1], d.shape[-1]
        scales = np.ones((d_in, d_out)) if scales is None else scales
        width = min(d_out, self._footprint.tile_columns)
        height = self._footprint.tile_columns // width
        for i in range(0, d_in, height):
            for j in range(0, d_out, width):
                down, across = slice(i, i + height), slice(j, j + width)
                block = columns(
                    Factors(x[..., down], d[..., across]), scales[down, across], self._rows.weights
                )
                total = self._backend.add_gram(total, block, of_rows=True)
        return total


def _absorbing(layer: Factors, scales: Scales | None) -> Factors | None:
    """The factors of the scaled columns. There are none unless the scales are an outer product."""
    if scales is None:
        return layer
    if not scales[0, 0]:
        return None
    down, across = scales[:, 0], scales[0] / scales[0, 0]
    if not np.allclose(np.outer(down, across), scales, rtol=1e-14, atol=0):
        return None
    return Factors(layer.x * down, layer.d * across)


@dataclass(frozen=True)
class _Partial:
    """A network of which some leaves are fixed, and no longer count as parameters."""

    apply: Apply
    structure: PyTree
    fixed: tuple[int, ...]

    def __call__(self, variables: Variables, x: Inputs) -> Logs:
        whole, free = variables["whole"], iter(variables["params"])
        leaves = [
            leaf if i in self.fixed else next(free) for i, leaf in enumerate(jax.tree.leaves(whole["params"]))
        ]
        return self.apply({**whole, "params": jax.tree.unflatten(self.structure, leaves)}, x)


def _without(psi: Wavefunction, fixed: tuple[int, ...], is_kept: Bool[np.ndarray, " P"]) -> Wavefunction:
    leaves, structure = jax.tree.flatten(psi.variables["params"])
    scales = psi.tangent_scales
    return psi.replace(
        apply=_Partial(psi.apply, structure, fixed),
        variables={
            "params": [leaf for i, leaf in enumerate(leaves) if i not in fixed],
            "whole": psi.variables,
        },
        tangent_scales=None if scales is None else (scales[0], to_host(scales[1])[is_kept]),
    )
