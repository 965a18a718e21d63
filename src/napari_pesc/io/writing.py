"""From `Image`s to a file."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from .._errors import InputError, warn
from . import _atomic, _bids, _kinds, sixteen_bits
from .image import Image, files_of


def writer_for(path: Path) -> str:
    kind = _kinds.WRITE.get(_kinds.suffix_of(path))
    if kind is None:
        raise InputError(
            f"{path.name} is not a format that can be written. "
            "End the name with .ome.tif, .ome.zarr, .nii, .nii.gz or .npy."
        )
    return kind


def _with_array(image: Image) -> Image:
    if isinstance(image.data, np.ndarray) or hasattr(image.data, "dask"):
        return image
    import dask.array as da

    return replace(image, data=da.from_array(image.data))


def companions(path: Path, image: Image) -> dict[Path, str]:
    """The text of each file that is still to be written beside `path`."""
    return _bids.to_write(path, image) if writer_for(path) == "nifti" else {}


def check(path: Path, images: Sequence[Image], overwrite: bool) -> None:
    """Raise whatever would keep images like these from being written, before they are computed."""
    kind = writer_for(path)
    if len(images) > 1 and kind != "ome_tiff":
        raise InputError(f"{path.name} can hold one image only. Write an .ome.tif, or a file each.")
    members = [file for file in files_of(images) if file.suffix == path.suffix]
    if len(members) > 1 and path.resolve() in members:
        raise InputError(
            f"{path.name} is one of the {len(members)} files that hold this image, and the others "
            "need it. Choose another name."
        )
    _atomic.check_writable(path)
    for target in [path, *companions(path, images[0])]:
        _atomic.check_free(target, overwrite)
    for image in images if kind != "npy" else ():
        _kinds.module_for(kind).storable(image)


def check_bits(path: Path, images: Sequence[Image], bits: int | None) -> None:
    if bits not in (16, None):
        raise InputError(f"bits is {bits!r}. Give 16, or None to keep the image's type.")
    if bits and writer_for(path) == "npy":
        raise InputError("An .npy file cannot record the scale of 16 bits. Choose another format.")
    if bits and any(image.data.dtype.kind == "c" for image in images):
        raise InputError("A complex image cannot be stored in 16 bits. Keep it in 32.")


def write(
    path: str | os.PathLike[str],
    image: Image | Sequence[Image],
    *,
    overwrite: bool = False,
    bits: int | None = None,
) -> Path:
    """Write an image with its calibration, optics and provenance. No half file is ever left.

    Parameters
    ----------
    path : path
        Its ending chooses the format: OME-TIFF (.ome.tif; as .tif it is an ImageJ hyperstack too),
        OME-Zarr (.ome.zarr, .zarr), NIfTI (.nii, .nii.gz; with a scan's .json, .bval and .bvec
        beside it), or .npy, which holds the pixels only.
    image : Image
        Or, for OME-TIFF, several: one for each series.
    overwrite : bool
        Whether to replace an existing file.
    bits : {16, None}
        With 16 the pixels are stored as unsigned integers. They are whole counts where those
        fit, and else rescaled with a warning, never clipped. ``provenance["stored"]`` has the
        "scale" and the "offset" that give the values back. None keeps the image's type.

    Examples
    --------
    >>> import tempfile
    >>> image = Image(np.ones((8, 8), "f4"), "YX", spacing=(0.1, 0.1), units=("um", "um"))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write(f"{folder}/flat.ome.tif", image).name
    'flat.ome.tif'
    """
    path = Path(path).expanduser()
    images = list(image) if isinstance(image, Sequence) else [image]
    if not images or not all(isinstance(entry, Image) for entry in images):
        raise InputError('Give `write` an Image, such as io.Image(array, "ZYX").')
    images = [_with_array(entry) for entry in images]
    check(path, images, overwrite)
    kind = writer_for(path)
    check_bits(path, images, bits)
    images = [sixteen_bits.stored(entry) if bits else entry for entry in images]
    module = _kinds.module_for(kind)
    for stale in _bids.foreign(path, images[0]) if kind == "nifti" and path.exists() else ():
        warn(f"{stale.name} is left from the file that was replaced. Check it, or remove it.")
    with _atomic.drafting(path, overwrite) as draft:
        if kind == "ome_tiff":
            module.write(draft, images, imagej=not _kinds.suffix_of(path).startswith(".ome"))
        elif kind == "nifti":
            module.write(draft, images[0], compressed=path.suffix.lower() == ".gz")
        else:
            module.write(draft, images[0])
        for companion, text in companions(path, images[0]).items():
            with _atomic.drafting(companion, overwrite) as note:
                note.write_text(text, "utf-8")
    return path
