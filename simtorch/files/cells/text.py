"""The columns of a text table: its headings, and the rows under them."""

from functools import cache, partial

import numpy as np

from simtorch.errors import InputError
from simtorch.files.cells.columns import Column, Request, Table, matching
from simtorch.files.cells.headings import UNIT_WORDS, understand
from simtorch.files.text_table import COMMENT_MARKS, Row, complex_number, read_rows, split_number


def text_table(data: bytes, request: Request) -> Table:
    """Find the table among a file's titles and comments."""
    rows = read_rows(data)
    named = (i for i, row in enumerate(rows) if _heads_a_cell(row, request))
    first_named = next(named, 0)
    start = next((i for i in range(first_named, len(rows)) if rows[i].is_data), None)
    if start is None:
        raise InputError("has no rows with a phase and an amplitude; check cell.path")
    # A broken first row must be refused, not passed over as a title: that would shift every code.
    while (
        start > first_named
        and len(rows[start - 1].cells) > 1
        and not rows[start - 1].is_comment
        and any(map(split_number, rows[start - 1].cells))
    ):
        start -= 1
    headings, head = _headings(rows, start, request)
    body = _body(rows[head.stop :], rows[head])
    if not body:
        raise InputError("has no rows with a phase and an amplitude; check cell.path")
    if headings is None:
        width = max(index for row in body for index, cell in enumerate(row.cells) if cell) + 1
        by_number = request.phase_column is not None and request.amplitude_column is not None
        if width > 2 and not by_number:
            raise InputError(
                "has over two columns and no headings; number two of them, from 0, "
                "with cell.phase_column and cell.amplitude_column"
            )
        headings = [f"column {index}" for index in range(width)] if by_number else ["phase", "amplitude"]
    for row in body:
        if any(row.cells[len(headings) :]):
            raise InputError(
                f"line {row.line} has more cells than there are headings; "
                "with decimal commas, separate the columns with semicolons"
            )
    columns = [column for index, name in enumerate(headings) for column in _columns(name, index, body)]
    return Table(columns, lambda row: f"line {body[row].line}")


def _heads_a_cell(row: Row, request: Request) -> bool:
    if row.is_data or len(row.cells) < 2:
        return False
    roles = {understand(cell).role for cell in row.cells}
    for role, name in (("phase", request.phase_column), ("amplitude", request.amplitude_column)):
        if isinstance(name, str) and matching(row.cells, name):
            roles.add(role)
    return roles >= {"phase", "amplitude"} or roles >= {"real", "imaginary"}


def _headings(rows: list[Row], start: int, request: Request) -> tuple[list[str] | None, slice]:
    """The headings above the numbers, joined with any row of units, and the rows that they take."""
    above = [i for i in range(start) if sum(map(bool, rows[i].cells)) > 1]
    if not above:
        return None, slice(start, start)
    index = ([i for i in above if _heads_a_cell(rows[i], request)] or above)[-1]
    if index - 1 in above and _holds_units(rows[index]) and not _heads_a_cell(rows[index], request):
        index -= 1
    headings = [rows[index].cells[0].lstrip(COMMENT_MARKS).strip(' "'), *rows[index].cells[1:]]
    if index + 1 < start and _holds_units(rows[index + 1]):
        units = rows[index + 1].cells + [""] * len(headings)
        return [f"{name} {unit}" for name, unit in zip(headings, units, strict=False)], slice(
            index, index + 2
        )
    return headings, slice(index, index + 1)


def _holds_units(row: Row) -> bool:
    return any((words := understand(cell).words) and words <= UNIT_WORDS for cell in row.cells)


def _body(rows: list[Row], head: list[Row]) -> list[Row]:
    """The rows of data. CST and network analysers repeat the headings above each state's block."""
    body = []
    # Where every row starts like "#1", the mark is a label's and not a comment's.
    labelled = all(row.is_comment for row in rows if row.is_data)
    for row in rows:
        if row.is_data:
            body += [row] if labelled or not row.is_comment else []
        elif head and len(row.cells) == len(head[0].cells) and _meaning(row) & {"phase", "amplitude", "real"}:
            if not any(_quantities(row) == _quantities(each) for each in head):
                if row.is_comment and not any(understand(cell).parameter for cell in row.cells):
                    continue
                raise InputError(f"line {row.line} starts a table of other quantities; keep one in a file")
        elif not row.is_comment and row.cells[0].upper().split()[:1] not in (["BEGIN"], ["END"]):
            body.append(row)
    return body


def _meaning(row: Row) -> set[str | None]:
    return set() if any(map(split_number, row.cells)) else {understand(cell).role for cell in row.cells}


def _quantities(row: Row) -> list[object]:
    return [
        (h.role, h.parameter, h.frequency, set(filter(str.isalpha, h.words)))
        for h in map(understand, row.cells)
    ]


def _cell(row: Row, index: int) -> str:
    return row.cells[index] if index < len(row.cells) else ""


def _columns(heading: str, index: int, body: list[Row]) -> list[Column]:
    if any(complex_number(_cell(row, index)) is not None for row in body[:10]):
        return Column.parts(heading, partial(_complex_numbers, heading, index, body))
    return [Column(heading, cache(partial(_entries, index, body)), partial(_numbers, heading, index, body))]


def _not_a_number(row: Row, index: int, heading: str) -> InputError:
    cell = _cell(row, index)
    return InputError(f"line {row.line} has {cell[:30]!r} under {heading[:30]!r}, where a number belongs")


def _complex_numbers(heading: str, index: int, body: list[Row]) -> np.ndarray:
    values = []
    for row in body:
        if (value := complex_number(_cell(row, index))) is None:
            raise _not_a_number(row, index, heading)
        values.append(value)
    return np.array(values)


def _entries(index: int, body: list[Row]) -> np.ndarray:
    """Text, with 1, 1.0 and 1,0 spelled alike."""
    cells = (_cell(row, index) for row in body)
    return np.array([str(number) if (number := split_number(cell)) else cell for cell in cells], object)


def _numbers(heading: str, index: int, body: list[Row]) -> tuple[np.ndarray, str]:
    values, suffixes, marks = [], set[str](), set[str]()
    for row in body:
        cell = _cell(row, index)
        if (number := split_number(cell)) is None:
            raise _not_a_number(row, index, heading)
        marks.update(mark for mark in ".," if mark in cell)
        if len(marks) > 1:
            raise InputError(
                f"line {row.line}: {heading[:30]!r} mixes decimal points and commas; use one of them"
            )
        suffixes |= {number[1].replace("°", "deg")} - {""}
        if len(suffixes) > 1:
            raise InputError(f"line {row.line}: {heading[:30]!r} mixes units; use one of them")
        values.append(number[0])
    return np.array(values), "".join(suffixes)
