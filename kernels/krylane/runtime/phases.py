"""The log of long set-ups, local or remote, on the logger `krylane.phases` at level INFO."""

import logging

LOGGER = logging.getLogger("krylane.phases")


def log_phase(phase: str, share: float) -> None:
    """A handler finds the two as the record's `phase` and `share`."""
    LOGGER.info("%s: %.0f%%", phase, 100 * share, extra={"phase": phase, "share": share})
