"""Planes that do not belong in their stack: empty, from another depth, repeated or swapped.

Along Z each cell of a plane is a Student-t process: a white scene under the PSF's axial profile,
at a scale that is unknown and local. So what counts is the share of a window's misfit that goes
when a plane is left out. A thin layer of the specimen keeps much of it in the planes beside it.
"""

from __future__ import annotations

from functools import cache
from itertools import combinations

import numpy as np
from scipy import linalg

LEAST_PLANES = 6
_WINDOW = 11  # planes
_NOISE = 3e-3  # the variance that the profile is not trusted to explain, over the scene's
_LOUDEST = 0.9  # no cell counts more than this quantile, so that one moving spot condemns no plane
_MOST_LEFT = (0.3, 0.12, 0.05)  # of the misfit, once one, two and three planes are left out
_EACH = 0.5  # and each of them must take away this share of what was left
_BOTH_SIGNS = 0.1  # of the squared error
_SHARPER = 1.4  # a thin layer is safe even if the PSF is so many times too wide
_FLICKER = 0.1  # of the light: smaller changes of the planes' means are left to the lamp's gains
_LEAST_CHANGE = 0.02  # of a plane's light. Less does no harm
_LEAST_LIT = 0.05  # of the pixels beside an empty plane: so many are not all dark by chance


def empty(stack: np.ndarray) -> np.ndarray:
    """Which planes have one value all over, although those beside them do not fade towards it."""
    found, first = np.zeros(len(stack), bool), stack[:, 0, 0]
    flat = np.array([p[-1, -1] == v and (p == v).all() for p, v in zip(stack, first, strict=True)])
    edges = np.flatnonzero(np.diff(flat, prepend=False, append=False))
    for start, stop in edges.reshape(-1, 2):
        for beside, value in (
            (stack[stop : stop + 3], first[stop - 1]),
            (stack[:start][::-1][:3], first[start]),
        ):
            light = np.nan_to_num(np.abs(beside - float(value)), posinf=0)
            if len(light) and np.count_nonzero(light[0]) > _LEAST_LIT * light[0].size:
                # The first may have been interpolated towards the empty one.
                sums = light.sum((1, 2))
                found[start:stop] |= sums[0] > 0.1 * sums.max() and sums[:2].max() > 0.7 * sums[-1]
    return found


def misplaced(cells: np.ndarray, planes: np.ndarray, axial: np.ndarray) -> list[int]:
    """The worst few rows of `cells` that do not fit, if any. They lie in these planes."""
    if len(planes) < LEAST_PLANES:
        return []
    size = min(_WINDOW, len(planes))
    found, precisions = [], dict[bytes, np.ndarray]()
    for start in range(len(planes) - size + 1):
        places, values = planes[start : start + size] - planes[start], cells[start : start + size]
        means = values.mean(1, keepdims=True)
        if np.abs(np.diff(means, axis=0)).max() < _FLICKER * means.mean():
            values = values - means + means.mean()
        if (key := places.tobytes()) not in precisions:
            precisions[key] = _precision(places, axial)
        precision = precisions[key]
        # A window judges its outer planes only if the stack ends there too.
        judged = range(2 * (start > 0), size - 2 * (start + size < len(planes)))
        out, left = _outliers(precision, values, judged)
        if out and _is_flaw(precision, values, out, left, _layers(places, axial)):
            found.append((left ** (1 / len(out)), [start + row for row in out]))
    return min(found)[1] if found else []


def _outliers(precision: np.ndarray, values: np.ndarray, rows: range) -> tuple[list[int], float]:
    """Those of these rows that hold nearly all of a window's misfit, and the share that is left."""
    pulls, rank = precision @ values, int(_LOUDEST * values.shape[1])
    misfits = np.sum(pulls * values, 0)
    if (loud := np.partition(misfits, rank)[rank]) <= 0:
        return [], 1.0
    pulls *= np.sqrt(loud / np.maximum(misfits, loud))
    gram = pulls @ pulls.T / np.minimum(misfits, loud).sum()
    out, least, before = list[int](), 1.0, 1.0
    for count, most in enumerate(_MOST_LEFT[: len(values) - LEAST_PLANES + 1], 1):
        sets = _sets(rows, count)
        block = sets[:, :, None], sets[:, None]
        lefts = 1 - np.trace(np.linalg.solve(precision[block], gram[block]), 0, 1, 2)
        left = max(lefts.min(), _NOISE**2)
        if left < min(most, _EACH * before):
            out, least = sets[lefts.argmin()].tolist(), left
        before = left
    return out, least


@cache
def _sets(rows: range, count: int) -> np.ndarray:
    """Planes that lie further apart have windows of their own."""
    return np.array([s for s in combinations(rows, count) if s[-1] - s[0] <= len(_MOST_LEFT)])


def _is_flaw(
    precision: np.ndarray, values: np.ndarray, out: list[int], left: float, layers: np.ndarray
) -> bool:
    """Whether these rows are far enough off to matter, and no thin layer could be the cause."""
    block = precision[np.ix_(out, out)]
    errors = np.linalg.solve(block, precision[out] @ values)
    size = np.sum(errors**2)
    if size <= _LEAST_CHANGE**2 * np.sum((values[out] - errors) ** 2):
        return False
    if _BOTH_SIGNS < np.sum(errors.clip(0) ** 2) / size < 1 - _BOTH_SIGNS:
        return True  # a layer only adds light, and a gap only takes it
    pulls, misfits = precision[out] @ layers, np.sum(precision @ layers * layers, 0)
    kept = 1 - np.sum(np.linalg.solve(block, pulls) * pulls, 0) / (misfits + 1e-12)
    return bool(left < kept.min())


def _layers(places: np.ndarray, axial: np.ndarray) -> np.ndarray:
    """What these planes show of a thin layer at each depth, under a sharper PSF."""
    depths = np.arange(-0.5, places[-1] + 1, 0.5)
    offsets = np.arange(len(axial)) - axial.argmax()
    return np.interp(_SHARPER * (places[:, None] - depths), offsets, axial, 0, 0)


def _precision(places: np.ndarray, axial: np.ndarray) -> np.ndarray:
    """The inverse covariance of a cell in these planes, on top of any straight line."""
    overlap = np.correlate(axial, axial, "full")[len(axial) - 1 :]
    lags = np.abs(places[:, None] - places)
    covariance = np.interp(lags, range(len(overlap)), overlap / overlap[0], right=0)
    free = linalg.null_space(np.stack([np.ones(len(places)), places]))
    covariance = free.T @ covariance @ free
    covariance += _NOISE * covariance.diagonal().mean() * np.eye(len(covariance))
    return free @ np.linalg.inv(covariance) @ free.T
