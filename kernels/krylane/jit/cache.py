"""Compiled kernels on disk, valid only for the sources that they were compiled from.

Numba's own cache watches a kernel's file alone, so it outlives a change to a helper or a constant
that the kernel imports. It also raises on a damaged file, and writes its index before the code, so
that a failed write can leave the index pointing at old code. Here Numba still chooses the folder
to write to and serialises the code, but each signature is one file that verifies itself. Numba
would also pass over a folder that it cannot write to, such as one that an administrator has filled.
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
from numba.core import caching
from numba.core.serialize import dumps

_PACKAGE = Path(__file__).parents[1]
_DIGEST_BYTES = hashlib.sha256().digest_size


class _ReadOnlyLocator(caching.InTreeCacheLocator):
    """The last resort, where no folder is writable."""

    @classmethod
    def from_function(cls, function: Callable[..., Any], source: str) -> Any:
        return cls(function, source)


class _Serialiser(caching.CompileResultCacheImpl):
    _locator_classes = (*caching.CompileResultCacheImpl._locator_classes, _ReadOnlyLocator)


class KernelCache(caching.FunctionCache):
    """One kernel's cache. Raises OSError without sources."""

    _impl_class = _Serialiser

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        source = inspect.getfile(function)
        self.is_writable = not isinstance(self._impl.locator, _ReadOnlyLocator)
        locators = [self._impl.locator, caching.InTreeCacheLocator(function, source)]
        if numba.config.CACHE_DIR:
            locators.append(caching.UserProvidedCacheLocator(function, source))
        folders = dict.fromkeys(locator.get_cache_path() for locator in locators)
        stems = [Path(folder, self._impl.filename_base) for folder in folders]
        # Taken at import, since the files may be upgraded under a process that is running.
        self._cache_file = _Files(stems, source_stamp(Path(source)))

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            if self.is_writable:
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

    def __init__(self, stems: list[Path], stamp: bytes) -> None:
        """Files are read under all the stems, and written under the first."""
        self._stems, self._stamp = stems, stamp

    def load(self, key: Any) -> Any:
        return next(filter(None, (self._load(stem, key) for stem in self._stems)), None)

    def _load(self, stem: Path, key: Any) -> Any:
        try:
            content = _path(stem, key).read_bytes()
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
        code, path = dumps((key, compiled)), _path(self._stems[0], key)
        partial = path.with_suffix(f".{uuid.uuid4().hex[:16]}")
        try:
            partial.write_bytes(hashlib.sha256(self._stamp + code).digest() + code)
            os.replace(partial, path)
        finally:
            with suppress(OSError):
                partial.unlink()


def _path(stem: Path, key: Any) -> Path:
    return Path(f"{stem}.{hashlib.sha256(repr(key).encode()).hexdigest()[:16]}.kernel")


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
