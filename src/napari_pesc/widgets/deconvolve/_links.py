"""References to layers that do not keep them alive. Imports no Qt."""

from __future__ import annotations

import weakref
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from napari.layers import Image


class Link:
    """A layer that may be renamed or removed. It is not kept alive."""

    def __init__(self, layer: Image) -> None:
        self._layer, self._name = weakref.ref(layer), layer.name

    @property
    def layer(self) -> Image | None:
        return self._layer()

    @property
    def name(self) -> str:
        return self._name if self.layer is None else self.layer.name


def linked(argument: Any) -> Any:
    """With a `Link` in place of each layer."""
    from napari.layers import Layer

    if isinstance(argument, list):
        return [linked(entry) for entry in argument]
    return Link(argument) if isinstance(argument, Layer) else argument
