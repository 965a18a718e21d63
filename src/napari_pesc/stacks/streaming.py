"""Write a result block by block into a store, and go on where a killed run left off."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Callable, Generator
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError
from .._version import __version__
from .cells import verify, write_missing
from .doubts import doubt
from .journal import Entry, Journal
from .plan import Plan, make_plan
from .request import Request, make_request
from .result import Result
from .rims import Rims
from .run import Run, warn_about
from .source import checksum, is_dask

_LIMITS = ("workers", "memory", "tile")  # they change the result only through the tiles


@dataclass(frozen=True)
class Progress:
    """How far a streamed run is, in blocks."""

    done: int
    total: int
    reused: int  # of those done, how many an earlier run had finished
    result: Result | None = None  # only in the last one


def stream(
    image: Any,
    psf: Any,
    target: Any,
    journal_dir: str | os.PathLike[str],
    *,
    progress: Callable[[Progress], object] | None = None,
    **options: Any,
) -> Result:
    """Deconvolve into a store, a block at a time. Called again after a kill, it goes on.

    A block is kept only if the settings are the same, and both its input and what the target
    holds still have the checksums that were noted when it was finished.

    Parameters
    ----------
    image, psf, **options
        As for `deconvolve`. The blocks run on the active dask.distributed client, if any.
    target : array_like
        A float array of the image's shape that takes slice assignment, such as a zarr array.
        Any chunks will do. It is overwritten, and only from the calling thread.
    journal_dir : path
        A folder for the journal, made if need be. Remove it once the result is no longer partial.
    progress : callable, optional
        Called with a `Progress` several times a second. To stop the run, raise from it.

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
    with closing(stream_steps(image, psf, target, journal_dir, **options)) as steps:
        for step in steps:
            if progress is not None:
                progress(step)
    assert step.result is not None
    return step.result


def stream_steps(
    image: Any, psf: Any, target: Any, journal_dir: str | os.PathLike[str], **options: Any
) -> Generator[Progress, None, None]:
    """`stream` as a generator of `Progress`. Closing it stops the run within one iteration."""
    request = make_request(image, psf, options)
    _check_target(target, request)
    return _streamed(make_plan(request, results_held=0), target, journal_dir)


def _check_target(target: Any, request: Request) -> None:
    shape = request.layout.shape
    fits = tuple(getattr(target, "shape", ())) == shape and hasattr(target, "__setitem__")
    if (
        not fits
        or is_dask(target)
        or np.dtype(target.dtype).kind != "f"
        or target.dtype.itemsize < 4
    ):
        raise InputError(
            f"The target must be a writable {request.dtype} array of shape {shape}, "
            f"such as a zarr array. It is {target!r:.200}."
        )
    if _same_storage(target, request.source):
        raise InputError("The target is the image itself. Give another array to write into.")


def _same_storage(target: Any, source: Any) -> bool:
    if is_dask(source):  # dask keeps the array that it wraps in a layer of its own
        layers = [layer for layer in getattr(source.dask, "layers", {}).values() if len(layer) == 1]
        held = [getattr(node, "value", node) for layer in layers for node in layer.values()]
        return any(_same_storage(target, array) for array in held)
    if isinstance(target, np.ndarray) and isinstance(source, np.ndarray):
        return np.may_share_memory(target, source)
    place = getattr(target, "store_path", None)
    return target is source or (
        place is not None and _at(place) == _at(getattr(source, "store_path", ""))
    )


def _at(store_path: Any) -> str:
    return os.path.realpath(str(store_path).removeprefix("file://"))


def _streamed(
    plan: Plan, target: Any, journal_dir: str | os.PathLike[str]
) -> Generator[Progress, None, None]:
    journal, rims = Journal(journal_dir), Rims(Path(journal_dir))
    run = Run(_with_earlier_tiles(plan, journal))
    header, total = _header(run), len(run.blocks)
    if journal.header != header:
        if journal.entries:
            doubt("The unfinished result is from another image or other settings. Starting again.")
        journal.entries = {}
        rims.clear()
    kept: dict[int, Entry] = {}
    if journal.path.exists():
        for _ in verify(run, journal, target, kept):
            yield Progress(len(kept), total, len(kept))
    reused = len(kept)
    journal.begin(header, kept)
    yield Progress(reused, total, reused)
    with closing(write_missing(run, journal, rims, target)) as writing:
        for _ in writing:
            yield Progress(len(journal.entries), total, reused)
    rims.clear()
    result = run.result(target, [journal.entries[block.number].report for block in run.blocks])
    warn_about(result)
    yield Progress(total, total, reused, result)


def _with_earlier_tiles(plan: Plan, journal: Journal) -> Plan:
    """Free memory differs from run to run, and with it the tiles. Keep those that were begun."""
    request = plan.request
    if request.options.tile is None and journal.header.get("request") == _identity(request):
        options = replace(request.options, tile=tuple(journal.header["block"]))
        with suppress(InputError):  # they no longer fit
            earlier = make_plan(replace(request, options=options), results_held=0)
            return replace(earlier, request=request)
    return plan


def _identity(request: Request) -> dict[str, Any]:
    options = request.options.as_json()
    identity = {
        "package": __version__,
        "shape": request.layout.shape,
        "kernels": [checksum(kernel) for kernel in request.kernels],
        "kept": request.kept,
        "options": {name: value for name, value in options.items() if name not in _LIMITS},
    }
    if not isinstance(request.options.cost, str):
        from dask.base import tokenize

        identity["cost"] = tokenize(request.options.cost)
    return json.loads(json.dumps(identity))


def _header(run: Run) -> dict[str, Any]:
    return {
        "request": _identity(run.plan.request),
        "block": list(run.plan.tiling.block_shape),
        "calibrations": _rounded(repr(run.channels.calibrations)),
    }


def _rounded(text: str) -> str:
    """With four digits to a number: the last ones differ between machines and thread counts."""
    return re.sub(r"\d+\.\d+(e[-+]\d+)?", lambda number: f"{float(number[0]):.4g}", text)
