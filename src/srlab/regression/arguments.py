"""Arrays that come from a user's rule."""

import reprlib

import numpy as np

from srlab.errors import InputError

Shape = tuple[int | None, ...]  # None is any length


def as_numbers(value: object) -> np.ndarray | None:
    """A number, a list, or a NumPy or JAX array, as a NumPy array. None for anything else."""
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):
        return None
    return array if array.dtype.kind in "biufc" else None


def described(value: object) -> str:
    array = as_numbers(value)
    if array is None or array.ndim == 0:
        return reprlib.repr(value)
    return f"{'a complex' if array.dtype.kind == 'c' else 'an'} array of shape {array.shape}"


def real_array(value: object, name: str, *shapes: Shape) -> np.ndarray:
    """`value` in double precision, if it is real and has one of the shapes."""
    array = as_numbers(value)
    if array is None or array.dtype.kind == "c" or not any(_fits(array.shape, shape) for shape in shapes):
        wanted = " or ".join(str(shape).replace("None", "any") for shape in shapes)
        raise InputError(f"{name} must be real, with shape {wanted}, not {described(value)}")
    return array.astype(float, copy=False)


def _fits(found: tuple[int, ...], shape: Shape) -> bool:
    return len(found) == len(shape) and all(n in (m, None) for m, n in zip(found, shape, strict=True))
