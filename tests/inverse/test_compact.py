import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rtinv
from rtinv.engine.buffers import Buffers
from rtinv.inputs.simulator import CAP_64, Simulator
from rtinv.inverse.kernels import PackedExpansion, for_streaming
from rtinv.inverse.operator import expand


@given(st.integers(1, 700), st.sampled_from([1, 3]), st.integers(1, 20), st.integers(0, 40))
def test_any_shape_matches_float64_in_any_chunking(sources, axes, rank, samples):
    rng = np.random.default_rng(sources)
    expansion = rng.normal(size=(sources, axes, rank)) * 10.0 ** rng.uniform(-3, 3, (sources, 1, 1))
    modes, packed = rng.normal(size=(samples, rank)), PackedExpansion(expansion, compact=True)
    bound = 1e-4 * np.outer(np.linalg.norm(modes, axis=1), np.linalg.norm(expansion, axis=(1, 2)))
    assert (abs(packed(modes) - expand(expansion, modes)) <= 8 * bound).all()
    np.testing.assert_array_equal(packed(modes), np.vstack([packed(modes[:3]), packed(modes[3:])]))


@pytest.mark.parametrize("method", ["sloreta", "mne", "sstr", "mnls"])
def test_the_finest_grid_is_compact_and_within_1e_4_of_float64(method):
    operator = rtinv.make_operator(rtinv.HeadModel.template(CAP_64, 20484), method)
    eeg = next(Simulator("test").chunks(100)).data * 1e-6
    modes = operator.modes(eeg - eeg.mean(axis=0))
    packed, exact = operator._streamed, operator.expand(modes)
    assert packed.nbytes < 2.01 * operator.expansion.size
    assert (abs(packed(modes) - exact).max(axis=1) < 1e-4 * exact.max(axis=1)).all()
    received = for_streaming(operator.expansion.astype(np.float32))  # as a subscriber has it
    np.testing.assert_array_equal(received(modes.astype(np.float32)), packed(modes, threads=2))


def test_a_buffer_returns_only_when_its_last_view_is_gone():
    buffers = Buffers()
    first = buffers.take(4, 5)
    address, row = first.ctypes.data, first[1]
    del first
    assert buffers.take(4, 5).ctypes.data != address
    del row
    assert buffers.take(2, 5).ctypes.data == address
