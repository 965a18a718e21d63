"""An array together with what its file says about it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._errors import InputError
from . import _axes, _units
from ._stage import StagePosition
from .sampling import Sampling, rearranged

if TYPE_CHECKING:
    from ..psf import Optics

_PER_CHANNEL = ("optics", "channel_names", "channel_colors", "transmitted")
_ALONG = {"C": _PER_CHANNEL, "R": ("stage_positions",)}  # the fields with an entry for each step


@dataclass(frozen=True, eq=False)
class Image:
    """Pixels with their axes, calibration and optics.

    `dataclasses.replace(image, data=restored)` gives a result the calibration of its source.

    Attributes
    ----------
    data : ndarray or dask array
    axes : str
        A letter for each axis: T, C, Z, Y, X, S (colour samples), R (position),
        E (wavelength), H (lifetime), A (angle), P (phase) or Q (anything else).
    spacing, units : tuple
        For each axis, the step and its unit ("um", "mm" or "s"). None is unknown.
    optics : tuple of Optics
        One for each channel, or none. Fields that the file does not state are None.
    channel_names : tuple of str
    origin : tuple of float
        For each axis, the position of the first pixel in that axis's unit.
    affine : (4, 4) ndarray or None
        From the (X, Y, Z) indices to the scanner's RAS coordinates, in the unit of X.
    provenance : dict
        Plain JSON values that say how the image was made.
    assumed : tuple of str
        A sentence for each thing that had to be guessed, or that looks wrong.
    name : str
        The name of the series within its file.
    nifti_header : bytes or None
        The header of a NIfTI source, which the NIfTI writer carries over.
    channel_colors : tuple of str or None
        For each channel its display colour as "#rrggbb", or none.
    transmitted : tuple of bool
        For each channel, whether the file marks it as transmitted light, or none.
    component : str or None
        What an MR image shows: "magnitude", "phase", "real", "imaginary" or "field map".
    sampling : Sampling or None
        How an MR image's k-space was sampled.
    sidecar : dict
        An MR image's acquisition, in the fields of a BIDS sidecar.
    gradients : (N, 4) ndarray or None
        For each diffusion volume along Q, its b-value and its direction along X, Y and Z.
        The directions are NaN if they are unknown.
    files : tuple of Path
        Every file or store that the image was read from.
    stage_positions : tuple of (x, y, z, unit)
        Where the stage was: one entry, one for each step along R, or none. The axes are the
        stage's own. `unit` is "um", or None if the file names no length.

    Examples
    --------
    >>> image = Image(np.zeros((5, 8, 8)), "ZYX", spacing=(300, 100, 100), units=("nm",) * 3)
    >>> image.spacing, image.units
    ((0.3, 0.1, 0.1), ('um', 'um', 'um'))
    """

    data: Any = field(repr=False)
    axes: str
    spacing: tuple[float | None, ...] = ()
    units: tuple[str | None, ...] = ()
    optics: tuple[Optics, ...] = ()
    channel_names: tuple[str, ...] = ()
    origin: tuple[float, ...] = ()
    affine: np.ndarray | None = None
    provenance: dict[str, Any] = field(default_factory=dict)
    assumed: tuple[str, ...] = ()
    name: str = ""
    nifti_header: bytes | None = field(default=None, repr=False)
    channel_colors: tuple[str | None, ...] = ()
    transmitted: tuple[bool, ...] = ()
    component: str | None = None
    sampling: Sampling | None = None
    sidecar: dict[str, Any] = field(default_factory=dict, repr=False)
    gradients: np.ndarray | None = field(default=None, repr=False)
    files: tuple[Path, ...] = field(default=(), repr=False)
    stage_positions: tuple[StagePosition, ...] = field(default=(), repr=False)

    def __post_init__(self) -> None:
        axes = _axes.checked(self.axes, self.shape)
        spacing = tuple(self.spacing) or (None,) * len(axes)
        units = tuple(self.units) or (None,) * len(axes)
        origin = tuple(map(float, self.origin)) or (0.0,) * len(axes)
        if not len(spacing) == len(units) == len(origin) == len(axes):
            raise InputError(f"Give spacing, units and origin one entry for each axis of {axes}.")
        steps = [_checked_step(*entry) for entry in zip(axes, spacing, units, strict=True)]
        origin = tuple(
            start * (new / old if old and new else 1.0)
            for start, old, (new, _) in zip(origin, spacing, steps, strict=True)
        )
        for name, value in [
            ("axes", axes),
            ("spacing", tuple(size for size, _ in steps)),
            ("units", tuple(unit for _, unit in steps)),
            ("origin", origin),
            ("optics", tuple(self.optics)),
        ]:
            object.__setattr__(self, name, value)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(int(n) for n in self.data.shape)

    @property
    def sizes(self) -> dict[str, int]:
        """The length of each axis, by its letter."""
        return dict(zip(self.axes, self.shape, strict=True))

    @property
    def spacing_um(self) -> tuple[float | None, ...]:
        """For each axis, the step in micrometres; None if it is unknown or not a length."""
        factors = map(_units.micrometres_in, self.units)
        return tuple(s * f if s and f else None for s, f in zip(self.spacing, factors, strict=True))

    @property
    def axes_guessed(self) -> bool:
        """Whether the file left the axes in doubt."""
        return any(note.startswith(_axes.DOUBT) for note in self.assumed)

    def with_spacing(self, sizes: Mapping[str, float], unit: str) -> Image:
        """The same pixels with other steps, by axis letter, and no more doubts about the old."""
        steps = steps_of(self) | {letter: (size, unit) for letter, size in sizes.items()}
        placed = calibrated(self.data, self.axes, steps)
        notes = tuple(note for note in self.assumed if not note.startswith(_units.DOUBT))
        return replace(self, spacing=placed.spacing, units=placed.units, assumed=notes)

    def with_axes(self, axes: str) -> Image:
        """The same pixels under other letters. An axis that changes its kind loses its step."""
        axes = _axes.checked(axes, self.shape)
        same = [
            old == new or {old, new} <= set(_axes.SPACE)
            for old, new in zip(self.axes, axes, strict=True)
        ]
        channels = dict(zip(axes, self.shape, strict=True)).get("C", 1)
        kept = channels == self.sizes.get("C", 1) and (
            channels == 1 or axes.index("C") == self.axes.index("C")
        )
        fields: dict[str, Any] = {} if kept else dict.fromkeys(_PER_CHANNEL, ())
        if len(self.stage_positions) != dict(zip(axes, self.shape, strict=True)).get("R", 1):
            fields["stage_positions"] = ()
        if not kept and len(set(self.optics)) == 1:
            fields["optics"] = self.optics[:1] * channels
        return replace(
            self,
            axes=axes,
            spacing=tuple(s if k else None for s, k in zip(self.spacing, same, strict=True)),
            units=tuple(u if k else None for u, k in zip(self.units, same, strict=True)),
            assumed=tuple(note for note in self.assumed if not note.startswith(_axes.DOUBT)),
            **fields,
        )


def _checked_step(letter: str, size: float | None, unit: str | None) -> _units.Step:
    if size is None:
        return _units.UNKNOWN
    step = (_units.positive(size), None) if unit is None else _units.step(size, unit)
    if step[0] is None:
        raise InputError(
            f"The step along {letter} is {size} {unit or ''}. "
            'Give a size above zero, in a unit such as "um", "mm" or "s".'
        )
    return step


def calibrated(data: Any, axes: str, steps: Mapping[str, _units.Step], **fields: Any) -> Image:
    """An `Image` whose steps are given by axis letter."""
    spacing, units = zip(*(steps.get(letter, _units.UNKNOWN) for letter in axes), strict=True)
    return Image(data, axes, spacing, units, **fields)


def steps_of(image: Image) -> dict[str, _units.Step]:
    return dict(zip(image.axes, zip(image.spacing, image.units, strict=True), strict=True))


def reordered(image: Image, order: str) -> Image:
    """`image` with the axes `order`, which may add axes and leave out those of length 1."""
    steps, origin = steps_of(image), dict(zip(image.axes, image.origin, strict=True))
    spacing, units = zip(*(steps.get(letter, _units.UNKNOWN) for letter in order), strict=True)
    return replace(
        image,
        data=_axes.arrange(image.data, image.axes, order),
        axes=order,
        spacing=spacing,
        units=units,
        origin=tuple(origin.get(letter, 0.0) for letter in order),
        sampling=rearranged(image.sampling, image.axes, order),
    )


def part_of(image: Image, letter: str, index: int) -> Image:
    """One channel, position or other step along the axis `letter`, without that axis."""
    one = slice(index, index + 1)
    fields = {name: getattr(image, name)[one] for name in _ALONG.get(letter, ())}
    data = image.data[tuple(one if a == letter else slice(None) for a in image.axes)]
    return reordered(replace(image, data=data, **fields), image.axes.replace(letter, ""))


def stacked(images: Sequence[Image], letter: str) -> Image:
    """Images of one shape along a new first axis, with the calibration of the first."""
    import dask.array as da

    first = reordered(images[0], letter + images[0].axes)
    fields: dict[str, Any] = {
        name: tuple(value for values in found for value in values) if all(found) else ()
        for name in _ALONG.get(letter, ())
        for found in [[getattr(image, name) for image in images]]
    }
    data = da.stack([da.asarray(image.data) for image in images])
    return replace(first, data=data, files=files_of(images), **fields)


def files_of(images: Iterable[Image]) -> tuple[Path, ...]:
    return tuple(dict.fromkeys(file for image in images for file in image.files))


def noted(image: Image, *notes: str) -> Image:
    return replace(image, assumed=(*image.assumed, *notes))


def samples_as_channels(image: Image) -> Image:
    """`image` with its colour samples named channels, for formats that have no colour."""
    if "S" not in image.axes:
        return image
    if image.sizes.get("C") == 1:
        image = reordered(image, image.axes.replace("C", ""))
    if "C" in image.axes:
        raise InputError("This format cannot hold both channels and colour. Write an .ome.tif.")
    blank: dict[str, Any] = dict.fromkeys(_PER_CHANNEL, ())
    return replace(image, axes=image.axes.replace("S", "C"), **blank)


def acquisition_to_json(image: Image) -> dict[str, Any]:
    """The fields for a file's record that few formats have a place for."""
    gradients = image.gradients
    return {
        "channel_colors": image.channel_colors,
        "transmitted": image.transmitted,
        "component": image.component,
        "sampling": image.sampling and asdict(image.sampling),
        "sidecar": image.sidecar,
        "gradients": None if gradients is None else gradients.tolist(),
        "stage_positions": image.stage_positions,
    }


def acquisition_from_json(record: Mapping[str, Any], axes: str) -> dict[str, Any]:
    """The fields that a record holds, for an image that now has the axes `axes`."""
    readers: dict[str, Any] = {
        "channel_colors": tuple,
        "transmitted": tuple,
        "component": str,
        "sampling": lambda found: rearranged(Sampling(**found), "".join(record["sizes"]), axes),
        "sidecar": dict,
        "gradients": lambda rows: np.array(rows, float).reshape(-1, 4),
        "stage_positions": lambda rows: tuple(StagePosition(*row) for row in rows),
    }
    return {name: read(record[name]) for name, read in readers.items() if record.get(name)}
