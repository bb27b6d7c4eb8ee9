"""Attempts as Slurm jobs, each of which is known to Slurm by the attempt's name."""

import asyncio
import logging
import math
import os
import shlex
import subprocess
import time
from contextlib import suppress
from typing import NamedTuple

from krylane.errors import InputError
from krylane.runtime.slurm import Slurm, check_accepted, mebibytes, require_sbatch
from krylane_server.executors.launchers import Launcher, OnPlace, worker_command
from krylane_server.faults import Fault, StartError
from krylane_server.limits import Limits, show_size
from krylane_server.scheduling.admission import Room
from krylane_server.scheduling.runs import Run
from krylane_server.store.attempts import Attempt, Orders

_log = logging.getLogger(__name__)
_MIB = 2**20
#: What Python, the libraries and the compiler take, besides the solve.
_PROCESS_BYTES = 640 * _MIB
#: A first attempt asks for this many times the estimate, which leaves the set-up out.
_MARGIN = 2
#: One squeue serves all the jobs. Results do not wait for it: it only finds the lost ones.
_POLL_SECONDS = 4.0
_COMMAND_SECONDS = 120.0
_ENDED = {
    "BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED", "NODE_FAIL", "OUT_OF_MEMORY",
    "PREEMPTED", "TIMEOUT",
}  # fmt: skip
#: Slurm accepts some jobs that can never start, and holds them for one of these reasons.
_NEVER = {"BadConstraints", "PartitionConfig", "PartitionNodeLimit", "PartitionTimeLimit"}
#: The refusals of sbatch that pass: the controller is away, or we have too many jobs with it.
_PASSING = (
    "Unable to contact",
    "timed out",
    "temporarily",
    "MaxSubmit",
    "submit limit",
    "Zero Bytes",
)
#: Where the server itself runs in an allocation, only these variables of Slurm are passed on.
_SETTINGS = ("SLURM_CONF", "SLURM_CONF_SERVER", "SLURM_CLUSTERS", "SLURM_JWT", "SLURM_MPI_TYPE")


class _Listed(NamedTuple):
    number: str
    state: str
    reason: str


class SlurmLauncher(Launcher):
    name = "slurm"

    def __init__(self, slurm: Slurm, limits: Limits) -> None:
        self._slurm, self.slots, self.threads = slurm, limits.max_slurm_jobs, slurm.cores
        self.room = Room(mebibytes(slurm.memory) * _MIB - _PROCESS_BYTES, "--memory")
        self._listing, self._listed_at = asyncio.Lock(), -math.inf
        self._jobs: dict[str, _Listed] | None = None

    async def open(self) -> None:
        if self.room.nbytes <= 0:
            raise StartError(
                f"--memory must be more than the {show_size(_PROCESS_BYTES)} of Python"
            )
        try:
            require_sbatch()
            flags = self._flags(1, self.room.nbytes)
            await asyncio.to_thread(check_accepted, "#!/bin/sh\n", *flags)
        except InputError as error:
            if not _will_pass(str(error)):
                raise StartError(str(error)) from None

    def memory_for(self, run: Run) -> int:
        most = self.room.nbytes
        return most if run.needs_more_memory else min(_MARGIN * run.estimate.memory, most)

    async def run(self, attempt: Attempt, orders: Orders, is_new: bool, on_place: OnPlace) -> str:
        ranks = f" of {orders.ranks} ranks" if orders.ranks > 1 else ""
        on_place("Slurm")
        if not is_new and (found := (await self._current_jobs()).get(attempt.name)):
            number = found.number
        elif not is_new and attempt.is_claimed():
            return "its Slurm job ended while the server was away"
        else:
            number = await self._submit(attempt, orders)
        on_place(f"Slurm job {number}{ranks}")
        while True:
            await asyncio.sleep(_POLL_SECONDS)
            if (job := (await self._current_jobs()).get(attempt.name)) is None:
                return f"Slurm job {number} ended"
            if job.state in _ENDED:
                return f"Slurm job {number} ended as {job.state}"
            if job.state == "PENDING" and job.reason in _NEVER:
                await self.kill(attempt)
                raise _refusal(f"it asks for more than its partition allows ({job.reason})")

    async def kill(self, attempt: Attempt) -> None:
        await _command("scancel", f"--user={os.getuid()}", f"--name={attempt.name}")

    def _flags(self, ranks: int, nbytes: int) -> list[str]:
        slurm, memory = self._slurm, math.ceil((nbytes + _PROCESS_BYTES) / _MIB)
        flags = {
            "ntasks": ranks,
            "cpus-per-task": slurm.cores,
            "mem": ranks == 1 and f"{memory}M",
            "mem-per-cpu": ranks > 1 and f"{math.ceil(memory / slurm.cores)}M",
            "time": slurm.walltime,
            "partition": slurm.partition,
            "account": slurm.account,
        }
        return [f"--{name}={value}" for name, value in flags.items() if value]

    async def _submit(self, attempt: Attempt, orders: Orders) -> str:
        """Return the number of the Slurm job."""
        command = worker_command(attempt)
        if orders.ranks > 1:
            # Some versions of Slurm do not pass --cpus-per-task on to srun.
            mpi, cores = os.environ.get("SLURM_MPI_TYPE", "pmi2"), self._slurm.cores
            srun = ["srun", f"--mpi={mpi}", f"--cpus-per-task={cores}", "--kill-on-bad-exit"]
            command = [*srun, *command]
        flags = [
            *self._flags(orders.ranks, orders.memory),
            *("--parsable", "--no-requeue", f"--job-name={attempt.name}"),
            # Slurm would read a % in the path of its own output file as a pattern.
            *("--chdir=/", f"--output={os.devnull}"),
            f"--wrap=exec {shlex.join(command)} >>{shlex.quote(str(attempt.log))} 2>&1",
        ]
        while (done := await _command("sbatch", *flags)).returncode:
            if not _will_pass(done.stderr):
                raise _refusal(done.stderr.strip())
            await asyncio.sleep(_POLL_SECONDS)
        return done.stdout.strip().partition(";")[0]

    async def _current_jobs(self) -> dict[str, _Listed]:
        """Return our user's jobs by name, once Slurm answers."""
        async with self._listing:
            # A listing this young was begun after the submission of any job that asks for it.
            while self._jobs is None or time.monotonic() - self._listed_at > _POLL_SECONDS / 2:
                asked_at = time.monotonic()
                flags = ("--noheader", "--all", "--states=all", "--format=%j %i %T %r")
                done = await _command("squeue", f"--user={os.getuid()}", *flags)
                if done.returncode:
                    await asyncio.sleep(_POLL_SECONDS)
                    continue
                lines = (line.split(maxsplit=3) for line in done.stdout.splitlines())
                rows = [(name, _Listed(*rest)) for name, *rest in lines if len(rest) == 3]
                # Of two jobs with one name, one that has not ended comes last, and so stands.
                self._jobs = dict(sorted(rows, key=lambda row: row[1].state not in _ENDED))
                self._listed_at = asked_at
                break
            return self._jobs


def _refusal(cause: str) -> Fault:
    return Fault("RESOURCE_EXHAUSTED", f"Slurm refuses the job: {cause}")


def _will_pass(refusal: str) -> bool:
    return any(words in refusal for words in _PASSING)


async def _command(*command: str) -> subprocess.CompletedProcess[str]:
    environment = dict(os.environ)
    if "SLURM_JOB_ID" in environment:
        for name in [name for name in environment if name.startswith(("SLURM_", "SRUN_"))]:
            if name not in _SETTINGS:
                del environment[name]
    pipe, status, output, errors = subprocess.PIPE, 1, b"", b"it timed out"
    process = await asyncio.create_subprocess_exec(
        *command, stdin=subprocess.DEVNULL, stdout=pipe, stderr=pipe, env=environment
    )
    try:
        with suppress(TimeoutError):
            output, errors = await asyncio.wait_for(process.communicate(), _COMMAND_SECONDS)
            status = await process.wait()
    finally:
        with suppress(ProcessLookupError):
            process.kill()
    texts = (output.decode(errors="replace"), errors.decode(errors="replace"))
    if status:
        _log.warning("Slurm command failed", extra={"command": command[0], "cause": texts[1]})
    return subprocess.CompletedProcess(command, status, *texts)
