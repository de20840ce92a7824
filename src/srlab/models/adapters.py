"""One calling convention, `apply(variables, x)`, for Flax linen and nnx models."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
from flax import nnx

from srlab.errors import InputError

Apply = Callable[[Any, jax.Array], jax.Array]


# Dataclasses compare by value, so that equal models share compiled code.
@dataclass(frozen=True)
class _Linen:
    module: Any

    def __call__(self, variables: Any, x: jax.Array) -> jax.Array:
        return self.module.apply(variables, x)


@dataclass(frozen=True)
class _Nnx:
    graph: Any

    def __call__(self, variables: Any, x: jax.Array) -> jax.Array:
        return nnx.merge(self.graph, variables["params"], variables["model_state"])(x)


def apply_function(model: Any) -> Apply:
    if isinstance(model, nnx.Module):
        return _Nnx(nnx.graphdef(model))
    if not callable(getattr(model, "apply", None)):
        raise InputError(f"the model must be a Flax linen or nnx module, not a {type(model).__name__}")
    return _Linen(model)


def initial_variables(model: Any, key: jax.Array, x: Any) -> Any:
    """Variables in NetKet's layout. An nnx module brings its own."""
    if isinstance(model, nnx.Module):
        _, params, *rest = nnx.split(model, nnx.Param, ...)
        return {"params": nnx.to_pure_dict(params), "model_state": nnx.to_pure_dict(rest[0])}
    return jax.jit(model.init)(key, x)
