"""Choosing the matrix and the right-hand side among a file's named arrays."""

from collections.abc import Iterable, Mapping
from typing import Any

from krylane.io.contents import Contents
from krylane.io.source import Source

RHS_NAMES = ("b", "rhs")


def by_name(arrays: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    """Index arrays by name. Two structs may share a field's name, and neither hides the other."""
    found: dict[str, Any] = {}
    for name, array in arrays:
        if name in found or f"{name} (first)" in found:
            found.setdefault(f"{name} (first)", found.pop(name, None))
            name = f"{name} (number {len(found) + 1})"
        found[name] = array
    return found


def right_hand_side(arrays: Mapping[str, Any]) -> Any:
    return next((arrays[name] for name in RHS_NAMES if name in arrays), None)


def choose(source: Source, arrays: Mapping[str, Any]) -> Contents:
    """Take the only matrix or the one named A, and the vector named b or rhs."""
    rhs = right_hand_side(arrays)
    others = {name: array for name, array in arrays.items() if array is not rhs}
    if "A" in others:
        return Contents(others["A"], rhs)
    matrices = [array for array in others.values() if sum(size > 1 for size in array.shape) > 1]
    vectors = [array for array in others.values() if max(array.shape, default=0) > 1]
    if not matrices and rhs is not None:
        return Contents(rhs)
    candidates = matrices or vectors or list(others.values())
    if len(candidates) == 1:
        return Contents(candidates[0], rhs)
    if not candidates:
        raise source.error("it holds no array of numbers")
    names = ", ".join(repr(name[:40]) for name in list(arrays)[:12])
    raise source.error(f"it holds several arrays ({names}); name the matrix A and the vector b")
