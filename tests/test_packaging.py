import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]


def python(*words, **options):
    done = subprocess.run([sys.executable, *words], capture_output=True, text=True, check=False, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_a_built_wheel_holds_every_file_and_runs_outside_the_checkout(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    for folder in ("simtorch", "conf"):
        shutil.copytree(ROOT / folder, source / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    wanted = {path.relative_to(source / "simtorch") for path in (source / "simtorch").rglob("*.*")}
    wanted |= {path.relative_to(source) for path in (source / "conf").rglob("*.*")}
    python(
        "-m", "pip", "install", "--no-deps", "--no-index", "--no-build-isolation", "--target", site, source
    )
    assert wanted <= {path.relative_to(site / "simtorch") for path in (site / "simtorch").rglob("*")}

    script = (
        "import simtorch.conf; from simtorch.cli.main import main; print(simtorch.conf.__file__);"
        "raise SystemExit(main(['run', 'experiment=small', 'solver.sim2.steps=20', 'threads=1', 'out=out']))"
    )
    printed = python("-c", script, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(site)})
    assert printed.startswith(str(site))
    assert (tmp_path / "out" / "report.html").exists()


def test_the_library_loads_no_framework_and_changes_no_global_state(tmp_path):
    script = """
import logging, os, sys, numpy, torch

def state():
    generators = torch.get_rng_state().tolist(), numpy.random.get_state()[1].tolist()
    settings = torch.get_default_dtype(), torch.get_num_threads(), dict(os.environ)
    return generators, settings, logging.root.handlers[:]

before = state()
from simtorch import *
SIM2(2, 2, 1)
assert state() == before
print(sorted({"lightning", "hydra", "matplotlib", "sionna"} & set(sys.modules)))
"""
    assert python("-c", script, cwd=tmp_path).strip() == "[]"
