"""S-parameters from Touchstone files, parsed by scikit-rf."""

import io
import os
import re
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from simtorch.errors import InputError, check_memory
from simtorch.files.arrays import FilePath, open_file
from simtorch.files.text_table import decode

_SUFFIX = re.compile(r"\.(?:[syz](\d+)p|ts)", re.IGNORECASE)
_FIRST_LINE = re.compile(r"\[version\]|#\s*[kmg]?hz\s+[syz]\s+(ma|db|ri)\b", re.IGNORECASE)


@dataclass(frozen=True)
class Network:
    """A Touchstone file's content, with its phases as they are written.

    Attributes:
        frequencies: Hertz, ``[frequencies]``.
        s: ``[frequencies, ports, ports]``; ``s[:, 1, 0]`` is S21.
        reference: Each port's reference impedance in ohms, ``[frequencies, ports]``.
    """

    frequencies: np.ndarray
    s: np.ndarray
    reference: np.ndarray


def has_touchstone_suffix(path: FilePath) -> bool:
    """Whether a file is named like ``cell.s2p`` or ``cell.ts``."""
    return bool(_SUFFIX.fullmatch(Path(path).suffix))


def is_touchstone(path: FilePath) -> bool:
    """Whether a file is named like a Touchstone file, or starts like one."""
    with open_file(path) as file:
        lines = (line.strip() for line in file.read(1 << 16).decode("latin-1").splitlines())
    first = next((line for line in lines if line and not line.startswith("!")), "")
    return has_touchstone_suffix(path) or bool(_FIRST_LINE.match(first))


def read_touchstone(path: FilePath) -> Network:
    """Read a Touchstone file of version 1 or 2. Needs scikit-rf."""
    with open_file(path) as file:
        try:
            # Never skrf.Network, which first tries to unpickle the file that it is given.
            from skrf.io.touchstone import Touchstone
        except ImportError:
            raise InputError(
                "is a Touchstone file, which needs scikit-rf; run: pip install scikit-rf"
            ) from None
        check_memory("reading it", 30 * os.fstat(file.fileno()).st_size, "export fewer frequencies")
        text = io.StringIO(decode(file.read()), newline=None)
        text.name = Path(path).name  # version 1 has its number of ports in the suffix
        _check_ports(text.name, text.getvalue())
        try:
            with warnings.catch_warnings(action="ignore"):
                parsed = Touchstone(text)
            frequencies, s = parsed.get_sparameter_arrays()
            network = Network(frequencies, s, np.asarray(parsed.z0))
        except Exception as error:  # the parser raises half a dozen unrelated types
            reason = ascii(" ".join(str(error).split())[:90])[1:-1]
            raise InputError(f"is no valid Touchstone file, or is cut short ({reason})") from None
        # The parser would spread a single value over the whole matrix.
        count, ports = len(frequencies), s.shape[-1]
        if not count or parsed.s_flat.shape[1] not in (ports**2, ports * (ports + 1) // 2):
            raise InputError(f"does not hold the values of {ports} ports; it is cut short or misnamed")
        if parsed.frequency_nb not in (None, count):
            raise InputError(f"declares {parsed.frequency_nb} frequencies and holds {count}; it is cut short")
        return network


def _check_ports(name: str, text: str) -> None:
    """Refuse a number of ports that is unknown, or that the text is too short for."""
    found = re.search(r"\[number of ports\]\s*(\d{1,9})", text, re.IGNORECASE) or _SUFFIX.fullmatch(
        Path(name).suffix
    )
    if not (found and found[1]):
        raise InputError("is a Touchstone file that does not say its number of ports; name it like cell.s2p")
    if int(found[1]) ** 2 > len(text):
        raise InputError(f"does not hold the values of {found[1]} ports; it is cut short or misnamed")
