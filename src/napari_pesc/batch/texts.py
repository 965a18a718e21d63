"""The paragraph of methods beside a result. One that the user has edited is never replaced."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import count
from pathlib import Path

from .. import io
from .._errors import InputError
from ..io import _kinds
from ..io._atomic import drafting


def text_of(result: Path) -> str:
    """Of a file, with a paragraph for each series; empty if it has no record of a run."""
    try:
        texts = [io.methods_text(image.provenance) for image in io.read_series(result)]
    except InputError:
        return ""
    if len(set(texts)) == 1:
        return texts[0]
    return "\n\n".join(f"Series {number}: {text}" for number, text in enumerate(texts))


def write_beside(result: Path, text: str, replaceable: Sequence[str] = ()) -> Path:
    """Under a free name, or that of a file which holds this text or one of the `replaceable`."""
    stem, ours = _kinds.stem_of(result), [text, *filter(None, replaceable)]
    names = (result.with_name(f"{stem}_methods{f'_{n}' * (n > 1)}.txt") for n in count(1))
    path = next(
        name
        for name in names
        if not name.exists()
        or (name.is_file() and name.read_text("utf-8", "replace").strip() in ours)
    )
    with drafting(path, overwrite=True) as draft:
        draft.write_text(text + "\n", "utf-8")
    return path
