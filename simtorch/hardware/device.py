"""A model as it might be built: imperfections attached to its stacks."""

from collections.abc import Iterable
from typing import Self

import torch
from torch import Tensor, nn

from simtorch.errors import InputError, check_count
from simtorch.hardware.draw import Faults, hop_of
from simtorch.hardware.impairments import Imperfections
from simtorch.nn.diffraction import Diffraction
from simtorch.nn.modulators.sim2 import SIM2, IdealModulator, WaveModulator
from simtorch.nn.sim1 import SIM1
from simtorch.nn.stack import MetasurfaceStack, Phases
from simtorch.nn.transmitter import Transmitter


class Device:
    """Attaches one draw of ``imperfections`` to a model, until :meth:`detach` or the end of a ``with``.

    The model's ``forward``, ``matrix`` and ``operator`` then describe that draw, and stay differentiable.
    Its parameters and ``state_dict`` are untouched. Jitter, settling and bandwidth need the order of the
    slots, so they act in a modulator's own methods and not in those of its stacks.

    Args:
        model: A stack, SIM₁, a modulator or a transmitter. An ideal modulator stays ideal.
        imperfections: Their sizes.
        seed: A number or a ``torch.Generator``. The global generator is never used.

    Attributes:
        faults: The current errors of each physical stack, SIM₁'s first.
    """

    def __init__(
        self, model: nn.Module, imperfections: Imperfections, seed: int | torch.Generator = 0
    ) -> None:
        self.faults: list[Faults] = []
        self._stacks: list[tuple[MetasurfaceStack, Faults]] = []
        for module in (model.sim1, model.sim2) if isinstance(model, Transmitter) else (model,):
            if not isinstance(module, IdealModulator):
                self._add(module, imperfections)
        self.redraw(seed)
        for stack, faults in self._stacks:
            stack.faults = faults

    def _add(self, module: nn.Module, imperfections: Imperfections) -> None:
        stack = module.stack if isinstance(module, SIM1 | WaveModulator) else module
        if not isinstance(stack, MetasurfaceStack):
            raise InputError(
                f"expected a stack, SIM1, a modulator or a Transmitter, got {type(module).__name__}"
            )
        scatters = imperfections.reflection or imperfections.mutual_coupling
        parts = stack._linear_parts() if scatters else list(stack._parts())
        gaps = [hop.geometry.gap for hop in map(hop_of, parts) if isinstance(hop, Diffraction)]
        if gaps and imperfections.gap_error > min(gaps) / 3:
            raise InputError(
                f"gap_error must be at most a third of the smallest gap, {min(gaps):.3g} m; "
                f"got {imperfections.gap_error!r} m"
            )
        # Slots and realisations are settings of the same atoms. SIM₁'s branches are different atoms.
        branches = (module.num_subcarriers,) if isinstance(module, SIM1) else ()
        slots = module.num_subcarriers + module.cp_length if isinstance(module, WaveModulator) else 0
        upstream = self.faults[-1] if self.faults else None
        faults = Faults(imperfections, (*branches, sum(stack.layer_sizes)), len(parts), slots, upstream)
        stacks = module._body() if isinstance(module, SIM2) else [stack]
        if any(stack.faults is not None for stack in stacks):
            raise InputError("the model already has a Device; detach it, or combine the imperfections in one")
        self.faults.append(faults)
        self._stacks += [(stack, faults) for stack in stacks]

    def redraw(self, seed: int | torch.Generator | None = None) -> None:
        """Draw new errors: from ``seed``, or else the next ones from the generator in use."""
        if isinstance(seed, torch.Generator):
            self._generator = seed
        elif seed is not None:
            check_count("seed", seed, minimum=0, maximum=2**64 - 1)
            self._generator = torch.Generator().manual_seed(int(seed))
        for faults in self.faults:
            faults.redraw(self._generator)

    def detach(self) -> None:
        """Make the model nominal again."""
        for stack, faults in self._stacks:
            if stack.faults is faults:
                stack.faults = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.detach()


def wideband_matrix(
    stack: MetasurfaceStack,
    frequencies: Tensor | Iterable[float],
    phases: Phases | None = None,
    *,
    quantize: bool = True,
) -> Tensor:
    """A stack's operator over frequency with one set of phases, an attached :class:`Device` included.

    At 0 it is ``stack.matrix()``. A path of length r turns as exp(−j2πfr / c): a positive delay in the
    channel's convention.

    Args:
        stack: Layers and hops.
        frequencies: Baseband frequencies f, hertz.
        phases: As for :meth:`MetasurfaceStack.matrix`, like ``quantize``.

    Returns:
        ``[..., frequencies, outputs, inputs]``.
    """
    parts, factors = stack._linear_parts(), stack.transmissions(phases, quantize=quantize)
    faults = stack.faults
    if faults is None:
        faults = Faults(Imperfections(), (sum(stack.layer_sizes),), len(parts))
        faults.redraw(torch.Generator())
    matrices = [faults.matrix(parts, factors, frequency=float(frequency)) for frequency in frequencies]
    if not matrices:
        raise InputError("frequencies must hold at least one value")
    return torch.stack(matrices, -3)
