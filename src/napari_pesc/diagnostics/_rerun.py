"""A finished run, repeated with one thing changed: its noise, its PSF or its strength."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import fft, ndimage

from .. import stacks
from .._arrays import Region, as_source, read, result_dtype, shape_of, whole
from .._errors import InputError, PescWarning
from ..calibrate.calibration import Calibration
from ..stacks.request import make_request
from ..stacks.request.options import check_options
from ..stacks.result import Result, Stage
from ._report import Report, _residual_figures
from ._residual import Fit, blocks, require_same_shape
from ._spectrum import frequencies

Watcher = Callable[[float], object] | None  # hears the share that is done; raising stops the work

_NEARBY = 3  # pixels along each axis whose mean stands for the signal in a variance


def part_of(progress: Watcher, number: int, count: int) -> Callable[[float], object]:
    """The watcher of one of `count` equal steps."""
    return lambda share: progress and progress((number + share) / count)


def is_scan(calibration: Calibration) -> bool:
    """Whether the blur is a sampling of k-space, which shapes the noise too."""
    model = calibration.psf_model
    return model is not None and model.as_json()["kind"] == "kspace"


def as_result(raw: Any, restored: Any, psf: Any, options: Mapping[str, Any]) -> Result:
    """For pixels that were restored earlier with this PSF and these options, as from a file."""
    fit = Fit(raw, np.broadcast_to(0, raw.shape), psf, options)  # which only calibrates
    layout, checked = fit.layout, check_options(**options)
    kernels = tuple(layout.in_image_order(job.kernel) for job in fit.jobs.values())
    listed = psf if isinstance(psf, list) else []
    return Result(
        image=restored,
        history=(),
        converged=None,
        calibrations=tuple(job.calibration for job in fit.jobs.values()),
        settings=checked.as_json(),
        seconds=0.0,
        axes=layout.axes,
        psf=kernels[0] if len(kernels) == 1 else kernels,
        kept=tuple(c for c, one in enumerate(listed) if isinstance(one, str) and one == "keep"),
        _maps={k: v for k, v in vars(checked).items() if isinstance(v, np.ndarray)},
    )


class Rerun:
    """`kernels`, `calibrations` and `channels` have an entry for each channel that was restored."""

    def __init__(self, raw: Any, result: Result, options: Mapping[str, Any]) -> None:
        if not isinstance(result, Result):
            raise InputError(
                "Give the Result of `deconvolve`, not only its image: it knows the PSF and the "
                "noise that were used."
            )
        self.raw = as_source(raw, allow_complex=True)
        self.restored = as_source(result.image, "result", allow_complex=True)
        require_same_shape(self.raw, self.restored)
        self.calibrations, self._kept = result.calibrations, result.kept
        self.kernels = list(result.psf) if isinstance(result.psf, tuple) else [result.psf]
        # A result's kernels are resampled, in the image's order, and without its axes of length 1.
        self.options = {**result.settings, **result._maps, "axes": result.axes, **options}
        self.options["psf_spacing"] = None
        if letters := self.options.get("psf_axes"):
            sizes = {a: n for a, n in zip(result.axes, self.raw.shape, strict=True) if a in letters}
            flat = tuple(axis for axis, n in enumerate(sizes.values()) if n == 1)
            self.kernels = [np.expand_dims(kernel, flat) for kernel in self.kernels]
            self.options["psf_axes"] = "".join(sizes)
        request = make_request(self.raw, self.psfs(), self.options)
        self.layout, self.spacing = request.layout, request.spacing

    def psfs(self, kernels: list[np.ndarray] | None = None) -> Any:
        """What `deconvolve` takes for the run's own PSFs, or for other `kernels`."""
        entries: list[Any] = []
        for own, new, calibration in zip(
            self.kernels, kernels or self.kernels, self.calibrations, strict=True
        ):
            model = calibration.psf_model if new is own else None
            entries.append(model or (new if new.size > 1 else None))
        if not self._kept and all(np.array_equal(one, entries[0]) for one in entries):
            return entries[0]
        for channel in sorted(self._kept):
            entries.insert(channel, "keep")
        return entries

    @property
    def channels(self) -> list[Region]:
        """The part of the image that each calibration is for."""
        layout, axes = self.layout, self.layout.channel_axes
        found = []
        for index in np.ndindex(*map(layout.restored_length, axes)):
            at = {axis: slice(i, i + 1) for axis, i in zip(axes, index, strict=True)}
            if not (index and index[0] in self._kept):
                found.append(tuple(at.get(a, all_) for a, all_ in enumerate(whole(layout.shape))))
        return found

    def number_of(self, channel: Region) -> int:
        """Of one of `channels`, counted from 0 among all of the image's."""
        axes = self.layout.channel_axes
        sizes = [self.layout.shape[axis] for axis in axes]
        return int(
            np.ravel_multi_index([channel[axis].start for axis in axes] or [0], sizes or [1])
        )

    def per_channel(self, **values: list[Any]) -> dict[str, Any]:
        """Options of `deconvolve`, from a value for each channel that was restored."""
        for listed in values.values():
            for channel in sorted(self._kept):
                listed.insert(channel, None)
        return {name: listed if len(listed) > 1 else listed[0] for name, listed in values.items()}

    def within(self, region: Region) -> Rerun:
        """The same run on a part of the image, which is read now. It has all the channels."""
        part, shape = copy(self), self.layout.shape
        part.raw, part.restored = read(self.raw, region), None
        part.layout = replace(self.layout, shape=shape_of(region))
        part.options = dict(self.options)
        if any(region[axis] != slice(0, shape[axis]) for axis in self.layout.frame_axes):
            part.options["boundary"] = "open"
        for name, value in self.options.items():
            if isinstance(value, np.ndarray):  # a camera's map has some of the image's axes
                part.options[name] = value[tuple(region[axis] for axis in self._axes_of(value))]
        return part

    def _axes_of(self, camera_map: np.ndarray) -> list[int]:
        layout = self.layout
        plane = [axis for axis, letter in enumerate(layout.axes) if letter in "YX"]
        choices = (
            sorted({*channels, *space})
            for channels in ((), layout.channel_axes)
            for space in (plane, layout.blurred)
        )
        return next(x for x in choices if camera_map.shape == tuple(layout.shape[a] for a in x))

    def fit(self) -> Fit:
        """The forward model that links the image with the result."""
        options = self.options | {"calibrations": self.calibrations}
        return Fit(self.raw, self.restored, self.psfs(), options)

    def warnings(self) -> tuple[str, ...]:
        """The reasons to distrust the PSF that a sample shows."""
        if self.raw.dtype.kind == "c":
            return ()
        return Report(0.0, 0.0, **_residual_figures(self.fit())).warnings

    def restore(
        self,
        pixels: np.ndarray,
        progress: Watcher,
        kernels: list[np.ndarray] | None = None,
        **changes: Any,
    ) -> Result:
        def watch(update: stacks.Progress) -> None:
            if progress is not None:
                progress(update.share * (update.stage == Stage.RESTORING))

        options: dict[str, Any] = {**self.options, "calibrations": self.calibrations, **changes}
        with warnings.catch_warnings():  # they would be of pixels that the user never had
            warnings.simplefilter("ignore", PescWarning)
            return stacks.deconvolve(pixels, self.psfs(kernels), progress=watch, **options)

    def noise(self, rng: np.random.Generator) -> np.ndarray:
        """One draw of noise like the image's own, with the image's shape."""
        layout = self.layout
        drawn = np.zeros(layout.shape, result_dtype(self.raw.dtype))
        frame = tuple(n if a in layout.frame_axes else 1 for a, n in enumerate(layout.shape))
        for channel, kernel, calibration in zip(
            self.channels, self.kernels, self.calibrations, strict=True
        ):
            pixels, target = read(self.raw, channel), drawn[channel]
            kernel = self.on_frame(kernel)
            for region in blocks(pixels.shape, frame):
                one = _noise_of(layout.as_frame(pixels[region]), calibration, kernel, rng)
                target[region] = layout.in_image_order(one).reshape(frame)
        return drawn

    def on_frame(self, kernel: np.ndarray) -> np.ndarray:
        """One of `kernels` with a frame's axes."""
        layout = self.layout
        axes = layout.blurred if kernel.ndim == len(layout.blurred) else sorted(layout.frame_axes)
        sizes = dict(zip(axes[::-1], kernel.shape[::-1], strict=False))
        return layout.as_frame(kernel.reshape([sizes.get(a, 1) for a in range(len(layout.shape))]))


def _noise_of(
    frame: np.ndarray, calibration: Calibration, kernel: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Saturated and blank pixels get none, so that a run still knows them for what they are."""
    draw = rng.standard_normal(frame.shape, np.float32)
    if np.iscomplexobj(frame):
        draw = draw + 1j * rng.standard_normal(frame.shape, np.float32)
    if is_scan(calibration):
        from scipy.signal import fftconvolve  # slow to import

        draw = fftconvolve(draw, kernel / np.linalg.norm(kernel), "same")
    elif calibration.noise_spectrum is not None:
        power = calibration.noise_spectrum.power(np.ix_(*frequencies(frame.shape)))
        draw = fft.irfftn(fft.rfftn(draw) * np.sqrt(power), frame.shape)
    fixed = ~np.isfinite(frame)
    level = np.where(fixed, calibration.offset, np.abs(frame) if np.iscomplexobj(frame) else frame)
    if calibration.saturation is not None:
        fixed |= level >= calibration.saturation
    if calibration.mask is not None:
        fixed |= level == calibration.mask
    level = ndimage.uniform_filter(level.astype(np.float32), _NEARBY)
    return np.where(fixed, 0, draw * np.sqrt(calibration.noise.variance(level)))
