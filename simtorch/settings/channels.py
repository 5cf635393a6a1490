"""The ``channel`` group of settings, and the channels that it describes."""

# Settings are checked before the slow imports, so torch and simtorch.link load inside build_channels.
from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, Literal, Self

from pydantic import Field, model_validator

from simtorch.errors import InputError, check_memory
from simtorch.settings.schema import Settings

if TYPE_CHECKING:
    from torch import Tensor

DEFAULT_AXES = ("realization", "subcarrier", "user", "port")

Realizations = Annotated[int, Field(ge=1, le=1_000_000)]
Distance = Annotated[float, Field(gt=0, le=1e8)]
Decibels = Annotated[float, Field(ge=-100, le=100)]
Selection = int | str | tuple[int, ...] | None


class ChannelSource(Settings):
    """Any option of the ``channel`` group."""

    def versions(self) -> dict[str, str | None]:
        """The versions of the optional libraries that its channels depend on."""
        return {}


class DrawnChannel(ChannelSource):
    """What every channel model shares: users at random distances."""

    realizations: Realizations = 8
    min_distance_m: Distance = 60.0
    max_distance_m: Distance = 120.0
    bs_gain_dbi: Decibels = 5.0
    ue_gain_dbi: Decibels = 0.0

    @model_validator(mode="after")
    def _check_distances(self) -> Self:
        if self.min_distance_m > self.max_distance_m:
            raise InputError(
                f"channel.min_distance_m={self.min_distance_m:g} is above "
                f"channel.max_distance_m={self.max_distance_m:g}"
            )
        return self


class RayleighChannel(DrawnChannel):
    """The paper's channel: independent taps and free-space path loss."""

    kind: Literal["rayleigh"] = "rayleigh"
    taps: Annotated[int, Field(ge=1, le=4096)] = 4


class SionnaChannel(DrawnChannel):
    """A model that Sionna draws."""

    def versions(self) -> dict[str, str | None]:
        from simtorch.channels.sionna import sionna_version

        return {"sionna": sionna_version()}


class CDLChannel(SionnaChannel):
    """A clustered delay line of 3GPP TR 38.901, drawn by Sionna, with free-space path loss."""

    kind: Literal["cdl"] = "cdl"
    model: Literal["A", "B", "C", "D", "E"] = "C"
    delay_spread_ns: Annotated[float, Field(gt=0, le=1e5)] = 5.0


class UMiChannel(SionnaChannel):
    """The urban microcell of 3GPP TR 38.901, drawn by Sionna, with its own path loss and shadowing."""

    kind: Literal["umi"] = "umi"
    line_of_sight: bool | None = None


class Select(Settings):
    """The entries to keep along each axis of a file: an index, a list, or ``start:stop:step``."""

    realization: Selection = None
    user: Selection = None
    port: Selection = None
    subcarrier: Selection = None
    tap: Selection = None
    path: Selection = None
    antenna: Selection = None
    transmitter: Selection = None
    time: Selection = None


class FileChannel(ChannelSource):
    """A user's own channels; see :func:`simtorch.channels.loading.load.load_channel`."""

    kind: Literal["file"] = "file"
    path: str | None = None
    realizations: Realizations | None = None
    axes: tuple[str, ...] | None = None
    preset: Literal["sionna", "quadriga", "deepmimo"] | None = None
    uplink: bool = False
    variable: str | None = None
    select: Select = Select()
    order: Literal["dft", "centered"] | None = None
    fft_size: Annotated[int, Field(ge=1, le=2**20)] | None = None
    delays: str | None = None
    delay_axes: tuple[str, ...] | None = None
    group_users: bool = False
    snr_db: Decibels | None = None

    @model_validator(mode="after")
    def _check_path(self) -> Self:
        if not self.path:
            raise InputError("channel=file needs channel.path, a .npy, .npz, .mat or HDF5 file")
        return self


ChannelSettings = Annotated[
    RayleighChannel | FileChannel | CDLChannel | UMiChannel, Field(discriminator="kind")
]


def build_channels(
    settings: ChannelSettings,
    *,
    users: int,
    ports: int,
    subcarriers: int,
    cp: int,
    carrier_hz: float,
    bandwidth_hz: float,
    power: float,
    noise_power: float,
    seed: int,
) -> Tensor:
    """Draw or read the channels, checked against the system.

    ``power`` is in watts over all subcarriers and ``noise_power`` in watts per subcarrier.

    Returns:
        Linear amplitude gains ``[realization, subcarrier, user, port]``, complex128, in DFT order.
    """
    from simtorch.channels.checks import check_taps_fit, warn_of_late_paths
    from simtorch.channels.loading.load import load_channel
    from simtorch.channels.models import path_response, rayleigh_channel

    if isinstance(settings, FileChannel):
        options = settings.model_dump(exclude={"kind", "realizations"})
        if settings.axes is None and settings.preset is None:
            options["axes"] = DEFAULT_AXES
        return load_channel(
            **options,
            num_realizations=settings.realizations,
            num_subcarriers=subcarriers,
            num_users=users,
            num_ports=ports,
            cp=cp,
            bandwidth=bandwidth_hz,
            power=power,
            noise_power=noise_power,
        )

    count = settings.realizations
    check_memory("the channel", 4 * 16 * count * subcarriers * users * ports, "lower channel.realizations")
    common: dict = {
        "carrier_frequency": carrier_hz,
        "distance": (settings.min_distance_m, settings.max_distance_m),
        "antenna_gain_db": settings.bs_gain_dbi + settings.ue_gain_dbi,
        "seed": seed,
    }
    if isinstance(settings, RayleighChannel):
        check_taps_fit(settings.taps, cp, f"set channel.taps={cp + 1}")
        return rayleigh_channel(count, subcarriers, users, ports, num_taps=settings.taps, **common)

    from simtorch.channels.sionna import cdl_paths, umi_paths

    if isinstance(settings, CDLChannel):
        spread = settings.delay_spread_ns * 1e-9
        gains, delays = cdl_paths(count, users, ports, model=settings.model, delay_spread=spread, **common)
    else:
        gains, delays = umi_paths(count, users, ports, line_of_sight=settings.line_of_sight, **common)
    warn_of_late_paths(gains, delays * bandwidth_hz, cp, f"channel={settings.kind}")
    return path_response(gains, delays * bandwidth_hz, subcarriers)
