"""A user's own folder of YAML files, however their editor saved them."""

import codecs
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from simtorch.errors import InputError

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# A package line below other comments or a document marker.
_LATE_PACKAGE = re.compile(r"\A((?:[ \t]*(?:#(?![ \t]*@).*|---[ \t]*)?\r?\n)+)([ \t]*#[ \t]*@package.*\n)")


def _plain(path: Path) -> bytes:
    data = path.read_bytes()
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8-sig")
    try:
        return _LATE_PACKAGE.sub(r"\2\1", data.decode(encoding)).encode()
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise InputError(f"{path}, line {line}, is in an unknown encoding; save it as UTF-8") from None


@contextmanager
def readable_by_hydra(folder: Path) -> Iterator[Path]:
    """``folder``, or a copy in plain UTF-8 with each ``# @package`` line first.

    Hydra fails on UTF-16, and silently misses a ``# @package`` line that follows a byte-order mark, another
    comment or ``---``.
    """
    if not folder.is_dir():
        raise InputError(f"--config-dir {folder} is not a folder")
    # Three levels hold any config group, and spare a walk through a whole project.
    paths = [path for depth in range(3) for path in folder.glob("*/" * depth + "*.yaml") if path.is_file()]
    files = {path: _plain(path) for path in paths}
    if all(data == path.read_bytes() for path, data in files.items()):
        yield folder
        return
    # The modules that a _target_ may name go with their configurations.
    modules = [path for depth in range(3) for path in folder.glob("*/" * depth + "*.py") if path.is_file()]
    files |= {path: path.read_bytes() for path in modules}
    with TemporaryDirectory() as copy:
        for path, data in files.items():
            target = Path(copy) / path.relative_to(folder)
            target.parent.mkdir(parents=True, exist_ok=True)
            target.write_bytes(data)
        yield Path(copy)
