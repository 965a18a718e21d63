"""`deconvolve_layer`, which the widget shares its reading of layers with. Needs no display."""

import json

import dask.array as da
import numpy as np
import pytest
import zarr

import napari_pesc as pesc
from napari_pesc import _metadata
from napari_pesc.widgets.deconvolve._runs import RUNS

PSF = pesc.psf.gaussian(sigma=(1.2, 1.2))


def blurred(shape, psf=PSF, **options):
    blocks = np.random.default_rng(0).random([-(-n // 6) for n in shape])
    truth = 100 * np.kron(blocks, np.ones((6,) * len(shape)))[tuple(map(slice, shape))]
    return pesc.simulate(truth.astype(np.float32), psf, bsnr=35, rng=0, **options).image


def test_the_result_is_the_librarys_with_the_sources_geometry_and_look(model):
    data = blurred((40, 44))
    source = model.add_image(
        data.copy(),
        name="cells",
        scale=(0.2, 0.2),
        translate=(3, -4),
        rotate=30,
        affine=[[1, 0, 5], [0, -1, 7], [0, 0, 1]],
        units="um",
        axis_labels=("y", "x"),
        colormap="green",
        gamma=0.7,
    )
    layer = pesc.deconvolve_layer(source, model.add_image(PSF), strength=2)
    np.testing.assert_array_equal(layer.data, pesc.deconvolve(data, PSF, strength=2).image)
    np.testing.assert_array_equal(source.data, data)
    for corner in [(0, 0), (39, 0), (0, 43)]:
        np.testing.assert_allclose(layer.data_to_world(corner), source.data_to_world(corner))
    for name in ("units", "axis_labels", "colormap", "gamma"):
        assert getattr(layer, name) == getattr(source, name)
    record = json.loads(json.dumps(layer.metadata["pesc"]))
    assert (record["settings"]["strength"], record["source"]) == (2, "cells")
    assert (record["psf"], type(record["psf_origin"])) == ("PSF", dict)
    assert record["package_version"] == pesc.__version__
    assert source.metadata == {}


@pytest.mark.parametrize(
    "wrap", [lambda x: da.from_array(x, 16), zarr.array, lambda x: [x, x[::2, ::2]]]
)
def test_lazy_and_multiscale_layers_are_restored_at_full_resolution(model, wrap):
    data = blurred((40, 44))
    layer = pesc.deconvolve_layer(model.add_image(wrap(data)), PSF)
    assert not layer.multiscale
    np.testing.assert_array_equal(layer.data, pesc.deconvolve(data, PSF).image)


def test_a_large_lazy_layer_gives_a_lazy_result(model, monkeypatch):
    monkeypatch.setattr("napari_pesc.widgets.deconvolve._job._LARGE_IF_LAZY", 1000)
    data = blurred((2, 40, 44))
    layer = pesc.deconvolve_layer(model.add_image(da.from_array(data)), PSF, axes="TYX")
    assert isinstance(layer.data, da.Array)
    np.testing.assert_allclose(layer.data, pesc.deconvolve(data, PSF, axes="TYX").image, atol=1e-2)


def test_colour_stays_colour_and_three_columns_stay_grey(model):
    rgba = np.dstack([blurred((36, 36)).clip(0).astype(np.uint8)] * 4)
    layer = pesc.deconvolve_layer(model.add_image(rgba, rgb=True), PSF)
    assert layer.rgb
    np.testing.assert_array_equal(layer.data[..., 3], rgba[..., 3])
    grey = model.add_image(blurred((36, 36, 3), None), rgb=False)
    assert not pesc.deconvolve_layer(grey, None).rgb


@pytest.mark.parametrize(
    "calibration",
    [
        {"scale": (50, 50), "units": "nm"},
        {"metadata": _metadata.for_psf({}, spacing=(0.05, 0.05))},
    ],
)
def test_a_psf_with_finer_voxels_is_resampled(model, calibration):
    data, fine = blurred((40, 44)), pesc.psf.gaussian(sigma=(2.4, 2.4))
    source = model.add_image(data, scale=(0.1, 0.1), units="um")
    layer = pesc.deconvolve_layer(source, model.add_image(fine, **calibration))
    expected = pesc.deconvolve(data, fine, spacing=0.1, psf_spacing=0.05)
    np.testing.assert_allclose(layer.data, expected.image, atol=1e-2)


def test_where_one_voxel_size_is_unknown_the_psf_is_used_as_it_is(model):
    data = blurred((40, 44))
    expected = pesc.deconvolve(data, PSF).image
    sized = {"scale": (0.1, 0.1), "units": "um"}
    for image, psf in [(sized, {}), ({}, sized)]:
        layer = pesc.deconvolve_layer(model.add_image(data, **image), model.add_image(PSF, **psf))
        np.testing.assert_array_equal(layer.data, expected)


def test_each_channel_gets_its_own_psf(model):
    psfs = [np.pad(pesc.psf.box((3, 3)), 1), pesc.psf.box((5, 5))]
    data = np.stack([blurred((36, 36), psf) for psf in psfs])
    source = model.add_image(data, axis_labels=("c", "y", "x"))
    stacked = model.add_image(np.stack(psfs), metadata=_metadata.for_psf({}, channel_axis=0))
    expected = pesc.deconvolve(data, psfs, axes="CYX").image
    np.testing.assert_array_equal(pesc.deconvolve_layer(source, stacked).data, expected)
    listed = [model.add_image(psf) for psf in psfs]
    np.testing.assert_array_equal(pesc.deconvolve_layer(source, listed).data, expected)


def test_a_psf_of_three_planes_is_not_taken_for_channels(model):
    psf = pesc.psf.box((3, 5, 5))
    data = blurred((12, 24, 24), psf)
    layer = pesc.deconvolve_layer(model.add_image(data), model.add_image(psf), max_iterations=3)
    np.testing.assert_array_equal(layer.data, pesc.deconvolve(data, psf, max_iterations=3).image)


@pytest.mark.filterwarnings("ignore:.*does not bear its PSF out")  # these are not its optics
def test_psfs_come_from_the_optics_in_the_file(model, tmp_path):
    optics = [pesc.psf.Optics(na=0.8, wavelength=w, modality="widefield") for w in (0.46, 0.62)]
    data = blurred((2, 40, 40), axes="CYX")
    image = pesc.io.Image(data, "CYX", (None, 0.1, 0.1), (None, "um", "um"), optics)
    pesc.io.write(tmp_path / "cells.ome.tif", image)
    (source,) = model.open(tmp_path / "cells.ome.tif", plugin="napari")
    psfs = [pesc.psf.from_optics(channel, (0.1, 0.1)) for channel in optics]
    layer = pesc.deconvolve_layer(source, "auto", fit=False, max_iterations=3)
    expected = pesc.deconvolve(data, psfs, axes="CYX", max_iterations=3)
    np.testing.assert_allclose(layer.data, expected.image, atol=1e-2)
    with pytest.raises(pesc.InputError, match="lacks the voxel size"):
        pesc.deconvolve_layer(model.add_image(data), "auto", fit=False)


@pytest.mark.filterwarnings("ignore:.*does not bear its PSF out")  # of the uncleaned one
def test_a_measured_psf_is_cleaned_with_a_notice_unless_declined(model):
    data, bead = blurred((48, 48)), 100 + 5e4 * np.pad(PSF, [(6, 12), (10, 8)])
    source, psf = model.add_image(data), model.add_image(bead)
    with pytest.warns(pesc.PescWarning, match="looks measured"):
        layer = pesc.deconvolve_layer(source, psf)
    expected = pesc.deconvolve(data, pesc.psf.prepare(bead).psf)
    np.testing.assert_array_equal(layer.data, expected.image)
    with pytest.warns(pesc.PescWarning, match="offset"):
        declined = pesc.deconvolve_layer(source, psf, clean_psf=False, max_iterations=2)
    assert "psf_cleaning" in layer.metadata["pesc"].keys() - declined.metadata["pesc"].keys()


def test_swapped_layers_are_refused_and_not_cleaned_into_a_psf(model):
    spots = np.zeros((96, 96))
    spots[tuple(np.random.default_rng(0).integers(8, 88, (2, 12)))] = 1
    field = pesc.simulate(spots, PSF, photons=2000, offset=100, rng=0).image
    with pytest.raises(pesc.InputError, match="swapped"):
        pesc.deconvolve_layer(model.add_image(PSF), model.add_image(field))


def test_what_is_no_image_layer_is_refused(model):
    image = model.add_image(blurred((20, 20)))
    for arguments in [(image.data, PSF), (image, model.add_points()), (image, image), (image, "x")]:
        with pytest.raises(pesc.InputError):
            pesc.deconvolve_layer(*arguments)


@pytest.mark.parametrize("options", [{}, {"stop_after": 2, "noise": pesc.CameraNoise(0.1, 1)}])
def test_the_code_for_a_run_repeats_it(model, options):
    source = model.add_image(blurred((2, 30, 30)), name="before")
    psf = model.add_image(PSF, name="the '''PSF\"\\")
    layer = pesc.deconvolve_layer(source, psf, axes="TYX", strength=0.7, **options)
    source.name = 'it\'s "5 µm"\n'
    exec(RUNS.of(layer).as_python(), {"viewer": model})
    np.testing.assert_array_equal(model.layers[-1].data, layer.data)
    assert layer.metadata["pesc"]["finished"] == (not options)
