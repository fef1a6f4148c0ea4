"""The alarms that stand in a session, one for each stage at most."""

from rtinv.base.callbacks import Warn
from rtinv.inputs.clock import SampleClock
from rtinv.transport.sink import Sink
from rtinv.transport.wire import Header


class Alarms:
    """Publishes each change.

    Attributes
    ----------
    names : tuple of str
        The stages whose alarm stands.
    repaired : tuple of str
        Those whose cause cleaning removes.
    """

    def __init__(self, clock: SampleClock, sink: Sink, warn: Warn) -> None:
        self.names: tuple[str, ...] = ()
        self.repaired: tuple[str, ...] = ()
        self._clock = clock
        self._sink = sink
        self._warn = warn
        self._standing: dict[str, Header] = {}

    def update(self, name: str, header: Header) -> None:
        """Raise or change a stage's alarm, or clear it if the header has no cause."""
        before = self._standing.pop(name, None)
        if header["cause"] is not None:
            self._standing[name] = header = header | {"state": "raised"}
        elif before is not None:
            header = header | {key: before[key] for key in ("cause", "channels")}
            header |= {"state": "cleared", "message": header["message"] or "The alarm has ended."}
        else:
            return
        self.names = tuple(self._standing)
        self.repaired = tuple(name for name in self.names if self._standing[name]["repaired"])
        self._sink.send("alarm", header)
        self._warn(f"{name}, alarm {header['state']}: {header['message']}")

    def clear(self, name: str, message: str) -> None:
        place = {"time": self._clock.time, "sample": self._clock.sample, "repaired": False}
        self.update(name, place | {"source": name, "cause": None, "message": message})
