"""`napari-pesc measure`: numbers, maps and a report for a result that was saved."""

from __future__ import annotations

import argparse
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .. import batch, diagnostics, io
from .._errors import InputError
from ..io import _atomic, _axes
from ..io.camera_maps import read_map
from ..io.image import reordered
from ..io.psf_choice import Choice
from ..reporting import _page, wording
from ..reporting.review import Review, Table, recalled
from . import _options, _psf_choice
from ._arguments import numbers
from ._report import say, working

_MAPS = {"uncertainty": diagnostics.uncertainty, "sensitivity": diagnostics.sensitivity}


def add_parser(subparsers: Any) -> argparse.ArgumentParser:
    parser = subparsers.add_parser(
        "measure",
        help="error bars, resolution, objects' light and a report",
        description="Measure a result of `deconvolve` against its raw image. With nothing else "
        "asked for, print the resolution.",
    )
    add = parser.add_argument
    add("raw", metavar="RAW", help="the file or folder that was restored")
    add("result", type=Path, metavar="RESULT", help="what napari-pesc made of it")
    add("--labels", type=Path, metavar="FILE", help="objects to measure; 0 is the background")
    add("--table", type=Path, metavar="CSV", help="for their light; by default standard output")
    add("--uncertainty", type=Path, metavar="FILE", help="a map of each voxel's scatter from noise")
    add("--sensitivity", type=Path, metavar="FILE", help="a map of what hangs on the PSF or prior")
    add("--resolution", type=Path, metavar="CSV", help="a table of it, before and after")
    add("--report", type=Path, metavar="HTML", help="a page with all this, and its figure as PNG")
    add("--overwrite", action="store_true", help="replace existing files; never an input")
    add("-q", "--quiet", action="store_true", help="show only results, warnings and errors")
    add = parser.add_argument_group("what a result does not hold, as it was given").add_argument
    add("--psf", action="append", metavar="FILE", help="a PSF's file (repeat for each channel)")
    add("--settings", type=Path, metavar="FILE", help="the settings that held the PSF")
    add("--psf-as-is", action="store_true", help="do not clean a PSF that looks measured")
    add("--psf-spacing", type=numbers, metavar="Z,Y,X", help="the PSF file's voxel size")
    add("--psf-axes", metavar="AXES", help="the PSF file's axes, such as CZYX")
    _options.add_map_arguments(add)
    parser.set_defaults(sigma=None, spacing=None, unit=None, no_fit=None)
    return parser


def _review(args: argparse.Namespace) -> Review:
    restored = io.read(args.result)
    source = restored.provenance.get("source")
    series = source.get("series", 0) if isinstance(source, dict) else 0
    volumes = "Z" in restored.provenance.get("settings", {}).get("axes", "")
    found = [x for x in batch.find_inputs([args.raw], volumes=volumes) if not x.passed_over]
    if len(found) != 1:
        raise InputError(f"{args.raw} holds {len(found)} images. Name the one that was restored.")
    raw = io.reading.pick(found[0].read(), series, found[0].path)

    def choose(image: io.Image) -> Choice:
        if not (args.psf or args.settings):
            raise InputError("The result does not hold its PSF. Give --psf or --settings again.")
        saved = io.load_settings(args.settings) if args.settings else None
        return _psf_choice.choose(image, args, _psf_choice.read_psfs(args), saved)

    maps = {name: read_map(name, path) for name, path in _options.map_files(args).items()}
    return recalled(raw, restored, choose, maps)


def _labels(path: Path, review: Review) -> Any:
    """In the order of the run's axes, if the file names its own."""
    labels, axes = io.read(path), review.raw.axes
    long = [letter for letter, n in labels.sizes.items() if n > 1]
    if labels.axes_guessed or any(labels.sizes[a] != review.raw.sizes.get(a) for a in long):
        return np.squeeze(labels.data)
    return reordered(labels, "".join(a for a in axes if a in long or a in _axes.SPACE)).data


def _write_table(table: Table, path: Path, overwrite: bool) -> None:
    with _atomic.drafting(path, overwrite) as draft:
        draft.write_text(diagnostics.to_csv(table), "utf-8-sig", newline="")


def _check_outputs(args: argparse.Namespace, review: Review) -> list[Path]:
    outputs = [args.table, args.resolution, args.uncertainty, args.sensitivity, args.report]
    outputs = [path for path in outputs if path] + (
        _page.targets(args.report) if args.report else []
    )[1:]
    if len({path.resolve() for path in outputs}) < len(outputs):
        raise InputError("Two of the outputs have the same name. Give each its own.")
    given = [args.result, args.labels, args.settings, *_options.map_files(args).values()]
    sources = [*review.raw.files, *filter(None, given), *_psf_choice.psf_files(args)]
    for path in outputs:
        batch.protect(path, sources)
        _atomic.check_free(path, args.overwrite)
        _atomic.check_writable(path)
    for path in filter(None, (args.uncertainty, args.sensitivity)):
        io.writing.check(path, [review.restored], args.overwrite)
    return outputs


def run(args: argparse.Namespace) -> int:
    if args.table and not args.labels:
        raise InputError("--table has an effect only with --labels.")
    review, objects, resolution = _review(args), None, None
    outputs = _check_outputs(args, review)
    if args.labels:
        with working("Objects", args.quiet) as tell:
            objects = review.measure(_labels(args.labels, review), progress=tell)
        if args.table:
            _write_table(objects, args.table, args.overwrite)
        else:
            say("\n".join(diagnostics.to_csv(objects).splitlines()), sys.stdout)
    for name, function in _MAPS.items():
        if path := getattr(args, name):
            with working(name.capitalize(), args.quiet) as tell:
                found = review.call(function, progress=tell)
            image = replace(review.restored, data=found, provenance={"kind": name})
            io.write(path, image, overwrite=args.overwrite)
    if args.resolution or not (outputs or args.labels):
        with working("Resolution", args.quiet) as tell:
            resolution = review.resolution(tell)
        if args.resolution:
            _write_table(resolution, args.resolution, args.overwrite)
        else:
            lines = wording.resolution_lines(resolution, review.raw.channel_names)
            say("\n".join([*lines, wording.RESOLUTION]), sys.stdout)
    if args.report:
        contents = _page.Contents(review, objects=objects, resolution=resolution)
        with working("Report", args.quiet) as tell:
            _page.write(args.report, args.result.name, contents, args.overwrite, tell)
    for path in outputs * (not args.quiet):
        say(f"Wrote {path}")
    return 0
