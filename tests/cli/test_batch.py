"""Which files a batch takes, what it leaves alone, and what a rerun does."""

import json
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import nibabel
import numpy as np
import pytest
import tifffile

from napari_pesc import InputError, batch, io
from napari_pesc.batch import Outcome
from napari_pesc.cli import main

PLANES = np.random.default_rng(0).poisson(200, (5, 16, 20)).astype("u2")


@pytest.fixture(autouse=True)
def raw(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("raw").mkdir()
    return tmp_path / "raw"


@pytest.fixture
def shell(capsys):
    def run(line, command="deconvolve --max-iterations 1 --cost tv"):
        status = main([*command.split(), *line.split()])
        return status, "".join(capsys.readouterr())

    return run


def copy(job):
    """Stands for the solver: it writes its images as they are."""
    yield 0.5, "Copying"
    images = [replace(i, provenance=r) for i, r in zip(job.images, job.records, strict=True)]
    io.write(job.output, images, overwrite=job.overwrite)


def reports(*names, output="out", restore=copy, volumes=False, **options):
    inputs = batch.find_inputs(names, volumes=volumes)
    return batch.run(inputs, batch.name_outputs(inputs, output), restore, settings={}, **options)


def endings(*names, **options):
    return [report for report in reports(*names, **options) if report.state is not Outcome.RUNNING]


def results():
    found = (path for path in Path("out").iterdir() if path.suffix != ".json")
    return {path.name.split("_pesc")[0]: io.read(path).shape for path in found}


@pytest.mark.parametrize("described_in", ["each", "set.companion.ome"])
def test_a_set_is_restored_once_and_every_member_is_an_input(raw, ome_set, described_in):
    members = ome_set(raw, PLANES, described_in)
    assert [report.state for report in endings("raw")] == [Outcome.WRITTEN]
    assert list(results().values()) == [PLANES.shape]
    (report,) = endings(members[0], output=members[3], overwrite=True)
    assert "would overwrite the input" in report.message


def test_simulate_spares_the_members_of_a_set(raw, ome_set, shell):
    ome_set(raw, PLANES)
    said = shell("raw/z0.ome.tif -o raw/z1.ome.tif --sigma 1 --overwrite", "simulate")[1]
    assert "would overwrite the input" in said


def test_planes_are_stacks_and_other_files_stay_apart(raw):
    (raw / "deep").mkdir()
    for z, plane in enumerate(PLANES):
        for name in (f"a_z{z}", f"b_s1_z{z}", f"b_s2_z{z}", f"deep/Z{z}"):
            tifffile.imwrite(raw / f"{name}.tif", plane)
    for name in ("img1", "img2"):
        tifffile.imwrite(raw / f"{name}.tif", PLANES[0])
        tifffile.imwrite(raw / f"whole_z{name[-1]}.tif", PLANES)
    endings("raw")
    stacks = dict.fromkeys(["a", "b_s1", "b_s2", "deep", "whole_z1", "whole_z2"], PLANES.shape)
    assert results() == stacks | dict.fromkeys(["img1", "img2"], PLANES.shape[1:])


def test_numbered_planes_are_a_stack_when_3d_is_asked_for(raw, shell):
    for z, plane in enumerate(PLANES):
        tifffile.imwrite(raw / f"img_{z:04}.tif", plane)
    assert shell("raw -o out --sigma 1,1,1")[0] == 0
    assert results() == {"img": PLANES.shape}
    assert "--axes ZYX" in shell("raw -o flat --sigma 1")[1]


def test_slices_named_one_by_one_are_one_series(raw, dicom):
    files = [dicom(raw / f"{z}.dcm", plane, (0, 0, z)) for z, plane in enumerate(PLANES)]
    other = dicom(raw / "scout.dcm", PLANES[0], SeriesInstanceUID="1.2.4")
    endings(*files[:3], other)
    assert results() == {"raw": (3, 16, 20), "scout": (16, 20)}


def test_everything_that_is_passed_over_is_named(raw, shell):
    nibabel.Nifti1Pair(PLANES, np.eye(4)).to_filename(raw / "a.img")
    (raw / "a.json").write_text("{}")
    (raw / "deeper").mkdir()
    for name in ("b.oib", "c_pesc.ome.tif", ".DS_Store"):
        (raw / name).write_bytes(b"x")
    found = {Path(report.name).name: report.state for report in endings("raw")}
    passed = dict.fromkeys(["b.oib", "c_pesc.ome.tif", "deeper"], Outcome.PASSED_OVER)
    assert found == passed | {"a.hdr": Outcome.WRITTEN}
    for name in ("a.hdr", "a.img"):
        (raw / name).unlink()
    status, said = shell("raw -o out --sigma 1 -q")
    assert (status, "b.oib: passed over" in said) == (1, True)


@pytest.mark.parametrize("output", ["file/out/", "file/b.tif", f"{'b' * 249}.tif"])
def test_an_unwritable_place_is_found_before_any_work(output):
    np.save("a.npy", PLANES)
    Path("file").touch()
    (report,) = endings("a.npy", output=output, restore=pytest.fail)
    assert "cannot be written" in report.message


def test_an_ending_that_cannot_be_written_is_not_taken_for_a_folder():
    inputs = batch.find_inputs(["a.tif"])
    with pytest.raises(InputError, match="file or a folder"):
        batch.name_outputs(inputs, "r.nrrd")
    for folder in ("r.nrrd/", "run.v2", "sigma_0.8"):
        assert batch.name_outputs(inputs, folder) == [Path(folder, "a_pesc.ome.tif")]


def test_one_edited_pixel_is_restored_again_and_the_old_result_is_kept(raw):
    tifffile.imwrite(raw / "a.tif", np.zeros((2000, 2000), "u2"))
    assert [endings("raw")[0].state for _ in range(2)] == [Outcome.WRITTEN, Outcome.SKIPPED]
    tifffile.memmap(raw / "a.tif")[100, 7] = 1
    assert endings("raw")[0].state is Outcome.WRITTEN
    assert [io.read(f"out/{name}_pesc.ome.tif").data.sum() for name in ("a", "a_old1")] == [1, 0]
    tifffile.imwrite("a.tif", PLANES)  # a namesake from another folder is no edit
    assert endings("a.tif")[0].state is Outcome.FAILED


def test_a_stopped_batch_leaves_no_half_file_and_goes_on(raw):
    for name in "ab":
        np.save(raw / f"{name}.npy", PLANES)
    with closing(reports("raw")) as steps:
        next(report for report in steps if (report.number, report.message) == (1, "Copying"))
    assert list(results()) == ["a"]
    assert [report.state for report in endings("raw")] == [Outcome.SKIPPED, Outcome.WRITTEN]


SIGNAL = np.random.default_rng(0).normal(0, 300, (2, 30, 40, 2)) @ [1, 1j]


def test_a_phase_map_is_refused_alone_and_joined_on_request(raw, dicom, shell):
    for echo, signal in enumerate(SIGNAL):
        parts = {"M": abs(signal), "P": np.angle(signal) * 4095 / np.pi}
        for number, (kind, pixels) in enumerate(parts.items()):
            tags = {"ImageType": ["ORIGINAL", "PRIMARY", kind], "EchoTime": 5 + echo}
            tags |= {"SeriesNumber": 3 + number}
            dicom(raw / f"{kind}{echo}.dcm", pixels.round().astype("i2"), **tags)
    status, said = shell("raw/P0.dcm -o b.nii --sigma 1")
    assert (status, "phase map" in said) == (1, True)
    states = [report.state for report in endings("raw", output="apart")]
    assert states == [Outcome.PASSED_OVER] * 2 + [Outcome.WRITTEN] * 2

    inputs = batch.joined(batch.find_inputs(["raw"]))
    list(batch.run(inputs, batch.name_outputs(inputs, "out"), copy, settings={}))
    for echo, signal in enumerate(SIGNAL):
        assert np.allclose(nibabel.load(f"out/raw_s{echo}_pesc.nii.gz").dataobj, signal.T, atol=2)
        sidecar = json.loads(Path(f"out/raw_s{echo}_pesc.json").read_text())
        assert sidecar["EchoTime"] == pytest.approx(0.005 + echo / 1000)


def test_the_parts_of_bids_runs_find_each_other(raw):
    for run, signal in enumerate(SIGNAL):
        for part, values in [("mag", abs(signal)), ("phase", np.angle(signal))]:
            name = f"sub-1_run-{run}_part-{part}_T2starw.nii"
            nibabel.Nifti1Image(values, np.eye(4)).to_filename(raw / name)
    inputs = [one for one in batch.joined(batch.find_inputs(["raw"])) if not one.passed_over]
    assert np.allclose([one.read()[0].data.T for one in inputs], SIGNAL, atol=0.01)


def test_a_second_part_can_be_named():
    np.save("a.npy", SIGNAL[0].real), np.save("b.npy", SIGNAL[0].imag)
    one = batch.with_partner(*batch.find_inputs(["a.npy"]), Path("b.npy"), "imaginary")
    assert np.allclose(one.read()[0].data, SIGNAL[0])


def test_the_methods_text_says_what_was_done_and_no_more(shell):
    io.write("a.tif", io.Image(PLANES[:3], "CYX", transmitted=(True, False, False)))
    shell("a.tif -o b.tif --sigma 1.5,1 --strength 2")
    status, said = shell("--methods b.tif", "info")
    assert status == 0
    for words in (
        "1.5 along Y and 1 along X",
        "estimated from the image, was: channel 1: ",
        "total variation, at 2 times",
        "did not converge",
        "Channel 0 was left unchanged",
    ):
        assert words in said
    shell("a.tif -o c.tif --psf none --noise 14")
    said = shell("--methods c.tif", "info")[1]
    assert ("denoised" in said, "point spread" in said, "estimated" in said) == (True, False, False)
    assert shell("--methods a.tif", "info")[0] == 1


@pytest.mark.parametrize(("phase", "fitted"), [([0, 0], False), ([0, 0.3], True)])
def test_the_methods_text_calls_a_lens_fitted_only_if_it_was_changed(phase, fitted):
    model = {"kind": "lens", "optics": {"na": 1.3, "wavelength": 0.52}, "phase": phase}
    said = io.methods_text({"kind": "result", "noise": ["camera"], "psf_models": [model]})
    assert ("NA 1.3, emission 520 nm" in said, "fitted" in said) == (True, fitted)
