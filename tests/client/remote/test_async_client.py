import asyncio
import inspect

import numpy as np
import pytest

import krylane
from krylane import LinearSystem, Status
from krylane_client import (
    AsyncClient,
    AsyncJob,
    AsyncRemoteSolver,
    Client,
    Job,
    RemoteSolver,
    ServerError,
    ServerUnavailable,
)
from tests.servers import Server, assert_solves, endless, tridiagonal, wait_until

A, B = tridiagonal(50), np.ones(50)


def awaiting(server, use):
    async def main():
        async with client:
            return await use(client)

    client = AsyncClient(server.address)  # outside any event loop
    return asyncio.run(main())


@pytest.mark.parametrize(
    ("blocking", "awaited"),
    [(Client, AsyncClient), (Job, AsyncJob), (RemoteSolver, AsyncRemoteSolver)],
)
def test_every_method_is_there_with_the_same_parameters(blocking, awaited):
    operators = {"inverse", "inverse_factor", "preconditioner"}  # SciPy cannot await a product
    for name, method in inspect.getmembers(blocking, inspect.isfunction):
        if not name.startswith("_") and name not in operators:
            twin = getattr(awaited, name)
            assert inspect.signature(twin).parameters == inspect.signature(method).parameters
            assert inspect.iscoroutinefunction(twin) or name == "watch"


def test_the_blocking_client_works_inside_an_event_loop(client):
    async def as_in_a_notebook():
        job = client.submit(LinearSystem(A, B))
        assert next(job.watch()).iteration == 0
        assert_solves(job.result(), A, B)
        job.delete()

    asyncio.run(as_in_a_notebook())


@pytest.mark.filterwarnings("ignore::krylane.ConvergenceWarning")
def test_many_solves_at_once_give_the_librarys_bits(server):
    systems = [(tridiagonal(n), np.ones(n)) for n in (*range(10, 30), 150_000)]
    options = {"method": "cg", "preconditioner": "none", "max_iterations": 30}
    results = awaiting(
        server, lambda client: asyncio.gather(*(client.solve(*each, **options) for each in systems))
    )
    for system, result in zip(systems, results, strict=True):
        np.testing.assert_array_equal(result.x, krylane.solve(*system, **options).x)


def test_functions_and_callbacks_may_be_coroutines(server):
    async def fun(x):
        await asyncio.sleep(0)
        return np.cosh(x).sum(), np.sinh(x)

    async def enough(progress):
        return progress.iteration == 3

    async def use(client):
        assert np.allclose((await client.minimize(fun, np.ones(5), jac=True)).x, 0, atol=1e-7)
        with pytest.warns(krylane.ConvergenceWarning) as warned:
            result = await client.solve(A, B, method="cg", preconditioner="none", callback=enough)
        assert (result.status, result.iterations) == (Status.STOPPED_BY_CALLBACK, 3)
        assert warned[0].filename == __file__
        with pytest.raises(ZeroDivisionError):
            await client.root(lambda x: 1 / 0, [1.0])

    awaiting(server, use)


def test_cancelling_the_task_stops_the_solve(server):
    async def use(client):
        matrix, b, options = endless()
        task = asyncio.create_task(client.solve(matrix, b, **options))
        await asyncio.to_thread(wait_until, lambda: server.metric("krylane_running") == 1)
        task.cancel()
        with pytest.raises(asyncio.CancelledError):
            await task
        await asyncio.to_thread(wait_until, lambda: server.metric("krylane_running") == 0)
        assert_solves(await client.solve(A, B), A, B)

    awaiting(server, use)


def test_jobs_and_cached_matrices(server):
    async def use(client):
        job = await client.submit(LinearSystem(A, B), name="awaited", method="cg")
        entries = [entry.iteration async for entry in job.watch()]
        result = await (await client.job(job.id)).result()
        assert_solves(result, A, B)
        assert entries == list(range(result.iterations + 1))
        assert [(await each.info()).name for each in await client.jobs()] == ["awaited"]
        await job.delete()
        async with await client.solver(A) as solver:
            await solver.update(2 * A)
            for result in await asyncio.gather(solver.solve(B), solver.solve(B)):
                assert_solves(result, 2 * A, B)

    awaiting(server, use)
    wait_until(lambda: not server.files())


def test_a_refusal_in_the_middle_of_an_upload_keeps_its_cause(tmp_path):
    async def use(client):
        matrix, b, _ = endless()
        for _ in range(20):
            with pytest.raises(ServerError, match="--max-upload"):
                await client.solve(matrix, b)
            with pytest.raises(ServerError, match="--max-upload"):
                await client.submit(LinearSystem(matrix, b))
        server.kill()
        with pytest.raises(ServerUnavailable):
            await client.solve(matrix, b)

    with Server(tmp_path, "--max-upload", "1MB") as server:
        awaiting(server, use)
