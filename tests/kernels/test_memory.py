"""The memory of a process under cgroups of either version, from files as the kernel writes them."""

import gzip

import pytest

from krylane import InputError, read_vector
from krylane.runtime import memory

GIB = 2**30


def write(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(f"{text}\n")


def test_the_limit_may_be_an_ancestors(tmp_path):
    group = "sys/fs/cgroup/slice"
    files = {f"{group}/unit/memory.max": "max", f"{group}/memory.max": 123456789}
    write(tmp_path, {"proc/self/cgroup": "0::/slice/unit", **files})
    assert memory.total(tmp_path) == 123456789


def test_version_1_counts_the_file_cache_of_a_jobs_steps_as_free(tmp_path):
    """Slurm limits the job, whose pages all belong to the groups below it."""
    job = "sys/fs/cgroup/memory/slurm/job_7"
    cache = f"total_inactive_file {10 * GIB}\ntotal_active_file {4 * GIB}"
    files = {
        "proc/self/cgroup": "4:memory:/slurm/job_7/step_0\n3:cpu,cpuacct:/",
        f"{job}/memory.limit_in_bytes": 16 * GIB,
        f"{job}/memory.usage_in_bytes": 15 * GIB,
        f"{job}/memory.stat": f"inactive_file 0\nactive_file 0\n{cache}",
    }
    write(tmp_path, files)
    assert memory.cgroup_room(tmp_path) == 15 * GIB


def test_a_file_may_unpack_to_half_of_the_cgroups_limit(tmp_path, monkeypatch):
    write(tmp_path, {"proc/self/cgroup": "0::/", "sys/fs/cgroup/memory.max": 2000})
    monkeypatch.setattr(memory.total, "__defaults__", (tmp_path,))
    (path := tmp_path / "b.gz").write_bytes(gzip.compress(b"1.5\n" * 300))
    with pytest.raises(InputError, match="unpacks to over 1000 bytes"):
        read_vector(path)
