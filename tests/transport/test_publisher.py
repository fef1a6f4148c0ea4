import asyncio

import numpy as np
import psutil
import zmq

import rtinv
from rtinv.system.loops import Loop
from rtinv.transport import wire
from rtinv.transport.publisher import Publisher
from rtinv.transport.stragglers import QUEUE_BYTES
from tests.support import PATIENCE, hangs_up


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

    with asyncio.Runner(loop_factory=Loop) as runner:
        runner.run(main())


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


@hangs_up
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
                for number in range(300):  # 300 MB
                    channel.send("big", {}, np.full((256, 1024), number, np.float32))
                    frame = await frames.areceive()
                    assert (frame.data[-1, -1], frame.missed) == (number, 0)
                    await asyncio.sleep(0.01)
                assert psutil.Process().memory_info().rss - before < 1.5 * QUEUE_BYTES
            numbers = []
            while not numbers or numbers[-1] < 1000:  # it comes back by itself, and sees the step
                channel.send("big", {"late": True}, np.full((1, 1), 1000))
                await asyncio.sleep(0.01)
                while stalled.poll(0):
                    numbers.append(wire.decode(stalled.recv_multipart())[3][0, 0])
            assert numbers[0] == 0
            assert 299 not in numbers

    with_publisher(scenario)


def test_large_frames_for_one_subscriber_do_not_block_another():
    async def scenario(endpoint, channel):
        async with rtinv.Subscriber(endpoint, "small") as frames:
            await eventually(lambda: channel.wants("small"))
            with rtinv.Subscriber(endpoint, "big"):
                await eventually(lambda: channel.wants("big"))
                for number in range(1500):
                    if number % 500 == 499:
                        channel.send("big", {}, np.zeros((512, 1024), np.float32))
                    channel.send("small", {})
                    assert (await frames.areceive())["seq"] == number

    with_publisher(scenario)


def test_a_late_subscriber_learns_of_standing_alarms_only():
    async def scenario(endpoint, channel):
        for source, state in [("a", "raised"), ("b", "raised"), ("a", "cleared")]:
            channel.send("alarm", {"source": source, "state": state})
        async with rtinv.Subscriber(endpoint, "alarm") as frames:
            frame = await frames.areceive()
            assert (frame["source"], frame["standing"]) == ("b", True)

    with_publisher(scenario)
