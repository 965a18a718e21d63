"""The whole path of a new user, through every widget."""

import numpy as np
import pytest

import napari_pesc as pesc

WIDGETS = ("Deconvolve", "Compare", "Make PSF", "Simulate")


def test_make_psf_simulate_deconvolve_and_save(viewer, dock, wait, tmp_path):
    from skimage.data import camera

    truth = camera()[100:228, 160:288]
    viewer.add_image(truth, name="truth", scale=(0.2, 0.2), units="um")
    deconvolve, make_psf, simulate = map(dock, ("Deconvolve", "Make PSF", "Simulate"))
    make_psf.form.model.value = "gaussian"
    make_psf.add_button.native.click()
    wait(make_psf.task)
    psf = viewer.layers[-1].data
    simulate.run_button.native.click()
    wait(simulate.task)
    blurred = viewer.layers[-1].data
    deconvolve.run_button.native.click()
    wait(deconvolve.task)
    result = viewer.layers[-1]

    np.testing.assert_array_equal(blurred, pesc.simulate(truth, psf, bsnr=40, rng=0).image)
    isnr = pesc.isnr(truth, blurred, pesc.deconvolve(blurred, psf).image)
    assert pesc.isnr(truth, blurred, result.data) == result.metadata["pesc"]["isnr"] == isnr > 2
    assert f"ISNR {isnr:.2f} dB" in deconvolve.status.message

    result.save(str(tmp_path / "result.ome.tif"), plugin="napari-pesc")
    saved = pesc.io.read(tmp_path / "result.ome.tif")
    np.testing.assert_array_equal(saved.data, result.data)
    assert saved.spacing_um == pytest.approx((0.2, 0.2))
    assert saved.provenance["isnr"] == isnr


@pytest.mark.parametrize("theme", ["dark", "light"])
def test_every_widget_fits_a_small_screen(viewer, dock, simulate, qtbot, theme):
    viewer.theme = theme
    simulate((8, 32, 32), name="a very long name of a layer " * 5)
    for name in WIDGETS:
        widget = dock(name)
        if name == "Deconvolve":
            widget.advanced.fold.expand()
            widget.advanced.noise.value = "camera"
            widget.status.warn("a long warning " * 20)
        qtbot.wait(30)
        assert widget.column.native.minimumSizeHint().width() <= 380 - 20  # beside a scroll bar
        assert widget.native.minimumSizeHint().height() <= 300
        assert viewer.window.geometry()[2:] == (1366, 768)
        viewer.window.remove_dock_widget(widget.native)


def test_deconvolve_leads_to_make_psf_in_a_tab_and_takes_its_psf(viewer, dock, wait, qtbot):
    deconvolve = dock("Deconvolve")
    assert "Open Sample" in deconvolve.inputs.note.value
    image = viewer.add_image(np.ones((9, 32, 32)))
    viewer.add_image(np.ones((16, 16)))
    deconvolve.inputs.axes.value = "TYX"
    deconvolve.inputs.make_psf.native.click()
    make_psf, own = dock("Make PSF"), deconvolve.native.parent()
    qtbot.waitUntil(lambda: own.parent().tabifiedDockWidgets(own) == [make_psf.native.parent()])
    assert make_psf.form.image.value is image
    make_psf.add()
    wait(make_psf.task)
    assert deconvolve.inputs.psf.value is viewer.layers[-1]
    assert viewer.layers[-1].ndim == 2
    assert not deconvolve.inputs.make_psf.visible
