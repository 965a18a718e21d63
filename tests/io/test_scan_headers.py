"""Scans whose headers mislead: GE's own sequences, Siemens XA, sidecars and turned arrays."""

import json

import nibabel
import numpy as np
import pydicom
import pytest

from napari_pesc import InputError, io
from napari_pesc.io.components import why_not_restored
from napari_pesc.io.psf_choice import choose_psf

VOLUMES = np.arange(4 * 3 * 6 * 8, dtype="i2").reshape(4, 3, 6, 8)
EPI = {"ScanningSequence": "EP", "RepetitionTime": 1000, "MRAcquisitionType": "2D"}


@pytest.fixture
def ge(tmp_path, dicom):
    """Writes volumes into a folder. `own` has elements of the private block (0019,10xx)."""

    def write(volumes, own, **tags):
        def add(dataset):
            for element, value in own.items():
                block = dataset.private_block(0x19, "GEMS_ACQU_01", create=True)
                block.add_new(element, "LO" if isinstance(value, str) else "DS", value)
            dataset.private_block(0x43, "GEMS_PARM_01", create=True).add_new(0x2F, "SS", 0)

        (tmp_path / "scan").mkdir()
        for number, (t, z) in enumerate(np.ndindex(volumes.shape[:2]), 1):
            own_tags = {name: v(t) if callable(v) else v for name, v in tags.items()}
            path = tmp_path / "scan" / f"{number}.dcm"
            dicom(path, volumes[t, z], (0, 0, 3 * z), add, InstanceNumber=number, **own_tags)
        return tmp_path / "scan"

    return write


@pytest.mark.parametrize("own", [{0x9C: "B0rf", 0x9E: "B0map"}, {0x9C: "3db0map", 0x9E: "EFGRE3D"}])
def test_ges_field_map_is_set_apart_from_its_magnitude(tmp_path, ge, own):
    folder = ge(VOLUMES[:2], own)
    magnitude, hertz = io.read_series(folder)
    assert (magnitude.component, hertz.component) == ("magnitude", "field map")
    assert np.array_equal([hertz.data, magnitude.data], VOLUMES[:2])
    assert (why_not_restored(magnitude), hertz.sidecar["Units"]) == (None, "Hz")
    assert "field map" in why_not_restored(io.read(io.write(tmp_path / "a.nii", hertz)))
    assert io.read(folder / "1.dcm").component == "field map"


def nifti(path, shape, steps, sidecar, **dim_info):
    scan = nibabel.Nifti1Image(np.zeros(shape, "i2"), np.diag([*steps, 1]))
    scan.header.set_xyzt_units("mm", "sec")
    scan.header.set_dim_info(**dim_info)
    scan.to_filename(path / "a.nii")
    if sidecar:
        (path / "a.json").write_text(json.dumps(sidecar))
    return io.read(path / "a.nii")


def test_ges_field_map_and_magnitude_in_one_nifti_file_are_not_restored(tmp_path):
    image = nifti(tmp_path, (8, 8, 3, 2), (2, 2, 2), {"InternalPulseSequenceName": "B0map"})
    assert "field map" in why_not_restored(image)


@pytest.mark.parametrize(("mode", "turned"), [(0, []), (1, [0, 1, 2, 3]), (2, [0, 2]), (3, [1, 3])])
def test_volumes_of_reversed_polarity_are_turned_round(ge, mode, turned):
    stored = VOLUMES.copy()
    stored[turned] = stored[turned, :, ::-1]
    image = io.read(ge(stored, {0x9C: "research/ABCD/epi_pepolar", 0xB3: mode}, **EPI))
    assert np.array_equal(image.data, VOLUMES)
    assert any("epi_pepolar" in note for note in image.assumed) == bool(turned)


def test_part_of_a_series_of_alternating_polarity_is_refused(ge):
    folder = ge(VOLUMES, {0x9C: "epi_pepolar", 0xB3: 2}, **EPI)
    with pytest.raises(InputError, match="back to front"):
        io.read([folder / f"{number}.dcm" for number in (4, 5, 6)])


@pytest.mark.parametrize(("kind", "excitation"), [("2D", None), ("3D", 1.0)])
def test_the_sidecars_repetition_time_is_that_of_the_volumes(tmp_path, ge, kind, excitation):
    tags = EPI | {"MRAcquisitionType": kind, "AcquisitionTime": lambda t: f"1200{2.5 * t:04.1f}"}
    image = io.read(ge(VOLUMES, {}, **tags))
    header = nibabel.load(io.write(tmp_path / "a.nii", image)).header
    sidecar = json.loads((tmp_path / "a.json").read_text())
    assert sidecar["RepetitionTime"] == header["pixdim"][4] == 2.5
    assert sidecar.get("RepetitionTimeExcitation") == excitation
    assert "no slice timing, readout time or phase polarity" in image.assumed[-1]
    assert "dcm2niix" in image.assumed[-1]


def test_diffusion_volumes_get_the_repetition_time_in_their_header(tmp_path):
    image = io.Image(VOLUMES, "QZYX", sidecar={"RepetitionTime": 8.5})
    assert nibabel.load(io.write(tmp_path / "a.nii", image)).header["pixdim"][4] == 8.5


def test_a_sidecar_that_contradicts_its_header_is_named(tmp_path):
    assert nifti(tmp_path, (8, 8, 3, 4), (2, 2, 2), {"RepetitionTime": 1}).assumed == ()
    (note,) = nifti(tmp_path, (8, 8, 3, 4), (2, 2, 2), {"RepetitionTime": 2}).assumed
    assert "1 s in the header and 2 s in the sidecar" in note


@pytest.mark.parametrize("enhanced", [False, True])
@pytest.mark.parametrize(("positive", "direction"), [(1, "j"), (0, "j-")])
def test_siemens_xa(tmp_path, dicom, enhanced, positive, direction):
    def add(dataset):
        protocol = b"\nsKSpace.ucPhasePartialFourier\t = \t8\n"
        for groups, creator, element in [
            ("Shared", "SIEMENS MR SDS 01", (0x19, "OB", protocol)),
            ("PerFrame", "SIEMENS MR SDI 02", (0x1C, "IS", positive)),
        ]:
            holder = pydicom.Dataset() if enhanced else dataset
            holder.private_block(0x21, creator, create=True).add_new(*element)
            if enhanced:
                group = pydicom.Dataset()
                group.private_block(0x21, creator, create=True).add_new(0xFE, "SQ", [holder])
                setattr(dataset, f"{groups}FunctionalGroupsSequence", [group])

    path = dicom(tmp_path / "a.dcm", VOLUMES[0, 0], encode=add, InPlanePhaseEncodingDirection="COL")
    image = io.read(path)
    assert image.sampling.partial_fourier == (7 / 8, None)
    assert image.sidecar["PhaseEncodingDirection"] == direction


def test_a_real_xa_scan_agrees_with_dcm2niix(data):
    sidecar = io.read(data / "mri/dicom/siemens_xa30_partial_fourier.dcm").sidecar
    # dcm2niix says "j-", for rows that it has turned round.
    assert (sidecar["PartialFourier"], sidecar["PhaseEncodingDirection"]) == (0.75, "j")
    assert sidecar["EffectiveEchoSpacing"] == pytest.approx(0.000399995)
    assert sidecar["TotalReadoutTime"] == pytest.approx(0.0251997)


@pytest.mark.parametrize(
    ("fields", "matrix"),
    [
        ({"Manufacturer": "GE", "ScanningSequence": "EP\\SE"}, (32, 32)),
        ({"Manufacturer": "GE", "ScanningSequence": "EP_GR", "PercentSampling": 62}, (32, 32)),
        ({"Manufacturer": "GE", "ScanningSequence": "SE"}, (32, None)),
        ({"Manufacturer": "Philips", "PercentSampling": 80}, (32, 40)),
        ({"Manufacturer": "Philips", "PercentPhaseFOV": 80}, (40, 40)),
        ({"Manufacturer": "Siemens", "BaseResolution": 48}, (32, 48)),
    ],
)
def test_the_frequency_matrix_follows_from_dcm2niixs_other_fields(tmp_path, fields, matrix):
    sidecar = {"PhaseEncodingAxis": "j", "AcquisitionMatrixPE": 32, "ReconMatrixPE": 64}
    sidecar |= {"PercentPhaseFOV": 100, "PercentSampling": 100} | fields
    assert nifti(tmp_path, (64, 64, 2), (1, 1, 3), sidecar).sampling.matrix[1:] == matrix


CORONAL = {"ImageOrientationPatientDICOM": [1, 0, 0, 0, 0, -1]}


@pytest.mark.parametrize(
    ("steps", "sidecar", "dim_info", "plane", "guessed"),
    [
        ((4, 1, 1), {"SliceThickness": 4}, {}, "ZY", False),
        ((1, 4.4, 1), {"SliceThickness": 4}, {}, "ZX", False),
        ((3, 2, 3), {"SliceThickness": 2}, {}, "ZX", False),
        ((2, 2, 2), {"SliceThickness": 2}, {"slice": 0}, "ZY", False),
        ((2, 2, 2), {"SliceEncodingDirection": "j-"}, {}, "ZX", False),
        ((2, 2, 2), CORONAL | {"PhaseEncodingDirection": "j"}, {"slice": 2}, "ZX", False),
        (
            (4, 1, 1),
            {"SliceThickness": 4, "SliceEncodingDirection": "k"},
            {"slice": 2},
            "ZY",
            False,
        ),
        ((4, 1, 1), {"PhaseEncodingDirection": "i"}, {}, "ZY", True),
        ((1, 1, 4), {}, {}, "YX", False),
        ((2, 2, 2), {}, {}, "YX", True),
    ],
)
def test_slices_are_restored_in_their_own_plane(tmp_path, steps, sidecar, dim_info, plane, guessed):
    image = nifti(tmp_path, (12,) * 3, steps, sidecar | {"MRAcquisitionType": "2D"}, **dim_info)
    choice = choose_psf(image, "auto")
    assert (choice.options["psf_axes"], "guess" in choice.notes[0]) == (plane, guessed)


def test_a_turned_scan_does_not_keep_the_sidecars_phase_axis(tmp_path):
    sidecar = {"SliceThickness": 4, "PhaseEncodingDirection": "j", "PartialFourier": 0.75}
    sidecar |= {"MRAcquisitionType": "2D"}
    assert nifti(tmp_path, (12,) * 3, (4, 1, 1), sidecar).sampling.partial == (False,) * 3
    told = nifti(tmp_path, (12,) * 3, (4, 1, 1), sidecar, freq=1, phase=2, slice=0)
    assert told.sampling.partial_fourier == (0.75, None, None)


def test_dim_info_alone_gives_the_slices_of_a_series(tmp_path):
    image = nifti(tmp_path, (12, 12, 12, 3), (2, 2, 2), None, slice=1)
    assert choose_psf(image, "auto").options["psf_axes"] == "ZX"
