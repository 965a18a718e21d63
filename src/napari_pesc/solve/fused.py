"""`admm` for the default's terms, in four real FFTs and three passes over memory an iteration.

The terms are a `Misfit` of a `Convolution`, `WeightedSquares` of `Differences`, and perhaps
`NonNegative`. `plain` takes any operator in the first, and gives the same iterates.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._threads import spans
from ..model.grid import Grid, as_volume, volume_axes
from ..model.operator import Crop
from .admm import RELAXATION, Term, Variables, admm, norm

f32 = np.float32


@dataclass(frozen=True)
class Figures:
    """Of one iteration. Norms are over the frame."""

    misfit: float
    cost: float
    step: float  # the norm of the scene's change
    distance: float  # from the scene to the observed image


Solver = Callable[[Sequence[Term], Variables, Grid], Generator[Figures, None, None]]


def plain(terms: Sequence[Any], variables: Variables, grid: Grid) -> Generator[Figures, None, None]:
    misfit, prior = terms[0].function, terms[1].function
    blur, seen = terms[0].operator, misfit.observed
    if blur.output_shape != grid.shape:  # the data lie on another grid, so they are taken back
        on_grid = Crop(blur.output_shape, seen.shape).adjoint
        seen = blur.adjoint(on_grid(seen)) / blur.adjoint(on_grid(np.ones_like(seen))).mean()
    frame = tuple(map(slice, seen.shape))
    before = variables.scene[frame]
    for iteration in admm(terms, variables, grid):
        scene, fit = variables.scene[frame], iteration.images[0]
        cost = prior.value(prior.prox(variables.splits[1], 1 / terms[1].rho))
        moves = norm(scene - before), norm(scene - seen)
        before = scene
        yield Figures(misfit.value(fit), cost, *moves)


def fused(terms: Sequence[Any], variables: Variables, grid: Grid) -> Generator[Figures, None, None]:
    """It changes the variables in place, and holds its working memory until it is closed."""
    work = _Work(terms, variables, grid)
    work.advance_bands(0)
    while True:
        grid.team.each(work.to_spectra, work.blocks)
        grid.team.each(work.solve_columns, work.column_spans)
        grid.team.each(work.from_spectra, work.blocks)
        work.advance_bands(RELAXATION)
        misfit, step, distance, cost = work.sums.sum(0).tolist()
        yield Figures(misfit / 2, cost / 2, math.sqrt(step), math.sqrt(distance))


class _Work:
    """All arrays are volumes."""

    def __init__(self, terms: Sequence[Any], variables: Variables, grid: Grid) -> None:
        from ..kernels import admm as fused_kernels  # numba is slow to import
        from ..kernels import fourier
        from ..kernels.short_float import narrowed

        self.fourier = fourier
        self.kernels, self.team, self.axes = fused_kernels, grid.team, volume_axes(len(grid.shape))
        data, prior, *sign = terms
        self.scene, self.data = as_volume(variables.scene), as_volume(variables.splits[0])
        self.bands = list(map(as_volume, variables.splits[1]))
        self.variances = [
            as_volume(v if v.dtype == np.uint16 else narrowed(v)) for v in prior.function.variances
        ]
        self.sign = as_volume(variables.splits[2]) if sign else np.empty((0, 0, 0), f32)
        misfit = data.function
        censored = np.empty((0, 0, 0), bool) if misfit.censored is None else misfit.censored
        self.measurements = (
            *(as_volume(np.ascontiguousarray(a, f32)) for a in (misfit.observed, misfit.precision)),
            as_volume(np.ascontiguousarray(censored)) if censored.size else censored,
            f32(data.rho),
        )
        self.band_rho = np.ravel(prior.rho).astype(f32)
        self.sign_rho = f32(sign[0].rho if sign else 0)

        depth, height, width = self.scene.shape
        self.otf = np.ascontiguousarray(data.operator.otf, np.complex64).reshape(depth, -1)
        *planes, last = prior.operator.gram_symbols(prior.rho)
        by_row = planes.pop(0) if planes else np.zeros(1)
        by_column = sum(planes, last + self.sign_rho)
        by_column = np.append(by_column, np.ones(fourier.LINES, f32)) * np.complex64(1 + 1j)
        self.curvatures = np.ravel(by_row).astype(f32), by_column.astype(np.complex64)
        self.spectra = np.zeros((2, depth, height, width // 2 + 1), np.complex64)
        # The sum of the priors' reflections, each through its operator's transpose. It is
        # transformed in place, so its rows have room to spare.
        self.reflection = self.spectra[0].view(f32)
        if sign:
            np.abs(self.sign, out=self.reflection[..., :width])
            self.reflection *= self.sign_rho
        self.sums = np.zeros((depth, 4))

        # An even number of slabs, so that alternate ones never touch, even round the seam.
        self.slabs = spans(depth, max(2 * min(depth // 4, len(grid.spans(depth))), 1))
        self.blocks = grid.spans(depth)
        self.column_spans = grid.spans(self.otf.shape[1])
        planes = max(stop - start for start, stop in self.blocks)
        self.real = np.empty((self.team.size, 2, planes, height, width), f32)
        self.rows = np.empty((self.team.size, 3, width + 2), f32)

    def to_spectra(self, block: tuple[int, int], member: int) -> None:
        """Transform both reflections along all axes but the first."""
        start, stop = block
        seen = self.real[member, 0, : stop - start]
        self.kernels.reflect_data(self.data, *self.measurements, seen, start, stop)
        pairs = zip((self.reflection[start:stop], seen), self.spectra[:, start:stop], strict=True)
        for image, spectrum in pairs:
            self.fourier.from_real(image, seen.shape[-1], spectrum)
            self.fourier.along_columns(spectrum, inverse=False)

    def solve_columns(self, span: tuple[int, int], _: int) -> None:
        columns = self.spectra.reshape(2, len(self.otf), -1)
        self.fourier.along_columns(columns, False, span)
        flat = columns.ravel(), self.otf.ravel()
        spare = np.zeros(3 * self.fourier.LINES, np.complex64)
        self.kernels.solve(*flat, *self.curvatures, self.measurements[-1], *span, spare)
        self.fourier.along_columns(columns, True, span)

    def from_spectra(self, block: tuple[int, int], member: int) -> None:
        (start, stop), fresh = block, self.real[member]
        for spectrum, image in zip(self.spectra[:, start:stop], fresh, strict=True):
            self.fourier.along_columns(spectrum, inverse=True)
            self.fourier.to_real(spectrum, image[: stop - start])
        relaxation = f32(RELAXATION)
        rest = relaxation, self.rows[member, 0], start, stop
        self.sums[start, :3] = self.kernels.advance_data(
            fresh, self.scene, self.data, *self.measurements, *rest
        )
        self.kernels.advance_scene(
            fresh,
            self.scene,
            self.sign,
            self.sign_rho,
            relaxation,
            self.reflection,
            start,
            stop,
        )

    def advance_bands(self, relaxation: float) -> None:
        def work(slab: tuple[int, int], member: int) -> None:
            cost, rest = 0.0, (f32(relaxation), self.reflection, self.rows[member], *slab)
            for first, axis in enumerate(self.axes):
                both = slice(first, None, len(self.axes))
                orders = *self.bands[both], *self.variances[both], *self.band_rho[both]
                cost += self.kernels.advance_bands(self.scene, axis, *orders, *rest)
            self.sums[slab[0], 3] = cost

        for alternate in self.slabs[::2], self.slabs[1::2]:
            self.team.each(work, alternate)
