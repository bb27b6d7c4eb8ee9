"""What a Slurm job asks for, as `krylane batch` and the server both describe it."""

import math
import re
import shutil
import subprocess
from argparse import Namespace
from dataclasses import dataclass, fields
from typing import Any

from krylane.errors import InputError

_WORD = r"\w[\w.,:+-]*"
_SIZE = r"(?i)(\d+(?:\.\d+)?) ?([kmgt])(?:i?b)?"
_FORMS = {
    "memory": (_SIZE, "16GB"),
    "walltime": (r"(\d+-)?\d+(:\d+){0,2}", "02:00:00"),
    "partition": (_WORD, "main"),
    "account": (_WORD, "physics"),
    "interface": (_WORD, "ib0"),
}


@dataclass(frozen=True, kw_only=True)
class Slurm:
    """What each Slurm job asks for.

    For a batch, Dask's `jobqueue.slurm` configuration supplies any further settings.

    Parameters
    ----------
    cores : int, default 1
        Its cores.
    memory : str, default '2GB'
        Its memory, in Slurm's units, in which 16G, 16GB and 16GiB are the same.
    walltime : str, default '01:00:00'
        Its time limit.
    partition, account : str, optional
        Its partition, and the account to charge.
    interface : str, optional
        The network that it is to use, such as 'ib0'.

    Raises
    ------
    InputError
        If a value does not have the form that Slurm takes.

    Examples
    --------
    >>> from krylane_client.batch import Slurm
    >>> Slurm(cores=8, memory="16GB", partition="main").walltime
    '01:00:00'
    """

    cores: int = 1
    memory: str = "2GB"
    walltime: str = "01:00:00"
    partition: str | None = None
    account: str | None = None
    interface: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.cores, int) or self.cores < 1:
            raise InputError(f"cores must be a whole number, 1 or more, not {self.cores!r:.80}")
        for name, (form, example) in _FORMS.items():
            value = getattr(self, name)
            if value is not None and not re.fullmatch(form, str(value)):
                raise InputError(f"{name} must be like {example}, not {value!r:.80}")


def add_flags(group: Any) -> None:
    """Add a flag for each field of `Slurm` to a group of an argument parser."""
    group.add_argument("--cores", type=int, metavar="N", help="its cores (default: 1)")
    group.add_argument("--memory", metavar="SIZE", help="its memory (default: 2GB)")
    group.add_argument("--walltime", metavar="TIME", help="its time limit (default: 01:00:00)")
    group.add_argument("--partition", metavar="NAME", help="its partition")
    group.add_argument("--account", metavar="NAME", help="the account to charge")
    group.add_argument("--interface", metavar="NAME", help="the network to use, such as ib0")


def from_flags(arguments: Namespace) -> Slurm | None:
    values = ((field.name, getattr(arguments, field.name)) for field in fields(Slurm))
    given = {name: value for name, value in values if value is not None}
    if given and not arguments.slurm:
        raise InputError(f"--{next(iter(given))} describes a Slurm job; add --slurm")
    return Slurm(**given) if arguments.slurm else None


def mebibytes(size: str) -> int:
    """Slurm's units are binary however they are spelt. Dask would take 16G for 16e9 bytes."""
    ((number, unit),) = re.findall(_SIZE, size)
    return math.ceil(float(number) * 1024.0 ** ("kmgt".index(unit.lower()) - 1))


def require_sbatch() -> None:
    if shutil.which("sbatch") is None:
        raise InputError("sbatch was not found; run this where Slurm jobs can be submitted")


def check_accepted(script: str, *flags: str) -> None:
    """Ask whether Slurm would take a job, without submitting it."""
    command = ["sbatch", "--test-only", *flags]
    trial = subprocess.run(command, input=script, capture_output=True, text=True)
    if trial.returncode:
        raise InputError(f"Slurm refuses the workers' job: {trial.stderr.strip()}")
