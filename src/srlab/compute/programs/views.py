"""Values that only repeat or reorder another along its axes, as periodic padding does."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from srlab.compute.programs.tracing import Operation, Program, Value


class View(NamedTuple):
    """source[np.ix_(*indices)]."""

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
