"""The pieces of a page that needs no other file. All text is escaped here."""

from __future__ import annotations

import base64
import io
import math
import warnings
from collections.abc import Iterable, Mapping
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STYLE = """
body { font-family: sans-serif; line-height: 1.4; max-width: 58em; margin: 2em auto; padding: 0 1em;
       color: #111; background: white; overflow-wrap: break-word; }
img { max-width: 100%; }
div { overflow-x: auto; }
table { border-collapse: collapse; }
th, td { padding: 2px 10px; text-align: right; border-bottom: 1px solid #ddd; }
.note { color: #555; font-size: 90%; }
.warning { background: #ffeec2; padding: 4px; }
"""


def png(figure: Figure, dpi: int = 300) -> bytes:
    picture = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # it shows as a box
        figure.savefig(picture, format="png", dpi=dpi)
    return picture.getvalue()


def image(picture: bytes, description: str) -> str:
    data = base64.b64encode(picture).decode()
    return f'<p><img alt="{escape(description)}" src="data:image/png;base64,{data}"></p>'


def tag(name: str, text: str, style: str = "") -> str:
    return f"<{name}{f' class={style!r}' * bool(style)}>{escape(text)}</{name}>"


def items(texts: Iterable[str]) -> str:
    return f"<ul>{''.join(tag('li', text) for text in texts)}</ul>"


def cell(value: Any) -> str:
    """With the digits that anyone reads. The CSV has all."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if not isinstance(value, float | np.floating):
        return str(value)
    size = abs(float(value))
    return "–" if math.isnan(size) else f"{value:.0f}" if size >= 100 else f"{value:.3g}"


def table(columns: Mapping[str, Any], most: int | None = None) -> str:
    rows = [("th", list(columns))]
    rows += [("td", row) for row in zip(*(c[:most] for c in columns.values()), strict=True)]  # type: ignore[misc]
    lines = (f"<tr>{''.join(tag(kind, cell(value)) for value in row)}</tr>" for kind, row in rows)
    return f"<div><table>{''.join(lines)}</table></div>"


def page(title: str, parts: Iterable[str]) -> bytes:
    head = f'<meta charset="utf-8">{tag("title", title)}<style>{_STYLE}</style>'
    body = "\n".join([tag("h1", title), *parts])
    text = f'<!DOCTYPE html>\n<html lang="en"><head>{head}</head><body>\n{body}\n</body></html>\n'
    return text.encode("utf-8", "replace")
