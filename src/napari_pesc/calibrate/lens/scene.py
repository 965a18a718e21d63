"""A sparse scene that explains the crops under a given PSF, and what it says about that PSF.

The image is taken as ``PSF * scene`` plus a remainder: noise, haze, background and whatever
structure is too dense to tell apart. The scene is sparse and not negative. The remainder is
Gaussian, with a lateral spectrum and a local variance that are measured as the fit goes on. So
no camera offset, gain or background is needed, and a dense specimen simply says little.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage

from .crops import Crops

# Tuned on simulated spots, fibres, vesicles and nuclei under lenses of NA 0.75 to 1.4.
_LOWEST = 0.05  # of the cut-off: slower variation is haze from beyond the fit's short PSF
_RINGS = 24  # in which the remainder's spectrum is measured
_VARIANCE_WINDOW = (5, 15, 15)  # voxels, applied twice
_LEAST_VARIANCE = 0.1  # of the mean: a pixel that saw no photon is not exact
_MOST_MOMENTUM = 0.92
_REWEIGHTING = 2.0  # the penalty halves where 3 by 3 pixels have half of the faintest amplitude
_BLOCKS = 25  # about so many, to see whether the parts of the image agree


class Scene:
    """Kernels come as spectra on the grid `window`, one for each of the planes `knots`.

    Between the knots, which are distances from the crops' middle, the PSF is interpolated.
    """

    def __init__(
        self,
        crops: Crops,
        window: tuple[int, ...],
        knots: Sequence[float],
        cutoff: float,
        workers: int,
    ) -> None:
        self.crops, self.window, self.cutoff, self.workers = crops, window, cutoff, workers
        count, planes, *sides = crops.spectrum.shape
        self.size = ((planes - 1) * crops.stride + 1, *sides)
        # The filtered PSF is compact, so a thin margin holds what shines in from outside.
        margins = (window[0] // 2, window[1] // 5, window[2] // 5)
        self.grid = tuple(
            fft.next_fast_len(max(n + margin, w), True)
            for n, margin, w in zip(self.size, margins, window, strict=True)
        )
        self.frame = np.s_[:, : self.size[0] : crops.stride, : sides[0], : sides[1]]
        self._wrapped = [
            (np.arange(w) - w // 2) % n for w, n in zip(window, self.grid, strict=True)
        ]
        self._nearest = [  # voxel of the frame, for each of the periodic grid
            np.where(np.arange(g) > (n + g) / 2, 0, np.minimum(np.arange(g), n - 1))
            for n, g in zip(self.size, self.grid, strict=True)
        ]
        z = (self._nearest[0] - (self.size[0] - 1) / 2) * crops.steps[0]
        self._shares = [
            np.interp(z, knots, one).astype(np.float32)[:, None, None] for one in np.eye(len(knots))
        ]
        self.values = self._previous = np.zeros((count, *self.grid), np.float32)
        self._residual = np.zeros_like(self.values)
        self._iteration = 0
        self._otfs: list[np.ndarray] = []
        self._kernels: list[np.ndarray] = []

    def set_kernels(self, spectra: Sequence[np.ndarray]) -> None:
        self._kernels = [self.on_grid(spectrum) for spectrum in spectra]
        if self._otfs:
            self._filter_kernels()

    def on_grid(self, spectrum: np.ndarray) -> np.ndarray:
        """A kernel's spectrum on the scene's grid. The zeros around it are not transformed."""
        values = fft.irfftn(spectrum, self.window)
        for axis in (2, 1, 0):
            padded = np.zeros(
                (*values.shape[:axis], self.grid[axis], *values.shape[axis + 1 :]), values.dtype
            )
            padded[(slice(None),) * axis + (self._wrapped[axis],)] = values
            values = (fft.rfft if axis == 2 else fft.fft)(padded, axis=axis, overwrite_x=True)
        return values

    def _in_window(self, spectrum: np.ndarray) -> np.ndarray:
        """The transpose of `on_grid`, up to its last transform."""
        values = fft.ifft(spectrum, axis=0, overwrite_x=True)[self._wrapped[0]]
        values = fft.ifft(values, axis=1, overwrite_x=True)[:, self._wrapped[1]]
        return fft.irfft(values, self.grid[2])[..., self._wrapped[2]]

    def _filter_kernels(self) -> None:
        self._otfs = [kernel * self._whitening for kernel in self._kernels]
        self._adjoints = [otf.conj() for otf in self._otfs]
        self._gain = max(float(np.abs(otf).max()) for otf in self._otfs) ** 2

    def _forward(self, values: np.ndarray) -> np.ndarray:
        from ...kernels.fourier import spectra_of  # numba is slow to import

        return spectra_of(values)

    def _back(self, spectrum: np.ndarray) -> np.ndarray:
        from ...kernels.fourier import volumes_of

        return volumes_of(spectrum, self.grid[2])

    def _layers(self, values: np.ndarray) -> list[np.ndarray]:
        if len(self._shares) == 1:
            return [self._forward(values)]
        planes = fft.rfft2(values, workers=self.workers)
        return [fft.fft(planes * share, axis=1, overwrite_x=True) for share in self._shares]

    def _blurred(self, layers: list[np.ndarray], otfs: list[np.ndarray]) -> np.ndarray:
        total = layers[0] * otfs[0]
        for layer, otf in zip(layers[1:], otfs[1:], strict=True):
            total += layer * otf
        return self._back(total)[self.frame]

    def _correlated(self, spectrum: np.ndarray) -> np.ndarray:
        if len(self._shares) == 1:
            return self._back(spectrum * self._adjoints[0])
        planes = sum(
            fft.ifft(spectrum * adjoint, axis=1, overwrite_x=True) * share
            for adjoint, share in zip(self._adjoints, self._shares, strict=True)
        )
        return fft.irfft2(planes, self.grid[1:], overwrite_x=True, workers=self.workers)

    def radii(self, shape: Sequence[int]) -> np.ndarray:
        """The lateral frequencies of a real transform on this grid, over the cut-off."""
        _, dy, dx = self.crops.steps
        return (
            np.hypot(fft.fftfreq(shape[1], dy)[:, None], fft.rfftfreq(shape[2], dx)) / self.cutoff
        )

    def measure_remainder(self, threshold: float) -> None:
        """Whiten what the scene leaves. It takes up what is `threshold` deviations above that."""
        crops = self.crops
        remainder = crops.spectrum
        if self._iteration:
            blurred = self._blurred(self._layers(self.values), self._kernels)
            remainder = remainder - fft.dctn(blurred, axes=(2, 3), norm="ortho")
        fy, fx = (
            np.arange(n) / (2 * n * d) for n, d in zip(self.size[1:], crops.steps[1:], strict=True)
        )
        radii = np.hypot(fy[:, None], fx) / self.cutoff
        rings = np.minimum(np.sqrt(radii / 1.1) * _RINGS, _RINGS - 1).astype(int).ravel()[1:]
        counts = np.bincount(rings)
        centres, power = (
            np.bincount(rings, values.ravel()[1:])[counts > 0] / counts[counts > 0]
            for values in (radii, np.mean(np.square(remainder), (0, 1)))
        )
        level = ndimage.gaussian_filter1d(np.log(np.maximum(power, crops.noise)), 1, mode="nearest")

        def whitening(at: np.ndarray) -> np.ndarray:
            gain = np.exp(-np.interp(at, centres, level) / 2) * -np.expm1(-((at / _LOWEST) ** 2))
            return gain.astype(np.float32)

        self._whitening, self.whitening = (
            whitening(self.radii(s)) for s in (self.grid, self.window)
        )
        self._filter_kernels()
        self._image = fft.idctn(crops.spectrum * whitening(radii), axes=(2, 3), norm="ortho")
        left = self._image
        if self._iteration:
            left = left - self._blurred(self._layers(self.values), self._otfs)
        trust = np.square(crops.weight)
        squares, share = np.square(left) * trust, trust + np.float32(1e-3)
        mean = squares.sum() / trust.sum()
        squares += np.float32(1e-3) * mean
        for _ in range(2):
            squares, share = (
                ndimage.uniform_filter(v, (1, *_VARIANCE_WINDOW)) for v in (squares, share)
            )
        precision = 1 / np.maximum(squares / share, _LEAST_VARIANCE * mean)
        self._weight = trust * precision

        nearest = np.ix_(self._nearest[0] // crops.stride, *self._nearest[1:])
        self._precision = precision[:, *nearest] / crops.stride
        self._steps = 1 / (1.3 * math.sqrt(crops.stride) * self._precision)
        middle = self._otfs[len(self._otfs) // 2]
        norm = math.sqrt(2 * np.vdot(middle, middle).real / math.prod(self.grid))
        # The amplitude of the faintest point that is taken up, and the penalty that makes it so.
        self._faintest = threshold / norm / np.sqrt(self._precision)
        self._penalty = self._faintest * self._precision * self._steps * np.float32(norm**2)

    def skewness(self, spectrum: np.ndarray) -> float:
        """Of the image after a Wiener filter for this kernel. The right one leaves sharp peaks."""
        otf = self.on_grid(spectrum) * self._whitening
        power = np.square(np.abs(otf))
        self._residual[self.frame] = self._image * np.sqrt(self._weight)
        filtered = self._forward(self._residual) * (otf.conj() / (power + 0.1 * power.max()))
        values = self._back(filtered)[self.frame]
        squares = np.square(values)
        return float(np.mean(squares * values) / np.mean(squares) ** 1.5)

    def reweight(self) -> None:
        """Lower the penalty where there is light, which would otherwise be dimmed."""
        near = ndimage.uniform_filter(self.values, (1, 1, 3, 3))
        self._shrinkage = self._penalty / (1 + _REWEIGHTING * near / self._faintest)

    def improve(self, steps: int) -> None:
        """Accelerated proximal gradient steps (FISTA)."""
        for _ in range(steps):
            self._iteration += 1
            momentum = min((self._iteration - 1) / (self._iteration + 2), _MOST_MOMENTUM)
            ahead = self.values - self._previous
            ahead *= momentum
            ahead += self.values
            self._spectra = self._layers(ahead)
            self._expected = self._blurred(self._spectra, self._otfs)
            left = self._image - self._expected
            np.multiply(left, self._weight, out=self._residual[self.frame])
            self._residual_spectrum = self._forward(self._residual)
            change = self._correlated(self._residual_spectrum)
            change *= self._steps
            change -= self._shrinkage
            change *= 1 / self._gain
            change += ahead
            self._previous, self.values = self.values, np.maximum(change, 0, out=change)

    def image_change(self) -> float:
        """The weighted square of what new kernels changed in the expected image, but for a gain."""
        change = self._blurred(self._spectra, self._otfs) - self._expected
        weighted = self._weight * self._expected
        along = np.vdot(weighted, change) ** 2 / (np.vdot(weighted, self._expected) + 1e-30)
        return float(np.vdot(self._weight * change, change) - along)

    def descents(self) -> list[np.ndarray]:
        """For each knot, the spectrum of the misfit's steepest descent in the whitened kernel."""
        products = ((self._residual_spectrum * layer.conj()).sum(0) for layer in self._spectra)
        return [fft.rfftn(self._in_window(product * self._whitening)) for product in products]

    def powers(self) -> list[np.ndarray]:
        """For each knot, the misfit's curvature at each frequency of the kernel."""
        seen = np.zeros_like(self.values)
        inside = np.s_[:, : self.size[0], : self.size[1], : self.size[2]]
        weight = np.repeat(self._weight, self.crops.stride, 1)[:, : self.size[0]]
        seen[inside] = self.values[inside] * np.sqrt(weight / self.crops.stride)
        lags = np.ix_(*[1 - np.abs(np.arange(w) - w // 2) / ((w + 1) // 2) for w in self.window])
        taper = np.asarray(math.prod(lags), np.float32)
        found = []
        for share in self._shares:
            power = np.square(np.abs(self._forward(seen * np.sqrt(share)))).sum(0)
            smooth = np.abs(fft.rfftn(self._in_window(power.astype(np.complex64)) * taper))
            found.append(smooth * np.square(self.whitening))
        return found

    def descents_by_block(self, spectrum: np.ndarray) -> np.ndarray:
        """How far each block of the scene asks for this change of kernel."""
        adjoint = (self.on_grid(spectrum) * self._whitening).conj()
        asked = (self._back(self._residual_spectrum * adjoint) * self.values).sum(1)
        count, (_, rows, columns) = len(asked), self.size
        side = math.sqrt(count * rows * columns / _BLOCKS)
        asked = asked[:, :rows, :columns]
        for axis, size in enumerate((rows, columns), 1):
            starts = np.linspace(0, size, max(round(size / side), 1), endpoint=False)
            asked = np.add.reduceat(asked, starts.astype(int), axis)
        return asked.ravel()
