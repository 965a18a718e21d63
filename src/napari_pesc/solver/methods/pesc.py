"""The nearest point of the blurred epigraph, for the squared gradient as the cost."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from ..blur import Blur, transfer
from ..problem import Iterate, Problem


def run(problem: Problem) -> Iterator[Iterate]:
    settings, z = problem.settings, problem.observed
    blur = Blur(problem.psf, z.shape, settings.boundary, settings.workers)
    laplacian = -ndimage.laplace(np.pad(np.ones((1,) * z.ndim, np.float32), 1), mode="constant")
    weight = problem.calibration.level * settings.strength
    rough = weight * transfer(laplacian, blur.shape).real
    gain = blur.otf.conj() / (abs(blur.otf) ** 2 + rough)
    filled, limit = blur.extend(z).copy(), settings.max_iterations or 30
    scene = filled.copy()
    for k in range(1, limit + 1):
        previous, scene = scene, blur.filter(filled, gain)
        filled = blur.filter(scene, blur.otf)
        residual = problem.precision * (z - filled[blur.frame])
        filled[blur.frame] += residual
        change = float(np.linalg.norm(scene - previous) / (np.linalg.norm(scene) + 1e-30))
        cost = float(np.mean(np.diff(scene) ** 2))
        done = change < 1e-4
        yield Iterate(
            scene[blur.frame].copy, float(np.mean(residual**2)), cost, change, k / limit, done
        )
        if done:
            return
