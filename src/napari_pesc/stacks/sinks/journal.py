"""The folder that lets a streamed run go on after a kill.

The journal is JSON lines: a header, then a line for each block, added after the block was written.
A line holds checksums of what the block read and wrote, so that nothing rests on trust. Beside it
lie the parts of finished patches that overlap cells still to be written.

Version 2 added the notes to each line, and renamed the overlaps' files. Version 3 added the fitted
PSFs to the header, and what the calibrations rest on: neither comes out the same to the last digit.
"""

from __future__ import annotations

import json
import os
import zipfile
from dataclasses import astuple
from pathlib import Path
from typing import Any

import numpy as np

from ..result import Record
from ..run.blocks import BlockReport

_FORMAT, VERSION = "napari-pesc journal", 3


class Journal:
    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.path = Path(folder) / "journal.jsonl"
        self.version = VERSION
        self.header: dict[str, Any] = {}
        self.entries: dict[
            int, tuple[str, BlockReport]
        ] = {}  # with the checksum of the block's cell
        if self.path.exists():
            self._load(self.path.read_bytes().splitlines())

    def _load(self, lines: list[bytes]) -> None:
        try:
            first = json.loads(lines[0])
            if first["format"] != _FORMAT or first["version"] not in range(1, VERSION + 1):
                return
            self.header, self.version = dict(first["run"]), first["version"]
        except (IndexError, KeyError, TypeError, ValueError):
            return
        for line in lines[1:]:
            try:
                number, read, written, converged, unmeasured, rows, *notes = json.loads(line)
                history = tuple(Record(*row) for row in rows)
                report = BlockReport(history, converged, unmeasured, read, tuple(notes))
                self.entries[number] = written, report
            except (TypeError, ValueError):
                continue  # cut short by a kill

    def begin(self, header: dict[str, Any], entries: dict[int, tuple[str, BlockReport]]) -> None:
        """Replace the journal, in one step, by one that holds only these entries."""
        self.path.parent.mkdir(parents=True, exist_ok=True)
        for old in self.path.parent.glob("rim-*.npz"):
            old.replace(old.with_name(old.name.replace("rim", "overlap", 1)))
        if not entries:
            self.drop_overlaps()
        first = json.dumps({"format": _FORMAT, "version": VERSION, "run": header}) + "\n"
        draft = self.path.with_suffix(".draft")
        draft.write_text(first + "".join(_line(n, *e) for n, e in entries.items()), "utf-8")
        draft.replace(self.path)

    def add(self, number: int, written: str, report: BlockReport) -> None:
        with self.path.open("a", encoding="utf-8") as file:
            file.write(_line(number, written, report))

    def _overlaps(self, number: int, report: BlockReport) -> Path:
        return self.path.with_name(f"overlap-{number}-{report.read}.npz")

    def save_overlaps(
        self, number: int, report: BlockReport, by_cell: dict[int, np.ndarray]
    ) -> None:
        if arrays := {str(cell): values for cell, values in by_cell.items()}:
            np.savez(self._overlaps(number, report), **arrays)  # type: ignore[arg-type]

    def overlap(self, number: int, report: BlockReport, cell: int) -> np.ndarray | None:
        """None unless it is there and whole: the zip format checks its own sums."""
        try:
            with self._overlaps(number, report).open("rb") as file, np.load(file) as arrays:
                return arrays[str(cell)]
        except (OSError, EOFError, KeyError, ValueError, zipfile.BadZipFile):
            return None

    def drop_overlaps(self, number: int | str = "*") -> None:
        for path in self.path.parent.glob(f"overlap-{number}-*.npz"):
            path.unlink()


def _line(number: int, written: str, report: BlockReport) -> str:
    rows = [astuple(record) for record in report.history]
    fields = [number, report.read, written, report.converged, report.unmeasured, rows]
    return json.dumps([*fields, *report.notes]) + "\n"
