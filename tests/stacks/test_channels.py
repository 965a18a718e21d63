import dask.array as da
import numpy as np
import pytest

import napari_pesc as pesc
from napari_pesc.stacks.run import channels


@pytest.fixture
def samples(monkeypatch, blurring):
    """The samples of each call to calibrate, which then sees only their corners."""
    seen, calibrate = [], channels.calibrate

    def spy(frames, psf, settings, *_):
        seen.append(frames)
        return calibrate([frame[:32, :32].copy() for frame in frames], psf, settings)

    monkeypatch.setattr(channels, "calibrate", spy)
    return seen


def test_time_points_and_tiles_share_their_channels_calibration(blurring, scene):
    frame, psf = scene((40, 40))[1:]
    series = frame * np.array([[1, 50], [0.2, 40], [3, 60]])[..., None, None]
    result = pesc.deconvolve(series, psf, axes="TCYX", tile=20)
    assert len(blurring) == 24
    assert {id(call[3]) for call in blurring} == set(map(id, result.calibrations))
    assert len(result.calibrations) == 2


@pytest.mark.parametrize("wrap", [np.asarray, da.from_array])
def test_a_kept_channel_is_copied_exactly(blurring, scene, wrap):
    frame, psf = scene((40, 40))[1:]
    series = (frame * np.array([[1, 50], [0.2, 40]])[..., None, None]).astype("f4")
    result = pesc.deconvolve(wrap(series), ["keep", psf], axes="TCYX", tile=20)
    alone = pesc.deconvolve(series[:, 1], psf, axes="TYX", tile=20)
    np.testing.assert_array_equal(result.image[:, 0], series[:, 0])
    np.testing.assert_allclose(result.image[:, 1], alone.image, rtol=1e-6)
    assert result.noise == alone.noise


def test_equal_frames_give_equal_results_whatever_lies_between(scene):
    frame, psf = scene((40, 40))[1:]
    result = pesc.deconvolve(np.stack([frame, 3 * frame, frame]), psf, axes="TYX")
    np.testing.assert_array_equal(result.image[0], result.image[2])


@pytest.mark.parametrize("kind", ["brighter", "noisier", "raised"])
def test_unnamed_channels_are_restored_as_if_alone(scene, kind):
    first, psf = scene((48, 48))[1:]
    second = {
        "brighter": 30 * scene((48, 48), seed=1)[1],
        "noisier": scene((48, 48), noise=12, seed=1)[1],
        "raised": first + 2000,
    }[kind]
    result = pesc.deconvolve(np.stack([first, second]), psf)
    assert result.axes == "CYX"
    np.testing.assert_allclose(result.image[1], pesc.deconvolve(second, psf).image, rtol=1e-4)


@pytest.mark.filterwarnings("ignore:.*does not bear its PSF out")  # it is not blurred
def test_an_unnamed_bleaching_series_stays_one_channel(blurring, scene, rng):
    truth, _, psf = scene((48, 48))
    series = rng.poisson(truth * 0.75 ** np.arange(6)[:, None, None])
    assert pesc.deconvolve(series, psf).axes == "QYX"


def test_interleaved_channels_on_a_long_axis_get_a_warning(blurring, scene):
    frame, psf = scene((32, 32))[1:]
    with pytest.warns(pesc.PescWarning, match="axis 0"):
        pesc.deconvolve(np.stack([frame, 20 * frame] * 10), psf)


def test_a_focus_series_is_not_mistaken_for_channels(blurring, scene):
    frame, psf = scene((32, 32))[1:]
    planes = frame * 3.0 ** -np.abs(np.arange(-6, 7))[:, None, None]
    assert pesc.deconvolve(planes, psf).axes == "QYX"


@pytest.mark.filterwarnings("ignore:.*does not bear its PSF out")  # it is not blurred
def test_samples_of_a_large_frame_are_bounded_and_ignore_the_limits(samples, rng):
    image = rng.normal(100, 1, (2400, 2400)).astype(np.float32)
    image[:600] += 500 * (np.arange(2400) // 40 % 2)
    for limits in ({}, {"tile": 300}, {"memory": "200MB"}):
        pesc.stacks.preview(image, np.ones((3, 3)), np.s_[:8, :8], **limits)
    assert sum(crop.size for crop in samples[0]) <= 2e6
    assert samples[0][0].std() > 100, "a bright part"
    assert samples[0][-1].std() < 2, "a dark part"
    np.testing.assert_array_equal(samples[0], samples[1])
    np.testing.assert_array_equal(samples[0], samples[2])


def test_blank_frames_are_not_sampled(samples, scene):
    frame, psf = scene((32, 32))[1:]
    series = np.zeros((12, 32, 32))
    series[7] = frame
    pesc.deconvolve(series, psf, axes="TYX")
    np.testing.assert_array_equal(samples, [[frame]])


def test_a_calibration_can_be_reused(samples, scene):
    frame, psf = scene((32, 32))[1:]
    first = pesc.deconvolve(np.stack([frame, 9 * frame]), psf)
    again = pesc.deconvolve(np.stack([frame, 9 * frame]), psf, calibrations=first.calibrations)
    assert (len(samples), again.calibrations) == (2, first.calibrations)
    with pytest.raises(pesc.InputError, match="2 calibrations"):
        pesc.deconvolve(frame, psf, calibrations=first.calibrations)
