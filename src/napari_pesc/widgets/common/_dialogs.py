"""The questions that the widgets ask. Each gives None if the user cancels."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from pathlib import Path

from magicgui.widgets import Widget
from qtpy.QtWidgets import QFileDialog, QInputDialog, QLineEdit, QMessageBox


def _may_replace(widget: Widget, name: str) -> bool:
    answer = QMessageBox.question(widget.native, "Replace", f"Replace the existing {name}?")
    return answer == QMessageBox.StandardButton.Yes


def ask_path(
    widget: Widget, title: str, name: str, *endings: str, folder: Path | None = None
) -> Path | None:
    """Where to save, in a file with one of `endings`. If it exists, it may be replaced."""
    return ask_path_and_kind(widget, title, name, {f"*{x}": x for x in endings}, folder)[0]


def ask_path_and_kind(
    widget: Widget, title: str, name: str, kinds: Mapping[str, str], folder: Path | None
) -> tuple[Path | None, str]:
    """`kinds` has the ending of each of the dialog's filters. The chosen one is returned too."""
    endings = tuple(kinds.values())
    stem = re.sub(r"[^\w.-]+", "_", name).strip("._") or "result"
    # The name is offered bare where there is a choice, so that the filter decides its ending.
    start = str((folder or Path()) / (stem + endings[0] * (len(endings) == 1)))
    typed, chosen = QFileDialog.getSaveFileName(widget.native, title, start, ";;".join(kinds))
    if not typed:
        return None, chosen
    if typed.lower().endswith(endings):
        return Path(typed), chosen
    path = Path(typed + kinds.get(chosen, endings[0]))
    return path if not path.exists() or _may_replace(widget, path.name) else None, chosen


def ask_files(widget: Widget, title: str, start: Path | None) -> list[Path]:
    chosen, _ = QFileDialog.getOpenFileNames(widget.native, title, str(start or ""))
    return list(map(Path, chosen))


def ask_file(widget: Widget, title: str, filters: str) -> Path | None:
    chosen, _ = QFileDialog.getOpenFileName(widget.native, title, "", filters)
    return Path(chosen) if chosen else None


def ask_folder(widget: Widget, title: str, start: str) -> Path | None:
    chosen = QFileDialog.getExistingDirectory(widget.native, title, start)
    return Path(chosen) if chosen else None


def ask_name(widget: Widget, title: str, start: str, taken: Collection[str]) -> str | None:
    """A name. If it is `taken`, that one may be replaced."""
    name, agreed = QInputDialog.getText(
        widget.native, title, title, QLineEdit.EchoMode.Normal, start
    )
    name = name.strip() if agreed else ""
    return name if name and (name not in taken or _may_replace(widget, name)) else None
