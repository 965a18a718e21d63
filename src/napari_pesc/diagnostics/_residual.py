"""What the result leaves unexplained: the image minus the result blurred again."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from itertools import product
from typing import Any
from uuid import uuid4

import numpy as np

from .._arrays import Region, as_source, is_lazy, read, shape_of
from .._errors import InputError
from ..calibrate.blanked import masked
from ..calibrate.defects import fill
from ..instruments.preparing import expose
from ..model.convolution import Convolution
from ..model.depth import DepthVarying
from ..model.grid import Grid
from ..model.noise import RicianNoise
from ..model.operator import Crop, Gain, Mask, Operator
from ..stacks.plan import make_plan
from ..stacks.request import make_request
from ..stacks.result import Result
from ..stacks.run.channels import calibrate_channels
from ..stacks.run.job import Job
from ..stacks.run.lamp import with_lamp
from ..stacks.run.sampling import crop_shape

_OF_THE_MODEL = ("axes", "psf_axes", "spacing", "psf_spacing", "boundary", "uncorrected")
_BLOCK_VOXELS = 2**23  # with its margins and transforms, a block needs about a gigabyte
_MOST_STEPS = 40  # of the fit of the scene outside the frame
_SETTLED = 3e-3  # that fit stops when its gradient is this share of the noise
LEAST_DEVIATION = 0.05  # of the typical noise: a pixel that expects no photon is not exact


class Fit:
    """An image, its restoration, and for each channel the blur and noise that link them."""

    def __init__(self, observed: Any, restored: Any, psf: Any, options: Mapping[str, Any]) -> None:
        if isinstance(restored, Result):
            used = {name: restored.settings.get(name) for name in _OF_THE_MODEL}
            options = {**used, **restored._maps, "calibrations": restored.calibrations, **options}
            psf = _fitted_models(restored) if psf is None else psf
            restored = restored.image
        request = make_request(observed, psf, options)
        self.observed, self.restored = request.source, as_source(restored, "result")
        require_same_shape(self.observed, self.restored)
        channels = calibrate_channels(make_plan(request, results_held=0))
        self.layout, self.jobs = channels.layout, channels.jobs

    def job_at(self, region: Region) -> Job | None:
        """None for the alpha of RGBA."""
        return self.jobs.get(tuple(region[axis].start for axis in self.layout.channel_axes))

    def block_shape(self, voxels: int = _BLOCK_VOXELS) -> tuple[int, ...]:
        """The shape of a part of one frame."""
        layout = self.layout
        sizes = dict(zip(layout.frame_axes, crop_shape(layout.frame_shape, voxels), strict=True))
        if math.prod(layout.frame_shape) <= voxels:
            sizes = dict(zip(layout.frame_axes, layout.frame_shape, strict=True))
        return tuple(sizes.get(axis, 1) for axis in range(len(layout.shape)))

    def frame(self, source: Any, region: Region) -> np.ndarray:
        """A part of one frame, with the kernel's axes."""
        return self.layout.as_frame(read(source, region)).astype(float)

    def residual(self, region: Region, effort: float = math.inf) -> np.ndarray:
        """The residual of a part of one frame. `effort` limits the voxels that are transformed."""
        if (job := self.job_at(region)) is None:
            return np.zeros(shape_of(region), np.float32)
        calibration, observed = job.calibration, self.frame(self.observed, region)
        origin = tuple(part.start for part in self.layout.of_frame(region))
        settings = with_lamp(job, self.observed, region).settings.at(origin, observed.shape)
        exposure, found = expose(observed, job.kernel, settings, calibration)
        observed[found.left_out] = np.nan
        if settings.camera.dark is not None:
            observed -= settings.camera.dark
        whole = observed.shape == self.layout.frame_shape
        grid = Grid.around(
            observed.shape, job.kernel.shape, job.settings.boundary if whole else "open"
        )
        scene, unknown = self._scene(job, region, grid)
        instrument = Crop(grid.shape, observed.shape) @ self._blur(job, region, grid)
        if exposure.gain is not None:
            instrument = Gain(exposure.gain, observed.shape) @ instrument

        blurred = instrument.forward(scene) * np.float64(calibration.sigma) + calibration.offset
        noise, measured = calibration.noise, np.isfinite(observed)
        expected = noise.mean(blurred) if isinstance(noise, RicianNoise) else blurred
        deviation = np.sqrt(noise.variance(blurred)).clip(LEAST_DEVIATION * calibration.sigma)
        left = np.where(measured, (observed - expected) / deviation, 0).astype(np.float32)
        if unknown.any():
            whiten = Gain((measured * calibration.sigma / deviation).astype(np.float32))
            steps = int(min(_MOST_STEPS, effort / (2 * grid.size)))
            left -= _least_squares_image(whiten @ instrument @ Mask(unknown), left, steps)
        left[~measured] = np.nan
        return self.layout.in_image_order(left).reshape(shape_of(region))

    def _blur(self, job: Job, region: Region, grid: Grid) -> Operator:
        model = job.calibration.psf_model
        if model is None or not model.varies_with_depth:
            return Convolution.of(job.kernel, grid)
        planes = self.layout.of_frame(region)[0]
        count = planes.stop - planes.start
        return DepthVarying.of(lambda plane: model.kernel(planes.start + plane), count, grid)

    def _scene(self, job: Job, region: Region, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
        """The result in and around the region, in the solver's units, and where it is unknown."""
        layout, window = self.layout, list(region)
        shape = layout.of_frame(shape_of(region))
        margins = [(size - n) // 2 for size, n in zip(grid.shape, shape, strict=True)]
        gaps = []
        for axis, margin, size in zip(layout.frame_axes, margins, grid.shape, strict=True):
            start = region[axis].start - margin
            window[axis] = slice(max(start, 0), min(start + size, layout.shape[axis]))
            gaps.append((window[axis].start - start, start + size - window[axis].stop))
        scene = self.frame(self.restored, tuple(window))
        if job.calibration.mask is not None:
            scene[masked(scene, job.calibration.mask)] = np.nan
        scene = (scene - job.calibration.offset) / job.calibration.sigma
        unknown = ~np.isfinite(scene)
        if unknown.any():
            fill(scene, unknown)

        def on_grid(padded: np.ndarray) -> np.ndarray:
            return np.roll(padded, np.negative(margins), tuple(range(len(margins))))

        scene = np.pad(scene.astype(np.float32), gaps, "edge")
        return on_grid(scene), on_grid(np.pad(unknown, gaps, constant_values=True))


def _fitted_models(result: Result) -> list[Any] | None:
    """One for each channel, if the run found its PSFs from the image."""
    models: list[Any] = [calibration.psf_model for calibration in result.calibrations]
    if not any(models):
        return None
    for channel in sorted(result.kept):
        models.insert(channel, "keep")
    return models


def require_same_shape(observed: Any, other: Any) -> None:
    if tuple(observed.shape) != tuple(other.shape):
        raise InputError(
            f"The images have the shapes {tuple(observed.shape)} and {tuple(other.shape)}. "
            "Give two of the same shape."
        )


def _least_squares_image(operator: Operator, target: np.ndarray, steps: int) -> np.ndarray:
    """As much of `target` as the operator can give, by conjugate gradients.

    The solver fits the scene outside the frame too, but a result does not hold it. Without this
    fit, every border would look like a misfit.
    """
    from scipy.sparse.linalg import LinearOperator, cg

    projected = operator.adjoint(target)

    def gram(scene: np.ndarray) -> np.ndarray:
        return operator.adjoint(operator.forward(scene.reshape(projected.shape))).ravel()

    normal = LinearOperator((projected.size,) * 2, gram, dtype=projected.dtype)
    settled = _SETTLED * math.sqrt(target.size)
    scene, _ = cg(normal, projected.ravel(), atol=settled, maxiter=steps)
    return operator.forward(scene.reshape(projected.shape))


def blocks(shape: tuple[int, ...], block: tuple[int, ...]) -> Iterator[Region]:
    cuts = [
        [slice(at, min(at + size, n)) for at in range(0, n, size)]
        for n, size in zip(shape, block, strict=True)
    ]
    return product(*cuts)


def residual(observed: Any, restored: Any, psf: Any, **options: Any) -> Any:
    """The image minus the result blurred again, in standard deviations of the noise.

    With the right PSF it looks like noise of size 1 or a little less, with no trace of the scene.

    Parameters
    ----------
    observed : array_like, shape (..., [Z,] [Y,] X)
    restored : Result, or array_like of the same shape
        A `Result` brings its axes, voxel sizes and noise. For an array, such as another
        program's result, they are taken from `options`, and the noise is estimated.
    psf, **options
        As for `deconvolve`.

    Returns
    -------
    float32 array of the image's shape
        NaN at saturated, blanked and unmeasured pixels.
        It is a dask array if either image is lazy.

    Examples
    --------
    >>> import napari_pesc as pesc
    >>> truth = np.kron(np.random.default_rng(0).random((8, 8)), np.ones((8, 8)))
    >>> psf = pesc.psf.gaussian(sigma=(1.5, 1.5))
    >>> made = pesc.simulate(truth, psf, bsnr=30, rng=0)
    >>> round(float(residual(made.image, made.truth, psf, noise=made.noise).std()), 1)
    1.0
    """
    fit = Fit(observed, restored, psf, options)
    shape, block = fit.layout.shape, fit.block_shape()
    if is_lazy(fit.observed) or is_lazy(fit.restored):
        import dask.array as da

        def part(_: np.ndarray, block_info: Any = None) -> np.ndarray:
            return fit.residual(tuple(slice(*ends) for ends in block_info[0]["array-location"]))

        template = da.zeros(shape, chunks=block, dtype=np.float32)
        name = f"residual-{uuid4().hex}"  # naming it by its content would read the images
        return template.map_blocks(part, name=name, meta=np.empty((0,) * len(shape), np.float32))
    left = np.empty(shape, np.float32)
    for region in blocks(shape, block):
        left[region] = fit.residual(region)
    return left
