"""The columns of a table, and what the user says about them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from simtorch.errors import InputError, check_choice
from simtorch.files.cells.headings import UNITS, Heading, Parameter, understand


@dataclass(frozen=True)
class Request:
    """What the user says about a table. ``Codebook.read`` explains each field."""

    carrier_frequency: float | None = None
    phase_unit: str | None = None
    amplitude_unit: str | None = None
    parameter: str | None = None
    phase_column: str | int | None = None
    amplitude_column: str | int | None = None
    frequency_column: str | int | None = None
    state_column: str | int | None = None

    def __post_init__(self) -> None:
        for quantity, unit in (("phase", self.phase_unit), ("amplitude", self.amplitude_unit)):
            if unit is not None:
                check_choice(f"cell.{quantity}_unit", unit, UNITS[quantity])
        if self.parameter is not None and self.wanted_parameter is None:
            raise InputError(f"cell.parameter must name an S-parameter, such as S21; got {self.parameter!r}")

    @property
    def names_columns(self) -> bool:
        return any(each is not None for each in (self.parameter, self.phase_column, self.amplitude_column))

    @property
    def wanted_parameter(self) -> Parameter | None:
        return understand(self.parameter or "").parameter


@dataclass(eq=False)
class Column:
    """A heading and what stands under it, which is read only if it is needed.

    Attributes:
        entries: The entries as they are written, to tell rows apart.
        numbers: The same as numbers, and any unit written after them.
        known_role: What the column is whatever its heading says, as with the parts of a complex array.
    """

    name: str
    entries: Callable[[], np.ndarray]
    numbers: Callable[[], tuple[np.ndarray, str]]
    known_role: str | None = None

    @classmethod
    def of(cls, name: str, values: np.ndarray) -> "Column":
        return cls(name, lambda: values, lambda: (values, ""))

    @classmethod
    def parts(cls, name: str, read: Callable[[], np.ndarray]) -> list["Column"]:
        """Complex values as two columns."""
        return [
            cls(f"re({name})", read, lambda: (read().real, ""), "real"),
            cls(f"im({name})", read, lambda: (read().imag, ""), "imaginary"),
        ]

    @cached_property
    def heading(self) -> Heading:
        return understand(self.name)

    @cached_property
    def role(self) -> str | None:
        return self.known_role or self.heading.role

    @cached_property
    def _read(self) -> tuple[np.ndarray, str]:
        return self.numbers()

    @property
    def values(self) -> np.ndarray:
        return self._read[0]

    @property
    def words(self) -> frozenset[str]:
        """Those of the heading, and the unit after the numbers."""
        return self.heading.words | {self._read[1]}

    def __str__(self) -> str:
        return repr(self.name[:60])


@dataclass(frozen=True)
class Table:
    """Columns of one length.

    Attributes:
        place: Says where a row is in the file, for a message.
        format: Names a format whose columns have no headings of their own, only an S-parameter.
    """

    columns: list[Column]
    place: Callable[[int], str]
    format: str | None = None


@dataclass(frozen=True)
class Pair:
    """The two columns of one coefficient: phase and amplitude or, if not ``polar``, real and imaginary."""

    first: Column
    second: Column
    polar: bool


def listed(columns: Sequence[Column]) -> str:
    """The first few headings, for a message."""
    return ", ".join(map(str, columns[:6])) + (f" and {len(columns) - 6} more" if len(columns) > 6 else "")


def matching(names: Sequence[str], wanted: str) -> list[int]:
    """The positions of the names that are ``wanted`` or, failing that, contain it; in any letter case."""
    wanted, folded = wanted.strip().casefold(), [name.strip().casefold() for name in names]
    exact = [index for index, name in enumerate(folded) if name == wanted]
    return exact or [index for index, name in enumerate(folded) if wanted in name]


def named_columns(columns: list[Column], wanted: str | int, quantity: str) -> list[Column]:
    """The columns that the setting ``<quantity>_column`` names."""
    if isinstance(wanted, str):
        found = [columns[index] for index in matching([column.name for column in columns], wanted)]
    else:
        found = columns[wanted : wanted + 1] if wanted >= 0 else []
    if not found:
        raise InputError(f"has no column {wanted!r} among {listed(columns)}; correct cell.{quantity}_column")
    return found
