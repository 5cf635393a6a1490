"""The table that ends a run."""

import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from simtorch.optics.convention import in_words


def result_rows(metrics: Mapping[str, Any]) -> list[tuple[str, str]]:
    """A run's main figures as labels and formatted values."""
    rate, forced = metrics["sum_rate"], metrics["zf_sum_rate"]
    ideal = not metrics["switching_atoms"]
    return [
        ("Sum rate", f"{rate:.2f} bit/s/Hz" + (f" ({rate / forced:.3f} × ZF)" if forced else "")),
        ("Digital ZF", f"{forced:.2f} bit/s/Hz"),
        ("Digital WMMSE", f"{metrics['wmmse_sum_rate']:.2f} bit/s/Hz"),
        ("SIM2 fit NMSE", "none (ideal)" if ideal else f"{metrics['sim2_nmse_db']:.1f} dB"),
        ("SIM1 insertion loss", f"{metrics['sim1_loss_db']:z.1f} dB"),
        ("SIM2 insertion loss", f"{metrics['sim2_loss_db']:z.1f} dB"),
        ("Feed gain", f"{metrics['feed_gain_db']:z.1f} dB ({metrics['accounting']} accounting)"),
        ("Sign convention", in_words(metrics["convention"])),
    ]


def summary(metrics: Mapping[str, Any], out: Path, remark: str) -> str:
    """The figures, what may flatter them, and where the files are."""
    lines = [f"{label:<21}{value}" for label, value in result_rows(metrics)]
    lines += ["", *(textwrap.fill(note, 100) for note in metrics["notes"]), remark]
    lines.append(f"Files in {out}: metrics.json, design.npz, report.html, checkpoints/, tensorboard/")
    return "\n".join(lines)
