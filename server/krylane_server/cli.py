"""The `krylane-server` command."""

import argparse
import asyncio
import os
import sys
from dataclasses import fields
from pathlib import Path

import platformdirs

from krylane import __version__
from krylane.errors import InputError
from krylane.runtime import slurm, threads
from krylane_server import logs
from krylane_server.faults import StartError
from krylane_server.limits import Limits, count

__all__ = ["main", "parser"]


def parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="krylane-server", description="Serve Krylane's solvers over gRPC.", allow_abbrev=False
    )
    add = parser.add_argument
    add("--version", action="version", version=f"krylane-server {__version__}")
    add("--listen", default="127.0.0.1:50051", metavar="HOST:PORT",
        help="port 0 takes a free one (default: %(default)s)")  # fmt: skip
    add("--data-dir", type=Path, default=platformdirs.user_data_path("krylane") / "server",
        metavar="FOLDER", help="where jobs are stored (default: %(default)s)")  # fmt: skip
    add("--workers", type=count, default=min(8, max(2, threads.usable_cores() // 2)), metavar="N",
        help="solves at a time, besides a short one (default: %(default)s)")  # fmt: skip
    add("--metrics-listen", metavar="HOST:PORT", help="serve Prometheus metrics over HTTP")
    add("--health-listen", metavar="HOST:PORT", help="also serve health checks here, without TLS")
    add("--log-level", choices=("debug", "info", "warning", "error"), default="info")

    group = parser.add_argument_group("jobs on a cluster")
    group.add_argument("--shared-dir", type=Path, metavar="FOLDER",
        help="for the jobs' files; every node must see it under this path")  # fmt: skip
    add = group.add_mutually_exclusive_group().add_argument
    add("--scheduler", metavar="ADDRESS", help="run jobs on this Dask cluster")
    add("--slurm", action="store_true", help="run each job as a Slurm job")
    slurm.add_flags(parser.add_argument_group("each Slurm job or rank, at most"))

    add = parser.add_argument_group("security").add_argument
    add("--tls-certificate", type=Path, metavar="PEM", help="the server's certificate chain")
    add("--tls-key", type=Path, metavar="PEM", help="its private key")
    add("--tls-client-roots", type=Path, metavar="PEM", help="require certificates these signed")
    add(
        "--token-file",
        type=Path,
        metavar="FILE",
        help="require a token; lines are [NAME] TOKEN [operator]",
    )
    add("--insecure", action="store_true", help="go beyond loopback without TLS and authentication")

    units = "Sizes are like 500MB or 2GiB, and durations like 30s, 5m, 12h or 7d."
    add = parser.add_argument_group("limits", units).add_argument
    for limit in fields(Limits):
        parse, default = limit.metadata["parse"], limit.metadata["default"]
        text = f"{limit.metadata['help']} (default: {default.replace('%', '%% of memory')})"
        add(
            f"--{limit.name.replace('_', '-')}",
            type=parse,
            metavar=parse.__name__.upper(),
            help=text,
        )
    return parser


def main(argv: list[str] | None = None) -> int:
    arguments = parser().parse_args(argv)
    logs.configure(arguments.log_level)
    try:
        _serve(arguments)
    except (StartError, InputError) as error:
        print(f"krylane-server: {error}", file=sys.stderr)
        return 2
    return 0


def _serve(arguments: argparse.Namespace) -> None:
    if os.name != "posix":
        raise StartError("the server runs on Linux and macOS; on Windows, use WSL or a container")
    if (arguments.scheduler is not None or arguments.slurm) and not arguments.shared_dir:
        raise StartError("jobs on a cluster need --shared-dir, a folder that every node can reach")
    if os.getpid() == 1:
        from krylane_server.init import leave_process_1

        leave_process_1()
    # gRPC reads these when it is imported. Its own lines would break up the JSON log.
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")
    from krylane_server.app import Settings, serve
    from krylane_server.front.security import Address, Security

    security = Security(
        arguments.tls_certificate,
        arguments.tls_key,
        arguments.tls_client_roots,
        arguments.token_file,
    )
    listen = Address.resolved(arguments.listen)
    if not arguments.insecure:
        security.check_exposure(listen)
    given = {limit.name: getattr(arguments, limit.name) for limit in fields(Limits)}
    settings = Settings(
        listen=listen,
        health_listen=arguments.health_listen and Address.resolved(arguments.health_listen),
        metrics_listen=arguments.metrics_listen and Address.resolved(arguments.metrics_listen),
        data_dir=arguments.data_dir,
        shared_dir=arguments.shared_dir,
        scheduler=arguments.scheduler,
        slurm=slurm.from_flags(arguments),
        workers=arguments.workers,
        log_level=arguments.log_level,
        security=security,
        limits=Limits(**{name: value for name, value in given.items() if value is not None}),
    )
    asyncio.run(serve(settings))
