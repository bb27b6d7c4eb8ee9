"""Running the client's coroutines without an event loop.

The client's logic is written once, as coroutines over a Connection. On a BlockingConnection they
block where they would otherwise suspend, so one step runs each to its end.
"""

from collections.abc import AsyncGenerator, Coroutine, Iterator
from typing import Any, TypeVar

T = TypeVar("T")


class UserStopIteration(Exception):
    """Carries a user's StopIteration, which a coroutine would turn into a RuntimeError."""


def run(coroutine: Coroutine[Any, Any, T]) -> T:
    try:
        coroutine.send(None)
    except StopIteration as finished:
        return finished.value
    except UserStopIteration as carrier:
        raise carrier.args[0] from None
    raise AssertionError("a coroutine on a blocking connection was suspended")


def iterate(generator: AsyncGenerator[T, None]) -> Iterator[T]:
    try:
        while True:
            yield run(generator.asend(None))
    except StopAsyncIteration:
        return
    finally:
        run(generator.aclose())


def share_docstrings(blocking: type, awaited: type) -> None:
    """Describe the methods of an asynchronous class by those of its blocking twin."""
    for name, method in vars(awaited).items():
        if not name.startswith("_") and name in vars(blocking):
            method.__doc__ = getattr(blocking, name).__doc__
