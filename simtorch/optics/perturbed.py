"""A hop away from its nominal geometry or frequency."""

import functools
from dataclasses import dataclass

import torch
from torch import Tensor

from simtorch.optics.geometry import Geometry, clip_gain
from simtorch.optics.grid import Grid
from simtorch.optics.kernels import Length


@dataclass(frozen=True, kw_only=True)
class PerturbedGeometry(Geometry):
    """A hop whose target plane has moved by ``shift``, (x, y, z) in metres. Differentiable in the shift."""

    shift: Tensor

    @property
    def is_centred(self) -> bool:
        return False

    def sample(
        self, dx: Tensor, dy: Tensor, gap: Length | None = None, wavelength: Length | None = None
    ) -> Tensor:
        x, y, z = self.shift
        # A Gaussian error has no bound, and the kernel is singular where the planes meet.
        moved = ((self.gap if gap is None else gap) + z).clamp(min=self.gap / 10)
        return super().sample(dx + x, dy + y, moved, wavelength)

    def matrix(self) -> Tensor:
        if self.source.pitch != self.target.pitch:
            return super().matrix()
        dx, dy, index = _distances(self.source, self.target)
        matrix = self.sample(dx, dy).take(index)
        return clip_gain(matrix) if self.passive else matrix


@functools.lru_cache(maxsize=16)
@torch.inference_mode(False)
def _distances(source: Grid, target: Grid) -> tuple[Tensor, Tensor, Tensor]:
    """The distinct dx and dy between planes of one pitch, and each matrix entry's place in their table."""

    def along(num_source: int, num_target: int) -> tuple[Tensor, Tensor]:
        steps = torch.arange(num_source + num_target - 1, device="cpu")
        places = steps[:num_target, None] - steps[:num_source] + num_source - 1
        return (steps.double() - (len(steps) - 1) / 2) * source.pitch, places

    (dx, columns), (dy, rows) = along(source.nx, target.nx), along(source.ny, target.ny)
    index = rows[:, None, :, None] * len(dx) + columns[:, None, :]
    return dx, dy[:, None], index.reshape(target.size, source.size)
