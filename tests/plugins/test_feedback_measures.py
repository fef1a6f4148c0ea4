import numpy as np
import pytest
from rtinv_feedback import places
from rtinv_feedback.bands import BandPass
from rtinv_feedback.protocol import Sphere
from scipy import signal

import rtinv
from tests.plugins.feedback_support import (
    SFREQ,
    Bench,
    column,
    noise,
    operator,
    pattern,
    rhythm,
    small_head,
    through_pipeline,
)
from tests.support import shared
from tools.reproduce import feedback as reproduce

OCCIPITAL = ("lateraloccipital", "cuneus", "pericalcarine", "lingual")
PAIR = {"regions": "precentral-lh", "partner": "postcentral-lh"}
COUPLINGS = ["imaginary-coherence", "envelope-correlation"]


def members(*names):
    head = small_head()
    return np.flatnonzero(np.isin(head.region_index, [head.region_names.index(n) for n in names]))


def narrow(data, band=(8, 13)):
    sections = signal.butter(3, band, "bandpass", fs=SFREQ, output="sos")
    return signal.sosfilt(sections, data, axis=0)


def components(eeg, sides=("lh", "rh")):
    """`(samples, sources, 3)` in the occipital regions."""
    chosen = members(*(f"{name}-{side}" for name in OCCIPITAL for side in sides))
    return np.einsum("sxr,tr->tsx", operator().expansion[chosen], operator().modes(eeg))


def power(sources, band=(8, 13)):
    return np.mean(np.sum(narrow(sources, band)[-SFREQ:] ** 2, axis=2))


def test_power_ratio_and_asymmetry_equal_those_of_the_full_sources():
    eeg = noise(3) + rhythm(3)
    both, left, right = components(eeg), components(eeg, ["lh"]), components(eeg, ["rh"])
    for settings, expected in [
        ({}, power(both)),
        ({"measure": "ratio", "over": (4, 8)}, power(both) / power(both, (4, 8))),
        ({"measure": "asymmetry"}, np.log(power(right)) - np.log(power(left))),
    ]:
        assert Bench(**settings).play(eeg)[-1]["value"] == pytest.approx(expected, 1e-9, 0)


def analytic(data):
    flat = data.reshape(len(data), -1)
    return BandPass((8, 13), 3, SFREQ, analytic=True)(flat).reshape(data.shape)


def test_the_analytic_filter_gives_the_hilbert_transform_and_the_butterworth_gain():
    impulse = signal.unit_impulse(4096, 1000)
    response = analytic(impulse)
    assert np.abs(signal.hilbert(response.real) - response).max() < 1e-3 * np.abs(response).max()
    gains = np.abs(np.fft.rfft([response.real, narrow(impulse)]))
    np.testing.assert_allclose(*gains, atol=5e-3)


def test_the_envelope_equals_that_of_the_full_sources():
    eeg = noise(3) + rhythm(3)
    lengths = np.sum(np.abs(analytic(components(eeg))) ** 2, axis=2)
    expected = np.sqrt(lengths.mean(axis=1))[-SFREQ // 4 :].mean()
    assert Bench(measure="envelope").play(eeg)[-1]["value"] == pytest.approx(expected, 1e-9, 0)


def test_connectivity_equals_that_of_the_full_sources():
    eeg, courses = noise(6), []
    for name in PAIR.values():
        normals = small_head().normals[members(name)]
        sources = operator().modes(eeg) @ operator().expansion[members(name)].transpose(0, 2, 1)
        flip = np.sign(normals @ np.linalg.svd(normals)[2][0])
        courses.append(analytic(np.einsum("stx,sx,s->ts", sources, normals, flip)).mean(axis=1))
    a, b = (course[-4 * SFREQ :] for course in courses)
    coherency = np.mean(a * b.conj()) / np.sqrt(np.mean(abs(a) ** 2) * np.mean(abs(b) ** 2))
    correlations = [
        np.corrcoef(abs(x), abs(abs(y) * np.sin(np.angle(y / x))))[0, 1]
        for x, y in ((a, b), (b, a))
    ]
    for measure, expected in zip(
        COUPLINGS, [abs(coherency.imag), np.mean(correlations)], strict=True
    ):
        value = Bench(measure=measure, window=4, **PAIR).play(eeg)[-1]["value"]
        assert value == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("measure", COUPLINGS)
def test_connectivity_resists_leakage_and_finds_a_lagged_coupling(measure):
    wave = signal.hilbert(narrow(np.random.default_rng(1).normal(0, 4, 24 * SFREQ)))
    alone = noise(24, 1e-6) + np.outer(wave.real, pattern("precentral-lh"))
    regions, head, partners = operator().regions, small_head(), members("postcentral-lh")
    # The second source is the one that the two neighbouring regions best tell from the first.
    fields = np.vecdot(head.leadfield[:, partners], head.normals[partners]).T * 100e-9
    seen = regions.time_courses(operator().modes([pattern("precentral-lh"), *fields]))
    x, y = (seen[:, regions.names.index(name)] for name in PAIR.values())
    sizes = np.hypot(x, y)
    best = (abs(x[0] * y - y[0] * x) / sizes)[1:].argmax()
    coupled = alone + np.outer(wave.imag, fields[best] * sizes[0] / sizes[1 + best])
    leaked = narrow(regions.time_courses(operator().modes(alone)))
    a, b = (signal.hilbert(leaked[:, regions.names.index(name)]) for name in PAIR.values())
    assert abs(np.corrcoef(a.real, b.real)[0, 1]) > 0.9
    assert np.corrcoef(abs(a), abs(b))[0, 1] > 0.8
    false, true = (
        Bench(measure=measure, window=20, **PAIR).play(eeg)[-1]["value"] for eeg in (alone, coupled)
    )
    assert abs(false) < 0.15
    assert true > 0.5


@pytest.mark.parametrize("sfreq", [100, 250, 1000])
def test_any_chunking_gives_the_same_values_at_30_hz_or_more(sfreq):
    eeg = noise(4 * sfreq / SFREQ)
    cuts = np.unique(np.random.default_rng(0).integers(1, len(eeg), 150))
    whole, cut = (through_pipeline(eeg, cuts=c, sfreq=sfreq, baseline=1) for c in ((), cuts))
    assert np.diff(column(whole, "time")).max() <= 1 / 30 + 1e-9
    assert whole[0]["time"] < 1 + 1 / 30
    for key in ("sample", "state", "reward", "score"):
        assert list(column(whole, key)) == list(column(cut, key))
    np.testing.assert_allclose(column(whole, "value"), column(cut, "value"), rtol=1e-9)


@pytest.mark.parametrize(
    ("sets", "settings"),
    [
        ((), {}),
        (("signal.band=[7,14]",), {"measure": "envelope"}),
        (("inverse.method=sstr", "inverse.cutoff=25", "inverse.lag=16"), {"window": 0.25}),
    ],
)
def test_the_delay_is_that_of_a_real_step(sets, settings):
    found = []
    for onset in 4 + 3 * np.arange(4) / SFREQ:  # each place in a hop, and each quarter cycle
        eeg = noise(7, 1e-8) + rhythm(7) + rhythm(7, onset)
        messages = through_pipeline(eeg, *sets, baseline=1, **settings)
        halfway = (column(messages, "value", 3, 4).mean() + column(messages, "value", 6).mean()) / 2
        first = next(m for m in messages if m["time"] > 4 and m["value"] >= halfway)
        found.append(first["time"] + ("inverse.lag=16" in sets) * 16 / SFREQ - onset)
    assert messages[0]["delay"] == pytest.approx(np.mean(found), abs=0.012)


def test_regions_by_name_network_and_sphere():
    op, centre = operator(), small_head().positions[100]
    assert list(places.select(op, ["Cuneus"])) == list(members("cuneus-lh", "cuneus-rh"))
    left = members(*(f"{name}-lh" for name in OCCIPITAL))
    assert list(places.select(op, ["occipital-lh", "cuneus-lh"])) == list(left)
    assert all(len(places.select(op, [n.replace("-", " ")])) for n in places.NETWORKS)
    inside = np.flatnonzero(np.linalg.norm(op.positions - centre, axis=1) <= 0.02)
    assert list(places.select(op, [Sphere(mni=centre, radius=0.02)])) == list(inside)
    row = op.regions.matrix[op.regions.names.index("cuneus-lh")]
    np.testing.assert_allclose(places.signed_row(op, members("cuneus-lh")), row)


def test_the_networks_of_an_annotation():
    atlas = f"head.regions={shared('atlases/lh.Yeo2011_7Networks_N1000.annot')}"
    visual, frontoparietal = (
        through_pipeline(noise(2) + rhythm(2), atlas, regions=f"7Networks_{n}")[-1] for n in (1, 6)
    )
    assert visual["value"] > 2 * frontoparietal["value"]


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"regions": "ocipital"}, 'Did you mean "occipital"'),
        ({"regions": "xyz"}, "Choose from: .*cuneus"),
        ({"regions": {"mni": (40, -20, 50)}}, "in metres"),
        ({"regions": {"mni": (0.15, 0, 0)}}, "widen its radius"),
        ({"regions": "cuneus-lh", "measure": "asymmetry"}, "both hemispheres"),
        ({"band": (45, 55)}, "widen the filter with --band"),
        ({"band": (30, 70)}, "half the sampling rate"),
        ({"band": (13, 8)}, "LOW, HIGH"),
        ({"measure": "ratio"}, "go together"),
        ({"measure": "imaginary-coherence", "partner": "occipital"}, "the same sources"),
        ({"z": 1, "percentile": 60}, "keep one"),
        ({"baseline": 0}, "at least 1 s"),
        ({"osc": "here"}, "HOST:PORT"),
        ({"sham": "absent.jsonl"}, "does not exist"),
    ],
)
def test_a_wrong_protocol_is_refused(settings, words):
    with pytest.raises(rtinv.InputError, match=words):
        Bench(**settings)


def test_a_band_that_is_partly_filtered_out_is_said():
    assert "outside the session's filter" in Bench(band=(30, 45)).reports[0]


@pytest.mark.parametrize("subject", ["S001", "S002"])
def test_alpha_tells_closed_eyes_from_open(subject):
    folder = shared(f"recordings/{subject}R02.edf").parent
    assert reproduce.eyes(folder, subject)[0] >= {"S001": 0.95, "S002": 0.88}[subject]
