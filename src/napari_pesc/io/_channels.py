"""Channels' names, colours and kind of light, as the fields of an `Image`."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import Any

from ._optics import Stated, any_stated

# Whole words, as acquisition programs name the technique or the detector (Zeiss: ChD, ESID, T-PMT).
_TRANSMITTED = re.compile(
    r"(?<![a-z])(bright[ _-]?field|dark[ _-]?field|bf|dic|phase([ _-]?contrast)?|trans(mitted)?"
    r"|transmission|tld?|td|chd|esid|t[ -]?pmt)(?![a-z])",
    re.IGNORECASE,
)
# Such words and nothing else but numbers, as in "TL Brightfield", "DIC 40x" and "ChD-T2".
_TRANSMITTED_NAME = re.compile(
    rf"(?:{_TRANSMITTED.pattern}[ _-]*)+(?:light)?[ _-]*t?[0-9]*x?", re.IGNORECASE
)


def color(rgb: Iterable[float]) -> str | None:
    """From red, green and blue up to 255. Black would hide the channel, so it is no colour."""
    values = bytes(min(max(round(value), 0), 255) for value in list(rgb)[:3])
    return f"#{values.hex()}" if len(values) == 3 and any(values) else None


def hex_color(text: object) -> str | None:
    """From "RRGGBB", or Zeiss's "#AARRGGBB"."""
    found = re.fullmatch(r"#?(?:[0-9a-f]{2})?([0-9a-f]{6})", str(text).strip().lower())
    return color(bytes.fromhex(found[1])) if found else None


def says_transmitted(*words: object) -> bool:
    """Whether a file's words for a channel's illumination or contrast mean transmitted light."""
    return any(_TRANSMITTED.search(str(word)) for word in words if word)


def _for_each(values: Sequence[Any], count: int) -> Sequence[Any]:
    return values if len(values) == count else ()


def fields(
    count: int,
    *,
    names: Sequence[str] = (),
    colors: Sequence[str | None] = (),
    optics: Sequence[Stated] = (),
    transmitted: Sequence[bool] = (),
) -> dict[str, Any]:
    """The fields for `count` channels. A list that is blank or of another length is dropped.

    The doubts about their optics are the image's `assumed`.
    """
    names, colors = _for_each(names, count), _for_each(colors, count)
    optics, transmitted = _for_each(optics, count), _for_each(transmitted, count)
    marked = list(transmitted or [False] * count)
    for channel, name in enumerate(names):
        marked[channel] |= bool(_TRANSMITTED_NAME.fullmatch(name.strip()))
    found = {"channel_names": names, "channel_colors": colors, "transmitted": marked}
    stated = {name: tuple(values) if any(values) else () for name, values in found.items()}
    doubts = tuple(dict.fromkeys(doubt for entry in optics for doubt in entry.doubts))
    return stated | {"optics": any_stated([entry.optics for entry in optics]), "assumed": doubts}
