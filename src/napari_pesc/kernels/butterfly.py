"""One stage of a fast Fourier transform, written out as LLVM instructions for each radix.

That compiles several times sooner than the same butterflies spelt out in a kernel.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from .simd import CONTRACT, LANES, Typed, address, intrinsic, shuffle

RADICES = (8, 4, 2, 7, 5, 3)
LINES = LANES // 2  # that are transformed side by side
_AT_ONCE = LINES // 2  # of them, so that a butterfly of 8 fits in AVX2's registers
_FLOATS = ir.VectorType(ir.FloatType(), 2 * _AT_ONCE)
_PAIR = ir.VectorType(ir.DoubleType(), 1)


@dataclass(frozen=True)
class _Points:
    """One point of several lines. Arithmetic on it writes instructions."""

    builder: Any
    value: Any

    def _with(self, instruction: str, other: Any) -> _Points:
        result = getattr(self.builder, instruction)(self.value, other, flags=CONTRACT)
        return _Points(self.builder, result)

    def __add__(self, other: _Points) -> _Points:
        return self._with("fadd", other.value)

    def __sub__(self, other: _Points) -> _Points:
        return self._with("fsub", other.value)

    def __mul__(self, factor: Any) -> _Points:
        constant = isinstance(factor, float)
        return self._with("fmul", _FLOATS([factor] * _FLOATS.count) if constant else factor)

    def swapped(self) -> _Points:
        lanes = [lane ^ 1 for lane in range(_FLOATS.count)]
        return _Points(self.builder, shuffle(self.builder, self.value, self.value, lanes))

    def times_minus_i(self, factor: float = 1.0) -> _Points:
        """Times -i and this factor."""
        return self.swapped() * _FLOATS([factor, -factor] * _AT_ONCE)


def _transform(points: list[_Points]) -> list[_Points]:
    """The discrete Fourier transform: by halves for an even length, by symmetry for an odd one."""
    size, first = len(points), points[0]
    if size == 1:
        return points
    angle = 2 * math.pi / size
    if size % 2 == 0:
        even, odd = _transform(points[::2]), _transform(points[1::2])
        for k in range(1, size // 2):
            times_minus_i = odd[k].times_minus_i(math.sin(k * angle))
            odd[k] = (
                times_minus_i if 4 * k == size else odd[k] * math.cos(k * angle) + times_minus_i
            )
        pairs = list(zip(even, odd, strict=True))
        return [a + b for a, b in pairs] + [a - b for a, b in pairs]
    half = range(1, size // 2 + 1)
    sums = {n: points[n] + points[-n] for n in half}
    differences = {n: points[n] - points[-n] for n in half}
    out = [reduce(add, sums.values(), first)] * size
    for k in half:
        cosines = reduce(add, (sums[n] * math.cos(n * k * angle) for n in half), first)
        sines = reduce(add, (differences[n].times_minus_i(math.sin(n * k * angle)) for n in half))
        out[k], out[-k] = cosines + sines, cosines - sines
    return out


@intrinsic
def stage(_: Any, work: Any, roots: Any, radix: Any, blocks: Any, span: Any) -> Typed:
    """In place, on `blocks` runs of `radix` parts of `span` points. `roots` is a `Plan`'s."""

    def write(context: Any, builder: Any, _: Any, values: Any) -> None:
        lines, table, chosen, count, points = values

        def times(index: Any, factor: int) -> Any:
            return builder.mul(index, index.type(factor))

        def root(index: Any) -> Any:
            pair = builder.load(address(context, builder, roots, table, index, _PAIR), typ=_PAIR)
            return builder.bitcast(shuffle(builder, pair, pair, [0] * _AT_ONCE), _FLOATS)

        def butterfly(size: int, block: Any, group: Any) -> None:
            step, point = times(points, LINES), builder.lshr(group, group.type(1))
            first = builder.add(builder.mul(block, times(step, size)), times(group, _AT_ONCE))
            starts = (builder.add(first, times(step, k)) for k in range(size))
            places = [address(context, builder, work, lines, at, _FLOATS) for at in starts]
            out = _transform(
                [_Points(builder, builder.load(at, typ=_FLOATS, align=4)) for at in places]
            )
            builder.store(out[0].value, places[0], align=4)
            with builder.if_else(builder.icmp_signed("==", points, points.type(1))) as cases:
                for case, turning in zip(cases, (False, True), strict=True):
                    with case:
                        for k, result in list(enumerate(out))[1:]:
                            if turning:
                                index = times(builder.mul(point, count), 2 * k)
                                sine = root(builder.add(index, index.type(1)))
                                result = result * root(index) + result.swapped() * sine
                            builder.store(result.value, places[k], align=4)

        for size in RADICES:
            with (
                builder.if_then(builder.icmp_signed("==", chosen, chosen.type(size))),
                cgutils.for_range(builder, count) as block,
                cgutils.for_range(builder, times(points, LINES // _AT_ONCE)) as group,
            ):
                butterfly(size, block.index, group.index)

    return types.void(work, roots, types.intp, types.intp, types.intp), write
