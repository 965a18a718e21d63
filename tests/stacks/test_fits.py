"""The way of a PSF description through every kind of run, with a model whose answer is known."""

from dataclasses import asdict, dataclass, replace
from types import SimpleNamespace

import dask.array as da
import numpy as np
import pytest

import napari_pesc as pesc
from napari_pesc import stacks
from napari_pesc.calibrate import psf_fit
from napari_pesc.solve.loop import Iterate
from napari_pesc.stacks import plan
from napari_pesc.stacks.request import make_request
from napari_pesc.stacks.run import blocks, channels

LENS = pesc.psf.Optics(na=0.8, wavelength=0.52, immersion_index=1.0, modality="widefield")


@dataclass(frozen=True)
class Guess:
    width: int = 3


@dataclass(frozen=True)
class Box:
    """Its "fit" is the mean of the samples."""

    description: Guess
    ndim: int
    mean: float | None = None
    varies_with_depth = True

    def kernel(self, plane=None):
        return pesc.psf.box((self.description.width,) * self.ndim)

    def for_frame(self, shape, spacing):
        return self

    def findings(self):
        return [f"The mean is {self.mean:.0f}."] if self.mean else []

    def as_json(self):
        return {"kind": "box", **asdict(self)}


@pytest.fixture
def fits(monkeypatch, blurring):
    """Registers `Guess`. The list that it returns gains the samples of each fit."""
    calls = []

    def fit(description, samples, shape, spacing, workers):
        calls.append(samples)
        yield from (0.25, 0.75)
        return Box(description, len(shape), float(np.abs(samples[0][1]).mean()))

    class BoxKind(psf_fit.Kind):
        package = SimpleNamespace(nominal=lambda guess, shape, _: Box(guess, len(shape)), fit=fit)

    kinds = [*psf_fit.KINDS, BoxKind("box", Guess, allows_complex=True)]
    monkeypatch.setattr(psf_fit, "KINDS", kinds)
    return calls


@pytest.fixture
def series(rng):
    return rng.normal(0, 1, (3, 2, 24, 24)) + np.array([100, 500])[:, None, None]


def test_each_channel_is_fitted_once_and_the_fit_is_reused(fits, series):
    options = {"axes": "TCYX", "tile": 12}
    first = pesc.deconvolve(series, Guess(), **options)
    assert len(fits) == 2
    assert first.findings == ("Channel 0: The mean is 100.", "Channel 1: The mean is 500.")
    np.testing.assert_allclose(first.psf, np.full((2, 3, 3), 1 / 9))
    models = [calibration.psf_model for calibration in first.calibrations]
    again = [
        pesc.deconvolve(2 * series, models, **options),
        pesc.deconvolve(2 * series, Guess(), calibrations=first.calibrations, **options),
        stacks.preview(series, Guess(), np.s_[:1], calibrations=first.calibrations, **options),
    ]
    assert (len(fits), {result.findings for result in again}) == (2, {first.findings})


def test_calibrations_lend_no_fit_to_another_psf(fits, series):
    known = pesc.deconvolve(series[0, 0], Guess()).calibrations
    assert pesc.deconvolve(series[0, 0], Guess(5), calibrations=known).psf.shape == (5, 5)
    as_given = pesc.deconvolve(series[0, 0], np.ones((3, 3)), calibrations=known)
    assert (len(fits), as_given.calibrations[0].psf_model) == (2, None)


def test_without_a_fit_the_nominal_model_serves(fits, series):
    assert stacks.estimate(series, Guess(), axes="TCYX").blocks == 6
    result = pesc.deconvolve(series[0, 0], Guess(), fit=False)
    assert (fits, result.calibrations[0].psf_model) == ([], Box(Guess(), 2))
    with pytest.raises(pesc.InputError, match="knows no blur"):
        pesc.deconvolve(series[0, 0], "auto", fit=False)


def test_every_kind_of_psf_in_one_list(fits, rng):
    image = rng.normal(100, 1, (4, 16, 16))
    result = pesc.deconvolve(image, [np.ones((5, 5)), "keep", Guess(), None], axes="CYX")
    assert [kernel.shape for kernel in result.psf] == [(5, 5), (3, 3), (1, 1)]
    assert (result.findings, result.kept) == (("Channel 2: The mean is 100.",), (1,))


@pytest.mark.filterwarnings("ignore:.*does not bear its PSF out")  # its stand-in is no blur
def test_samples_of_a_large_stack_are_deep_and_know_their_place(fits, monkeypatch, rng):
    monkeypatch.setattr(plan, "_FIT_VOXELS", 3 * 64**3)
    monkeypatch.setattr(plan, "_SAMPLE_VOXELS", 4000)
    image = rng.normal(100, 1, (60, 130, 130)).astype(np.float32)
    stacks.preview(image, Guess(), np.s_[:2, :2, :2])
    (samples,) = fits
    assert len({origin for origin, _ in samples}) == 3
    for origin, pixels in samples:
        assert len(pixels) == 60
        place = tuple(slice(at, at + n) for at, n in zip(origin, pixels.shape, strict=True))
        np.testing.assert_array_equal(pixels, image[place])


def test_the_stages_are_reported_in_order_and_steps_stay_iterations(fits, series):
    seen = []
    steps = list(pesc.iterate(series[0], Guess(), axes="CYX", progress=seen.append))
    stages = [stage.split()[0] for stage in dict.fromkeys(update.stage for update in seen)]
    assert stages == ["Compiling", "Fitting", "Measuring", "Restoring"]
    shares = [update.share for update in seen if update.stage.startswith("Fitting")]
    assert shares == [0, 0.125, 0.375, 0.5, 0.625, 0.875]
    assert [step.record for step in steps[:1]] == list(steps[-1].result.history[:1])


@pytest.mark.parametrize("stage", ["Fitting", "Restoring"])
def test_a_preview_stops_where_it_is_told(fits, blurring, series, stage):
    def stop(update):
        if update.stage.startswith(stage) and update.share > 0:
            raise InterruptedError

    with pytest.raises(InterruptedError):
        stacks.preview(series, Guess(), np.s_[:], axes="TCYX", workers=1, progress=stop)
    assert (len(fits), len(blurring)) == {"Fitting": (1, 0), "Restoring": (2, 1)}[stage]


@pytest.mark.parametrize("run", ["whole", "stepped", "previewed", "lazy", "streamed"])
def test_each_block_is_told_its_place(fits, monkeypatch, rng, tmp_path, run):
    def restore(frame, kernel, settings, calibration, origin):
        place = np.indices(frame.shape) + np.reshape(origin, (3, 1, 1, 1))
        yield Iterate(lambda: np.tensordot([1e4, 1e2, 1], place, 1), 1.0, 1.0, 0.0, 1.0, True)

    monkeypatch.setattr(blocks, "restore", restore)
    image, region = rng.random((40, 2, 30, 6)), np.s_[:]
    options = {"axes": "ZTYX", "tile": (14, 15, 6), "workers": 2}
    if run == "stepped":
        *_, result = pesc.iterate(image, Guess(), **options)
    elif run == "previewed":
        result = stacks.preview(image, Guess(), region := np.s_[21:38, 1:, 17:], **options)
    elif run == "streamed":
        result = stacks.stream(image, Guess(), np.zeros_like(image), tmp_path, **options)
    else:
        source = da.from_array(image, 9) if run == "lazy" else image
        result = pesc.deconvolve(source, Guess(), **options)
    expected = np.tensordot([1e4, 0, 1e2, 1], np.indices(image.shape), 1)
    np.testing.assert_allclose(result.image, expected[region])


@pytest.mark.parametrize("run", ["whole", "lazy", "streamed"])
def test_complex_pixels_pass_if_the_description_allows(fits, monkeypatch, rng, tmp_path, run):
    calibrate = channels.calibrate
    monkeypatch.setattr(channels, "calibrate", lambda s, *rest: calibrate([abs(s[0])], *rest))
    monkeypatch.setattr(
        blocks, "restore", lambda frame, *_: iter([Iterate(frame.conj, 1.0, 1.0, 0.0, 1.0, True)])
    )
    image = rng.random((2, 20, 20)) + 1j * rng.random((2, 20, 20))
    options = {"axes": "CYX", "tile": 12}
    if run == "streamed":
        result = stacks.stream(image, Guess(), np.zeros(image.shape, "c8"), tmp_path, **options)
    else:
        source = da.from_array(image) if run == "lazy" else image
        result = pesc.deconvolve(source, Guess(), **options)
    assert result.image.dtype == np.complex64
    np.testing.assert_allclose(result.image, image.conj(), rtol=1e-5)
    for psf in ("auto", None, [Guess(), np.ones((3, 3))]):
        with pytest.raises(pesc.InputError, match="complex"):
            pesc.deconvolve(image, psf, axes="CYX")


def test_a_frames_notes_reach_the_result_through_a_journal(monkeypatch, series, tmp_path):
    def restore(frame, *_):
        notes = ("A hot pixel was left out.",) * bool(frame.max() > 900)
        yield Iterate(frame.copy, 1.0, 1.0, 0.0, 1.0, True, notes)

    monkeypatch.setattr(blocks, "restore", restore)
    series[2, 1, 12, 12], target = 999, np.zeros_like(series)
    for _ in ("restored", "resumed"):
        result = stacks.stream(series, None, target, tmp_path, axes="TCYX", tile=12)
        assert result.findings == ("T 2, C 1: A hot pixel was left out.",)


def test_an_aligned_array_is_cut_to_its_channel(rng):
    request = make_request(np.zeros((2, 5, 3, 6, 7)), None, {"axes": "TZCYX"})
    for shape, part in [((6, 7), np.s_[None]), ((5, 6, 7), ...), ((3, 6, 7), np.s_[1:2])]:
        dark = rng.random(shape)
        np.testing.assert_array_equal(request.aligned("dark", dark, (0, 0, 1, 0, 0)), dark[part])
    with pytest.raises(pesc.InputError, match="dark has shape"):
        request.aligned("dark", np.zeros((7, 6)), (0,) * 5)


def test_a_lens_sees_its_frames_with_depth_first(blurring, rng):
    image, spacing = rng.normal(100, 1, (5, 12, 14)), (0.6, 0.15, 0.16)
    usual = pesc.deconvolve(image, LENS, spacing=spacing, fit=False)
    turned = pesc.deconvolve(
        image.transpose(2, 0, 1), LENS, axes="XZY", spacing=np.roll(spacing, 1), fit=False
    )
    assert [call[0].shape for call in blurring] == [image.shape] * 2
    np.testing.assert_array_equal(turned.image, usual.image.transpose(2, 0, 1))
    np.testing.assert_array_equal(turned.psf, usual.psf.transpose(2, 0, 1))


@pytest.mark.parametrize(
    ("shape", "options", "block"),
    [
        ((3, 12, 14), {"spacing": (0.6, 0.15, 0.15)}, (3, 12, 14)),
        ((6, 12, 14), {"spacing": (0.15, 0.15)}, (1, 12, 14)),
        ((6, 12, 14), {"spacing": (1, 0.15, 0.15), "axes": "TYX"}, (1, 12, 14)),
        ((6, 12, 14), {"spacing": (0.6, 0.15, 0.15), "axes": "QYX"}, (6, 12, 14)),
        ((6, 12, 14), {"spacing": 0.15, "axes": "ZYX", "psf_axes": "YX"}, (1, 12, 14)),
    ],
)
def test_the_axes_that_optics_act_on(shape, options, block):
    assert stacks.estimate(np.ones(shape), LENS, **options).block == block


@pytest.mark.parametrize(
    ("psf", "options", "words"),
    [
        (LENS, {}, "voxel size"),
        (LENS, {"spacing": (0.15, 0.15)}, "2 entries"),
        ([LENS, np.ones((3, 3))], {"spacing": 0.15}, "6 planes along Z"),
        ([LENS, replace(LENS, na=None)], {"spacing": 0.15}, "Channel 1: .* the NA"),
        (LENS, {"spacing": 0.15, "axes": "CZTX"}, "frames of ZX"),
        (["keep", "keep"], {}, "nothing to restore"),
    ],
)
def test_a_description_that_does_not_suit_the_image(psf, options, words):
    with pytest.raises(pesc.InputError, match=words):
        stacks.estimate(np.ones((2, 6, 12, 14)), psf, **{"axes": "CZYX"} | options)


def test_auto_in_any_case_finds_a_blur_and_restores(scene):
    truth, observed, _ = scene((96, 96))
    result = pesc.deconvolve(observed, "AUTO")
    assert result.findings
    assert pesc.psf.fwhm(result.psf)[0] == pytest.approx(2.355 * 1.5, rel=0.35)
    assert pesc.isnr(truth, observed, result.image) > 0.5
