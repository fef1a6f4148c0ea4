"""Fuzz our own parsers in this process: `python -m tools.fuzz TARGET FOLDER [SECONDS]`.

It needs atheris. FOLDER takes the corpus and any input that fails. A target may raise `InputError`
or `WireError`; any other error, a hang or a large allocation is a finding. No socket is opened.
"""

import contextlib
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from types import FunctionType
from typing import Any
from unittest import mock

import msgpack
import numpy as np
from zmq.utils import z85

from rtinv.config.loading import load_config
from rtinv.errors import InputError
from rtinv.head.electrodes.files import read_montage
from rtinv.inputs.files.formats import open_recording
from rtinv.inputs.files.vendors import VENDORS
from rtinv.inputs.stream import Chunk, Marker
from rtinv.server import control, ingest, senders
from rtinv.server.config import load_server_config
from rtinv.server.discovery import Discovery
from rtinv.server.gate import requests
from rtinv.server.gate.access import Rights
from rtinv.server.hosting.batches import Delivery
from rtinv.server.hosting.directory import Directory
from rtinv.server.log import Log
from rtinv.server.registry import Registry
from rtinv.server.state import State
from rtinv.transport import inbox as receiving
from rtinv.transport import keys, wire
from rtinv.transport.channel import Channel

Message = list[Any]  # seconds since the one before, topic, header, and the array's shape
HELLO = {"link": "x", "poll": 1, "clock": 0, "channels": ["C3", "C4"], "sfreq": 250, "unit": "uV"}


class Bench:
    """A server's handlers on a clock of their own. It stands in for their sockets and host."""

    name, is_draining = "bench", False

    def __init__(self) -> None:
        self.now = 100.0
        self.replies: list[list[Any]] = []
        self.chunks: list[Chunk] = []
        self.markers: list[Marker] = []
        self.stopping: list[int] = []
        self.room = True
        me: Any = self
        config = load_server_config(None, {"rules": [{"source": "push"}]})
        log, directory = Log(len), mock.Mock(Directory, eeg={})
        access = mock.Mock(keyed=False, listeners=[], of=lambda _: Rights((), ()))
        self.registry = Registry(me, 4, log, State(None))
        self.registry.add_host(me)
        admit = partial(senders.admit, config=config, access=access, registry=self.registry)
        with mock.patch.multiple(requests, bind=mock.DEFAULT, sockets=mock.DEFAULT):
            self.ingest = ingest.Ingest(config.server, access, self.registry, me, log, admit)
            discovery = Discovery(config, directory, self.registry, log)
            self.control = control.Control(
                config, access, self.registry, discovery, self.ingest.forgive, None, log
            )
        self._log = log
        self.ingest.socket.relay = self.control.socket.relay = self._reply

    def clock(self) -> float:
        return self.now

    def request(self, role: str, frames: list[Any]) -> None:
        socket = self.ingest.socket if role == "push" else self.control.socket
        with self._own_clock():
            socket.process([(requests.Relayed(), "", list(map(bytes, frames)))])
        assert not self._log.refusals["error"], "a handler has raised"

    def sweep(self) -> None:
        """End the sessions that were told to, and stop those whose senders are silent."""
        with self._own_clock():
            while self.stopping:
                self.registry.ended(self.stopping.pop(), None)
            self.ingest.sweep()

    @contextlib.contextmanager
    def _own_clock(self) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            for module in ingest, requests, control:
                stack.enter_context(mock.patch.object(module, "clock", self.clock))
            yield

    def _reply(self, peer: bytes, frames: list[Any]) -> None:
        self.replies.append(frames)

    def channel(self, session: str) -> Channel:
        return Channel(mock.Mock(watched=lambda _: False), session)

    def start(self, ticket: int, spec: Any, sink: Channel) -> None:
        sink.status = {"sample": 0, "lost": 0}

    def stop(self, ticket: int) -> None:
        self.stopping.append(ticket)

    end = stop

    def has_room(self, ticket: int) -> bool:
        return self.room

    def put(self, deliveries: list[Delivery]) -> list[int]:
        for ticket, content, count, time, gap in deliveries:
            data = np.frombuffer(content, wire.DTYPE).reshape(count, -1)
            self.chunks.append(Chunk(data, np.full(len(data), time), gap))
            self.registry.tickets[ticket].channel.status["lost"] += gap
        return [] if self.room else [delivery[0] for delivery in deliveries]

    def mark(self, ticket: int, marker: Marker) -> None:
        self.markers.append(marker)

    def forget(self, *_: object) -> None:
        pass

    reconfigure = refresh = forget


def _messages(content: bytes) -> Iterator[tuple[float, list[bytes]]]:
    """Well-formed messages whose values are whatever the content says."""
    try:
        made = []
        for wait, topic, header, (rows, columns) in msgpack.unpackb(content):
            fields = {"v": 1, "seq": 0, "shape": [rows, columns], "dtype": wire.DTYPE} | header
            payload = bytes(4 * (int(rows) * int(columns) % 4096))
            made.append((int(wait) % 128, [topic.encode(), msgpack.packb(fields), payload]))
    except (ValueError, TypeError, AttributeError, OverflowError):
        return
    yield from made


def fuzz_wire(content: bytes, file: Path) -> None:
    frames = content.split(b"||")
    with contextlib.suppress(wire.WireError):
        wire.decode(frames)
    requests.parse(frames, 1 << 20)


def fuzz_handlers(content: bytes, file: Path) -> None:
    bench = Bench()
    for wait, frames in _messages(content):
        bench.now += wait
        bench.request("push", frames)
        bench.request("control", frames)
        bench.sweep()
        wire.encode(b"", 0, {"sessions": bench.control.listing()})


def fuzz_inbox(content: bytes, file: Path) -> None:
    inbox = receiving.Inbox({"info", "modes", "regions", "status"}, True, bool(len(content) % 2))
    for _, frames in _messages(content):
        inbox.put(receiving.Frame(*wire.decode(frames)))
        while frame := inbox.take():
            len(frame.times)


def fuzz_config(content: bytes, file: Path) -> None:
    if b"plugins" in content and b":" in content:  # it could name any module to import
        return
    file.write_bytes(content)
    with contextlib.suppress(InputError):
        load_config(file)
    with contextlib.suppress(InputError):
        load_config(sets=content.decode(errors="replace").splitlines()[:4])
    load_server_config(file)


def fuzz_keys(content: bytes, file: Path) -> None:
    file.write_bytes(content)
    for half in ("public", "secret"):
        z85.decode(keys.read_key(file, half))


def fuzz_table(content: bytes, file: Path) -> None:
    file.write_bytes(content)
    for _ in open_recording(file, sfreq=250 if len(content) % 2 else None).chunks():
        pass


def fuzz_electrodes(content: bytes, file: Path) -> None:
    (own := file.with_suffix(".elp")).write_bytes(content)
    read_montage(own)


def fuzz_vendor(content: bytes, file: Path) -> None:
    """The first byte picks the format. Its signature is the seed's to supply."""
    kinds = list(VENDORS.values())
    own = file.with_suffix(kinds[sum(content[:1]) % len(kinds)].ending)
    fuzz_table(content[1:], own)


def fuzz_bids(content: bytes, file: Path) -> None:
    for name in ("channels", "events", "electrodes"):
        file.with_name(f"sub-1_{name}.tsv").write_bytes(content)
    fuzz_table(_table("time,C3,C4", "{t},1,{n}"), file.with_name("sub-1_eeg.csv"))


def _bci2000() -> bytes:
    lines = [
        "BCI2000V= 1.1 HeaderLen= 300 SourceCh= 2 StatevectorLen= 1 DataFormat= int16",
        "StimulusCode 4 0 0 2",
        "S int SamplingRate= 160Hz",
        "S list ChannelNames= 2 C3 C4",
        "S floatlist SourceChOffset= 2 0 0",
        "S floatlist SourceChGain= 2 0.1 0.1muV",
    ]
    return "\r\n".join([*lines, ""]).ljust(300).encode() + bytes(range(100))


def _table(header: str, row: str) -> bytes:
    rows = (row.format(n=n, t=n / 250, ms=4 * n) for n in range(24))
    return "\n".join([header, *rows, ""]).encode()


_EEG = {"link": "x", "time": 1.5, "sample": 10}
_INFO = {"model": "m", "n_orientations": 3, "n_modes": 2, "unit": "A·m"}
SCRIPTS: dict[str, list[Message]] = {
    "handlers": [
        [0, "a/hello/", dict(HELLO), [0, 0]],
        [0, "a/eeg/", _EEG, [10, 2]],
        [0, "a/markers/", {"link": "x", "seq": 1, "time": 1.5, "label": "go"}, [0, 0]],
        [3, "a/hello/", HELLO | {"link": "y"}, [0, 0]],
        [0, "a/eeg/", _EEG | {"link": "y", "time": 9.5}, [10, 2]],
        [0, "a/method/", {"arguments": {"method": "dspm", "options": {"snr": 3.0}}}, [0, 0]],
        [0, "a/recalibrate/", {"arguments": {"seconds": 5}}, [0, 0]],
        [0, "a/list/", {}, [0, 0]],
        [0, "a/bye/", {"link": "y", "seq": 1, "time": 0}, [0, 0]],
        [0, "a/stop/", {"arguments": {}}, [0, 0]],
        [0, "a/start/", {"arguments": {"stream": "s"}}, [0, 0]],
    ],
    "inbox": [
        [0, "a/regions/", {"model": "m", "time": 1.5, "sfreq": 250.0}, [3, 4]],
        [0, "a/info/", _INFO, [12, 2]],
        [0, "a/modes/", {"model": "m", "seq": 1}, [5, 2]],
        [0, "a/modes/", {"model": "m", "seq": 4}, [5, 2]],
    ],
}
SEEDS: dict[str, list[bytes]] = {
    "wire": [b"||".join(map(bytes, wire.encode(b"a/hello/", 1, HELLO, np.ones((2, 2)))))],
    **{name: [msgpack.packb(script)] for name, script in SCRIPTS.items()},
    "config": [
        b'session = "a"\ninput.device = "muse"\ninput.unit = "0.1uV"\ninput.montage = "~/m"\n'
        b'signal.band = [1, 40]\nsignal.notch = [50]\nhead.sources = "1284"\n[plugins.evoked]\n',
        b'inverse.method = "eloreta"\ninverse.snr = 3\ncalibration.file = "~/c"\n'
        b'output.record = "."\n[server]\nkey = "~/k"\nlinger = 1\n[clients.a]\nkey = "a"\n'
        b'sessions = ["a*"]\nmay = "push"\n[[rules]]\nname = "a*"\nconfig.head.file = "h"\n',
    ],
    "keys": [b'curve\n  public-key = "%s"\n  secret-key = "%s"\n' % (b"a" * 40, b"B" * 40)],
    "bci2000": [_bci2000()],
    "bids": [b"name\ttype\tonset\tx\ty\tz\nC3\tEEG\t0.01\t-6\t0\t7\n"],
    "vendor": [
        bytes([number]) + start + bytes(900)
        for number, start in enumerate(
            [
                b"GDF 1.25",
                b"Version 3.0",
                b"RIFF1234CNT ",
                b"\0\0\0\4\7",
                b"",
                b"",
                b"<nedf>",
                b"EEG-1100C",
                b"[FileInfo]\n",
            ]
        )
    ],
    "electrodes": [
        b"%F .1 0 0\n%F 0 .07 0\n%F 0 -.07 0\n%S 400\n%N Cz\n0 0 .1\n",
        b"2\nEEG C3 -46 0 85\nFID Nz 112 90 85\n",
        b"Nasion 78 0 9 0\nCz 69 0 0 10\nCentroid 67 0 0 0\n",
    ],
    "table": [
        _table("timestamps,TP9,AF7,Marker", "{t},{n}.5,-3,0"),
        _table("Time (ms);C3 (uV);C4;Event", '{ms};1,5;{n};"go"'),
        _table("TimeStamp,RAW_TP9,RAW_AF7,Elements", "2024-01-01 10:00:00.{ms:03},1,{n},"),
        _table(
            "%OpenBCI Raw EEG Data\n%Sample Rate = 250 Hz\n"
            "Sample Index, EXG Channel 0, EXG Channel 1, Timestamp",
            "{n}, 1, 2, 1700000000.{ms:03}",
        ),
    ],
}
TARGETS = {
    "wire": fuzz_wire,
    "handlers": fuzz_handlers,
    "inbox": fuzz_inbox,
    "config": fuzz_config,
    "keys": fuzz_keys,
    "table": fuzz_table,
    "bci2000": fuzz_table,
    "bids": fuzz_bids,
    "vendor": fuzz_vendor,
    "electrodes": fuzz_electrodes,
}


def outcome(target: str, content: bytes, file: Path) -> str:
    """The words of the refusal, or nothing. `file` is for targets that read one."""
    try:
        TARGETS[target](content, file)
    except (InputError, wire.WireError) as error:
        return str(error)
    return ""


def main(target: str, folder: str, seconds: str = "30") -> None:
    import atheris

    ours = (
        "rtinv.server.",
        "rtinv.inputs.files",
        "rtinv.config.",
        "rtinv.base.settings",
        "rtinv.transport.wire",
        "rtinv.transport.inbox",
        "rtinv.transport.keys",
        "rtinv.base.text",
    )
    for name, module in list(sys.modules.items()):
        for thing in list(vars(module).values()) if name.startswith(ours) else ():
            for each in [*vars(thing).values()] if isinstance(thing, type) else [thing]:
                if isinstance(each, FunctionType) and each.__module__ == name:
                    atheris.instrument_func(each)
    corpus = Path(folder, target)
    corpus.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(SEEDS[target]):
        (corpus / f"seed-{number}").write_bytes(seed)
    limits = [f"-max_total_time={seconds}", "-timeout=10", "-rss_limit_mb=1500", "-max_len=4096"]
    file = Path(tempfile.mkdtemp(dir=folder), "input.txt")
    atheris.Plan(
        [sys.argv[0], str(corpus), f"-artifact_prefix={corpus}-", *limits],
        lambda content: outcome(target, content, file),
    )
    atheris.Fuzz()


if __name__ == "__main__":
    if len(sys.argv) not in (3, 4) or sys.argv[1] not in TARGETS:
        sys.exit(f"{__doc__}\nTargets: {', '.join(TARGETS)}.")
    main(*sys.argv[1:])
