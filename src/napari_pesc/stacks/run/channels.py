"""Fit and calibrate once for each channel, so that its time points and tiles are treated alike."""

from __future__ import annotations

import math
from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import dataclass, field, replace
from itertools import pairwise, product
from typing import Any

from ..._arrays import Region, Shape, checksum
from ..._errors import InputError, warn
from ..._host import for_arrays
from ...calibrate import psf_fit
from ...calibrate.blind import EstimatedPsf
from ...calibrate.calibration import Calibration
from ...calibrate.defects import evened
from ...calibrate.frame_figures import Figures, figures_of
from ...methods.frame import adapt, calibrate
from ..plan import Plan, solver_bytes
from ..plan.tiling import Block
from ..request import Request
from ..request.layout import UNKNOWN, Layout
from ..request.psfs import Psf, modelled
from ..result import Stage
from .job import Job
from .sampling import Sample, crop_shape, read_frame, sample_shape, samples_of
from .stripes import without_stripes

_MOST_CHANNELS = 8  # a longer axis of unknown meaning is taken for time or depth
_PROBE_VOXELS = 2**18  # of each frame along such an axis


@dataclass(frozen=True)
class Channels:
    """The jobs of a run, by their indices along the channel axes, in C order."""

    layout: Layout  # with C for every axis that was found to hold channels
    jobs: dict[Shape, Job]

    def job_for(self, block: Block) -> Job | None:
        """None for the alpha of RGBA, and for a channel that is kept."""
        return self.jobs.get(tuple(block.core[axis].start for axis in self.layout.channel_axes))

    def psfs(self) -> list[Psf]:
        return [Psf(job.kernel, job.calibration.psf_model) for job in self.jobs.values()]

    def _named(self, at: Shape) -> str:
        several = math.prod(self.layout.shape[axis] for axis in self.layout.channel_axes) > 1
        return f"Channel {', '.join(map(str, at))}: " * several

    def findings(self) -> list[str]:
        return [
            self._named(at) + sentence
            for at, job in self.jobs.items()
            for sentence in (
                *(job.calibration.psf_model.findings() if job.calibration.psf_model else ()),
                *filter(None, [job.calibration.caution.reason(_is_stated(job))]),
                *job.settings.camera.notes,
            )
        ]

    def warn_of_wrong_psfs(self) -> None:
        for at, job in self.jobs.items():
            if job.calibration.caution.is_severe and _is_stated(job):
                warn(f"{self._named(at)}{job.calibration.caution.reason(stated=True)}")


def _is_stated(job: Job) -> bool:
    return not isinstance(job.calibration.psf_model, EstimatedPsf)


@dataclass(frozen=True)
class Memo:
    """What lets a later run go on from this one, though its sums round otherwise."""

    fits: dict[str, Any]  # models as JSON, by what they were fitted to; used, and added to
    basis: set[str] = field(default_factory=set)  # marks of all that was fitted and sampled


def calibrate_channels(plan: Plan) -> Channels:
    """`prepare`, with no progress."""
    stages = prepare(plan, lambda *_: None)
    try:
        while True:
            next(stages)
    except StopIteration as end:
        return end.value


def prepare(
    plan: Plan, report: Callable[[Stage, float], Any], memo: Memo | None = None
) -> Generator[Any, None, Channels]:
    """Yields what `report` makes of each stage and the share of it that is done."""
    request, given = plan.request, plan.request.options.calibrations
    layout = request.layout
    if given is None or len(given) != len(_first_pixels(request, layout)):
        layout = _with_found_channels(request)
    indices = _first_pixels(request, layout)
    if given is not None and len(given) != len(indices):
        raise InputError(
            f"There are {len(given)} calibrations for {len(indices)} channels. "
            "Give those of a run on an image with the same channels."
        )
    givens = given or [None] * len(indices)
    channels = [_Channel(plan, layout, *pair, memo) for pair in zip(indices, givens, strict=True)]
    unfitted = [channel for channel in channels if channel.psf.description is not None]
    for number, channel in enumerate(unfitted):
        with closing(channel.fit()) as shares:
            for share in shares:
                yield report(Stage.FITTING, (number + share) / len(unfitted))
    jobs = {}
    for number, channel in enumerate(channels):
        yield report(Stage.MEASURING, number / len(channels))
        jobs[channel.at] = channel.job()
    return Channels(layout, jobs)


def _first_pixels(request: Request, layout: Layout) -> list[Shape]:
    """Of each channel that is restored."""
    lengths = (
        layout.restored_length(axis) if axis in layout.channel_axes else 1
        for axis in range(len(layout.shape))
    )
    return [index for index in product(*map(range, lengths)) if not request.psf_at(index).keep]


class _Channel:
    def __init__(
        self, plan: Plan, layout: Layout, index: Shape, given: Calibration | None, memo: Memo | None
    ) -> None:
        self.plan, self.layout, self.given, self.memo = plan, layout, given, memo
        self.psf, self.settings = plan.request.psf_at(index), plan.request.settings_with_maps(index)
        self.at = tuple(index[axis] for axis in layout.channel_axes)
        self.region: Region = tuple(
            slice(at, at + 1) if axis in layout.channel_axes else slice(0, n)
            for axis, (at, n) in enumerate(zip(index, layout.shape, strict=True))
        )
        self.settings = without_stripes(self.settings, plan.request.source, layout, self.region)
        if given and psf_fit.was_fitted_from(given.psf_model, self.psf.description):
            self.psf = modelled(given.psf_model, layout, self.settings.spacing, fit=False)

    def _samples(self, shape: Shape, to_fit: bool = False) -> list[Sample]:
        source, voxels = self.plan.request.source, self.plan.sample_voxels(to_fit)
        if samples := samples_of(source, self.layout, self.region, shape, voxels, to_fit):
            if self.memo:
                self.memo.basis.add(self._mark(samples, to_fit))
            return samples
        which = f"Channel {', '.join(map(str, self.at))} of the image" if self.at else "The image"
        raise InputError(
            f"{which} holds only NaN or infinite values wherever it was sampled. "
            "Give an image with measured pixels, or crop it to them."
        )

    def _mark(self, samples: list[Sample], to_fit: bool) -> str:
        read = [(origin, checksum(pixels)) for origin, pixels in samples]
        return repr([self.at, self.psf.description if to_fit else None, read])

    def fit(self) -> Generator[float, None, None]:
        yield 0.0
        description, frame = self.psf.description, self.layout.frame_shape
        samples = self._samples(sample_shape(frame, self.plan.sample_voxels(True), True), True)
        known, key = (self.memo.fits, self._mark(samples, True)) if self.memo else ({}, "")
        if key in known:
            model = psf_fit.from_json(known[key])
            self.psf = Psf(model.kernel(), model)
            return
        for number, (origin, pixels) in enumerate(samples):
            settings = self.settings.at(origin, pixels.shape)
            samples[number] = origin, evened(pixels, self.psf.kernel, settings)
        fit = psf_fit.package_of(description).fit
        model = yield from fit(
            description, samples, frame, self.settings.spacing, self.settings.workers
        )
        self.psf, known[key] = Psf(model.kernel(), model), model.as_json()

    def job(self) -> Job:
        plan, kernel, frame = self.plan, self.psf.kernel, self.layout.frame_shape
        shape, room = sample_shape(frame, plan.sample_voxels()), for_arrays(plan.limit)
        if not self.settings.is_default:  # the other methods choose their level by trial runs
            trial, dtype = replace(self.settings, boundary="open"), plan.request.source.dtype
            while solver_bytes([self.psf], shape, trial, dtype) > room and math.prod(shape) > 1:
                shape = crop_shape(shape, int(0.8 * math.prod(shape)))
        settings = self.settings if shape == frame else replace(self.settings, boundary="open")

        if (calibration := self.given) is None:
            origins, samples = zip(*self._samples(shape), strict=True)
            calibration = calibrate(samples, kernel, settings, origins, self.psf.model)
        calibration = adapt(
            calibration, lambda: self._samples(shape), kernel, settings, self.psf.model
        )
        return Job(
            self.layout, kernel, self.settings, replace(calibration, psf_model=self.psf.model)
        )


def _with_found_channels(request: Request) -> Layout:
    """Take a short unnamed axis for channels if its frames jump in noise, contrast or floor.

    A time series drifts; channels jump, and one calibration would suit only some of them.
    """
    layout = request.layout
    letters = list(layout.axes)
    for axis, size in enumerate(layout.shape):
        if letters[axis] not in UNKNOWN or axis in layout.blurred or size == 1:
            continue
        first = max(0, (size - _MOST_CHANNELS) // 2)
        indices = range(first, min(size, first + _MOST_CHANNELS))
        frames = [_probe(request, axis, index) for index in indices]
        lost = any(not frame.measured for frame in frames)  # a dropped frame is no channel
        frames = [frame for frame in frames if frame.noise or frame.contrast]
        jumps = [b.brightness > a.brightness for a, b in pairwise(frames) if a.jumps_to(b)]
        if jumps and size <= _MOST_CHANNELS and not lost:
            letters[axis] = "C"
        elif sum(a != b for a, b in pairwise(jumps)) > 1:  # a focus series turns only once
            warn(
                f"The frames along axis {axis} differ much in brightness or noise, yet share one "
                "noise model and level. If they are channels, name that axis C in axes=; "
                "if they are time points or planes, T or Z silences this."
            )
    return replace(layout, axes="".join(letters))


def _probe(request: Request, axis: int, index: int) -> Figures:
    layout = request.layout
    sizes = dict(zip(layout.frame_axes, crop_shape(layout.frame_shape, _PROBE_VOXELS), strict=True))
    starts = [(n - sizes.get(a, 1)) // 2 for a, n in enumerate(layout.shape)]
    starts[axis] = index
    region = tuple(slice(at, at + sizes.get(a, 1)) for a, at in enumerate(starts))
    return figures_of(read_frame(request.source, layout, region))
