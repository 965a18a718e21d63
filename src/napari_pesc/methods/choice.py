"""The methods by name, and what each of them has to choose from the data."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..calibrate.calibration import Calibration, Settings
from ..calibrate.summary import summarise
from ..instruments import microscope
from ..instruments.exposure import Exposure
from ..model.grid import Grid
from ..priors import name_of, resolve
from ..priors.protocol import kernels_of
from ..solve.loop import Iterate
from . import ftl, pesc_2014, pesc_fixed, richardson_lucy

# Of these, "pesc" is for a cost that the user chose. With its own, solve/loop.py runs it.
METHODS: dict[str, Callable[[Exposure], Iterator[Iterate]]] = {
    "pesc": pesc_fixed.run,
    "pesc-2014": pesc_2014.run,
    "ftl": ftl.run,
    "richardson-lucy": richardson_lucy.run,
}


def with_level(
    known: Calibration,
    psf: np.ndarray,
    settings: Settings,
    exposures: Callable[[], Sequence[Exposure]],
) -> Calibration:
    """With the level that these settings need, chosen on samples of the channel."""
    known = replace(
        known, chosen_for=settings.purpose, cost_weight=None, iterations=None, wiener_error=None
    )
    if settings.is_default:
        summary = summarise(psf, known)
        return replace(known, cost=microscope.COST, wiener_error=summary.pixel_error)
    if settings.method == "pesc-2014":
        cost = name_of(pesc_2014.cost_of(settings))
        return replace(known, cost=cost, iterations=pesc_2014.choose_rounds(exposures()))
    if settings.method == "richardson-lucy":
        count = richardson_lucy.choose_iterations(exposures())
        return replace(known, cost="I-divergence", iterations=count)
    if settings.method == "ftl":
        return replace(known, cost="wavelet l1", cost_weight=ftl.choose_weight(exposures()))
    weight = pesc_fixed.choose_weight(settings.cost, exposures())
    return replace(known, cost=name_of(settings.cost), cost_weight=weight)


def bytes_needed(
    shape: tuple[int, ...], psf: np.ndarray, settings: Settings, varying: bool = False
) -> int:
    """A bound on the peak memory of a run on a frame of this shape."""
    voxel = 120 + 40 * varying
    if settings.method not in ("ftl", "richardson-lucy"):
        voxel += 44 * len(kernels_of(resolve(pesc_2014.cost_of(settings)), (1.0,) * len(shape)))
    return voxel * Grid.around(shape, psf.shape, settings.boundary).size
