from krylane_proto.v1 import array_pb2 as _array_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Matrix(_message.Message):
    __slots__ = ("csr", "dense", "client_operator", "stencil", "kronecker", "kronecker_sum", "diagonal", "low_rank", "sum", "product", "scaled", "transposed")
    CSR_FIELD_NUMBER: _ClassVar[int]
    DENSE_FIELD_NUMBER: _ClassVar[int]
    CLIENT_OPERATOR_FIELD_NUMBER: _ClassVar[int]
    STENCIL_FIELD_NUMBER: _ClassVar[int]
    KRONECKER_FIELD_NUMBER: _ClassVar[int]
    KRONECKER_SUM_FIELD_NUMBER: _ClassVar[int]
    DIAGONAL_FIELD_NUMBER: _ClassVar[int]
    LOW_RANK_FIELD_NUMBER: _ClassVar[int]
    SUM_FIELD_NUMBER: _ClassVar[int]
    PRODUCT_FIELD_NUMBER: _ClassVar[int]
    SCALED_FIELD_NUMBER: _ClassVar[int]
    TRANSPOSED_FIELD_NUMBER: _ClassVar[int]
    csr: Csr
    dense: _array_pb2.Array
    client_operator: ClientOperator
    stencil: Stencil
    kronecker: Kronecker
    kronecker_sum: KroneckerSum
    diagonal: Diagonal
    low_rank: LowRank
    sum: Sum
    product: Product
    scaled: Scaled
    transposed: Transposed
    def __init__(self, csr: _Optional[_Union[Csr, _Mapping]] = ..., dense: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., client_operator: _Optional[_Union[ClientOperator, _Mapping]] = ..., stencil: _Optional[_Union[Stencil, _Mapping]] = ..., kronecker: _Optional[_Union[Kronecker, _Mapping]] = ..., kronecker_sum: _Optional[_Union[KroneckerSum, _Mapping]] = ..., diagonal: _Optional[_Union[Diagonal, _Mapping]] = ..., low_rank: _Optional[_Union[LowRank, _Mapping]] = ..., sum: _Optional[_Union[Sum, _Mapping]] = ..., product: _Optional[_Union[Product, _Mapping]] = ..., scaled: _Optional[_Union[Scaled, _Mapping]] = ..., transposed: _Optional[_Union[Transposed, _Mapping]] = ...) -> None: ...

class Csr(_message.Message):
    __slots__ = ("rows", "columns", "indptr", "indices", "values")
    ROWS_FIELD_NUMBER: _ClassVar[int]
    COLUMNS_FIELD_NUMBER: _ClassVar[int]
    INDPTR_FIELD_NUMBER: _ClassVar[int]
    INDICES_FIELD_NUMBER: _ClassVar[int]
    VALUES_FIELD_NUMBER: _ClassVar[int]
    rows: int
    columns: int
    indptr: _array_pb2.Array
    indices: _array_pb2.Array
    values: _array_pb2.Array
    def __init__(self, rows: _Optional[int] = ..., columns: _Optional[int] = ..., indptr: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., indices: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., values: _Optional[_Union[_array_pb2.Array, _Mapping]] = ...) -> None: ...

class Function(_message.Message):
    __slots__ = ("id",)
    ID_FIELD_NUMBER: _ClassVar[int]
    id: int
    def __init__(self, id: _Optional[int] = ...) -> None: ...

class ClientOperator(_message.Message):
    __slots__ = ("rows", "columns", "dtype", "matvec", "rmatvec", "diagonal", "matmat", "rmatmat")
    ROWS_FIELD_NUMBER: _ClassVar[int]
    COLUMNS_FIELD_NUMBER: _ClassVar[int]
    DTYPE_FIELD_NUMBER: _ClassVar[int]
    MATVEC_FIELD_NUMBER: _ClassVar[int]
    RMATVEC_FIELD_NUMBER: _ClassVar[int]
    DIAGONAL_FIELD_NUMBER: _ClassVar[int]
    MATMAT_FIELD_NUMBER: _ClassVar[int]
    RMATMAT_FIELD_NUMBER: _ClassVar[int]
    rows: int
    columns: int
    dtype: _array_pb2.DataType
    matvec: Function
    rmatvec: Function
    diagonal: Function
    matmat: Function
    rmatmat: Function
    def __init__(self, rows: _Optional[int] = ..., columns: _Optional[int] = ..., dtype: _Optional[_Union[_array_pb2.DataType, str]] = ..., matvec: _Optional[_Union[Function, _Mapping]] = ..., rmatvec: _Optional[_Union[Function, _Mapping]] = ..., diagonal: _Optional[_Union[Function, _Mapping]] = ..., matmat: _Optional[_Union[Function, _Mapping]] = ..., rmatmat: _Optional[_Union[Function, _Mapping]] = ...) -> None: ...

class Stencil(_message.Message):
    __slots__ = ("weights", "grid", "periodic")
    WEIGHTS_FIELD_NUMBER: _ClassVar[int]
    GRID_FIELD_NUMBER: _ClassVar[int]
    PERIODIC_FIELD_NUMBER: _ClassVar[int]
    weights: _array_pb2.Array
    grid: _containers.RepeatedScalarFieldContainer[int]
    periodic: bool
    def __init__(self, weights: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., grid: _Optional[_Iterable[int]] = ..., periodic: bool = ...) -> None: ...

class Kronecker(_message.Message):
    __slots__ = ("factors",)
    FACTORS_FIELD_NUMBER: _ClassVar[int]
    factors: _containers.RepeatedCompositeFieldContainer[Matrix]
    def __init__(self, factors: _Optional[_Iterable[_Union[Matrix, _Mapping]]] = ...) -> None: ...

class KroneckerSum(_message.Message):
    __slots__ = ("terms",)
    TERMS_FIELD_NUMBER: _ClassVar[int]
    terms: _containers.RepeatedCompositeFieldContainer[Matrix]
    def __init__(self, terms: _Optional[_Iterable[_Union[Matrix, _Mapping]]] = ...) -> None: ...

class Diagonal(_message.Message):
    __slots__ = ("values",)
    VALUES_FIELD_NUMBER: _ClassVar[int]
    values: _array_pb2.Array
    def __init__(self, values: _Optional[_Union[_array_pb2.Array, _Mapping]] = ...) -> None: ...

class LowRank(_message.Message):
    __slots__ = ("u", "v")
    U_FIELD_NUMBER: _ClassVar[int]
    V_FIELD_NUMBER: _ClassVar[int]
    u: _array_pb2.Array
    v: _array_pb2.Array
    def __init__(self, u: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., v: _Optional[_Union[_array_pb2.Array, _Mapping]] = ...) -> None: ...

class Sum(_message.Message):
    __slots__ = ("terms",)
    TERMS_FIELD_NUMBER: _ClassVar[int]
    terms: _containers.RepeatedCompositeFieldContainer[Matrix]
    def __init__(self, terms: _Optional[_Iterable[_Union[Matrix, _Mapping]]] = ...) -> None: ...

class Product(_message.Message):
    __slots__ = ("factors",)
    FACTORS_FIELD_NUMBER: _ClassVar[int]
    factors: _containers.RepeatedCompositeFieldContainer[Matrix]
    def __init__(self, factors: _Optional[_Iterable[_Union[Matrix, _Mapping]]] = ...) -> None: ...

class Scaled(_message.Message):
    __slots__ = ("factor", "operator")
    FACTOR_FIELD_NUMBER: _ClassVar[int]
    OPERATOR_FIELD_NUMBER: _ClassVar[int]
    factor: _array_pb2.Array
    operator: Matrix
    def __init__(self, factor: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., operator: _Optional[_Union[Matrix, _Mapping]] = ...) -> None: ...

class Transposed(_message.Message):
    __slots__ = ("operator", "conjugate")
    OPERATOR_FIELD_NUMBER: _ClassVar[int]
    CONJUGATE_FIELD_NUMBER: _ClassVar[int]
    operator: Matrix
    conjugate: bool
    def __init__(self, operator: _Optional[_Union[Matrix, _Mapping]] = ..., conjugate: bool = ...) -> None: ...
