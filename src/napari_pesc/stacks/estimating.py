"""What a run would take, known before it starts."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .memory import format_bytes
from .plan import make_plan
from .request import make_request
from .source import is_lazy


@dataclass(frozen=True)
class Estimate:
    """The size of a run. Sizes are in bytes, and shapes have one entry for each image axis."""

    shape: tuple[int, ...]
    dtype: np.dtype  # of the result
    axes: str  # how the axes were read; Q is an axis of unknown meaning
    block: tuple[int, ...]  # a frame, or a tile without its overlap
    blocks: int
    tiled: bool
    result_bytes: int
    peak_bytes: int  # of the whole process, with an allowance for Python but without the input

    def __str__(self) -> str:
        kind = ("tile" if self.tiled else "frame") + "s" * (self.blocks > 1)
        return (
            f"{self.blocks} {kind}, about {format_bytes(self.peak_bytes)} of memory, "
            f"result {format_bytes(self.result_bytes)}"
        )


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
        blocks=math.prod(plan.tiling.counts),
        tiled=plan.tiling.tiled,
        result_bytes=math.prod(request.layout.shape) * request.dtype.itemsize,
        peak_bytes=plan.peak_bytes,
    )
