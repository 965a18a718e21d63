"""One report for a whole batch, made from the files that it has left."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from typing import Any

from .. import io
from .._errors import InputError
from ..diagnostics._rerun import Watcher, part_of
from ..io._atomic import drafting
from ..io.psf_choice import Choice
from ..reporting import _html
from ..reporting._page import Contents, sections
from ..reporting.review import recalled
from .inputs import Input
from .running import FileNews, Outcome

_TITLE = "Restored with napari-pesc"
_MOST_SHOWN = 60  # files with a figure, of about half a megabyte each
_DPI = 130


def _free_name(folder: Path) -> Path:
    """An earlier batch's report is replaced, and nothing else."""

    def is_ours(path: Path) -> bool:
        with path.open("rb") as file:
            return _html.tag("title", _TITLE).encode() in file.read(400)

    names = (folder / f"report{f'_{n}' * (n > 1)}.html" for n in count(1))
    return next(x for x in names if not x.exists() or (x.is_file() and is_ours(x)))


@dataclass(frozen=True)
class Summary:
    """`choose` and `maps` give what a result does not hold: see `recalled`."""

    inputs: Sequence[Input]
    choose: Callable[[io.Image], Choice]
    maps: Mapping[str, Any]
    ends: list[FileNews] = field(default_factory=list)

    def hear(self, news: FileNews) -> None:
        if news.state is not Outcome.RUNNING:
            self.ends.append(news)

    @property
    def results(self) -> list[tuple[Input, Path]]:
        done = (x for x in self.ends if x.state in (Outcome.WRITTEN, Outcome.SKIPPED))
        return [(self.inputs[news.number], news.output) for news in done if news.output]

    def _sections(self, one: Input, output: Path, progress: Watcher) -> Iterator[str]:
        series = io.read_series(output)
        for number, restored in enumerate(series):
            if len(series) > 1:
                yield _html.tag("h2", f"Series {number} {restored.name}")
            source = restored.provenance.get("source", {})
            review = recalled(one.read()[source.get("series", 0)], restored, self.choose, self.maps)
            tell = part_of(progress, number, len(series))
            yield from sections(Contents(review, maps=False), tell, _DPI)[0]

    def write(self, progress: Watcher = None) -> Path:
        """Beside the results, of which there must be one."""
        outcomes = {
            "file": [self.inputs[news.number].path.name for news in self.ends],
            "state": [news.state for news in self.ends],
            "result, or why not": [
                x.output.name if x.output and x.state is not Outcome.FAILED else x.message
                for x in self.ends
            ],
        }
        parts, shown = [_html.table(outcomes)], self.results[:_MOST_SHOWN]
        if len(shown) < len(self.results):
            parts.append(_html.tag("p", f"The first {len(shown)} results are shown.", "note"))
        for number, (one, output) in enumerate(shown):
            parts.append("<hr>" + _html.tag("h1", output.name))
            try:
                parts += self._sections(one, output, part_of(progress, number, len(shown)))
            except (InputError, OSError) as error:
                parts.append(_html.tag("p", f"This result cannot be shown. {error}", "warning"))
        path = _free_name(shown[0][1].parent)
        with drafting(path, overwrite=True) as draft:
            draft.write_bytes(_html.page(_TITLE, parts))
        return path
