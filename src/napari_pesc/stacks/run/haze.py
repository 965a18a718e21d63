"""One coarse solution of a frame's haze, for all its tiles and for a preview.

Each would otherwise guess at the light from beyond its borders, and settle on a glow of its own.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from ..._arrays import Region, Shape, shape_of
from ...instruments.preparing import expose
from ...methods.frame import haze_cell
from ...model.cells import binned
from ...solve.haze import coarse_scenes
from ...solve.margin import layout as grid_for
from .job import Job
from .lamp import with_lamp
from .sampling import read_frame

_PIECE = (32, 192, 192)  # voxels that are read and cleaned at once; whole cells


def for_frame(
    job: Job, source: Any, within: Region, context: Region | None
) -> Iterator[Job | None]:
    """None while it works, and then the job for the frame of `source` that holds this region.

    `context` is the part of the frame to solve for. Without one, only the lamp's gains are shared.
    """
    job = with_lamp(job, source, within)
    layout, shape = job.layout, shape_of(context or ())
    cell = context and haze_cell(shape, job.kernel, job.settings, job.calibration.psf_model)
    if not context or not cell:
        yield job
        return
    grid, _ = grid_for(shape, job.kernel, "open")
    light = np.zeros(np.negative(np.negative(shape) // cell), np.float32)
    for corner in product(*(range(0, n, step) for n, step in zip(shape, _PIECE, strict=True))):
        region = list(within)
        for axis, part, at, step in zip(layout.frame_axes, context, corner, _PIECE, strict=True):
            region[axis] = slice(part.start + at, min(part.start + at + step, part.stop))
        cells = _binned_light(job, source, tuple(region), cell)
        first = np.floor_divide(corner, cell)
        light[tuple(map(slice, first, first + cells.shape))] = cells
        yield None
    for coarse in coarse_scenes(light, shape, job.kernel, grid, cell):
        if coarse is None:
            yield None
        else:
            coarse = coarse.at(tuple(-part.start for part in context))
            yield replace(job, settings=replace(job.settings, coarse=coarse))


def _binned_light(job: Job, source: Any, region: Region, cell: Shape) -> np.ndarray:
    pixels = read_frame(source, job.layout, region)
    origin = tuple(part.start for part in job.layout.of_frame(region))
    exposure, found = expose(
        pixels, job.kernel, job.settings.at(origin, pixels.shape), job.calibration
    )
    # With nothing measured there is nothing to fill from, and no light is the safest guess.
    return binned(exposure.flat_fielded * (not found.unmeasured.all()), cell)
