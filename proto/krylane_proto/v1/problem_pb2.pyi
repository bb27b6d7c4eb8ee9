from krylane_proto.v1 import array_pb2 as _array_pb2
from krylane_proto.v1 import matrix_pb2 as _matrix_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class LinearSystem(_message.Message):
    __slots__ = ("a", "b")
    A_FIELD_NUMBER: _ClassVar[int]
    B_FIELD_NUMBER: _ClassVar[int]
    a: _matrix_pb2.Matrix
    b: _array_pb2.Array
    def __init__(self, a: _Optional[_Union[_matrix_pb2.Matrix, _Mapping]] = ..., b: _Optional[_Union[_array_pb2.Array, _Mapping]] = ...) -> None: ...

class KeptSystem(_message.Message):
    __slots__ = ("matrix_id", "b")
    MATRIX_ID_FIELD_NUMBER: _ClassVar[int]
    B_FIELD_NUMBER: _ClassVar[int]
    matrix_id: str
    b: _array_pb2.Array
    def __init__(self, matrix_id: _Optional[str] = ..., b: _Optional[_Union[_array_pb2.Array, _Mapping]] = ...) -> None: ...

class LeastSquares(_message.Message):
    __slots__ = ("a", "b", "damp", "weights", "bounds", "damps", "covariance")
    A_FIELD_NUMBER: _ClassVar[int]
    B_FIELD_NUMBER: _ClassVar[int]
    DAMP_FIELD_NUMBER: _ClassVar[int]
    WEIGHTS_FIELD_NUMBER: _ClassVar[int]
    BOUNDS_FIELD_NUMBER: _ClassVar[int]
    DAMPS_FIELD_NUMBER: _ClassVar[int]
    COVARIANCE_FIELD_NUMBER: _ClassVar[int]
    a: _matrix_pb2.Matrix
    b: _array_pb2.Array
    damp: float
    weights: _array_pb2.Array
    bounds: Bounds
    damps: _array_pb2.Array
    covariance: bool
    def __init__(self, a: _Optional[_Union[_matrix_pb2.Matrix, _Mapping]] = ..., b: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., damp: _Optional[float] = ..., weights: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., bounds: _Optional[_Union[Bounds, _Mapping]] = ..., damps: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., covariance: bool = ...) -> None: ...

class LinearModel(_message.Message):
    __slots__ = ("x", "y", "loss", "l2", "l1", "intercept", "sample_weights", "huber_delta")
    X_FIELD_NUMBER: _ClassVar[int]
    Y_FIELD_NUMBER: _ClassVar[int]
    LOSS_FIELD_NUMBER: _ClassVar[int]
    L2_FIELD_NUMBER: _ClassVar[int]
    L1_FIELD_NUMBER: _ClassVar[int]
    INTERCEPT_FIELD_NUMBER: _ClassVar[int]
    SAMPLE_WEIGHTS_FIELD_NUMBER: _ClassVar[int]
    HUBER_DELTA_FIELD_NUMBER: _ClassVar[int]
    x: _matrix_pb2.Matrix
    y: _array_pb2.Array
    loss: str
    l2: float
    l1: float
    intercept: bool
    sample_weights: _array_pb2.Array
    huber_delta: float
    def __init__(self, x: _Optional[_Union[_matrix_pb2.Matrix, _Mapping]] = ..., y: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., loss: _Optional[str] = ..., l2: _Optional[float] = ..., l1: _Optional[float] = ..., intercept: bool = ..., sample_weights: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., huber_delta: _Optional[float] = ...) -> None: ...

class Quadratic(_message.Message):
    __slots__ = ("h", "c")
    H_FIELD_NUMBER: _ClassVar[int]
    C_FIELD_NUMBER: _ClassVar[int]
    h: _matrix_pb2.Matrix
    c: _array_pb2.Array
    def __init__(self, h: _Optional[_Union[_matrix_pb2.Matrix, _Mapping]] = ..., c: _Optional[_Union[_array_pb2.Array, _Mapping]] = ...) -> None: ...

class Objective(_message.Message):
    __slots__ = ("function", "model", "quadratic")
    FUNCTION_FIELD_NUMBER: _ClassVar[int]
    MODEL_FIELD_NUMBER: _ClassVar[int]
    QUADRATIC_FIELD_NUMBER: _ClassVar[int]
    function: _matrix_pb2.Function
    model: LinearModel
    quadratic: Quadratic
    def __init__(self, function: _Optional[_Union[_matrix_pb2.Function, _Mapping]] = ..., model: _Optional[_Union[LinearModel, _Mapping]] = ..., quadratic: _Optional[_Union[Quadratic, _Mapping]] = ...) -> None: ...

class Derivative(_message.Message):
    __slots__ = ("function", "with_value")
    FUNCTION_FIELD_NUMBER: _ClassVar[int]
    WITH_VALUE_FIELD_NUMBER: _ClassVar[int]
    function: _matrix_pb2.Function
    with_value: bool
    def __init__(self, function: _Optional[_Union[_matrix_pb2.Function, _Mapping]] = ..., with_value: bool = ...) -> None: ...

class Bounds(_message.Message):
    __slots__ = ("lower", "upper")
    LOWER_FIELD_NUMBER: _ClassVar[int]
    UPPER_FIELD_NUMBER: _ClassVar[int]
    lower: _array_pb2.Array
    upper: _array_pb2.Array
    def __init__(self, lower: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., upper: _Optional[_Union[_array_pb2.Array, _Mapping]] = ...) -> None: ...

class Constraint(_message.Message):
    __slots__ = ("bounds", "matrix", "fun", "jac", "hess")
    BOUNDS_FIELD_NUMBER: _ClassVar[int]
    MATRIX_FIELD_NUMBER: _ClassVar[int]
    FUN_FIELD_NUMBER: _ClassVar[int]
    JAC_FIELD_NUMBER: _ClassVar[int]
    HESS_FIELD_NUMBER: _ClassVar[int]
    bounds: Bounds
    matrix: _matrix_pb2.Matrix
    fun: _matrix_pb2.Function
    jac: Derivative
    hess: _matrix_pb2.Function
    def __init__(self, bounds: _Optional[_Union[Bounds, _Mapping]] = ..., matrix: _Optional[_Union[_matrix_pb2.Matrix, _Mapping]] = ..., fun: _Optional[_Union[_matrix_pb2.Function, _Mapping]] = ..., jac: _Optional[_Union[Derivative, _Mapping]] = ..., hess: _Optional[_Union[_matrix_pb2.Function, _Mapping]] = ...) -> None: ...

class Minimization(_message.Message):
    __slots__ = ("fun", "jac", "hessp", "hess", "bounds", "constraints", "projection")
    FUN_FIELD_NUMBER: _ClassVar[int]
    JAC_FIELD_NUMBER: _ClassVar[int]
    HESSP_FIELD_NUMBER: _ClassVar[int]
    HESS_FIELD_NUMBER: _ClassVar[int]
    BOUNDS_FIELD_NUMBER: _ClassVar[int]
    CONSTRAINTS_FIELD_NUMBER: _ClassVar[int]
    PROJECTION_FIELD_NUMBER: _ClassVar[int]
    fun: Objective
    jac: Derivative
    hessp: _matrix_pb2.Function
    hess: _matrix_pb2.Function
    bounds: Bounds
    constraints: _containers.RepeatedCompositeFieldContainer[Constraint]
    projection: _matrix_pb2.Function
    def __init__(self, fun: _Optional[_Union[Objective, _Mapping]] = ..., jac: _Optional[_Union[Derivative, _Mapping]] = ..., hessp: _Optional[_Union[_matrix_pb2.Function, _Mapping]] = ..., hess: _Optional[_Union[_matrix_pb2.Function, _Mapping]] = ..., bounds: _Optional[_Union[Bounds, _Mapping]] = ..., constraints: _Optional[_Iterable[_Union[Constraint, _Mapping]]] = ..., projection: _Optional[_Union[_matrix_pb2.Function, _Mapping]] = ...) -> None: ...

class NonlinearLeastSquares(_message.Message):
    __slots__ = ("fun", "jac", "bounds", "jac_sparsity", "loss", "f_scale", "covariance")
    FUN_FIELD_NUMBER: _ClassVar[int]
    JAC_FIELD_NUMBER: _ClassVar[int]
    BOUNDS_FIELD_NUMBER: _ClassVar[int]
    JAC_SPARSITY_FIELD_NUMBER: _ClassVar[int]
    LOSS_FIELD_NUMBER: _ClassVar[int]
    F_SCALE_FIELD_NUMBER: _ClassVar[int]
    COVARIANCE_FIELD_NUMBER: _ClassVar[int]
    fun: _matrix_pb2.Function
    jac: Derivative
    bounds: Bounds
    jac_sparsity: _matrix_pb2.Matrix
    loss: str
    f_scale: float
    covariance: bool
    def __init__(self, fun: _Optional[_Union[_matrix_pb2.Function, _Mapping]] = ..., jac: _Optional[_Union[Derivative, _Mapping]] = ..., bounds: _Optional[_Union[Bounds, _Mapping]] = ..., jac_sparsity: _Optional[_Union[_matrix_pb2.Matrix, _Mapping]] = ..., loss: _Optional[str] = ..., f_scale: _Optional[float] = ..., covariance: bool = ...) -> None: ...

class NonlinearSystem(_message.Message):
    __slots__ = ("fun", "jac", "jac_sparsity")
    FUN_FIELD_NUMBER: _ClassVar[int]
    JAC_FIELD_NUMBER: _ClassVar[int]
    JAC_SPARSITY_FIELD_NUMBER: _ClassVar[int]
    fun: _matrix_pb2.Function
    jac: Derivative
    jac_sparsity: _matrix_pb2.Matrix
    def __init__(self, fun: _Optional[_Union[_matrix_pb2.Function, _Mapping]] = ..., jac: _Optional[_Union[Derivative, _Mapping]] = ..., jac_sparsity: _Optional[_Union[_matrix_pb2.Matrix, _Mapping]] = ...) -> None: ...
