import dask.array as da
import numpy as np
import psutil
import pytest
import zarr

import napari_pesc as pesc
from napari_pesc import stacks

distributed = pytest.importorskip("distributed")
OPTIONS = {"axes": "TYX", "tile": 32}


@pytest.fixture(scope="module")
def problem(scene):
    """Solved before there is a client, so on this process's own threads."""
    frame, psf = scene((64, 64))[1:]
    image = np.stack([np.roll(frame, t, 0) for t in range(8)])
    return image, psf, pesc.deconvolve(image, psf, **OPTIONS)


@pytest.fixture(scope="module")
def client(problem):
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def restored_on_workers(client):
    def count(dask_worker):
        log = dask_worker.state.log
        return sum("restore-pesc" in str(e[0]) and e[1:3] == ("executing", "memory") for e in log)

    return sum(client.run(count).values())


@pytest.mark.parametrize("kind", ["memory", "dask", "persisted"])
def test_blocks_run_on_the_active_client(client, problem, kind):
    image, psf, expected = problem
    source = image if kind == "memory" else da.from_array(image, (3, 20, 64))
    before = restored_on_workers(client)
    result = pesc.deconvolve(source.persist() if kind == "persisted" else source, psf, **OPTIONS)
    np.testing.assert_allclose(np.asarray(result.image), expected.image, rtol=1e-5)
    assert kind != "memory" or restored_on_workers(client) == before + 32


def test_a_persisted_array_can_be_streamed(client, problem, tmp_path):
    image, psf, expected = problem
    source, target = (da.from_array(image, 40) + 0).persist(), np.zeros_like(image)
    stacks.stream(source, psf, target, tmp_path, **OPTIONS)
    np.testing.assert_allclose(target, expected.image, rtol=1e-5)


def test_a_stream_outlives_a_killed_worker(client, problem, tmp_path):
    image, psf, expected = problem
    source = zarr.create_array(tmp_path / "in", data=image, chunks=(1, 32, 32))
    target = zarr.create_array(tmp_path / "out", shape=image.shape, dtype="f4")
    victim, killed_at = psutil.Process(client.cluster.workers[0].pid), []

    def kill_one(progress):
        if progress.done >= 5 and not killed_at:
            victim.kill()
            killed_at.append(progress.done)

    result = stacks.stream(source, psf, target, tmp_path / "j", progress=kill_one, **OPTIONS)
    assert killed_at[0] < 32
    assert not victim.is_running()
    assert len(result.history) == len(expected.history)
    np.testing.assert_allclose(target[:], expected.image, rtol=1e-5)
