import dask.array as da
import numpy as np
import pytest
from scipy import ndimage, signal

import napari_pesc as pesc
from napari_pesc import diagnostics
from napari_pesc.calibrate import lens


def scene(shape, seed=0):
    """Sharp-edged blobs of several sizes and brightnesses."""
    rng = np.random.default_rng(seed)
    layers = [ndimage.gaussian_filter(rng.normal(size=shape), s) > 0 for s in (2, 5)]
    return 20 + 100.0 * layers[0] + 150.0 * layers[1]


def window(shape, psf, sigma=1.0):
    """A truth and its noisy blur, cut from a larger scene so that outside light leaks in."""
    wide = scene(tuple(np.add(shape, psf.shape) - 1))
    truth = wide[tuple(slice(k - 1 - k // 2, None) for k in psf.shape)][tuple(map(slice, shape))]
    noise = np.random.default_rng(1).normal(0, sigma, shape)
    return truth, signal.convolve(wide, psf, "valid") + noise, noise


LOPSIDED = np.random.default_rng(0).random((5, 4)) ** 3
LOPSIDED /= LOPSIDED.sum()


def test_the_residual_of_the_truth_is_the_noise_and_the_borders_are_quiet():
    truth, observed, noise = window((60, 70), LOPSIDED, sigma=2)
    left = diagnostics.residual(observed, truth, LOPSIDED, noise=2)
    np.testing.assert_allclose(left[4:-4, 4:-4], noise[4:-4, 4:-4] / 2, atol=1e-3)
    assert left.dtype == np.float32
    assert left.std() < 1.1


def test_periodic_borders_wrap():
    truth = scene((31, 37))
    observed = ndimage.convolve(truth, LOPSIDED[:, :3], mode="wrap") / LOPSIDED[:, :3].sum()
    left = diagnostics.residual(observed, truth, LOPSIDED[:, :3], noise=1, boundary="periodic")
    np.testing.assert_allclose(left, 0, atol=1e-3)


@pytest.mark.parametrize(
    "noise", [{"photons": 300, "gain": 2, "offset": 100}, {"noise": "rician", "sigma": 30}]
)
def test_the_residual_is_in_units_of_each_pixels_own_noise(noise):
    truth, psf = scene((128, 128)) - 19, pesc.psf.gaussian(sigma=(1, 1))
    made = pesc.simulate(truth, psf, **noise, rng=1)
    left = diagnostics.residual(made.image, made.truth, psf, noise=made.noise)
    for part in (truth < 10, truth > 200):
        assert left[part].std() == pytest.approx(1, abs=0.1)
        assert left[part].mean() == pytest.approx(0, abs=0.1)


def test_channels_have_their_own_psf_and_noise_and_lazy_input_stays_lazy():
    psfs = [pesc.psf.gaussian(sigma=(s, s)) for s in (1, 2)]
    truth, observed, _ = np.stack(
        [window((64, 64), psf, sigma) for psf, sigma in zip(psfs, (1, 5), strict=True)], 1
    )
    options = {"axes": "CYX", "noise": [1, 5]}
    left = diagnostics.residual(observed, truth, psfs, **options)
    np.testing.assert_allclose(left.std((1, 2)), 1, atol=0.1)
    lazy = diagnostics.residual(da.from_array(observed, 32), truth, psfs, **options)
    assert isinstance(lazy, da.Array)
    np.testing.assert_allclose(lazy.compute(), left, atol=1e-4)


def test_unmeasured_pixels_are_nan_and_do_not_spread():
    truth, observed, _ = window((48, 48), LOPSIDED)
    observed[20, 20] = truth[20, 20] = np.nan
    left = diagnostics.residual(observed, truth, LOPSIDED, noise=1)
    assert np.argwhere(np.isnan(left)).tolist() == [[20, 20]]
    assert np.nanmax(np.abs(left[15:25, 15:25])) < 4


@pytest.mark.parametrize("shape", [(500,), (24, 24), (256, 256), (5, 40, 40), (32, 64, 64)])
def test_noise_has_no_structure_even_with_a_hot_pixel(shape):
    for seed in range(5):
        noise = np.random.default_rng(seed).normal(size=shape)
        noise.flat[noise.size // 3] = 1e4
        assert diagnostics.structure(noise) < 1.3


@pytest.mark.parametrize("shape", [(128, 128), (24, 48, 48)])
@pytest.mark.parametrize(
    "noise", [{"bsnr": 30}, {"photons": 2000, "gain": 2, "read_noise": 3, "offset": 100}]
)
@pytest.mark.filterwarnings("ignore:.*does not bear its PSF out")  # the run says so too
def test_the_warning_fires_for_a_psf_much_too_wide_and_not_for_the_right_one(shape, noise):
    right, wide = (pesc.psf.gaussian(sigma=(s,) * len(shape)) for s in (1.2, 3.0))
    observed = pesc.simulate(scene(shape), right, **noise, rng=1).image
    reports = [diagnostics.assess(observed, pesc.deconvolve(observed, p), p) for p in (right, wide)]
    assert reports[0].warnings == ()
    assert "too wide" in reports[1].warnings[0]


@pytest.mark.parametrize("store", [np.float32, np.rint])
def test_correlated_noise_is_not_taken_for_a_wrong_psf(store):
    made = pesc.simulate(scene((128, 128)), pesc.psf.gaussian(sigma=(1.2, 1.2)), sigma=8, rng=1)
    observed = store(ndimage.gaussian_filter(made.image, 1.0))
    psf = pesc.psf.gaussian(sigma=(np.hypot(1.2, 1),) * 2)
    assert diagnostics.assess(observed, pesc.deconvolve(observed, psf), psf).warnings == ()


def test_images_of_two_shapes_are_refused():
    with pytest.raises(pesc.InputError, match="same shape"):
        diagnostics.residual(np.ones((8, 8)), np.ones((8, 9)), np.ones((3, 3)))


def spots(shape):
    rng = np.random.default_rng(0)
    return ndimage.gaussian_filter(1.0 * (rng.random(shape) < 3 / 30 ** (len(shape) / 2 + 1)), 0.6)


def test_a_psf_much_too_narrow_is_warned_of_though_it_leaves_no_residual():
    right, narrow = (pesc.psf.gaussian(sigma=(s, s)) for s in (2.5, 0.8))
    observed = pesc.simulate(spots((128, 128)), right, photons=1000, rng=1).image
    good, bad = (
        diagnostics.assess(observed, pesc.deconvolve(observed, p), p) for p in (right, narrow)
    )
    assert (good.warnings, good.width_ratio) == ((), pytest.approx(1, abs=0.2))
    assert bad.structure < 1.5
    assert "too narrow" in bad.warnings[0]


LENS = {"na": 1.3, "wavelength": 0.52, "immersion_index": 1.515}
SPACING = (0.25, 0.09, 0.09)


def test_a_gaussian_is_warned_of_in_a_widefield_stack():
    right = pesc.psf.widefield(**LENS, spacing=SPACING, shape=(15, 41, 41))
    made = pesc.simulate(spots((20, 64, 64)), right, photons=1000, rng=1)
    assert diagnostics.assess(made.image, made.truth, right).warnings == ()
    gaussian = pesc.psf.gaussian(fwhm=pesc.psf.fwhm(right))
    assert "haze" in diagnostics.assess(made.image, made.truth, gaussian).warnings[-1]


def test_a_result_brings_its_estimated_psf_in_any_order_of_axes():
    psf = pesc.psf.gaussian(sigma=(2.5, 1.2, 1.2))
    observed = pesc.simulate(spots((16, 48, 40)), psf, photons=1000, rng=1).image
    usual = diagnostics.residual(observed, pesc.deconvolve(observed, "auto", axes="ZYX"), None)
    turned = diagnostics.residual(observed.T, pesc.deconvolve(observed.T, "auto", axes="XYZ"), None)
    assert usual.std() < 1.2
    np.testing.assert_allclose(turned.T, usual, atol=0.05)


def test_each_depth_is_blurred_by_its_own_psf():
    sample = {"sample_index": 1.333, "depth": 1, "towards_coverslip": False}
    optics = pesc.psf.Optics(**LENS, **sample, modality="confocal", excitation=0.488, pinhole=1)
    shape, spacing = (24, 24, 24), (0.4, 0.06, 0.06)
    model = lens.nominal(optics, shape, spacing)
    truth, observed = np.zeros((2, *shape))
    for plane in (5, 18):
        point = np.zeros(shape)
        point[plane, 12, 12] = truth[plane, 12, 12] = 1e4
        observed += signal.convolve(point, model.kernel(plane), "same")
    varying, fixed = (
        np.linalg.norm(diagnostics.residual(observed, truth, psf, noise=1, spacing=spacing))
        for psf in (model, model.kernel())
    )
    assert varying < 0.25 * fixed


@pytest.mark.parametrize("axes", ["YX", "CYX"])
def test_a_psf_much_too_wide_is_warned_of_in_whichever_channel(axes):
    right, wide = (pesc.psf.gaussian(sigma=(s, s)) for s in (1.5, 3.5))
    observed = pesc.simulate(spots((128, 128)), right, photons=1000, rng=1).image
    image, psf = (observed, wide) if axes == "YX" else (np.stack([observed] * 2), [wide, right])
    report = diagnostics.assess(image, image, psf, axes=axes)
    assert report.width_ratio == pytest.approx(1.5 / 3.5, abs=0.12)
    assert any("times as wide as the blur" in sentence for sentence in report.warnings)
