"""A whole problem cut to one rank's rows, and the ranks' rows of x put together again."""

from dataclasses import replace
from typing import Any

from krylane.distributed.ranks import Ranks
from krylane.errors import InputError
from krylane.result import Result

#: The options of `solve` that have a row for each unknown.
_BY_ROW = ("x0", "nullspace", "near_nullspace", "approximation")


def own_rows(name: str, whole: Any, rows: slice, count: int) -> Any:
    """Cut an array or a matrix, which must have `count` rows."""
    if (shape := getattr(whole, "shape", ()))[:1] != (count,):
        raise InputError(f"{name} has shape {shape}, but must have {count} rows")
    return whole[rows]


def own_arguments(arguments: dict[str, Any], rows: slice, count: int) -> dict[str, Any]:
    return _cut(arguments, ("weights", "sample_weights"), rows, count)


def own_options(options: dict[str, Any], rows: slice, count: int) -> dict[str, Any]:
    """Cut the options of `solve`."""
    options = _cut(options, _BY_ROW, rows, count)
    if (points := options.get("coordinates")) is not None:
        nodes = len(points) if getattr(points, "ndim", 0) else 0
        if nodes == 0 or count % nodes:
            raise InputError(f"coordinates has {nodes} rows, for {count} unknowns")
        size = count // nodes
        options["coordinates"] = points[rows.start // size : rows.stop // size]
    return options


def gathered(result: Result, ranks: Ranks) -> Result:
    """Return the result of `solve` with all of x on rank 0, and none of it on the others."""
    x = ranks.gatherv(result.x)
    columns = tuple(replace(each, x=x[:, k]) for k, each in enumerate(result.columns))
    return replace(result, x=x, columns=columns)


def _cut(given: dict[str, Any], names: tuple[str, ...], rows: slice, count: int) -> dict[str, Any]:
    present = (name for name in names if given.get(name) is not None)
    return given | {name: own_rows(name, given[name], rows, count) for name in present}
