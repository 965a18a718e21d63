"""The solver's two entry points: calibrate on samples of a channel, then restore its frames."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import zip_longest

import numpy as np

from .._arrays import result_dtype
from ..calibrate.calibration import Calibration, Settings
from ..calibrate.caution import Caution
from ..instruments import instrument_for
from ..instruments.caution import with_caution
from ..instruments.microscope import on_the_defaults_grid
from ..instruments.preparing import prepare, sample_exposure
from ..model.grid import Shape
from ..model.noise import CameraNoise
from ..psf._model import PsfModel
from ..solve.loop import Iterate, solve
from . import choice

METHODS = choice.METHODS


def calibrate(
    samples: Sequence[np.ndarray],
    psf: np.ndarray,
    settings: Settings,
    origins: Sequence[Shape] = (),
    psf_model: PsfModel | None = None,
) -> Calibration:
    """Choose noise, offset, cost and level from frames, or large crops, of one channel.

    `origins` are their first voxels in the whole frame.
    """
    instrument = instrument_for(psf_model)
    instrument.check(settings)
    calibration = instrument.calibrate(samples, psf, settings, origins, psf_model)
    return adapt(calibration, lambda: zip_longest(origins, samples), psf, settings, psf_model)


def adapt(
    calibration: Calibration,
    samples: Callable[[], Iterable[tuple[Shape | None, np.ndarray]]],
    psf: np.ndarray,
    settings: Settings,
    psf_model: PsfModel | None = None,
) -> Calibration:
    """The calibration, with its level chosen again if that was for another method or cost."""
    instrument = instrument_for(psf_model)
    instrument.check(settings)
    is_for_these = calibration.chosen_for == settings.purpose
    # Two instruments measure different things, and a narrowed PSF gives another spectrum.
    if instrument is not instrument_for(calibration.psf_model) or (
        calibration.caution.width < 1 and not is_for_these
    ):
        origins, frames = zip(*samples(), strict=True)
        return calibrate(frames, psf, settings, origins, psf_model)
    if is_for_these:
        return calibration
    calibration = replace(calibration, caution=Caution())
    if settings.is_default:
        calibration = with_caution(calibration, list(samples()), psf, settings)
    return choice.with_level(
        calibration,
        psf,
        settings,
        lambda: [sample_exposure(s, psf, settings, calibration, at) for at, s in samples()],
    )


def restore(
    frame: np.ndarray,
    psf: np.ndarray,
    settings: Settings,
    calibration: Calibration,
    origin: Shape | None = None,
) -> Iterator[Iterate]:
    """Iterates for one frame of any dtype, in its own units with the offset included.

    `origin` is its first voxel in the whole frame, if it is a tile. There is at least one iterate.
    Their images are new arrays: float64 for float64, else float32.
    """
    first = frame.flat[0]
    if first == frame.flat[-1] and np.isfinite(first) and np.all(frame == first):
        yield Iterate(partial(frame.astype, result_dtype(frame.dtype)), 0.0, 0.0, 0.0, 1.0, True)
    elif settings.is_default and not (lucy_steps := calibration.caution.lucy_steps):
        pose = instrument_for(calibration.psf_model).pose
        yield from solve(pose(frame, psf, settings, calibration, origin), settings.max_iterations)
    else:
        exposure, restoring = prepare(frame, psf, settings, calibration, origin)
        method = METHODS[settings.method]
        if settings.is_default:
            known = replace(exposure.calibration, iterations=lucy_steps)
            exposure = on_the_defaults_grid(replace(exposure, calibration=known))
            method = METHODS["richardson-lucy"]
        for state in method(exposure):

            def image(state: Iterate = state) -> np.ndarray:
                return restoring(state.image())

            yield replace(state, image=image, notes=(*restoring.notes, *state.notes))


def bytes_needed(
    shape: Shape,
    psf: np.ndarray,
    settings: Settings,
    psf_model: PsfModel | None = None,
    for_images: int = 0,
) -> int:
    """The peak memory of `restore` on a frame of this shape, with the caller's for its images."""
    if settings.is_default:
        return instrument_for(psf_model).bytes_needed(shape, psf, settings, psf_model, for_images)
    varying = bool(psf_model and psf_model.varies_with_depth)
    return choice.bytes_needed(shape, psf, settings, varying) + for_images


def haze_cell(
    shape: Shape, psf: np.ndarray, settings: Settings, psf_model: PsfModel | None
) -> Shape | None:
    """That of the coarse grid, if `restore` solves for such a frame's haze on one."""
    instrument = instrument_for(psf_model)
    return instrument.haze_cell(shape, psf, settings) if settings.is_default else None


def warm_up(ndim: int = 2) -> None:
    """Compile the default method's kernels, or load them from the disk cache."""
    frame = np.random.default_rng(0).poisson(np.linspace(1, 99, 24), (12,) * (ndim - 1) + (24,))
    psf = np.full((3,) * ndim, 3.0**-ndim)
    settings = Settings(noise=CameraNoise(1.0), max_iterations=1)
    next(restore(frame, psf, settings, calibrate([frame], psf, settings)))
