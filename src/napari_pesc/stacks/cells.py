"""The cells of a streamed result: checking those in the target, and writing the rest."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Generator, Iterator
from contextlib import closing
from itertools import product
from typing import Any

from .blending import Share, cell_of, common, share_of, summed
from .blocks import read_window
from .execution import active_client, finished_blocks
from .journal import Entry, Journal
from .rims import Rims
from .run import Run
from .source import Region, checksum, plain
from .tiling import Block


def verify(run: Run, journal: Journal, target: Any, kept: dict[int, Entry]) -> Iterator[None]:
    """Add to `kept` the blocks whose cell is as it was written, from input that is the same."""
    same_input = set()
    for block in run.blocks:
        written, entry = _checksum_in(target, cell_of(block)), journal.entries.get(block.number)
        if entry and entry.report.read == checksum(read_window(run.source, block)):
            same_input.add(block.number)
            if entry.written == written and same_input.issuperset(run.givers[block.number]):
                kept[block.number] = entry
        yield


def write_missing(
    run: Run, journal: Journal, rims: Rims, target: Any
) -> Generator[None, None, None]:
    blocks, entries = run.blocks, journal.entries
    missing = {block.number for block in blocks} - entries.keys()
    takers: dict[int, list[int]] = defaultdict(list)
    needed = set(missing)
    for taker in sorted(missing):
        for giver in run.givers[taker][:-1]:
            takers[giver].append(taker)
            if giver not in needed and not rims.holds(giver, entries[giver].report.read, taker):
                needed.add(giver)

    def handed_on(giver: int, taker: Block) -> Share:
        region = common(blocks[giver].patch, cell_of(taker))
        return region, rims.load(giver, entries[giver].report.read, taker.number)

    waiting = [blocks[number] for number in sorted(needed)]
    with closing(finished_blocks(run, waiting, active_client(), checksums=True)) as finished:
        for outcome in finished:
            if outcome is not None:
                block, patch, report = outcome
                number, earlier = block.number, run.givers[block.number][:-1]
                onward = {t: share_of(block, patch, blocks[t])[1] for t in takers.get(number, ())}
                rims.save(number, report.read, onward)
                if number in missing:
                    shares = [
                        *(handed_on(g, block) for g in earlier),
                        share_of(block, patch, block),
                    ]
                    cell = summed(cell_of(block), shares, patch.dtype)
                    cell = plain(cell.astype(target.dtype, copy=False))
                    target[cell_of(block)] = cell
                    journal.add(number, Entry(checksum(cell), report))
                    for giver in earlier:
                        if takers[giver][-1] == number:
                            rims.drop(giver, entries[giver].report.read)
                    del shares, cell
                del outcome, patch, onward
            yield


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
