"""One point of a study, and its file in the store."""

import warnings
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
import torch
from torch import Tensor

from simtorch.designs.archive import Arrays, header, rebuild_modulator
from simtorch.designs.design import Design, coupling_of
from simtorch.designs.metrics import modulator_figures
from simtorch.errors import DivergenceError, InputError
from simtorch.files.arrays import read_npz
from simtorch.files.atomic import locked, npz_bytes, write_files
from simtorch.jobs.job import Job, modulator_traits
from simtorch.jobs.run import design_job, torch_threads
from simtorch.link.baselines import zero_forcing_rate
from simtorch.link.rate import abs2
from simtorch.nn.diffraction import Diffraction
from simtorch.nn.modulators.sim2 import WaveModulator
from simtorch.settings.run import RunSettings
from simtorch.settings.schema import fingerprint

# Part of every key. Raise it when a point's arrays change, so that older points are made again.
_LAYOUT = 1

# A stream with less than this part of an equal share of the power is off, and interference does it no harm.
_SERVED = 0.01


@dataclass(frozen=True)
class Point:
    """A design to make and score.

    Attributes:
        whole: Whether SIM₁ is designed too, or only SIM₂ fitted.
        key: A digest of everything that affects the point's arrays.
        fit: The same for its SIM₂ alone.
        name: How messages refer to it.
    """

    settings: RunSettings
    whole: bool
    key: str
    fit: str
    name: str

    @classmethod
    def prepare(cls, settings: RunSettings, whole: bool, name: str) -> Self:
        """Check the settings and the input files."""
        job = _job(settings)
        recipe = settings.solver.model_dump(mode="json", exclude={"sim1"})
        sim2, robust = settings.sim2, [settings.robust.model_dump(mode="json")] if settings.robust else []
        fit = fingerprint(
            modulator_traits(settings), recipe, sim2.seed, sim2.amplify, settings.threads, *robust
        )
        key = fingerprint(_LAYOUT, whole, job.key if whole or job.loaded else fit)
        return cls(settings, whole, key, fit, name)

    @property
    def path(self) -> Path:
        """Where the finished point is kept."""
        return Path(self.settings.store) / "points" / f"{self.key}.npz"

    def read(self) -> Arrays | None:
        """The point's arrays; ``None`` if its file is missing or damaged."""
        try:
            arrays = read_npz(self.path)
        except InputError:
            return None
        return arrays if str(arrays.get("key")) == self.key else None

    def finish(self, wait: bool = True) -> None:
        """Make the point unless the store has it. If another process is making it, wait or leave it be."""
        with ExitStack() as stack:
            try:
                stack.enter_context(locked(self.path.with_suffix(".lock"), wait=wait))
            except InputError:
                if wait:
                    raise
                return
            if self.read() is None:
                arrays = self._compute() | header(self.settings) | {"key": np.array(self.key)}
                write_files({self.path: npz_bytes(arrays)})

    def _compute(self) -> Arrays:
        # Lightning takes seconds to import, which a redraw should not wait for.
        from simtorch.jobs.offline import obtain_modulator

        if self.prepare(self.settings, self.whole, self.name).key != self.key:
            raise InputError(f"{self.name}: an input file changed while the study ran; start it again")
        job = _job(self.settings)
        try:
            with torch_threads(self.settings.threads):
                if not self.whole:
                    return _modulator_arrays(self.settings, obtain_modulator(job)[0], with_operator=True)
                design = design_job(job)
                return _modulator_arrays(self.settings, design.arrays) | _design_arrays(design)
        except DivergenceError as error:
            raise DivergenceError(f"{self.name}: {error}") from None


def _job(settings: RunSettings) -> Job:
    with warnings.catch_warnings():
        # A power sweep reaches extreme SNRs on purpose. The study's own settings still get this warning.
        warnings.filterwarnings("ignore", message="(?s).*implies a mean SNR")
        return Job.prepare(settings)


@torch.no_grad()
def _modulator_arrays(settings: RunSettings, arrays: Arrays, with_operator: bool = False) -> Arrays:
    modulator = rebuild_modulator(settings, arrays)
    coupling, error = coupling_of(modulator), 0.0
    if coupling is not None:
        matrix = coupling.transpose(1, 2).flatten(0, 1).flatten(1)
        error = float(abs2(matrix - torch.eye(len(matrix))).sum()) / len(matrix)
    hops = [module.matrix() for module in modulator.modules() if isinstance(module, Diffraction)]
    figures = modulator_figures(modulator, coupling, settings.sim2.amplify) | {
        "sim2_accuracy": 1 / (1 + error),
        "sim2_hop_gain": max((float(torch.linalg.matrix_norm(hop, 2)) for hop in hops), default=1.0),
        "sim2_history": arrays.get("sim2_history", ()),
    }
    if with_operator and isinstance(modulator, WaveModulator):
        figures["operator"] = modulator.operator().numpy()
    return {name: np.asarray(value) for name, value in figures.items()}


def _design_arrays(design: Design) -> Arrays:
    from simtorch.reports.maps import leakage_map

    groups = [_channel_figures(group) for group in design.groups()]
    figures = {name: torch.cat([group[name] for group in groups]).numpy() for name in groups[0]}
    return figures | {"sim1_history": design.arrays["sim1_history"], "leakage": leakage_map(design)}


@torch.no_grad()
def _channel_figures(design: Design) -> dict[str, Tensor]:
    link, precoder, loading = design.link(), design.precoder(), design.power_loading
    gains, tiny = link.gains(precoder), torch.finfo(loading.dtype).tiny
    rate, forced = link.sum_rate(precoder, loading), zero_forcing_rate(link)
    wanted = gains.signal(loading).sum((-2, -1)).clamp(min=tiny)
    shares = gains.cost * loading
    served = shares > _SERVED * shares.mean((-2, -1), keepdim=True)
    ratios = {
        "served_mui_db": (gains.mui_power(loading) * served).sum((-2, -1)) / wanted,
        "mui_db": gains.mui_power(loading).sum((-2, -1)) / wanted,
        "ici_db": gains.ici_power(loading).sum((-2, -1)) / wanted,
        "sim1_loss_db": link.power / (abs2(precoder).sum(-2) * loading).sum((-2, -1)).clamp(min=tiny),
        "feed_gain_db": torch.from_numpy(design.arrays["feed_gain"]),
    }
    levels = {name: 10 * ratio.clamp(1e-30, 1e30).log10() for name, ratio in ratios.items()}
    # Where ZF carries nothing there is no ratio, and figures leave a gap.
    over_zf = torch.where(forced > 0, rate / forced, torch.nan)
    return levels | {"sum_rate": rate, "zf_sum_rate": forced, "rate_over_zf": over_zf}
