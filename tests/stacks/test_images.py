import subprocess
import sys

import dask.array as da
import numpy as np
import pytest
import zarr

import napari_pesc as pesc

PSF = np.outer([1, 2, 1], [1, 3, 2])
COUNTS = np.random.default_rng(0).poisson(40, (23, 29))
DTYPES = [o + t for t in ("u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f2", "f4") for o in "<>"]


@pytest.fixture(scope="module")
def reference():
    return pesc.deconvolve(COUNTS.astype(np.float32), PSF).image


@pytest.mark.parametrize("dtype", [*DTYPES, "<f8", ">f8", np.longdouble])
def test_every_real_dtype(reference, dtype):
    result = pesc.deconvolve(COUNTS.astype(dtype), PSF.astype(dtype)).image
    assert result.dtype == (np.float32 if dtype in DTYPES else np.float64)
    np.testing.assert_allclose(result, reference, rtol=1e-3)


def test_booleans(blurring):
    mask = COUNTS > 40
    expected = pesc.deconvolve(mask.astype(np.float32), PSF).image
    np.testing.assert_array_equal(pesc.deconvolve(mask, PSF).image, expected)


def read_only(array):
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "holder",
    [
        lambda a: read_only(a.copy()),
        np.asfortranarray,
        lambda a: a[::-1].repeat(2, 1)[::-1, ::2],
        np.ndarray.tolist,
        np.ma.masked_array,
        lambda a: da.from_array(a, (7, 9)),
        lambda a: zarr.array(a, chunks=(7, 9)),
        lambda a: [a, a[::2, ::2]],
        lambda a: [da.from_array(a), da.from_array(a[::2, ::2])],
    ],
)
def test_every_container(reference, holder):
    result = pesc.deconvolve(holder(COUNTS.astype(np.float32)), PSF.tolist())
    np.testing.assert_allclose(np.asarray(result.image), reference, rtol=1e-4)


def test_a_multiscale_layer_is_restored_at_full_size(reference):
    layers = pytest.importorskip("napari.layers")
    layer = layers.Image([COUNTS, COUNTS[::2, ::2]], multiscale=True)
    np.testing.assert_allclose(pesc.deconvolve(layer.data, PSF).image, reference, rtol=1e-4)
    with pytest.raises(pesc.InputError, match="deconvolve_layer"):
        pesc.deconvolve(layer, PSF)


def test_inputs_are_neither_changed_nor_shared():
    image, psf = COUNTS.astype(np.float32), PSF.astype(float)
    result = pesc.deconvolve(image, psf)
    assert np.array_equal(image, COUNTS)
    assert np.array_equal(psf, PSF)
    assert not np.shares_memory(result.image, image)


@pytest.mark.parametrize(
    ("image", "words"),
    [
        (COUNTS * 1j, "np.abs"),
        (np.zeros((0, 8)), "empty"),
        (3.0, "single number"),
        (None, "NoneType"),
        ("cells.tif", "file name"),
        ([[1, 2], [3]], "regular array"),
        (np.full((8, 8), "a"), "real numbers"),
        (np.full((8, 8), np.nan), "only NaN"),
        (da.ones(9)[da.ones(9) > 0], "compute_chunk_sizes"),
        (zarr.group(), "Group"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_no_image(image, words):
    with pytest.raises(pesc.InputError, match=words):
        pesc.deconvolve(image, PSF)


@pytest.mark.parametrize("tile", [None, 32])
def test_unmeasured_pixels_are_counted_and_stay_put(scene, tile):
    truth, observed, psf = scene((64, 64))
    observed[10, 12], observed[31, 32], observed[50:52, 0] = np.nan, np.inf, -np.inf
    with pytest.warns(pesc.PescWarning, match="pixels: 4") as caught:
        result = pesc.deconvolve(observed, psf, tile=tile)
    good = np.isfinite(observed)
    assert (result.unmeasured, caught[0].filename) == (4, __file__)
    np.testing.assert_array_equal(np.isfinite(result.image), good)
    np.testing.assert_array_equal(result.image[~good], observed[~good])
    assert pesc.isnr(truth[good], observed[good], result.image[good]) > 1


def test_masked_pixels_are_unmeasured():
    image = np.ma.masked_greater(COUNTS, 55)
    with pytest.warns(pesc.PescWarning, match="NaN"):
        result = pesc.deconvolve(image, PSF)
    np.testing.assert_array_equal(np.isnan(result.image), image.mask)


def test_a_lost_frame_does_not_harm_the_series(reference):
    series = np.stack([np.full(COUNTS.shape, np.nan), COUNTS])
    with pytest.warns(pesc.PescWarning, match="NaN"):
        result = pesc.deconvolve(series, PSF)
    assert np.isnan(result.image[0]).all()
    np.testing.assert_allclose(result.image[1], reference, rtol=1e-3)


def test_a_run_in_memory_needs_no_heavy_imports():
    code = (
        "import sys, numpy as np, napari_pesc as pesc;"
        "pesc.deconvolve(np.random.rand(2, 16, 16), np.ones((3, 3)));"
        "print(*{'napari', 'qtpy', 'dask', 'zarr', 'distributed'} & sys.modules.keys())"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""
