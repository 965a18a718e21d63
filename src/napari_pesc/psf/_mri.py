"""The PSF of an MRI scan: what k-space was given, and the slice that was excited."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from .._errors import InputError
from ._checks import (
    PerAxis,
    dimensions,
    per_axis,
    positive,
    require_affordable,
    unit_sum,
    whole_shape,
)
from ._geometric import FWHM_PER_SIGMA, box, offsets

WINDOWS = ("hamming", "fermi")
ORDERS = ("centric", "linear")
SLICE_PROFILES = ("sinc", "gaussian", "box")

_FERMI_WIDTH = 10 / 128  # of the k-space radius: ten samples in a matrix of 256
_TIME_BANDWIDTH = 4


def mri(
    resolution: PerAxis | None = None,
    *,
    window: str | None = None,
    t2: float | None = None,
    echo_train: float | None = None,
    order: str = "centric",
    phase_axis: int = -2,
    slice_thickness: float | None = None,
    slice_profile: str = "sinc",
    slice_axis: int = 0,
    spacing: PerAxis = 1.0,
    ndim: int | None = None,
    shape: Sequence[int] | None = None,
) -> np.ndarray:
    """The PSF of truncated and windowed k-space, of T2 decay and of the slice profile.

    It is the real part of the complex PSF, negative lobes included: what blurs a magnitude
    image wherever the signal is well above zero and its phase varies slowly.

    Parameters
    ----------
    resolution : float or one for each axis, optional
        The acquired voxel size, field of view over acquisition matrix, in the unit of `spacing`.
        It is larger than the pixel when k-space was filled with zeros. By default the pixel size.
    window : {None, "hamming", "fermi"}
        The filter on the acquired k-space. Hamming acts along each axis. Fermi is round, falls
        to half at the edge of k-space, and has a width of 8% of that radius.
    t2, echo_train : float, optional
        The tissue's T2 (T2* for EPI) and the echo train's duration, which is the number of echoes
        times their spacing, in one unit of time.
    order : {"centric", "linear"}
        Whether the train starts at the centre of k-space, or crosses it from edge to edge.
        The linear order barely blurs a magnitude image, and slightly sharpens it.
    phase_axis : int
        The phase-encoding axis, along which the decay acts.
    slice_thickness : float, optional
        For a stack of 2-D slices: their full width at half maximum, in the unit of `spacing`.
        It replaces k-space along `slice_axis`.
    slice_profile : {"sinc", "gaussian", "box"}
        "sinc" is that of a Hamming-windowed sinc pulse of time-bandwidth 4 at a small flip angle.
    spacing : float or one for each axis
        The image's voxel size. By default lengths are in pixels.
    ndim : int, optional
        The number of axes when all values are single numbers: 2, or 3 with a slice thickness.
    shape : tuple of int, optional
        The image's shape gives the scanner's exact periodic kernel. By default the kernel is
        small, and its far lobes are faded out.

    Examples
    --------
    >>> mri(2, window="hamming").shape
    (33, 33)
    >>> mri(t2=80, echo_train=160, slice_thickness=3, spacing=(2, 1, 1)).shape
    (3, 33, 1)
    """
    for name, value, choices in (
        ("window", window or WINDOWS[0], WINDOWS),
        ("order", order, ORDERS),
        ("slice profile", slice_profile, SLICE_PROFILES),
    ):
        if value not in choices:
            raise InputError(f"The {name} is {value!r}. Choose among {', '.join(choices)}.")
    if (t2 is None) != (echo_train is None):
        raise InputError("T2 decay needs both T2 and the echo train's duration. Give both.")
    ndim = dimensions(ndim, resolution, spacing, shape, (1, 1, 1) if slice_thickness else None)
    steps = per_axis("spacing", spacing, ndim)
    sizes = None if shape is None else whole_shape(shape, ndim)
    widths = (
        np.ones(ndim) if resolution is None else per_axis("resolution", resolution, ndim) / steps
    )
    slices = None if slice_thickness is None else _axis("slice", slice_axis, ndim)
    decays = np.zeros(ndim)
    if t2 is not None and echo_train is not None:
        phase = _axis("phase", phase_axis if ndim > 1 else 0, ndim)
        if phase == slices:
            raise InputError("The phase and slice axes are the same. Choose two different axes.")
        decays[phase] = positive("echo train", echo_train) / positive("T2", t2)
        if decays[phase] > 20:
            raise InputError("The echo train lasts over 20 times T2. Give both in the same unit.")

    encoded = [axis for axis in range(ndim) if axis != slices]
    if np.any(widths[encoded] < 0.99):
        raise InputError(
            "The acquired resolution is finer than the pixel. Give the field of view over the "
            "acquisition matrix, in the unit of the pixel size."
        )
    lengths = None if sizes is None else [sizes[axis] for axis in encoded]
    psf = _from_kspace(np.maximum(widths[encoded], 1), window, decays[encoded], order, lengths)
    if slices is not None:
        thickness = positive("slice thickness", slice_thickness or 0) / steps[slices]
        profile = _slice(thickness, slice_profile)
        if sizes is not None:
            start = sizes[slices] + len(profile) // 2 - sizes[slices] // 2
            profile = np.pad(profile, sizes[slices])[start : start + sizes[slices]]
        require_affordable([len(profile), *psf.shape])
        psf = np.moveaxis(np.multiply.outer(profile, psf), 0, slices)
    return unit_sum(np.ascontiguousarray(psf))


def _axis(name: str, axis: int, ndim: int) -> int:
    if axis not in range(-ndim, ndim):
        raise InputError(f"The {name} axis is {axis}. Choose one from 0 to {ndim - 1}.")
    return axis % ndim


def _from_kspace(
    widths: np.ndarray,
    window: str | None,
    decays: np.ndarray,
    order: str,
    lengths: Sequence[int] | None,
) -> np.ndarray:
    """The cosine transform of the even part of k-space's weights, with k = 1 at its edge."""
    if lengths is None:
        lobes = 8 if window == "hamming" else 16
        sharp = (widths < 1.001) & (decays == 0) & (window is None)
        reach = np.where(sharp, 0, np.rint(widths * np.maximum(lobes, 4 * decays)))
        require_affordable(2 * reach + 1)
        transforms = [_faded(int(r), w) for r, w in zip(reach, widths, strict=True)]
    else:
        transforms = [_periodic(n, w) for n, w in zip(lengths, widths, strict=True)]
    grid = np.ix_(*[k for k, _ in transforms])
    weights = np.ones([len(k) for k, _ in transforms])
    for k, decay in zip(grid, decays, strict=True):
        weights *= np.exp(-decay * k) if order == "centric" else np.cosh(decay * k / 2)
        if window == "hamming":
            weights *= 0.54 + 0.46 * np.cos(np.pi * k)
    if window == "fermi":
        weights *= special.expit((1 - np.sqrt(sum(k**2 for k in grid))) / _FERMI_WIDTH)
    for _, cosines in transforms:
        weights = np.tensordot(weights, cosines, (0, 0))
    return weights


def _faded(reach: int, width: float) -> tuple[np.ndarray, np.ndarray]:
    x = np.arange(-reach, reach + 1)
    nodes, weights = special.roots_legendre(32 + int(2 * reach / width))
    k = (nodes + 1) / 2
    # A sinc that is cut off sharply would leave ripples in the band that the scanner passes.
    fade = np.cos(np.pi * np.clip(np.abs(x) / (reach + 1) - 0.5, 0, None)) ** 2
    return k, weights[:, None] * np.cos(np.pi * np.outer(k, x) / width) * fade


def _periodic(length: int, width: float) -> tuple[np.ndarray, np.ndarray]:
    edge = length / (2 * width)
    lines = np.arange(int(edge + 1e-6) + 1)
    # An even matrix holds its outermost line on one side only.
    copies = np.where((lines == 0) | (np.abs(lines - edge) < 1e-6), 1, 2)
    x = np.arange(length) - length // 2
    return lines / edge, copies[:, None] * np.cos(2 * np.pi * np.outer(lines, x) / length)


def _slice(thickness: float, profile: str) -> np.ndarray:
    """The share of a slice's signal that comes from each voxel; `thickness` is in voxels."""
    if profile == "box":
        return box(thickness, ndim=1)
    reach = 1.7 if profile == "gaussian" else 0.9
    (z,) = offsets(np.array([reach * thickness + 0.5]))
    edges = np.append(z - 0.5, z[-1] + 0.5) / thickness
    if profile == "gaussian":
        return np.diff(special.ndtr(edges * FWHM_PER_SIGMA))
    # The profile is the pulse's Fourier transform, and this is the integral of that.
    t = (np.arange(256) + 0.5) / 256
    pulse = np.sinc(_TIME_BANDWIDTH * t / 2) * (0.54 + 0.46 * np.cos(np.pi * t))
    edges = np.clip(edges, -reach, reach)
    return np.diff(np.sin(math.pi * _TIME_BANDWIDTH * np.outer(edges, t)) @ (pulse / t)).clip(0)
