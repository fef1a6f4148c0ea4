import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp

from rtinv.base.packing import pack, unpack

ARRAYS = hnp.arrays(
    st.sampled_from(["?", "<i2", ">u4", "<f4", "<f8", "<c16"]),
    hnp.array_shapes(min_dims=0, min_side=0, max_side=4),
)


@given(st.lists(ARRAYS, max_size=3), st.text(max_size=5))
def test_nested_arrays_come_back_whole(arrays, text):
    source = io.BytesIO(b"".join(pack({"a": [a.T for a in arrays], 1: text}) + pack(np.int8(3))))
    message = unpack(source)
    assert message[1] == text
    for sent, received in zip(arrays, message["a"], strict=True):
        np.testing.assert_array_equal(received, sent.T, strict=True)
    assert unpack(source) == 3


@given(st.integers(1, 100))
def test_a_message_that_is_cut_off_is_an_end(lost):
    with pytest.raises(EOFError):
        unpack(io.BytesIO(b"".join(pack(["text", np.arange(8.0)]))[:-lost]))
