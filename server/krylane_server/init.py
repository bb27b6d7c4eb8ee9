"""The duties of process 1, for a server that is the first process of a container.

The kernel gives that process every orphan to reap, and drops the signals that it has no handler
for. So it forks, and stays behind to do only this.
"""

import os
import signal
from contextlib import suppress

_FORWARDED = {signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGQUIT}
#: As in a shell, a process that a signal has ended has this status plus the signal's number.
_SIGNALLED = 128


def leave_process_1() -> None:
    """Return in a child process. The parent exits with the child's status."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, _FORWARDED)
    if (server := os.fork()) == 0:
        os.setpgid(0, 0)  # or Ctrl-C would come twice: from the terminal, and from the parent
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
        return

    def forward(number: int, frame: object) -> None:
        with suppress(ProcessLookupError):
            os.kill(server, number)

    for number in _FORWARDED:
        signal.signal(number, forward)
    signal.pthread_sigmask(signal.SIG_SETMASK, before)
    while (ended := os.wait())[0] != server:
        pass
    code = os.waitstatus_to_exitcode(ended[1])
    os._exit(code if code >= 0 else _SIGNALLED - code)
