"""`krylane jobs`."""

from argparse import Namespace
from datetime import datetime

from krylane_client import JobInfo
from krylane_client.cli import results
from krylane_client.cli.connection import connect
from krylane_client.cli.exits import Exit
from krylane_client.cli.terminal import open_view
from krylane_client.cli.views import View, printable


def list_jobs(arguments: Namespace) -> Exit:
    with connect(arguments, View()) as client:
        jobs = [job.info(refresh=False) for job in client.jobs()]
    if arguments.json:
        results.print_json(jobs)
    elif not jobs:
        print("No jobs. 'krylane solve A.mtx --server HOST:PORT --submit' starts one.")
    else:
        rows = [("ID", "CALL", "STATE", "STATUS", "SUBMITTED")]
        rows += [(j.id, j.call, j.state, j.status or "-", _local(j.submitted)) for j in jobs]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        for row in rows:
            print(printable("  ".join(map(str.ljust, row, widths)).rstrip()))
    return Exit.DONE


def show(arguments: Namespace) -> Exit:
    with connect(arguments, View()) as client:
        job = client.job(arguments.id).info(refresh=False)
    if arguments.json:
        results.print_json(job)
    else:
        print(printable(f"Job {job.id} is {job.state}"))
        results.print_facts(_facts(job))
    return Exit.DONE


def fetch(arguments: Namespace) -> Exit:
    """Wait for a job's result. `watch` also shows the history on the way."""
    results.check_outputs(arguments)
    with open_view(arguments.quiet) as view, connect(arguments, view) as client:
        job = client.job(arguments.id)
        view.stage(f"waiting for job {job.id}")
        if arguments.action == "watch":
            for progress in job.watch():
                view.iteration(progress)
        result = job.result()
    return results.deliver(result, arguments)


def cancel(arguments: Namespace) -> Exit:
    with connect(arguments, View()) as client:
        job = client.job(arguments.id)
        before = job.info(refresh=False)
        job.cancel()
    print(f"Job {job.id} had already ended." if before.ended else f"Cancelled job {job.id}.")
    return Exit.DONE


def delete(arguments: Namespace) -> Exit:
    with connect(arguments, View()) as client:
        client.job(arguments.id).delete()
    print(f"Deleted job {arguments.id}.")
    return Exit.DONE


def _facts(job: JobInfo) -> list[tuple[str, str]]:
    facts = {
        "call": job.call,
        "submitted": _local(job.submitted),
        "ended": job.ended and _local(job.ended),
        "status": job.status,
        "message": job.message,
        "crashes": job.crashes,
    }
    return [(label, str(value)) for label, value in facts.items() if value]


def _local(moment: datetime) -> str:
    return moment.astimezone().strftime("%Y-%m-%d %H:%M:%S")
