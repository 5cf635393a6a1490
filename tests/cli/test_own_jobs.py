"""A user's own Hydra job builds our objects, at Hydra's defaults."""

import subprocess
import sys

import pytest
import torch
from hydra.utils import instantiate
from omegaconf import OmegaConf

import simtorch as st

CONFIG = """
grid: {_target_: simtorch.Grid, nx: 3, ny: 2, pitch: 0.005}
cell:
  _target_: simtorch.UnitCell
  loss_db: 1
  codebook: {_target_: simtorch.Codebook, phases: [0, 1, 3], amplitudes: [0.7, 0.9, 0.8]}
layer:
  _target_: simtorch.MetasurfaceLayer
  source: ${grid}
  target: ${grid}
  gap: 0.02
  wavelength: 0.01
  cell: ${cell}
  batch_shape: [2]
stack: {_target_: simtorch.MetasurfaceStack, _args_: ["${layer}", "${layer}"]}
spec: {_target_: simtorch.StackSpec, layers: 2, width: 4, bits: null, cell: "${cell}"}
sim2: {_target_: simtorch.SIM2, num_ports: 2, num_subcarriers: 2, cp_length: 1, spec: "${spec}"}
recipe: {_target_: simtorch.Recipe, steps: 3, rounding: {_target_: simtorch.Rounding, beam: 2}}
imperfections: {_target_: simtorch.Imperfections, phase_noise: 0.1}
"""
GRID = st.Grid(3, 2, 0.005)
CELL = st.UnitCell(1, codebook=st.Codebook((0, 1, 3), (0.7, 0.9, 0.8)))
SPEC = st.StackSpec(layers=2, width=4, bits=None, cell=CELL)


def layer():
    return st.MetasurfaceLayer(GRID, GRID, 0.02, 0.01, cell=CELL, batch_shape=(2,))


def test_nested_targets_build_what_python_would():
    config = OmegaConf.create(CONFIG)
    stack = instantiate(config.stack)
    assert torch.equal(stack.matrix(), st.MetasurfaceStack(layer(), layer()).matrix())
    assert stack[0].phase is not stack[1].phase
    assert torch.equal(instantiate(config.sim2).matrix(), st.SIM2(2, 2, 1, SPEC).matrix())
    assert instantiate(config.recipe) == st.Recipe(steps=3, rounding=st.Rounding(beam=2))
    assert instantiate(config.imperfections) == st.Imperfections(phase_noise=0.1)


def test_objects_that_hydra_has_turned_into_configs_are_taken_as_they_were():
    # Hydra does that to a dataclass that is a keyword of instantiate, or a result inside a plain dictionary.
    bare = {"_target_": "simtorch.MetasurfaceLayer", "gap": 0.02, "wavelength": 0.01, "batch_shape": [2]}
    field = torch.ones(GRID.size)
    assert torch.equal(instantiate(bare, source=GRID, target=GRID, cell=CELL)(field), layer()(field))
    assert instantiate({"_target_": "simtorch.UnitCell"}, 1, codebook=CELL.codebook) == CELL
    built = instantiate(OmegaConf.create(CONFIG))
    assert torch.equal(st.SIM2(2, 2, 1, built.spec).matrix(), st.SIM2(2, 2, 1, SPEC).matrix())
    assert st.PhaseScreen(built.grid, cell=built.cell).phase.shape == (6,)


@pytest.mark.skipif(sys.version_info >= (3, 14), reason="hydra.main cannot build its parser there")
def test_a_users_sweep_keeps_its_hydra_across_design_transmitter(tmp_path):
    (tmp_path / "config.yaml").write_text(CONFIG)
    (tmp_path / "job.py").write_text("""
import hydra, simtorch
from hydra.core.hydra_config import HydraConfig

@hydra.main(".", "config", version_base="1.2")
def job(config):
    simtorch.design_transmitter("experiment=small", "sim1=ideal", "sim2=ideal", "threads=1")
    atoms = hydra.utils.instantiate(config.stack).matrix().shape[-1]
    print("seen", HydraConfig.get().job.name, hydra.version.getbase(), hydra.compose("config").grid.ny, atoms)

job()
""")
    printed = subprocess.check_output(
        [sys.executable, "job.py", "-m", "grid.nx=1,2"], cwd=tmp_path, text=True
    )
    assert [line for line in printed.splitlines() if "seen" in line] == [
        "seen job 1.2 2 2",
        "seen job 1.2 2 4",
    ]
