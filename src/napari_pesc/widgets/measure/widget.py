"""The Measure widget: error bars, resolution, objects' light, and a report for a paper."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from magicgui.widgets import ProgressBar
from napari.layers import Labels, Points
from qtpy.QtWidgets import QHeaderView, QTreeWidget, QTreeWidgetItem

from ... import diagnostics
from ..._arrays import whole
from ..._errors import InputError
from ...batch.inputs import TAG
from ...io import _kinds
from ...io._atomic import drafting
from ...reporting import _html, _page, wording
from ...reporting.review import Table
from ...reporting.steps import in_steps
from ..common import _layers
from ..common._dialogs import ask_path
from ..common._events import is_alive
from ..common._layer_box import LayerBox
from ..common._layers import is_result
from ..common._panel import Panel
from ..common._parts import StatusLine, button, form, row
from ..common._task import Task
from ..deconvolve._runs import RUNS
from ..deconvolve._saving import protect
from . import _features
from ._subject import Subject

if TYPE_CHECKING:
    import napari.viewer

_STEPS = 1000  # of the progress bar
_MOST_ROWS = 500  # on show; the features and the CSV have all


class Measure(Panel):
    """Works on a result of this session, or on a saved one with its raw image."""

    def __init__(self, viewer: napari.viewer.Viewer) -> None:
        self._viewer = viewer = _layers.unwrap(viewer)
        self.table: Table = {}
        self.figures: Table = {}  # of the resolution
        self.status = StatusLine()
        self.task = Task(self.status)
        self.result = LayerBox(
            viewer, is_result, name="result", label="Result", tooltip="Any of its channels."
        )
        self.raw = LayerBox(
            viewer,
            lambda x: (
                _layers.is_image(x)
                and not (is_result(x) or _layers.is_psf(x) or _layers.MAP in x.metadata)
            ),
            name="raw",
            label="Raw",
            tooltip="The image that the result was made from.",
        )
        self.psf = LayerBox(
            viewer,
            extra=[("as the result records", None)],
            name="psf",
            label="PSF",
            tooltip="A saved result does not hold a PSF that came from a layer or a file.",
        )
        self.objects = LayerBox(
            viewer,
            lambda layer: isinstance(layer, Labels | Points),
            name="objects",
            label="Objects",
            tooltip="A labels layer, or a points layer with a point on each small spot.",
        )
        self.uncertainty_button = button(
            "uncertainty", "Uncertainty", wording.UNCERTAINTY, self.add_uncertainty
        )
        self.sensitivity_button = button(
            "sensitivity", "Sensitivity", wording.SENSITIVITY, self.add_sensitivity
        )
        self.resolution_button = button(
            "resolution", "Resolution", wording.RESOLUTION, self.find_resolution
        )
        self.measure_button = button("measure", "Measure objects", wording.LIGHT, self.measure)
        self.csv_button = button(
            "csv", "Save CSV…", "Save the table of objects.", self._ask_for_csv
        )
        self.report_button = button(
            "report",
            "Figure and report…",
            "A figure of the planes on show, and a page with the numbers and the methods.",
            self.ask_for_report,
        )
        self.stop_button = button("stop", "Stop", "End what is being worked out.", self.stop)
        self.progress = ProgressBar(name="progress", min=0, max=_STEPS, value=0)
        self._boxes = form([self.result, self.raw, self.psf, self.objects])
        top = [
            self._boxes,
            row([self.uncertainty_button, self.sensitivity_button, self.resolution_button]),
            row([self.measure_button, self.csv_button]),
            row([self.report_button, self.stop_button]),
            self.progress,
            self.status,
        ]
        super().__init__(top)
        self.rows = QTreeWidget()
        self.rows.setRootIsDecorated(False)
        self.rows.setMinimumHeight(140)
        self.column.native.layout().insertWidget(len(top), self.rows, 100)
        self.result.changed.connect(self._on_choice)
        self.raw.changed.connect(self._on_choice)
        self.psf.changed.connect(self._on_choice)
        self.objects.changed.connect(self._enable)
        self.task.idle.connect(self._enable)
        viewer.layers.events.inserted.connect(self._on_insertion, position="last")
        viewer.layers.events.removed.connect(self._enable, position="last")
        self._key: Any = None
        self.show_result(RUNS.latest(viewer))

    def show_result(self, layer: Any) -> None:
        """Choose this result, if it is one."""
        if layer in self.result.choices:
            self.result.value = layer
        self._on_choice()

    def add_uncertainty(self) -> None:
        self._add_map(diagnostics.uncertainty, wording.UNCERTAINTY)

    def add_sensitivity(self) -> None:
        self._add_map(diagnostics.sensitivity, wording.SENSITIVITY)

    def find_resolution(self) -> None:
        def prepare(subject: Subject) -> Any:
            def show(table: Table) -> None:
                self.figures = table
                lines = wording.resolution_lines(table, subject.restored.channel_names)
                self.status.say("\n".join([*lines, "", wording.RESOLUTION]))

            return lambda tell: subject.review().resolution(tell), show

        self._start("Restoring two halves of the data…", prepare)

    def measure(self) -> None:
        """Fill `table`, and the features of the objects' layer."""

        def prepare(subject: Subject) -> Any:
            if (layer := self.objects.value) is None:
                raise InputError("Add a labels or a points layer, and mark the objects in it.")
            objects, drawn = (
                subject.objects(layer),
                layer.data.copy() if isinstance(layer, Points) else None,
            )

            def show(table: Table) -> None:
                self._show_table(table)
                if drawn is None or (
                    drawn.shape == layer.data.shape and (drawn == layer.data).all()
                ):
                    _features.store(layer, table)
                else:
                    self.status.warn("The points have changed since, so they got no features.")
                count = len(set(table["label"]))
                more = f" The first {_MOST_ROWS} rows are shown." * (
                    len(table["label"]) > _MOST_ROWS
                )
                self.status.say(f"{count} object{'s' * (count > 1)}.{more} {wording.LIGHT}")

            return lambda tell: subject.review().measure(
                **objects(subject.review()), progress=tell
            ), show

        self._start("Fitting the objects to the raw image…", prepare)

    def save_table(self, path: str | Path, overwrite: bool = False) -> None:
        """Write `table` as CSV, with a row for each object, channel and time point."""
        with self.status.reporting():
            if not self.table:
                raise InputError("There is no table yet. Press Measure objects first.")
            target = Path(path).expanduser()
            with drafting(target, overwrite) as draft:
                # With a byte-order mark, or Excel would garble the units.
                draft.write_text(diagnostics.to_csv(self.table), "utf-8-sig", newline="")
            self.status.say(f"Saved {target.name}.")

    def write_report(self, path: str | Path, overwrite: bool = False) -> None:
        """Write the page, with any table of objects, and its figure beside it."""
        target = Path(path).expanduser()

        def prepare(subject: Subject) -> Any:
            for file in _page.targets(target):
                protect(file, subject.files)
            shown = subject.looks(), subject.place(), self.table, self.figures

            def work(tell: Any) -> Any:
                contents = _page.Contents(subject.review(), *shown)
                return _page.write(target, target.stem, contents, overwrite, tell)

            names = " and ".join(file.name for file in _page.targets(target))
            return work, lambda _: self.status.say(f"Saved {names}.")

        self._start("Working out the report…", prepare)

    def stop(self) -> None:
        if self.task.busy:
            self.task.cancel()
            self.status.say("Stopped.")

    def ask_for_report(self) -> None:
        if path := self._ask("Save the report", "report", ".html"):
            self.write_report(path, overwrite=path.exists())

    def _ask_for_csv(self) -> None:
        if path := self._ask("Save the objects", "objects", ".csv"):
            self.save_table(path, overwrite=path.exists())

    def _ask(self, title: str, kind: str, ending: str) -> Path | None:
        with self.status.reporting():
            subject = self._subject()
            name, folder = subject.name, None
            if subject.files:
                name, folder = _kinds.stem_of(subject.files[0]) + TAG, subject.files[0].parent
            return ask_path(self, title, f"{name} {kind}", ending, folder=folder)
        return None

    def _subject(self) -> Subject:
        return Subject(self._viewer, self.result.value, self.raw.value, self.psf.value)

    def _start(self, message: str, prepare: Callable[[Subject], Any]) -> None:
        """`prepare` gives the work, which takes a function for its progress, and its callback."""
        self.status.clear()
        with self.status.reporting():
            work, done = prepare(self._subject())
            self.status.say(message)
            self.progress.value = 0
            self.task.start(lambda: in_steps(work), done, self._advance)
            self._enable()

    def _advance(self, share: float) -> None:
        self.progress.value = round(_STEPS * share)

    def _add_map(self, function: Any, meaning: str) -> None:
        def prepare(subject: Subject) -> Any:
            region, axes = subject.map_region(), subject.restored.axes

            def work(tell: Any) -> Any:
                review, spans = subject.review(), dict(zip(axes, region, strict=True))
                own = tuple(spans.get(letter, slice(None)) for letter in review.raw.axes)
                found = review.call(function, region=own, progress=tell)
                return replace(subject.restored, data=review.in_order(found, axes))

            def add(found: Any) -> None:
                for data, keywords in subject.map_layers(found, region, function.__name__):
                    self._viewer.add_image(data, **keywords)
                self.status.say(meaning)
                if region != whole(subject.restored.shape):
                    self.status.warn("The image is large, so the map is of the part on show.")

            return work, add

        self._start("Repeating the run…", prepare)

    def _show_table(self, table: Table) -> None:
        self.table, shown = table, wording.shown_columns(table)
        self.rows.clear()
        self.rows.setColumnCount(len(shown))
        self.rows.setHeaderLabels(list(shown))
        lines = zip(*(column[:_MOST_ROWS] for column in shown.values()), strict=True)
        self.rows.addTopLevelItems([QTreeWidgetItem(map(_html.cell, line)) for line in lines])
        if header := self.rows.header():
            header.resizeSections(QHeaderView.ResizeMode.ResizeToContents)
        self._enable()

    def _on_insertion(self, event: Any) -> None:
        if not is_alive(self) or self.task.busy:
            return
        for box in (self.objects, self.result):
            box.refresh()
            if event.value in box.choices:
                box.value = event.value
        self._enable()

    def _on_choice(self) -> None:
        """Numbers of one result must not pass for those of another."""
        layer = self.result.value
        key = [None if layer is None else _layers.key_of(layer)]
        if not self._knows_its_source():
            key += [box.value and _layers.key_of(box.value) for box in (self.raw, self.psf)]
        if key != self._key:
            self._key, self.figures = key, {}
            self.task.cancel()
            self._show_table({})
            self.status.clear("" if layer else "Run Deconvolve, or open a result that it saved.")
        self._enable()

    def _knows_its_source(self) -> bool:
        group = (
            [] if self.result.value is None else _layers.group_of(self._viewer, self.result.value)
        )
        runs = filter(None, map(RUNS.of, group))
        return not group or any(
            x.source.layer is not None and x.source.layer in self._viewer.layers for x in runs
        )

    def _enable(self, _: Any = None) -> None:
        if not is_alive(self):
            return
        busy = self.task.busy
        self.raw.visible = self.psf.visible = not self._knows_its_source()
        for one in (
            self.uncertainty_button,
            self.sensitivity_button,
            self.resolution_button,
            self.measure_button,
            self.report_button,
        ):
            one.enabled = self.result.value is not None and not busy
        self._boxes.enabled, self.csv_button.enabled = not busy, bool(self.table) and not busy
        self.stop_button.enabled = self.progress.visible = busy
        self.rows.setVisible(bool(self.table))
