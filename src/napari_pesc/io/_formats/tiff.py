"""Reading TIFF files: OME, ImageJ, Micro-Manager and plain."""

from __future__ import annotations

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from .. import _axes, _lazy, _units
from ..image import Image, calibrated
from . import ome_xml

_RESOLUTION_UNITS = {3: "cm", 4: "mm", 5: "um"}  # inches are a print size, not a calibration
_LEAST_PAGE_BYTES, _MOST_PLANES = 16, 20_000_000
_LOST_PIXELS = ("invalid page offset", "corrupted", "missing", "failed to read", "invalid offset")


@contextmanager
def _opened(path: Path) -> Iterator[tifffile.TiffFile]:
    """The open file. Where pages are lost tifffile only logs, and returns fewer or blank ones."""
    complaints, thread = [], threading.get_ident()

    def collect(record: logging.LogRecord) -> bool:
        if record.thread == thread:
            complaints.append(record.getMessage())
        return record.thread != thread

    logger = logging.getLogger("tifffile")
    logger.addFilter(collect)
    try:
        with tifffile.TiffFile(path) as tiff:
            yield tiff
    finally:
        logger.removeFilter(collect)
    for complaint in complaints:
        if any(words in complaint for words in _LOST_PIXELS) and "TiffTag" not in complaint:
            raise _lazy.damaged(path, complaint.rpartition("> ")[2])


def _load(index: int, path: Path, region: _lazy.Region) -> np.ndarray:
    with _opened(path) as tiff:
        series = tiff.series[index]
        if tuple(s.stop - s.start for s in region) == series.shape:
            return series.asarray()
        if series.dataoffset is not None:
            dtype = series.dtype.newbyteorder(tiff.byteorder)
            return np.memmap(path, dtype, "r", series.dataoffset, series.shape)[region].copy()
        import zarr

        with series.aszarr(level=0) as store:
            return np.asarray(zarr.open_array(store, mode="r")[region])


def _check_whole(path: Path, series: Any) -> None:
    """Refuse a series whose pixels are not all in its files."""
    packing = 1 if series.keyframe.compression == 1 else _lazy.BEST_COMPRESSION
    packing *= series.dtype.itemsize * 8 / np.min(series.keyframe.bitspersample)
    if series.keyframe.is_subsampled:
        packing *= 4
    if series.dataoffset is not None:
        _lazy.check_size(path, series.shape, series.dtype, path.stat().st_size - series.dataoffset)
        return
    sizes = {}
    for page in series:
        if page is None:
            raise _lazy.damaged(path, "some of its planes are missing")
        size = sizes[page.parent.filehandle.path] = page.parent.filehandle.size
        if max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))) > size:
            raise _lazy.damaged(path, "it ends before its last pixel")
    _lazy.check_size(path, series.shape, series.dtype, sum(sizes.values()) * packing)


def _letters(series: Any) -> tuple[str, tuple[str, ...]]:
    axes = series.axes.upper()
    if "C" not in axes and not axes.endswith("S"):
        axes = axes.replace("S", "C")  # colour planes stored one after the other
    unlabelled = "I" if series.kind == "ome" else "IQ"
    known = [
        letter if letter in _axes.LETTERS and letter not in unlabelled + axes[:i] else "?"
        for i, letter in enumerate(axes)
    ]
    return _axes.guess(series.shape, "".join(known))


def _pixel_steps(page: Any, unit: str | None) -> dict[str, _units.Step]:
    steps = {}
    for letter in "XY":
        pixels, length = page.tags.valueof(f"{letter}Resolution", (0, 1))
        steps[letter] = _units.step(length / pixels if pixels else None, unit)
    return steps


def _imagej(tiff: Any, series: Any, data: Any, axes: str) -> Image:
    metadata = tiff.imagej_metadata
    unit = metadata.get("unit")
    steps = _pixel_steps(series.keyframe, unit)
    steps["Y"] = _pixel_steps(series.keyframe, metadata.get("yunit", unit))["Y"]
    steps["Z"] = _units.step(metadata.get("spacing"), metadata.get("zunit", unit))
    steps["T"] = _units.step(metadata.get("finterval"), metadata.get("tunit", "s"))
    assumed = []
    if axes == "ZYX" and not {"spacing", "hyperstack"} & metadata.keys():
        assumed.append("The axes are in doubt: assumed ZYX, which ImageJ calls any plain stack.")
    if "Z" in axes and "spacing" not in metadata and steps["X"][0]:
        # ImageJ leaves the spacing out when it is 1, which is also its value when nobody set it.
        steps["Z"] = _units.step(1, metadata.get("zunit", unit))
        size, name = steps["Z"]
        assumed.append(f"The file gives no Z step: assumed {size:g} {name}, as ImageJ does.")
    return calibrated(data, axes, steps, assumed=tuple(assumed))


def _describe(tiff: Any, index: int, ome: Any, data: Any, axes: str) -> Image:
    series = tiff.series[index]
    node = (
        None
        if ome is None
        else ome_xml.find_image(ome, index, series.name, dict(zip(axes, data.shape, strict=True)))
    )
    if node is not None:
        return ome_xml.describe(ome, node, data, axes)
    if tiff.is_imagej:
        return _imagej(tiff, series, data, axes)
    unit = _RESOLUTION_UNITS.get(series.keyframe.tags.valueof("ResolutionUnit"))
    steps = _pixel_steps(series.keyframe, unit)
    if unit == "cm" and (steps["X"][0] or 0) > 80:  # 300 dpi or less, in centimetres
        steps = {}
    if tiff.is_lsm:
        steps = {a: _units.step(tiff.lsm_metadata.get(f"VoxelSize{a}"), "m") for a in "ZYX"}
    return calibrated(data, axes, steps)


def _ome(path: Path, tiff: Any) -> Any:
    """The OME-XML, checked first because tifffile makes a list of all the planes that it claims."""
    if not tiff.ome_metadata:
        return None
    root = ome_xml.parse(tiff.ome_metadata)
    files = len({link.get("FileName") for link in root.iter("UUID")}) or 1
    planes = ome_xml.planes_claimed(root)
    if planes > min(files * path.stat().st_size // _LEAST_PAGE_BYTES, _MOST_PLANES):
        raise _lazy.damaged(path, f"its header claims {planes:,} planes, more than it holds")
    return root


def read(path: Path) -> list[Image]:
    images = []
    with _opened(path) as tiff:
        ome = _ome(path, tiff)
        for index, series in enumerate(tiff.series):
            if index and series.keyframe.is_reduced:
                continue  # a thumbnail
            _check_whole(path, series)
            axes, assumed = _letters(series)
            whole = len(axes) - axes.find("Y") if "Y" in axes else 1
            load = partial(_load, index)
            data = _lazy.deferred(path, load, series.shape, series.dtype, whole=whole)
            image = _describe(tiff, index, ome, data, axes)
            images.append(replace(image, assumed=(*assumed, *image.assumed)))
    return images
