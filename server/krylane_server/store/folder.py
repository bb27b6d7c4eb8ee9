"""The data folder: its version, its one owner, its layout, and the limit on its size."""

import fcntl
import os
import shutil
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from krylane_server.faults import Shortage, StartError, over_limit
from krylane_server.limits import Limits, show_size
from krylane_server.store.message_files import NEW, MessageFile, sync
from krylane_server.store.shared import place_jobs

FORMAT = 2
#: Marks the folder of a job whose row is being added or deleted. The table says which way it went.
_PENDING = ".pending"
_STAMP = "krylane-format"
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
        self.record = folder / "job.record"

    def remove_input(self) -> None:
        self.task.remove()
        self.checkpoint.unlink(missing_ok=True)
        self.checkpoint.with_suffix(NEW).unlink(missing_ok=True)

    def nbytes(self) -> int:
        return sum(path.stat().st_size for path in self.folder.glob("*") if path.is_file())


class DataFolder:
    """Held by one server, until its process ends. Every file in it is counted against an owner."""

    def __init__(self, root: Path, limits: Limits, shared: Path | None = None) -> None:
        self.root, self._limits = root.absolute(), limits
        self.jobs, self.scratch = self.root / "jobs", self.root / "scratch"
        self.table = self.root / "jobs.sqlite"
        self.used = 0
        self._used_by: Counter[str] = Counter()
        self._charges: dict[str, tuple[str, int]] = {}
        self._names = count()
        try:
            self._claim()
            self.jobs = place_jobs(self.jobs, shared)
            self.clear_scratch()
        except OSError as error:
            raise StartError(f"cannot use {root} as the data folder: {error}") from None

    def clear_scratch(self) -> None:
        shutil.rmtree(self.scratch, ignore_errors=True)
        self.scratch.mkdir(mode=0o700, exist_ok=True)

    def job_files(self, job_id: str) -> JobFiles:
        return JobFiles(self.jobs / job_id)

    def pending_files(self, job_id: str) -> JobFiles:
        return JobFiles(self.jobs / (job_id + _PENDING))

    def job_ids(self) -> set[str]:
        return {
            path.name for path in self.jobs.iterdir() if path.is_dir() and path.suffix != _PENDING
        }

    def resolve_pending(self, job_id: str, *, has_row: bool) -> None:
        """Make a pending folder agree with the table. No other job's folder is ever removed."""
        pending = self.pending_files(job_id).folder
        if not has_row:
            shutil.rmtree(pending, ignore_errors=True)
            self.release(job_id)
        elif pending.exists():
            pending.rename(self.job_files(job_id).folder)

    def pending_ids(self) -> list[str]:
        return [path.stem for path in self.jobs.glob("*" + _PENDING)]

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
            self.release(stem)

    def has_room(self, nbytes: int = 0) -> bool:
        disks = {self.root, self.jobs.parent}
        return all(shutil.disk_usage(each).free >= nbytes + _HEADROOM for each in disks)

    def reserve(self, owner: str, key: str, nbytes: int) -> None:
        """Add to what `key` may take, or refuse."""
        if not nbytes:
            return
        for used, limit, flag in (
            (self._used_by[owner], self._limits.max_owner_disk, "max-owner-disk"),
            (self.used, self._limits.max_disk, "max-disk"),
        ):
            if used + nbytes > limit:
                needed = f"{show_size(nbytes)} of disk are needed, and {show_size(used)} are in use"
                fault = over_limit(needed, flag, show_size(limit))
                fits_alone = self._charges.get(key, ("", 0))[1] + nbytes <= limit
                raise Shortage(fault.message) if fits_alone else fault
        if not self.has_room(nbytes):
            raise Shortage(f"the server's disk is too full for {show_size(nbytes)}")
        self.charge(owner, key, self.release(key) + nbytes)

    def charge(self, owner: str, key: str, nbytes: int) -> None:
        """Record what `key` takes now."""
        self.release(key)
        self._charges[key] = owner, nbytes
        self.used += nbytes
        self._used_by[owner] += nbytes

    def release(self, key: str) -> int:
        """Stop counting `key`, and return what it took."""
        owner, nbytes = self._charges.pop(key, ("", 0))
        self.used -= nbytes
        self._used_by[owner] -= nbytes
        return nbytes

    def stamp(self) -> None:
        """Mark the folder as having this server's format."""
        os.pwrite(self._stamp, f"{FORMAT}\n".encode(), 0)
        sync(self.root / _STAMP, self.root)

    def _claim(self) -> None:
        self.root.mkdir(mode=0o700, parents=True, exist_ok=True)
        stamp = self.root / _STAMP
        if not stamp.exists() and any(map(os.path.lexists, (self.jobs, self.scratch, self.table))):
            raise StartError(f"{self.root} holds files that are not ours; use an empty folder")
        self._stamp = os.open(stamp, os.O_RDWR | os.O_CREAT, 0o600)
        try:
            fcntl.flock(self._stamp, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise StartError(
                f"another krylane-server is using {self.root}; give this one its own --data-dir"
            ) from None
        version = os.read(self._stamp, 20).decode(errors="replace").strip()
        if version not in ("", *map(str, range(1, FORMAT + 1))):
            raise StartError(
                f"{self.root} has format {version}, and this krylane-server reads up to format "
                f"{FORMAT}; use a newer one, or another --data-dir"
            )
