"""The command against a real server."""

import json
import socket
import subprocess
import sys

import pytest

from krylane import LinearSystem
from krylane_client import Client, ServerError, ServerUnavailable
from krylane_client.batch import run_batch
from tests.client.batch.tables import verified_records, write_table
from tests.servers import Server, endless

TOKEN = "a-token-only-for-these-tests"
JACOBI = "--method cg --preconditioner jacobi"


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("server")
    (folder / "tokens").write_text(TOKEN)
    with Server(folder, "--token-file", folder / "tokens") as running:
        yield running


@pytest.fixture
def remote(krylane, server, monkeypatch):
    monkeypatch.setenv("KRYLANE_SERVER", server.address)
    monkeypatch.setenv("KRYLANE_TOKEN", TOKEN)
    return krylane


@pytest.fixture
def nobody():
    """An address of ours at which nothing listens."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{held.getsockname()[1]}"


def test_solve_on_a_server(remote, system, server):
    done = remote(f"solve A.mtx b.mtx -o x.npy {JACOBI}")
    assert done.status == 0
    assert server.address in done.err
    assert "iteration      5  residual" in done.err
    assert system.solved_by("x.npy")
    assert server.address not in remote(f"solve A.mtx --local {JACOBI}").err


@pytest.mark.parametrize("line", ["lstsq A.mtx b.mtx --upper 1", "fit A.mtx b.mtx --loss squared"])
def test_other_problems_agree_with_local_ones(remote, line):
    there, here = (json.loads(remote(f"{line} --json {flag}").out) for flag in ("", "--local"))
    assert there["converged"]
    assert there["fun"] == pytest.approx(here["fun"])


def test_exit_statuses(remote, nobody):
    assert remote("solve b.mtx").status == 2
    assert remote("jobs show absent").status == 2
    assert remote("solve A.mtx --token wrong").status == 3
    done = remote(f"solve A.mtx --server {nobody}")
    assert done.status == 3
    assert nobody in done.err


def test_the_life_of_a_job(remote, system, server, monkeypatch):
    job = remote(f"solve A.mtx b.mtx --submit {JACOBI}").out.strip()
    assert "iteration      0" in remote(f"jobs watch {job}").err
    assert remote(f"jobs fetch {job} -o x.npy").status == 0
    assert system.solved_by("x.npy")
    assert "finished" in remote(f"jobs show {job}").out
    assert json.loads(remote(f"jobs show {job} --json").out)["status"] == "converged"
    monkeypatch.delenv("KRYLANE_SERVER")
    flag = f"--server {server.address}"
    assert job in remote(f"jobs {flag} list").out
    assert remote(f"jobs delete {job} {flag}").status == 0
    assert job not in remote(f"jobs list --json {flag}").out


def test_a_cancelled_job(remote):
    endless = "--method gradient --step-rule fixed --step-size 1e-12 --max-iterations 1000000000"
    job = remote(f"fit A.mtx b.mtx --loss squared --submit {endless}").out.strip()
    assert remote(f"jobs cancel {job}").out.startswith("Cancelled")
    assert remote(f"jobs fetch {job}").status != 0
    assert "cancelled" in remote(f"jobs show {job}").out


def test_names_filters_and_deleting_in_bulk(remote):
    assert remote("jobs delete --all").status == 0
    ids = [
        remote(f"solve A.mtx b.mtx --submit --name {name} --priority -3").out.strip()
        for name in ("plate-1", "plate-2", "beam-1", "beam-2")
    ]
    assert all(remote(f"jobs fetch {job[:8]}").status == 0 for job in ids)
    assert all(word in remote(f"jobs show {ids[0][:8]}").out for word in ("plate-1", "60 unknowns"))
    header, row = remote("jobs list --name plate --limit 1").out.splitlines()
    assert "NAME" in header and row.split()[:4] == [ids[1], "plate-2", "solve", "60"]
    for mistake in ("", f"{ids[0]} absent", f"{ids[0]} --all", "--state finished --name="):
        assert remote(f"jobs delete {mistake}").status == 2
    assert remote("jobs delete --state finished --name plate").out.count("Deleted") == 2
    assert [job["name"] for job in json.loads(remote("jobs list --json").out)] == [
        "beam-2",
        "beam-1",
    ]
    assert remote(f"jobs delete {ids[2][:8]} {ids[3]}").status == 0
    assert remote("jobs list").out.startswith("No jobs")
    assert "operator" in remote("jobs list --all-owners").err
    assert "add --submit" in remote("solve A.mtx --name plate").err


def test_listing_and_cancelling_a_call(remote, server):
    def cancel_itself(x):
        (call,) = json.loads(remote("calls list --json").out)
        assert "waits on its client" in remote("calls list").out
        assert remote(f"calls cancel {call['id']}").status == 0
        return x @ x

    with Client(server.address, TOKEN) as client, pytest.raises(ServerError, match="cancelled"):
        client.minimize(cancel_itself, [1.0])


def test_watch_says_when_it_has_lost_the_server(tmp_path):
    matrix, b, options = endless()
    with Server(tmp_path) as server, Client(server.address) as client:
        job = client.submit(LinearSystem(matrix, b), **options)
        command = [sys.executable, "-m", "krylane_client.cli", "jobs", "watch", job.id]
        with subprocess.Popen(
            [*command, "--server", server.address], stderr=subprocess.PIPE, text=True
        ) as watch:
            assert any("iteration" in line for line in watch.stderr)
            server.kill()
            assert any("lost the server" in line for line in watch.stderr)
            watch.kill()


def test_a_batch_goes_to_the_servers_that_answer(remote, server, nobody, tmp_path):
    write_table(tmp_path, 10, matrices=2)
    assert (
        remote(f"batch jobs.csv --out out --server {nobody} --server {server.address}").status == 0
    )
    records = verified_records(tmp_path, 10, matrices=2)
    assert sum(not record["reused_setup"] for record in records) <= 4
    assert "10 done before" in remote("batch jobs.csv --out out").out


def test_a_batch_with_no_server_left(nobody, tmp_path):
    with pytest.raises(ServerUnavailable):
        run_batch(write_table(tmp_path, 2), tmp_path / "out", servers=nobody)
    assert (tmp_path / "out/summary.csv").read_text().count("not-run") == 2
