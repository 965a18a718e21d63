"""Which format a path has, and the module that deals with it."""

from __future__ import annotations

import importlib
from pathlib import Path
from types import ModuleType

from .._errors import InputError
from ._atomic import is_zarr

# Longer suffixes come first, so that the first match is the whole suffix.
READ = {
    **dict.fromkeys([".ome.tiff", ".ome.tif", ".ome.btf", ".tiff", ".tif", ".btf", ".lsm"], "tiff"),
    ".stk": "tiff",
    **dict.fromkeys([".ome.zarr", ".zarr"], "ome_zarr"),
    **dict.fromkeys([".nii.gz", ".nii", ".hdr.gz", ".hdr", ".img.gz", ".img"], "nifti"),
    **dict.fromkeys([".mgz", ".mgh"], "nifti"),
    **dict.fromkeys([".dcm", ".dicom", ".ima"], "dicom"),
    **dict.fromkeys([".png", ".jpg", ".jpeg"], "picture"),
    ".npy": "npy",
    ".nd2": "nd2",
    ".lif": "lif",
    ".czi": "czi",
    **dict.fromkeys([".dv", ".r3d"], "dv"),
    ".ims": "ims",
}
WRITE = {
    **dict.fromkeys([".ome.tiff", ".ome.tif", ".tiff", ".tif"], "ome_tiff"),
    **dict.fromkeys([".ome.zarr", ".zarr"], "ome_zarr"),
    **dict.fromkeys([".nii.gz", ".nii"], "nifti"),
    ".npy": "npy",
}
_EXTRAS = ("nd2", "lif", "czi", "dv", "ims")
_NO_WHEEL = (
    ". On Python 3.14 or an Intel Mac that needs a C++ compiler; without one, export the file "
    "as OME-TIFF."
)


def suffix_of(path: Path) -> str:
    """The whole image suffix, such as ".nii.gz", or "" if there is none."""
    return next((suffix for suffix in READ if path.name.lower().endswith(suffix)), "")


def stem_of(path: Path) -> str:
    return path.name[: len(path.name) - len(suffix_of(path))]


def is_dicom(path: Path) -> bool:
    """Scanners often give DICOM files no suffix, so look for the marker as well."""
    if not path.is_file() or path.name.startswith(".") or path.name.upper() == "DICOMDIR":
        return False
    if (suffix := suffix_of(path)) not in ("", ".img"):
        return READ[suffix] == "dicom"
    try:
        with path.open("rb") as file:
            return file.read(132)[128:] == b"DICM"
    except OSError:
        return False


def kind_of(path: Path) -> str | None:
    """The format of an existing file or folder, or None if it is not an image."""
    if path.is_dir():
        if is_zarr(path) or path.suffix.lower() == ".zarr":
            return "ome_zarr"
        return "dicom" if any(map(is_dicom, path.iterdir())) else None
    return "dicom" if is_dicom(path) else READ.get(suffix_of(path))


def planes_in(folder: Path) -> list[Path]:
    """The files in a folder that may each be one plane of a stack."""
    files = sorted(folder.iterdir()) if folder.is_dir() else []
    shown = (file for file in files if file.is_file() and not file.name.startswith("."))
    return [file for file in shown if READ.get(suffix_of(file)) in ("tiff", "picture")]


def module_for(kind: str) -> ModuleType:
    try:
        return importlib.import_module(f"{__package__}._formats.{kind}")
    except ImportError as error:
        if kind not in _EXTRAS:
            raise
        raise InputError(
            f"Reading {kind.upper()} files needs the {kind} extra. "
            f'Install it with: pip install "napari-pesc[{kind}]"' + _NO_WHEEL * (kind == "czi")
        ) from error
