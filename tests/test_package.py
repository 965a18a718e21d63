import subprocess
import sys


def test_a_run_loads_neither_napari_nor_qt():
    script = (
        "import sys, numpy, napari_pesc as pesc\n"
        "pesc.deconvolve(numpy.random.default_rng(0).random((32, 32)), pesc.psf.gaussian((1, 1)))\n"
        "print(*{name.split('.')[0] for name in sys.modules})"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    loaded = set(run.stdout.split())
    assert "numba" in loaded
    assert not loaded & {"napari", "magicgui", "qtpy", "PyQt5", "PyQt6", "PySide6"}
