from itertools import islice

import numpy as np

import rtinv
from rtinv.inputs.simulated.resting import CAP_32, POOR_ELECTRODE, RestingPerson


def test_the_default_settings_find_the_alpha_and_the_poor_electrode():
    with rtinv.Imager(CAP_32, 250, "uV") as imager:
        seconds = [imager.push(c.data) for c in islice(RestingPerson("x").chunks(250), 20)]
    opened, closed = (
        np.mean([second.sources**2 for second in part], axis=(0, 1))
        for part in (seconds[4:10], seconds[12:])
    )
    peak = closed.argmax()
    assert imager.operator.positions[peak, 1] < -0.07
    assert closed[peak] > 4 * opened[peak]
    quality = [m for m in seconds[-1].messages if m["kind"] == "quality"][-1]
    states = dict(zip(quality["channels"], quality["state"], strict=True))
    assert [name for name in CAP_32 if states[name] != "good"] == [POOR_ELECTRODE]
