"""The numbers that say whether a run worked."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from .. import metrics
from .._arrays import Region, as_source, read, whole
from ..calibrate.blind import EstimatedPsf
from ..calibrate.calibration import Calibration
from ..calibrate.kspace import KspaceModel
from ..stacks.result import Result
from ._comparison import compare_blur
from ._intensity import intensity_change, saturated_share
from ._residual import LEAST_DEVIATION, Fit, require_same_shape
from ._structure import structure, white_floor

# In benchmarks/warning.py, right PSFs stay within these.
_STRUCTURE_LIMIT, _LEAST_WIDTH, _MOST_WIDTH = 2.5, 0.58, 1.8
_LEAST_FLOOR = 1e-6  # of the noise's variance; a lower floor is the arithmetic's
_SATURATED_LIMIT = 1e-3  # the share of pixels
# The size of a sample, and the voxels that may be transformed for it: a few seconds' work at most.
_SAMPLE_VOXELS, _SAMPLE_EFFORT = 2**19, 1e8
_TITLES = {
    "intensity_change": ("Change in total intensity", 100, "%"),
    "saturated": ("Saturated pixels", 100, "%"),
    "residual_rms": ("Residual (noise is 1)", 1, ""),
    "structure": ("Structure in the residual", 1, ""),
    "width_ratio": ("The image's blur over the PSF's", 1, ""),
    "isnr": ("ISNR", 1, "dB"),
    "snr": ("SNR", 1, "dB"),
    "psnr": ("PSNR", 1, "dB"),
    "ssim": ("SSIM", 1, ""),
}


@dataclass(frozen=True)
class Report:
    """What `assess` found. A figure that needs a PSF or a truth is None without it.

    Attributes
    ----------
    intensity_change, saturated : float
        Shares, not per cent: see `intensity_change` and `saturated_share`.
    residual_rms, structure : float
        Of the `residual` of a sample of each channel, for the worst channel: see `structure`.
    isnr, snr, psnr, ssim : float
        Of the result against the truth.
    width_ratio : float
        The lateral width of the blur that the image shows, over the PSF's. None if it shows none.
    missing_haze : bool
        Whether a stack has the haze of a widefield lens, and the PSF has not.
    """

    intensity_change: float
    saturated: float
    residual_rms: float | None = None
    structure: float | None = None
    isnr: float | None = None
    snr: float | None = None
    psnr: float | None = None
    ssim: float | None = None
    width_ratio: float | None = None
    missing_haze: bool | None = None

    @property
    def warnings(self) -> tuple[str, ...]:
        """A plain sentence for each reason to distrust the result."""
        found = []
        if self.structure is not None and self.structure > _STRUCTURE_LIMIT:
            found.append(
                "The residual shows structure: blurred again, the result does not match the "
                "image. The PSF may be too wide or otherwise unlike the instrument's, the voxel "
                "size wrong, or the strength too high."
            )
        if self.width_ratio is not None and self.width_ratio > _MOST_WIDTH:
            found.append(
                f"The image looks {self.width_ratio:.1f} times as blurred as the PSF is wide. "
                "Unless the specimen is that soft, the PSF is too narrow or the voxel size wrong, "
                "and the result is still blurred."
            )
        if self.width_ratio is not None and self.width_ratio < _LEAST_WIDTH:
            found.append(
                f"The PSF is {1 / self.width_ratio:.1f} times as wide as the blur that the image "
                "shows. Check it and the voxel size: too wide a PSF draws rims and false detail."
            )
        if self.missing_haze:
            found.append(
                "The stack has the haze of a widefield microscope, and the PSF has none, so the "
                "haze stays in the result. Give the optics, or a PSF that holds the cone of light."
            )
        if self.saturated > _SATURATED_LIMIT:
            found.append(
                f"{100 * self.saturated:.2g}% of the pixels are saturated. "
                "Do not measure intensities there."
            )
        return tuple(found)

    def table(self) -> dict[str, list[Any]]:
        """The columns quantity, value and unit, for `to_csv`."""
        values = [(getattr(self, name), *row) for name, row in _TITLES.items()]
        known = [row for row in values if row[0] is not None]
        return {
            "quantity": [title for _, title, _, _ in known],
            "value": [value * factor for value, _, factor, _ in known],
            "unit": [unit for *_, unit in known],
        }


def assess(
    observed: Any, restored: Any, psf: Any = None, *, truth: Any = None, **options: Any
) -> Report:
    """Judge a result.

    Parameters
    ----------
    observed : array_like, shape (..., [Z,] [Y,] X)
    restored : Result, or array_like of the same shape
    psf, **options
        As for `residual`. An array without a PSF gets no figures of the residual, and a
        `Result` without one brings the PSFs that its run found, or else is taken as denoised.
    truth : array_like of the same shape, optional

    Examples
    --------
    >>> import napari_pesc as pesc
    >>> truth = np.kron(np.random.default_rng(0).random((8, 8)), np.ones((8, 8)))
    >>> psf = pesc.psf.gaussian(sigma=(1.5, 1.5))
    >>> blurred = pesc.simulate(truth, psf, bsnr=30, rng=0).image
    >>> report = assess(blurred, pesc.deconvolve(blurred, psf), psf, truth=truth)
    >>> report.warnings, report.isnr > 1
    ((), True)
    """
    is_run = isinstance(restored, Result)
    before, after = as_source(observed), as_source(restored.image if is_run else restored, "result")
    require_same_shape(before, after)
    figures: dict[str, Any] = {}
    axes, offset, level = options.get("axes"), options.get("offset") or 0.0, None
    if is_run or psf is not None:
        fit = Fit(before, restored, psf, options)
        axes, figures = fit.layout.axes, _residual_figures(fit)
        calibrations = [job.calibration for job in fit.jobs.values()]
        offset = [calibration.offset for calibration in calibrations]
        level = min((c.saturation for c in calibrations if c.saturation is not None), default=None)
    if truth is not None:
        truth = as_source(truth, "truth")
        require_same_shape(before, truth)
        x, z, w = (read(array, whole(array.shape)) for array in (truth, before, after))
        figures |= {"isnr": metrics.isnr(x, z, w), "snr": metrics.snr(x, w)}
        figures |= {"psnr": metrics.psnr(x, w), "ssim": metrics.ssim(x, w, axes=axes)}
    if axes and axes[-1] == "S" and before.shape[-1] == 4:  # alpha is no intensity
        before, after = before[..., :3], after[..., :3]
    change = intensity_change(before, after, float(np.mean(offset)))
    return Report(change, saturated_share(before, level), **figures)


def residual_warnings(observed: Any, result: Result, psf: Any) -> tuple[str, ...]:
    """Those of `assess` that a sample is enough for, however large the image is."""
    if np.iscomplexobj(result.image):
        return ()
    return Report(0.0, 0.0, **_residual_figures(Fit(observed, result, psf, {}))).warnings


def _residual_figures(fit: Fit) -> dict[str, Any]:
    """Each figure of the PSF, for the channel in which it is worst."""
    worst: dict[str, Any] = {}
    for channel, job in fit.jobs.items():
        if isinstance(job.calibration.psf_model, KspaceModel):
            continue  # its kernel is only a likeness of the sampling, and would leave ringing
        region = _sample(fit, channel)
        left = fit.layout.as_frame(fit.residual(region, _SAMPLE_EFFORT)).astype(float)
        if not np.isfinite(left).any():
            continue
        observed = fit.frame(fit.observed, region)
        figures = _judge(left, observed, job.calibration)
        if not isinstance(job.calibration.psf_model, EstimatedPsf):
            figures |= compare_blur(observed, job.kernel)
        for name, value in figures.items():
            doubt = _distance_from_one if name == "width_ratio" else float
            worst[name] = max(value, worst.get(name, value), key=doubt)
    return worst


def _distance_from_one(ratio: float) -> float:
    return abs(math.log(ratio))


def _judge(left: np.ndarray, observed: np.ndarray, calibration: Calibration) -> dict[str, float]:
    """The rms and the structure of one sample's residual."""
    variance = max(
        np.nanmean(calibration.noise.variance(observed)), (LEAST_DEVIATION * calibration.sigma) ** 2
    )
    # Detail that too wide a PSF cannot pass may be taken for artefacts, at many times the true
    # noise. Real artefacts have no white floor under them but their rounding.
    peak = 1.0
    if colour := calibration.noise_spectrum:  # structure has to exceed the noise's strongest band
        peak = float(colour.power([np.zeros(1)] * len(colour.lags[0])).max())
    elif calibration.correlated and (floor := white_floor(left)) is not None:
        gaps = np.diff(np.unique(observed[np.isfinite(observed)]))
        rounding = max(gaps.min(initial=np.inf) ** 2 / 12, _LEAST_FLOOR * variance)
        if 3 * rounding < floor * variance < variance:
            left, variance = left / math.sqrt(floor), variance * floor
    rms, signal = math.sqrt(np.nanmean(left**2)), observed / math.sqrt(variance)
    return {"residual_rms": rms, "structure": structure(left / peak**0.5, signal / peak**0.5)}


def _sample(fit: Fit, channel: tuple[int, ...]) -> Region:
    """The part of a channel's middle frame with the most contrast, out of a few."""
    at = dict(zip(fit.layout.channel_axes, channel, strict=True))
    starts = []
    block = fit.block_shape(_SAMPLE_VOXELS)
    for axis, (n, size) in enumerate(zip(fit.layout.shape, block, strict=True)):
        shares = (0.5, 0.15, 0.85) if axis in fit.layout.frame_axes and n > 1.5 * size else (0.5,)
        starts.append([at.get(axis, int(share * (n - size))) for share in shares])
    regions = [
        tuple(slice(start, start + size) for start, size in zip(corner, block, strict=True))
        for corner in product(*starts)
    ]

    def contrast(region: Region) -> float:
        pixels = read(fit.observed, region).ravel()[::7].astype(float)
        pixels = pixels[np.isfinite(pixels)]
        return float(pixels.std()) if pixels.size else 0.0

    return max(regions, key=contrast)
