"""One calling convention, `apply(variables, x)`, for every kind of model that NetKet takes.

Every pass goes through here, so a model need not ask for true float32 itself.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
import netket as nk
import numpy as np
from flax import linen, nnx
from jaxtyping import Inexact, Int, PRNGKeyArray, PyTree, Real, Shaped
from netket.utils.model_frameworks import maybe_wrap_module

from srlab.compute.devices import Array
from srlab.compute.precision import true_float32
from srlab.errors import InputError

Model = linen.Module | nnx.Module
Variables = Mapping[str, PyTree]  # "params", and any other collections
Inputs = Real[jax.Array, "*batch inputs"]
Logs = Inexact[jax.Array, "*batch"]
Apply = Callable[[Variables, Inputs], Logs]


# Dataclasses compare by value, so that equal models share compiled code.
@dataclass(frozen=True)
class _Linen:
    module: linen.Module

    @true_float32()
    def __call__(self, variables: Variables, x: Inputs) -> Logs:
        return _unsqueezed(cast(Logs, self.module.apply(variables, x)), x)


@dataclass(frozen=True)
class _Nnx:
    graph: nnx.GraphDef

    @true_float32()
    def __call__(self, variables: Variables, x: Inputs) -> Logs:
        return _unsqueezed(nnx.merge(self.graph, variables["params"], variables["model_state"])(x), x)


def _unsqueezed(logs: Logs, x: Inputs) -> Logs:
    """A model that ends in `squeeze()` loses the axis of a batch of one."""
    return logs.reshape(x.shape[:-1]) if math.prod(x.shape[:-1]) == 1 and logs.ndim == 0 else logs


def log_sum(logs: Inexact[jax.Array, "*batch terms"]) -> Logs:
    """The logarithm of a sum of amplitudes, real or complex, without overflow."""
    top = jax.lax.stop_gradient(logs.real.max(axis=-1))
    return top + jnp.log(jnp.exp(logs - top[..., None]).sum(axis=-1))


def occupied(filled: Shaped[jax.Array, "batch sites"], n: int) -> Int[jax.Array, "batch n"]:
    """The indices of each row's n ones, in order."""
    counts = jnp.cumsum(filled.astype(np.int32), axis=-1)
    return (counts[:, None, :] <= np.arange(n)[:, None]).sum(axis=-1)


def model_of(vstate: nk.vqs.VariationalState) -> Model:
    """A `FullSumState` that was made from an `apply_fun` has its model only under a private name."""
    model = vstate.model
    return vstate._model if model is None else model


def apply_function(model: Model) -> Apply:
    if isinstance(model, nnx.Module):
        return _Nnx(nnx.graphdef(model))
    _, wrapped = maybe_wrap_module(model)  # Equinox and stax get linen's `apply`
    if not callable(getattr(wrapped, "apply", None)):
        raise InputError(
            f"the model must be a Flax linen or nnx module, or an Equinox one, not a {type(model).__name__}"
        )
    return _Linen(wrapped)


@true_float32()
def initial_variables(model: Model, key: PRNGKeyArray, x: Real[Array, "n inputs"]) -> Variables:
    """Variables in NetKet's layout. An nnx or Equinox module brings its own."""
    if isinstance(model, nnx.Module):
        _, params, *rest = nnx.split(model, nnx.Param, ...)
        return {"params": nnx.to_pure_dict(params), "model_state": nnx.to_pure_dict(rest[0])}
    own, wrapped = maybe_wrap_module(model)
    return _initialised(wrapped, key, x) if own is None else own


@partial(jax.jit, static_argnums=0)
def _initialised(module: linen.Module, key: PRNGKeyArray, x: Real[Array, "n inputs"]) -> Variables:
    return module.init(key, x)
