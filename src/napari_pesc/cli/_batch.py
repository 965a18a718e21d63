"""Which images a batch takes, where each result goes, and whether it is there already."""

from __future__ import annotations

import hashlib
from collections import Counter
from collections.abc import Iterable, Sequence
from glob import glob
from pathlib import Path

from .. import io
from .._errors import InputError
from ..io import _atomic, _kinds

TAG = "_pesc"  # ends the name of each result in an output folder
_USUAL_FORMAT = {"nifti": "nii.gz", "dicom": "nii.gz", "ome_zarr": "ome.zarr"}
_SAMPLED_FILES, _SAMPLED_PIECES, _PIECE_BYTES = 32, 16, 2**18


def _is_input(path: Path, results_too: bool) -> bool:
    if path.name.startswith(".") or (_kinds.stem_of(path).endswith(TAG) and not results_too):
        return False
    try:
        return _kinds.kind_of(path) is not None and not _kinds.is_dicom(path)
    except OSError:  # a folder that may not be listed
        return False


def find_inputs(names: Iterable[str], results_too: bool = False) -> list[Path]:
    """Files as they are, and for each folder the images in it. A DICOM series stays one folder."""
    found = []
    for name in names:
        # Windows shells leave wildcards to the program.
        matches = [] if Path(name).exists() else sorted(glob(name))
        for path in (Path(match).expanduser() for match in matches or [name]):
            if not path.is_dir() or _kinds.kind_of(path) == "ome_zarr":
                found.append(path)
                continue
            inside = [child for child in sorted(path.iterdir()) if _is_input(child, results_too)]
            found += [path] * (not inside or _kinds.kind_of(path) == "dicom") + inside
    return list({path.resolve(): path for path in found}.values())


def _stem(path: Path) -> str:
    return _kinds.stem_of(path if path.name not in ("", "..") else path.resolve())


def _distinct_stems(inputs: Sequence[Path]) -> list[str]:
    """Each input's stem; where two agree, with its format, its folder or a number added."""
    stems = [_stem(path) for path in inputs]
    longer = [
        [
            f"{stem}{_kinds.suffix_of(path).replace('.', '_')}"
            for stem, path in zip(stems, inputs, strict=True)
        ],
        [f"{path.resolve().parent.name}_{stem}" for stem, path in zip(stems, inputs, strict=True)],
    ]
    chosen = stems
    for names in [*longer, [f"{stem}_{number}" for number, stem in enumerate(stems)]]:
        uses = Counter(name.casefold() for name in chosen)
        chosen = [
            new if uses[old.casefold()] > 1 else old for old, new in zip(chosen, names, strict=True)
        ]
    return chosen


def name_outputs(inputs: Sequence[Path], output: Path, form: str | None) -> list[Path]:
    """`output` is the result itself if it ends like an image, and else a folder for the results."""
    if _kinds.suffix_of(output) and (not output.is_dir() or output.suffix.lower() == ".zarr"):
        kind = io.writing.writer_for(output)
        if len(inputs) > 1:
            raise InputError(f"There are {len(inputs)} inputs, so -o has to name a folder.")
        if form and io.writing.writer_for(Path(f"result.{form}")) != kind:
            raise InputError(f"--format {form} contradicts the name {output.name}. Drop one.")
        return [output]
    if output.is_file() or _atomic.is_zarr(output):
        raise InputError(f"{output} exists, and is not a folder for results. Choose another -o.")
    kinds = [_kinds.kind_of(path) or "" for path in inputs]
    return [
        output / f"{stem}{TAG}.{form or _USUAL_FORMAT.get(kind, 'ome.tif')}"
        for stem, kind in zip(_distinct_stems(inputs), kinds, strict=True)
    ]


def for_series(output: Path, number: int) -> Path:
    """The name of one series' result, where each needs a file of its own."""
    stem = _kinds.stem_of(output)
    bare = stem.removesuffix(TAG)
    return output.with_name(f"{bare}_s{number}{output.name[len(bare) :]}")


def protect(output: Path, sources: Iterable[Path]) -> None:
    """Refuse an output that is, holds or lies within a file or store that the batch reads."""
    target = output.resolve()
    for source in sources:
        real = source.resolve()
        same = target.exists() and real.exists() and target.samefile(real)
        if (
            same
            or real.is_relative_to(target)
            or (target.is_relative_to(real) and _atomic.is_zarr(real))
        ):
            raise InputError(f"{output} would overwrite the input {source}. Choose another -o.")


def digest_of(path: Path) -> str:
    """A quick mark of an input's content that survives copying: sizes, and samples of the bytes."""
    files = [path]
    if path.is_dir():
        inside = (
            path.rglob("*") if _atomic.is_zarr(path) else filter(_kinds.is_dicom, path.iterdir())
        )
        files = sorted(file for file in inside if file.is_file() and file.name != ".DS_Store")
    digest = hashlib.sha256(str([file.stat().st_size for file in files]).encode())
    for file in files[:: 1 + len(files) // _SAMPLED_FILES] + files[-1:]:
        size = file.stat().st_size
        with file.open("rb") as stream:
            for start in range(0, size, max(_PIECE_BYTES, size // _SAMPLED_PIECES)):
                stream.seek(start)
                digest.update(stream.read(_PIECE_BYTES))
    return digest.hexdigest()[:16]


def is_finished(output: Path, mark: str) -> bool:
    """Whether `output` is the result of the same input and settings. Anything else is refused."""
    if not output.exists():
        return False
    try:
        found = io.read_series(output)[0].provenance.get("fingerprint")
    except InputError:
        found = None
    if found != mark:
        origin = "is from another input or other settings" if found else "has no record of this run"
        raise InputError(f"{output} exists and {origin}. Pass --overwrite, or choose another -o.")
    return True
