"""SciPy's `args`. It loads no NumPy, since `import krylane` must not."""

from typing import Any


def with_arguments(function: Any, extra: Any) -> Any:
    """Bind SciPy's `args`. What is not a function passes unchanged."""
    extra = tuple(extra) if isinstance(extra, tuple | list) else (extra,)
    if not (callable(function) and extra):
        return function
    return lambda *arguments: function(*arguments, *extra)
