"""Named microscopes, kept in the user's settings folder. They fill what a file does not say."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from platformdirs import user_config_path

from .._errors import InputError
from . import typed
from ._atomic import drafting
from ._mri_choice import FIELDS, is_mri
from .geometry import in_order_of, sizes_of, space_of
from .image import Image

VERSION = 1

Values = dict[str, Any]  # by the field's name, the text that was typed in it

_SAME = 0.02  # values that differ by less than this share agree
_OF_THE_LENS = {"modality", "na", "immersion_index"}
_TITLES = {"spacing": "voxel size (µm)", "na": "NA", "modality": "kind", "wavelength": "emission"}


def path() -> Path:
    return user_config_path("napari-pesc", appauthor=False) / "microscopes.json"


class _Fault(ValueError):
    """`keys` lead to its place in the file."""

    def __init__(self, reason: str, *keys: str) -> None:
        super().__init__(reason)
        self.keys = keys

    def line_in(self, text: str) -> int:
        start = end = 0
        for key in self.keys:
            forms = (re.escape(json.dumps(key, ensure_ascii=plain)) for plain in (True, False))
            if found := re.compile(rf"({'|'.join(forms)})\s*:").search(text, end):
                start, end = found.span()
        return text.count("\n", 0, start) + 1


class _Entries(dict):
    """A JSON object that knows which of its keys stood twice."""

    def __init__(self, pairs: list[tuple[str, Any]]) -> None:
        super().__init__(pairs)
        keys = [key for key, _ in pairs]
        self.twice = [key for key in self if keys.count(key) > 1]


def _entries(value: Any, *keys: str) -> _Entries:
    if not isinstance(value, _Entries):
        raise _Fault("there should be names with their values, within { }", *keys)
    for key in value.twice:
        raise _Fault(f"{key!r} is given twice", *keys, key, key)
    return value


def _as_typed(field: str, value: Any, *keys: str) -> Any:
    if field not in ("spacing", "fit", *typed.OPTICS, *FIELDS):
        raise _Fault(f"a microscope has no field {field!r}", *keys, field)
    parts = value if isinstance(value, list) else [value]
    if field == "fit" and not isinstance(value, bool):
        raise _Fault("'fit' should be true or false", *keys, field)
    if field in ("fit", "dimensions"):
        return value
    if not all(type(part) in (str, int, float) for part in parts):
        raise _Fault(f"{field!r} should be text or numbers", *keys, field)
    return " ".join(map(str, parts))


def _presets_in(text: str) -> dict[str, Values]:
    document = _entries(json.loads(text, object_pairs_hook=_Entries))
    if type(document.get("version")) is not int:
        raise _Fault("'version' should be a whole number", "version")
    if document["version"] > VERSION:
        raise InputError(f"The presets in {path()} need a newer napari-pesc. Upgrade.")
    if "microscopes" not in document:
        raise _Fault("'microscopes' is missing")
    return {
        name: {
            field: _as_typed(field, value, "microscopes", name)
            for field, value in _entries(values, "microscopes", name).items()
        }
        for name, values in _entries(document["microscopes"], "microscopes").items()
    }


def read() -> dict[str, Values]:
    try:
        data = path().read_bytes()
        text = data.decode(json.detect_encoding(data)).replace("\r\n", "\n").replace("\r", "\n")
        return _presets_in(text)
    except FileNotFoundError:
        return {}
    except OSError as error:
        reason = f": {error.strerror}"
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        reason = f" at line {line}: the text is not saved as UTF-8"
    except json.JSONDecodeError as error:
        reason = f" at line {error.lineno}, column {error.colno}: {error.msg}"
    except _Fault as error:
        reason = f" at line {error.line_in(text)}: {error}"
    raise InputError(f"The presets in {path()} cannot be read{reason}. Mend or remove the file.")


def store(name: str, values: Values | None) -> None:
    """Add or replace one, or with None remove it. A file that cannot be read is left alone."""
    presets = {key: entry for key, entry in (read() | {name: values}).items() if entry is not None}
    text = json.dumps({"version": VERSION, "microscopes": presets}, indent=2, ensure_ascii=False)
    with drafting(path(), overwrite=True) as draft:
        draft.write_text(text + "\n", "utf-8")


def _shown(name: str, values: Any) -> str:
    factor = 1000 if name in typed.WAVELENGTHS else 1
    parts = [x if isinstance(x, str) else f"{factor * x:.4g}" for x in values]
    return " ".join(parts[:1] if len(set(parts)) == 1 and name != "spacing" else parts)


def _stated(image: Image, name: str, given: Any) -> list[tuple[Any, Any]]:
    """Each value that the file states, beside the one that `given` has for it."""
    given = list(given) if isinstance(given, tuple | list) else [given]
    if name == "spacing":
        letters = in_order_of(image, space_of(image))
        own = sizes_of(image, letters)[::-1]
        pairs = list(zip(own, given[::-1] if len(given) > 1 else given * 3, strict=False))[::-1]
    else:
        own = [getattr(optics, name, None) for optics in image.optics]
        own = own if len(own) == len(given) else [x for x in own if x is not None]
        pairs = list(zip(own, given * len(own), strict=False))
    return [(theirs, ours) for theirs, ours in pairs if theirs is not None]


def conflicts(image: Image, keywords: Mapping[str, Any]) -> dict[str, str]:
    """By field, how the `spacing` and `optics` of `keywords` differ from what the file states."""
    found = {}
    for name, given in {"spacing": keywords.get("spacing"), **keywords.get("optics", {})}.items():
        pairs = _stated(image, name, given) if given is not None else []
        if not all(a == b if isinstance(a, str) else np.isclose(a, b, _SAME, 0) for a, b in pairs):
            own, other = (_shown(name, values) for values in zip(*pairs, strict=True))
            found[name] = (
                f"{_TITLES.get(name, name.replace('_', ' '))} {other} for the file's {own}"
            )
    return found


@dataclass(frozen=True)
class Preset:
    name: str
    values: Values
    overrules: bool = False  # whether it wins where a file states something else

    @classmethod
    def named(cls, name: str, overrules: bool = False) -> Preset:
        if name not in (presets := read()):
            known = f"Choose from {', '.join(map(repr, presets))}."
            how = "Save one in napari, under Microscope in the Deconvolve widget."
            raise InputError(f"There is no preset {name!r}. {known if presets else how}")
        return cls(name, presets[name], overrules)

    def _keywords(self, image: Image) -> dict[str, Any]:
        def value(name: str) -> Any:
            text = self.values[name]
            label = f"In the preset {self.name}, {name}"
            return text if name == "modality" else typed.value_of(name, label, text)

        kinds = typed.kinds_of(image, self.values.get("modality"))
        filled = [name for name, text in self.values.items() if str(text).strip()]
        optics = {n: value(n) for n in filled if kinds & set(typed.OPTICS.get(n, ()))}
        found: dict[str, Any] = {"optics": optics} | (
            {} if self.values.get("fit", True) else {"fit": False}
        )
        if "spacing" in filled:
            sizes = value("spacing")
            count = len(in_order_of(image, "ZYX"))
            found["spacing"] = sizes[-count:] if isinstance(sizes, tuple) else sizes
        return found

    def for_image(self, image: Image) -> tuple[dict[str, Any], str]:
        """The keywords `spacing`, `optics` and `fit` that apply, and a sentence on any conflict."""
        if is_mri(image):
            return {}, ""
        keywords = self._keywords(image)
        differing = conflicts(image, keywords)
        said = f"The preset {self.name} has the {', and the '.join(differing.values())}. "
        if self.overrules:
            return keywords, (said + "The preset's values were used.") * bool(differing)
        # What describes another lens must not fill the gaps of this one.
        other_lens, optics = _OF_THE_LENS & set(differing), keywords["optics"]
        optics = {} if other_lens else {n: x for n, x in optics.items() if not _stated(image, n, x)}
        whole = all(sizes_of(image, space_of(image)))
        if "spacing" in differing or whole:
            keywords.pop("spacing", None)
        said += "The file's values were used" + ", and none of the preset's optics" * bool(
            other_lens
        )
        return keywords | {"optics": optics}, f"{said}." * bool(differing)
