import numpy as np
import pytest
from scipy import ndimage

from napari_pesc.solve.loop import Iterate
from napari_pesc.stacks.run import blocks


@pytest.fixture
def blurring(monkeypatch):
    """Put a plain convolution in the solver's place, so that results are known exactly.

    The list that it returns gains the arguments of each call.
    """
    calls = []

    def restore(frame, psf, settings, calibration, origin):
        calls.append((frame, psf, settings, calibration, origin))
        mode = "wrap" if settings.boundary == "periodic" else "nearest"
        dtype = np.float64 if frame.dtype == np.float64 else np.float32
        image = ndimage.convolve(np.nan_to_num(frame.astype(float), posinf=0), psf, mode=mode)
        yield Iterate(lambda: frame.astype(dtype), 2.0, 1.0, 1.0, 0.5, False)
        yield Iterate(lambda: image.astype(dtype), 1.0, 1.0, 0.0, 1.0, True)

    monkeypatch.setattr(blocks, "restore", restore)
    return calls


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def scene():
    """Make (truth, observed, psf): patches and spots, with light from outside the frame."""

    def make(shape, sigma=1.5, noise=2.0, seed=0):
        rng = np.random.default_rng(seed)
        size = [n + 16 for n in shape]
        truth = 100 + 200.0 * (ndimage.gaussian_filter(rng.normal(size=size), 4) > 0)
        truth += ndimage.gaussian_filter(2000.0 * (rng.random(size) < 0.003), 1)
        radius = int(4 * sigma)
        psf = ndimage.gaussian_filter(np.pad(np.ones((1,) * len(shape)), radius), sigma)
        inner = (slice(8, -8),) * len(shape)
        observed = ndimage.gaussian_filter(truth, sigma)[inner] + rng.normal(0, noise, shape)
        return truth[inner], observed.astype(np.float32), psf

    return make
