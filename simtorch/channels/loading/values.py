"""Check a channel file's named axes against the system, and read the gains and delays that are wanted."""

import math

import numpy as np
import torch
from torch import Tensor

from simtorch.channels.loading.layout import (
    DOMAINS,
    SINGLE_AXES,
    Indices,
    Layout,
    name_axes,
    read_selected,
    spell,
)
from simtorch.errors import InputError, check_choice
from simtorch.files.arrays import describe, find_variable
from simtorch.files.variable import Variable


def find_domain(layout: Layout, sizes: dict[str, int]) -> str | None:
    """Which of subcarrier, tap and path the file has an axis for, once the settings agree on it."""
    domains = [axis for axis in DOMAINS if axis in sizes]
    if len(domains) > 1 or not {"user", "port"} <= set(sizes):
        raise InputError(
            "channel.axes needs user, port and at most one of subcarrier, tap and path; "
            f"got {spell(layout.axes)}"
        )
    check_choice("channel.order", layout.order, ("dft", "centered"))
    if layout.delays and "path" not in sizes:
        raise InputError(
            f"channel.delays is set, so channel.axes needs a path axis; got {spell(layout.axes)}"
        )
    return domains[0] if domains else None


def check_downlink(stored: Variable, indices: dict[str, Indices], wanted: dict[str, int | None]) -> None:
    """Refuse a preset's array that has too few ports, and enough antennas at its receiving end."""
    if len(indices["port"]) < (wanted["port"] or 2) <= len(indices["antenna"]):
        raise InputError(
            f"{stored} has {len(indices['port'])} transmit and {len(indices['antenna'])} receive antennas. "
            "If the base station receives, set channel.uplink=true; if not, set channel.select.antenna=0 "
            f"and system.ports={len(indices['port'])}"
        )


def check_sizes(
    stored: Variable, indices: dict[str, Indices], wanted: dict[str, int | None], group_users: bool
) -> None:
    """Refuse a selection whose axes do not have the ``wanted`` lengths, with the settings that would."""
    reading = f"{stored}, read as channel.axes={spell(list(indices))},"
    problems, selections, settings = [], [], []
    for axis, count in (wanted | dict.fromkeys(SINGLE_AXES, 1)).items():
        if count is None or axis not in indices:
            continue
        have = len(indices[axis])
        if have == count or (axis == "user" and group_users and have > count):
            continue
        if axis in SINGLE_AXES:
            problems.append(f"{have} entries along {axis} (one is used)")
            selections.append(f"channel.select.{axis}=0")
        else:
            problems.append(f"{have} {axis}s (system.{axis}s is {count})")
            if have > count:
                grouping = " (or channel.group_users=true)" if axis == "user" else ""
                selections.append(f"channel.select.{axis}=0:{count}{grouping}")
            else:
                settings.append(f"system.{axis}s={have}")
    if problems:
        remedy = " ".join(selections + settings)
        raise InputError(f"{reading} gives {', '.join(problems)}.\nCorrect channel.axes, or set {remedy}")
    if len(indices.get("real_imag", (0, 1))) != 2:
        raise InputError(f"{reading} has {len(indices['real_imag'])} entries along real_imag, not 2")


def keep_realizations(
    stored: Variable, indices: dict[str, Indices], count: int | None, group: int | None
) -> None:
    """Trim ``indices`` to whole groups of users, and to no more than ``count`` realisations need."""
    groups = len(indices["user"]) // group if group else 1
    available = groups * len(indices.get("realization", range(1)))
    count = count or available
    if count > available:
        raise InputError(f"{stored} gives {available} realisations, not {count}; lower channel.realizations")
    if group:
        indices["user"] = indices["user"][: group * min(groups, count)]
    if "realization" in indices:
        indices["realization"] = indices["realization"][: math.ceil(count / groups)]


def read_gains(
    stored: Variable, indices: dict[str, Indices], domain: str | None, group: int | None
) -> Tensor:
    """``[realization, subcarrier or tap or path, user, port]``, finite and not all zero."""
    values = read_selected(stored, indices, ("real_imag", "realization", domain or "tap", "user", "port"))
    if count := np.count_nonzero(~np.isfinite(values)):
        raise InputError(
            f"{stored} holds NaN or infinite values ({count:,} of {values.size:,}); "
            "repair them, or leave them out with channel.select"
        )
    if not values.any():
        raise InputError(f"{stored} is all zeros where it is read; check channel.variable and channel.select")
    if len(values) == 2 and np.iscomplexobj(values):
        raise InputError(f"{stored} is complex already; take real_imag out of channel.axes")
    gains = values[0] + 1j * values[1] if len(values) == 2 else values[0]
    return _grouped(torch.from_numpy(np.ascontiguousarray(gains, np.complex128)), group)


def read_delays(
    variables: dict[str, Variable],
    layout: Layout,
    gains: Variable,
    sizes: dict[str, int],
    indices: dict[str, Indices],
    group: int | None,
) -> Tensor:
    """Delays ``[realization, path, user, port or 1]`` of the selected paths."""
    if layout.delays is None:
        raise InputError(f"holds {describe(variables.values())}; name the paths' delays with channel.delays")
    stored = find_variable(variables, layout.delays, "channel.delays")
    axes = layout.delay_axes
    if axes is None and stored.shape == gains.shape:
        axes = layout.axes
    elif axes is None:
        # A plain list, row or column. Any name suits an axis of length one.
        count = sizes["path"]
        lists = {(count,): ("path",), (count, 1): ("path", "time"), (1, count): ("time", "path")}
        axes = lists.get(stored.shape)
    own = name_axes(stored, axes or (), "channel.delay_axes", set())
    if "path" not in own or "real_imag" in own or any(n not in (1, sizes.get(a)) for a, n in own.items()):
        raise InputError(
            f"{stored}, read as {spell(list(own))}, does not match {gains}, read as {spell(layout.axes)}; "
            "correct channel.delay_axes"
        )
    wanted = {axis: indices[axis] if size > 1 else range(1) for axis, size in own.items()}
    values = read_selected(stored, wanted, ("realization", "path", "user", "port"))
    if np.iscomplexobj(values):
        raise InputError(f"{stored} is complex, so it holds no delays; correct channel.delays")
    shape = (len(indices.get("realization", range(1))), -1, len(indices["user"]), -1)
    return _grouped(torch.from_numpy(np.ascontiguousarray(values)).expand(shape), group)


def _grouped(values: Tensor, group: int | None) -> Tensor:
    """Turn each run of ``group`` users into a realisation."""
    return values if group is None else values.unflatten(2, (-1, group)).transpose(1, 2).flatten(0, 1)
