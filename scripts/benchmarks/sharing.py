"""Two default jobs at once, on the same two cores."""

import os
import subprocess
import sys
import tempfile

from benchmarks.measure import Rows, timed

# Setting either of OpenMP's variables turns our own switching off. 300,000 is its default.
POLICIES = {
    "ours": {},
    "always spinning": {"GOMP_SPINCOUNT": "300000"},
    "always sleeping": {"OMP_WAIT_POLICY": "passive"},
}


def _run(jobs: int, policy: dict[str, str]) -> None:
    with tempfile.TemporaryDirectory() as folder:
        commands = [
            [sys.executable, "-m", "simtorch", "run", f"out={folder}/{job}", f"store={folder}/store{job}"]
            for job in range(jobs)
        ]
        running = [
            subprocess.Popen(each, env=os.environ | policy, stdout=subprocess.DEVNULL) for each in commands
        ]
        if any([process.wait() for process in running]):  # noqa: C419
            raise SystemExit("a job failed")


def shared_cores() -> Rows:
    """The whole command's time, over that of one job alone whose threads always spin."""
    cases = [(jobs, name) for jobs in (1, 2) for name in POLICIES]
    rounds = [[timed(_run, jobs, POLICIES[name])[0] for jobs, name in cases] for _ in range(3)]
    for index, (jobs, name) in enumerate(cases):
        low, middle, high = sorted(seconds[index] / seconds[1] for seconds in rounds)
        yield f"{jobs} at once, {name}", f"{middle:.2f} × ({low:.2f} to {high:.2f})"
