"""CurveZMQ key files, and the sockets of clients."""

import contextlib
import os
import re
import struct
from functools import cache
from os import PathLike
from pathlib import Path
from typing import Any

import zmq
from zmq.utils import z85

from rtinv.base.storage import check_name
from rtinv.base.text import read_text
from rtinv.errors import InputError
from rtinv.system.files import create_new

KeyFile = str | PathLike[str] | None

_MOST_SOCKETS = 16384
_Z85 = r"[0-9a-zA-Z.\-:+=^!/*?&<>()\[\]{}@%$#]{40}"


def generate(stem: Path) -> tuple[Path, Path]:
    """Write NAME.key and NAME.key_secret, in ZeroMQ's certificate format."""
    public, secret = (key.decode() for key in zmq.curve_keypair())
    text = f'curve\n    public-key = "{public}"\n'
    files = {
        Path(f"{stem}.key_secret"): (f'{text}    secret-key = "{secret}"\n', True),
        Path(f"{stem}.key"): (text, False),
    }
    if taken := [path for path in files if os.path.lexists(path)]:
        raise InputError(
            f'"{taken[0]}" exists, and keys are never overwritten. Choose another name.'
        )
    try:
        stem.parent.mkdir(parents=True, exist_ok=True)
        for path, (content, private) in files.items():
            check_name(path)
            with open(create_new(path, private), "wb") as file:
                file.write(content.encode())
    except OSError as error:
        raise InputError(f'Cannot write the keys "{stem}": {error.strerror}.') from None
    secret_file, public_file = files
    return public_file, secret_file


def read_key(path: str | PathLike[str], half: str) -> bytes:
    """The "public" or "secret" key in a file."""
    text = read_text(Path(path), "key file", 1 << 20)
    if found := re.search(rf'(?m)^[ \t]*{half}-key[ \t]*=[ \t]*"({_Z85})"', text):
        with contextlib.suppress(struct.error):  # not all such text stands for 32 bytes
            z85.decode(found[1])
            return found[1].encode()
    ending = ".key_secret" if half == "secret" else ".key"
    raise InputError(f'"{path}" holds no {half} key. Give a {ending} file from `rtinv keygen`.')


def client_socket(kind: int) -> "zmq.Socket[bytes]":
    return _context(os.getpid()).socket(kind)


@cache
def _context(process: int) -> "zmq.Context[zmq.Socket[bytes]]":
    """A gateway has a client for each headset, and the shared context holds only 1,023."""
    context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
    context.set(zmq.MAX_SOCKETS, min(context.get(zmq.SOCKET_LIMIT), _MOST_SOCKETS))
    return context


def connect(socket: "zmq.Socket[Any]", endpoint: str, key: KeyFile, server_key: KeyFile) -> None:
    """Connect a client's socket, encrypted if it has keys. On an error it is closed."""
    try:
        socket.setsockopt(zmq.LINGER, 0)
        if key is not None and server_key is not None:
            socket.curve_publickey = read_key(key, "public")
            socket.curve_secretkey = read_key(key, "secret")
            socket.curve_serverkey = read_key(server_key, "public")
        elif key is not None or server_key is not None:
            raise InputError("Give both your own secret key and the server's public key.")
        socket.connect(endpoint)
    except (zmq.ZMQError, InputError) as error:
        socket.close()
        if isinstance(error, InputError):
            raise
        raise InputError(
            f'Cannot connect to "{endpoint}": {zmq.strerror(error.errno or 0)}. '
            "An endpoint looks like tcp://127.0.0.1:5566."
        ) from None
