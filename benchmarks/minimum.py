"""The default at its stop, and run on with the same weights towards its minimum.

python benchmarks/minimum.py
"""

from __future__ import annotations

from unittest import mock

from cases import cases

import napari_pesc as pesc
from napari_pesc.solve import loop

CASES = ("cell, projected, bright", "vesicles", "a few beads", "photo, defocus")
LONG = 500

if __name__ == "__main__":
    print(f"{'ISNR in dB':26} at the stop  after {LONG}")
    for case in (case for case in cases() if case.name in CASES):
        stopped = pesc.deconvolve(case.observed, case.psf, offset=case.offset)
        with mock.patch.object(loop, "TOLERANCE", 0):
            long = pesc.deconvolve(case.observed, case.psf, offset=case.offset, max_iterations=LONG)
        scores = f"{case.isnr(stopped.image):11.2f} {case.isnr(long.image):10.2f}"
        print(f"{case.name:26} {scores}", flush=True)
