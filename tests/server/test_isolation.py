import numpy as np

from rtinv.inputs.backlog import PushedBacklog
from rtinv.inputs.stream import Chunk
from rtinv.transport import wire
from tools.fuzz import HELLO, Bench


def test_a_long_chunk_is_taken_in_turns():
    backlog, data = PushedBacklog(), np.arange(10000.0).reshape(-1, 2)
    backlog.start(int, lambda *_: True)
    backlog.put(Chunk(data, np.arange(5000.0), 7))
    chunks = [chunk for _ in range(3) for chunk in backlog.take(32).chunks]
    assert [(len(chunk.times), chunk.gap) for chunk in chunks] == [(2048, 7), (2048, 0), (904, 0)]
    assert np.array_equal(np.vstack([chunk.data for chunk in chunks]), data)
    assert (len(backlog), backlog._bytes) == (0, 0)


def test_a_method_takes_no_text_for_a_matrix():
    bench = Bench()
    bench.request("push", wire.encode(b"a/hello/", 0, HELLO))
    arguments = {"method": "dspm", "options": {"noise_cov": "noise.fif"}}
    bench.request("control", wire.encode(b"a/method/", 0, {"arguments": arguments}))
    assert "cannot be text or a path" in wire.decode(bench.replies[-1])[2]["message"]
    assert "inverse" not in bench.registry.entries["a"].spec["config"]
