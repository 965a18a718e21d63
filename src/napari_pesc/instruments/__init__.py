"""An instrument poses a problem: a calibration and a frame give an operator, likelihood and prior.

Each is a module with the members of `Instrument`.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from ..calibrate.calibration import Calibration, Settings
from ..calibrate.kspace import KspaceModel
from ..model.grid import Shape
from ..psf._model import PsfModel
from ..solve.problem import Problem
from . import microscope, scanner


class Instrument(Protocol):
    HAS_LAMP: bool

    def check(self, settings: Settings) -> None:
        """Refuse the options that would have no effect."""

    def calibrate(
        self,
        samples: Sequence[np.ndarray],
        psf: np.ndarray,
        settings: Settings,
        origins: Sequence[Shape],
        model: PsfModel | None,
    ) -> Calibration:
        """From frames, or large crops, of one channel, whose first voxels are at `origins`."""

    def pose(
        self,
        frame: np.ndarray,
        psf: np.ndarray,
        settings: Settings,
        calibration: Calibration,
        origin: Shape | None,
    ) -> Problem:
        """The default's problem, whose picture is in the frame's own units."""

    def haze_cell(self, shape: Shape, psf: np.ndarray, settings: Settings) -> Shape | None:
        """That of the coarse grid, if such a frame's haze is solved for on one."""

    def bytes_needed(
        self, shape: Shape, psf: np.ndarray, settings: Settings, model: PsfModel | None, images: int
    ) -> int:
        """The peak memory of solving that problem, with the caller's bytes for its `images`."""


def instrument_for(model: PsfModel | None) -> Instrument:
    return scanner if isinstance(model, KspaceModel) else microscope
