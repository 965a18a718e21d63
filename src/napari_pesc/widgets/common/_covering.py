"""Channels that add up among themselves, and hide what lies below them. Imports no Qt."""

from __future__ import annotations

import weakref
from collections.abc import Sequence
from typing import Any

ADDING, COVERING = "additive", "translucent_no_depth"


def keep_covering(channels: Sequence[Any]) -> None:
    """Let the lowest of these layers on show be opaque, whichever the user hides.

    Else the raw channels below would be added to the restored ones, and pass for a result.
    """
    links = [weakref.ref(layer) for layer in channels]

    def arrange(_: Any = None) -> None:
        shown = [layer for link in links if (layer := link()) is not None and layer.visible]
        for layer in shown:
            if layer.blending in (ADDING, COVERING):  # any other is the user's choice
                layer.blending = COVERING if layer is shown[0] else ADDING

    for layer in channels:
        layer.events.visible.connect(arrange)
    arrange()
