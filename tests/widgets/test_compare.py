import csv

import numpy as np
import pytest
import zarr

import napari_pesc as pesc
from napari_pesc import diagnostics

RED, GREEN = 0, 1


@pytest.fixture
def pair(viewer):
    """A red and a green volume, so that a screenshot tells which is where."""
    look = {"contrast_limits": (0, 1), "scale": (2, 1, 1), "translate": (0, 10, -30)}
    first = viewer.add_image(np.ones((20, 60, 80)), name="red", colormap="red", **look)
    second = viewer.add_image(np.ones((20, 60, 80)), name="green", colormap="green", **look)
    return first, second


@pytest.fixture
def widget(dock, viewer, qtbot):
    def widget():
        made = dock("Compare")
        qtbot.wait(50)
        viewer.reset_view()
        return made

    return widget


@pytest.fixture
def show(qtbot):
    def show(widget, page):
        widget.tabs.setCurrentIndex(widget.pages.index(page))
        qtbot.waitUntil(lambda: not (page.timer.isActive() or page.task.busy), timeout=60_000)
        return page.table

    return show


def columns(viewer):
    """The columns of the canvas's middle row that are pure red, and pure green."""
    picture = viewer.screenshot(canvas_only=True, flash=False)
    row = picture[len(picture) // 2, :, :3].astype(int)
    pure = row.sum(1) - row.max(1) < 30
    return [np.flatnonzero(pure & (row[:, colour] > 200)) for colour in (RED, GREEN)]


def red_share(viewer):
    red, green = columns(viewer)
    assert red.max() < green.min()
    return len(red) / (len(red) + len(green))


def drag(viewer, start, end):
    from qtpy.QtCore import QEvent, QPointF, Qt
    from qtpy.QtGui import QMouseEvent
    from qtpy.QtWidgets import QApplication

    canvas, left = viewer.window._qt_viewer.canvas.native, Qt.MouseButton.LeftButton
    kinds = QEvent.Type
    moves = [(kinds.MouseMove, x, left) for x in np.linspace(start, end, 4)[1:]]
    release = (kinds.MouseButtonRelease, end, Qt.MouseButton.NoButton)
    for kind, x, buttons in [(kinds.MouseButtonPress, start, left), *moves, release]:
        at = QPointF(x, canvas.height() / 2)
        event = QMouseEvent(kind, at, at, left, buttons, Qt.KeyboardModifier.NoModifier)
        QApplication.sendEvent(canvas, event)
        yield


def state(viewer):
    camera = viewer.scene.camera
    looks = ("name", "visible", "contrast_limits", "gamma", "blending", "opacity")
    return (
        [
            [id(layer), id(layer.data), *(getattr(layer, a) for a in looks)]
            for layer in viewer.layers
        ],
        [len(layer.experimental_clipping_planes) for layer in viewer.layers],
        set(viewer.layers.selection),
        (camera.center, camera.zoom, camera.mouse_pan),
        (viewer.dims.point, viewer.dims.range, viewer.dims.axis_labels),
        viewer.canvas.grid.model_dump(),
        (dict(viewer.keymap), list(viewer.mouse_drag_callbacks)),
    )


@pytest.mark.parametrize("view", ["xy", "xz", "3-D"])
@pytest.mark.usefixtures("window")
def test_the_curtain_can_be_dragged(viewer, pair, widget, qtbot, view):
    compare = widget()
    compare.mode.value, point = "Curtain", viewer.dims.point
    viewer.dims.order = (1, 0, 2) if view == "xz" else (0, 1, 2)
    viewer.dims.ndisplay = 3 if view == "3-D" else 2
    viewer.reset_view()
    assert viewer.dims.point == point
    assert red_share(viewer) == pytest.approx(0.5, abs=0.03)
    red, green = columns(viewer)
    camera = viewer.scene.camera
    before = (camera.center, camera.angles)
    for _ in drag(viewer, red.max(), (red.min() + red.max()) / 2):
        qtbot.wait(30)
    assert red_share(viewer) == pytest.approx(0.25, abs=0.03)
    assert compare.position.value == pytest.approx(250, abs=30)
    np.testing.assert_allclose((camera.center, camera.angles), before, atol=1e-3)
    for _ in drag(viewer, green.max() - 20, green.max() - 80):
        qtbot.wait(30)
    assert compare.position.value == pytest.approx(250, abs=30)
    assert not np.allclose((camera.center, camera.angles), before, atol=1e-3)


@pytest.mark.usefixtures("window")
def test_the_curtain_takes_multiscale_stored_layers_on_other_grids(viewer, widget):
    levels = [zarr.ones((128 // k, 128 // k)) for k in (1, 2)]
    viewer.add_image(levels, colormap="red", contrast_limits=(0, 1))
    viewer.add_image(
        np.ones((32, 32)),
        colormap="green",
        contrast_limits=(0, 1),
        scale=(4, 4),
        translate=(1.5, 1.5),
    )
    compare = widget()
    compare.mode.value, compare.position.value = "Curtain", 750
    assert red_share(viewer) == pytest.approx(0.75, abs=0.03)


@pytest.mark.usefixtures("window")
def test_side_by_side_and_blink(viewer, pair, widget, qtbot):
    from qtpy.QtCore import Qt

    compare = widget()
    compare.mode.value = "Side by side"
    qtbot.wait(50)
    assert red_share(viewer) == pytest.approx(0.5, abs=0.03)
    compare.mode.value = "Blink"
    seen = []
    for _ in range(3):
        seen.append([len(found) > 0 for found in columns(viewer)])
        qtbot.keyClick(viewer.window._qt_viewer.canvas.native, Qt.Key.Key_B)
    assert seen == [[False, True], [True, False], [False, True]]


def test_contrast_is_linked_only_on_the_stand_ins(pair, widget):
    first, second = pair
    second.contrast_limits = (0.2, 0.9)
    compare = widget()
    compare.mode.value = "Side by side"
    left, right = compare.comparison.stand_ins
    assert left.contrast_limits == right.contrast_limits == [0.2, 0.9]
    left.contrast_limits, left.gamma = (0.1, 0.5), 0.5
    assert (right.contrast_limits, right.gamma) == ([0.1, 0.5], 0.5)
    compare.linked.value = False
    assert (left.contrast_limits, right.contrast_limits) == ([0, 1], [0.2, 0.9])
    assert (first.contrast_limits, first.gamma) == ([0, 1], 1)


def test_leaving_puts_the_viewer_back(viewer, pair, widget, qtbot):
    viewer.add_image(np.zeros((5, 5)), name="a PSF", visible=False)
    viewer.bind_key("B", lambda _: None)
    viewer.layers.selection = set(pair)
    for layer in pair:
        layer.data.setflags(write=False)
    compare = widget()
    before = state(viewer)
    for mode in ("Curtain", "Side by side", "Blink"):
        compare.mode.value = mode
        assert state(viewer) != before
        compare.mode.value = "Off"
        assert state(viewer) == before
    for mode in ("Blink", "Side by side", "Curtain"):
        compare.mode.value = mode
    viewer.layers.select_all()
    viewer.layers.selection = set(compare.comparison.stand_ins)
    viewer.layers.remove_selected()
    qtbot.waitUntil(lambda: compare.comparison is None)
    assert state(viewer) == before
    compare.mode.value = "Curtain"
    compare.hide()  # as closing its dock does
    assert state(viewer) == before


@pytest.mark.parametrize("mode", ["Curtain", "Side by side"])
def test_removing_a_layer_ends_the_comparison(viewer, pair, widget, qtbot, mode):
    compare = widget()
    compare.mode.value = mode
    viewer.layers.remove(pair[0])
    qtbot.waitUntil(lambda: compare.comparison is None)
    assert (list(viewer.layers), pair[1].visible, compare.mode.value) == ([pair[1]], True, "Off")


def test_the_latest_run_is_preset_measured_and_exported(
    viewer, simulate, dock, widget, wait, show, tmp_path
):
    image, psf = simulate(name="=cells", scale=(0.1, 0.1), units="um")
    compare, deconvolve = widget(), dock("Deconvolve")
    deconvolve.run()
    wait(deconvolve.task)
    layer, result = viewer.layers[-1], pesc.deconvolve(image.data, psf.data)
    assert (compare.first.value, compare.second.value) == (image, layer)
    truth = image.metadata["pesc"]["truth"]
    report = diagnostics.assess(image.data, result, psf.data, truth=truth)
    assert show(compare, compare.numbers) == report.table()
    assert f"{report.isnr:.2f}" in compare.numbers.figures.value

    curves = show(compare, compare.convergence)
    assert curves["misfit"].tolist() == [record.misfit for record in result.history]
    assert curves["ISNR (dB)"][-1] == report.isnr

    spectrum = show(compare, compare.spectrum)
    assert spectrum["noise floor"] == [diagnostics.noise_floor(image.data, result.noise)]
    assert spectrum["PSF cut-off (1/µm)"][0] == pytest.approx(diagnostics.cutoff(psf.data, 0.1))
    compare.export(tmp_path / "spectrum.csv")
    with open(tmp_path / "spectrum.csv", encoding="utf-8-sig") as file:
        saved = [float(row["A power: =cells"]) for row in csv.DictReader(file)]
    assert saved == diagnostics.radial_spectrum(image.data, 0.1)[1].tolist()

    show(compare, compare.numbers)
    compare.show_latest()
    assert compare.mode.value == "Curtain"
    compare.numbers.residual_button.native.click()
    wait(compare.numbers.task)
    residual = viewer.layers[-1]
    np.testing.assert_allclose(residual.data, diagnostics.residual(image.data, result, psf.data))
    assert (tuple(residual.scale), compare.mode.value) == ((0.1, 0.1), "Off")


def test_any_two_layers_can_be_judged_with_a_chosen_psf_and_truth(viewer, simulate, widget, show):
    image, psf = simulate()
    truth = viewer.add_image(image.metadata.pop("pesc")["truth"])
    other = viewer.add_image(image.data * 1.1)
    compare = widget()
    compare.first.value, compare.second.value = image, other
    assert show(compare, compare.numbers)["value"] == [pytest.approx(10), 0]
    assert not compare.numbers.residual_button.enabled
    compare.numbers.psf.value, compare.numbers.truth.value = psf, truth
    table = show(compare, compare.numbers)
    (row,) = (k for k, title in enumerate(table["quantity"]) if "ISNR" in title)
    assert table["value"][row] == pesc.isnr(truth.data, image.data, other.data)
    assert "structure" in compare.numbers.status.text
    compare.second.value = psf
    assert show(compare, compare.numbers) == {}
    assert "same shape" in compare.numbers.status.message


@pytest.mark.usefixtures("window")
def test_the_profile_gives_widths_in_physical_units(viewer, widget, show, qtbot):
    y, x = np.mgrid[-20:21, -20:21]
    for sigma in (4, 2):
        spot = np.exp(-(x**2 + y**2) / (2 * sigma**2))
        viewer.add_image(np.stack([0 * spot, spot]), scale=(300, 100, 100), units="nm")
    viewer.dims.set_current_step(0, 1)
    compare = widget()
    compare.mode.value = "Curtain"
    assert show(compare, compare.profile) == {}
    compare.profile.draw()
    qtbot.wait(20)
    middle, zoom = viewer.canvas.size[1] / 2, viewer.scene.camera.zoom
    for _ in drag(viewer, middle - 1900 * zoom, middle + 1900 * zoom):
        qtbot.wait(30)
    table = show(compare, compare.profile)
    assert table["A FWHM (µm)"][0] == pytest.approx(0.942, abs=0.005)
    assert table["B FWHM (µm)"][0] == pytest.approx(0.471, abs=0.005)
    assert "A: 0.942 µm" in compare.profile.status.message
    assert len(compare.profile.plot.panels[0].listDataItems()) == 4


def test_plots_follow_the_theme(viewer, pair, widget, show):
    compare = widget()
    show(compare, compare.spectrum)
    for theme, light in (("light", True), ("dark", False)):
        viewer.theme = theme
        assert (compare.spectrum.plot.backgroundBrush().color().lightness() > 128) == light
        assert len(compare.spectrum.plot.panels[0].listDataItems()) == 2


@pytest.mark.usefixtures("window")
def test_both_sides_of_a_3d_curtain_show_in_the_light_theme(viewer, pair, widget):
    viewer.theme = "light"
    compare = widget()
    compare.mode.value, viewer.dims.ndisplay = "Curtain", 3
    viewer.reset_view()
    assert red_share(viewer) == pytest.approx(0.5, abs=0.03)
    compare.leave()
    assert viewer.canvas.background_color_override is None


@pytest.mark.parametrize(("top", "linked"), [(1.5, True), (10, False)])
def test_a_much_brighter_result_starts_with_its_own_contrast(pair, widget, top, linked):
    pair[1].contrast_limits = (0, top)
    compare = widget()
    compare.show_latest()
    assert compare.linked.value is linked
    assert compare.comparison.stand_ins[0].contrast_limits == [0, top if linked else 1]


def test_saving_during_a_comparison_keeps_the_affine_and_the_record(viewer, widget, tmp_path):
    import nibabel

    affine = np.array([[0, -2, 0.2, 9], [3, 0, 0, -4], [0, 0.1, 4, 7], [0, 0, 0, 1]], "f4")
    voxels = np.random.default_rng(0).normal(50, 5, (20, 24, 6)).astype("f4")
    nibabel.save(nibabel.Nifti1Image(voxels, affine), tmp_path / f"{'long name ' * 5}.nii")
    (source,) = viewer.open(next(tmp_path.iterdir()), plugin="napari-pesc")
    result = viewer.add_layer(pesc.deconvolve_layer(source, np.ones((3, 3)), max_iterations=1))
    compare = widget()
    compare.show_latest()
    selected = viewer.layers.selection.active
    assert selected is not result
    assert len(selected.name) < 30
    selected.save(str(tmp_path / "saved.nii"), plugin="napari-pesc")
    np.testing.assert_array_equal(nibabel.load(tmp_path / "saved.nii").affine, affine)
    assert pesc.io.read(tmp_path / "saved.nii").provenance["iterations"] == 1
    cut = next(layer for layer in viewer.layers if layer.name.startswith("A: "))
    with pytest.raises(OSError, match="curtain"):
        cut.save(str(tmp_path / "half.nii"), plugin="napari-pesc")
    assert not (tmp_path / "half.nii").exists()
