"""The default: least squares with a convex cost whose weights a learned rule sets.

The weights are set five times, each time from the estimate so far. Then they are fixed, and ADMM
goes on until its steps are small. docs/method.md says how near that is to the minimum.
"""

from __future__ import annotations

import math
from collections.abc import Generator, Iterator
from contextlib import closing
from itertools import islice

import numpy as np

from ..calibrate.calibration import Calibration, Settings
from ..calibrate.spectrum import laplacian_symbol
from ..calibrate.summary import summarise
from ..model.cells import binned
from ..model.convolution import Convolution
from ..model.grid import BLOCK, Grid, Shape
from ..model.misfit import Misfit
from ..model.operator import Crop, Identity, Operator
from ..priors.fused_rule import FusedRule
from ..priors.learned import STEPS, Rule, weights_for
from ..priors.weighted import Differences, NonNegative, WeightedSquares
from ..solve.admm import State, Term
from ..solve.fused import Figures, Solver, fused, plain
from ..solve.haze import estimate_haze, haze_error, with_glow
from ..solve.margin import extend, extend_spots, fade_out, layout
from ._light import Light
from .problem import Iterate, Problem

COST = "adaptive fv"
_LEAST_ITERATIONS, _MOST_ITERATIONS = sum(STEPS) + 5, 150
# A step under this share of the distance from the observed image ends the run: waiting longer
# gains about 0.1 dB. Sparse scenes settle slowly and get the second share, and haze a factor.
_TOLERANCE, _SPARSE_TOLERANCE, _UNDER_HAZE = 0.04, 0.01, 0.6
_LATE, _DOUBLING = 28, 8  # from this iteration on a smaller share doubles every 8
# Spots on black, where the noise is uneven, are slower still. Beyond this sparseness their share
# is divided by the squared unevenness, in this unit and within this range.
_SPARSE, _UNEVEN, _PATIENCE = 20, 13, (1, 8)
_LEAST_DISTANCE = 0.1  # rms, in noise sigmas: so that a frame with nothing to restore converges
# The margin's first values are a guess. The start does not undo weak low frequencies of the blur,
# which would turn that guess's error into haze. The width is in the Laplacian's symbol.
_GUESS_WIDTH = 0.03
_FAINT = 0.04  # of the least noise: a local mean under this is not taken for light
# How far to trust that spots end as their slope says. The rest allows for unseen ones beyond.
_ENDING = 0.8
_FADE = 4  # pixels over which the detail at a border is continued


def run(problem: Problem) -> Iterator[Iterate]:
    settings = problem.settings
    shared = settings.coarse.cell if settings.coarse else None
    shape, cell = layout(problem.observed.shape, problem.psf, settings.boundary, shared)
    summary = summarise(problem.psf, problem.calibration)
    rule = FusedRule(weights_for(problem.psf.ndim, summary.spottiness), summary, settings.strength)
    solver = Reweighted(problem, rule, Grid(shape, settings.workers), cell)
    limit, size = settings.max_iterations or _MOST_ITERATIONS, problem.observed.size
    measured = max(int(np.count_nonzero(problem.precision > 0)), 1)
    steps = solver.iterate(fused if isinstance(solver.blur, Convolution) else plain)
    for count, figures in enumerate(islice(steps, limit), 1):
        change = figures.step / math.hypot(figures.distance, _LEAST_DISTANCE * math.sqrt(size))
        tolerance = _tolerance(count, problem.calibration, hazy=cell is not None)
        converged = count >= _LEAST_ITERATIONS and change < tolerance
        progress = max(1 - math.exp(-(((count - 1) / 15) ** 1.5)), count / limit, converged)
        misfit, cost = 2 * figures.misfit / measured, figures.cost / solver.grid.size
        if converged or count == limit:
            steps.close()
            solver.finish()
        yield Iterate(solver.image, misfit, cost, change, float(progress), converged)
        if converged:
            return


def _tolerance(count: int, known: Calibration, hazy: bool) -> float:
    share = _TOLERANCE
    if known.sparseness > _SPARSE:
        share = _SPARSE_TOLERANCE / float(np.clip((known.unevenness / _UNEVEN) ** 2, *_PATIENCE))
    share *= _UNDER_HAZE if hazy else 1
    return min(share * 2 ** (max(count - _LATE, 0) / _DOUBLING), _TOLERANCE)


class Reweighted:
    """Minimises misfit(H G x) + cost(x), over x >= 0 if the data call for it.

    G is a softening of under a pixel, and the result is G x.
    """

    def __init__(self, problem: Problem, rule: Rule, grid: Grid, cell: Shape | None) -> None:
        self.problem, self.rule, self.grid, self.cell = problem, rule, grid, cell
        self.crop = Crop(grid.shape, problem.observed.shape)
        self.target, smooth = problem.flat_fielded, None  # what H G x should give
        if cell is not None:
            if coarse := problem.settings.coarse:
                haze = coarse.haze(self.target.shape, grid.shape)
            else:
                haze = estimate_haze(self.target, problem.psf, grid.shape, cell)
            self.target, smooth = self.target - haze.background, haze.scene
            self.glow = binned(self.crop.forward(smooth), cell)
        blur = problem.blur(grid)
        scene = self._start(blur, smooth)
        # The bands start where a cost that halves them would hold them.
        splits = [blur.forward(scene), Differences(grid).forward(2 * scene)]
        self.state = State(scene, splits + [scene.copy()] * problem.calibration.nonnegative)
        self.blur = blur @ Convolution(grid, rule.softening_gain(grid))

    def _start(self, blur: Operator, smooth: np.ndarray | None) -> np.ndarray:
        """A Wiener estimate, of what a smooth scene leaves unexplained if there is one."""
        grid, problem = self.grid, self.problem
        if smooth is None:
            image = extend(self.target, grid.shape)
            if (share := _ENDING * self.rule.summary.spottiness) and image.size > self.target.size:
                dark = math.sqrt(problem.calibration.least_variance)
                image += share * (extend_spots(self.target, grid.shape, problem.psf, dark) - image)
        else:
            residual = self.target - self.crop.forward(blur.forward(smooth))
            image = fade_out(residual, grid.shape, _FADE)
        middle = blur if isinstance(blur, Convolution) else Convolution.of(problem.psf, grid)
        passed, symbol = middle.gram_symbol(), laplacian_symbol(grid.shape)
        noise = problem.calibration.spectrum.inverse_power(symbol) / self.rule.start_power
        if grid.shape != problem.observed.shape:
            noise += np.square((1 - passed) / (1 + symbol / _GUESS_WIDTH))
        scene = grid.filter(image, middle.otf.conj() / (passed + (symbol > 0) * noise))
        return scene if smooth is None else scene + smooth

    def fit(self) -> np.ndarray:
        """H G x within the frame."""
        return self.crop.forward(self.blur.forward(self.state.scene))

    def _misfit(self, stage: int) -> Misfit:
        """With photon noise at the level of the fit, which is far less noisy than the data."""
        problem, gain = self.problem, 1 if self.problem.gain is None else self.problem.gain
        precision = problem.precision
        line, mends_haze = problem.calibration.variance_line(), self.cell is not None and stage > 0
        if line or mends_haze:
            excess = (
                self.fit() if stage else self.crop.forward(self.state.splits[0])
            ) - self.target
        if self.cell is not None and mends_haze:
            error = haze_error(np.asarray(excess), self.cell)
            self.target += error
            excess -= error
            del error
        if line:
            variance = excess
            variance *= gain
            variance += problem.observed
            variance *= line[0]
            variance += line[1]
            precision = np.divide(
                precision, np.maximum(variance, line[2], out=variance), out=variance
            )
        if problem.gain is not None:
            precision = precision * np.square(gain)
        return Misfit(self.target, precision, problem.saturated)

    def iterate(self, solver: Solver) -> Generator[Figures, None, None]:
        """Without end. `terms` is the convex problem of the current stage."""
        grid, rule, state = self.grid, self.rule, self.state
        variances = None
        for number, (stage, steps) in enumerate(zip(rule.stages, [*STEPS, None], strict=True)):
            self.terms: list[Term] = []
            if number % 2 == 0:  # it takes two transforms, and changes little from stage to stage
                misfit = self._misfit(number)
            variances = rule.variances(
                grid, number, state.splits[1], variances, state.scene, misfit.precision
            )
            penalties = stage.band_penalties.reshape(-1, *(1,) * len(grid.shape))
            self.terms = [
                Term(misfit, self.blur, stage.data_penalty),
                Term(WeightedSquares(variances), Differences(grid), penalties),
                Term(NonNegative(), Identity(grid.shape), stage.sign_penalty),
            ][: len(state.splits)]
            with closing(solver(self.terms, state, grid)) as iterations:
                yield from islice(iterations, steps)
            if number % 2:  # so that two are not held at the run's peak of memory
                del misfit

    def finish(self) -> None:
        """Let go of all that only further iterations would need."""
        self.terms, self.state.splits = [], []

    def _softened(self, scene: np.ndarray) -> np.ndarray:
        return self.crop.forward(self.grid.filter(scene, self.rule.softening_gain(self.grid)))

    def estimate(self) -> np.ndarray:
        """G x within the frame."""
        if self.problem.calibration.nonnegative:
            return np.maximum(self._softened(np.maximum(self.state.scene, 0)), 0)
        return self._softened(self.state.scene)

    def image(self) -> np.ndarray:
        """The estimate, with the light that the data hold."""
        nonnegative = self.problem.calibration.nonnegative
        image = self._with_its_light() if nonnegative else self.estimate()
        if self.cell is None:
            return image
        return with_glow(image, self.glow, self.cell).clip(0 if nonnegative else -np.inf)

    def _with_its_light(self) -> np.ndarray:
        problem = self.problem
        faint = _FAINT * math.sqrt(problem.calibration.least_variance)
        light = Light(self.target - self.fit(), problem)
        scene = np.maximum(self.state.scene, 0)
        if self.cell is None:  # under haze the threshold would eat dim spots; the glow does its job
            scene[problem.frame] = light.clip(self.state.scene[problem.frame])
        scene = self._softened(scene)
        if self.rule.summary.spottiness:  # a narrow Gaussian has negative lobes on the grid
            scene = light.clip(scene)
        return light.restored(np.maximum(scene, 0, out=scene), faint)


def bytes_needed(shape: Shape, psf: np.ndarray, settings: Settings, varying: bool) -> int:
    """Measured by tests/solver/test_memory.py."""
    grid, _ = layout(shape, psf, settings.boundary)
    voxel = 12 * len(shape) + 28  # the bands and their variances; the other splits and spectra
    voxel += 14 * settings.stepwise  # to make an image while the solver holds all that
    voxel += (64 * len(shape) + 20) * varying  # `plain` keeps several copies of the bands
    blocks = 28 * settings.workers * (2 * BLOCK + math.prod(grid[1:]))
    return voxel * math.prod(grid) + 18 * math.prod(shape) + blocks
