"""The Deconvolve widget's image: its layer, series, channels and phase."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from itertools import takewhile
from pathlib import Path
from typing import TYPE_CHECKING, Any

from magicgui.widgets import CheckBox, ComboBox
from psygnal import Signal

from ... import _metadata, io
from ...io import _atomic, _kinds, file_layers, layer_groups, layers
from ...io.psf_choice import is_mri
from ..common import _layers
from ..common._covering import keep_covering
from ..common._dialogs import ask_files
from ..common._events import is_alive
from ..common._layer_box import LayerBox
from ..common._parts import StatusLine, button, narrow, row
from ..common._task import Task

if TYPE_CHECKING:
    from napari.components import ViewerModel


def _is_source(layer: Any) -> bool:
    """Whether the Image box goes to this layer by itself."""
    return (
        _layers.is_image(layer)
        and _layers.MAP not in layer.metadata
        and not (_layers.is_psf(layer) or _metadata.find(layer.metadata, "result"))
        and layers.component_of(layer) not in ("phase", "imaginary", "field map")
    )


class Source:
    """Follows the layer that is opened or selected, unless that serves as a PSF or a map."""

    changed = Signal()

    def __init__(self, viewer: ViewerModel, status: StatusLine) -> None:
        self._viewer, self._status = viewer, status
        self.task = Task(status)
        self._helpers: list[LayerBox] = []
        self._showing = False  # whether the selected layer is only there to be looked at
        self._earlier: list[Any] = []  # the ids of the layers that were chosen, the last at the end
        self.image = LayerBox(viewer, name="image", label="Image", tooltip="The image to sharpen.")
        self.series = narrow(
            ComboBox(
                name="series",
                label="Series",
                choices=lambda _: [(f"{n}: {x}", n) for n, x in enumerate(self._series_names())],
                tooltip="The file holds several images. Choose one to open it.",
            )
        )
        self.all_channels = CheckBox(
            name="all_channels",
            text="All channels",
            value=True,
            tooltip="Restore every channel of the file. Untick this for the chosen layer alone.",
        )
        self.phase = LayerBox(
            viewer,
            lambda x: _layers.is_image(x) and not layer_groups.mark_of(x),
            [("none (magnitude only)", None)],
            name="phase",
            label="Phase",
            tooltip="The scan's phase, or its imaginary part, to restore it as a complex image.",
        )
        self.open_button = button(
            "open",
            "Open…",
            "Open a file with its voxel size and optics, which napari's own reader drops. For a "
            "DICOM series or an OME-Zarr folder, choose any file in it.",
            self._ask_to_open,
        )
        first = row([self.image, self.open_button], label=self.image.label)
        first.native.layout().setStretch(0, 1)
        self.boxes = [first, self.series, self.phase]
        self._helpers.append(self.phase)
        sources = list(filter(_is_source, viewer.layers))
        if sources:
            active = viewer.layers.selection.active
            self.image.value = active if active in sources else sources[-1]
        self._chosen()
        self.image.changed.connect(self._chosen)
        self.series.changed.connect(self._open_series)
        self.all_channels.changed.connect(self._regroup)
        self.phase.changed.connect(self._take_phase)
        viewer.layers.events.inserted.connect(self._follow, position="last")
        viewer.layers.events.inserted.connect(self._cover_with, position="last")
        viewer.layers.events.removed.connect(self._on_removal, position="last")
        viewer.layers.selection.events.active.connect(self._on_selection)

    @property
    def key(self) -> Any:
        """The same for all the layers of one image."""
        layer = self.image.value
        return None if layer is None else _layers.key_of(layer)

    def layers(self, all_channels: bool | None = None) -> list[Any]:
        layer = self.image.value
        wanted = self.all_channels.value if all_channels is None else all_channels
        return [] if layer is None else _layers.group_of(self._viewer, layer, wanted)

    def reading(self, axes: str | None = None) -> io.Image | None:
        """The chosen channels as one image, without their phase."""
        group = self.layers()
        group = [x for x in group if not layer_groups.is_second_part(x)] or group[:1]
        return layer_groups.join(group, axes) if group else None

    def leave_out(self, box: LayerBox) -> None:
        """A layer that is chosen in `box` is no image to restore, though it was just opened."""
        self._helpers.append(box)
        box.changed.connect(self._step_back)

    def _is_free(self, layer: Any) -> bool:
        return _is_source(layer) and not any(box.value is layer for box in self._helpers)

    def _step_back(self, helper: Any) -> None:
        if helper is not None and helper is self.image.value:
            free = {x.unique_id: x for x in self._viewer.layers if self._is_free(x)}
            back = [*free.values(), *(free[key] for key in self._earlier if key in free)]
            if back:
                self.image.value = back[-1]

    def _take_phase(self, phase: Any) -> None:
        self._step_back(phase)
        with self.phase.changed.blocked():  # a change of image has cleared it
            self.phase.value = phase
        self._regroup()

    def _on_selection(self, event: Any) -> None:
        """A preview or a comparison puts the selection back, which is no choice of the user's."""
        if event.value is not None:
            put_back, self._showing = self._showing, _layers.DISPLAY_ONLY in event.value.metadata
            if not put_back:
                self._follow(event)

    def _follow(self, event: Any) -> None:
        if not is_alive(self.image):
            return
        layer = event.value
        if layer is not None and self._is_free(layer) and layer in self._viewer.layers:
            if layer not in self.image.choices:
                self.image.refresh()
            self.image.value = layer

    def _cover_with(self, event: Any) -> None:
        """A saved result that is opened over its source must not let that shine through."""
        layer = event.value
        if is_alive(self.image) and _layers.is_result(layer) and file_layers.FILE in layer.metadata:
            group = _layers.group_of(self._viewer, layer)
            if len(group) == layer_groups.mark_of(layer).get("count"):
                keep_covering([x for x in group if not layer_groups.is_second_part(x)])

    def _on_removal(self, _: Any) -> None:
        if is_alive(self.image):
            self._regroup()

    def _file(self) -> dict[str, Any]:
        layer = self.image.value
        own = layer is not None and not _metadata.find(layer.metadata)
        return layer.metadata.get(file_layers.FILE, {}) if own else {}

    def _series_names(self) -> tuple[str, ...]:
        return self._file().get("names", ())

    def _chosen(self) -> None:
        layer = self.image.value
        if layer is not None:
            self._earlier = [*self._earlier[-8:], layer.unique_id]
        with self.series.changed.blocked():
            self.series.reset_choices()
            if self._file():
                self.series.value = self._file()["series"]
        self.series.visible = len(self._series_names()) > 1
        self._regroup()

    def _regroup(self) -> None:
        marks = [layer_groups.mark_of(layer) for layer in self.layers(all_channels=True)]
        count = len({mark.get("channel") for mark in marks})
        self.all_channels.text = "Both channels" if count == 2 else f"All {count} channels"
        self.all_channels.visible = count > 1
        layer = self.image.value
        self.phase.visible = marks == [{}] and is_mri(_layers.describe(layer))
        self.changed.emit()

    def _open_series(self, number: int) -> None:
        paths = self._file()["paths"]
        for layer in filter(_is_source, self._viewer.layers):
            file = layer.metadata.get(file_layers.FILE, {})
            if (file.get("paths"), file.get("series")) == (paths, number):
                self.image.value = layer
                return
        with self._status.reporting():
            self._add(file_layers.read([Path(path) for path in paths], number))
        self._chosen()

    def _ask_to_open(self) -> None:
        files = file_layers.files_behind(self.image.value) if self.image.value else []
        if paths := ask_files(self.image, "Open an image", files[0].parent if files else None):
            self.open(*paths)

    def open(self, *paths: str | Path) -> None:
        """Add the layers of each file, or of the DICOM series or OME-Zarr store that holds it."""

        def read() -> Iterator[list[file_layers.LayerData]]:
            for whole in dict.fromkeys(_image_of(Path(path).expanduser()) for path in paths):
                yield file_layers.read(list(whole))

        def add(found: list[file_layers.LayerData]) -> None:
            self._add(found)
            self._viewer.reset_view()

        self._status.clear("Opening…")
        self.task.start(read, lambda _: self._status.say(""), add)

    def _add(self, found: list[file_layers.LayerData]) -> None:
        images = defaultdict(list)
        for data, keywords, _ in found:
            layer = self._viewer.add_image(data, **keywords)
            if not layer_groups.is_second_part(layer):
                images[_layers.key_of(layer)].append(layer)
        for channels in images.values():
            keep_covering(channels)


def _image_of(file: Path) -> tuple[Path, ...]:
    """The paths of the whole image. A dialog for files cannot choose a folder."""
    stores = list(takewhile(_atomic.is_zarr, file.absolute().parents))
    if stores:
        return (stores[-1],)
    if not _kinds.is_dicom(file):
        return (file,)
    series_of = _kinds.module_for("dicom").series_of
    own, slices = series_of(file), filter(_kinds.is_dicom, sorted(file.parent.iterdir()))
    return tuple(other for other in slices if series_of(other) == own)
