import contextlib

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from rtinv.transport import wire

VALUES = st.recursive(
    st.none() | st.integers(-(2**63), 2**63) | st.floats() | st.text(max_size=4),
    lambda inner: st.lists(inner, max_size=3),
    max_leaves=4,
)


@given(arrays("<f4", array_shapes(min_dims=2, max_dims=2, min_side=0)), st.text())
def test_round_trip(data, label):
    frames = wire.encode(wire.topic("é s", "sources"), 7, {"label": label, "n": np.int64(3)}, data)
    session, kind, header, decoded = wire.decode([*frames[:2], frames[2].tobytes()])
    assert (session, kind, header["seq"], header["label"], header["n"]) == (
        "é s",
        "sources",
        7,
        label,
        3,
    )
    np.testing.assert_array_equal(decoded, data)


def test_the_bytes_of_version_1():
    topic, header, payload = wire.encode(b"main/modes/", 0, {}, np.array([[1.0, 2], [3, 4]]).T)
    assert topic == b"main/modes/"
    assert payload.tobytes().hex(" ", 4) == "0000803f 00004040 00000040 00008040"
    assert msgpack.unpackb(header) == {
        **{"v": 1, "seq": 0, "sample": 0, "time": 0.0, "sfreq": 0.0, "shape": [2, 2]},
        **{"dtype": "<f4", "unit": "", "model": "", "gap": 0},
    }


@given(
    st.dictionaries(st.sampled_from(["v", "seq", "shape", "dtype"]), VALUES), st.binary(max_size=9)
)
def test_a_wrong_header_raises_only_wire_error(changes, payload):
    header = {"v": 1, "seq": 0, "shape": [1, 2], "dtype": "<f4"} | changes
    with contextlib.suppress(wire.WireError):
        data = wire.decode([b"a/b/", msgpack.packb(header), payload])[3]
        assert data.nbytes == len(payload)


@given(st.lists(st.binary(max_size=20), max_size=4))
def test_noise_is_refused(frames):
    with pytest.raises(wire.WireError):
        wire.decode(frames)
