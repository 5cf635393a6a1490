"""What the phase solvers need to know about a design problem."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Self

import torch
from torch import Tensor

from simtorch.nn.layer import MetasurfaceLayer
from simtorch.nn.stack import MetasurfaceStack
from simtorch.solvers.objectives.quadratic import Quadratic, phase_gradient


class Objective(ABC):
    """A batch of problems, each a loss on the matrix of one stack with its own phases ``[..., atoms]``.

    The solvers never read or write the stack's parameters, and never round unless they say so.
    """

    stack: MetasurfaceStack

    @abstractmethod
    def matrix_loss(self, matrix: Tensor) -> Tensor:
        """The loss of each problem, ``[...]``."""

    @abstractmethod
    def quadratic(self, matrix: Tensor) -> Quadratic:
        """A quadratic that lies above the loss, up to a constant, and touches it at ``matrix``."""

    @abstractmethod
    def slack(self, matrix: Tensor, after: Tensor, before: Tensor) -> Tensor:
        """Rows C ``[..., any, atoms]`` such that Γ − Cᴴ·C is the Gauss–Newton curvature of the loss.

        The quadratic holds its auxiliary variables fixed, and so charges for moves that they would absorb.
        """

    def anchored(self, matrix: Tensor) -> Self:
        """The objective with whatever ties its problems together brought up to date at ``matrix``."""
        return self

    def score(self, phases: Tensor) -> Tensor:
        """The true loss of whole designs, in a shape that broadcasts against the batch of problems."""
        return self.loss(phases)

    def chunks(self, phases: Tensor, size: int) -> Iterator[tuple[slice, Self]]:
        """Parts of the first batch axis with about ``size`` problems each, where the problems allow it."""
        yield slice(None), self

    def matrix(self, phases: Tensor) -> Tensor:
        """The stack's matrix at unrounded ``phases``."""
        return self.stack.matrix(phases, quantize=False)

    def loss(self, phases: Tensor) -> Tensor:
        """The loss of each problem at unrounded ``phases``."""
        return self.matrix_loss(self.matrix(phases))

    def linearize(self, phases: Tensor, free: Tensor) -> tuple[Tensor, Tensor]:
        """Gradient ``[..., n]`` and Gauss–Newton matrix ``[..., n, n]`` in the n atoms ``free``."""
        factors = self.stack.transmissions(phases, quantize=False)
        pieces = zip(self.stack.layers, phases.split(self.stack.layer_sizes, -1), factors, strict=True)
        slopes = torch.cat([slope(layer, phase, factor) for layer, phase, factor in pieces], -1)
        afters, befores = zip(*self.stack.factorize(factors), strict=True)
        matrix = (afters[0] * factors[0].unsqueeze(-2)) @ befores[0]

        def take(blocks: list[Tensor]) -> Tensor:
            joined = torch.cat([block.expand(*phases.shape[:-1], -1, -1) for block in blocks], -2)
            return joined.gather(-2, free.unsqueeze(-1).expand(*free.shape, joined.shape[-1]))

        # With dv/dθ folded into `after`, the quadratic's v stands for the change of phase.
        after = (take([block.mT for block in afters]) * slopes.gather(-1, free).unsqueeze(-1)).mT
        before = take(list(befores))
        quadratic = self.quadratic(matrix)
        gradient = phase_gradient(quadratic.pull(after, before, matrix), matrix.new_ones(()))
        slack = self.slack(matrix, after, before)
        slack = torch.cat([slack.real, slack.imag], -2)
        return gradient, (quadratic.gram(after, before).real - slack.mT @ slack).mul_(2)


def slope(layer: MetasurfaceLayer, phase: Tensor, factor: Tensor) -> Tensor:
    """dv/dθ of a layer's cells at ``phase``, where their transmission v is ``factor``."""
    if layer.cell.is_flat:
        return 1j * factor
    with torch.enable_grad():
        phase = phase.detach().requires_grad_()
        (growth,) = torch.autograd.grad(layer.response(phase).abs().log().sum(), phase)
    return (growth + 1j) * factor


def coarseness(stack: MetasurfaceStack) -> float:
    """The largest mean phase step of any layer, in steps of a 6-bit codebook; zero if all are continuous."""
    counts = [len(layer.quantizer.levels) for layer in stack.layers]
    return max((64 / count for count in counts if count), default=0.0)


def better(loss: Callable[[Tensor], Tensor], challenger: Tensor, incumbent: Tensor) -> Tensor:
    """For each problem, the phases with the lower loss. The incumbent wins ties and against NaN."""
    return torch.where((loss(challenger) < loss(incumbent)).unsqueeze(-1), challenger, incumbent)
