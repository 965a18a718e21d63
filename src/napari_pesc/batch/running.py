"""A batch as a generator of reports, which a shell prints and a widget puts in a table."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from enum import StrEnum
from pathlib import Path
from typing import Any

from .. import io
from .._errors import InputError
from ..io import _atomic, components
from ..io.image import files_of
from ..io.reading import pick
from ..io.writing import writer_for
from . import marks, outputs, texts
from .inputs import Input


class Outcome(StrEnum):
    RUNNING = "running"
    WRITTEN = "written"
    SKIPPED = "skipped"  # it was finished before
    FAILED = "failed"
    PASSED_OVER = "passed over"


@dataclass(frozen=True)
class FileNews:
    """News of one input. One with several results ends in a final state for each."""

    number: int  # of the input
    name: str  # of the input, with its series if it has several
    state: Outcome
    share: float = 1.0  # of the input that is done
    message: str = ""  # while running, the stage; afterwards, a sentence for the user
    output: Path | None = None


@dataclass(frozen=True)
class FileOrder:
    """The images to restore into one file. Each list has an entry for each image."""

    images: list[io.Image]
    names: list[str]
    records: list[dict[str, Any]]  # to be added to the provenance, for a rerun to find
    output: Path
    overwrite: bool


# It yields its share and stage.
Restore = Callable[[FileOrder], Generator[tuple[float, str], None, None]]


@dataclass(frozen=True)
class _Batch:
    restore: Restore
    settings: Any
    sources: list[Path]
    series: int | None
    overwrite: bool
    methods: bool

    def parts(self, wanted: list[int], output: Path) -> dict[Path, list[int]]:
        """The series that go into each file."""
        apart = len(wanted) > 1 and writer_for(output) != "ome_tiff"
        if apart or (self.series is not None and outputs.is_ours(output)):
            return {outputs.for_series(output, number): [number] for number in wanted}
        return {output: wanted} if wanted else {}

    def is_finished(self, output: Path, source: dict[str, Any], series: list[int]) -> bool:
        """Whether `output` is this run's result. Raises if it is in the way and not just stale."""
        try:
            record = io.read_series(output)[0].provenance
        except InputError:
            record = {}
        earlier = record["source"] if isinstance(record.get("source"), dict) else {}
        alike = record.get("fingerprint") == marks.mark_of(
            self.settings, earlier.get("digest"), series
        )
        if alike and earlier.get("digest") == source["digest"]:
            return True
        if alike and earlier.get("place") == source["place"] and outputs.is_ours(output):
            return False
        origin = marks.why_unlike(record, source)
        raise InputError(f"{output} exists and {origin}. Choose another output, or --overwrite.")

    def describe(self, output: Path, earlier: str) -> None:
        if self.methods and (text := texts.text_of(output)):
            texts.write_beside(output, text, [earlier])

    def one_output(
        self, report: FileNews, one: Input, images: dict[int, io.Image], names: list[str]
    ) -> Generator[FileNews, None, None]:
        output, series, files = report.output, list(images), files_of(images.values())
        assert output is not None
        sources = [*self.sources, *files]
        outputs.protect(output, sources)
        if not output.exists():
            _atomic.check_writable(output)
        reading = marks.reading_digest(files)
        try:
            while True:
                next(reading)
                yield replace(report, share=0.0, message="Reading")
        except StopIteration as end:
            place = marks.mark_of(one.path.resolve())  # tells it from a namesake; shows no folder
            source: dict[str, Any] = {
                "name": one.path.resolve().name,
                "digest": end.value,
                "place": place,
            }
        said, earlier_text = "", texts.text_of(output) if self.methods else ""
        if output.exists() and not self.overwrite:
            if self.is_finished(output, source, series):
                self.describe(output, earlier_text)
                yield replace(
                    report, state=Outcome.SKIPPED, message=f"Skipped: {output} is finished."
                )
                return
            earlier = outputs.set_aside(output)
            said = f". The input has changed, and its earlier result is now {earlier}"
        for companion in io.writing.companions(output, images[series[0]]):
            outputs.protect(companion, sources)
        mark = marks.mark_of(self.settings, source["digest"], series)
        source |= {"marks": marks.VERSION}
        records = [{"source": source | {"series": n}, "fingerprint": mark} for n in series]
        job = FileOrder(
            list(images.values()), [names[n] for n in series], records, output, self.overwrite
        )
        with closing(self.restore(job)) as steps:
            for share, stage in steps:
                yield replace(report, share=share, message=stage)
        self.describe(output, earlier_text)
        yield replace(report, state=Outcome.WRITTEN, message=f"Wrote {output}{said}")

    def one_input(self, number: int, one: Input, output: Path) -> Generator[FileNews, None, None]:
        images = one.read()
        names = [
            str(one.path)
            + f" (series {n}{f', {image.name}' * bool(image.name)})" * (len(images) > 1)
            for n, image in enumerate(images)
        ]
        numbers = range(len(images)) if self.series is None else [self.series]
        reasons = {n: components.why_not_restored(pick(images, n, one.path)) for n in numbers}
        parts = self.parts([n for n in numbers if not reasons[n]], output)
        for n, reason in reasons.items():
            if reason:
                yield FileNews(number, names[n], Outcome.PASSED_OVER, float(not parts), reason)
        for done, (target, series) in enumerate(parts.items()):
            name = names[series[0]] if len(series) == 1 else str(one.path)
            start = FileNews(number, name, Outcome.RUNNING, output=target)
            steps = self.one_output(start, one, {n: images[n] for n in series}, names)
            with closing(_guarded(steps, start)) as reports:
                for report in reports:
                    yield replace(report, share=(done + report.share) / len(parts))


def _guarded(
    steps: Generator[FileNews, None, None], start: FileNews
) -> Generator[FileNews, None, None]:
    """Whatever goes wrong with one file becomes its report, and the batch goes on."""
    try:
        yield from steps
    except Exception as error:
        reason = str(error) if isinstance(error, InputError | OSError) else repr(error)
        yield replace(start, state=Outcome.FAILED, share=1.0, message=reason)


def run(
    inputs: Sequence[Input],
    targets: Sequence[Path | None],
    restore: Restore,
    *,
    settings: Any,
    sources: Iterable[Path] = (),
    series: int | None = None,
    overwrite: bool = False,
    methods: bool = False,
) -> Generator[FileNews, None, None]:
    """Restore each input into its target, as `name_outputs` gives them. Close it to stop.

    `settings` are plain values that hold all that changes a result, so that a rerun with the
    same ones skips what is finished. `sources` are further files that must not be replaced.
    With `methods`, each result gets its paragraph of methods beside it.
    """
    protected = [*sources, *(file for one in inputs if not one.passed_over for file in one.files)]
    batch = _Batch(restore, settings, protected, series, overwrite, methods)
    for number, (one, target) in enumerate(zip(inputs, targets, strict=True)):
        start = FileNews(number, str(one.path), Outcome.RUNNING, 0.0, "Reading", target)
        if target is None:
            message = f"{one.passed_over[0].upper()}{one.passed_over[1:]}."
            yield replace(start, state=Outcome.PASSED_OVER, share=1.0, message=message)
        else:
            yield start
            yield from _guarded(batch.one_input(number, one, target), start)
