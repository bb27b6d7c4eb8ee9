"""The requests behind the methods of both clients."""

from typing import Any

from krylane.errors import InputError
from krylane.interface.calls import Callback
from krylane.options import Options
from krylane.problems import LinearModel, Minimization, Problem, Quadratic
from krylane.result import Result
from krylane_client.connection import Connection
from krylane_client.info import CallInfo, ServerInfo, call_info, server_info
from krylane_client.jobs import checked_integer, checked_text
from krylane_client.streaming import exchange, send
from krylane_proto.encoder import Encoder, Functions
from krylane_proto.v1 import solver_service_pb2 as pb
from krylane_proto.v1.job_service_pb2 import Job, SubmitJobRequest


async def solve(
    connection: Connection, problem: Problem, options: Options, callback: Callback
) -> Result:
    request, encoder = pb.SolveRequest(omit_progress=callback is None), Encoder(Functions())
    await connection.offload(encoder.task, problem, options, request.task)
    return await exchange(connection, connection.solver.Solve, request, encoder, callback)


async def submit(
    connection: Connection,
    problem: Problem | LinearModel | Quadratic,
    request_id: str | None,
    name: str,
    priority: int,
    ranks: int | None,
    options: dict[str, Any],
) -> Job:
    if isinstance(problem, LinearModel | Quadratic):
        problem = Minimization(problem)
    if not isinstance(problem, Problem):
        raise InputError(
            "submit takes a LinearSystem, LeastSquares, LinearModel, Quadratic or Minimization, "
            f"not {type(problem).__name__}"
        )
    request = SubmitJobRequest(
        request_id=None if request_id is None else checked_text("request_id", request_id),
        name=checked_text("name", name),
        priority=checked_integer("priority", priority, -(2**31), 2**31 - 1),
    )
    if ranks is not None and checked_integer("ranks", ranks, 1, 2**31 - 1) > 1:
        request.task.ranks = ranks
    encoder, checked = Encoder(), Options.checked(problem.call, options)
    await connection.offload(encoder.task, problem, checked, request.task)
    return (await send(connection, connection.jobs.SubmitJob, request, encoder.payload)).job


async def list_calls(connection: Connection, all_owners: bool) -> list[CallInfo]:
    request = pb.ListCallsRequest(all_owners=bool(all_owners))
    return list(map(call_info, (await connection.call(connection.solver.ListCalls, request)).calls))


async def cancel_call(connection: Connection, id: str) -> None:
    request = pb.CancelCallRequest(call_id=checked_text("the call's id", id))
    await connection.call(connection.solver.CancelCall, request)


async def get_server_info(connection: Connection) -> ServerInfo:
    request = pb.GetServerInfoRequest()
    return server_info(await connection.call(connection.solver.GetServerInfo, request))
