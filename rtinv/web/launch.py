"""Find the dashboard a port, a process of its own and a browser."""

import errno
import json
import socket
import subprocess
import sys
import threading
import webbrowser
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress

from rtinv.errors import InputError
from rtinv.system.processes import LOW_PRIORITY, has_screen

DEFAULT_HOST = "127.0.0.1"
DEFAULT_PORT = 8566


def listen(host: str = DEFAULT_HOST, port: int | None = None) -> socket.socket:
    """Without a port, take the default one, or any if that is taken."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    if port is None:
        with suppress(OSError, TypeError, UnicodeError):
            return socket.create_server((host, DEFAULT_PORT), family=family)
    try:
        return socket.create_server((host, port or 0), family=family)
    except (OSError, TypeError, UnicodeError) as error:
        reason = str(getattr(error, "strerror", None) or error).partition(" (while")[0]
        if getattr(error, "errno", None) == errno.EADDRINUSE:
            reason = "Address already in use"  # in the same words on every system
        raise InputError(
            f'Cannot serve the dashboard on "{host}", port {port or DEFAULT_PORT}: {reason}. '
            "Choose a free --port, and a --host that is an address of this machine."
        ) from None


def address(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    host = {"0.0.0.0": DEFAULT_HOST, "::": "::1"}.get(host, host)
    return f"http://[{host}]:{port}/" if ":" in host else f"http://{host}:{port}/"


def announce(url: str, browser: bool, tell: Callable[[str], None], token: str = "") -> None:
    """A fragment is never sent in a request, so the token goes there."""
    own = f"{url}#{token}" if token else url
    tell(f"The dashboard is at {own} and the participant's page at {url}feedback")
    if browser and has_screen():
        threading.Thread(target=webbrowser.open, args=(own,), daemon=True).start()


@contextmanager
def beside(
    endpoint: str,
    session: str,
    browser: bool,
    tell: Callable[[str], None],
    act: Callable[[str], None],
) -> Iterator[None]:
    """Run the viewer at low priority. It ends when its input closes, however this process ends.

    `act` gets the operator's actions, on another thread. They come through a pipe, so the engine
    opens no socket for them.
    """
    endpoint = endpoint.replace("//0.0.0.0:", f"//{DEFAULT_HOST}:")
    with subprocess.Popen(
        [sys.executable, "-P", "-m", "rtinv.web", endpoint, session],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        creationflags=LOW_PRIORITY,
    ) as viewer:
        try:
            assert viewer.stdout is not None
            url, _, token = viewer.stdout.readline().strip().partition(" ")
            if url:
                announce(url, browser, tell, token)
                threading.Thread(target=_relay, args=(viewer.stdout, act), daemon=True).start()
            else:
                tell("The dashboard did not start. `rtinv view` shows why.")
            yield
        finally:
            viewer.kill()


def _relay(lines: Iterable[str], act: Callable[[str], None]) -> None:
    with suppress(ValueError):  # the pipe was closed
        for line in lines:
            act(json.loads(line))
