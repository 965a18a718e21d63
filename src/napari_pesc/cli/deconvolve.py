"""`napari-pesc deconvolve`: restore files, or folders of them."""

from __future__ import annotations

import argparse
import hashlib
from collections import Counter
from collections.abc import Generator
from contextlib import closing
from dataclasses import replace
from itertools import accumulate
from pathlib import Path
from typing import Any

from .. import batch, io
from .._errors import InputError
from ..batch import Outcome
from ..batch.marks import digest_of
from ..batch.restoring import Tell, Work, restore_to_output
from ..batch.summary import Summary
from ..calibrate.camera import MAPS
from ..io import _kinds
from ..io._axes import DOUBT
from ..io.psf_choice import Choice, psfs_in
from ..stacks.request.options import check_options
from . import _options, _psf_choice
from ._cluster import cluster
from ._report import plain_warnings, progress, say, working

# What does not change a result. Files count by their content, not their name.
_NOT_IN_FINGERPRINT = (
    *("inputs", "output", "format", "overwrite", "quiet", "run", "command"),
    *("workers", "memory", "scheduler", "psf", "settings", "series"),
    *("complex", "phase", "imaginary", "report"),
)


def add_parser(subparsers: Any) -> argparse.ArgumentParser:
    parser = subparsers.add_parser(
        "deconvolve",
        help="deblur files or folders",
        usage="%(prog)s IN... -o OUT "
        "(--psf FILE | --psf auto | --sigma PIXELS | --settings FILE) [options]",
        description="Deblur images, keeping their axes and calibration. A rerun skips what is "
        "finished. One bad file does not stop the others, but sets the exit status to 1.",
    )
    add = parser.add_argument
    add("inputs", nargs="+", metavar="IN", help="files, DICOM folders, or folders of either")
    add(
        "-o",
        "--output",
        required=True,
        metavar="OUT",
        help="a folder, or for one input a .ome.tif, .tif, .ome.zarr, .nii.gz or .npy",
    )
    add(
        "--format",
        choices=["ome.tif", "ome.zarr", "nii", "nii.gz", "tif", "npy"],
        help="of results in a folder; by default the nearest to the input's",
    )
    add("--bits", type=int, choices=[16], help="store integers, with their scale and unclipped")
    add(
        "--report",
        action="store_true",
        help="write report.html, and each result's paragraph of methods, beside the results",
    )
    add("--overwrite", action="store_true", help="replace existing results; never an input")
    add("-q", "--quiet", action="store_true", help="show only warnings and errors")
    _psf_choice.add_psf_arguments(parser)
    _psf_choice.add_preset_arguments(parser)
    _options.add_image_arguments(parser)
    add = parser.add_argument_group("complex MR images").add_mutually_exclusive_group().add_argument
    add("--complex", action="store_true", help="join each magnitude with its phase among IN")
    add("--phase", type=Path, metavar="FILE", help="the phase of the magnitude IN")
    add("--imaginary", type=Path, metavar="FILE", help="the imaginary part of the real IN")
    _options.add_library_arguments(parser)
    return parser


class _Recipe:
    """What all inputs share, checked before any is touched."""

    def __init__(self, args: argparse.Namespace) -> None:
        self.preset = _psf_choice.read_preset(args)
        _psf_choice.check_psf_arguments(args)
        self.args = args
        self.saved = io.load_settings(args.settings) if args.settings else None
        self.given = _options.given_options(args)
        check_options(**(self.saved.options if self.saved else {}) | self.given)
        self.kernels = _psf_choice.read_psfs(args)
        self.sources = _psf_choice.psf_files(args)
        self.settings = {
            k: v for k, v in vars(args).items() if k not in _NOT_IN_FINGERPRINT and v is not None
        }
        self.settings["psf"] = [digest_of(file) for file in self.sources] or args.psf
        for name, file in _options.map_files(args).items():
            self.settings[name] = digest_of(file)
            self.sources.append(file)
        if self.preset:
            self.settings["preset"] = self.preset.values
        if self.saved:
            self.settings["settings"] = [self.saved.options, _checksums(self.saved.psf)]

    def work(self, image: io.Image, source: dict[str, Any], mark: str, name: str) -> Work:
        tell = self.teller(name)
        if self.saved and not self.args.axes:
            image = _options.with_saved_axes(image, self.saved.options.get("axes"))
        args = _psf_choice.with_preset(self.args, self.preset, image) if self.preset else self.args
        image = _options.as_told(image, args)
        for note in image.assumed:
            tell(note + " Pass --axes to change that." * note.startswith(DOUBT))
        choice = _psf_choice.choose(image, args, self.kernels, self.saved)
        for note in choice.notes:
            tell(note)
        if "optics" in choice.origin and "S" not in image.axes:
            image = replace(image, optics=choice.origin["optics"])
        source = source | {"provenance": image.provenance or None}
        notes = {
            "psf": choice.origin,
            "source": source,
            "assumed": image.assumed,
            "fingerprint": mark,
        }
        return Work(image, choice.psf, choice.options | self.given, notes, name, tell)

    def choose_again(self, image: io.Image) -> Choice:
        """For an image that is as its run read it."""
        return _psf_choice.choose(image, self.args, self.kernels, self.saved)

    def teller(self, name: str) -> Tell:
        return lambda text: None if self.args.quiet else say(f"{name}: {text}")

    def wants_volumes(self) -> bool:
        """Whether the options speak of a Z axis."""
        args, saved = self.args, self.saved.psf if self.saved else None
        kernels = [one.data for file in self.kernels for one in psfs_in(file)]
        kernels = kernels or (saved if isinstance(saved, list) else [saved])
        kernels = [k.kernel() if hasattr(k, "kernel") else k for k in kernels]
        return (
            "Z" in (args.axes or "").upper()
            or any(len(values or ()) == 3 and values[0] for values in (args.sigma, args.spacing))
            or any(getattr(kernel, "ndim", 0) == 3 for kernel in kernels)
        )

    def restore(self, job: batch.FileOrder) -> Generator[tuple[float, str], None, None]:
        works = []
        for image, name, record in zip(job.images, job.names, job.records, strict=True):
            with plain_warnings(f"{name}: "):
                works.append(self.work(image, record["source"], record["fingerprint"], name))
        series = sum(work.image.sizes.get("R", 1) for work in works)
        if series > 1 and _kinds.suffix_of(job.output) in (".tif", ".tiff"):
            works[0].tell(f"ImageJ shows the first of {series} series, and Bio-Formats all.")
        # A replay stays in memory if it can, because streaming may tile where the widget did not.
        args = self.args
        stream = True if args.memory or args.scheduler else False if args.settings else None
        yield from restore_to_output(
            works,
            job.output,
            overwrite=job.overwrite,
            stream=stream,
            bits=args.bits,
            scope=lambda work: plain_warnings(f"{work.name}: "),
        )


def _checksums(kernels: Any) -> list[Any]:
    listed = kernels if isinstance(kernels, list) else [kernels]
    return [
        (k.shape, hashlib.sha256(k.tobytes()).hexdigest())
        if hasattr(k, "tobytes")
        else k is not None and k
        for k in listed
    ]


def _inputs(args: argparse.Namespace, volumes: bool) -> list[batch.Input]:
    inputs = batch.find_inputs(args.inputs, volumes=volumes)
    if not (volumes or args.quiet) and (first := batch.numbered_planes(inputs)):
        say(
            f"{first} and the planes numbered like it are restored one by one. "
            "If they are a stack, pass --axes ZYX."
        )
    for component in ("phase", "imaginary"):
        if partner := getattr(args, component):
            if len(inputs) > 1:
                raise InputError(f"--{component} goes with one input. For several, use --complex.")
            return [batch.with_partner(inputs[0], partner.expanduser(), component)]
    return batch.joined(inputs) if args.complex else inputs


def _show(report: batch.FileNews, quiet: bool) -> None:
    if report.state is Outcome.FAILED:
        say(f"{report.name}: error: {report.message}")
    elif report.state is Outcome.PASSED_OVER:
        say(f"{report.name}: passed over: {report.message}")
    elif not quiet:
        say(f"{report.name}: {report.message}")


def run(args: argparse.Namespace) -> int:
    recipe, tally = _Recipe(args), Counter[Outcome]()
    inputs = _inputs(args, recipe.wants_volumes())
    reports = batch.run(
        inputs,
        batch.name_outputs(inputs, args.output, args.format),
        recipe.restore,
        settings=recipe.settings,
        sources=recipe.sources,
        series=args.series,
        overwrite=args.overwrite,
        methods=args.report,
    )
    summary = Summary(
        inputs, recipe.choose_again, {k: v for k, v in recipe.given.items() if k in MAPS}
    )
    *before, count = accumulate((not one.passed_over for one in inputs), initial=0)
    with cluster(args.scheduler), progress(count, args.quiet) as advance, closing(reports):
        for report in reports:
            summary.hear(report)
            if not inputs[report.number].passed_over:
                stage = report.message if report.state is Outcome.RUNNING else ""
                advance(before[report.number], report.share, stage)
            if report.state is not Outcome.RUNNING:
                tally[report.state] += 1
                _show(report, args.quiet)
    if args.report and summary.results:
        with working("Report", args.quiet) as tell:
            path = summary.write(tell)
        if not args.quiet:
            say(f"Wrote {path}")
    if tally.total() > 1 and (tally[Outcome.FAILED] or not args.quiet):
        shown = [Outcome.WRITTEN, Outcome.SKIPPED, Outcome.FAILED]
        shown += [Outcome.PASSED_OVER] * bool(tally[Outcome.PASSED_OVER])
        say(", ".join(f"{tally[state]} {state}" for state in shown) + ".")
    return int(
        bool(tally[Outcome.FAILED]) or not (tally[Outcome.WRITTEN] or tally[Outcome.SKIPPED])
    )
