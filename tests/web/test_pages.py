"""The pages in a real browser."""

import numpy as np
import pytest
import zmq
from selenium.webdriver import ActionChains

from rtinv.head.model import HeadModel
from rtinv.inverse.methods.table import make_operator
from rtinv.pipeline.model.info import describe_operator
from rtinv.transport import wire
from tests.support import TEN_TWENTY, Device, ask_to_stop, stream_info, unique
from tools.bench.rig import free_endpoint

HOSTILE = "<img src=x onerror=alert(1)>"
# Warm pixels in the left and right halves of the cortex's canvas.
PAINTED = """
const source = document.getElementById("cortex");
const pen = new OffscreenCanvas(200, 100).getContext("2d");
pen.drawImage(source, 0, 0, 200, 100);
const { data } = pen.getImageData(0, 0, 200, 100), counts = [0, 0];
for (let i = 0; i < data.length; i += 4)
  counts[+((i / 4) % 200 >= 100)] += data[i] > data[i + 2] + 60;
return counts;
"""
# Pixels in the colour of the EEG before cleaning.
BEFORE = """
const canvas = document.getElementById("eeg");
const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
const pink = (red, i) => i % 4 == 0 && red > data[i + 1] + 50 && data[i + 2] > data[i + 1];
return data.filter(pink).length;
"""


def brighter(browser, side):
    counts = browser.driver.execute_script(PAINTED)
    return counts[side] > 10 + 3 * counts[1 - side]


def test_a_live_session_moves_the_cortex_and_shows_a_fault(cli, browser, address_of):
    head, rng = HeadModel.template(TEN_TWENTY, 1284), np.random.default_rng(0)
    places = ([-0.05, -0.02, 0.045], [0.05, -0.02, 0.045])
    fields = [
        head.leadfield[:, np.linalg.norm(head.positions - place, axis=1).argmin(), 0]
        for place in places
    ]
    scene = {"side": 0, "fault": 0}

    def signal(rows):
        wave = 0.1 * np.sin(2 * np.pi * 10 * rows / 250)
        eeg = np.outer(wave, fields[scene["side"]]) + rng.normal(0, 1, (len(rows), 19))
        eeg[:, TEN_TWENTY.index("O1")] += scene["fault"] * rng.normal(0, 1, len(rows))
        return eeg

    with Device(stream_info(unique(), TEN_TWENTY), signal) as device:
        flags = ("--view", "--no-browser", "--set", "plugins.consistency.baseline=3")
        engine, _ = cli.engine(device.name, *flags)
        browser.driver.get(address_of(engine))
        browser.wait(lambda: brighter(browser, 0))
        browser.shows("#tau", "threshold")
        scene["side"] = 1
        browser.wait(lambda: brighter(browser, 1))
        pointer = ActionChains(browser.driver)
        pointer.move_to_element_with_offset(browser.find("#cortex-marks"), 40, 0).click().perform()
        browser.wait(lambda: browser.read("#regions-legend", "childElementCount") == 1)
        assert "right" in browser.read("#regions-legend")
        scene.update(side=0, fault=200)
        browser.shows("#alarm", "O1 does not fit")
        assert browser.find("#alarm").is_displayed()
        browser.shows("#faults", "O1")
        browser.shows("#verdict", "Signal ")
        assert browser.read("#verdict") != "Signal not cleaned"
        browser.shows("#removed", "Removed ")
        plain = browser.driver.execute_script(BEFORE)
        browser.find("#eeg-before").click()
        browser.wait(lambda: browser.driver.execute_script(BEFORE) > plain + 20)
        device.paused = True
        browser.shows("#state", "Stalled")
        assert browser.errors() == []
        engine.kill()  # its viewer must notice, and end
        browser.shows("#state", "Disconnected")


@pytest.fixture
def engine():
    """A socket that sends what a test tells it to."""
    with zmq.Context() as context, context.socket(zmq.PUB) as socket:
        socket.linger = 0
        socket.bind(free_endpoint())
        yield socket


def say(socket, topic, header, data=None):
    socket.send_multipart(wire.encode(topic.encode(), 0, header, data))
    return True


def test_an_own_head_with_hostile_labels_and_a_reconnection(cli, browser, engine, address_of):
    rng = np.random.default_rng(0)
    channels = [HOSTILE, "b", "c", "d"]
    head = HeadModel.from_arrays(rng.normal(size=(4, 300)), rng.normal(0, 0.03, (300, 3)), channels)
    operator = make_operator(head, "mne")
    more = {"sfreq": 2000, "stream": HOSTILE, "band": (1, 40), "bads": [HOSTILE], "plugins": []}
    info, sent = describe_operator(operator) | more, iter(range(10**6))
    stamp = {"model": operator.model, "sfreq": 2000, "time": 5.0}

    def session():
        status = wire.encode(b"a/status/", next(sent), {"state": "running"})
        engine.send_multipart(status)
        say(engine, "a/info/", info, operator.expansion.reshape(300, -1))
        say(engine, "a/modes/", stamp, rng.normal(size=(200, operator.rank)))
        say(engine, "a/eeg/", stamp, rng.normal(0, 1e-5, (200, 4)))
        say(engine, "a/markers/", {"label": HOSTILE, "time": 5.0})
        return browser.read("#state") == "Live" and sum(browser.driver.execute_script(PAINTED))

    endpoint = engine.last_endpoint.decode()
    viewer = cli.start("view", endpoint, "--port", 0, "--no-browser")
    url = address_of(viewer)
    browser.driver.get(url)
    browser.shows("#notice", "Waiting for the engine")
    rows = [{"name": name, "state": "running", "stream": HOSTILE} for name in range(300)]
    listed = {"sessions": [*rows, {"name": "a", "state": "running", "stream": "wanted"}]}
    browser.wait(
        lambda: say(engine, "server/sessions/", listed) and browser.read("#sessions-count")
    )
    assert HOSTILE in browser.read("#sessions-rows")
    browser.find("#sessions-filter").send_keys("wanted")
    browser.wait(
        lambda: (
            say(engine, "server/sessions/", listed)
            and browser.read("#sessions-count") == "1 of 301"
        )
    )
    browser.find("#sessions-rows a").click()
    browser.wait(lambda: session() and HOSTILE in browser.read("#log"))
    assert HOSTILE in browser.read("#stream")
    assert HOSTILE in browser.read("#faults")
    assert browser.read("img[src=x]") is None
    assert browser.errors() == []

    ask_to_stop(viewer)
    assert viewer.wait() == 0
    browser.shows("#state", "Disconnected")
    cli.start("view", endpoint, "--port", url.split(":")[2].strip("/"), "--no-browser")
    browser.wait(session)

    browser.driver.get(f"{url}feedback?session=a")
    browser.errors()  # the refused connections while the viewer was away
    reading = {"state": "training", "level": 0.9, "reward": True, "score": 7.5, "source": "sham"}
    browser.wait(
        lambda: (
            say(engine, "a/feedback/", reading | {"block": "sham"})
            and browser.read("body", "className") == "reward"
        )
    )
    assert "sham" not in browser.driver.page_source
    browser.shows("#prompt", "Please wait")
    assert browser.read("body", "className") == ""
    assert browser.errors() == []


def test_a_located_response_gets_a_ring_and_its_regions(cli, browser, address_of):
    demo = cli.start("demo", "--scenario", "evoked", "--no-browser", "--publish", free_endpoint())
    browser.driver.get(address_of(demo))
    browser.shows("#location", "mm of the ring")
    assert "central" in browser.read("#location")
    assert browser.errors() == []
