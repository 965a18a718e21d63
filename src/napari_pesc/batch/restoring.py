"""One output of a batch, from its images to its file."""

from __future__ import annotations

import shutil
from collections.abc import Callable, Generator
from contextlib import AbstractContextManager, closing, nullcontext, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from .. import io, stacks
from .._errors import InputError, warn
from .._host import available_memory
from ..diagnostics import Report
from ..diagnostics._report import _residual_figures
from ..diagnostics._residual import Fit
from ..io import _kinds, streaming
from ..io.reading import loaded
from ..stacks.request import make_request
from ..stacks.result import Stage
from ..stacks.run.execute import start
from ..stacks.sinks.array import ArraySink

Update = tuple[float, str]  # the share that is done, and the stage
Tell = Callable[[str], object]

_BYTES_IN_MEMORY = 40  # for each pixel: the input and the result, with room for the solver
_FIT_SHARE = 0.4  # of the bar: a fit takes about as long as the restoration, or less
_MOST_FINDINGS = 24  # that are shown; the provenance has all


@dataclass(frozen=True)
class Work:
    """One call of the library."""

    image: io.Image
    psf: Any
    options: dict[str, Any]
    notes: dict[str, Any]  # added to the provenance
    name: str  # of its file and series, for warnings
    tell: Tell

    def provenance(self, result: stacks.Result) -> dict[str, Any]:
        """The record of the finished run. Nobody looks at a batch, so a poor fit is warned of."""
        figures: dict[str, Any] = {}
        with suppress(InputError):
            figures = _residual_figures(Fit(self.image.data, result, self.psf, {}))
        for message in Report(intensity_change=0, saturated=0, **figures).warnings:
            warn(message)
        return streaming.provenance_of(result) | figures | self.notes


def _tell_of(work: Work, result: stacks.Result) -> None:
    for finding in result.findings[:_MOST_FINDINGS]:
        work.tell(finding)
    if more := result.findings[_MOST_FINDINGS:]:
        work.tell(f"{len(more)} more findings are in the result's provenance.")
    noise = "; ".join(
        dict.fromkeys(f"{c.noise}{' (correlated)' * c.correlated}" for c in result.calibrations)
    )
    state = "converged" if result.converged else "not converged"
    work.tell(f"{noise}; {result.iterations} iterations, {state}, {result.seconds:.1f} s.")


def _follow(
    work: Work, steps: Generator[stacks.Progress, None, None]
) -> Generator[Update, None, stacks.Result]:
    fitted = 0.0
    with closing(steps):
        for step in steps:
            if step.stage is Stage.FITTING:
                fitted = _FIT_SHARE * step.share
            restored = step.share if step.stage is Stage.RESTORING else 0.0
            yield fitted + (1 - fitted) * restored, step.stage
    if step.reused:
        work.tell(f"Resumed: {step.reused} of {step.total} blocks were finished already.")
    assert step.result is not None
    _tell_of(work, step.result)
    return step.result


def _in_memory(work: Work, results: list[io.Image]) -> Generator[Update, None, None]:
    work = replace(work, image=loaded(work.image))
    request = make_request(work.image.data, work.psf, work.options)
    result = yield from _follow(work, start(request, ArraySink()))
    results.append(replace(work.image, data=result.image, provenance=work.provenance(result)))


def _streamed(work: Work, path: Path, overwrite: bool) -> Generator[Update, None, stacks.Result]:
    steps = streaming.restore_to_file(
        path, work.image, work.psf, overwrite=overwrite, provenance=work.provenance, **work.options
    )
    return _follow(work, steps)


def _is_streamed(works: list[Work], output: Path, stream: bool | None) -> bool:
    if stream or streaming.work_folder(output).exists():
        return True
    if stream is None and io.writing.writer_for(output) == "ome_zarr":
        return True
    return _BYTES_IN_MEMORY * sum(work.image.data.size for work in works) > available_memory()


def restore_to_output(
    works: list[Work],
    output: Path,
    *,
    overwrite: bool = False,
    stream: bool | None = None,
    bits: int | None = None,
    scope: Callable[[Work], AbstractContextManager] = lambda _: nullcontext(),
) -> Generator[Update, None, None]:
    """Restore each image, each within its `scope`, and write them to `output` as its series.

    They are streamed from disk to disk if `stream` says so, or if memory is short. None streams
    OME-Zarr too. Closing the generator stops the run; a streamed one can then be resumed.
    """
    io.writing.check(output, [work.image for work in works], overwrite)
    io.writing.check_bits(output, [work.image for work in works], bits)
    streaming.check_room(output, [work.image for work in works])
    streamed, folder = _is_streamed(works, output, stream), streaming.work_folder(output)
    direct = len(works) == 1 and not bits  # the scale of 16 bits needs the whole result
    parts: list[io.Image] = []
    for number, work in enumerate(works):
        part = folder / f"{work.notes.get('fingerprint')}-{number}{_kinds.suffix_of(output)}"
        updates: Any = None
        with scope(work):
            if not streamed:
                updates = _in_memory(work, parts)
            elif direct:
                updates = _streamed(work, output, overwrite)
            elif not part.exists():
                updates = _streamed(work, part, False)
            if updates is not None:
                with closing(updates):
                    yield from (((number + share) / len(works), stage) for share, stage in updates)
        if streamed and not direct:
            parts.append(io.read(part, lazy=True))
    if parts:
        io.write(output, parts, overwrite=overwrite, bits=bits)
    if parts and streamed:
        shutil.rmtree(folder)
