"""The public images that serve as sharp scenes. docs/training.md names them and their sources."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache
from pathlib import Path

import nibabel
import numpy as np
import pydicom
import tifffile
import zarr
from skimage.transform import downscale_local_mean


def _binned(image: np.ndarray, *factors: int) -> np.ndarray:
    whole = tuple(slice(n // f * f) for n, f in zip(image.shape, factors, strict=True))
    return downscale_local_mean(image[whole].astype(float), factors)


def _fluorescence(data: Path) -> Iterator[np.ndarray]:
    for channel in tifffile.imread(data / "microscopy/bbbc022_3ch.tif"):
        yield channel
        yield _binned(channel, 2, 2)
    for file in sorted((data / "train").glob("*.tif")):
        if not file.name.startswith("mri"):
            image = tifffile.imread(file)
            yield _binned(image, *[3 if min(image.shape) > 800 else 2] * 2)
    pollen = tifffile.imread(data / "microscopy/pollen3d.tif")
    yield _binned(pollen, 1, 2, 2)
    yield pollen[14:18].mean(0)
    for channel in zarr.open_array(data / "formats/idr6001240_v05.ome.zarr/2", mode="r")[:]:
        yield _binned(channel[60:190], 3, 1, 1)


def _mri(data: Path) -> Iterator[np.ndarray]:
    yield _binned(pydicom.dcmread(data / "mri/dicom/MR2_UNCR.dcm").pixel_array, 3, 3)
    abdomen = pydicom.dcmread(data / "mri/dicom/MR-SIEMENS-DICOM-WithOverlays.dcm").pixel_array
    yield abdomen[100:380]
    yield _binned(abdomen[100:380], 2, 2)
    for file in sorted((data / "train").glob("mri*.tif")):
        head = tifffile.imread(file)
        yield from (head, head[len(head) // 2], head[:, head.shape[1] // 2])
    for name in ("dipy_aniso_vox.nii.gz", "nibabel_anatomical.nii", "nibabel_example4d.nii.gz"):
        volume = nibabel.load(data / "mri" / name).get_fdata()
        yield (volume[32:96, ..., 0] if volume.ndim == 4 else volume).T.clip(0)


@cache
def real_scenes(data: Path, kind: str) -> list[np.ndarray]:
    """Of the kind "fluorescence" or "mri", in 2-D and 3-D."""
    scenes = _fluorescence if kind == "fluorescence" else _mri
    return [np.asarray(scene, np.float32) for scene in scenes(data)]
