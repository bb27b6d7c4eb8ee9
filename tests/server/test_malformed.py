"""Malformed and out-of-order messages get a clear error, and the server stays as it was."""

from queue import SimpleQueue

import grpc
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from krylane import LinearSystem
from krylane_proto.encoder import Encoder
from krylane_proto.v1 import job_service_pb2, solver_service_pb2
from krylane_proto.v1.solver_service_pb2 import SolveRequest, SolveResponse
from krylane_proto.v1.task_pb2 import Task
from tests.server.fuzz_run import CLEAR, METHODS, TASKS, A, B, task_of
from tests.servers import assert_solves, wait_until

SOLVE = "/krylane.v1.SolverService/Solve"


@pytest.fixture
def channel(server, client):
    with grpc.insecure_channel(server.address, [("grpc.enable_http_proxy", 0)]) as opened:
        yield opened
    assert_solves(client.solve(A, B), A, B)
    assert not server.events("worker died")
    wait_until(lambda: not server.files() and server.metric("krylane_running") == 0)


def ending(channel, method, messages):
    """Send messages, or raw bytes, and return the call's code and details."""
    raw = (each if isinstance(each, bytes) else each.SerializeToString() for each in messages)
    call = channel.stream_stream(method)(raw, timeout=300)
    try:
        list(call)
    except grpc.RpcError:
        assert len(call.details()) > 10
    return call.code().name, call.details()


def places(message):
    """Yield each field that is set, at any depth, with the message that holds it."""
    for field, value in message.ListFields():
        yield message, field
        if field.message_type:
            for part in value if field.is_repeated else (value,):
                yield from places(part)


def spoil(message, field, draw):
    integers = st.sampled_from([0, 1, 2, 3, 5, 7, 99, 2**31 - 1, 2**31, 2**62])
    if field.message_type or draw(st.integers(0, 5)) == 0:
        message.ClearField(field.name)
    elif field.is_repeated:
        getattr(message, field.name)[:] = draw(st.lists(integers, max_size=10))
    elif field.type == field.TYPE_BYTES:
        content = bytearray(getattr(message, field.name))
        at = draw(st.integers(0, len(content) // 4 - 1)) * 4
        content[at : at + 4] = draw(
            st.sampled_from([b"", b"\xff" * 4, b"\0\0\xf0\x7f", b"c\0\0\0"])
        )
        setattr(message, field.name, bytes(content))
    else:
        values = {
            field.TYPE_ENUM: st.integers(0, 7),
            field.TYPE_STRING: st.text(max_size=8),
            field.TYPE_DOUBLE: st.floats(),
            field.TYPE_BOOL: st.booleans(),
        }
        setattr(message, field.name, draw(values.get(field.type, integers)))


@settings(max_examples=400)
@given(st.sampled_from(range(len(TASKS))), st.data())
def test_a_task_with_a_spoilt_field_is_solved_or_clearly_refused(channel, number, data):
    task = Task.FromString(TASKS[number].SerializeToString())
    spots = [spot for spot in places(task) if spot[1].name not in ("options", "max_iterations")]
    spoil(*spots[data.draw(st.integers(0, len(spots) - 1))], data.draw)
    code, details = ending(channel, SOLVE, [SolveRequest(task=task)])
    assert code in ("OK", *CLEAR), details


@settings(max_examples=150)
@given(st.sampled_from(list(METHODS)), st.binary(max_size=40))
def test_any_bytes_to_any_method(channel, method, content):
    code, details = ending(channel, method, [content])
    assert code in CLEAR or (code == "OK" and method.endswith(("Info", "ListJobs", "ListCalls"))), (
        details
    )


def waiting_task():
    """A task whose b follows in 48 bytes, and which then waits for a product from the client."""
    task = task_of(LinearSystem(A, B))
    task.linear_system.b.offset, task.payload_size = 0, 48
    operator = task.linear_system.a.client_operator
    operator.rows, operator.columns, operator.dtype, operator.matvec.id = 6, 6, 1, 1
    return SolveRequest(task=task)


PIECES = {
    "task": waiting_task(),
    "half": SolveRequest(chunk=B[:3].tobytes()),
    "too much": SolveRequest(chunk=bytes(49)),
    "no bytes": SolveRequest(chunk=b""),
    "reply": SolveRequest(reply={}),
    "no stop": SolveRequest(stop=False),
    "empty": SolveRequest(),
    "noise": b"\xff\xff\xff",
}


@settings(max_examples=120)
@given(st.integers(0, 3), st.lists(st.sampled_from(list(PIECES)), max_size=4))
def test_messages_out_of_order(channel, good, rest):
    names = ["task", "half", "half"][:good] + rest
    code, details = ending(channel, SOLVE, [PIECES[name] for name in names])
    assert code == "INVALID_ARGUMENT", details


@pytest.mark.parametrize(
    ("reply", "cause"),
    [
        ({"value": {"array": {"dtype": 1, "shape": [5], "data": bytes(40)}}}, "length 6"),
        ({"value": {"array": {"dtype": 1, "shape": [6], "offset": 8}}}, "payload has 0"),
        ({"value": {"matrix": {}}}, "is missing"),
        ({"not_implemented": True}, "no such function"),
    ],
)
def test_a_bad_reply(channel, reply, cause):
    requests = SimpleQueue()
    for name in ("task", "half", "half"):
        requests.put(PIECES[name].SerializeToString())
    call = channel.stream_stream(SOLVE)(iter(requests.get, None), timeout=300)
    with pytest.raises(grpc.RpcError):
        for response in call:
            if SolveResponse.FromString(response).HasField("question"):
                requests.put(SolveRequest(reply=reply).SerializeToString())
    requests.put(None)
    assert call.code().name == "INVALID_ARGUMENT" and cause in call.details()


def test_a_job_with_too_few_or_too_many_bytes_is_not_made(channel, client):
    task = task_of(LinearSystem(A, B))
    task.linear_system.b.offset, task.payload_size = 0, 48
    request = job_service_pb2.SubmitJobRequest
    for halves in (0, 1, 3):
        messages = [request(task=task), *[request(chunk=bytes(24))] * halves]
        code, _ = ending(channel, "/krylane.v1.JobService/SubmitJob", messages)
        assert code == "INVALID_ARGUMENT" and client.jobs() == []


def test_new_values_of_the_wrong_length_leave_the_old_ones(channel, client):
    with client.solver(A) as solver:
        request = solver_service_pb2.UpdateMatrixRequest(
            new_values={"matrix_id": solver._solver._cached.id}
        )
        Encoder().array("values", B, request.new_values.values)
        code, details = ending(channel, "/krylane.v1.SolverService/UpdateMatrix", [request])
        assert code == "INVALID_ARGUMENT" and "6 values" in details
        assert_solves(solver.solve(B), A, B)
