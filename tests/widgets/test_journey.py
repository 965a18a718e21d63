"""Drop a file on napari, press Run, press Save."""

from dataclasses import replace

import numpy as np
import pytest
from file_fixtures import dicom  # noqa: F401

import napari_pesc as pesc
from napari_pesc import io
from napari_pesc.calibrate import lens
from napari_pesc.io import presets
from napari_pesc.widgets.deconvolve._runs import RUNS

LENS = {"na": 0.8, "immersion_index": 1.0, "modality": "widefield"}


def spots(*shape):
    scene = np.zeros(shape)
    scene[..., 4::9, 4::9] = 1
    blurred = pesc.simulate(scene, pesc.psf.gaussian(1.3), photons=900, offset=100, rng=0).image
    return blurred.round().astype("u2")


def no_fit(optics, _samples, shape, spacing, _workers):
    yield 1.0
    return lens.nominal(optics, shape, spacing)


def cells():
    """Two dyes and a brightfield channel, with the channels between the other axes."""
    optics = [pesc.psf.Optics(wavelength=w, **LENS) for w in (0.46, None, 0.6)]
    return io.Image(
        spots(2, 3, 18, 19),
        "TCYX",
        (5, None, 0.12, 0.12),
        ("s", None, "um", "um"),
        optics,
        ("DAPI", "bright field", "mCherry"),
        transmitted=(False, True, False),
    )


@pytest.fixture
def drop(viewer, monkeypatch):
    """As the window does. Where napari can read the file too, it asks which reader to use."""
    from qtpy.QtCore import QMimeData, QPointF, Qt, QUrl
    from qtpy.QtGui import QDropEvent

    asked = "napari._qt.dialogs.qt_reader_dialog.QtReaderDialog.get_user_choices"
    monkeypatch.setattr(asked, lambda _: ("napari-pesc", False))

    def drop(path):
        if not hasattr(viewer, "window"):
            return viewer.open(path, plugin="napari-pesc")
        files, before = QMimeData(), len(viewer.layers)
        files.setUrls([QUrl.fromLocalFile(str(path))])
        how = Qt.DropAction.CopyAction, files, Qt.MouseButton.NoButton
        event = QDropEvent(QPointF(9, 9), *how, Qt.KeyboardModifier.NoModifier)
        viewer.window._qt_viewer.dropEvent(event)
        return list(viewer.layers[before:])

    return drop


@pytest.fixture
def save(widget, wait, monkeypatch, tmp_path):
    """Presses Save, and accepts the name and the format that the dialog offers."""

    def accept(_parent, _title, start, filters):
        return str(tmp_path / start.rsplit("/", 1)[-1]), filters.split(";;")[0]

    def save():
        before = set(tmp_path.iterdir())
        widget.save_button.native.click()
        wait(widget.files)
        assert not widget.status.failed, widget.status.text
        new = {path.suffix: path for path in set(tmp_path.iterdir()) - before}
        return new.get(".tif") or new[".gz"], new[".txt"].read_text("utf-8")

    monkeypatch.setattr("qtpy.QtWidgets.QFileDialog.getSaveFileName", accept)
    return save


@pytest.fixture
def file(request, tmp_path, dicom):  # noqa: F811
    name = request.param
    if name.endswith((".nd2", ".czi", ".lif")):
        return request.getfixturevalue("data") / "formats" / name
    if ".ome." in name:
        return io.write(tmp_path / name, cells())
    head = np.hypot(*np.mgrid[-12:12, -12:12]) < 8
    scan = (500 * head + np.random.default_rng(0).rayleigh(9, (3, 24, 24))).astype("u2")
    if name == "dicom":
        (tmp_path / name).mkdir()
        for k, plane in enumerate(scan):
            dicom(tmp_path / name / f"{k}.dcm", plane, (0, 0, 2 * k))
        return tmp_path / name
    image = io.Image(scan, "ZYX", (3, 1, 1), ("mm",) * 3, affine=np.diag([-1.0, 1, 3, 1]))
    return io.write(tmp_path / name, image)


@pytest.mark.parametrize(
    "file",
    [
        *("nikon_confocal_tzcyx.nd2", "zeiss_yx.czi", "leica_lambda.lif"),
        *("cells.ome.tif", "cells.ome.zarr", "dicom", "head.nii.gz"),
    ],
    indirect=True,
)
@pytest.mark.usefixtures("window")
def test_drop_run_save(viewer, widget, drop, run, save, file, monkeypatch):
    # To save time. The fit and the solver have tests of their own.
    monkeypatch.setattr("napari_pesc.calibrate.lens.fit", no_fit)
    widget.update(max_iterations=2)
    raw = io.read(file, series=0)
    opened = drop(file)
    assert len(opened) == raw.sizes.get("C", 1)
    run()
    assert not widget.status.failed, widget.status.text
    assert len(viewer.layers) == 2 * len(opened)
    path, methods = save()

    assert path.name.endswith("_pesc.ome.tif" if raw.affine is None else "_pesc.nii.gz")
    saved = io.read(path)
    if set(saved.axes) - {"C"} == set(raw.axes) - {"C"}:
        saved = io.image.reordered(saved, raw.axes)
    assert saved.shape == raw.shape
    assert saved.spacing_um == pytest.approx(raw.spacing_um)
    assert (saved.optics, saved.channel_names) == (raw.optics, raw.channel_names)
    if raw.affine is not None:
        np.testing.assert_allclose(saved.affine, raw.affine, atol=1e-4)
        assert "camera" not in widget.status.text + widget.findings.note.value + methods
    for c, layer in enumerate(viewer.layers[len(opened) :]):
        channel = io.image.part_of(saved, "C", c) if len(opened) > 1 else saved
        np.testing.assert_array_equal(channel.data, layer.data)
        assert np.array_equal(layer.data, opened[c].data) == (c in saved.provenance["kept"])
        assert layer.colormap.name == opened[c].colormap.name
    assert saved.provenance["kept"] == [1] * file.name.startswith("cells")
    assert methods.strip() == io.methods_text(saved.provenance)
    blurless = all(model.get("form") == "none" for model in saved.provenance["psf_models"])
    assert f"{'denoised' if blurless else 'deconvolved'} with napari-pesc" in methods


def test_channels_are_restored_as_the_library_does_or_one_alone(
    viewer, widget, drop, run, wait, settled, dock, tmp_path
):
    raw = cells()
    blue, _, red = drop(io.write(tmp_path / "cells.ome.tif", raw))
    assert [layer.colormap.name for layer in viewer.layers] == ["blue", "gray", "red"]
    widget.update(fit=False, max_iterations=2, preview=True)
    settled()
    assert [layer.data.shape for layer in widget.preview.layers] == [(1, 18, 19)] * 3
    run()
    kernels = [o.wavelength and pesc.psf.from_optics(o, (0.12, 0.12)) for o in raw.optics]
    kernels[1] = "keep"
    expected = pesc.deconvolve(raw.data, kernels, axes="TCYX", max_iterations=2).image
    made = list(viewer.layers[3:])
    np.testing.assert_allclose(np.stack([x.data for x in made], 1), expected, rtol=1e-4)
    assert [x.blending for x in made] == ["translucent_no_depth", "additive", "additive"]

    compare = dock("Compare")
    assert (compare.first.value, compare.second.value) == (red, made[2])
    compare.numbers.refresh()
    wait(compare.numbers.task)
    assert compare.numbers.residual_button.enabled, compare.numbers.status.text
    exec(RUNS.of(made[0]).as_python(), {"viewer": viewer})
    np.testing.assert_array_equal(viewer.layers[-1].data, made[2].data)

    viewer.layers.selection.active = blue
    widget.update(all_channels=False)
    np.testing.assert_allclose(run().data, expected[:, 0], rtol=1e-4)
    assert len(viewer.layers) == 10

    viewer.layers.selection.active = blue
    make_psf = dock("Make PSF")
    assert make_psf.asdict()["wavelength"] == "0.46, 0.6"


def test_what_is_typed_is_saved_and_stays_with_its_image(
    viewer, widget, drop, run, save, wait, tmp_path
):
    np.save(tmp_path / "bare.npy", spots(5, 18, 19))
    (bare,) = drop(tmp_path / "bare.npy")
    widget.update(axes="TYX", spacing=0.12, na=0.8, wavelength="520 nm", modality="widefield")
    widget.update(max_iterations=2)
    run()
    path, methods = save()
    saved = io.read(path)
    assert (saved.sizes["T"], saved.spacing_um[-2:]) == (5, (0.12, 0.12))
    assert saved.optics == (pesc.psf.Optics(na=0.8, wavelength=0.52, modality="widefield"),)
    assert "NA 0.8" in methods
    assert set(bare.scale) == {1}

    other = viewer.add_image(spots(18, 19))
    assert [widget.asdict()[name] for name in ("image", "na", "spacing")] == [other, "", ""]
    viewer.layers.selection.active = bare
    assert [widget.asdict()[name] for name in ("image", "na", "axes")] == [bare, "0.8", "TYX"]

    mine = path.with_name("bare_pesc_methods.txt")
    mine.write_text("my own words")
    for target, overwrite, said in [
        (tmp_path / "bare.npy", True, "raw data"),
        (path, False, "exists already"),
        (path, True, "bare_pesc_methods_2.txt"),
    ]:
        widget.save(target, overwrite)
        wait(widget.files)
        assert said in widget.status.message
    assert mine.read_text() == "my own words"
    np.testing.assert_array_equal(np.load(tmp_path / "bare.npy"), bare.data)


def test_a_series_is_chosen_and_a_preset_outlives_its_widget(viewer, widget, drop, dock, tmp_path):
    series = [io.Image(spots(n, n), "YX", name=f"well {n}") for n in (18, 19)]
    (first,) = drop(io.write(tmp_path / "plate.ome.tif", series))
    typed = {"spacing": "0.1", "na": "1.4", "modality": "sted", "depletion": "775"}
    widget.update(typed)
    widget.inputs.instrument.save_preset("Room 12 <µ>")
    widget.update(series=1)
    assert (widget.image.value.name, widget.na.value) == ("plate: well 19", "1.4")
    widget.update(series=0)
    assert (widget.image.value, len(viewer.layers)) == (first, 2)
    drop(io.write(tmp_path / "cells.ome.tif", cells()))
    assert (widget.preset.value, widget.na.value) == ("", "")  # this file has its own

    again = dock("Deconvolve")
    again.update(image=first, preset="Room 12 <µ>")
    assert again.asdict().items() >= typed.items()
    assert again.inputs.settings()[1]["optics"]["depletion"] == 0.775
    presets.path().write_text("{ cut")
    again.inputs.instrument.save_preset("another")
    assert "cannot be read" in again.status.message
    assert presets.path().read_text() == "{ cut"


@pytest.mark.usefixtures("window")
def test_a_batch_stops_goes_on_and_tells_each_files_state(
    viewer, widget, dock, wait, qtbot, monkeypatch, tmp_path
):
    import threading

    from napari_pesc.widgets.batch import _plan

    raw = cells()
    for name in ("a.ome.tif", "c.ome.tif"):
        io.write(tmp_path / name, raw)
    (tmp_path / "b.tif").write_bytes(b"II*\0 cut short")
    (tmp_path / "notes.txt").write_text("")
    gate, restore = threading.Event(), _plan.restore_to_output

    def held(works, output, **options):
        while output.name.startswith("c") and not gate.wait(0.02):
            yield 0.0, "Waiting"
        yield from restore(works, output, **options)

    def states():
        return [row.state for row in batch.rows]

    def run():
        batch.run_button.native.click()
        wait(batch.task)
        return states()

    monkeypatch.setattr(_plan, "restore_to_output", held)
    widget.update(na=0.7, max_iterations=2)
    batch = dock("Batch")
    batch.update(folder=tmp_path)
    batch.run()
    qtbot.waitUntil(lambda: "Waiting 0%" in states(), timeout=60_000)
    batch.stop_button.native.click()
    wait(batch.task)
    assert states() == ["written", "failed", "stopped", "passed over"]
    assert "NA 0.7; Iterations 2" in batch.settings.value
    gate.set()
    assert run() == ["skipped", "failed", "written", "passed over"]
    assert "b.tif cannot be read" in batch.details.value
    assert any("textbook" in message for message in batch.rows[2].messages)
    saved = io.read(tmp_path / "restored_pesc" / "c_pesc.ome.tif")
    assert (saved.optics[0].na, saved.provenance["iterations"]) == (0.7, 2)
    widget.update(strength=2)
    assert run()[0] == "failed"
    assert "other settings" in batch.details.value


def test_a_scan_speaks_mri_and_comes_back_complex(viewer, widget, drop, run, save, tmp_path):
    rng, head = np.random.default_rng(0), np.hypot(*np.mgrid[-12:12, -12:12]) < 8
    scan = 500 * head * np.exp(0.1j * np.arange(24)) + rng.normal(0, 9, (2, 24, 24, 2)) @ [1, 1j]
    like = io.Image(
        abs(scan).astype("f4"), "ZYX", (3, 1, 1), ("mm",) * 3, affine=np.diag([1.0, 1, 3, 1])
    )
    (magnitude,) = drop(io.write(tmp_path / "m.nii", like))
    (phase,) = drop(io.write(tmp_path / "p.nii", replace(like, data=np.angle(scan).astype("f4"))))
    assert run() is phase
    assert "phase map" in widget.status.message

    widget.update(phase=phase, matrix=(20, 20), filter="none", spacing=(3, 1, 1), max_iterations=2)
    widget.inputs.instrument.fold.expand()
    assert (widget.image.value, widget.spacing.label) == (magnitude, "Voxel (mm)")
    assert (widget.matrix.visible, widget.na.visible) == (True, False)
    assert "camera" not in widget.noise.choices
    run()
    assert not widget.status.failed, widget.status.text
    assert [x.name for x in viewer.layers[2:]] == ["m deconvolved", "m deconvolved, phase"]
    assert "20" in widget.findings.note.value
    saved = io.read(save()[0])
    assert saved.spacing == pytest.approx((3, 1, 1))
    size, angle = (layer.data for layer in viewer.layers[2:])
    np.testing.assert_allclose(saved.data, size * np.exp(1j * angle), atol=1e-2)
    assert np.abs(saved.data - scan)[:, head].mean() < 100
