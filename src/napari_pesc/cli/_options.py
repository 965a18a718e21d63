"""The library's options on the command line, and those of a settings file fitted to an image."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from .. import io
from .._errors import InputError, warn
from ..calibrate.calibration import CORRECTIONS
from ..calibrate.camera import MAPS
from ..io import _axes
from ..io.camera_maps import read_map
from ..io.geometry import geometry, space_of, voxel_size
from ..io.typed import looks_reversed
from ._arguments import noise_model, numbers, word

_LIBRARY = (
    *("method", "cost", "boundary", "offset", "noise", "strength", "nonnegative", "slab"),
    *("max_iterations", "workers", "tile", "memory", "uncorrected"),
)


def add_image_arguments(parser: argparse.ArgumentParser) -> Any:
    group = parser.add_argument_group("how to read the input")
    group.add_argument("--axes", help="a letter for each axis as `info` shows it, such as TZCYX")
    group.add_argument("--series", type=int, metavar="N", help="only this series, counted from 0")
    group.add_argument(
        "--spacing", type=numbers, metavar="Z,Y,X", help="the voxel size, in place of the file's"
    )
    group.add_argument(
        "--unit",
        type=word,
        choices=["um", "nm", "mm"],
        help="of --spacing; by default mm for MRI, else um",
    )
    return group


def add_map_arguments(add: Any) -> None:
    add("--dark", type=Path, metavar="FILE", help="a dark frame, or a series of them")
    add("--flat", type=Path, metavar="FILE", help="an image of an even specimen")
    add("--read-noise", type=Path, metavar="FILE", help="each pixel's rms noise in the dark")
    add("--bad-pixels", type=Path, metavar="FILE", help="a mask, non-zero at pixels to leave out")


def add_library_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the method (all chosen from the data by default)").add_argument
    add("--strength", type=float, help="below 1 is sharper, above 1 smoother")
    add("--method", type=word, help="pesc, pesc-2014, ftl or richardson-lucy")
    add("--cost", type=word, help="auto, tv, fv, l1, l2 or entropy")
    add(
        "--boundary",
        type=word,
        choices=["open", "periodic"],
        help="open: the scene goes on outside",
    )
    add("--offset", type=numbers, help="the camera's zero level, or one for each channel")
    add(
        "--noise",
        type=noise_model,
        action="append",
        help="SIGMA, rician:SIGMA or camera:GAIN,READ_NOISE,OFFSET; repeat for each channel",
    )
    add("--nonnegative", action=argparse.BooleanOptionalAction, help="stay above the offset")
    add("--slab", type=float, help="pesc-2014: the hyperslabs' half-width in noise sigmas")
    add("--max-iterations", type=int, metavar="N", help="a limit for each frame")
    add = parser.add_argument_group("flaws of the acquisition").add_argument
    add_map_arguments(add)
    add(
        "--uncorrected",
        type=lambda text: [word(name.strip()) for name in text.split(",")],
        action="extend",
        metavar="NAMES",
        help=f"corrections to switch off: all, or any of {', '.join(CORRECTIONS)}",
    )
    add = parser.add_argument_group("large stacks").add_argument
    add("--memory", metavar="SIZE", help="work from disk within this much, such as 2GB; resumable")
    add("--tile", type=numbers, metavar="Z,Y,X", help="the shape of the tiles")
    add("--workers", type=int, metavar="N", help="threads; by default one for each core")
    add("--scheduler", metavar="ADDRESS", help="run the blocks on a dask.distributed cluster")


def map_files(args: argparse.Namespace) -> dict[str, Path]:
    return {name: path.expanduser() for name in MAPS if (path := getattr(args, name))}


def given_options(args: argparse.Namespace) -> dict[str, Any]:
    values = {name: getattr(args, name) for name in _LIBRARY if getattr(args, name) is not None}
    values |= {name: read_map(name, path) for name, path in map_files(args).items()}
    return {
        k: v[0] if isinstance(v, list | tuple) and len(v) == 1 else v for k, v in values.items()
    }


def by_space(name: str, values: tuple[float, ...], image: io.Image) -> dict[str, float]:
    """Values given as Z,Y,X or Y,X, or one for all, by axis letter."""
    space = space_of(image)
    letters = {1: space, len(space): space}.get(len(values), _axes.SPACE[-len(values) :])
    if len(values) > 3:
        raise InputError(f"{name} has {len(values)} values. Give one, or Y,X, or Z,Y,X.")
    return dict(zip(letters, values * len(letters) if len(values) == 1 else values, strict=True))


def unit_for(image: io.Image, args: argparse.Namespace) -> str:
    return args.unit or ("mm" if "mm" in image.units or image.affine is not None else "um")


def as_told(image: io.Image, args: argparse.Namespace) -> io.Image:
    """`image` under --axes and --spacing."""
    if args.axes:
        image = image.with_axes(args.axes)
    if not args.spacing:
        return image
    if looks_reversed(image, args.spacing):
        x, y, z = (f"{size:g}" for size in args.spacing)
        warn(f"A voxel size is Z,Y,X, so these pixels are not square. Did you mean {z},{y},{x}?")
    return image.with_spacing(by_space("--spacing", args.spacing, image), unit_for(image, args))


def with_saved_axes(image: io.Image, saved: str | None) -> io.Image:
    """The widget's reading of the axes, where it can be a reading of this image's."""
    saved = (saved or "").upper().replace("I", "Q")
    if (
        len(saved) != len(image.axes)
        or not set(saved) <= set(_axes.LETTERS)
        or saved.count("Q") > 1
    ):
        return image
    if saved != image.axes and not image.axes_guessed:
        both = f"The settings have the axes {saved}, and the file has {image.axes}"
        if set(saved) == set(image.axes):  # another reader's order of the same axes
            warn(f"{both}: used the file's. Pass --axes to choose.")
            return image
        warn(f"{both}: used the settings'. Pass --axes to choose.")
    return image.with_axes(saved)


def saved_options(saved: io.SavedSettings, image: io.Image, new_spacing: bool) -> dict[str, Any]:
    """The saved options for an image that may have other outer axes than the layer had."""
    options = dict(saved.options)
    old = options.pop("axes", image.axes).upper()
    if old != image.axes and (len(old) != len(image.axes) or set(old) == set(image.axes)):
        for name in ("spacing", "tile"):
            if np.ndim(options.get(name, 0)) and len(options[name]) in (
                len(old),
                len(old.strip("S")),
            ):
                values = dict(zip(old, options[name], strict=False))
                options[name] = tuple(values.get(letter, 1) for letter in image.axes)
    options["axes"] = image.axes
    if "spacing" not in options:
        if new_spacing:
            options |= geometry(image, _axes.SPACE)
        return options
    spacing = np.atleast_1d(options["spacing"])
    inner = [letter for letter in image.axes if letter in _axes.SPACE][-len(spacing) :]
    letters = image.axes if len(spacing) >= len(image.axes.strip("S")) else inner
    used = {a: s for a, s in zip(letters, spacing, strict=False) if a in space_of(image)}
    own = voxel_size(image, "".join(used))
    if own and not np.allclose(own, list(used.values()), rtol=0.01, atol=0):
        if new_spacing:
            options.setdefault("psf_spacing", options["spacing"])
            return options | geometry(image, "".join(used))
        shown = [", ".join(f"{size:.4g}" for size in sizes) for sizes in (used.values(), own)]
        warn(
            f"The settings are for voxels of {shown[0]} um, and the file says {shown[1]} um: "
            "used the settings'. Pass --spacing to resample the PSF to other voxels."
        )
    return options
