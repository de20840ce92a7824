"""Nested dicts of arrays and plain values, such as Flax's state dicts, in srlab's array format."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Shaped

from srlab.errors import SettingError
from srlab.store.formats import decode_arrays, encode_arrays

Tree = dict[str, Any]  # nested to any depth


@dataclass(frozen=True)
class Packed:
    """A copy that later steps cannot change. `outline` is the tree, with a list in place of each array."""

    outline: Tree
    arrays: dict[str, Shaped[np.ndarray, "..."]]
    callbacks: dict[str, Any] | None = None  # what they remember; None if no script can go on from here

    @classmethod
    def of(cls, tree: Tree) -> "Packed":
        packed = cls({}, {})
        packed.outline.update({key: packed._pack(value, key) for key, value in tree.items()})
        return packed

    @classmethod
    def decode(cls, data: bytes, what: str) -> "Packed":
        header, arrays = decode_arrays(data, what)
        return cls(header["tree"], arrays, header.get("callbacks"))

    def encode(self) -> bytes:
        return encode_arrays({"tree": self.outline, "callbacks": self.callbacks}, self.arrays)

    def unpack(self) -> Tree:
        return {key: self._unpack(value) for key, value in self.outline.items()}

    def _pack(self, value: object, path: str) -> object:
        if isinstance(value, Mapping):
            return {key: self._pack(item, f"{path}/{key}") for key, item in value.items()}
        if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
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
            array = array.view(jnp.dtype(dtype))
        if kind == "numpy":
            return array.copy()
        return (
            jnp.asarray(array) if kind == "jax" else jax.random.wrap_key_data(jnp.asarray(array), impl=kind)
        )
