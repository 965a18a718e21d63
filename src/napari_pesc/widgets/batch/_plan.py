"""The Batch widget's values, handed to the batch code that the shell uses. Imports no Qt."""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from ... import batch, io
from ..._errors import InputError, warn
from ...batch.restoring import Work, restore_to_output
from ...batch.summary import Summary
from ...calibrate import psf_fit
from ...calibrate.camera import MAPS
from ...io import presets
from ...io.typed import looks_reversed
from ...reporting.steps import in_steps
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
    preset: presets.Preset | None = None
    bits: int | None = None
    report: bool = False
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

    def run(self) -> Generator[Any, None, Path | None]:
        """Yields the inputs; each piece of news with the sentences that came before it; and the
        share of the folder's report that is done. Returns that report's path.
        """
        inputs = self.inputs()
        yield inputs
        maps = {name: value for name, value in self.recipe.given.items() if name in MAPS}
        summary = Summary(inputs, self.recipe.choose, maps)
        preset = self.preset and [self.preset.values, self.preset.overrules]
        reports = batch.run(
            inputs,
            batch.name_outputs(inputs, f"{self.output}/", self.form),
            self._restore,
            settings=[
                self.recipe.plain_values(),
                self.axes,
                self.complex,
                *filter(None, [preset, self.bits]),
            ],
            overwrite=self.overwrite,
            methods=True,
        )
        try:
            for report in reports:
                told, self._told[:] = list(self._told), []
                summary.hear(report)
                yield report, told
        finally:
            reports.close()
        return (yield from in_steps(summary.write)) if self.report and summary.results else None

    def _recipe_for(self, image: io.Image) -> Recipe:
        """What was typed overrules a file, and a preset does not. Each conflict is named."""
        given, fitting = self.recipe.given, psf_fit.is_auto(self.recipe.psf)
        if differing := presets.conflicts(image, given):
            typed = ", and the ".join(differing.values())
            warn(f"Deconvolve has the {typed}. What was typed there was used.")
        if looks_reversed(image, given.get("spacing")):
            warn(
                "The voxel size is read as z, y, x, so these pixels are not square. Is it x, y, z?"
            )
        if self.preset is None:
            return self.recipe
        taken = {*given, *given.get("optics", ())}
        values = {name: text for name, text in self.preset.values.items() if name not in taken}
        keywords, conflict = replace(self.preset, values=values).for_image(image)
        if conflict:
            warn(conflict)
        return self.recipe.over({k: v for k, v in keywords.items() if fitting or k == "spacing"})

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
            image = self._with_axes(image)
            recipe = self._recipe_for(image)
            image = recipe.sized(image)
            choice = recipe.choose(image)
            self._told += [*image.assumed, *choice.notes]
            source = record["source"] | {"provenance": image.provenance or None}
            notes = record | {"psf": choice.origin, "source": source, "assumed": image.assumed}
            options, image = recipe.options(choice), recipe.as_saved(image)
            works.append(Work(image, choice.psf, options, notes, name, self._told.append))
        stream = True if "memory" in self.recipe.given else None
        yield from restore_to_output(
            works, job.output, overwrite=job.overwrite, stream=stream, bits=self.bits
        )
