"""Widefield stacks under a PSF with its whole cone, which is wider than the frame."""

from itertools import islice

import dask.array as da
import numpy as np
import pytest
from scipy import fft, ndimage, signal
from solver.specimens import camera, gaussian, isnr

import napari_pesc as pesc
from napari_pesc.model.convolution import Convolution
from napari_pesc.model.grid import Grid
from napari_pesc.solve.haze import estimate_haze
from napari_pesc.solve.margin import layout
from napari_pesc.stacks.request import make_request
from napari_pesc.stacks.result import Stage
from napari_pesc.stacks.run import execute
from napari_pesc.stacks.sinks.array import ArraySink


@pytest.fixture(scope="module")
def cone():
    """Scalar, at NA 1.2 in oil, on voxels of 0.25 by 0.1 µm."""
    k = np.hypot(*np.ix_(*[fft.fftfreq(160, 0.1)] * 2))
    phase = 0.25 * np.arange(-24, 25)[:, None, None] * np.sqrt((2.9**2 - k**2).clip(0))
    psf = abs(fft.ifft2((k < 2.3) * np.exp(2j * np.pi * phase))) ** 2
    psf = np.roll(psf, (48, 48), (1, 2))[:, :97, :97]
    return psf / psf.sum()


def rods(shape, count, seed=0):
    """Equally bright, and all slanting alike."""
    rng, scene = np.random.default_rng(seed), np.zeros(shape)
    for z, y, x in rng.integers(0, shape, (count, 3)):
        scene[z, y : y + 14, x] = 1
    return ndimage.gaussian_filter(scene, 0.9)


def acquire(scene, psf, window, photons=3000):
    blurred = signal.fftconvolve(scene, psf, "same")[window]
    scale = photons / blurred.max()
    return scale * scene[window], camera(scale * blurred, gain=1)


def test_only_haze_gets_a_thin_margin(cone):
    shape, cell = layout((24, 64, 64), cone, "open")
    assert np.prod(shape) < 3 * 24 * 64 * 64
    assert not np.any(np.remainder(shape, cell))
    assert layout((24, 64, 64), gaussian(2, 1.5, 1.5), "open")[1] is None
    assert layout((24, 64, 64), cone, "periodic") == ((24, 64, 64), None)


def test_the_background_makes_up_for_the_thin_margin(cone):
    """The true scene, blurred periodically on the thin grid, is far from the image without it."""
    scene = np.pad(rods((24, 72, 72), 60), [(0, 0), (4, 4), (4, 4)])
    observed = signal.fftconvolve(scene, cone, "same")[:, 8:-8, 8:-8].astype(np.float32)
    shape, cell = layout(observed.shape, cone, "open")
    on_grid = np.zeros(shape)
    on_grid[:24, :72, :72] = scene[:, 4:-4, 4:-4]
    wrapped = Convolution.of(cone, Grid(shape)).forward(np.roll(on_grid, (-4, -4), (1, 2)))
    with_it, without = (
        np.linalg.norm(wrapped[:24, :64, :64] + background - observed) / np.linalg.norm(observed)
        for background in (estimate_haze(observed, cone, shape, cell).background, 0)
    )
    assert with_it < without / 3


def test_like_objects_come_out_alike_across_the_field(cone):
    scene = np.zeros((24, 72, 104))
    scene[[6, 17], 16:56, 20:90:16, None] = 1 + np.array([0, 0, 0, 0, 7])[:, None]
    truth, image = acquire(ndimage.gaussian_filter(scene, 0.9), cone, np.s_[:, 8:-8, 12:-12])
    restored = pesc.deconvolve(image, cone, offset=100).image - 100
    strips = [np.s_[..., start : start + 16] for start in range(0, 80, 16)]
    kept = [np.vdot(restored[s], truth[s]) / np.vdot(truth[s], truth[s]) for s in strips]
    assert max(kept) < 1.1 * min(kept)
    assert isnr(truth, image - 100.0, restored) > 12


def test_a_few_planes_of_a_thick_specimen_keep_their_brightness(cone):
    truth, image = acquire(rods((50, 100, 100), 500), cone, np.s_[22:27, 18:-18, 18:-18])
    restored = pesc.deconvolve(image, cone, offset=100).image - 100
    assert restored.mean() == pytest.approx(truth.mean(), rel=0.25)


@pytest.fixture(scope="module")
def hazy(cone):
    """Bright rods at one side, whose haze lies over dim ones at the other."""
    scene = rods((16, 80, 140), 90) * np.where(np.arange(140) < 60, 1, 0.15)
    _, image = acquire(scene + 0.001, cone, np.s_[:, 8:-8, 5:-5])
    return image, pesc.deconvolve(image, cone, offset=100)


def light_of(image, whole):
    objects = whole - 100 > np.quantile(whole - 100, 0.99)
    return [(image - 100)[at].sum() / (whole - 100)[at].sum() for at in (objects, ...)]


def test_tiles_and_a_preview_share_the_whole_frames_haze(cone, hazy):
    image, whole = hazy
    options, dim = {"offset": 100, "calibrations": whole.calibrations}, np.s_[:, 13:45, 77:125]
    tiled = pesc.deconvolve(image, cone, tile=(16, 64, 45), **options).image
    preview = pesc.stacks.preview(image, cone, dim, **options).image
    for found, part in (tiled, ...), (tiled[dim], dim), (preview, dim):
        assert light_of(found, whole.image[part]) == pytest.approx([1, 1], abs=0.02)
    lazy = pesc.deconvolve(da.from_array(image, 40), cone, tile=(16, 64, 45), **options).image
    np.testing.assert_allclose(lazy, tiled, rtol=1e-5)


def test_the_shared_haze_leaves_out_what_was_not_measured(cone, hazy):
    image, whole = hazy
    holed = image.astype(np.float32)
    holed[:, 20:24, 60:64], holed[3, 40, 100] = np.nan, 6e4
    options = {"offset": 100, "calibrations": whole.calibrations, "tile": (16, 64, 65)}
    with pytest.warns(pesc.PescWarning, match="NaN"):
        tiled = pesc.deconvolve(holed, cone, **options).image
    clean = pesc.deconvolve(image, cone, **options).image
    assert light_of(tiled[..., 70:], clean[..., 70:]) == pytest.approx([1, 1], abs=0.005)


def test_a_run_can_be_stopped_while_it_solves_for_the_haze(cone, hazy, monkeypatch):
    image, whole = hazy
    monkeypatch.setattr(execute, "_HEARTBEAT", 0)
    options = {"offset": 100, "calibrations": whole.calibrations, "tile": 40, "workers": 1}
    steps = execute.start(make_request(image, cone, options), ArraySink())
    monkeypatch.setattr(execute, "states", None)  # no tile may be reached
    assert len([step for step in islice(steps, 50) if step.stage == Stage.RESTORING]) > 40


@pytest.mark.parametrize("planes", [slice(None), slice(8, 16)])
def test_a_stack_that_has_lost_its_haze_gets_a_warning(cone, planes):
    _, raw = acquire(rods((24, 72, 72), 40), cone, np.s_[planes, 4:-4, 4:-4])
    once = pesc.deconvolve(raw, cone, offset=100).image  # any warning would be an error
    for processed in once - 100, (raw - np.median(raw)).clip(0):
        with pytest.warns(pesc.PescWarning) as caught:
            pesc.deconvolve(processed, cone, max_iterations=1)
        assert any("had its background subtracted" in str(one.message) for one in caught)


def test_noise_alone_is_not_taken_for_a_lack_of_haze(cone):
    dark = camera(np.zeros((24, 64, 64)), gain=1).astype(np.float32)
    result = pesc.deconvolve(dark, cone, offset=100, max_iterations=1)
    assert not result.calibrations[0].caution.objection
