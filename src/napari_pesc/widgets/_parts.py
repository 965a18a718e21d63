"""Pieces that the widgets share. All of them shrink to fit a dock 380 pixels wide."""

from __future__ import annotations

import html
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from magicgui.widgets import ComboBox, Container, Label, PushButton, Widget
from qtpy.QtCore import QEvent, QObject, Qt, QTimer
from qtpy.QtWidgets import (
    QApplication,
    QComboBox,
    QFileDialog,
    QFrame,
    QLabel,
    QScrollArea,
    QSizePolicy,
    QWidget,
)

from .._errors import InputError
from ._canvas import guard
from ._layers import is_image, unwrap

if TYPE_CHECKING:
    from napari.components import ViewerModel

# Each has enough contrast on the dark theme and on the light one.
WARNING_COLOUR, ERROR_COLOUR = "#c77c00", "#f0483e"


class Note(Label):
    """Wrapping text that is never taken for markup."""

    def __init__(self, value: str = "", **options: Any) -> None:
        super().__init__(value=value, **options)
        self.native.setTextFormat(Qt.TextFormat.PlainText)
        self.native.setWordWrap(True)
        self.native.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        policy = QSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
        policy.setHeightForWidth(True)
        self.native.setSizePolicy(policy)


class StatusLine(Note):
    """What happened last, and below it the warnings that came with it."""

    def __init__(self) -> None:
        super().__init__(name="status")
        self.native.setTextFormat(Qt.TextFormat.RichText)
        self.message = ""
        self.failed = False
        self.warnings: list[str] = []

    @property
    def text(self) -> str:
        """All that is shown, as plain text."""
        return "\n".join(filter(None, [self.message, *self.warnings]))

    def clear(self, message: str = "") -> None:
        """Start afresh, without the earlier warnings."""
        self.warnings = []
        self.say(message)

    def say(self, message: str) -> None:
        self.message, self.failed = message, False
        self._draw()

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)
            self._draw()

    def error(self, message: str) -> None:
        self.message, self.failed = message, True
        self._draw()

    @contextmanager
    def reporting(self) -> Iterator[None]:
        """Show an `InputError` or a file error from the block here, instead of raising it."""
        try:
            yield
        except InputError as error:
            self.error(str(error))
        except OSError as error:
            self.error(f"A file could not be read or written: {error}")

    def _draw(self) -> None:
        lines = [(self.message, f"color:{ERROR_COLOUR}" if self.failed else "")]
        lines += [(f"⚠ {warning}", f"color:{WARNING_COLOUR}") for warning in self.warnings]
        self.value = "".join(
            f'<p style="margin:2px 0;white-space:pre-wrap;{style}">{html.escape(text)}</p>'
            for text, style in lines
            if text
        )


def button(name: str, text: str, tooltip: str, action: Callable[[], Any]) -> PushButton:
    widget = PushButton(name=name, text=text, tooltip=tooltip)
    widget.changed.connect(action, max_args=0)
    return widget


def copy_text(text: str) -> None:
    clipboard = QApplication.clipboard()
    assert clipboard is not None
    clipboard.setText(text)


def narrow(box: ComboBox) -> ComboBox:
    """Keep a long entry from widening the dock."""
    box.native.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
    box.native.setMinimumContentsLength(8)
    return box


def form(widgets: Sequence[Widget], **options: Any) -> Container:
    """Labelled rows without a margin, for nesting."""
    container = Container(**options)
    container.extend(widgets)  # not in the constructor, which leaves the labels ragged
    container.margins = (0, 0, 0, 0)
    container.native.layout().setSpacing(4)
    if container.labels:
        _Filter(
            container.native, QEvent.Type.LayoutRequest, partial(_align_labels, container.native)
        )
    return container


def row(widgets: Sequence[Widget], **options: Any) -> Container:
    """Widgets side by side, without labels."""
    return form(widgets, layout="horizontal", labels=False, **options)


class Fold(Container):
    """A section that opens and closes at a click on its title."""

    def __init__(self, title: str, body: Widget, **options: Any) -> None:
        self._title, self._open = title, False
        self.body = body
        self.header = PushButton(name="header")
        self.header.native.setStyleSheet("text-align: left; background: transparent;")
        super().__init__(widgets=[self.header, body], labels=False, **options)
        self.margins = (0, 0, 0, 0)
        self.native.layout().setSpacing(2)
        self.header.changed.connect(self._toggle)
        self.expand(False)

    def expand(self, opened: bool = True) -> None:
        self._open = self.body.visible = opened
        self.retitle(self._title)

    def retitle(self, title: str) -> None:
        self._title = title
        self.header.text = f"{'▾' if self._open else '▸'} {title}"

    def _toggle(self) -> None:
        self.expand(not self._open)


class Panel(Container):
    """The frame of a dock widget: a column of `widgets` that scrolls when the dock is short."""

    def __init__(self, widgets: Sequence[Widget]) -> None:
        super().__init__(labels=False)
        self.margins = (0, 0, 0, 0)
        self.column = Container(widgets=list(widgets), labels=False)
        self.column.margins = (6, 4, 6, 4)
        self.column.native.layout().setSpacing(6)
        self.column.native.layout().addStretch(1)
        self.scroll = QScrollArea()
        self.scroll.setFrameShape(QFrame.Shape.NoFrame)
        self.scroll.setWidgetResizable(True)
        self.scroll.setWidget(self.column.native)
        self.scroll.setMinimumWidth(330)
        self.native.layout().addWidget(self.scroll)
        # napari pads a dock below any widget that does not ask for the room itself.
        self.native.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)


class LayerBox(ComboBox):
    """A choice among the viewer's layers that follows their coming, going and renaming.

    `accept` picks the layers (image layers by default). `extra` holds further (text, value)
    entries, which come first. It works with a bare `ViewerModel` too.
    """

    def __init__(
        self,
        viewer: ViewerModel,
        accept: Callable[[Any], bool] | None = None,
        extra: Sequence[tuple[str, Any]] = (),
        **options: Any,
    ) -> None:
        guard(unwrap(viewer))  # here, because every widget has such a box
        self._layers = unwrap(viewer).layers
        self._accept, self._extra = accept or is_image, list(extra)
        super().__init__(choices=self._entries, **options)
        narrow(self)
        events = self._layers.events
        for event in (events.inserted, events.removed, events.reordered, events.renamed):
            event.connect(self.refresh)

    def _entries(self, _: Any = None) -> list[tuple[str, Any]]:
        return self._extra + [(layer.name, layer) for layer in self._layers if self._accept(layer)]

    def refresh(self, _: Any = None) -> None:
        if not is_alive(self):
            return
        chosen, entries = self.value, self._entries()
        # magicgui matches entries by their text, and so would lose a renamed layer.
        with self.changed.blocked():
            self.native.clear()
            self.reset_choices()
            if any(value == chosen for _, value in entries):
                self.value = chosen
        if self.value != chosen:
            self.changed.emit(self.value)


def is_alive(widget: Widget) -> bool:
    """Whether Qt still has the widget: closing a dock deletes it under its Python object."""
    try:
        widget.native.objectName()
    except RuntimeError:
        return False
    return True


class _Filter(QObject):
    def __init__(self, parent: QObject, kind: QEvent.Type, callback: Callable[[], None]) -> None:
        super().__init__(parent)
        self._kind, self._callback = kind, callback
        parent.installEventFilter(self)

    def eventFilter(self, _: Any, event: Any) -> bool:
        # The attributes are gone once Python has collected the widget.
        if event.type() == getattr(self, "_kind", None) and not event.spontaneous():
            self._callback()
        return False


def when_hidden(widget: Widget, callback: Callable[[], None]) -> None:
    """Call back when the widget's dock is closed or hidden, but not when it is minimised."""
    _Filter(widget.native, QEvent.Type.Hide, callback)


def _align_labels(rows: QWidget) -> None:
    """magicgui measures labels before napari's style has widened them."""
    labels = [
        label
        for label in rows.findChildren(QLabel)
        if label.minimumWidth() and (line := label.parent()) and line.parent() is rows
    ]
    widest = max((label.sizeHint().width() for label in labels), default=0)
    for label in labels:
        label.setMinimumWidth(widest)


def later(widget: Widget, callback: Callable[[], None], milliseconds: int = 0) -> QTimer:
    """A timer whose `start` calls back once, after the last of a burst. It dies with `widget`."""
    timer = QTimer(widget.native)
    timer.setSingleShot(True)
    timer.setInterval(milliseconds)
    timer.timeout.connect(callback)
    return timer


def ask_path(widget: Widget, title: str, name: str, suffix: str) -> Path | None:
    """Where to save. If the file exists, the user has agreed to replace it."""
    stem = re.sub(r"[^\w.-]+", "_", name).strip("._") or "result"
    dialog = QFileDialog(widget.native, title, stem + suffix, f"*{suffix}")
    dialog.setAcceptMode(QFileDialog.AcceptMode.AcceptSave)
    dialog.setDefaultSuffix(suffix.lstrip("."))
    chosen = dialog.selectedFiles() if dialog.exec() else []
    dialog.deleteLater()
    return Path(chosen[0]) if chosen else None
