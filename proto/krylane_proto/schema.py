"""How the library's records pair with messages: by class here, and then field by field by name."""

from dataclasses import MISSING, fields
from functools import cache
from typing import Any, NamedTuple

from krylane import problems
from krylane.result import Status
from krylane_proto.v1 import result_pb2

#: The classes of problems, by their field in a Task.
PROBLEMS: dict[str, Any] = {
    "linear_system": problems.LinearSystem,
    "least_squares": problems.LeastSquares,
    "minimization": problems.Minimization,
    "nonlinear_least_squares": problems.NonlinearLeastSquares,
    "nonlinear_system": problems.NonlinearSystem,
}
#: The names of the classes in `krylane.operators`, by their field in a Matrix.
OPERATORS = {
    "stencil": "Stencil",
    "kronecker": "Kronecker",
    "kronecker_sum": "KroneckerSum",
    "diagonal": "Diagonal",
    "low_rank": "LowRank",
    "sum": "Sum",
    "product": "Product",
    "scaled": "Scaled",
    "transposed": "Transposed",
}
STATUS_CODES: dict[Status, Any] = {
    status: result_pb2.Status.Value(f"STATUS_{status.name}") for status in Status
}
STATUSES = {code: status for status, code in STATUS_CODES.items()}


class Field(NamedTuple):
    """A record's field, and how it travels."""

    attribute: str
    name: str
    #: The name of a message or enum type, or "map", "double", "bool", "string" or "integer".
    kind: str
    repeated: bool
    optional: bool


@cache
def paired_fields(record: Any, descriptor: Any) -> tuple[Field, ...]:
    """Pair each field of a dataclass with the message's field of that name, in lower case."""
    pairs = (
        (each.name, descriptor.fields_by_name[each.name.lower()])
        for each in fields(record)
        if each.init
    )
    return tuple(
        Field(attribute, wire.name, _kind(wire), wire.is_repeated, wire.has_presence)
        for attribute, wire in pairs
    )


@cache
def required_fields(record: Any) -> tuple[str, ...]:
    return tuple(each.name for each in fields(record) if each.init and each.default is MISSING)


def _kind(wire: Any) -> str:
    if wire.message_type and wire.message_type.GetOptions().map_entry:
        return "map"
    if named := wire.message_type or wire.enum_type:
        return named.name
    scalars = {wire.TYPE_DOUBLE: "double", wire.TYPE_BOOL: "bool", wire.TYPE_STRING: "string"}
    return scalars.get(wire.type, "integer")
