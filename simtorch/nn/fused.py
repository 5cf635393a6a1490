"""The forward pass of a plain stack as one node of autograd, with one pass of trigonometry.

On small planes a layer's bookkeeping costs more than its matrix product, and on large ones autograd's
temporaries do. Any other stack, and any transform that must see each operation, takes the layers in turn.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from simtorch.nn.cascade import Cascade, Step
from simtorch.nn.diffraction import Diffraction
from simtorch.nn.layer import MetasurfaceLayer
from simtorch.nn.phases import Layers, Phases
from simtorch.nn.precision import as_field
from simtorch.optics.fft import is_traced


def can_fuse(modules: Sequence[Any]) -> bool:
    """Whether these are our own layers behind diffraction, with nothing watching them."""
    if len(modules) < 2 or is_traced() or nn.modules.module._has_any_global_hook():
        return False
    for layer in modules:
        # A module's attributes are slow to look up, so its children are taken from where it keeps them.
        children = layer._modules
        if not (
            _is_plain(layer, MetasurfaceLayer)
            and len(children) == 2
            and _is_plain(children["hop"], Diffraction)
        ):
            return False
    return True


def _is_plain(module: nn.Module, kind: type) -> bool:
    hooks = (
        module._forward_hooks
        or module._forward_pre_hooks
        or module._backward_hooks
        or module._backward_pre_hooks
    )
    return type(module) is kind and not hooks and "forward" not in vars(module)


def fused_forward(layers: Sequence[Any], field: Tensor, phases: Phases | None) -> Tensor:
    """What calling ``layers`` in turn gives."""
    every = Layers(layers)
    factors = every.joined_transmission(phases)
    hops = [layer._modules["hop"] for layer in layers]
    field = as_field(field, hops[0].num_inputs, factors.dtype)
    if not (torch.is_grad_enabled() and (field.requires_grad or factors.requires_grad)):
        return _cascade(hops, field).propagate(factors.split(every.layer_sizes, -1), field)
    return _Fused.apply(field, factors, hops, every.layer_sizes)


def _cascade(hops: Sequence[Diffraction], like: Tensor) -> Cascade:
    return Cascade([Step(hop.forward, True) for hop in hops], like)


class _Fused(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, field: Tensor, factors: Tensor, hops: Sequence[Diffraction], sizes: list[int]
    ) -> Tensor:
        walk, arrivals = _cascade(hops, field).walk(factors.split(sizes, -1), field, bundled=False), []
        for arriving in walk:
            arrivals.append(arriving)
            leaving = next(walk)
        ctx.hops, ctx.sizes = hops, sizes
        ctx.save_for_backward(field, factors, *arrivals)
        return leaving

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, Tensor | None, None, None]:
        field, factors, *arrivals = ctx.saved_tensors
        pieces = factors.split(ctx.sizes, -1)
        if torch.is_grad_enabled():
            # A second derivative needs the graph behind the fields, which the first did without.
            arrivals = list(_cascade(ctx.hops, field).walk(pieces, field, bundled=False))[::2]
        # The conjugate of a gradient goes back through plain transposes.
        rows, sums = grad.conj().resolve_conj(), []
        for index in reversed(range(len(pieces))):
            sums.append((rows * arrivals[index]).sum_to_size(pieces[index].shape))
            if index or ctx.needs_input_grad[0]:
                rows = ctx.hops[index].transposed(rows * pieces[index])
        by_field = rows.sum_to_size(field.shape).conj().resolve_conj() if ctx.needs_input_grad[0] else None
        return by_field, torch.cat(sums[::-1], -1).conj().resolve_conj(), None, None
