"""Keeping the jobs' files in a shared folder.

`jobs` in the data folder becomes a link to a folder there. So the format stays the same, and a
server that is later started without --shared-dir still finds every job.
"""

import os
import secrets
import shutil
from pathlib import Path

from krylane_server.faults import StartError
from krylane_server.store.message_files import sync


def place_jobs(jobs: Path, shared: Path | None) -> Path:
    """Move the jobs under `shared` if they are not there, and return where they lie.

    A move that is killed is finished or undone at the next start.
    """
    _settle(jobs)
    if jobs.is_symlink() and not jobs.exists():
        raise StartError(f"the jobs lie in {jobs.readlink()}, which is missing; is it mounted?")
    jobs.mkdir(mode=0o700, exist_ok=True)
    if shared is not None and not _lies_in(jobs, shared):
        shared.mkdir(mode=0o700, parents=True, exist_ok=True)
        target = shared.absolute() / f"jobs-{secrets.token_hex(8)}"
        jobs.with_suffix(".next").symlink_to(target)
        # Whatever runs an attempt knows it by its old path, so the job starts another.
        shutil.copytree(jobs, target, ignore=shutil.ignore_patterns("attempt-*"))
        sync(*target.rglob("*"), target, shared)
        jobs.rename(jobs.with_suffix(".old"))
        _settle(jobs)
    # The workers need the path under `shared` as it was given, which is the one that they share.
    return jobs.parent / jobs.readlink() if jobs.is_symlink() else jobs


def _lies_in(jobs: Path, shared: Path) -> bool:
    return jobs.is_symlink() and jobs.resolve().parent == shared.resolve()


def _settle(jobs: Path) -> None:
    """The copy is whole once `jobs` has been renamed."""
    following, old = jobs.with_suffix(".next"), jobs.with_suffix(".old")
    if following.is_symlink() and not os.path.lexists(jobs):
        following.rename(jobs)
        sync(jobs.parent)
    for unused in filter(os.path.lexists, (following, old)):
        shutil.rmtree(unused.resolve(), ignore_errors=True)
        if unused.is_symlink():
            unused.unlink()
