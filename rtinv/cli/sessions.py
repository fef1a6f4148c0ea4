"""`rtinv sessions`: the commands of a server's control socket."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from rtinv.cli import options
from rtinv.cli.help import Command, Group
from rtinv.cli.terminal import console, table, tell
from rtinv.errors import InputError

app = typer.Typer(
    cls=Group, no_args_is_help=True, help="List and steer the sessions of `rtinv serve`."
)

Name = Annotated[str, Argument(metavar="NAME", help="The session's name.")]
Endpoint = Annotated[
    str,
    Option(
        "--control", metavar="ENDPOINT", help="The control socket.", rich_help_panel=options.NETWORK
    ),
]
_DEFAULT = "tcp://127.0.0.1:5568"
_WAIT = 5.0  # s
_COLUMNS = ("name", "state", "method", "n_channels", "sfreq", "received", "lost", "host")


def ask(
    endpoint: str,
    key: Path | None,
    server_key: Path | None,
    session: str,
    command: str,
    **arguments: Any,
) -> dict[str, Any]:
    import zmq

    from rtinv.transport import wire
    from rtinv.transport.keys import connect

    topic = wire.topic(wire.check_name(session, "session"), command)
    socket: zmq.Socket[bytes] = zmq.Context.instance().socket(zmq.DEALER)
    with socket:
        connect(socket, endpoint, key, server_key)
        socket.sndtimeo = socket.rcvtimeo = round(_WAIT * 1000)
        try:
            socket.send_multipart(wire.encode(topic, 0, {"arguments": arguments}))
            _, kind, header, _ = wire.decode(socket.recv_multipart())
        except (zmq.Again, wire.WireError):
            raise InputError(
                f"No answer from {endpoint}. Is `rtinv serve` going? If it has keys, give --key "
                "and --server-key, with a key that may control."
            ) from None
    if kind == "refused":
        raise InputError(header["message"])
    return header


@app.command("list", cls=Command, epilog="Example: rtinv sessions list --json")
def list_sessions(
    control: Endpoint = _DEFAULT,
    key: options.Key = None,
    server_key: options.ServerKey = None,
    as_json: Annotated[bool, Option("--json", help="Print JSON.")] = False,
) -> None:
    """List the sessions that your key may see."""
    sessions = ask(control, key, server_key, "server", "list")["sessions"]
    rows = [["" if each.get(k) is None else each[k] for k in _COLUMNS] for each in sessions]
    if as_json:
        print(json.dumps(sessions, indent=2))
        return
    console().print(table(rows, _COLUMNS) if rows else "There are no sessions.")
    for each in sessions:
        if each["state"] == "error":
            tell(f"{each['name']}: {each['message']}")


@app.command(cls=Command, epilog="Example: rtinv sessions start ann")
def start(
    session: Name,
    stream: Annotated[
        str | None, Option(help="An LSL stream, for a new session.", metavar="NAME")
    ] = None,
    control: Endpoint = _DEFAULT,
    key: options.Key = None,
    server_key: options.ServerKey = None,
) -> None:
    """Allow a stopped session again, or start a new one on a stream."""
    tell(ask(control, key, server_key, session, "start", stream=stream)["message"])


@app.command(cls=Command, epilog="Example: rtinv sessions stop ann")
def stop(
    session: Name,
    control: Endpoint = _DEFAULT,
    key: options.Key = None,
    server_key: options.ServerKey = None,
) -> None:
    """Stop a session until it is started again."""
    tell(ask(control, key, server_key, session, "stop")["message"])


@app.command(cls=Command, epilog="Example: rtinv sessions recalibrate ann --duration 20")
def recalibrate(
    session: Name,
    duration: Annotated[float, Option(metavar="SECONDS", help="Of the baseline.")] = 30.0,
    control: Endpoint = _DEFAULT,
    key: options.Key = None,
    server_key: options.ServerKey = None,
) -> None:
    """Take a new baseline while the session runs."""
    tell(ask(control, key, server_key, session, "recalibrate", seconds=duration)["message"])


@app.command(cls=Command, epilog="Example: rtinv sessions forget ann")
def forget(
    session: Name,
    control: Endpoint = _DEFAULT,
    key: options.Key = None,
    server_key: options.ServerKey = None,
) -> None:
    """Delete a session's calibration, and all that the state folder keeps of it."""
    tell(ask(control, key, server_key, session, "forget")["message"])


@app.command(cls=Command, epilog="Example: rtinv sessions drain 3fa85f64/4242 --restart")
def drain(
    worker: Annotated[str, Argument(metavar="HOST", help="The worker, as `list` shows it.")],
    restart: Annotated[bool, Option("--restart", help="Then start it anew.")] = False,
    control: Endpoint = _DEFAULT,
    key: options.Key = None,
    server_key: options.ServerKey = None,
) -> None:
    """Move a Ray worker's sessions to the others, with no lost sample, and give it no more."""
    answer = ask(control, key, server_key, "server", "drain", worker=worker, restart=restart)
    tell(answer["message"])


@app.command(cls=Command, epilog="Example: rtinv sessions method ann eloreta --set snr=5")
def method(
    session: Name,
    name: Annotated[str, Argument(metavar="METHOD", help="The new inverse method.")],
    sets: Annotated[
        list[str] | None, Option("--set", metavar="KEY=VALUE", help="An option, such as snr=5.")
    ] = None,
    control: Endpoint = _DEFAULT,
    key: options.Key = None,
    server_key: options.ServerKey = None,
) -> None:
    """Change a session's inverse method, with no lost sample."""
    from rtinv.config.loading import assignment

    given = {k.removeprefix("inverse."): value for k, value in map(assignment, sets or ())}
    if not all(isinstance(value, int | float | str) for value in given.values()):
        raise InputError("Over the control socket, an option is one number or word.")
    tell(ask(control, key, server_key, session, "method", method=name, options=given)["message"])
