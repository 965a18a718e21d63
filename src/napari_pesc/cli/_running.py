"""One output of a batch, from its images to its file, with a progress bar."""

from __future__ import annotations

import argparse
import shutil
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .. import io, stacks
from .._errors import InputError, PescWarning
from ..diagnostics import Report
from ..diagnostics._report import _residual_figures
from ..diagnostics._residual import Fit
from ..io import _kinds, streaming
from ..io.reading import loaded
from ..stacks.memory import available_memory
from ._report import plain_warnings

Advance = Callable[[float], object]  # takes the share that is done
Tell = Callable[[str], object]

_BYTES_IN_MEMORY = 40  # for each pixel: the input and the result, with room for the solver
_MANY_FRAMES = 4  # from here on frames run side by side, and the bar counts frames


@dataclass(frozen=True)
class Work:
    """One call of the library."""

    image: io.Image
    kernels: Any
    options: dict[str, Any]
    notes: dict[str, Any]  # added to the provenance
    name: str  # of its file and series, for warnings
    tell: Tell

    def provenance(self, result: stacks.Result) -> dict[str, Any]:
        """The record of the finished run. Nobody looks at a batch, so a poor fit is warned of."""
        figures: dict[str, float] = {}
        with suppress(InputError):
            figures = _residual_figures(Fit(self.image.data, result, self.kernels, {}))
        for doubt in Report(intensity_change=0, saturated=0, **figures).warnings:
            warnings.warn(doubt, PescWarning, stacklevel=2)
        return streaming.provenance_of(result) | figures | self.notes


@contextmanager
def cluster(address: str | None) -> Iterator[None]:
    if address is None:
        yield
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError('--scheduler needs an extra: pip install "napari-pesc[cluster]"') from None
    try:
        client = Client(address)
    except (OSError, ValueError) as error:
        raise InputError(f"No dask scheduler answers at {address}: {error}") from error
    with client:
        yield


def part_of(advance: Advance, number: int, count: int) -> Advance:
    return lambda done: advance((number + done) / count)


def _summary(result: stacks.Result) -> str:
    noise = "; ".join(
        dict.fromkeys(f"{c.noise}{' (correlated)' * c.correlated}" for c in result.calibrations)
    )
    state = "converged" if result.converged else "not converged"
    return f"{noise}; {result.iterations} iterations, {state}, {result.seconds:.1f} s."


def _in_memory(work: Work, advance: Advance) -> io.Image:
    work = replace(work, image=loaded(work.image))
    data, options = work.image.data, work.options
    estimate = stacks.estimate(data, work.kernels, **options)
    if estimate.blocks >= _MANY_FRAMES and not estimate.tiled:
        with tempfile.TemporaryDirectory() as journal:
            result = stacks.stream(
                data,
                work.kernels,
                np.empty(estimate.shape, estimate.dtype),
                journal,
                progress=lambda step: advance(step.done / step.total),
                **(options | {"tile": estimate.block}),  # whole frames, as in the widget
            )
        result = replace(result, settings=result.settings | {"tile": options.get("tile")})
    else:
        for step in stacks.iterate(data, work.kernels, **options):
            advance(step.progress)
        result = step.result
    work.tell(_summary(result))
    return replace(work.image, data=result.image, provenance=work.provenance(result))


def _streamed(work: Work, path: Path, overwrite: bool, advance: Advance) -> None:
    steps = streaming.restore_to_file(
        path,
        work.image,
        work.kernels,
        overwrite=overwrite,
        provenance=work.provenance,
        **work.options,
    )
    with closing(steps):
        for step in steps:
            advance(step.done / step.total)
    if step.reused:
        work.tell(f"Resumed: {step.reused} of {step.total} blocks were finished already.")
    assert step.result is not None
    work.tell(_summary(step.result))


def _should_stream(works: list[Work], output: Path, args: argparse.Namespace) -> bool:
    if args.memory or args.scheduler or streaming.work_folder(output).exists():
        return True
    # A replay stays in memory if it can, because streaming may tile where the widget did not.
    if io.writing.writer_for(output) == "ome_zarr" and not args.settings:
        return True
    return _BYTES_IN_MEMORY * sum(work.image.data.size for work in works) > available_memory()


def produce(works: list[Work], output: Path, args: argparse.Namespace, advance: Advance) -> None:
    """Restore each image, and write them to `output` as its series."""
    share = partial(part_of, advance, count=len(works))
    streaming.check_room(output, 4 * sum(work.image.data.size for work in works))
    if not _should_stream(works, output, args):
        results = []
        for number, work in enumerate(works):
            with plain_warnings(f"{work.name}: "):
                results.append(_in_memory(work, share(number)))
        io.write(output, results, overwrite=args.overwrite)
    elif len(works) == 1:
        _streamed(works[0], output, args.overwrite, advance)
    else:
        folder, parts = streaming.work_folder(output), []
        for number, work in enumerate(works):
            part = folder / f"{work.notes['fingerprint']}-{number}{_kinds.suffix_of(output)}"
            if not part.exists():
                with plain_warnings(f"{work.name}: "):
                    _streamed(work, part, False, share(number))
            parts.append(io.read(part, lazy=True))
        io.write(output, parts, overwrite=args.overwrite)
        shutil.rmtree(folder)
