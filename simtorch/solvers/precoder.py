"""Design SIM₁ again in every coherence block."""

import torch
from torch import Tensor

from simtorch.link.rate import Link
from simtorch.nn.sim1 import SIM1
from simtorch.solvers.layerwise import PaperRecipe
from simtorch.solvers.problems import PrecoderProblem, start_phases
from simtorch.solvers.recipe import Recipe
from simtorch.solvers.solve import solve
from simtorch.solvers.stages.rounding import Rounding

PRECODER_RECIPE = Recipe(
    steps=20, quantized_share=1.0, newton_steps=60, rounding=Rounding(stages=6, beam=8), sweeps=3
)
TRACKING_RECIPE = Recipe(
    steps=0, newton_steps=6, rounding=Rounding(stages=2, refits=0, beam=1), annealing=0, sweeps=0
)


class PrecoderSolver:
    """Chooses a :class:`SIM1`'s phases and power loading for a link, in place and without a Trainer.

    Args:
        sim1: The precoder. Its realisations must match the links' channels.
        recipe: The effort of :meth:`solve`; by default that of ``simtorch run``.
        tracking: The effort of :meth:`track`.
        loading: ``"fp"``, ``"water_filling"`` or ``"uniform"``.
        seed: Seeds every cold start.
    """

    def __init__(
        self,
        sim1: SIM1,
        *,
        recipe: Recipe | PaperRecipe | None = None,
        tracking: Recipe | None = None,
        loading: str = "fp",
        seed: int = 0,
    ) -> None:
        self.sim1 = sim1
        self._recipe, self._tracking = recipe or PRECODER_RECIPE, tracking or TRACKING_RECIPE
        self._loading, self._seed = loading, seed
        self._problem: PrecoderProblem | None = None

    def solve(self, link: Link) -> Tensor:
        """Design from a cold start. Returns the rounded design's sum rate ``[(realizations)]``, bit/s/Hz."""
        phases = start_phases(self.sim1.stack.phases(), self._seed)
        return self._run(PrecoderProblem(self.sim1, link, phases, self._loading), self._recipe)

    def track(self, link: Link) -> Tensor:
        """Like :meth:`solve`, but a short search from the last design. The first call starts cold."""
        if self._problem is None:
            return self.solve(link)
        self._problem.use_link(link)
        return self._run(self._problem, self._tracking)

    def _run(self, problem: PrecoderProblem, recipe: Recipe | PaperRecipe) -> Tensor:
        # The next block starts from the phases before rounding, which lie nearer its optimum.
        problem.move_to(solve(problem, recipe, self._seed))
        self._problem = problem
        with torch.no_grad():
            return problem.link.sum_rate(self.sim1.matrix(), problem.loading)
