"""The sizes of impairments as the command line spells them, for scoring and for robust training."""

import math
from typing import Annotated

from pydantic import Field

from simtorch.errors import InputError
from simtorch.hardware.impairments import Imperfections
from simtorch.settings.hardware import Hardware
from simtorch.settings.schema import Settings
from simtorch.solvers.robust import Hardening

Degrees = Annotated[float, Field(ge=0, le=360)]
Share = Annotated[float, Field(ge=0, le=1)]
BelowOne = Annotated[float, Field(ge=0, lt=1)]
Wavelengths = Annotated[float, Field(ge=0, le=1000)]


class Impairments(Settings):
    """The keys of conf/impairments.yaml."""

    phase_noise_deg: Degrees = 0.0
    phase_jitter_deg: Degrees = 0.0
    stuck_fraction: Share = 0.0
    misalignment_wavelengths: Wavelengths = 0.0
    gap_error_wavelengths: Wavelengths = 0.0
    settling: BelowOne = 0.0
    bandwidth_hz: Annotated[float, Field(ge=0)] = 0.0
    reflection: BelowOne = 0.0
    mutual_coupling: BelowOne = 0.0
    csi_error: Share = 0.0

    def imperfections(self, wavelength: float) -> Imperfections:
        """Those of the hardware, in radians and metres."""
        return Imperfections(
            phase_noise=math.radians(self.phase_noise_deg),
            phase_jitter=math.radians(self.phase_jitter_deg),
            misalignment=self.misalignment_wavelengths * wavelength,
            gap_error=self.gap_error_wavelengths * wavelength,
            bandwidth=self.bandwidth_hz,
            **self.model_dump(include={"stuck_fraction", "settling", "reflection", "mutual_coupling"}),
        )

    def check_against(self, hardware: Hardware, group: str) -> None:
        """Refuse sizes that this hardware cannot have. ``group`` is the key that holds them."""
        built = {"sim1": hardware.sim1.is_wave, "sim2": hardware.sim2.kind != "ideal"}
        for name in filter(built.get, built):
            if self.gap_error_wavelengths > (gap := getattr(hardware, name).gap_wavelengths) / 3:
                raise InputError(
                    f"{group}.gap_error_wavelengths={self.gap_error_wavelengths:g} is more than a third of "
                    f"{name}.gap_wavelengths={gap:g}"
                )
        if built["sim2"] and self.bandwidth_hz >= 2 * hardware.system.carrier_hz:
            raise InputError(
                f"{group}.bandwidth_hz={self.bandwidth_hz:g} must be below twice "
                f"system.carrier_hz={hardware.system.carrier_hz:g}"
            )


class Robust(Impairments):
    """The ``robust`` group: what to train for, and how hard in each stage."""

    sim2: Hardening
    sim1: Hardening
