"""From what the user says of the blur to the PSF and geometry of a run, for shell and widgets.

They collect values and show the notes. Every choice is made here.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import cycle
from typing import Any

import numpy as np

from .. import psf
from .._errors import InputError, warn
from ..calibrate import psf_fit
from ..psf import _sets
from ..psf._plausible import OTF_REMEDY, check_order
from ..stacks import Result
from ..stacks.request.psfs import KEEP, is_keep
from . import _history
from ._axes import SPACE, arrange
from ._mri_choice import FIELDS, is_mri, kspace_of
from .geometry import geometry, in_order_of, sizes_of, space_of, voxel_size
from .image import Image, reordered

Spell = Callable[[str], str]  # from an option's name to how this user gives it, such as "--na"

_MOST_BEAD_VOXELS = 2**28  # a larger PSF is not read to see whether it looks measured
_OTF_NAME = re.compile(r"(?<![a-z])otf(?![a-z])", re.IGNORECASE)


@dataclass(frozen=True)
class Gaussian:
    sigma: Mapping[str, float]  # in pixels, by axis letter


@dataclass(frozen=True)
class Choice:
    """``deconvolve(image.data, choice.psf, **choice.options)`` is the run."""

    psf: Any
    options: dict[str, Any]
    origin: dict[str, Any]  # for the provenance
    notes: list[str] = field(default_factory=list)  # to be shown
    cleaning: str = ""  # the one of them on a measured PSF

    def fitted(self, result: Result) -> Choice:
        """With the models that a run has fitted in place of the descriptions, to be saved."""
        models = [calibration.psf_model for calibration in result.calibrations]
        if not any(models):
            return self
        given = self.psf if isinstance(self.psf, list) else [self.psf] * len(models)
        remaining = iter(models)
        entries = [entry if is_keep(entry) else next(remaining) or entry for entry in given]
        options = self.options | {"axes": result.axes}
        return replace(self, psf=entries if len(entries) > 1 else entries[0], options=options)

    def kernels_on(self, image: Image) -> Any:
        """A choice of arrays on the image's voxels and spatial axes, as `simulate` takes them."""
        space, letters = in_order_of(image, SPACE), self.options.get("psf_axes", "")

        def kernel(entry: Any) -> np.ndarray:
            if entry is None or is_keep(entry):
                return np.ones((1,) * len(space))
            entry = _resampled(image, entry, self.options)
            return arrange(entry, letters, space) if letters else entry

        if self.psf is None:
            return None
        return list(map(kernel, self.psf)) if isinstance(self.psf, list) else kernel(self.psf)


def choose_psf(
    image: Image,
    blur: Any,
    *,
    optics: Mapping[str, Any] | None = None,
    fit: bool = True,
    clean: bool = True,
    spell: Spell = "{}=".format,
) -> Choice:
    """The PSF for an image that carries any axes and voxel size that were typed.

    Parameters
    ----------
    blur : "auto", Gaussian, Image, description, fitted model or None; or a list of them
        "auto" fits the image's optics or an MRI's k-space, or else estimates the blur. An `Image`
        is a PSF, or one for each channel. None denoises. A list may leave out the
        transmitted-light channels.
    optics : dict
        For "auto", fields of `Optics` in place of the file's: one value, or one for each channel.
        For an MRI, fields of `Kspace` as Y, X or Z, Y, X, and "dimensions", 2 or 3.
    fit, clean : bool
        Whether optics are fitted to the image, and a PSF that looks measured is cleaned.
    """
    if blur is None:
        return Choice(None, geometry(image, SPACE), {"kind": "none"})
    if psf_fit.is_auto(blur):
        return _automatic(image, optics or {}, fit, spell)
    if isinstance(blur, Gaussian):
        choice = _gaussian(image, blur.sigma, spell)
    else:
        choice = _given(image, blur if isinstance(blur, list) else [blur], fit, clean, spell)
    return keeping_transmitted(image, choice)


def keeping_transmitted(image: Image, choice: Choice) -> Choice:
    """With any transmitted-light channel kept as it is, unless it was given a PSF of its own."""
    if choice.psf is None or (
        isinstance(choice.psf, list) and len(choice.psf) == _channel_count(image)
    ):
        return choice
    return _around(image, transmitted(image, image.optics), choice, "a PSF")


def _channel_count(image: Image) -> int:
    return image.sizes.get("C") or image.sizes.get("S", 1)


def transmitted(image: Image, optics: Sequence[psf.Optics]) -> list[int]:
    """The channels that the file marks so, or else those with no wavelength while others have."""
    count = image.sizes.get("C", 1)
    marked = [c for c, mark in enumerate(image.transmitted) if mark]
    dark = [c for c, entry in enumerate(optics) if not (entry.wavelength or entry.excitation)]
    found = marked or (dark if len(optics) == count else [])
    return found if len(found) < count else []


def _around(image: Image, kept: list[int], choice: Choice, remedy: str) -> Choice:
    """A choice for the other channels, with "keep" put in for those of transmitted light."""
    count, entries = _channel_count(image), choice.psf
    entries = entries if isinstance(entries, list) else [entries]
    if not kept or len(entries) not in (1, count - len(kept)):
        return choice
    notes, remaining = list(choice.notes), cycle(entries)
    for c in kept:
        name = f"Channel {c}" + "".join(f" ({n})" for n in image.channel_names[c : c + 1] if n)
        if any(image.transmitted):
            notes.append(f"{name} is transmitted light, so it is copied unchanged.")
        else:
            warn(
                f"{name} has no wavelength, as is usual for transmitted light, so it is copied "
                f"unchanged. If it is fluorescence, give {remedy} for each channel."
            )
    listed = [KEEP if c in kept else next(remaining) for c in range(count)]
    return replace(choice, psf=listed, origin=choice.origin | {"kept": kept}, notes=notes)


def optics_of(image: Image, typed: Mapping[str, Any], spell: Spell) -> list[psf.Optics]:
    """Each channel's optics: the file's, with the typed values in their place."""
    count, optics = _channel_count(image), list(image.optics or [psf.Optics()])
    optics = optics if len(optics) == count else optics[:1] * count
    lit = [c for c in range(count) if c not in transmitted(image, optics)]
    for name, given in typed.items():
        values = list(given) if isinstance(given, list | tuple) else [given]
        if len(values) not in (1, len(lit), count):
            raise InputError(
                f"{spell(name)} has {len(values)} values, and the image has "
                f"{count} channel{'s' * (count > 1)}. Give one, or one for each."
            )
        channels = lit if 1 < len(values) < count else range(count)
        for c, value in zip(channels, cycle(values)):
            optics[c] = replace(optics[c], **{name: value})
    return optics


def optics_text(optics: psf.Optics) -> str:
    parts = [
        optics.modality,
        optics.na and f"NA {optics.na:.3g}",
        optics.immersion_index and f"immersion index {optics.immersion_index:.4g}",
        optics.sample_index and f"sample index {optics.sample_index:.4g}",
        optics.wavelength and f"emission {optics.wavelength * 1000:.0f} nm",
        optics.excitation and f"excitation {optics.excitation * 1000:.0f} nm",
        optics.pinhole and f"pinhole {optics.pinhole:.2f} AU",
        optics.sheet_thickness and f"sheet {optics.sheet_thickness:.3g} um",
    ]
    return ", ".join(str(part) for part in parts if part) or "no optics"


def _missing(optics: Mapping[int, psf.Optics], in_depth: bool, spell: Spell) -> list[str]:
    lacking: dict[tuple[str, str], list[str]] = {}
    for channel, entry in optics.items():
        light = "excitation" if entry.modality == "two-photon" else "wavelength"
        needs = {"na": "the NA", light: f"the {light.replace('wavelength', 'emission')} wavelength"}
        if in_depth:
            needs["immersion_index"] = "the immersion index"
        if in_depth and entry.modality == "light-sheet":
            needs["sheet_thickness"] = "the sheet thickness"
        for name, words in needs.items():
            if getattr(entry, name) is None:
                lacking.setdefault((name, words), []).append(str(channel))
    return [
        words + f" of channel {' and '.join(cs)}" * (len(cs) < len(optics)) + f" ({spell(name)})"
        for (name, words), cs in lacking.items()
    ]


def _unlike_its_optics(image: Image) -> str:
    """The start of a sentence on why the PSF of the image's optics is not its blur, or ""."""
    if image.transmitted and all(image.transmitted):
        return "Transmitted light does not have the PSF of fluorescence"
    if _history.outresolves_its_lens(image):
        return "The lens's PSF is wider than that of a reconstruction"
    return ""


def _automatic(image: Image, typed: Mapping[str, Any], fit: bool, spell: Spell) -> Choice:
    if set(typed) & set(FIELDS) or (is_mri(image) and not typed):
        sampling, letters, notes = kspace_of(image, typed, spell)
        options = geometry(image, letters) | {"psf_axes": letters} | ({} if fit else {"fit": False})
        return Choice(sampling, options, {"kind": "kspace"}, notes)
    space, optics = space_of(image), optics_of(image, typed, spell)
    kept, spacing = transmitted(image, optics), voxel_size(image, space)
    lit = {channel: entry for channel, entry in enumerate(optics) if channel not in kept}
    options = geometry(image, space) | {"psf_axes": space}
    if (unlike := _unlike_its_optics(image)) and fit and not typed:
        note = f"{unlike}, so the blur is estimated from the image alone."
        choice = Choice(psf_fit.AUTO, options, {"kind": "estimated"}, [note])
        return _around(image, kept, choice, spell("wavelength"))
    missing = [f"the voxel size ({spell('spacing')})"] * (spacing is None)
    if spacing is None or _missing(lit, "Z" in space, spell):
        if typed or not fit:
            lacks = "; ".join(missing + _missing(dict(enumerate(optics)), "Z" in space, spell))
            raise InputError(f"The PSF from the optics lacks {lacks}. Give these, or a PSF.")
        note = "The file states no optics, so the blur is estimated from the image alone."
        if any(entry.na for entry in optics):
            lacks = "; ".join(missing + _missing(lit, "Z" in space, spell))
            note = f"The optics lack {lacks}, so the blur is estimated from the image alone."
        choice = Choice(psf_fit.AUTO, options, {"kind": "estimated"}, [note])
        return _around(image, kept, choice, spell("wavelength"))

    entries: list[Any] = list(lit.values())
    coarse = []  # most files are, and nothing can be done about it now
    if fit and space in ("YX", "ZYX"):
        for message in psf.doubts(min(entries, key=lambda entry: entry.wavelength or 0), spacing):
            if message.startswith("Undersampled"):
                coarse.append(message)
            else:
                warn(message)
        entries = entries[:1] if len(set(entries)) == 1 else entries
    else:
        entries = _sets.for_channels(entries, spacing, space)
    notes = [f"PSF of channel {channel}: {optics_text(entry)}." for channel, entry in lit.items()]
    if len(entries) == 1 and not kept:
        notes = [f"PSF: {optics_text(optics[0])}."]
    notes += coarse
    if unlike:
        notes.append(f"{unlike}, but it is used as asked.")
    if fit and not psf_fit.kind_of(entries[0]):
        notes.append(
            "A vertical section says too little to fit the lens: the PSF is the textbook's."
        )
    origin = {"kind": "optics", "optics": optics, "kept": kept}
    choice = Choice(entries if len(entries) > 1 else entries[0], options, origin, notes)
    return _around(image, kept, choice, spell("wavelength"))


def need_depth(image: Image, what: str, remedy: str, spell: Spell) -> None:
    if "Z" not in space_of(image):
        raise InputError(
            f"{what}, and the image of shape {image.shape}, read as {image.axes}, has no planes "
            f"along Z. Open the planes as one stack, name their axis with {spell('axes')}, "
            f"or {remedy}."
        )


def _gaussian(image: Image, sigma: Mapping[str, float], spell: Spell) -> Choice:
    if sigma.get("Z"):
        need_depth(image, f"{spell('sigma')} has a width along Z", "give only Y,X", spell)
    widths = {a: width for a, width in sigma.items() if width and a in space_of(image)}
    if not widths:
        raise InputError(f"{spell('sigma')} blurs none of the axes {image.axes}. Check both.")
    kernel, letters = psf.gaussian(sigma=tuple(widths.values())), "".join(widths)
    options = geometry(image, letters) | {"psf_axes": letters}
    return Choice(kernel, options, {"kind": "gaussian", "sigma": widths})


def psfs_in(file: Image, image: Image | None = None) -> list[Image]:
    """A PSF's file or layer as an image for each channel, with spatial axes only. Still lazy."""
    if file.data.dtype.kind == "c":
        raise InputError(f"The PSF {file.name} is complex, as an OTF is. {OTF_REMEDY}")
    if len(file.axes) == 3 and "S" not in file.axes and file.axes_guessed:
        # A short first axis is depth, unless the image has none and as many channels.
        flat = image and "Z" not in image.axes and image.sizes.get("C") == file.shape[0]
        file = file.with_axes("CYX" if flat else "ZYX")
    if file.axes.endswith("S") and np.all(file.data[..., :3] == file.data[..., :1]):
        file = replace(file, data=file.data[..., :1])  # grey, saved in colour
    outer = [a for a, size in file.sizes.items() if size > 1 and a not in SPACE]
    if outer not in ([], ["C"], ["S"]):
        raise InputError(
            f"The PSF {file.name} has the axes {file.axes}, shape {file.shape}. "
            "Give one with only Z, Y, X and C, or name its axes."
        )
    letters = in_order_of(file, space_of(file) + "YX")
    stack = reordered(file, (outer or ["C"])[0] + letters)
    parts = (replace(stack, data=stack.data[c : c + 1]) for c in range(stack.shape[0]))
    return [reordered(part, letters) for part in parts]


def looks_measured(kernel: Image) -> bool:
    raw = kernel.provenance.get("kind") != "psf" and kernel.data.size <= _MOST_BEAD_VOXELS
    return raw and psf.looks_measured(np.asarray(kernel.data))


def placed_on(image: Image, kernel: Image, spell: Spell) -> tuple[Image, dict[str, Any]]:
    """One of `psfs_in` under the letters of the axes that it acts on, and its run's geometry."""
    space = space_of(image)
    if len(space) == len(kernel.axes) == 2 and set(space) != set(kernel.axes):
        kernel = kernel.with_axes(space)  # a vertical section
    kernel = reordered(kernel, "".join(letter for letter in SPACE if letter in kernel.axes))
    if "Z" in kernel.axes and "Z" not in image.axes:
        if "Q" in image.axes:  # it serves as Z
            return kernel, {"axes": image.axes}
        what = "The PSF has more dimensions than the image: it has 3 axes"
        need_depth(image, what, "give a 2-D PSF; and check that they are not swapped", spell)
    return kernel, geometry(image, kernel.axes, kernel) | {"psf_axes": kernel.axes}


def _resampling(image: Image, options: Mapping[str, Any]) -> tuple[Any, Any]:
    """The PSF's voxel size and the image's along the PSF's axes; None and None if they agree."""
    if "psf_spacing" not in options:
        return None, None
    letters = options["psf_axes"]
    sizes = dict(zip(in_order_of(image, letters), options["spacing"], strict=True))
    return options["psf_spacing"], [sizes[letter] for letter in letters]


def _resampled(image: Image, kernel: Any, options: Mapping[str, Any]) -> Any:
    own, wanted = _resampling(image, options)
    return psf.resample(kernel, own, wanted) if own else kernel


def _from_image(image: Image, kernel: Image, clean: bool, spell: Spell) -> Choice:
    kernel, options = placed_on(image, kernel, spell)
    name, data = kernel.name or "The PSF", np.array(kernel.data)  # later edits leave it alone
    notes, cleaning = [], ""
    if _OTF_NAME.search(name):
        warn(f"{name} is named like an OTF, and is taken for a PSF. {OTF_REMEDY}")
    if "Z" in kernel.axes and image.sizes.get("Z") == 1:
        warn(f"{name} is 3-D, and the image has a single plane. Open the planes as one stack.")
    if any(kernel.spacing_um) != any(sizes_of(image, kernel.axes)):
        lacking, option = ("image", "spacing") if any(kernel.spacing_um) else ("PSF", "psf_spacing")
        notes.append(f"The {lacking} has no voxel size: assumed the other's ({spell(option)}).")
    own, wanted = _resampling(image, options)
    if clean and looks_measured(replace(kernel, data=data)):
        # Cleaning would make any picture look like a PSF.
        check_order(data, image.data, "PSF", same_voxels=not own)
        prepared = psf.prepare(data, psf_spacing=own, spacing=wanted)
        data, cleaning = (
            prepared.psf,
            f"{name} looks measured, so it was cleaned. {prepared.summary}",
        )
        notes.append(f"{cleaning} To decline, use {spell('clean_psf')}.")
        options.pop("psf_spacing", None)
    elif own and wanted:
        shown = [" x ".join(f"{size:.4g}" for size in sizes) for sizes in (own, wanted)]
        notes.append(f"{name} is resampled from {shown[0]} um to {shown[1]} um.")
    origin = {"kind": "file", "name": kernel.name, "cleaned": bool(cleaning)}
    return Choice(data, options, origin, notes, cleaning)


def _given(image: Image, entries: list[Any], fit: bool, clean: bool, spell: Spell) -> Choice:
    choices = []
    for entry in entries:
        if isinstance(entry, Image):
            choices += [_from_image(image, one, clean, spell) for one in psfs_in(entry, image)]
        else:
            choices.append(Choice(entry, {}, {"kind": "none" if entry is None else "given"}))
    placed = [choice.options for choice in choices if choice.options]
    options = placed[0] if placed else geometry(image, SPACE)
    if len({(o.get("psf_axes"), o.get("spacing")) for o in placed}) > 1:
        raise InputError("The channels' PSFs differ in their axes or voxel size. Make them alike.")
    if any(choice.options != options for choice in choices if choice.options):
        # A run takes one voxel size for all its PSFs.
        choices = [
            replace(choice, psf=_resampled(image, choice.psf, choice.options)) for choice in choices
        ]
        options = {name: value for name, value in options.items() if name != "psf_spacing"}
    options = options if fit else options | {"fit": False}
    if len(choices) == 1:
        return replace(choices[0], options=options)
    return Choice(
        [choice.psf for choice in choices],
        options,
        {"kind": "files", "channels": [choice.origin for choice in choices]},
        list(dict.fromkeys(note for choice in choices for note in choice.notes)),
        " ".join(dict.fromkeys(choice.cleaning for choice in choices if choice.cleaning)),
    )
