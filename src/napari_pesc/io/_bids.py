"""The files beside a NIfTI image: its BIDS sidecar, and FSL's b-values and directions."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from . import _kinds, _units, sampling
from .image import Image, noted, steps_of

_PERSONAL = re.compile(
    r"Patient(?!Position)|.*Physician|.*InstanceUID|StudyID|AccessionNumber|AcquisitionDateTime"
)
_IMAGE_TYPES = {
    **dict.fromkeys(["P", "PHASE", "PHASE MAP", "PHASE_MAP"], "phase"),
    **dict.fromkeys(["M", "MAGNITUDE"], "magnitude"),
    **dict.fromkeys(["R", "REAL"], "real"),
    **dict.fromkeys(["I", "IMAGINARY"], "imaginary"),
}
_FIELD_MAPS = {"B0", "B0 MAP", "B0_MAP", "FIELD_MAP", "FIELDMAP", "FIELDMAPHZ"}
_GE_FIELD_MAPS = {"b0map", "b0rf", "3db0map"}  # the names of the sequences
_GE_SEQUENCE_FIELDS = ("PulseSequenceName", "InternalPulseSequenceName", "SequenceName")
# BIDS's part entity and suffixes, and the endings that dcm2niix adds. Not "arterial_phase".
_NAMES = {
    r"_part-phase(_|$)|_(ph|phasediff)$|^sub-.*_phase[12]?$": "phase",
    r"_part-mag(_|$)|_magnitude[12]?$": "magnitude",
    r"_part-real(_|$)|_real$": "real",
    r"_part-imag(_|$)|_imaginary$": "imaginary",
    r"_fieldmap(hz)?$": "field map",
}


def component_of(sidecar: Mapping[str, Any]) -> str | None:
    """Which part of the complex signal an image with these fields shows, if they say."""
    kinds = sampling.words(sidecar.get("ImageType"))[2:]
    stated = sampling.words(sidecar.get("ComplexImageComponent"))
    philips = [kind[0] for kind in kinds if kind[1:2] == "_"]  # as in M_FFE
    named = (_IMAGE_TYPES[word] for word in [*stated, *kinds, *philips] if word in _IMAGE_TYPES)
    found, units = next(named, None), str(sidecar.get("Units")).lower()
    if found != "magnitude" and (units in ("hz", "rad/s") or _FIELD_MAPS & set(kinds)):
        return "field map"
    return found or ("phase" if units == "rad" else None)


def is_ge_field_map(sequences: Iterable[object]) -> bool:
    """Whether these name a sequence that gives a volume in hertz and then its magnitude."""
    return any(str(name).lower() in _GE_FIELD_MAPS for name in sequences)


def with_sidecar(
    image: Image, sidecar: dict[str, Any], declared: Mapping[str, str] | None = None
) -> Image:
    """`image` with the sidecar, and with the component and sampling that it states.

    `declared` has the letters that the image's own header gives to "slice" and "phase".
    """
    steps = {letter: size for letter, (size, _) in steps_of(image).items()}
    component = component_of(sidecar)
    if image.sizes.get("T") == 2 and is_ge_field_map(map(sidecar.get, _GE_SEQUENCE_FIELDS)):
        component = "field map"  # older converters leave the two in one file
    return replace(
        image,
        sidecar=sidecar,
        component=None if image.data.dtype.kind == "c" else component,
        sampling=sampling.from_sidecar(sidecar, image.sizes, steps, image.affine, declared or {}),
    )


def _with_time_compared(image: Image) -> Image:
    stated = _units.positive(image.sidecar.get("RepetitionTime"))
    step = steps_of(image)["T"][0] if image.sizes.get("T", 1) > 1 else None
    if not (stated and step) or math.isclose(stated, step, abs_tol=1e-3):
        return image
    return noted(
        image,
        f"The time step is {step:g} s in the header and {stated:g} s in the sidecar. Both are "
        "kept as they are: correct the wrong one.",
    )


def beside(path: Path) -> list[Path]:
    """Where an image's sidecar, b-values and directions are, if it has them."""
    return [path.with_name(_kinds.stem_of(path) + end) for end in (".json", ".bval", ".bvec")]


def _sidecar_in(path: Path) -> dict[str, Any]:
    fields = json.loads(path.read_bytes())
    if not isinstance(fields, dict):
        raise ValueError("it is not a JSON object")
    return {name: value for name, value in fields.items() if not _PERSONAL.match(name)}


def _table_in(path: Path) -> np.ndarray:
    lines = path.read_text("utf-8-sig").replace(",", " ").splitlines()
    return np.array([line.split() for line in lines if line.strip()], float)


def _fsl_signs(image: Image) -> np.ndarray:
    """FSL counts X the other way where the affine keeps its handedness."""
    right_handed = image.affine is None or np.linalg.det(image.affine[:3, :3]) > 0
    return np.array([-1 if right_handed else 1, 1, 1])


def _with_gradients(image: Image, values: Path, vectors: Path) -> Image:
    if image.sizes.get("T"):
        image = image.with_axes(image.axes.replace("T", "Q"))
    b_values = _table_in(values).ravel()
    if len(b_values) != image.sizes.get("Q", 1):
        raise ValueError(f"it has {len(b_values)} values for {image.sizes.get('Q', 1)} volumes")
    directions = _table_in(vectors) if vectors.is_file() else np.full((3, len(b_values)), np.nan)
    directions = directions.T if len(directions) == 3 else directions
    if directions.shape != (len(b_values), 3):
        raise ValueError(f"{vectors.name} does not have three numbers for each volume")
    return replace(image, gradients=np.column_stack([b_values, directions * _fsl_signs(image)]))


def with_companions(image: Image, path: Path, declared: Mapping[str, str]) -> Image:
    """`image` with what its file's name and the files beside it say."""
    sidecar, values, vectors = beside(path)
    if declared and image.sampling is None:
        image = replace(image, sampling=with_sidecar(image, {}, declared).sampling)
    readers = {
        sidecar: lambda image: with_sidecar(image, _sidecar_in(sidecar), declared),
        values: lambda image: _with_gradients(image, values, vectors),
    }
    for file, read in readers.items():
        try:
            image = read(image) if file.is_file() else image
        except (OSError, ValueError, TypeError) as error:
            image = noted(image, f"{file.name} was not read, and is not kept: {error}.")
    stem = _kinds.stem_of(path).lower()
    named = next((part for name, part in _NAMES.items() if re.search(name, stem)), None)
    if image.data.dtype.kind != "c":
        image = replace(image, component=image.component or named)
    present = (file.resolve() for file in (sidecar, values, vectors) if file.is_file())
    return replace(_with_time_compared(image), files=(*image.files, *present))


def _as_text(table: np.ndarray) -> str:
    return "".join(" ".join(f"{value + 0:.10g}" for value in row) + "\n" for row in table)


def _contents(path: Path, image: Image) -> dict[Path, Any]:
    sidecar, values, vectors = beside(path)
    contents: dict[Path, Any] = {sidecar: image.sidecar} if image.sidecar else {}
    if image.gradients is not None and len(image.gradients) == image.sizes.get("Q", 1):
        contents[values] = image.gradients[:, :1].T
        if np.isfinite(image.gradients).all():
            contents[vectors] = (image.gradients[:, 1:] * _fsl_signs(image)).T
    return contents


def to_write(path: Path, image: Image) -> dict[Path, str]:
    """The text of each companion of a NIfTI file, but for those that say the same already."""
    texts = {}
    for file, content in _contents(path, image).items():
        is_json = file.suffix == ".json"
        text_of: Callable[[Any], str] = _as_json if is_json else _as_text
        with suppress(OSError, ValueError):
            if text_of(_sidecar_in(file) if is_json else _table_in(file)) == text_of(content):
                continue
        texts[file] = text_of(content)
    return texts


def foreign(path: Path, image: Image) -> list[Path]:
    """The files beside `path` that would be taken for this image's, though it has none such."""
    return [file for file in beside(path) if file.exists() and file not in _contents(path, image)]


def _as_json(fields: Any) -> str:
    return json.dumps(fields, indent=2, default=str) + "\n"
