"""Remake the viewer's pictures from a built-in sample.

xvfb-run -a -s "-screen 0 1600x1000x24" python docs/images/screenshots.py
"""

from contextlib import chdir
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import napari
import numpy as np
from PIL import Image
from qtpy.QtCore import QEventLoop, Qt, QTimer
from scipy import ndimage

import napari_pesc as pesc
from napari_pesc import _samples
from napari_pesc.io.image import part_of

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


def write_stack(path):
    """The fluorescence sample's cell, through a lens whose oil does not suit the specimen."""
    (truth, look, _), *_ = _samples.fluorescence()
    optics = pesc.psf.Optics(na=1.3, wavelength=0.52, immersion_index=1.515, modality="widefield")
    kernel = pesc.psf.from_optics(replace(optics, sample_index=1.4), look["scale"], depth=8)
    raw = pesc.simulate(truth - truth.min(), kernel, photons=2000, gain=2, offset=100, rng=0).image
    image = pesc.io.Image(raw.round().astype("u2"), "ZYX", look["scale"], ("um",) * 3, [optics])
    return pesc.io.write(path, image)


def main(folder):
    viewer = napari.Viewer()
    viewer.theme = "dark"
    viewer.window.resize(1366, 768)
    (layer,) = viewer.open(write_stack(folder / "cell.ome.tif"), plugin="napari-pesc")
    layer.colormap, layer.interpolation2d = "magma", "cubic"
    dock, deconvolve = viewer.window.add_plugin_dock_widget("napari-pesc", "Deconvolve")
    settle()
    dock.parent().resizeDocks([dock], [380], Qt.Orientation.Horizontal)
    settle(deconvolve.task)  # the kernels have loaded, so the time on show is the run's own
    deconvolve.run()
    settle(deconvolve.task, deconvolve.check)
    save(viewer, "deconvolve.png")

    deconvolve.compare_button.native.click()
    _, compare = viewer.window.add_plugin_dock_widget("napari-pesc", "Compare")
    compare.position.value = 400
    compare.tabs.setCurrentIndex(compare.pages.index(compare.spectrum))
    settle(compare.spectrum.task)
    viewer.canvas.overlays.scale_bar.visible = True
    save(viewer, "curtain.png")

    compare.leave()
    restored = viewer.layers[-1].data
    bright = restored > np.quantile(restored, 0.998)
    viewer.add_labels(ndimage.label(bright)[0], name="spots", scale=layer.scale, units=layer.units)
    deconvolve.measure_button.native.click()
    _, measure = viewer.window.add_plugin_dock_widget("napari-pesc", "Measure")
    measure.measure()
    settle(measure.task)
    save(viewer, "measure.png")

    stack, planes = pesc.io.read(folder / "cell.ome.tif"), folder / "cells"
    for name, plane in [("control", 14), ("treated", 18)]:
        pesc.io.write(planes / f"{name}.ome.tif", part_of(stack, "Z", plane))
    (planes / "cut short.tif").write_bytes((planes / "control.ome.tif").read_bytes()[:4000])
    (planes / "notes.txt").touch()
    dock, batch = viewer.window.add_plugin_dock_widget("napari-pesc", "Batch")
    with chdir(folder):
        batch.update(folder="cells")
        batch.run()
        settle(batch.task)
    dock.grab().save(str(HERE / "batch.png"))
    viewer.close()


if __name__ == "__main__":
    with TemporaryDirectory() as folder:
        main(Path(folder))
