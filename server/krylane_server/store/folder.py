"""The data folder: its version, its one owner, its layout, and the limit on its size."""

import fcntl
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from krylane_server.faults import Fault, StartError, over_limit
from krylane_server.limits import show_size
from krylane_server.store.message_files import MessageFile

FORMAT = 1
#: Uploads leave this much of the disk free, so that the job table can still record what happens.
_HEADROOM = 4 * 2**20


class JobFiles:
    """What is stored of one job, besides its row in the table."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.task, self.outcome = (
            MessageFile(str(folder / "task")),
            MessageFile(str(folder / "outcome")),
        )
        self.progress, self.checkpoint = folder / "progress", folder / "checkpoint.npy"
        self.new_checkpoint = folder / "checkpoint.new"

    def remove_input(self) -> None:
        self.task.remove()
        self.checkpoint.unlink(missing_ok=True)
        self.new_checkpoint.unlink(missing_ok=True)

    def nbytes(self) -> int:
        return sum(path.stat().st_size for path in self.folder.glob("*"))


class DataFolder:
    """Held by one server, until its process ends. Every file in it is counted under some key."""

    def __init__(self, root: Path, max_disk: int) -> None:
        self.root, self._max_disk = root.absolute(), max_disk
        self.jobs, self.scratch = self.root / "jobs", self.root / "scratch"
        self.table, self.warm_up_lock = self.root / "jobs.sqlite", self.root / "warm-up.lock"
        self.used = 0
        self._charges: dict[str, int] = {}
        self._names = count()
        try:
            self._claim()
            self.jobs.mkdir(mode=0o700, exist_ok=True)
            self.clear_scratch()
        except OSError as error:
            raise StartError(f"cannot use {root} as the data folder: {error}") from None

    def clear_scratch(self) -> None:
        shutil.rmtree(self.scratch, ignore_errors=True)
        self.scratch.mkdir(mode=0o700, exist_ok=True)

    def job_files(self, job_id: str) -> JobFiles:
        return JobFiles(self.jobs / job_id)

    def new_stem(self) -> str:
        return f"{self.scratch}/{next(self._names)}"

    @contextmanager
    def temporary_stem(self) -> Iterator[str]:
        stem = self.new_stem()
        try:
            yield stem
        finally:
            self.discard(stem)

    def discard(self, stem: str) -> None:
        """Remove a message file from the scratch folder, if room was reserved for it."""
        if stem in self._charges:
            MessageFile(stem).remove()
            self.charge(stem, 0)

    def reserve(self, key: str, nbytes: int) -> None:
        """Add to what `key` may take, or refuse."""
        if not nbytes:
            return
        if self.used + nbytes > self._max_disk:
            needed = (
                f"{show_size(nbytes)} of disk are needed, and {show_size(self.used)} are in use"
            )
            raise over_limit(needed, "max-disk", show_size(self._max_disk))
        if shutil.disk_usage(self.root).free < nbytes + _HEADROOM:
            raise Fault(
                "RESOURCE_EXHAUSTED", f"the server's disk is too full for {show_size(nbytes)}"
            )
        self.charge(key, self._charges.get(key, 0) + nbytes)

    def charge(self, key: str, nbytes: int) -> None:
        """Record what `key` takes now."""
        self.used += nbytes - self._charges.pop(key, 0)
        if nbytes:
            self._charges[key] = nbytes

    def _claim(self) -> None:
        self.root.mkdir(mode=0o700, parents=True, exist_ok=True)
        stamp = self.root / "krylane-format"
        if not stamp.exists() and any(map(os.path.lexists, (self.jobs, self.scratch, self.table))):
            raise StartError(f"{self.root} holds files that are not ours; use an empty folder")
        descriptor = os.open(stamp, os.O_RDWR | os.O_CREAT, 0o600)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise StartError(
                f"another krylane-server is using {self.root}; give this one its own --data-dir"
            ) from None
        if not (version := os.read(descriptor, 20).decode(errors="replace").strip()):
            os.write(descriptor, f"{FORMAT}\n".encode())
            os.fsync(descriptor)
        elif version != str(FORMAT):
            raise StartError(
                f"{self.root} has format {version}, and this krylane-server reads format {FORMAT}; "
                "use a newer one, or another --data-dir"
            )
