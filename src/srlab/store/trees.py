"""A checkpoint's file, for a config and a script alike: nested dicts of arrays and plain values, and a header.

JAX is imported only for a tree that has its arrays, so that a run can be inspected without it.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from srlab.errors import SettingError
from srlab.store.formats import decode_arrays, encode_arrays
from srlab.store.run import Run

if TYPE_CHECKING:
    from jaxtyping import Shaped

Tree = dict[str, Any]  # nested to any depth


@dataclass(frozen=True)
class Packed:
    """A copy that later steps cannot change. `outline` is the tree, with a list in place of each array."""

    outline: Tree
    arrays: "dict[str, Shaped[np.ndarray, '...']]"
    header: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, tree: Tree, **header: object) -> "Packed":
        packed = cls({}, {}, header)
        packed.outline.update({key: packed._pack(value, key) for key, value in tree.items()})
        return packed

    @classmethod
    def load(cls, run: Run, path: str, what: str) -> "Packed | None":
        """None if it is missing. Raises `DamagedError`."""
        if (data := run.store.read(run.id, path)) is None:
            return None
        header, arrays = decode_arrays(data, what)
        return cls(header.pop("tree", None) or _by_names(arrays), arrays, header)

    def save(self, run: Run, path: str) -> int:
        """Returns its size in bytes."""
        run.flush()  # no step before a checkpoint is run again, so its metrics must be safe first
        data = encode_arrays(self.header | {"tree": self.outline}, self.arrays)
        run.store.write(run.id, path, data)
        return len(data)

    def unpack(self) -> Tree:
        return {key: self._unpack(value) for key, value in self.outline.items()}

    def _pack(self, value: object, path: str) -> object:
        import jax

        if isinstance(value, Mapping):
            return {key: self._pack(item, f"{path}/{key}") for key, item in value.items()}
        if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            return self._add(jax.random.key_data(value), path, str(jax.random.key_impl(value)))
        if isinstance(value, jax.Array):
            return self._add(value, path, "jax")
        if isinstance(value, np.ndarray | np.generic | complex) and np.asarray(value).dtype != object:
            return self._add(value, path, "numpy")
        if value is None or isinstance(value, int | float | str):
            return value
        cause = f"{path} is a {type(value).__name__}, which cannot be saved without a pickle"
        raise SettingError("checkpoint_every", cause)

    def _add(self, value: object, path: str, kind: str) -> list[str]:
        array = np.array(value)
        while path in self.arrays or path in ("header", "file"):
            path += "_"
        self.arrays[path] = array
        return [path, kind, array.dtype.name]

    def _unpack(self, value: object) -> object:
        if isinstance(value, dict):
            return {key: self._unpack(item) for key, item in value.items()}
        if not isinstance(value, list):
            return value
        path, kind, dtype = value
        array = self.arrays[path]
        if array.dtype.kind == "V":  # an archive forgets types that NumPy lacks, such as bfloat16
            import jax.numpy as jnp

            array = array.view(jnp.dtype(dtype))
        if kind == "numpy":
            return array.copy()
        import jax

        placed = jax.numpy.asarray(array)
        return placed if kind == "jax" else jax.random.wrap_key_data(placed, impl=kind)


def _by_names(arrays: Mapping[str, np.ndarray]) -> Tree:
    """The outline of a config's checkpoint of format 1, which has none."""
    outline: Tree = {"rule": {}, "chains": {}}
    for path, array in arrays.items():
        group, _, name = path.partition("/")
        (outline[group] if name else outline)[name or group] = [path, "numpy", array.dtype.name]
    return outline
