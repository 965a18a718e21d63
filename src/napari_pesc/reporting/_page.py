"""The report on one result."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from .. import diagnostics, io
from .._arrays import Region, read
from .._errors import InputError
from ..diagnostics._rerun import Rerun, Watcher, part_of
from ..io import _atomic
from ..stacks import Result
from . import _figure, _html, wording
from ._figure import Look, Place
from .review import Review, Table

_MOST_ROWS = 200  # of a table of objects
_BRIGHTEST = 0.9  # the quantile above which a voxel counts as structure


@dataclass(frozen=True)
class Contents:
    """What a report shows. The resolution is worked out unless it is given."""

    review: Review
    looks: Sequence[Look] = ()
    place: Place | None = None
    objects: Table | None = None
    resolution: Table | None = None
    maps: bool = True  # of uncertainty and sensitivity, which take ten runs of a sample


def targets(path: Path) -> list[Path]:
    """The files of a report: its page, and its figure."""
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"A report is a web page. End the name {path.name} with .html.")
    return [path, path.with_name(f"{path.stem}_figure.png")]


def _described(review: Review) -> str:
    (unit, sizes), image = review.unit, review.raw
    shape = ", ".join(f"{letter} {n}" for letter, n in image.sizes.items() if n > 1)
    voxel = " × ".join(f"{size:.4g}" for size in sizes.values())
    known = f"Voxel {voxel} {unit} ({', '.join(sizes).lower()})."
    return f"{shape}. {'The voxel size is unknown.' if unit == 'pixels' else known}"


def _around(review: Review, place: Place) -> Region:
    """A sample of the usual size, moved to the place that the figure shows."""
    parts = []
    for (letter, n), span in zip(review.raw.sizes.items(), review.sample(), strict=True):
        size = span.stop - span.start
        start = int(np.clip(place[letter] - size // 2, 0, n - size))
        parts.append(slice(start, start + size))
    return tuple(parts)


def _maps(review: Review, looks: Sequence[Look], place: Place, progress: Watcher) -> Iterator[str]:
    region, maps = _around(review, place), {}
    for number, function in enumerate((diagnostics.uncertainty, diagnostics.sensitivity)):
        found = review.call(function, region=region, progress=part_of(progress, number, 2))
        maps[function.__name__.capitalize()] = replace(review.raw, data=found)
    run = Rerun(review.raw.data, review.result, review.options).within(region)
    restored, rows = read(review.restored.data, region), []
    for channel, calibration in zip(run.channels, run.calibrations, strict=True):
        light = np.abs(restored[channel] - calibration.offset)
        bright = light >= np.nanquantile(light, _BRIGHTEST)
        typical = [np.nanmedian(one.data[channel][bright]) for one in maps.values()]
        rows.append((run.number_of(channel), np.median(light[bright]), *typical))
    restored_channels = {row[0] for row in rows}
    looks = [replace(x, limits=(None, None)) for x in looks if x.channel in restored_channels]
    inside = {a: place[a] - s.start for a, s in zip(review.raw.axes, region, strict=True)}
    yield _html.tag("h2", "Which detail to trust")
    if looks:
        picture = _figure.draw(maps, review.unit, looks, inside, captioned=False)
        yield _html.image(_html.png(picture, 150), "The uncertainty and the sensitivity")
    names = ("channel", "value above the offset", "uncertainty", "sensitivity")
    yield _html.table(dict(zip(names, zip(*rows, strict=True), strict=True)))
    yield _html.tag(
        "p",
        "The maps show the figure's planes, or of a large image the part around their crossing. "
        "The table has medians over the brightest tenth of the voxels there, in counts. "
        f"{wording.UNCERTAINTY} {wording.SENSITIVITY}",
        "note",
    )


def sections(contents: Contents, progress: Watcher, dpi: int = 300) -> tuple[list[str], bytes]:
    """The parts of a page, and its figure as PNG."""
    review, record = contents.review, contents.review.restored.provenance
    looks = contents.looks or _figure.usual_looks(review.restored)
    place = contents.place and dict.fromkeys(review.raw.axes, 0) | contents.place
    drawn, place = _figure.before_and_after(review, looks, place)
    picture, steps = _html.png(drawn, dpi), 6 if contents.maps else 1
    run = Rerun(review.raw.data, review.result, review.options)
    doubts = [*record.get("assumed", review.raw.assumed), *run.warnings()]
    parts = [_html.tag("p", _described(review)), _html.image(picture, "Before and after")]
    parts += [_html.tag("p", doubt, "warning") for doubt in dict.fromkeys(doubts)]
    if findings := wording.findings(record.get("findings", ()), review.raw.channel_names):
        parts += [_html.tag("h2", "What was found"), _html.items(findings)]
    resolution = contents.resolution or review.resolution(part_of(progress, 0, steps))
    parts += [_html.tag("h2", "Resolution"), _html.table(resolution)]
    parts.append(_html.tag("p", wording.RESOLUTION, "note"))
    if contents.maps:
        parts += _maps(
            review, looks, place, lambda share: progress and progress((1 + 5 * share) / 6)
        )
    if contents.objects:
        count = len(next(iter(contents.objects.values())))
        more = f" These are the first {_MOST_ROWS} of {count} rows." * (count > _MOST_ROWS)
        parts += [_html.tag("h2", "Objects"), _html.tag("p", wording.LIGHT + more, "note")]
        parts.append(_html.table(wording.shown_columns(contents.objects), _MOST_ROWS))
    return [*parts, _html.tag("h2", "Methods"), _html.tag("p", io.methods_text(record))], picture


def write(path: Path, title: str, contents: Contents, overwrite: bool, progress: Watcher) -> Path:
    review = contents.review
    for target in targets(path):
        if target.resolve() in [file.resolve() for file in review.raw.files]:
            raise InputError(f"{target.name} holds the raw data. Choose another name.")
        _atomic.check_free(target, overwrite)
        _atomic.check_writable(target)
    parts, picture = sections(contents, progress)
    for target, data in zip(targets(path), (_html.page(title, parts), picture), strict=True):
        with _atomic.drafting(target, overwrite) as draft:
            draft.write_bytes(data)
    return path


def write_report(
    path: str | os.PathLike[str],
    raw: Any,
    result: Result,
    *,
    objects: Mapping[str, Any] | None = None,
    maps: bool = True,
    overwrite: bool = False,
    progress: Watcher = None,
) -> Path:
    """Write a web page on a result that needs no other file, and beside it NAME_figure.png.

    It holds the `figure`, the findings and warnings, the resolution, maps of the uncertainty and
    the sensitivity, and a paragraph of methods.

    Parameters
    ----------
    path : path ending in .html
    raw, result
        As for `figure`.
    objects : dict, optional
        The table that `diagnostics.measure` gave.
    maps : bool
        Whether to work out the two maps, which takes ten runs of up to two million voxels.
    overwrite : bool
        Whether to replace existing files.
    progress : callable, optional
        Called with the share that is done. To stop, raise from it.

    Examples
    --------
    >>> import tempfile
    >>> import napari_pesc as pesc
    >>> raw = np.random.default_rng(0).poisson(50, (32, 32))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_report(f"{folder}/cells.html", raw, pesc.denoise(raw), maps=False).name
    'cells.html'
    """
    path = Path(path).expanduser()
    contents = Contents(Review.of(raw, result), objects=dict(objects or {}), maps=maps)
    return write(path, path.stem, contents, overwrite, progress)
