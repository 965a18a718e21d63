"""Warnings that point at the caller's line, however deep in the package they arise."""

import sys
import warnings

from .._errors import PescWarning

_PACKAGE = __name__.partition(".")[0] + "."


def doubt(message: str) -> None:
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, PescWarning, stacklevel=level)
