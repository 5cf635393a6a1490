"""What a run shows in TensorBoard."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from lightning.pytorch.loggers import TensorBoardLogger
from matplotlib.figure import Figure

from simtorch.designs.design import Design
from simtorch.plots import plot_phases
from simtorch.plots.style import new_figure
from simtorch.reports.maps import operator_figure
from simtorch.settings.run import RunSettings
from simtorch.settings.schema import dotted


class Board(TensorBoardLogger):
    """A logger whose curves go under the name of the stage that is running.

    Attributes:
        stage: Prefix of the next curves.
        reference: Constants to draw beside every point, such as the rate of zero forcing.
    """

    def __init__(self, folder: Path) -> None:
        super().__init__(folder, name="", default_hp_metric=False)
        self.stage = ""
        self.reference: dict[str, float] = {}

    def log_metrics(self, metrics: Any, step: int | None = None) -> None:
        metrics = {**metrics, **self.reference}
        if "sum_rate" in metrics and metrics.get("zf_sum_rate"):
            metrics["rate_over_zf"] = metrics["sum_rate"] / metrics["zf_sum_rate"]
        super().log_metrics({f"{self.stage}/{name}": value for name, value in metrics.items()}, step)

    def replay(self, name: str, history: np.ndarray) -> None:
        """Log the curve of an earlier run, thinned to about a thousand points that include its last."""
        for step in range(len(history) - 1, -1, -(1 + len(history) // 1000))[::-1]:
            self.log_metrics({name: history[step]}, step)

    def save(self) -> None:
        """Lightning would write an empty hparams.yaml here."""

    def finalize(self, status: str) -> None:
        """One writer serves every stage, so the end of a stage only flushes it."""
        self.experiment.flush()

    def show_figures(self, settings: Mapping[str, Any], metrics: Mapping[str, Any]) -> None:
        """Add the hyperparameters with the final figures."""
        self.stage, self.reference = "result", {}
        self.experiment.add_hparams(
            {key: value if isinstance(value, int | float) else str(value) for key, value in dotted(settings)},
            {f"result/{name}": value for name, value in metrics.items() if isinstance(value, float)},
            run_name=".",
        )

    def show_result(self, settings: RunSettings, design: Design, metrics: dict[str, Any]) -> None:
        """Add a run's figures, its phase maps and its operator."""
        self.show_figures(settings.influences(), metrics)
        system, arrays = settings.system, design.arrays
        if settings.sim1.is_wave:
            maps = [arrays[f"sim1_phase_{number + 1}"][0] for number in range(settings.sim1.layers)]
            self.experiment.add_figure("sim1/phases", _phase_maps(maps, "SIM₁, first channel"), close=False)
        if settings.sim2.is_wave:
            slot = system.cp + 1 % system.subcarriers
            layers = enumerate(design.stacks()["sim2"].layers, start=1)
            maps = [
                arrays[f"sim2_phase_{number}"][slot].reshape(layer.target.ny, -1) for number, layer in layers
            ]
            self.experiment.add_figure("sim2/phases", _phase_maps(maps, f"SIM₂, slot {slot}"), close=False)
        if settings.sim2.is_wave and settings.sim2.fits_idft:
            figure = operator_figure(design.modulator().operator().detach().numpy(), system.cp)
            self.experiment.add_figure("sim2/operator", figure, close=False)


def _phase_maps(maps: list[np.ndarray], title: str) -> Figure:
    figure, (axes,) = new_figure()
    plot_phases(maps, axes).set(title=title, aspect="auto")
    return figure
