import gc
import threading
import time
import weakref

import dask.array as da
import numpy as np
import pytest

import napari_pesc as pesc
from napari_pesc import cli
from napari_pesc.widgets.deconvolve import _job


@pytest.fixture
def held(monkeypatch):
    """Makes a run wait before its third step until `held.set()`."""
    gate, start = threading.Event(), _job.start

    def slow(*args):
        for progress in start(*args):
            if progress.step and progress.step.record.iteration == 3:
                gate.wait(60)
            yield progress

    monkeypatch.setattr(_job, "start", slow)
    yield gate
    gate.set()


def paste_and_run(viewer):
    from qtpy.QtWidgets import QApplication

    exec(QApplication.clipboard().text(), {"viewer": viewer})
    return viewer.layers[-1]


def test_run_gives_the_librarys_result_and_says_what_happened(viewer, widget, simulate, run):
    image, psf = simulate(name='it\'s "5 µm"', scale=(0.1, 0.1), units="um")
    assert not widget.advanced.fold.body.visible
    layer, expected = run(), pesc.deconvolve(image.data, psf.data)
    np.testing.assert_array_equal(layer.data, expected.image)
    isnr = pesc.isnr(image.metadata["pesc"]["truth"], image.data, expected.image)
    for words in (str(expected.noise)[1:], f"{expected.iterations} iterations", f"{isnr:.2f} dB"):
        assert words in widget.status.message
    assert widget.status.warnings == []
    assert widget.inputs.image.value is image

    widget.copy_button.native.click()
    again = paste_and_run(viewer)
    np.testing.assert_array_equal(again.data, layer.data)
    for made in (layer, again):
        del made.metadata["pesc"]["seconds"], made.metadata["pesc"]["notes"]  # worded for each
    assert again.metadata == layer.metadata


def test_with_no_psf_the_lens_is_fitted_and_shown(viewer, widget, run, wait, tmp_path):
    optics = pesc.psf.Optics(na=0.8, wavelength=0.52, immersion_index=1.0, modality="widefield")
    spacing, spots = (0.5, 0.15, 0.15), np.zeros((6, 18, 18))
    spots[3, 5::8, 5::8] = 1
    data = pesc.simulate(spots, pesc.psf.from_optics(optics, spacing), photons=900, rng=0).image
    file = pesc.io.Image(data, "ZYX", spacing, ("um",) * 3, [optics])
    viewer.open(pesc.io.write(tmp_path / "a.ome.tif", file), plugin="napari")
    (model,) = run().metadata["pesc"]["psf_models"]
    assert model["optics"]["na"] == 0.8
    found = widget.findings
    assert found.pictures.visible
    title = "Fitted" if model["fitted"] else "Textbook"  # so small a stack may say too little
    assert found.fitted.captions == [f"{title} xy", f"{title} xz"]
    assert found.textbook.visible == model["fitted"]
    record = viewer.layers[-1].metadata["pesc"]
    assert found.note.value.split("\n") == record["findings"] + record["notes"]

    widget.save_settings(tmp_path / "lens.toml")
    wait(widget.task)
    viewer.add_image(data)  # which has no voxel size
    widget.load_settings(tmp_path / "lens.toml")
    assert widget.spacing.value == "0.5 0.15 0.15"
    assert run().metadata["pesc"]["psf_models"] == [model]


def test_stop_ends_a_fit_and_a_preview(viewer, widget, wait, qtbot, monkeypatch):
    def endless(*_):
        while True:
            time.sleep(0.02)
            yield 0.25

    monkeypatch.setattr("napari_pesc.calibrate.blind.fit", endless)
    viewer.add_image(np.random.default_rng(0).random((32, 32)))
    widget.run()
    qtbot.waitUntil(lambda: widget.progress.value == 250, timeout=60_000)
    assert "Fitting the PSF" in widget.status.message
    widget.stop_button.native.click()
    wait(widget.task)
    widget.update(preview=True)
    qtbot.waitUntil(lambda: "25%" in widget.status.message, timeout=60_000)
    widget.stop_button.native.click()
    wait(widget.task)
    assert (len(viewer.layers), widget.preview.enabled.value) == (1, False)


def test_a_layer_that_turns_out_to_be_the_psf_is_not_the_image(viewer, widget, simulate, run):
    image, psf = simulate((8, 24, 24), sigma=(1, 1, 1))
    widget.update(image=psf, psf=image)
    assert run() is image
    assert "swapped" in widget.status.message
    widget.update(image=image, psf=psf)
    bead = viewer.add_image(psf.data, name="bead")
    assert (widget.image.value, widget.psf.value) == (bead, "auto")  # not the simulation's
    widget.update(psf=bead)
    assert (widget.image.value, widget.psf.value) == (image, bead)


def test_the_cameras_maps_and_the_switches_reach_the_run(viewer, widget, simulate, run):
    image, psf = simulate((32, 32))
    rng, mask = np.random.default_rng(0), np.zeros((32, 32), int)
    mask[4, 5] = 3
    maps = {
        "dark": rng.normal(2, 0.1, mask.shape),
        "flat": np.linspace(90, 110, 32) * np.ones((32, 1)),
        "read_noise": rng.uniform(0.4, 0.6, mask.shape),
    }
    for name, pixels in maps.items():
        widget.update({name.replace("noise", "noise_map"): viewer.add_image(pixels)})
    widget.update(bad_pixels=viewer.add_labels(mask), hot_pixels=False, max_iterations=3)
    assert (widget.image.value, widget.psf.value) == (image, psf)
    assert "5 changed" in widget.inputs.corrections.fold.header.text
    options = {"bad_pixels": mask, "uncorrected": "hot-pixels", "max_iterations": 3}
    layer, expected = run(), pesc.deconvolve(image.data, psf.data, **maps, **options)
    np.testing.assert_array_equal(layer.data, expected.image)
    assert layer.metadata["pesc"]["settings"]["uncorrected"] == ["hot-pixels"]
    assert widget.findings.note.value.split("\n") == list(expected.findings)
    widget.copy_as_python()
    np.testing.assert_array_equal(paste_and_run(viewer).data, layer.data)


def test_every_method_and_cost_is_offered_and_none_denoises(widget, simulate, run):
    image, psf = simulate((24, 24))
    options = widget.advanced
    assert set(options.method.choices) == {"pesc", "pesc-2014", "ftl", "richardson-lucy"}
    assert set(options.cost.choices) >= {"auto", "tv", "fv", "l1", "l2", "entropy"}
    options.max_iterations.value, options.cost.value = "2", "l2"
    expected = pesc.deconvolve(image.data, psf.data, max_iterations=2, cost="l2")
    np.testing.assert_array_equal(run().data, expected.image)
    options.method.value = "richardson-lucy"  # which has no cost
    expected = pesc.deconvolve(image.data, psf.data, max_iterations=2, method="richardson-lucy")
    np.testing.assert_array_equal(run().data, expected.image)
    options.method.value, options.cost.value, widget.inputs.psf.value = "pesc", "auto", "none"
    np.testing.assert_array_equal(run().data, pesc.denoise(image.data, max_iterations=2).image)
    assert widget.inputs.psf.value == "none"  # though a layer has been added since


def test_the_layer_is_live_and_stop_keeps_the_estimate(viewer, widget, simulate, held, wait, qtbot):
    image, psf = simulate()
    widget.convergence.header.native.click()
    widget.run()
    qtbot.waitUntil(lambda: len(viewer.layers) == 3, timeout=60_000)
    layer = viewer.layers[-1]
    steps = [step.image for step in pesc.iterate(image.data, psf.data)]
    np.testing.assert_array_equal(layer.data, steps[0])
    assert widget.progress.visible
    assert not widget.run_button.enabled
    qtbot.waitUntil(lambda: widget._plot is not None and len(widget._plot.panels) == 3)

    widget.stop_button.native.click()
    held.set()
    wait(widget.task)
    taken = layer.metadata["pesc"]["iterations"]
    assert taken <= 3
    np.testing.assert_array_equal(layer.data, steps[taken - 1])
    assert "stopped" in widget.status.message
    assert (layer.name, layer.metadata["pesc"]["finished"]) == (
        "scene deconvolved (stopped)",
        False,
    )
    widget.copy_as_python()
    np.testing.assert_array_equal(paste_and_run(viewer).data, layer.data)


@pytest.mark.parametrize("what", ["result", "source", "psf", "dock"])
def test_removing_or_closing_during_a_run_is_safe(
    viewer, widget, simulate, held, wait, qtbot, what
):
    image, psf = simulate()
    expected = pesc.deconvolve(image.data, psf.data).image
    widget.run()
    qtbot.waitUntil(lambda: len(viewer.layers) == 3, timeout=60_000)
    layer = viewer.layers[-1]
    if what == "dock":
        widget.hide()
    else:
        viewer.layers.remove({"result": layer, "source": image, "psf": psf}[what])
    held.set()
    wait(widget.task)
    assert widget.run_button.enabled
    if what == "result":
        assert list(viewer.layers) == [psf, image]
    else:
        np.testing.assert_array_equal(layer.data, expected)


@pytest.mark.usefixtures("window")
def test_runs_leave_no_arrays_behind(viewer, widget, simulate, run, qtbot, monkeypatch):
    simulate((32, 32))
    kept, start = [], _job.start

    def watched(*args):
        for progress in start(*args):
            if progress.step:
                kept.extend([weakref.ref(progress.step), weakref.ref(progress.step.image)])
            yield progress

    monkeypatch.setattr(_job, "start", watched)
    for _ in range(3):
        viewer.layers.remove(run())
    qtbot.wait(300)
    gc.collect()
    assert len(kept) >= 6
    assert [ref for ref in kept if ref() is not None] == []


def test_errors_and_warnings_are_shown_in_plain_words(viewer, widget, run):
    widget.run()
    assert "no image" in widget.status.message
    data = np.random.default_rng(0).normal(100, 5, (32, 32))
    data[3, 4] = np.nan
    image = viewer.add_image(data)
    psf = viewer.add_image(np.zeros((3, 3)), name="my PSF")
    assert run() is psf
    assert widget.status.failed
    assert "all zero" in widget.status.message
    psf.data = np.ones((3, 3))
    widget.advanced.offset.value = "1,5"
    assert run() is psf
    assert "Offset needs one number" in widget.status.message
    widget.advanced.offset.value = ""
    assert run().data.shape == image.data.shape
    assert any("NaN" in warning for warning in widget.status.warnings)


def test_a_psf_much_too_wide_is_warned_of(viewer, widget, simulate, run):
    simulate((96, 96), sigma=(1, 1))
    widget.psf.value = viewer.add_image(pesc.psf.gaussian(sigma=(3, 3)))
    run()
    assert "too wide" in widget.status.text


def test_the_axes_are_shown_and_can_be_changed(viewer, widget, simulate, run):
    image, _ = simulate((6, 24, 24), sigma=(1, 1, 1))
    assert (widget.inputs.axes.value, widget.inputs.axes.visible) == ("ZYX", True)
    assert "6 planes" in widget.inputs.note.value
    assert "guess" in widget.inputs.note.value
    widget.inputs.axes.value = "tyx"
    assert "6 time points" in widget.inputs.note.value
    assert run() is image
    assert "more dimensions" in widget.status.message
    widget.inputs.psf.value = "none"
    np.testing.assert_array_equal(run().data, pesc.denoise(image.data, axes="TYX").image)


def test_saved_settings_replay_on_the_command_line(viewer, widget, run, wait, tmp_path):
    rng = np.random.default_rng(0)
    truth = np.kron(rng.random((2, 6, 6)), np.ones((1, 8, 8)))
    made = pesc.simulate(truth, pesc.psf.gaussian(sigma=(1, 1)), photons=900, offset=50, rng=0)
    file = pesc.io.Image(made.image, "TYX", (1, 0.2, 0.2), ("s", "um", "um"))
    pesc.io.write(tmp_path / "in.ome.tif", file)
    viewer.open(tmp_path / "in.ome.tif", plugin="napari")
    viewer.add_image(100 + 5e4 * np.pad(pesc.psf.gaussian(sigma=(2, 2)), (8, 12)), name="bead PSF")
    wait(widget.inputs.task)
    assert widget.inputs.clean.visible
    options = widget.advanced
    widget.update(saturation=False)
    options.psf_spacing.value, options.strength.value = "0.1", 1.5
    options.noise.value, options.gain.value, options.offset.value = "camera", "1", "50"
    assert "resampled from 0.1 × 0.1 µm" in widget.inputs.note.value
    assert "5 changed" in options.fold.header.text
    layer = run()
    assert "cleaned" in widget.status.message
    assert pesc.isnr(made.truth, made.image, layer.data) > 1

    widget.save_settings(tmp_path / "run.toml")
    wait(widget.task)
    paths = [str(tmp_path / name) for name in ("in.ome.tif", "out.ome.tif", "run.toml")]
    assert cli.main(["deconvolve", paths[0], "-o", paths[1], "--settings", paths[2]]) == 0
    np.testing.assert_array_equal(pesc.io.read(paths[1]).data, layer.data)

    chosen = widget.asdict()
    widget.update(psf="auto", strength=1, noise="", offset=None, saturation=True)
    widget.load_settings(tmp_path / "run.toml")
    assert (widget.psf.current_choice, widget.strength.value) == ("from run.toml", 1.5)
    assert not widget.saturation.value
    np.testing.assert_array_equal(run().data, layer.data)
    widget.load_settings(tmp_path / "in.ome.tif")
    assert "not a usable settings file" in widget.status.message

    widget.update(chosen, clean_psf=False)
    assert "psf_cleaning" not in run().metadata["pesc"]
    assert any("offset" in warning for warning in widget.status.warnings)


def test_a_large_result_is_offered_a_file_and_opens_lazily(
    viewer, widget, simulate, run, wait, monkeypatch, tmp_path
):
    image, psf = simulate((3, 40, 40), scale=(1, 0.5, 0.5), units="um")
    monkeypatch.setattr("napari_pesc.widgets.deconvolve._job.available_memory", lambda: 50_000)
    assert run() is image
    assert widget.offer.visible
    assert "19.2 kB" in widget.status.message
    path = tmp_path / "result.ome.zarr"
    monkeypatch.setattr("napari_pesc.widgets.deconvolve.widget.ask_path", lambda *_: path)
    widget.to_disk.native.click()
    wait(widget.task)
    layer = viewer.layers[-1]
    assert isinstance(layer.data, da.Array)
    expected = pesc.deconvolve(image.data, psf.data, axes=widget.inputs.axes.value).image
    np.testing.assert_allclose(layer.data, expected, atol=1e-2)
    assert pesc.io.read(path).spacing_um[1:] == (0.5, 0.5)
    run()
    widget.in_memory.native.click()
    wait(widget.task)
    np.testing.assert_array_equal(viewer.layers[-1].data, expected)


def test_a_decimal_comma_is_not_read_as_two_voxel_sizes(viewer, widget, simulate, run):
    simulate()
    widget.spacing.value = "1,5"
    run()
    assert "Write 1.5" in widget.status.message
    assert len(viewer.layers) == 2
    widget.spacing.value = "0.2x0.1"
    assert widget.inputs.settings()[1]["spacing"] == (0.2, 0.1)
