"""From a file to numbers and a figure, and the faults that once lay on that way."""

import csv
import re
from dataclasses import replace

import numpy as np
import pytest
import tifffile
from file_fixtures import dicom  # noqa: F401
from scipy import ndimage

import napari_pesc as pesc
from napari_pesc import io
from napari_pesc.io import presets

LIGHT = np.array([[3000, 9000], [6000, 18000]])  # of two spots, in two channels
PLACES = np.array([(8, 9), (19, 20)])
OPTICS = pesc.psf.Optics(na=0.8, immersion_index=1.0, modality="widefield", wavelength=0.52)


def cells():
    scene = np.full((2, 28, 30), 30.0)
    scene[:, *PLACES.T] += LIGHT
    scene = ndimage.gaussian_filter(scene, (0, 1, 1))
    kernel = pesc.psf.from_optics(OPTICS, (0.12, 0.12))
    raw = np.random.default_rng(0).poisson(ndimage.convolve(scene, kernel[None])) + 100
    calibration = (None, 0.12, 0.12), (None, "um", "um")
    return io.Image(raw.astype("u2"), "CYX", *calibration, [OPTICS] * 2, ("<b>$a_$", "GFP"))


@pytest.fixture
def open_file(widget, wait, monkeypatch, viewer):
    """Presses Open, and chooses these files."""

    def open_file(*paths):
        chosen, before = ([str(path) for path in paths], ""), len(viewer.layers)
        monkeypatch.setattr("qtpy.QtWidgets.QFileDialog.getOpenFileNames", lambda *_: chosen)
        widget.inputs.source.open_button.native.click()
        wait(widget.inputs.source.task)
        assert not widget.status.failed, widget.status.text
        return list(viewer.layers[before:])

    return open_file


@pytest.fixture
def press(wait, monkeypatch):
    """press(widget, button) accepts the name that a dialog offers, under the filter `kind`."""

    def press(widget, button, kind=0):
        def accept(_parent, _title, start, filters):
            return start, filters.split(";;")[kind]

        monkeypatch.setattr("qtpy.QtWidgets.QFileDialog.getSaveFileName", accept)
        button.native.click()
        wait(widget.task, getattr(widget, "files", widget.task))
        assert not widget.status.failed, widget.status.text

    return press


@pytest.mark.usefixtures("window")
def test_from_a_file_through_labels_to_a_csv_and_a_report(
    viewer, widget, open_file, run, press, dock, tmp_path
):
    raw = open_file(io.write(tmp_path / "cells.ome.tif", cells()))
    widget.update(fit=False, max_iterations=12)
    result = run()
    widget.measure_button.native.click()
    measure = dock("Measure")
    # As napari's button makes it: over the world's extent, here one that is larger than the image.
    marks = np.zeros((33, 30), int)
    marks[11:16, 7:12], marks[22:27, 18:23] = 4, 9
    place = {"scale": result.scale, "units": result.units, "translate": (-0.6, 0)}
    labels = viewer.add_labels(marks, features={"index": [4, 9], "light": ["my", "own"]}, **place)
    for _ in range(2):
        press(measure, measure.measure_button)
    features = labels.features.set_index("index")
    assert features["light"].tolist() == ["my", "own"]
    assert not features.columns.str.endswith("(measured)").any()  # the first table is replaced
    found, errors = (
        features[[f"{x} (channel {c})" for c in (0, 1)]].T.values for x in ("light", "error")
    )
    assert np.all(abs(found - LIGHT) < 4 * errors)
    assert np.all(errors < LIGHT / 8)

    press(measure, measure.csv_button)
    with open(tmp_path / "cells_pesc_objects.csv", encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [float(row["light"]) for row in rows] == found.T.ravel().tolist()
    assert float(rows[0]["y (µm)"]) == pytest.approx(8 * 0.12, abs=0.03)
    press(measure, widget.report_button)
    page = (tmp_path / "cells_pesc_report.html").read_text("utf-8")
    assert re.findall("<h2>(.*?)</h2>", page)[-4:] == [
        "Resolution",
        "Which detail to trust",
        "Objects",
        "Methods",
    ]
    assert (page.count('src="data:image/png'), page.count("src="), "<b>" in page) == (2, 2, False)
    assert f"<td>{found[1, 1]:.0f}</td>" in page
    assert (tmp_path / "cells_pesc_report_figure.png").exists()

    press(measure, measure.uncertainty_button)
    scatter = viewer.layers[-1]
    assert (scatter.name, tuple(scatter.scale)) == (f"{result.name} uncertainty", (0.12, 0.12))
    assert scatter.data[18:21, 19:22].mean() > 2 * np.median(scatter.data) > 0
    assert widget.image.value in raw


def test_a_saved_result_is_measured_at_points_and_work_can_be_stopped(
    viewer, widget, open_file, run, press, dock, wait, tmp_path
):
    open_file(io.write(tmp_path / "cells.ome.tif", cells()))
    widget.update(fit=False, max_iterations=5)
    run()
    press(widget, widget.save_button, kind=4)
    viewer.layers.clear()
    measure = dock("Measure")
    saved = open_file(tmp_path / "cells_pesc.ome.tif")
    assert saved[0].data.dtype == np.uint16
    measure.find_resolution()
    assert "Open the raw image" in measure.status.message
    open_file(tmp_path / "cells.ome.tif")
    points = viewer.add_points(0.12 * PLACES[::-1], units=saved[0].units)
    press(measure, measure.measure_button)
    np.testing.assert_allclose(points.features["light (channel 1)"], LIGHT[1, ::-1], rtol=0.15)
    press(measure, measure.resolution_button)
    assert re.search(r"GFP, lateral: 0\.\d+ µm before", measure.status.message)
    count = len(viewer.layers)
    measure.add_sensitivity()
    measure.stop_button.native.click()
    wait(measure.task)
    assert (measure.status.message, len(viewer.layers)) == ("Stopped.", count)
    viewer.layers.remove(saved[0])
    measure.measure()
    assert "layers were removed" in measure.status.message


def test_raw_channels_never_shine_through_and_findings_stay_with_their_image(
    viewer, widget, open_file, run, tmp_path
):
    raw = open_file(io.write(tmp_path / "cells.ome.tif", cells()))
    widget.update(fit=False, max_iterations=1)
    run()
    first, second = viewer.layers[2:]
    assert (first.name[:2], second.name[:2]) == ("C0", "C1")
    for shown, blending in [(False, "translucent_no_depth"), (True, "additive")]:
        first.visible = shown
        assert second.blending == blending
    found = widget.findings.state()
    assert "NA 0.8" in found[0]
    assert widget.status.text
    viewer.add_image(np.ones((9, 9)))
    assert (widget.status.text, widget.findings.state()) == ("", ("", []))
    viewer.layers.selection.active = raw[0]
    assert widget.findings.state() == found


@pytest.mark.filterwarnings("ignore::napari_pesc.PescWarning")
def test_a_lens_that_was_not_fitted_is_not_called_so():
    from napari_pesc.widgets.deconvolve._findings import fitted_psfs

    image = io.image.part_of(cells(), "C", 0)
    result = pesc.deconvolve(image.data, OPTICS, spacing=0.12, fit=False, max_iterations=1)
    assert [(x.title, x.textbook) for x in fitted_psfs(image, result, False)] == [
        ("Textbook", None)
    ]
    (known,) = result.calibrations
    known = replace(known, psf_model=replace(known.psf_model, fitted=True))
    for loaded, title in [(False, "Fitted"), (True, "Loaded")]:
        (shown,) = fitted_psfs(image, replace(result, calibrations=(known,)), loaded)
        assert (shown.title, shown.textbook.shape) == (title, shown.kernel.shape)


def test_a_reversed_voxel_is_asked_about_and_the_layer_can_be_calibrated(
    viewer, widget, open_file, run, wait, tmp_path
):
    source = viewer.add_image(np.random.default_rng(0).poisson(50, (6, 12, 12)), name="stack")
    labels = viewer.add_labels(np.zeros((6, 12, 12), int))
    widget.update(psf="none", spacing="0.1 0.1 0.3", max_iterations=1)
    assert run() is labels
    assert widget.status.message.startswith("Did you type the voxel size as x, y, z?")
    widget.swap_button.native.click()
    wait(widget.task, widget.check)
    result = viewer.layers[-1]
    widget.save(tmp_path / "stack.ome.tif")
    wait(widget.files)
    assert "will not line up" in widget.status.text
    assert widget.inputs.calibrate_button.visible
    widget.inputs.calibrate_button.native.click()
    assert not widget.inputs.calibrate_button.visible
    (again,) = open_file(tmp_path / "stack.ome.tif")
    for layer in (source, labels, result):
        np.testing.assert_allclose(layer.extent.world, again.extent.world)
        assert layer.units == again.units
    np.testing.assert_allclose(source.scale, (0.3, 0.1, 0.1))


def test_what_naparis_reader_dropped_is_offered_and_open_takes_whole_images(
    viewer,
    widget,
    open_file,
    dicom,  # noqa: F811
    tmp_path,
):
    planes = np.ones((5, 8, 8), "u2")
    metadata = {"axes": "ZYX", "spacing": 0.5, "unit": "um"}
    tifffile.imwrite(tmp_path / "a.tif", planes, imagej=True, resolution=(5, 5), metadata=metadata)
    (layer,) = viewer.open(tmp_path / "a.tif", plugin="napari")
    assert widget.inputs.calibrate_button.visible
    widget.inputs.calibrate()
    np.testing.assert_allclose(layer.scale, (0.5, 0.2, 0.2))
    store = io.write(tmp_path / "b.ome.zarr", replace(cells(), channel_names=()))
    assert len(open_file(store / "0" / "zarr.json")) == 2
    assert not widget.inputs.calibrate_button.visible
    slices = [dicom(tmp_path / f"{k}.dcm", planes[0], (0, 0, 2 * k)) for k in range(3)]
    (scan,) = open_file(*slices[:2])
    assert scan.data.shape == (3, 8, 8)
    assert not widget.inputs.calibrate_button.visible
    assert widget.inputs.spell("spacing") == "Scan"


@pytest.mark.usefixtures("window")
def test_a_preset_outlives_its_layer_and_yields_to_a_files_own_values(
    viewer, widget, open_file, dock, wait, tmp_path
):
    bare = viewer.add_image(cells().data[0])
    widget.update(
        spacing=0.1, na=0.8, wavelength=520, modality="widefield", fit=False, max_iterations=1
    )
    widget.inputs.instrument.save_preset("room")
    viewer.layers.remove(bare)
    assert (widget.preset.value, widget.spacing.value) == ("room", "0.1")
    io.write(tmp_path / "own.ome.tif", cells())
    np.save(tmp_path / "bare.npy", bare.data)
    batch = dock("Batch")

    def sizes(**fields):
        batch.update(folder=tmp_path, overwrite=True, **fields)
        batch.run()
        wait(batch.task)
        return [io.read(x).spacing[-1] for x in sorted(tmp_path.glob("restored_pesc/*.tif"))]

    assert sizes() == [0.1, 0.12]
    assert any("0.1 0.1 for the file's 0.12 0.12" in text for text in batch.rows[1].messages)
    assert "report.html" in batch.status.message
    assert sizes(preset="room", preset_overrules=True, report=False) == [0.1, 0.1]
    texts = sorted(tmp_path.glob("restored_pesc/*.txt"))
    assert ["0.1 × 0.1 µm" in text.read_text("utf-8") for text in texts] == [True, True]

    open_file(tmp_path / "own.ome.tif")
    widget.update(preset="room")
    assert (widget.spacing.value, "for the file's 0.12" in widget.status.text) == ("", True)
    assert presets.read()["room"]["spacing"] == "0.1"


def test_an_old_napari_gets_a_note_in_place_of_each_widget(dock, monkeypatch):
    monkeypatch.setattr("napari.__version__", "0.6.6", raising=False)
    for name in ("Deconvolve", "Make PSF", "Simulate", "Compare", "Measure", "Batch"):
        assert "need napari 0.9 or newer, and this is 0.6.6" in dock(name)[0].value
