"""Save: a result's layers as one file, with a paragraph of methods beside it. Imports no Qt."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from ... import batch, io
from ..._errors import InputError
from ...batch import texts

SIXTEEN = "16-bit"


def kinds(mri: bool) -> dict[str, str]:
    """The ending of each filter of the dialog."""
    endings = (
        (".nii.gz", ".nii", ".ome.tif", ".ome.zarr")
        if mri
        else (".ome.tif", ".tif", ".ome.zarr", ".nii.gz")
    )
    return {f"*{x}": x for x in endings} | {f"{SIXTEEN} integers (*{x})": x for x in endings}


def protect(path: Path, sources: Sequence[Path]) -> None:
    try:
        batch.protect(path, sources)
    except InputError as error:
        raise InputError(f"{path.name} holds the raw data. Choose another name.") from error


def save(
    path: Path, image: io.Image, sources: Sequence[Path], overwrite: bool, bits: int | None = None
) -> Path:
    """Write the result, though never over one of its `sources`. Returns the methods' file."""
    for target in (path, *io.writing.companions(path, image)):
        protect(target, sources)
    text = io.methods_text(image.provenance)
    earlier = texts.text_of(path)  # the text on a result that is replaced goes with it
    io.write(path, image, overwrite=overwrite, bits=bits)
    return texts.write_beside(path, texts.text_of(path) if bits else text, [earlier])
