from krylane_proto.v1 import array_pb2 as _array_pb2
from krylane_proto.v1 import evaluation_pb2 as _evaluation_pb2
from krylane_proto.v1 import matrix_pb2 as _matrix_pb2
from krylane_proto.v1 import options_pb2 as _options_pb2
from krylane_proto.v1 import result_pb2 as _result_pb2
from krylane_proto.v1 import task_pb2 as _task_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class SolveRequest(_message.Message):
    __slots__ = ("task", "chunk", "reply", "stop", "omit_progress", "stop_at", "report_phases")
    TASK_FIELD_NUMBER: _ClassVar[int]
    CHUNK_FIELD_NUMBER: _ClassVar[int]
    REPLY_FIELD_NUMBER: _ClassVar[int]
    STOP_FIELD_NUMBER: _ClassVar[int]
    OMIT_PROGRESS_FIELD_NUMBER: _ClassVar[int]
    STOP_AT_FIELD_NUMBER: _ClassVar[int]
    REPORT_PHASES_FIELD_NUMBER: _ClassVar[int]
    task: _task_pb2.Task
    chunk: bytes
    reply: _evaluation_pb2.Reply
    stop: bool
    omit_progress: bool
    stop_at: int
    report_phases: bool
    def __init__(self, task: _Optional[_Union[_task_pb2.Task, _Mapping]] = ..., chunk: _Optional[bytes] = ..., reply: _Optional[_Union[_evaluation_pb2.Reply, _Mapping]] = ..., stop: bool = ..., omit_progress: bool = ..., stop_at: _Optional[int] = ..., report_phases: bool = ...) -> None: ...

class SolveResponse(_message.Message):
    __slots__ = ("progress", "chunk", "question", "outcome", "phase")
    PROGRESS_FIELD_NUMBER: _ClassVar[int]
    CHUNK_FIELD_NUMBER: _ClassVar[int]
    QUESTION_FIELD_NUMBER: _ClassVar[int]
    OUTCOME_FIELD_NUMBER: _ClassVar[int]
    PHASE_FIELD_NUMBER: _ClassVar[int]
    progress: _result_pb2.ProgressBatch
    chunk: bytes
    question: _evaluation_pb2.Question
    outcome: _result_pb2.Outcome
    phase: _result_pb2.Phase
    def __init__(self, progress: _Optional[_Union[_result_pb2.ProgressBatch, _Mapping]] = ..., chunk: _Optional[bytes] = ..., question: _Optional[_Union[_evaluation_pb2.Question, _Mapping]] = ..., outcome: _Optional[_Union[_result_pb2.Outcome, _Mapping]] = ..., phase: _Optional[_Union[_result_pb2.Phase, _Mapping]] = ...) -> None: ...

class SetUp(_message.Message):
    __slots__ = ("a", "options", "payload_size")
    A_FIELD_NUMBER: _ClassVar[int]
    OPTIONS_FIELD_NUMBER: _ClassVar[int]
    PAYLOAD_SIZE_FIELD_NUMBER: _ClassVar[int]
    a: _matrix_pb2.Matrix
    options: _options_pb2.Options
    payload_size: int
    def __init__(self, a: _Optional[_Union[_matrix_pb2.Matrix, _Mapping]] = ..., options: _Optional[_Union[_options_pb2.Options, _Mapping]] = ..., payload_size: _Optional[int] = ...) -> None: ...

class KeptMatrix(_message.Message):
    __slots__ = ("id", "description", "takes_queries")
    ID_FIELD_NUMBER: _ClassVar[int]
    DESCRIPTION_FIELD_NUMBER: _ClassVar[int]
    TAKES_QUERIES_FIELD_NUMBER: _ClassVar[int]
    id: str
    description: str
    takes_queries: bool
    def __init__(self, id: _Optional[str] = ..., description: _Optional[str] = ..., takes_queries: bool = ...) -> None: ...

class KeepMatrixRequest(_message.Message):
    __slots__ = ("set_up", "chunk", "reply", "report_phases")
    SET_UP_FIELD_NUMBER: _ClassVar[int]
    CHUNK_FIELD_NUMBER: _ClassVar[int]
    REPLY_FIELD_NUMBER: _ClassVar[int]
    REPORT_PHASES_FIELD_NUMBER: _ClassVar[int]
    set_up: SetUp
    chunk: bytes
    reply: _evaluation_pb2.Reply
    report_phases: bool
    def __init__(self, set_up: _Optional[_Union[SetUp, _Mapping]] = ..., chunk: _Optional[bytes] = ..., reply: _Optional[_Union[_evaluation_pb2.Reply, _Mapping]] = ..., report_phases: bool = ...) -> None: ...

class KeepMatrixResponse(_message.Message):
    __slots__ = ("matrix", "chunk", "question", "phase")
    MATRIX_FIELD_NUMBER: _ClassVar[int]
    CHUNK_FIELD_NUMBER: _ClassVar[int]
    QUESTION_FIELD_NUMBER: _ClassVar[int]
    PHASE_FIELD_NUMBER: _ClassVar[int]
    matrix: KeptMatrix
    chunk: bytes
    question: _evaluation_pb2.Question
    phase: _result_pb2.Phase
    def __init__(self, matrix: _Optional[_Union[KeptMatrix, _Mapping]] = ..., chunk: _Optional[bytes] = ..., question: _Optional[_Union[_evaluation_pb2.Question, _Mapping]] = ..., phase: _Optional[_Union[_result_pb2.Phase, _Mapping]] = ...) -> None: ...

class NewValues(_message.Message):
    __slots__ = ("matrix_id", "values", "payload_size")
    MATRIX_ID_FIELD_NUMBER: _ClassVar[int]
    VALUES_FIELD_NUMBER: _ClassVar[int]
    PAYLOAD_SIZE_FIELD_NUMBER: _ClassVar[int]
    matrix_id: str
    values: _array_pb2.Array
    payload_size: int
    def __init__(self, matrix_id: _Optional[str] = ..., values: _Optional[_Union[_array_pb2.Array, _Mapping]] = ..., payload_size: _Optional[int] = ...) -> None: ...

class UpdateMatrixRequest(_message.Message):
    __slots__ = ("new_values", "chunk")
    NEW_VALUES_FIELD_NUMBER: _ClassVar[int]
    CHUNK_FIELD_NUMBER: _ClassVar[int]
    new_values: NewValues
    chunk: bytes
    def __init__(self, new_values: _Optional[_Union[NewValues, _Mapping]] = ..., chunk: _Optional[bytes] = ...) -> None: ...

class UpdateMatrixResponse(_message.Message):
    __slots__ = ("matrix",)
    MATRIX_FIELD_NUMBER: _ClassVar[int]
    matrix: KeptMatrix
    def __init__(self, matrix: _Optional[_Union[KeptMatrix, _Mapping]] = ...) -> None: ...

class ReleaseMatrixRequest(_message.Message):
    __slots__ = ("matrix_id",)
    MATRIX_ID_FIELD_NUMBER: _ClassVar[int]
    matrix_id: str
    def __init__(self, matrix_id: _Optional[str] = ...) -> None: ...

class ReleaseMatrixResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class GetServerInfoRequest(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class Names(_message.Message):
    __slots__ = ("names",)
    NAMES_FIELD_NUMBER: _ClassVar[int]
    names: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, names: _Optional[_Iterable[str]] = ...) -> None: ...

class GetServerInfoResponse(_message.Message):
    __slots__ = ("version", "methods", "preconditioners", "limits", "workers", "cores")
    class MethodsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: Names
        def __init__(self, key: _Optional[str] = ..., value: _Optional[_Union[Names, _Mapping]] = ...) -> None: ...
    class PreconditionersEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: Names
        def __init__(self, key: _Optional[str] = ..., value: _Optional[_Union[Names, _Mapping]] = ...) -> None: ...
    class LimitsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: float
        def __init__(self, key: _Optional[str] = ..., value: _Optional[float] = ...) -> None: ...
    VERSION_FIELD_NUMBER: _ClassVar[int]
    METHODS_FIELD_NUMBER: _ClassVar[int]
    PRECONDITIONERS_FIELD_NUMBER: _ClassVar[int]
    LIMITS_FIELD_NUMBER: _ClassVar[int]
    WORKERS_FIELD_NUMBER: _ClassVar[int]
    CORES_FIELD_NUMBER: _ClassVar[int]
    version: str
    methods: _containers.MessageMap[str, Names]
    preconditioners: _containers.MessageMap[str, Names]
    limits: _containers.ScalarMap[str, float]
    workers: int
    cores: int
    def __init__(self, version: _Optional[str] = ..., methods: _Optional[_Mapping[str, Names]] = ..., preconditioners: _Optional[_Mapping[str, Names]] = ..., limits: _Optional[_Mapping[str, float]] = ..., workers: _Optional[int] = ..., cores: _Optional[int] = ...) -> None: ...

class Call(_message.Message):
    __slots__ = ("id", "owner", "began", "unknowns", "queue_position", "waits_on_client", "progress", "phase")
    ID_FIELD_NUMBER: _ClassVar[int]
    OWNER_FIELD_NUMBER: _ClassVar[int]
    BEGAN_FIELD_NUMBER: _ClassVar[int]
    UNKNOWNS_FIELD_NUMBER: _ClassVar[int]
    QUEUE_POSITION_FIELD_NUMBER: _ClassVar[int]
    WAITS_ON_CLIENT_FIELD_NUMBER: _ClassVar[int]
    PROGRESS_FIELD_NUMBER: _ClassVar[int]
    PHASE_FIELD_NUMBER: _ClassVar[int]
    id: str
    owner: str
    began: float
    unknowns: int
    queue_position: int
    waits_on_client: bool
    progress: _result_pb2.Progress
    phase: _result_pb2.Phase
    def __init__(self, id: _Optional[str] = ..., owner: _Optional[str] = ..., began: _Optional[float] = ..., unknowns: _Optional[int] = ..., queue_position: _Optional[int] = ..., waits_on_client: bool = ..., progress: _Optional[_Union[_result_pb2.Progress, _Mapping]] = ..., phase: _Optional[_Union[_result_pb2.Phase, _Mapping]] = ...) -> None: ...

class ListCallsRequest(_message.Message):
    __slots__ = ("all_owners",)
    ALL_OWNERS_FIELD_NUMBER: _ClassVar[int]
    all_owners: bool
    def __init__(self, all_owners: bool = ...) -> None: ...

class ListCallsResponse(_message.Message):
    __slots__ = ("calls",)
    CALLS_FIELD_NUMBER: _ClassVar[int]
    calls: _containers.RepeatedCompositeFieldContainer[Call]
    def __init__(self, calls: _Optional[_Iterable[_Union[Call, _Mapping]]] = ...) -> None: ...

class CancelCallRequest(_message.Message):
    __slots__ = ("call_id",)
    CALL_ID_FIELD_NUMBER: _ClassVar[int]
    call_id: str
    def __init__(self, call_id: _Optional[str] = ...) -> None: ...

class CancelCallResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...
