"""The application systems beside an earlier release, whose checkout KRYLANE_RELEASE names."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from subprocess import PIPE
from typing import Any

import krylane
from benchmarks.field import PROBLEMS
from benchmarks.harness import (
    HERE,
    best_time,
    direct_folders,
    field_folder,
    geometric_mean,
    system_in,
    table,
    verified,
)

_ROUNDS = 3


def _rows(sides: list[subprocess.Popen], method: str, folders: list[Path]) -> Iterator[list[Any]]:
    """The two take turns, since a shared machine's speed drifts."""

    def seconds(side: subprocess.Popen, folder: Path) -> float:
        assert side.stdin and side.stdout
        print(method, folder, file=side.stdin, flush=True)
        return float(side.stdout.readline())

    ratios = []
    for folder in folders:
        rounds = [[seconds(side, folder) for side in sides] for _ in range(_ROUNDS)]
        ours, theirs = map(min, zip(*rounds, strict=True))
        ratios.append(ours / theirs)
        yield [folder.name[:-2], ours, theirs, ratios[-1]]
    yield ["geometric mean", "", "", geometric_mean(ratios)]


def run(scale: float) -> None:
    if not (release := os.environ.get("KRYLANE_RELEASE")):
        print("Skipped: set KRYLANE_RELEASE to a checkout of a release.")
        return
    start = partial(
        subprocess.Popen, [sys.executable, "-m", __name__], stdin=PIPE, stdout=PIPE, text=True
    )
    with ExitStack() as stack:
        sides = [
            stack.enter_context(start(env=os.environ | {"PYTHONPATH": str(root / "kernels")}))
            for root in (HERE.parent, Path(release))
        ]
        sets = {"auto": list(map(field_folder, PROBLEMS)), "direct": direct_folders()}
        for method, folders in sets.items():
            header = [method, "Now, s", "The release, s", "Share of its time"]
            table(header, _rows(sides, method, folders))


if __name__ == "__main__":
    for line in sys.stdin:
        method, folder = line.strip().split(" ", 1)
        A, b, rtol = system_in(Path(folder))
        seconds, result = best_time(partial(krylane.solve, A, b, method=method, rtol=rtol), 1)
        assert verified(A, b, result.x, rtol)
        print(seconds, flush=True)
