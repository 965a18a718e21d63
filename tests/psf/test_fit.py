"""The fit of a lens to an image. The truth is blurred by an FFT of a pupil that is written here."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy import fft, ndimage, signal, stats

from napari_pesc import InputError, psf
from napari_pesc.calibrate import lens
from napari_pesc.calibrate.lens.search import Search
from napari_pesc.calibrate.lens.selection import support
from napari_pesc.psf._pupil import Pupil, ansi_index

WATER = psf.Optics(na=1.0, wavelength=0.52, immersion_index=1.333, modality="widefield")
SPACING = (0.5, 0.13, 0.13)
SHAPE = (16, 56, 56)
SPHERICAL, COMA, ASTIGMATISM = ansi_index(4, 0), ansi_index(3, 1), ansi_index(2, 2)


def drawn_psf(spherical=0.0, coma=0.0, astigmatism=0.0, na=1.0, planes=21, spacing=SPACING):
    """Scalar and sampled at points, so it differs a little from the product's even when perfect."""
    ky, kx = np.ix_(*[fft.fftfreq(128, spacing[1]) * 0.52] * 2)
    u, v = kx / na, ky / na
    r2 = u**2 + v**2
    phase = 5**0.5 * spherical * (6 * r2**2 - 6 * r2) + 8**0.5 * coma * (3 * r2 - 2) * u
    phase = phase + 6**0.5 * astigmatism * (u**2 - v**2)
    z = spacing[0] * (np.arange(planes) - planes // 2)[:, None, None]
    phase = phase - 2 * np.pi / 0.52 * z * np.sqrt(np.maximum(1.333**2 - kx**2 - ky**2, 0))
    light = np.abs(fft.ifft2((r2 <= 1) * np.exp(1j * phase))) ** 2
    return fft.fftshift(light, (1, 2))[:, 34:95, 34:95] / light[0].sum()


def spots(shape=SHAPE, count=40):
    rng = np.random.default_rng(0)
    scene = np.zeros(shape)
    scene[tuple(rng.integers(0, n, count) for n in shape)] = rng.uniform(0.4, 1, count)
    return ndimage.gaussian_filter(scene, 0.6)


def camera(light, photons=2000):
    rng = np.random.default_rng(1)
    counts = rng.poisson(photons * light.clip(0) / light.max() + 20)
    return 2.0 * counts + rng.normal(100, 2, light.shape)


def imaged(kernel, scene=None):
    return camera(signal.fftconvolve(spots() if scene is None else scene, kernel, "same"))


def fitted(image, optics=WATER, spacing=SPACING, origin=None, shape=None):
    samples = [(origin or (0,) * image.ndim, image)]
    steps, shares = lens.fit(optics, samples, shape or image.shape, spacing, 1), []
    try:
        while True:
            shares.append(next(steps))
    except StopIteration as stop:
        assert shares == sorted(shares)
        assert all(0 <= share <= 1 for share in shares)
        return stop.value


def phase(model, index):
    return dict(enumerate(model.pupil.phase)).get(index, 0.0)


@pytest.fixture(scope="module")
def bent_image():
    return imaged(drawn_psf(spherical=0.5, coma=-0.3, astigmatism=0.25, na=0.9))


@pytest.fixture(scope="module")
def bent(bent_image):
    return fitted(bent_image.round().astype(np.uint16))


def assert_is_bent(model, within):
    found = [phase(model, index) for index in (SPHERICAL, COMA, ASTIGMATISM)]
    assert found == pytest.approx([0.5, -0.3, 0.25], abs=within)
    assert model.pupil.fill == pytest.approx(0.9, abs=within / 2)


def test_aberrations_and_the_na_in_use_are_found_and_told(bent):
    assert_is_bent(bent, 0.06)
    spherical, coma, astigmatism, aperture = bent.findings()
    assert "spherical aberration" in spherical
    assert "collar" in spherical
    assert "coma" in coma
    assert "astigmatism" in astigmatism
    assert "NA in use is 0.9" in aperture or "NA in use is 0.89" in aperture


def test_the_kernel_is_centred_and_as_large_as_the_textbooks(bent):
    kernel = bent.kernel()
    assert kernel.sum() == pytest.approx(1)
    assert np.unravel_index(kernel.argmax(), kernel.shape) == tuple(n // 2 for n in kernel.shape)
    assert kernel.shape == bent.textbook().kernel().shape
    assert bent.textbook() == lens.nominal(WATER, SHAPE, SPACING)


def test_a_model_is_stored_whole_and_serves_other_voxels(bent):
    assert lens.from_json(json.loads(json.dumps(bent.as_json()))) == bent
    assert pickle.loads(pickle.dumps(bent)) == bent
    finer = bent.for_frame((30, 40, 40), (0.25, 0.065, 0.065))
    widths = psf.fwhm(bent.kernel(), SPACING)
    assert psf.fwhm(finer.kernel(), finer.spacing) == pytest.approx(widths, rel=0.08)
    with pytest.raises(InputError, match="3-D image"):
        bent.for_frame((40, 40), (0.1, 0.1))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"version": 3}, "version 3"),
        ({"stretch": [1]}, "damaged"),
        ({"stretch": [1, 1e-6]}, "no fit gives"),
        ({"phase": None}, "damaged"),
        ({"phase": [0, "nan"]}, "finite"),
        ({"fill": 2}, "no objective"),
        ({"optics": {"colour": 1}}, "damaged"),
    ],
)
def test_a_damaged_model_is_refused(change, words):
    with pytest.raises(InputError, match=words):
        lens.from_json(lens.nominal(WATER, SHAPE, SPACING).as_json() | change)


def test_a_lens_of_version_1_opens_unchanged():
    optics = {"na": 1.0, "wavelength": 0.52, "immersion_index": 1.333, "modality": "widefield"}
    stored = {"kind": "lens", "version": 1, "optics": optics, "shape": SHAPE, "spacing": SPACING}
    stored |= {"phase": [0] * 12 + [0.5], "amplitude": [], "fill": 1.05, "fitted": True}
    model = lens.from_json(stored | {"depth": 0.0, "depth_rate": 0.0, "beam_scale": 1.0})
    pupil = Pupil((0,) * 12 + (0.5,), (), 1.05)
    assert model == replace(lens.nominal(WATER, SHAPE, SPACING), pupil=pupil, fitted=True)
    assert "collar" in model.findings()[0]
    assert "NA of 1.05" in model.findings()[1]


def test_flaws_of_the_camera_and_the_lamp_do_not_mislead(bent_image):
    rng = np.random.default_rng(2)
    lamp = rng.normal(1, 0.02, SHAPE[0]) * np.geomspace(1, 0.8, SHAPE[0])
    image = np.minimum((bent_image + 3000) * lamp[:, None, None], 5200) + 1e6
    image[:, 20, 30] = image[:, 41, 9] = image.max()
    image[rng.random(SHAPE) < 0.01] = image[:, :12, :9] = np.nan
    assert_is_bent(fitted(image), 0.12)


def membranes():
    rng = np.random.default_rng(3)
    z, y, x = np.indices(SHAPE, sparse=True)
    scene = np.zeros(SHAPE)
    for c in rng.uniform(0.2, 0.8, (6, 3)) * SHAPE:
        radius = np.sqrt((3 * (z - c[0])) ** 2 + (y - c[1]) ** 2 + (x - c[2]) ** 2)
        scene += np.exp(-(((radius - rng.uniform(5, 10)) / 1.5) ** 2))
    return scene


def test_curved_membranes_are_not_taken_for_a_bent_lens():
    textbook = lens.nominal(WATER, SHAPE, SPACING).kernel()
    model = fitted(imaged(textbook, membranes()))
    assert model.fitted
    assert np.abs(model.kernel() - textbook).max() < 0.02 * textbook.max()


def test_a_lens_that_predicts_no_better_is_dropped(monkeypatch):
    def with_coma(unknowns, values, *_):
        coma = unknowns.column("group") == "phase 3 1"
        return values + 0.5 * coma, coma

    monkeypatch.setattr(lens.fitting, "simplest", with_coma)
    model = fitted(imaged(drawn_psf(planes=1)[0], spots((100, 100))), spacing=SPACING[1:])
    assert model == replace(model.textbook(), fitted=True)
    assert "did not predict" in model.findings()[0]


def test_held_out_voxels_move_neither_the_scene_nor_the_lens():
    image = imaged(drawn_psf(coma=0.4, planes=1)[0], spots((64, 64)))
    textbook = lens.nominal(WATER, image.shape, SPACING[1:])
    search = Search(textbook, lens.fitting._crops(textbook, [((0, 0), image)]), 1)
    list(search.run(0))
    spoilt = search.fork()
    spoilt.scene._image = search.scene._image + np.float32(50) * ~search.scene._seen
    for one in search, spoilt:
        list(one.adjust())
    np.testing.assert_array_equal(spoilt.values, search.values)
    np.testing.assert_array_equal(spoilt.scene.values, search.scene.values)
    assert spoilt.scene.held_out_losses().sum() > 5 * search.scene.held_out_losses().sum()


def test_the_support_is_a_paired_t():
    plain, better = np.random.default_rng(0).gamma([[4], [3]], size=(2, 40))
    assert support(plain, better) == pytest.approx(stats.ttest_rel(plain, better).statistic)


def test_small_beads_between_voxels_leave_a_perfect_confocal_alone():
    optics = replace(WATER, modality="confocal", excitation=0.488, pinhole=1)
    spacing, rng = (0.25, 0.08, 0.08), np.random.default_rng(4)
    kernel = psf.from_optics(optics, spacing, shape=(15, 41, 41))
    shifts = rng.uniform(-1, 1, (6, 3)) * (3, 13, 13)
    light = sum(ndimage.fourier_shift(fft.fftn(kernel), shift) for shift in shifts)
    model = fitted(camera(fft.ifftn(light).real), optics, spacing)
    assert model == replace(model.textbook(), fitted=True)


def test_a_sharper_psf_is_found_as_such_and_the_pixel_size_is_named():
    truth, stated = drawn_psf(), (0.5, 0.085, 0.085)
    model = fitted(imaged(truth), spacing=stated)
    assert psf.fwhm(model.kernel()) == pytest.approx(psf.fwhm(truth), rel=0.12)
    (finding,) = model.findings()
    assert "pixels of about 0.13 µm, not 0.085" in finding
    assert lens.from_json(json.loads(json.dumps(model.as_json()))) == model


@pytest.mark.parametrize(
    ("stretch", "words"),
    [
        ((0.6, 0.8), "NA of about 1.25, not 1."),
        ((1, 1.3), "pixels of about 0.1 µm, not 0.13. Check the stated voxel size"),
        ((0.5, 1), "with a z step of about 1 µm, not 0.5."),
        ((0.5, 0.5), "0.26 µm, not 0.13, and a z step"),  # no NA in water is as high as 2
        ((1.01, 0.98), "Nothing needs adjusting"),
    ],
)
def test_the_cause_of_a_wrong_size_is_named(stretch, words):
    model = replace(lens.nominal(WATER, SHAPE, SPACING), stretch=stretch, fitted=True)
    assert words in " ".join(model.findings())


def test_weak_evidence_sends_nobody_to_adjust_the_microscope(bent):
    aberrations = replace(bent, support=3.2).findings()[:3]
    assert all("evidence is weak" in one and "Check" not in one for one in aberrations)


@pytest.mark.parametrize(
    ("image", "spacing", "words"),
    [
        (np.random.default_rng(0).poisson(50, SHAPE), SPACING, "no structure"),
        (np.random.default_rng(0).poisson(0.05, SHAPE), SPACING, "no structure"),
        (np.random.default_rng(0).normal(size=(90, 90)), SPACING[1:], "no structure"),
        (np.full(SHAPE, 7, np.uint8), SPACING, "no structure"),
        (np.full(SHAPE, np.nan), SPACING, "no structure"),
        (np.ones((8, 9, 60)), SPACING, "too small"),
        (np.ones(SHAPE), (6, 0.13, 0.13), "too large"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_with_nothing_to_fit_the_textbook_psf_comes_with_its_reason(image, spacing, words):
    model = fitted(image, spacing=spacing)
    assert model == lens.nominal(WATER, image.shape, spacing)
    (finding,) = lens.from_json(json.loads(json.dumps(model.as_json()))).findings()
    assert words in finding
    assert "textbook PSF is used" in finding


@pytest.mark.parametrize(
    ("change", "spacing", "words"),
    [
        ({"na": None}, SPACING, "the NA"),
        ({"na": 1.4}, SPACING, "1.4 is impossible"),
        ({"depth": -2}, SPACING, "depth is -2"),
        ({"towards_coverslip": "up"}, SPACING, "'up'"),
        ({}, None, "voxel size"),
        ({}, (500, 130, 130), "micrometres"),
    ],
)
def test_missing_or_impossible_optics_are_named(change, spacing, words):
    with pytest.raises(InputError, match=words):
        lens.nominal(replace(WATER, **change), SHAPE, spacing)


def test_objects_between_distant_planes_are_not_taken_for_a_blur():
    image = imaged(drawn_psf(spherical=0.5), spots((24, 56, 56), 60))[::3]
    model = fitted(image, spacing=(1.5, 0.13, 0.13))
    assert phase(model, SPHERICAL) == pytest.approx(0.5, abs=0.12)
    assert model.pupil.fill == pytest.approx(1, abs=0.04)


def test_coma_is_found_in_the_one_lit_corner_of_a_large_plane():
    scene = np.pad(spots((200, 200), 200), [(800, 0), (30, 770)])
    image = imaged(drawn_psf(coma=0.4, planes=1)[0], scene)
    assert phase(fitted(image, spacing=SPACING[1:]), COMA) == pytest.approx(0.4, abs=0.08)


def test_very_bright_spots_under_a_perfect_lens_leave_it_alone():
    optics = replace(WATER, modality="sted", excitation=0.488, pinhole=1)
    optics = replace(optics, depletion=0.6, saturation_factor=12)
    textbook = lens.nominal(optics, (128, 128), (0.03, 0.03))
    model = fitted(imaged(textbook.kernel(), spots((128, 128))), optics, textbook.spacing)
    assert model == replace(textbook, fitted=True)
    assert "no clear departure" in model.findings()[0]


MOUNTED = replace(WATER, na=1.2, immersion_index=1.515, sample_index=1.36)
DEEP_SPACING = (0.4, 0.11, 0.11)


@pytest.fixture(scope="module")
def deep_image():
    """A stack that runs towards the coverslip, from 12 micrometres inside."""
    truth = lens.nominal(replace(MOUNTED, depth=12, towards_coverslip=True), SHAPE, DEEP_SPACING)
    optics, light = replace(MOUNTED, towards_coverslip=True), 0
    for planes in np.split(np.arange(16), 4):
        depth = -truth.depth_at(planes.mean())
        kernel = psf.from_optics(optics, DEEP_SPACING, depth=depth, shape=(21, 51, 51))
        slab = spots() * np.isin(np.arange(16), planes)[:, None, None]
        light = light + signal.fftconvolve(slab, kernel, "same")
    return truth, camera(light)


def test_the_depth_and_its_direction_are_fitted_for_the_whole_frame(deep_image):
    truth, image = deep_image
    model = fitted(image, MOUNTED, DEEP_SPACING, origin=(10, 0, 0), shape=(30, 56, 56))
    assert model.varies_with_depth
    found = [model.depth_at(10 + plane) for plane in (2, 13)]
    assert found == pytest.approx([truth.depth_at(plane) for plane in (2, 13)], abs=1.5)
    assert "µm in the first plane" in model.findings()[-1]


def test_a_given_depth_is_kept_and_only_its_direction_is_found(deep_image):
    truth, image = deep_image
    model = fitted(image[:, :40, :40], replace(MOUNTED, depth=12), DEEP_SPACING)
    assert (model.depth, model.depth_rate) == (truth.depth, truth.depth_rate)


def test_deeper_planes_have_dimmer_kernels_that_stay_centred():
    optics = replace(MOUNTED, depth=1, towards_coverslip=False)
    model = lens.nominal(optics, (20, 16, 16), DEEP_SPACING)
    first, last = model.kernel(0), model.kernel(19)
    assert first.argmax() == last.argmax() == first.size // 2
    assert last.max() < 0.8 * first.max()
    other_way = replace(model, depth=-model.depth, depth_rate=-model.depth_rate)
    assert other_way.kernel(19) == pytest.approx(last[::-1], abs=1e-3 * last.max())


@pytest.mark.parametrize(
    ("change", "truly", "spacing"),
    [
        ({"modality": "two-photon", "excitation": 0.9}, {"na": 0.85}, (0.4, 0.12, 0.12)),
        ({"modality": "light-sheet", "sheet_thickness": 1}, {"sheet_thickness": 1.8}, SPACING),
    ],
)
def test_other_microscopes_get_their_widths(change, truly, spacing):
    optics = replace(WATER, **change)
    truth = psf.from_optics(replace(optics, **truly), spacing)
    # Bright, since in a dim image a thicker specimen predicts as well as a thicker sheet.
    model = fitted(camera(signal.fftconvolve(spots(), truth, "same"), 8000), optics, spacing)
    errors = [
        np.abs(np.log(np.divide(psf.fwhm(found.kernel()), psf.fwhm(truth)))).max()
        for found in (model, model.textbook())
    ]
    assert errors[0] < 0.5 * errors[1]


def bead_of(kernel, spacing, diameter):
    z, y, x = np.ix_(*[np.linspace(-1, 1, 9)] * 3)
    points = np.argwhere(z**2 + y**2 + x**2 <= 1) / 4 - 1
    spectrum = fft.fftn(kernel)
    shifts = points[::3] * diameter / 2 / spacing
    return fft.ifftn(sum(ndimage.fourier_shift(spectrum, shift) for shift in shifts)).real


def test_phase_retrieval_removes_the_noise_and_the_bead_and_resamples():
    pupil = Pupil(phase=(0, 0, 0, 0.2, 0, 0, 0, 0.3, 0, 0, 0, 0, -0.5), fill=0.95)
    truth = replace(lens.nominal(WATER, (9, 21, 21), SPACING), pupil=pupil)
    image = camera(bead_of(truth.kernel(), np.array(SPACING), 0.25), photons=3000)
    finer = truth.for_frame((11, 21, 21), (0.25, 0.08, 0.08))
    expected = finer.kernel()
    made = psf.retrieve_pupil(
        image, WATER, SPACING, bead_diameter=0.25, new_spacing=finer.spacing, shape=expected.shape
    )
    assert np.abs(made.psf / made.psf.max() - expected / expected.max()).max() < 0.06
    assert "spherical aberration" in made.summary


def test_phase_retrieval_names_what_is_wrong():
    with pytest.raises(InputError, match="only in a stack"):
        psf.retrieve_pupil(np.ones((30, 30)), WATER, SPACING)
    with pytest.raises(InputError, match="nanometres"):
        psf.retrieve_pupil(np.ones(SHAPE), WATER, SPACING, bead_diameter=200)
