import numpy as np
import pytest
from scipy import ndimage

from napari_pesc import InputError, psf, simulate


def scan(scene, weights):
    """A magnitude image from the k-space lines in `weights`, along the first axis."""
    n, lines = len(scene), len(weights)
    full = np.zeros(n)
    full[np.arange(lines) - lines // 2] = weights / weights[lines // 2]
    return np.abs(np.fft.ifft(np.fft.fft(scene, axis=0) * full[:, None], axis=0))


K = np.arange(-32, 33) / 32.5
SCANS = [
    ({}, np.ones(65)),
    ({"window": "hamming"}, 0.54 + 0.46 * np.cos(np.pi * K)),
    ({"window": "fermi"}, 1 / (1 + np.exp((np.abs(K) - 1) * 12.8))),
    ({"t2": 50, "echo_train": 100}, np.exp(-np.abs(K) * 100 / 50)),
    ({"t2": 50, "echo_train": 80, "order": "linear"}, np.exp(-(K + 1) / 2 * 80 / 50)),
]


@pytest.mark.parametrize(("options", "weights"), SCANS)
def test_convolution_gives_what_the_scanner_does(options, weights):
    scene = 20 + ndimage.gaussian_filter1d(
        np.random.default_rng(0).normal(size=(128, 8)), 1, axis=0
    )
    scanned = scan(scene, weights)
    for shape, tolerance in (((128,), 0.02), (None, 0.15)):
        kernel = psf.mri(128 / 65, ndim=1, shape=shape, **options)
        blurred = simulate(scene, kernel[:, None], boundary="periodic").image
        assert (blurred - scanned).std() < tolerance * scanned.std()
        assert not psf.looks_measured(psf.mri(128 / 65, **options))


@pytest.mark.parametrize(("window", "width"), [(None, 1.207), ("hamming", 1.82)])
def test_widths_are_the_textbook_ones(window, width):
    kernel = psf.mri((4, 3), window=window, spacing=0.5)
    assert psf.fwhm(kernel, 0.5) == pytest.approx((4 * width, 3 * width), rel=0.01)
    assert kernel.min() < 0


def test_full_k_space_does_not_blur():
    assert psf.mri().tolist() == [[1]]
    assert psf.mri(shape=(6, 7))[3, 3] == pytest.approx(1)


def test_fermi_window_is_round():
    spectrum = np.abs(np.fft.fft2(psf.mri(2, window="fermi", shape=(80, 80))))
    assert spectrum[12, 9] == pytest.approx(spectrum[15, 0])
    assert spectrum[19, 19] < 0.02


@pytest.mark.parametrize("profile", ["sinc", "gaussian", "box"])
def test_slice_profile_has_its_thickness_on_its_axis(profile):
    kernel = psf.mri(slice_thickness=5, slice_profile=profile, slice_axis=-1, spacing=(1, 1, 0.25))
    assert kernel.shape[:2] == (1, 1)
    assert psf.fwhm(kernel, 0.25)[2] == pytest.approx(5, rel=0.02)
    sized = psf.mri(slice_thickness=3, slice_profile=profile, shape=(8, 4, 4))
    assert sized[3, 2, 2] == pytest.approx(sized[5, 2, 2])
    assert sized[4, 2, 2] == pytest.approx(sized.max())


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"resolution": 0.5}, "finer than the pixel"),
        ({"window": "hann"}, "hamming, fermi"),
        ({"t2": 80}, "Give both"),
        ({"t2": 0.08, "echo_train": 100}, "same unit"),
        ({"t2": 80, "echo_train": 100, "phase_axis": 2}, "phase axis"),
        ({"t2": 80, "echo_train": 100, "phase_axis": 0, "slice_thickness": 2}, "the same"),
    ],
)
def test_bad_input_is_named(options, words):
    with pytest.raises(InputError, match=words):
        psf.mri(**options)
