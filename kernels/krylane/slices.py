"""How a set-up ends early."""

from krylane.driver import Stop


class SetUpFailed(Exception):
    """A preconditioner or factorisation cannot be built for this matrix. It ends one plan."""

    def __init__(self, stop: Stop) -> None:
        super().__init__(stop.message)
        self.stop = stop
