"""A microscope or a camera: z = Gain Crop (h * G x) + haze + noise.

G is a softening of about a pixel, which the prior chooses, and the picture is G x.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..calibrate.calibration import Calibration, Settings
from ..calibrate.spectrum import laplacian_symbol
from ..calibrate.summary import summarise
from ..model.cells import binned
from ..model.convolution import Convolution
from ..model.grid import BLOCK, Grid, Shape
from ..model.operator import Crop, Operator, split_detector
from ..priors.fused_rule import FusedRule
from ..priors.learned import LearnedPrior, Rule, weights_for
from ..psf._model import PsfModel
from ..solve.haze import estimate_haze, with_lowest_frequencies
from ..solve.margin import extend, extend_spots, fade_out, layout
from ..solve.problem import TOLERANCE, Problem
from .detector import DetectorLikelihood
from .exposure import Exposure
from .light import Light
from .preparing import prepare

HAS_LAMP = True
COST = "adaptive fv"
# Sparse scenes settle slowly and get this tolerance, and haze gets a factor on either.
_SPARSE_TOLERANCE, _UNDER_HAZE = 0.01, 0.6
# Spots on black, where the noise is uneven, are slower still. Beyond this sparseness the tolerance
# is divided by the squared unevenness, in this unit and within this range.
_SPARSE, _UNEVEN, _DIVISORS = 20, 13, (1, 8)
# The margin's first values are a guess. The start does not undo weak low frequencies of the blur,
# which would turn that guess's error into haze. The width is in the Laplacian's symbol.
_GUESS_WIDTH = 0.03
_FAINT = 0.04  # of the least noise: a local mean under this is not taken for light
# How far to trust that spots end as their slope says. The rest allows for unseen ones beyond.
_ENDING = 0.8
_FADE = 4  # pixels over which the detail at a border is continued


def check(settings: Settings) -> None:
    """Every option has its effect here."""


def calibrate(
    samples: Sequence[np.ndarray],
    psf: np.ndarray,
    settings: Settings,
    origins: Sequence[Shape],
    model: PsfModel | None,
) -> Calibration:
    from ..calibrate.measure import measure  # numba is slow to import

    return replace(measure(samples, psf, settings, origins), psf_model=model)


def pose(
    frame: np.ndarray,
    psf: np.ndarray,
    settings: Settings,
    calibration: Calibration,
    origin: Shape | None,
) -> Problem:
    exposure, restoring = prepare(frame, psf, settings, calibration, origin)
    problem = Model.of(exposure).problem()
    return replace(
        problem, picture=lambda scene: restoring(problem.picture(scene)), notes=restoring.notes
    )


class Model:
    """One exposure on a grid, in the solver's units. `cell` is that of its haze's coarse grid."""

    def __init__(self, exposure: Exposure, rule: Rule, grid: Grid, cell: Shape | None) -> None:
        self.exposure, self.rule, self.grid, self.cell = exposure, rule, grid, cell
        self.crop = Crop(grid.shape, exposure.observed.shape)
        signal, smooth = exposure.observed, None
        if cell is not None:
            if coarse := exposure.settings.coarse:
                haze = coarse.haze(signal.shape, grid.shape)
            else:
                haze = estimate_haze(exposure.flat_fielded, exposure.psf, grid.shape, cell)
            background = haze.background
            signal = signal - (background if exposure.gain is None else exposure.gain * background)
            smooth, self.coarse_light = haze.scene, binned(self.crop.forward(haze.scene), cell)
            del haze, background
        self.likelihood = DetectorLikelihood(exposure, signal)
        operator = exposure.operator(grid)
        scene = self._wiener_estimate(operator, smooth)  # of G x, so its image is without G
        self._starts = [(scene, split_detector(operator)[2].forward(scene))]
        self.operator = operator @ Convolution(grid, rule.softening_gain(grid))

    @classmethod
    def of(cls, exposure: Exposure) -> Model:
        settings, psf = exposure.settings, exposure.psf
        shared = settings.coarse.cell if settings.coarse else None
        shape, cell = layout(exposure.observed.shape, psf, settings.boundary, shared)
        summary = summarise(psf, exposure.calibration)
        rule = FusedRule(weights_for(psf.ndim, summary.spottiness), summary, settings.strength)
        return cls(exposure, rule, Grid(shape, settings.workers), cell)

    def problem(self) -> Problem:
        known, tolerance = self.exposure.calibration, TOLERANCE
        if known.sparseness > _SPARSE:
            divisor = np.clip((known.unevenness / _UNEVEN) ** 2, *_DIVISORS)
            tolerance = _SPARSE_TOLERANCE / float(divisor)
        tolerance *= 1 if self.cell is None else _UNDER_HAZE
        prior, start = LearnedPrior(self.rule, self.grid), self._starts.pop
        parts = self.operator, self.likelihood, prior
        return Problem(self.grid, *parts, start, self.picture, tolerance)

    def _wiener_estimate(self, operator: Operator, smooth: np.ndarray | None) -> np.ndarray:
        """conj(H) Z / (abs(H)^2 + noise / scene), for what a smooth scene leaves unexplained."""
        grid, exposure, (_, gain, blur) = self.grid, self.exposure, split_detector(operator)
        seen = self.likelihood.signal
        if smooth is not None:
            seen = seen - operator.forward(smooth)
        seen = seen if gain is None else seen / gain
        if smooth is not None:
            image = fade_out(seen, grid.shape, _FADE)
        else:
            image = extend(seen, grid.shape)
            if (share := _ENDING * self.rule.summary.spottiness) and image.size > seen.size:
                dark = math.sqrt(exposure.calibration.least_variance)
                image += share * (extend_spots(seen, grid.shape, exposure.psf, dark) - image)
        if not isinstance(blur, Convolution):
            blur = Convolution.of(exposure.psf, grid)
        squared_otf, symbol = blur.gram_symbol(), laplacian_symbol(grid.shape)
        noise = exposure.calibration.spectrum.inverse_power(symbol) / self.rule.start_power
        if grid.shape != seen.shape:
            noise += np.square((1 - squared_otf) / (1 + symbol / _GUESS_WIDTH))
        scene = grid.filter(image, blur.otf.conj() / (squared_otf + (symbol > 0) * noise))
        return scene if smooth is None else scene + smooth

    def _softened(self, scene: np.ndarray) -> np.ndarray:
        return self.crop.forward(self.grid.filter(scene, self.rule.softening_gain(self.grid)))

    def estimate(self, scene: np.ndarray) -> np.ndarray:
        """G x within the frame."""
        if self.exposure.calibration.nonnegative:
            return np.maximum(self._softened(np.maximum(scene, 0)), 0)
        return self._softened(scene)

    def picture(self, scene: np.ndarray) -> np.ndarray:
        """The estimate, with the light that the data hold."""
        nonnegative = self.exposure.calibration.nonnegative
        image = self._with_its_light(scene) if nonnegative else np.asarray(self.estimate(scene))
        if self.cell is None:
            return image
        image = with_lowest_frequencies(image, self.coarse_light, self.cell)
        return image.clip(0 if nonnegative else -np.inf)

    def _with_its_light(self, scene: np.ndarray) -> np.ndarray:
        exposure = self.exposure
        faint = _FAINT * math.sqrt(exposure.calibration.least_variance)
        light = Light(self.likelihood.signal - np.asarray(self.operator.forward(scene)), exposure)
        if self.cell is None:
            image = light.clip(np.asarray(self._softened(scene)))
        else:  # under haze the threshold would eat dim spots, and the coarse scene sets the mean
            image = np.asarray(self.estimate(scene))
        return light.restored(image, faint)


def haze_cell(shape: Shape, psf: np.ndarray, settings: Settings) -> Shape | None:
    return layout(shape, psf, settings.boundary)[1]


def bytes_needed(
    shape: Shape, psf: np.ndarray, settings: Settings, model: PsfModel | None, images: int
) -> int:
    """Measured by tests/solver/test_memory.py."""
    grid, _ = layout(shape, psf, settings.boundary)
    voxel = 12 * len(shape) + 28  # the bands and their variances; the other splits and spectra
    voxel += 14 * settings.stepwise  # to make an image while the solver holds all that
    if model and model.varies_with_depth:
        voxel += 64 * len(shape) + 20  # `plain` keeps several copies of the bands
    blocks = 28 * settings.workers * (2 * BLOCK + math.prod(grid[1:]))
    images *= settings.stepwise  # by the last iteration the solver has made room for them
    return voxel * math.prod(grid) + 18 * math.prod(shape) + blocks + images
