"""Moving the jobs' files to a shared folder."""

import itertools
import os
import shutil
from pathlib import Path

import pytest

from krylane_server.faults import StartError
from krylane_server.store.shared import place_jobs
from tests.clusters import DaskCluster
from tests.promises.problems import RELEASES, assert_opens_whole, released_server, unpack
from tests.server.test_starting import refusal


class Killed(BaseException):
    pass


def test_a_released_folder_opens_whole_on_a_cluster_and_afterwards_without(tmp_path):
    pytest.importorskip("distributed")
    unpack("server", tmp_path, next(each for each in RELEASES if each.name == "429daee"))
    server = released_server(tmp_path)
    plain = server.flags
    with DaskCluster(tmp_path) as dask:
        server.flags = [*plain, *dask.flags()]
        with server:
            assert_opens_whole(server)
    assert server.data.joinpath("jobs").resolve().parent == tmp_path / "shared"
    server.flags = plain
    with server:
        assert_opens_whole(server)


@pytest.mark.parametrize("moved_before", [False, True])
def test_a_move_that_is_killed_at_any_step_loses_nothing(tmp_path, monkeypatch, moved_before):
    for step in itertools.count():
        jobs, shared = tmp_path / f"{step}/data/jobs", tmp_path / f"{step}/shared"
        for name in "ab":
            (jobs / name).mkdir(parents=True)
            (jobs / name / "task.header").write_text(name)
        if moved_before:
            place_jobs(jobs, shared.with_name("earlier"))
        steps = itertools.count()

        def mortal(function, step=step, steps=steps):
            def call(*arguments, **keywords):
                if next(steps) == step:
                    raise Killed
                return function(*arguments, **keywords)

            return call

        with monkeypatch.context() as patch:
            for owner, name in (
                (Path, "rename"),
                (Path, "symlink_to"),
                (os, "unlink"),
                (shutil, "copyfile"),
            ):
                patch.setattr(owner, name, mortal(getattr(owner, name)))
            try:
                place_jobs(jobs, shared)
                break
            except Killed:
                pass
        assert place_jobs(jobs, shared).parent == shared
        assert [path.read_text() for path in sorted(jobs.glob("*/*"))] == ["a", "b"]
        assert (
            os.listdir(jobs.parent) == ["jobs"] and len(list(shared.parent.glob("*/jobs-*"))) == 1
        )
    assert step >= 6


def test_a_shared_folder_that_is_not_mounted_is_not_taken_for_empty(tmp_path):
    (tmp_path / "data").mkdir()
    place_jobs(tmp_path / "data/jobs", tmp_path / "shared")
    (tmp_path / "shared").rename(tmp_path / "away")
    with pytest.raises(StartError, match="is it mounted"):
        place_jobs(tmp_path / "data/jobs", tmp_path / "shared")


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--slurm", "need --shared-dir"),
        ("--cores=2", "add --slurm"),
        ("--shared-dir={} --slurm --partition=a;b", "partition must be like"),
        ("--shared-dir={} --scheduler=nothing://127.0.0.1:1", "not a scheduler's address"),
    ],
)
def test_flags_that_cannot_work(tmp_path, flags, cause):
    assert cause in refusal(tmp_path / "data", *flags.format(tmp_path).split())
