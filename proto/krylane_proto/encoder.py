"""Problems and options, to their messages. Code never crosses the wire: a function gets an id."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from itertools import count
from typing import Any

import numpy as np
import scipy.sparse as sp

from krylane.errors import InputError
from krylane.inputs import scipy_forms
from krylane.inputs.checks import as_array, as_csr, is_matrix_free, is_sparse, number_type
from krylane.operators.products import block_product
from krylane.options import Options, damping, nonnegative
from krylane.problems import LeastSquares, LinearModel, Minimization, Problem, Quadratic
from krylane_proto.arrays import DTYPE_CODES, MOST_AXES, Payload
from krylane_proto.schema import OPERATORS, PROBLEMS, paired_fields, required_fields
from krylane_proto.v1 import evaluation_pb2, matrix_pb2, options_pb2, problem_pb2, task_pb2

#: Protobuf parsers follow 100 nested messages, and each operator takes two.
DEEPEST_NESTING = 40
_PROBLEM_FIELDS = {problem: field for field, problem in PROBLEMS.items()}
_OPERATOR_FIELDS = {name: field for field, name in OPERATORS.items()}


class Functions(dict[int, tuple[str, Callable[..., Any]]]):
    """The functions that the server may ask for, with their names, by id."""

    def __init__(self, inherited: "Functions | None" = None) -> None:
        super().__init__(inherited or {})
        self._ids = count(max(self, default=0) + 1)

    def add(self, name: str, function: Callable[..., Any]) -> int:
        self[number := next(self._ids)] = (name, function)
        return number


class Encoder:
    """Fills one message, and gathers its payload. Without `functions`, only data is allowed.

    The methods named after message types take the argument's name, its value and the message.
    """

    def __init__(self, functions: Functions | None = None) -> None:
        self.payload, self.functions = Payload(), functions
        self._depth = 0

    def task(self, problem: Problem, options: Options, message: task_pb2.Task) -> None:
        if isinstance(problem, Minimization):
            problem = _in_plain_form(problem)
        elif isinstance(problem, LeastSquares):
            scipy_forms.warn_if_ambiguous(problem.bounds)
            if isinstance(damps := damping(problem.damp), list):
                self.array("damp", damps, message.least_squares.damps)
                problem = replace(problem, damp=0.0)
        self._record(problem, getattr(message, _PROBLEM_FIELDS[type(problem)]))
        self.options(options, message.options)
        message.payload_size = self.payload.size

    def options(self, options: Options, message: options_pb2.Options) -> None:
        given = options.given()
        for field in paired_fields(Options, message.DESCRIPTOR):
            if field.name in given:
                self._field(field.name, given[field.name], message, field.name, field.kind)

    def array(self, name: str, value: Any, message: Any) -> None:
        array = as_array(name, value, finite=False)
        if array.ndim > MOST_AXES:
            raise InputError(f"{name} has {array.ndim} axes; at most {MOST_AXES} can be sent")
        self.payload.pack(array, message)

    def matrix(self, name: str, value: Any, message: matrix_pb2.Matrix) -> None:
        if is_sparse(value):
            self.csr(as_csr(name, value), message.csr)
        elif field := _operator_field(value):
            self._depth += 1
            if self._depth > DEEPEST_NESTING:
                raise InputError(f"operator nesting deeper than {DEEPEST_NESTING} cannot be sent")
            self._record(value, getattr(message, field))
            self._depth -= 1
        elif is_matrix_free(value):
            self._client_operator(name, value, message.client_operator)
        else:
            self.array(name, value, message.dense)

    def csr(self, matrix: sp.csr_array, message: matrix_pb2.Csr) -> None:
        message.rows, message.columns = matrix.shape
        self.payload.pack(matrix.indptr, message.indptr)
        self.payload.pack(matrix.indices, message.indices)
        self.payload.pack(matrix.data, message.values)

    def function(self, name: str, value: Any, message: matrix_pb2.Function) -> None:
        if not callable(value):
            raise InputError(f"{name} must be a function, not {value!r:.80}")
        if self.functions is None:
            raise InputError(
                f"{name} is Python code, which stays with the client, so it cannot be part of a "
                "job. Use a matrix, krylane.operators, a LinearModel or a Quadratic, or solve "
                "without submit"
            )
        message.id = self.functions.add(name, value)

    def objective(self, name: str, value: Any, message: problem_pb2.Objective) -> None:
        if isinstance(value, LinearModel):
            self._record(replace(value, y=_numbered(value.y)), message.model)
        elif isinstance(value, Quadratic):
            self._record(value, message.quadratic)
        else:
            self.function(name, value, message.function)

    def derivative(self, name: str, value: Any, message: problem_pb2.Derivative) -> None:
        if value is True or value is np.True_:
            message.with_value = True
        elif not scipy_forms.asks_for_differences(value):
            self.function(name, value, message.function)

    def bounds(self, name: str, value: Any, message: problem_pb2.Bounds) -> None:
        lower, upper = scipy_forms.sides(value)
        self.array(name, lower, message.lower)
        self.array(name, upper, message.upper)

    def constraint(self, name: str, value: Any, message: problem_pb2.Constraint) -> None:
        constraint = scipy_forms.constraint(name, value)
        self.bounds(name, constraint, message.bounds)
        if constraint.A is not None:
            self.matrix(f"{name}.A", constraint.A, message.matrix)
        else:
            self.function(f"{name}.fun", constraint.fun, message.fun)
            self.derivative(f"{name}.jac", constraint.jac, message.jac)
            if constraint.hess is not None:
                self.function(f"{name}.hess", constraint.hess, message.hess)

    def preconditioner(self, name: str, value: Any, message: options_pb2.Preconditioner) -> None:
        if isinstance(value, str):
            message.name = value
        elif hasattr(value, "levels"):
            self._hierarchy(name, value.levels, message.hierarchy)
        else:
            self.matrix(name, value, message.matrix)

    def approximation(self, name: str, value: Any, message: options_pb2.Approximation) -> None:
        if callable(value) and not is_matrix_free(value):
            self.function(name, value, message.function)
        else:
            self.matrix(name, value, message.matrix)

    def value(self, name: str, value: Any, message: evaluation_pb2.Value) -> None:
        """Encode what a user's function returned. Whether it is finite is the solver's matter."""
        if isinstance(value, tuple | list) and len(value) == 2:
            message.pair.SetInParent()
            self.value(name, value[0], message.pair.first)
            self.value(name, value[1], message.pair.second)
        elif sp.issparse(value) and value.ndim == 2:
            self.csr(_as_csr_finite_or_not(name, value), message.matrix.csr)
        elif is_matrix_free(value):
            self.matrix(name, value, message.matrix)
        elif value is not None:
            self.array(name, value, message.array)

    def _hierarchy(self, name: str, levels: Any, message: options_pb2.Hierarchy) -> None:
        message.SetInParent()
        for depth, level in enumerate(levels):
            wire = message.levels.add()
            for part in "A" if depth == len(levels) - 1 else "APR":
                matrix = as_csr(f"{name}.levels[{depth}].{part}", getattr(level, part, None))
                self.csr(matrix, getattr(wire, part.lower()).csr)

    def _client_operator(self, name: str, value: Any, message: matrix_pb2.ClientOperator) -> None:
        if len(value.shape) != 2:
            raise InputError(f"{name} has shape {value.shape}, but must be a matrix")
        message.rows, message.columns = map(int, value.shape)
        message.dtype = DTYPE_CODES[number_type(name, getattr(value, "dtype", None))]
        self.function(name, value.matvec, message.matvec)
        for method in ("rmatvec", "diagonal"):
            if callable(offered := getattr(value, method, None)):
                self.function(f"{name}.{method}", offered, getattr(message, method))
        self.function(f"{name}.matmat", block_product(name, value, False), message.matmat)
        if message.HasField("rmatvec"):
            self.function(f"{name}.rmatmat", block_product(name, value, True), message.rmatmat)

    def _record(self, record: Any, message: Any) -> None:
        message.SetInParent()
        required = required_fields(record.__class__)
        for attribute, name, kind, repeated, _ in paired_fields(
            record.__class__, message.DESCRIPTOR
        ):
            value = getattr(record, attribute)
            may_be_none = kind not in ("double", "string") and attribute not in required
            if value is None and may_be_none:
                continue
            if not repeated:
                self._field(attribute, value, message, name, kind)
            elif kind == "integer":
                getattr(message, name).extend(value)
            else:
                write, entries = getattr(self, kind.lower()), getattr(message, name)
                for at, each in enumerate(value):
                    write(f"{attribute}[{at}]", each, entries.add())

    def _field(self, attribute: str, value: Any, message: Any, name: str, kind: str) -> None:
        if kind == "double":
            setattr(message, name, nonnegative(attribute, value))
        elif kind == "bool":
            setattr(message, name, bool(value))
        elif kind == "integer":
            setattr(message, name, value)
        elif kind == "string":
            setattr(message, name, str(value))
        else:
            getattr(self, kind.lower())(attribute, value, getattr(message, name))


def _in_plain_form(problem: Minimization) -> Minimization:
    constraints = problem.constraints
    if not isinstance(constraints, list | tuple | None):
        constraints = [constraints]
    hess, hessp = (
        None if scipy_forms.asks_for_differences(each) else each
        for each in (problem.hess, problem.hessp)
    )
    return replace(problem, constraints=constraints, hess=hess, hessp=hessp)


def _numbered(labels: Any) -> Any:
    """Replace labels that are text by their ranks, as the library does."""
    with suppress(TypeError, ValueError):  # the check of y names the fault
        if (array := np.asarray(labels)).dtype.kind in "USO":
            return np.unique(array, return_inverse=True)[1]
    return labels


def _operator_field(value: Any) -> str | None:
    """Return the field for one of `krylane.operators`. A user's subclass may act differently."""
    ours = type(value).__module__.startswith("krylane.operators")
    return _OPERATOR_FIELDS.get(type(value).__name__) if ours else None


def _as_csr_finite_or_not(name: str, matrix: Any) -> sp.csr_array:
    try:
        return as_csr(name, matrix)
    except InputError:
        if np.isfinite(matrix.data).all():
            raise
    matrix = matrix.tocsr()
    return matrix.astype(number_type(name, matrix.dtype))
