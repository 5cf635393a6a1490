"""The first stage: Adam on all phases at once."""

import math

import torch
from torch import Tensor

from simtorch.solvers.problems.base import Guard, Problem
from simtorch.solvers.recipe import Recipe

# Divergence is looked for after this many steps, because reading a figure makes the CPU wait for a device.
STEPS_PER_CHECK = 20
# The other trained variables move this much slower than the phases.
_OTHER_RATE = 0.2


def adam(problem: Problem, recipe: Recipe) -> torch.optim.Adam:
    """The optimiser, with a group for the phases and one for any other variables."""
    groups = [
        {"params": values} for values in ([problem.phases.requires_grad_()], problem.trained()) if values
    ]
    real = not any(value.is_complex() for value in problem.trained())
    fused = real and problem.phases.device.type in ("cpu", "cuda")
    return torch.optim.Adam(groups, betas=(float(recipe.momentum), 0.99), eps=1e-12, fused=fused or None)


def prepare_step(
    problem: Problem, recipe: Recipe, step: int, optimizer: torch.optim.Optimizer
) -> tuple[Tensor, Tensor]:
    """Set the learning rates and the gradients of Adam step number ``step``. Returns the loss and metric."""
    progress = step / max(recipe.steps, 1)
    rise = min(1.0, (step + 1) / min(20, recipe.steps / 20 + 1))
    phases, *others = optimizer.param_groups
    phases["lr"] = recipe.learning_rate * rise * (1 + math.cos(math.pi * progress)) / 2
    for group in others:
        # Trained on untrained phases, power shares would switch users off for good.
        group["lr"] = _OTHER_RATE * phases["lr"] * min(1.0, 4 * progress) ** 2
    return problem.differentiate(progress < recipe.quantized_share, progress)


def descend(problem: Problem, recipe: Recipe) -> None:
    """Run the Adam stage without a Trainer."""
    guard, optimizer = Guard(problem), adam(problem, recipe)
    with torch.enable_grad():
        for step in range(recipe.steps):
            _, value = prepare_step(problem, recipe, step, optimizer)
            if step % STEPS_PER_CHECK == 0:
                guard.check(float(value))
            optimizer.step()
    guard.check(problem.measure())
