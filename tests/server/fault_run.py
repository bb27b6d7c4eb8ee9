"""Jobs under kills, full disks, damaged and missing files, cut uploads and stalled readers.

    python -m tests.server.fault_run --kills 1000

The run starts on the release's data folder, whose migration is killed too. It fails if a job that
was acknowledged is lost, or if an answer that is served is wrong. Linux only.
"""

import argparse
import itertools
import math
import random
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import scipy.sparse as sp

from krylane import LinearSystem
from krylane_client import Client, ServerError, ServerUnavailable
from tests.promises.problems import TOKENS, assert_opens_whole, kill_migration, unpack
from tests.servers import DAMAGE, Server, assert_solves, is_alive, laplacian, wait_until

OPTIONS = {"method": "cg", "preconditioner": "none", "threads": 1}
FLAGS = ("--checkpoint-interval=0.1s", "--max-crashes=1e6", "--result-lifetime=100000d")
TOKEN = "load-token"


class Cut(Exception):
    pass


def problem(number):
    """Every fourth is large enough to come in chunks and to be caught while it runs."""
    generator = np.random.default_rng(number)
    side = 200 if number % 4 == 0 else int(generator.integers(5, 90))
    A = sp.csr_array(laplacian(side, side) + 1e-4 * generator.random() * sp.eye_array(side**2))
    return A, generator.standard_normal(side**2)


def persistently(call):
    """Repeat a call until the server is there, and has room to take it."""

    def attempt():
        try:
            return (call(),)
        except ServerUnavailable:
            return None
        except ServerError as error:
            if "disk is full" not in str(error):
                raise

    return wait_until(attempt, 600)[0]


class FaultRun:
    def __init__(self, server, client, seed):
        self.server, self.client, self.chance = server, client, random.Random(seed)
        self.counts, self.processes = Counter(), set()
        self.numbers, self.running = itertools.count(), True
        #: The jobs that were acknowledged, by number, and the numbers of those that were checked.
        self.jobs, self.checked = {}, []
        #: The ids of the jobs whose input or result was damaged.
        self.damaged, self.stalled = set(), []

    def keep_submitting(self):
        while self.running:
            self.submit_and_check(next(self.numbers))

    def submit_and_check(self, number):
        request = {"problem": LinearSystem(*problem(number)), "request_id": f"job {number}"}
        if number % 4 == 0:
            self.cut_an_upload(request)
        disturbed = self.disturbances()
        job = self.jobs[number] = persistently(lambda: self.client.submit(**request, **OPTIONS))
        if number < 16:
            next(reader := job.watch(), None)
            self.stalled.append(reader)
        iterations = [entry.iteration for entry in job.watch()]
        assert iterations == list(range(len(iterations)))
        # A job that loses its checkpoint starts over, and may end short of what has been seen.
        if (result := self.checked_result(number)) and disturbed == self.disturbances():
            assert len(iterations) == result.iterations + 1
        self.checked.append(number)

    def disturbances(self):
        return self.counts["full disks"] + self.counts["damaged files"]

    def checked_result(self, number):
        try:
            result = self.jobs[number].result()
        except ServerError as error:
            assert error.code == "DATA_LOSS" and self.jobs[number].id in self.damaged, error
            return None
        assert_solves(result, *problem(number))
        return result

    def cut_an_upload(self, request):
        def cut(sent, total):
            if sent > total / 2:
                raise Cut

        refusals = (Cut, ServerUnavailable, ServerError)
        with Client(self.server.address, TOKEN, on_upload=cut) as client, suppress(*refusals):
            client.submit(**request, **OPTIONS)
            raise AssertionError("a cut upload was acknowledged")

    def kill_a_worker(self):
        with suppress(psutil.NoSuchProcess):
            self.chance.choice(wait_until(self.server.workers)).kill()
            self.counts["worker kills"] += 1

    def kill_the_fork_server(self):
        with suppress(psutil.NoSuchProcess):
            wait_until(self.server.fork_servers)[0].kill()
            self.counts["fork server kills"] += 1

    def kill_the_server(self):
        self.server.kill()
        self.server.start()
        self.counts["server kills"] += 1

    def fill_the_disk(self):
        self.counts["full disks"] += 1
        with self.server.full_disk(self.chance.choice([0, 100_000])):
            time.sleep(0.3)

    def damage_a_file(self):
        recent = [job.id for job in list(self.jobs.values())[-8:]]
        files = [path for id in recent for path in self.server.data.glob(f"jobs/{id}/*.*")]
        path = self.chance.choice(sorted(files))
        if path.name.startswith(("task", "outcome")):
            self.damaged.add(path.parent.name)
        self.counts["damaged files"] += 1
        with suppress(FileNotFoundError):
            self.chance.choice(DAMAGE)(path)

    def kills(self):
        return sum(count for name, count in self.counts.items() if name.endswith("kills"))

    def inject_faults(self, kills, deadline, loads):
        """Faults follow the work done, not the clock, so a slow machine still gets through."""
        kinds = [self.kill_a_worker, self.fill_the_disk, self.damage_a_file]
        kinds += [self.kill_the_fork_server, self.kill_the_server]
        by_chance = iter(lambda: self.chance.choices(kinds, [28, 4, 8, 1, 3])[0], None)
        for fault in itertools.chain(kinds, by_chance):
            before = len(self.checked)
            wait_until(lambda n=before: len(self.checked) > n or any(e.done() for e in loads), 600)
            if self.kills() >= kills or time.monotonic() > deadline or any(e.done() for e in loads):
                return
            self.processes.update(self.server.workers())
            fault()

    def check_everything(self):
        listed = [job.id for job in persistently(self.client.jobs)]
        assert sorted(listed) == sorted(job.id for job in self.jobs.values())
        for reader in self.stalled:
            iterations = [entry.iteration for entry in reader]
            assert iterations == list(range(1, len(iterations) + 1))
        for number, job in self.jobs.items():
            served = self.checked_result(number) is not None
            self.counts["right answers" if served else "reported losses"] += 1
            self.counts["interrupted runs"] += job.info().crashes
            job.delete()


def run(folder, kills, *, minutes=math.inf, seed=0):
    """Return the counts of what was done and found."""
    unpack("server", folder)
    (folder / "tokens").write_text(f"{TOKENS}load {TOKEN}\n")
    server = Server(folder, "--token-file", folder / "tokens", *FLAGS, workers=2)
    migration_kills = kill_migration(server)
    with server, Client(server.address, TOKEN) as client:
        faults = FaultRun(server, client, seed)
        faults.counts["migration kills"] = migration_kills
        with ThreadPoolExecutor(5) as threads:
            loads = [threads.submit(faults.keep_submitting) for _ in range(5)]
            try:
                faults.inject_faults(kills, time.monotonic() + 60 * minutes, loads)
            finally:
                faults.running = False
        for load in loads:
            load.result()
        faults.check_everything()
        assert_opens_whole(server)
        for token in TOKENS.split()[1::2]:
            with Client(server.address, token) as owner:
                for job in owner.jobs():
                    job.delete()
        assert not server.files() and server.metric("krylane_disk_bytes") == 0
        faults.processes.update(server.workers())
        assert server.stop() == 0
    assert not any(map(is_alive, faults.processes)) and not server.events("internal error")
    return faults.counts


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--kills", type=int, default=1000)
    parser.add_argument("--minutes", type=float, default=math.inf, help="stop early after these")
    parser.add_argument("--seed", type=int, default=0)
    with tempfile.TemporaryDirectory() as temporary:
        print(dict(run(Path(temporary), **vars(parser.parse_args()))))
