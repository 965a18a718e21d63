"""Sharpen only as far as the data bear the PSF out.

Light is never negative. Under a PSF that is too wide, or that spreads haze which the image lacks,
a restoration explains the image's detail with negative light, and what is left once that is clipped
is broken up and too bright. So a part of the channel is restored on trial, with more and more
caution, until next to none of its detail needs negative light.
"""

from __future__ import annotations

import math
import warnings
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice

import numpy as np
from scipy import ndimage

from .._errors import PescWarning
from ..calibrate.blind import EstimatedPsf
from ..calibrate.calibration import Calibration, Settings
from ..calibrate.caution import Caution
from ..calibrate.glare import fading
from ..model.cells import binned
from ..model.grid import Shape
from ..solve.loop import LEAST_FIXED_STEPS, Loop
from . import microscope
from .exposure import Exposure
from .preparing import at_depth, expose

_TRIAL_SHAPES = {1: (4096,), 2: (112, 112), 3: (32, 48, 48)}
_CELL, _RICHNESS = 8, 0.8  # the trial takes the window at this quantile of detail: not the extreme
_FAINT, _HAZE = 0.02, 1 / 3  # a PSF has haze if voxels under 2% of its peak hold a third of it
_LEAST_DETAIL = 2.0  # times the noise's: with less, the trial would only judge the noise
_DETAIL_SIGMAS = 1, 3  # pixels: detail is the difference of these two Gaussians
# For a compact PSF and for one with haze. tests/solver/test_caution.py has exact ones under these.
_MOST_SHARES = 0.016, 0.15
# Under the widest PSF that passes, the scene has collapsed to points. So a PSF that was found wrong
# is narrowed until the scene has this variance in square pixels, or down to this width.
_LEAST_DECAY, _NARROWEST = 0.55, 0.7
# Of the image's light. A thin stack may rightly gain more, so it only tightens those shares.
_MOST_LIGHT, _STRICTER = 1.6, 3
_MOST_RISE = 0.6  # in log power. A dense scene hides its negative light, but not this
# A PSF with haze is damped, since a narrower one would leave the haze in.
_LADDERS = (
    [Caution(width=0.87**k, smoothing=2.0**k) for k in (1, 2, 3, 4)],
    [Caution(damping=0.02, smoothing=2.0), Caution(damping=0.1, smoothing=3.0)],
)
# It multiplies, so it cannot clip dim structure away, and this few steps amplify little.
_LAST_RESORT = Caution(lucy_steps=20)


def with_caution(
    known: Calibration,
    samples: Sequence[tuple[Shape | None, np.ndarray]],
    psf: np.ndarray,
    settings: Settings,
) -> Calibration:
    """With the least caution that passes the trial, and the scene's spectrum under that PSF."""
    origins, frames = [at or (0,) * psf.ndim for at, _ in samples], [one for _, one in samples]

    model = known.psf_model

    def measured(caution: Caution) -> Calibration:
        with warnings.catch_warnings(action="ignore", category=PescWarning):  # they were given
            own = microscope.calibrate(frames, caution.narrowed(psf), settings, origins, model)
        return replace(own, caution=caution)

    def objection(known: Calibration) -> tuple[str, bool]:
        """Why the data do not bear this calibration out, if so; and if the result is too bright."""
        if known.nonnegative and (
            part := _trial_exposure(frames[0], origins[0], psf, settings, known)
        ):
            share, light = run_on_trial(part)
            too_bright = light > _MOST_LIGHT
            if share > _MOST_SHARES[hazy] / (_STRICTER if too_bright else 1):
                bright = f", and a trial gave {light:.2g} times its light" * too_bright
                return (
                    f"{min(share, 1):.0%} of its detail would need negative light{bright}",
                    too_bright,
                )
        too_sharp = known.rise > _MOST_RISE and not hazy and not isinstance(model, EstimatedPsf)
        return "it has finer detail than that PSF would leave" * too_sharp, False

    if np.count_nonzero(psf) == 1 or "psf-error" in settings.uncorrected:
        return known
    hazy = _has_haze(psf)
    why, too_bright = objection(known)
    if not why:
        return known
    for caution in _LADDERS[hazy]:
        caution = replace(caution, objection=why, too_bright=too_bright)
        trial = measured(caution) if caution.width < 1 else replace(known, caution=caution)
        is_soft = trial.spectrum.decay > _LEAST_DECAY or hazy or caution.width < _NARROWEST
        if is_soft and not objection(trial)[0]:
            return trial
    if psf.min() < 0 or not known.nonnegative:  # Richardson-Lucy takes neither
        return trial
    return replace(known, caution=replace(_LAST_RESORT, objection=why))


def _has_haze(psf: np.ndarray) -> bool:
    return bool(psf[psf < _FAINT * psf.max()].sum() > _HAZE)


def _trial_exposure(
    sample: np.ndarray, origin: Shape, psf: np.ndarray, settings: Settings, known: Calibration
) -> Exposure | None:
    """None if the sample has no measured detail."""
    settings = settings.at(origin, sample.shape)
    settings = settings.with_lamp_of(sample, psf, known.mask, known.offset)
    window = _window(sample)
    part, corner = sample[window], tuple(side.start for side in window)
    boundary = settings.boundary if part.shape == sample.shape else "open"
    settings = replace(settings.at(corner, part.shape), boundary=boundary, strength=1.0)
    exposure = at_depth(expose(part, psf, settings, known)[0], origin[0] + corner[0])
    return exposure if np.ptp(exposure.observed) and exposure.measured.mean() > 0.5 else None


def _window(sample: np.ndarray) -> tuple[slice, ...]:
    """Rich in detail, but not the richest, which may hold a speck."""
    shape = np.minimum(_TRIAL_SHAPES[sample.ndim], sample.shape)
    with np.errstate(invalid="ignore", over="ignore"):
        pairs = binned(sample, (2,) * sample.ndim)
        steps = np.abs(np.diff(pairs, append=pairs[..., -1:]))
        cells = binned(np.nan_to_num(steps, posinf=0) ** 2, (_CELL // 2,) * sample.ndim)
    for axis, size in enumerate(shape):
        count = min(math.ceil(size / _CELL), cells.shape[axis])
        cells = np.lib.stride_tricks.sliding_window_view(cells, count, axis).sum(-1)
    order = np.argsort(cells, None, kind="stable")
    corner = np.unravel_index(order[math.ceil(_RICHNESS * (len(order) - 1))], cells.shape)
    start = np.minimum(np.multiply(corner, _CELL), sample.shape - shape)
    return tuple(map(slice, start.tolist(), (start + shape).tolist()))


def run_on_trial(exposure: Exposure) -> tuple[float, float]:
    """After a short run: the share of the detail that needs negative light, and the light kept.

    The share is |detail(H min(G x - floor, 0))| / |detail(z)|, less what the noise gives.
    The floor is no light, or an even background if most of the frame lies on one.
    """
    model = microscope.Model.of(exposure)
    loop, exposure = Loop(model.problem()), model.exposure
    deque(islice(loop.iterate(), sum(loop.problem.prior.steps) + LEAST_FIXED_STEPS), 0)
    floor = 0.0
    if not _has_haze(exposure.psf):
        smooth = ndimage.gaussian_filter(exposure.flat_fielded, _DETAIL_SIGMAS[0])
        low, middle = np.quantile(smooth, [0.01, 0.5]).tolist()
        floor = max(low - 2 * (middle - low), 0.0)
    scene = model.softened(loop.variables.scene)
    light = float(np.maximum(scene, 0).mean() / max(exposure.flat_fielded.mean(), 1.0))
    scene = np.minimum(scene - np.float32(floor), 0)
    lacking = exposure.operator(model.grid).forward(model.crop.adjoint(scene))
    weights = fading(exposure.observed[None], np.array([exposure.calibration.least_variance]))
    weight = 1 if weights is None else weights[0]  # one speck does not speak for the specimen
    negative, whole = ((weight * _detail(image)).var() for image in (lacking, exposure.observed))
    noise = np.square(_detail(np.pad(np.ones((1,) * scene.ndim), 9))).sum()
    if whole < _LEAST_DETAIL * noise:
        return 0.0, light
    return math.sqrt(max(negative - noise / 4, 0) / (whole + noise)), light


def _detail(image: np.ndarray) -> np.ndarray:
    fine, coarse = (ndimage.gaussian_filter(image, sigma, truncate=3) for sigma in _DETAIL_SIGMAS)
    return fine - coarse
