"""What Krylane raises and warns of."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """Bad input. The message names the argument, or the file and line, and the mend.

    Examples
    --------
    >>> try:
    ...     krylane.solve([[1.0]], [float("nan")])
    ... except krylane.InputError as error:
    ...     print(error)
    b[0] is nan; every entry must be finite
    """


class ConvergenceWarning(UserWarning):
    """A call returned a point that does not meet the tolerance; the Result says why.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore", category=krylane.ConvergenceWarning):
    ...     result = krylane.solve([[2.0]], [1.0], max_iterations=0)
    >>> result.converged
    False
    """


_WARNING = " Warning: "


def with_warning(message: str, doubt: str) -> str:
    """Add to a Result's message a doubt that the caller is warned of, even if it converged."""
    return f"{message}{_WARNING}{doubt}"


def warning_in(message: str) -> str:
    return message.partition(_WARNING)[2]


def unknown_name(what: str, name: object, choices: Iterable[str]) -> InputError:
    """Return the error for a name that is none of `choices`, suggesting the nearest."""
    known = list(choices)
    nearest = get_close_matches(str(name)[:80].lower(), known, n=1)
    suggestion = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return InputError(f"unknown {what} {name!r:.80}.{suggestion} Choose from: {', '.join(known)}")
