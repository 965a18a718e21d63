"""Remake the viewer's pictures from the built-in samples.

xvfb-run -a -s "-screen 0 1600x1000x24" python docs/images/screenshots.py
"""

from pathlib import Path

import napari
from PIL import Image
from qtpy.QtCore import QEventLoop, Qt, QTimer

HERE = Path(__file__).parent


def settle(*tasks):
    while True:
        loop = QEventLoop()
        QTimer.singleShot(500, loop.quit)
        loop.exec()
        if not any(task.busy for task in tasks):
            return


def save(viewer, name):
    settle()
    viewer.reset_view()
    settle()
    pixels = viewer.window.screenshot(canvas_only=False, flash=False)
    Image.fromarray(pixels).convert("RGB").save(HERE / name, optimize=True)


def main():
    viewer = napari.Viewer()
    viewer.theme = "dark"
    viewer.window.resize(1366, 768)
    viewer.open_sample("napari-pesc", "confocal")
    viewer.layers[-1].interpolation2d = "cubic"
    dock, deconvolve = viewer.window.add_plugin_dock_widget("napari-pesc", "Deconvolve")
    settle()
    dock.parent().resizeDocks([dock], [380], Qt.Orientation.Horizontal)
    settle(deconvolve.task)  # the kernels have loaded, so the time on show is the run's own
    deconvolve.run()
    settle(deconvolve.task, deconvolve.check)
    deconvolve.convergence.header.native.click()
    save(viewer, "deconvolve.png")

    deconvolve.compare_button.native.click()
    _, compare = viewer.window.add_plugin_dock_widget("napari-pesc", "Compare")
    compare.position.value = 400
    compare.tabs.setCurrentIndex(compare.pages.index(compare.spectrum))
    settle(compare.spectrum.task)
    viewer.canvas.overlays.scale_bar.visible = True
    save(viewer, "curtain.png")
    viewer.close()


if __name__ == "__main__":
    main()
