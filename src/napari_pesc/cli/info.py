"""`napari-pesc info`: print what was read from files, and what was assumed."""

from __future__ import annotations

import argparse
import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .. import batch, io
from .._errors import InputError
from ..io import _axes, _record
from ..io.image import acquisition_to_json
from ..io.psf_choice import optics_text
from . import _options
from ._report import plain_warnings, say


def add_parser(subparsers: Any) -> argparse.ArgumentParser:
    parser = subparsers.add_parser(
        "info",
        help="show a file's axes, voxel size, optics and provenance",
        description="Show what is read from each file, and what has to be assumed.",
    )
    parser.add_argument("inputs", nargs="+", metavar="IN", help="files or folders")
    add = parser.add_mutually_exclusive_group().add_argument
    add("--json", action="store_true", help="print a line of JSON for each series")
    add("--methods", action="store_true", help="print how a result was made, as text for a paper")
    _options.add_image_arguments(parser)
    return parser


def _step(size: float | None, unit: str | None) -> str:
    return f"{size:.6g} {unit or '(no unit)'}" if size else "unknown"


def _scan_rows(image: io.Image) -> Iterator[tuple[str, str]]:
    if image.component:
        yield "component", image.component
    if found := image.sampling:
        parts = [found.dimensions and f"{found.dimensions}-D"]
        for axis, letter in enumerate(image.axes):
            role, count = found.encoding[axis], found.matrix[axis]
            cut = f" (partial Fourier {found.partial_fourier[axis] or 'unstated'})"
            if count or role in ("frequency", "phase"):
                parts.append(f"{letter} {role} {count or 'unstated'}" + cut * found.partial[axis])
        parts.append(found.filter and f"filter {found.filter}")
        yield "k-space", ", ".join(str(part) for part in parts if part)
    if image.gradients is not None:
        yield "b-values", ", ".join(f"{b:g}" for b in np.unique(image.gradients[:, 0].round()))


def _rows(image: io.Image) -> Iterator[tuple[str, str]]:
    yield "axes", image.axes
    yield "shape", f"{image.shape} {image.data.dtype}"
    steps = dict(zip(image.axes, map(_step, image.spacing, image.units), strict=True))
    yield "voxel size", ", ".join(f"{a} {step}" for a, step in steps.items() if a in _axes.SPACE)
    if "T" in steps:
        yield "time step", steps["T"]
    for channel in range(max(len(image.optics), len(image.channel_names))):
        parts = [*image.channel_names[channel : channel + 1]]
        parts += map(optics_text, image.optics[channel : channel + 1])
        light = " (transmitted light)" * any(image.transmitted[channel : channel + 1])
        yield f"channel {channel}", ": ".join(filter(None, parts)) + light
    for number, (*place, unit) in enumerate(image.stage_positions):
        parts = [f"{a} {at:.8g}" for a, at in zip("xyz", place, strict=True) if at is not None]
        yield "stage" * (not number), f"{', '.join(parts)} {unit or '(no unit)'}"
    yield from _scan_rows(image)
    if not image.optics and image.affine is None:
        yield "optics", "none in the file"
    if image.affine is not None:
        for label, row in zip(
            ["affine (RAS)", "", ""], np.round(image.affine, 4) + 0, strict=False
        ):
            yield label, " ".join(f"{value:10.4f}" for value in row)
    for note in image.assumed:
        yield "note", note
    for key, value in image.provenance.items():
        if isinstance(value, dict):
            value = {name: item for name, item in value.items() if item is not None}
        yield (
            ("provenance" if key == next(iter(image.provenance)) else ""),
            f"{key}: {json.dumps(value, default=str)}",
        )


def _json(path: Path, number: int, image: io.Image) -> str:
    names = ("name", "axes", "shape", "spacing", "units", "origin", "channel_names", "optics")
    fields = {name: getattr(image, name) for name in (*names, "affine", "assumed", "provenance")}
    fields |= acquisition_to_json(image)
    head = {"version": 1, "path": path, "series": number, "dtype": str(image.data.dtype)}
    return json.dumps(_record.plain(head | fields))


def _show(path: Path, images: list[io.Image], args: argparse.Namespace) -> None:
    for number in range(len(images)) if args.series is None else [args.series]:
        image = _options.as_told(io.reading.pick(images, number, path), args)
        if args.json:
            say(_json(path, number, image), sys.stdout)
            continue
        if args.methods:
            say(io.methods_text(image.provenance), sys.stdout)
            continue
        title = (
            f"{path}, series {number} of {len(images)}: {image.name}"
            if len(images) > 1
            else str(path)
        )
        rows = (f"  {label:<13}{text}" for label, text in _rows(image))
        say("\n".join([title, *rows]), sys.stdout)


def run(args: argparse.Namespace) -> int:
    status = 0
    volumes = "Z" in (args.axes or "").upper()
    inputs = batch.find_inputs(args.inputs, volumes=volumes, results_too=True)
    for one in inputs:
        if one.passed_over:
            say(f"{one.path}: passed over: {one.passed_over}.")
            continue
        try:
            with plain_warnings(f"{one.path}: "):
                _show(one.path, one.read(), args)
        except InputError as error:
            say(f"{one.path}: error: {error}")
            status = 1
    return status or int(all(one.passed_over for one in inputs))
