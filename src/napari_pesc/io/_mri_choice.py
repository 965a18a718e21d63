"""For an MRI scan, what its header and the user say of k-space."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._errors import InputError
from ..psf import Kspace
from ..psf._kspace import FILTERS
from .geometry import in_order_of, sizes_of, space_of
from .image import Image
from .sampling import thick_axis

FIELDS = ("matrix", "filter", "partial_fourier", "dimensions")
_LEAST_SLAB = 8  # slices


def is_mri(image: Image) -> bool:
    """By its header, or by lying in a scanner's coordinates with no other modality or optics."""
    if image.sampling is not None or image.data.dtype.kind == "c":
        return True
    if modality := image.sidecar.get("Modality"):
        return str(modality).upper() in ("MR", "MRI")
    return image.affine is not None and not any(optics.na for optics in image.optics)


def _stated(image: Image, name: str) -> dict[str, Any]:
    values = getattr(image.sampling, name, None)
    return dict(zip(image.axes, values, strict=True)) if values else {}


def _encoded_axes(image: Image, dimensions: int | None) -> tuple[str, str]:
    """The letters of the axes that were Fourier encoded together, and how that is known."""
    space = space_of(image) or "X"
    if len(space) < 3:
        return space, ""
    thick = thick_axis(dict(zip(space, sizes_of(image, space), strict=True)))
    roles = {role: letter for letter, role in _stated(image, "encoding").items()}
    across, why = roles.get("slice") or thick or "Z", ""
    if dimensions is None and image.sampling and image.sampling.dimensions:
        dimensions, why = image.sampling.dimensions, ", as the header says"
        if dimensions == 2 and "slice" not in roles:
            why = ": the header says 2-D, and the axis is a guess"
    elif dimensions is None:
        series = any(image.sizes.get(letter, 1) > 1 for letter in "TQ")
        dimensions = 2 if thick or series or image.sizes[across] < _LEAST_SLAB else 3
        why = ", which is a guess"
    if dimensions == 3:
        return space, f"as a 3-D volume{why}"
    return space.replace(across, ""), f"slice by slice along {across}{why}"


def kspace_of(
    image: Image, typed: Mapping[str, Any], spell: Callable[[str], str]
) -> tuple[Kspace, str, list[str]]:
    """The description, the letters of its axes in the image's order, and notes to be shown."""
    if others := [spell(name) for name in typed if name not in FIELDS]:
        raise InputError(f"{', '.join(others)}: an MRI scan has no optics. Leave that out.")
    dimensions = typed.get("dimensions")
    if dimensions not in (None, 2, 3):
        raise InputError(f"{spell('dimensions')} is {dimensions!r}. Give 2 for slices, or 3.")
    if dimensions is None and np.size(typed.get("matrix", ())) == 3 and typed["matrix"][0]:
        dimensions = 3
    space, how = _encoded_axes(image, dimensions)
    letters, values, read = in_order_of(image, space), {}, []
    for name in ("matrix", "partial_fourier"):
        stated, given = _stated(image, name), typed.get(name)
        given = [] if given is None else list(np.ravel(np.asarray(given, object)))
        if len(given) > 3:
            raise InputError(f"{spell(name)} has {len(given)} values. Give one, Y,X or Z,Y,X.")
        order = space if len(given) == len(space) else "ZYX"[3 - len(given) :]
        own = (
            dict.fromkeys(space, given[0])
            if len(given) == 1
            else dict(zip(order, given, strict=True))
        )
        if name == "matrix" and len(given) == 1 and len(space) == 3:
            del own["Z"]
        values[name] = tuple(own.get(letter) or stated.get(letter) for letter in letters)
        if any(stated.get(letter) and not own.get(letter) for letter in letters):
            read.append(name.replace("_f", " F"))
    window = typed.get("filter")
    named = (getattr(image.sampling, "filter", None) or "").replace("hanning", "hann")
    if window is None and named in FILTERS:
        window = named
        read.append("filter")
    notes = [f"MRI: restored {how}." if how else "MRI: restored from its k-space."]
    if how.endswith("which is a guess"):
        notes = [f"MRI: restored {how} ({spell('dimensions')})."]
    notes += [f"Read from the header: {', '.join(read)}."] * bool(read)
    return Kspace(values["matrix"], window, values["partial_fourier"]), letters, notes
