"""The most probable errors of a stack, given its probes.

Each kind of error has a Gaussian prior whose width is learnt from the probes (empirical Bayes), so that a
kind which the device does not have costs no accuracy. The few atoms that lie far outside it, such as stuck
ones, are set free.
"""

from collections.abc import Collection

import torch
from torch import Tensor

from simtorch.errors import InputError
from simtorch.hardware.probes import Probes
from simtorch.nn.cascade import Cascade, Step
from simtorch.nn.hop import Hop
from simtorch.nn.layer import MetasurfaceLayer
from simtorch.nn.precision import moved_to
from simtorch.nn.stack import MetasurfaceStack, hop_of

Unknowns = dict[str, Tensor]

_ATOM_KINDS = ("gain", "phase", "offset")
_RIGID_KINDS = ("shifts", "inputs", "outputs")
# The priors' variances at the start, and those that the atoms' may end at.
_FIRST_VARIANCES = {"shifts": 0.01, "inputs": 4.0, "outputs": 4.0} | dict.fromkeys(_ATOM_KINDS, 0.05)
_VARIANCES = torch.logspace(-10, 0, 61, dtype=torch.float64, device="cpu")
# An atom is set free at this many standard deviations.
_OUTLIER = 4.5
_STEPS = 25
_WALL = 1e18
_CURVATURE_SAMPLES = 16


class Estimator:
    """The unknowns of one nominal stack, and their fit.

    An atom has scale = (1 + gain) · exp(j · phase) and a complex offset. A shift is in units of its hop's
    gap. A cable is its first estimate times the exponential of a complex unknown.
    """

    def __init__(self, stack: MetasurfaceStack, probes: Probes) -> None:
        self._stack, self._like = stack, stack.like()
        self._hops = [hop for hop in map(hop_of, stack.parts()) if hop is not None]
        self._gaps = torch.tensor([_free_gap(hop) for hop in self._hops], dtype=torch.float64)
        *branches, outputs, inputs = probes.values.shape[1:]
        atoms = (*branches, sum(stack.layer_sizes))
        shapes = {
            "shifts": (len(self._hops), 3),
            "inputs": (*branches, inputs, 2),
            "outputs": (*branches, outputs, 2),
            "gain": (*atoms, 1),
            "phase": (*atoms, 1),
            "offset": (*atoms, 2),
        }
        self._values = {kind: torch.zeros(shape, dtype=torch.float64) for kind, shape in shapes.items()}
        self._priors = {kind: torch.full_like(self._values[kind], _FIRST_VARIANCES[kind]) for kind in shapes}
        self._cables = [torch.ones(*branches, size, dtype=torch.complex128) for size in (inputs, outputs)]
        self._noise, self._generator = 1.0, torch.Generator().manual_seed(0)
        self._match_cables(probes)

    @property
    def unknowns(self) -> int:
        """How many real numbers describe the errors."""
        return sum(values.numel() for values in self._values.values())

    def errors(self, values: Unknowns | None = None) -> dict[str, Tensor]:
        """The present estimate, by the names of :class:`Calibration`."""
        values = values or self._values
        return {
            "shifts": values["shifts"] * self._gaps.unsqueeze(-1),
            "scale": ((1 + values["gain"]) * torch.exp(1j * values["phase"])).squeeze(-1),
            "offset": torch.view_as_complex(values["offset"]),
            "input_gains": self._cables[0] * torch.view_as_complex(values["inputs"]).exp(),
            "output_gains": self._cables[1] * torch.view_as_complex(values["outputs"]).exp(),
        }

    def matrices(self, probes: Probes, values: Unknowns | None = None) -> Tensor:
        """What the estimate predicts for the probes' settings."""
        errors, sizes = self.errors(values), self._stack.layer_sizes
        scale, offset, inputs, outputs = (
            moved_to(errors[name], self._like) for name in ("scale", "offset", "input_gains", "output_gains")
        )
        atoms, steps = zip(scale.split(sizes, -1), offset.split(sizes, -1), strict=True), []
        for part, hop, gap, shift in zip(
            self._stack.parts(), self._hops, self._gaps, errors["shifts"], strict=True
        ):
            moved = hop.displaced(shift, 0.0) if gap else hop
            steps += part.steps(moved, *next(atoms)) if isinstance(part, MetasurfaceLayer) else [Step(moved)]
        matrices = Cascade(steps, self._like).matrix(probes.factors)
        return matrices * (outputs.unsqueeze(-1) * inputs.unsqueeze(-2))

    def align(self, probes: Probes) -> None:
        """Fit the planes and the cables alone, lest the many atoms explain a shift away."""
        self._descend(probes, _RIGID_KINDS)
        self._match_cables(probes)

    def refine(self, probes: Probes) -> None:
        """Fit everything, then learn the priors from the result."""
        self._learn_priors(*self._descend(probes, self._values))

    @torch.no_grad()
    def _match_cables(self, probes: Probes) -> None:
        """Alternating least squares for the cables, whose phases may be anything."""
        model = self.matrices(probes)
        model = (model if probes.values.is_complex() else model.abs()) * probes.measured
        cross = (model.conj() * probes.values).sum(0).cpu().to(torch.complex128)
        power = model.abs().square().sum(0).cpu().double()
        if not power.any():
            raise InputError("the stack passes nothing to the entries that were measured")
        # The leading singular vector has the inputs' phases, from any start.
        inputs = torch.linalg.svd(cross, full_matrices=False).Vh[..., 0, :].sgn()
        inputs = inputs + (inputs == 0)
        for _ in range(10):
            outputs = _port_gains(cross, power, inputs)
            inputs = _port_gains(cross.mT, power.mT, outputs)
        # What is common to all cables is put on the outputs.
        common = inputs.abs().mean(-1, keepdim=True) * torch.exp(1j * inputs.sum(-1, keepdim=True).angle())
        self._cables = [self._cables[0] * inputs / common, self._cables[1] * outputs * common]
        self._noise = self._mean_square(probes, 0.0)

    @torch.no_grad()
    def _mean_square(self, probes: Probes, fitted: float) -> float:
        """The noise's variance, when the fit has spent ``fitted`` degrees of freedom."""
        energy = float(probes.residuals(self.matrices(probes)).square().sum())
        floor = (100 * torch.finfo(self._like.dtype).eps) ** 2
        return max(energy / max(probes.count - fitted, probes.count / 4), floor)

    def _curvature(self, probes: Probes, kinds: Collection[str]) -> Unknowns:
        """The diagonal of JᵀJ, from the gradients of random residuals."""
        free = {kind: self._values[kind].clone().requires_grad_() for kind in kinds}
        residuals = probes.residuals(self.matrices(probes, self._values | free))
        totals = {kind: torch.zeros_like(values) for kind, values in free.items()}
        for _ in range(_CURVATURE_SAMPLES):
            noise = moved_to(torch.randn(residuals.shape, generator=self._generator), residuals)
            slopes = torch.autograd.grad(
                residuals, list(free.values()), noise, retain_graph=True, materialize_grads=True
            )
            for total, slope in zip(totals.values(), slopes, strict=True):
                total += slope.square() / _CURVATURE_SAMPLES
        if "offset" in totals:
            totals["offset"] = totals["offset"].mean(-1, keepdim=True).expand_as(totals["offset"])
        return totals

    def _descend(self, probes: Probes, kinds: Collection[str]) -> tuple[Unknowns, Unknowns]:
        """L-BFGS on the posterior. Returns what the probes alone say of each unknown, and its variance."""
        curvature, noise = self._curvature(probes, kinds), self._noise
        # Random settings make the unknowns nearly independent, so their own widths precondition well.
        widths = {kind: (curvature[kind] / noise + 1 / self._priors[kind]).rsqrt() for kind in kinds}
        moves = {kind: torch.zeros_like(width, requires_grad=True) for kind, width in widths.items()}
        optimizer = torch.optim.LBFGS(
            list(moves.values()), max_iter=_STEPS, tolerance_change=1e-3, line_search_fn="strong_wolfe"
        )

        def moved() -> Unknowns:
            return self._values | {kind: self._values[kind] + widths[kind] * moves[kind] for kind in kinds}

        def loss() -> Tensor:
            optimizer.zero_grad()
            values = moved()
            misfit = probes.residuals(self.matrices(probes, values)).square().sum().cpu().double() / noise
            total = (misfit + sum((values[kind].square() / self._priors[kind]).sum() for kind in kinds)) / 2
            if not total < _WALL:
                # A trial step has overflowed. The line search backs away from a wall, and not from NaN.
                return torch.tensor(_WALL, dtype=torch.float64)
            total.backward(inputs=list(moves.values()))
            return total.detach()

        optimizer.step(loss)
        self._values = {kind: values.detach() for kind, values in moved().items()}
        fitted = sum(float((curvature[kind] / noise * widths[kind] ** 2).sum()) for kind in kinds)
        self._noise = self._mean_square(probes, fitted)
        # The estimate is a compromise under the noise that it assumed, so that is the one to undo it with.
        unshrunk = {
            kind: self._values[kind] * (1 + noise / (curvature[kind] * self._priors[kind]).clamp(min=1e-30))
            for kind in kinds
        }
        return unshrunk, {kind: self._noise / curvature[kind].clamp(min=1e-30) for kind in kinds}

    def _learn_priors(self, estimates: Unknowns, spreads: Unknowns) -> None:
        """Choose each kind's variance, and the atoms that are exempt from it."""
        squares = {kind: estimates[kind].square() for kind in _ATOM_KINDS}
        free = torch.zeros(squares["gain"].shape[:-1], dtype=torch.bool)
        for _ in range(4):
            variances = {kind: _likeliest(squares[kind][~free], spreads[kind][~free]) for kind in _ATOM_KINDS}
            scores = [(squares[kind] / (spreads[kind] + variances[kind])).sum(-1) for kind in _ATOM_KINDS]
            free = torch.stack(scores).amax(0) > _OUTLIER**2
        for kind in _ATOM_KINDS:
            self._priors[kind] = torch.full_like(self._priors[kind], variances[kind])
            self._priors[kind][free] = 1.0


def _likeliest(squares: Tensor, spreads: Tensor) -> float:
    """The variance of errors whose estimates have these squares, and noise of variance ``spreads``."""
    totals = spreads.flatten() + _VARIANCES.unsqueeze(-1)
    return float(_VARIANCES[(squares.flatten() / totals + totals.log()).sum(-1).argmin()])


def _port_gains(cross: Tensor, power: Tensor, others: Tensor) -> Tensor:
    """Each row's least-squares gain, given the columns'. A row that was never measured takes the mean."""
    top = (cross * others.conj().unsqueeze(-2)).sum(-1)
    bottom = (power * others.abs().square().unsqueeze(-2)).sum(-1)
    return torch.where(bottom > 0, top / bottom, top.sum(-1, keepdim=True) / bottom.sum(-1, keepdim=True))


def _free_gap(hop: Hop) -> float:
    """A hop's gap; zero if it has no model of a shift."""
    try:
        hop.displaced(torch.zeros(3, dtype=torch.float64), 0.0)
    except InputError:
        return 0.0
    return hop.gap or 0.0
