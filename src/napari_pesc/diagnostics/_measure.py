"""A table of objects with their light and its error, for each channel and time point."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import numpy as np
from scipy import ndimage

from .._arrays import Region, shape_of
from .._errors import InputError, warn
from ..instruments.preparing import expose
from ..psf import fwhm
from ..stacks.result import Result
from ..stacks.run.lamp import with_lamp
from ._objects import Labels, Points
from ._photometry import FWHM, Photometry, Pixels, grown, reach
from ._rerun import Rerun, Watcher, part_of
from ._residual import LEAST_DEVIATION, Fit, blocks

_PART_VOXELS = 2**22  # the objects whose middles lie in a block of this size are fitted together
_POINT_RADIUS = 0.8  # widths of the PSF: the label that a point stands for
_MOST_UNMEASURED = 0.2  # of an object's light; with more on saturated pixels no error is known

Row = dict[str, Any]


def _pixels(fit: Fit, region: Region) -> Pixels:
    job, observed = fit.job_at(region), fit.frame(fit.observed, region)
    assert job is not None
    calibration, origin = job.calibration, tuple(s.start for s in fit.layout.of_frame(region))
    settings = with_lamp(job, fit.observed, region).settings.at(origin, observed.shape)
    exposure, found = expose(observed, job.kernel, settings, calibration)
    image, gain = exposure.observed * np.float32(calibration.sigma), exposure.gain
    variance = calibration.noise.variance(ndimage.uniform_filter(image, 3) + calibration.offset)
    if settings.camera.variance is not None:
        variance = variance + settings.camera.variance
    variance = np.maximum(variance, (LEAST_DEVIATION * calibration.sigma) ** 2)
    if gain is not None:
        image, variance = image / gain, variance / gain**2
    return Pixels(image, variance, found.left_out, calibration.noise_spectrum)


def _numbered(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The labels that occur, and the same image counted from 1 without gaps."""
    inside, numbers = labels > 0, np.zeros(labels.shape, np.int32)
    names, ranks = np.unique(labels[inside], return_inverse=True)
    numbers[inside] = ranks + 1
    return names, numbers


def _parts(
    labels: np.ndarray, block: tuple[int, ...], widths: np.ndarray
) -> list[tuple[Region, set[int]]]:
    """Parts of a frame, each with the labels to be measured in it and room for their fits."""
    names, numbers = _numbered(labels)
    groups = defaultdict(list)
    for name, box in zip(names.tolist(), ndimage.find_objects(numbers), strict=True):
        cell = tuple((s.start + s.stop) // 2 // n for s, n in zip(box, block, strict=True))
        room = reach(widths, shape_of(box))
        groups[cell].append((name, [s.start for s in box] - room, [s.stop for s in box] + room))
    parts = []
    for members in groups.values():
        own, starts, stops = zip(*members, strict=True)
        ends = np.min(starts, 0).clip(0).tolist(), np.max(stops, 0).clip(max=labels.shape).tolist()
        parts.append((tuple(map(slice, *ends)), set(own)))
    return parts


def _kernels(fit: Fit, region: Region) -> Callable[[int], np.ndarray]:
    """The PSF in each plane of a region, as the run undid it."""
    job, first = fit.job_at(region), fit.layout.of_frame(region)[0].start
    assert job is not None
    model, narrowed = job.calibration.psf_model, job.calibration.caution.narrowed
    if model is not None and model.varies_with_depth:
        return cache(lambda plane: narrowed(model.kernel(first + plane)))
    kernel = narrowed(job.kernel)
    return lambda _: kernel


def _rows(fit: Fit, frame: Region, objects: Labels | Points, progress: Watcher) -> Iterator[Row]:
    """For one frame, with "centre" and "width" along all of the image's axes."""
    layout, job, labels = fit.layout, fit.job_at(frame), objects.frame(frame)
    assert job is not None
    widths = np.maximum(fwhm(job.calibration.caution.narrowed(job.kernel)), 1.0)
    parts = _parts(labels, layout.of_frame(fit.block_shape(_PART_VOXELS)), widths)
    for number, (part, own) in enumerate(parts):
        cut = dict(zip(layout.frame_axes, part, strict=True))
        region = tuple(cut.get(axis, span) for axis, span in enumerate(frame))
        names, numbers = _numbered(labels[part])
        sizes = np.bincount(numbers.ravel())[1:].tolist()
        if isinstance(objects, Points):
            numbers = grown(numbers, np.maximum(_POINT_RADIUS * widths, 1.5))
        scene = fit.frame(fit.restored, region) - job.calibration.offset
        fitting = Photometry(_pixels(fit, region), scene, numbers, _kernels(fit, region), widths)
        tell = part_of(progress, number, len(parts))
        for share in fitting.run():
            tell(share)
        for name, size, one in zip(names.tolist(), sizes, fitting.objects, strict=True):
            if name not in own:
                continue
            centre, width = np.array([s.start for s in region], float), np.zeros(len(region))
            centre[list(cut)], width[list(cut)] = one.moments()
            centre[list(cut)] += [span.start for span in part]
            spans = zip(one.box, part, labels.shape, strict=True)
            edge = any(p.start + b.start == 0 or p.start + b.stop == n for b, p, n in spans)
            error = math.nan if one.unmeasured > _MOST_UNMEASURED else one.error
            yield {
                "label": name,
                "light": one.light,
                "error": error,
                "centre": centre,
                "width": width,
                "voxels": size,
                "unmeasured": one.unmeasured,
                "at_edge": edge,
            }


def _joined(rows: list[Row]) -> Row:
    """One object from its parts in planes that were restored one by one."""
    if len(rows) == 1:
        return rows[0]
    column = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    weights = np.nan_to_num(np.abs(column["light"])) + np.finfo(float).tiny
    centre = np.average(column["centre"], 0, weights)
    squares = np.nan_to_num(column["width"]) ** 2 + (FWHM * (column["centre"] - centre)) ** 2
    return rows[0] | {
        "light": column["light"].sum(),
        "error": np.linalg.norm(column["error"]),
        "centre": centre,
        "width": np.sqrt(np.average(squares, 0, weights)),
        "voxels": column["voxels"].sum(),
        "unmeasured": np.average(column["unmeasured"], weights=weights),
        "at_edge": column["at_edge"].any(),
    }


def measure(
    raw: Any,
    result: Result,
    labels: Any = None,
    *,
    points: Any = None,
    progress: Watcher = None,
    **options: Any,
) -> dict[str, np.ndarray]:
    """Each object's light with its error, fitted to the raw image through the blur.

    The result gives only the objects' shapes, so the prior hardly biases the light. The error
    holds the noise, close neighbours and an uneven background, but not a wrong PSF.

    Parameters
    ----------
    raw, result, progress, **options
        As for `uncertainty`. Lazy images are read a part at a time.
    labels : array_like of whole numbers
        0 is the background. It has the image's shape, or leaves out the channels or the time.
    points : array_like, shape (N, axes), in place of `labels`
        The places of small spots, in pixels. Their labels count from 1.

    Returns
    -------
    dict of columns, with a row for each label, channel and time point, in that order
        "label"; "channel", "t" and the like where the image has such axes; "light", what the
        object adds to its surroundings in the raw image's counts, with the part that the blur
        spread beyond the label; "error", one standard deviation of that; its centre "z", "y", "x"
        and "width_z", "width_y", "width_x", the FWHM of a Gaussian as wide, without the blur and
        in voxels; the label's "voxels"; "unmeasured", the share of its light that fell on
        saturated or bad pixels, with no error above 0.2; and "at_edge", for one that the frame
        may cut. `to_csv` and ``pandas.DataFrame`` take it.

    Examples
    --------
    >>> import napari_pesc as pesc
    >>> from scipy.ndimage import gaussian_filter
    >>> scene = np.full((48, 48), 20.0)
    >>> scene[24, 24] += 5000
    >>> raw = np.random.default_rng(0).poisson(gaussian_filter(scene, 1.5))
    >>> result = pesc.deconvolve(raw, pesc.psf.gaussian(sigma=(1.5, 1.5)))
    >>> table = measure(raw, result, points=[(24, 24)])
    >>> bool(abs(table["light"][0] - 5000) < 3 * table["error"][0] < 500)
    True
    """
    if (labels is None) == (points is None):
        raise InputError("Give either labels or points.")
    run = Rerun(raw, result, options)
    if run.raw.dtype.kind == "c":
        raise InputError("A complex image has no light to measure. Restore its magnitude alone.")
    fit = run.fit()
    layout = fit.layout
    objects = Points(points, layout) if labels is None else Labels(labels, layout)
    every = range(len(layout.shape))
    space = [a for a in every if a in layout.frame_axes or layout.axes[a] in "ZYX"]
    series = [a for a in every if a not in space and a not in layout.channel_axes]
    frame = tuple(n if a in layout.frame_axes else 1 for a, n in enumerate(layout.shape))
    frames = [region for region in blocks(layout.shape, frame) if fit.job_at(region)]
    found = defaultdict(list)
    for number, region in enumerate(frames):
        place = run.number_of(region), *(region[axis].start for axis in series)
        for row in _rows(fit, region, objects, part_of(progress, number, len(frames))):
            found[row["label"], *place].append(row)
    if not found:
        raise InputError("There is no object in the image. Draw a label or a point on one first.")

    keys = np.array(sorted(found))
    rows = [_joined(found[key]) for key in sorted(found)]
    column = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    if lost := np.count_nonzero(np.isnan(column["error"])):
        warn(f"{lost} of the rows have no error, as too many of their pixels are saturated or bad.")
    names = [
        letter.lower() + str(axis) * (layout.axes.count(letter) > 1)
        for axis, letter in enumerate(layout.axes)
    ]
    table = {"label": keys[:, 0]} | ({"channel": keys[:, 1]} if layout.channel_axes else {})
    table |= {names[axis]: keys[:, 2 + n] for n, axis in enumerate(series)}
    table |= {name: column[name] for name in ("light", "error")}
    table |= {names[axis]: column["centre"][:, axis] for axis in space}
    table |= {f"width_{names[axis]}": column["width"][:, axis] for axis in space}
    others = ("voxels",) * (labels is not None) + ("unmeasured", "at_edge")
    return table | {name: column[name] for name in others}
