"""What a sender's `hello` says, whether it may have a session, and how its last one ended."""

import math
from collections import OrderedDict
from typing import Any

from rtinv.errors import InputError
from rtinv.server.config import ServerConfig, ServerSettings
from rtinv.server.gate.access import Access
from rtinv.server.gate.quotas import Refusal
from rtinv.server.gate.requests import Request, RequestSocket
from rtinv.server.registry import Entry, Registry
from rtinv.transport import wire

_REMEMBERED = 4096  # senders that have ended
_MIN_SFREQ = 8.0


def check_request(request: Request, access: Access) -> None:
    if not access.covers(request.key, "push", request.session):
        raise Refusal("scope", f'Your key may not push to the session "{request.session}".')
    if request.kind not in ("eeg", "hello", "markers", "bye"):
        raise Refusal("malformed", "A sender's kinds are hello, eeg, markers and bye.")


def admit(hello: Request, config: ServerConfig, access: Access, registry: Registry) -> Entry:
    """Start a session for a sender."""
    name, key, about = hello.session, hello.key, description(hello.header, config.server)
    if (rule := config.rule("push", name)) is None:
        raise Refusal("rule", f'No rule of the server takes a pushed session "{name}".')
    if (most := access.of(key).max_sessions) is not None and registry.owned[key] >= most:
        raise Refusal("sessions", f"Your key is at its limit of {most} sessions. End one first.")
    link = {"token": token_of(hello), "next": int(number(hello.header, "seq"))}
    return registry.start({"name": name, "config": rule.config, "owner": key, "link": link} | about)


def stop_revoked(access: Access, registry: Registry, keys: set[str]) -> None:
    """The sessions that these keys may no longer push to."""
    for entry in list(registry.entries.values()):
        if (key := entry.spec.get("owner")) in keys and not access.covers(key, "push", entry.name):
            registry.stop(entry)


class Farewells:
    """The last answer for each sender whose session has ended."""

    def __init__(self) -> None:
        self._ended: OrderedDict[tuple[str, str], tuple[int, str | None]] = OrderedDict()

    def knows(self, request: Request) -> bool:
        return (request.session, str(request.header.get("link"))) in self._ended

    def add(self, session: str, token: str, due: int, problem: str | None) -> None:
        self._ended[session, token] = due, problem
        if len(self._ended) > _REMEMBERED:
            self._ended.popitem(last=False)

    def answer(self, hello: Request, socket: RequestSocket) -> None:
        due, problem = self._ended[hello.session, token_of(hello)]
        if problem:
            raise Refusal("session", problem)
        socket.reply(hello, "ack", {"next": due, "poll": number(hello.header, "poll")})

    def forgive(self, session: str) -> None:
        """Let the senders that were refused try this session again."""
        for key, (_, problem) in list(self._ended.items()):
            if key[0] == session and problem:
                del self._ended[key]


def last_word(entry: Entry, problem: str | None, registry: Registry) -> str | None:
    if entry.name in registry.stopped:
        return f'"{entry.name}" was stopped. `rtinv sessions start` allows it again.'
    return problem


def description(header: dict[str, Any], limits: ServerSettings) -> dict[str, Any]:
    labels, sfreq = header.get("channels"), number(header, "sfreq")
    if not isinstance(labels, list) or not 0 < len(labels) <= limits.max_channels:
        raise Refusal("size", f"`channels` must list 1 to {limits.max_channels} labels.")
    if not _MIN_SFREQ <= sfreq <= limits.max_sfreq:
        raise Refusal("rate", f"`sfreq` must be from {_MIN_SFREQ:g} to {limits.max_sfreq:g} Hz.")
    channels = [text(label, "channels", 64) for label in labels]
    number(header, "clock", wire.MAX_TIME)
    return {"channels": channels, "sfreq": float(sfreq), "unit": text(header["unit"], "unit", 32)}


def token_of(hello: Request) -> str:
    return text(hello.header.get("link"), "link", 64)


def number(header: dict[str, Any], key: str, most: int = wire.MAX_SAMPLE) -> float:
    value = header.get(key)
    if type(value) not in (int, float) or not math.fabs(value) < most:  # type: ignore[arg-type]
        raise Refusal("malformed", f"`{key}` must be a number within ±{most:,}.")
    return value  # type: ignore[return-value]


def text(value: Any, key: str, most: int) -> str:
    if not isinstance(value, str) or len(value) > most:
        raise InputError(f"`{key}` must be text of at most {most} characters.")
    return value
