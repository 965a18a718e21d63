"""The layers that show a run, the same from the widget and from the console. Imports no Qt."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from ... import _metadata
from ...stacks import Result
from ..common._covering import keep_covering
from ._job import LayerJob, Update
from ._links import Link
from ._runs import RUNS, Run

if TYPE_CHECKING:
    from napari.layers import Image

_SAMPLE = 100_000  # pixels that set the contrast


class ResultLayers:
    """Turns a job's updates into layers, which are made from the first one with an image."""

    def __init__(self, job: LayerJob) -> None:
        self.job = job
        self.layers: list[Image] = []
        several = len(job.parts) > 1
        self._runs = [
            Run(Link(source), part, job.call, several, job.files)
            for source, part in zip(job.sources, job.parts, strict=True)
        ]
        self.run = self._runs[0]
        self._limits = [look["contrast_limits"] for look in job.looks]

    def show(self, update: Update, last: bool = False) -> None:
        for run in self._runs:
            run.follow(self.job, update)
            run.running = not last
        if update.result is not None:
            self._draw(update.result, finished=last and not update.stopped)
            self.job.ready_for_image.set()
        for layer in self.layers:
            RUNS.changed.emit(layer)
        if update.stopped:
            self.abandon()

    def abandon(self) -> None:
        """Mark the layers as an unfinished estimate, so that nobody takes them for a result."""
        for run in self._runs:
            run.running = False
        for layer in self.layers:
            layer.name += " (stopped)"
            RUNS.changed.emit(layer)

    def _draw(self, result: Result, finished: bool) -> None:
        from napari.layers import Image

        job, metadata = self.job, self.job.metadata(result, finished)
        first = not self.layers
        if self.run.isnr:
            metadata[_metadata.KEY]["isnr"] = self.run.isnr[max(self.run.isnr)]
        for n, (data, source) in enumerate(job.cut(result.image)):
            part, look, new = job.parts[n], job.looks[n], n == len(self.layers)
            if new:
                self.layers.append(Image(data, **look))
            layer = self.layers[n]
            layer.metadata.update(metadata)  # first, for those who listen to the data
            if not new:
                layer.data = data
            if part.component != "phase" and part.channel not in result.kept:
                RUNS.by_layer[layer] = self._runs[n]
                self._limits[n] = fit_contrast(layer, source, look, self._limits[n])
        if first and job.parts[0].channel is not None:
            keep_covering(
                [x for x, p in zip(self.layers, job.parts, strict=True) if p.component != "phase"]
            )


def fit_contrast(layer: Image, source: Any, look: dict[str, Any], last: Any) -> Any:
    """Give a result its source's limits, raised as far as its sharper peaks call for.

    Returns them, to be given as `last` next time: limits that differ from those are the user's.
    """
    if not np.allclose(layer.contrast_limits, last, 1e-6, 0):
        return last
    low, high = look["contrast_limits"]
    if isinstance(layer.data, np.ndarray) and not layer.rgb and (after := _sample(layer.data)).size:
        before = _sample(source) if isinstance(source, np.ndarray) else np.empty(0)
        reference = max(high, np.quantile(before, 0.999)) if before.size else high
        high += max(0.0, float(np.quantile(after, 0.999) - reference))
        layer.contrast_limits_range = min(low, float(after.min())), max(high, float(after.max()))
    layer.contrast_limits = low, high
    return low, high


def _sample(array: np.ndarray) -> np.ndarray:
    step = max(1, array.size // _SAMPLE)
    while math.gcd(step, array.size) > 1:  # else the same few columns would be met again and again
        step += 1
    values = array.flat[::step].astype(float)
    return values[np.isfinite(values)]


def closing_line(run: Run, stopped: bool = False) -> str:
    """One plain line: the noise that was found, the iterations, convergence, time and any gain."""
    assert run.result is not None
    result = run.result
    models = list(dict.fromkeys(str(calibration.noise) for calibration in result.calibrations))
    noise = " / ".join(models[:4]) + (" / …" if len(models) > 4 else "")
    if any(calibration.correlated for calibration in result.calibrations):
        noise += ", correlated (as after interpolation, or with too wide a PSF)"
    count = f"{result.iterations} iteration{'s' * (result.iterations != 1)}"
    ending = "stopped" if stopped else "converged" if result.converged else "not converged"
    line = f"{noise[0].upper()}{noise[1:]}; {count}, {ending}; {result.seconds:.1f} s."
    return line + (f" {run.isnr[max(run.isnr)]:.2f} dB closer to the truth." if run.isnr else "")
