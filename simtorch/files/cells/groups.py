"""Which rows of a sweep over state and frequency belong to one state."""

import numpy as np

from simtorch.errors import InputError
from simtorch.files.cells.columns import Column, Request, listed, named_columns


def _groups(*keys: np.ndarray) -> list[np.ndarray]:
    """The rows of each combination of keys, in the order of first appearance."""
    rows: dict[tuple, list[int]] = {}
    for row, key in enumerate(zip(*(each.tolist() for each in keys), strict=True)):
        rows.setdefault(key, []).append(row)
    return [np.array(group) for group in rows.values()]


def rows_by_state(others: list[Column], swept: Column, request: Request) -> tuple[list[np.ndarray], str]:
    """The rows of each state in a sweep over state and frequency, and what tells the states apart."""
    if request.state_column is not None:
        keys = named_columns(others, request.state_column, "state")
        return _groups(*(key.entries() for key in keys)), listed(keys)
    frequencies = swept.values
    by_frequency = _groups(frequencies)
    if len(by_frequency) == len(frequencies):
        keys = [each for each in others if each.role is None and _is_setting(each, few=True)]
        if len(keys) == 1:  # each state has frequencies of its own
            return _groups(keys[0].entries()), listed(keys)
        return [np.arange(len(frequencies))], "nothing"
    keys = [each for each in others if each.role is None and _is_setting(each)]
    keys = [key for key in keys if len(_groups(key.entries(), frequencies)) > len(by_frequency)]
    # A setting that is swept has the same values at every frequency, which a reading does not.
    swept_keys = [key for key in keys if _is_complete(key.entries(), by_frequency)]
    for chosen in (swept_keys, keys if len(keys) == 1 else []):
        entries = [key.entries() for key in chosen]
        if chosen and len(_groups(*entries, frequencies)) == len(frequencies):
            return _groups(*entries), listed(chosen)
    if not keys and len({len(rows) for rows in by_frequency}) == 1:
        return list(np.stack(by_frequency, 1)), "their order at each frequency"
    raise InputError(
        f"sweeps {swept}, and it is unclear which rows belong to one state; "
        "name a column that says so with cell.state_column"
    )


def _is_setting(column: Column, few: bool = False) -> bool:
    """Whether a column varies, and repeats itself as a bias or a length would over a sweep."""
    counts = np.unique(column.entries(), return_counts=True)[1]
    return len(counts) > 1 and (counts.min() > 1 if few else 2 * (counts > 1).sum() >= len(counts))


def _is_complete(entries: np.ndarray, by_frequency: list[np.ndarray]) -> bool:
    count = len(np.unique(entries))
    return all(len(set(entries[rows].tolist())) == count for rows in by_frequency)
