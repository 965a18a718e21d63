"""The Batch widget's values, handed to the batch code that the shell uses. Imports no Qt."""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ... import batch, io
from ..._errors import InputError, warn
from ...batch.restoring import Work, restore_to_output
from ..deconvolve._recipe import Recipe


@dataclass
class FolderRun:
    folder: Path
    output: Path
    form: str | None
    recipe: Recipe
    axes: str | None  # for the files that leave theirs in doubt
    volumes: bool
    complex: bool
    overwrite: bool
    _told: list[str] = field(default_factory=list)

    def inputs(self) -> list[batch.Input]:
        if not self.folder.is_dir():
            raise InputError(f"{self.folder} is not a folder. Choose the one with your images.")
        found = batch.find_inputs([self.folder], volumes=self.volumes)
        found = [one for one in found if one.path == self.folder or one.path != self.output]
        if not self.volumes and (first := batch.numbered_planes(found)):
            warn(
                f"{first.name} and the planes numbered like it are restored one by one. If they "
                "are a stack, tick Numbered planes are one stack."
            )
        return batch.joined(found) if self.complex else found

    def run(self) -> Generator[Any, None, None]:
        """Yields the inputs, and then each report with the sentences that came before it."""
        inputs = self.inputs()
        yield inputs
        reports = batch.run(
            inputs,
            batch.name_outputs(inputs, f"{self.output}/", self.form),
            self._restore,
            settings=[self.recipe.plain_values(), self.axes, self.complex],
            overwrite=self.overwrite,
        )
        try:
            for report in reports:
                told, self._told[:] = list(self._told), []
                yield report, told
        finally:
            reports.close()

    def _with_axes(self, image: io.Image) -> io.Image:
        if self.axes in (None, image.axes, image.axes.replace("C", "")):
            return image
        if self.axes and image.axes_guessed and len(self.axes) == len(image.axes):
            return image.with_axes(self.axes)
        warn(f"Its axes are {image.axes}, so those were used and not {self.axes}.")
        return image

    def _restore(self, job: batch.FileOrder) -> Generator[tuple[float, str], None, None]:
        works = []
        for image, name, record in zip(job.images, job.names, job.records, strict=True):
            image = self.recipe.sized(self._with_axes(image))
            choice = self.recipe.choose(image)
            self._told += [*image.assumed, *choice.notes]
            source = record["source"] | {"provenance": image.provenance or None}
            notes = record | {"psf": choice.origin, "source": source, "assumed": image.assumed}
            options, image = self.recipe.options(choice), self.recipe.as_saved(image)
            works.append(Work(image, choice.psf, options, notes, name, self._told.append))
        stream = True if "memory" in self.recipe.given else None
        yield from restore_to_output(works, job.output, overwrite=job.overwrite, stream=stream)
