"""A design in progress under a user's own loss."""

import math
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from simtorch.errors import InputError
from simtorch.nn.precision import moved_to
from simtorch.solvers.objectives.autodiff import AutodiffObjective, Loss, over_trials
from simtorch.solvers.problems.base import Problem
from simtorch.solvers.tunable import Tunable

_SETTLING_STEPS = 20
# Adam trains under this part of the error that plain rounding would add. Error feedback removes the rest.
_NOISE = 0.35


def extra_tensors(extra: Tensor | Iterable[Tensor]) -> list[Tensor]:
    """The tensors to train beside the phases, checked."""
    tensors = [extra] if isinstance(extra, Tensor) else list(extra)
    for index, tensor in enumerate(tensors):
        if not (isinstance(tensor, Tensor) and tensor.is_leaf and tensor.requires_grad):
            raise InputError(
                f"extra[{index}] must be a parameter, or a tensor created with requires_grad=True"
            )
    return list(dict.fromkeys(tensors))


class LossProblem(Problem):
    """Lower ``loss``, in the phases and in the ``extra`` tensors that it reads.

    The problem works on copies of those tensors, and copies their values back before it calls the loss.
    """

    metric, sense = "loss", -1

    def __init__(
        self, stack: Tunable, loss: Loss, phases: Tensor, extra: Sequence[Tensor] = (), warm: bool = False
    ) -> None:
        super().__init__(stack, phases)
        self._loss, self._extra = loss, list(extra)
        self.others = {f"extra_{index}": tensor.detach().clone() for index, tensor in enumerate(extra)}
        with torch.no_grad():
            matrix = stack.matrix(phases, quantize=False)
        self._objective = AutodiffObjective(stack, over_trials(loss, matrix))
        if self._extra:
            self._check_extra(matrix)
        counts = stack.state_counts()
        self._spread = torch.where(counts > 0, _NOISE * math.tau / counts, 0)
        self._start = self.state() if warm else None

    @torch.enable_grad()
    def _check_extra(self, matrix: Tensor) -> None:
        total = self._loss(matrix.requires_grad_()).sum()
        for index, slope in enumerate(
            torch.autograd.grad(total, self._extra, allow_unused=True, retain_graph=True)
        ):
            if slope is None:
                raise InputError(f"the loss does not read extra[{index}], so it cannot be trained")
        before = total.detach()
        with torch.no_grad():
            for tensor in self._extra:
                tensor.add_(
                    0.1 * torch.arange(1, tensor.numel() + 1, device=tensor.device).view(tensor.shape).sin()
                )
            stale = self._loss(matrix).sum() == before
            self._show_extra()
        if stale and any(slope.any() for slope in torch.autograd.grad(total, self._extra)):
            raise InputError(
                "the loss uses values computed from extra beforehand; compute them inside the loss"
            )

    def _show_extra(self) -> None:
        for tensor, value in zip(self._extra, self.others.values(), strict=True):
            tensor.detach().copy_(value.detach())

    def objective(self) -> AutodiffObjective:
        self._show_extra()
        return self._objective

    def trained(self) -> list[Tensor]:
        return list(self.others.values())

    def differentiate(self, quantize: bool, progress: float) -> tuple[Tensor, Tensor]:
        self._show_extra()
        phases = self.phases
        if self.stack.coarseness and not quantize:
            # A design that bears some noise bears rounding too. The mirror image cancels the noise's
            # gradient.
            draws = torch.Generator().manual_seed(round(progress * 2**31))
            noise = torch.rand(phases.shape, generator=draws, dtype=torch.float32, device="cpu") - 0.5
            noise = moved_to(noise, phases) * self._spread
            phases = torch.stack([phases + noise, phases - noise])
        losses = self._objective.matrix_loss(self.stack.matrix(phases, quantize=quantize))
        slopes = torch.autograd.grad(losses.sum(), [self.phases, *self._extra])
        for variable, slope in zip([self.phases, *self.trained()], slopes, strict=True):
            variable.grad = slope.contiguous()
        return losses.detach().mean(), losses.detach().mean()

    @torch.no_grad()
    def losses(self, quantize: bool = True) -> Tensor:
        """The loss of each design."""
        self._show_extra()
        return self._loss(self.stack.matrix(self.phases, quantize=quantize))

    def measure(self, quantize: bool = True) -> float:
        return float(self.losses(quantize).mean())

    def settle(self) -> None:
        if self._extra:
            before = self.state()
            self._tune_extra()
            self._keep_if_better(before)
        if self._start is not None:
            self._keep_if_better(self._start)

    def _tune_extra(self) -> None:
        matrix = self.stack.matrix(self.phases.detach()).detach()
        size = self.losses().abs().mean().clamp(min=torch.finfo(self.phases.dtype).tiny)
        optimizer = torch.optim.LBFGS(self._extra, max_iter=_SETTLING_STEPS, line_search_fn="strong_wolfe")
        kept = [tensor.grad for tensor in self._extra]

        def closure() -> Tensor:
            total = self._loss(matrix).sum() / size
            for tensor, slope in zip(self._extra, torch.autograd.grad(total, self._extra), strict=True):
                tensor.grad = slope.contiguous()
            return total.detach()

        optimizer.step(closure)
        for tensor, value, slope in zip(self._extra, self.trained(), kept, strict=True):
            value.detach().copy_(tensor.detach())
            tensor.grad = slope

    def _keep_if_better(self, rival: dict[str, Tensor]) -> None:
        """Go back to ``rival`` unless this state beats it: design by design, if none share a tensor."""
        own, batch = self.state(), self.phases.shape[:-1]
        losses = self.losses(), self.fork(rival).losses()
        wins = losses[0] < losses[1]
        if all(value.shape[: len(batch)] == batch for value in own.values()):
            mixed = {
                name: torch.where(
                    wins.view(*batch, *[1] * (value.ndim - len(batch))) if value.ndim else wins,
                    value,
                    rival[name],
                )
                for name, value in own.items()
            }
            self.restore(mixed)
            if torch.allclose(self.losses(), torch.where(wins, *losses)):
                return
        self.restore(own if losses[0].sum() < losses[1].sum() else rival)

    def export(self) -> None:
        super().export()
        self._show_extra()
