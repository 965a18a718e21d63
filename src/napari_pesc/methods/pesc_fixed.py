"""The nearest point of the blurred epigraph, for a cost that the user chose.

The point of {(Hw, y): y >= c f(w)} nearest to (z, 0) minimises the misfit plus c^2 f(w)^2. It
therefore minimises the misfit plus level * f(w) for one level, which is chosen in place of c.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import ndimage

from .._errors import InputError
from ..instruments.exposure import Exposure
from ..model.grid import Grid
from ..model.likelihood import Misfit
from ..priors import check, name_of, resolve
from ..priors.bands import Bands, subgradient
from ..priors.protocol import Cost
from ..solve.admm import norm
from ..solve.loop import Iterate
from ..solve.margin import extend
from ..solve.tuned import TunedAdmm
from ._risk import Risk, best_level, typical_crop

TOLERANCE = 1e-3  # about 0.1 dB from the limit
MAX_ITERATIONS = 1000


def run(exposure: Exposure) -> Iterator[Iterate]:
    cost, weight = resolve(exposure.settings.cost), exposure.calibration.cost_weight or 0.0
    solver = solver_for(exposure, cost, weight * exposure.settings.strength)
    limit, progress = exposure.settings.max_iterations or MAX_ITERATIONS, 0.0
    # A few pixels are cheap to solve more exactly.
    tolerance = TOLERANCE * min(1.0, max(0.1, math.sqrt(exposure.observed.size / 4096)))
    for count in range(1, limit + 1):
        previous = solver.scene
        solver.step()
        residual = _residual(exposure, solver, previous, tolerance)
        if not math.isfinite(residual):
            raise InputError(
                f"The cost {name_of(exposure.settings.cost)} gave values that are not finite on "
                "this image. Check its prox at very small and very large steps, in float32."
            )
        converged = residual <= 1
        progress = max(progress, count / limit, 1.0 if converged else residual**-0.7)
        frame = solver.scene[exposure.frame]
        yield Iterate(
            image=(np.maximum(frame, 0) if exposure.calibration.nonnegative else frame).copy,
            misfit=exposure.mean_misfit(exposure.detector.forward(solver.blurred)),
            cost=cost.value(solver.filtered) / frame.size,
            change=exposure.change(solver.scene, previous),
            progress=progress,
            converged=converged,
        )
        if converged:
            return


def solver_for(exposure: Exposure, cost: Cost, weight: float) -> TunedAdmm:
    grid, line = exposure.grid, exposure.calibration.variance_line() or (0.0, 1.0, 1.0)
    variance = np.maximum(line[0] * exposure.observed + line[1], line[2])
    misfit = Misfit(exposure.observed, exposure.precision).censoring(exposure.saturated, variance)
    return TunedAdmm(
        grid,
        extend(exposure.flat_fielded, grid.shape),
        misfit.before(exposure.gain),
        exposure.blur(grid),
        cost,
        Bands(cost, grid, exposure.spacing, exposure.scene),
        weight,
        exposure.calibration.nonnegative,
    )


def _residual(
    exposure: Exposure, solver: TunedAdmm, previous: np.ndarray, tolerance: float
) -> float:
    """The last step and the gap between the splits, over `tolerance` times the whole change."""
    frame = solver.scene[exposure.frame]
    gap = solver.gap * math.sqrt(frame.size / solver.scene.size)
    rounding = 1e-6 * norm(frame)
    changed = max(norm(frame - exposure.observed), math.sqrt(frame.size))
    return max(norm(frame - previous[exposure.frame]), gap / 3) / (tolerance * changed + rounding)


def choose_weight(cost: str | Cost, exposures: Sequence[Exposure]) -> float:
    """The weight of the cost with the least estimated error, on a typical part of the data."""
    chosen = resolve(cost)
    check(chosen, exposures[0].spacing, (4,) * exposures[0].observed.ndim)
    pixels = 256**2 if exposures[0].observed.ndim < 3 else 32**3
    risk = Risk(typical_crop(exposures, pixels, faint=0.005))

    def risk_at(level: float) -> float:
        solver, twin = (solver_for(p, chosen, level) for p in (risk.exposure, risk.twin))
        for _ in range(80):
            previous = solver.scene
            solver.step()
            twin.step()
            if _residual(risk.exposure, solver, previous, 5 * TOLERANCE) <= 1:
                break
        return risk(*(risk.exposure.detector.forward(s.blurred) for s in (solver, twin)))

    return best_level(risk_at, _first_guess(chosen, risk.exposure))


def _first_guess(cost: Cost, exposure: Exposure) -> float:
    """Under a prior exp(-level * f), level times the mean of w . grad f(w) is 1."""
    image = ndimage.gaussian_filter(exposure.observed - exposure.observed.mean(), 0.5)
    bands = Bands(cost, Grid(image.shape), exposure.spacing, [range(n) for n in image.shape])
    filtered = bands.cut(bands.forward(image))
    slope = abs(float(np.vdot(filtered, subgradient(cost, filtered)))) / image.size
    return 0.1 / slope if slope > 1e-12 else 1.0
