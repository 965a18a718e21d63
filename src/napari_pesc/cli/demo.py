"""`napari-pesc demo`: deconvolve a built-in sample, in napari or into a picture."""

from __future__ import annotations

import argparse
import importlib.util
import itertools
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError

_SAMPLES = ("photo", "fluorescence", "confocal", "mri")
_PANEL = 512  # the least width of each half of the picture, in pixels
_PROBE = "from qtpy.QtWidgets import QApplication; QApplication([])"


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "demo",
        help="deconvolve a built-in sample",
        description="Open napari and deconvolve a sample. Without a display, or with -o, write "
        "a picture of it before and after instead, and print the improvement.",
    )
    parser.add_argument("sample", nargs="?", choices=_SAMPLES, default=_SAMPLES[0])
    parser.add_argument("-o", "--output", type=Path, metavar="PNG", help="where the picture goes")


def run(args: argparse.Namespace) -> int:
    if args.output is None:
        if (obstacle := _obstacle()) is None:
            import napari

            open_viewer(napari.Viewer(), args.sample)
            napari.run()
            return 0
        print(f"{obstacle} Writing a picture instead.")
    write_picture(args.sample, args.output or _free_name())
    return 0


def _obstacle() -> str | None:
    """Why napari cannot open a window, if it cannot."""
    named = os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
    hidden = os.environ.get("QT_QPA_PLATFORM", "").startswith(("offscreen", "minimal"))
    if hidden or not (named or sys.platform in ("darwin", "win32")):
        return "There is no display."
    found = importlib.util.find_spec
    if not (found("napari") and any(map(found, ("PyQt6", "PySide6", "PyQt5")))):
        return 'napari or Qt is missing: pip install "napari-pesc[all]".'
    # In a process of its own, because Qt aborts when it cannot reach the display.
    if subprocess.run([sys.executable, "-P", "-c", _PROBE], capture_output=True).returncode:
        return "Qt cannot open a window on this display."
    return None


def open_viewer(viewer: Any, sample: str) -> Any:
    """Add the sample and the Deconvolve widget to `viewer`, and press Run."""
    viewer.open_sample("napari-pesc", sample)
    _, widget = viewer.window.add_plugin_dock_widget("napari-pesc", "Deconvolve")
    widget.run()
    return widget


def _free_name() -> Path:
    names = (f"pesc-demo{f'-{n}' * (n > 1)}.png" for n in itertools.count(1))
    return next(path for path in map(Path, names) if not path.exists())


def write_picture(sample: str, path: Path) -> None:
    from PIL import Image, ImageDraw, ImageFont

    from .. import _samples, deconvolve, isnr
    from ..io._atomic import drafting

    if path.suffix.lower() != ".png":
        raise InputError(f"The picture is a PNG, so {path} does not suit. End its name in .png.")
    with drafting(path, overwrite=False) as draft:
        (truth, *_), (psf, *_), (blurred, look, _) = getattr(_samples, sample)()
        result = deconvolve(blurred, psf, spacing=look.get("scale"))
        gain = isnr(truth, blurred, result.image)
        low, high = look["contrast_limits"]
        planes = [x[len(x) // 2] if x.ndim == 3 else x for x in (blurred, result.image)]
        grey = (255 * (np.hstack(planes) - low) / (high - low)).clip(0, 255).round()
        zoom = -(-_PANEL // blurred.shape[-1])
        picture = Image.fromarray(grey.astype(np.uint8).repeat(zoom, 0).repeat(zoom, 1))
        pen, font = ImageDraw.Draw(picture), ImageFont.load_default(20)
        for left, text in ((0, "blurred"), (picture.width // 2, f"PESC, ISNR {gain:.1f} dB")):
            pen.text((left + 10, 8), text, 255, font, stroke_width=2, stroke_fill=0)
        picture.save(draft, "PNG")
    print(f"ISNR {gain:.2f} dB in {result.iterations} iterations. Before and after: {path}")
