"""A box for numbers that shows where they came from, and the views of a PSF."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from magicgui.widgets import Container, Label, LineEdit, Widget
from qtpy.QtCore import Qt
from qtpy.QtGui import QColor, QImage, QPainter, QPixmap

from .._errors import InputError
from ..psf import fwhm
from ._parts import form

_UNKNOWN = "?"
_SOURCES = {
    "file": "Read from the image's file.",
    "layer": "Read from the layer's scale and units.",
    "typed": "You typed this.",
    "default": "A default: nothing was read about this.",
    "": "",
}


def aligned(rows: Sequence[Widget]) -> Container:
    """A form whose boxes line up: magicgui measures only the labels of rows that are appended."""
    container = form([])
    container.extend(rows)
    return container


class Numbers(Container):
    """One number or several, beside a tag that says where they came from."""

    def __init__(
        self,
        label: str,
        tooltip: str,
        default: str = "",
        empty: str = "",
        words: Mapping[str, float] | None = None,
    ) -> None:
        self._default, self._words, self.required = default, words or {}, not empty
        self.edit = LineEdit(tooltip=tooltip)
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
        text = self.edit.value.strip().lower()
        if re.fullmatch(r"\d+,\d+", text):
            raise InputError(
                f"{self.label} is {text}. Write {text.replace(',', '.')} for one number, "
                f"or {text.replace(',', ', ')} for two."
            )
        return [self._number(word) for word in re.findall(r"[^\s,;×]+", text)]

    def _number(self, word: str) -> float | None:
        if word == _UNKNOWN or word in self._words:
            return self._words.get(word)
        try:
            number = float(word)
        except ValueError:
            number = math.nan
        if not math.isfinite(number):
            raise InputError(f"{self.label} holds {word!r}. Type numbers only, without a unit.")
        return number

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


class Views(Container):
    """Sections through a PSF's centre, true to shape, with the faint light lifted."""

    SIDE = 132

    def __init__(self) -> None:
        self.panes = [Label(), Label()]
        super().__init__(widgets=self.panes, layout="horizontal", labels=False)
        self.margins = (0, 0, 0, 0)
        for pane in self.panes:
            pane.native.setAlignment(Qt.AlignmentFlag.AlignCenter)
            pane.native.setFixedHeight(self.SIDE)
            pane.tooltip = "Through the centre, with a gamma of 0.4. Negative lobes are blue."
        self.captions: list[str] = []

    def blank(self) -> None:
        self.captions = []
        dark = QPixmap(self.SIDE, self.SIDE)
        dark.fill(QColor("black"))
        for pane in self.panes:
            pane.native.setPixmap(dark)

    def draw(self, kernel: np.ndarray, letters: str, spacing: Sequence[float] | None) -> None:
        steps = np.array(spacing or [1.0] * kernel.ndim)
        if kernel.ndim == 1:
            kernel, steps, letters = kernel[None], steps.repeat(2), f" {letters}"
        widths, extents = np.array(fwhm(kernel, steps)), steps * kernel.shape
        # Thin kernels such as a motion trail are shown whole; far haze is left out.
        spans = np.where(np.array(kernel.shape) <= 41, extents, np.minimum(extents, 12 * widths))
        if np.count_nonzero(kernel) < kernel.size / 4:
            spans = extents
        sections = [(kernel, [0, 1])]
        if kernel.ndim == 3:
            middle = np.array(kernel.shape) // 2
            sections = [(kernel[middle[0]], [1, 2]), (kernel[:, middle[1]], [0, 2])]
        self.blank()
        self.panes[1].visible = len(sections) > 1
        for pane, (plane, axes) in zip(self.panes, sections, strict=False):
            self.captions.append("".join(letters[a] for a in axes[::-1]).lower().strip())
            pixmap = self._picture(plane / kernel.max(), steps[axes], 1.1 * spans[axes].max())
            painter = QPainter(pixmap)
            painter.setPen(QColor("white"))
            painter.drawText(4, 14, self.captions[-1])
            painter.end()
            pane.native.setPixmap(pixmap)

    def _picture(self, plane: np.ndarray, steps: np.ndarray, span: float) -> QPixmap:
        from napari.utils.colormaps import ensure_colormap

        at = ((np.arange(self.SIDE) + 0.5) / self.SIDE - 0.5) * span
        index = [
            np.rint(at / step + n // 2).astype(int).clip(-1, n) + 1
            for n, step in zip(plane.shape, steps, strict=True)
        ]
        values = np.pad(plane, 1)[np.ix_(*index)]
        lifted = np.abs(values) ** 0.4
        colours = ensure_colormap("magma").map(lifted.ravel()).reshape(*values.shape, 4)
        colours[values < 0, :3] = lifted[values < 0, None] * (0.1, 0.6, 1)
        pixels = (255 * colours).astype(np.uint8).tobytes()
        image = QImage(pixels, self.SIDE, self.SIDE, QImage.Format.Format_RGBA8888)
        return QPixmap.fromImage(image.copy())
