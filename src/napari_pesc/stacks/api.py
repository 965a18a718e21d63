"""The functions that users call."""

from __future__ import annotations

import inspect
import math
import os
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from typing import Any

from .._arrays import Region, is_lazy
from ..calibrate.calibration import Calibration
from ..model.noise import Noise
from ..priors.protocol import Cost
from .plan import make_plan
from .request import Request, make_request
from .result import Estimate, Progress, Result, Step
from .run.execute import Sink, start
from .sinks.array import ArraySink, LazySink, StepSink
from .sinks.store import StoreSink

Watcher = Callable[[Progress], object] | None


def _watched(updates: Generator[Progress, None, None], progress: Watcher) -> Iterator[Progress]:
    with closing(updates):
        for update in updates:
            if progress is not None:
                progress(update)
            yield update


def _result(request: Request, sink: Sink, progress: Watcher) -> Result:
    updates = _watched(start(request, sink, watched=bool(progress)), progress)
    (result,) = (update.result for update in updates if update.result)
    return result


def deconvolve(
    image: Any,
    psf: Any,
    *,
    method: str = "pesc",
    cost: str | Cost = "auto",
    boundary: str = "open",
    offset: float | Sequence[float | None] | None = None,
    noise: float | Noise | Sequence[float | Noise | None] | None = None,
    strength: float = 1.0,
    nonnegative: bool | None = None,
    slab: float = 0.0,
    dark: Any = None,
    flat: Any = None,
    read_noise: Any = None,
    bad_pixels: Any = None,
    uncorrected: str | Sequence[str] = (),
    axes: str | None = None,
    psf_axes: str | None = None,
    spacing: float | Sequence[float] | None = None,
    psf_spacing: float | Sequence[float] | None = None,
    fit: bool = True,
    max_iterations: int | None = None,
    workers: int | None = None,
    tile: int | Sequence[int] | None = None,
    memory: int | str | None = None,
    calibrations: Sequence[Calibration] | None = None,
    progress: Watcher = None,
) -> Result:
    """Remove the blur from an image. Noise, cost, level and stop are chosen from the data.

    Parameters
    ----------
    image : array_like, shape (..., [Z,] [Y,] X)
        Any real dtype; it is not changed. A dask or zarr array gives a lazy result, and a
        multiscale pyramid is restored at its finest level. NaN and infinite pixels are left
        out of the fit and stay as they are.
    psf : array_like of shape ([Z,] [Y,] X), Optics, "auto", None, or a list of these
        An array is the blur's kernel at any scale, with its centre at index ``n // 2``. With
        `Optics` and `spacing` in micrometres the lens is fitted to the image, and with "auto" the
        blur is estimated from it. The `psf_model` of a calibration is not fitted again. None
        denoises. A list holds one for each channel, or "keep" for a channel to copy unchanged.
    method : {"pesc", "pesc-2014", "ftl", "richardson-lucy"}
    cost : {"auto", "tv", "fv", "l1", "l2", "entropy"} or a cost object
    boundary : {"open", "periodic"}
        With "open" the scene goes on outside the frame.
    offset : float, or one for each channel, optional
        The camera's zero level.
    noise : float or noise model, or one for each channel, optional
        A standard deviation, `GaussianNoise`, `CameraNoise` or `RicianNoise`.
    strength : float
        A factor on the automatic smoothing: below 1 is sharper, above 1 smoother.
    nonnegative : bool, optional
        Whether to keep the result at or above the offset.
    slab : float
        For "pesc-2014": the hyperslabs' half-width in noise sigmas; 0 gives hyperplanes.
    dark, flat, read_noise, bad_pixels : array_like, optional
        The camera's maps: its mean dark frame, an image of an even specimen, the rms noise of
        each pixel in the dark, and a mask that is non-zero at pixels to leave out. Each is one
        plane or one frame of the image's size, for all channels or for each.
    uncorrected : str or sequence of str
        The corrections to switch off: "flicker", "bleaching", "hot-pixels", "blank-regions",
        "saturation", "stripes", "psf-error", or "all". `Result.findings` says which were made.
    axes : str, optional
        One letter for each axis, such as "TCZYX". The PSF acts on Z, Y and X; C is channels,
        and S colour samples, of which a fourth is alpha and is left alone. Without it the PSF
        acts on the last axes, or on those before a last one of length 4 or less.
    psf_axes : str, optional
        The PSF's axes, if they are not in the same order as the image's.
    spacing, psf_spacing : float or sequence of float, optional
        Voxel sizes, in one unit. The PSF is resampled when they differ.
    fit : bool
        With False, `Optics` give the textbook PSF.
    max_iterations, workers : int, optional
        Limits on the iterations for each frame, and on the threads.
    tile : int or sequence of int, optional
        The shape of the tiles, before their overlap is added. By default frames are cut only
        when memory calls for it, or the input is lazy.
    memory : int or str, optional
        A limit in bytes, or as text such as "2GB". By default, the memory that is free.
    calibrations : tuple, optional
        `Result.calibrations` of an earlier run, to treat this image alike, fitted PSF included.
    progress : callable, optional
        Called with a `Progress` several times a second. To stop the run, raise from it.

    Returns
    -------
    Result
        Its `image` has the input's shape and intensity scale, offset included. It is float32,
        or float64 for float64 input.

    Raises
    ------
    InputError
        If the input cannot be used, or the run cannot fit in memory even in tiles.

    References
    ----------
    Tofighi, Bozkurt and Cetin, arXiv:1402.5818.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_pesc as pesc
    >>> truth = np.kron(np.random.default_rng(0).random((8, 8)), np.ones((8, 8)))
    >>> psf = pesc.psf.gaussian(sigma=(1.5, 1.5))
    >>> blurred = pesc.simulate(truth, psf, bsnr=40, rng=0).image
    >>> result = pesc.deconvolve(blurred, psf)
    >>> bool(pesc.isnr(truth, blurred, result.image) > 1)
    True
    """
    options = {k: v for k, v in locals().items() if k not in ("image", "psf", "progress")}
    request = make_request(image, psf, options)
    return _result(request, LazySink() if is_lazy(request.source) else ArraySink(), progress)


def iterate(image: Any, psf: Any, *, progress: Watcher = None, **options: Any) -> Iterator[Step]:
    """The run of `deconvolve`, one iteration of one frame or tile at a time.

    The arguments are those of `deconvolve`, and are checked at once. The result is held in
    memory, for a dask or zarr input too. Only `progress` hears of the stages before the first step.

    Yields
    ------
    Step
        Its `image` has the input's shape, and its `result` is the run so far.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_pesc as pesc
    >>> image = np.random.default_rng(0).poisson(50, (32, 32))
    >>> for step in pesc.iterate(image, np.ones((3, 3))):
    ...     if step.record.change < 0.01:
    ...         break
    >>> step.image.shape
    (32, 32)
    """
    updates = start(make_request(image, psf, options), StepSink(), watched=bool(progress))
    return (update.step for update in _watched(updates, progress) if update.step)


iterate.__signature__ = inspect.signature(deconvolve).replace(  # type: ignore[attr-defined]
    return_annotation="Iterator[Step]"
)


def denoise(image: Any, **options: Any) -> Result:
    """Remove noise only: `deconvolve` with no PSF, and with the same options.

    Parameters
    ----------
    image : array_like, shape (..., [Z,] [Y,] X)
        Without `axes`, the last three axes are taken for a volume, unless the first or the last
        of them has length 4 or less. Give ``axes="TYX"`` to keep time points apart.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_pesc as pesc
    >>> noisy = np.random.default_rng(0).normal(100, 5, (64, 64))
    >>> bool(pesc.denoise(noisy).image.std() < noisy.std())
    True
    """
    return deconvolve(image, None, **options)


def preview(
    image: Any, psf: Any, region: Region, *, progress: Watcher = None, **options: Any
) -> Result:
    """Restore one region, with a margin around it and the calibration of the whole image.

    Parameters
    ----------
    image, psf, **options
        As for `deconvolve`. Pass ``calibrations=earlier.calibrations`` to skip the fit and the
        calibration when only the region or `strength` has changed.
    region : tuple of slice
        One for each axis of the image; axes left off at the end are taken whole.

    Returns
    -------
    Result
        Its `image` is an ndarray with the shape of ``image[region]``.

    Examples
    --------
    >>> import numpy as np
    >>> from napari_pesc import stacks
    >>> image, psf = np.random.default_rng(0).poisson(50, (128, 128)), np.ones((3, 3))
    >>> first = stacks.preview(image, psf, np.s_[10:40, 50:90])
    >>> again = stacks.preview(
    ...     image, psf, np.s_[10:40, 50:90], strength=2, calibrations=first.calibrations
    ... )
    >>> again.image.shape
    (30, 40)
    """
    return _result(make_request(image, psf, options, region), ArraySink(), progress)


def estimate(image: Any, psf: Any, *, stored: bool | None = None, **options: Any) -> Estimate:
    """Check a run's input and work out its tiles and memory, without running it.

    Parameters
    ----------
    image, psf, **options
        As for `deconvolve`, with the same errors and warnings.
    stored : bool, optional
        Whether the result stays out of memory, as with `stream`. By default, whether it is lazy.

    Examples
    --------
    >>> import numpy as np
    >>> from napari_pesc import stacks
    >>> size = stacks.estimate(np.zeros((5, 512, 512), np.uint16), np.ones((5, 5)))
    >>> size.blocks, size.block, size.result_bytes
    (5, (1, 512, 512), 5242880)
    """
    request = make_request(image, psf, options)
    stored = is_lazy(request.source) if stored is None else stored
    plan = make_plan(request, results_held=0 if stored else 1)
    return Estimate(
        shape=request.layout.shape,
        dtype=request.dtype,
        axes=request.layout.axes,
        block=plan.tiling.block_shape,
        blocks=plan.blocks,
        tiled=plan.tiling.tiled,
        result_bytes=math.prod(request.layout.shape) * request.dtype.itemsize,
        peak_bytes=plan.peak_bytes,
    )


def stream(
    image: Any,
    psf: Any,
    target: Any,
    journal_dir: str | os.PathLike[str],
    *,
    progress: Watcher = None,
    **options: Any,
) -> Result:
    """Deconvolve into a store, a block at a time. Called again after a kill, it goes on.

    A block is kept only if the settings are the same, and both its input and what the target
    holds still have the checksums that were noted when it was finished.

    Parameters
    ----------
    image, psf, progress, **options
        As for `deconvolve`. The blocks run on the active dask.distributed client, if any.
    target : array_like
        A float array of the image's shape that takes slice assignment, such as a zarr array.
        Any chunks will do. It is overwritten, and only from the calling thread.
    journal_dir : path
        A folder for the journal, made if need be. Remove it once the result is no longer partial.

    Returns
    -------
    Result
        Its `image` is `target`.

    Examples
    --------
    >>> import tempfile
    >>> import numpy as np, zarr
    >>> from napari_pesc import stacks
    >>> image = zarr.array(np.random.default_rng(0).poisson(50, (4, 32, 32)))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     target = zarr.create_array(f"{folder}/out.zarr", shape=image.shape, dtype="float32")
    ...     result = stacks.stream(image, np.ones((3, 3)), target, f"{folder}/journal")
    >>> result.image.shape
    (4, 32, 32)
    """
    request = make_request(image, psf, options)
    return _result(request, StoreSink(request, target, journal_dir), progress)


def stream_steps(
    image: Any, psf: Any, target: Any, journal_dir: str | os.PathLike[str], **options: Any
) -> Generator[Progress, None, None]:
    """`stream` as a generator of `Progress`. Closing it stops the run within one iteration."""
    request = make_request(image, psf, options)
    return start(request, StoreSink(request, target, journal_dir))
