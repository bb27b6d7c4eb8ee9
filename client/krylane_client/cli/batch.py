"""`krylane batch`."""

from argparse import Namespace
from pathlib import Path

from krylane.interface.display import counted, duration, printable
from krylane.runtime import slurm
from krylane_client.batch import Outcome, run_batch
from krylane_client.batch.folder import SUMMARY
from krylane_client.cli import connection
from krylane_client.cli.exits import Exit
from krylane_client.cli.results import print_json
from krylane_client.cli.terminal import open_view

_MOST_ROWS_SHOWN = 20


def batch(arguments: Namespace) -> Exit:
    servers = arguments.server or []
    if not (servers or arguments.workers is not None or arguments.scheduler or arguments.slurm):
        servers = list(filter(None, [connection.address(arguments)]))
    with open_view(arguments.quiet) as view:

        def show(outcome: Outcome, done: int, total: int) -> None:
            view.advance(done / total, f"{done} of {total} rows")
            if not outcome.skipped:
                view.event(f"{done}/{total} {outcome.name}: {outcome.status}")

        view.stage(f"solving {arguments.table}")
        outcomes = run_batch(
            arguments.table,
            arguments.out,
            workers=arguments.workers,
            scheduler=arguments.scheduler,
            slurm=slurm.from_flags(arguments),
            servers=[each for given in servers for each in given.split(",")],
            connection=connection.credentials(arguments),
            on_row=show,
        )
    if arguments.json:
        print_json(outcomes)
    else:
        _summarise(outcomes, Path(arguments.out))
    if any(outcome.status == "failed" for outcome in outcomes):
        return Exit.BAD_INPUT
    return Exit.DONE if all(outcome.converged for outcome in outcomes) else Exit.NOT_CONVERGED


def _summarise(outcomes: list[Outcome], folder: Path) -> None:
    troubled = [outcome for outcome in outcomes if not outcome.converged]
    shown = outcomes if len(outcomes) <= _MOST_ROWS_SHOWN else troubled[:_MOST_ROWS_SHOWN]
    names = [printable(outcome.name)[:40] for outcome in shown]
    width = max(map(len, names), default=0)
    for name, outcome in zip(names, shown, strict=True):
        detail = outcome.message
        if outcome.converged:
            detail = f"{counted(outcome.iterations or 0, 'iteration')}, {duration(outcome.seconds)}"
        print(f"{name:{width}}  {outcome.status:9}  {printable(detail)}")
    failed = sum(outcome.status == "failed" for outcome in outcomes)
    print(
        f"{counted(len(outcomes), 'row')}: {len(outcomes) - len(troubled)} converged "
        f"({sum(outcome.skipped for outcome in outcomes)} done before), "
        f"{len(troubled) - failed} not converged, {failed} failed. See {folder / SUMMARY}"
    )
