"""Layers as multiport networks: coupling between neighbouring atoms, and reflections between layers."""

import math

import torch
from torch import Tensor

from simtorch.errors import check_memory
from simtorch.optics.grid import Grid


def coupling_network(plane: Grid, strength: float) -> Tensor:
    """The lossless, reciprocal X = exp(j · strength · A), where A marks nearest neighbours.

    Returns:
        ``[plane.size, plane.size]``, in double precision on the CPU.
    """
    check_memory(
        f"The scattering matrix of {plane.size} atoms",
        64 * plane.size**2,
        "use fewer atoms, or set reflection and mutual_coupling to 0",
    )

    def line(count: int) -> Tensor:
        index = torch.arange(count, device="cpu")
        neighbours = ((index[:, None] - index).abs() == 1).double()
        return torch.linalg.matrix_exp(1j * strength * neighbours).contiguous()

    return torch.kron(line(plane.ny), line(plane.nx))


def reflecting_face(network: Tensor, reflection: float) -> Tensor:
    """The lossless S-matrix [[jr·X, t·X], [t·X, jr·X]], t = √(1 − r²), that stands before a layer's atoms."""
    back, through = 1j * reflection, math.sqrt(1 - reflection**2)
    return torch.kron(network.new_tensor([[back, through], [through, back]]), network)
