"""How close an image is to the truth. Pixels that are not finite in every array are left out."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from ._errors import InputError

__all__ = ["bsnr", "isnr", "psnr", "snr", "ssim"]


def bsnr(blurred: ArrayLike, sigma: float) -> float:
    """The blurred signal-to-noise ratio in dB: 10 log10(var(`blurred`) / `sigma`²).

    Parameters
    ----------
    blurred : array
        The blurred image without its noise.
    sigma : float
        The noise's standard deviation.

    Examples
    --------
    >>> bsnr([-10, 10], sigma=1)
    20.0
    """
    if np.ndim(sigma) or not 0 <= sigma < math.inf:
        raise InputError("bsnr needs the noise's standard deviation: one number, zero or more.")
    (values,) = _finite_pixels(blurred)
    return _decibels(values.var(), float(sigma) ** 2)


def isnr(truth: ArrayLike, observed: ArrayLike, restored: ArrayLike) -> float:
    """The improvement in SNR in dB: 10 log10(|observed − truth|² / |restored − truth|²).

    Parameters
    ----------
    truth, observed, restored : arrays of one shape, on one intensity scale

    Examples
    --------
    >>> isnr([0, 0], [10, 10], [1, 1])
    20.0
    """
    x, z, w = _finite_pixels(truth, observed, restored)
    return _decibels(_power(z - x), _power(w - x))


def snr(truth: ArrayLike, image: ArrayLike) -> float:
    """The signal-to-noise ratio in dB: 10 log10(|truth|² / |image − truth|²).

    Parameters
    ----------
    truth, image : arrays of one shape, on one intensity scale

    Examples
    --------
    >>> snr([10, 10], [11, 9])
    20.0
    """
    x, w = _finite_pixels(truth, image)
    return _decibels(_power(x), _power(w - x))


def psnr(truth: ArrayLike, image: ArrayLike, *, data_range: float | None = None) -> float:
    """The peak signal-to-noise ratio in dB: 10 log10(`data_range`² / mean squared error).

    Parameters
    ----------
    truth, image : arrays of one shape, on one intensity scale
    data_range : float, optional
        By default the truth's maximum minus its minimum, whatever its dtype.

    Examples
    --------
    >>> psnr([0, 100], [1, 99])
    40.0
    """
    x, w = _finite_pixels(truth, image)
    return _decibels(_range(x, data_range) ** 2, _power(w - x))


def ssim(
    truth: ArrayLike,
    image: ArrayLike,
    *,
    data_range: float | None = None,
    axes: str | None = None,
) -> float:
    """The mean structural similarity, as scikit-image defines it: 1 for equal images.

    Parameters
    ----------
    truth, image : arrays of one shape, on one intensity scale
    data_range : float, optional
        By default the truth's maximum minus its minimum, whatever its dtype.
    axes : str, optional
        A letter for each axis, such as ``"TCYX"``. The window of 7 pixels spans Z, Y and X, by
        default the last three axes. Shorter axes, such as colour, are taken one by one.

    Examples
    --------
    >>> ramp = np.arange(100.0).reshape(10, 10)
    >>> ssim(ramp, ramp)
    1.0
    """
    from scipy.ndimage import uniform_filter

    (x, w), finite = _comparable(truth, image)
    if axes is not None and len(axes) != x.ndim:
        raise InputError(f"The axes {axes!r} do not fit shape {x.shape}. Give a letter for each.")
    letters = axes.upper() if axes else "ZYX".rjust(x.ndim, "T")[-x.ndim :]
    window = [7 if a in "ZYX" and n >= 7 else 1 for a, n in zip(letters, x.shape, strict=False)]
    count = math.prod(window)
    if count == 1:
        raise InputError(f"SSIM needs 7 pixels along a spatial axis, and the shape is {x.shape}.")
    scale = _range(x[finite], data_range)
    x, w = np.where(finite, x / scale, 0), np.where(finite, w / scale, 0)
    whole = uniform_filter(finite.astype(float), window, mode="constant") > 1 - 0.5 / count
    if not whole.any():
        raise InputError("Every SSIM window holds NaN or infinite pixels. Use SNR or PSNR.")

    def mean(values: np.ndarray) -> np.ndarray:
        return uniform_filter(values, window)[whole]

    mx, mw, unbiased = mean(x), mean(w), count / (count - 1)
    variances = unbiased * (mean(x * x + w * w) - (mx**2 + mw**2))
    covariance = unbiased * (mean(x * w) - mx * mw)
    luminance = (2 * mx * mw + 0.01**2) / (mx**2 + mw**2 + 0.01**2)
    return float(np.mean(luminance * (2 * covariance + 0.03**2) / (variances + 0.03**2)))


def _comparable(*images: ArrayLike) -> tuple[list[np.ndarray], np.ndarray]:
    """The images in float64, and where all of them are finite."""
    arrays = [np.asarray(image) for image in images]
    if len({array.shape for array in arrays}) > 1:
        shapes = " and ".join(str(array.shape) for array in arrays)
        raise InputError(f"The shapes {shapes} differ. Compare images of the same shape.")
    if any(array.dtype.kind not in "biuf" for array in arrays):
        raise InputError("Only real images can be compared. Take the magnitude of complex ones.")
    finite = np.logical_and.reduce([np.isfinite(array) for array in arrays])
    if not finite.any():
        raise InputError("No pixel is finite in all the images, so there is nothing to compare.")
    return [array.astype(np.float64, copy=False) for array in arrays], finite


def _finite_pixels(*images: ArrayLike) -> list[np.ndarray]:
    arrays, finite = _comparable(*images)
    return arrays if finite.all() else [array[finite] for array in arrays]


def _power(values: np.ndarray) -> float:
    return float(np.mean(np.square(values)))


def _range(truth: np.ndarray, given: float | None) -> float:
    span = float(np.ptp(truth) if given is None else given)
    if not 0 < span < math.inf:
        raise InputError(f"The truth's range is {span:g}. Give a data_range above zero.")
    return span


def _decibels(signal: float, error: float) -> float:
    if signal == error:
        return 0.0
    if signal == 0 or error == 0:
        return math.inf if signal else -math.inf
    return 10 * math.log10(signal / error)
