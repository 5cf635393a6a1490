"""Robust training: tune a finished design for its mean over imperfections drawn anew in every step."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from simtorch.errors import InputError, check_choice, check_count, check_positive
from simtorch.hardware.device import Device
from simtorch.hardware.impairments import Imperfections
from simtorch.link.csi import draw_true_channel, known_part
from simtorch.link.ofdm import coupling_matrix, ideal_operator
from simtorch.link.power import LOADINGS, update_loading
from simtorch.link.rate import Link, unit_sum
from simtorch.nn.modulators.sim2 import Modulator, WaveModulator
from simtorch.nn.sim1 import SIM1
from simtorch.nn.stack import MetasurfaceStack
from simtorch.nn.transmitter import Transmitter
from simtorch.solvers.objectives.operator import nmse, output_gains
from simtorch.solvers.problems import FitProblem, check_link
from simtorch.solvers.recipe import Recipe, round_phases, sweep_phases
from simtorch.solvers.stages.newton import Advance
from simtorch.solvers.stages.rounding import Rounding

# The tuned design and its start are compared on this many common pairs of draws.
_TRIAL_DRAWS = 16
# A stream that is off starts from this part of an equal share, so that it has a gradient.
_REVIVAL = 1e-2


@dataclass(frozen=True, kw_only=True)
class Hardening:
    """The effort of robust training.

    Args:
        steps: Adam steps, each on a new draw and its mirror image.
        learning_rate: Adam's peak step, radians. It rises briefly, then falls along a cosine.
    """

    steps: int = 500
    learning_rate: float = 0.25

    def __post_init__(self) -> None:
        check_count("steps", self.steps, minimum=0, maximum=10**8)
        check_positive("learning_rate", self.learning_rate)


def harden_modulator(
    modulator: WaveModulator,
    imperfections: Imperfections,
    *,
    effort: Hardening | None = None,
    seed: int = 0,
    advance: Advance | None = None,
) -> None:
    """Lower a fitted modulator's mean NMSE under ``imperfections``, in place, and set its β.

    β is that of the nominal hardware. A gain common to all slots and ports is no error, since a receiver
    learns it. The fit is left as it was unless the rounded result beats it on further draws.

    Args:
        advance: Is told each fraction of the steps as it is done.
    """
    if not isinstance(modulator, WaveModulator):
        raise InputError(f"harden_modulator needs a SIM2 or a ShiftModulator, got {type(modulator).__name__}")
    stack, start = modulator.stack, modulator.phases().detach()
    sizes = modulator.num_ports, modulator.num_subcarriers, modulator.cp_length
    ideal = ideal_operator(*sizes, dtype=start.dtype.to_complex(), device=start.device)
    fitted = ideal[modulator.cp_length :][: len(start)]

    def beta(phases: Tensor) -> Tensor:
        return output_gains(stack.matrix(phases, quantize=False), fitted)

    def error(phases: Tensor, draws: torch.Generator) -> Tensor:
        gains = beta(phases)[(torch.arange(len(ideal)) - modulator.cp_length) % len(start)]
        with Device(modulator, imperfections, draws) as device:
            pair = torch.stack([modulator.matrix(phases, quantize=False) for _ in _both_signs(device)])
        realised, wanted = (gains.unsqueeze(-1) * pair).flatten(1, 2), ideal.flatten(0, 1)
        common = output_gains(realised.detach(), wanted, "global")
        return nmse(common.unsqueeze(-1) * realised, wanted).mean()

    phases, draws = start.clone(), _generator(seed, 2)
    _descend(lambda: error(phases, draws), [phases], effort or Hardening(), advance)
    with torch.no_grad():
        tuned, start = _round_to_own_matrix(stack, phases, "row", seed), stack.quantize(start)
        errors = [_mean(error, (trial,), seed) for trial in (tuned, start)]
        chosen = tuned if errors[0] < errors[1] else start
        modulator.set_phases(chosen)
        modulator.set_beta(beta(chosen))


def harden_precoder(
    sim1: SIM1,
    link: Link,
    imperfections: Imperfections | None = None,
    *,
    csi_error: float = 0.0,
    modulator: Modulator | None = None,
    loading: str = "fp",
    effort: Hardening | None = None,
    seed: int = 0,
    advance: Advance | None = None,
) -> None:
    """Raise a designed SIM₁'s mean sum rate under ``imperfections`` and CSI error, in place.

    A channel keeps its design unless the rounded result beats it on further draws.

    Args:
        sim1: Holds the design for ``link`` to start from.
        link: Its channel is the estimate of :func:`draw_true_channel`.
        modulator: The modulator behind the link's coupling, if it is imperfect too. It is not changed.
        loading: With ``"fp"`` the power loading is trained too; other methods keep their nominal rule.
        advance: Is told each fraction of the steps as it is done.
    """
    check_choice("loading", loading, LOADINGS)
    stack, start = sim1.stack, sim1.stack.phases().detach()
    check_link(sim1, link)
    link, sizes = link.to(start), imperfections or Imperfections()
    varying = modulator if isinstance(modulator, WaveModulator) and sizes != Imperfections() else None
    model = sim1 if varying is None else Transmitter(sim1, varying)
    known = known_part(link.channel, csi_error)

    def rate(phases: Tensor, shares: Tensor, draws: torch.Generator) -> Tensor:
        unknown = draw_true_channel(link.channel, csi_error, draws) - known
        rates = []
        with Device(model, sizes, draws) as device:
            for sign in _both_signs(device):
                drawn = _drawn_link(link, known + sign * unknown, varying)
                rates.append(drawn.sum_rate(stack.matrix(phases, quantize=False), shares))
        return torch.stack(rates).mean(0)

    first_shares = unit_sum(sim1.power_loading)
    levels = first_shares.clamp(min=_REVIVAL / (sim1.num_subcarriers * sim1.num_users)).log()

    def shares_at(phases: Tensor) -> Tensor:
        if loading == "fp":
            return unit_sum(levels.exp())
        return update_loading(
            link.gains(stack.matrix(phases.detach(), quantize=False)), first_shares, loading
        )

    phases, draws = start.clone(), _generator(seed, 1)
    _descend(
        lambda: -rate(phases, shares_at(phases), draws).sum(),
        [phases, levels],
        effort or Hardening(),
        advance,
    )
    with torch.no_grad():
        tuned, start = _round_to_own_matrix(stack, phases, "none", seed), stack.quantize(start)
        shares = shares_at(tuned)
        after, before = (_mean(rate, design, seed) for design in ((tuned, shares), (start, first_shares)))
        wins = (after > before)[..., None, None]
        stack.set_phases(torch.where(wins, tuned, start))
        watts, feed_gain = link.to_watts(sim1.matrix(), torch.where(wins, shares, first_shares))
        sim1.power_loading.copy_(watts)
        sim1.feed_gain.copy_(feed_gain)


def _both_signs(device: Device) -> Iterator[int]:
    """Hold a device's draw, then its mirror image.

    The pair cancels a gradient's first-order noise, which would drown the second-order part that is wanted.
    """
    yield 1
    for faults in device.faults:
        for errors in (faults.phase_errors, faults.jitter, faults.offsets, faults.gap_errors):
            errors.neg_()
    yield -1


@torch.no_grad()
def _drawn_link(link: Link, channel: Tensor, modulator: WaveModulator | None) -> Link:
    """The link over ``channel``, with the coupling of a modulator's present draw if there is one."""
    if modulator is None:
        return link.with_channel(channel)
    coupling = coupling_matrix(modulator.operator(), link.cp_length)
    budget = link.power, link.noise_power, link.cp_length
    return Link(channel, *budget, coupling=coupling, accounting=link.accounting)


def _generator(seed: int, purpose: int) -> torch.Generator:
    """Draws that no ``Device`` with a small seed repeats, so that later scoring is on fresh ones."""
    check_count("seed", seed, minimum=0)
    return torch.Generator().manual_seed(int(np.random.SeedSequence([seed, purpose]).generate_state(1)[0]))


def _mean(figure: Callable[..., Tensor], design: tuple[Tensor, ...], seed: int) -> Tensor:
    draws = _generator(seed, 3)
    return torch.stack([figure(*design, draws) for _ in range(_TRIAL_DRAWS)]).mean(0)


@torch.enable_grad()
def _descend(
    loss: Callable[[], Tensor], variables: list[Tensor], effort: Hardening, advance: Advance | None
) -> None:
    optimizer = torch.optim.Adam(
        [value.requires_grad_() for value in variables], betas=(0.9, 0.99), eps=1e-12
    )
    for step in range(effort.steps):
        done = (step + 0.5) / effort.steps
        optimizer.param_groups[0]["lr"] = (
            effort.learning_rate * min(1, 10 * done) * (1 + math.cos(math.pi * done)) / 2
        )
        optimizer.zero_grad()
        loss().backward(inputs=variables)
        if all(value.grad is None or value.grad.isfinite().all() for value in variables):
            optimizer.step()
        if advance is not None:
            advance(1 / effort.steps)


def _round_to_own_matrix(stack: MetasurfaceStack, phases: Tensor, scale: str, seed: int) -> Tensor:
    """Round towards the phases' own matrix. The nominal objective would undo the training."""
    phases, recipe = phases.detach().clone(), Recipe()
    problem = FitProblem(stack, stack.matrix(phases, quantize=False), phases, scale)
    round_phases(problem, Rounding(stages=6, beam=8), seed)
    sweep_phases(problem, 3, recipe.annealing, seed)
    return stack.quantize(problem.phases)
