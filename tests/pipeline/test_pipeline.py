import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

import rtinv
from rtinv.config.loading import load_config
from rtinv.inputs.simulated.moving import Simulator
from rtinv.inputs.stream import Channel, Chunk, Description, LiveSession, Recording
from rtinv.inverse.kernels import PackedExpansion
from rtinv.inverse.operator import Operator
from rtinv.pipeline import offline
from tests.support import TEN_TWENTY, Collector, relative_error

KINDS = ("sources", "modes", "regions", "power")
DATA = np.random.default_rng(0).normal(0, 20, (800, 19)) + 3000
TIMES = np.arange(800) / 200
ABOUT = Description("test", 200.0, tuple(Channel(name, "EEG", "uV") for name in TEN_TWENTY))


def invert(chunks, *sets, kinds=KINDS, about=ABOUT):
    sink = Collector(*kinds)
    own_head = any(key.startswith("head.file") for key in sets)
    config = load_config(sets=sets if own_head else ["head.sources=1284", *sets])
    offline.invert(
        Recording(about, 0, lambda: iter(chunks), session=LiveSession({})), config, sink, print
    )
    return sink


def test_it_is_scipys_filter_and_the_float64_operator():
    sink = invert([Chunk(DATA, TIMES)], "signal.clean=false")
    sections = signal.butter(4, (1, 40), "bandpass", fs=200, output="sos")
    eeg = signal.sosfilt(sections, DATA - DATA[0], axis=0) * 1e-6
    expected = rtinv.make_operator(rtinv.HeadModel.template(TEN_TWENTY, 1284)).apply(eeg)
    assert sink.rows("sources").dtype == np.float32
    assert relative_error(sink.rows("sources"), expected) < 1e-5
    assert relative_error(sink.rows("power"), (expected**2).reshape(16, 50, -1).mean(axis=1)) < 1e-6


@settings(max_examples=8)
@given(st.lists(st.integers(0, 800), max_size=30).map(sorted))
def test_any_chunking_gives_the_same_output(cuts):
    sets = (
        "inverse.method=sstr",
        "inverse.select=gcv",
        "calibration.seconds=3",
        "signal.decimate=2",
    )
    whole = invert([Chunk(DATA, TIMES)], *sets)
    chunked = invert(list(map(Chunk, np.split(DATA, cuts), np.split(TIMES, cuts))), *sets)
    assert [info["sample"] for info in chunked.infos] == [info["sample"] for info in whole.infos]
    assert len(whole.infos) == 2
    assert len(whole.rows("sources")) == 400
    for kind in KINDS:
        assert relative_error(chunked.rows(kind), whole.rows(kind)) < 1e-6


def test_lagged_rows_carry_their_own_index_and_time_across_a_gap():
    chunks = [Chunk(DATA[:100], TIMES[:100]), Chunk(DATA[130:200], TIMES[130:200], gap=30)]
    sink = invert(chunks, "inverse.method=sstr", "inverse.lag=8")
    for kind in KINDS[:3]:
        headers = sink.headers(kind)
        rows = [len(data) for name, _, data in sink.messages if name == kind]
        index = [h["sample"] + row for h, n in zip(headers, rows, strict=True) for row in range(n)]
        assert index == [*range(100), *range(130, 200)]
        assert [(h["sample"], h["gap"]) for h in headers if h["gap"]] == [(130, 30)]
        assert [h["time"] for h in headers] == [TIMES[h["sample"]] for h in headers]


def test_unwatched_kinds_are_not_computed(monkeypatch):
    rows = []
    monkeypatch.setattr(PackedExpansion, "__call__", lambda _, modes, *a: rows.append(len(modes)))
    monkeypatch.setattr(Operator, "power", pytest.fail)
    sink = invert([Chunk(DATA, TIMES)], kinds=["regions"])
    assert sum(rows) == 0
    assert {kind for kind, *_ in sink.messages} == {"regions", "quality"}


def test_info_names_the_drawn_sources():
    sink = invert([Chunk(DATA, TIMES)], "inverse.method=random-sloreta", "inverse.c=30")
    info = sink.infos[0]
    assert len(info["draws"]) == 10
    assert list(info["sources"]) == sorted(set(np.concatenate(info["draws"])))
    assert sink.rows("sources").shape[1] == len(info["sources"]) == len(info["positions"])


def test_the_simulated_sources_are_tracked():
    simulator = Simulator("sim")
    chunks = [next(simulator.chunks(7500))]
    sink = invert(chunks, "head.sources=5124", kinds=["power"], about=simulator.description)
    positions, errors = sink.operator.positions, []
    for header, power in zip(sink.headers("power"), sink.rows("power"), strict=True):
        for truth in simulator.truth(header["time"] + 0.11):
            peak = np.where(positions[:, 0] * truth[0] > 0, power, 0).argmax()
            errors.append(np.linalg.norm(positions[peak] - truth))
    assert np.median(errors) < 0.01
    assert np.percentile(errors, 95) < 0.02


def test_a_saved_head_is_matched_by_label(head, tmp_path):
    head.save(tmp_path / "head.npz")
    own = invert([Chunk(DATA, TIMES)], f"head.file='{tmp_path / 'head.npz'}'")
    assert relative_error(own.rows("sources"), invert([Chunk(DATA, TIMES)]).rows("sources")) < 1e-4
