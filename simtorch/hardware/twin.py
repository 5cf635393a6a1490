"""What a calibration found, and the twin that it makes of a stack."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from simtorch.errors import InputError
from simtorch.nn.calibrated import CalibratedHop, Deviation
from simtorch.nn.hop import Hop
from simtorch.nn.layer import MetasurfaceLayer
from simtorch.nn.linearity import uncompiled
from simtorch.nn.stack import MetasurfaceStack, hop_of
from simtorch.values import storable

# An atom that follows its command by less than this, against the typical atom of its stack, is stuck.
_STUCK_BELOW = 0.3


@storable
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Calibration:
    """The errors of one device, as ``twin.calibration`` holds them. Tensors are double, on the CPU.

    Responses fix only what they depend on. A factor common to a layer trades with the cables and with that
    layer's gap, and the last layer's gains with the output cables, so read those figures together.

    Attributes:
        shifts: How far each part's plane has moved against the plane before it, ``[parts, 3]``, metres.
        scale: With ``offset``, each atom gives scale · v + offset for a command v; ``[*branches, atoms]``.
        input_gains: Of the cables, complex ``[*branches, inputs]``; likewise ``output_gains``.
        held_out_db: NMSE against probes that the fit had not seen. It includes their noise.
        fitted_db: NMSE against the probes that it had seen.
        nominal_db: NMSE of the nominal stack, behind the best cable gains.
    """

    shifts: Tensor
    scale: Tensor
    offset: Tensor
    input_gains: Tensor
    output_gains: Tensor
    held_out_db: float
    fitted_db: float
    nominal_db: float

    @property
    def stuck(self) -> Tensor:
        """Which atoms hardly follow their command, ``[*branches, atoms]``."""
        return self.scale.abs() < _STUCK_BELOW * self.scale.abs().median()

    def apply_to(self, model: nn.Module) -> None:
        """Make a stack, a SIM₁ or a modulator the twin, in place. Its phases stay as they are."""
        stacks = list(_outermost(uncompiled(model)))
        if not stacks:
            raise InputError(f"a {type(model).__name__} holds no stack to make a twin of")
        for stack in stacks:
            self._check_fits(stack)
        # The slots of a modulator are one piece of hardware, and share their hops.
        hops: dict[tuple[int, Hop], Hop] = {}
        for stack in stacks:
            make_nominal(stack)
            self._build(stack, hops)

    def _check_fits(self, stack: MetasurfaceStack) -> None:
        stack.check_linear()
        steps, branches = stack.cascade().steps, self.scale.shape[:-1]
        check_calibrable(stack, branches)
        ours = [
            len(self.shifts),
            *(each.shape[-1] for each in (self.scale, self.input_gains, self.output_gains)),
        ]
        theirs = [
            len(list(stack.parts())),
            sum(stack.layer_sizes),
            steps[0].hop.num_inputs,
            steps[-1].hop.num_outputs,
        ]
        if ours != theirs:
            raise InputError(
                f"this calibration is for another stack: its parts, atoms, inputs and outputs are {ours}, "
                f"and this one's are {theirs}"
            )

    def _build(self, stack: MetasurfaceStack, hops: dict[tuple[int, Hop], Hop]) -> None:
        places, branched = list(_places(stack)), self.scale.ndim > 1
        atoms = zip(*(each.split(stack.layer_sizes, -1) for each in (self.scale, self.offset)), strict=True)
        for index, (owner, name, part) in enumerate(places):
            inputs = self.input_gains if index == 0 else None
            outputs = self.output_gains if index == len(places) - 1 else None
            if isinstance(part, Hop):
                owner.add_module(name, CalibratedHop(part, self.shifts[index], inputs, outputs))
                continue
            if (key := (index, part.hop)) not in hops:
                hops[key] = CalibratedHop(part.hop, self.shifts[index], None if branched else inputs)
            scale, offset = (each if outputs is None else each * outputs for each in next(atoms))
            part.hop = hops[key]
            part.deviate(Deviation(scale, offset, inputs if branched else None))
        stack.calibration = self

    def __repr__(self) -> str:
        return (
            f"Calibration(held out {self.held_out_db:.1f} dB, fitted {self.fitted_db:.1f} dB, "
            f"nominal {self.nominal_db:.1f} dB, {int(self.stuck.sum())} of {self.scale.numel()} atoms stuck)"
        )


def check_calibrable(stack: MetasurfaceStack, branches: torch.Size) -> None:
    """Refuse a stack that could not hold errors for each of its atoms in these ``branches``."""
    parts, layers = list(stack.parts()), stack.layers
    if not layers or len(set(layers)) < len(layers):
        raise InputError("a twin needs at least one layer, and no layer twice: each has errors of its own")
    if not branches:
        return
    if (batch := stack.phases().shape[:-1])[-len(branches) :] != branches:
        raise InputError(
            f"these probes are for separate branches {list(branches)}, and the stack's batch_shape, "
            f"{list(batch)}, does not end in them; for one device give phases [probes, atoms]"
        )
    if parts[0] is not layers[0] or parts[-1] is not layers[-1]:
        raise InputError("a stack of separate branches must begin and end with a layer to be calibrated")


def make_nominal(stack: MetasurfaceStack) -> None:
    """Take an earlier calibration out of a stack."""
    for owner, name, part in list(_places(stack)):
        owner.calibration = stack.calibration = None
        if isinstance(part, MetasurfaceLayer):
            part.deviate(None)
            owner, name = part, "hop"
        if isinstance(hop := hop_of(part), CalibratedHop):
            owner.add_module(name, hop.nominal)


def _places(stack: MetasurfaceStack) -> Iterator[tuple[Any, str, Any]]:
    """Each part, with the stack that holds it and its name there."""
    for name, module in stack._modules.items():
        yield from _places(module) if isinstance(module, MetasurfaceStack) else [(stack, name, module)]


def _outermost(module: nn.Module) -> Iterator[MetasurfaceStack]:
    if isinstance(module, MetasurfaceStack):
        yield module
        return
    for child in module.children():
        yield from _outermost(child)
