"""A part of the result, as the full run would give it."""

from __future__ import annotations

from typing import Any

from .._errors import InputError
from .execution import in_memory
from .plan import make_plan
from .request import make_request
from .result import Result
from .run import Run, warn_about
from .source import Region


def preview(image: Any, psf: Any, region: Region, **options: Any) -> Result:
    """Restore one region, with a margin around it and the calibration of the whole image.

    Parameters
    ----------
    image, psf, **options
        As for `deconvolve`. Pass ``calibrations=earlier.calibrations`` to skip the calibration
        when only the region or `strength` has changed.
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
    request = make_request(image, psf, options)
    plan = make_plan(request, results_held=1, region=_checked(region, request.layout.shape))
    result = in_memory(Run(plan))
    warn_about(result)
    return result


def _checked(region: Any, shape: tuple[int, ...]) -> Region:
    parts = (region,) if isinstance(region, slice) else region
    try:
        parts = (*parts, *[slice(None)] * (len(shape) - len(parts)))
        ranges = [range(*part.indices(n)) for part, n in zip(parts, shape, strict=True)]
    except (AttributeError, TypeError, ValueError):
        raise InputError(
            f"The region is {region!r}. Give a slice of whole numbers for each of the image's "
            f"{len(shape)} axes, such as np.s_[3:4, 100:200, 100:200]."
        ) from None
    if not all(span and span.step == 1 for span in ranges):
        raise InputError(
            f"The region {region!r} is empty, outside the image of shape {shape}, or has a step. "
            "Give an unbroken part of the image."
        )
    return tuple(slice(span.start, span.stop) for span in ranges)
