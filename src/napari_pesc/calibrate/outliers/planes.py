"""Planes that do not belong in their stack: empty, from another depth, repeated or swapped.

Along Z each cell of a plane is a Student-t process: a white scene under the PSF's axial profile,
at a scale that is unknown and local. So what counts is the share of a window's misfit that goes
when a plane is left out. A thin layer of the specimen keeps much of it in the planes beside it.
"""

from __future__ import annotations

from functools import cache
from itertools import combinations

import numpy as np
from scipy import linalg, ndimage

LEAST_PLANES = 6
_WINDOW, _SIDE = 11, 4  # planes, and those at each side that only serve to predict
_NOISE = 3e-3  # the variance that the profile is not trusted to explain, over the scene's
_LOUDEST = 0.9  # no cell counts more than this quantile, so that one moving spot condemns no plane
_MOST_LEFT = (0.3, 0.12, 0.05)  # of the misfit, once one, two and three planes are left out
_EACH = 0.5  # and each of them must take away this share of what was left
_BOTH_SIGNS = 0.1  # of the squared error
_SHARPER = 1.4  # a thin layer is safe even if the PSF is so many times too wide
_BEYOND = 3.0  # planes. A bright layer so far outside the stack shows in its last plane alone
_FLICKER = 0.1  # of the light: smaller changes of the planes' means are left to the lamp's gains
_DETAIL = 0.65  # the most of the detail's misfit that may stay, for each plane. Chance leaves 0.85
_AROUND = 5  # cells along each side, whose mean is the haze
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


def axial_profile(psf: np.ndarray, cell: tuple[int, ...]) -> np.ndarray:
    """The light that a point leaves in its own cell, plane by plane."""
    _, *peak = np.unravel_index(psf.argmax(), psf.shape)
    rows, columns = (
        (1 - abs(np.arange(n) - at) / size).clip(0)
        for n, at, size in zip(psf.shape[1:], peak, cell[1:], strict=True)
    )
    return rows @ psf @ columns


def misplaced(
    cells: np.ndarray, usable: np.ndarray, planes: np.ndarray, axial: np.ndarray
) -> list[int]:
    """The worst few of these planes' `cells` that do not fit, if any. Unusable cells hold 0."""
    if len(planes) < LEAST_PLANES:
        return []
    size, light = min(_WINDOW, len(planes)), cells[:, usable]
    found, precisions = [], dict[bytes, np.ndarray]()
    for start in range(len(planes) - size + 1):
        window = slice(start, start + size)
        places, values = planes[window] - planes[start], light[window]
        means = values.mean(1, keepdims=True)
        if np.abs(np.diff(means, axis=0)).max() < _FLICKER * means.mean():
            values = values - means + means.mean()
        if (key := places.tobytes()) not in precisions:
            precisions[key] = _precision(places, axial)
        precision = precisions[key]
        # A window judges its outer planes only if the stack ends there too.
        judged = range(_SIDE * (start > 0), size - _SIDE * (start + size < len(planes)))
        out, left = _outliers(precision, values, judged)
        if (
            out
            and _matters(precision, values, out)
            and not _may_be_a_layer(precision, values, out, left, places, axial)
            and not _may_be_a_cropped_cone(precision, cells[window], usable, out, left)
        ):
            found.append((left ** (1 / len(out)), [start + row for row in out]))
    return min(found)[1] if found else []


def _outliers(precision: np.ndarray, values: np.ndarray, rows: range) -> tuple[list[int], float]:
    """Those of these rows that hold nearly all of a window's misfit, and the share that is left."""
    gram, out, least, before = _gram(precision, values), list[int](), 1.0, 1.0
    for count, most in enumerate(_MOST_LEFT[: len(values) - LEAST_PLANES + 1], 1):
        lefts = _left(precision, gram, sets := _sets(rows, count))
        left = max(lefts.min(), _NOISE**2)
        if left < min(most, _EACH * before):
            out, least = sets[lefts.argmin()].tolist(), left
        before = left
    return out, least


def _gram(precision: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Of the misfit's gradients, over the whole misfit."""
    pulls, rank = precision @ values, int(_LOUDEST * values.shape[1])
    misfits = np.sum(pulls * values, 0)
    if (loud := np.partition(misfits, rank)[rank]) <= 0:
        return np.zeros_like(precision)
    pulls *= np.sqrt(loud / np.maximum(misfits, loud))
    return pulls @ pulls.T / np.minimum(misfits, loud).sum()


def _left(precision: np.ndarray, gram: np.ndarray, sets: np.ndarray) -> np.ndarray:
    """The share of the misfit that stays when each set of rows is left out."""
    block = sets[:, :, None], sets[:, None]
    return 1 - np.trace(np.linalg.solve(precision[block], gram[block]), 0, 1, 2)


@cache
def _sets(rows: range, count: int) -> np.ndarray:
    """Planes that lie further apart have windows of their own."""
    return np.array([s for s in combinations(rows, count) if s[-1] - s[0] <= len(_MOST_LEFT)])


def _errors(precision: np.ndarray, values: np.ndarray, out: list[int]) -> np.ndarray:
    """These rows, less what the others predict for them."""
    return np.linalg.solve(precision[np.ix_(out, out)], precision[out] @ values)


def _matters(precision: np.ndarray, values: np.ndarray, out: list[int]) -> bool:
    errors = _errors(precision, values, out)
    return bool(np.sum(errors**2) > _LEAST_CHANGE**2 * np.sum((values[out] - errors) ** 2))


def _may_be_a_layer(
    precision: np.ndarray,
    values: np.ndarray,
    out: list[int],
    left: float,
    places: np.ndarray,
    axial: np.ndarray,
) -> bool:
    """A layer only adds light, and a gap only takes it. Both leave misfit in the other planes."""
    errors = _errors(precision, values, out)
    added = np.sum(errors.clip(0) ** 2) / np.sum(errors**2)
    if _BOTH_SIGNS < added < 1 - _BOTH_SIGNS:
        return False
    beyond = _BEYOND if added > 0.5 else 0.5
    depths = np.arange(-beyond, places[-1] + beyond + 0.5, 0.5)
    offsets = np.arange(len(axial)) - axial.argmax()
    layers = np.interp(_SHARPER * (places[:, None] - depths), offsets, axial, 0, 0)
    taken = np.sum(_errors(precision, layers, out) * (precision[out] @ layers), 0)
    return bool(left >= np.min(1 - taken / (np.sum(precision @ layers * layers, 0) + 1e-12)))


def _may_be_a_cropped_cone(
    precision: np.ndarray, cells: np.ndarray, usable: np.ndarray, out: list[int], left: float
) -> bool:
    """In a simulation, haze ends at once where the PSF does. That is a step, and has no detail."""
    if len(out) == 1 and 0 < out[0] < len(cells) - 1 and left < _MOST_LEFT[1]:
        return False
    haze = ndimage.uniform_filter(cells, (1, _AROUND, _AROUND))[:, usable]
    detail = cells[:, usable] - haze / ndimage.uniform_filter(1.0 * usable, _AROUND)[usable]
    return bool(_left(precision, _gram(precision, detail), np.array([out])) > _DETAIL ** len(out))


def _precision(places: np.ndarray, axial: np.ndarray) -> np.ndarray:
    """The inverse covariance of a cell in these planes, on top of any straight line."""
    overlap = np.correlate(axial, axial, "full")[len(axial) - 1 :]
    lags = np.abs(places[:, None] - places)
    covariance = np.interp(lags, range(len(overlap)), overlap / overlap[0], right=0)
    free = linalg.null_space(np.stack([np.ones(len(places)), places]))
    covariance = free.T @ covariance @ free
    covariance += _NOISE * covariance.diagonal().mean() * np.eye(len(covariance))
    return free @ np.linalg.inv(covariance) @ free.T
