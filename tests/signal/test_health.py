import mne
import numpy as np
import pytest

from rtinv.config.loading import load_config
from rtinv.inputs.stream import Channel, Chunk, Description, Recording
from rtinv.pipeline import offline
from tests.live.rig import dipole_signal
from tests.support import TEN_TWENTY, Collector, relative_error, shared


def invert(eeg, names, sfreq, *sets):
    sink, lines = Collector("sources"), []
    about = Description("test", sfreq, tuple(Channel(name, "", "uV") for name in names))
    chunk = Chunk(eeg, np.arange(len(eeg)) / sfreq)
    config = load_config(sets=["head.sources=1284", "signal.clean=false", *sets])
    offline.invert(Recording(about, len(eeg), lambda: iter([chunk])), config, sink, lines.append)
    return sink, lines


def read(name):
    raw = mne.io.read_raw(shared(f"recordings/{name}.edf"), verbose="error")
    return raw.get_data().T * 1e6, raw.ch_names


FAULTS = {
    "NaN": ("not finite", lambda x, rng: np.nan),
    "infinite": ("not finite", lambda x, rng: np.inf),
    "flat": ("flat", lambda x, rng: 0.0),
    "railed": ("railed", lambda x, rng: 187500.0),
    "clipping": ("railed", lambda x, rng: np.clip(x * 500, -3200, 3200)),
    "noisy": ("noisy", lambda x, rng: x + rng.normal(0, 150, len(x))),
    "swinging": ("noisy", lambda x, rng: x + 900 * np.sin(np.arange(len(x)) / 8)),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_bad_electrode_is_left_out_and_returns(fault):
    eeg, names = read("S001R01")
    clean, column = eeg[:3200], names.index("C3..")
    eeg = clean.copy()
    reason, spoil = FAULTS[fault]
    eeg[800:1600, column] = spoil(eeg[800:1600, column], np.random.default_rng(0))
    sink, lines = invert(eeg, names, 160)
    assert [info["bads"] for info in sink.infos] == [[], ["C3"], []]
    assert f"C3 is {reason}" in lines[0]
    left, back = (info["sample"] for info in sink.infos[1:])
    assert left <= 800 + 1.25 * 160
    sources = sink.rows("sources")
    assert np.isfinite(sources).all()
    without = invert(clean, names, 160, "inverse.bads=['C3']")[0].rows("sources")
    assert relative_error(sources[left:back], without[left:back]) < 1e-6
    assert (
        relative_error(sources[-500:], invert(clean, names, 160)[0].rows("sources")[-500:]) < 1e-3
    )


def test_hitting_a_rail_and_single_nans_hardly_show():
    eeg, names = read("S001R01")
    clean, eeg = eeg[:1600], eeg[:1600].copy()
    eeg[400, 3] = eeg[700, 20] = np.nan
    eeg[1000:, 8] = 187500.0
    sources = invert(eeg, names, 160)[0].rows("sources")
    assert sources.max() < 1.5 * invert(clean, names, 160)[0].rows("sources").max()


@pytest.mark.parametrize("name", ["S001R01", "S001R02", "S001R03", "S001R05", "S001R07"])
def test_ordinary_eeg_keeps_its_electrodes(name):
    sink, _ = invert(*read(name), 160)
    assert [info["bads"] for info in sink.infos] == [[]]


def test_a_strong_focal_source_is_not_a_fault():
    eeg = dipole_signal(TEN_TWENTY, 100, moment=600e-9)(np.arange(1000))
    assert len(invert(eeg, TEN_TWENTY, 100)[0].infos) == 1


def test_when_all_electrodes_go_silent_it_says_so_and_keeps_the_model():
    eeg = dipole_signal(TEN_TWENTY, 250)(np.arange(2000))
    eeg[600:1400] = np.nan
    sink, lines = invert(eeg, TEN_TWENTY, 250)
    assert len(sink.infos) == 1
    assert "No electrode has a signal" in lines[0]


@pytest.mark.parametrize("run", ["S002R01", "S002R02"])
def test_an_electrode_over_a_tense_muscle_is_the_only_one_left_out(run):
    eeg, names = read(run)
    steps = np.diff(eeg[:9601], axis=0).reshape(60, 160, -1).std(axis=1)
    assert (steps[:, names.index("T7..")] > 4 * np.median(steps, axis=1)).any()
    assert {name for info in invert(eeg, names, 160)[0].infos for name in info["bads"]} == {"T7"}
