import subprocess
import sys

import dask.array as da
import numpy as np
import pytest
import zarr
from scipy.signal import fftconvolve

import napari_pesc as pesc
from napari_pesc import stacks
from napari_pesc.calibrate import lens

distributed = pytest.importorskip("distributed")
OPTIONS = {"axes": "TYX", "tile": 32, "max_iterations": 3}


@pytest.fixture(scope="module")
def problem(scene):
    """Solved before there is a client, so on this process's own threads."""
    frame, psf = scene((64, 64))[1:]
    image = np.stack([np.rot90(frame.T if t > 3 else frame, t) for t in range(8)])
    return image, psf, pesc.deconvolve(image, psf, **OPTIONS)


@pytest.fixture(scope="module")
def deep():
    """A stack in two tiles along Z, with a PSF that varies with depth."""
    known = {"na": 1.3, "wavelength": 0.52, "immersion_index": 1.515, "modality": "confocal"}
    optics = pesc.psf.Optics(
        **known, excitation=0.488, pinhole=1, sample_index=1.33, depth=0, towards_coverslip=False
    )
    rng, shape, spacing = np.random.default_rng(0), (64, 20, 20), (0.4, 0.12, 0.12)
    model, truth = lens.nominal(optics, shape, spacing), np.full(shape, 20.0)
    blurred = truth.copy()
    for plane in range(6, 64, 10):
        spots = np.zeros(shape)
        spots[plane, rng.integers(3, 17, 3), rng.integers(3, 17, 3)] = 5e4
        truth, blurred = truth + spots, blurred + fftconvolve(spots, model.kernel(plane), "same")
    image, options = rng.poisson(blurred), {"spacing": spacing, "tile": 32}
    return truth, image, model, options, pesc.deconvolve(image, model, **options)


@pytest.fixture(scope="module")
def client(problem, deep):
    with (
        distributed.LocalCluster(
            n_workers=1,
            threads_per_worker=1,
            processes=False,
            protocol="tcp://",
            host="127.0.0.1",
            dashboard_address=None,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def restored_on_workers(client):
    def count(dask_scheduler):
        prefixes = dask_scheduler.task_prefixes
        return sum(p.state_counts["memory"] for name, p in prefixes.items() if "restore" in name)

    return client.run_on_scheduler(count)


@pytest.mark.parametrize("kind", ["memory", "dask", "persisted"])
def test_blocks_run_on_the_active_client(client, problem, kind):
    image, psf, expected = problem
    source = image if kind == "memory" else da.from_array(image, (3, 20, 64))
    before = restored_on_workers(client)
    result = pesc.deconvolve(source.persist() if kind == "persisted" else source, psf, **OPTIONS)
    np.testing.assert_allclose(np.asarray(result.image), expected.image, rtol=1e-5)
    assert kind != "memory" or restored_on_workers(client) == before + 32


def test_tiles_on_workers_get_the_psf_of_their_own_depth(client, deep):
    truth, image, model, options, local = deep
    before = restored_on_workers(client)
    tiled = pesc.deconvolve(image, model, **options).image
    assert restored_on_workers(client) == before + 2
    np.testing.assert_allclose(tiled, local.image, rtol=1e-4, atol=0.01)
    whole, fixed = (
        pesc.deconvolve(image, psf, spacing=options["spacing"]) for psf in (model, local.psf)
    )
    gains = [pesc.isnr(truth, image, found) for found in (tiled, whole.image, fixed.image)]
    assert gains[0] > gains[1] - 0.5 > gains[2]


def test_a_persisted_array_can_be_streamed(client, problem, tmp_path):
    image, psf, expected = problem
    source, target = (da.from_array(image, 40) + 0).persist(), np.zeros_like(image)
    stacks.stream(source, psf, target, tmp_path, **OPTIONS)
    np.testing.assert_allclose(target, expected.image, rtol=1e-5)


def test_a_stream_outlives_a_killed_worker(client, problem, tmp_path):
    image, psf, expected = problem
    source = zarr.create_array(tmp_path / "in", data=image, chunks=(1, 32, 32))
    target = zarr.create_array(tmp_path / "out", shape=image.shape, dtype="f4")
    start = [sys.executable, "-m", "distributed.cli.dask_worker", client.scheduler.address]
    alone = ["--no-nanny", "--no-dashboard", "--nthreads=1", "--host=127.0.0.1", "--name=victim"]
    victim, killed_at = subprocess.Popen([*start, *alone]), []

    def is_restoring(dask_scheduler):
        worker = dask_scheduler.workers[dask_scheduler.aliases["victim"]]
        return any("restore" in str(task.key) for task in worker.processing)

    def kill(progress):
        if not killed_at and client.run_on_scheduler(is_restoring):
            victim.kill()
            killed_at.append(progress.done)

    try:
        client.wait_for_workers(2, timeout=120)
        result = stacks.stream(source, psf, target, tmp_path / "j", progress=kill, **OPTIONS)
    finally:
        victim.kill()
        victim.wait()
    assert killed_at[0] < 32
    assert len(result.history) == len(expected.history)
    np.testing.assert_allclose(target[:], expected.image, rtol=1e-5)
