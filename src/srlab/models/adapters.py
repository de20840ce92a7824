"""One calling convention, `apply(variables, x)`, for Flax linen and nnx models.

Every pass goes through here, so a model need not ask for true float32 itself.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import cast

import jax
from flax import linen, nnx
from jaxtyping import Inexact, PRNGKeyArray, PyTree, Real

from srlab.devices import Array
from srlab.errors import InputError
from srlab.precision import true_float32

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
        return cast(Logs, self.module.apply(variables, x))


@dataclass(frozen=True)
class _Nnx:
    graph: nnx.GraphDef

    @true_float32()
    def __call__(self, variables: Variables, x: Inputs) -> Logs:
        return nnx.merge(self.graph, variables["params"], variables["model_state"])(x)


def apply_function(model: Model) -> Apply:
    if isinstance(model, nnx.Module):
        return _Nnx(nnx.graphdef(model))
    if not callable(getattr(model, "apply", None)):
        raise InputError(f"the model must be a Flax linen or nnx module, not a {type(model).__name__}")
    return _Linen(model)


@true_float32()
def initial_variables(model: Model, key: PRNGKeyArray, x: Real[Array, "n inputs"]) -> Variables:
    """Variables in NetKet's layout. An nnx module brings its own."""
    if isinstance(model, nnx.Module):
        _, params, *rest = nnx.split(model, nnx.Param, ...)
        return {"params": nnx.to_pure_dict(params), "model_state": nnx.to_pure_dict(rest[0])}
    return jax.jit(model.init)(key, x)
