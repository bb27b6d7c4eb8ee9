"""What test_on_slurm.py runs beside a real Slurm, in the current folder."""

import os
import re
import subprocess
from pathlib import Path

import numpy as np
import pytest

from krylane import LinearSystem
from krylane_client import Client, ServerError
from tests.server.guarantees import (
    FLAGS,
    attempt_of,
    cancelled_result,
    submit_endless,
    unbroken_history,
)
from tests.server.test_starting import refusal
from tests.servers import Server, assert_solves, laplacian, wait_until

#: Whatever a shell or sbatch could make of these would show as a file, or as a failure.
SHARED, NAME = Path("a $(touch folder) 'b' %j").absolute(), '$(touch name)"; touch name; "'
SLURM = ("--shared-dir", SHARED, "--slurm", "--memory=3G", "--walltime=10", "--partition=main")


def slurm(*command):
    return subprocess.check_output(command, text=True)


def number_of(job):
    return wait_until(lambda: re.match(r"Slurm job (\d+)", job.info().location))[1]


def memory_of_ended_jobs(job):
    """Return the mebibytes that each of a job's attempts asked for."""
    lines = slurm("squeue", "--noheader", "--states=all", "--sort=i", "--format=%j %m").splitlines()
    sizes = [line.split()[1] for line in lines if job.id in line]
    return [float(size[:-1]) * {"M": 1, "G": 1024}[size[-1]] for size in sizes]


def jobs_are_sized_by_their_memory(client):
    A, b = laplacian(30, 30, 30), np.ones(30**3)
    job = client.submit(LinearSystem(A, b), name=NAME, request_id=NAME, preconditioner="jacobi")
    assert_solves(job.result(), A, b)
    (asked,) = memory_of_ended_jobs(job)
    assert asked < 1024
    job = client.submit(LinearSystem(A, b), method="direct")  # its factors outgrow the estimate
    assert_solves(job.result(), A, b)
    assert memory_of_ended_jobs(job) == [asked, 3072] and job.info().crashes == 0
    with pytest.raises(ServerError, match=r"\(--memory\). It would fit on 2 MPI ranks"):
        client.submit(LinearSystem(A, b), method="gmres", restart=6000)
    with pytest.raises(ServerError, match="Slurm refuses the job"):
        client.submit(LinearSystem(A, b), ranks=os.cpu_count() + 1).result()
    if os.cpu_count() > 1:
        assert_solves(client.submit(LinearSystem(A, b), ranks=2).result(), A, b)


def a_job_that_slurm_holds_can_be_cancelled(client):
    slurm("scontrol", "update", "PartitionName=main", "State=DOWN")
    job = submit_endless(client)
    number = number_of(job)
    assert (job.info().state, job.info().location) == ("queued", f"Slurm job {number}, not begun")
    assert cancelled_result(job).iterations == 0
    wait_until(lambda: not slurm("squeue", "--noheader"))
    slurm("scontrol", "update", "PartitionName=main", "State=UP")


def a_job_goes_on_through_the_loss_of_the_front_and_of_its_allocation(server, client):
    job = submit_endless(client)
    with unbroken_history(server, job, crashes=2) as gets_further:
        number = number_of(job)
        server.kill()
        server.start()
        gets_further()
        assert job.info().location == f"Slurm job {number} on localhost"
        for how in ((), ("--full", "--signal=KILL")):  # a pre-emption, and a lost node
            attempt = attempt_of(server, job)
            slurm("scancel", *how, number_of(job))
            wait_until(lambda old=attempt: not old.exists())
            gets_further()


if __name__ == "__main__":
    assert "Slurm refuses" in refusal("refused", *map(str, SLURM), "--partition=absent")
    with (
        Server(".", *SLURM, *FLAGS, "--max-ranks=1000") as server,
        Client(server.address) as client,
    ):
        jobs_are_sized_by_their_memory(client)
        a_job_that_slurm_holds_can_be_cancelled(client)
        a_job_goes_on_through_the_loss_of_the_front_and_of_its_allocation(server, client)
        assert not server.events("internal error")
    assert not [*Path().rglob("folder"), *Path().rglob("name")]
    print("passed")
