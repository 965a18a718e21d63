import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from napari_pesc import InputError, psf

sizes = st.floats(0.2, 12)


def moments(kernel):
    """The centre of mass from n // 2, and the covariance."""
    places = np.indices(kernel.shape).reshape(kernel.ndim, -1).T - np.array(kernel.shape) // 2
    mean = kernel.ravel() @ places
    return mean, (places - mean).T * kernel.ravel() @ (places - mean)


@given(sizes, st.floats(-360, 360), st.floats(0.5, 2))
def test_kernels_sum_to_one_and_shift_nothing(size, angle, aspect):
    spacing = (aspect, 1)
    for kernel in (
        psf.gaussian(size, spacing=spacing),
        psf.box(size, spacing=spacing),
        psf.disk(size, spacing=spacing),
        psf.motion(size, angle, spacing=spacing),
    ):
        assert kernel.sum() == pytest.approx(1)
        assert kernel.min() >= 0
        assert moments(kernel)[0] == pytest.approx(0, abs=1e-7)


def test_gaussian_is_scipys():
    kernel = psf.gaussian((2, 0, 1.3))
    point = np.zeros(kernel.shape)
    point[tuple(n // 2 for n in kernel.shape)] = 1
    assert kernel == pytest.approx(ndimage.gaussian_filter(point, (2, 0, 1.3), mode="constant"))


def test_gaussian_by_fwhm_in_physical_units():
    spacing = (0.2, 0.05, 0.05)
    kernel = psf.gaussian(fwhm=(0.8, 0.3, 0.25), spacing=spacing)
    assert psf.fwhm(kernel, spacing) == pytest.approx((0.8, 0.3, 0.25), rel=0.005)


def test_box_is_the_papers_blur():
    assert psf.box(9) == pytest.approx(np.full((9, 9), 1 / 81))
    assert psf.box(0.9, spacing=0.1).shape == (9, 9)


def test_disk_matches_a_finely_drawn_one():
    kernel = psf.disk(3.3, spacing=(1.5, 1))
    y, x = np.ix_(*[(np.arange(100 * n) + 0.5) / 100 - n / 2 for n in kernel.shape])
    drawn = (np.hypot(1.5 * y, x) < 3.3).reshape(len(kernel), 100, -1, 100).sum((1, 3))
    assert kernel == pytest.approx(drawn / drawn.sum(), abs=3e-5)


def test_motion_has_its_length_and_rises_to_the_right():
    spread, directions = np.linalg.eigh(moments(psf.motion(30, 30))[1])
    assert np.sqrt(12 * spread[1]) == pytest.approx(30, rel=0.01)
    assert -directions[0, 1] / directions[1, 1] == pytest.approx(np.tan(np.pi / 6), rel=0.01)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: psf.gaussian(), "either sigma or fwhm"),
        (lambda: psf.gaussian(1, fwhm=2), "either sigma or fwhm"),
        (lambda: psf.gaussian(-1), "zero or more"),
        (lambda: psf.gaussian(np.nan), "finite"),
        (lambda: psf.gaussian("wide"), "finite"),
        (lambda: psf.gaussian((1, 1, 1), spacing=(1, 1)), "2 values for 3 axes"),
        (lambda: psf.gaussian((1, 1, 1, 1)), "1, 2 or 3 axes"),
        (lambda: psf.gaussian(1e9), "same unit"),
        (lambda: psf.gaussian(300, spacing=0.1, ndim=3), "same unit"),
        (lambda: psf.disk(0), "above zero"),
        (lambda: psf.motion(1e12), "same unit"),
        (lambda: psf.resample(np.zeros((5, 5)), 1, 2), "sum"),
        (lambda: psf.resample(np.ones((50, 50, 50)), 100, 0.1), "same unit"),
    ],
)
def test_bad_input_is_named(make, words):
    with pytest.raises(InputError, match=words):
        make()


@given(st.floats(0.3, 3), st.booleans())
def test_resampling_keeps_centre_and_sign(step, even):
    kernel = psf.gaussian(4)
    kernel = np.pad(kernel, (1, 0)) if even else kernel
    resampled = psf.resample(kernel, 1, (step, 1))
    assert resampled.min() >= 0
    assert moments(resampled)[0] == pytest.approx(0, abs=2e-3)


@pytest.mark.parametrize(("old", "new"), [(0.03, 0.1), (0.07, 0.04), (0.065, 0.09)])
def test_resampling_gives_the_psf_computed_on_the_new_pixels(old, new):
    optics = {"na": 1.2, "wavelength": 0.52}
    resampled = psf.resample(psf.airy(**optics, spacing=old), old, new)
    direct = psf.airy(**optics, spacing=new, shape=resampled.shape)
    assert np.abs(resampled - direct).max() < 0.015 * direct.max()


def test_resampling_keeps_an_offset_a_flat_top_and_negative_lobes():
    trail = np.roll(np.pad(psf.gaussian(2, ndim=1), 6), 4)
    assert moments(psf.resample(trail, 1, 0.5))[0] == pytest.approx(8, abs=0.01)
    assert psf.resample(np.ones(5), 3, 1) == pytest.approx(1 / 15)
    assert psf.resample(psf.mri(3, ndim=1), 1, 0.7).min() < -0.03
