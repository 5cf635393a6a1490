"""The standard planar SIM of An et al. (ICC 2023), and plain Adam on it."""

import math
from collections.abc import Callable, Sequence

import torch

import simtorch as st

WAVELENGTH = 299_792_458 / 28e9
FEEDS, ATOMS = st.Grid(4, 1, WAVELENGTH / 2), st.Grid(10, 10, WAVELENGTH / 2)


def planar_stack(layers: int, count: int, bits: int | None = None) -> st.MetasurfaceStack:
    """``count`` designs of a stack five wavelengths thick."""
    gap, sources = 5 * WAVELENGTH / layers, [FEEDS] + [ATOMS] * (layers - 1)
    return st.MetasurfaceStack(
        *(
            st.MetasurfaceLayer(source, ATOMS, gap, WAVELENGTH, bits, batch_shape=(count,))
            for source in sources
        )
    )


def planar_link(count: int, accounting: str, seed: int = 0) -> st.Link:
    """``count`` draws of sinc-correlated Rayleigh fading to four users at growing distances."""
    places = ATOMS.positions()
    powers, modes = torch.linalg.eigh(torch.sinc(2 * torch.cdist(places, places) / WAVELENGTH))
    root = (modes * powers.clamp(min=0).sqrt()) @ modes.mT
    distances = ((10 - 5 * WAVELENGTH) ** 2 + 2 * (10 * torch.arange(1, 5).double()) ** 2).sqrt()
    gains = WAVELENGTH / (4 * math.pi) * distances ** (-3.5 / 2)
    fading = torch.randn(
        count, 4, ATOMS.size, dtype=torch.complex128, generator=torch.Generator().manual_seed(seed)
    )
    channel = gains[:, None] * (fading @ root.cdouble())
    return st.Link.narrowband(channel, st.dbm_to_watts(15), st.dbm_to_watts(-104), accounting=accounting)


def plain_adam(
    stack: st.MetasurfaceStack,
    loss: Callable[[torch.Tensor], torch.Tensor],
    rate: float,
    extra: Sequence[torch.Tensor] = (),
) -> torch.Tensor:
    """The loss after 1,000 straight-through Adam steps from random phases, at a falling learning ``rate``."""
    stack.set_phases(math.tau * torch.rand(stack.phases().shape, generator=torch.Generator().manual_seed(0)))
    optimizer = torch.optim.Adam([{"params": stack.parameters()}, {"params": extra, "lr": 0.01}], rate)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 1000)
    for _ in range(1000):
        optimizer.zero_grad()
        loss(stack.matrix()).sum().backward()
        optimizer.step()
        schedule.step()
    return loss(stack.matrix()).detach()
