"""Where the power goes between the feed and the antennas."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from simtorch.errors import InputError
from simtorch.hardware.draw import hop_of
from simtorch.link.rate import abs2
from simtorch.nn.diffraction import Contact, Diffraction
from simtorch.nn.modulators.sim2 import ShiftModulator, WaveModulator
from simtorch.nn.stack import MetasurfaceStack
from simtorch.nn.transmitter import Transmitter


@dataclass(frozen=True)
class BudgetStage:
    """One line of a link budget.

    Attributes:
        name: The plane or the amplifier.
        power: Watts that leave it, ``[(realizations)]``.
        hop_gain: Largest amplitude gain of the hop that leads to it, where there is one.
    """

    name: str
    power: Tensor
    hop_gain: float | None = None


def hop_gains(stack: MetasurfaceStack) -> list[float]:
    """The largest singular value of each nominal hop, in order. Above 1, a hop can create energy."""
    hops = [hop for hop in map(hop_of, stack._parts()) if hop is not None]
    gains = {hop: _largest_gain(hop) for hop in set(hops)}
    return [gains[hop] for hop in hops]


def _largest_gain(hop: Diffraction | Contact) -> float:
    if isinstance(hop, Contact):
        return 1.0
    if hop.method == "dense":
        return float(torch.linalg.matrix_norm(hop.weights, 2))
    from scipy.sparse.linalg import LinearOperator, eigsh

    def gram(parts: np.ndarray) -> np.ndarray:
        field = torch.view_as_complex(torch.tensor(parts).reshape(-1, 2)).to(hop.weights)
        back = hop.transposed(hop(field).conj()).conj().resolve_conj()
        return torch.view_as_real(back).flatten().double().cpu().numpy()

    # Lanczos on WᴴW, in real and imaginary parts, needs only products with the hop.
    size = 2 * hop.source.size
    start = np.random.default_rng(0).standard_normal(size)
    operator = LinearOperator((size, size), matvec=gram, dtype=np.float64)
    return float(eigsh(operator, k=1, v0=start, tol=1e-4, return_eigenvectors=False)[0]) ** 0.5


@torch.no_grad()
def link_budget(transmitter: Transmitter) -> list[BudgetStage]:
    """The mean power of a nominal transmitter, plane by plane, for independent unit-power symbols.

    The stages are ``feed``, ``feed gain``, each layer of SIM₁, each layer of SIM₂ averaged over the slots
    after the prefix, and ``antennas``. The last step is the gain that the output amplifiers must supply:
    √K · β, because a sample of the unitary IDFT carries 1/K of the radiated power.
    """
    sim1, sim2 = transmitter.sim1, transmitter.sim2
    if sim1.stack.faults is not None or (isinstance(sim2, WaveModulator) and sim2.stack.faults is not None):
        raise InputError("a link budget describes the nominal transmitter; detach its Device first")
    loading = sim1.power_loading * sim1.feed_gain[..., None, None]
    stages = [
        BudgetStage("feed", sim1.power_loading.sum((-2, -1))),
        BudgetStage("feed gain", loading.sum((-2, -1))),
    ]
    # One field for each stream: [..., subcarriers, users, atoms].
    field = torch.diag_embed(loading.sqrt()).to(loading.dtype.to_complex())
    for index, (layer, gain) in enumerate(zip(sim1.stack.layers, hop_gains(sim1.stack), strict=True), 1):
        field = layer.hop(field) * layer.transmission().unsqueeze(-2)
        stages.append(BudgetStage(f"SIM1 layer {index}", abs2(field).sum((-3, -2, -1)), gain))
    if not isinstance(sim2, WaveModulator):
        return [*stages, BudgetStage("antennas", stages[-1].power)]

    def energy(response: Tensor) -> Tensor:
        """Energy in one slot of ``[inputs, atoms]``. Subcarriers are independent, so they add."""
        blocks = response.unflatten(0, (-1, sim2.num_ports))
        return (field @ (blocks @ blocks.mH) * field.conj()).real.sum((-3, -2, -1))

    def through_slot(slot: int) -> Tensor:
        """The energy behind each layer, then behind β."""
        response = torch.eye(sim2.num_subcarriers * sim2.num_ports, dtype=field.dtype, device=field.device)
        energies = []
        for layer, factor in zip(stack.layers, factors, strict=True):
            response = layer.hop(response) * factor[slot]
            energies.append(energy(response))
        return torch.stack([*energies, energy(response * sim2.beta[slot])])

    stack = sim2.stack
    factors = stack.transmissions(sim2.slot_phases(), quantize=False)
    # A shift modulator's slots only turn whole subcarriers, which moves no energy if amplitudes are flat.
    alike = isinstance(sim2, ShiftModulator) and stack.layers[0].cell.is_flat
    slots = range(sim2.cp_length, sim2.cp_length + (1 if alike else sim2.num_subcarriers))
    *layers, radiated = torch.stack([through_slot(slot) for slot in slots]).mean(0)
    for index, (power, gain) in enumerate(zip(layers, hop_gains(stack), strict=True), 1):
        stages.append(BudgetStage(f"SIM2 layer {index}", power, gain))
    return [*stages, BudgetStage("antennas", radiated * sim2.num_subcarriers)]
