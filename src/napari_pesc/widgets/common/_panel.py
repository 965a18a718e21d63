"""The frame of a dock widget, which the console drives as any magicgui container."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from magicgui.signature import MagicParameter, MagicSignature
from magicgui.widgets import Container, Label, LineEdit, ProgressBar, PushButton, Widget
from qtpy.QtWidgets import QDockWidget, QFrame, QMainWindow, QScrollArea, QSizePolicy

from ..._errors import InputError
from ._events import later
from ._layers import unwrap
from ._parts import Note

_OURS = "pesc_panel"
_OLDEST_NAPARI = (0, 9)  # that has `viewer.scene`, `viewer.canvas` and the layers' common units


def leaves(widgets: Iterable[Widget]) -> Iterator[Any]:
    for widget in widgets:
        yield from leaves(widget) if isinstance(widget, Container) else [widget]


class Panel(Container):
    """A column of `widgets` that scrolls when the dock is short.

    magicgui knows only a container's own children by name. Here the named fields of all sections
    count, and those of the containers in `elsewhere`, which the subclass places itself.
    """

    _fields: Mapping[str, Any] = {}

    def __new__(cls, *_: Any, **__: Any) -> Any:
        """In a napari that is too old, a note that says so takes the widget's place."""
        import napari

        version = tuple(map(int, re.findall(r"\d+", napari.__version__)[:2]))
        if not version or version >= _OLDEST_NAPARI:
            return super().__new__(cls)
        needed = ".".join(map(str, _OLDEST_NAPARI))
        note = Note(
            f"These widgets need napari {needed} or newer, and this is {napari.__version__}. "
            f'Close napari, and run:\n\npip install --upgrade "napari>={needed}"\n\n'
            "The napari-pesc command and the library work as they are."
        )
        note.native.setMinimumWidth(300)
        return Container(widgets=[note], labels=False)

    def __init__(self, widgets: Sequence[Widget], elsewhere: Sequence[Container] = ()) -> None:
        column = Container(widgets=list(widgets), labels=False)
        super().__init__(widgets=[column], labels=False)
        self.column, self._elsewhere = column, elsewhere
        self._fields = {
            leaf.name: leaf
            for leaf in leaves([column, *elsewhere])
            if leaf.name and not isinstance(leaf, Label | ProgressBar | PushButton)
        }
        for container in elsewhere:
            container.changed.connect(self._announce)
        self.margins, column.margins = (0, 0, 0, 0), (6, 4, 6, 4)
        column.native.layout().setSpacing(6)
        column.native.layout().addStretch(1)
        self.scroll = QScrollArea()
        self.scroll.setFrameShape(QFrame.Shape.NoFrame)
        self.scroll.setWidgetResizable(True)
        self.scroll.setWidget(column.native)
        self.scroll.setMinimumWidth(330)
        self.native.layout().addWidget(self.scroll)
        # napari pads a dock below any widget that does not ask for the room itself.
        self.native.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)
        self.native.setProperty(_OURS, True)
        later(self, self._join_the_others).start()  # once napari has docked it

    def __getattr__(self, name: str) -> Any:
        return self._fields[name] if name in self._fields else super().__getattr__(name)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._fields]

    def get_widget(self, name: str) -> Any:
        return self._fields.get(name)

    @property
    def __signature__(self) -> MagicSignature:
        return MagicSignature([MagicParameter.from_widget(x) for x in self._fields.values()])

    def asdict(self) -> dict[str, Any]:
        """The value of every field, by its name."""
        return {name: field.value for name, field in self._fields.items()}

    def update(self, mapping: Any = (), **kwargs: Any) -> None:
        """Set fields by name. One that takes text also takes a number, a list of them or None."""
        values = dict(mapping, **kwargs)
        for name in values.keys() - self._fields.keys():
            raise InputError(f"There is no field {name!r}. Choose from {', '.join(self._fields)}.")
        with self.changed.blocked():
            # From the top down, because a new image or PSF resets the fields below it.
            for name in filter(values.__contains__, self._fields):
                field, value = self._fields[name], unwrap(values[name])
                if isinstance(field, LineEdit):
                    several = isinstance(value, Iterable) and not isinstance(value, str)
                    value = ", ".join(map(str, value)) if several else value
                    value = "" if value is None else str(value)
                if field.value != value:
                    field.value = value
        self._announce()

    def reset_choices(self, *_: Any) -> None:
        """napari calls this when layers change. The boxes have followed them already."""

    def _announce(self) -> None:
        self.changed.emit(self)

    def _join_the_others(self) -> None:
        """Become a tab beside our other docks: stacked, a small screen has room for none."""
        dock = self.native.parent()
        window = dock and dock.parent()
        if not (isinstance(dock, QDockWidget) and isinstance(window, QMainWindow)):
            return
        for other in window.findChildren(QDockWidget):
            ours = other is not dock and (held := other.widget()) and held.property(_OURS)
            beside = window.dockWidgetArea(other) == window.dockWidgetArea(dock)
            if ours and beside and other.isVisible() and not other.isFloating():
                window.tabifyDockWidget(other, dock)
                dock.raise_()
                return


def open_widget(viewer: Any, name: str) -> Any:
    """Bring one of the plugin's widgets to the front, opening it if need be."""
    dock, widget = viewer.window.add_plugin_dock_widget("napari-pesc", name)
    dock.show()
    dock.raise_()
    return widget
