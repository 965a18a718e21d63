"""Stacks that were saved as a file for each plane, recognised by the numbers in their names."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

import numpy as np

from .._errors import InputError
from . import _axes, _kinds, _units
from .image import Image, noted, stacked

# The word before a number, and the axis that it counts.
_WORDS = {
    **dict.fromkeys(["z", "zs", "zpos", "slice", "plane", "section"], "Z"),
    **dict.fromkeys(["c", "ch", "channel", "w"], "C"),
    **dict.fromkeys(["t", "tp", "time", "sk"], "T"),
    **dict.fromkeys(["s", "xy", "f", "pos", "position", "series", "tile", "well", "field"], "R"),
    **dict.fromkeys(["r", "row", "col", "column", "site", "fld", "fk", "fl"], "R"),
}
_NUMBER = re.compile(r"([0-9]+)")
_LAST_WORD = re.compile(r"([a-zA-Z]*)[-_ =]?$")
_WELL = re.compile(r"(^|[-_ ])[A-P]$")  # a plate's row, as in "plate_B03_s1_w2"


@dataclass(frozen=True)
class Stack:
    """Files whose names differ only in the numbers that count Z, and perhaps C and T."""

    name: str
    axes: str
    files: Mapping[tuple[int, ...], Path]  # by their numbers along `axes`
    labelled: bool  # whether the names call the planes' number Z


def _letters(texts: tuple[str, ...]) -> list[str]:
    """The axis that each number of a name counts, from the texts around them. "?" is unknown."""
    words = [_LAST_WORD.findall(text)[0].lower() for text in texts[:-1]]
    letters = [_WORDS.get(word, "?") for word in words]
    for i, word in enumerate(words):
        before, later = words[max(i - 3, 0) : i], letters[i + 1 :]
        column = word == "c" and (before[-1:] in (["r"], ["row"]) or "C" in later)
        well = _WELL.search(texts[i]) and letters[i] == "?" and "R" in later
        if word == "p" and before == ["r", "c", "f"]:  # Harmony: row, column, field and plane
            letters[i] = "Z"
        elif column or well:
            letters[i] = "R"
    return letters


def _counters(texts: tuple[str, ...], numbers: np.ndarray, unlabelled: bool) -> dict[str, int]:
    """For each axis, which number of the names counts it."""
    letters = _letters(texts)
    found = {letter: i for i, letter in enumerate(letters) if len(set(numbers[:, i])) > 1}
    if "Z" not in found and unlabelled and "?" in found:
        found["Z"] = found["?"]
    return {letter: found[letter] for letter in "TCZ" if letter in found and "Z" in found}


def _without_counters(stem: str, counters: Iterable[int]) -> str:
    parts = _NUMBER.split(stem)
    letters = _letters(tuple(parts[::2]))
    for i in counters:
        before = parts[2 * i] if letters[i] == "?" else _LAST_WORD.sub("", parts[2 * i], 1)
        parts[2 * i : 2 * i + 2] = before.rstrip("-_ ."), ""
    return "".join(parts).strip("-_ .")


def find(files: Iterable[Path], unlabelled: bool) -> list[Stack]:
    """The stacks among `files`, by name alone. With `unlabelled`, any last number may count Z."""
    alike = defaultdict(list)
    for file in files:
        if _kinds.READ.get(_kinds.suffix_of(file)) in ("tiff", "picture"):
            parts = _NUMBER.split(_kinds.stem_of(file))
            key = (file.parent, _kinds.suffix_of(file), tuple(parts[::2]))
            alike[key].append((file, tuple(map(int, parts[1::2]))))
    stacks = []
    for (folder, _, texts), members in alike.items():
        table = np.array([numbers for _, numbers in members], object)
        counters, groups = _counters(texts, table, unlabelled), defaultdict(list)
        for file, numbers in members if counters else ():
            rest = tuple(n for i, n in enumerate(numbers) if i not in counters.values())
            groups[rest].append((tuple(numbers[i] for i in counters.values()), file))
        for group in groups.values():
            if len(dict(group)) == len(group) > 1:  # z1 beside z01 is no stack
                name = _without_counters(_kinds.stem_of(group[0][1]), counters.values())
                labelled = bool(_counters(texts, table, False))
                name = name or folder.resolve().name
                stacks.append(Stack(name, "".join(counters), dict(sorted(group)), labelled))
    return stacks


def _plane(images: list[Image], stack: Stack) -> Image | None:
    if len(images) != 1 or len(images[0].files) > 1 or set(images[0].axes) & set(stack.axes):
        return None
    return images[0]


def holds_planes(stack: Stack, first: list[Image]) -> bool:
    """Whether the stack's first file, with the series `first`, lacks the axes that names count."""
    return _plane(first, stack) is not None


def assemble(stack: Stack, series: Mapping[Path, list[Image]]) -> Image:
    """The stack as one image, from the series in each of its files."""
    counts = [sorted(set(numbers)) for numbers in zip(*stack.files, strict=True)]
    first = next(iter(stack.files.values()))
    remedy = "Add the missing files, or put each stack in a folder of its own."
    if len(set(np.diff(counts[-1]))) > 1 or any(at not in stack.files for at in product(*counts)):
        raise InputError(f"The numbered planes beside {first.name} have gaps. {remedy}")
    planes, model = [], series[first][0]
    for file in stack.files.values():
        plane = _plane(series[file], stack)
        if plane is None or (plane.sizes, plane.data.dtype) != (model.sizes, model.data.dtype):
            raise InputError(f"{file.name} differs from {first.name} in size or type. {remedy}")
        planes.append(plane)
    heights = (place.z for one in planes[: len(counts[-1])] for place in one.stage_positions)
    step, _ = _units.even_step(heights, next((at.unit for at in model.stage_positions), None))
    for letter, numbers in zip(stack.axes[::-1], counts[::-1], strict=True):
        size = len(numbers)
        if size > 1:
            planes = [stacked(planes[i : i + size], letter) for i in range(0, len(planes), size)]
    image = replace(planes[0], name=stack.name)
    if step:
        image = replace(image.with_spacing({"Z": step}, "um"), assumed=image.assumed)
    doubt = f"{_axes.DOUBT}are not labelled: assumed that the numbers in the file names count Z."
    return image if stack.labelled else noted(image, doubt)
