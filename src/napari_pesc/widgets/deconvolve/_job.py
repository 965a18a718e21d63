"""One deconvolution of a layer: read from it at once, then run in any thread. Imports no Qt."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Generator, Mapping
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ... import _metadata, metrics, stacks
from ..._arrays import Region, is_lazy, read, result_dtype, whole
from ..._errors import InputError
from ..._host import available_memory
from ...io import file_layers, layer_groups
from ...io._record import plain
from ...io.psf_choice import Choice, Spell
from ...io.streaming import provenance_of, restore_to_file
from ...stacks.request import Request, make_request
from ...stacks.request.options import parse_bytes
from ...stacks.result import Stage
from ...stacks.run.execute import start
from ...stacks.sinks.array import ArraySink, StepSink
from ..common import _layers
from ..common._covering import ADDING, COVERING
from ._links import linked
from ._psf_source import spell_as_code
from ._recipe import Recipe
from ._saving import protect

_LARGE_IF_LAZY = 500_000_000  # bytes of result
_COPIES = 6  # of the result that a live run and its layer need room for, with some to spare
_TICK = 0.05  # seconds between reports
_FRAME = 0.25  # seconds between live images, at least
_LIVE_SHARE = 0.1  # of the run's time that live images may take


@dataclass
class Update:
    """What has happened since the last update."""

    progress: float = 0.0  # of the stage
    records: list[stacks.Record] = field(default_factory=list)
    isnr: dict[int, float] = field(default_factory=dict)  # by the number of steps taken
    result: stacks.Result | None = None  # the estimate so far, now and then
    stopped: bool = False
    stage: str = Stage.RESTORING


def _check_layers(group: list[Any], psf: Any) -> None:
    for layer in group or [None]:
        if not _layers.is_image(layer):
            raise InputError(
                f"The image is a {type(layer).__name__}. Give an image layer; "
                "pesc.deconvolve takes arrays."
            )
        if psf is layer:
            raise InputError("The image and the PSF are the same layer. Choose another PSF.")
        if _layers.is_image(psf) and _layers.is_psf(layer) and not _layers.is_psf(psf):
            raise InputError(
                f"The image, {layer.name}, is a PSF, and the PSF, {psf.name}, is not. They seem "
                "to be swapped. If they are not, put PSF in the second one's name."
            )


class LayerJob:
    """The arguments are those of `deconvolve_layer`. `looks` has the keywords of each new layer."""

    def __init__(
        self, image: Any, psf: Any, options: Mapping[str, Any], spell: Spell = spell_as_code
    ) -> None:
        group = [_layers.unwrap(x) for x in (image if isinstance(image, list) else [image])]
        options = {name: _layers.unwrap(value) for name, value in options.items()}
        _check_layers(group, psf)
        phase, axes = options.pop("phase", None), options.get("axes")
        self.recipe = Recipe(psf, options, spell)
        self.image = self.recipe.sized(layer_groups.join(group, axes, phase))
        self.blur = self.recipe.blur(self.image)
        self.saved = self.recipe.as_saved(self.image)  # what the result is saved like
        channels = [x for x in group if not layer_groups.is_second_part(x)] or group
        self.parts = layer_groups.parts_of(self.image, by_channel=len(channels) > 1)
        self.sources = [channels[part.channel or 0] for part in self.parts]
        self.looks = self._looks("denoised" if psf is None else "deconvolved")
        self.files = [file for layer in group for file in file_layers.files_behind(layer)]
        self._lazy = any(is_lazy(_layers.full_data(layer)) for layer in group)
        source = ", ".join(layer.name for layer in channels)
        self._names = {"source": source, "psf": getattr(psf, "name", None)}
        self._originals = [_layers.full_data(layer) for layer in self.sources]
        self.call = {"image": linked(group if len(group) > 1 else group[0])}
        if psf is None or isinstance(psf, str) or _layers.is_image(psf):
            self.call["psf"] = linked(psf)
        given = options | {"phase": phase}
        self.call |= {name: linked(value) for name, value in given.items() if value is not None}
        self.truth = _layers.truth_of(group[0]) if len(self.parts) == 1 else None
        self.has_several_blocks = False  # known once it runs
        self.stop = threading.Event()
        self.ready_for_image = threading.Event()  # so that images cannot pile up unshown
        self.ready_for_image.set()

    def _looks(self, verb: str) -> list[dict[str, Any]]:
        # Only the shape matters here, and the parts of no pixels cost nothing to cut.
        blank = replace(self.saved, data=np.broadcast_to(np.float32(0), self.image.shape))
        marks, looks = layer_groups.marks(self.image, self.parts), []
        for part, layer, mark in zip(self.parts, self.sources, marks, strict=True):
            shown = replace(part, component=None).of(blank)
            shown = replace(shown, component=part.component or shown.component)
            look = _layers.derived(layer, f"{layer.name} {verb}", mark, shown)
            if part.channel is not None:
                # The layer list leaves out the middle of a long name, where the channel's is.
                name = f"C{part.channel} {look['name']}"
                look |= {"name": name, "blending": ADDING, "visible": layer.visible}
            if part.component == "phase":
                look |= file_layers.PHASE_LOOK | {"name": f"{look['name']}, phase"}
            looks.append(look)
        if "blending" in looks[0]:
            # The lowest on show covers the sources, whose blur would else be added to it.
            lowest = next((look for look in looks if look["visible"]), looks[0])
            lowest |= {"blending": COVERING, "visible": True}
        return looks

    def cut(self, data: Any, region: Region = ()) -> list[tuple[Any, Any]]:
        """For each new layer, its part of a restored `region`, and the source's pixels there."""
        image = replace(self.image, data=data)
        return [
            (part.of(image).data, original[region] if isinstance(original, np.ndarray) else None)
            for part, original in zip(self.parts, self._originals, strict=True)
        ]

    @cached_property
    def choice(self) -> Choice:
        """It may read and clean a PSF, so it is not for the GUI thread."""
        return self.recipe.choose(self.image)

    @property
    def options(self) -> dict[str, Any]:
        return self.recipe.options(self.choice)

    def request(self, region: Region = (), **options: Any) -> Request:
        return make_request(self.image.data, self.choice.psf, self.options | options, region)

    @property
    def result_bytes(self) -> int:
        return math.prod(self.image.shape) * result_dtype(self.image.data.dtype).itemsize

    @property
    def is_large(self) -> bool:
        """Whether the result had better not be held in memory."""
        limit = self.recipe.given.get("memory")
        room = available_memory() if limit is None else parse_bytes("memory", limit)
        size = self.result_bytes
        return _COPIES * size > room or (self._lazy and size > _LARGE_IF_LAZY)

    def updates(
        self, live: bool = True, stop_after: int | None = None
    ) -> Generator[Update, None, Update]:
        """Run in memory. Returns the last update, which always has a result."""
        update, step, count = Update(), None, 0
        next_tick = next_image = 0.0
        with closing(start(self.request(), StepSink())) as stages:
            for progress in stages:
                self.has_several_blocks = progress.total > 1
                if progress.step is None:
                    if step is None:
                        yield Update(progress.share, stage=progress.stage)
                    continue
                step, count = progress.step, count + 1
                update.records.append(step.record)
                update.progress, now = step.progress, time.perf_counter()
                due = live and now >= next_image and self.ready_for_image.is_set()
                if due:
                    self.ready_for_image.clear()
                    update.result = step.result
                if due or (self.truth is not None and not self.has_several_blocks):
                    update.isnr |= self._isnr(count, step)
                if due:
                    next_image = now + max(_FRAME, (time.perf_counter() - now) / _LIVE_SHARE)
                if step.progress < 1 and (self.stop.is_set() or count == stop_after):
                    update.stopped = True
                    break
                if due or now >= next_tick:
                    yield update
                    update, next_tick = Update(step.progress), now + _TICK
        if step is None:  # nothing took a step, as when every pixel is unmeasured
            raise InputError("The image has no measured pixels. Choose another layer.")
        update.result = step.result
        update.isnr |= self._isnr(count, step)
        return update

    def preview(self, region: Region, **options: Any) -> Generator[Update, None, stacks.Result]:
        """`region` has the axes of a source layer."""
        if self.parts[0].channel is not None:
            place, channels = self.image.axes.index("C"), slice(0, self.image.sizes["C"])
            region = (*region[:place], channels, *region[place:])
        with closing(start(self.request(region, **options), ArraySink())) as stages:
            for progress in stages:
                yield Update(progress.share, stage=progress.stage)
        assert progress.result is not None
        return progress.result

    @cached_property
    def _observed(self) -> Any:
        return read(self.image.data, whole(self.image.shape))

    def _isnr(self, count: int, step: stacks.Step) -> dict[int, float]:
        if self.truth is None:
            return {}
        return {count: metrics.isnr(self.truth, self._observed, step.image)}

    def updates_to_file(self, path: Path) -> Generator[Update, None, Update]:
        """Run block by block into a file, which may be replaced. Its result is lazy."""
        protect(path, self.files)
        steps = restore_to_file(
            path,
            self.saved,
            self.choice.psf,
            overwrite=True,
            provenance=lambda result: self.metadata(result)[_metadata.KEY],
            **self.options,
        )
        with closing(steps):
            for step in steps:
                if step.result is not None:
                    return Update(1.0, list(step.result.history), result=step.result)
                if self.stop.is_set():
                    break
                yield Update(step.share, stage=step.stage)
        return Update(stopped=True)

    def metadata(self, result: stacks.Result, finished: bool = True) -> dict[str, Any]:
        """What a layer that holds `result` says of it."""
        told = {"psf_origin": self.choice.origin, "notes": self.choice.notes, "finished": finished}
        record = provenance_of(result) | self._names | plain(told)
        if self.choice.cleaning:
            record["psf_cleaning"] = self.choice.cleaning
        return {_metadata.KEY: record}
