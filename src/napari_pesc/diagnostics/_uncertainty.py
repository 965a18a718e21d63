"""Which detail to trust: how far each voxel moves with the noise, the PSF and the prior."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import ndimage

from .._arrays import Region
from .._errors import InputError
from .._host import available_memory, format_bytes
from ..model.noise import RicianNoise
from ..psf import resample
from ..stacks.result import Result
from ._rerun import Rerun, Watcher, is_scan, part_of

_NUDGE = 0.5  # of the noise. At 1 the reruns are smoother than the run, and dim images read high.
_POOLING = 0.8  # voxels: the sigma over which the few reruns' variances are pooled
_WIDER = 1.1  # a PSF from good optics or beads is about this far off
_STRONGER = 3.0
_BYTES_PER_VOXEL = 32  # the sums, the noisy image and its result, in single precision


def _part(run: Rerun, region: Region | None) -> Rerun:
    layout, shape = run.layout, run.layout.shape
    try:
        parts = (region,) if isinstance(region, slice) else tuple(region or ())
        parts += (slice(None),) * (len(shape) - len(parts))
        spans = [range(*part.indices(n)) for part, n in zip(parts, shape, strict=True)]
    except (AttributeError, TypeError, ValueError):
        spans = []
    uncut = [*layout.channel_axes, *(a for a in layout.frame_axes if layout.axes[a] == "Z")]
    if (
        not (spans and all(spans))
        or any(span.step != 1 for span in spans)
        or any(len(spans[axis]) < shape[axis] for axis in uncut)
    ):
        raise InputError(
            f"The region is {region!r}, and the image {shape}, read as {layout.axes}. Give an "
            "unbroken slice for each axis, with all the channels and all the planes of a stack."
        )
    if (needed := _BYTES_PER_VOXEL * math.prod(map(len, spans))) > available_memory():
        raise InputError(
            f"This needs about {format_bytes(needed)} of memory. Work on a region of the image, "
            "such as one time point."
        )
    return run.within(tuple(slice(span.start, span.stop) for span in spans))


def _as_map(variance: np.ndarray, run: Rerun) -> np.ndarray:
    """NaN where nothing was restored."""
    found = np.full(variance.shape, np.nan, np.float32)
    for channel in run.channels:
        found[channel] = np.sqrt(variance[channel])
    found[~np.isfinite(run.raw)] = np.nan
    return found


def uncertainty(
    raw: Any,
    result: Result,
    *,
    repeats: int = 6,
    region: Region | None = None,
    rng: Any = 0,
    progress: Watcher = None,
    **options: Any,
) -> np.ndarray:
    """The standard deviation of each voxel of a result, were the image taken again and again.

    The run is repeated with a little noise added, of the kind that it found. This shows the
    scatter from noise alone. It does not show what is wrong in every repeat alike: blur that is
    left, detail that the prior smooths away, or a wrong PSF (see `sensitivity`). Neighbouring
    voxels err together, so these values cannot be added up to an object's error: use `measure`.

    Parameters
    ----------
    raw : array_like
        The image that was restored.
    result : Result
    repeats : int
        The number of reruns, each about as long as the run. More give a less grainy map.
    region : tuple of slice, optional
        A part of the image, with all its channels and planes, for one that is too large.
    rng : int or Generator
    progress : callable, optional
        Called with the share that is done. To stop, raise from it.
    **options
        Options of the run that a `Result` does not keep, such as a cost object of your own.

    Returns
    -------
    float32 array of the image's or the region's shape
        In the result's counts. NaN in channels that were kept, and at unmeasured pixels.

    Examples
    --------
    >>> import napari_pesc as pesc
    >>> raw = np.random.default_rng(0).normal(100, 5, (48, 48))
    >>> scatter = uncertainty(raw, pesc.deconvolve(raw, np.ones((3, 3))))
    >>> scatter.shape, bool(scatter.mean() < 5)
    ((48, 48), True)
    """
    if not isinstance(repeats, int | np.integer) or repeats < 2:
        raise InputError(f"repeats is {repeats!r}. Give a whole number, at least 2.")
    run, rng = _part(Rerun(raw, result, options), region), np.random.default_rng(rng)
    magnitude = not np.iscomplexobj(run.raw) and all(
        isinstance(calibration.noise, RicianNoise) for calibration in run.calibrations
    )
    mean: Any = 0.0
    squares = np.zeros(run.layout.shape, np.float32)
    for number in range(repeats):  # Welford's running variance
        noisy = run.raw + _NUDGE * run.noise(rng)
        if magnitude:  # which stays one
            noisy = np.where(run.raw < 0, noisy, np.abs(noisy))
        step = run.restore(noisy, part_of(progress, number, repeats)).image - mean
        mean = mean + step / (number + 1)
        squares += np.nan_to_num(np.abs(step) ** 2 * (number / (number + 1)), posinf=0)
    pooled = ndimage.gaussian_filter(squares, _POOLING, axes=run.layout.frame_axes)
    return _as_map(pooled / ((repeats - 1) * _NUDGE**2), run)


def sensitivity(
    raw: Any,
    result: Result,
    *,
    to: str | Sequence[str] = ("psf", "prior"),
    region: Region | None = None,
    progress: Watcher = None,
    **options: Any,
) -> np.ndarray:
    """How far each voxel of a result depends on the exact PSF, or on the prior.

    It is half the difference between runs with a PSF 10% wider and 10% narrower, and between
    runs at three times and a third of the strength; for both, the root of their squares' sum.
    Detail that is no larger than this is not settled by the data. It is no error bar: the true
    PSF may be further off, or differ in shape, and a fault that every strength shares is unseen.

    Parameters
    ----------
    raw, result, region, progress, **options
        As for `uncertainty`.
    to : {"psf", "prior"} or both
        Each takes two runs. Denoising and an MRI's k-space sampling have no PSF to vary.

    Returns
    -------
    float32 array of the image's or the region's shape
        In the result's counts.

    Examples
    --------
    >>> import napari_pesc as pesc
    >>> truth = np.kron(np.random.default_rng(0).random((6, 6)), np.ones((8, 8)))
    >>> psf = pesc.psf.gaussian(sigma=(1.5, 1.5))
    >>> raw = pesc.simulate(truth, psf, bsnr=30, rng=0).image
    >>> sensitivity(raw, pesc.deconvolve(raw, psf), to="psf").shape
    (48, 48)
    """
    causes = [to] if isinstance(to, str) else list(to)
    if not causes or not set(causes) <= {"psf", "prior"}:
        raise InputError(f"to is {to!r}. Give 'psf', 'prior' or both.")
    run = _part(Rerun(raw, result, options), region)
    pairs: list[list[dict[str, Any]]] = []
    varied = [
        k.size > 1 and not is_scan(c) for k, c in zip(run.kernels, run.calibrations, strict=True)
    ]
    if "psf" in causes and any(varied):
        kernels = list(zip(run.kernels, varied, strict=True))
        pairs.append(
            [
                {"kernels": [resample(k, width, 1.0) if vary else k for k, vary in kernels]}
                for width in (_WIDER, 1 / _WIDER)
            ]
        )
    if "prior" in causes:
        strength = run.options.get("strength") or 1.0
        pairs.append([{"strength": strength * factor} for factor in (_STRONGER, 1 / _STRONGER)])
    squares = np.zeros(run.layout.shape, np.float32)
    for number, pair in enumerate(pairs):
        more, less = (
            run.restore(run.raw, part_of(progress, 2 * number + n, 2 * len(pairs)), **change).image
            for n, change in enumerate(pair)
        )
        with np.errstate(invalid="ignore"):  # at infinite pixels
            squares += np.abs(more - less) ** 2 / 4
    return _as_map(squares, run)
