import threading
import time

import dask.array as da
import numpy as np
import pytest
import zarr

import napari_pesc as pesc
from napari_pesc.stacks.run import blocks


@pytest.mark.parametrize("boundary", ["open", "periodic"])
@pytest.mark.parametrize("wrap", [da.from_array, zarr.array])
def test_a_lazy_result_equals_the_eager_one(scene, wrap, boundary):
    frame, psf = scene((40, 44))[1:]
    image = np.stack([frame, 5 * frame], -1).astype(">u2")
    options = {"axes": "YXC", "tile": (24, 44), "boundary": boundary}
    options["uncorrected"] = "psf-error"  # the frame is not periodic, which a trial would object to
    lazy = pesc.deconvolve(wrap(image, chunks=(7, 30, 2)), psf, **options)
    eager = pesc.deconvolve(image, psf, **options)
    assert isinstance(lazy.image, da.Array)
    assert (lazy.converged, lazy.noise, lazy.image.dtype) == (None, eager.noise, np.float32)
    np.testing.assert_array_equal(lazy.image.compute(), eager.image)


def noise_on_demand(shape, chunks):
    """A dask array, and the set of its chunks that have been read."""
    touched = set()

    def chunk(block_id=None):
        touched.add(block_id)
        rng = np.random.default_rng(block_id)
        return rng.normal(np.linspace(0, 99, chunks[-1]), 1, chunks).astype(np.float32)

    sizes = da.core.normalize_chunks(chunks, shape)
    meta = np.empty((0,) * len(shape), np.float32)
    return da.map_blocks(chunk, chunks=sizes, meta=meta), touched


def test_one_time_point_reads_only_itself(blurring):
    image, touched = noise_on_demand((200, 32, 32), (1, 32, 32))
    result = pesc.deconvolve(image, np.ones((3, 3)), axes="TYX")
    assert len(touched) <= 16
    assert not blurring
    touched.clear()
    result.image[77].compute()
    assert (touched, len(blurring)) == ({(77, 0, 0)}, 1)


def test_a_large_frame_is_never_loaded_whole(blurring, rng):
    image, touched = noise_on_demand((8192, 8192), (512, 512))
    known = pesc.deconvolve(rng.random((32, 32)), np.ones((3, 3))).calibrations
    result = pesc.deconvolve(image, np.ones((3, 3)), calibrations=known)
    assert result.image[:50, :50].compute().shape == (50, 50)
    assert len(touched) <= 9


def test_more_scheduler_threads_do_not_take_more_memory(monkeypatch, blurring, rng):
    restore, running, most = blocks.restore, set(), []

    def counted(*arguments):
        running.add(threading.get_ident())
        time.sleep(0.02)
        most.append(len(running))
        running.remove(threading.get_ident())
        return restore(*arguments)

    monkeypatch.setattr(blocks, "restore", counted)
    result = pesc.deconvolve(da.from_array(rng.random((12, 9, 9))), np.ones((3, 3)), workers=2)
    result.image.compute(scheduler="threads", num_workers=6)
    assert max(most) <= 2


def test_unmeasured_pixels_are_reported_when_they_are_computed(blurring, rng):
    image = rng.random((12, 12))
    image[3, 4] = np.nan
    result = pesc.deconvolve(da.from_array(image), np.ones((3, 3)))
    with pytest.warns(pesc.PescWarning, match="NaN"):
        np.testing.assert_array_equal(np.isnan(result.image.compute()), np.isnan(image))
