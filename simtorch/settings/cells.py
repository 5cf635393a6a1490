"""The settings of a unit cell."""

import math
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from simtorch.optics.cells import Codebook, UnitCell
from simtorch.settings.schema import Settings


class Cell(Settings):
    """The ``cell`` keys of a SIM. ``table`` keeps what ``path`` held, so a design outlives that file."""

    loss_db: Annotated[float, Field(ge=0, le=20)] = 0.0
    min_amplitude: Annotated[float, Field(gt=0, le=1)] = 1.0
    dip_phase_deg: float = 0.0
    steepness: Annotated[float, Field(ge=0.5, le=100)] = 1.6
    path: str | None = None
    phase_unit: Literal["deg", "rad"] | None = None
    amplitude_unit: Literal["db", "linear"] | None = None
    table: Codebook | None = None

    @model_validator(mode="after")
    def _read_table(self) -> Self:
        if self.path is not None and self.table is None:
            table = Codebook.read(self.path, phase_unit=self.phase_unit, amplitude_unit=self.amplitude_unit)
            object.__setattr__(self, "table", table)
        return self

    def build(self) -> UnitCell:
        """The unit cell."""
        return UnitCell(
            self.loss_db, self.min_amplitude, math.radians(self.dip_phase_deg), self.steepness, self.table
        )


class CellTable(Settings):
    """The ``cell`` keys."""

    path: str | None
    phase_unit: Literal["deg", "rad"] | None
    amplitude_unit: Literal["db", "linear"] | None
