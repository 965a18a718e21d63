import os
import sys

import pytest


def has_display():
    if os.environ.get("QT_QPA_PLATFORM") in ("offscreen", "minimal"):
        return False
    named = os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
    return sys.platform != "linux" or bool(named)


@pytest.fixture
def viewer(request):
    """A real napari viewer, shown, at the size of a small laptop's screen."""
    if not has_display():
        pytest.skip("needs a display: run the tests under `xvfb-run -a`")
    qtbot = request.getfixturevalue("qtbot")
    from qtpy.QtCore import QThreadPool

    viewer = request.getfixturevalue("make_napari_viewer")(show=True)
    viewer.window.resize(1366, 768)
    yield viewer
    qtbot.waitUntil(lambda: QThreadPool.globalInstance().activeThreadCount() == 0, timeout=60_000)
    qtbot.wait(10)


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

    return ViewerModel()
