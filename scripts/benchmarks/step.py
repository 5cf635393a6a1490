"""One training step of the paper's SIM₂."""

import statistics
import time
from collections.abc import Callable
from typing import Any

import torch
from lightning import Callback

from benchmarks.measure import Rows, side_by_side
from simtorch import SIM2, Recipe, ideal_operator
from simtorch.training import OperatorFit
from simtorch.training.trainer import STEPS_PER_BATCH, train

PORTS, SUBCARRIERS, CP = 6, 16, 4


def _literal_step(sim2: SIM2) -> Callable[[], None]:
    """The paper's equations as printed: a loop over slots, with diagonal matrices."""
    hops, ideal = [layer.diffraction for layer in sim2[0]], ideal_operator(PORTS, SUBCARRIERS, CP)
    phases = [[torch.rand(len(hop), requires_grad=True) for hop in hops] for _ in ideal]
    optimizer = torch.optim.Adam([phase for slot in phases for phase in slot])

    def step() -> None:
        optimizer.zero_grad()
        loss = torch.zeros(())
        for slot, target in zip(phases, ideal, strict=True):
            matrix = torch.eye(PORTS * SUBCARRIERS, dtype=torch.complex64)
            for hop, phase in zip(hops, slot, strict=True):
                matrix = torch.diag(torch.exp(1j * phase)) @ hop @ matrix
            beta = (target * matrix.conj()).sum(-1) / matrix.abs().square().sum(-1)
            loss = loss + (torch.diag(beta) @ matrix - target).abs().square().sum()
        loss.backward()
        optimizer.step()

    return step


def _bare_products(sim2: SIM2) -> Callable[[], None]:
    """The matrix products that a step cannot do without: one forward and one backward for each hop."""
    hops = [layer.diffraction for layer in sim2[0]][::-1]
    distinct = {hop: hop.mH.contiguous() for hop in set(hops)}
    adjoints = [distinct[hop] for hop in hops[::-1]]
    start = torch.randn(SUBCARRIERS * PORTS, PORTS, dtype=torch.complex64)

    def products() -> None:
        rows = start
        for matrix in (*hops, *adjoints):
            rows = rows @ matrix

    return products


class _Clock(Callback):
    """Times whole turns of Lightning's loop."""

    def __init__(self) -> None:
        self.times: list[float] = []

    def on_train_batch_end(self, *_: Any, **__: Any) -> None:
        self.times.append(time.perf_counter())

    def mean_step(self) -> float:
        # The last turn also exports the design.
        return (self.times[-2] - self.times[0]) / (len(self.times) - 2) / STEPS_PER_BATCH


def training_step() -> Rows:
    """The step of `simtorch run`, with its quantiser, optimiser and Trainer."""
    sim2, rounds = SIM2(PORTS, SUBCARRIERS, CP), []
    literal, bare = _literal_step(sim2), _bare_products(sim2)
    for _ in range(15):
        clock = _Clock()
        train(
            OperatorFit(sim2), Recipe(steps=250, newton_steps=0, rounding=None, sweeps=0), callbacks=[clock]
        )
        hundred_bare = side_by_side(lambda: [bare() for _ in range(100)], repeats=1)[0]
        rounds.append((clock.mean_step(), hundred_bare / 100, side_by_side(literal, repeats=2)[0]))
    ours, floor, slow = (statistics.median(times) for times in zip(*rounds, strict=True))
    yield (
        "SIM2 training step, against the equations as printed",
        f"{slow / ours:.0f} × faster ({ours * 1e3:.1f} ms)",
    )
    yield (
        "SIM2 training step, over its bare matrix products",
        f"{ours / floor:.2f} × ({floor * 1e3:.1f} ms bare)",
    )
