"""Checking that the ranks were given alike. Otherwise they would wait for each other for ever."""

import zlib
from dataclasses import replace
from functools import cache
from numbers import Real
from typing import Any

import numpy as np
import scipy

from krylane.distributed.ranks import Ranks
from krylane.errors import InputError
from krylane.inputs.checks import as_array, as_csr
from krylane.inputs.scipy_forms import sides
from krylane.jit import target
from krylane.operators.csr import Csr
from krylane.options import Options

#: What each rank may choose for itself.
_OWN_OPTIONS = ("threads", "time_limit")
#: Long enough to fill any vector register, and too small for BLAS to use its threads.
_SAMPLE_ORDER = 37


def agreed_options(options: Options, arguments: dict[str, Any], ranks: Ranks) -> Options:
    """Compare the options and other arguments, and give this rank its share of the cores."""
    settings = vars(options) | arguments
    names = [name for name in settings if name not in _OWN_OPTIONS]
    agree(ranks, "the number of arguments", len(names))
    marks = np.array([_mark(settings[name]) for name in names], float)
    for name, differs in zip(names, ranks.total(marks) != ranks.size * marks, strict=True):
        if differs:
            is_plain = ranks.largest(_mark(settings[name]) not in (0, _mark(None)))
            advice = "give every rank the same" if is_plain else "give it on all ranks or on none"
            raise InputError(f"the ranks disagree on {name}; {advice}")
    fair = ranks.fair_threads()  # on every rank, whether or not it has its own count
    return replace(options, threads=options.threads or fair)


def agree_on_unknowns(options: Options, bounds: Any, ranks: Ranks) -> Options:
    """Where every rank holds all of x, it must compute the same bits of it."""
    arrays = {"x0": (options.x0,), "bounds": (None,) if bounds is None else sides(bounds)}
    for name, given in arrays.items():
        parts = (as_array(name, each, finite=False) for each in given if each is not None)
        mark = zlib.crc32(b"".join((part + 0j).tobytes() for part in parts))
        if len(set(ranks.counts(mark).tolist())) > 1:
            raise InputError(f"the ranks disagree on {name}; give every rank all of it, the same")
    return replace(options, threads=int(-ranks.largest(-(options.threads or 1))))


def round_alike(ranks: Ranks) -> bool:
    """Say whether the same computation gives the same bits on every rank."""
    return len(set(ranks.counts(_arithmetic()).tolist())) == 1


@cache
def _arithmetic() -> int:
    """Number the processor, and the code that NumPy and BLAS choose for it."""
    sample = np.random.default_rng(0).random((_SAMPLE_ORDER, _SAMPLE_ORDER))
    samples = (sample @ sample, sample @ sample[0], np.exp(sample), np.log(sample))
    names = f"{target.describe()} {np.__version__} {scipy.__version__}"
    return zlib.crc32(names.encode() + b"".join(each.tobytes() for each in samples))


def own_rows(name: str, given: Any, ranks: Ranks) -> Csr:
    """Check a rank's rows of a matrix, with all their columns."""
    A = Csr(as_csr(name, given)).tidied()
    agree(ranks, f"the number of columns of {name}", A.shape[1])
    is_complex = ranks.largest(A.dtype.kind == "c")
    return A.with_values(A.data.astype(complex, copy=False)) if is_complex else A


def agreed_columns(name: str, columns: np.ndarray, ranks: Ranks) -> np.ndarray:
    """Return checked columns, which are complex on all ranks or on none."""
    agree(ranks, f"the number of columns of {name}", columns.shape[1])
    return (
        columns.astype(complex, copy=False) if ranks.largest(columns.dtype.kind == "c") else columns
    )


def agree(ranks: Ranks, what: str, value: int) -> None:
    if len(set(values := ranks.counts(value).tolist())) > 1:
        raise InputError(f"the ranks disagree on {what}: from {min(values)} to {max(values)}")


def _mark(value: Any) -> int:
    """Number a setting. Of an array, all that counts is that it is given."""
    if isinstance(value, Real | np.bool_):
        value = repr(float(value))
    return zlib.crc32(repr(value).encode()) if isinstance(value, str | None) else 0
