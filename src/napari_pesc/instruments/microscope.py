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
from ..model.operator import Composition, Crop, Operator, split_detector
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
from .whitening import whitened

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
_ROUNDS = 3  # of correcting the start by its residual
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
    model = Model.of(exposure)
    problem, restoring = model.problem(), replace(restoring, calibration=model.exposure.calibration)
    return replace(
        problem, picture=lambda scene: restoring(problem.picture(scene)), notes=restoring.notes
    )


def _layout(exposure: Exposure) -> tuple[Shape, Shape | None]:
    settings = exposure.settings
    shared = settings.coarse.cell if settings.coarse else None
    return layout(exposure.observed.shape, exposure.psf, settings.boundary, shared)


def _less_haze(
    exposure: Exposure, shape: Shape, cell: Shape | None
) -> tuple[np.ndarray, np.ndarray | None]:
    """The frame less the haze that a grid of this shape has no room for, and a smooth scene."""
    if cell is None:
        return exposure.observed, None
    if coarse := exposure.settings.coarse:
        haze = coarse.haze(exposure.observed.shape, shape)
    else:
        haze = estimate_haze(exposure.flat_fielded, exposure.psf, shape, cell)
    background = haze.background if exposure.gain is None else exposure.gain * haze.background
    return exposure.observed - background, haze.scene


def on_the_defaults_grid(exposure: Exposure) -> Exposure:
    """For another method that has to keep within the default's memory."""
    shape, cell = _layout(exposure)
    return replace(exposure, observed=_less_haze(exposure, shape, cell)[0], grid_shape=shape)


class Model:
    """One exposure on a grid, in the solver's units. `cell` is that of its haze's coarse grid."""

    def __init__(self, exposure: Exposure, rule: Rule, grid: Grid, cell: Shape | None) -> None:
        self.exposure, self.rule, self.grid, self.cell = exposure, rule, grid, cell
        self.crop = Crop(grid.shape, exposure.observed.shape)
        signal, smooth = _less_haze(exposure, grid.shape, cell)
        if cell is not None and smooth is not None:
            self.coarse_light = binned(self.crop.forward(smooth), cell)
        self.likelihood = DetectorLikelihood(exposure, signal, cell)
        operator = exposure.operator(grid)
        scene = self._wiener_estimate(operator, smooth)  # of G x, so its image is without G
        self._starts = [(scene, split_detector(operator)[2].forward(scene))]
        self.operator = operator @ Convolution(grid, rule.softening_gain(grid))

    @classmethod
    def of(cls, exposure: Exposure) -> Model:
        """Under the PSF that is believed, and with white noise."""
        settings, psf, caution = exposure.settings, exposure.psf, exposure.calibration.caution
        shape, cell = _layout(exposure)
        exposure = whitened(exposure.with_psf(caution.narrowed))
        summary, strength = summarise(exposure.psf, exposure.calibration), settings.strength
        rule = FusedRule(
            weights_for(psf.ndim, summary.spottiness), summary, strength * caution.smoothing
        )
        return cls(exposure, rule, Grid(shape, settings.workers), cell)

    def problem(self) -> Problem:
        known, tolerance = self.exposure.calibration, TOLERANCE
        if known.sparseness > _SPARSE:
            divisor = np.clip((known.unevenness / _UNEVEN) ** 2, *_DIVISORS)
            tolerance = _SPARSE_TOLERANCE / float(divisor)
        tolerance *= 1 if self.cell is None else _UNDER_HAZE
        prior, start = LearnedPrior(self.rule, self.grid, known.caution.damping), self._starts.pop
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
        rounds = _ROUNDS * isinstance(blur, Composition)  # if it does more than the PSF knows of
        if not isinstance(blur, Convolution):
            blur = Convolution.of(exposure.psf, grid)
        squared_otf, symbol = blur.gram_symbol(), laplacian_symbol(grid.shape)
        noise = exposure.calibration.spectrum.inverse_power(symbol) / self.rule.start_power
        damping = self.rule.start_damping + exposure.calibration.caution.damping
        noise += damping * np.maximum(1 - squared_otf, 0)
        if grid.shape != seen.shape:
            noise += np.square((1 - squared_otf) / (1 + symbol / _GUESS_WIDTH))
        wiener = blur.otf.conj() / (squared_otf + (symbol > 0) * noise)
        scene = grid.filter(image, wiener)
        for _ in range(rounds):
            left = seen - operator.forward(scene) / (1 if gain is None else gain)
            scene = scene + grid.filter(fade_out(left, grid.shape, _FADE), wiener)
        return scene if smooth is None else scene + smooth

    def softened(self, scene: np.ndarray) -> np.ndarray:
        """G x within the frame."""
        return self.crop.forward(self.grid.filter(scene, self.rule.softening_gain(self.grid)))

    def picture(self, scene: np.ndarray) -> np.ndarray:
        """G x, with the light that the data hold."""
        known, image = self.exposure.calibration, np.asarray(self.softened(scene))
        if known.nonnegative:
            residual = self.likelihood.signal - np.asarray(self.operator.forward(scene))
            light = Light(residual, self.exposure)
            del residual
            # Under haze the threshold would eat dim spots, and the coarse scene sets the mean.
            image = light.clip(image) if self.cell is None else np.maximum(image, 0)
            image = light.restored(image, _FAINT * math.sqrt(known.least_variance))
        if self.cell is None:
            return image
        image = with_lowest_frequencies(image, self.coarse_light, self.cell)
        return image.clip(0 if known.nonnegative else -np.inf)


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
