"""Malformed messages, sent to every method of a server that this run starts.

    python -m tests.server.fuzz_run --messages 1000000

Each is a sound request with some of its bytes changed. The run fails if a process of the server
dies, or if a call ends with anything but an answer or a clear refusal.
"""

import argparse
import math
import random
import tempfile
import time
from collections import Counter, deque
from pathlib import Path

import grpc
import numpy as np
from scipy.optimize import LinearConstraint

from krylane import LeastSquares, LinearModel, LinearSystem, Minimization, operators
from krylane.options import Options
from krylane_client import Client
from krylane_proto.encoder import Encoder
from krylane_proto.v1 import job_service_pb2, solver_service_pb2
from krylane_proto.v1.task_pb2 import Task
from tests.servers import Server, assert_solves, tridiagonal

A, B = tridiagonal(6), np.ones(6)
METHODS = {
    f"/{service.full_name}/{method.name}": getattr(module, method.input_type.name)
    for module in (solver_service_pb2, job_service_pb2)
    for service in module.DESCRIPTOR.services_by_name.values()
    for method in service.methods
}
CLEAR = ("INVALID_ARGUMENT", "RESOURCE_EXHAUSTED", "NOT_FOUND", "PERMISSION_DENIED")
#: A change may leave a sound request, even a huge one. These keep it short.
FLAGS = (
    "--max-dimension=1000",
    "--max-ranks=1",
    "--max-run-time=60s",
    "--result-lifetime=2s",
    "--log-level=error",
)
IN_FLIGHT = 16


def task_of(problem, **options):
    Encoder().task(problem, Options(max_iterations=20, **options), task := Task())
    return task


STENCIL = operators.Stencil([-1.0, 2.0, -1.0], (3,))
TASKS = [
    task_of(LinearSystem(A, B), x0=B, method="gmres", restart=3, preconditioner=A),
    task_of(LinearSystem(operators.Kronecker((STENCIL, np.eye(2))).T * 2.0, B)),
    task_of(LinearSystem(operators.LowRank(B) + operators.Diagonal(B) @ A, B)),
    task_of(LeastSquares(A.toarray(), B, weights=B, bounds=(0, 1))),
    task_of(Minimization(LinearModel(A, B, "squared"), constraints=LinearConstraint(A, 0, 1))),
]


def sound_requests():
    """Yield methods with requests for them, more of those that carry more."""
    system = TASKS[0].linear_system
    scalars = {"job_id": "0" * 32, "matrix_id": "0" * 32, "call_id": "0" * 32, "page_token": "7"}
    scalars |= {"first_index": 3, "page_size": 5, "states": [1, 2], "name": "plate", "priority": 1}
    contents = {
        "task": TASKS,
        "set_up": [{"a": task.linear_system.a, "options": task.options} for task in TASKS[:3]],
        "new_values": [{"matrix_id": "0" * 32, "values": system.a.csr.values}],
    }
    for method, request in METHODS.items():
        fields = request.DESCRIPTOR.fields_by_name.keys()
        given = {name: scalars[name] for name in fields & scalars.keys()}
        headers = [{name: each} for name in fields & contents.keys() for each in contents[name]]
        for header in headers or [{}]:
            yield method, request(**given, **header).SerializeToString()


def mutated(content, chance):
    """Flip, replace, insert, drop and repeat bytes, so that at least one differs."""
    changed = bytearray(content)
    while changed == content or chance.random() < 0.6:
        at, length = chance.randrange(len(changed) + 1), chance.choice([1, 1, 1, 2, 8])
        old = changed[at : at + length]
        flipped = bytes(byte ^ 1 << chance.randrange(8) for byte in old)
        noise = chance.randbytes(length)
        changed[at : at + length] = chance.choice(
            [flipped, flipped, noise, noise + old, b"", 2 * old]
        )
    return bytes(changed)


def run(folder, messages, *, minutes=math.inf, seed=0):
    """Return how many calls ended with each code."""
    chance, requests, codes, calls = random.Random(seed), list(sound_requests()), Counter(), deque()
    deadline = time.monotonic() + 60 * minutes

    def finish(method, content, call):
        try:
            deque(call, maxlen=0)
        except grpc.RpcError:
            assert call.code().name in (*CLEAR, "ALREADY_EXISTS"), (method, content, call.details())
        codes[call.code().name] += 1

    with (
        Server(folder, *FLAGS) as server,
        grpc.insecure_channel(server.address, [("grpc.enable_http_proxy", 0)]) as channel,
    ):
        workers = server.workers()
        # To the wire, one request is a stream of one. Sent so, it needs no thread of its own.
        senders = {method: channel.unary_stream(method) for method in METHODS}
        while codes.total() + len(calls) < messages and time.monotonic() < deadline:
            method, content = chance.choice(requests)
            content = mutated(content, chance)
            calls.append((method, content, senders[method](content, timeout=600)))
            if len(calls) > IN_FLIGHT:
                finish(*calls.popleft())
        while calls:
            finish(*calls.popleft())
        with Client(server.address) as client:
            assert_solves(client.solve(A, B), A, B)
        assert server.workers() == workers, server.events("worker died")
        assert not server.events("internal error"), server.events("internal error")[:3]
    return codes


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--messages", type=int, default=1_000_000)
    parser.add_argument("--minutes", type=float, default=math.inf, help="stop early after these")
    parser.add_argument("--seed", type=int, default=0)
    with tempfile.TemporaryDirectory() as temporary:
        print(dict(run(Path(temporary), **vars(parser.parse_args()))))
