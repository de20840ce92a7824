"""What a NetKet driver logs, as numbers and arrays under the names that the runners use."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Complex

import jax
import netket as nk
import numpy as np
from jaxtyping import Shaped

from srlab.store.names import Name

Array = Shaped[np.ndarray, "..."]
_MOST_METRICS = 64  # entries of one list or array; more would swamp the UI
_GROUPS = ("shift_", "weight_", "gain_", "seconds_")


@dataclass
class Logged:
    numbers: dict[Name, complex] = field(default_factory=dict)
    arrays: dict[Name, Array] = field(default_factory=dict)
    left_out: list[Name] = field(default_factory=list)

    def add(self, name: Name, value: object) -> None:
        if value is None:
            return
        if (arrays := _as_arrays(value)) is not None:
            for suffix, array in arrays.items():
                self._add_array(name.suffixed(suffix), array, indexed=isinstance(value, list | tuple))
        elif (children := _children(value)) is not None:
            for key, child in children.items():
                self.add(_aliased(name, key), child)
        else:
            self.left_out.append(name)

    def _add_array(self, name: Name, array: Array, indexed: bool) -> None:
        if array.size > _MOST_METRICS:
            self.arrays[name] = array
        elif array.size == 1 and not indexed:
            self.numbers[name] = array.item()
        else:
            self.numbers |= {name.child(*index): array[index].item() for index in np.ndindex(array.shape)}


def read(log_data: Mapping[str, object]) -> Logged:
    logged = Logged()
    for key, value in log_data.items():
        if key == "sr" and isinstance(value, Mapping):
            for inner, number in value.items():
                alias = inner.replace("_", "/", 1) if str(inner).startswith(_GROUPS) else str(inner)
                logged.add(Name((f"sr/{inner}",), alias=alias), number)
        else:
            logged.add(Name((key,), alias="energy" if key == "Energy" else ""), value)
    return logged


def _aliased(name: Name, key: object) -> Name:
    """An energy has the runners' name at any depth."""
    if key == "Energy":
        return Name((f"{'/'.join(map(str, name.path))}/Energy",), alias=_shown(name) + "/energy")
    return name.child(key)


def _shown(name: Name) -> str:
    return "/".join(map(str, (name.alias or name.path[0], *name.path[1:])))


def _children(value: object) -> Mapping[object, object] | None:
    if isinstance(value, Mapping):
        return value
    for method in ("_asdict", "to_dict"):
        if hasattr(value, method):
            return getattr(value, method)()
    if isinstance(value, list | tuple) or (
        isinstance(value, np.ndarray) and value.dtype == object and value.ndim
    ):
        return dict(enumerate(value))
    return None


def _as_arrays(value: object) -> dict[str, Array] | None:
    """By the suffix of their names. None unless the value is a regular block of numbers, or of statistics."""
    if isinstance(value, nk.stats.Stats):
        variance = np.array(value.variance)
        error = np.array(value.error_of_mean)
        error = np.where((variance == 0) & np.isnan(error), 0.0, error)  # NetKet divides 0 by 0
        return {"": np.array(value.mean), "_error": error, "_variance": variance}
    if isinstance(value, list | tuple) and not hasattr(value, "_asdict"):
        return _stacked([_as_arrays(item) for item in value])
    if isinstance(value, jax.Array) and not (value.is_fully_addressable or value.is_fully_replicated):
        return None  # gathering it would need every process
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        if not (value.dtype == bool or jax.dtypes.issubdtype(value.dtype, np.number)):
            return None
        array = np.array(value)  # a copy, as its owner may write to it again
        return {"": array if array.dtype.kind in "biufc" else array.astype(np.float32)}
    if isinstance(value, Complex):
        return {"": np.array(complex(value) if value.imag else float(value.real))}
    return None


def _stacked(items: list[dict[str, Array] | None]) -> dict[str, Array] | None:
    blocks = [item for item in items if item is not None]
    shapes = {tuple((suffix, array.shape) for suffix, array in block.items()) for block in blocks}
    if len(blocks) != len(items) or len(shapes) != 1:
        return None
    return {suffix: np.stack([block[suffix] for block in blocks]) for suffix in blocks[0]}
