"""Scans come out nearer to the scene, and nothing is put where there was nothing."""

import tracemalloc

import nibabel
import numpy as np
import pytest
from mri.scanner import acquire, gain_db, head
from scipy import fft, ndimage

import napari_pesc as pesc
from napari_pesc import io
from napari_pesc.cli import main
from napari_pesc.io.psf_choice import choose_psf
from napari_pesc.methods import frame
from napari_pesc.psf import Kspace

SCENE = head((96, 80))
HALF = Kspace(matrix=(48, 40))


def restored(scan, sampling=HALF, **options):
    return pesc.deconvolve(scan, sampling, workers=1, **options).image


@pytest.mark.parametrize("part", [np.asarray, np.abs])
@pytest.mark.parametrize(("window", "least"), [(None, 2), ("hamming", 4)])
def test_a_zero_filled_scan_is_restored(window, least, part):
    scan = part(acquire(SCENE, (48, 40), 4, window))
    image = restored(scan)
    assert image.dtype == scan.dtype
    assert gain_db(SCENE, scan, image) > least
    body = ndimage.minimum_filter(SCENE, 7) > 20
    assert abs(image)[body].mean() == pytest.approx(SCENE[body].mean(), rel=0.01)
    assert np.angle(image * scan.conj())[body].std() < 0.04


def test_a_volume_is_restored_along_all_its_axes():
    scene = head((24, 32, 28))
    scan = abs(acquire(scene, (12, 16, 14)))
    assert gain_db(scene, scan, restored(scan, Kspace(matrix=(12, 16, 14)))) > 0.5


def test_ringing_goes_from_the_acquired_grid_and_the_edge_stays():
    spectrum = fft.fftshift(fft.fft2(head((448, 448), blur=0)))[192:256, 192:256] / 49
    scan = abs(fft.ifft2(fft.ifftshift(spectrum)) + np.random.default_rng(0).normal(0, 1, (64, 64)))
    image = restored(scan, Kspace())
    assert scan.max() > 250 + 0.08 * 150
    assert image.max() < 250 + 0.04 * 150
    assert np.abs(np.diff(image)).max() > 0.8 * np.abs(np.diff(scan)).max()


@pytest.mark.parametrize("part", [np.asarray, np.abs])
def test_partial_fourier_is_filled(part):
    scene = head((128, 96), grain=0.15)
    scan = part(acquire(scene, scene.shape, 1, share=0.625))
    assert gain_db(scene, scan, restored(scan, Kspace())) > 2


def test_fine_texture_is_left_alone():
    scene = head((96, 80), grain=0.25, blur=0)
    scan = abs(acquire(scene, (48, 40), 1))
    assert (
        gain_db(scene, scan, restored(scan), ndimage.minimum_filter(head((96, 80)), 9) > 90) > -0.2
    )


@pytest.mark.parametrize("factor", [0.2, 1.8])
def test_lesions_of_one_pixel_keep_their_contrast(factor):
    scene, at = head((64, 64), grain=0.1, blur=1), (np.arange(16, 48, 6), np.full(6, 40))
    tissue = scene[at]
    scene[at] *= factor
    image = restored(abs(acquire(scene, scene.shape, 1.5)), Kspace())
    assert (image[at] - tissue).sum() / (scene[at] - tissue).sum() == pytest.approx(1, abs=0.1)


def test_noise_alone_gives_no_structure():
    scan = acquire(np.full((96, 80), 100.0), (48, 40), 10)
    assert np.abs(abs(restored(scan)) - 100).max() < 0.7 * np.abs(abs(scan) - 100).max()


def test_the_noise_floor_of_a_magnitude_is_removed():
    scan = abs(acquire(SCENE, (48, 40), 30))
    air = ndimage.maximum_filter(SCENE, 9) < 1
    assert restored(scan)[air].mean() < 0.3 * scan[air].mean()


def test_a_mask_and_nan_stay_and_do_no_harm():
    scan = abs(acquire(SCENE, (48, 40), 4, "hamming"))
    brain, sampling = ndimage.minimum_filter(SCENE, 11) > 20, Kspace((48, 40), "hamming")
    stripped = scan * brain
    stripped[50, 50] = np.nan
    with pytest.warns(pesc.PescWarning, match="NaN"):
        image = restored(stripped, sampling)
    assert np.isnan(image[50, 50])
    assert not image[~brain].any()
    brain[50, 50] = False
    assert (
        gain_db(SCENE, scan, image, brain)
        > gain_db(SCENE, scan, restored(scan, sampling), brain) - 1.5
    )


def test_signed_values_and_any_scale_pass():
    scan = abs(acquire(SCENE + 100, (48, 40))) - 200
    image = restored(scan)
    assert np.median(image[:6]) == pytest.approx(-100, abs=3)
    np.testing.assert_allclose(restored(scan * 1e-25) * 1e25, image, atol=0.2)


def test_k_space_that_was_not_centred_gives_the_same_magnitude():
    scan = acquire(SCENE, (48, 40))
    signs = (-1) ** np.add.outer(np.arange(96), np.arange(80))
    np.testing.assert_allclose(restored(scan * signs, Kspace()) * signs, restored(scan), atol=0.1)


@pytest.mark.parametrize("shape", [(40,), (2, 2), (5, 3), (1, 16, 16), (3, 9, 8)])
@pytest.mark.parametrize("value", [0, 7, 7j])
def test_flat_and_tiny_frames_come_back(shape, value):
    np.testing.assert_allclose(restored(np.full(shape, value), Kspace()), value, atol=0.01)


@pytest.mark.parametrize("part", [np.asarray, np.abs])
def test_tiles_and_previews_agree_with_the_whole(part):
    scene = head((160, 80))
    scan, sampling = part(acquire(scene, (80, 40), 4)), Kspace(matrix=(80, 40))
    whole, tiled = (restored(scan, sampling, tile=tile) for tile in (None, (56, 80)))
    assert gain_db(scene, scan, tiled) > gain_db(scene, scan, whole) - 0.2
    seen = pesc.stacks.preview(scan, sampling, np.s_[70:100, 20:50], workers=1).image
    assert abs(seen - whole[70:100, 20:50]).std() < 0.25 * abs(scan - whole)[70:100, 20:50].std()


def test_the_matrix_counts_the_axes_of_the_image_or_of_its_slices():
    stack = np.stack([abs(acquire(SCENE, (48, 40)))] * 2)
    slices = restored(stack)
    np.testing.assert_array_equal(slices[0], slices[1])
    np.testing.assert_array_equal(restored(stack, Kspace(matrix=(2, 48, 40)), axes="TYX"), slices)


@pytest.mark.parametrize(
    "options", [{"method": "richardson-lucy"}, {"cost": "tv"}, {"offset": 100}, {"dark": SCENE}]
)
def test_options_that_would_have_no_effect_are_refused(options):
    with pytest.raises(pesc.InputError, match=r"k-space|MRI"):
        restored(SCENE, **options)


@pytest.mark.parametrize("part", [np.asarray, np.abs])
def test_the_memory_estimate_holds(part):
    scan = part(acquire(head((16, 24, 24)), (16, 24, 24)))
    calibration = pesc.deconvolve(scan, Kspace(), max_iterations=1).calibrations[0]
    model, settings = calibration.psf_model, frame.Settings(max_iterations=5)
    tracemalloc.start()
    for state in frame.restore(scan, model.kernel(), settings, calibration):
        state.image()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 0.6 < peak / frame.bytes_needed(scan.shape, model.kernel(), settings, model) < 1


def test_a_result_is_not_judged_as_a_convolution():
    scan = abs(acquire(head((48, 40), blur=0), (48, 40)))
    report = pesc.diagnostics.assess(scan, pesc.deconvolve(scan, Kspace()))
    assert (report.structure, report.width_ratio) == (None, None)


def test_auto_follows_the_header_and_what_is_typed():
    sampling = io.Sampling(
        (None, 48, 40), ("slice", "phase", "frequency"), (False,) * 3, (None, 0.75, None), 2
    )
    image = io.Image(np.zeros((9, 96, 80)), "ZYX", sampling=sampling)
    choice = choose_psf(image, "auto")
    assert choice.psf == Kspace((48, 40), None, (0.75, None))
    assert choice.options["psf_axes"] == "YX"
    choice = choose_psf(image, "auto", optics={"matrix": (6, 0, 64), "filter": "hann"})
    assert choice.psf == Kspace((6, 48, 64), "hann", (None, 0.75, None))
    assert choice.options["psf_axes"] == "ZYX"
    with pytest.raises(pesc.InputError, match="no optics"):
        choose_psf(image, "auto", optics={"matrix": 48, "na": 1.0})


def test_the_shell_restores_magnitude_and_phase_with_nothing_typed(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    scan = np.stack([acquire(SCENE, (48, 40))] * 2)
    for name, values in [("m.nii", abs(scan)), ("p.nii", np.angle(scan))]:
        nibabel.Nifti1Image(values.T, np.diag([1, 1, 5, 1])).to_filename(name)
    assert main(["deconvolve", "m.nii", "--phase", "p.nii", "--psf", "auto", "-o", "o.nii.gz"]) == 0
    image = np.asarray(nibabel.load("o.nii.gz").dataobj).T
    assert image.dtype == np.complex64
    assert gain_db(SCENE, scan[1], image[1]) > 2
    assert main(["info", "--methods", "o.nii.gz"]) == 0
    said = "".join(capsys.readouterr())
    assert "slice by slice along Z" in said
    assert "k-space sampling (a matrix of 48 x 40" in said
    main(["deconvolve", "m.nii", "--settings", "o.nii.gz", "-o", "again.nii"])
    assert gain_db(SCENE, scan[1], nibabel.load("again.nii").get_fdata().T[1]) > 1.5


def test_a_real_echo_planar_series_is_taken_slice_by_slice(data):
    choice = choose_psf(io.read(data / "mri" / "dicom_series_ge_epi_4d"), "auto")
    assert (choice.psf.matrix, choice.options["psf_axes"]) == ((64, 64), "YX")
