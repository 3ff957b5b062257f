"""One broken TLS connection does not break another. Only Python 3.13 and later have needed the guard."""

import socket
import ssl
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from ivsurv.tasks.cluster.tls import GuardedSecurity


@pytest.fixture
def connect():
    """A function that gives the scheduler's and the client's ends of a new connection."""
    security = GuardedSecurity.temporary()
    accepting = security.get_listen_args("scheduler")["ssl_context"]
    connecting = security.get_connection_args("client")["ssl_context"]
    with (
        socket.create_server(("127.0.0.1", 0)) as listener,
        ThreadPoolExecutor(1) as pool,
        ExitStack() as stack,
    ):

        def both_ends():
            client = pool.submit(connecting.wrap_socket, socket.create_connection(listener.getsockname()))
            scheduler = accepting.wrap_socket(listener.accept()[0], server_side=True)
            return stack.enter_context(scheduler), stack.enter_context(client.result())

        yield both_ends


@pytest.mark.parametrize("side", [0, 1], ids=["scheduler", "client"])
def test_a_sound_connection_outlives_a_broken_one(connect, side):
    broken, sound = connect(), connect()
    sound[1 - side].send(b"first")
    assert sound[side].recv(10) == b"first"
    broken[1 - side].close()
    with pytest.raises((ConnectionError, ssl.SSLError)):
        while True:
            broken[side].send(b"lost")
    sound[side].setblocking(False)
    with pytest.raises(ssl.SSLWantReadError):
        sound[side].recv(10)
