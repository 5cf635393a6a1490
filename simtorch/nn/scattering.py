"""A hop that reflects."""

import warnings
from typing import Any, Self

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from simtorch.errors import InputError, check_count, check_positive
from simtorch.files.arrays import FilePath
from simtorch.nn.hop import GivenHop, as_tensor
from simtorch.nn.precision import moved_to, working_dtype
from simtorch.optics.convention import resolved
from simtorch.optics.dipoles import dipole_impedance, facing_planes
from simtorch.optics.grid import Grid
from simtorch.optics.networks import impedance_to_scattering, touchstone_scattering, unphysical
from simtorch.values import storable, takes_configs


@storable
class ScatteringHop(GivenHop):
    """A network with two faces. A stack that holds one sums every reflection between its parts.

    Args:
        s: The S-matrix ``[ports, ports]``, near ports first; a tensor or an array. It is copied, unless it
            requires a gradient: the hop then reads that very tensor, which stays yours to optimise and is
            not among the stack's parameters. A saved or copied hop holds the values of that moment.
        source: The near face, as a grid or a number of ports. The default is the ports that ``target``
            leaves, or else half of them.
        target: Likewise the far face.
        convention: The sign convention that ``s`` is in, if you know it. Nothing is converted.
        check: Warn if the network is not passive, or not reciprocal.
    """

    _fixed: Tensor
    _tracked: Tensor | None = None

    def __init__(
        self,
        s: Tensor | ArrayLike,
        *,
        source: Grid | int | None = None,
        target: Grid | int | None = None,
        convention: str | None = None,
        check: bool = True,
    ) -> None:
        values = _square("s", s)
        super().__init__(*_faces(len(values), source, target), values)
        self.convention = None if convention is None else resolved(convention)
        if values.requires_grad:
            # Past Module.__setattr__, which would adopt a Parameter that may belong to another module.
            vars(self)["_tracked"] = values
        for fault in unphysical(self._given) if check else ():
            warnings.warn(f"this network {fault}, or pass check=False if it is meant", stacklevel=3)

    @classmethod
    def from_impedance(
        cls, impedance: Tensor | ArrayLike, reference: Tensor | ArrayLike = 50.0, **options: Any
    ) -> Self:
        """The network of an impedance matrix.

        Args:
            impedance: ``[ports, ports]`` ohms, near ports first.
            reference: The real impedance that the layers, feeds and loads present: one value, or ``[ports]``.
            options: As for the class. The convention is ``"engineering"`` unless you give another.
        """
        z, ohms = _square("impedance", impedance), as_tensor("reference", reference)
        if not z.isfinite().all():
            raise InputError("impedance holds NaN or infinite values")
        if ohms.shape not in ((), (len(z),)) or ohms.is_complex() or not (ohms.isfinite() & (ohms > 0)).all():
            raise InputError(f"reference must be one positive number of ohms, or {len(z)} of them")
        s = impedance_to_scattering(z.cpu().to(torch.complex128), ohms.cpu().double().expand(len(z)))
        options.setdefault("convention", "engineering")
        return cls(s, **options).to(z.device, working_dtype(z.dtype))

    @classmethod
    def from_touchstone(
        cls, path: FilePath, frequency: float | None = None, *, reference: float | None = 50.0, **options: Any
    ) -> Self:
        """The network in a Touchstone file, near ports first. Needs scikit-rf.

        Args:
            path: A file of version 1 or 2, with any reference impedances.
            frequency: One of the file's frequencies, hertz; needless if it has only one.
            reference: The ohms that the layers, feeds and loads present, to which the network is
                renormalised. ``None`` keeps the file's own, as for Floquet ports.
            options: As for the class. The convention is ``"engineering"`` unless you give another.
        """
        options.setdefault("convention", "engineering")
        return cls(touchstone_scattering(path, frequency, reference), **options)

    @classmethod
    @takes_configs
    def from_dipoles(
        cls,
        source: Grid,
        target: Grid,
        gap: float | Tensor,
        wavelength: float,
        *,
        length: float | Tensor | None = None,
        radius: float | Tensor | None = None,
        convention: str | None = "engineering",
    ) -> Self:
        """Two planes of dipoles along the grids' y, coupled as :func:`dipole_impedance` says.

        Each dipole has the lossless matching that would be perfect if it stood alone.

        Args:
            source: The near plane.
            target: The far plane.
            gap: Between them, metres.
            wavelength: Metres.
            length: Of a dipole, metres; a quarter of the wavelength by default.
            radius: Of its wire, metres; 1/500 of the wavelength by default.
            convention: The one to compute the network in. ``None`` stands for physics, as everywhere.
        """
        if not (isinstance(source, Grid) and isinstance(target, Grid)):
            raise InputError(f"planes of dipoles must be Grids, got {source!r} and {target!r}")
        check_positive("gap", gap.item() if isinstance(gap, Tensor) and not gap.ndim else gap)
        check_positive("wavelength", wavelength)
        z = dipole_impedance(
            facing_planes(source, target, gap),
            wavelength / 4 if length is None else length,
            wavelength / 500 if radius is None else radius,
            wavelength,
        )
        s = impedance_to_scattering(z - 1j * torch.diag(z.diagonal().imag), z.diagonal().real)
        convention = resolved(convention)
        s = s if convention == "engineering" else s.conj().resolve_conj()
        hop = cls(s, source=source, target=target, convention=convention)
        return hop.to(torch.get_default_device(), working_dtype())

    @property
    def s(self) -> Tensor:
        """The S-matrix ``[ports, ports]``."""
        return self._fixed if self._tracked is None else moved_to(self._tracked, self._fixed)

    def _derive(self) -> dict[str, Tensor]:
        return {"_fixed": self._given}

    def matrix(self) -> Tensor:
        """S₂₁, which is all that passes if nothing comes back."""
        return self.s[self.num_inputs :, : self.num_inputs]

    def reflections(self) -> tuple[Tensor, Tensor, Tensor]:
        s, near, far = self.s, slice(self.num_inputs), slice(self.num_inputs, None)
        return s[near, near], s[near, far], s[far, far]

    def _present(self) -> Tensor:
        if self._tracked is None:
            return self._given
        return self._tracked.detach().resolve_conj().cpu().to(torch.complex128, copy=True)

    def get_extra_state(self) -> Tensor:
        return torch.view_as_real(self._present())

    def set_extra_state(self, state: Tensor) -> None:
        super().set_extra_state(state)
        if not torch.equal(self._given, self._present()):
            raise InputError(
                "this ScatteringHop reads a tensor that requires a gradient, and the checkpoint has other "
                "values; restore that tensor first, or load into a hop built from s.detach()"
            )

    def __getstate__(self) -> dict[str, Any]:
        buffers = {**self._buffers, "_fixed": self.s.detach().clone()}
        return super().__getstate__() | {"_tracked": None, "_given": self._present(), "_buffers": buffers}

    def _arguments(self) -> dict[str, Any]:
        faces = {"source": self.source or self.num_inputs, "target": self.target or self.num_outputs}
        return {"s": self._present(), **faces, "convention": self.convention, "check": False}


def _square(name: str, matrix: Tensor | ArrayLike) -> Tensor:
    values = as_tensor(name, matrix)
    if values.ndim != 2 or not 2 <= len(values) == values.shape[1]:
        raise InputError(
            f"{name} must be [ports, ports] at one frequency, with at least two ports; got shape "
            f"{list(values.shape)}"
        )
    return values


def _faces(ports: int, source: Grid | int | None, target: Grid | int | None) -> tuple[Grid | int, Grid | int]:
    """Both faces of a network, from those that are given."""

    def size(name: str, face: Grid | int | None) -> int:
        if face is not None and not isinstance(face, Grid):
            check_count(f"{name}, unless it is a Grid,", face)
        return face.size if isinstance(face, Grid) else int(face or 0)

    near, far = size("source", source), size("target", target)
    if not (near or far):
        if ports % 2:
            raise InputError(f"{ports} ports have no halves; give the number of near ports as source")
        near = ports // 2
    near, far = near or max(ports - far, 1), far or max(ports - near, 1)
    if near + far != ports:
        raise InputError(f"faces of {near} and {far} ports need {near + far} in all; the network has {ports}")
    return source or near, target or far
