"""The network between clients and an endpoint, which can stand still."""

import contextlib
import socket
import struct
import sys
import threading

RESET = struct.pack("HH" if sys.platform == "win32" else "ii", 1, 0)  # as a value of SO_LINGER


class Relay:
    """While `flowing` is clear it holds all that is sent, as an outage does.

    A client that gave up meanwhile is reset at the far end, right behind what it had sent.
    """

    def __init__(self, target: str) -> None:
        self.flowing = threading.Event()
        self.flowing.set()
        self._target = "127.0.0.1", int(target.rpartition(":")[2])
        self._door = socket.create_server(("127.0.0.1", 0), backlog=512)
        self.endpoint = f"tcp://127.0.0.1:{self._door.getsockname()[1]}"
        self._ends: set[socket.socket] = set()
        threading.Thread(target=self._accept, daemon=True).start()

    def close(self) -> None:
        self.flowing.set()
        for end in [self._door, *self._ends]:
            _reset(end)

    def _accept(self) -> None:
        with contextlib.suppress(OSError):
            while True:
                pair = self._door.accept()[0], socket.create_connection(self._target)
                self._ends.update(pair)
                for ends in (pair, pair[::-1]):
                    threading.Thread(target=self._copy, args=ends, daemon=True).start()

    def _copy(self, source: socket.socket, target: socket.socket) -> None:
        with contextlib.suppress(OSError):
            while source.recv(1, socket.MSG_PEEK) and self.flowing.wait():
                target.sendall(source.recv(1 << 20))
        self.flowing.wait()
        for end in source, target:
            _reset(end)
            self._ends.discard(end)


def _reset(end: socket.socket) -> None:
    with end, contextlib.suppress(OSError):
        end.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, RESET)
        end.shutdown(socket.SHUT_RD)  # which wakes the thread that reads it
