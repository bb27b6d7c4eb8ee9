from contextlib import ExitStack

import pytest

from krylane_client import Client
from tests.servers import Server


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    """A server with the default limits, for tests that leave it as they found it."""
    with Server(tmp_path_factory.mktemp("shared")) as running:
        yield running
        assert not running.events("internal error")


@pytest.fixture
def client(server):
    with Client(server.address) as connected:
        yield connected


@pytest.fixture
def start(tmp_path):
    """Starts a server of the test's own with the given flags, and returns it with a client."""
    with ExitStack() as stack:

        def start(*flags, **settings):
            server = stack.enter_context(Server(tmp_path, *flags, **settings))
            return server, stack.enter_context(Client(server.address))

        yield start
