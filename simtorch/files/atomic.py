"""Writes that leave either the old file or the whole new one."""

import errno
import io
import os
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

from simtorch.errors import InputError

_FULL = {errno.ENOSPC, errno.EDQUOT}
_FORBIDDEN = {errno.EACCES, errno.EPERM}
_WITHOUT_LOCKS = {errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP}


def home_expanded(path: str) -> Path:
    """``path`` with a leading ``~`` replaced, which a shell does not do inside quotes or a file."""
    try:
        return Path(path).expanduser()
    except RuntimeError:
        raise InputError(
            f"{path} starts in an unknown home folder; write it in full, or as ./{path}"
        ) from None


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure to write ``path`` into an error that names it, and a remedy that fits the cause."""
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}; {_remedy(error)}") from error


def _remedy(error: OSError) -> str:
    if error.errno in _FULL:
        return "free some space or choose another folder"
    if error.errno in _FORBIDDEN:
        return "change its permissions or choose another folder"
    if error.errno == errno.EFBIG:
        return "raise ulimit -f or choose another file system"
    return "choose another folder"


def write_files(files: Mapping[Path, bytes]) -> None:
    """Write all files, or none if the disk fills.

    The last file marks the set as complete: its old version goes before any other file is replaced, and
    its new one arrives after them all.
    """
    drafts = {path: path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.part") for path in files}
    try:
        for path, draft in drafts.items():
            with writing(path):
                path.parent.mkdir(parents=True, exist_ok=True)
                with draft.open("wb") as stream:
                    stream.write(files[path])
                    stream.flush()
                    os.fsync(stream.fileno())
        if len(files) > 1:
            with writing(marker := list(files)[-1]):
                marker.unlink(missing_ok=True)
        for path, draft in drafts.items():
            with writing(path):
                draft.replace(path)
    finally:
        for draft in drafts.values():
            with suppress(OSError):
                draft.unlink()


def npz_bytes(arrays: Mapping[str, Any]) -> bytes:
    """A compressed .npz archive that needs no pickle."""
    buffer = io.BytesIO()
    np.savez_compressed(buffer, allow_pickle=False, **arrays)
    return buffer.getvalue()


@contextmanager
def locked(path: Path, *, wait: bool = True) -> Iterator[None]:
    """Hold the lock file ``path``. The system releases it if the process dies."""
    lock = FileLock(path)
    with writing(path.parent):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire(timeout=-1 if wait else 0)
        except Timeout:
            raise InputError(
                f"another job is writing to {path.parent}; wait for it, or set another out"
            ) from None
        except (OSError, NotImplementedError) as error:
            # Older releases of filelock raise the latter where the system has no locks.
            if getattr(error, "errno", errno.ENOSYS) not in _WITHOUT_LOCKS:
                raise
            raise InputError(
                f"cannot lock {path}: its file system refuses locks; choose a folder on another one"
            ) from error
    try:
        yield
    finally:
        lock.release()
