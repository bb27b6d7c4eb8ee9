"""Compiled kernels on disk, valid only for the sources that they were compiled from.

Numba's own cache watches a kernel's file alone, so it outlives a change to a helper or a constant
that the kernel imports. It also raises on a damaged file, and writes its index before the code, so
that a failed write can leave the index pointing at old code. Here Numba still chooses the folder
and serialises the code, but each signature is one file that verifies itself.
"""

import ast
import hashlib
import inspect
import logging
import os
import pickle
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

_PACKAGE = Path(__file__).parents[1]
_DIGEST_BYTES = hashlib.sha256().digest_size


class KernelCache(FunctionCache):
    """One kernel's cache. Raises RuntimeError if no folder is writable, OSError without sources."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # Taken at import, since the files may be upgraded under a process that is running.
        stamp = source_stamp(Path(inspect.getfile(function)))
        self._cache_file = _Files(Path(self.cache_path, self._impl.filename_base), stamp)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except OSError as error:
            _warn_once(error.strerror)


@cache
def _warn_once(cause: str) -> None:
    logging.getLogger("krylane").warning(
        "krylane: compiled kernels cannot be saved (%s), so the next process will compile again. "
        "Make room, or set NUMBA_CACHE_DIR to another folder.",
        cause,
    )


class _Files:
    """A file for each key: a digest of the stamp and the content, then the key and the code."""

    def __init__(self, stem: Path, stamp: bytes) -> None:
        self._stem, self._stamp = stem, stamp

    def load(self, key: Any) -> Any:
        try:
            content = self._path(key).read_bytes()
        except OSError:
            return None
        digest, code = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
        if digest != hashlib.sha256(self._stamp + code).digest():
            return None
        try:
            stored_key, compiled = pickle.loads(code)
        except (ImportError, AttributeError):  # an argument's class has moved
            return None
        return compiled if stored_key == key else None

    def save(self, key: Any, compiled: Any) -> None:
        code, path = dumps((key, compiled)), self._path(key)
        partial = path.with_suffix(f".{uuid.uuid4().hex[:16]}")
        try:
            partial.write_bytes(hashlib.sha256(self._stamp + code).digest() + code)
            os.replace(partial, path)
        finally:
            with suppress(OSError):
                partial.unlink()

    def _path(self, key: Any) -> Path:
        return Path(f"{self._stem}.{hashlib.sha256(repr(key).encode()).hexdigest()[:16]}.kernel")


@cache
def source_stamp(path: Path) -> bytes:
    """Return a digest of a file and of all of Krylane that it imports, directly or not."""
    digests, pending = {}, [path]
    while pending:
        if (file := pending.pop()) not in digests:
            digests[file], imported = _scan(file)
            pending += imported
    versions = f"{numba.__version__} {np.__version__}".encode()
    return hashlib.sha256(versions + b"".join(digests.values())).digest()


@cache
def _scan(path: Path) -> tuple[bytes, list[Path]]:
    source = path.read_bytes()
    places = _imported(ast.parse(source), path)
    files = (file for at in places for file in (at.with_suffix(".py"), at / "__init__.py"))
    return hashlib.sha256(source).digest(), [file for file in files if file.is_file()]


def _imported(tree: ast.AST, path: Path) -> Iterator[Path]:
    """Yield, without a suffix, the place of everything in Krylane that an import may name."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            root, names = _PACKAGE.parent, [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            root = path.parents[node.level - 1] if node.level else _PACKAGE.parent
            module = node.module or ""
            names = [module, *(f"{module}.{alias.name}" for alias in node.names)]
        else:
            continue
        places = (root.joinpath(*name.split(".")) for name in names)
        yield from (place for place in places if place.is_relative_to(_PACKAGE))
