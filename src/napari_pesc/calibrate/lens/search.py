"""Adjust the lens and a sparse scene by turns.

As in Soulez et al., ISBI 2012, the PSF is always that of a pupil, so it cannot shrink to a point.
The scene's threshold starts high, so that the brightest details speak first. The kernel's norm
is held after whitening, which keeps that threshold from favouring a sharp lens or a blurred one.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from .crops import Crops
from .model import LensModel
from .scene import Scene
from .selection import FINE_GRAIN, agreed
from .unknowns import GRAIN, STRETCHES, Unknowns

# Tuned on simulated spots, fibres, vesicles and nuclei under lenses of NA 0.75 to 1.4.
_THRESHOLDS = (3, 2.5, 2.2, 2)  # deviations, in each stage; under 2 the scene fits noise
_FRESH_DERIVATIVES = (0, 1, 2)  # stages
_TESTS = ((0, 2), (1, 1), (2, 1), (3, 3))  # stages and turns at which held unknowns may be freed
_TURNS, _SCENE_STEPS = 6, 3  # in a stage, and in a turn
_RELAXATION, _MOMENTUM = 1.5, 0.5
_MOST_EXCESS = 1.6  # of the true curvature: the relaxed steps diverge from about 2
_OVERDISPERSION = 10.0  # the misfit overstates the evidence, as it takes the scene to be known
# The scale of Laplace's prior on a stretch below 1. Its steady pull leaves the PSF only as narrow
# as the image demands: a scene that is still blurred always asks for a narrower one.
_NARROWING = 0.05
STAGES = len(_THRESHOLDS)


class Search:
    """Gauss-Newton steps on the unknowns, between steps on the scene."""

    def __init__(
        self,
        textbook: LensModel,
        crops: Crops,
        workers: int,
        stretch: Sequence[float] | None = None,
    ) -> None:
        """`stretch` is that of an earlier search, to start from."""
        planes = crops.spectrum.shape[1] * crops.stride
        self.unknowns = unknowns = Unknowns(textbook, crops.steps, planes, crops.middle)
        cutoff = 1 / unknowns.microscope.period
        self.scene = Scene(crops, unknowns.window, unknowns.knots, cutoff, workers)
        self.values = unknowns.column("usual").astype(float)
        self._means = self.values.copy()  # of the prior
        self._stages = unknowns.column("stage")  # from which each is fitted
        if stretch is not None:
            sizes = dict(zip(STRETCHES, np.log(stretch), strict=True), fill=1.0)
            for name in sizes.keys() & unknowns.index:
                self.values[unknowns.index[name]] = sizes[name]
                self._stages[unknowns.index[name]] = 2  # once the scene is sharp
        self.free = ~unknowns.column("held")
        self.velocity = np.zeros_like(self.values)
        self.evidence = 0.0  # the squared signal-to-noise ratio of all that the scene explains
        # A real transform leaves out half of the frequencies.
        width = unknowns.window[2]
        self._twice = np.where(2 * np.arange(width // 2 + 1) % width, 2, 1).astype(np.float32)
        self._twice /= math.prod(unknowns.window)
        self._stiffness = 1.0  # the true curvature over the estimated one
        self._norm: float | None = None
        self._set_kernels()

    def _whitened_norm(self, spectrum: np.ndarray) -> float:
        return math.sqrt(np.sum(np.square(np.abs(spectrum) * self.scene.whitening) * self._twice))

    def _set_kernels(self) -> None:
        unknowns = self.unknowns
        self._lenses = [unknowns.lens_spectrum(self.values, knot) for knot in unknowns.knots]
        grain = unknowns.grain_spectrum(self.values)
        self._filters = [
            grain / float(abs(lens[0, 0, 0]))
            if self._norm is None
            else grain * (self._norm / self._whitened_norm(lens * grain))
            for lens in self._lenses
        ]
        self._kernels = [a * b for a, b in zip(self._lenses, self._filters, strict=True)]
        self.scene.set_kernels(self._kernels)

    def run(self, stage: int = STAGES) -> Iterator[float]:
        """One stage, at one threshold. Yields the share of it that is done."""
        scene, threshold = self.scene, _THRESHOLDS[min(stage, STAGES - 1)]
        scene.measure_remainder(threshold)
        if stage == 0:
            yield from self._choose_start()
            self._set_kernels()
            scene.measure_remainder(threshold)
        if 1 < stage < STAGES and self.unknowns.stack and self.values[:2].sum() < FINE_GRAIN:
            self.free[:] = True  # such a scene cannot imitate a lens, and one bead is enough
        self._norm = self._whitened_norm(self._kernels[len(self._kernels) // 2])
        self._set_kernels()
        if stage in _FRESH_DERIVATIVES:
            yield from self._differentiate(stage)
        yield from self._turns(stage)

    def fork(self) -> Search:
        """A search that goes on from here by itself."""
        other = copy.copy(self)
        other.scene, other.free = self.scene.fork(), self.free.copy()
        other.values, other.velocity = self.values.copy(), self.velocity.copy()
        other._derivatives = []  # they are large, and `adjust` makes its own
        return other

    def restrict(self, values: np.ndarray, kept: np.ndarray) -> None:
        """Go on from `values`, with the textbook's lens but for the unknowns that are `kept`."""
        self.free = kept | (self.unknowns.column("group") == "scene")
        self._stages = np.where(self.free, 0, np.inf)
        self.values = self.unknowns.restricted(values, self.free)
        self.velocity[:] = 0
        # Else the prior would pull what was just found back, where the grain can stand in for it.
        self._means = np.where(kept, self.values, self._means)
        self._set_kernels()

    def adjust(self) -> Iterator[float]:
        """One more stage, under the weights as they are."""
        yield from self._differentiate(STAGES)
        yield from self._turns(STAGES)

    def _turns(self, stage: int) -> Iterator[float]:
        scene = self.scene
        for turn in range(_TURNS):
            if turn % 2 == 0:
                scene.reweight()
            scene.improve(_SCENE_STEPS * (2 if stage == turn == 0 else 1))
            if turn in (0, 2):
                self._powers = scene.powers()
            self._step(test=(stage, turn) in _TESTS)
            yield (turn + 1) / _TURNS

    def _choose_start(self) -> Iterator[float]:
        """Strong spherical aberration splits the focus, which no small step would find."""
        unknowns = self.unknowns

        def skewness(values: np.ndarray) -> float:
            return self.scene.skewness(unknowns.lens_spectrum(values, 0.0))

        stated = unknowns.textbook.description
        if unknowns.mismatch and stated.depth is not None:
            if stated.towards_coverslip is None:
                ways = {}
                for towards in (False, True):
                    told = replace(
                        unknowns.textbook, description=replace(stated, towards_coverslip=towards)
                    )
                    unknowns.textbook = replace(told.textbook(), description=stated)
                    ways[unknowns.textbook] = skewness(self.values)
                unknowns.textbook = max(ways, key=ways.__getitem__)
            return
        if not unknowns.stack:
            return
        if unknowns.mismatch:
            index = unknowns.index["depth"]
            sizes = np.array([0.5, 1, 1.6, 2.3, 3.2, 4.5]) / unknowns.radians_per_depth()
        else:
            index, sizes = unknowns.index["phase 12"], np.array([0.7, 1.05, 1.4])
        unknown, trial = unknowns.all[index], self.values.copy()
        best = flat = skewness(trial)
        for size in sizes:
            scores = {}
            for trial[index] in (size, -size):
                scores[trial[index]] = skewness(trial)
            # The mirrored PSF has the same power spectrum, so only real asymmetry can beat it.
            for value, score in scores.items():
                clear = score > 1.25 * max(flat, scores[-value], 0.1)
                if clear and score > best and unknown.low <= value <= unknown.high:
                    best, self.values[index] = score, value
            yield 0.0

    def _differentiate(self, stage: int) -> Iterator[float]:
        """The lens's derivatives. They need not be fresh for the fit to end at the right place."""
        unknowns = self.unknowns
        self.active = np.flatnonzero(self._stages <= stage)
        self._derivatives: list[np.ndarray] = []
        for knot, lens in zip(unknowns.knots, self._lenses, strict=True):
            rows = np.empty((len(self.active) + 1, *lens.shape), np.complex64)
            for row, index in enumerate(self.active[len(GRAIN) :], len(GRAIN)):
                if (ramp := unknowns.ramps.get(index)) is not None:
                    rows[row] = lens * ramp
                    continue
                moved, step = self.values.copy(), unknowns.all[index].step
                moved[index] += step
                rows[row] = (unknowns.lens_spectrum(moved, knot) - lens) / np.float32(step)
                if row % 16 == 0:
                    yield 0.0
            self._derivatives.append(rows)
        yield 0.0

    def _normal_equations(self) -> tuple[np.ndarray, np.ndarray]:
        unknowns = self.unknowns
        grain = unknowns.grain_spectrum(self.values) + np.float32(1e-20)
        nudged = self.values[: len(GRAIN)] + np.diag([unknown.step for unknown in GRAIN])
        changes = [
            (unknowns.grain_spectrum(values) / grain - 1) / unknown.step
            for values, unknown in zip(nudged, GRAIN, strict=True)
        ]
        count = len(self.active)
        descent, curvature, self.evidence = np.zeros(count), np.zeros((count, count)), 0.0
        for knot, towards in enumerate(self.scene.descents()):
            rows, lens, blur = self._derivatives[knot], self._lenses[knot], self._filters[knot]
            rows[: len(GRAIN)], rows[-1] = lens * np.array(changes), lens
            slope = self._overlaps(knot, towards)
            growth = self._overlaps(knot, lens * blur * np.square(self.scene.whitening))
            descent += slope[:-1] - growth[:-1] * slope[-1] / growth[-1]  # at a constant norm
            scaled = rows * (blur * np.sqrt(self._powers[knot] * self._twice))
            flat = scaled.reshape(count + 1, -1).view(np.float32)
            gram = (flat @ flat.T).astype(float)
            self.evidence += gram[-1, -1]
            # The scene takes up any change of gain.
            curvature += gram[:-1, :-1] - np.outer(gram[-1, :-1], gram[-1, :-1]) / (
                gram[-1, -1] + 1e-30
            )
        return descent, curvature

    def _free_agreed(self, curvature: np.ndarray) -> None:
        middle = len(self._lenses) // 2
        early = np.flatnonzero(self.unknowns.column("stage")[self.active] < 2)  # the rest are small
        rows, blur = self._derivatives[middle], self._filters[middle]
        descents = np.array([self.scene.descents_by_block(rows[i] * blur) for i in (*early, -1)])
        growth = self._overlaps(middle, rows[-1] * blur * np.square(self.scene.whitening))
        descents = descents[:-1] - np.outer(growth[early] / growth[-1], descents[-1]).astype(float)
        groups, free = self.unknowns.column("group"), self.free[self.active[early]]
        tested, curvature = groups[self.active[early]], curvature[np.ix_(early, early)]
        for group in dict.fromkeys(tested[~free]):
            if agreed(descents, curvature, free, tested == group):
                self.free[groups == group] = True

    def _overlaps(self, knot: int, spectrum: np.ndarray) -> np.ndarray:
        """The inner product of each of the kernel's derivatives, and last of itself, with this."""
        rows = self._derivatives[knot]
        weighted = spectrum * self._filters[knot] * self._twice
        return rows.reshape(len(rows), -1).view(np.float32) @ weighted.ravel().view(np.float32)

    def _step(self, test: bool) -> None:
        unknowns, active = self.unknowns, self.active
        descent, self.curvature = self._normal_equations()
        low, high, spread, step = (
            unknowns.column(field)[active] for field in ("low", "high", "spread", "step")
        )
        values = self.values[active]
        narrowed = np.isin(unknowns.column("group")[active], STRETCHES) & (values < 0)
        laplace = np.sqrt(_NARROWING * np.hypot(_NARROWING, values))  # the Gaussian with its slope
        spread = np.where(narrowed, laplace, spread)
        prior = (
            np.where(unknowns.column("group")[active] == "scene", 1, _OVERDISPERSION) / spread**2
        )
        descent -= prior * (values - np.where(narrowed, 0, self._means[active]))
        matrix = self._stiffness * (self.curvature + np.diag(0.02 * np.diag(self.curvature)))
        matrix += np.diag(prior)
        if test and not self.free.all():
            self._free_agreed(matrix)
        bounded = ((values <= low) & (descent < 0)) | ((values >= high) & (descent > 0))
        free = self.free[active] & ~bounded
        change = np.zeros(len(active))
        change[free] = np.linalg.solve(matrix[np.ix_(free, free)], descent[free])
        # The scene takes up most of each change, so plain steps would creep.
        velocity = _MOMENTUM * self.velocity[active] + _RELAXATION * change
        velocity /= max(1, np.abs(velocity / step).max() / 10)
        velocity = np.clip(values + velocity, low, high) - values
        self._move(values, velocity)
        # The curvature is an estimate, and too low where a few bright spots have dark surroundings.
        excess = self.scene.image_change() / (velocity @ matrix @ velocity + 1e-30)
        if excess > _MOST_EXCESS:
            self._move(values, velocity / excess)
            self._stiffness *= math.sqrt(excess)
        elif excess < 1 / _MOST_EXCESS:
            self._stiffness = max(self._stiffness / math.sqrt(_MOST_EXCESS), 1.0)

    def _move(self, start: np.ndarray, velocity: np.ndarray) -> None:
        self.values[self.active], self.velocity[self.active] = start + velocity, velocity
        self._set_kernels()
