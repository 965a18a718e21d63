"""The pointwise work of a fused iteration, on the planes from `start` to `stop` of volumes.

A reflection is 2 prox(t) - t, for a split's state t. `censored` and `sign` may be empty.
"""

from __future__ import annotations

import numpy as np
from numpy import float32 as f32
from numpy import ndarray as Array

from .butterfly import LINES
from .jit import kernel
from .short_float import widened
from .simd import load, real_parts, store, times_minus_i


@kernel
def reflect_data(
    data: Array, observed: Array, precision: Array, censored: Array, rho: np.float32,
    out: Array, start: int, stop: int,
) -> None:  # fmt: skip
    depth, height, width = observed.shape
    for z in range(start, stop):
        for y in range(data.shape[1]):
            t, row = data[z, y], out[z - start, y]
            for i in range(len(t)):
                row[i] = t[i]
            if z < depth and y < height:
                value, weight = observed[z, y], precision[z, y]
                for i in range(width):
                    row[i] += f32(2) * weight[i] / (weight[i] + rho) * (value[i] - t[i])
                for i in range(censored.shape[2]):
                    if censored[z, y, i] and t[i] > value[i]:
                        row[i] = t[i]


@kernel
def solve(
    spectra: Array, otf: Array, by_row: Array, by_column: Array, rho: np.float32,
    start: int, stop: int, spare: Array,
) -> None:  # fmt: skip
    """On a range of columns, from the priors' and the data's reflections to x and H x.

    The priors' curvature is `by_row` plus `by_column`, which has it in both parts of a complex
    number, and a vector too many. The arrays are flat, and `spare` has room for three vectors.
    """
    depth, width = len(by_row), len(by_column) - LINES
    for z in range(depth):
        for column in range(start, stop, LINES):
            at, other = z * width + column, (depth + z) * width + column
            whole = column + LINES <= stop
            rest = 0 if whole else stop - column
            for k in range(rest):
                spare[k], spare[LINES + k] = spectra[at + k], spectra[other + k]
                spare[2 * LINES + k] = otf[at + k]
            both, first, second = (spectra, at, other) if whole else (spare, 0, LINES)
            h, seen = load(otf, at) if whole else load(spare, 2 * LINES), load(both, second)
            p, q = real_parts(h), real_parts(times_minus_i(h))
            curvature = (p * p + q * q) * rho + load(by_column, column) + by_row[z]
            x = (load(both, first) + (p * seen + q * times_minus_i(seen)) * rho) / curvature
            store(both, first, x)
            store(both, second, p * x - q * times_minus_i(x))
            for k in range(rest):
                spectra[at + k], spectra[other + k] = spare[k], spare[LINES + k]


@kernel
def advance_data(
    fresh: Array, scene: Array, data: Array, observed: Array, precision: Array, censored: Array,
    rho: np.float32, relaxation: np.float32, shifts: Array, start: int, stop: int,
) -> tuple[float, float, float]:  # fmt: skip
    """Take in H x, fresh[1]. Returns the squared misfit, step and distance from the data.

    `shifts` is working space for a row.
    """
    depth, height, width = observed.shape
    misfits = steps = distances = 0.0
    for z in range(start, stop):
        for y in range(scene.shape[1]):
            new, blurred, t = fresh[0, z - start, y], fresh[1, z - start, y], data[z, y]
            inside = width if z < depth and y < height else 0
            if inside:
                old, value, weight = scene[z, y], observed[z, y], precision[z, y]
                if censored.size:  # a value above the ceiling is its own nearest point
                    for i in range(width):
                        if censored[z, y, i]:
                            over, share = (
                                max(t[i] - value[i], f32(0)),
                                weight[i] / (weight[i] + rho),
                            )
                            shifts[i] = relaxation * share * over
                            misfits -= weight[i] * max(blurred[i] - value[i], f32(0)) ** 2
                        else:
                            shifts[i] = f32(0)
                misfit = step = distance = f32(0)
                for i in range(width):
                    miss, moved, gone = blurred[i] - value[i], new[i] - old[i], new[i] - value[i]
                    misfit += weight[i] * miss * miss
                    step += moved * moved
                    distance += gone * gone
                for i in range(width):
                    nearest = t[i] + weight[i] / (weight[i] + rho) * (value[i] - t[i])
                    t[i] += relaxation * (blurred[i] - nearest)
                for i in range(censored.shape[2]):
                    t[i] -= shifts[i]
                misfits, steps, distances = (
                    misfits + float(misfit),
                    steps + float(step),
                    distances + float(distance),
                )
            t_outside, blurred_outside = t[inside:], blurred[inside:]
            for i in range(len(t_outside)):
                t_outside[i] += relaxation * (blurred_outside[i] - t_outside[i])
    return misfits, steps, distances


@kernel
def advance_scene(
    fresh: Array, scene: Array, sign: Array, rho: np.float32, relaxation: np.float32,
    reflection: Array, start: int, stop: int,
) -> None:  # fmt: skip
    """Take in x, fresh[0], and begin the next `reflection` with that of the sign's split."""
    for z in range(start, stop):
        for y in range(scene.shape[1]):
            new, old, out = fresh[0, z - start, y], scene[z, y], reflection[z, y]
            for i in range(len(new)):
                old[i], out[i] = new[i], f32(0)
            if len(sign):
                t = sign[z, y]
                for i in range(len(new)):
                    t[i] += relaxation * (new[i] - max(t[i], f32(0)))
                    out[i] = rho * abs(t[i])


@kernel
def advance_bands(
    scene: Array, axis: int, first: Array, second: Array, variance1: Array, variance2: Array,
    rho1: np.float32, rho2: np.float32, relaxation: np.float32, reflection: Array, rows: Array,
    start: int, stop: int,
) -> float:  # fmt: skip
    """Advance one axis's two bands, and add their reflections. Returns twice their cost.

    It writes to one plane of `reflection` on each side of its own.
    """
    depth, height, width = scene.shape
    wrapped, to_before, to_after, costs = rows[0], rows[1, 1:], rows[2, 1:], 0.0
    for z in range(start, stop):
        z0, z1 = ((z - 1) % depth, (z + 1) % depth) if axis == 0 else (z, z)
        for y in range(height):
            y0, y1 = ((y - 1) % height, (y + 1) % height) if axis == 1 else (y, y)
            before, here, after = scene[z0, y0], scene[z, y], scene[z1, y1]
            if axis == 2:
                inner = wrapped[1:]
                for i in range(width):
                    inner[i] = here[i]
                wrapped[0], inner[width] = here[width - 1], here[0]
                before, after = wrapped, wrapped[2:]
            t1, t2, v1, v2 = first[z, y], second[z, y], variance1[z, y], variance2[z, y]
            cost = f32(0)
            for i in range(width):
                a, b = rho1 * widened(v1[i]), rho2 * widened(v2[i])
                a, b = a / (f32(1) + a), b / (f32(1) + b)
                rise = after[i] - here[i]
                s1 = t1[i] + relaxation * (rise - a * t1[i])
                s2 = t2[i] + relaxation * (rise - (here[i] - before[i]) - b * t2[i])
                t1[i], t2[i] = s1, s2
                u1, u2 = a * s1, b * s2
                cost += rho1 * u1 * (s1 - u1) + rho2 * u2 * (s2 - u2)
                bend = rho2 * (u2 + u2 - s2)
                to_before[i], to_after[i] = bend, bend + rho1 * (u1 + u1 - s1)
            costs += float(cost)
            out = reflection[z, y]
            if axis == 2:
                from_after, from_before = to_before[1:], rows[2]
                to_before[width], from_before[0] = to_before[0], to_after[width - 1]
                for i in range(width):
                    out[i] += from_after[i] + from_before[i] - to_before[i] - to_after[i]
            else:
                before, after = reflection[z0, y0], reflection[z1, y1]
                for i in range(width):
                    before[i] += to_before[i]
                    after[i] += to_after[i]
                    out[i] -= to_before[i] + to_after[i]
    return costs
