"""Files from real instruments go through the command, and other readers check what comes out."""

from dataclasses import replace

import nibabel
import numpy as np
import ome_types
import pydicom
import pytest
import tifffile
import zarr
from scipy import ndimage

from napari_pesc import io
from napari_pesc.cli import deconvolve, main

MOST_CONVERGED, MOST_SOLVED = 45_000, 170_000  # pixels
ND2 = ("TZCYX", (3, 10, 2, 31, 38), 0.1678, 0.5)

# For each series: axes, shape, and the X and Z steps in micrometres.
MICROSCOPY = {
    "181003_multi_pos_time_course_1_MMStack.ome.tif": [("TYX", (10, 256, 256), 5.2304, None)] * 2,
    "converted_from_nd2_bigtiff.ome.tif": [ND2],
    "converted_from_nd2_multichannel.ome.tif": [("CYX", (4, 256, 256), 0.3234, None)],
    "imagej_tzcyx.tif": [("TZCYX", (2, 3, 2, 169, 169), 0.1242, 0.125)],
    "imagej_zcyx.tif": [("ZCYX", (25, 2, 50, 50), 0.4356, 0.0545)],
    "leica_lambda.lif": [
        ("EYX", (20, 64, 64), 0.1048, None),
        ("EYX", (15, 64, 64), 0.1048, None),
        ("TEZYX", (2, 10, 11, 64, 64), 0.1048, 0.5002),
    ],
    "leica_xz.lif": [
        ("TCZYX", (20, 2, 128, 1, 128), 0.1403, 0.1403),
        ("CZYX", (2, 128, 23, 128), 0.1403, 0.1403),
        ("CZYX", (2, 512, 1, 512), 0.1027, 0.1027),
    ],
    "lzw_rgb.tif": [("YXS", (72, 128, 3), None, None)],
    "nikon_confocal_tzcyx.nd2": [ND2],
    "nikon_multichannel.nd2": [("CYX", (4, 256, 256), 0.3234, None)],
    "nikon_timelapse.nd2": [("TYX", (53, 64, 64), 0.325, None)],
    "nikon_zstack.nd2": [("ZYX", (11, 128, 128), 0.3234, 6)],
    "ome_lzw_tyx.ome.tif": [("TYX", (2, 131, 93), 0.25, None)],
    "ome_multichannel_z.ome.tif": [("CZYX", (3, 5, 167, 439), None, None)],
    "ome_multiseries.ome.tif": [("CYX", (4, 5, 5), 0.65, None)] * 6,
    "zeiss_tczyx.czi": [("TCZYX", (3, 2, 5, 170, 240), 0.0906, 0.32)],
    "zeiss_yx.czi": [("YX", (325, 475), 1.0833, None)],
}
ZARR = ["idr6001240_v05.ome.zarr", "tubhiswt_v04.ome.zarr"]
NIFTI = [
    "dicom_series_ge_epi_4d_reference.nii",
    "dipy_S0_10slices.nii.gz",
    "dipy_aniso_vox.nii.gz",
    "nibabel_anatomical.nii",
    "nibabel_example4d.nii.gz",
    "t1_mni152_template.nii.gz",
]
DICOM = ["MR-SIEMENS-DICOM-WithOverlays", "MR2_J2KR", "MR2_UNCR", "MR_small"]


@pytest.fixture
def restore(tmp_path, monkeypatch):
    """Through the command. Small files run to the end; large ones would take minutes: copy them."""
    solve = deconvolve.restore_to_output

    def solve_or_copy(works, output, **options):
        size = sum(work.image.data.size for work in works)
        if size <= MOST_CONVERGED:
            yield from solve(works, output, **options)
        elif size <= MOST_SOLVED:
            brief = [replace(w, options=w.options | {"max_iterations": 1}) for w in works]
            yield from solve(brief, output, **options)
        else:
            images = [replace(w.image, provenance=w.notes) for w in works]
            io.write(output, [replace(one, data=one.data.astype("f4")) for one in images])

    def restore(path, psf=("--sigma", "1")):
        assert main(["deconvolve", str(path), *psf, "-o", str(tmp_path), "-q"]) == 0
        (output,) = (path for path in tmp_path.iterdir() if path.suffix != ".json")
        return output

    monkeypatch.setattr(deconvolve, "restore_to_output", solve_or_copy)
    return restore


def alike(first, second):
    """Whether two images show the same scene, however sharp each is."""
    long = [axis for axis, size in enumerate(np.shape(first)) if size > 10]
    smooth = [ndimage.uniform_filter(np.asarray(x, "f4"), 5, axes=long) for x in (first, second)]
    return np.corrcoef(smooth[0].ravel()[::7], smooth[1].ravel()[::7])[0, 1] > 0.7


@pytest.mark.parametrize("name", MICROSCOPY)
def test_microscopy_keeps_shape_axes_and_calibration(data, restore, name):
    output = restore(data / "formats" / name)
    pixels = [image.pixels for image in ome_types.from_tiff(output, validate=True).images]
    with tifffile.TiffFile(output) as tiff:
        layouts = [(series.axes, series.shape) for series in tiff.series]
    assert layouts == [expected[:2] for expected in MICROSCOPY[name]]
    for found, expected in zip(pixels, MICROSCOPY[name], strict=True):
        steps = np.array([found.physical_size_x, found.physical_size_z], float)
        np.testing.assert_allclose(steps, np.array(expected[2:], float), rtol=1e-3)
        assert found.physical_size_x_unit.value == "µm"
    if name.endswith(".tif") and len(layouts) == 1:
        assert alike(tifffile.imread(output), tifffile.imread(data / "formats" / name))


def test_instrument_readers_give_their_libraries_pixels(data):
    import liffile
    import nd2

    for path in (data / "formats").glob("*.nd2"):
        assert np.array_equal(io.read(path).data, nd2.imread(path))
    for path in (data / "formats").glob("*.lif"):
        for series in range(3):
            assert np.array_equal(io.read(path, series=series).data, liffile.imread(path, series))


def test_czi_pixels_agree_with_another_reader(data):
    czifile = pytest.importorskip("czifile")
    for path in (data / "formats").glob("*.czi"):
        scenes = np.squeeze([np.asarray(image.data) for image in io.read_series(path)])
        assert np.array_equal(scenes, np.squeeze(czifile.imread(path)))


@pytest.mark.parametrize("name", ZARR)
def test_ome_zarr_keeps_shape_axes_and_calibration(data, restore, name):
    def read(path):
        group = zarr.open_group(path, mode="r")
        (multiscale,) = group.attrs.get("ome", group.attrs)["multiscales"]
        level = multiscale["datasets"][0]
        axes = [(a["name"], a["type"], a.get("unit", "").rstrip("s")) for a in multiscale["axes"]]
        return group[level["path"]][:], axes, level["coordinateTransformations"]

    before, after = read(data / "formats" / name), read(restore(data / "formats" / name))
    assert (after[0].shape, *after[1:]) == (before[0].shape, *before[1:])
    assert alike(after[0], before[0])


@pytest.mark.parametrize("name", NIFTI)
def test_nifti_keeps_its_geometry_exactly(data, restore, name):
    before, after = nibabel.load(data / "mri" / name), nibabel.load(restore(data / "mri" / name))
    assert np.array_equal(after.affine, before.affine)
    for field in ("dim", "pixdim", "xyzt_units", "sform_code", "qform_code", "quatern_b"):
        assert np.array_equal(after.header[field], before.header[field]), field
    assert alike(after.dataobj, before.dataobj)


@pytest.mark.parametrize("name", [*(f"dicom/{name}.dcm" for name in DICOM), "dicom_series_t1"])
def test_dicom_keeps_its_place_in_the_patient(data, restore, name):
    path = data / "mri" / name
    files = sorted(path.iterdir()) if path.is_dir() else [path]
    last, after = pydicom.dcmread(files[-1]), nibabel.load(restore(path))
    assert after.shape == (last.Columns, last.Rows, len(files))[: 2 + path.is_dir()]
    row, column = np.reshape(last.ImageOrientationPatient, (2, 3))
    lps = (
        last.ImagePositionPatient
        + 10 * row * last.PixelSpacing[1]
        + 20 * column * last.PixelSpacing[0]
    )
    assert (after.affine @ [10, 20, len(files) - 1, 1])[:3] == pytest.approx(
        lps * [-1, -1, 1], abs=1e-3
    )
    assert alike(np.atleast_3d(after.dataobj)[..., -1].T, last.pixel_array)


def test_multi_frame_dicom_without_a_pixel_size(data, restore):
    output = restore(data / "mri/dicom/emri_small.dcm")
    assert nibabel.load(output).shape == (64, 64, 10)
    assert io.read(output).spacing == (pytest.approx(1.2), None, None)


def test_the_ge_series_matches_dcm2niix_in_world_coordinates(data, restore, tmp_path):
    series = data / "mri/dicom_series_ge_epi_4d"
    paths = [restore(series), io.write(tmp_path / "plain.nii", io.read(series))]
    paths.append(data / "mri/dicom_series_ge_epi_4d_reference.nii")
    result, plain, reference = (nibabel.as_closest_canonical(nibabel.load(path)) for path in paths)
    assert result.affine == pytest.approx(reference.affine, abs=1e-3)
    assert result.header.get_zooms() == reference.header.get_zooms()
    assert np.array_equal(plain.dataobj, reference.dataobj)
    assert alike(result.dataobj, reference.dataobj)


@pytest.mark.parametrize(
    ("name", "lens", "emission"),
    [
        ("zeiss_tczyx.czi", ("widefield", 1.2, 1.33), [0.568, 0.517]),
        ("nikon_confocal_tzcyx.nd2", ("confocal", 0.95, 1.0), [0.525, 0.7]),
    ],
)
def test_psf_auto(data, restore, name, lens, emission):
    result = io.read(restore(data / "formats" / name, ("--psf", "auto", "--no-fit")))
    used = result.provenance["psf"]["optics"]
    assert {(entry["modality"], entry["na"], entry["immersion_index"]) for entry in used} == {lens}
    assert [entry["wavelength"] for entry in used] == emission
    assert np.isfinite(result.data).all()


@pytest.mark.parametrize(
    "psf", [("--sigma", "1"), ("--psf", "auto", "--no-fit")], ids=["sigma", "auto"]
)
def test_a_confocal_stack_clipped_at_zero_keeps_its_brightness(data, tmp_path, psf):
    source, output = data / "formats/nikon_confocal_tzcyx.nd2", tmp_path / "b.ome.tif"
    assert main(["deconvolve", str(source), *psf, "-o", str(output), "-q"]) == 0
    before, after = (io.read(path).data.mean((0, 1, 3, 4)) for path in (source, output))
    assert after == pytest.approx(before, rel=0.1)
