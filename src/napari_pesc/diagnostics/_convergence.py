"""A run's history as curves."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..stacks.result import Record


def convergence(history: Sequence[Record]) -> dict[str, np.ndarray]:
    """The columns iteration, misfit and cost of a run, as means over its frames and tiles.

    A frame that has stopped keeps its last values in the mean.

    Examples
    --------
    >>> import napari_pesc as pesc
    >>> image = np.random.default_rng(0).poisson(50, (2, 32, 32))
    >>> history = pesc.deconvolve(image, np.ones((3, 3)), max_iterations=2).history
    >>> convergence(history)["iteration"]
    array([1, 2])
    """
    curves: dict[int, list[tuple[float, float]]] = {}
    for record in history:
        curves.setdefault(record.block, []).append((record.misfit, record.cost))
    length = max(map(len, curves.values()), default=0)
    total = np.zeros((length, 2))
    for curve in curves.values():
        total += curve + curve[-1:] * (length - len(curve))
    misfit, cost = total.T / max(1, len(curves))
    return {"iteration": np.arange(1, length + 1), "misfit": misfit, "cost": cost}
