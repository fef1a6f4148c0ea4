import asyncio

import numpy as np
import psutil
import zmq

import rtinv
from rtinv.outputs.publisher import QUEUE_BYTES, Publisher
from tests.support import PATIENCE


def with_publisher(scenario):
    async def main():
        publisher = Publisher("tcp://127.0.0.1:*")
        serving = asyncio.create_task(publisher.serve())
        try:
            await asyncio.wait_for(
                scenario(publisher.endpoint, publisher.channel("main")), PATIENCE
            )
        finally:
            serving.cancel()
            publisher.close()

    asyncio.run(main())


async def eventually(condition):
    while not condition():  # noqa: ASYNC110
        await asyncio.sleep(0.01)


def test_a_kind_is_wanted_only_while_it_is_watched():
    async def scenario(endpoint, channel):
        assert not channel.wants("sources")
        with rtinv.Subscriber(endpoint, "sources"):
            await eventually(lambda: channel.wants("sources"))
            assert not channel.wants("power")
        await eventually(lambda: not channel.wants("sources"))

    with_publisher(scenario)


def test_a_stalled_subscriber_costs_bounded_memory_and_no_other_a_frame():
    async def scenario(endpoint, channel):
        with zmq.Context.instance().socket(zmq.SUB) as stalled:
            stalled.rcvhwm = 1
            stalled.subscribe(b"main/big/")
            stalled.connect(endpoint)
            await eventually(lambda: channel.wants("big"))
            async with rtinv.Subscriber(endpoint, ["big", "ready"]) as frames:
                await eventually(lambda: channel.wants("ready"))
                before = psutil.Process().memory_info().rss
                for number in range(600):  # 600 MB
                    channel.send("big", {}, np.full((256, 1024), number, np.float32))
                    frame = await frames.areceive()
                    assert (frame.data[-1, -1], frame.missed) == (number, 0)
                assert psutil.Process().memory_info().rss - before < 1.5 * QUEUE_BYTES

    with_publisher(scenario)


def test_a_late_subscriber_learns_of_standing_alarms_only():
    async def scenario(endpoint, channel):
        for source, state in [("a", "raised"), ("b", "raised"), ("a", "cleared")]:
            channel.send("alarm", {"source": source, "state": state})
        async with rtinv.Subscriber(endpoint, "alarm") as frames:
            frame = await frames.areceive()
            assert (frame["source"], frame["standing"]) == ("b", True)

    with_publisher(scenario)
