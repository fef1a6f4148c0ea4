import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from rtinv.signal.medians import median


@settings(max_examples=400)
@given(st.lists(st.integers(-2, 2) | st.floats(-1e9, 1e9), min_size=1, max_size=70))
def test_it_is_numpys(values):
    values = np.array(values, float)
    assert median(values, np.empty(len(values))) == np.median(values)
