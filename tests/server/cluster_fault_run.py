"""Jobs on a Dask cluster whose workers, scheduler and front are killed and cut off.

    python -m tests.server.cluster_fault_run --faults 300

The run makes a private network, in which the scheduler and each worker have a namespace of their
own. It fails if a job that was acknowledged is lost, if a history has a gap or a repeat, or if an
answer that is served is wrong. It needs Linux, root and iproute2.
"""

import argparse
import itertools
import json
import math
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

from krylane import LinearSystem
from krylane_client import Client
from tests.clusters import SCHEDULER, DaskCluster
from tests.server.fault_run import FLAGS, OPTIONS, persistently, problem
from tests.servers import Server, assert_solves, wait_until

#: By default Dask takes minutes to give up on a silent worker.
IMPATIENT = {
    "DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL": "3s",
    "DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP": "11s",  # the least that it takes
    "DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "5s",
}
#: Most partitions pass unnoticed. One in four lasts until the others have given up.
SECONDS_APART = (0.3, 0.7, 1.5, 7.0)
LOADS, WORKERS = 4, 2


def ip(line, prefix=()):
    subprocess.run([*prefix, "ip", *line.split()], check=True)


class Namespaces:
    """A bridge in this process's namespace, where the front runs, and one more for each name."""

    def __init__(self, names, stack):
        assert not subprocess.check_output(["ip", "route"]), "this is no new namespace"
        self.numbers, self.holders = {name: k for k, name in enumerate(names, 2)}, {}
        for line in ("link set lo up", "link add name hub type bridge", "link set hub up"):
            ip(line)
        ip("address add 10.0.0.1/24 dev hub")
        for name in names:
            hold = ["unshare", "--net", "sh", "-c", "echo; exec cat"]
            holder = subprocess.Popen(hold, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
            self.holders[name] = stack.enter_context(holder)
            holder.stdout.readline()
            ip(f"link add name {name} type veth peer name cable netns {holder.pid}")
            ip(f"link set dev {name} master hub up")
            ip(f"address add {self.address(name)}/24 dev cable", self.prefix(name))
            for device in ("cable", "lo"):
                ip(f"link set dev {device} up", self.prefix(name))

    def address(self, name):
        return f"10.0.0.{self.numbers[name]}"

    def prefix(self, name):
        return ["nsenter", f"--target={self.holders[name].pid}", "--net"]

    @contextmanager
    def cut_off(self, name):
        """Off the bridge, packets vanish, and neither side is told."""
        ip(f"link set dev {name} nomaster")
        yield
        ip(f"link set dev {name} master hub")

    @contextmanager
    def front_cut_off(self):
        ip(f"route add blackhole {self.address(SCHEDULER)}")
        yield
        ip(f"route del blackhole {self.address(SCHEDULER)}")


class FaultRun:
    def __init__(self, dask, server, client, seed):
        self.dask, self.server, self.client = dask, server, client
        self.chance, self.counts = random.Random(seed), Counter()
        self.numbers, self.running, self.jobs, self.checked = itertools.count(), True, {}, []

    def keep_submitting(self):
        while self.running:
            self.submit_and_check(next(self.numbers))

    def submit_and_check(self, number):
        A, b = problem(number)
        request = {"problem": LinearSystem(A, b), "request_id": f"job {number}", **OPTIONS}
        job = self.jobs[number] = persistently(lambda: self.client.submit(**request))
        iterations = [entry.iteration for entry in job.watch()]
        assert_solves(result := job.result(), A, b)
        assert iterations == list(range(result.iterations + 1))
        self.checked.append(number)

    def worker_kills(self):
        self.dask.kill(self.chance.choice(self.dask.workers))

    def scheduler_kills(self):
        self.dask.kill(SCHEDULER)

    def front_kills(self):
        self.server.kill()
        self.server.start()

    def worker_partitions(self):
        """The worker still reaches the shared folder, and goes on with its job."""
        with self.dask.network.cut_off(self.chance.choice(self.dask.workers)):
            self.stay_apart()

    def frozen_worker_partitions(self):
        """It loses the shared folder too, and so hangs, and afterwards writes its result late."""
        process = self.dask.processes[name := self.chance.choice(self.dask.workers)]
        with self.dask.network.cut_off(name):
            process.send_signal(signal.SIGSTOP)
            self.stay_apart()
            process.send_signal(signal.SIGCONT)

    def scheduler_partitions(self):
        with self.dask.network.cut_off(SCHEDULER):
            self.stay_apart()

    def front_partitions(self):
        with self.dask.network.front_cut_off():
            self.stay_apart()

    def stay_apart(self):
        time.sleep(self.chance.choice(SECONDS_APART))

    def until(self, condition):
        """Wait, and meanwhile start the processes again that have died or given up."""
        wait_until(lambda: self.dask.revive() or condition(), 600)

    def inject_faults(self, faults, deadline, loads):
        """Each fault waits for a job to end since the last, so that it meets work in progress."""
        kinds = [self.worker_kills, self.worker_partitions, self.frozen_worker_partitions]
        kinds += [self.scheduler_partitions, self.front_partitions]
        kinds += [self.scheduler_kills, self.front_kills]
        by_chance = iter(lambda: self.chance.choices(kinds, [6, 4, 4, 2, 2, 1, 1])[0], None)
        for fault in itertools.islice(itertools.chain(kinds, by_chance), faults):
            before = len(self.checked)
            self.until(lambda n=before: len(self.checked) > n or any(e.done() for e in loads))
            if time.monotonic() > deadline or any(each.done() for each in loads):
                return
            fault()
            self.counts[fault.__name__.replace("_", " ")] += 1

    def check_everything(self):
        """Any late result has been written by now, so every answer is fetched again."""
        listed = [job.id for job in persistently(self.client.jobs)]
        assert sorted(listed) == sorted(job.id for job in self.jobs.values())
        assert not list(self.server.data.glob("jobs/*/attempt-????????"))
        for number, job in self.jobs.items():
            assert_solves(job.result(), *problem(number))
            self.counts["right answers"] += 1
            self.counts["lost attempts"] += job.info().crashes
            job.delete()
        assert not self.server.files() and not self.server.events("internal error")


def run(folder, faults, *, minutes=math.inf, seed=0):
    """Return the counts of what was done and found."""
    os.environ.update(IMPATIENT)
    with ExitStack() as stack:
        network = Namespaces([SCHEDULER, *(f"worker{k}" for k in range(WORKERS))], stack)
        dask = stack.enter_context(DaskCluster(folder, WORKERS, network=network))
        server = stack.enter_context(Server(folder, *dask.flags(), *FLAGS))
        fault_run = FaultRun(dask, server, stack.enter_context(Client(server.address)), seed)
        threads = ThreadPoolExecutor(LOADS)
        loads = [threads.submit(fault_run.keep_submitting) for _ in range(LOADS)]
        try:
            fault_run.inject_faults(faults, time.monotonic() + 60 * minutes, loads)
        finally:
            fault_run.running = False
        fault_run.until(lambda: all(load.done() for load in loads))
        for load in loads:
            load.result()
        fault_run.check_everything()
    return fault_run.counts


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--faults", type=int, default=300)
    parser.add_argument("--minutes", type=float, default=math.inf, help="stop early after these")
    parser.add_argument("--seed", type=int, default=0)
    arguments = vars(parser.parse_args())
    # The network is only ever changed in a namespace of this run's own.
    if os.environ.get("FAULT_RUN_PROCESS") != str(os.getpid()):
        os.environ["FAULT_RUN_PROCESS"] = str(os.getpid())
        os.execvp("unshare", ["unshare", "--net", sys.executable, *sys.orig_argv[1:]])
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))  # ends the cluster too
    with tempfile.TemporaryDirectory() as temporary:
        print(json.dumps(run(Path(temporary), **arguments)))


if __name__ == "__main__":
    main()
