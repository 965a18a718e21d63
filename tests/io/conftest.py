import numpy as np
import pydicom
import pytest
from pydicom import uid

from napari_pesc import io
from napari_pesc.psf import Optics


@pytest.fixture
def stack():
    """A calibrated two-channel stack whose axes all differ in length."""
    lens = {"na": 1.2, "immersion_index": 1.33, "modality": "confocal", "pinhole": 0.8}
    return io.Image(
        np.random.default_rng(0).integers(0, 4000, (3, 5, 2, 12, 14)).astype("u2"),
        "TZCYX",
        spacing=(2.5, 0.3, None, 0.11, 0.12),
        units=("s", "um", None, "um", "um"),
        optics=(Optics(wavelength=0.45, **lens), Optics(wavelength=0.6, excitation=0.56, **lens)),
        channel_names=("DAPI", 'a <b> & "µ" {0}'),
        provenance={"settings": {"strength": 2.0}, "note": "]]></Value> {x} é"},
    )


@pytest.fixture
def dicom():
    """dicom(path, pixels, position, **tags) writes an axial MR slice of 0.5 by 0.8 mm pixels."""

    def write(path, pixels, position=(0, 0, 0), encode=None, **tags):
        dataset = pydicom.Dataset()
        dataset.set_pixel_data(pixels, "MONOCHROME2", 16)
        dataset.update(
            {
                "SOPClassUID": uid.MRImageStorage,
                "SOPInstanceUID": uid.generate_uid(entropy_srcs=[str(path)]),
                "SeriesInstanceUID": "1.2.3",
                "ImagePositionPatient": list(position),
                "ImageOrientationPatient": [1, 0, 0, 0, 1, 0],
                "PixelSpacing": [0.5, 0.8],
            }
            | tags
        )
        if encode:
            encode(dataset)
        dataset.save_as(path, enforce_file_format=True)
        return path

    return write
