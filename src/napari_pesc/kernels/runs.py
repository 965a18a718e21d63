"""The search for short runs of pixels that stand out of their line: see calibrate/hot_pixels.py."""

from __future__ import annotations

import numpy as np

from .jit import kernel

SIGMAS = 6.0  # noise gets so far once in 500 million pixels
_PEAKED = 1.5  # a run whose middle stands this much higher than both its ends is a spot


@kernel
def find_runs(
    lines: np.ndarray,
    sharpness: float,
    widest: int,
    noise: np.ndarray,
    found: np.ndarray,
    skirts: np.ndarray,
) -> int:
    """Along the middle axis. Fills in flat indices and their skirts, and returns how many."""
    outer, length, inner = lines.shape
    slope, intercept, floor = noise[0], noise[1], noise[2]
    count, limit = 0, SIGMAS * SIGMAS
    for o in range(outer):
        for i in range(length):
            back, longest = (i - 1, min(widest, max(length - 1 - i, 1))) if i else (1, 1)
            for j in range(inner):
                here, before = lines[o, i, j], lines[o, back, j]
                gap = here - before
                if gap * gap <= limit * max(slope * min(here, before) + intercept, floor):
                    continue
                if i > 1 and abs(gap) <= sharpness * abs(before - lines[o, i - 2, j]):
                    continue  # a slope, as at most pixels of a bright image
                sign = 1.0 if gap > 0 else -1.0
                least, stop, skirt = sign * here, i, 1.0
                for end in range(i + 1, i + longest + 1):
                    least = min(least, sign * lines[o, end - 1, j])
                    # At a border, a run is one pixel, and those on its other side serve twice.
                    left, right = i - 1 if i else end, end if end < length else i - 1
                    far_left = i - 2 if i > 1 else left + 1 if i == 0 else left
                    far_right = end + 1 if end + 1 < length else right - (end == length)
                    a, b = sign * lines[o, left, j], sign * lines[o, right, j]
                    c, d = sign * lines[o, far_left, j], sign * lines[o, far_right, j]
                    high = max(a, b, c, d)
                    excess = least - high - sharpness * (high - min(a, b, c, d))
                    if excess <= 0:
                        continue
                    if excess * excess <= limit * max(slope * sign * high + intercept, floor):
                        continue
                    if end - i == 3:
                        ends = max(sign * lines[o, i, j], sign * lines[o, i + 2, j])
                        if sign * lines[o, i + 1, j] - high > _PEAKED * (ends - high):
                            continue
                    own = (a + b - c - d) / (2 * least - c - d)
                    if own < skirt:
                        stop, skirt = end, own
                for k in range(i, min(stop, i + len(found) - count)):
                    found[count], skirts[count] = (o * length + k) * inner + j, skirt
                    count += 1
    return count
