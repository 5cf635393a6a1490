"""Fits in progress: a stack to a matrix, and a modulator to the IDFT."""

import math

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from simtorch.errors import InputError
from simtorch.link.rate import decibels
from simtorch.nn.hop import as_tensor
from simtorch.nn.modulators.ofdm import ideal_operator
from simtorch.nn.modulators.wave import WaveModulator
from simtorch.nn.precision import moved_to
from simtorch.solvers.objectives.operator import FastTrainingLoss, OperatorObjective, nmse, output_gains
from simtorch.solvers.problems.base import Problem
from simtorch.solvers.problems.loss import LossProblem
from simtorch.solvers.tunable import Tunable


class FitProblem(Problem):
    """Fit a stack to ``target``. See :func:`simtorch.fit_operator`."""

    metric, sense = "nmse_db", -1

    def __init__(
        self,
        stack: Tunable,
        target: Tensor | ArrayLike,
        phases: Tensor,
        scale: str = "row",
        throughput_weight: float | None = None,
    ) -> None:
        super().__init__(stack, phases)
        target = moved_to(as_tensor("target", target).detach(), stack.cascade.like).clone()
        self._objective = OperatorObjective(stack, target, scale)
        self._check_target()
        # By default, the variance that rounding adds to a phase, up to where more stops helping.
        rounding_noise = min((stack.coarseness * math.tau / 64) ** 2 / 12, 0.1)
        self.throughput_weight = rounding_noise if throughput_weight is None else throughput_weight
        self._fast = None
        if FastTrainingLoss.suits(self._objective, phases):
            self._fast = FastTrainingLoss(self._objective, len(phases), self.throughput_weight)

    @torch.no_grad()
    def _check_target(self) -> None:
        target, shape = self._objective.target, self._objective.matrix(self.phases).shape
        if target.shape not in (shape, shape[-2:]):
            raise InputError(f"expected a target of shape {list(shape)}, got {list(target.shape)}")
        if not target.isfinite().all() or not target.abs().amax((-2, -1)).all():
            raise InputError("the target must be finite and not all zero")

    def objective(self) -> OperatorObjective:
        return self._objective

    def differentiate(self, quantize: bool, progress: float) -> tuple[Tensor, Tensor]:
        if self._fast is not None:
            loss, errors = self._fast(self.phases, quantize)
        else:
            matrix = self.stack.matrix(self.phases, quantize=quantize)
            loss, errors = self._objective.training_loss(matrix, self.throughput_weight)
            (self.phases.grad,) = torch.autograd.grad(loss, self.phases)
        return loss.detach(), 10 * errors.mean().clamp(min=1e-30).log10()

    @torch.no_grad()
    def measure(self, quantize: bool = True) -> float:
        return decibels(self._objective.matrix_loss(self.stack.matrix(self.phases, quantize=quantize)).mean())

    @torch.no_grad()
    def gains(self) -> Tensor:
        """β of the rounded design, ``[..., outputs]``."""
        return self._objective.gains(self.stack.matrix(self.phases))


class ModulatorProblem(FitProblem):
    """Fit a modulator's free slots to the IDFT. Its figure and its β cover all K slots."""

    def __init__(
        self,
        modulator: WaveModulator,
        stack: Tunable,
        phases: Tensor,
        throughput_weight: float | None = None,
        target: Tensor | ArrayLike | None = None,
        scale: str = "row",
    ) -> None:
        modulator.check_linear()
        self.modulator, rows = modulator, idft_rows(modulator)
        super().__init__(
            stack, rows[: len(phases)] if target is None else target, phases, scale, throughput_weight
        )
        # A target of the caller's is for the fitted slots, and says nothing of the others.
        self._ideal = rows if target is None else self._objective.target.expand(len(phases), -1, -1)
        self.measure()

    def _body(self, quantize: bool) -> Tensor:
        matrix = self.modulator.matrix(self.stack.with_frozen(self.phases), quantize=quantize)
        return matrix[self.modulator.cp_length :][: len(self._ideal)]

    @torch.no_grad()
    def measure(self, quantize: bool = True) -> float:
        body = self._body(quantize)
        gains = shared_gains(body, self._ideal, len(self.phases), self._objective.scale).repeat(
            len(body) // len(self.phases), 1
        )
        return decibels(nmse(gains.unsqueeze(-1) * body, self._ideal).mean())

    def fitted_slots_db(self) -> float:
        """The NMSE of the fitted slots alone."""
        return super().measure()

    @torch.no_grad()
    def gains(self) -> Tensor:
        return shared_gains(self._body(True), self._ideal, len(self.phases), self._objective.scale)

    def export(self) -> None:
        super().export()
        self.modulator.set_beta(self.gains())


class CombinerProblem(LossProblem):
    """Design a modulator for its own loss. Its β is one gain that makes up for the light that it loses."""

    def __init__(self, modulator: WaveModulator, stack: Tunable, phases: Tensor) -> None:
        modulator.check_linear()
        super().__init__(stack, modulator.design_loss, phases)
        self._modulator = modulator

    def export(self) -> None:
        super().export()
        self._modulator.set_beta(best_beta(self._modulator))


@torch.no_grad()
def best_beta(modulator: WaveModulator) -> Tensor:
    """β ``[fitted slots, ports]`` for a modulator's present phases."""
    body, ideal = modulator.matrix()[modulator.cp_length :], idft_rows(modulator)
    gains = shared_gains(body, ideal, len(modulator.phases()))
    if modulator.fits_idft:
        return gains
    return torch.ones_like(gains) * ideal.norm() / body.norm().clamp(min=torch.finfo(gains.dtype).tiny ** 0.5)


def idft_rows(modulator: WaveModulator) -> Tensor:
    """What the K slots after a modulator's prefix should do, in its precision."""
    like = modulator.stack.like()
    return ideal_operator(
        modulator.num_ports, modulator.num_subcarriers, dtype=like.dtype, device=like.device
    )


def shared_gains(body: Tensor, ideal: Tensor, num_fitted: int, scale: str = "row") -> Tensor:
    """Least-squares β ``[fitted slots, ports]``, each over all of the K slots that use it."""
    body, ideal = (
        each.unflatten(0, (-1, num_fitted)).permute(1, 2, 0, 3).flatten(2) for each in (body, ideal)
    )
    return output_gains(body, ideal, scale)
