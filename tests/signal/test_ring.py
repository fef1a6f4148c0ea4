import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from rtinv.signal.ring import RingBuffer


@given(st.integers(1, 12), st.lists(st.tuples(st.booleans(), st.integers(0, 30)), max_size=40))
def test_it_behaves_as_a_bounded_queue(capacity, steps):
    ring, queue, dropped, written = RingBuffer(capacity, 2), [], 0, 0
    for is_write, count in steps:
        if is_write:
            values = np.arange(written, written + count, dtype=float)
            ring.write(np.stack([values, -values], axis=1), values + 0.5, arrival=written)
            queue += [(value, written) for value in values]
            dropped += max(0, len(queue) - capacity)
            queue, written = queue[-capacity:], written + count
        else:
            block = ring.read(count)
            assert list(zip(block.data[:, 0], block.arrivals, strict=True)) == queue[:count]
            np.testing.assert_array_equal(block.stamps, 0.5 - block.data[:, 1])
            assert block.dropped == dropped
            queue, dropped = queue[count:], 0
        assert len(ring) == len(queue)
