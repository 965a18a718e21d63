"""A cost as a function of the image: its value, its slope and its epigraph's nearest point."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError, PescWarning
from ..model.grid import Grid
from ..model.likelihood import Misfit
from ..model.operator import Identity
from ..priors import check
from ..priors.bands import Bands, subgradient
from ..priors.protocol import Cost
from ..solve.admm import norm
from ..solve.tuned import TunedAdmm
from .sets import Point, finite_array

MAX_STEPS = 20000
MAX_PLANES = 1000


class BandFunction:
    """scale * f(w), for a cost that follows the protocol."""

    def __init__(
        self, cost: Cost, scale: float, spacing: Sequence[float] | None, boundary: str
    ) -> None:
        if boundary not in ("open", "periodic"):
            raise InputError(f'The boundary is {boundary!r}. Give "open" or "periodic".')
        self.spacing = None if spacing is None else finite_array(spacing, "spacing")
        if self.spacing is not None and self.spacing.min() <= 0:
            raise InputError(f"The spacing is {spacing}. Give sizes above zero.")
        self.cost, self.scale, self.boundary = cost, scale, boundary
        self._last: Bands | None = None

    def _bands(self, shape: tuple[int, ...]) -> Bands:
        if self._last is None or self._last.shape != shape:
            sizes = np.ones(len(shape)) if self.spacing is None else self.spacing
            if sizes.shape != (len(shape),):
                raise InputError(f"Give one spacing for each axis of the image, of shape {shape}.")
            spacing = tuple((sizes / sizes.min()).tolist())
            check(self.cost, spacing, shape)
            scene = [range(n) for n in shape] if self.boundary == "open" else None
            self._last = Bands(self.cost, Grid(shape), spacing, scene)
        return self._last

    def value(self, w: np.ndarray) -> float:
        bands = self._bands(w.shape)
        return self.scale * self.cost.value(bands.cut(bands.forward(w)))

    def slope(self, w: np.ndarray) -> np.ndarray:
        bands = self._bands(w.shape)
        slope = subgradient(self.cost, bands.cut(bands.forward(w)))
        return self.scale * bands.adjoint(bands.cut(slope))

    def nearest(self, v: Point, tolerance: float) -> np.ndarray:
        """The w that minimises |w - v|^2 + (its epigraph's height above v)^2."""
        bands, climb = self._bands(v.w.shape), _Climb(self.cost, self.scale, v.y)
        if [kernel.ravel().tolist() for kernel in bands.kernels] == [[1]]:
            return climb.prox(v.w[None], 1.0)[0]
        distance = Misfit(v.w, np.ones_like(v.w))
        solver = TunedAdmm(bands.grid, v.w, distance, Identity(bands.shape), climb, bands, 1.0)
        for _ in range(MAX_STEPS):
            solver.step()
            if solver.gap <= tolerance * (norm(v.w) or 1.0):
                return solver.scene
        _warn_unfinished(f"{MAX_STEPS} steps")
        return solver.scene


@dataclass
class _Climb:
    """Half the square of how far scale * g(bands) lies above `floor`, as a cost."""

    cost: Cost
    scale: float
    floor: float
    _step: float = 1.0  # the last root, from which the next search starts

    def filters(self, spacing: tuple[float, ...]) -> Sequence[np.ndarray]:
        return self.cost.filters(spacing)

    def _rise(self, bands: np.ndarray) -> float:
        return max(self.scale * self.cost.value(bands) - self.floor, 0.0)

    def value(self, bands: np.ndarray) -> float:
        return self._rise(bands) ** 2 / 2

    def prox(self, bands: np.ndarray, step: float) -> np.ndarray:
        """The cost's own proximal map, at the step t = step * scale * (the rise that is left)."""
        from scipy.optimize import brentq

        longest = step * self.scale * self._rise(bands)
        if not longest:
            return bands.copy()

        def surplus(t: float) -> float:
            return t - step * self.scale * self._rise(self.cost.prox(bands, t)) if t else -longest

        guess = min(self._step, longest)
        if (at_guess := surplus(guess)) != 0:
            # The surplus rises at least as fast as t, so the root is within it of the guess.
            other = max(guess - 2 * at_guess, 0.0)
            if surplus(other) * at_guess < 0:
                guess = brentq(surplus, guess, other, xtol=1e-300, rtol=1e-13, disp=False)
        self._step = guess or longest
        return self.cost.prox(bands, self._step)


class PlainFunction:
    """scale * f(w), for a convex Python function and its subgradient."""

    def __init__(
        self,
        function: Callable[[np.ndarray], float],
        slope: Callable[[np.ndarray], ArrayLike] | None,
        scale: float,
    ) -> None:
        if slope is None:
            raise InputError("A function as the cost needs its slope too. Give `subgradient`.")
        self._function, self._slope, self.scale = function, slope, scale

    def value(self, w: np.ndarray) -> float:
        value = finite_array([self._function(w.copy())], "cost's value")
        if value.size != 1:
            raise InputError("The cost returned an array. Return one number, such as its sum.")
        return self.scale * value.item()

    def slope(self, w: np.ndarray) -> np.ndarray:
        slope = finite_array(self._slope(w.copy()), "subgradient")
        if slope.shape != w.shape:
            raise InputError(f"The subgradient has shape {slope.shape}. Return shape {w.shape}.")
        return self.scale * slope

    def nearest(self, v: Point, tolerance: float) -> np.ndarray:
        """Project onto all the supporting hyperplanes so far, and add one there, until inside."""
        from scipy.optimize import nnls

        planes, point, unit = list[np.ndarray](), v, 0.0
        for _ in range(MAX_PLANES):
            height, slope = self.value(point.w), self.slope(point.w)
            # The plane asks that normal . (point - v) >= the last entry.
            depth = height + float(np.vdot(slope, v.w - point.w)) - v.y
            plane = np.append(-slope, [1, depth]) / math.hypot(norm(slope), 1)
            unit = unit or plane[-1]
            if (height - point.y) * plane[-2] <= max(tolerance * unit, 1e-14 * norm(v.w)):
                return point.w
            plane[-1] /= unit
            planes.append(plane)
            # The shortest vector within half-spaces, by Lawson and Hanson's reduction to NNLS.
            matrix, target = np.transpose(planes), np.append(np.zeros(v.w.size + 1), 1)
            residual = matrix @ nnls(matrix, target, maxiter=100 * len(planes))[0] - target
            move = -unit * residual[:-1] / residual[-1]
            point = Point(v.w + move[:-1].reshape(v.w.shape), v.y + move[-1])
        _warn_unfinished(f"{MAX_PLANES} supporting hyperplanes")
        return point.w


def _warn_unfinished(effort: str) -> None:
    message = f"The projection had not reached its tolerance after {effort}, so it is approximate."
    warnings.warn(message, PescWarning, stacklevel=4)
