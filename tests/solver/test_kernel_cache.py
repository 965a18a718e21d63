"""Compiled code is cached under all its sources, and a run does not depend on the cache."""

import ast
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from solver.specimens import blur, camera, gaussian, spots

import napari_pesc as pesc
from napari_pesc import kernels
from napari_pesc.kernels import fourier_passes

PROBE = """
from .helper import helper
from .jit import kernel

@kernel
def probe():
    return helper()
"""
HELPER = """
from numba.extending import register_jitable

@register_jitable
def helper():
    return {}
"""


def test_an_edit_to_called_code_is_compiled_even_if_the_cache_cannot_be_written(tmp_path):
    pytest.importorskip("resource", reason="needs a limit on the size of files")
    package = tmp_path / "copied"
    package.mkdir()
    shutil.copy(Path(kernels.__file__).with_name("jit.py"), package)
    (package / "probe.py").write_text(PROBE)
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}

    def run(value, largest_file=None):
        (package / "helper.py").write_text(HELPER.format(value))
        code = "from copied.probe import probe; print(probe(), len(probe.stats.cache_hits))"
        if largest_file:
            code = f"import resource as r; r.setrlimit(r.RLIMIT_FSIZE, [{largest_file}] * 2);{code}"
        command = [sys.executable, "-B", "-c", code]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).split()

    assert run(1) == ["1", "0"]
    assert run(2, largest_file=2000) == ["2", "0"]  # room for the index, but not for the code
    assert run(2) == ["2", "0"]
    assert run(2) == ["2", "1"]


def test_only_the_kernels_import_numba():
    root = Path(pesc.__file__).parent
    users = {
        file.parent.name
        for file in root.rglob("*.py")
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8")))
        if isinstance(node, ast.Import | ast.ImportFrom)
        and (getattr(node, "module", None) or node.names[0].name).startswith(("numba", "llvmlite"))
    }
    assert users == {"kernels"}


@pytest.mark.parametrize("shape", [(60, 70), (20, 24, 30)])
def test_scipys_transforms_give_the_same_restoration(shape, monkeypatch):
    psf = gaussian(*[1.2] * len(shape))
    image = camera(300 * blur(spots(shape, 30), psf))
    compiled = pesc.deconvolve(image, psf)
    monkeypatch.setenv("NAPARI_PESC_FFT", "scipy")
    for name in "from_real", "to_real", "along_columns":
        monkeypatch.delattr(fourier_passes, name)
    again = pesc.deconvolve(image, psf, calibrations=compiled.calibrations).image
    assert np.std(again - compiled.image) < 0.01 * np.std(compiled.image - image)
