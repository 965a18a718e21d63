"""What is said when a result cannot be written, or when another is in its place."""

import errno
import shutil
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

from napari_pesc import io
from napari_pesc.cli import main

RELEASED = Path(__file__).parents[1] / "stacks" / "released"
OPTIONS = ["--sigma", "1", "--max-iterations", "1", "--method", "richardson-lucy"]
IMAGE = io.Image(np.random.default_rng(0).random((128, 128), "f4"), "YX")


@contextmanager
def files_limited_to(size):
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize("name", ["b.ome.tif", "b.npy", "b.nii", "b.ome.zarr"])
def test_a_failed_write_names_the_output_and_the_cause(tmp_path, name):
    io.write(tmp_path / f"first_{name}", IMAGE)  # so that nothing is imported under the limit
    message = f"{name} could not be written: File too large"
    with pytest.raises(OSError, match=message) as caught, files_limited_to(20_000):
        io.write(tmp_path / name, IMAGE)
    assert caught.value.errno == errno.EFBIG
    assert [path.name for path in tmp_path.iterdir()] == [f"first_{name}"]


def test_a_rerun_says_what_the_result_in_its_way_is_from(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def said(line):
        main(["deconvolve", *line.split(), *OPTIONS])
        return capsys.readouterr().err

    shutil.copy(RELEASED / "result.ome.tif", "old.ome.tif")
    np.save("a.npy", IMAGE.data[:16, :16])
    np.save("b.npy", IMAGE.data[:16, 16:32])
    assert "from another release" in said("a.npy -o old.ome.tif")
    assert "Wrote" in said("a.npy -o new.ome.tif")
    assert "Skipped" in said("a.npy -o new.ome.tif")
    assert "from another input" in said("b.npy -o new.ome.tif")
    assert "from this input with other settings" in said("a.npy -o new.ome.tif --strength 2")
