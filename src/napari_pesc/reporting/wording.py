"""What the numbers can and cannot show, in the same words in the viewer, the shell and a report."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

UNCERTAINTY = (
    "The uncertainty is how far each voxel would scatter if the image were taken again: one "
    "standard deviation. It cannot show what is wrong in every repeat alike, such as a wrong PSF."
)
SENSITIVITY = (
    "The sensitivity is how far each voxel moves with a PSF that is 10% off, or with three times "
    "the smoothing. Do not trust detail that is no larger. It is no error bar."
)
RESOLUTION = (
    "The finest period at which two independent halves of the data agree (Fourier correlation of "
    "1/7). It depends on the specimen and its brightness. After is a best case, since what the "
    "method draws into both halves counts too; it is cut off at what the PSF and voxels pass."
)
LIGHT = (
    "Light is what each object adds to its surroundings, in the raw image's counts, fitted to the "
    "raw pixels through the blur. Its error is one standard deviation, without that of the PSF."
)

_FRAME = re.compile(r"((?:[A-Z] \d+, )*[A-Z] \d+|Channel \d+): (.*)", re.DOTALL)
_NUMBER = re.compile(r"\d+(?:\.\d+)?")


def _indices(numbers: list[int]) -> str:
    numbers = sorted(set(numbers))
    if len(numbers) > 2 and numbers[-1] - numbers[0] == len(numbers) - 1:
        return f"{numbers[0]} to {numbers[-1]}"
    return ", ".join(map(str, numbers[:8])) + f" and {len(numbers) - 8} more" * (len(numbers) > 8)


def _ranges(sentences: list[str]) -> str:
    """Sentences that differ only in their numbers, with the range of each."""
    columns = zip(*map(_NUMBER.findall, sentences), strict=True)
    ends = (dict.fromkeys([min(c, key=float), max(c, key=float)]) for c in columns)
    return _NUMBER.sub(lambda _: "–".join(next(ends)), sentences[0])


def findings(sentences: Iterable[str], names: Sequence[str] = (), only: str = "") -> list[str]:
    """A run's findings, each once for all its frames, and with its channel's name.

    `only` names the channel of a run on one out of several.
    """
    groups: dict[tuple[int | None, str], list[tuple[dict[str, int], str]]] = defaultdict(list)
    for sentence in sentences:
        where = {}
        if match := _FRAME.fullmatch(sentence):
            where = {part[0]: int(part.split()[1]) for part in match[1].split(", ")}
            sentence = match[2]
        channel = where.pop("C", where.pop("S", None))
        groups[channel, _NUMBER.sub("#", sentence) if where else sentence].append((where, sentence))
    lines: dict[str, list[str]] = defaultdict(list)
    for (channel, _), members in sorted(groups.items(), key=lambda group: group[0][0] or 0):
        places, alike = zip(*members, strict=True)
        frames = [f"{letter} {_indices([at[letter] for at in places])}" for letter in places[0]]
        name = "" if channel is None else "".join(names[channel : channel + 1])
        who = only if channel is None else f"Channel {channel}" + f" ({name})" * bool(name)
        lines[_ranges(list(alike))].append(", ".join(filter(None, [who, *frames])))
    return [f"{'; '.join(whose)}: " * any(whose) + text for text, whose in lines.items()]


def resolution_lines(table: Mapping[str, Any], names: Sequence[str] = ()) -> list[str]:
    lines = []
    for channel, direction, before, after, limit, unit in zip(*table.values(), strict=True):
        name = "".join(names[channel : channel + 1]) or f"Channel {channel}"
        who = f"{name}, {direction}" if any(table["channel"]) else direction.capitalize()
        said = f"{before:.3g} {unit} before, {after:.3g} after" + " (the limit)" * bool(
            after <= limit
        )
        lines.append(f"{who}: {'too noisy or too small to tell' if math.isnan(before) else said}.")
    return lines


def shown_columns(objects: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a table of objects that fit on a page: each length in one unit only."""
    twice = {name.split(" (")[0] for name in objects if " (" in name}
    twice |= {"voxels"} if twice else set()
    return {name: column for name, column in objects.items() if name not in twice}
