"""What the machine can do at best, for the floor."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from threadpoolctl import threadpool_limits


def medians(calls: list[Callable[[], object]], seconds: float) -> list[float]:
    """Each call's median time. They take turns, so that all meet the same machine."""
    times: list[list[float]] = [[] for _ in calls]
    end = time.perf_counter() + seconds
    while time.perf_counter() < end or len(times[0]) < 10:
        for call, own in zip(calls, times, strict=True):
            call()  # so that its data is in the cache, and not the last one's
            for _ in range(3):
                began = time.perf_counter()
                call()
                own.append(time.perf_counter() - began)
    return [float(np.median(own)) for own in times]


def peak_flops(threads: int) -> float:
    """Of a large float32 product."""
    matrix = np.ones((1500, 1500), np.float32)
    with threadpool_limits(threads, "blas"):
        return 2 * 1500**3 / medians([lambda: matrix @ matrix], 1)[0]


def bandwidth(threads: int) -> float:
    """Bytes a second that are read from memory."""
    parts = list(np.ones((threads, (1 << 27) // threads), np.float32))
    with threadpool_limits(1, "blas"), ThreadPoolExecutor(threads) as pool:
        return (1 << 29) / medians([lambda: list(pool.map(np.dot, parts, parts))], 1)[0]
