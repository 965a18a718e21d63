"""From layers to the arrays that `diagnostics` takes. Imports no Qt.

Layers are read at once; the functions that are handed back may then run in any thread.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ... import diagnostics
from ..._errors import InputError
from ...diagnostics._residual import Fit
from ..common import _layers
from ..deconvolve._job import LayerJob
from ..deconvolve._runs import RUNS

if TYPE_CHECKING:
    from napari.components import ViewerModel
    from napari.layers import Image, Shapes

_MOST_SPECTRUM = 2048  # pixels along an axis


class Pair:
    """A layer and its restoration, with the PSF and the truth that are given or known."""

    def __init__(
        self, first: Image, second: Image, psf: Image | None = None, truth: Image | None = None
    ) -> None:
        if first is second:
            raise InputError("Choose two different layers.")
        run = RUNS.of(second)
        if run is not None and run.running:
            raise InputError("The numbers follow when the run has ended.")
        self.observed, self.restored = _layers.full_data(first), _layers.full_data(second)
        self.truth = _layers.truth_of(first) if truth is None else _layers.full_data(truth)
        self.rgb = first.rgb
        self._job = None if psf is None else LayerJob(first, psf, {})
        self._kernel, self._options = None, {"axes": _layers.describe(first).axes}
        self.has_psf = psf is not None
        # The run's noise and PSF describe its own source only.
        if psf is None and run is not None and run.source.layer is first and run.result_in(second):
            self.restored, self._kernel, self._options = run.result_in(second), run.kernel, {}
            self.has_psf = True

    def _model(self) -> tuple[Any, dict[str, Any]]:
        return (
            (self._job.choice.psf, self._job.options)
            if self._job
            else (self._kernel, self._options)
        )

    def assess(self) -> diagnostics.Report:
        kernel, options = self._model()
        return diagnostics.assess(self.observed, self.restored, kernel, truth=self.truth, **options)

    def residual(self) -> Any:
        kernel, options = self._model()
        return diagnostics.residual(self.observed, self.restored, kernel, **options)


def voxel_sizes(layers: Sequence[Image], axes: Sequence[Sequence[int]]) -> tuple[list[Any], str]:
    """For each layer, the step along its `axes` (1 along the others), and their common unit."""
    known = [
        np.array([size or math.nan for size in _layers.describe(layer).spacing_um])[list(used)]
        for layer, used in zip(layers, axes, strict=True)
    ]
    unit = "µm"
    if np.isnan(np.concatenate(known)).any():
        known = [_layers.voxel_steps(x)[list(used)] for x, used in zip(layers, axes, strict=True)]
        unit = "px"
    elif np.concatenate(known).min() >= 100:
        known, unit = [sizes / 1000 for sizes in known], "mm"
    steps = [np.ones(layer.ndim) for layer in layers]
    for step, used, sizes in zip(steps, axes, known, strict=True):
        step[list(used)] = sizes
    return steps, unit


def _grey(layer: Image) -> Any:
    data = _layers.sliceable(_layers.full_data(layer))
    if not layer.rgb:
        return data
    import dask.array as da

    return (data if hasattr(data, "dask") else da.from_array(data, name=False))[..., :3].mean(-1)


def profiles(
    viewer: ViewerModel, layers: Sequence[Image], shapes: Shapes | None
) -> tuple[Callable[[], list[diagnostics.Profile]], str]:
    """Along the last line in `shapes`, in the slice on show wherever the line does not move."""
    kinds = [] if shapes is None else shapes.shape_type
    if shapes is None or "line" not in kinds:
        raise InputError("Draw a line across a small object to measure its width.")
    line = [data for data, kind in zip(shapes.data, kinds, strict=True) if kind == "line"][-1]
    world = np.tile(np.array(viewer.dims.point, float), (2, 1))
    world[:, -shapes.ndim :] = [_layers.to_world(viewer, shapes, end) for end in line]
    ends, moving = [], []
    for layer in layers:
        points = np.array([_layers.to_data(viewer, layer, end) for end in world])
        drawn = ~np.isclose(points[0], points[1], 0, 1e-6)
        drawn[_layers.shown_axes(viewer, layer)] = True
        ends.append(np.where(drawn, points, _layers.current_index(viewer, layer)))
        moving.append(np.flatnonzero(drawn).tolist())
    steps, unit = voxel_sizes(layers, moving)
    arguments = list(zip(map(_grey, layers), ends, steps, strict=True))
    return lambda: [diagnostics.line_profile(x, a, b, step) for x, (a, b), step in arguments], unit


def spectra(viewer: ViewerModel, first: Image, second: Image) -> tuple[Callable[[], Any], str]:
    """Of the plane on show in each layer, with the noise floor and cut-off if a run links them."""
    layers = (first, second)
    shown = [sorted(_layers.shown_axes(viewer, layer)[-2:]) for layer in layers]
    steps, unit = voxel_sizes(layers, shown)
    steps = [step[axes] for step, axes in zip(steps, shown, strict=True)]
    indices = [_plane(viewer, layer, axes) for layer, axes in zip(layers, shown, strict=True)]
    lazy = [_grey(layer)[index] for layer, index in zip(layers, indices, strict=True)]
    run = RUNS.of(second)
    linked = run is not None and run.source.layer is first
    observed, rgb = _layers.full_data(first), first.rgb
    result, kernel = (run.result_in(second), run.kernel) if run and linked else (None, None)

    def work() -> Any:
        planes = [np.asarray(plane) for plane in lazy]
        found = [diagnostics.radial_spectrum(*pair) for pair in zip(planes, steps, strict=True)]
        if result is None:
            return found, math.nan, math.nan
        fit = Fit(observed, result, kernel, {})
        at = [0 if isinstance(i, slice) else i for i in indices[0]]
        jobs = [
            fit.job_at(tuple(slice(i, i + 1) for i in (*at, c))) for c in range(3 if rgb else 1)
        ]
        floors = [diagnostics.noise_floor(planes[0], job.calibration.noise) for job in jobs if job]
        floor = sum(floors) / len(floors) ** 2  # the mean of colours has less noise than each
        frame = fit.layout.frame_axes
        if jobs[0] is None or not set(shown[0]) <= set(frame):
            return found, floor, math.nan
        psf = jobs[0].kernel
        peak = np.unravel_index(psf.argmax(), psf.shape)
        section = psf[
            tuple(slice(None) if a in shown[0] else i for a, i in zip(frame, peak, strict=True))
        ]
        return found, floor, diagnostics.cutoff(section, steps[0])

    return work, unit


def _plane(viewer: ViewerModel, layer: Image, axes: Sequence[int]) -> tuple[Any, ...]:
    """The index of the plane on show, or of its middle if it is very large."""
    starts = (_layers.shape_of(layer) - _MOST_SPECTRUM).clip(0) // 2
    return tuple(
        slice(int(start), int(start) + _MOST_SPECTRUM) if axis in axes else int(at)
        for axis, (at, start) in enumerate(
            zip(_layers.current_index(viewer, layer), starts, strict=True)
        )
    )
