"""An MRI scanner: z = F^-1 g F (x + white noise), where g is zero outside the acquired lines.

The negative lobes that a magnitude folds upwards are left so: turning them back gained up to
1.5 dB beside air, but drew black dots in the dim tissue of real T2 scans.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce

import numpy as np
from scipy import fft

from .._arrays import result_dtype
from .._errors import InputError
from ..calibrate.calibration import Calibration, Settings
from ..calibrate.kspace import KspaceModel
from ..calibrate.kspace.cells import Cells
from ..calibrate.kspace.noise import measure
from ..calibrate.kspace.pixels import blanked, filled, recentred
from ..calibrate.kspace.seam import in_phase
from ..calibrate.noise.rician import remove_bias
from ..model.grid import BLOCK, Grid, Shape
from ..model.kspace import Sampling
from ..model.likelihood import Misfit
from ..model.noise import CameraNoise, RicianNoise
from ..model.operator import Gain, Operator
from ..priors.learned import Weights
from ..priors.local_variance import LocalVariance, ScanPrior, Summary, load
from ..psf._model import PsfModel
from ..solve.margin import extend
from ..solve.problem import Problem

HAS_LAMP = False
COST = "locally weighted differences"
# From a finer grid a pixel takes this share of each neighbouring point, which with the points' own
# width is about the mean over the pixel. Without it an edge between two points overshoots by 5%.
_NEIGHBOUR = 0.14
_FAINT = 2.0  # noise variances: a smaller change is faded out, so that texture keeps its contrast
_START_DAMPING = 1e-3  # on the squared gain
_MARGIN = 8  # acquired voxels of scene beyond a border that does not wrap round
_PHASE_BAND = 0.15  # of the acquired band: the part that the smooth phase is read from
# A factor on the variances of what that phase leaves in the imaginary part, which fills a partial
# Fourier gap. A whole band needs none, and a rough phase would lose some magnitude to it.
_IMAGINARY = 0.3


def calibrate(
    samples: Sequence[np.ndarray],
    psf: np.ndarray,
    settings: Settings,
    origins: Sequence[Shape],
    model: PsfModel | None,
) -> Calibration:
    assert isinstance(model, KspaceModel)
    return replace(measure(samples, model, settings), chosen_for=settings.purpose, cost=COST)


def check(settings: Settings) -> None:
    """Refuse the options that would have no effect."""
    camera = settings.camera
    maps = any(m is not None for m in (camera.dark, camera.flat, camera.variance, camera.bad))
    if maps or settings.offset or isinstance(settings.noise, CameraNoise):
        raise InputError(
            "An MRI scan has no camera, so no camera noise, offset or maps. Leave these out. "
            "The noise may be given as Rician or Gaussian, and bad pixels as NaN."
        )
    if not settings.is_default:
        raise InputError(
            "k-space sampling is restored by the default method and cost only. Leave those "
            "options out, or give the blur as an array from psf.mri (napari-pesc psf mri)."
        )


def _padded(shape: Shape, model: KspaceModel) -> Shape:
    """The field of view wraps round. A part of it, such as a tile, gets a margin."""
    acquisition = model.acquisition
    return tuple(
        n if n == whole and not cropped else fft.next_fast_len(n + math.ceil(_MARGIN * voxel), True)
        for n, whole, cropped, voxel in zip(
            shape, acquisition.shape, model.cropped, acquisition.voxel, strict=True
        )
    )


class Scan:
    """One frame, in units of the unfiltered noise on the scene's grid. It is its own likelihood."""

    def __init__(
        self,
        frame: np.ndarray,
        model: KspaceModel,
        settings: Settings,
        calibration: Calibration,
        weights: Weights,
        make_grid: type[Grid] = Grid,
    ) -> None:
        self.model, self.calibration, acquisition = model, calibration, model.acquisition
        self.dtype, self.blank = result_dtype(frame.dtype), blanked(frame, settings.uncorrected)
        self.frame, shape = tuple(map(slice, frame.shape)), _padded(frame.shape, model)
        typical = acquisition.noise_share() / math.prod(model.finer)  # a pixel's noise variance
        self.variance = typical
        self.unit = calibration.sigma / math.sqrt(typical)
        image, missing = filled(recentred(frame, model.shifted), self.unit, settings.uncorrected)
        law = None if np.iscomplexobj(frame) else calibration.noise
        self.coils = law.coils if isinstance(law, RicianNoise) else None  # of a magnitude
        magnitude = self.coils is not None
        margins = [(0, whole - n) for whole, n in zip(shape, frame.shape, strict=True)]
        if magnitude and image.min() >= 0:
            for axis in np.flatnonzero(np.equal(shape, frame.shape)).tolist():  # those that wrap
                image = in_phase(image, acquisition, axis)
        self.image, self.missing = extend(image, shape), np.pad(missing, margins, constant_values=1)

        fine = tuple(n * k for n, k in zip(shape, model.finer, strict=True))
        self.grid = make_grid(fine, settings.workers, np.iscomplexobj(frame))
        self.sampling = Sampling.by(acquisition, self.grid, model.finer)
        noise = np.ones(shape, np.float32)
        anatomy = calibration.spectrum.amplitude
        if settings.noise is None:
            cells = Cells(self.image, self.missing, acquisition)
            noise = cells.variance_map(typical, anatomy, self.coils)
        self.noise, self.precision = self._on_grid(noise), self._on_grid(~self.missing / noise)
        real = make_grid(fine, settings.workers)
        voxel = (acquisition.voxel * model.finer).tolist()
        summary = Summary(voxel, calibration.brightness, anatomy, magnitude, settings.strength)
        squared_otf = self.sampling.gram_symbol()
        paired = Sampling.by(acquisition, real, model.finer) if self.grid != real else self.sampling
        self.rule = LocalVariance(weights, real, np.asarray(paired.gram_symbol()), summary)

        self.observed = self.sampling.whitened(self.image)
        scene = self.grid.filter(
            self.observed, self.sampling.otf / (squared_otf + _START_DAMPING) * (1 + _START_DAMPING)
        )
        self.operator: Operator = self.sampling
        self.phase: np.ndarray | float = 1.0
        if self.grid.complex_valued:
            self.phase, scene = self._demodulated(scene)
            self.operator = self.sampling @ Gain(self.phase)
        self._starts = [(scene, None)]
        self.samples = np.count_nonzero(self.precision) * float(np.mean(self.sampling.gain > 0))
        self.samples *= 1 + self.grid.complex_valued

    def problem(self) -> Problem:
        held = _IMAGINARY if min(self.model.acquisition.partial_fourier) < 1 else 1.0
        prior = ScanPrior(self.rule, self.noise, held if self.grid.complex_valued else None)
        return Problem(self.grid, self.operator, self, prior, self._starts.pop, self.picture)

    def _on_grid(self, values: np.ndarray) -> np.ndarray:
        for axis, k in enumerate(self.model.finer):
            values = values.repeat(k, axis)
        return values

    def _demodulated(self, scene: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The smooth phase, and the homodyne estimate of the scene without it.

        Lines whose opposites were not acquired count twice in the real part, and not in the other.
        """
        grid, acquisition = self.grid, self.model.acquisition
        window: np.ndarray = np.ones((), np.float32)
        for f, k, size, matrix, (first, last) in zip(
            grid.frequencies(),
            self.model.finer,
            acquisition.shape,
            acquisition.matrix,
            acquisition.lines,
            strict=True,
        ):
            reach = max(min(-first, last, _PHASE_BAND * matrix / 2), 1)
            window = (
                window * np.cos(np.pi / 2 * np.clip(f * k * size / reach, -1, 1), dtype="f4") ** 2
            )
        phase = np.exp(1j * np.angle(grid.filter(scene, window))).astype(np.complex64)
        acquired = self.sampling.gain > 0
        paired = acquired & np.roll(np.flip(acquired), 1, range(acquired.ndim))
        both = grid.filter(scene, paired) * phase.conj()
        return phase, both + 2 * (scene * phase.conj() - both).real

    def misfit(self, stage: int, scene: np.ndarray, expected: Callable[[], np.ndarray]) -> Misfit:
        if stage and self.missing.any():  # whitening carries their fill into the measured pixels
            np.copyto(self.image, self.sampling.scan(scene * self.phase), where=self.missing)
            self.observed = self.sampling.whitened(self.image)
        return Misfit(self.observed, self.precision)

    def release(self) -> None:
        """It holds nothing for a stage."""

    def estimate(self, scene: np.ndarray) -> np.ndarray:
        """At the frame's pixels."""
        return self._pixel_means(self._consistent(scene * self.phase))[self.frame]

    def _consistent(self, scene: np.ndarray) -> np.ndarray:
        """Soft data consistency: x + kept A^H (z - A x)."""
        residual = self.observed - self.sampling.forward(scene)
        return scene + self.rule.kept * self.sampling.adjoint(residual)

    def _pixel_means(self, scene: np.ndarray) -> np.ndarray:
        """x + d |d|^2 / (|d|^2 + _FAINT variance), where x + d is the mean over a pixel."""
        grid = self.grid
        symbols = zip(grid.difference_symbols(), self.model.finer, strict=True)
        if gains := [1 - _NEIGHBOUR * symbol for symbol, k in symbols if k > 1]:
            change = grid.filter(scene, reduce(np.multiply, gains)) - scene
            squares = (change * change.conj()).real if grid.complex_valued else change * change
            scene = scene + change * (squares / (squares + _FAINT * self.variance))
        return scene[self.sampling.pixels]

    def picture(self, scene: np.ndarray) -> np.ndarray:
        return self.finished(np.asarray(self.estimate(scene)))

    def finished(self, pixels: np.ndarray) -> np.ndarray:
        """An `estimate` in the frame's units, and for a magnitude without the noise's bias."""
        calibration = self.calibration
        image = np.multiply(recentred(pixels, self.model.shifted), self.unit, dtype=self.dtype)
        if not self.grid.complex_valued:
            if self.coils and calibration.least_variance:
                floor = calibration.sigma * math.sqrt(calibration.least_variance)
                image /= floor
                remove_bias(image, self.coils)
                image *= floor
            if calibration.nonnegative:
                np.maximum(image, 0, out=image)
        return np.where(self.blank, 0, image)


def pose(
    frame: np.ndarray,
    psf: np.ndarray,
    settings: Settings,
    calibration: Calibration,
    origin: Shape | None,
) -> Problem:
    model = calibration.psf_model
    assert isinstance(model, KspaceModel)
    if not np.iscomplexobj(frame) and settings.nonnegative is None and np.any(frame < 0):
        calibration = replace(calibration, nonnegative=False, least_variance=0.0)
    return Scan(frame, model, settings, calibration, load()).problem()


def haze_cell(shape: Shape, psf: np.ndarray, settings: Settings) -> Shape | None:
    return None


def bytes_needed(
    shape: Shape, psf: np.ndarray, settings: Settings, model: PsfModel | None, images: int
) -> int:
    """Measured by tests/mri/test_restoring.py."""
    assert isinstance(model, KspaceModel)
    voxel = 130 * len(shape) + 170 if model.complex_valued else 32 * len(shape) + 80
    blocks = 128 * BLOCK  # the working space of one
    return voxel * math.prod(_padded(shape, model)) * math.prod(model.finer) + blocks + images
