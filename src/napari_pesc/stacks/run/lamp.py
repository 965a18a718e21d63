"""The gains of a frame's planes, from the same pixels for the whole run, a tile and a preview."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..._arrays import Region, shape_of
from ...calibrate import lamp
from ...instruments import instrument_for
from ...model.noise import RicianNoise
from .job import Job
from .sampling import read_frame

_WIDEST = 1024  # pixels in the middle of each plane: a preview must not wait for a whole mosaic
_VOXELS_AT_ONCE = 2**20


def has_lamp(job: Job) -> bool:
    """Whether the planes of this job's frames may need gains. MRI has no lamp."""
    known = job.calibration
    mri = isinstance(known.noise, RicianNoise) or not instrument_for(known.psf_model).HAS_LAMP
    return not mri and lamp.can_tell(job.layout.frame_shape, job.kernel, job.settings.uncorrected)


def with_lamp(job: Job, source: Any, within: Region) -> Job:
    """The job for the one frame of `source` that holds this region."""
    if not has_lamp(job):
        return job
    layout, calibration, region = job.layout, job.calibration, list(within)
    depth, *plane = layout.frame_axes
    for axis in plane:
        start = max(layout.shape[axis] - _WIDEST, 0) // 2
        region[axis] = slice(start, min(start + _WIDEST, layout.shape[axis]))
    region[depth] = slice(0, layout.shape[depth])
    shape, cells = layout.of_frame(shape_of(tuple(region))), []
    step = math.ceil(_VOXELS_AT_ONCE / math.prod(shape[1:]))
    for first in range(0, shape[0], step):
        region[depth] = slice(first, min(first + step, shape[0]))
        cells.append(lamp.cell_means(read_frame(source, layout, tuple(region)), calibration.mask))
    light = np.concatenate(cells) - calibration.offset
    found = lamp.estimate(light, shape, job.kernel, job.settings.uncorrected)
    return replace(job, settings=replace(job.settings, lamp=found))
