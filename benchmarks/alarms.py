"""Which warnings the default gives on ordinary files. Each should be one that a user must act on.

    python benchmarks/alarms.py DATA

DATA has the folders below, with any images in them. The middle of each file's first time point is
restored as the shell would, but under the textbook lens. Exits 1 if over a third are warned of.
"""

from __future__ import annotations

import re
import sys
import warnings
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np

import napari_pesc as pesc
from napari_pesc.io.psf_choice import choose_psf

FOLDERS = ("microscopy", "formats", "real", "noise", "train")
SIDES = {"Z": 24, "Y": 160, "X": 160}
STACK_SIDE = 64
MOST_WARNED = 1 / 3


def middle(path: Path) -> pesc.io.Image:
    image = pesc.io.read(path, lazy=True)
    if path.parent.name in ("real", "noise") and image.data.shape[0] == 2:  # a raw and a reference
        raw = np.asarray(image.data[0])
        image = pesc.io.Image(raw, "ZYX"[-raw.ndim :])
    elif "Z" not in image.axes and image.axes == "QYX":
        image = pesc.io.Image(image.data, "ZYX")
    sides = SIDES | (dict.fromkeys("YX", STACK_SIDE) if "Z" in image.axes else {})
    index = tuple(
        slice(max(n - sides[a], 0) // 2, (n + sides[a]) // 2)
        if a in sides
        else slice(None if a in "CS" else 1)
        for a, n in image.sizes.items()
    )
    return replace(image, data=np.asarray(image.data[index]))


def warnings_on(image: pesc.io.Image) -> set[str]:
    """The start of each, without its figures."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            choice = choose_psf(image, "auto", fit=False)
        except pesc.InputError:  # with no optics, the blur is estimated
            choice = choose_psf(image, "auto")
        pesc.deconvolve(image.data, choice.psf, workers=1, **choice.options)
    return {re.sub(r"\d[\d.e+-]*", "#", str(one.message))[:48] for one in caught}


def main(data: Path) -> bool:
    files, names = defaultdict(list), []
    for path in sorted(path for folder in FOLDERS for path in (data / folder).iterdir()):
        if "psf" in path.name or "mri" in path.name:
            continue
        try:
            with warnings.catch_warnings(action="ignore"):
                image = middle(path)
            found = warnings_on(image)
        except pesc.InputError:
            continue
        names.append(path.name)
        print(path.name, *found, sep=" | ", file=sys.stderr, flush=True)
        for warning in found:
            files[warning].append(path.name)
    for warning, where in files.items():
        print(f"| {warning} | {len(where)} | {', '.join(where)} |")
    warned = {name for where in files.values() for name in where}
    print(f"{len(warned)} of {len(names)} files have a warning")
    return len(warned) <= MOST_WARNED * len(names)


if __name__ == "__main__":
    sys.exit(0 if main(Path(sys.argv[1])) else 1)
