"""The front process, from its start to its orderly end."""

import asyncio
import ctypes
import logging
import platform
import resource
import signal
import sqlite3
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import grpc
import prometheus_client
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from krylane import __version__
from krylane.runtime.slurm import Slurm
from krylane_proto.arrays import CHUNK_BYTES
from krylane_proto.transport import KEEPALIVE
from krylane_server import metrics
from krylane_server.executors.launchers import Launcher
from krylane_server.executors.local import Pool
from krylane_server.executors.routing import Executors
from krylane_server.executors.slurm import SlurmLauncher
from krylane_server.faults import StartError
from krylane_server.front.handlers import handlers_for
from krylane_server.front.job_service import JobService
from krylane_server.front.matrix_cache import MatrixCache
from krylane_server.front.security import Address, Security
from krylane_server.front.solver_service import SolverService
from krylane_server.limits import Limits
from krylane_server.scheduling.fair_queue import Owners
from krylane_server.scheduling.jobs import Jobs
from krylane_server.store.folder import DataFolder

_log = logging.getLogger(__name__)
_SERVICES = (SolverService.DESCRIPTOR.full_name, JobService.DESCRIPTOR.full_name)
# By default gRPC would share a taken port with its owner, silently.
_OPTIONS = (*KEEPALIVE, ("grpc.so_reuseport", 0))
#: For the last results to reach their clients at shutdown.
_GRACE_SECONDS = 5.0
#: As many open files as we ask for, and what macOS allows whatever its hard limit says.
_OPEN_FILES = (2**16, 10_240)


@dataclass(frozen=True, kw_only=True)
class Settings:
    listen: Address
    health_listen: Address | None
    metrics_listen: Address | None
    data_dir: Path
    shared_dir: Path | None
    scheduler: str | None
    slurm: Slurm | None
    workers: int
    log_level: str
    security: Security
    limits: Limits


async def serve(settings: Settings) -> None:
    """Serve until SIGTERM or SIGINT, then drain. A second signal ends the process at once."""
    stop = _stop_on_signal()
    asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, _reload, settings.security)
    _reuse_chunk_memory()
    limits = settings.limits
    folder = DataFolder(settings.data_dir, limits, settings.shared_dir)
    metrics.DISK_BYTES.set_function(lambda: folder.used)
    owners, launcher = Owners(), _launcher(settings)
    pool = Pool(settings.workers, limits, _worker_settings(settings), owners)
    executors = Executors(pool, launcher, limits, owners)
    jobs, cached = Jobs(executors, folder, limits), MatrixCache(folder, pool.set_ups, limits)
    status = health.aio.HealthServicer()
    await _set_status(status, "NOT_SERVING")
    services = (
        SolverService(pool, cached, folder, limits),
        JobService(jobs, folder, executors, settings.security),
    )
    servers, addresses = _listen(settings, status, services)

    # What is registered last is undone first.
    async with AsyncExitStack() as stack:
        stack.callback(folder.clear_scratch)
        stack.push_async_callback(jobs.close)
        if launcher:
            stack.push_async_callback(launcher.close)
            await launcher.open()
        await jobs.recover()
        for server in servers:
            await server.start()
            stack.push_async_callback(server.stop, _GRACE_SECONDS)
        stack.push_async_callback(pool.close)
        background = [
            asyncio.create_task(executors.supervise()),
            asyncio.create_task(_expire(jobs, cached, limits)),
            asyncio.create_task(_announce(pool, status, addresses)),
        ]
        for task in background:
            task.add_done_callback(lambda task: _stop_if_failed(task, stop))
            stack.callback(task.cancel)
        await stop.wait()
        _log.info("draining")
        await status.enter_graceful_shutdown()
        for task in background:
            if task.done():
                task.result()
        await executors.drain()
    _log.info("stopped")


def _launcher(settings: Settings) -> Launcher | None:
    if settings.scheduler is not None:
        from krylane_server.executors.dask import DaskLauncher  # loads Dask

        return DaskLauncher(settings.scheduler, settings.limits)
    return SlurmLauncher(settings.slurm, settings.limits) if settings.slurm else None


def _reuse_chunk_memory() -> None:
    """By default glibc gives each chunk's buffers back, and the next one faults them in again."""
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_threshold, mallopt = -1, -3, ctypes.CDLL(None).mallopt
        mallopt(mmap_threshold, 8 * CHUNK_BYTES)
        mallopt(trim_threshold, 32 * CHUNK_BYTES)


def _stop_on_signal() -> asyncio.Event:
    stop, loop, signals = (
        asyncio.Event(),
        asyncio.get_running_loop(),
        (signal.SIGTERM, signal.SIGINT),
    )

    def on_signal() -> None:
        stop.set()
        for number in signals:
            signal.signal(number, signal.SIG_DFL)

    for number in signals:
        loop.add_signal_handler(number, on_signal)
    return stop


def _reload(security: Security) -> None:
    try:
        security.reload()
    except StartError as error:
        _log.error("credentials not reloaded", extra={"cause": str(error)})
    else:
        _log.info("credentials reloaded")


def _raise_file_limit() -> int:
    """Each connection is an open file, and the usual soft limits are low. Returns the limit."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    for wanted in _OPEN_FILES:
        allowed = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
        if soft == resource.RLIM_INFINITY or soft >= allowed:
            return allowed
        with suppress(OSError, ValueError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (allowed, hard))
            return allowed
    return soft


def _stop_if_failed(task: asyncio.Task[None], stop: asyncio.Event) -> None:
    if not task.cancelled() and task.exception():
        stop.set()


def _worker_settings(settings: Settings) -> dict[str, Any]:
    return {
        "log_level": settings.log_level,
        "max_run_time": settings.limits.max_run_time,
        "checkpoint_interval": settings.limits.checkpoint_interval,
    }


def _listen(
    settings: Settings, status: Any, services: tuple[Any, ...]
) -> tuple[list[grpc.aio.Server], dict[str, str]]:
    """Bind every port. Returns the servers, and the addresses by what is served there."""
    client_timeout = settings.limits.client_timeout
    handlers = [handlers_for(service, settings.security, client_timeout) for service in services]
    options = (
        *_OPTIONS,
        ("grpc.max_connection_idle_ms", min(round(1000 * settings.limits.idle_timeout), 2**31 - 1)),
        # The rest is for the files of the calls and jobs that have been accepted.
        ("grpc.max_allowed_incoming_connections", _raise_file_limit() * 3 // 4),
    )
    servers = [main := grpc.aio.server(handlers=handlers, options=options)]
    names = (*_SERVICES, health.SERVICE_NAME, reflection.SERVICE_NAME)
    reflection.enable_server_reflection(names, main)
    addresses = {"address": _bind(main, settings.listen, settings.security.credentials)}
    if settings.health_listen:
        servers.append(grpc.aio.server(options=_OPTIONS))
        addresses["health"] = _bind(servers[-1], settings.health_listen, None)
    for server in servers:
        health_pb2_grpc.add_HealthServicer_to_server(status, server)
    if address := settings.metrics_listen:
        try:
            exporter, _ = prometheus_client.start_http_server(address.port, address.host)
        except OSError as error:
            raise StartError(f"cannot serve metrics on {address}: {error.strerror}") from None
        addresses["metrics"] = str(address._replace(port=exporter.server_port))
    return servers, addresses


def _bind(server: grpc.aio.Server, address: Address, credentials: Any) -> str:
    try:
        if credentials:
            port = server.add_secure_port(str(address), credentials)
        else:
            port = server.add_insecure_port(str(address))
    except RuntimeError:
        raise StartError(
            f"cannot listen on {address}: the port is in use, or the address is not available"
        ) from None
    return str(address._replace(port=port))


async def _set_status(status: Any, name: str) -> None:
    for service in ("", *_SERVICES):
        await status.set(service, health_pb2.HealthCheckResponse.ServingStatus.Value(name))


async def _announce(pool: Pool, status: Any, addresses: dict[str, str]) -> None:
    await pool.warmed_up()
    await _set_status(status, "SERVING")
    _log.info("ready", extra={"version": __version__, "workers": pool.slots, **addresses})
    print(f"krylane-server listening on {addresses['address']}", flush=True)


async def _expire(jobs: Jobs, cached: MatrixCache, limits: Limits) -> None:
    shortest = min(limits.result_lifetime, limits.matrix_lifetime)
    while True:
        cached.expire()
        try:
            await jobs.expire()
        except (sqlite3.Error, OSError) as error:
            _log.error("jobs not expired", extra={"cause": str(error)})
        await asyncio.sleep(min(60.0, max(0.2, shortest / 4)))
