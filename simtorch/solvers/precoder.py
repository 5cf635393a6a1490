"""Design a precoder for a link, and again in every coherence block."""

from torch import Tensor

from simtorch.errors import InputError
from simtorch.link.rate import Link
from simtorch.nn.sim1 import SIM1
from simtorch.nn.stack import MetasurfaceStack
from simtorch.renamed import formerly
from simtorch.solvers.layerwise import PaperRecipe
from simtorch.solvers.problems.base import start_phases
from simtorch.solvers.problems.precoder import PrecoderProblem, split_precoder
from simtorch.solvers.recipe import Recipe
from simtorch.solvers.solve import solve, solving
from simtorch.solvers.stages.rounding import Rounding
from simtorch.solvers.tunable import Tunable

PRECODER_RECIPE = Recipe(
    steps=20, quantized_share=1.0, newton_steps=60, rounding=Rounding(stages=6, beam=8), sweeps=3
)
SURROGATE_RECIPE = Recipe(steps=500)
TRACKING_RECIPE = Recipe(
    steps=0, newton_steps=6, rounding=Rounding(stages=2, refits=0, beam=1), annealing=0, sweeps=0
)


class PrecoderSolver:
    """Chooses a stack's phases and the power loading for a link's sum rate, in place and without a Trainer.

    Args:
        stack: A :class:`SIM1`, or any stack from one feed a user to the link's ports. Its ``batch_shape`` is
            the channel's axes before the subcarriers, for one setting over the band, or those and the
            subcarriers.
        recipe: The effort of :meth:`solve`; by default that of ``simtorch run``.
        tracking: The effort of :meth:`track`.
        loading: ``"fp"``, ``"water_filling"`` or ``"uniform"``.
        seed: Seeds every cold start.
    """

    @formerly(sim1="stack")
    def __init__(
        self,
        stack: SIM1 | MetasurfaceStack,
        *,
        recipe: Recipe | PaperRecipe | None = None,
        tracking: Recipe | None = None,
        loading: str = "fp",
        seed: int = 0,
    ) -> None:
        self.stack, self.sim1 = split_precoder(stack)
        self._recipe, self._tracking = recipe or PRECODER_RECIPE, tracking or TRACKING_RECIPE
        self._loading, self._seed = loading, seed
        self._problem: PrecoderProblem | None = None

    def solve(self, link: Link) -> Tensor:
        """Design from a cold start. Returns the rounded design's sum rate ``[...]``, bit/s/Hz."""
        return self._run(link, None)

    def track(self, link: Link) -> Tensor:
        """Like :meth:`solve`, but a short search from the last design. The first call starts cold."""
        return self._run(link, self._problem)

    @property
    def power_loading(self) -> Tensor:
        """The last design's ρ in watts, ``[..., subcarriers, users]``. A :class:`SIM1` holds it too."""
        return self._solved().power_loading

    @property
    def feed_gain(self) -> Tensor:
        """The power gain ``[...]`` with which that design spends the link's budget."""
        return self._solved().feed_gain

    def _solved(self) -> PrecoderProblem:
        if self._problem is None:
            raise InputError("there is no design yet; call solve first")
        return self._problem

    def _run(self, link: Link, last: PrecoderProblem | None) -> Tensor:
        with solving():
            tunable = Tunable(self.stack)
            problem = PrecoderProblem(tunable, link, tunable.phases(), self._loading, self.sim1)
            recipe = self._recipe
            if last is not None and (last.stack.layers, last.loading.shape) == (
                tunable.layers,
                problem.loading.shape,
            ):
                problem.restore(last.state())
                recipe = self._tracking
            else:
                problem.move_to(start_phases(problem.phases, self._seed))
            continuous = solve(problem, recipe, self._seed)
            rates = problem.rates()
            # The next block starts from the phases before rounding, which lie nearer its optimum.
            problem.move_to(continuous)
        self._problem = problem
        return rates
