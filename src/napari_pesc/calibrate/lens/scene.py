"""A sparse scene that explains the crops under a given PSF, and what it says about that PSF.

The image is taken as ``PSF * scene`` plus a remainder: noise, haze, background and whatever
structure is too dense to tell apart. The scene is sparse and not negative. The remainder is
Gaussian, with a lateral spectrum and a local variance that are measured as the fit goes on. So
no camera offset, gain or background is needed, and a dense specimen simply says little.

With W the whitening, H the blur and w the remainder's local precision, the scene x minimises

    sum of w (W y - W H x)² / 2 + sum of lambda x,  x >= 0,

where lambda is lowered wherever x has light (reweighted L1).
"""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage

from ...model.convolution import Convolution
from ...model.depth import DepthInterpolated
from ...model.grid import Grid
from .crops import Crops

# Tuned on simulated spots, fibres, vesicles and nuclei under lenses of NA 0.75 to 1.4.
_LOWEST = 0.05  # of the cut-off: slower variation is haze from beyond the fit's short PSF
_RINGS = 24  # in which the remainder's spectrum is measured
_VARIANCE_WINDOW = (5, 15, 15)  # voxels, applied twice
_LEAST_VARIANCE = 0.1  # of the mean: a pixel that saw no photon is not exact
_MOST_MOMENTUM = 0.92
_REWEIGHTING = 2.0  # the penalty halves where 3 by 3 pixels have half of the faintest amplitude
_BLOCKS = 25  # about so many, to see whether the parts of the image agree
# The share of the voxels that neither the scene nor the lens sees. They are taken out after the
# whitening, which leaves their remainder independent of their neighbours'.
_HELD_OUT = 0.15
_PATCH = 6  # pixels: about the PSF's core, within which errors of prediction go together
_DEGREES = 4  # of freedom of Student's loss, so that a few bright voxels do not decide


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
        self.crops, self.window, self.cutoff, self._knots = crops, window, cutoff, knots
        count, planes, *sides = crops.spectrum.shape
        self.size = ((planes - 1) * crops.stride + 1, *sides)
        # The filtered PSF is compact, so a thin margin holds what shines in from outside.
        margins = (window[0] // 2, window[1] // 5, window[2] // 5)
        shape = tuple(
            fft.next_fast_len(max(n + margin, w), True)
            for n, margin, w in zip(self.size, margins, window, strict=True)
        )
        self.grid = Grid(shape, workers)
        self.frame = np.s_[:, : self.size[0] : crops.stride, : sides[0], : sides[1]]
        self._wrapped = [(np.arange(w) - w // 2) % n for w, n in zip(window, shape, strict=True)]
        self._nearest = [  # voxel of the frame, for each of the periodic grid
            np.where(np.arange(g) > (n + g) / 2, 0, np.minimum(np.arange(g), n - 1))
            for n, g in zip(self.size, shape, strict=True)
        ]
        self._depths = (self._nearest[0] - (self.size[0] - 1) / 2) * crops.steps[0]
        self.values = self._previous = np.zeros((count, *shape), np.float32)
        self._residual = np.zeros_like(self.values)
        self._iteration = 0
        self._seen = np.random.default_rng(0).random(crops.weight.shape, np.float32) >= _HELD_OUT
        self._whitening = np.ones(1, np.float32)  # until the remainder is measured

    def fork(self) -> Scene:
        """A scene that goes on from here by itself."""
        other = copy.copy(self)  # only this array is ever changed in place
        other._residual = self._residual.copy()
        return other

    def set_kernels(self, spectra: Sequence[np.ndarray]) -> None:
        self._otfs = [self._otf(spectrum) for spectrum in spectra]
        self._blur = self._interpolated([otf * self._whitening for otf in self._otfs])

    def _otf(self, spectrum: np.ndarray) -> np.ndarray:
        """A kernel's spectrum, from the window's grid to the scene's."""
        return self.grid.transfer(fft.irfftn(spectrum, self.window))

    def _interpolated(self, otfs: Sequence[np.ndarray]) -> DepthInterpolated:
        blurs = [Convolution(self.grid, otf) for otf in otfs]
        return DepthInterpolated.between(blurs, self._knots, self._depths)

    def _in_window(self, spectrum: np.ndarray) -> np.ndarray:
        """The lags within the window of the correlation that has this spectrum."""
        values = fft.ifft(spectrum, axis=0, overwrite_x=True)[self._wrapped[0]]
        values = fft.ifft(values, axis=1, overwrite_x=True)[:, self._wrapped[1]]
        return fft.irfft(values, self.grid.shape[2])[..., self._wrapped[2]]

    def _expected(self, values: np.ndarray) -> np.ndarray:
        """W H x: the whitened image of a scene, in the measured voxels."""
        return self._blur.forward(values)[self.frame]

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
            blurred = self._interpolated(self._otfs).forward(self.values)[self.frame]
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
            whitening(self.radii(s)) for s in (self.grid.shape, self.window)
        )
        self._blur = self._interpolated([otf * self._whitening for otf in self._otfs])
        self._image = fft.idctn(crops.spectrum * whitening(radii), axes=(2, 3), norm="ortho")
        left = self._image
        if self._iteration:
            left = left - self._expected(self.values)
        trust = np.square(crops.weight)
        squares, share = np.square(left) * trust, trust + np.float32(1e-3)
        mean = squares.sum() / trust.sum()
        squares += np.float32(1e-3) * mean
        for _ in range(2):
            squares, share = (
                ndimage.uniform_filter(v, (1, *_VARIANCE_WINDOW)) for v in (squares, share)
            )
        precision = 1 / np.maximum(squares / share, _LEAST_VARIANCE * mean)
        self._trusted, seen = trust * precision, float(self._seen.mean())
        self._weight = self._trusted * self._seen

        nearest = np.ix_(self._nearest[0] // crops.stride, *self._nearest[1:])
        self._precision = precision[:, *nearest] / crops.stride
        self._steps = 1 / (1.3 * math.sqrt(crops.stride) * self._precision)
        middle = self._blur.blurs[len(self._otfs) // 2].otf
        norm = math.sqrt(2 * seen * np.vdot(middle, middle).real / self.grid.size)
        # The amplitude of the faintest point that is taken up, and the penalty that makes it so.
        self._faintest = threshold / norm / np.sqrt(self._precision)
        self._penalty = self._faintest * self._precision * self._steps * np.float32(norm**2)

    def skewness(self, spectrum: np.ndarray) -> float:
        """Of the image after a Wiener filter for this kernel. The right one leaves sharp peaks."""
        otf = self._otf(spectrum) * self._whitening
        power = np.square(np.abs(otf))
        self._residual[self.frame] = self._image * np.sqrt(self._trusted)
        wiener = Convolution(self.grid, otf.conj() / (power + 0.1 * power.max()))
        values = wiener.forward(self._residual)[self.frame]
        squares = np.square(values)
        return float(np.mean(squares * values) / np.mean(squares) ** 1.5)

    def reweight(self) -> None:
        """Lower the penalty where there is light, which would otherwise be dimmed."""
        near = ndimage.uniform_filter(self.values, (1, 1, 3, 3))
        self._shrinkage = self._penalty / (1 + _REWEIGHTING * near / self._faintest)

    def improve(self, steps: int) -> None:
        """Accelerated proximal gradient steps (FISTA)."""
        lipschitz = max(float(np.abs(blur.otf).max()) for blur in self._blur.blurs) ** 2
        for _ in range(steps):
            self._iteration += 1
            momentum = min((self._iteration - 1) / (self._iteration + 2), _MOST_MOMENTUM)
            ahead = self.values - self._previous
            ahead *= momentum
            ahead += self.values
            self._ahead, self._ahead_image = ahead, self._expected(ahead)
            left = self._image - self._ahead_image
            np.multiply(left, self._weight, out=self._residual[self.frame])
            change = self._blur.adjoint(self._residual)
            change *= self._steps
            change -= self._shrinkage
            change *= 1 / lipschitz
            change += ahead
            self._previous, self.values = self.values, np.maximum(change, 0, out=change)

    def image_change(self) -> float:
        """The weighted square of what new kernels changed in the expected image, but for a gain."""
        change = self._expected(self._ahead) - self._ahead_image
        weighted = self._weight * self._ahead_image
        along = np.vdot(weighted, change) ** 2 / (np.vdot(weighted, self._ahead_image) + 1e-30)
        return float(np.vdot(self._weight * change, change) - along)

    def descents(self) -> list[np.ndarray]:
        """For each knot, the spectrum of the misfit's steepest descent in the whitened kernel."""
        residual = _spectra(self._residual)
        layers = (_spectra(self._ahead * profile) for profile in self._blur.profiles)
        products = ((residual * layer.conj()).sum(0) for layer in layers)
        return [fft.rfftn(self._in_window(product * self._whitening)) for product in products]

    def powers(self) -> list[np.ndarray]:
        """For each knot, the misfit's curvature at each frequency of the kernel."""
        seen = np.zeros_like(self.values)
        inside = np.s_[:, : self.size[0], : self.size[1], : self.size[2]]
        weight = self._trusted * float(self._seen.mean())
        weight = np.repeat(weight, self.crops.stride, 1)[:, : self.size[0]]
        seen[inside] = self.values[inside] * np.sqrt(weight / self.crops.stride)
        lags = np.ix_(*[1 - np.abs(np.arange(w) - w // 2) / ((w + 1) // 2) for w in self.window])
        taper = np.asarray(math.prod(lags), np.float32)
        found = []
        for profile in self._blur.profiles:
            power = np.square(np.abs(_spectra(seen * np.sqrt(profile)))).sum(0)
            smooth = np.abs(fft.rfftn(self._in_window(power.astype(np.complex64)) * taper))
            found.append(smooth * np.square(self.whitening))
        return found

    def descents_by_block(self, spectrum: np.ndarray) -> np.ndarray:
        """How far each block of the scene asks for this change of kernel."""
        change = Convolution(self.grid, self._otf(spectrum) * self._whitening)
        asked = change.adjoint(self._residual) * self.values
        return self._sums(asked, math.sqrt(len(asked) * math.prod(self.size[1:]) / _BLOCKS))

    def held_out_losses(self) -> np.ndarray:
        """For each patch, -2 log of Student's density at the errors of its held-out voxels."""
        left = self._image - self._expected(self.values)
        squares = self._trusted * ~self._seen * np.square(left)
        return self._sums((_DEGREES + 1) * np.log1p(squares / _DEGREES), _PATCH)

    def see_all(self) -> None:
        """Hold no voxel out, from the next `measure_remainder` on."""
        self._seen = np.ones_like(self._seen)

    def _sums(self, values: np.ndarray, side: float) -> np.ndarray:
        """Over columns of the frame that are about `side` pixels wide."""
        sums = values[..., : self.size[1], : self.size[2]].sum(1)
        for axis, size in enumerate(self.size[1:], 1):
            starts = np.linspace(0, size, max(round(size / side), 1), endpoint=False)
            sums = np.add.reduceat(sums, starts.astype(int), axis)
        return sums.ravel()


def _spectra(volumes: np.ndarray) -> np.ndarray:
    from ...kernels.fourier import spectra_of  # numba is slow to import

    return spectra_of(volumes)
