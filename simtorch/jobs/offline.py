"""The offline stage: fit SIM₂ once, and keep it in the store."""

from pathlib import Path

import numpy as np
import torch

from simtorch.designs.archive import Arrays, header, modulator_arrays, read_saved, rebuild_modulator
from simtorch.errors import DivergenceError
from simtorch.files.atomic import locked, npz_bytes, write_files
from simtorch.jobs.job import Job, modulator_traits
from simtorch.jobs.robust import hardened_modulator
from simtorch.link.ofdm import ideal_operator
from simtorch.nn.modulators.sim2 import WaveModulator
from simtorch.reports.board import Board
from simtorch.settings.run import RunSettings
from simtorch.settings.schema import fingerprint
from simtorch.solvers.objectives.operator import output_gains
from simtorch.training import OperatorFit
from simtorch.training.resume import Resume
from simtorch.training.trainer import train


def obtain_modulator(job: Job, board: Board | None = None) -> tuple[Arrays, bool]:
    """SIM₂'s arrays, from ``sim2.load``, from the store or from a new fit; and whether a fit was reused."""
    settings = job.settings
    if settings.sim2.kind == "ideal":
        return {}, False
    if board is not None:
        board.stage = "sim2"
    arrays, reused = (job.loaded, True) if job.loaded is not None else _from_store(settings, board)
    if reused and board is not None:
        board.replay("nmse_db", arrays.get("sim2_history", np.zeros(0)))
    arrays = hardened_modulator(settings, arrays)
    return arrays | {"sim2_beta": _output_gains(settings, arrays)}, reused


def _output_gains(settings: RunSettings, arrays: Arrays) -> np.ndarray:
    """β in double precision; scaled down to attenuate only, where ``sim2.amplify`` is false."""
    modulator, system = rebuild_modulator(settings, arrays), settings.system
    assert isinstance(modulator, WaveModulator)
    ideal = ideal_operator(system.ports, system.subcarriers, system.cp, dtype=torch.complex128)
    with torch.no_grad():
        modulator.set_beta(output_gains(modulator.matrix(), ideal)[system.cp :][: len(modulator.phases())])
    beta = modulator.beta.numpy()
    return beta if settings.sim2.amplify else beta / max(1.0, np.abs(beta).max())


def _from_store(settings: RunSettings, board: Board | None) -> tuple[Arrays, bool]:
    recipe = settings.solver.model_dump(mode="json", exclude={"sim1"})
    key = fingerprint(modulator_traits(settings), recipe, settings.sim2.seed, settings.threads)
    path = Path(settings.store).expanduser() / "sim2" / f"{key}.npz"
    # A job that needs the same fit waits here, and then finds it done.
    with locked(path.with_suffix(".lock")):
        saved = read_saved(path)
        if saved is not None and "sim2_history" in saved:
            return {name: value for name, value in saved.items() if name.startswith("sim2_")}, True
        return _fit(settings, path, saved, board), False


def _fit(settings: RunSettings, path: Path, saved: Arrays | None, board: Board | None) -> Arrays:
    modulator = settings.build_sim2()
    assert isinstance(modulator, WaveModulator)

    def save(extra: Arrays, path: Path = path) -> Arrays:
        arrays = modulator_arrays(modulator) | extra
        write_files({path: npz_bytes(header(settings) | arrays)})
        return arrays

    module = OperatorFit(modulator, seed=settings.sim2.seed)
    try:
        train(
            module, settings.solver.sim2, logger=board, callbacks=[Resume(saved, save)], label="Fitting SIM2"
        )
    except DivergenceError as error:
        save({}, best := path.with_suffix(".diverged.npz"))
        raise DivergenceError(f"SIM2: {error}. The best fit so far is in {best}") from None
    return save({"sim2_history": np.array(module.history)})
