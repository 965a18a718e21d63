"""The Deconvolve widget: an image, Run and Save."""

from __future__ import annotations

from collections.abc import Generator
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from magicgui.widgets import Container, ProgressBar

from ... import _metadata, io
from ..._errors import InputError
from ..._host import format_bytes
from ...batch.inputs import TAG
from ...calibrate import psf_fit
from ...diagnostics._report import residual_warnings
from ...io import _kinds, layer_groups
from ...io.psf_choice import is_mri
from ...io.typed import parse
from ...methods.frame import warm_up
from ...reporting import wording
from ...stacks.result import Stage
from ..common import _calibrating, _layers
from ..common._dialogs import ask_file, ask_path, ask_path_and_kind
from ..common._events import is_alive, later, when_hidden
from ..common._panel import Panel, open_widget
from ..common._parts import Fold, StatusLine, button, copy_text, form, row
from ..common._task import Task
from . import _loading, _saving
from ._findings import Findings, fitted_psfs
from ._inputs import Inputs
from ._job import LayerJob, Update
from ._options import Options
from ._preview import Preview
from ._result_layer import ResultLayers, closing_line
from ._runs import RUNS

if TYPE_CHECKING:
    import napari.viewer

_STEPS = 1000  # of the progress bar


@cache
def _compile() -> None:
    for ndim in (2, 3):
        warm_up(ndim)


class Deconvolve(Panel):
    """Deblur an image off the GUI thread, into a new layer for each channel."""

    def __init__(self, viewer: napari.viewer.Viewer) -> None:
        self._viewer = _layers.unwrap(viewer)
        self.status = StatusLine()
        self.task = Task(self.status)
        self.check = Task(self.status)  # of a finished run; the next run need not wait
        self.files = Task(self.status)  # which nothing cancels
        self.advanced = Options()
        self.inputs = Inputs(self._viewer, self.advanced, self.status)
        self.preview = Preview(self._viewer, self.inputs, self.task, self.status)
        self.findings = Findings()
        self._shown: ResultLayers | None = None  # of the run under way
        self._added = 0  # of its layers, to the viewer
        self._to_file = False
        self._plot: Any = None
        self._fitted: tuple[Any, Any] = None, None  # what the last run was asked, and its PSF
        self._meant: Any = None  # the voxel size that the user has confirmed as z, y, x
        self._asking_for: Path | None = None  # the file of the run that waits for that answer
        self._told_of = self.inputs.source.key  # the image that the findings are about
        self._told: dict[Any, Any] = {}  # the findings of the others
        super().__init__(self._lay_out())
        self._redraw = later(self, self._draw_convergence, 200)
        self._reveal = later(
            self, lambda: self.scroll.ensureWidgetVisible(self.question.native), 50
        )
        self._adding = later(self, self._add_a_layer, 10)
        self.convergence.header.changed.connect(self._draw_convergence)
        self.inputs.changed.connect(self.offer.hide)
        self.inputs.changed.connect(self.question.hide)
        self.inputs.source.changed.connect(self._follow_image)
        self.preview.enabled.changed.connect(self._on_preview)
        self.files.idle.connect(self._enable)
        self._viewer.layers.events.removed.connect(self._on_removal)
        self._viewer.layers.events.inserted.connect(self._enable, position="last")
        when_hidden(self, self._end_preview)
        self._set_running(False)
        self.task.start(_compile)

    def _lay_out(self) -> list[Any]:
        self.run_button = button("run", "Run", "Sharpen the whole image.", self.run)
        self.run_button.native.setStyleSheet("font-weight: bold;")
        self.stop_button = button("stop", "Stop", "End now, and keep what there is.", self.stop)
        self.save_button = button(
            "save",
            "Save…",
            "Write all channels of the result to one calibrated file, and beside it a paragraph "
            "for the methods of your paper.",
            self._ask_to_save,
        )
        self.progress = ProgressBar(name="progress", min=0, max=_STEPS, value=0)
        self.to_disk = button(
            "to_disk", "Write to disk…", "Write OME-Zarr piece by piece.", self._ask_and_write
        )
        self.in_memory = button(
            "in_memory", "Keep in memory", "Try it anyway.", lambda: self.run(ask=False)
        )
        self.offer = row([self.to_disk, self.in_memory])
        self.compare_button = button(
            "compare", "Compare…", "Look at the result beside the raw image.", self._compare
        )
        self.copy_button = button(
            "copy", "Copy as Python", "Console code that repeats the last run.", self.copy_as_python
        )
        self.measure_button = button(
            "measure", "Measure…", "Error bars, resolution and objects' light.", self._measure
        )
        self.report_button = button(
            "report",
            "Report…",
            "Write a figure, and a page with the numbers and the methods.",
            lambda: self._measure().ask_for_report(),
        )
        pairs = [self.compare_button, self.measure_button], [self.report_button, self.copy_button]
        self.after = form(list(map(row, pairs)), labels=False)
        self.swap_button = button("swap", "Yes, swap them", "Reverse the three sizes.", self._swap)
        self.as_typed_button = button(
            "as_typed", "No, run as typed", "They are z, y, x.", self._keep
        )
        self.question = row([self.swap_button, self.as_typed_button])
        self.convergence = Fold("Convergence", Container(labels=False), name="convergence")
        self.convergence.body.margins = (0, 0, 0, 0)
        save = button(
            "save_settings",
            "Save settings…",
            "Keep the settings and the fitted PSF, for other images or the command line.",
            self._ask_to_save_settings,
        )
        load = button(
            "load_settings",
            "Load settings…",
            "From a settings file, or from a result whose fitted PSF you want to use again.",
            self._ask_to_load_settings,
        )
        to_disk = button(
            "run_to_disk", "Run to disk…", "For results larger than memory.", self._ask_and_write
        )
        batch = button(
            "batch",
            "Run on a folder…",
            "Restore many files with these settings.",
            lambda: open_widget(self._viewer, "Batch"),
        )
        self._while_idle = [row([save, load]), row([to_disk, batch])]
        self.advanced.fold.body.extend(self._while_idle)
        return [
            self.inputs.form,
            self.inputs.instrument.fold,
            self.inputs.corrections.fold,
            self.advanced.fold,
            self.preview.row,
            row([self.run_button, self.stop_button, self.save_button]),
            self.progress,
            self.status,
            self.offer,
            self.question,
            self.after,
            self.findings.fold,
            self.convergence,
        ]

    def _job(self) -> LayerJob:
        return LayerJob(*self.inputs.arguments(), self.inputs.spell)

    def run(self, ask: bool = True, path: Path | None = None) -> None:
        """Start a run, into the OME-Zarr `path` if there is one. `ask` offers that when large."""
        if self._shown is not None:
            return
        self._end_preview()
        self.check.cancel()
        self.status.clear()
        with self.status.reporting():
            job = self._job()
            if ask and (sizes := self.inputs.reversed_voxel()) not in (None, self._meant):
                x, _, z = (f"{size / self.inputs.instrument.unit[1]:g}" for size in sizes)
                self.status.say(
                    f"Did you type the voxel size as x, y, z? It is read as z, y, x: planes {x} "
                    f"apart, with pixels {x} high and {z} wide."
                )
                self._asking_for = path
                self.question.show()
                self._reveal.start()
                return
            if ask and path is None and job.is_large:
                self.status.say(
                    f"The result takes {format_bytes(job.result_bytes)}. It is best written to "
                    "disk, and then opened without loading it."
                )
                self.offer.show()
                return
            self._shown, self._added, self._to_file = ResultLayers(job), 0, path is not None
            self._set_running(True)
            self.findings.tell([])
            compiled = _compile.cache_info().currsize
            self.status.say("Starting…" if compiled else f"{Stage.COMPILING}…")
            work = job.updates if path is None else lambda: job.updates_to_file(Path(path))
            self.task.start(work, self._finish, self._advance, self._fail)

    def _swap(self) -> None:
        field = self.inputs.instrument.spacing
        field.value = " ".join(f"{size:.10g}" for size in parse(field.label, field.value)[::-1])
        self.run(path=self._asking_for)

    def _keep(self) -> None:
        self._meant = self.inputs.reversed_voxel()
        self.run(path=self._asking_for)

    def _follow_image(self) -> None:
        """What was found in one image, or said of it, must not pass for another's."""
        if self._shown is None and (key := self.inputs.source.key) != self._told_of:
            self.check.cancel()
            keys = set(map(_layers.key_of, self._viewer.layers))
            self._told[self._told_of] = self.findings.state()
            self._told = {k: state for k, state in self._told.items() if k in keys}
            self.findings.fill(*self._told.get(key, ("", [])))
            if self._told_of is not None and not (self.files.busy or self.inputs.source.task.busy):
                self.status.clear()
            self._told_of = key
            self._enable()

    def stop(self) -> None:
        """End the run or the preview."""
        if self._shown is None:
            self._end_preview()
            return
        self._shown.job.stop.set()
        self.stop_button.enabled = False
        if not self._shown.run.history:
            resume = " Write to the same file again to go on from here."
            self._cancel("Stopped." + (resume if self._to_file else " There was no estimate yet."))

    def _result(self) -> list[Any]:
        """The layers of the selected result, or else of the latest."""
        layer = self._viewer.layers.selection.active
        if not (_layers.is_image(layer) and _metadata.find(layer.metadata, "result")):
            layer = RUNS.latest(self._viewer)
        return [] if layer is None else _layers.group_of(self._viewer, layer)

    @staticmethod
    def _raw_files(result: list[Any]) -> list[Path]:
        return next((run.files for layer in result if (run := RUNS.of(layer))), [])

    def save(self, path: str | Path, overwrite: bool = False, bits: int | None = None) -> None:
        """Write the selected or else the latest result, and its methods paragraph beside it.

        `bits` may be 16, as for `io.write`.
        """
        with self.status.reporting():
            if not (result := self._result()) or self._shown is not None:
                raise InputError("There is no result to save. Press Run first.")
            if self.files.busy:
                raise InputError("Another file is still being written. Wait for it.")
            target, image = Path(path).expanduser(), layer_groups.join(result)
            raw = self._raw_files(result)
            if len(result) < (count := layer_groups.mark_of(result[0]).get("count", 1)):
                self.status.warn(f"Only {len(result)} of the result's {count} layers were left.")
            if not image.provenance.get("finished", True):
                self.status.warn("This run was stopped, so the file holds an unfinished estimate.")
            if not _calibrating.is_calibrated(result[0], _layers.describe(result[0])):
                self.status.warn(
                    "The file has a voxel size that its source's layer lacks, so the two will not "
                    "line up when it is opened. Press Give the layer this voxel size."
                )

            def done(methods: Path) -> None:
                self.status.say(f"Saved {target.name}, and its methods text as {methods.name}.")

            self.status.say("Saving…")
            self.files.start(lambda: _saving.save(target, image, raw, overwrite, bits), done)
            self._enable()

    def save_settings(self, path: str | Path) -> None:
        """Save the PSF and the options, replacing `path`, for this widget or the command line."""
        self._end_preview()
        self.status.clear()
        with self.status.reporting():
            job, (asked, fitted) = self._job(), self._fitted
            fitted = fitted if asked is not None and asked == self._asked(job) else None

            def work() -> Path:
                job.request()  # which checks it
                choice = fitted or job.choice
                options = job.options | choice.options
                return io.save_settings(path, choice.psf, options, overwrite=True)

            said = ", with the PSF that was fitted" if fitted else ""
            self.task.start(work, lambda x: self.status.say(f"Settings saved as {x.name}{said}."))

    def load_settings(self, path: str | Path) -> None:
        """Fill the fields from a settings file, or from a result that has a fitted PSF."""
        self.status.clear()
        with self.status.reporting():
            loaded = _loading.load(Path(path).expanduser())
            self.inputs.load(loaded)
            unseen = ", ".join(loaded.without_a_field)
            also = f" These have no field, and apply while its PSF is chosen: {unseen}."
            self.status.say(f"Loaded {loaded.name}.{also * bool(unseen)}")

    @staticmethod
    def _asked(job: LayerJob) -> Any:
        """What a fit depends on; None where there is nothing to fit."""
        image, given = job.image, [job.recipe.given.get(name) for name in ("optics", "fit")]
        described = ([x.unique_id for x in job.sources], image.shape, image.axes, image.spacing)
        return (*described, image.optics, given) if psf_fit.is_auto(job.blur) else None

    def copy_as_python(self) -> None:
        with self.status.reporting():
            if (run := RUNS.of(RUNS.latest(self._viewer))) is None:
                raise InputError("There is no result to repeat. Press Run first.")
            copy_text(run.as_python())
            self.copy_button.text = "Copied"

    def _advance(self, update: Update, last: bool = False) -> None:
        shown = self._shown
        assert shown is not None
        shown.show(update, last)
        while last and self._added < len(shown.layers):
            self._add_a_layer()
        if self._added < len(shown.layers) and not self._adding.isActive():
            self._adding.start()
        self.progress.range = (0, _STEPS)
        self.progress.value = round(_STEPS * update.progress)
        if update.records:
            self.status.say(f"Iteration {update.records[-1].iteration}…")
        elif update.stage != Stage.RESTORING:
            self.status.say(f"{update.stage}…")
        elif self._to_file:
            self.status.say("Writing to disk…")
        if not self._redraw.isActive():
            self._redraw.start()

    def _add_a_layer(self) -> None:
        """One at a time and in a turn of its own, because each holds the window up."""
        if self._shown is not None and self._added < len(self._shown.layers):
            self._added += 1
            self._viewer.add_layer(self._shown.layers[self._added - 1])
            self._adding.start()

    def _finish(self, update: Update) -> None:
        shown = self._shown
        assert shown is not None
        self._advance(update, last=True)
        self._shown = None
        self._set_running(False)
        job, result = shown.job, update.result
        if result is None:
            return
        lines = [closing_line(shown.run, update.stopped), job.choice.cleaning]
        self.status.say("\n".join(filter(None, lines)))
        names, only = job.image.channel_names, layer_groups.mark_of(job.sources[0]).get("channel")
        only = (
            ""
            if only is None or "C" in job.image.axes
            else f"Channel {only}" + "".join(f" ({x})" for x in names if x)
        )
        self.findings.tell(
            wording.findings(result.findings, names, only),
            job.choice.notes if psf_fit.is_auto(job.blur) else [],
        )
        self._fitted = self._asked(job), job.choice.fitted(result) if self._asked(job) else None

        def review() -> Generator[Any, None, tuple[str, ...]]:
            yield fitted_psfs(job.image, result, loaded=not psf_fit.is_auto(job.blur))
            return (
                () if update.stopped else residual_warnings(job.image.data, result, job.choice.psf)
            )

        self.check.start(review, self._warn, self.findings.show_psfs)
        if update.stopped and job.has_several_blocks:
            self.status.warn("The frames and tiles that were not reached are as in the source.")

    def _warn(self, messages: tuple[str, ...]) -> None:
        for message in messages:
            self.status.warn(message)

    def _fail(self, _: str) -> None:
        shown, self._shown = self._shown, None
        if shown is not None:
            shown.abandon()
        self._set_running(False)

    def _cancel(self, message: str) -> None:
        self.task.cancel()
        self._fail(message)
        self.status.say(message)

    def _on_removal(self, event: Any) -> None:
        shown = self._shown
        if not is_alive(self):
            return
        if shown is None:
            self._set_running(False)
        elif event.value in (shown.layers or shown.job.sources):
            self._cancel("The layer was removed, so the run was stopped.")

    def _set_running(self, running: bool) -> None:
        for widget in (self.run_button, self.preview.row, *self._while_idle):
            widget.enabled = not running
        self.stop_button.enabled = running or self.preview.enabled.value
        self.progress.visible = running
        self.progress.native.setRange(0, 0)  # busy, until the first step
        self.offer.hide()
        self.question.hide()
        self.copy_button.text = "Copy as Python"
        self._enable()

    def _enable(self, _: Any = None) -> None:
        """Offer what can be done with a result."""
        if is_alive(self):
            has_result, running = RUNS.latest(self._viewer) is not None, self._shown is not None
            self.after.visible = has_result and not running
            self.save_button.enabled = has_result and not (running or self.files.busy)
            self.convergence.visible = has_result or running

    def _draw_convergence(self) -> None:
        if not self.convergence.body.visible:
            return
        if self._plot is None:
            from ..common._plots import ConvergencePlot

            self._plot = ConvergencePlot(self._viewer)
            self.convergence.body.native.layout().addWidget(self._plot)
        run = self._shown.run if self._shown else RUNS.of(RUNS.latest(self._viewer))
        self._plot.plot(*([run.convergence()] if run else []))

    def _on_preview(self, previewing: bool) -> None:
        self.stop_button.enabled = previewing or self._shown is not None
        if previewing:
            self.check.cancel()
            self.advanced.fold.expand()

    def _end_preview(self) -> None:
        if is_alive(self.preview.enabled):
            self.preview.enabled.value = False

    def _name(self) -> str:
        return getattr(self.inputs.image.value, "name", "")

    def _ask_and_write(self) -> None:
        name = f"{self._name()} deconvolved"
        if path := ask_path(self, "Write the result to", name, ".ome.zarr"):
            self.run(path=path)

    def _ask_to_save(self) -> None:
        result = self._result()
        raw, mri = self._raw_files(result), is_mri(_layers.describe(result[0]))
        name, folder = result[0].name, None
        if raw:  # beside the file, or beside the folder of a series of files
            place = raw[0] if len(set(raw)) == 1 else raw[0].parent
            name, folder = _kinds.stem_of(place) + TAG, place.parent
        path, kind = ask_path_and_kind(self, "Save the result", name, _saving.kinds(mri), folder)
        if path:
            self.save(path, path.exists(), 16 if kind.startswith(_saving.SIXTEEN) else None)

    def _ask_to_save_settings(self) -> None:
        if path := ask_path(self, "Save the settings", f"{self._name()} settings", ".toml"):
            self.save_settings(path)

    def _ask_to_load_settings(self) -> None:
        kinds = "Settings (*.toml);;Results (*.tif *.tiff *.nii *.nii.gz)"
        if path := ask_file(self, "Load settings", kinds):
            self.load_settings(path)

    def _measure(self) -> Any:
        result = self._result()
        widget = open_widget(self._viewer, "Measure")
        widget.show_result(result[0] if result else None)
        return widget

    def _compare(self) -> None:
        open_widget(self._viewer, "Compare").show_latest()
