"""Record what a release offers and stores, for every later version to be held to.

    PYTHONPATH=$R/kernels:$R/proto:$R/client:$R/server python -m tests.promises.record FOLDER

$R is a checkout of the release. What has been recorded is never written again.
"""

import json
import os
import pickle
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import krylane
import krylane_proto
from krylane_client import Client
from krylane_client.batch import run_batch
from tests.client.batch.tables import write_table
from tests.promises import surface
from tests.promises.problems import JOBS, PICKLED_OPTIONS, TOKENS, A, B
from tests.servers import Server, wait_until


def record_jobs(folder):
    """Leave a data folder as a killed server does, with a job in each state."""
    (folder / "tokens").write_text(TOKENS)
    flags = ("--token-file", folder / "tokens", "--checkpoint-interval", "0.02s")
    with Server(folder, *flags) as server, Client(server.address, "first-token") as client:

        def submit(name):
            problem, options = JOBS[name]
            return client.submit(problem, request_id=name, **options)

        for name in ("small", "large", "columns", "failed"):
            list(submit(name).watch())
        next((job := submit("cancelled")).watch())
        job.cancel()
        with Client(server.address, "second-token") as other:
            other.submit(JOBS["small"][0]).result()
        running = submit("running")
        wait_until((server.data / "jobs" / running.id / "checkpoint.npy").exists)
        for worker in server.workers():
            worker.suspend()
        submit("queued")
        infos = {job.info().request_id: job.info() for job in client.jobs()}
        assert (infos["running"].state, infos["queued"].state) == ("running", "queued")
        listed = {
            name: {
                "id": info.id,
                "state": info.state,
                "submitted": info.submitted.isoformat(),
                "message": info.message,
                "entries": len(list(client.job(info.id).watch())) if info.ended else None,
            }
            for name, info in infos.items()
        }
    (folder / "jobs.json").write_text(json.dumps(listed))
    server.log_path.unlink()


def record_batch(folder):
    table = write_table(folder, 3)
    with open(table, "a") as file:
        file.write("absent,nowhere.npz,b0.npy,cg,jacobi\n")
    for path in folder.iterdir():  # whole seconds, which an archive holds exactly
        os.utime(path, (1_700_000_000, 1_700_000_000))
    run_batch(table, folder / "out", workers=1)


def main(target):
    target.mkdir(exist_ok=True)
    (target / "version").write_text(krylane.__version__ + "\n")
    solver = krylane.Solver(A, **PICKLED_OPTIONS)
    (target / "objects.pickle").write_bytes(pickle.dumps((solver, solver.solve(B))))
    for name, found in (("names", surface.names()), ("flags", surface.flags())):
        lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in found.items())
        (target / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    buf, proto = Path(sys.executable).with_name("buf"), Path(krylane_proto.__file__).parents[1]
    image = target / "protocol.binpb"
    subprocess.run([buf, "build", proto, "--exclude-source-info", "-o", image], check=True)
    for name, record in (("server", record_jobs), ("batch", record_batch)):
        with tempfile.TemporaryDirectory() as folder:
            record(Path(folder))
            with tarfile.open(target / f"{name}.tar.xz", "w:xz") as archive:
                archive.add(folder, ".")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
