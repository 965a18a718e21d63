"""The search for patches whose outline has no skirt: see calibrate/outliers/patches.py."""

from __future__ import annotations

import math

import numba
import numpy as np

from .jit import CALLED, INLINED, kernel

_SEED, _LEAST_JUMP = 6.0, 3.0  # typical steps: to start a patch, and for the rest of its outline
_HIGH_SEED = 12.0  # for a patch that is not paint, whose flood goes further
_JUMP_SKIRT = 0.12  # of a jump: the most that the next step may be
_MOST_OUTLINE = 2.8  # pixel edges for each pixel: 2.2 for a stroke, 3 or 4 for scattered hot pixels
_FEW, _SOLID = 30, 1.5  # under so many pixels, a patch must be solid: hot clusters can touch
_HOT_WIDTH = 3  # clusters and lines that are no wider are the camera's
# Paint has one value. This share of its outline must be a jump: if there are both higher and lower
# pixels around it, and if it could be a specimen that was clipped.
_INNER, _CLIPPED = 0.5, 0.65
# Any other patch ends at this share of its height. Its mean skirt is then 0.04 of the step at its
# outline if it was drawn with smoothed edges, and 0.14 under a Gaussian with a sigma of 0.6 pixels.
_CONTOUR, _MOST_SKIRT = 0.25, 0.075
_MOST_ROUGHNESS = 0.2  # the same without its sign, lest a crowd of spots cancel each other's
_GLANCE = 64  # pixels whose outline is judged before a flood goes on
_FAR = 1e300  # stands for infinity, which the kernels are compiled without
_LEAST_STEEPNESS = 0.42  # that step over the height. A bright spot's foot has no skirt either


@numba.njit(**INLINED)
def _level(
    inside: float, ground: float, typical: float, paint: bool
) -> tuple[int, int, tuple[float, float]]:
    """A patch's sign (0 for paint), a bit for that sign and octave of its jump, and its bounds."""
    if paint:
        return 0, 1, (inside, inside)
    octave = min(int(math.log2(abs(inside - ground) / typical)), 14)
    contour = ground + _CONTOUR * (inside - ground)
    if inside > ground:
        return 1, 1 << (15 + octave), (contour, _FAR)
    return -1, 1 << octave, (-_FAR, contour)


@numba.njit(**INLINED)
def _is_seed(
    plane: np.ndarray, y: int, x: int, dy: int, dx: int, typical: float, paint: bool
) -> bool:
    """Whether an edge of two pixels jumps, in this direction, to level ground.

    Floods take the time, so noise must seldom start one.
    """
    height, width = plane.shape
    if not (0 <= y + 3 * dy < height and 0 <= x + 3 * dx < width):
        return False
    v, u = y + abs(dx), x + abs(dy)
    if v >= height or u >= width:
        return False
    inside, ground = plane[y, x], plane[y + dy, x + dx]
    gap = abs(inside - ground)
    if abs(plane[v, u] - inside) > (0 if paint else gap / 2):
        return False
    for ahead in range(1, 4):
        for row, column in (y, x), (v, u):
            if (
                abs(plane[row + ahead * dy, column + ahead * dx] - ground)
                > _JUMP_SKIRT * gap + paint * typical
            ):
                return False
    return True


@numba.njit(**CALLED)
def _flood(
    plane: np.ndarray,
    owner: np.ndarray,
    queue: np.ndarray,
    name: int,
    bounds: tuple[float, float],
    reach: int,
) -> int:
    """Give this name to all values within bounds that are linked to `queue[0]`, and count them."""
    height, width = plane.shape
    done, count = 0, 1
    owner[queue[0, 0], queue[0, 1]] = name
    while done < count < len(queue):
        y, x = queue[done, 0], queue[done, 1]
        done += 1
        for v in range(max(y - reach, 0), min(y + reach + 1, height)):
            for u in range(max(x - reach, 0), min(x + reach + 1, width)):
                if bounds[0] <= plane[v, u] <= bounds[1] and 0 <= owner[v, u] < name:
                    owner[v, u], queue[count, 0], queue[count, 1] = name, v, u
                    count += 1
                    if count == len(queue):
                        return count
    return count


@numba.njit(**CALLED)
def _count_jumps(
    plane: np.ndarray,
    owner: np.ndarray,
    pixels: np.ndarray,
    bounds: tuple[float, float],
    typical: float,
    sign: int,
) -> tuple[int, int]:
    """The jumps in these pixels' outline, or none if it has a skirt; and the outline's length."""
    height, width = plane.shape
    outline = votes = jumps = higher = 0
    around = steps = skirts = roughness = 0.0
    peak = -_FAR
    for k in range(len(pixels)):
        y, x = pixels[k, 0], pixels[k, 1]
        inside = plane[y, x]
        peak = max(peak, sign * inside)
        for dy, dx in (0, 1), (0, -1), (1, 0), (-1, 0):
            v, u = y + 2 * dy, x + 2 * dx
            if not (0 <= v < height and 0 <= u < width) or owner[y + dy, x + dx] < 0:
                continue
            first, second = plane[y + dy, x + dx], plane[v, u]
            if bounds[0] <= first <= bounds[1]:
                continue
            outline += 1
            if owner[v, u] < 0 or bounds[0] <= second <= bounds[1]:
                continue  # a gap of one pixel cannot show a skirt
            gap, skirt = abs(inside - first), abs(first - second) - typical
            votes += 1
            higher += first > inside
            jumps += gap > _LEAST_JUMP * typical and skirt < _JUMP_SKIRT * gap
            around += sign * first
            steps += gap
            skirts += sign * (first - second)
            roughness += skirt
    if not sign:
        bare = jumps >= (_INNER if 0 < higher < votes else _CLIPPED) * votes
    else:
        steep = steps > max(_LEAST_STEEPNESS * (peak * votes - around), _SEED * typical * votes)
        bare = steep and skirts < _MOST_SKIRT * steps and roughness < _MOST_ROUGHNESS * steps
    return jumps * bare, outline


@numba.njit(**CALLED)
def _may_be_hot(pixels: np.ndarray, outline: int, shape: tuple[int, int], paint: bool) -> bool:
    """Whether these look like the camera's pixels, which are restored from their neighbours."""
    for axis in range(2):
        low = high = pixels[0, axis]
        for k in range(len(pixels)):
            low, high = min(low, pixels[k, axis]), max(high, pixels[k, axis])
        across = high - low + 1
        if across <= _HOT_WIDTH and (not paint or len(pixels) >= across * shape[1 - axis]):
            return True
    return outline >= (_SOLID if len(pixels) < _FEW else _MOST_OUTLINE) * len(pixels)


@kernel
def find_patches(
    plane: np.ndarray,
    typical: float,
    paint: bool,
    reach: int,
    least: int,
    owner: np.ndarray,
    tried: np.ndarray,
    queue: np.ndarray,
    found: np.ndarray,
) -> None:
    """Mark in `found` the patches of one value if `paint`, and else the bright and the dark ones.

    A patch's pixels lie within `reach` of each other, and its outline has `least` jumps; with 0,
    hot pixels count too. `owner` and `tried` are 0, but -1 at pixels to ignore and at those that
    may start no patch. `queue` has a row for each pixel of the largest patch.
    """
    height, width = plane.shape
    name = 0
    for dy, dx in (0, 1), (1, 0):
        for i in range(height - dy):
            for j in range(width - dx):
                gap = abs(plane[i + dy, j + dx] - plane[i, j])
                if gap <= (_SEED if paint else _HIGH_SEED) * typical:
                    continue
                for y, x, way in (i, j, 1), (i + dy, j + dx, -1):
                    v, u = y + way * dy, x + way * dx
                    if found[y, x] or owner[y, x] < 0:
                        continue
                    if not paint and plane[y, x] < plane[v, u] and (found[v, u] or tried[v, u] < 0):
                        continue  # the specimen between bright letters
                    if not _is_seed(plane, y, x, way * dy, way * dx, typical, paint):
                        continue
                    sign, bit, bounds = _level(plane[y, x], plane[v, u], typical, paint)
                    if tried[y, x] & bit:
                        continue
                    queue[0, 0], queue[0, 1] = y, x
                    count = jumps = outline = 0
                    for room in min(_GLANCE, len(queue)), len(queue):
                        name += 1
                        count = _flood(plane, owner, queue[:room], name, bounds, reach)
                        pixels = queue[:count]
                        jumps, outline = _count_jumps(plane, owner, pixels, bounds, typical, sign)
                        if not jumps or count < room:
                            break
                    is_patch = count < len(queue) and jumps >= max(least, 1)
                    if is_patch and least:
                        is_patch = not _may_be_hot(queue[:count], outline, plane.shape, paint)
                    for k in range(count):
                        tried[queue[k, 0], queue[k, 1]] |= bit
                        found[queue[k, 0], queue[k, 1]] |= is_patch
