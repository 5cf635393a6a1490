"""Propagation from one plane to the next."""

import torch
from torch import Tensor, nn

from simtorch.errors import InputError, check_choice
from simtorch.nn.derived import DerivedModule
from simtorch.optics import fft
from simtorch.optics.geometry import Hop
from simtorch.optics.grid import Grid

# FFT propagation is chosen from this many matrix entries: about 24 × 24 atoms on both planes.
_FFT_ENTRIES = 300_000


def as_field(field: Tensor, size: int, dtype: torch.dtype) -> Tensor:
    """Check a field's length and precision, and make it complex."""
    if field.ndim == 0 or field.shape[-1] != size:
        raise InputError(f"expected a field of shape [..., {size}], got {list(field.shape)}")
    if field.is_complex() and field.dtype != dtype:
        raise InputError(f"expected a {dtype} field, got {field.dtype}; cast the field or the module")
    return field.to(dtype)


class Diffraction(DerivedModule):
    """Fixed propagation between two planes, ``[..., source.size] -> [..., target.size]``.

    Args:
        source: The plane that the field leaves.
        target: The plane that it reaches.
        gap: Distance between them, metres.
        wavelength: Metres.
        kernel: ``"free_space"`` (Rayleigh–Sommerfeld), or ``"guided"`` for one row between plates.
        passive: Clip singular values at 1. The sampled kernel has gain at gaps below a wavelength.
        method: ``"dense"``, ``"fft"`` or ``"auto"``. They agree to rounding. FFT needs equal pitches and
            ``passive=False``, and never builds the matrix.
    """

    weights: Tensor
    """The matrix, or the kernel's spectrum when ``method`` is ``"fft"``."""

    def __init__(
        self,
        source: Grid,
        target: Grid,
        gap: float,
        wavelength: float,
        *,
        kernel: str = "free_space",
        passive: bool = False,
        method: str = "auto",
    ) -> None:
        super().__init__()
        self.geometry = Hop(source, target, gap, wavelength, kernel, passive)
        self.source, self.target = source, target
        check_choice("method", method, ("auto", "dense", "fft"))
        convolves = source.pitch == target.pitch and not passive
        if method == "fft" and not convolves:
            raise InputError("method 'fft' needs equal pitches and passive=False; use method='dense'")
        if method == "auto":
            method = "fft" if convolves and source.size * target.size >= _FFT_ENTRIES else "dense"
        self.method = method
        self._register_derived()

    def _derive(self) -> dict[str, Tensor]:
        return {
            "weights": fft.kernel_spectrum(self.geometry) if self.method == "fft" else self.geometry.matrix()
        }

    def forward(self, field: Tensor) -> Tensor:
        return self._propagate(as_field(field, self.source.size, self.weights.dtype), self.weights)

    def transposed(self, rows: Tensor) -> Tensor:
        """``rows @ matrix``: ``[..., target.size] -> [..., source.size]``."""
        return self._propagate_back(rows, self.weights)

    def _propagate(self, field: Tensor, weights: Tensor) -> Tensor:
        """The forward pass with other :attr:`weights`."""
        if self.method == "fft":
            return fft.convolve(field, weights, self.source, self.target)
        return field @ weights.mT

    def _propagate_back(self, rows: Tensor, weights: Tensor) -> Tensor:
        if self.method == "fft":
            return fft.convolve(rows, fft.transposed_spectrum(weights), self.target, self.source)
        return rows @ weights

    def matrix(self) -> Tensor:
        """The complex matrix ``[target.size, source.size]``; built on request under FFT propagation."""
        return self.geometry.matrix().to(self.weights) if self.method == "fft" else self.weights

    def extra_repr(self) -> str:
        hop = self.geometry
        planes = f"{hop.source.nx}×{hop.source.ny} → {hop.target.nx}×{hop.target.ny}"
        passive = ", passive" if hop.passive else ""
        return f"{planes}, gap={hop.gap / hop.wavelength:.3g}λ, {hop.kernel}{passive}, {self.method}"


class Contact(nn.Module):
    """Two planes that touch, so that each atom feeds only its opposite: the identity."""

    def __init__(self, plane: Grid) -> None:
        super().__init__()
        self.source = self.target = plane

    def forward(self, field: Tensor) -> Tensor:
        return field

    def transposed(self, rows: Tensor) -> Tensor:
        """``rows @ identity``."""
        return rows

    def extra_repr(self) -> str:
        return f"{self.source.nx}×{self.source.ny}"
