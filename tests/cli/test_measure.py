"""Measuring a saved result, reports, presets and 16 bits, from the shell."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import napari_pesc as pesc
from napari_pesc import io
from napari_pesc.cli import main
from napari_pesc.io import presets, sixteen_bits

LIGHT = np.array([[3000, 9000], [6000, 18000]])  # of two spots, in two channels
ROOM = {"spacing": "0.3 0.13 0.13", "na": "1.2", "immersion_index": "water", "wavelength": "520"}


def cells(size=0.1, **fields):
    scene = np.full((2, 28, 30), 30.0)
    scene[:, [8, 19], [9, 20]] += LIGHT
    raw = np.random.default_rng(0).poisson(ndimage.gaussian_filter(scene, (0, 1.6, 1.6))) + 100
    units = (None, "um", "um")
    return io.Image(raw.astype("u2"), "CYX", (None, size, size), units, **fields)


@pytest.fixture
def shell(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(presets, "path", lambda: tmp_path / "microscopes.json")

    def run(line, status=0):
        found = main(line.split())
        said = "".join(capsys.readouterr())
        assert found == status, said
        return said

    return run


def test_a_saved_result_is_measured_with_what_it_records(shell):
    io.write("a.ome.tif", cells(channel_names=("=DAPI", "GFP")))
    labels = np.zeros((28, 30), "u1")
    labels[6:11, 7:12], labels[17:22, 18:23] = 1, 2
    io.write("labels.tif", io.Image(labels, "YX"))
    flags = "--sigma 1.3 --bits 16 --memory 4GB --noise camera:1,0,100"
    shell(f"deconvolve a.ome.tif -o b.ome.tif {flags}")
    assert io.read("b.ome.tif").data.dtype == np.uint16
    line = "measure a.ome.tif b.ome.tif --labels labels.tif --table t.csv --uncertainty u.ome.tif"
    shell(line)
    with open("t.csv", encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["channel name"] for row in rows] == ["'=DAPI", "GFP"] * 2
    for row, light in zip(rows, LIGHT.T.ravel(), strict=True):
        assert abs(float(row["light"]) - light) < 4 * float(row["error"]) < light / 2
    assert (float(rows[0]["x (µm)"]), float(rows[0]["area (µm²)"])) == pytest.approx(
        (0.9, 0.25), 0.05
    )
    scatter = io.read("u.ome.tif")
    assert scatter.spacing == (None, 0.1, 0.1)
    assert scatter.data[0, 7:10, 8:11].mean() > 2 * np.median(scatter.data[0]) > 0
    assert "GFP, lateral: 0." in shell("measure a.ome.tif b.ome.tif")

    assert "exists already" in shell(line, 1)
    assert "overwrite the input" in shell(
        "measure a.ome.tif b.ome.tif --uncertainty a.ome.tif --overwrite", 1
    )
    assert "no record of a run" in shell("measure b.ome.tif a.ome.tif", 1)
    io.write("other.ome.tif", io.Image(cells().data[..., ::-1], "CYX"))
    assert "does not look like" in shell("measure other.ome.tif b.ome.tif", 1)


def test_a_psf_from_a_file_is_asked_for_again(shell):
    spots = np.random.default_rng(0).gamma(0.3, 1000, (64, 64))
    np.save("a.npy", np.random.default_rng(1).poisson(ndimage.gaussian_filter(spots, 1.6)))
    np.save("psf.npy", pesc.psf.gaussian((1.3, 1.3)))
    shell("deconvolve a.npy -o b.ome.tif --psf psf.npy --max-iterations 2")
    assert "Give --psf" in shell("measure a.npy b.ome.tif", 1)
    assert "pixels before" in shell("measure a.npy b.ome.tif --psf psf.npy")


def test_a_folder_gets_one_report_and_each_result_its_methods(shell):
    io.write("raw/a.ome.tif", cells(channel_names=("<b>$x_$", "GFP")))
    io.write("raw/b.ome.tif", io.Image(cells().data[0], "YX"))
    Path("raw/c.tif").write_bytes(b"II*\0 cut short")
    Path("out").mkdir()
    Path("out/report.html").write_text("mine")
    for _ in range(2):  # the second run skips both, and replaces only its own report
        shell("deconvolve raw -o out --sigma 1.3 --max-iterations 2 --report", 1)
    assert sorted(x.name for x in Path("out").iterdir() if x.suffix != ".tif") == [
        *("a_pesc_methods.txt", "b_pesc_methods.txt", "report.html", "report_2.html")
    ]
    page = Path("out/report_2.html").read_text("utf-8")
    assert (page.count('src="data:image/png'), page.count("src="), page.count("<h2>Resol")) == (
        2,
        2,
        2,
    )
    assert "c.tif cannot be read" in page
    methods = Path("out/a_pesc_methods.txt").read_text("utf-8")
    assert "The voxel size was 0.1 × 0.1 µm (y, x)." in methods
    assert "learned weights" in methods
    assert Path("out/report.html").read_text() == "mine"


def test_a_preset_fills_gaps_and_yields_to_a_file_unless_told(shell):
    presets.store("room", ROOM | {"fit": False, "pinhole": "junk, of a hidden field"})
    lens = [pesc.psf.Optics(na=0.75, wavelength=w, immersion_index=1.0) for w in (0.46, 0.6)]
    io.write("own.ome.tif", cells(0.323, optics=lens))
    np.save("bare.npy", cells().data[0])

    def restored(name, flags=""):
        said = shell(
            f"deconvolve {name} -o r.ome.tif --overwrite --max-iterations 1 --preset room {flags}"
        )
        image = io.read("r.ome.tif")
        return (image.spacing[-1], image.optics[0].na), said

    assert restored("bare.npy")[0] == (0.13, 1.2)
    assert restored("bare.npy", "--na 1.1 --spacing 0.1")[0] == (0.1, 1.1)
    used, said = restored("own.ome.tif")
    assert used == (0.323, 0.75)
    assert "0.13 0.13 for the file's 0.323 0.323" in said
    assert "NA 1.2 for the file's 0.75" in said
    used, said = restored("own.ome.tif", "--preset-overrules")
    assert (used, "The preset's values were used" in said) == ((0.13, 1.2), True)
    assert "Choose from 'room'" in shell("deconvolve bare.npy -o r.ome.tif --preset hall", 1)


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ('"1.2",', '"1.2"', "line 7, column 7"),
        ('"na"', '"NA"', "line 6: a microscope has no field 'NA'"),
        ('"1.2"', "{}", "line 6: 'na' should be text"),
        ('"wavelength"', '"na"', "line 8: 'na' is given twice"),
        ("water", "w\udce4ter", "line 7: the text is not saved as UTF-8"),
        (": 1,", ': "1",', "line 2: 'version'"),
    ],
)
def test_a_broken_presets_file_is_refused_with_its_line(shell, old, new, said):
    presets.store("room", ROOM)
    text = presets.path().read_text().replace(old, new)
    presets.path().write_bytes(text.encode(errors="surrogateescape"))
    assert said in shell("deconvolve a.npy -o b.ome.tif --preset room", 1)


def test_presets_may_be_edited_by_hand(shell):
    edited = {"version": 1, "microscopes": {"µ": {"na": 1.2, "spacing": [0.3, 0.1, 0.1]}}}
    presets.path().write_text(json.dumps(edited, ensure_ascii=False), "utf-16")
    assert presets.read() == {"µ": {"na": "1.2", "spacing": "0.3 0.1 0.1"}}


@pytest.mark.filterwarnings("ignore:The values run")
@given(st.floats(-1e6, 1e6), st.floats(1e-3, 1e7))
def test_sixteen_bits_clip_nothing(low, span):
    values = low + span * np.linspace(0, 1, 30).reshape(5, 6)
    stored = sixteen_bits.stored(io.Image(values, "YX"))
    scale, offset = (stored.provenance["stored"][name] for name in ("scale", "offset"))
    assert np.abs(stored.data * scale + offset - values).max() <= 0.5001 * scale
    assert scale <= max(span / 60, 2 * (abs(low) + span + 1) / 65535)


@pytest.mark.parametrize("name", ["a.tif", "a.ome.zarr", "a.nii.gz"])
def test_sixteen_bits_are_counts_where_they_fit_and_else_say_so(tmp_path, name):
    values = np.linspace(90, 60000, 48, dtype="f4").reshape(6, 8)
    saved = io.read(io.write(tmp_path / name, io.Image(values, "YX"), bits=16))
    assert saved.data.dtype == np.uint16
    np.testing.assert_array_equal(np.squeeze(saved.data), values.round())
    with pytest.warns(pesc.PescWarning, match="multiply by 4"):
        io.write(tmp_path / name, io.Image(3 * values, "YX"), overwrite=True, bits=16)
    counts = sixteen_bits.in_counts(io.read(tmp_path / name)).data
    np.testing.assert_allclose(np.squeeze(counts), 3 * values, atol=2)
