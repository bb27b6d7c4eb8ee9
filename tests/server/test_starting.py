"""What a server refuses to start with. None of these gets as far as listening."""

import subprocess

import pytest

from tests.promises.problems import assert_opens_whole, released_server, unpack
from tests.servers import COMMAND


def refusal(folder, *flags):
    command = [*COMMAND, "--listen", "127.0.0.1:0", "--data-dir", folder, *flags]
    ended = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert ended.returncode == 2 and not ended.stdout and "Traceback" not in ended.stderr
    return ended.stderr


def test_a_taken_port(server, tmp_path):
    assert "port is in use" in refusal(tmp_path, "--listen", server.address)


def test_a_folder_that_another_server_has(server):
    assert "another krylane-server" in refusal(server.data)


def test_a_folder_of_a_newer_format(tmp_path):
    (tmp_path / "krylane-format").write_text("3\n")
    assert "has format 3" in refusal(tmp_path)


def test_a_folder_with_a_users_own_files(tmp_path):
    (tmp_path / "scratch").mkdir()
    (tmp_path / "scratch/thesis").write_text("mine")
    assert "not ours" in refusal(tmp_path)
    assert (tmp_path / "scratch/thesis").read_text() == "mine"


def test_a_damaged_job_table(tmp_path):
    (tmp_path / "krylane-format").write_text("1\n")
    (tmp_path / "jobs.sqlite").write_text("not a database" * 100)
    assert "cannot open the job table" in refusal(tmp_path)


@pytest.mark.parametrize("content", [None, b""], ids=["deleted", "emptied"])
def test_a_lost_job_table_costs_no_job_its_folder(tmp_path, content):
    unpack("server", tmp_path)
    data = tmp_path / "data"
    table = (data / "jobs.sqlite").read_bytes()
    (data / "jobs.sqlite").unlink()
    if content is not None:
        (data / "jobs.sqlite").write_bytes(content)
    before = {path: path.read_bytes() for path in data.rglob("*") if path.is_file()}
    assert "is missing or empty" in refusal(data)
    assert before == {path: path.read_bytes() for path in data.rglob("*") if path.is_file()}
    (data / "jobs.sqlite").write_bytes(table)
    with released_server(tmp_path) as server:
        assert_opens_whole(server)


@pytest.mark.parametrize("flags", [("--listen", "50051"), ("--max-memory", "lots")])
def test_a_bad_flag(tmp_path, flags):
    assert flags[1] in refusal(tmp_path, *flags)
