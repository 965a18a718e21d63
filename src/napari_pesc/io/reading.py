"""From a path to `Image`s."""

from __future__ import annotations

import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from .._errors import InputError, PescWarning
from ..psf._plausible import OTF_REMEDY
from . import _history, _kinds, _lazy, _planes
from .image import Image, files_of

_LOADED_BYTES = 256 * 2**20

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]


def _listed(paths: Paths) -> list[Path]:
    several = [paths] if isinstance(paths, str | os.PathLike) else paths
    return [Path(path).expanduser() for path in several]


def _read_one(path: Path, kind: str) -> list[Image]:
    if path.is_file() and path.stat().st_size == 0:
        raise _lazy.damaged(path, "it is empty")
    images = _kinds.module_for(kind).read(path)
    images = [_history.with_named_history(image, _kinds.stem_of(path)) for image in images]
    return [replace(image, files=image.files or (path.resolve(),)) for image in images]


def read_stack(stack: _planes.Stack) -> Image:
    return _planes.assemble(stack, {file: read_series(file) for file in stack.files.values()})


def _read_together(files: list[Path]) -> list[Image]:
    """The series of several files: DICOM slices, numbered planes, or members of a set."""
    slices = list(filter(_kinds.is_dicom, files))
    images = _kinds.module_for("dicom").read_files(slices[0].parent, slices) if slices else []
    for stack in _planes.find(files, unlabelled=True):
        if _planes.holds_planes(stack, read_series(next(iter(stack.files.values())))):
            images.append(read_stack(stack))
    taken = {*files_of(images), *(file.resolve() for file in slices)}
    for file in files:
        if file.resolve() not in taken:
            found = read_series(file)
            images += found
            taken.update(files_of(found))
    return images


def read_series(path: Paths) -> list[Image]:
    """Every image in a file, a folder or a list of files, with no pixels loaded.

    DICOM slices, numbered planes and the members of a multi-file OME-TIFF are put together.

    Examples
    --------
    >>> [image.name for image in read_series("plate.lif")]  # doctest: +SKIP
    """
    paths = _listed(path)
    if not paths:
        raise InputError("The list of files is empty. Name at least one.")
    for one in paths:
        if not one.exists():
            raise InputError(f"{one} does not exist. Check the name.")
    first = paths[0]
    with _lazy.blaming(first):
        if len(paths) > 1:
            images = _read_together(paths)
        elif kind := _kinds.kind_of(first):
            images = _read_one(first, kind)
        elif planes := _kinds.planes_in(first):
            images = _read_together(planes)
        elif first.suffix.lower() == ".otf":
            raise InputError(f"{first.name} is an OTF, not an image. {OTF_REMEDY}")
        else:
            raise InputError(
                f"{first} is not an image that can be read. Give a TIFF, PNG, .npy, OME-Zarr, "
                "NIfTI, MGZ, Analyze, DICOM, ND2, LIF, CZI, DeltaVision or Imaris file, or a "
                "folder with a DICOM series or numbered planes."
            )
    if not images:
        raise _lazy.damaged(first, "it holds no image")
    return images


def pick(images: list[Image], series: int, path: Path) -> Image:
    if not 0 <= series < len(images):
        raise InputError(
            f"{path.name} has no series {series}. Choose one from 0 to {len(images) - 1}."
        )
    return images[series]


def read(
    path: Paths,
    *,
    series: int | None = None,
    axes: str | None = None,
    lazy: bool | None = None,
) -> Image:
    """Read an image with its axes, voxel size, units and optics.

    Parameters
    ----------
    path : path or list of paths
        An image file, or a folder or list of DICOM slices or numbered planes.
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
    images, first = read_series(path), _listed(path)[0]
    if series is None and len(images) > 1:
        warnings.warn(
            f"{first.name} holds {len(images)} series, and the first was read. "
            "Pass `series` to choose one.",
            PescWarning,
            stacklevel=2,
        )
    image = pick(images, series or 0, first)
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
