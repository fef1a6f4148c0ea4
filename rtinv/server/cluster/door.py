"""The front's socket for senders. It names their worker, or passes their messages on."""

from rtinv.server import senders
from rtinv.server.cluster.remote import RemoteHost
from rtinv.server.config import ServerConfig
from rtinv.server.gate.access import Access
from rtinv.server.gate.intake import Message
from rtinv.server.gate.quotas import Quotas, Refusal
from rtinv.server.gate.requests import Request, RequestSocket
from rtinv.server.log import Log
from rtinv.server.registry import Entry, Registry
from rtinv.system.clocks import clock
from rtinv.transport import wire


class Door:
    def __init__(self, config: ServerConfig, access: Access, registry: Registry, log: Log) -> None:
        self.farewells = senders.Farewells()
        self._config, self._access, self._registry = config, access, registry
        limits = config.server
        self._quotas = Quotas(access, limits.max_message_rate)
        most = limits.max_message_bytes
        self.socket = RequestSocket(limits.ingest, "push", access, log, most, self._handle)
        self.socket.shortcut = self._pass_on
        registry.listeners.append(self)

    def began(self, entry: Entry) -> None:
        """Its worker keeps the link."""

    def ended(self, entry: Entry, problem: str | None) -> None:
        problem = senders.last_word(entry, problem, self._registry)
        if (link := entry.spec.get("link")) and (problem or entry.spec.get("finished")):
            self.farewells.add(entry.name, link["token"], link["next"], problem)

    def _pass_on(self, message: Message, now: float) -> bool:
        """Samples go unread: the worker checks them."""
        _, key, frames = message
        if not frames[0].endswith(b"/eeg/"):
            return False
        entry = self._registry.entries.get(frames[0][:-5].decode(errors="replace"))
        if entry is None or not self._access.covers(key, "push", entry.name):
            return False
        _relay(entry, message)
        return True

    def _handle(self, request: Request) -> None:
        senders.check_request(request, self._access)
        entry = self._registry.entries.get(request.session)
        if request.kind == "hello":
            self._hello(request, entry)
        elif entry is not None:
            _relay(entry, _as_message(request))
        elif self._registry.is_open and not self.farewells.knows(request):
            raise Refusal("unknown", "Send hello first.", retry=True)

    def _hello(self, hello: Request, entry: Entry | None) -> None:
        if entry is None or self.farewells.knows(hello):
            self._quotas.charge(hello.key, hello.peer, clock())
        if self.farewells.knows(hello):
            self.farewells.answer(hello, self.socket)
            return
        if not self._registry.is_open:
            return
        if entry is None or entry.spec.get("stream"):
            entry = senders.admit(hello, self._config, self._access, self._registry)
        elif entry.host is None:
            self._registry.place(entry)
        endpoint = (
            entry.host.endpoints.get("ingest") if isinstance(entry.host, RemoteHost) else None
        )
        if endpoint and hello.header.get("avoid", endpoint) != endpoint:
            self.socket.reply(hello, wire.ROUTE, {"endpoint": endpoint})
        else:
            _relay(entry, _as_message(hello))


def _relay(entry: Entry, message: Message) -> None:
    """What is dropped is not acknowledged, so it comes again."""
    if isinstance(entry.host, RemoteHost) and not entry.host.is_congested:
        entry.host.put("relay", *message)


def _as_message(request: Request) -> Message:
    topic, seq = wire.topic(request.session, request.kind), request.header["seq"]
    frames = wire.encode(topic, seq, request.header, request.data if request.data.size else None)
    return request.peer, request.key, list(map(bytes, frames))
