"""From a path to `Image`s."""

from __future__ import annotations

import os
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from .._errors import InputError, PescWarning
from . import _kinds, _lazy
from .image import Image

_LOADED_BYTES = 256 * 2**20


def read_series(path: str | os.PathLike[str]) -> list[Image]:
    """Every image in a file, such as the positions of an OME-TIFF, with no pixels loaded.

    Examples
    --------
    >>> [image.name for image in read_series("plate.lif")]  # doctest: +SKIP
    """
    path = Path(path).expanduser()
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the name.")
    with _lazy.blaming(path):
        kind = _kinds.kind_of(path)
        if kind is None:
            raise InputError(
                f"{path} is not an image that can be read. Give a TIFF, PNG, .npy, OME-Zarr, "
                "NIfTI, DICOM, ND2, LIF or CZI file, or a folder with a DICOM series."
            )
        if path.is_file() and path.stat().st_size == 0:
            raise _lazy.damaged(path, "it is empty")
        images = _kinds.module_for(kind).read(path)
    if not images:
        raise _lazy.damaged(path, "it holds no image")
    return images


def pick(images: list[Image], series: int, path: Path) -> Image:
    if not 0 <= series < len(images):
        raise InputError(
            f"{path.name} has no series {series}. Choose one from 0 to {len(images) - 1}."
        )
    return images[series]


def read(
    path: str | os.PathLike[str],
    *,
    series: int | None = None,
    axes: str | None = None,
    lazy: bool | None = None,
) -> Image:
    """Read an image with its axes, voxel size, units and optics.

    Parameters
    ----------
    path : path
        A TIFF, PNG, .npy, OME-Zarr, NIfTI, DICOM, ND2, LIF or CZI file, or a DICOM folder.
    series : int, optional
        Which image of a file that holds several. The default is the first, with a warning.
    axes : str, optional
        A letter for each axis, to replace those that were read or guessed.
    lazy : bool, optional
        Whether `data` is a dask array. By default it is one above 256 MB, else an ndarray.

    Examples
    --------
    >>> image = read("cells.ome.tif")  # doctest: +SKIP
    >>> image.axes, image.spacing_um, image.assumed  # doctest: +SKIP
    """
    images = read_series(path)
    if series is None and len(images) > 1:
        warnings.warn(
            f"{Path(path).name} holds {len(images)} series, and the first was read. "
            "Pass `series` to choose one.",
            PescWarning,
            stacklevel=2,
        )
    image = pick(images, series or 0, Path(path))
    if axes is not None:
        image = image.with_axes(axes)
    if lazy is None:
        return loaded_if_small(image)
    return image if lazy else loaded(image)


def loaded_if_small(image: Image) -> Image:
    return image if image.data.nbytes > _LOADED_BYTES else loaded(image)


def loaded(image: Image) -> Image:
    """`image` with its pixels in memory."""
    return replace(image, data=np.asarray(image.data))
