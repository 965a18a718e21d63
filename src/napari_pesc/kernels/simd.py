"""Vectors of 16 floats for the kernels, where the compiler would not vectorise a loop by itself.

LLVM maps them to whatever registers the processor has. Places count elements from an array's first,
in memory order, and are not checked.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from itertools import product
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.extending import lower_builtin, models, register_model, type_callable

LANES, SIDE = 16, 8
_VECTOR, _INDEX = ir.VectorType(ir.FloatType(), LANES), ir.IntType(32)
_SIGNS = _VECTOR([1.0, -1.0] * (LANES // 2))
CONTRACT = ("contract",)  # lets a product and a sum become one instruction
Typed = tuple[Any, Callable[..., Any]]  # a signature, and what writes the instructions
intrinsic: Any = extending.intrinsic  # its stubs take the typing context for an argument


def aligned(size: int, dtype: type) -> np.ndarray:
    """Zeros, placed so that no vector straddles two lines of the cache."""
    room: np.ndarray = np.zeros(size + LANES, dtype)
    return room[-room.ctypes.data % (4 * LANES) // room.itemsize :][:size]


class _Vector(types.Type):
    pass


vector = _Vector("vector")


@register_model(_Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def address(context: Any, builder: Any, kind: Any, array: Any, at: Any, seen_as: Any) -> Any:
    first = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(first, [at]), seen_as.as_pointer())


def shuffle(builder: Any, first: Any, second: Any, lanes: Sequence[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(_INDEX, len(lanes))(list(lanes)))


def _spread(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    first = builder.insert_element(_VECTOR(None), value, _INDEX(0))
    return shuffle(builder, first, first, [0] * LANES)


@intrinsic
def load(_: Any, array: Any, at: Any) -> Typed:
    def write(context: Any, builder: Any, _: Any, values: Any) -> Any:
        place = address(context, builder, array, values[0], values[1], _VECTOR)
        return builder.load(place, typ=_VECTOR, align=4)

    return vector(array, types.intp), write


@intrinsic
def store(_: Any, array: Any, at: Any, value: Any) -> Typed:
    def write(context: Any, builder: Any, _: Any, values: Any) -> None:
        place = address(context, builder, array, values[0], values[1], _VECTOR)
        builder.store(values[2], place, align=4)

    return types.void(array, types.intp, value), write


def _define(operation: Callable[[Any, Any], Any], instruction: str) -> None:
    """For a vector, and another or a float32."""

    @type_callable(operation)
    def typed(_: Any) -> Callable[[Any, Any], Any]:
        others = vector, types.float32
        return lambda left, right: vector if left == vector and right in others else None

    @lower_builtin(operation, vector, vector)
    @lower_builtin(operation, vector, types.float32)
    def write(_: Any, builder: Any, __: Any, values: Any) -> Any:
        other = _spread(builder, values[1])
        return getattr(builder, instruction)(values[0], other, flags=CONTRACT)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


@intrinsic
def spread(_: Any, value: Any) -> Typed:
    return vector(types.float32), lambda _, builder, __, values: _spread(builder, values[0])


@intrinsic
def clipped(_: Any, value: Any, least: Any, most: Any) -> Typed:
    def write(_: Any, builder: Any, __: Any, values: Any) -> Any:
        value = values[0]
        for within, bound in zip("><", values[1:], strict=True):
            bound = _spread(builder, bound)
            value = builder.select(builder.fcmp_ordered(within, value, bound), value, bound)
        return value

    return vector(value, types.float32, types.float32), write


@intrinsic
def conjugate(_: Any, value: Any) -> Typed:
    """Of 8 complex numbers, each as its real and its imaginary part."""

    def write(_: Any, builder: Any, __: Any, values: Any) -> Any:
        return builder.fmul(values[0], _SIGNS, flags=CONTRACT)

    return vector(value), write


@intrinsic
def real_parts(_: Any, value: Any) -> Typed:
    """Of 8 complex numbers, each in both of its lanes."""

    def write(_: Any, builder: Any, __: Any, values: Any) -> Any:
        return shuffle(builder, values[0], values[0], [lane & ~1 for lane in range(LANES)])

    return vector(value), write


@intrinsic
def times_minus_i(_: Any, value: Any) -> Typed:
    """8 complex numbers times -i."""

    def write(_: Any, builder: Any, __: Any, values: Any) -> Any:
        swapped = shuffle(builder, values[0], values[0], [lane ^ 1 for lane in range(LANES)])
        return builder.fmul(swapped, _SIGNS, flags=CONTRACT)

    return vector(value), write


@intrinsic
def transpose(_: Any, source: Any, at: Any, step: Any, out: Any, to: Any, out_step: Any) -> Typed:
    """Copy a square of `SIDE` rows, `step` apart, as the columns of rows `out_step` apart."""
    element = ir.FloatType() if source.dtype.bitwidth == 32 else ir.DoubleType()
    size = 128 // source.dtype.bitwidth  # shuffles are quick only within 128 bits
    half, whole = ir.VectorType(element, size), ir.VectorType(element, 2 * size)
    zipped = [h + k + other for h in (0, size) for k in range(size // 2) for other in (0, 2 * size)]

    def write(context: Any, builder: Any, _: Any, values: Any) -> None:
        def place(ends: Any, row: int, column: int, seen_as: Any) -> Any:
            kind, array, first, apart = ends
            offset = builder.add(builder.mul(apart, apart.type(row)), apart.type(column))
            return address(context, builder, kind, array, builder.add(first, offset), seen_as)

        def pair(row: int, column: int) -> Any:
            places = (place((source, *values[:3]), row + k, column, half) for k in (0, size))
            parts = [builder.load(one, typ=half, align=4) for one in places]
            return shuffle(builder, parts[0], parts[1], range(2 * size))

        for left, top in product(range(0, SIDE, size), range(0, SIDE, 2 * size)):
            rows = [pair(top + k, left) for k in range(size)]
            for _ in range(size // 2):
                rows = [
                    shuffle(builder, rows[k], rows[k + size // 2], [n + upper for n in zipped])
                    for k, upper in product(range(size // 2), (0, size // 2))
                ]
            for k, row in enumerate(rows):
                builder.store(row, place((out, *values[3:]), left + k, top, whole), align=4)

    return types.void(source, types.intp, types.intp, out, types.intp, types.intp), write
