"""Write a result block by block into a store, and go on where a killed run left off."""

from __future__ import annotations

import json
import os
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, is_dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from ..._arrays import Region, checksum, is_dask, plain
from ..._errors import InputError, warn
from ..._version import __version__
from ...calibrate.camera import MAPS
from ...calibrate.psf_fit import is_auto
from ..plan import Plan, make_plan
from ..plan.tiling import summed
from ..request import Request
from ..request.options import Options
from ..result import Result
from ..run.blocks import BlockReport, State, read_window
from ..run.channels import Memo
from ..run.execute import Run, Sink
from .journal import VERSION, Journal

_LIMITS = ("workers", "memory", "tile")  # they change the result only through the tiles
_FROM_EARLIER_RELEASE = "Restored in part by an earlier release of napari-pesc."


class StoreSink(Sink):
    """Writes each cell once all its pieces are known, and only from the calling thread."""

    def __init__(self, request: Request, target: Any, folder: str | os.PathLike[str]) -> None:
        super().__init__()
        _check_target(target, request)
        self._target, self._journal, self._identity = target, Journal(folder), _identity(request)
        fits = self._journal.header.get("fits") if self._same_request() else None
        self.memo: Memo = Memo(fits if isinstance(fits, dict) else {})

    def _same_request(self) -> bool:
        saved = self._journal.header.get("request")
        if self._journal.version < VERSION and isinstance(saved, dict):  # it had fewer options
            options = Options().as_json() | saved.get("options", {})
            if self._journal.version == 1:  # its kernels were never fitted
                options |= {"fit": self._identity["options"]["fit"]}
            saved = (
                {"maps": self._identity["maps"]}
                | saved
                | {"package": __version__, "options": _without_limits(options)}
            )
        return saved == self._identity

    def adjust(self, plan: Plan) -> Plan:
        """Free memory differs from run to run, and with it the tiles. Keep those already begun."""
        request = plan.request
        shared = self._journal.version > 1  # the haze; before, each tile read a wider window
        if self._same_request() and (request.options.tile is None or not shared):
            tile = request.options.tile or tuple(self._journal.header["block"])
            options = replace(request.options, tile=tile)
            with suppress(InputError):  # they no longer fit
                earlier = make_plan(replace(request, options=options), 0, plan.psfs, shared)
                return replace(earlier, request=request)
        return plan

    def open(self, run: Run) -> Iterator[float]:
        self.run, journal = run, self._journal
        found = {
            "block": list(run.plan.tiling.block_shape),
            "calibrations": _rounded(repr([job.calibration for job in run.channels.jobs.values()])),
            "basis": [*sorted(self.memo.basis), _given(run.request)],
        }
        saved, older = journal.header, journal.version < VERSION
        # With other threads, the same samples give a calibration that differs by up to a percent.
        alike = any(saved.get(name) == found[name] for name in ("calibrations", "basis"))
        if older:  # no release can repeat the calibrations of another: its checksums must do
            alike = _fitted_from(run.request, str(saved.get("calibrations")))
        same = alike and self._same_request() and saved.get("block") == found["block"]
        if journal.entries and not same:
            warn("The unfinished result is from another image or other settings. Starting again.")
        kept: dict[int, tuple[str, BlockReport]] = {}
        if journal.path.exists():
            yield from self._verify(journal.entries if same else {}, kept)
        if kept and older:
            warn(
                f"{len(kept)} finished blocks are from an earlier release. They are kept, and may "
                "differ from the rest. For a uniform result, remove the journal and start again."
            )
            kept = {
                n: (w, replace(r, notes=(_FROM_EARLIER_RELEASE,))) for n, (w, r) in kept.items()
            }
        journal.begin({"request": self._identity, **found, "fits": self.memo.fits}, kept)
        self.reports = {number: report for number, (_, report) in kept.items()}
        self.reused = len(kept)

        needed = {block.number for block in run.blocks} - kept.keys()
        self._cells_reached: dict[int, list[int]] = defaultdict(list)  # of those to be written
        for cell in sorted(needed):
            for number in run.contributors[cell][:-1]:
                self._cells_reached[number].append(cell)
                if (
                    number not in needed
                    and journal.overlap(number, self.reports[number], cell) is None
                ):
                    needed.add(number)
        self.waiting = [run.blocks[number] for number in sorted(needed)]

    def _verify(self, entries: dict, kept: dict) -> Iterator[float]:
        """Keep the blocks whose cell is as it was written, from input that is the same."""
        run, same_input = self.run, set()
        for block in run.blocks:
            number, written = block.number, _checksum_in(self._target, block.cell)
            entry = entries.get(number)
            if entry and entry[1].read == checksum(read_window(run.source, block)):
                same_input.add(number)
                if entry[0] == written and same_input.issuperset(run.contributors[number]):
                    kept[number] = entry
            yield (number + 1) / len(run.blocks)

    def add(self, state: State, share: float) -> None:
        blocks, journal, block = self.run.blocks, self._journal, state.block
        number, reached = block.number, self._cells_reached
        overlaps = {cell: block.piece_for(blocks[cell], state.patch)[1] for cell in reached[number]}
        journal.save_overlaps(number, state.report, overlaps)
        if number in self.reports:  # it was restored again only for those
            return
        earlier = self.run.contributors[number][:-1]
        pieces: list[Any] = [
            (blocks[n].within_cell(block), journal.overlap(n, self.reports[n], number))
            for n in earlier
        ]
        if any(values is None for _, values in pieces):
            raise OSError(f"A file in {journal.path.parent} was lost during the run. Run it again.")
        cell = summed(block.cell, [*pieces, block.piece_for(block, state.patch)], state.patch.dtype)
        self._target[block.cell] = cell = plain(cell.astype(self._target.dtype, copy=False))
        journal.add(number, checksum(cell), state.report)
        self.reports[number] = state.report
        for n in earlier:
            if reached[n][-1] == number:
                journal.drop_overlaps(n)

    def close(self) -> Result:
        self._journal.drop_overlaps()
        return self.run.result(self._target, self.reports)


def _identity(request: Request) -> dict[str, Any]:
    """All that decides the result, but for the pixels. A fit shows in the calibrations' basis."""
    identity = {
        "package": __version__,
        "shape": request.layout.shape,
        "kernels": [
            checksum(psf.kernel) if psf.description is None else "fitted" for psf in request.psfs
        ],
        "kept": [psf.keep for psf in request.psfs],
        "options": _without_limits(request.options.as_json()),
        "maps": {
            name: checksum(np.asarray(values))
            for name in MAPS
            if (values := getattr(request.options, name)) is not None
        },
    }
    if not isinstance(request.options.cost, str):
        from dask.base import tokenize

        identity["cost"] = tokenize(request.options.cost)
    return json.loads(json.dumps(identity))


def _without_limits(options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if name not in _LIMITS}


def _given(request: Request) -> str:
    """The calibrations and fitted models that came with the request."""
    models = [psf.model.as_json() for psf in request.psfs if psf.model and not psf.description]
    return repr([request.options.calibrations, models])


def _rounded(text: str) -> str:
    """With four digits to a number: the last ones differ between machines and thread counts."""
    return re.sub(r"\d+\.\d+(e[-+]\d+)?", lambda number: f"{float(number[0]):.4g}", text)


def _fitted_from(request: Request, calibrations: str) -> bool:
    """Whether an older journal's fits began from the request's optics or k-space.

    It has those only within the text of its calibrations, with four digits to a number.
    """
    if any(is_auto(psf.description) for psf in request.psfs) and "description=" in calibrations:
        return False
    stated = [
        f"{name}={value!r}"
        for psf in request.psfs
        if is_dataclass(psf.description) and not isinstance(psf.description, type)
        for name, value in asdict(psf.description).items()
        if value is not None
    ]
    return all(re.search(rf"\b{re.escape(_rounded(one))}[,)]", calibrations) for one in stated)


def _check_target(target: Any, request: Request) -> None:
    shape = request.layout.shape
    fits = tuple(getattr(target, "shape", ())) == shape and hasattr(target, "__setitem__")
    if (
        not fits
        or is_dask(target)
        or np.dtype(target.dtype).kind != request.dtype.kind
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


def _checksum_in(target: Any, region: Region) -> str | None:
    """None if the region is damaged, in which case its damaged chunks are cleared for rewriting."""
    try:
        return checksum(plain(target[region]))
    except Exception:  # each codec has its own error for a chunk that was cut short
        sizes = getattr(target, "shards", None) or getattr(target, "chunks", None)
        if sizes is None:
            raise
    grid = [
        [slice(at, at + size) for at in range(part.start // size * size, part.stop, size)]
        for part, size in zip(region, sizes, strict=True)
    ]
    for chunk in product(*grid):
        try:
            target[chunk]
        except Exception:
            target[chunk] = 0
    return None
