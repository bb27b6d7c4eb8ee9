"""Batches on real Dask worker processes."""

import csv
import json
import os
import shutil
import signal
import subprocess
import sys
from collections import Counter
from threading import Thread

import numpy as np
import pytest
import scipy.sparse as sp

from krylane import InputError
from krylane_client.batch import run_batch
from krylane_client.cli import main
from tests.client.batch.tables import verified_records, write_table

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def cluster():
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as running:
        yield running


@pytest.fixture
def scheduler(cluster):
    return cluster.scheduler_address


def summary(folder):
    with open(folder / "out/summary.csv", newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_a_local_cluster_leaves_the_environment_as_it_was(tmp_path, monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    run_batch(write_table(tmp_path, 1), tmp_path / "out", workers=1)
    assert len(verified_records(tmp_path, 1)) == 1
    assert "OMP_NUM_THREADS" not in os.environ


def test_two_hundred_rows_with_a_worker_killed(tmp_path):
    table, reported, killed = write_table(tmp_path, 200, matrices=4), [], []

    def kill_a_worker(outcome, done, total):
        reported.append(outcome.name)
        if done == 20:
            record = json.loads((tmp_path / "out" / f"{outcome.name}.json").read_text())
            killed.append(record["worker"])
            os.kill(int(record["worker"].rpartition(":")[2]), signal.SIGKILL)

    outcomes = run_batch(table, tmp_path / "out", workers=2, on_row=kill_a_worker)
    names = [f"row{row}" for row in range(200)]
    assert killed
    assert sorted(reported) == sorted(names)
    assert (
        [outcome.name for outcome in outcomes]
        == [row["name"] for row in summary(tmp_path)]
        == names
    )
    records = verified_records(tmp_path, 200, matrices=4)
    assert {path.name for path in (tmp_path / "out").iterdir()} == {
        "summary.csv",
        *(name + suffix for name in names for suffix in (".npy", ".json")),
    }
    assert sum(not record["reused_setup"] for record in records) < 30


def test_ctrl_c_stops_the_workers_without_a_traceback(tmp_path):
    command = [sys.executable, "-m", "krylane_client.cli", "batch", write_table(tmp_path, 500)]
    with subprocess.Popen(
        [*command, "--out", tmp_path / "out", "--workers", "1"],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as run:
        next(line for line in run.stderr if "converged" in line)
        os.killpg(run.pid, signal.SIGINT)
        rest = run.stderr.read()  # ends once the workers have closed it too
    assert run.returncode == 130
    assert "Traceback" not in rest
    assert "not-run" in {row["status"] for row in summary(tmp_path)}


def test_rows_on_one_matrix_share_its_set_up(tmp_path, scheduler):
    run_batch(write_table(tmp_path, 100), tmp_path / "out", scheduler=scheduler)
    records = verified_records(tmp_path, 100)
    assert Counter(record["reused_setup"] for record in records) == {False: 1, True: 99}
    assert {record["threads"] for record in records} == {1}


def test_a_second_run_does_only_what_is_missing_failed_or_changed(tmp_path, scheduler):
    table, out = write_table(tmp_path, 6), tmp_path / "out"
    (tmp_path / "b0.npy").write_text("damaged")
    first = run_batch(table, out, scheduler=scheduler)
    assert [outcome.status for outcome in first] == ["failed"] + 5 * ["converged"]
    assert "b0.npy" in first[0].message

    np.save(tmp_path / "b0.npy", np.ones(50))
    (out / "row1.npy").unlink()
    np.save(tmp_path / "b2.npy", np.ones(50, "f4"))
    table.write_text(table.read_text().replace("b3.npy,cg,jacobi", "b3.npy,cg,none"))
    second = run_batch(table, out, scheduler=scheduler)
    assert [outcome.skipped for outcome in second] == 4 * [False] + 2 * [True]
    verified_records(tmp_path, 6)

    (out / "row5.json").write_text('{"format_version": 3}')
    with pytest.raises(InputError, match="newer Krylane"):
        run_batch(table, out, scheduler=scheduler)


def test_an_answer_stays_until_a_new_one_replaces_it(tmp_path, scheduler):
    (here := tmp_path / "here").mkdir()
    table, out = write_table(here, 3), here / "out"
    run_batch(table, out, scheduler=scheduler)
    cells, answers = table.read_text(), {path: path.read_bytes() for path in out.glob("*.npy")}
    (here / "b0.npy").rename(here / "elsewhere.npy")
    table.write_text(cells.replace("b1.npy,cg", "b1.npy,gc"))
    (here / "b2.npy").rename(here / "original.npy")
    (here / "b2.npy").write_text("found to be wrong only by the worker")
    for _ in range(2):
        for outcome in run_batch(table, out, scheduler=scheduler):
            assert outcome.status == "failed" and "from an earlier run" in outcome.message
            assert not json.loads((out / f"{outcome.name}.json").read_text())["converged"]
        assert answers == {path: path.read_bytes() for path in out.glob("*.npy")}

    (here / "elsewhere.npy").rename(here / "b0.npy")
    (here / "original.npy").rename(here / "b2.npy")
    table.write_text(cells)
    copy = shutil.copytree(here, tmp_path / "copy", copy_function=shutil.copy)
    assert all(each.skipped for each in run_batch(copy / "jobs.csv", copy / "out", workers=1))
    verified_records(copy, 3)


def test_a_change_that_keeps_size_and_time_is_noticed(tmp_path, scheduler):
    table, out = write_table(tmp_path, 3), tmp_path / "out"
    run_batch(table, out, scheduler=scheduler)
    for path in (tmp_path / "b0.npy", out / "row1.npy"):
        before = path.stat()
        np.save(path, np.ones(50))
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    outcomes = run_batch(table, out, scheduler=scheduler)
    assert [outcome.skipped for outcome in outcomes] == [False, False, True]
    verified_records(tmp_path, 3)


def test_every_kind_of_problem_and_of_trouble(tmp_path, scheduler, capsys):
    table = write_table(tmp_path, 1)
    (tmp_path / "data.libsvm").write_text("1 1:1\n2 1:1 2:1\n4 2:3\n")
    table.write_text(
        "name,kind,matrix,rhs,damp,loss,max_iterations,method,preconditioner\n"
        "=ridge(1),lstsq,A0.npz,b0.npy,2\n"
        "model,fit,data.libsvm,,,squared\n"
        "short,solve,A0.npz,b0.npy,,,1,cg,jacobi\n"
        "../escape,solve,A0.npz,b0.npy\n"
    )
    status = main(["batch", str(table), "--out", str(tmp_path / "out"), "--scheduler", scheduler])
    assert status == 2
    assert "2 converged (0 done before), 1 not converged, 1 failed" in capsys.readouterr().out
    assert [(row["name"], row["status"]) for row in summary(tmp_path)] == [
        ("'=ridge(1)", "converged"),
        ("model", "converged"),
        ("short", "max-iterations"),
        ("../escape", "failed"),
    ]
    assert not list(tmp_path.glob("escape*"))
    A, b = sp.load_npz(tmp_path / "A0.npz").toarray(), np.load(tmp_path / "b0.npy")
    ridge = np.linalg.solve(A.T @ A + 4 * np.eye(50), A.T @ b)
    np.testing.assert_allclose(np.load(tmp_path / "out/=ridge(1).npy"), ridge, atol=1e-6)
    weights = np.linalg.solve([[3, 1], [1, 11]], [3, 14])
    np.testing.assert_allclose(np.load(tmp_path / "out/model.npy"), weights, atol=1e-6)


def test_a_result_never_replaces_an_input(tmp_path):
    table = write_table(tmp_path, 1)
    table.write_text("name,matrix,rhs\nb0,A0.npz,b0.npy\n")
    before = (tmp_path / "b0.npy").read_bytes()
    (outcome,) = run_batch(table, tmp_path)
    assert "overwrite an input" in outcome.message
    assert (tmp_path / "b0.npy").read_bytes() == before


def test_a_row_that_kills_its_workers_fails_alone(tmp_path, cluster):
    """The row's b is a pipe; whichever worker opens it is killed, as for lack of memory."""
    table, pipe = write_table(tmp_path, 3), tmp_path / "b0.npy"
    pipe.unlink()
    os.mkfifo(pipe)
    cluster.scheduler.allowed_failures = 0

    def kill_readers():
        for _ in range(2):
            with open(pipe, "wb"):
                process = cluster.workers[0].process.process
                os.kill(process.pid, signal.SIGKILL)
                cluster.sync(process.join)

    Thread(target=kill_readers, daemon=True).start()
    outcomes = run_batch(table, tmp_path / "out", scheduler=cluster.scheduler_address)
    assert [outcome.status for outcome in outcomes] == ["failed", "converged", "converged"]
    assert "worker died" in outcomes[0].message


def test_quadratic_programmes(tmp_path, scheduler):
    sp.save_npz(tmp_path / "H.npz", sp.diags_array([2.0, 6.0], format="csr"))
    sp.save_npz(tmp_path / "A.npz", sp.csr_array([[1.0, 1.0], [1.0, -1.0]]))
    for name, values in {"c": [-2.0, -6.0], "low": [1.0, -1e20], "high": [1.0, 0.1]}.items():
        np.save(tmp_path / f"{name}.npy", values)
    (tmp_path / "jobs.csv").write_text(
        "name,kind,matrix,rhs,upper,constraints,constraint_lower,constraint_upper\n"
        "rows,quadratic,H.npz,c.npy,,A.npz,low.npy,high.npy\n"
        "box,quadratic,H.npz,c.npy,0.5,,,\n"
        "no-limits,quadratic,H.npz,c.npy,,A.npz,,\n"
        "no-c,quadratic,H.npz,,,,,\n"
    )
    run_batch(tmp_path / "jobs.csv", tmp_path / "out", scheduler=scheduler)
    assert np.load(tmp_path / "out/rows.npy") == pytest.approx([0.25, 0.75])
    assert np.load(tmp_path / "out/box.npy") == pytest.approx([0.5, 0.5])
    assert [row["status"] for row in summary(tmp_path)] == ["converged"] * 2 + ["failed"] * 2
