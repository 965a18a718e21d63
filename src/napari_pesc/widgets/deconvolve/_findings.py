"""What a run found: the fitted PSF beside the textbook one, and the findings in plain words."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from magicgui.widgets import ComboBox

from ... import io
from ...io.geometry import space_of, voxel_size
from ...stacks import Result
from ..common._parts import Fold, Note, form, narrow, row
from ..common._psf_views import Views, spans_of

_SIDE = 100  # pixels of a picture, so that the findings show on a small screen
_MOST_LINES = 24  # a long time series may have a correction in every frame


@dataclass(frozen=True)
class FittedPsf:
    channel: str  # empty if the image has one
    kernel: np.ndarray
    textbook: np.ndarray | None  # only a lens has one
    letters: str
    spacing: Sequence[float] | None
    title: str  # of the kernel's picture


def fitted_psfs(image: io.Image, result: Result, loaded: bool) -> list[FittedPsf]:
    """Of each channel whose blur is a model, which may have been `loaded`. It takes a while."""
    count = len(result.calibrations) + len(result.kept)
    channels = [c for c in range(count) if c not in result.kept]
    names, found = dict(enumerate(image.channel_names)), []
    for channel, calibration in zip(channels, result.calibrations, strict=True):
        model = calibration.psf_model
        # A scan is cut off in k-space rather than blurred, which its findings say better.
        if (
            model is None
            or model.as_json()["kind"] == "kspace"
            or (kernel := model.kernel()).size == 1
        ):
            continue
        textbook = model.textbook().kernel() if hasattr(model, "textbook") else None
        title = "Estimated" if textbook is None else "Fitted"
        if not getattr(model, "fitted", True):
            textbook, title = None, "Textbook"
        elif loaded:
            title = "Loaded"
        letters = space_of(image)[-kernel.ndim :].rjust(kernel.ndim, "Z")
        name = f"Channel {channel}  {names.get(channel, '')}" if count > 1 else ""
        found.append(FittedPsf(name, kernel, textbook, letters, voxel_size(image, letters), title))
    return found


class Findings:
    """A section under `fold`, which is hidden while there is nothing to tell."""

    def __init__(self) -> None:
        self._psfs: list[FittedPsf] = []
        self.channel = narrow(
            ComboBox(choices=self._channels, tooltip="The channel whose PSF is shown.")
        )
        self.textbook, self.fitted = Views("vertical", _SIDE), Views("vertical", _SIDE)
        self.pictures, self.note = row([self.textbook, self.fitted]), Note()
        self.pictures.native.layout().addStretch(1)
        body = form([self.channel, self.pictures, self.note], labels=False)
        self.fold = Fold("What was found", body)
        self.fold.expand()
        self.channel.changed.connect(self._draw)
        self.tell([])

    def tell(self, sentences: Sequence[str], notes: Sequence[str] = ()) -> None:
        """Start afresh with these findings, and `notes` on what the PSF was made from."""
        lines = list(sentences[:_MOST_LINES])
        if more := len(sentences) - len(lines):
            lines.append(f"{more} more findings are saved with the result.")
        self.note.value = "\n".join([*lines, *notes])
        self.show_psfs([])

    def show_psfs(self, psfs: list[FittedPsf]) -> None:
        self._psfs = psfs
        with self.channel.changed.blocked():
            self.channel.reset_choices()
        self.channel.visible, self.pictures.visible = any(x.channel for x in psfs), bool(psfs)
        self.fold.visible = bool(psfs or self.note.value)
        self._draw()

    def state(self) -> tuple[str, list[FittedPsf]]:
        return self.note.value, self._psfs

    def fill(self, text: str, psfs: list[FittedPsf]) -> None:
        """The inverse of `state`."""
        self.note.value = text
        self.show_psfs(psfs)

    def _channels(self, _: object = None) -> list[tuple[str, int]]:
        return [(psf.channel, number) for number, psf in enumerate(self._psfs)]

    def _draw(self) -> None:
        if not self._psfs:
            return
        psf = self._psfs[self.channel.value or 0]
        spans = spans_of(psf.kernel, psf.spacing)
        self.textbook.visible = psf.textbook is not None
        if psf.textbook is not None:
            self.textbook.draw(psf.textbook, psf.letters, psf.spacing, "Textbook", spans)
        self.fitted.draw(psf.kernel, psf.letters, psf.spacing, psf.title, spans)
