"""Sixteen numbers as one value in Numba code, which LLVM maps on whatever vector registers the processor has.

Numba's own vectoriser gives up on short loops with indirect addresses, which are all that small determinants have.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.cgutils import get_or_insert_function
from numba.extending import intrinsic, models, overload, register_model

LANES = 16
_ALIGNMENT = 8 * LANES


class _Lanes(types.Type):
    def __init__(self, dtype: types.Float) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), LANES))


def aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Zeros with one more axis, of lanes. Only such an array may be read through `vectors`."""
    size = math.prod(shape) * LANES * np.dtype(dtype).itemsize
    memory = np.zeros(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    return memory[start : start + size].view(dtype).reshape(*shape, LANES)


def _primitive(function: Callable[..., Any]) -> Any:
    """Its first argument is Numba's own, and callers leave it out."""
    return intrinsic(function)


def _as_pointer(source: Any, target: Any) -> tuple[Any, Any]:
    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        is_array = isinstance(source, types.Array)
        address = context.make_array(source)(context, builder, values[0]).data if is_array else values[0]
        return builder.bitcast(address, context.get_value_type(types.CPointer(target)))

    return types.CPointer(target)(source), emit


@_primitive
def vectors(_: Any, array: Any) -> Any:
    """A pointer to an array's rows of lanes. It does not keep the array alive."""
    return _as_pointer(array, _Lanes(array.dtype))


@_primitive
def numbers(_: Any, source: Any) -> Any:
    """A pointer to the single numbers of a contiguous array, or of `vectors`."""
    return _as_pointer(source, source.dtype.dtype if isinstance(source.dtype, _Lanes) else source.dtype)


@_primitive
def at(_: Any, pointer: Any, offset: Any) -> Any:
    return pointer(pointer, types.intp), lambda _, builder, __, values: builder.gep(values[0], values[1:])


def _spread(context: Any, builder: Any, value: Any, kind: Any, lanes: _Lanes) -> Any:
    if kind == lanes:
        return value
    empty = ir.Constant(context.get_value_type(lanes), None)
    first = builder.insert_element(empty, context.cast(builder, value, kind, lanes.dtype), ir.IntType(32)(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(ir.IntType(32), LANES), None))


def _elementwise(kinds: tuple[Any, ...], build: Callable[..., Any]) -> tuple[Any, Any]:
    """Plain numbers among the arguments go to every lane."""
    lanes = next(kind for kind in kinds if isinstance(kind, _Lanes))

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return build(
            builder, *(_spread(context, builder, *pair, lanes) for pair in zip(values, kinds, strict=True))
        )

    return lanes(*kinds), emit


def _call(builder: Any, name: str, result: Any, *values: Any, **options: Any) -> Any:
    width = 32 if values[-1].type.element == ir.FloatType() else 64
    kind = ir.FunctionType(result, [value.type for value in values])
    function = get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f{width}")
    return builder.call(function, values, **options)


def _arithmetic(instruction: str, *operators: Callable[..., Any]) -> None:
    @_primitive
    def apply(_: Any, a: Any, b: Any) -> Any:
        return _elementwise(
            (a, b), lambda builder, *pair: getattr(builder, instruction)(*pair, flags=["contract"])
        )

    def choose(a, b):  # type: ignore[no-untyped-def]  # Numba wants the signature of the lambda
        return (lambda a, b: apply(a, b)) if isinstance(a, _Lanes) or isinstance(b, _Lanes) else None

    for each in operators:
        overload(each)(choose)


_arithmetic("fadd", operator.add, operator.iadd)
_arithmetic("fsub", operator.sub, operator.isub)
_arithmetic("fmul", operator.mul, operator.imul)
_arithmetic("fdiv", operator.truediv, operator.itruediv)


@_primitive
def filled(_: Any, like: Any, value: Any) -> Any:
    """The value in every lane, at the precision of the pointer `like`."""
    return like.dtype(like, value), lambda context, builder, _, values: _spread(
        context, builder, values[1], value, like.dtype
    )


@_primitive
def magnitude(_: Any, a: Any) -> Any:
    return _elementwise((a,), lambda builder, a: _call(builder, "fabs", a.type, a))


@_primitive
def if_greater(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    return _elementwise(
        (a, b, then, otherwise),
        lambda builder, a, b, *both: builder.select(builder.fcmp_ordered(">", a, b), *both),
    )


@_primitive
def total(_: Any, a: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        zero = values[0].type.element(0)
        found = _call(builder, "vector.reduce.fadd", zero.type, zero, values[0], fastmath=["reassoc"])
        return context.cast(builder, found, a.dtype, types.float64)

    return types.float64(a), emit


@_primitive
def exp(_: Any, a: Any) -> Any:
    """A power of two times Taylor's series, as LLVM would call the C library for each lane. It saturates."""
    info = np.finfo(a.dtype.name)

    def build(builder: Any, x: Any) -> Any:
        def constant(value: float, kind: Any = x.type) -> Any:
            return ir.Constant(kind, [value] * LANES)

        limit = info.maxexp - 2
        x = builder.fmul(x, constant(1 / math.log(2)))
        for test, bound in ((">", constant(limit)), ("<", constant(-limit))):
            x = builder.select(builder.fcmp_ordered(test, x, bound), bound, x)
        whole = _call(builder, "rint", x.type, x)
        rest, series = builder.fsub(x, whole), constant(0)
        for order in reversed(range(7 if info.bits == 32 else 13)):
            term = constant(math.log(2) ** order / math.factorial(order))
            series = _call(builder, "fmuladd", x.type, series, rest, term)
        bits = ir.VectorType(ir.IntType(info.bits), LANES)
        exponent = builder.add(builder.fptosi(whole, bits), constant(info.maxexp - 1, bits))
        return builder.fmul(
            series, builder.bitcast(builder.shl(exponent, constant(info.nmant, bits)), x.type)
        )

    return _elementwise((a,), build)
