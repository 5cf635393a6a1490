"""The sweeps behind each figure: 1 to 8 follow the paper's section V, and 9 is ours."""

from collections.abc import Iterable
from typing import Any

from simtorch.studies.settings import StudySettings, Sweep

BITS = (1, 2, 4, 6, None)

PROPOSED = "Optimised SIM₁ + fitted SIM₂ (paper)"
ZERO_FORCING = "Digital ZF"
ZF_FITTED = "ZF-fitted SIM₁ + fitted SIM₂"
LOADINGS = {"fp": "FP/KKT", "water_filling": "Water-filling", "uniform": "Uniform"}

_BOTH = {"sim1": "optimized", "sim2": "fitted"}
_SIM1_ALONE = {"Optimised SIM₁ + ideal SIM₂": _BOTH | {"sim2": "ideal"}}
_ARCHITECTURES = {
    PROPOSED: _BOTH,
    **_SIM1_ALONE,
    "Ideal SIM₁ + fitted SIM₂": _BOTH | {"sim1": "ideal"},
    ZF_FITTED: _BOTH | {"sim1": "zf_fitted"},
    "Default solver, fitted SIM₂ (simtorch)": _BOTH | {"solver": "default"},
    "Default solver, shift SIM₂ (simtorch)": _BOTH | {"solver": "default", "sim2": "shift"},
    ZERO_FORCING: {"sim1": "ideal", "sim2": "ideal"},
    "Digital WMMSE": {"sim1": "wmmse", "sim2": "ideal"},
    "Dynamic-subarray hybrid": {"sim1": "hybrid", "sim2": "ideal"},
}


def ablation(loading: str, ebcd: bool = True) -> str:
    """The name of a series of figure 8."""
    return f"{LOADINGS[loading]}, {'PGD + E-BCD' if ebcd else 'PGD only'}"


def figure_sweeps(study: StudySettings) -> dict[int, list[Sweep]]:
    """The sweeps of each figure that the study asks for."""
    scale, sim1, sim2 = study.scale, study.sim1, study.sim2

    def sweep(key: str, label: str, values: Iterable[Any], series: Any, *metrics: str) -> Sweep:
        return Sweep(key=key, label=label, values=tuple(values), series=series, metrics=metrics)

    def sizes(stack: str, layers: list[int], widths: list[int], series: Any, *metrics: str) -> list[Sweep]:
        name, count = stack.upper().replace("1", "₁").replace("2", "₂"), study.system.subcarriers
        return [
            sweep(f"{stack}.layers", f"Layers of {name}", sorted(set(layers)), series, *metrics),
            sweep(
                f"{stack}.width",
                f"Atoms in a row ({count} rows a layer)",
                sorted(set(widths)),
                series,
                *metrics,
            ),
        ]

    def power(values: Iterable[float], series: Any, *metrics: str) -> Sweep:
        values = sorted({*values, study.power_dbm})
        return sweep("power_dbm", "Transmit power (dBm)", values, series, "sum_rate", *metrics)

    fitted = {"Fitted SIM₂": _BOTH}
    modulator = sweep("sim2.bits", "Bits", [sim2.bits], fitted, "sim2_nmse_db")
    gaps = sorted({*scale.gaps_wavelengths, sim2.gap_wavelengths})
    ablations = {
        ablation(loading, ebcd): _BOTH | {"loading": loading, "solver.sim1.ebcd": ebcd}
        for ebcd in (True, False)
        for loading in LOADINGS
    }
    sweeps = {
        1: [sweep("sim2.bits", "Bits", BITS, fitted, "sim2_nmse_db"), modulator],
        2: [sweep("sim1.bits", "Bits", BITS, _SIM1_ALONE, "sum_rate")],
        3: sizes(
            "sim2",
            [*scale.sim2_layers, sim2.layers],
            [*scale.sim2_widths, sim2.width],
            fitted,
            "sim2_accuracy",
            "sim2_ici_db",
        ),
        4: sizes(
            "sim1",
            [*scale.sim1_layers, sim1.layers],
            [*scale.sim1_widths, sim1.width],
            _SIM1_ALONE,
            "rate_over_zf",
            "served_mui_db",
        ),
        5: [modulator],
        6: [power([], {PROPOSED: _BOTH})],
        7: [power(scale.powers_dbm, _ARCHITECTURES, "rate_over_zf")],
        8: [power(scale.powers_dbm, ablations)],
        9: [
            sweep(
                "sim2.gap_wavelengths",
                "Layer gap (wavelengths)",
                gaps,
                fitted,
                "sim2_nmse_db",
                "sim2_loss_db",
                "sim2_hop_gain",
            )
        ],
    }
    return {number: sweeps[number] for number in sorted(study.figures)}
