"""Bind sockets, and refuse to expose EEG to a network by accident."""

import ipaddress
from typing import Any

import zmq

from rtinv.errors import InputError


def is_local(endpoint: str) -> bool:
    scheme, _, address = endpoint.rpartition("://")
    host = address.rpartition(":")[0].strip("[]")
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return scheme in ("ipc", "inproc") or host in ("localhost", "lo")


def check_exposure(endpoint: str, insecure: bool, remedy: str) -> None:
    if "://" in endpoint and not is_local(endpoint) and not insecure:
        raise InputError(
            f'"{endpoint}" is open to anyone on the network, and EEG is personal data. {remedy}, '
            "or pass --insecure."
        )


def bind(socket: "zmq.Socket[Any]", endpoint: str, purpose: str, setting: str) -> str:
    """The endpoint as it was bound. On an error the socket is closed."""
    try:
        socket.bind(endpoint.replace("//localhost:", "//127.0.0.1:"))
    except zmq.ZMQError as error:
        socket.close(0)
        taken = error.errno == zmq.EADDRINUSE
        fix = "Stop the other engine, or choose another port with" if taken else "Write it as"
        raise InputError(
            f'Cannot {purpose} on "{endpoint}": {zmq.strerror(error.errno or 0)}. '
            f"{fix} {setting} tcp://127.0.0.1:PORT."
        ) from None
    return socket.getsockopt_string(zmq.LAST_ENDPOINT)
