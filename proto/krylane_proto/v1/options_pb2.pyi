from krylane_proto.v1 import array_pb2 as _array_pb2
from krylane_proto.v1 import matrix_pb2 as _matrix_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Options(_message.Message):
    __slots__ = ("method", "preconditioner", "x0", "rtol", "atol", "max_iterations", "time_limit", "threads", "nullspace", "near_nullspace", "coordinates", "block_size", "restart", "memory", "beta", "step_rule", "step_size", "barrier", "penalty", "approximation", "sparsity")
    METHOD_FIELD_NUMBER: _ClassVar[int]
    PRECONDITIONER_FIELD_NUMBER: _ClassVar[int]
    X0_FIELD_NUMBER: _ClassVar[int]
    RTOL_FIELD_NUMBER: _ClassVar[int]
    ATOL_FIELD_NUMBER: _ClassVar[int]
    MAX_ITERATIONS_FIELD_NUMBER: _ClassVar[int]
    TIME_LIMIT_FIELD_NUMBER: _ClassVar[int]
    THREADS_FIELD_NUMBER: _ClassVar[int]
    NULLSPACE_FIELD_NUMBER: _ClassVar[int]
    NEAR_NULLSPACE_FIELD_NUMBER: _ClassVar[int]
    COORDINATES_FIELD_NUMBER: _ClassVar[int]
    BLOCK_SIZE_FIELD_NUMBER: _ClassVar[int]
    RESTART_FIELD_NUMBER: _ClassVar[int]
    MEMORY_FIELD_NUMBER: _ClassVar[int]
    BETA_FIELD_NUMBER: _ClassVar[int]
    STEP_RULE_FIELD_NUMBER: _ClassVar[int]
    STEP_SIZE_FIELD_NUMBER: _ClassVar[int]
    BARRIER_FIELD_NUMBER: _ClassVar[int]
    PENALTY_FIELD_NUMBER: _ClassVar[int]
    APPROXIMATION_FIELD_NUMBER: _ClassVar[int]
    SPARSITY_FIELD_NUMBER: _ClassVar[int]
    method: str
    preconditioner: Preconditioner
    x0: _array_pb2.Array
    rtol: float
    atol: float
    max_iterations: int
    time_limit: float
    threads: int
    nullspace: _array_pb2.Array
    near_nullspace: _array_pb2.Array
    coordinates: _array_pb2.Array
    block_size: int
    restart: int
    memory: int
    beta: str
    step_rule: str
    step_size: float
    barrier: str
    penalty: str
    approximation: Approximation
    sparsity: Approximation
    def __init__(self, method: _Optional[str] = ..., preconditioner: _Optional[_Union[Preconditioner, _Mapping]] = ..., x0: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., rtol: _Optional[float] = ..., atol: _Optional[float] = ..., max_iterations: _Optional[int] = ..., time_limit: _Optional[float] = ..., threads: _Optional[int] = ..., nullspace: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., near_nullspace: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., coordinates: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., block_size: _Optional[int] = ..., restart: _Optional[int] = ..., memory: _Optional[int] = ..., beta: _Optional[str] = ..., step_rule: _Optional[str] = ..., step_size: _Optional[float] = ..., barrier: _Optional[str] = ..., penalty: _Optional[str] = ..., approximation: _Optional[_Union[Approximation, _Mapping]] = ..., sparsity: _Optional[_Union[Approximation, _Mapping]] = ...) -> None: ...

class Approximation(_message.Message):
    __slots__ = ("matrix", "function")
    MATRIX_FIELD_NUMBER: _ClassVar[int]
    FUNCTION_FIELD_NUMBER: _ClassVar[int]
    matrix: _matrix_pb2.Matrix
    function: _matrix_pb2.Function
    def __init__(self, matrix: _Optional[_Union[_matrix_pb2.Matrix, _Mapping]] = ..., function: _Optional[_Union[_matrix_pb2.Function, _Mapping]] = ...) -> None: ...

class Preconditioner(_message.Message):
    __slots__ = ("name", "matrix", "hierarchy")
    NAME_FIELD_NUMBER: _ClassVar[int]
    MATRIX_FIELD_NUMBER: _ClassVar[int]
    HIERARCHY_FIELD_NUMBER: _ClassVar[int]
    name: str
    matrix: _matrix_pb2.Matrix
    hierarchy: Hierarchy
    def __init__(self, name: _Optional[str] = ..., matrix: _Optional[_Union[_matrix_pb2.Matrix, _Mapping]] = ..., hierarchy: _Optional[_Union[Hierarchy, _Mapping]] = ...) -> None: ...

class Hierarchy(_message.Message):
    __slots__ = ("levels",)
    LEVELS_FIELD_NUMBER: _ClassVar[int]
    levels: _containers.RepeatedCompositeFieldContainer[Level]
    def __init__(self, levels: _Optional[_Iterable[_Union[Level, _Mapping]]] = ...) -> None: ...

class Level(_message.Message):
    __slots__ = ("a", "p", "r")
    A_FIELD_NUMBER: _ClassVar[int]
    P_FIELD_NUMBER: _ClassVar[int]
    R_FIELD_NUMBER: _ClassVar[int]
    a: _matrix_pb2.Matrix
    p: _matrix_pb2.Matrix
    r: _matrix_pb2.Matrix
    def __init__(self, a: _Optional[_Union[_matrix_pb2.Matrix, _Mapping]] = ..., p: _Optional[_Union[_matrix_pb2.Matrix, _Mapping]] = ..., r: _Optional[_Union[_matrix_pb2.Matrix, _Mapping]] = ...) -> None: ...
