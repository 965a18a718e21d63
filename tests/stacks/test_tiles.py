import tracemalloc

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy import ndimage

import napari_pesc as pesc
from napari_pesc import _host, stacks
from napari_pesc.solve.loop import Iterate
from napari_pesc.stacks import plan
from napari_pesc.stacks.run import blocks


def huge(*shape):
    return np.broadcast_to(np.uint16(1), shape)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.lists(st.tuples(st.integers(2, 30), st.integers(5, 30)), min_size=1, max_size=3),
    st.sampled_from(["open", "periodic"]),
)
def test_tiles_cover_the_image_exactly(blurring, sizes, boundary):
    shape, tile = zip(*sizes, strict=True)
    rng = np.random.default_rng(0)
    image, psf = rng.random(shape), rng.random((2,) * len(shape))
    options = {"boundary": boundary, "axes": "ZYX"[-len(shape) :], "noise": 1}
    whole = pesc.deconvolve(image, psf, **options)
    tiled = pesc.deconvolve(image, psf, tile=tile, calibrations=whole.calibrations, **options)
    np.testing.assert_allclose(tiled.image, whole.image)


@pytest.mark.parametrize(
    ("shape", "tile", "noise"), [((192, 192), 64, 2), ((192, 192), 64, 20), ((24, 72, 72), 36, 5)]
)
def test_tiles_leave_no_seam(scene, shape, tile, noise):
    truth, observed, psf = scene(shape, noise=noise)
    whole, tiled = pesc.deconvolve(observed, psf), pesc.deconvolve(observed, psf, tile=tile)
    assert (whole.tile, tiled.tile[-1], tiled.calibrations) == (None, tile, whole.calibrations)
    gain = pesc.isnr(truth, observed, whole.image)
    assert pesc.isnr(truth, observed, tiled.image) == pytest.approx(gain, abs=0.2)
    jump = np.diff(tiled.image - whole.image)[..., tile - 1]
    assert np.sqrt(np.mean(jump**2)) < 0.1 * np.std(whole.image - truth)


def test_tiles_that_disagree_fade_into_each_other(monkeypatch, rng):
    levels = iter([0.0, 1.0, 1.0, 0.0])

    def restore(frame, *_):
        image = np.full(frame.shape, next(levels))
        yield Iterate(image.copy, 1.0, 1.0, 0.0, 1.0, True)

    monkeypatch.setattr(blocks, "restore", restore)
    psf = pesc.psf.gaussian(sigma=(2, 2))
    image = pesc.deconvolve(rng.random((80, 80)), psf, tile=40, workers=1).image
    assert image[::79, ::79].tolist() == [[0, 1], [1, 0]]
    assert max(np.abs(np.diff(image, axis=axis)).max() for axis in (0, 1)) < 0.15


def test_a_hard_edged_blur_gets_the_overlap_it_needs(scene, rng):
    truth, psf = scene((208, 208))[0], np.ones((7, 7))
    observed = ndimage.uniform_filter(truth, 7) + rng.normal(0, 0.5, truth.shape)
    truth, observed = truth[8:-8, 8:-8], observed[8:-8, 8:-8]
    whole, tiled = (
        pesc.isnr(truth, observed, pesc.deconvolve(observed, psf, tile=tile).image)
        for tile in (None, 64)
    )
    assert tiled == pytest.approx(whole, abs=0.2)


def test_a_memory_limit_is_kept(scene):
    truth, observed, psf = scene((640, 640))
    pesc.deconvolve(observed[:32, :32], psf)  # compiling is not part of the limit
    tracemalloc.start()
    try:
        result = pesc.deconvolve(observed, psf, memory="20MB")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert result.tile is not None
    assert peak < 20e6
    assert pesc.isnr(truth, observed, result.image) > 1


@pytest.mark.parametrize("limit", [3e8, 1e9, 4e9])
def test_the_estimate_stays_under_the_limit_without_wasting_it(monkeypatch, limit):
    monkeypatch.setattr(plan, "available_memory", lambda: 10**12)
    psf = pesc.psf.gaussian(sigma=(1, 1, 1))
    size = stacks.estimate(huge(200, 2048, 2048), psf, stored=True, memory=limit)
    assert size.tiled
    assert size.peak_bytes <= limit
    assert min(size.block) >= 32


def test_many_cores_do_not_make_a_small_limit_impossible():
    size = stacks.estimate(huge(640, 640), np.ones((5, 5)), memory="30MB", workers=64)
    assert size.peak_bytes <= 30e6
    assert min(size.block) >= 100


def test_free_memory_is_the_default_limit(monkeypatch):
    image, psf = huge(64, 1024, 1024), np.ones((5, 5, 5))
    monkeypatch.setattr(plan, "available_memory", lambda: 10**12)
    assert not stacks.estimate(image, psf).tiled
    monkeypatch.setattr(plan, "available_memory", lambda: 10**9)
    assert stacks.estimate(image, psf).tiled


@pytest.mark.parametrize(
    ("image", "psf", "options", "words"),
    [
        (huge(10**4, 10**4, 10**4), np.ones((3, 3, 3)), {}, "4 TB for the result.*to disk"),
        (huge(64, 64, 64), np.ones((41, 41, 41)), {"memory": "5MB"}, "only 5 MB is allowed"),
        (huge(2048, 2048), np.ones((3, 3)), {"memory": "90MB", "tile": 2048}, "smaller tile"),
    ],
    ids=["result", "psf", "tile"],
)
def test_what_cannot_fit_is_refused_with_figures(image, psf, options, words):
    with pytest.raises(pesc.InputError, match=rf"needs [\d.]+ [MGT]B.*{words}"):
        pesc.deconvolve(image, psf, **options)


def test_a_stored_image_of_absurd_size_is_refused():
    with pytest.raises(pesc.InputError, match="in parts"):
        stacks.estimate(huge(10**6, 10**6, 10**4), np.ones((3, 3, 3)), stored=True)


def test_a_containers_limit_counts(monkeypatch, tmp_path):
    monkeypatch.setattr(_host, "_CGROUP", tmp_path)
    (tmp_path / "memory.stat").write_text("anon 1000\nfile 7000\n")
    (tmp_path / "memory.max").write_text("9000\n")
    assert _host.available_memory() == 8000
    (tmp_path / "memory.max").write_text("max\n")
    assert _host.available_memory() > 10**6


def test_small_frames_take_a_core_each_and_a_lone_frame_takes_all(blurring, rng):
    pesc.deconvolve(rng.random((6, 16, 16)), np.ones((3, 3)), workers=3)
    pesc.deconvolve(rng.random((16, 16)), np.ones((3, 3)), workers=3)
    assert [call[2].workers for call in blurring] == [1] * 6 + [3]
