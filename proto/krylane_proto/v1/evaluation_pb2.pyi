from krylane_proto.v1 import array_pb2 as _array_pb2
from krylane_proto.v1 import matrix_pb2 as _matrix_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Question(_message.Message):
    __slots__ = ("function", "arguments", "payload_size", "released")
    FUNCTION_FIELD_NUMBER: _ClassVar[int]
    ARGUMENTS_FIELD_NUMBER: _ClassVar[int]
    PAYLOAD_SIZE_FIELD_NUMBER: _ClassVar[int]
    RELEASED_FIELD_NUMBER: _ClassVar[int]
    function: _matrix_pb2.Function
    arguments: _containers.RepeatedCompositeFieldContainer[_array_pb2.Array]
    payload_size: int
    released: _containers.RepeatedScalarFieldContainer[int]
    def __init__(self, function: _Optional[_Union[_matrix_pb2.Function, _Mapping]] = ..., arguments: _Optional[_Iterable[_Union[_array_pb2.Array, _Mapping]]] = ..., payload_size: _Optional[int] = ..., released: _Optional[_Iterable[int]] = ...) -> None: ...

class Reply(_message.Message):
    __slots__ = ("value", "payload_size", "not_implemented")
    VALUE_FIELD_NUMBER: _ClassVar[int]
    PAYLOAD_SIZE_FIELD_NUMBER: _ClassVar[int]
    NOT_IMPLEMENTED_FIELD_NUMBER: _ClassVar[int]
    value: Value
    payload_size: int
    not_implemented: bool
    def __init__(self, value: _Optional[_Union[Value, _Mapping]] = ..., payload_size: _Optional[int] = ..., not_implemented: bool = ...) -> None: ...

class Value(_message.Message):
    __slots__ = ("array", "matrix", "pair")
    ARRAY_FIELD_NUMBER: _ClassVar[int]
    MATRIX_FIELD_NUMBER: _ClassVar[int]
    PAIR_FIELD_NUMBER: _ClassVar[int]
    array: _array_pb2.Array
    matrix: _matrix_pb2.Matrix
    pair: Pair
    def __init__(self, array: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., matrix: _Optional[_Union[_matrix_pb2.Matrix, _Mapping]] = ..., pair: _Optional[_Union[Pair, _Mapping]] = ...) -> None: ...

class Pair(_message.Message):
    __slots__ = ("first", "second")
    FIRST_FIELD_NUMBER: _ClassVar[int]
    SECOND_FIELD_NUMBER: _ClassVar[int]
    first: Value
    second: Value
    def __init__(self, first: _Optional[_Union[Value, _Mapping]] = ..., second: _Optional[_Union[Value, _Mapping]] = ...) -> None: ...
