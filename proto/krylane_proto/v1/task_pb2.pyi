from krylane_proto.v1 import options_pb2 as _options_pb2
from krylane_proto.v1 import problem_pb2 as _problem_pb2
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Query(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    QUERY_UNSPECIFIED: _ClassVar[Query]
    QUERY_TRANSPOSE: _ClassVar[Query]
    QUERY_ADJOINT: _ClassVar[Query]
    QUERY_DETERMINANT: _ClassVar[Query]
    QUERY_INERTIA: _ClassVar[Query]
    QUERY_PRECONDITIONER: _ClassVar[Query]
    QUERY_ADJOINT_PRECONDITIONER: _ClassVar[Query]
    QUERY_SCHUR_COMPLEMENT: _ClassVar[Query]
    QUERY_SELECTED_INVERSE: _ClassVar[Query]
    QUERY_INVERSE_FACTOR: _ClassVar[Query]
    QUERY_ADJOINT_INVERSE_FACTOR: _ClassVar[Query]
QUERY_UNSPECIFIED: Query
QUERY_TRANSPOSE: Query
QUERY_ADJOINT: Query
QUERY_DETERMINANT: Query
QUERY_INERTIA: Query
QUERY_PRECONDITIONER: Query
QUERY_ADJOINT_PRECONDITIONER: Query
QUERY_SCHUR_COMPLEMENT: Query
QUERY_SELECTED_INVERSE: Query
QUERY_INVERSE_FACTOR: Query
QUERY_ADJOINT_INVERSE_FACTOR: Query

class Task(_message.Message):
    __slots__ = ("linear_system", "least_squares", "minimization", "nonlinear_least_squares", "nonlinear_system", "kept_system", "options", "payload_size", "query", "ranks")
    LINEAR_SYSTEM_FIELD_NUMBER: _ClassVar[int]
    LEAST_SQUARES_FIELD_NUMBER: _ClassVar[int]
    MINIMIZATION_FIELD_NUMBER: _ClassVar[int]
    NONLINEAR_LEAST_SQUARES_FIELD_NUMBER: _ClassVar[int]
    NONLINEAR_SYSTEM_FIELD_NUMBER: _ClassVar[int]
    KEPT_SYSTEM_FIELD_NUMBER: _ClassVar[int]
    OPTIONS_FIELD_NUMBER: _ClassVar[int]
    PAYLOAD_SIZE_FIELD_NUMBER: _ClassVar[int]
    QUERY_FIELD_NUMBER: _ClassVar[int]
    RANKS_FIELD_NUMBER: _ClassVar[int]
    linear_system: _problem_pb2.LinearSystem
    least_squares: _problem_pb2.LeastSquares
    minimization: _problem_pb2.Minimization
    nonlinear_least_squares: _problem_pb2.NonlinearLeastSquares
    nonlinear_system: _problem_pb2.NonlinearSystem
    kept_system: _problem_pb2.KeptSystem
    options: _options_pb2.Options
    payload_size: int
    query: Query
    ranks: int
    def __init__(self, linear_system: _Optional[_Union[_problem_pb2.LinearSystem, _Mapping]] = ..., least_squares: _Optional[_Union[_problem_pb2.LeastSquares, _Mapping]] = ..., minimization: _Optional[_Union[_problem_pb2.Minimization, _Mapping]] = ..., nonlinear_least_squares: _Optional[_Union[_problem_pb2.NonlinearLeastSquares, _Mapping]] = ..., nonlinear_system: _Optional[_Union[_problem_pb2.NonlinearSystem, _Mapping]] = ..., kept_system: _Optional[_Union[_problem_pb2.KeptSystem, _Mapping]] = ..., options: _Optional[_Union[_options_pb2.Options, _Mapping]] = ..., payload_size: _Optional[int] = ..., query: _Optional[_Union[Query, str]] = ..., ranks: _Optional[int] = ...) -> None: ...
