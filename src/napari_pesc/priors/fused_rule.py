"""`Rule.variances` in compiled passes, in place, with energies and variances kept in 16 bits."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np

from .._threads import spans
from ..model.grid import Grid, as_cubes, as_volume
from .learned import FAR, NEAR, POOLED, Rule


class FusedRule(Rule):
    def variances(
        self,
        grid: Grid,
        number: int,
        bands: np.ndarray,
        before: Any,
        scene: np.ndarray,
        precision: np.ndarray,
    ) -> np.ndarray:
        from ..kernels.short_float import narrowed  # numba is slow to import

        values = before
        if values is None:
            values = np.empty(bands.shape, np.uint16)
            for band, first in zip(values, narrowed(self.first_variances), strict=True):
                band.fill(first)
        mean = self._to_energies(grid, number, bands, values)
        near = grid.stencil(mean[None], self.smoothing, NEAR, 1)[0]
        self._pool(grid, number, values, mean)
        del mean
        smooth = grid.stencil(scene[None], self.smoothing, 1, 1)[0]
        self._to_variances(grid, number, values, *map(as_volume, (near, scene, smooth, precision)))
        del near, smooth
        self._to_geometric_means(grid, values)
        return values

    def _to_energies(
        self, grid: Grid, number: int, bands: np.ndarray, values: np.ndarray
    ) -> np.ndarray:
        """From the variances in `values`. Returns the energies' mean over the bands."""
        from ..kernels.rule import band_energy
        from ..kernels.stencil import room_for

        mean = np.zeros(grid.shape, np.float32)
        total, share = as_volume(mean), np.float32(1 / len(bands))

        depth = len(total)
        slabs = spans(depth, min(depth, grid.team.size))
        calls = []
        for band, (state, variance) in enumerate(zip(bands, values, strict=True)):
            penalty, shrunk, taps = self.energy_of(number, band)
            state, variance = as_volume(state), as_volume(variance)
            # Each slab overwrites its variances, so it is handed a copy of its neighbours'.
            edges = {(start, stop): variance[[start - 1, stop % depth]] for start, stop in slabs}
            shrinking = np.float32(penalty), np.float32(shrunk), as_cubes(taps)[0]
            calls.append((state, variance, edges, shrinking))

        def work(planes: tuple[int, int], _: int) -> None:
            room = np.empty((4, *total.shape[1:]), np.float32), *room_for(total, 1)
            for state, variance, edges, shrinking in calls:
                band_energy(
                    state, variance, edges[planes], *shrinking, share, total, *planes, *room
                )

        grid.team.each(work, slabs)
        return mean

    def _pool(self, grid: Grid, number: int, values: np.ndarray, room: np.ndarray) -> None:
        """`room` is an array on the grid that may be overwritten."""
        from ..kernels.rule import pool, widen
        from ..kernels.stencil import room_for

        wide, taps = as_volume(room), as_cubes(self.pooling_taps)[0]
        shares = np.repeat(self.stages[number].pooling, len(grid.shape)).astype(np.float32)

        def copy(energy: np.ndarray, planes: tuple[int, int], _: int) -> None:
            widen(energy[slice(*planes)].ravel(), wide[slice(*planes)].ravel())

        def mix(energy: np.ndarray, share: Any, planes: tuple[int, int], _: int) -> None:
            space = np.empty_like(wide[0]), *room_for(wide, POOLED)
            pool(wide, taps, POOLED, share, energy, *planes, *space)

        for energy, share in zip(map(as_volume, values), shares, strict=True):
            grid.team.each(partial(copy, energy), grid.spans(len(wide)))
            grid.team.each(partial(mix, energy, share), grid.spans(len(wide)))

    def _to_variances(
        self, grid: Grid, number: int, values: np.ndarray, *volumes: np.ndarray
    ) -> None:
        from ..kernels.rule import WORK_SHAPE, pixel_variances
        from ..kernels.simd import aligned
        from ..kernels.stencil import filter_planes, room_for

        near, scene, smooth, precision = volumes
        taps, layers = as_cubes(self.smoothing)[0], self.layers(number)
        factors = (self.summary.band_errors / self.strength).astype(np.float32)
        energies = values.reshape(len(values), -1)

        def work(planes: tuple[int, int], _: int) -> None:
            start, own = planes[0], slice(*planes)
            far, around = np.empty((2, *near[own].shape), np.float32)
            measured = np.zeros_like(far)
            filter_planes(near, taps, FAR, start, far, *room_for(near, FAR))
            filter_planes(smooth, taps, NEAR, start, around, *room_for(near, NEAR))
            measured[tuple(map(slice, precision[own].shape))] = precision[own]
            context = tuple(map(np.ravel, (near[own], far, scene[own], around, measured)))
            room = aligned(math.prod(WORK_SHAPE), np.float32).reshape(WORK_SHAPE)
            first = start * near[0].size
            pixel_variances(energies, first, context, *self.scales, layers, factors, room)

        grid.team.each(work, grid.spans(len(near)))

    def _to_geometric_means(self, grid: Grid, values: np.ndarray) -> None:
        from ..kernels.rule import geometric_mean

        def work(axis: int, _: int) -> None:
            geometric_mean(values[axis].ravel(), np.roll(values[axis], -1, axis).ravel())

        grid.team.each(work, range(len(grid.shape)))
