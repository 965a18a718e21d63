"""What the command line says of the blur. `io.psf_choice` makes the PSF of it."""

from __future__ import annotations

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .. import io, psf
from .._errors import InputError, warn
from ..calibrate.psf_fit import AUTO
from ..io import psf_choice
from ..io._mri_choice import FIELDS as _KSPACE
from ..io.presets import Preset
from ..psf._kspace import FILTERS
from ..psf._optics import MODALITIES
from ._arguments import numbers, wavelengths, word
from ._options import as_told, by_space, saved_options, unit_for

OPTICS = {
    "na": "the numerical aperture",
    "wavelength": "the emission in um, or one for each channel",
    "excitation": "the excitation in um, or one for each channel",
    "immersion_index": "air 1.0, water 1.333, oil 1.515",
    "sample_index": "the specimen's refractive index",
    "pinhole": "a confocal's, in Airy units",
    "sheet_thickness": "a light sheet's FWHM in um",
}
MORE_OPTICS = {
    "pinhole_spacing": "a spinning disk's, in pinhole diameters",
    "depletion": "the STED beam's wavelength",
    "saturation_factor": "the STED beam's crest over the intensity that halves the light",
}
_WAVELENGTHS = ("wavelength", "excitation", "depletion")
_FIELDS = (*OPTICS, *MORE_OPTICS, "modality", "depth", "towards_coverslip", *_KSPACE)
_GEOMETRY = ("axes", "psf_axes", "spacing", "psf_spacing")


def _flag(name: str) -> str:
    return "--psf-as-is" if name == "clean_psf" else f"--{name.replace('_', '-')}"


def _psf_argument(text: str) -> str:
    """A file's name stays as it is."""
    return word(text) if word(text) in (AUTO, "none") and not Path(text).exists() else text


def add_psf_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the PSF (give --psf, --sigma or --settings)")
    one = group.add_mutually_exclusive_group()
    one.add_argument(
        "--psf",
        action="append",
        type=_psf_argument,
        metavar="FILE",
        help="a file (repeat for each channel); `auto` to fit the optics or an MRI's k-space to "
        "the image, or else to estimate the blur; or `none` to denoise",
    )
    one.add_argument(
        "--sigma", type=numbers, metavar="PIXELS", help="a Gaussian: one value, Y,X or Z,Y,X"
    )
    add = group.add_argument
    add(
        "--settings",
        type=Path,
        metavar="FILE",
        help="a .toml from the widget, or a result whose fitted PSF is to be reused",
    )
    add("--no-fit", action="store_true", default=None, help="keep the optics' textbook PSF")
    add("--psf-as-is", action="store_true", help="do not clean a PSF that looks measured")
    add("--psf-spacing", type=numbers, metavar="Z,Y,X", help="the PSF file's voxel size")
    add("--psf-axes", metavar="AXES", help="the PSF file's axes, such as CZYX")
    add = parser.add_argument_group("optics for --psf auto, in place of the file's").add_argument
    for name, meaning in (OPTICS | MORE_OPTICS).items():
        parse = wavelengths if name in _WAVELENGTHS else numbers
        add(_flag(name), type=parse, metavar="X", help=meaning)
    add("--modality", type=word, choices=MODALITIES)
    add("--depth", type=float, metavar="UM", help="from the coverslip; fitted unless given")
    add("--towards-coverslip", action=argparse.BooleanOptionalAction, help="as the planes run")
    add = parser.add_argument_group("MRI for --psf auto, in place of the header's").add_argument
    add("--matrix", type=numbers, metavar="Y,X", help="the acquired samples, or Z,Y,X; 0 estimates")
    add("--filter", type=word, choices=FILTERS, help="the window on k-space")
    add(
        "--partial-fourier",
        type=numbers,
        metavar="SHARE",
        help="such as 0.75, or one for each axis",
    )
    add("--dimensions", type=int, choices=(2, 3), help="2 for slices, 3 for a volume")


def add_preset_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("a microscope that was saved in napari").add_argument
    add("--preset", metavar="NAME", help="fills what a file does not state; implies --psf auto")
    add(
        "--preset-overrules",
        action="store_true",
        default=None,
        help="use the preset's values where a file states others",
    )


def read_preset(args: argparse.Namespace) -> Preset | None:
    if args.preset is None:
        if args.preset_overrules:
            raise InputError("--preset-overrules has an effect only with --preset.")
        return None
    if not (args.psf or args.sigma or args.settings):
        args.psf = [AUTO]
    return Preset.named(args.preset, bool(args.preset_overrules))


def with_preset(args: argparse.Namespace, preset: Preset, image: io.Image) -> argparse.Namespace:
    """The arguments for one image. What was given as a flag stays."""
    given = {name for name, value in vars(args).items() if value is not None}
    own = replace(preset, values={k: v for k, v in preset.values.items() if k not in given})
    keywords, conflict = own.for_image(image.with_axes(args.axes) if args.axes else image)
    if conflict:
        warn(conflict + " Pass --preset-overrules for the preset's." * (not preset.overrules))
    values = vars(args).copy()
    if args.psf == [AUTO]:
        values |= keywords.get("optics", {}) | ({"no_fit": True} if "fit" in keywords else {})
    if (sizes := keywords.get("spacing")) is not None:
        factor = {"nm": 1000, "mm": 0.001}.get(args.unit, 1)
        values["spacing"] = tuple(factor * size for size in np.atleast_1d(sizes).tolist())
    return argparse.Namespace(**values)


def psf_files(args: argparse.Namespace) -> list[Path]:
    return [] if args.psf in (None, [AUTO], ["none"]) else [Path(name) for name in args.psf]


def _refuse_decimal_comma(name: str, values: tuple[float, ...]) -> None:
    """Two whole numbers are one with a decimal comma, unless both could be meant."""
    if len(values) != 2 or not all(value.is_integer() for value in values) or values[1] < 1:
        return
    if values[0] == 0 or (name in ("na", "immersion_index", "sample_index") and values[1] > 1):
        first, second = map(int, values)
        other = f", or 0,0,{second} to blur along X alone" * (name == "sigma")
        raise InputError(
            f"{_flag(name)} {first},{second} may be one number with a decimal comma, or two. "
            f"Write {first}.{second} for the one{other}."
        )


def check_psf_arguments(args: argparse.Namespace) -> None:
    """Refuse options that would have no effect, so that nobody believes they were used."""
    if not (args.psf or args.sigma or args.settings):
        raise InputError(
            "Give the blur: --psf FILE, --psf auto, --sigma PIXELS or --settings FILE."
        )
    if args.sigma and (min(args.sigma) < 0 or max(args.sigma) == 0):
        raise InputError("--sigma has to be above zero. To denoise only, pass --psf none.")
    for name in ("sigma", *OPTICS):
        _refuse_decimal_comma(name, getattr(args, name) or ())
    for names, allowed, needs in [
        (_FIELDS, args.psf == [AUTO], "--psf auto"),
        (["no_fit"], args.psf == [AUTO] or args.settings, "--psf auto"),
        (["psf_spacing", "psf_axes"], psf_files(args), "--psf FILE"),
        (["unit"], args.spacing or args.psf_spacing, "--spacing"),
    ]:
        for name in names:
            if getattr(args, name) is not None and not allowed:
                raise InputError(f"{_flag(name)} has an effect only with {needs}.")


def _typed_optics(args: argparse.Namespace) -> dict[str, Any]:
    return {name: value for name in _FIELDS if (value := getattr(args, name, None)) is not None}


def optics_of(image: io.Image, args: argparse.Namespace) -> list[psf.Optics]:
    """For `psf`, which applies the depth and the direction itself."""
    typed = {
        k: v for k, v in _typed_optics(args).items() if k in (*OPTICS, *MORE_OPTICS, "modality")
    }
    return psf_choice.optics_of(image, typed, _flag)


def read_psfs(args: argparse.Namespace) -> list[io.Image]:
    paths = psf_files(args)
    files = [replace(io.read(p, axes=args.psf_axes, lazy=False), name=p.name) for p in paths]
    for file in files:
        psf_choice.psfs_in(file)  # so that an unfit one is refused before any input is touched
    return files


def choose(
    image: io.Image,
    args: argparse.Namespace,
    files: list[io.Image],
    saved: io.SavedSettings | None = None,
) -> psf_choice.Choice:
    """For an image that is already `as_told`, with the `files` of `read_psfs`."""
    blur: Any = None
    if args.sigma:
        blur = psf_choice.Gaussian(by_space("--sigma", args.sigma, image))
    elif args.psf == [AUTO]:
        blur = AUTO
        if len(args.spacing or ()) == 3:
            psf_choice.need_depth(image, "--spacing has a step along Z", "give only Y,X", _flag)
    elif files:
        if args.psf_spacing and not any(image.spacing_um):
            raise InputError("--psf-spacing needs the image's voxel size. Give --spacing as well.")
        told = argparse.Namespace(axes=None, spacing=args.psf_spacing, unit=unit_for(image, args))
        blur = [as_told(one, told) for file in files for one in psf_choice.psfs_in(file, image)]
    elif saved and not args.psf:
        options = saved_options(saved, image, bool(args.spacing))
        options |= {"fit": False} if args.no_fit else {}
        origin = {"kind": "settings", "name": args.settings.name}
        return psf_choice.keeping_transmitted(image, psf_choice.Choice(saved.psf, options, origin))
    choice = psf_choice.choose_psf(
        image,
        blur,
        optics=_typed_optics(args),
        fit=not args.no_fit,
        clean=not args.psf_as_is,
        spell=_flag,
    )
    # With another PSF, the saved geometry no longer applies.
    kept = {k: v for k, v in (saved.options if saved else {}).items() if k not in _GEOMETRY}
    return replace(choice, options=kept | choice.options)
