"""The Batch widget: a folder, Deconvolve's settings, and a row for each file."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from magicgui.widgets import CheckBox, ComboBox, LineEdit, ProgressBar
from qtpy.QtWidgets import QHeaderView, QTreeWidget, QTreeWidgetItem

from ..._errors import InputError
from ...batch import FileNews, Input, Outcome
from ...batch.inputs import TAG
from ...calibrate.psf_fit import AUTO
from ...io import presets
from ..common import _layers
from ..common._dialogs import ask_folder
from ..common._events import when_shown
from ..common._panel import Panel, open_widget
from ..common._parts import (
    Note,
    StatusLine,
    button,
    choice,
    form,
    narrow,
    row,
    text,
)
from ..common._task import Task
from ..deconvolve._inputs import spell
from ..deconvolve._recipe import Recipe
from ..deconvolve.widget import Deconvolve
from ._plan import FolderRun

if TYPE_CHECKING:
    import napari.viewer

_STEPS = 1000  # of the progress bar
_RESULTS = f"restored{TAG}"  # the folder for results, unless another is named
_AS_IN_DECONVOLVE = 0  # which is no preset's name
_FORMATS = {
    "nearest to each file's": "",
    "OME-TIFF": "ome.tif",
    "TIFF for ImageJ": "tif",
    "OME-Zarr": "ome.zarr",
    "NIfTI": "nii.gz",
}
# A file with several results is shown with the first of these that any of them has.
_ENDS = (Outcome.FAILED, Outcome.WRITTEN, Outcome.SKIPPED, Outcome.PASSED_OVER)


@dataclass
class Row:
    name: str
    state: str = "waiting"
    ends: list[Outcome] = field(default_factory=list)
    messages: list[str] = field(default_factory=list)
    warned: bool = False


class Batch(Panel):
    """Restore every image in a folder, with the settings of the Deconvolve widget."""

    def __init__(self, viewer: napari.viewer.Viewer) -> None:
        self._viewer = _layers.unwrap(viewer)
        self.rows: list[Row] = []
        self._current: int | None = None
        self._report_path: Path | None = None
        self.status = StatusLine()
        self.task = Task(self.status)
        self.folder = text("folder", "Folder", "of your images", "The folder of raw images.")
        self.output = text(
            "output",
            "Results",
            f"{_RESULTS}, within it",
            "The folder for the results. Your raw files are never changed.",
        )
        self.format = choice("format", "Format", _FORMATS, "The kind of file that is written.")
        self.volumes = CheckBox(
            name="volumes",
            text="Numbered planes are one stack",
            tooltip="Read plane001.tif, plane002.tif and so on as the planes of one 3-D image.",
        )
        self.complex = CheckBox(
            name="complex",
            text="Join magnitude and phase (MRI)",
            tooltip="Restore each scan with its phase, as a complex image.",
        )
        self.overwrite = CheckBox(
            name="overwrite",
            text="Overwrite earlier results",
            tooltip="Restore every file again. Otherwise those that are done are skipped.",
        )
        self.preset = narrow(
            ComboBox(
                name="preset",
                label="Preset",
                choices=self._presets,
                tooltip="A microscope that you have saved. It fills what a file does not state.",
            )
        )
        self.preset_overrules = CheckBox(
            name="preset_overrules",
            text="The preset overrules the files",
            tooltip="Use its voxel size and optics even where a file states others.",
        )
        self.sixteen_bits = CheckBox(
            name="sixteen_bits",
            text="16-bit integers",
            tooltip="Whole counts where they fit. Else the scale is recorded; nothing is clipped.",
        )
        self.report = CheckBox(
            name="report",
            text="Write a report",
            value=True,
            tooltip="One page with each file's figure, findings, resolution and methods. The "
            "resolution takes two more runs of a part of each file.",
        )
        self.settings = Note()
        change = button("change", "Settings…", "They are those of Deconvolve.", self._change)
        self.run_button = button("run", "Run", "Restore the files that are not done.", self.run)
        self.run_button.native.setStyleSheet("font-weight: bold;")
        self.stop_button = button("stop", "Stop", "Run goes on from here.", self.stop)
        self.progress = ProgressBar(name="progress", min=0, max=_STEPS, value=0)
        self.details = Note()
        places = form(
            [
                self._with_browsing(self.folder),
                self._with_browsing(self.output),
                self.format,
                self.preset,
            ]
        )
        self._asked = form(
            [
                places,
                self.preset_overrules,
                self.volumes,
                self.complex,
                self.overwrite,
                row([self.sixteen_bits, self.report]),
            ],
            labels=False,
        )
        top = [self._asked, self.settings, row([self.run_button, self.stop_button, change])]
        top += [self.progress, self.status]
        super().__init__([*top, self.details])
        self.table = self._make_table()
        layout = self.column.native.layout()
        layout.takeAt(layout.count() - 1)  # the table takes the spare room, not a blank
        layout.insertWidget(len(top), self.table, 1)
        self.task.idle.connect(self._end)
        self.folder.native.editingFinished.connect(self.list_files)
        when_shown(self, self._tell_settings)
        self.preset.changed.connect(self._tell_settings)
        self._set_running(False)
        self._tell_settings()

    def _presets(self, _: Any = None) -> list[tuple[str, Any]]:
        names: list[str] = []
        with self.status.reporting():
            names = sorted(presets.read())
        return [("as in Deconvolve", _AS_IN_DECONVOLVE), ("none", ""), *((x, x) for x in names)]

    def _preset_name(self) -> str:
        if self.preset.value != _AS_IN_DECONVOLVE:
            return self.preset.value
        return inputs.instrument.for_other_files()[0] if (inputs := self._inputs()) else ""

    def _with_browsing(self, edit: LineEdit) -> Any:
        def browse() -> None:
            if folder := ask_folder(self, edit.label, edit.value):
                edit.value = str(folder)
                self.list_files()

        return row([edit, button("browse", "…", "Choose the folder.", browse)], label=edit.label)

    def _make_table(self) -> QTreeWidget:
        table = QTreeWidget()
        table.setHeaderLabels(["File", "State"])
        table.setRootIsDecorated(False)
        table.setMinimumHeight(120)
        table.setToolTip("Click a file to read what was found, or why it failed.")
        header = table.header()
        assert header is not None
        header.setStretchLastSection(False)
        header.setSectionResizeMode(0, QHeaderView.ResizeMode.Stretch)
        header.resizeSection(1, 150)
        table.itemSelectionChanged.connect(self._show_details)
        return table

    def list_files(self) -> None:
        """Fill the table with what Run would take."""
        if self.folder.value.strip() and not self._running:
            self.status.clear()
            with self.status.reporting():
                self.task.start(self._plan().inputs, self._fill_table)

    def run(self) -> None:
        if self._running:
            return
        self.status.clear()
        self._tell_settings()
        with self.status.reporting():
            plan = self._plan()
            self._fill_table([])
            self._report_path = None
            self._set_running(True)
            self.status.say("Looking for images…")
            self.task.start(plan.run, self._keep_report, self._advance, warned=self._warn)

    def stop(self) -> None:
        if self._running:
            self.task.cancel()
            self.stop_button.enabled = False
            self.status.say("Stopping…")

    def _inputs(self) -> Any:
        """Those of the Deconvolve widget, if it is open."""
        docked = self._viewer.window.dock_widgets.values()
        return next((one.inputs for one in docked if isinstance(one, Deconvolve)), None)

    def _plan(self) -> FolderRun:
        if not self.folder.value.strip():
            raise InputError("Choose the folder with your images.")
        folder, output = (Path(x.value.strip()).expanduser() for x in (self.folder, self.output))
        inputs = self._inputs()
        psf, options = inputs.settings_for_files() if inputs else (AUTO, {})
        name = self._preset_name()
        return FolderRun(
            folder,
            folder / (output if self.output.value.strip() else _RESULTS),
            self.format.value or None,
            Recipe(psf, options, spell),
            inputs.typed_axes() if inputs else None,
            self.volumes.value,
            self.complex.value,
            self.overwrite.value,
            presets.Preset.named(name, self.preset_overrules.value) if name else None,
            16 if self.sixteen_bits.value else None,
            self.report.value,
        )

    def _tell_settings(self) -> None:
        if self._running:
            return
        inputs = self._inputs()
        with self.preset.changed.blocked():
            self.preset.reset_choices()
        name = self._preset_name()
        self.preset_overrules.visible = bool(name)
        said = inputs.summary() if inputs else "PSF: fit to the image."
        self.settings.value = said + f" Preset: {name}." * bool(name)

    def _change(self) -> None:
        open_widget(self._viewer, "Deconvolve")

    def _fill_table(self, inputs: list[Input]) -> None:
        self.table.clearSelection()  # while its rows are still there
        self.table.clear()
        self.rows, self._current = [Row(one.path.name or one.stem) for one in inputs], None
        self.table.addTopLevelItems([QTreeWidgetItem([one.name, ""]) for one in self.rows])
        for number, one in enumerate(inputs):
            if one.passed_over:
                self.rows[number].state = Outcome.PASSED_OVER
            self._draw(number)
        self._show_details()

    def _advance(self, news: Any) -> None:
        if isinstance(news, list):
            self._fill_table(news)
            return
        if isinstance(news, float):
            self._current = None
            self.status.say("Writing the report…")
            self.progress.value = round(_STEPS * news)
            return
        report: FileNews = news[0]
        self._current, line = report.number, self.rows[report.number]
        line.messages += news[1]
        if report.state is Outcome.RUNNING:
            line.state = f"{report.message} {report.share:.0%}"
            self.status.say(f"File {report.number + 1} of {len(self.rows)}…")
        else:
            line.ends.append(report.state)
            line.state = min(line.ends, key=_ENDS.index)
            line.messages.append(report.message)
        self.progress.value = round(_STEPS * (report.number + report.share) / len(self.rows))
        self._draw(report.number)

    def _keep_report(self, path: Path | None) -> None:
        self._report_path = path

    def _warn(self, message: str) -> None:
        if self._current is None:
            self.status.warn(message)
        elif f"⚠ {message}" not in (line := self.rows[self._current]).messages:
            line.messages.append(f"⚠ {message}")
            line.warned = True

    def _draw(self, number: int) -> None:
        line, item = self.rows[number], self.table.topLevelItem(number)
        assert item is not None
        item.setText(1, line.state + " ⚠" * line.warned)
        if item.isSelected():
            self._show_details()

    def _show_details(self) -> None:
        chosen = [self.rows[self.table.indexOfTopLevelItem(x)] for x in self.table.selectedItems()]
        self.details.value = "\n".join(message for line in chosen for message in line.messages)

    def _end(self) -> None:
        if not self._running:
            return
        stopped = not self.stop_button.enabled
        self._set_running(False)
        if self._current is not None and self.rows[self._current].state not in _ENDS:
            self.rows[self._current].state = "stopped"
            self._draw(self._current)
        if self.status.failed:
            return
        tally = Counter(line.state for line in self.rows)
        counts = ", ".join(f"{tally[state]} {state}" for state in _ENDS if tally[state])
        said = "Stopped; Run goes on from here. " * stopped + counts + "." * bool(counts)
        where = (
            f" The report is {self._report_path.name}, beside the results."
            if self._report_path
            else ""
        )
        self.status.say(said.strip() + where)
        troubled = [n for n, x in enumerate(self.rows) if x.warned or x.state is Outcome.FAILED]
        if troubled:
            self.status.warn("Click the files that failed or have a ⚠ to read why.")
            self.table.setCurrentItem(self.table.topLevelItem(troubled[0]))

    def _set_running(self, running: bool) -> None:
        self._running = running
        self.run_button.enabled = self._asked.enabled = not running
        self.stop_button.enabled = self.progress.visible = running
        self.progress.value = 0
