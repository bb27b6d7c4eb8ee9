"""Many problems from one table, on Dask workers or on Krylane servers."""

import os
import warnings
from collections.abc import Callable, Generator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from krylane import ConvergenceWarning, InputError
from krylane.io.source import FilePath
from krylane.runtime.slurm import Slurm
from krylane_client.batch.folder import SUMMARY, Folder, Outcome
from krylane_client.batch.runner import sharing_key
from krylane_client.batch.servers import run_on_servers
from krylane_client.batch.table import Row, read_rows

__all__ = ["Outcome", "Slurm", "run_batch"]


def run_batch(
    table: FilePath,
    out: FilePath,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    slurm: Slurm | None = None,
    servers: str | Sequence[str] = (),
    connection: Mapping[str, Any] | None = None,
    on_row: Callable[[Outcome, int, int], Any] | None = None,
) -> list[Outcome]:
    r"""Solve those rows of a table of problems whose results a folder still lacks.

    The rows run on local processes, unless `scheduler`, `slurm` or `servers` is given. Those
    processes import your script, so keep the call under its `__main__` guard.

    Parameters
    ----------
    table : str or path
        A CSV file with the columns name, matrix, rhs, kind and any option.
    out : str or path
        The folder for each row's NAME.npy and NAME.json, and for summary.csv.
    workers : int, optional
        The number of local processes, of Slurm jobs, or of rows at a time on each server.
    scheduler : str, optional
        The address of a running Dask cluster.
    slurm : Slurm, optional
        What each of the Slurm jobs asks for.
    servers : str or sequence of str, optional
        The addresses of Krylane servers.
    connection : mapping, optional
        Further arguments of the `Client` for those servers, such as `token`.
    on_row : callable, optional
        Gets a row's `Outcome`, the number of rows done and the total, as each row ends.

    Returns
    -------
    list of Outcome
        One for each row, in the order of the table. A bad row fails alone.

    Raises
    ------
    InputError
        If the table or the folder cannot be used, or the arguments contradict each other.
    ConnectionError
        If no scheduler or server can be reached.

    Examples
    --------
    >>> import numpy as np
    >>> from pathlib import Path
    >>> from krylane_client.batch import run_batch
    >>> np.save("A.npy", [[4.0, 1.0], [1.0, 3.0]])
    >>> np.save("b.npy", [6.0, 7.0])
    >>> _ = Path("jobs.csv").write_text("name,matrix,rhs\nfirst,A.npy,b.npy\n")
    >>> [outcome.status for outcome in run_batch("jobs.csv", "results", servers=address)]
    ['converged']
    >>> np.load("results/first.npy").round(6).tolist()
    [1.0, 2.0]
    """
    servers = [servers] if isinstance(servers, str) else list(servers)
    _check_place(workers, scheduler, slurm, servers)
    folder = Folder(Path(out).absolute())
    rows = _sparing_inputs(read_rows(table), table, folder)
    for row in rows:
        if row.named:
            folder.check_format(row)
    _make(folder.path)
    outcomes: dict[int, Outcome] = {}

    def report(row: Row, outcome: Outcome) -> None:
        outcomes[row.line] = outcome
        if on_row is not None:
            on_row(outcome, len(outcomes), len(rows))

    def solved(pending: list[Row]) -> Generator[tuple[Row, Outcome], None, None]:
        if servers:
            return run_on_servers(pending, folder, servers * (workers or 1), connection or {})
        from krylane_client.batch.cluster import run_on_dask  # loads Dask

        return run_on_dask(pending, folder, workers, scheduler, slurm)

    try:
        for row in rows:
            if row.fault is not None:
                report(row, folder.store_failure(row, row.fault))
            elif record := folder.finished(row):
                report(row, folder.reuse(row, record))
            else:
                folder.mark_outdated(row)
        if pending := sorted((row for row in rows if row.line not in outcomes), key=sharing_key):
            quiet = warnings.catch_warnings(action="ignore", category=ConvergenceWarning)
            with quiet, closing(solved(pending)) as ended:
                for row, outcome in ended:
                    report(row, outcome)
    finally:
        listed = [
            outcomes.get(row.line) or Outcome(name=row.name, status="not-run") for row in rows
        ]
        folder.summarise(listed)
    folder.tidy(rows)
    return listed


def _check_place(workers: Any, scheduler: Any, slurm: Any, servers: list[str]) -> None:
    if workers is not None and (not isinstance(workers, int) or workers < 1):
        raise InputError(f"workers must be a whole number, 1 or more, not {workers!r:.80}")
    if slurm is not None and not isinstance(slurm, Slurm):
        raise InputError(f"slurm must be a Slurm(...), not {slurm!r:.80}")
    if (scheduler is not None) + (slurm is not None) + bool(servers) > 1:
        raise InputError("give only one of scheduler, slurm and servers")
    if scheduler is not None and workers is not None:
        raise InputError("a running scheduler has its own workers; leave workers out")


def _sparing_inputs(rows: list[Row], table: FilePath, folder: Folder) -> list[Row]:
    """Fail the rows whose results would take the place of a file that the table names."""
    inputs = {os.path.realpath(path) for path in {table, *(p for row in rows for p in row.files)}}
    if os.path.realpath(folder.path / SUMMARY) in inputs:
        raise InputError(f"{folder.path / SUMMARY} is an input; choose another folder")
    return [
        replace(row, named=False, fault=f"the result {row.name} would overwrite an input file")
        if row.named and not inputs.isdisjoint(map(os.path.realpath, folder.files(row)))
        else row
        for row in rows
    ]


def _make(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{path}: the folder cannot be made ({error.strerror})") from None
    if not os.access(path, os.W_OK):
        raise InputError(f"{path}: the folder is not writable")
