"""The viewer's guards, and what it computes."""

import http.client
import socket
from contextlib import closing
from urllib.parse import urlsplit

import numpy as np
import pytest

import rtinv
from rtinv.head import fsaverage
from rtinv.pipeline.model.info import describe_operator
from rtinv.web import launch
from rtinv.web.activity import TRACE_RATE, Activity, Traces
from rtinv.web.board import Board, news
from rtinv.web.geometry import geometry
from tests.support import relative_error
from tools.bench.rig import free_endpoint

UPGRADE = {
    "Connection": "Upgrade",
    "Upgrade": "websocket",
    "Sec-WebSocket-Version": "13",
    "Sec-WebSocket-Key": "AAAAAAAAAAAAAAAAAAAAAA==",
}


def test_other_hosts_and_origins_are_refused(cli, address_of):
    own = urlsplit(address_of(cli.start("view", free_endpoint(), "--port", 0, "--no-browser")))
    assert own.hostname == "127.0.0.1"

    def get(path, headers):
        with closing(http.client.HTTPConnection(own.netloc)) as connection:
            connection.request("GET", path, headers=headers)
            with connection.getresponse() as response:
                return response.status, response.headers

    assert "default-src 'none'" in get("/", {})[1]["Content-Security-Policy"]
    for path, base, accepted in (("/", {}, 200), ("/stream", UPGRADE, 101)):
        assert get(path, base | {"Origin": f"http://{own.netloc}"})[0] == accepted
        for host in ("other.test", "127.0.0.1.other.test", "other.test@localhost", ""):
            assert get(path, base | {"Host": host})[0] == 403
        for origin in ("http://other.test", "null", "http://127.0.0.1:1"):
            assert get(path, base | {"Origin": origin})[0] == 403
    assert get("/../server.py", {})[0] == 404
    assert get("/stream?session=a/b", UPGRADE)[0] == 400


def test_a_taken_port_is_an_error_only_if_it_was_asked_for(monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as other:
        taken = other.getsockname()[1]
        monkeypatch.setattr(launch, "DEFAULT_PORT", taken)
        with launch.listen() as listener:
            assert listener.getsockname()[1] != taken
        with pytest.raises(rtinv.InputError, match="--port"):
            launch.listen(port=taken)


def test_a_browser_that_fell_behind_gets_only_what_is_kept():
    board = Board()
    for count in range(1000):
        board.post("map", {"count": count}, keep=2)
    cursor, packets = news([board], 0)
    assert packets.count(b'"map"') == 2
    assert packets.index(b"998") < packets.index(b"999")
    assert news([board], cursor) == (cursor, b"")


@pytest.mark.parametrize("method", ["sloreta", "random-wmne"])
@pytest.mark.parametrize("orientation", ["free", "fixed"])
def test_the_map_is_the_rms_of_the_sources(head, fixed_head, method, orientation):
    operator = rtinv.make_operator(head if orientation == "free" else fixed_head, method)
    eeg = np.random.default_rng(0).normal(0, 1e-5, (100, 64))
    info = describe_operator(operator) | {"sfreq": 250}
    activity = Activity(info, operator.expansion.reshape(-1, operator.rank))
    sources, regions = activity.rms(operator.modes(eeg))
    power = np.mean(operator.apply(eeg).astype(float) ** 2, axis=0)
    assert relative_error(sources, np.sqrt(power)) < 1e-4
    region = operator.regions.index.max()
    assert regions[region] ** 2 == pytest.approx(
        power[operator.regions.index == region].mean(), rel=1e-4, abs=0
    )
    assert dict(geometry(info)[0]["parts"])["triangles"] == 3 * 40960


@pytest.mark.parametrize("count", fsaverage.SOURCE_COUNTS)
def test_each_source_paints_its_own_vertex(count):
    positions = fsaverage.on_cortex("white", count)
    header, data = geometry({"positions": positions, "region_index": [-1] * count, "regions": []})
    names, sizes = zip(*header["parts"], strict=True)
    parts = dict(zip(names, np.split(data, np.cumsum(sizes)[:-1]), strict=True))
    values = np.random.default_rng(0).random(count)
    spread = (values[parts["sources"].astype(int)] * parts["weights"]).reshape(2, 10242, -1).sum(2)
    assert relative_error(spread[:, : count // 2].ravel(), values) < 1e-4


def test_a_fast_stream_is_thinned_and_keeps_its_spike():
    eeg, traces, taken = np.zeros((10_000, 2)), Traces(), []
    eeg[4321, 1] = 1
    for start in range(0, len(eeg), 50):
        traces.push({"sample": start, "time": start / 1e4, "sfreq": 1e4}, eeg[start : start + 50])
        taken += filter(None, [traces.take()])
    times = np.concatenate([h["time"] + h["step"] * np.arange(len(rows)) for h, rows in taken])
    rows = np.concatenate([rows for _, rows in taken])
    assert len(rows) <= TRACE_RATE
    assert rows[:, 1].max() == 1
    assert times[rows[:, 1].argmax()] == pytest.approx(0.4321, abs=0.008)
