"""Numbers that the user types."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from magicgui.widgets import Container, Label, LineEdit

from ..._errors import InputError
from ...io.typed import parse

_UNKNOWN = "?"
_SOURCES = {
    "file": "Read from the image's file.",
    "layer": "Read from the layer's scale and units.",
    "typed": "You typed this.",
    "default": "A default: nothing was read about this.",
    "": "",
}


def one_number(edit: LineEdit, needed: bool = False) -> Any:
    """The number in a field, or None if it is empty and not `needed`."""
    values = parse(edit.label, edit.value.replace(",", " "))
    if len(values) > 1 or "," in edit.value or (needed and not values):
        raise InputError(f"{edit.label} needs one number, with a point for decimals.")
    return values[0] if values else None


def voxel_size(edit: LineEdit, micrometres: float) -> Any:
    """In micrometres, from a field whose unit is that many: one size, a tuple or None."""
    sizes = tuple(micrometres * size for size in parse(edit.label, edit.value))
    if not all(size > 0 for size in sizes):
        raise InputError(
            f"{edit.label} is {edit.value!r}. Give sizes above zero, with a point for decimals."
        )
    return sizes[0] if len(sizes) == 1 else sizes or None


class Numbers(Container):
    """One number or several, beside a tag that says where they came from."""

    def __init__(
        self,
        name: str,
        label: str,
        tooltip: str,
        default: str = "",
        empty: str = "",
        words: Mapping[str, float] | None = None,
    ) -> None:
        self._default, self._words, self.required = default, words or {}, not empty
        self.edit = LineEdit(name=name, tooltip=tooltip)
        self.edit.native.setPlaceholderText(empty or "needed")
        self.edit.native.setMinimumWidth(60)
        self.tag = Label()
        self.tag.native.setMinimumWidth(50)
        super().__init__(widgets=[self.edit, self.tag], layout="horizontal", labels=False)
        self.label, self.margins = label, (0, 0, 0, 0)
        self.native.layout().setSpacing(4)
        self._read: Any = None
        self._show(default, "default")
        self.edit.changed.connect(self._typed)

    @property
    def source(self) -> str:
        return self.tag.value

    @property
    def is_empty(self) -> bool:
        return not self.edit.value.strip(f"{_UNKNOWN}, ")

    def fill(self, values: Sequence[float | None], source: str) -> None:
        """Show what was read. If that is nothing, only what the user typed stays."""
        if any(value is not None for value in values):
            self._show(", ".join(_UNKNOWN if v is None else f"{v:.4g}" for v in values), source)
            self._read = list(values)
        elif self.source != "typed":
            self._show(self._default, "default")

    def numbers(self) -> list[float | None]:
        """None stands for a "?". What was read keeps all its digits."""
        if self._read is not None:
            return self._read
        return parse(self.label, self.edit.value, {_UNKNOWN: None, **self._words})

    def _show(self, text: str, source: str) -> None:
        with self.edit.changed.blocked():
            self.edit.value = text
        self.edit.native.setCursorPosition(0)
        self._tag(source)

    def _typed(self) -> None:
        self._tag("typed")

    def _tag(self, source: str) -> None:
        self._read = None
        self.tag.value = source = source if self.edit.value.strip() else ""
        self.tag.tooltip = _SOURCES[source]
        self.tag.native.setStyleSheet("font-style: italic;" if source == "default" else "")
