import asyncio
import threading

from rtinv.live.loop import LendingLoop
from rtinv.live.threads import Threaded


def test_a_borrower_works_on_its_own_thread_and_wakes_the_loop_for_what_it_schedules():
    async def main():
        loop, background, threads = asyncio.get_running_loop(), Threaded(), []
        scheduled, computed = loop.create_future(), loop.create_future()

        def work():
            threads.append(threading.get_ident())
            loop.call_soon(scheduled.set_result, "scheduled")
            background(lambda: "computed", lambda outcome: computed.set_result(outcome.result()))

        def borrow():
            while not loop.lend(work):
                pass

        assert not loop.lend(work)  # it is awake
        borrower = threading.Thread(target=borrow)
        borrower.start()
        assert [await scheduled, await computed] == ["scheduled", "computed"]
        borrower.join()
        assert threads == [borrower.ident]

    with asyncio.Runner(loop_factory=LendingLoop) as runner:
        runner.run(main())
