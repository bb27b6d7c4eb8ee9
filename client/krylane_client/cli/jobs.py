"""`krylane jobs` and `krylane calls`."""

from argparse import Namespace
from collections.abc import Sequence
from datetime import datetime
from typing import Any

from krylane import InputError
from krylane.interface.display import printable
from krylane_client import CallInfo, Client, Job, JobInfo, ServerUnavailable
from krylane_client.cli import results
from krylane_client.cli.connection import connect
from krylane_client.cli.exits import Exit
from krylane_client.cli.terminal import open_view
from krylane_client.cli.views import View
from krylane_client.jobs import RECONNECT_SECONDS


def list_jobs(arguments: Namespace) -> Exit:
    filters: dict[str, Any] = {
        "state": arguments.state or (),
        "name": arguments.name or "",
        "id_prefix": arguments.id or "",
    }
    with connect(arguments, View()) as client:
        found = client.jobs(limit=arguments.limit, all_owners=arguments.all_owners, **filters)
        jobs = [job.info(refresh=False) for job in found]
    if arguments.json:
        results.print_json(jobs)
    elif jobs:
        _print_table([_job_row(job) for job in jobs], arguments.all_owners)
    elif any(filters.values()):
        print("No job passes these filters.")
    else:
        print("No jobs. 'krylane solve A.mtx --server HOST:PORT --submit' starts one.")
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

        def say_lost(error: ServerUnavailable) -> None:
            view.note(f"lost the server; trying again for {RECONNECT_SECONDS:g} s ({error})")

        job = client.job(arguments.id)
        view.stage(f"waiting for job {job.id}")
        if arguments.action == "watch":
            for progress in job.watch(on_disconnect=say_lost):
                view.iteration(progress)
        result = job.result(on_disconnect=say_lost)
    return results.deliver(result, arguments)


def cancel(arguments: Namespace) -> Exit:
    with connect(arguments, View()) as client:
        for job in _selected(client, arguments):
            if job.info(refresh=False).ended:
                print(f"Job {job.id} had already ended.")
            else:
                job.cancel()
                print(f"Cancelled job {job.id}.")
    return Exit.DONE


def delete(arguments: Namespace) -> Exit:
    with connect(arguments, View()) as client:
        jobs = _selected(client, arguments)
        if len(arguments.ids) > 1:
            # An operator finds other owners' jobs too. They may be refused, so they go first.
            own = {job.id for job in client.jobs()}
            jobs.sort(key=lambda job: job.id in own)
        for job in jobs:
            job.delete()
            print(f"Deleted job {job.id}.")
    return Exit.DONE


def list_calls(arguments: Namespace) -> Exit:
    with connect(arguments, View()) as client:
        calls = client.calls(all_owners=arguments.all_owners)
    if arguments.json:
        results.print_json(calls)
    elif calls:
        _print_table([_call_row(call) for call in calls], arguments.all_owners)
    else:
        print("No calls.")
    return Exit.DONE


def cancel_call(arguments: Namespace) -> Exit:
    with connect(arguments, View()) as client:
        client.cancel_call(arguments.id)
    print(f"Cancelled call {arguments.id}.")
    return Exit.DONE


def _selected(client: Client, arguments: Namespace) -> list[Job]:
    """Find every job before any is touched, so that a mistyped id changes nothing."""
    if arguments.name == "":
        raise InputError("--name is empty, which every job would match; give some text, or --all")
    if bool(arguments.ids) == bool(arguments.state or arguments.name or arguments.all):
        raise InputError("give either the ids of jobs, or --state, --name or --all")
    if arguments.ids:
        return list({job.id: job for job in map(client.job, arguments.ids)}.values())
    if not (jobs := client.jobs(state=arguments.state or (), name=arguments.name or "")):
        print("No job passes these filters.")
    return jobs


def _job_row(job: JobInfo) -> dict[str, str]:
    return {
        "ID": job.id,
        "OWNER": job.owner,
        "NAME": job.name,
        "CALL": job.call,
        "UNKNOWNS": f"{job.unknowns:,}" if job.unknowns else "",
        "STATE": job.state,
        "SUBMITTED": _local(job.submitted),
        "STATUS": job.status or _progress(job),
    }


def _call_row(call: CallInfo) -> dict[str, str]:
    return {
        "ID": call.id,
        "OWNER": call.owner,
        "UNKNOWNS": f"{call.unknowns:,}",
        "BEGAN": _local(call.began),
        "STATUS": "waits on its client" if call.waits_on_client else _progress(call) or "running",
    }


def _print_table(rows: Sequence[dict[str, str]], with_owners: bool) -> None:
    header = [name for name in rows[0] if with_owners or name != "OWNER"]
    lines = [header, *([printable(row[name]) or "-" for name in header] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print("  ".join(map(str.ljust, line, widths)).rstrip())


def _progress(work: JobInfo | CallInfo) -> str:
    if work.queue_position:
        return f"number {work.queue_position} in the queue"
    if work.phase:
        return f"{work.phase[0]}, {work.phase[1]:.0%}"
    if latest := work.progress:
        return f"iteration {latest.iteration:,}, residual {latest.residual_norm:.2e}"
    return ""


def _facts(job: JobInfo) -> list[tuple[str, str]]:
    size = f"{job.unknowns:,} unknowns, {job.input_bytes:,} bytes of input"
    facts = {
        "name": job.name,
        "owner": job.owner,
        "call": job.call,
        "size": job.unknowns and size,
        "priority": job.priority,
        "submitted": _local(job.submitted),
        "where": job.location,
        "progress": _progress(job),
        "ended": job.ended and _local(job.ended),
        "status": job.status,
        "message": job.message,
        "crashes": job.crashes,
    }
    return [(label, str(value)) for label, value in facts.items() if value]


def _local(moment: datetime) -> str:
    return moment.astimezone().strftime("%Y-%m-%d %H:%M:%S")
