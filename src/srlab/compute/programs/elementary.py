"""Complex logarithms and exponentials from arithmetic alone, which a CPU vectorises.

XLA calls the C library for each element of a sine, cosine or arctangent. These agree with its results to a few
units of round-off, in the norm of the result or of the argument. For real logarithms, XLA's own are faster.

A range is always chosen from a `stored` value. XLA would otherwise compute that value again in each loop that uses it,
and two roundings could choose two ranges.
"""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from srlab.compute.programs.fusion import stored
from srlab.compute.programs.tracing import type_of

Function = Callable[[jax.Array], jax.Array]


def replacement(equation: JaxprEqn) -> Function | None:
    """A faster form of the equation's function, with the same derivative."""
    name = equation.primitive.name
    if name not in _COMPLEX or type_of(equation.invars[0]).dtype.kind != "c":
        return None
    function = jax.custom_jvp(_COMPLEX[name])
    function.defjvp(partial(jax.jvp, getattr(jax.lax, name)))
    return function


def _series(x: jax.Array, coefficient: Callable[[int], float], largest: float) -> jax.Array:
    """The sum of coefficient(n) x^n, as far as the terms matter for |x| up to `largest`."""
    n = 1
    while abs(coefficient(n)) * largest**n > jnp.finfo(x.dtype).eps / 4:
        n += 1
    total = jnp.full_like(x, coefficient(n - 1))
    for power in range(n - 2, -1, -1):
        total = total * x + coefficient(power)
    return total


def _log(x: jax.Array, minus_one: jax.Array, doublings: jax.Array) -> jax.Array:
    """Of y = x 2^doublings. `minus_one` is y - 1, which the caller may know to more digits."""
    info, integer = jnp.finfo(x.dtype), np.dtype(f"i{x.dtype.itemsize}")
    least = np.array(math.sqrt(0.5), x.dtype).view(integer)
    bits = jax.lax.bitcast_convert_type(x, integer)
    exponent = (bits - least) >> info.nmant
    # Between 1/√2 and √2.
    mantissa = jax.lax.bitcast_convert_type(bits - (exponent << info.nmant), x.dtype)
    power = (exponent.astype(np.int32) + doublings).astype(x.dtype)
    excess = jnp.where(power == 0, minus_one, mantissa - 1)
    s = excess / (2 + excess)
    value = power * math.log(2) + 2 * s * _series(s * s, lambda n: 1 / (2 * n + 1), 0.03)
    otherwise = jnp.where(x == 0, -jnp.inf, jnp.where(x < 0, jnp.nan, x))
    return jnp.where((x > 0) & (x < jnp.inf), value, otherwise)


def _log_modulus(x: jax.Array, y: jax.Array, square_minus_one: jax.Array) -> jax.Array:
    """The parts are scaled where their squares would overflow or vanish."""
    half, larger = jnp.finfo(x.dtype).maxexp // 2, jnp.maximum(abs(x), abs(y))
    is_huge, is_tiny, n = larger > 2.0 ** (half - 4), larger < 2.0 ** (16 - half), half + 6
    scale = jnp.where(is_huge, 2.0**-n, jnp.where(is_tiny, 2.0**n, jnp.ones_like(x)))
    doublings = 2 * n * (is_huge.astype(np.int32) - is_tiny.astype(np.int32))
    return 0.5 * _log(stored((scale * x) ** 2 + (scale * y) ** 2), square_minus_one, doublings)


def _angle(x: jax.Array, y: jax.Array) -> jax.Array:
    """A series within a sixteenth of a turn of an axis or a diagonal."""
    low, high = jnp.minimum(abs(x), abs(y)), jnp.maximum(abs(x), abs(y))
    is_diagonal = low > math.tan(math.pi / 8) * high
    over = jnp.where(is_diagonal, 0.5 * low + 0.5 * high, jnp.where(high == 0, 1, high))
    t = jnp.where(is_diagonal, 0.5 * low - 0.5 * high, low) / over
    angle = t * _series(t * t, lambda n: (-1) ** n / (2 * n + 1), 0.172)
    angle = jnp.where(is_diagonal, math.pi / 4 + angle, angle)
    angle = jnp.where(abs(y) > abs(x), math.pi / 2 - angle, angle)
    angle = jnp.where(jnp.signbit(x), math.pi - angle, angle)
    return jnp.where(jnp.signbit(y), -angle, angle)


def _complex_log(z: jax.Array) -> jax.Array:
    x, y = stored(z.real), stored(z.imag)
    return jax.lax.complex(_log_modulus(x, y, (x - 1) * (x + 1) + y * y), _angle(x, y))


def _complex_log1p(z: jax.Array) -> jax.Array:
    x, y = stored(z.real), stored(z.imag)
    return jax.lax.complex(_log_modulus(1 + x, y, x * (2 + x) + y * y), _angle(1 + x, y))


def _complex_exp(z: jax.Array) -> jax.Array:
    turns = z.imag * (0.5 / math.pi)
    half = math.pi * (turns - jnp.floor(turns + 0.5))
    square, largest = half * half, (math.pi / 2) ** 2
    sine = half * _series(square, lambda n: (-1) ** n / math.factorial(2 * n + 1), largest)
    cosine = _series(square, lambda n: (-1) ** n / math.factorial(2 * n), largest)
    modulus = jnp.exp(z.real)
    imaginary = jnp.where(z.imag == 0, z.imag, modulus * (2 * sine * cosine))
    return jax.lax.complex(modulus * ((cosine - sine) * (cosine + sine)), imaginary)


_COMPLEX: dict[str, Function] = {"log": _complex_log, "log1p": _complex_log1p, "exp": _complex_exp}
