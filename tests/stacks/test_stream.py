import json
import subprocess
import sys
from dataclasses import replace

import dask.array as da
import numpy as np
import pytest
import zarr

import napari_pesc as pesc
from napari_pesc import stacks
from napari_pesc.calibrate import lens
from napari_pesc.stacks.run import channels

PSF = np.outer([1, 2, 1], [1, 3, 2])
OPTIONS = {"axes": "TYX", "tile": 20, "workers": 1}


class Interrupted(Exception):
    pass


@pytest.fixture
def image(rng):
    return rng.poisson(np.linspace(10, 900, 40), (6, 40, 40)).astype(np.uint16)


@pytest.fixture
def target(tmp_path, image):
    # The chunks straddle the tiles on purpose.
    return zarr.create_array(tmp_path / "out", shape=image.shape, chunks=(1, 16, 32), dtype="f4")


@pytest.fixture
def run(tmp_path, image, target):
    """Stream, perhaps only up to a block, and return the last progress."""

    def run(source=image, psf=PSF, until=None, **options):
        seen = []

        def watch(progress):
            seen.append(progress)
            if progress.done == until:
                raise Interrupted

        try:
            stacks.stream(source, psf, target, tmp_path / "j", progress=watch, **OPTIONS | options)
        except Interrupted:
            assert seen[-1].result is None
        return seen[-1]

    return run


@pytest.mark.parametrize("wrap", [np.asarray, da.from_array, zarr.array])
def test_the_stream_equals_the_run_in_memory(blurring, run, image, target, wrap):
    last, expected = run(wrap(image), workers=2), pesc.deconvolve(image, PSF, **OPTIONS)
    assert (last.done, last.total, last.reused) == (24, 24, 0)
    assert (last.result.history, last.result.converged) == (expected.history, True)
    np.testing.assert_array_equal(target[:], expected.image)


def test_finished_blocks_are_not_redone(blurring, run, image, target):
    run(until=10)
    blurring.clear()
    last = run(workers=2, memory="1GB")
    assert (last.reused, len(blurring)) == (10, 14)
    expected = pesc.deconvolve(image, PSF, **OPTIONS)
    assert last.result.history == expected.history
    np.testing.assert_array_equal(target[:], expected.image)


@pytest.mark.parametrize("keep", [None, 0, 300])
def test_a_lost_overlap_costs_only_its_tile(blurring, run, image, target, tmp_path, keep):
    run(until=10)
    overlap, _ = sorted((tmp_path / "j").glob("overlap-*"))  # those of finished frames are gone
    overlap.unlink() if keep is None else overlap.write_bytes(overlap.read_bytes()[:keep])
    blurring.clear()
    assert (run().reused, len(blurring)) == (10, 15)
    assert [path.name for path in (tmp_path / "j").iterdir()] == ["journal.jsonl"]
    np.testing.assert_array_equal(target[:], pesc.deconvolve(image, PSF, **OPTIONS).image)


def test_tiles_that_were_begun_are_kept_when_there_is_more_room(blurring, run):
    run(until=10)
    assert run(tile=None).reused == 10


@pytest.mark.parametrize("harm", ["cut", "deleted", "changed", "cut ahead", "journal cut"])
def test_damage_is_not_trusted(blurring, run, image, target, tmp_path, harm):
    run(until=10)
    chunk, journal = tmp_path / "out/c/1/1/0", tmp_path / "j/journal.jsonl"
    if harm == "cut":
        chunk.write_bytes(chunk.read_bytes()[:40])
    elif harm == "deleted":
        chunk.unlink()
    elif harm == "changed":
        target[0, 3, 3] = -1
    elif harm == "cut ahead":
        (tmp_path / "out/c/2/1").mkdir(exist_ok=True)
        (tmp_path / "out/c/2/1/0").write_bytes(b"\x28\xb5")
    else:
        journal.write_bytes(journal.read_bytes()[:-9])
    assert run().reused in ([10] if harm == "cut ahead" else range(4, 10))
    np.testing.assert_array_equal(target[:], pesc.deconvolve(image, PSF, **OPTIONS).image)
    assert run().reused == 24


@pytest.mark.parametrize("text", [b"", b"\xff\x00", b"[]", b'{"format": "napari-pesc journal"}'])
def test_an_unreadable_journal_means_a_new_start(blurring, run, tmp_path, text):
    run(until=10)
    (tmp_path / "j/journal.jsonl").write_bytes(text)
    assert run().reused == 0


@pytest.mark.parametrize("change", [{"strength": 2}, {"psf": PSF.T}, {"tile": 30}])
def test_other_settings_start_again(blurring, run, change):
    run(until=10)
    with pytest.warns(pesc.PescWarning, match="Starting again"):
        assert run(**change).reused == 0


def test_one_changed_input_pixel_is_noticed(blurring, run, image, target):
    known = run().result.calibrations
    image[3, 2, 2] += 1
    assert run(calibrations=known).reused == 20, "the tile, and the three that it fades into"
    np.testing.assert_array_equal(target[:], pesc.deconvolve(image, PSF, **OPTIONS).image)


LENS = {"psf": pesc.psf.Optics(na=1.0, wavelength=0.52, modality="widefield"), "spacing": 0.1}


@pytest.fixture
def fits(monkeypatch, blurring):
    """A fit that comes out otherwise each time. The list that it returns gains each model."""
    models = []

    def fit(description, samples, shape, spacing, workers):
        yield 0.5
        nominal = lens.nominal(description, shape, spacing)
        models.append(replace(nominal, depth=1.0 + len(models)))
        return models[-1]

    monkeypatch.setattr(lens, "fit", fit)
    return models


def test_the_fit_is_kept_in_the_journal(fits, run):
    run(until=10, **LENS)
    last = run(workers=2, **LENS)
    assert (last.reused, len(fits)) == (10, 1)
    assert last.result.calibrations[0].psf_model.as_json() == fits[0].as_json()


@pytest.mark.parametrize("change", ["pixels", "optics"])
def test_the_journal_lends_its_fit_to_nothing_else(fits, run, image, change):
    run(until=10, **LENS)
    other = {"source": image + 1} if change == "pixels" else {"psf": replace(LENS["psf"], na=0.9)}
    with pytest.warns(pesc.PescWarning, match="Starting again"):
        assert (run(**LENS | other).reused, len(fits)) == (0, 2)


@pytest.mark.parametrize(("na", "reused"), [(1.0, 10), (0.9, 0)])
def test_a_journal_of_version_2_is_resumed_under_its_own_optics(fits, run, tmp_path, na, reused):
    run(until=10, **LENS)
    path = tmp_path / "j/journal.jsonl"
    first, rest = path.read_text().split("\n", 1)
    head = json.loads(first) | {"version": 2}
    del head["run"]["fits"]
    described = "Optics(na=1, wavelength=0.52, excitation=None, modality='widefield', depth=None)"
    head["run"]["calibrations"] = f"[Calibration(psf_model=LensModel(description={described}))]"
    path.write_text(f"{json.dumps(head)}\n{rest}")
    with pytest.warns(pesc.PescWarning, match="earlier release" if reused else "Starting again"):
        assert run(**LENS | {"psf": replace(LENS["psf"], na=na)}).reused == reused


def test_a_calibration_may_round_otherwise_if_its_samples_are_the_same(blurring, run, monkeypatch):
    run(until=10)
    known, adapt = blurring[0][3], channels.adapt
    monkeypatch.setattr(channels, "adapt", lambda *a: replace(adapt(*a), sigma=1.01 * known.sigma))
    assert run(until=12).reused == 10
    with pytest.warns(pesc.PescWarning, match="Starting again"):
        assert run(calibrations=[replace(known, offset=1.0)]).reused == 0


def test_another_dark_frame_starts_again(blurring, run):
    dark = np.zeros((40, 40))
    run(until=10, dark=dark)
    dark[3, 3] = 1
    with pytest.warns(pesc.PescWarning, match="Starting again"):
        assert run(dark=dark).reused == 0


def test_a_killed_process_is_resumed(run, image, target, tmp_path):
    np.save(tmp_path / "in.npy", image[:])
    code = f"""
import os, numpy as np, zarr
from napari_pesc import stacks
stacks.stream(np.load("in.npy"), {PSF.tolist()}, zarr.open_array("out"), "j", **{OPTIONS},
              progress=lambda p: p.done == 7 and os._exit(9))
"""
    assert subprocess.run([sys.executable, "-c", code], cwd=tmp_path).returncode == 9
    assert run().reused == 7
    np.testing.assert_array_equal(target[:], pesc.deconvolve(image, PSF, **OPTIONS).image)


@pytest.mark.parametrize(
    "bad", [np.zeros((6, 40, 41), "f4"), np.zeros((6, 40, 40), "u2"), da.zeros((6, 40, 40)), "out"]
)
def test_an_unfit_target(image, tmp_path, bad):
    with pytest.raises(pesc.InputError, match="target"):
        stacks.stream(image, PSF, bad, tmp_path)


def test_the_image_is_never_its_own_target(target, tmp_path):
    same = zarr.open_array(tmp_path / "out", mode="r")
    for source in (same, da.from_zarr(same)):
        with pytest.raises(pesc.InputError, match="image itself"):
            stacks.stream(source, PSF, target, tmp_path)
