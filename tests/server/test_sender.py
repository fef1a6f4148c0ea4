"""A real `Sender` and the real ingest handler, joined by a link in memory on a made-up clock."""

import random
from collections import deque
from types import SimpleNamespace

import numpy as np
import pytest
import zmq

import rtinv
from rtinv.transport import sender as module
from rtinv.transport import wire
from tools.fuzz import HELLO, Bench


class Link:
    """It keeps order, as TCP does, but it loses and delays messages, and goes down."""

    def __init__(self, monkeypatch, seed=0):
        self.bench, self.rng = Bench(), random.Random(seed)
        self.loss, self.down = 0.0, False
        self._out, self._back = deque(), deque()
        monkeypatch.setattr(module, "sockets", self)
        monkeypatch.setattr(module, "connect", lambda *_: None)
        monkeypatch.setattr(module, "random", self.rng)
        monkeypatch.setattr(module, "fine_clock", lambda: self.bench.now)

    def sender(self, **options):
        sender = rtinv.Sender("memory", "a", ["C3", "C4"], 250, **options)
        sender._socket.close()
        sender._socket = SimpleNamespace(
            closed=False, close=int, poll=lambda _: self.carry(0.02, 1000)
        )
        return sender

    def send(self, socket, frames):
        if self.down:
            raise zmq.Again
        self._out.append(list(map(bytes, frames)))

    def receive(self, socket):
        return (
            [SimpleNamespace(bytes=part) for part in self._back.popleft()] if self._back else None
        )

    def carry(self, seconds, most):
        self.bench.now += seconds
        for _ in range(min(most, len(self._out))):
            frames = self._out.popleft()
            if not self.down and self.rng.random() >= self.loss:
                self.bench.request("push", frames)
        replies, self.bench.replies = self.bench.replies, []
        self._back += [reply for reply in replies if self.rng.random() >= self.loss]


@pytest.mark.parametrize("buffer", [60, 1])
@pytest.mark.parametrize("seed", range(10))
def test_each_sample_arrives_once_and_in_order_or_is_counted(monkeypatch, seed, buffer):
    link = Link(monkeypatch, seed)
    rng, bench, count, labels = link.rng, link.bench, 1, []
    with link.sender(buffer=buffer) as sender:
        sender.push([[0, 0]])
        sender.flush()
        for step in range(300):
            if rng.random() < 0.05:
                link.loss, link.down = rng.choice([0, 0.05, 0.5]), rng.random() < 0.2
                bench.room = rng.random() < 0.8
            size = rng.randint(0, 20)
            sender.push(np.arange(count, count + size).repeat(2).reshape(-1, 2))
            count += size
            if rng.random() < 0.1:
                labels.append(str(step))
                sender.mark(labels[-1])
            link.carry(size / 250, rng.choice([0, 1, 2, 50]))
        link.loss, link.down, bench.room = 0, False, True
    due = 0
    for chunk in bench.chunks:
        due += chunk.gap
        assert chunk.data[:, 0].tolist() == list(range(due, due + len(chunk.data)))
        assert chunk.times[0] == pytest.approx(bench.chunks[0].times[0] + due / 250)
        due += len(chunk.data)
    assert due == count
    assert sum(chunk.gap for chunk in bench.chunks) <= sender.dropped
    got = [marker.label for marker in bench.markers]
    assert got == [label for label in labels if label in got]
    assert buffer == 1 or (sender.dropped, got) == (0, labels)


def test_a_sender_that_returns_while_its_session_ends_gets_a_new_one(monkeypatch):
    link = Link(monkeypatch)
    with link.sender() as sender:
        sender.push(np.zeros((10, 2)))
        sender.flush()
        link.carry(100, 100)
        link.bench.sweep()  # the session is told to stop
        sender.push(np.ones((10, 2)))
        link.carry(0, 100)
        link.bench.sweep()  # and has stopped
    assert [chunk.data[0, 0] for chunk in link.bench.chunks] == [0, 1]


@pytest.mark.parametrize(
    "call",
    [
        lambda sender: sender.push([[1, 1]], time=np.nan),
        lambda sender: sender.push([[1, 1]], time=1.7e12),
        lambda sender: sender.push([[1, 1]], lost=0.5),
        lambda sender: sender.push([[1, 1]], lost=2**60),
        lambda sender: sender.push([[1, 1], [1]]),
        lambda sender: sender.mark("go", time=np.inf),
        lambda sender: sender.mark("x" * 20000),
        lambda sender: sender.mark("😀" * 16384),
        lambda sender: sender.mark("\ud800"),
    ],
)
def test_a_wrong_call_is_refused_at_once_and_does_not_block_later_ones(monkeypatch, call):
    link = Link(monkeypatch)
    with link.sender() as sender:
        sender.push([[0, 0]])
        with pytest.raises(rtinv.InputError):
            call(sender)
        sender.push([[2, 2]])
    assert [(chunk.data[0, 0], chunk.gap) for chunk in link.bench.chunks] == [(0, 0), (2, 0)]


@pytest.mark.parametrize(("time", "sample"), [(2**47, 0), (2**32, 2**48 - 1)])
def test_no_gap_outgrows_the_numbers_that_all_sessions_are_listed_with(time, sample):
    bench = Bench()
    for number in range(4):
        link, bench.now = {"link": str(number)}, bench.now + 3
        hello = HELLO | link | {"sfreq": 20000, "clock": -time * (number % 2)}
        bench.request("push", wire.encode(b"a/hello/", 0, hello))
        for seq, header in enumerate([{"time": time}, {"time": -time, "sample": sample}]):
            bench.request("push", wire.encode(b"a/eeg/", seq, link | header, np.ones((1, 2))))
    assert sum(chunk.gap for chunk in bench.chunks) <= 2**48
    assert "refused" in {wire.decode(reply)[1] for reply in bench.replies}
