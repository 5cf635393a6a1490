"""How Sionna, QuaDRiGa and DeepMIMO lay out their channels."""

import re
from collections.abc import Mapping
from dataclasses import replace

from simtorch.channels.loading.layout import Layout, spell
from simtorch.errors import InputError, check_choice
from simtorch.files.arrays import describe, find_variable
from simtorch.files.variable import Variable

_LINK = ("user", "antenna", "transmitter", "port")
_STACKED = ("user", "antenna", "port", "subcarrier")
PRESETS = {
    "sionna": Layout(("realization", *_LINK, "time", "subcarrier"), "h_freq", order="centered"),
    "quadriga": Layout(_STACKED, "coeff"),
    "deepmimo": Layout(_STACKED, divided_by_root_fft_size=True),
}


def preset_layout(
    preset: str | None, variables: dict[str, Variable], variable: str | None, delays: str | None
) -> Layout:
    """The preset's layout; for Sionna, that of a response or of paths, whichever the file holds."""
    if preset is None:
        return Layout()
    check_choice("channel.preset", preset, PRESETS)
    only_paths = variable is None and "a" in variables and "h_freq" not in variables
    if preset == "sionna" and (delays or variable == "a" or only_paths):
        return Layout(variable="a", delays=delays or "tau")
    return PRESETS[preset]


def sionna_axes(layout: Layout, stored: Variable, variables: dict[str, Variable]) -> Layout:
    """The axes of Sionna's link-level models, or of its ray tracer, which has no batch axis."""
    if layout.delays is None:
        return replace(layout, axes=layout.axes[1:]) if len(stored.shape) == 6 else layout
    delays = find_variable(variables, layout.delays, "channel.delays")
    # The ray tracer's default output is a pair of parts, which NumPy saves along a first axis.
    choices = [
        replace(layout, axes=(*parts, *batch, *_LINK, "path", "time"), delay_axes=(*batch, *ends, "path"))
        for parts, batch in (((), ("realization",)), ((), ()), (("real_imag",), ()))
        for ends in (("user", "transmitter"), _LINK)
    ]

    def misfit(choice: Layout) -> tuple[bool, bool, int]:
        gains, own = _sizes(stored, choice.axes), _sizes(delays, choice.delay_axes or ())
        agree = bool(gains and own) and all(gains[axis] == size for axis, size in own.items())
        return not agree, not gains, abs(len(choice.delay_axes or ()) - len(delays.shape))

    return min(choices, key=misfit)


def as_uplink(layout: Layout) -> Layout:
    """The same array where the users transmit. By reciprocity the downlink is its transpose."""
    swaps = {"antenna": "port", "port": "antenna"}
    if "transmitter" in layout.axes:
        swaps |= {"user": "transmitter", "transmitter": "user"}
    axes, delay_axes = (
        tuple(swaps.get(axis, axis) for axis in names) for names in (layout.axes, layout.delay_axes or ())
    )
    return replace(layout, axes=axes, delay_axes=delay_axes or None)


def check_not_paths(stored: Variable, variables: dict[str, Variable]) -> None:
    """Refuse the ``coeff`` of a QuaDRiGa or quadriga-lib channel, which lies beside its ``delay``."""
    found = re.match(r"(\S*/|)coeff(_re\b|$)", stored.name)
    if found and (delays := f"{found[1]}delay") in variables:
        raise InputError(
            f"holds {describe(variables.values())}: path gains, where channel.preset=quadriga reads "
            f"responses. Drop the preset and set channel.axes, channel.delays={delays} and channel.delay_axes"
        )


def check_stacked(stored: Variable, wanted: Mapping[str, int | None], selected: set[str]) -> None:
    """Refuse what QuaDRiGa's ``fr`` returns for one channel, where the preset reads a stack of those."""
    shape, count, ports = stored.shape, wanted["subcarrier"] or 1, wanted["port"]
    if len(shape) == 3:
        # MATLAB also leaves three axes of a stack with one subcarrier.
        alone = not stored.matlab or (wanted["subcarrier"] != 1 and "subcarrier" not in selected)
    elif len(shape) == 4 and "subcarrier" not in selected:
        alone = shape[2] >= count > 1 and (shape[3] < count or (shape[1] == ports != 1 and not selected))
    else:
        alone = False
    if alone:
        axes = ("user", "port", "subcarrier", "realization")[: len(shape)]
        raise InputError(
            f"{stored} looks like one channel's fr, [rx antenna, tx antenna, subcarrier, snapshot]. If each "
            f"receive antenna is a user, set channel.axes={spell(axes)}.\n"
            "Otherwise stack the users along a first axis, H(u,:,:,:) = c(u).fr(B, K, 1), "
            f"or set channel.axes={spell(_STACKED)} if they are"
        )


def _sizes(variable: Variable, axes: tuple[str, ...]) -> dict[str, int]:
    """The length of each axis, or nothing if the variable cannot have these."""
    shape = variable.shape + (1,) * (len(axes) - len(variable.shape)) * variable.matlab
    return dict(zip(axes, shape, strict=True)) if len(shape) == len(axes) else {}
