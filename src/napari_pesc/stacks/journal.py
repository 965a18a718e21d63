"""The record of finished blocks that lets a streamed run go on after a kill.

It is a text file of JSON lines: a header, then a line for each block, added after the block was
written. A line holds checksums of what the block read and wrote, so that nothing rests on trust.
"""

from __future__ import annotations

import json
import os
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import Any

from .blocks import Report
from .result import Record

_FORMAT, _VERSION = "napari-pesc journal", 1
_FILE = "journal.jsonl"


@dataclass(frozen=True)
class Entry:
    written: str
    report: Report


class Journal:
    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.path = Path(folder) / _FILE
        self.header: dict[str, Any] = {}
        self.entries: dict[int, Entry] = {}
        if self.path.exists():
            self._load(self.path.read_bytes().splitlines())

    def _load(self, lines: list[bytes]) -> None:
        try:
            header = json.loads(lines[0])
            if (header["format"], header["version"]) != (_FORMAT, _VERSION):
                return
            self.header = dict(header["run"])
        except (IndexError, KeyError, TypeError, ValueError):
            return
        for line in lines[1:]:
            try:
                number, read, written, converged, unmeasured, rows = json.loads(line)
                history = tuple(Record(*row) for row in rows)
                self.entries[number] = Entry(written, Report(history, converged, unmeasured, read))
            except (TypeError, ValueError):
                continue  # cut short by a kill

    def begin(self, header: dict[str, Any], entries: dict[int, Entry]) -> None:
        """Replace the journal, in one step, by one that holds only these entries."""
        self.path.parent.mkdir(parents=True, exist_ok=True)
        first = json.dumps({"format": _FORMAT, "version": _VERSION, "run": header})
        lines = [first, *(_line(number, entry) for number, entry in entries.items())]
        draft = self.path.with_suffix(".draft")
        draft.write_text("\n".join(lines) + "\n", encoding="utf-8")
        draft.replace(self.path)
        self.header, self.entries = header, entries

    def add(self, number: int, entry: Entry) -> None:
        with self.path.open("a", encoding="utf-8") as file:
            file.write(_line(number, entry) + "\n")
        self.entries[number] = entry


def _line(number: int, entry: Entry) -> str:
    report = entry.report
    rows = [astuple(record) for record in report.history]
    return json.dumps(
        [number, report.read, entry.written, report.converged, report.unmeasured, rows]
    )
