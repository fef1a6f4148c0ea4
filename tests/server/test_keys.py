import contextlib
import stat
import sys

import pytest
import zmq
import zmq.auth

import rtinv
from rtinv.cli import sessions
from rtinv.system.connections import CAN_HANG_UP
from rtinv.transport import keys
from tests.server.rig import EIGHT, Phone, Server, eventually
from tests.support import ROOT, until

CONFIG = """
server.key = "server.key_secret"
rules = [{ source = "push" }]
[clients]
ann = { key = "ann.key", sessions = ["ann"], may = ["push", "subscribe", "control"] }
anna = { key = "anna.key", sessions = ["anna*"] }
admin = { key = "admin.key", sessions = "*", may = ["subscribe", "control"] }
"""


@pytest.fixture(scope="module")
def keyed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("keyed")
    for name in ("server", "ann", "anna", "admin", "stranger"):
        keys.generate(folder / name)

    def of(name):
        return (
            {"key": folder / f"{name}.key_secret", "server_key": folder / "server.key"}
            if name
            else {}
        )

    with Server(folder, CONFIG) as server:
        server.keys = tuple(of("admin").values())
        with Phone(server.ingest, "ann", **of("ann")), Phone(server.ingest, "anna-1", **of("anna")):
            for name in ("ann", "anna-1"):
                server.wait(name, state="running")
            yield server, of


def listen(server, pair, *prefixes, kind=zmq.SUB):
    socket = zmq.Context.instance().socket(kind)
    keys.connect(socket, server.publish, pair.get("key"), pair.get("server_key"))
    for prefix in prefixes:
        socket.subscribe(prefix)
    return socket


def sessions_heard(socket):
    with socket:
        topics = set()
        for _ in range(10000):
            if socket.poll(0):
                topics.add(socket.recv_multipart()[0].split(b"/")[0])
        return topics


def test_a_wide_subscription_starts_and_stops_only_its_own_work(keyed):
    server, of = keyed
    with listen(server, of("ann"), b"") as wide:
        assert wide.poll(60000)
        later = server.session("anna-1")["received"] + 250
        eventually(lambda: server.session("anna-1")["received"] > later)
        with rtinv.Subscriber(server.publish, "uncleaned", session="anna-1", **of("anna")) as own:
            assert until(own, lambda frame: True)[0]["seq"] == 0


def test_the_server_sends_each_key_its_own_sessions_only(keyed):
    server, of = keyed
    listeners = {
        "no key": listen(server, of(None), b""),
        "unknown key": listen(server, of("stranger"), b""),
        "asks for all": listen(server, of("ann"), b""),
        "asks for a prefix": listen(server, of("ann"), b"an"),
        "asks for another's": listen(server, of("ann"), b"anna-1/regions/", b"anna", b"server/"),
        "a pattern": listen(server, of("anna"), b""),
        "all": listen(server, of("admin"), b""),
    }
    # An XSUB socket filters nothing that it has asked for, and can send what no SUB would.
    odd = listeners["odd"] = listen(server, of("ann"), kind=zmq.XSUB)
    for name in ("asks for all", "asks for a prefix", "a pattern", "all"):
        assert listeners[name].poll(60000)
    for _ in range(50):
        odd.send(b"not a subscription")
        odd.send(b"\x01anna")
    with rtinv.Subscriber(server.publish, "regions", session="anna-1", **of("anna")) as frames:
        start = until(frames, lambda frame: True)[0]["sample"]
        until(frames, lambda frame: frame["sample"] > start + 400)
    assert {name: sessions_heard(socket) for name, socket in listeners.items()} == {
        "no key": set(),
        "unknown key": set(),
        "asks for all": {b"ann"},
        "asks for a prefix": {b"ann"},
        "asks for another's": set(),
        "a pattern": {b"anna-1"},
        "all": {b"ann", b"anna-1", b"server"},
        "odd": set(),
    }


def test_pushing_and_control_are_held_to_the_key_too(keyed, monkeypatch):
    server, of = keyed
    with Phone(server.ingest, "anna-2", **of("ann")) as phone:
        assert "may not push" in str(eventually(lambda: phone.error))
    for name in (None, "stranger", "admin"):
        sender = rtinv.Sender(server.ingest, "anna-3", EIGHT, 250, **of(name))
        sender.push([[0] * 8])
        with pytest.raises(TimeoutError):
            sender.close(0.5)
    assert [s["name"] for s in server.ask("server", "list")["sessions"]] == ["ann", "anna-1"]
    own = (server.control, *of("ann").values())
    assert [s["name"] for s in sessions.ask(*own, "server", "list")["sessions"]] == ["ann"]
    with pytest.raises(rtinv.InputError, match="may not control"):
        sessions.ask(*own, "anna-1", "stop")
    with pytest.raises(rtinv.InputError, match="all sessions"):
        sessions.ask(*own, "ann", "start", stream="someone else's")
    monkeypatch.setattr(sessions, "_WAIT", 0.5)
    for name in ("stranger", "anna"):
        with pytest.raises(rtinv.InputError, match="No answer"):
            sessions.ask(server.control, *of(name).values(), "anna-1", "stop")
    assert server.session("anna-1")["state"] == "running"


def test_keygen_writes_zeromq_certificates_and_never_overwrites(cli):
    cli.ok("keygen", "keys/me")
    secret = cli.folder / "keys" / "me.key_secret"
    public, private = zmq.auth.load_certificate(secret)
    assert (
        zmq.curve_public(private) == public == keys.read_key(secret.with_suffix(".key"), "public")
    )
    if sys.platform != "win32":  # which has access lists, and no modes
        assert stat.S_IMODE(secret.stat().st_mode) == 0o600
    assert "never overwritten" in cli.refused("keygen", "keys/me")


@pytest.mark.parametrize(
    "arguments",
    [
        ("serve", "--publish", "tcp://*:1"),
        ("serve", "--ingest", "tcp://0.0.0.0:1"),
        ("serve", "--control", "tcp://[::]:1"),
        ("serve", "--http", "0.0.0.0:1"),
        ("run", "--publish", "tcp://0.0.0.0:1"),
    ],
)
def test_listening_beyond_loopback_needs_keys_or_a_flag(cli, arguments):
    assert "--insecure" in cli.refused(*arguments)


def test_a_denied_subscriber_leaves_without_ending_what_the_owner_gets(keyed):
    server, of = keyed
    with rtinv.Subscriber(server.publish, "power", session="anna-1", **of("anna")) as frames:
        until(frames, lambda frame: True)
        for _ in range(3):
            with listen(server, of("ann"), b"anna-1/power/", b"ann/regions/") as other:
                assert other.poll(60000)
        later = server.session("anna-1")["received"] + 500
        assert until(frames, lambda frame: frame["sample"] > later)


def test_the_example_deployment_holds_keys_to_quotas_and_takes_changes_while_it_runs(tmp_path):
    folder = ROOT / "configs" / "server"
    unit = (folder / "rtinv.service").read_text()
    assert "rtinv serve /etc/rtinv/keys.toml\n" in unit
    config = (
        (folder / "keys.toml")
        .read_text()
        .replace("/var/lib/rtinv", "state")
        .replace("= 500", "= 1")
    )
    for name in ("server", "app", "admin", "new"):
        keys.generate(tmp_path / "keys" / name)

    def of(name):
        return {
            "key": tmp_path / f"keys/{name}.key_secret",
            "server_key": tmp_path / "keys/server.key",
        }

    with (
        Server(tmp_path, config) as server,
        Phone(server.ingest, "app-1", **of("app")) as first,
        rtinv.Subscriber(server.publish, session="app-1", **of("app")) as revoked,
    ):
        server.keys = tuple(of("admin").values())
        until(revoked, lambda frame: True)
        with Phone(server.ingest, "app-2", **of("app")) as second:
            assert "limit of 1 sessions" in str(eventually(lambda: second.error))
        file = tmp_path / "server.toml"
        text = file.read_text()
        file.write_text(text + "[")
        assert "stay as they were" in eventually(lambda: server.events("keys"))[0]["message"]
        file.write_text(text.replace("keys/app.key", "keys/new.key"))
        assert "may not push" in str(eventually(lambda: first.error))
        eventually(lambda: not server.session("app-1"))
        with contextlib.suppress(TimeoutError):
            while revoked.receive(0.5):
                pass
        with (
            Phone(server.ingest, "app-1", **of("new")),
            rtinv.Subscriber(server.publish, session="app-1", **of("new")) as frames,
        ):
            until(frames, lambda frame: frame["sample"] > 250)
            if CAN_HANG_UP:
                with pytest.raises(TimeoutError):
                    revoked.receive(0)
            else:
                assert any("restarted" in str(event) for event in server.events("keys"))
