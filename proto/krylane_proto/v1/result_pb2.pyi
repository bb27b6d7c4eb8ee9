from krylane_proto.v1 import array_pb2 as _array_pb2
from krylane_proto.v1 import matrix_pb2 as _matrix_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Status(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    STATUS_UNSPECIFIED: _ClassVar[Status]
    STATUS_CONVERGED: _ClassVar[Status]
    STATUS_MAX_ITERATIONS: _ClassVar[Status]
    STATUS_TIME_LIMIT: _ClassVar[Status]
    STATUS_STOPPED_BY_CALLBACK: _ClassVar[Status]
    STATUS_CANCELLED: _ClassVar[Status]
    STATUS_ROUNDING_LIMIT: _ClassVar[Status]
    STATUS_STAGNATED: _ClassVar[Status]
    STATUS_DIVERGED: _ClassVar[Status]
    STATUS_BREAKDOWN: _ClassVar[Status]
    STATUS_NOT_SYMMETRIC: _ClassVar[Status]
    STATUS_INDEFINITE: _ClassVar[Status]
    STATUS_PRECONDITIONER_FAILED: _ClassVar[Status]
    STATUS_SINGULAR: _ClassVar[Status]
    STATUS_INCONSISTENT: _ClassVar[Status]
    STATUS_NOT_FINITE: _ClassVar[Status]
    STATUS_LINE_SEARCH_FAILED: _ClassVar[Status]
    STATUS_WRONG_GRADIENT: _ClassVar[Status]
    STATUS_UNBOUNDED: _ClassVar[Status]
    STATUS_INFEASIBLE: _ClassVar[Status]
STATUS_UNSPECIFIED: Status
STATUS_CONVERGED: Status
STATUS_MAX_ITERATIONS: Status
STATUS_TIME_LIMIT: Status
STATUS_STOPPED_BY_CALLBACK: Status
STATUS_CANCELLED: Status
STATUS_ROUNDING_LIMIT: Status
STATUS_STAGNATED: Status
STATUS_DIVERGED: Status
STATUS_BREAKDOWN: Status
STATUS_NOT_SYMMETRIC: Status
STATUS_INDEFINITE: Status
STATUS_PRECONDITIONER_FAILED: Status
STATUS_SINGULAR: Status
STATUS_INCONSISTENT: Status
STATUS_NOT_FINITE: Status
STATUS_LINE_SEARCH_FAILED: Status
STATUS_WRONG_GRADIENT: Status
STATUS_UNBOUNDED: Status
STATUS_INFEASIBLE: Status

class Progress(_message.Message):
    __slots__ = ("iteration", "residual_norm", "fun", "elapsed", "tolerance", "iterations_left", "column")
    ITERATION_FIELD_NUMBER: _ClassVar[int]
    RESIDUAL_NORM_FIELD_NUMBER: _ClassVar[int]
    FUN_FIELD_NUMBER: _ClassVar[int]
    ELAPSED_FIELD_NUMBER: _ClassVar[int]
    TOLERANCE_FIELD_NUMBER: _ClassVar[int]
    ITERATIONS_LEFT_FIELD_NUMBER: _ClassVar[int]
    COLUMN_FIELD_NUMBER: _ClassVar[int]
    iteration: int
    residual_norm: float
    fun: float
    elapsed: float
    tolerance: float
    iterations_left: int
    column: int
    def __init__(self, iteration: _Optional[int] = ..., residual_norm: _Optional[float] = ..., fun: _Optional[float] = ..., elapsed: _Optional[float] = ..., tolerance: _Optional[float] = ..., iterations_left: _Optional[int] = ..., column: _Optional[int] = ...) -> None: ...

class ProgressBatch(_message.Message):
    __slots__ = ("first_index", "entries")
    FIRST_INDEX_FIELD_NUMBER: _ClassVar[int]
    ENTRIES_FIELD_NUMBER: _ClassVar[int]
    first_index: int
    entries: _containers.RepeatedCompositeFieldContainer[Progress]
    def __init__(self, first_index: _Optional[int] = ..., entries: _Optional[_Iterable[_Union[Progress, _Mapping]]] = ...) -> None: ...

class Phase(_message.Message):
    __slots__ = ("name", "share")
    NAME_FIELD_NUMBER: _ClassVar[int]
    SHARE_FIELD_NUMBER: _ClassVar[int]
    name: str
    share: float
    def __init__(self, name: _Optional[str] = ..., share: _Optional[float] = ...) -> None: ...

class Attempt(_message.Message):
    __slots__ = ("method", "preconditioner", "reason", "status", "iterations", "residual_norm")
    METHOD_FIELD_NUMBER: _ClassVar[int]
    PRECONDITIONER_FIELD_NUMBER: _ClassVar[int]
    REASON_FIELD_NUMBER: _ClassVar[int]
    STATUS_FIELD_NUMBER: _ClassVar[int]
    ITERATIONS_FIELD_NUMBER: _ClassVar[int]
    RESIDUAL_NORM_FIELD_NUMBER: _ClassVar[int]
    method: str
    preconditioner: str
    reason: str
    status: Status
    iterations: int
    residual_norm: float
    def __init__(self, method: _Optional[str] = ..., preconditioner: _Optional[str] = ..., reason: _Optional[str] = ..., status: _Optional[_Union[Status, str]] = ..., iterations: _Optional[int] = ..., residual_norm: _Optional[float] = ...) -> None: ...

class Estimates(_message.Message):
    __slots__ = ("smallest_eigenvalue", "largest_eigenvalue", "condition", "error_norm")
    SMALLEST_EIGENVALUE_FIELD_NUMBER: _ClassVar[int]
    LARGEST_EIGENVALUE_FIELD_NUMBER: _ClassVar[int]
    CONDITION_FIELD_NUMBER: _ClassVar[int]
    ERROR_NORM_FIELD_NUMBER: _ClassVar[int]
    smallest_eigenvalue: float
    largest_eigenvalue: float
    condition: float
    error_norm: float
    def __init__(self, smallest_eigenvalue: _Optional[float] = ..., largest_eigenvalue: _Optional[float] = ..., condition: _Optional[float] = ..., error_norm: _Optional[float] = ...) -> None: ...

class Result(_message.Message):
    __slots__ = ("x", "converged", "status", "message", "iterations", "residual_norm", "tolerance", "history", "fun", "method", "preconditioner", "timings", "attempts", "estimates", "columns", "evaluations", "multipliers", "bound_multipliers", "newton_decrement", "covariance")
    class TimingsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: float
        def __init__(self, key: _Optional[str] = ..., value: _Optional[float] = ...) -> None: ...
    class EvaluationsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: int
        def __init__(self, key: _Optional[str] = ..., value: _Optional[int] = ...) -> None: ...
    X_FIELD_NUMBER: _ClassVar[int]
    CONVERGED_FIELD_NUMBER: _ClassVar[int]
    STATUS_FIELD_NUMBER: _ClassVar[int]
    MESSAGE_FIELD_NUMBER: _ClassVar[int]
    ITERATIONS_FIELD_NUMBER: _ClassVar[int]
    RESIDUAL_NORM_FIELD_NUMBER: _ClassVar[int]
    TOLERANCE_FIELD_NUMBER: _ClassVar[int]
    HISTORY_FIELD_NUMBER: _ClassVar[int]
    FUN_FIELD_NUMBER: _ClassVar[int]
    METHOD_FIELD_NUMBER: _ClassVar[int]
    PRECONDITIONER_FIELD_NUMBER: _ClassVar[int]
    TIMINGS_FIELD_NUMBER: _ClassVar[int]
    ATTEMPTS_FIELD_NUMBER: _ClassVar[int]
    ESTIMATES_FIELD_NUMBER: _ClassVar[int]
    COLUMNS_FIELD_NUMBER: _ClassVar[int]
    EVALUATIONS_FIELD_NUMBER: _ClassVar[int]
    MULTIPLIERS_FIELD_NUMBER: _ClassVar[int]
    BOUND_MULTIPLIERS_FIELD_NUMBER: _ClassVar[int]
    NEWTON_DECREMENT_FIELD_NUMBER: _ClassVar[int]
    COVARIANCE_FIELD_NUMBER: _ClassVar[int]
    x: _array_pb2.Array
    converged: bool
    status: Status
    message: str
    iterations: int
    residual_norm: float
    tolerance: float
    history: _array_pb2.Array
    fun: float
    method: str
    preconditioner: str
    timings: _containers.ScalarMap[str, float]
    attempts: _containers.RepeatedCompositeFieldContainer[Attempt]
    estimates: Estimates
    columns: _containers.RepeatedCompositeFieldContainer[Result]
    evaluations: _containers.ScalarMap[str, int]
    multipliers: _array_pb2.Array
    bound_multipliers: _array_pb2.Array
    newton_decrement: float
    covariance: _matrix_pb2.Matrix
    def __init__(self, x: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., converged: bool = ..., status: _Optional[_Union[Status, str]] = ..., message: _Optional[str] = ..., iterations: _Optional[int] = ..., residual_norm: _Optional[float] = ..., tolerance: _Optional[float] = ..., history: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., fun: _Optional[float] = ..., method: _Optional[str] = ..., preconditioner: _Optional[str] = ..., timings: _Optional[_Mapping[str, float]] = ..., attempts: _Optional[_Iterable[_Union[Attempt, _Mapping]]] = ..., estimates: _Optional[_Union[Estimates, _Mapping]] = ..., columns: _Optional[_Iterable[_Union[Result, _Mapping]]] = ..., evaluations: _Optional[_Mapping[str, int]] = ..., multipliers: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., bound_multipliers: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., newton_decrement: _Optional[float] = ..., covariance: _Optional[_Union[_matrix_pb2.Matrix, _Mapping]] = ...) -> None: ...

class Outcome(_message.Message):
    __slots__ = ("result", "payload_size", "determinant", "inertia", "array")
    RESULT_FIELD_NUMBER: _ClassVar[int]
    PAYLOAD_SIZE_FIELD_NUMBER: _ClassVar[int]
    DETERMINANT_FIELD_NUMBER: _ClassVar[int]
    INERTIA_FIELD_NUMBER: _ClassVar[int]
    ARRAY_FIELD_NUMBER: _ClassVar[int]
    result: Result
    payload_size: int
    determinant: Determinant
    inertia: Inertia
    array: _array_pb2.Array
    def __init__(self, result: _Optional[_Union[Result, _Mapping]] = ..., payload_size: _Optional[int] = ..., determinant: _Optional[_Union[Determinant, _Mapping]] = ..., inertia: _Optional[_Union[Inertia, _Mapping]] = ..., array: _Optional[_Union[_array_pb2.Array, _Mapping]] = ...) -> None: ...

class Determinant(_message.Message):
    __slots__ = ("sign_real", "sign_imag", "logarithm")
    SIGN_REAL_FIELD_NUMBER: _ClassVar[int]
    SIGN_IMAG_FIELD_NUMBER: _ClassVar[int]
    LOGARITHM_FIELD_NUMBER: _ClassVar[int]
    sign_real: float
    sign_imag: float
    logarithm: float
    def __init__(self, sign_real: _Optional[float] = ..., sign_imag: _Optional[float] = ..., logarithm: _Optional[float] = ...) -> None: ...

class Inertia(_message.Message):
    __slots__ = ("positive", "negative", "zero")
    POSITIVE_FIELD_NUMBER: _ClassVar[int]
    NEGATIVE_FIELD_NUMBER: _ClassVar[int]
    ZERO_FIELD_NUMBER: _ClassVar[int]
    positive: int
    negative: int
    zero: int
    def __init__(self, positive: _Optional[int] = ..., negative: _Optional[int] = ..., zero: _Optional[int] = ...) -> None: ...
