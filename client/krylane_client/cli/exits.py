"""The command's exit statuses."""

from enum import IntEnum


class Exit(IntEnum):
    DONE = 0
    NOT_CONVERGED = 1
    BAD_INPUT = 2
    NOT_REACHED = 3
    # As a shell reports the signals.
    INTERRUPTED = 130
    BROKEN_PIPE = 141
