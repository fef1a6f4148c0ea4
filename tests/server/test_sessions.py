import json

import numpy as np
import pytest

import rtinv
from rtinv.config.loading import load_config
from rtinv.inputs.stream import Channel, Description
from rtinv.pipeline.model.plan import plan_session
from rtinv.pipeline.steps import Surroundings, make_steps
from rtinv.server.config import load_server_config
from tests.server.rig import EIGHT, Phone, Server, assert_continuous, eventually
from tests.support import ROOT, Collector, Device, stream_info, unique, until


def test_streams_come_and_go_and_one_fault_stays_in_its_session(server):
    good, twin = (stream_info("lab/1", EIGHT, sid=sid) for sid in ("one", "two"))
    with Device(good), Device(stream_info("elsewhere", EIGHT)):
        server.wait("lab_1", state="running")
        with (
            rtinv.Subscriber(server.publish, "regions", session="lab_1") as frames,
            rtinv.Subscriber(server.publish, "regions", session="broken") as broken,
            Device(twin, lambda rows: np.full((len(rows), 8), np.nan)),
            Device(stream_info("lab-unlabelled", [""] * 8)),
            Phone(server.ingest, "broken"),
        ):
            server.wait("lab_1-two", state="running")
            assert "no labels" in server.wait("lab-unlabelled", state="error")["message"]
            until(broken, lambda frame: frame["missing"] == ["it"])
            now = server.session("lab_1")["received"]
            seen = until(frames, lambda frame: frame["sample"] > now)
        assert_continuous(seen)
        assert not any(frame["gap"] for frame in seen)
        assert not server.session("elsewhere")
        server.ask("chosen", "start", stream="elsewhere")
        server.wait("chosen", state="running", stream="elsewhere")
    names = ("lab_1", "lab_1-two", "lab-unlabelled", "chosen")
    eventually(lambda: not any(map(server.session, names)))


def test_a_session_is_steered_with_no_lost_sample(server, cli):
    name, at = unique("lab"), ("--control", server.control)
    with Device(stream_info(name, EIGHT)):
        server.wait(name, state="running")
        with rtinv.Subscriber(server.publish, "modes", session=name) as frames:
            cli.ok("sessions", "recalibrate", name, "--duration", 3, *at)
            cli.ok("sessions", "method", name, "sstr", "--set", "lag=4", *at)
            seen = until(frames, lambda f: f.info["calibrated"] and f.info["method"] == "sstr")
        assert_continuous(seen)
        assert (seen[-1].info["lag"], sum(frame["gap"] for frame in seen)) == (4, 0)
        cli.ok("sessions", "stop", name, *at)
        eventually(lambda: server.session(name) == {"name": name, "state": "stopped"})
        assert {"name": name, "state": "stopped"} in json.loads(
            cli.ok("sessions", "list", "--json", *at)
        )
        cli.ok("sessions", "start", name, *at)
        server.wait(name, state="running")
        assert json.loads(server.get("/health"))["status"] == "ok"
        assert 'rtinv_sessions{state="running"} 0' not in server.get("/metrics")


@pytest.mark.parametrize(
    ("command", "arguments"),
    [
        ("start", {"config": {"plugins": {"x": {"use": "os:system"}}}}),
        ("recalibrate", {"file": "elsewhere.cal"}),
        ("method", {"method": "os:system"}),
        ("method", {"method": "oclim", "options": {"monte_carlo": 100000}}),
        ("method", {"method": "wmne", "options": {"file": "head.npz"}}),
        ("shell", {}),
    ],
)
def test_a_request_cannot_name_a_path_or_code(server, command, arguments):
    name = unique()
    with Phone(server.ingest, name):
        server.wait(name, state="running")
        with pytest.raises(rtinv.InputError, match=r"Unknown|at most|no such command"):
            server.ask(name, command, **arguments)


def test_a_session_that_hogs_the_loop_sheds_while_its_neighbour_loses_nothing(tmp_path):
    hog = "config.engine.share = 0.0005, config.head.sources = 20484"
    config = f"rules = [{{ name = 'hog', {hog} }}, {{}}]"
    with (
        Server(tmp_path, config) as server,
        Phone(server.ingest, "hog"),
        Phone(server.ingest, "meek"),
    ):
        with (
            rtinv.Subscriber(server.publish, "sources", session="hog"),
            rtinv.Subscriber(server.publish, "sources", session="meek") as frames,
        ):
            eventually(lambda: server.session("hog").get("shed_sources"))
            seen = until(frames, lambda frame: frame["sample"] > 500)
        assert not any(frame["gap"] for frame in seen)


def test_sessions_with_the_same_model_share_one_operator():
    def operator(name, labels, *sets):
        about = Description(name, 250.0, tuple(map(Channel, labels)))
        plan = plan_session(about, load_config(sets=["head.sources=1284", *sets]))
        return make_steps(plan, Surroundings(Collector(), print)).swaps.operator

    first = operator("a", EIGHT)
    assert operator("b", EIGHT, "signal.band=[8,13]") is first
    assert operator("c", EIGHT, "inverse.snr=2").head is first.head
    for other in (["inverse.snr=2"], ["head.skull_conductivity=0.01"], ["inverse.bads=['F3']"]):
        assert operator("d", EIGHT, *other).model != first.model
    assert operator("e", EIGHT[::-1]).channels == EIGHT[::-1]


def test_the_example_and_the_stored_config_load():
    for path in (
        ROOT / "configs" / "server" / "server.toml",
        ROOT / "tests" / "data" / "server-v1.toml",
    ):
        config = load_server_config(path)
        assert config.rule("push", "phone-1").config["head"]["sources"] == 1284
        assert config.rule("lsl", "Muse-1234").config["input"]["device"] == "muse"
