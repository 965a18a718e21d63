"""The one loop, and the one stop, that solve every instrument's problem.

In each stage the likelihood and the prior are replaced by weighted squares around the estimate so
far, and ADMM takes a few steps on their sum. In the last stage they stay fixed, so the problem is
convex, and ADMM goes on until its steps are small.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from ..model.convolution import Convolution
from ..model.operator import Identity, split_detector
from ..priors.weighted import Differences, NonNegative
from .admm import Term, Variables
from .fused import Figures, Solver, fused, plain
from .problem import TOLERANCE, Problem

LEAST_FIXED_STEPS, _MOST_ITERATIONS = 5, 150
_LATE, _DOUBLING = 28, 8  # from this iteration on, a smaller tolerance doubles every 8
_LEAST_DISTANCE = 0.1  # rms, in noise sigmas: so that a frame with nothing to restore converges


@dataclass(frozen=True)
class Iterate:
    """The state of a method after one iteration."""

    image: Callable[[], np.ndarray]  # of the frame's shape; valid until the next iteration
    misfit: float  # mean squared residual over the noise variance: about 1 for a good fit
    cost: float  # the cost of the estimate, for each pixel
    change: float  # the relative size of this iteration's step
    progress: float  # a guess at the share of the run that is done, from 0 to 1
    converged: bool
    notes: tuple[str, ...] = ()  # sentences on what was corrected in this frame


class Loop:
    """`terms` is the convex problem of the current stage."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.terms = problem, list[Term]()
        # What acts on each pixel alone is exact inside the misfit, and ADMM sees only the rest.
        self.detector, self.gain, self.blur = split_detector(problem.operator)
        scene, blurred = problem.start()
        blurred = self.blur.forward(scene) if blurred is None else blurred
        # The bands start where a cost that halves them would hold them.
        splits = [blurred, Differences(problem.grid).forward(2 * scene)]
        self.variables = Variables(scene, splits + [scene.copy()] * problem.prior.nonnegative)

    def _terms(self, stage: int) -> list[Term]:
        problem, grid, variables = self.problem, self.problem.grid, self.variables

        def expected() -> np.ndarray:
            blurred = self.blur.forward(variables.scene) if stage else variables.splits[0]
            return self.detector.forward(blurred)

        misfit = problem.likelihood.misfit(stage, variables.scene, expected).before(self.gain)
        weights = problem.prior.weigh(stage, variables.scene, variables.splits[1], misfit.precision)
        if weights.trust is not None:
            misfit = replace(misfit, precision=weights.trust * misfit.precision)
        return [
            Term(misfit, self.blur, weights.data_rho),
            Term(weights.cost, Differences(grid), weights.band_rho),
            Term(NonNegative(), Identity(grid.shape), weights.sign_rho),
        ][: len(variables.splits)]

    def iterate(self, solver: Solver | None = None) -> Generator[Figures, None, None]:
        """Without end."""
        grid = self.problem.grid
        if solver is None:
            is_filter = isinstance(self.blur, Convolution) and not grid.complex_valued
            solver = fused if is_filter else plain
        for stage, steps in enumerate([*self.problem.prior.steps, None]):
            self.terms = []  # so that two stages' weights are not held at once
            self.terms = self._terms(stage)
            with closing(solver(self.terms, self.variables, grid)) as iterations:
                yield from islice(iterations, steps)

    def picture(self) -> np.ndarray:
        return self.problem.picture(self.variables.scene)


def solve(problem: Problem, max_iterations: int | None = None) -> Iterator[Iterate]:
    loop, limit = Loop(problem), max_iterations or _MOST_ITERATIONS
    least_count = sum(problem.prior.steps) + LEAST_FIXED_STEPS
    least_distance = _LEAST_DISTANCE * math.sqrt(math.prod(problem.operator.output_shape))
    steps, samples = loop.iterate(), max(problem.likelihood.samples, 1)
    for count, figures in enumerate(islice(steps, limit), 1):
        change = figures.step / math.hypot(figures.distance, least_distance)
        tolerance = min(problem.tolerance * 2 ** (max(count - _LATE, 0) / _DOUBLING), TOLERANCE)
        converged = count >= least_count and change < tolerance
        progress = max(1 - math.exp(-(((count - 1) / 15) ** 1.5)), count / limit, converged)
        if converged or count == limit:  # let go of all that only further iterations would need
            steps.close()
            loop.terms, loop.variables.splits = [], []
            problem.likelihood.release()
            problem.prior.release()
        misfit, cost = 2 * figures.misfit / samples, figures.cost / problem.grid.size
        yield Iterate(loop.picture, misfit, cost, change, float(progress), converged, problem.notes)
        if converged:
            return
