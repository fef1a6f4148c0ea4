import contextlib
import socket
import threading

import numpy as np
import pytest
import zmq
from scipy import signal

import rtinv
from rtinv.transport import wire
from tests.server.rig import EIGHT, Phone, Server, assert_continuous, eventually
from tests.support import relative_error, state, unique, until

DATA = np.random.default_rng(0).normal(0, 20, (5000, 8)).astype(np.float32)


@contextlib.contextmanager
def watching(server, name, *kinds):
    with rtinv.Subscriber(server.publish, [*kinds, "status"], session=name) as frames:
        with rtinv.Subscriber(server.publish, "sessions", session="server") as later:
            until(later, lambda frame: True)  # by now the first has subscribed too
        yield frames


class Cable:
    """A TCP relay that can swallow what is on its way, and hang up."""

    def __init__(self, endpoint):
        self.cut = False
        self._target = ("127.0.0.1", int(endpoint.rpartition(":")[2]))
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._ends = []
        self.endpoint = f"tcp://127.0.0.1:{self._listener.getsockname()[1]}"
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                pair = [self._listener.accept()[0], socket.create_connection(self._target)]
                self._ends += pair
                for ends in (pair, pair[::-1]):
                    threading.Thread(target=self._copy, args=ends, daemon=True).start()

    def _copy(self, source, target):
        with contextlib.suppress(OSError):
            while data := source.recv(65536):
                target.sendall(b"" if self.cut else data)

    def mend(self, *more):
        ends, self._ends = self._ends, []
        for end in [*more, *ends]:
            with end, contextlib.suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)
        self.cut = False

    def close(self):
        self.mend(self._listener)


def test_pushed_eeg_gives_the_plain_result_with_its_markers_and_gaps(server):
    name = unique()
    with watching(server, name, "regions", "markers") as frames:
        with rtinv.Sender(server.ingest, name, EIGHT, 250, unit="uV") as sender:
            sender.push(DATA[:4000])
            sender.mark("<go>")
            sender.push(DATA[4000:], lost=25)
        seen = until(frames, state("stopped"))
    regions = [frame for frame in seen if frame.kind == "regions"]
    assert_continuous(regions)
    assert [(f["sample"], f["gap"]) for f in regions if f["gap"]] == [(4025, 25)]
    assert [(f["label"], f["sample"]) for f in seen if f.kind == "markers"] == [("<go>", 3999)]
    assert (seen[-1]["received"], seen[-1]["lost"], seen[-1]["shed"]) == (5000, 25, 0)
    sections = signal.butter(4, (1, 40), "bandpass", fs=250, output="sos")
    eeg = signal.sosfilt(sections, DATA[:4000].astype(float) - DATA[0], axis=0) * 1e-6
    operator = rtinv.make_operator(rtinv.HeadModel.template(EIGHT, 1284))
    expected = operator.regions.time_courses(operator.modes(eeg))
    assert relative_error(np.vstack([frame.data for frame in regions])[:4000], expected) < 1e-5


@pytest.mark.parametrize(("buffer", "lost"), [(60, 0), (2, 500)])
def test_a_broken_link_loses_only_what_the_buffer_cannot_hold(server, buffer, lost):
    name = unique()
    with watching(server, name, "eeg") as frames, contextlib.closing(Cable(server.ingest)) as cable:
        with rtinv.Sender(cable.endpoint, name, EIGHT, 250, unit="uV", buffer=buffer) as sender:
            sender.push(DATA[:250])
            sender.flush(60)
            cable.cut = True
            for chunk in np.split(DATA[250:1250], 100):
                sender.push(chunk)
            cable.mend()
        eeg = [frame for frame in until(frames, state("stopped")) if frame.kind == "eeg"]
    assert_continuous(eeg)
    assert sum(frame["gap"] for frame in eeg) == sender.dropped == lost
    assert sum(len(frame.data) for frame in eeg) == 1250 - lost


def test_a_sender_outlives_the_server_and_is_held_to_its_limits(tmp_path):
    config = "[server]\nmax_sessions = 1\nmax_speed = 2\n[[rules]]\nsource = 'push'"
    with Server(tmp_path, config) as server:
        with Phone(server.ingest, "a") as phone:
            server.wait("a", state="running")
            server.process.kill()
            server.process.wait()
            server.start()
            server.wait("a", state="running")
            with Phone(server.ingest, "b") as extra:
                assert "limit of 1 sessions" in str(eventually(lambda: extra.error))
        assert phone.error is None
        eventually(lambda: not server.session("a"))
        with rtinv.Sender(server.ingest, "fast", EIGHT, 250, unit="uV") as sender:
            for chunk in np.split(DATA[:2500], 25):
                sender.push(chunk)
        eventually(lambda: not server.session("fast"))
        assert 'rtinv_refusals_total{reason="rate"}' in server.get("/metrics")
        assert "rtinv_samples_lost_total 0.0" in server.get("/metrics")


@pytest.mark.parametrize(
    ("name", "channels", "sfreq", "words"),
    [
        ("labels", ["x", "y", "z"], 250, "where its electrodes are"),
        ("wide", [f"E{n}" for n in range(300)], 250, "1 to 256 labels"),
        ("quick", EIGHT, 1e6, "sfreq"),
        ("server", EIGHT, 250, "in use"),
    ],
)
def test_an_unusable_sender_is_told_why(server, name, channels, sfreq, words):
    sender = rtinv.Sender(server.ingest, name, channels, sfreq, unit="uV")
    with pytest.raises(rtinv.InputError, match=words), sender:
        sender.push(np.ones((100, len(channels))))


def nested(depth):
    return [nested(depth - 1)] if depth else 0


def test_malformed_messages_are_refused_and_other_sessions_go_on(server):
    hello = {"link": "x", "poll": 1, "clock": 0, "channels": EIGHT, "sfreq": 250, "unit": "uV"}
    bad = [
        ("malformed", [b""]),
        ("malformed", [b"a/eeg/", b"\x91" * 5000, b""]),
        ("malformed", [b"\xff/eeg/", b"\x80", b""]),
        ("malformed", [b"x"] * 50),
        ("malformed", [*wire.encode(b"a/eeg/", 0, {}, DATA[:5])[:2], b"short"]),
        ("malformed", wire.encode(b"a/hello/", 0, hello | {"sfreq": float("nan")})),
        ("malformed", wire.encode(b"a/plugin/", 0, {})),
        ("nesting", wire.encode(b"a/hello/", 0, hello | {"more": nested(20)})),
        ("size", wire.encode(b"a/eeg/", 0, {}, np.zeros((40000, 8)))),
        ("size", wire.encode(b"a/hello/", 0, hello | {"more": "x" * 70000})),
    ]
    name = unique()
    with watching(server, name, "regions") as frames, Phone(server.ingest, name):
        seen = until(frames, lambda frame: frame.kind == "regions")
        for endpoint in (server.ingest, server.control):
            with zmq.Context.instance().socket(zmq.DEALER) as peer:
                peer.rcvtimeo, peer.linger = 60000, 0
                peer.connect(endpoint)
                for reason, message in bad if endpoint == server.ingest else bad[:5]:
                    peer.send_multipart(message)
                    _, kind, header, _ = wire.decode(peer.recv_multipart())
                    assert (kind, header["reason"]) == ("refused", reason)
        seen += until(frames, lambda frame: frame["sample"] > 300)
    assert_continuous([frame for frame in seen if frame.kind == "regions"])
    assert not any(frame["gap"] for frame in seen)
