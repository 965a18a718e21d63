"""Restoring straight into a file, block by block, so that a killed run can go on."""

from __future__ import annotations

import os
import shutil
from collections.abc import Callable, Generator
from contextlib import closing, suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from .. import _metadata, stacks
from .._arrays import result_dtype
from .._errors import InputError
from .._host import format_bytes
from ..stacks.plan import make_plan
from ..stacks.request import make_request
from ..stacks.run.execute import execute
from ..stacks.sinks.store import StoreSink
from . import _atomic, _axes
from .image import Image
from .reading import read
from .writing import write, writer_for

_HOPEFUL_COMPRESSION = 4


def provenance_of(result: stacks.Result) -> dict[str, Any]:
    """The record of a run, in the layout of a result layer's metadata."""
    return _metadata.for_result(
        result.settings,
        noise=[str(calibration.noise) for calibration in result.calibrations],
        offset=[calibration.offset for calibration in result.calibrations],
        cost=[calibration.cost for calibration in result.calibrations],
        level=[calibration.level for calibration in result.calibrations],
        psf_models=[c.psf_model.as_json() if c.psf_model else None for c in result.calibrations],
        caution=[asdict(calibration.caution) for calibration in result.calibrations],
        kept=list(result.kept),
        findings=list(result.findings),
        iterations=result.iterations,
        converged=result.converged,
        seconds=result.seconds,
    )[_metadata.KEY]


def work_folder(path: Path) -> Path:
    """Where the unfinished result for `path` is kept, with its journal."""
    return path.with_name(f".{path.name}.part")


def check_room(path: Path, images: list[Image]) -> None:
    size = sum(image.data.size * result_dtype(image.data.dtype).itemsize for image in images)
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    free = shutil.disk_usage(folder).free
    if size > free * _HOPEFUL_COMPRESSION:
        raise InputError(
            f"The result would take {format_bytes(size)}, and {format_bytes(free)} is free in "
            f"{folder}. Write it elsewhere, or check that the image's header is not damaged."
        )


class _Reordered:
    """A stored array with the axes `stored`, read and written as if it had the image's."""

    def __init__(self, array: Any, stored: str, axes: str) -> None:
        self._array, self._stored, self._axes = array, stored, axes
        self.dtype = array.dtype
        self.shape, self.chunks = (
            tuple(dict(zip(stored, sizes, strict=True)).get(letter, 1) for letter in axes)
            for sizes in (array.shape, array.chunks)
        )

    def _region(self, region: tuple[slice, ...]) -> tuple[slice, ...]:
        parts = dict(zip(self._axes, region, strict=True))
        return tuple(parts.get(letter, slice(None)) for letter in self._stored)

    def __getitem__(self, region: tuple[slice, ...]) -> np.ndarray:
        return _axes.arrange(self._array[self._region(region)], self._stored, self._axes)

    def __setitem__(self, region: tuple[slice, ...], block: Any) -> None:
        if np.ndim(block):
            block = _axes.arrange(block, self._axes, self._stored)
        self._array[self._region(region)] = block


def _named_as_in(image: Image, stored: Image) -> str:
    """The image's axes, with its colours as channels if the store has no colour."""
    if "S" in stored.axes or "S" not in image.axes:
        return image.axes
    return image.axes.replace("C", "1").replace("S", "C")  # a lone channel was left out


def _draft_array(draft: Path, image: Image, dtype: np.dtype) -> Any:
    """The array of an earlier attempt if it fits, else a new one."""
    import zarr

    from ._formats import ome_zarr

    with suppress(OSError, ValueError, TypeError, KeyError):
        array = zarr.open_array(draft / "0", mode="r+")
        if (array.shape, array.dtype) == (image.shape, dtype):
            return array
    return ome_zarr.create(draft, image, dtype)


def restore_to_file(
    path: str | os.PathLike[str],
    image: Image,
    psf: Any,
    *,
    overwrite: bool = False,
    provenance: Callable[[stacks.Result], dict[str, Any]] = provenance_of,
    **options: Any,
) -> Generator[stacks.Progress, None, None]:
    """Deconvolve `image` into the file `path`, yielding progress.

    The file appears only when it is whole. After a stop or a kill, the same call goes on from
    the blocks that were finished. The last `Progress` has a `result`, whose `image` is the
    file opened lazily, with the axes of `image`. `options` are those of `deconvolve`.
    """
    from ._formats import ome_zarr

    path, options = Path(path).expanduser(), {"axes": image.axes} | options
    direct = writer_for(path) == "ome_zarr"
    _atomic.check_free(path, overwrite)
    check_room(path, [image])
    request = make_request(image.data, psf, options)
    plan, dtype = make_plan(request, StoreSink.results_held), request.dtype
    stored = ome_zarr.storable(image) if direct else image
    axes = _named_as_in(image, stored)
    folder = work_folder(path)
    with _atomic.claimed(folder, path, keep_if="journal"):
        draft, journal = folder / "draft", folder / "journal"
        target = _Reordered(_draft_array(draft, stored, dtype), stored.axes, axes)
        with closing(execute(plan, StoreSink(request, target, journal))) as steps:
            for step in steps:
                if step.result is None:
                    yield step
        assert step.result is not None
        stored = replace(stored, provenance=provenance(step.result))
        if direct:
            ome_zarr.label(draft, stored)
            _atomic.publish(draft, path, overwrite)
        else:
            pixels = ome_zarr.read(draft / "0")[0].data
            write(path, replace(stored, data=pixels), overwrite=overwrite)
        shutil.rmtree(journal)
    written = read(path, lazy=True)
    if writer_for(path) == "npy":
        written = written.with_axes(image.axes)
    data = _axes.arrange(written.data, written.axes, _named_as_in(image, written))
    yield replace(step, result=replace(step.result, image=data))
