"""The geometry of one hop between two planes, and its dense matrix."""

from dataclasses import dataclass

import torch
from torch import Tensor

from simtorch.errors import InputError, check_choice, check_memory, check_positive
from simtorch.optics.convention import from_physics, resolved
from simtorch.optics.grid import Grid
from simtorch.optics.kernels import KERNELS, Length

# Peak bytes per matrix entry while the kernel is evaluated in double precision.
_BYTES_PER_ENTRY = 112


@dataclass(frozen=True)
class Geometry:
    """Two parallel planes on one axis and the medium between them. See :class:`simtorch.Diffraction`."""

    source: Grid
    target: Grid
    gap: float
    wavelength: float
    kernel: str = "free_space"
    passive: bool = False
    convention: str | None = None

    def __post_init__(self) -> None:
        for name, plane in (("source", self.source), ("target", self.target)):
            if not isinstance(plane, Grid):
                raise InputError(f"{name} must be a Grid, got {plane!r}")
        check_positive("gap", self.gap)
        check_positive("wavelength", self.wavelength)
        check_choice("kernel", self.kernel, KERNELS)
        resolved(self.convention)
        if self.kernel == "guided" and max(self.source.ny, self.target.ny) > 1:
            raise InputError(
                "kernel 'guided' describes one row between plates; "
                f"got planes of {self.source.ny} and {self.target.ny} rows"
            )

    @property
    def is_centred(self) -> bool:
        """Whether both planes are on the axis."""
        return True

    def sample(
        self, dx: Tensor, dy: Tensor, gap: Length | None = None, wavelength: Length | None = None
    ) -> Tensor:
        """The kernel at lateral distances ``dx``, ``dy``, for this hop's gap and wavelength or other ones."""
        gap = self.gap if gap is None else gap
        wavelength = self.wavelength if wavelength is None else wavelength
        return from_physics(KERNELS[self.kernel](dx, dy, gap, wavelength, self.source.pitch), self.convention)

    def matrix(self) -> Tensor:
        """The propagation matrix ``[target.size, source.size]``, in double precision on the CPU."""
        check_memory(
            f"The dense matrix of a hop from {self.source.size} to {self.target.size} atoms",
            _BYTES_PER_ENTRY * self.source.size * self.target.size,
            "use fewer atoms, or equal pitches without passive=True so that FFT propagation applies",
        )
        dx, dy = (self.target.positions()[:, None] - self.source.positions()).unbind(-1)
        matrix = self.sample(dx, dy)
        return clip_gain(matrix) if self.passive else matrix


def clip_gain(matrix: Tensor) -> Tensor:
    """The nearest passive matrix: singular values above 1 become 1."""
    if matrix.shape[-2] < matrix.shape[-1]:
        return clip_gain(matrix.mT).mT
    gram = matrix.mH @ matrix
    powers, modes = torch.linalg.eigh(gram.detach())
    scales = powers.clamp(min=1).rsqrt()
    if gram.requires_grad:
        # Symmetric planes have repeated singular values, where the gradient of a decomposition is infinite.
        # That of the clipped matrix is finite: the divided differences of the scales.
        steps = powers.unsqueeze(-1) - powers.unsqueeze(-2)
        tangents = (-0.5 * scales**3 * (powers > 1)).unsqueeze(-1)
        chords = (scales.unsqueeze(-1) - scales.unsqueeze(-2)) / steps
        slopes = torch.where(steps.abs() < torch.finfo(steps.dtype).eps ** 0.5, tangents, chords)
        middle = torch.diag_embed(scales) + slopes * (modes.mH @ (gram - gram.detach()) @ modes)
        return matrix @ modes @ middle @ modes.mH
    return (matrix @ modes * scales.unsqueeze(-2)) @ modes.mH
