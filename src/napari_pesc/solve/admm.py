"""ADMM for: minimise over x the sum of function_i(operator_i x). It knows no physics.

The step in x is one filter, made from the operators' Gram symbols. That is exact for convolutions.
For any other operator it is the linearised step, which converges as well (Fang, He, Liu and Yuan,
Mathematical Programming Computation 7, 2015).
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ..model.grid import Grid
from ..model.operator import Operator, Weight

RELAXATION = 1.8  # any value under 2 converges; this is the top of the usual range
_LEAST_CURVATURE = 1e-12  # of the greatest: no term sees a frequency that has less


class Proximable(Protocol):
    def prox(self, values: np.ndarray, step: Weight, /) -> np.ndarray:
        """The u that minimises step * function(u) + |u - values|^2 / 2."""


@dataclass(frozen=True)
class Term:
    function: Proximable
    operator: Operator
    rho: Weight  # the penalty parameter, which sets the speed and not the minimum


@dataclass
class Variables:
    """x, and t_i = u_i + multiplier_i / rho_i for each term: the Douglas-Rachford form."""

    scene: np.ndarray
    splits: list[np.ndarray]


@dataclass(frozen=True)
class Iteration:
    images: list[np.ndarray]  # each operator's image of the new scene
    gaps: list[np.ndarray]  # from each split variable to that image; zero at the minimum


def inverse_curvature(terms: Sequence[Term]) -> np.ndarray:
    curvature = sum(term.operator.gram_symbol(term.rho) for term in terms)
    return 1 / np.maximum(curvature, _LEAST_CURVATURE * np.max(curvature))


def admm(terms: Sequence[Term], variables: Variables, grid: Grid) -> Iterator[Iteration]:
    """Advance `variables` without end. To change the terms, call this again with the same ones."""
    inverse = inverse_curvature(terms)
    images = [term.operator.forward(variables.scene) for term in terms]
    while True:
        pairs = list(zip(terms, variables.splits, strict=True))
        nearest = [term.function.prox(split, 1 / term.rho) for term, split in pairs]
        descent: Any = sum(
            term.operator.adjoint(term.rho * ((point - split) + (point - image)))
            for (term, split), point, image in zip(pairs, nearest, images, strict=True)
        )
        variables.scene = variables.scene + grid.filter(descent, inverse)
        images = [term.operator.forward(variables.scene) for term in terms]
        gaps = [image - point for image, point in zip(images, nearest, strict=True)]
        variables.splits = [
            s + RELAXATION * gap for s, gap in zip(variables.splits, gaps, strict=True)
        ]
        del pairs, nearest, descent
        yield Iteration(images, gaps)


def norm(values: np.ndarray) -> float:
    return float(np.linalg.norm(values))
