"""Short forms of the fault run and the fuzz run."""

import psutil
import pytest

from tests.server import fault_run, fuzz_run


@pytest.mark.skipif(not psutil.LINUX, reason="limits the file size of other processes")
def test_no_acknowledged_job_is_lost_and_no_wrong_answer_served(tmp_path):
    counts = fault_run.run(tmp_path, kills=12)
    kills = (f"{what} kills" for what in ("worker", "fork server", "server", "migration"))
    assert all(counts[each] for each in (*kills, "full disks", "damaged files", "right answers"))


def test_changed_bytes_crash_nothing(tmp_path):
    codes = fuzz_run.run(tmp_path, messages=3000)
    assert codes.total() == 3000 and codes["INVALID_ARGUMENT"] > 1500 and codes["OK"]
