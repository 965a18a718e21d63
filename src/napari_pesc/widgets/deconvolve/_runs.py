"""What is remembered of a run for as long as its layers live. Imports no Qt."""

from __future__ import annotations

import weakref
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from psygnal import Signal

from ... import diagnostics
from ..._errors import InputError
from ...diagnostics._export import _literal
from ...io.layer_groups import Part
from ...stacks import Record, Result
from ..common import _layers
from ._job import LayerJob, Update
from ._links import Link

if TYPE_CHECKING:
    from napari.components import ViewerModel
    from napari.layers import Image


def _code(argument: Any) -> str:
    if isinstance(argument, list):
        return f"[{', '.join(map(_code, argument))}]"
    if isinstance(argument, Link):
        return f"viewer.layers[{argument.name!r}]"
    return _literal(argument)


@dataclass
class Run:
    """A run as one of its result layers sees it."""

    source: Link
    part: Part
    call: dict[str, Any]  # the arguments of `deconvolve_layer`, `linked`
    several: bool  # whether it gave several layers
    files: list[Path]  # of the raw data
    kernel: Any = None  # of this layer's channel, as `deconvolve` got it
    history: list[Record] = field(default_factory=list)
    isnr: dict[int, float] = field(default_factory=dict)  # by the number of steps taken
    result: Result | None = None  # of all channels, without their image
    running: bool = True

    def follow(self, job: LayerJob, update: Update) -> None:
        self.kernel, channel = job.choice.psf, self.part.channel
        if channel is not None and isinstance(self.kernel, list):
            self.kernel = self.kernel[channel % len(self.kernel)]
        self.history.extend(update.records)
        self.isnr.update(update.isnr)
        if update.result is not None:
            self.result = replace(update.result, image=None)
        if update.stopped:
            self.call["stop_after"] = len(self.history)

    def result_in(self, layer: Image) -> Result | None:
        """As if the layer had been restored alone; None for a part of a complex image."""
        result, channel = self.result, self.part.channel
        if result is None or self.part.component or channel in result.kept:
            return None
        if channel is not None:
            rank = channel - sum(kept < channel for kept in result.kept)
            axes = result.axes.replace("C", "")
            result = replace(
                result,
                calibrations=result.calibrations[rank : rank + 1],
                psf=result.psf[rank] if isinstance(result.psf, tuple) else result.psf,
                settings=result.settings | {"axes": axes},
                axes=axes,
                kept=(),
            )
        return replace(result, image=_layers.full_data(layer))

    def convergence(self) -> dict[str, Any]:
        columns: dict[str, Any] = diagnostics.convergence(self.history)
        if self.isnr:
            if list(self.isnr) != list(columns["iteration"]):
                columns["step"] = list(self.isnr)
            columns["ISNR (dB)"] = list(self.isnr.values())
        return columns

    def as_python(self) -> str:
        """Code for napari's console that repeats the run."""
        options = dict(self.call)
        if "psf" not in options:
            raise InputError(
                "The run's PSF came from a file or a script, and cannot be written as code. "
                "Keep that, or press Save settings."
            )
        arguments = [_code(options.pop("image")), _code(options.pop("psf"))]
        arguments += [f"{name}={_code(value)}" for name, value in options.items()]
        lines = ["import napari_pesc as pesc", "", "result = pesc.deconvolve_layer("]
        lines += [*(f"    {argument}," for argument in arguments), ")"]
        add = "viewer.layers.extend(result)" if self.several else "viewer.add_layer(result)"
        return "\n".join([*lines, add])


class _Runs:
    """The runs by their result layers, oldest first."""

    changed = Signal(object)  # the layer of a run that has begun, moved on or ended

    def __init__(self) -> None:
        self.by_layer: weakref.WeakKeyDictionary[Image, Run] = weakref.WeakKeyDictionary()

    def of(self, layer: Any) -> Run | None:
        return self.by_layer.get(layer) if _layers.is_image(layer) else None

    def latest(self, viewer: ViewerModel) -> Image | None:
        return next((x for x in reversed(list(self.by_layer)) if x in viewer.layers), None)


RUNS = _Runs()
