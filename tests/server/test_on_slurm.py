"""Jobs on a real one-node Slurm."""

from tests.slurm import CHECKOUT, run_under_slurm


def test_jobs_on_slurm(tmp_path):
    script = f'PYTHONPATH="{CHECKOUT}:${{PYTHONPATH:-}}" python -m tests.server.on_slurm'
    assert run_under_slurm(script, tmp_path) == "passed\n"
