"""Ending a connection that ZeroMQ holds, for which it has no call."""

import contextlib
import socket
import sys

# On Windows, libzmq aborts the process when it next uses a socket that was shut down.
CAN_HANG_UP = sys.platform != "win32"


def hang_up(end: socket.socket) -> None:
    """`end` is a duplicate of the connection's socket."""
    if CAN_HANG_UP:
        with contextlib.suppress(OSError):
            end.shutdown(socket.SHUT_RDWR)
