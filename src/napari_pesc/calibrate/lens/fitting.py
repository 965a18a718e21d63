"""Fit the lens to an image, and keep the fit only if it predicts better than the textbook PSF."""

from __future__ import annotations

from collections.abc import Generator, Iterator, Sequence
from dataclasses import replace

import numpy as np

from ...psf._optics import Optics, nyquist
from .crops import Crops, Sample, choose, stride_for
from .model import LensModel, nominal
from .search import STAGES, Search
from .selection import LEAST_SUPPORT, simplest, support

_LEAST_EVIDENCE = 300.0  # one spot that stands 17 deviations above the noise, or its like
_SMALLEST = 20  # pixels along y and x, of Nyquist's size or larger
# Times the Nyquist pixel, by the number of axes. Aliasing leaves only the defocused light usable.
_COARSEST = {2: 1.3, 3: 2.2}
# Of the Nyquist voxel. A faint part of a confocal's band lies beyond the usual limit, and on a
# coarser grid small beads look sharper than the lens allows.
_PINHOLE_GRID = 0.7
_NARROWER = 0.95  # of the stated width: such a PSF needs a finer grid
_HEADROOM = 0.9  # of that grid's step, for a PSF that proves narrower still
_NO_BETTER = "A fitted lens did not predict unseen parts of the image clearly better"


def fit(
    description: Optics,
    samples: Sequence[Sample],
    shape: Sequence[int],
    spacing: Sequence[float] | None,
    workers: int = 1,
) -> Generator[float, None, LensModel]:
    """Yield the share done, and return the model: the textbook's where the image says little."""
    textbook = nominal(description, shape, spacing)
    yield 0.0
    crops = _crops(textbook, samples)
    if isinstance(crops, str):
        return _unfitted(textbook, crops)
    yield 0.05
    trial = yield from _trial(Search(textbook, crops, workers), 0.05, 0.8)
    if isinstance(trial, LensModel):
        return trial
    search, lead = trial

    # The grid of the stated optics has cut off the detail that says how narrow a sharper PSF is.
    # On it, one that seems wider along one axis may just as well be narrower along the other.
    found = search.unknowns.model(search.values)
    widths = found.relative_widths()
    least = np.minimum(np.divide(widths, max(*found.stretch, 1)), 1)
    if lead > 0 and least.min() < _NARROWER:
        finer = _crops(textbook, samples, _HEADROOM * least)
        if not isinstance(finer, str) and np.min(finer.steps / crops.steps) < _NARROWER:
            del search, trial
            trial = yield from _trial(Search(textbook, finer, workers, widths), 0.8, 0.9)
            if isinstance(trial, LensModel):
                return trial
            search, lead = trial

    if not lead >= LEAST_SUPPORT:
        return replace(search.unknowns.textbook, fitted=True, support=lead, reason=_NO_BETTER)
    search.scene.see_all()
    yield from (0.9 + 0.1 * share for share in search.run())
    return replace(search.unknowns.model(search.values), support=lead)


def _trial(
    search: Search, start: float, end: float
) -> Generator[float, None, tuple[Search, float] | LensModel]:
    """The search at its simplest lens, with its support; or the textbook, if no fault is left."""

    def progress(stage: int, shares: Iterator[float]) -> Iterator[float]:
        return (start + (end - start) * (stage + share) / (STAGES + 2) for share in shares)

    unknowns, stated = search.unknowns, search.unknowns.textbook
    for stage in range(STAGES):
        yield from progress(stage, search.run(stage))
        if stage and not search.evidence > _LEAST_EVIDENCE:
            return _unfitted(stated, "The image has too little fine structure")
    values, kept = simplest(unknowns, search.values, search.free, search.curvature, search.evidence)
    if not kept.any():
        return replace(unknowns.textbook, fitted=True)  # with the stack's direction, if found

    # Both go on from one scene, for as many steps, and each may fit the scene's grain anew.
    plain = search.fork()
    plain.restrict(search.values, np.zeros_like(kept))
    yield from progress(STAGES, plain.adjust())
    plain_losses = plain.scene.held_out_losses()
    del plain
    search.restrict(values, kept)
    yield from progress(STAGES + 1, search.adjust())
    return search, support(plain_losses, search.scene.held_out_losses())


def _unfitted(textbook: LensModel, cause: str) -> LensModel:
    return replace(textbook, reason=f"{cause} to fit the lens to")


def _crops(
    textbook: LensModel, samples: Sequence[Sample], finer: np.ndarray | float = 1.0
) -> Crops | str:
    """The parts to fit, or the reason that there are none. `finer` scales the grid: (z, xy)."""
    ndim, microscope = len(textbook.shape), textbook.microscope()
    optics = microscope.optics
    limits, spacing = np.array(nyquist(textbook.description, ndim)), np.array(textbook.spacing)
    grid = np.broadcast_to(finer, 2)[[0, 1, 1]][-ndim:] * limits
    if optics.pinhole_radius:
        limits, grid = 0.9 * limits, _PINHOLE_GRID * grid  # aliasing, too, begins a little sooner
    if ndim == 2:
        spacing, limits, grid = (np.append(1, steps) for steps in (spacing, limits, grid))
        samples = [((0, *origin), np.asarray(pixels)[None]) for origin, pixels in samples]
    if np.min((samples[0][1].shape * np.minimum(spacing / limits, 1))[1:]) < _SMALLEST:
        return "The image is too small"
    if stride_for(spacing[0], limits[0]) is None or np.any(
        spacing[1:] > _COARSEST[ndim] * limits[1:]
    ):
        return "The voxels are too large"
    core = microscope.on_voxels(spacing, (1, 9, 9), 0.0, np.zeros(3))
    mismatch = optics.sample_index != optics.immersion_index
    return choose(samples, spacing, grid, core, mismatch) or "The image has no structure"
