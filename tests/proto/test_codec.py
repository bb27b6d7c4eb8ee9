import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from krylane import InputError, LinearModel, LinearSystem, operators
from krylane.options import Options, declarations
from krylane.problems import Problem
from krylane.result import Attempt, Estimates, Progress, Result, Status
from krylane_proto.arrays import CHUNK_BYTES, DTYPES, Payload, unpack
from krylane_proto.decoder import Decoder
from krylane_proto.encoder import Encoder
from krylane_proto.results import decode_progress
from krylane_proto.schema import OPERATORS, PROBLEMS
from krylane_proto.v1 import array_pb2, matrix_pb2, options_pb2, problem_pb2, result_pb2, task_pb2
from krylane_server.store.progress import ProgressLog, pack

RECORDS = [
    (Options, options_pb2),
    *((record, problem_pb2) for record in (*PROBLEMS.values(), LinearModel)),
    *((record, result_pb2) for record in (Result, Progress, Attempt, Estimates)),
    *((getattr(operators, name), matrix_pb2) for name in OPERATORS.values()),
]


@pytest.mark.parametrize(("record", "module"), RECORDS, ids=[r.__name__ for r, _ in RECORDS])
def test_a_message_has_exactly_the_fields_of_its_record(record, module):
    wire = getattr(module, record.__name__).DESCRIPTOR.fields_by_name
    lists = {"damps"} if record.__name__ == "LeastSquares" else set()  # the other form of damp
    assert set(wire) == {field.name.lower() for field in dataclasses.fields(record)} | lists


def test_every_problem_operator_and_status_can_travel():
    assert set(PROBLEMS.values()) == set(Problem.__args__)
    assert set(OPERATORS.values()) == set(operators.__all__)
    assert result_pb2.Status.keys()[1:] == [f"STATUS_{status.name}" for status in Status]


@pytest.mark.parametrize("name", declarations())
def test_every_option_arrives(name):
    declared = declarations()[name]
    values = {"real": 0.125, "integer": 3, "array": np.arange(4.0), "approximation": np.eye(2)}
    value = (
        values[declared.kind]
        if declared.kind in values
        else declared.choices[declared.calls[0]][-1]
    )
    message = options_pb2.Options()
    Encoder().options(Options(**{name: value}), message)
    np.testing.assert_equal(Decoder(b"").options(message), {name: value})


def test_the_progress_log_keeps_every_field(tmp_path):
    values = {field.name: at + 1 for at, field in enumerate(dataclasses.fields(Progress))}
    entries = [Progress(**values), Progress(**values | {"fun": None, "iterations_left": None})]
    log, batch = ProgressLog(tmp_path / "log", durable=True), result_pb2.ProgressBatch()
    log.append(0, b"".join(map(pack, entries)), lambda nbytes: None)
    log.read(0, batch)
    assert decode_progress(batch) == entries


@given(
    st.lists(
        arrays.arrays(
            st.sampled_from(list(DTYPES.values())), arrays.array_shapes(min_dims=0, min_side=0)
        )
    ),
    st.booleans(),
)
def test_arrays_arrive_bit_for_bit(originals, in_payload):
    payload = Payload()
    if in_payload:
        originals = [np.zeros(CHUNK_BYTES // 8), *originals]
    messages = [array_pb2.Array() for _ in originals]
    for original, message in zip(originals, messages, strict=True):
        payload.pack(original.T, message)
    received = bytearray(b"".join(payload.chunks()))
    assert len(received) == payload.size
    for original, message in zip(originals, messages, strict=True):
        array = unpack("array", message, received)
        assert array.flags.writeable and array.flags.aligned
        assert (array.dtype, array.shape) == (original.dtype, original.T.shape)
        assert array.tobytes() == original.T.tobytes()


def test_a_large_array_is_not_copied_at_either_end():
    array, payload, message = np.arange(500_000.0), Payload(), array_pb2.Array()
    payload.pack(array, message)
    assert np.shares_memory(np.asarray(payload.parts[0]), array)
    assert max(map(len, payload.chunks())) == CHUNK_BYTES
    received = np.frombuffer(bytearray(b"".join(payload.chunks())), np.uint8)
    assert np.shares_memory(unpack("array", message, received), received)


def test_nesting_too_deep_for_protobuf_is_refused():
    A = operators.Diagonal([1.0])
    for _ in range(100):
        A = A.T
    with pytest.raises(InputError, match="nesting"):
        Encoder().task(LinearSystem(A, [1.0]), Options(), task_pb2.Task())
