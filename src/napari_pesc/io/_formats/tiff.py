"""Reading TIFF files: OME, ImageJ, Micro-Manager, LSM, MetaMorph, ScanImage and plain."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .. import _axes, _extent, _lazy
from ..image import Image, calibrated, noted
from . import imagej, lsm, metamorph, ome_tiff, ome_xml, scanimage, tiff_checks
from .tiff_checks import opened

_LINK = re.compile(r"<((?:\w+:)?UUID)\b[^>]*>[^<]*</\1>")  # from a plane to its file


def _load_series(xml: str | None, index: int, path: Path, region: _lazy.Region) -> np.ndarray:
    with opened(path, xml) as tiff:
        series = tiff.series[index]
        if tuple(s.stop - s.start for s in region) == series.shape:
            return series.asarray()
        if series.dataoffset is not None and series.keyframe.parent is tiff:
            dtype = series.dtype.newbyteorder(tiff.byteorder)
            return np.memmap(path, dtype, "r", series.dataoffset, series.shape)[region].copy()
        import zarr

        with series.aszarr(level=0) as store:
            return np.asarray(zarr.open_array(store, mode="r")[region])


def _load_pages(numbers: np.ndarray, path: Path, region: _lazy.Region) -> np.ndarray:
    with opened(path) as tiff:
        return _lazy.from_planes(
            region, numbers.ndim, lambda *index: tiff.pages[int(numbers[index])].asarray()
        )


def _pixels(
    path: Path, load: Callable[..., np.ndarray], shape: tuple[int, ...], axes: str, dtype: Any
) -> tuple[Any, str, tuple[str, ...]]:
    """The lazy array, its axes and any doubt about them. In `axes`, "?" is unlabelled."""
    if "C" not in axes and not axes.endswith("S"):
        axes = axes.replace("S", "C")  # colour planes stored one after the other
    known = [a if a in _axes.LETTERS and a not in axes[:i] else "?" for i, a in enumerate(axes)]
    axes, assumed = _axes.guess(shape, "".join(known))
    whole = len(axes) - axes.find("Y") if "Y" in axes else 1
    return _lazy.deferred(path, load, shape, dtype, whole=whole), axes, assumed


def _describe(tiff: Any, page: Any, data: Any, axes: str) -> Image:
    if tiff.is_lsm:
        return lsm.describe(tiff.lsm_metadata, data, axes)
    if tiff.is_imagej:
        return imagej.describe(tiff.imagej_metadata, page, data, axes)
    if tiff.is_stk:
        return metamorph.describe_stk(tiff, data, axes)
    return calibrated(data, axes, imagej.pixel_steps(page))


def _page_layout(path: Path, tiff: Any) -> tuple[dict[str, int], tuple[str, ...]] | None:
    """The axes along which the pages run and a note, where tifffile's series do not show them."""
    series, described = tiff.series, tiff.imagej_metadata or {}
    misdescribed = bool(described) and series[0].kind != "imagej"
    alike = len({(one.keyframe.shape, one.dtype) for one in series}) == 1
    unlabelled = all(one.kind == "generic" or one.size == one.keyframe.size for one in series)
    appended = len(series) > 1 and unlabelled
    if tiff.is_ome or tiff.is_lsm or not alike:
        return None
    if not (appended or misdescribed or "SCIFIO" in described):
        return None
    count = len(tiff.pages)
    for one in series:
        tiff_checks.check_pixels(path, one)
    if sizes := imagej.layout(described, count, tiff.pages.first.samplesperpixel):
        return sizes, ()
    if not misdescribed:
        return ({"?": count}, ()) if appended else None
    tiff_checks.check_extract(path, tiff)
    return {"?": count}, ("The file's description lists more planes than the file holds.",)


def _in_turn(sizes: dict[str, int]) -> tuple[np.ndarray, str]:
    return np.arange(math.prod(sizes.values())).reshape(tuple(sizes.values())), "".join(sizes)


def _by_pages(
    path: Path, tiff: Any, numbers: np.ndarray, letters: str, describe: Callable[[Any, str], Image]
) -> Image:
    """The image whose planes along the axes `letters` are the pages with these numbers."""
    page = tiff.pages.first
    letters = "".join(a for a, size in zip(letters, numbers.shape, strict=True) if size > 1)
    load, shape = partial(_load_pages, numbers.squeeze()), numbers.squeeze().shape + page.shape
    data, axes, doubts = _pixels(path, load, shape, letters + page.axes, page.dtype)
    return noted(describe(data, axes), *doubts)


def _paged(path: Path, tiff: Any) -> Image | None:
    """The file's image, if tifffile's series do not show how its pages are arranged."""
    notes: tuple[str, ...] = ()
    describe: Callable[[Any, str], Image]
    if not (tiff.is_ome or tiff.is_imagej) and (settings := scanimage.settings_of(tiff)):
        numbers, letters, notes = scanimage.layout(settings, tiff)
        describe = partial(scanimage.describe, settings)
    elif tiff.is_metaseries:
        planes = metamorph.planes_of(tiff)
        numbers, letters = _in_turn(metamorph.layout(planes))
        describe = partial(metamorph.describe_series, planes)
    elif layout := _page_layout(path, tiff):
        (numbers, letters), notes = _in_turn(layout[0]), layout[1]
        describe = partial(_describe, tiff, tiff.pages.first)
    else:
        return None
    return noted(_by_pages(path, tiff, numbers, letters, describe), *notes)


def _saved_part(path: Path, series: Any, axes: str) -> tuple[_lazy.Region, tuple[str, ...]]:
    """The planes that the file holds of those it lists, if a run was stopped early."""
    if series.dataoffset is not None or None not in (pages := list(series)):
        return (), ()
    outer = series.shape[: len(series.shape) - len(series.keyframe.shape)]
    present = np.array([page is not None for page in pages])
    found = None
    if math.prod(outer) == len(pages):
        found = _extent.complete_part(present.reshape(outer), axes[: len(outer)])
    if found is None:
        raise _lazy.damaged(path, "some of its planes are missing")
    return found


def _files(series: Any) -> tuple[Path, ...]:
    pages = series if series.is_multifile else [series.keyframe]
    names = dict.fromkeys(page.parent.filehandle.path for page in pages if page is not None)
    return tuple(Path(name).resolve() for name in names)


def _by_series(path: Path, tiff: Any, ome: Any, xml: str | None) -> list[Image]:
    images, parts = [], []
    for index, series in enumerate(tiff.series):
        if index and series.keyframe.is_reduced:
            continue  # a thumbnail
        tiff_checks.check_pixels(path, series)
        renamed = {"I": "?", "Q": "Q" if series.kind == "ome" else "?"}
        renamed |= {"P": "R", "M": "R"} if tiff.is_lsm else {}  # its positions and tiles
        letters = "".join(renamed.get(letter, letter) for letter in series.axes.upper())
        load = partial(_load_series, xml, index)
        data, axes, doubts = _pixels(path, load, series.shape, letters, series.dtype)
        part, notes = _saved_part(path, series, axes)
        data, sizes = data[part], dict(zip(axes, series.shape, strict=True))
        node = None if ome is None else ome_xml.find_image(ome, index, series.name, sizes)
        if node is None:
            image = _describe(tiff, series.keyframe, data, axes)
        else:
            image = ome_xml.describe(ome, node, data, axes)
        assumed = (*doubts, *notes, *image.assumed)
        images.append(replace(image, assumed=assumed, files=_files(series)))
        parts.append(None if node is None else ome_xml.part_in(ome, node))
    return ome_tiff.joined(images, parts)


def _read(path: Path, xml: str | None = None) -> list[Image] | Path:
    """The file's series, or the file that holds the OME-XML of the set that it belongs to."""
    with opened(path, xml) as tiff:
        tiff_checks.check_description(path, tiff)
        ome = ome_xml.parse(tiff.ome_metadata) if tiff.ome_metadata else None
        notes: tuple[str, ...] = ()
        if ome is not None:
            if (link := ome.find("BinaryOnly[@MetadataFile]")) is not None:
                return path.with_name(Path(link.attrib["MetadataFile"]).name)
            tiff_checks.check_claim(path, ome)
            if not tiff.is_mmstack:  # Micro-Manager's files each have an index of their own
                if xml is None and tiff_checks.is_renamed(path, ome):
                    return _read(path, _LINK.sub("", tiff.ome_metadata))
                notes = tiff_checks.drop_absent_series(path, ome)
        if image := _paged(path, tiff):
            return [image]
        if tiff.is_imagej and ome is None and tiff.series[0].kind == "generic":
            tiff_checks.check_extract(path, tiff)
        return [noted(image, *notes) for image in _by_series(path, tiff, ome, xml)]


def read(path: Path) -> list[Image]:
    found = _read(path)
    if not isinstance(found, Path):
        return found
    if not found.is_file():
        raise _lazy.damaged(path, f"{found.name}, which describes it, is not beside it")
    companion = found.suffix.lower() in (".ome", ".xml")
    images = _read(path, found.read_text("utf-8-sig")) if companion else _read(found)
    if isinstance(images, Path):
        raise _lazy.damaged(found, "it does not describe its set")
    both = (path.resolve(), found.resolve())
    return [replace(image, files=tuple(dict.fromkeys(image.files + both))) for image in images]
