"""Keeping each floating-point type at its full width."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax

from srlab.errors import InputError


@contextmanager
def true_float32() -> Iterator[None]:
    """Products and convolutions traced inside keep all 24 bits. Also a decorator, to go under `jax.jit`.

    By default an A100 or H100 rounds their operands to TF32, which has 11, and a TPU to bfloat16.
    """
    with jax.default_matmul_precision("highest"):
        yield


def require_x64() -> None:
    """A tracked run's identity says `mixed` or `double`, and JAX's 32-bit mode is neither."""
    if jax.dtypes.canonicalize_dtype(float).itemsize < 8:
        raise InputError(
            "JAX is in 32-bit mode, and tracked runs need 64-bit numbers. Do not turn off jax_enable_x64, "
            "JAX_ENABLE_X64 or NETKET_ENABLE_X64; compute.precision=mixed runs the network in single precision"
        )
