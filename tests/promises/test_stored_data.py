"""A data folder and a batch's output that the release wrote open whole."""

import os

from krylane_client.batch import run_batch
from tests.client.batch.tables import verified_records
from tests.promises.problems import assert_opens_whole, kill_migration, released_server, unpack


def test_a_data_folder(tmp_path):
    unpack("server", tmp_path)
    with released_server(tmp_path) as server:
        assert_opens_whole(server)
    assert (server.data / "krylane-format").read_text() == "2\n"


def test_a_data_folder_whose_migration_is_killed_at_each_step(tmp_path):
    unpack("server", tmp_path)
    server = released_server(tmp_path)
    assert kill_migration(server) == 4  # the stamp and its folder, a saved iterate and its folder
    with server:
        assert_opens_whole(server)


def test_a_batch(tmp_path):
    unpack("batch", tmp_path)
    for _ in range(2):  # the first run also brings the records to where times no longer count
        outcomes = run_batch(tmp_path / "jobs.csv", tmp_path / "out", workers=1)
        assert [(each.status, each.skipped) for each in outcomes] == [
            *[("converged", True)] * 3,
            ("failed", False),
        ]
        assert len(verified_records(tmp_path, 3)) == 3
        os.utime(tmp_path / "A0.npz")
