"""The server's side of the link: a stand-in for each worker's `Host`."""

from collections.abc import Callable
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from rtinv.inputs.stream import Chunk, Marker
from rtinv.live.status import COUNTS
from rtinv.server.cluster import link
from rtinv.server.host import Spec
from rtinv.server.registry import Entry, Registry
from rtinv.system.clocks import clock
from rtinv.transport import wire

_SAMPLED = ("modes", "regions", "sources", "eeg", "uncleaned")
_expansions: WeakValueDictionary[str, np.ndarray] = WeakValueDictionary()


class RemoteHost:
    """Attributes
    ----------
    heard : float
        When it last sent anything.
    congested : bool
        Whether its link is full, so that senders should wait.
    """

    def __init__(
        self, about: dict[str, Any], registry: Registry, send: Callable[[bytes], object]
    ) -> None:
        self.name: str = about["name"]
        self.slot: int = about["slot"]
        self.heard = clock()
        self.congested = False
        self.outbox = link.Outbox(send)
        self._clock: float = about["clock"]  # its LSL clock, less the time of day
        self._registry = registry

    def start(self, ticket: int, spec: Spec, sink: Any) -> None:
        if spec.get("past") and spec.get("stream"):  # LSL's clock differs between machines
            sample, time, counts = spec["past"]
            spec["past"] = sample, time - spec["clock"] + self._clock, counts
        spec["clock"] = self._clock
        self.outbox.put("start", ticket, dict(spec))

    def stop(self, ticket: int) -> None:
        self.outbox.put("stop", ticket)

    def end(self, ticket: int) -> None:
        self.outbox.put("end", ticket)

    def reconfigure(self, ticket: int, spec: Spec, baseline: float) -> None:
        self.outbox.put("reconfigure", ticket, spec | {"calibration": None}, baseline)

    def has_room(self, ticket: int) -> bool:
        return not self.congested and clock() - self.heard < 2 * link.BEAT

    def put(self, ticket: int, chunk: Chunk) -> None:
        self.outbox.put("put", ticket, chunk.data, chunk.times, chunk.gap)

    def mark(self, ticket: int, marker: Marker) -> None:
        self.outbox.put("mark", ticket, *marker)

    def receive(self, messages: list[list[Any]]) -> None:
        self.heard, registry = clock(), self._registry
        for command, ticket, *rest in messages:
            entry = None if command == "beat" else registry.tickets.get(ticket)
            if entry is None:
                continue
            if command == "send":
                entry.channel.send(*rest)
                _note_progress(entry, *rest)
            elif command == "announce":
                array = _expansions.setdefault(rest[0]["model"], rest[1])
                entry.channel.describe(rest[0], lambda array=array: array)  # type: ignore[misc]
            elif command == "calibration":
                entry.spec["calibration"] = rest[0]
            elif command == "tell":
                registry.tell(ticket, *rest)
            elif command == "ended":
                registry.ended(ticket, *rest)


def _note_progress(entry: Entry, kind: str, header: wire.Header, data: Any) -> None:
    """What subscribers have seen, so that the gap after a move is exactly what they have not."""
    sample, time, counts = entry.spec.get("past") or (0, 0.0, dict[str, int]())
    if kind in _SAMPLED and header["sample"] + len(data) > sample:
        counts["received"] = counts.get("received", 0) + len(data)
        last = header["time"] + (len(data) - 1) / header["sfreq"]
        entry.spec["past"] = header["sample"] + len(data), last, counts
    elif kind == "status" and header.get("sample_time"):
        if not sample or header["sample"] > sample + header["sfreq"] / 2:  # nobody watches samples
            sample, time = header["sample"], header["sample_time"]
        entry.spec["past"] = sample, time, {key: header[key] for key in COUNTS}
