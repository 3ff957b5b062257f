"""Dask's TLS settings, with a guard against a fault in Python's `ssl` module (CPython issue 148594).

When a connection breaks, recent versions of Python leave the error in OpenSSL's queue. The next connection
that the thread uses then fails with that error, so a sound worker or client is cut off from its scheduler.
"""

import ssl
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from distributed import Security


def _leaving_no_error(method: Callable[..., Any]) -> Callable[..., Any]:
    def guarded(socket: ssl.SSLSocket, *arguments: Any, **named: Any) -> Any:
        try:
            return method(socket, *arguments, **named)
        except OSError as error:
            if not isinstance(error, ssl.SSLError):
                # Python has no call that only empties the queue, but it does so when it refuses a cipher.
                with suppress(ssl.SSLError):
                    ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).set_ciphers("")
            raise

    return guarded


class _GuardedSocket(ssl.SSLSocket):
    do_handshake = _leaving_no_error(ssl.SSLSocket.do_handshake)
    read = _leaving_no_error(ssl.SSLSocket.read)
    send = _leaving_no_error(ssl.SSLSocket.send)


def _with_guarded_sockets(arguments: dict[str, Any]) -> dict[str, Any]:
    if context := arguments["ssl_context"]:
        context.sslsocket_class = _GuardedSocket
    return arguments


class GuardedSecurity(Security):
    def get_connection_args(self, role: str) -> dict[str, Any]:
        return _with_guarded_sockets(super().get_connection_args(role))

    def get_listen_args(self, role: str) -> dict[str, Any]:
        return _with_guarded_sockets(super().get_listen_args(role))
