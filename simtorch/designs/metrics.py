"""The figures of a design, in double precision from its exported arrays."""

from typing import Any

import torch
from torch import Tensor

from simtorch.designs.design import Design
from simtorch.link.baselines import wmmse_rate, zero_forcing_rate
from simtorch.link.budget import hop_gains
from simtorch.link.ofdm import ici_ratio, ideal_operator
from simtorch.link.rate import abs2, decibels
from simtorch.nn.modulators.sim2 import Modulator, ShiftModulator, WaveModulator
from simtorch.solvers.objectives.operator import nmse, output_gains


@torch.no_grad()
def compute_metrics(design: Design) -> dict[str, Any]:
    """What ``metrics.json`` holds for a design. docs/formats.md defines each figure."""
    groups = [_channel_figures(group) for group in design.groups()]
    figures = {name: torch.cat([group[name] for group in groups]) for name in groups[0]}
    rates = {name: figures[name] for name in ("sum_rate", "zf_sum_rate", "wmmse_sum_rate")}
    signal = figures["signal"].sum().clamp(min=torch.finfo(torch.float64).tiny)
    metrics: dict[str, Any] = {name: float(values.mean()) for name, values in rates.items()}
    metrics |= modulator_figures(design.modulator(), design.coupling, design.hardware.sim2.amplify)
    metrics |= {
        "sim1_loss_db": 0.0 - decibels(figures["passed"].mean()),
        "feed_gain_db": decibels(design.arrays["feed_gain"].mean()),
        "mui_db": decibels(figures["mui"].sum() / signal),
        "ici_db": decibels(figures["ici"].sum() / signal),
    }
    metrics["largest_hop_gain"] = largest_hop_gain(design)
    metrics["accounting"] = design.hardware.accounting
    metrics["notes"] = rate_notes(design, metrics["largest_hop_gain"])
    metrics["per_realization"] = {name: values.tolist() for name, values in rates.items()}
    return metrics


def _channel_figures(design: Design) -> dict[str, Tensor]:
    link, precoder, loading = design.link(), design.precoder(), design.power_loading
    gains = link.gains(precoder)
    totals = {
        "signal": gains.signal(loading) / gains.noise(loading),
        "mui": gains.mui_power(loading) / gains.noise(loading),
        "ici": gains.ici_power(loading) / gains.noise(loading),
        "passed": abs2(precoder).sum(-2) * loading / link.power,
    }
    return {name: values.sum((-2, -1)) for name, values in totals.items()} | {
        "sum_rate": link.sum_rate(precoder, loading),
        "zf_sum_rate": zero_forcing_rate(link),
        "wmmse_sum_rate": wmmse_rate(link),
    }


@torch.no_grad()
def modulator_figures(modulator: Modulator, coupling: Tensor | None, amplify: bool = True) -> dict[str, Any]:
    """The figures that depend on SIM₂ alone."""
    if not isinstance(modulator, WaveModulator) or coupling is None:
        return {
            "sim2_nmse_db": decibels(0),
            "sim2_ici_db": decibels(0),
            "sim2_loss_db": 0.0,
            "switching_atoms": 0,
        }
    sizes = modulator.num_ports, modulator.num_subcarriers, modulator.cp_length
    ideal, matrix = (
        ideal_operator(*sizes, dtype=coupling.dtype).flatten(0, 1),
        modulator.matrix().flatten(0, 1),
    )
    realised = modulator.beta.view(-1, 1) * matrix
    if not amplify:
        # An attenuating β leaves a loss common to all ports and slots, which is no error of shape.
        realised = output_gains(realised, ideal, "global").unsqueeze(-1) * realised
    atoms = modulator.stack.layer_sizes
    return {
        "sim2_nmse_db": decibels(nmse(realised, ideal)),
        "sim2_ici_db": decibels(ici_ratio(coupling).nan_to_num(0)),
        "sim2_loss_db": -decibels(abs2(matrix).sum() / abs2(ideal).sum()),
        "switching_atoms": atoms[0] if isinstance(modulator, ShiftModulator) else sum(atoms),
    }


def largest_hop_gain(design: Design) -> float:
    """The largest singular value of any hop; 1 for a design without metasurfaces."""
    modulator = design.modulator()
    stacks = [modulator.stack] if isinstance(modulator, WaveModulator) else []
    stacks += [design.hardware.build_sim1(1).double().stack] if design.hardware.sim1.is_wave else []
    return max((max(hop_gains(stack)) for stack in stacks), default=1.0)


def rate_notes(design: Design, hop_gain: float) -> list[str]:
    """What may flatter the rate of a design with this :func:`largest_hop_gain`."""
    notes, hardware = [], design.hardware
    if hop_gain > 1.001:
        notes.append(
            f"A hop has an amplitude gain of {hop_gain:.2f}. No passive stack does, and "
            "it can flatter these figures; sim1.passive=true and sim2.passive=true remove it."
        )
    if hardware.accounting == "injected" and hardware.sim2.kind != "ideal":
        if hardware.sim2.amplify:
            notes.append("β makes up for SIM2's loss, at no cost in power; sim2.amplify=false forbids that.")
        notes.append(
            "A slot of the IDFT passes 1/K of the held field. As in the paper, the rate assumes that those "
            f"{decibels(hardware.system.subcarriers):.1f} dB are made up at the antennas."
        )
    return notes
