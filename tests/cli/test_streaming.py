import os
import re
import subprocess
import sys
import time
from contextlib import closing

import numpy as np
import pytest

import napari_pesc as pesc
from napari_pesc import io
from napari_pesc.cli import main
from napari_pesc.io import streaming

KERNEL = pesc.psf.gaussian((1, 1))
OPTIONS = ["--sigma", "1", "--max-iterations", "3", "--memory", "1GB", "--workers", "1"]


def noisy(shape, axes):
    data = np.random.default_rng(0).poisson(200 + 100 * (np.indices(shape).sum(0) // 6 % 2))
    return io.Image(
        data.astype("u2"), axes, [0.1 if a in "YX" else None for a in axes], ["um"] * len(axes)
    )


def expected_for(image):
    return pesc.deconvolve(image.data, KERNEL, axes=image.axes, max_iterations=3).image


@pytest.mark.parametrize(
    ("shape", "axes"),
    [
        ((3, 2, 20, 24), "ZCYX"),
        ((20, 24, 3), "YXS"),
        ((1, 20, 24, 3), "CYXS"),
        ((20, 24, 2), "YXT"),
    ],
)
def test_the_streamed_file_opens_lazily_in_the_images_order(tmp_path, shape, axes):
    image = noisy(shape, axes)
    *_, last = streaming.restore_to_file(tmp_path / "b.ome.zarr", image, KERNEL, max_iterations=3)
    assert hasattr(last.result.image, "dask")
    assert np.allclose(np.asarray(last.result.image), expected_for(image), rtol=1e-5)
    assert io.read(tmp_path / "b.ome.zarr").spacing[-2:] == (0.1, 0.1)
    assert [path.name for path in tmp_path.iterdir()] == ["b.ome.zarr"]


@pytest.mark.parametrize(("shape", "axes"), [((2, 2, 20, 24), "TRYX"), ((20, 24, 3), "YXS")])
def test_a_streamed_hyperstack_comes_back_with_its_positions_and_colours(tmp_path, shape, axes):
    image = noisy(shape, axes)
    *_, last = streaming.restore_to_file(tmp_path / "b.tif", image, KERNEL, max_iterations=3)
    assert np.allclose(np.asarray(last.result.image), expected_for(image), rtol=1e-5)


@pytest.mark.parametrize("name", ["b.ome.zarr", "b.ome.tif"])
def test_a_stopped_run_shows_no_file_and_goes_on(tmp_path, name):
    image, path = noisy((8, 20, 24), "TYX"), tmp_path / name

    def steps():
        return streaming.restore_to_file(path, image, KERNEL, max_iterations=3, workers=1)

    with closing(steps()) as first:
        next(step for step in first if step.done == 3)
        with pytest.raises(pesc.InputError, match="Another run"):
            next(steps())
    assert not path.exists()
    *_, last = steps()
    assert last.reused == 3
    assert np.allclose(io.read(path).data, expected_for(image), rtol=1e-5)


def test_the_command_resumes_after_a_kill(tmp_path, capsys):
    image, target = noisy((40, 32, 32), "TYX"), tmp_path / "b.ome.zarr"
    line = [
        "deconvolve",
        str(io.write(tmp_path / "a.ome.zarr", image)),
        "-o",
        str(target),
        *OPTIONS,
    ]
    folder = streaming.work_folder(target)
    with subprocess.Popen([sys.executable, "-m", "napari_pesc.cli", *line, "-q"]) as process:
        while process.poll() is None and not (folder / "draft/0/c/5").exists():
            time.sleep(0.005)
        process.kill()
    assert not target.exists()
    (folder / "draft/0/c/1/0/0").write_bytes(b"half")
    assert main(line) == 0
    assert int(re.search(r"Resumed: (\d+) of 40", capsys.readouterr().err)[1]) >= 4
    assert np.allclose(io.read(target).data, expected_for(image), rtol=1e-5)
    assert not folder.exists()


def test_blocks_run_on_a_named_schedulers_own_process_from_relative_paths(tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    image = noisy((4, 20, 24), "TYX")
    io.write(tmp_path / "a.ome.zarr", image)
    local = {
        "n_workers": 1,
        "threads_per_worker": 1,
        "processes": True,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with distributed.LocalCluster(**local) as cluster:
        monkeypatch.chdir(tmp_path)  # the worker stays elsewhere, so relative paths would fail
        line = ["deconvolve", "a.ome.zarr", "-o", "b.ome.zarr", *OPTIONS]
        assert main([*line, "--scheduler", cluster.scheduler_address]) == 0
        names = list(cluster.scheduler.task_prefixes)
        with distributed.Client(cluster, set_as_default=False) as client:
            (folder,) = client.run(os.getcwd).values()
    assert not tmp_path.samefile(folder)
    assert any(name.startswith("restore") for name in names)
    assert np.allclose(io.read("b.ome.zarr").data, expected_for(image), rtol=1e-5)


def test_a_result_that_no_disk_holds_is_refused_at_once(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(streaming.shutil, "disk_usage", lambda _: type("Usage", (), {"free": 100}))
    source = io.write(tmp_path / "a.ome.zarr", noisy((20, 24), "YX"))
    assert main(["deconvolve", str(source), "-o", str(tmp_path / "b.ome.zarr"), *OPTIONS]) == 1
    assert "100 bytes is free" in capsys.readouterr().err
