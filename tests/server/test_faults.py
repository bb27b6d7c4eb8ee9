"""Short forms of the fault run and the fuzz run."""

import json
import shutil
import subprocess
import sys

import psutil
import pytest

from tests.server import fault_run, fuzz_run
from tests.slurm import CHECKOUT


@pytest.mark.skipif(not psutil.LINUX, reason="limits the file size of other processes")
def test_no_acknowledged_job_is_lost_and_no_wrong_answer_served(tmp_path):
    counts = fault_run.run(tmp_path, kills=12)
    kills = (f"{what} kills" for what in ("worker", "fork server", "server", "migration"))
    assert all(counts[each] for each in (*kills, "full disks", "damaged files", "right answers"))


def test_nor_on_a_cluster_that_is_killed_and_cut_apart():
    pytest.importorskip("distributed")
    bridge = ["unshare", "--net", "ip", "link", "add", "name", "hub", "type", "bridge"]
    if not all(map(shutil.which, ("ip", "unshare"))) or subprocess.run(bridge).returncode:
        pytest.skip("network namespaces need Linux, root and iproute2")
    command = [sys.executable, "-m", "tests.server.cluster_fault_run", "--faults=7"]
    counts = json.loads(subprocess.check_output(command, cwd=CHECKOUT))
    faults = [count for name, count in counts.items() if name.endswith(("kills", "partitions"))]
    assert faults == [1] * 7 and counts["right answers"] >= 7


def test_changed_bytes_crash_nothing(tmp_path):
    codes = fuzz_run.run(tmp_path, messages=3000)
    assert codes.total() == 3000 and codes["INVALID_ARGUMENT"] > 1500 and codes["OK"]
