import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from rtinv.transport.routes.seam import Seam
from rtinv.transport.routes.way import Way


@given(
    st.lists(st.tuples(st.integers(-60, 60), st.lists(st.integers(1, 20), min_size=1)), min_size=1)
)
def test_across_sources_each_sample_comes_once_or_in_a_gap(sources):
    seam, sample, reached, seq = Seam(), 1000, None, None
    for step, sizes in sources:
        seam.cut()
        sample += step
        for own_seq, size in enumerate(sizes):
            header = {"seq": own_seq, "sample": sample, "time": sample / 250, "sfreq": 250}
            data, sample = np.arange(sample, sample + size)[:, None], sample + size
            if joined := seam.join("regions", header | {"gap": 0, "shape": [size, 1]}, data):
                header, data = joined
                assert header["sample"] == data[0, 0] == round(header["time"] * 250)
                assert reached in (None, header["sample"] - header["gap"])
                assert seq in (None, header["seq"] - 1)
                reached, seq = header["sample"] + len(data), header["seq"]
        assert reached >= sample


def test_a_marker_that_is_sent_again_comes_once():
    seam, heard = Seam(), []
    for samples in [5, 9], [5, 9, 12]:
        seam.cut()
        heard += [s for s in samples if seam.join("markers", {"seq": 0, "sample": s}, np.empty(0))]
    assert heard == [5, 9, 12]


def test_a_sender_avoids_for_good_a_worker_that_it_never_reached_and_for_a_while_one_that_it_did():
    for has_answered, later in (False, "worker"), (True, ""):
        way = Way("front")
        way.asked(0, sent=False)
        assert way.way_out(100) is None
        way.go("worker")
        if has_answered:
            way.answered()
        way.asked(100, sent=True)
        assert (way.way_out(102), way.way_out(104)) == (None, "front")
        way.go("front")
        assert (way.avoided(105), way.avoided(1000)) == ("worker", later)
        way.asked(105, sent=False)
        assert way.way_out(109) == "worker"
