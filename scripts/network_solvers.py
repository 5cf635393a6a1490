"""Each solver on a stack of coupled dipoles at each bit depth, beside its design without reflections.

Usage: python scripts/network_solvers.py
"""

import math

import torch

import simtorch as st

# In wavelengths. At so small a gap the reflections are strong.
FEEDS, ATOMS, LAYERS, GAP = st.Grid(2, 1, 0.5), st.Grid(4, 4, 0.5), 3, 0.1


class Trial:
    """Random channels for the sum rate at equal power, or random targets for ``fit_operator``."""

    def __init__(self, solver, bits, atoms=ATOMS, channels=8, recipe=None, seed=0):
        self.solver, self.bits, self.atoms, self.recipe = solver, bits, atoms, recipe
        generator = torch.Generator().manual_seed(seed)
        self.target = torch.randn(
            channels, atoms.size, FEEDS.size, dtype=torch.complex64, generator=generator
        )
        self.link = st.Link.narrowband(self.target.mT, 1.0, 1e-3, accounting="injected")

    def stack(self, batched=True):
        shape = self.target.shape[:1] if batched else ()
        return st.dipole_stack(FEEDS, self.atoms, LAYERS, GAP, 1.0, self.bits, batch_shape=shape)

    def loss(self, matrix):
        """The NMSE of a fit, and else minus the sum rate."""
        if self.solver != "fit_operator":
            return -self.link.sum_rate(matrix, torch.ones(len(self.target), FEEDS.size))
        overlap = (matrix.conj() * self.target).sum((-2, -1)).abs()
        return 1 - (overlap / matrix.norm(dim=(-2, -1)) / self.target.norm(dim=(-2, -1))) ** 2

    def design(self, stack):
        """The mean loss that the solver reports."""
        if self.solver == "optimize":
            return st.optimize(stack, self.loss, recipe=self.recipe).mean().item()
        if self.solver == "PrecoderSolver":
            solver = st.PrecoderSolver(stack, recipe=self.recipe, loading="uniform")
            return -solver.solve(self.link).mean().item()
        return 10 ** (st.fit_operator(stack, self.target, recipe=self.recipe).nmse_db / 10)

    def without_reflections(self):
        """The mean loss on the exact network of a design that knew only each hop's S₂₁."""
        exact = self.stack()
        parts = [st.LinearHop(part.matrix()) if isinstance(part, st.Hop) else part for part in exact]
        self.design(st.MetasurfaceStack(*parts))
        return self.loss(exact.matrix()).mean().item()


if __name__ == "__main__":
    print("| | Continuous | 6 bits | 2 bits | 1 bit |\n" + "|---" * 5 + "|")
    for solver in ("optimize", "PrecoderSolver", "fit_operator"):
        cells = []
        for bits in (None, 6, 2, 1):
            trial = Trial(solver, bits)
            losses = trial.design(trial.stack()), trial.without_reflections()
            figures = [10 * math.log10(loss) if solver == "fit_operator" else -loss for loss in losses]
            cells.append("{:.1f} ({:.1f})".format(*figures))
        print(f"| `{solver}` | {' | '.join(cells)} |", flush=True)
