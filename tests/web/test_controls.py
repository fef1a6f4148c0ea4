"""The operator's controls and the participant's sound, in a real browser."""

import http.client
import re
from contextlib import closing
from urllib.parse import urlsplit

import numpy as np
import pylsl
import pytest
from selenium.webdriver.support.select import Select

import rtinv
from rtinv.inputs.stream import Marker
from tests.plugins.feedback_support import SFREQ
from tests.plugins.test_closed_loop import person
from tests.support import TEN_TWENTY, Device, ask_to_stop, stream_info, unique
from tools.bench.rig import free_endpoint
from tools.reproduce.offline import Run, invert

# Taps whatever is connected to the loudspeaker, and counts the chimes.
LISTEN = """
const connect = AudioNode.prototype.connect;
window.voices = 0;
AudioNode.prototype.connect = function (target) {
  if (target instanceof AudioDestinationNode && !window.voices++) {
    window.ear = new AnalyserNode(target.context, { fftSize: 4096, smoothingTimeConstant: 0 });
    connect.call(this, window.ear);
  }
  return connect.call(this, target);
};
"""
PITCH = """
const levels = new Float32Array(ear.frequencyBinCount);
ear.getFloatFrequencyData(levels);
const loudest = Math.max(...levels);
return loudest > -70 ? (levels.indexOf(loudest) * ear.context.sampleRate) / ear.fftSize : 0;
"""


@pytest.fixture
def session(cli):
    eeg = person(60)[0] * 1e6
    own = ("regions=postcentral-lh", "spatial=personal", "delay=0.1", "baseline=4")
    sets = [part for line in own for part in ("--set", f"plugins.feedback.{line}")]
    with Device(
        stream_info(unique(), TEN_TWENTY, SFREQ), lambda rows: eeg[rows % len(eeg)]
    ) as device:
        flags = ("--view", "--no-browser", "--record", "whole.xdf", "--set", "engine.max_lag=10")
        engine, endpoint = cli.engine(device.name, *flags, *sets)
        address = next(m for line in engine.stderr if (m := re.search(r"http://\S+", line)))
        yield engine, endpoint, address.group()


def post(address, body, **headers):
    with closing(http.client.HTTPConnection(urlsplit(address).netloc)) as connection:
        connection.request(
            "POST", "/action", body, {k.replace("_", "-"): v for k, v in headers.items()}
        )
        with connection.getresponse() as response:
            return response.status


def test_an_operator_runs_a_session_and_invert_repeats_it(cli, browser, session):
    engine, endpoint, address = session
    with rtinv.Subscriber(endpoint, "feedback") as frames:
        browser.driver.get(address)
        browser.shows("#feedback-note", "z ")
        assert "µV²" in browser.read("#feedback-note")
        browser.wait(browser.find("#pattern").is_displayed)
        browser.find("#pattern").click()
        browser.shows("#faults", "as C3 sees it")
        browser.shows("#peak", "left p")
        browser.find("#act-pause").click()
        browser.shows("#feedback-state", "paused")
        for button in ("raise", "pause"):
            browser.find(f"#act-{button}").click()
        browser.shows("#log", "resume")
        Select(browser.find("#act-electrode")).select_by_value("exclude O2")
        browser.shows("#act-electrode", "Include O2")
        Select(browser.find("#act-method")).select_by_value("method eloreta")
        browser.shows("#model", "eLORETA")
        browser.find("#note").send_keys("<b>eyes</b> closed\n")
        browser.shows("#log", "note <b>eyes</b> closed")
        browser.find("#act-baseline").click()
        browser.shows("#feedback-state", "baseline")
        browser.wait(lambda: "baseline" not in browser.read("#feedback-state"))
        for words in ("● Record", "Stop recording"):
            browser.find("#act-record").click()
            browser.shows("#act-record", words)
        live, now = [frames.receive(5).header], pylsl.local_clock()
        while live[-1]["time"] < now + 1:
            live.append(frames.receive(5).header)
    assert browser.errors() == []
    ask_to_stop(engine)
    engine.wait()
    assert rtinv.invert(next(cli.folder.glob("rtinv-*.xdf"))).method == "eloreta"
    again = rtinv.invert(cli.folder / "whole.xdf")
    assert [m.label.split()[0] for m in again.markers if m.source == "rtinv-operator"] == [
        *("pause", "raise", "resume", "exclude", "method", "note", "baseline", "stop-recording")
    ]
    repeated = {m["sample"]: m for m in again.messages if m.kind == "feedback"}
    pairs = [
        (m, repeated[m["sample"]]) for m in live if m["sample"] in repeated and m["state"] != "gap"
    ]
    assert {"paused", "baseline", "training"} <= {m["state"] for m, _ in pairs}
    for then, now in pairs:
        assert (now["state"], now["reward"]) == (then["state"], then["reward"])
        for key in ("value", "threshold"):
            assert (now[key] or 0) == pytest.approx(then[key] or 0, rel=1e-3, abs=0)
    cli.ok("invert", "whole.xdf", "-o", "report.html")
    page = (cli.folder / "report.html").read_text(encoding="utf-8")
    assert all(
        words in page for words in ("The learning curve", "In reward", "µV²", "Lost to artifacts")
    )


def test_only_the_page_that_rtinv_opened_may_act(cli, browser, session, address_of):
    page, _, token = session[2].partition("#")
    own = page.rstrip("/")
    assert post(page, "note ok", Origin=own, X_Token=token) == 204
    assert post(page, "pause", Origin=own) == 403
    assert post(page, "pause", Origin=own, X_Token=token[:-1] + "é") == 403
    assert post(page, "pause", X_Token=token) == 403
    assert post(page, "pause", Origin="http://127.0.0.1:1", X_Token=token) == 403
    for body in ("record other.xdf", "plugin os:system", "note two\nlines", b"\xff", ""):
        assert post(page, body, Origin=own, X_Token=token) == 400
    assert post(page, "note " + "x" * 5000, Origin=own, X_Token=token) == 413
    browser.driver.get(page)
    browser.shows("#state", "Live")
    assert not browser.find("#controls").is_displayed()
    viewer = address_of(cli.start("view", free_endpoint(), "--port", 0, "--no-browser"))
    assert post(viewer, "pause", Origin=viewer.rstrip("/"), X_Token=token) == 403


def test_the_tone_follows_the_level_and_rewards_chime(browser, session):
    page, _, token = session[2].partition("#")
    browser.driver.get(f"{page}feedback")
    browser.driver.execute_script(LISTEN)
    browser.find("#sound").click()
    browser.wait(lambda: 210 < browser.driver.execute_script(PITCH) < 350)
    browser.wait(lambda: 550 < browser.driver.execute_script(PITCH) < 900)
    browser.wait(lambda: browser.driver.execute_script("return voices") > 2)
    post(page, "pause", Origin=page.rstrip("/"), X_Token=token)
    browser.shows("#prompt", "Paused")
    browser.wait(lambda: browser.driver.execute_script(PITCH) == 0)
    assert browser.errors() == []


def test_a_stream_named_like_the_operator_steers_nothing():
    eeg = np.random.default_rng(0).normal(0, 10, (6 * SFREQ, 19))
    run = Run(eeg, TEN_TWENTY, SFREQ, [Marker(1, "pause", "rtinv-operator")])
    assert invert(run, None, "plugins.feedback.baseline=2")["feedback"][-1]["state"] == "training"
