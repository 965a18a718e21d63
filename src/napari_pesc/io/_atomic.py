"""Writing under a temporary name, so that a file is either whole or absent."""

from __future__ import annotations

import errno
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from .._errors import InputError

_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)  # some network file systems
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_PROBE_BYTES = 2**20


class WriteError(OSError):
    """It names the file that could not be written, and why."""


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))


def check_free(path: Path, overwrite: bool) -> None:
    """Refuse to replace anything unasked, and any folder but a Zarr store even when asked."""
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists already. Choose another name, or ask to overwrite it.")
    if path.is_dir() and not (is_zarr(path) and path.suffix.lower() == ".zarr"):
        raise InputError(f"{path} is a folder, and is left alone. Choose another name.")


def check_writable(path: Path) -> None:
    """Refuse a place where no file can be made, by trying: permissions do not tell on a share."""
    try:
        folder = next(parent for parent in path.absolute().parents if os.path.lexists(parent))
        with tempfile.TemporaryDirectory(prefix=".", dir=folder) as probe:
            _draft_folder(Path(probe, path.name)).mkdir()
    except OSError as error:
        raise InputError(
            f"{path} cannot be written: {error.strerror}. Choose another place or name."
        ) from error


def _draft_folder(path: Path) -> Path:
    # Hidden and with no image suffix, so that nothing takes a killed run's remains for a result.
    return path.with_name(f".{path.name}.writing")


def publish(draft: Path, path: Path, overwrite: bool) -> None:
    """Rename a finished `draft`. A replaced folder is left beside the draft, to be removed."""
    check_free(path, overwrite)
    if draft.is_file():
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
    if path.exists() and (path.is_dir() or draft.is_dir()):
        replaced = draft.with_name("replaced")
        shutil.rmtree(replaced, ignore_errors=True)
        path.rename(replaced)
    draft.replace(path)


def _cause(error: OSError, folder: Path) -> OSError:
    """numpy says only how many bytes were written, so ask the system again by writing more."""
    if error.errno is None:
        try:
            for draft in (file for file in folder.glob("draft") if file.is_file()):
                with draft.open("ab") as file:
                    file.write(bytes(_PROBE_BYTES))
        except OSError as again:
            return again
    return error


@contextmanager
def _writing(path: Path, folder: Path) -> Iterator[None]:
    try:
        yield
    except WriteError:
        raise
    except OSError as error:
        cause = _cause(error, folder)
        reason = (cause.strerror or str(cause)).rstrip(".")
        remedy = " Make room, or write it elsewhere." * (cause.errno in _NO_ROOM)
        failure = WriteError(f"{path} could not be written: {reason}.{remedy}")
        failure.errno = cause.errno
        raise failure from error


@contextmanager
def claimed(folder: Path, path: Path, keep_if: str | None = None) -> Iterator[None]:
    """A work folder for `path`, locked against other runs. A kill frees the lock.

    It is removed afterwards, unless it holds `keep_if`.
    """
    import locket

    with _writing(path, folder):
        folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        try:
            stack.enter_context(locket.lock_file(str(folder / "lock"), timeout=0))
        except locket.LockError:
            raise InputError(f"Another run is writing {path}. Wait for it, or stop it.") from None
        except OSError as error:
            if error.errno not in _NO_LOCKS:
                raise
        try:
            with _writing(path, folder):
                yield
        finally:
            stack.close()
            if not (keep_if and (folder / keep_if).exists()):
                shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def drafting(path: Path, overwrite: bool) -> Iterator[Path]:
    """A path to write to, which becomes `path` if the block ends without an error."""
    check_free(path, overwrite)
    folder = _draft_folder(path)
    with claimed(folder, path):
        draft = folder / "draft"
        if draft.is_dir():
            shutil.rmtree(draft)
        draft.unlink(missing_ok=True)
        yield draft
        publish(draft, path, overwrite)
