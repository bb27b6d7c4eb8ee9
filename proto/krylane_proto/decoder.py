"""Problems and options, from their messages. The library checks all but their form."""

import weakref
from collections.abc import Callable
from dataclasses import replace
from types import SimpleNamespace
from typing import Any, Protocol

import krylane
from krylane.errors import InputError
from krylane.inputs.checks import check_size, csr_from_arrays
from krylane.options import Options
from krylane.problems import LinearModel, Problem, Quadratic
from krylane_proto.arrays import dtype_of, unpack
from krylane_proto.schema import OPERATORS, PROBLEMS, paired_fields, required_fields
from krylane_proto.v1 import evaluation_pb2, matrix_pb2, options_pb2, problem_pb2, task_pb2


class Caller(Protocol):
    """The way back to the client's functions."""

    def ask(self, function: int, arguments: tuple[Any, ...]) -> Any: ...


class Decoder:
    """Reads one message with its payload. The methods mirror the Encoder's.

    The id of each function that falls out of use is appended to `released`.
    """

    def __init__(
        self, payload: Any, caller: Caller | None = None, released: list[int] | None = None
    ) -> None:
        self.payload, self.caller, self.released = payload, caller, released

    def task(self, message: task_pb2.Task) -> tuple[Problem, Options]:
        field = which(message, "the task's problem")
        problem = self._record(PROBLEMS[field], getattr(message, field))
        if message.least_squares.HasField("damps"):
            problem = replace(problem, damp=self.array("damp", message.least_squares.damps))
        return problem, Options.checked(problem.call, self.options(message.options))

    def options(self, message: options_pb2.Options) -> dict[str, Any]:
        """Return the options that are set, as keywords."""
        return self._keywords(Options, message)

    def array(self, name: str, message: Any) -> Any:
        """A scalar comes back as a Python number."""
        array = unpack(name, message, self.payload)
        return array if array.ndim else array.item()

    def matrix(self, name: str, message: matrix_pb2.Matrix) -> Any:
        kind = which(message, name)
        part = getattr(message, kind)
        if kind == "dense":
            return self.array(name, part)
        if kind in OPERATORS:
            return self._record(getattr(krylane.operators, OPERATORS[kind]), part)
        shape = (part.rows, part.columns)
        check_size(name, shape)
        if kind == "client_operator":
            methods = {
                method: self.function(name, getattr(part, method))
                for method in ("matvec", "rmatvec", "diagonal", "matmat", "rmatmat")
                if method == "matvec" or part.HasField(method)
            }
            return SimpleNamespace(shape=shape, dtype=dtype_of(name, part.dtype), **methods)
        values, indices, indptr = (
            unpack(f"{name}.{field}", getattr(part, field), self.payload)
            for field in ("values", "indices", "indptr")
        )
        return csr_from_arrays(values, indices, indptr, shape)

    def function(self, name: str, message: matrix_pb2.Function) -> Callable[..., Any]:
        caller, number = self.caller, message.id
        if caller is None:
            raise InputError(f"{name} is a function of the client, which is not connected")

        def call(*arguments: Any) -> Any:
            return caller.ask(number, arguments)

        if self.released is not None:
            weakref.finalize(call, self.released.append, number)
        return call

    def objective(self, name: str, message: problem_pb2.Objective) -> Any:
        if which(message, name) == "model":
            return self._record(LinearModel, message.model)
        if message.HasField("quadratic"):
            return self._record(Quadratic, message.quadratic)
        return self.function(name, message.function)

    def derivative(self, name: str, message: problem_pb2.Derivative) -> Any:
        if which(message, name) == "with_value":
            return message.with_value
        return self.function(name, message.function)

    def bounds(self, name: str, message: problem_pb2.Bounds) -> SimpleNamespace:
        lower = self.array(name, message.lower) if message.HasField("lower") else None
        upper = self.array(name, message.upper) if message.HasField("upper") else None
        return SimpleNamespace(lb=lower, ub=upper)

    def constraint(self, name: str, message: problem_pb2.Constraint) -> SimpleNamespace:
        constraint = self.bounds(name, message.bounds)
        if which(message, name) == "matrix":
            constraint.A = self.matrix(name, message.matrix)
        else:
            constraint.fun = self.function(name, message.fun)
            constraint.jac = self.derivative(name, message.jac) if message.HasField("jac") else None
            constraint.hess = (
                self.function(name, message.hess) if message.HasField("hess") else None
            )
        return constraint

    def hierarchy(self, name: str, message: options_pb2.Hierarchy) -> SimpleNamespace:
        levels = [
            {field.name.upper(): self.matrix(name, part) for field, part in level.ListFields()}
            for level in message.levels
        ]
        return SimpleNamespace(levels=[SimpleNamespace(**level) for level in levels])

    def preconditioner(self, name: str, message: options_pb2.Preconditioner) -> Any:
        kind = which(message, name)
        return message.name if kind == "name" else getattr(self, kind)(name, getattr(message, kind))

    def approximation(self, name: str, message: options_pb2.Approximation) -> Any:
        kind = which(message, name)
        return getattr(self, kind)(name, getattr(message, kind))

    def value(self, name: str, message: evaluation_pb2.Value) -> Any:
        kind = message.WhichOneof("kind")
        if kind == "pair":
            return self.value(name, message.pair.first), self.value(name, message.pair.second)
        return getattr(self, kind)(name, getattr(message, kind)) if kind else None

    def _record(self, record: Any, message: Any) -> Any:
        keywords = self._keywords(record, message)
        for attribute in required_fields(record):
            if attribute not in keywords:
                raise InputError(f"{record.__name__} has no {attribute}")
        return record(**keywords)

    def _keywords(self, record: Any, message: Any) -> dict[str, Any]:
        keywords = {}
        for attribute, name, kind, repeated, optional in paired_fields(record, message.DESCRIPTOR):
            if optional and not message.HasField(name):
                continue
            value = getattr(message, name)
            if kind in ("double", "bool", "string", "integer"):
                keywords[attribute] = tuple(value) if repeated else value
            elif not repeated:
                keywords[attribute] = getattr(self, kind.lower())(attribute, value)
            elif value:
                read = getattr(self, kind.lower())
                keywords[attribute] = tuple(read(attribute, each) for each in value)
        return keywords


def which(message: Any, name: str) -> str:
    """Return the field that is set in a message's one choice."""
    choice = message.DESCRIPTOR.oneofs[0]
    if (kind := message.WhichOneof(choice.name)) is None:
        kinds = ", ".join(field.name for field in choice.fields)
        raise InputError(f"{name} is missing: set one of {kinds}")
    return kind
