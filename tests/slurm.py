"""A real one-node Slurm, which lives for one script in a network namespace of its own."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).parents[1]
WITH_SLURM = CHECKOUT.parent / "shared" / "with-slurm"

# The daemons are all stopped at once, and slurmd hangs if it still has a job to report.
_THEN_DRAIN = """
bash -euc "$0"; status=$?
for _ in $(seq 150); do [ -n "$(squeue --noheader)" ] && sleep 0.2; done
sleep 1; exit $status
"""


def run_under_slurm(script, folder):
    """Run a shell script in `folder`, with $SCRIPTS naming deploy/slurm, and return its output."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    for program in (WITH_SLURM, "sbatch", "slurmctld", "slurmd", "munged", "ip", "unshare"):
        if not shutil.which(program, path=path):
            pytest.skip(f"no Slurm to test with: {program} is absent")
    if subprocess.run(["unshare", "--net", "--uts", "true"], capture_output=True).returncode:
        pytest.skip("no Slurm to test with: it needs root, for a network namespace")
    # The node's size comes from nproc, which OpenMP's variables would cut down.
    environment = {name: value for name, value in os.environ.items() if not name.startswith("OMP_")}
    environment |= {
        "PATH": path,
        "SCRIPTS": str(CHECKOUT / "deploy/slurm"),
        "XDG_CACHE_HOME": str(folder / "cache"),
    }
    command = [WITH_SLURM, "bash", "-c", _THEN_DRAIN, script]
    done = subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, text=True, timeout=240
    )
    logs = [*folder.glob("*.out"), *folder.glob("cache/krylane/slurm/*.err")]
    assert done.returncode == 0, "\n".join([done.stderr, *map(Path.read_text, logs)])
    return done.stdout
