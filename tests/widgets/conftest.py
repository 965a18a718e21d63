import gc
import os
import sys

import pytest


def has_display():
    if os.environ.get("QT_QPA_PLATFORM") in ("offscreen", "minimal"):
        return False
    named = os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
    return sys.platform != "linux" or bool(named)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    # Before any fixture: pytest-qt's application aborts the process without a display.
    if "viewer" in item.fixturenames and not has_display():
        pytest.skip("needs a display: run the tests under `xvfb-run -a`")


def register_plugins():
    """napari's test fixtures start without any."""
    from npe2 import PluginManager, PluginManifest

    for name in ("napari", "napari-pesc"):
        if name not in (plugins := PluginManager.instance()):
            plugins.register(PluginManifest.from_distribution(name))


@pytest.fixture(scope="session")
def shared_viewer(qapp):
    """shared_viewer() is the tests' one window: a new one takes longer than most of them."""
    import napari
    import napari.settings

    made = []

    def shared_viewer():
        if not made or not hasattr(made[-1].window, "_qt_window"):  # a test has closed it
            # A canvas that is collected in the middle of a draw takes the GL context with it.
            gc.collect()
            made.append(napari.Viewer())
            made[-1].window.resize(1366, 768)
            gc.freeze()  # napari collects garbage at each removal of a layer
        return made[-1]

    with pytest.MonkeyPatch.context() as patch:  # leave the user's own settings alone
        patch.setattr(napari.settings, "_SETTINGS", napari.settings.NapariSettings(None))
        yield shared_viewer
        if made and hasattr(made[-1].window, "_qt_window"):
            made[-1].close()
    gc.unfreeze()


@pytest.fixture
def opened(qtbot):
    """The test's widgets, which are deleted when their work has ended."""
    from qtpy.QtCore import QEvent
    from qtpy.QtWidgets import QApplication

    from napari_pesc.widgets.common._events import is_alive

    widgets = []
    yield widgets
    end_work(qtbot)
    for widget in filter(is_alive, widgets):
        widget.native.hide()
        widget.native.deleteLater()
    QApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)


def end_work(qtbot):
    from qtpy.QtCore import QThreadPool

    qtbot.waitUntil(lambda: QThreadPool.globalInstance().activeThreadCount() == 0, timeout=60_000)
    qtbot.wait(1)


@pytest.fixture
def viewer(request, opened):
    """The real viewer for a test that uses `window`. Else its model, which is far quicker."""
    return request.getfixturevalue("window" if "window" in request.fixturenames else "model")


@pytest.fixture
def window(shared_viewer, opened, qtbot):
    """A real napari viewer, shown and empty, at the size of a small laptop's screen."""
    viewer = shared_viewer()
    register_plugins()
    add = viewer.window.add_dock_widget

    def add_dock_widget(widget, **options):
        opened.append(widget)
        return add(widget, **options)

    viewer.window.add_dock_widget = add_dock_widget
    yield viewer
    del viewer.window.add_dock_widget
    end_work(qtbot)
    if hasattr(viewer.window, "_qt_window"):
        viewer.window.remove_dock_widget("all")
        viewer.layers.clear()
        viewer.keymap.clear()
        viewer.dims.ndisplay, viewer.theme = 2, "dark"
        viewer.dims.reset()


@pytest.fixture
def wait(viewer, qtbot):
    """wait(widget.task) returns once that task has no more work."""

    def wait(*tasks):
        qtbot.waitUntil(lambda: not any(task.busy for task in tasks), timeout=120_000)

    return wait


@pytest.fixture
def model():
    """A viewer without a window, for what needs layers but neither Qt nor a display."""
    from napari.components import ViewerModel

    register_plugins()
    return ViewerModel()


@pytest.fixture
def dock(viewer, opened):
    """dock("Compare") opens one of the plugin's widgets, in the window if there is one."""
    from npe2 import PluginManager

    def dock(name):
        if hasattr(viewer, "window"):
            return viewer.window.add_plugin_dock_widget("napari-pesc", name)[1]
        offered = PluginManager.instance().get_manifest("napari-pesc").contributions.widgets
        opened.append(next(x for x in offered if x.display_name == name).get_callable()(viewer))
        opened[-1].show()
        return opened[-1]

    return dock


@pytest.fixture(autouse=True)
def own_presets(monkeypatch, tmp_path_factory):
    path = tmp_path_factory.mktemp("settings") / "microscopes.json"
    monkeypatch.setattr("napari_pesc.io.presets.path", lambda: path)


@pytest.fixture
def widget(dock, wait):
    """Deconvolve, unless a module says otherwise."""
    widget = dock("Deconvolve")
    wait(widget.task)
    return widget


@pytest.fixture
def run(widget, wait, viewer):
    def run():
        widget.run_button.native.click()
        wait(widget.task, widget.check)
        return viewer.layers[-1]

    return run


@pytest.fixture
def settled(widget, qtbot):
    """Waits for the preview, and returns its first layer."""

    def settled():
        busy = lambda: widget.preview.timer.isActive() or widget.task.busy  # noqa: E731
        qtbot.waitUntil(lambda: not busy(), timeout=120_000)
        return next(iter(widget.preview.layers), None)

    return settled


@pytest.fixture
def simulate(viewer):
    """simulate(shape) adds a PSF and a simulated image, and returns the image and the PSF."""
    import numpy as np

    import napari_pesc as pesc
    from napari_pesc import _metadata

    def simulate(shape=(64, 72), sigma=(1.5, 1.5), name="scene", **look):
        blocks = np.random.default_rng(0).random([-(-n // 8) for n in shape])
        truth = 100 * np.kron(blocks, np.ones((8,) * len(shape)))[tuple(map(slice, shape))]
        kernel = pesc.psf.gaussian(sigma=sigma)
        made = pesc.simulate(truth.astype(np.float32), kernel, bsnr=35, rng=0)
        grid = {k: v[-len(sigma) :] if isinstance(v, tuple) else v for k, v in look.items()}
        psf = viewer.add_image(kernel, metadata=_metadata.for_psf({}), visible=False, **grid)
        record = _metadata.for_simulation(
            {}, truth=made.truth, kernel=kernel, source="truth", psf=psf.name
        )
        image = viewer.add_image(made.image, name=name, metadata=record, **look)
        viewer.reset_view()
        return image, psf

    return simulate
