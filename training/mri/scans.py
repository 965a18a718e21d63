"""Public MRI scans as sharp scenes. docs/mri.md names them: none is a benchmark image."""

from __future__ import annotations

import gzip
from collections.abc import Iterator, Sequence
from pathlib import Path

import matplotlib
import nibabel
import numpy as np
import pydicom
import tifffile
from scipy import signal


def _reduced(image: np.ndarray, shares: float | Sequence[float]) -> np.ndarray:
    """Cut in k-space, so that it is as sharp as its grid allows."""
    for axis, share in enumerate(np.broadcast_to(shares, image.ndim)):
        image = signal.resample(image, round(image.shape[axis] * share), axis=axis)
    return np.abs(image)


def read(data: Path) -> Iterator[np.ndarray]:
    def dicom(name: str) -> np.ndarray:
        return pydicom.dcmread(data / "mri" / "dicom" / name).pixel_array.astype(float)

    def nifti(name: str) -> np.ndarray:
        return np.squeeze(nibabel.load(data / "mri" / name).get_fdata())

    sample = Path(matplotlib.get_data_path(), "sample_data", "s1045.ima.gz").read_bytes()
    head = np.frombuffer(gzip.decompress(sample), ">u2").reshape(256, 256).astype(float)
    yield from (_reduced(head, share) for share in (0.7, 0.5))
    shoulder = dicom("MR2_UNCR.dcm")[100:920]
    yield from (_reduced(shoulder, share) for share in (0.45, 0.3, 0.2))
    abdomen = dicom("MR-SIEMENS-DICOM-WithOverlays.dcm")[100:400]
    yield from (_reduced(abdomen, shares) for shares in ((0.33, 0.66), 0.33))
    yield from np.moveaxis(nifti("dipy_S0_10slices.nii.gz")[16:112, 16:112, ::5], 2, 0)
    yield nifti("dipy_aniso_vox.nii.gz")
    for number in 0, 1:
        volume = tifffile.imread(data / "train" / f"mri_t1_uih_{number}.tif").astype(np.float32)
        yield from (_reduced(volume, share) for share in (1.0, 0.85, 0.7 - 0.1 * number))
