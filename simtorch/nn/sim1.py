"""The precoder."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from simtorch.errors import InputError, check_count
from simtorch.nn.build import StackSpec, build_hops, build_stack
from simtorch.nn.phases import Phases
from simtorch.nn.precision import WaveModule
from simtorch.values import storable


@storable
class SIM1(WaveModule):
    """Symbol loading, power loading and block-diagonal precoding: x[k] = P[k] · √(feed_gain · ρ[k]) · s[k].

    Each subcarrier has an isolated branch, one row of atoms a layer: users → width → … → width → ports.
    All branches share one geometry, so they are one :class:`MetasurfaceStack` with batched phases.

    Args:
        num_users: Streams U.
        num_ports: Transmit ports N.
        num_subcarriers: Branches K.
        spec: The hardware; by default the paper's 7 layers of width 10 at 6 bits.
        num_realizations: Hold one design for each of so many channels, on an axis before the subcarriers.

    Attributes:
        stack: The branches. Phases are ``[(realizations,) subcarriers, atoms]``.
        power_loading: Buffer ρ ``[(realizations,) subcarriers, users]``, watts; ones when built.
        feed_gain: Buffer ``[(realizations)]``, a linear power gain; one when built.
    """

    power_loading: Tensor
    feed_gain: Tensor

    def __init__(
        self,
        num_users: int,
        num_ports: int,
        num_subcarriers: int,
        spec: StackSpec | None = None,
        *,
        num_realizations: int | None = None,
    ) -> None:
        super().__init__()
        check_count("num_ports", num_ports)
        check_count("num_users", num_users, maximum=num_ports)
        check_count("num_subcarriers", num_subcarriers)
        if num_realizations is not None:
            check_count("num_realizations", num_realizations)
        self.num_users, self.num_ports, self.num_subcarriers = num_users, num_ports, num_subcarriers
        self.spec = spec = spec or StackSpec(layers=7)
        designs = () if num_realizations is None else (num_realizations,)
        widths = [num_users, *[spec.width] * (spec.layers - 1), num_ports]
        hops = build_hops(spec, [(width, 1) for width in widths])
        self.stack = build_stack(spec, hops, (*designs, num_subcarriers))
        self.register_buffer("power_loading", self._like.new_ones(*designs, num_subcarriers, num_users))
        self.register_buffer("feed_gain", self._like.new_ones(designs))

    def matrix(self, phases: Phases | None = None) -> Tensor:
        """The precoding blocks P[k], ``[..., subcarriers, ports, users]``, without the power loading."""
        return self.stack.matrix(phases)

    def at_tones(self, frequencies: Sequence[float], phases: Phases | None = None) -> Tensor:
        """:meth:`matrix` with each branch at a baseband frequency of its own, in hertz."""
        self.stack.check_linear()
        factors, blocks = self.stack.transmissions(phases), []
        for branch, frequency in enumerate(frequencies):
            part = slice(branch, branch + 1)
            cascade = self.stack.cascade(frequency).select(part, [self.num_subcarriers])
            blocks.append(
                cascade.matrix(
                    [
                        factor.expand(*factor.shape[:-2], len(frequencies), -1)[..., part, :]
                        for factor in factors
                    ]
                )
            )
        return torch.cat(blocks, -3)

    def forward(
        self, symbols: Tensor, phases: Phases | None = None, power_loading: Tensor | None = None
    ) -> Tensor:
        """Map ``[..., subcarriers, users]`` to ``[..., subcarriers, ports]``.

        ``phases`` and ``power_loading`` replace the module's own, so that a network can predict them.
        """
        return self.stack(self.loaded(symbols, power_loading), phases)

    def loaded(self, symbols: Tensor, power_loading: Tensor | None = None) -> Tensor:
        """The symbols as the feeds send them."""
        if symbols.shape[-2:] != (self.num_subcarriers, self.num_users):
            raise InputError(
                f"expected symbols of shape [..., {self.num_subcarriers}, {self.num_users}], "
                f"got {list(symbols.shape)}"
            )
        power_loading = self.power_loading if power_loading is None else power_loading
        power = power_loading * self.feed_gain[..., None, None]
        # The square root's slope is infinite at zero, and water-filling does switch streams off.
        off = power == 0
        return symbols * power.masked_fill(off, 1).sqrt().masked_fill(off, 0)

    def _arguments(self) -> dict[str, Any]:
        sizes = {name: getattr(self, name) for name in ("num_users", "num_ports", "num_subcarriers", "spec")}
        return sizes | {"num_realizations": len(self.feed_gain) if self.feed_gain.ndim else None}
