import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtinv.config.loading import load_config
from rtinv.config.schema import Config
from rtinv.errors import InputError
from tests.support import ROOT, SAMPLES


def test_flags_override_the_file_and_set_overrides_both(tmp_path):
    path = tmp_path / "c.toml"
    path.write_text('session = "a"\n[inverse]\nmethod = "dspm"\nsnr = 2\n[head]\nfile = "h.npz"')
    config = load_config(
        path, {"session": "b", "signal.band": None}, ["inverse.snr=5", "session=c"]
    )
    assert (config.session, config.method, config.options) == ("c", "dspm", {"snr": 5})
    assert config.signal.band == (1, 40)
    assert config.head.file == tmp_path / "h.npz"


def test_version_1_file_opens():
    config = load_config(SAMPLES / "config-v1.toml")
    assert (config.session, config.input.stream, config.head.sources) == ("lab", "Amp", 1284)
    assert (config.signal.band, config.signal.notch, config.signal.decimate) == ((2, 30), (50,), 2)
    assert config.options == {"cutoff": 20, "lag_ms": 40, "reference": None}


@pytest.mark.parametrize("path", sorted((ROOT / "configs").glob("*.toml")), ids=lambda p: p.name)
def test_examples_are_valid(path):
    assert load_config(path).version == 1


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_config_saved_on_windows(encoding, tmp_path):
    (tmp_path / "c.toml").write_bytes('[input]\r\nunit = "µV"\r\n'.encode(encoding))
    assert load_config(tmp_path / "c.toml").input.unit == "µV"


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("signal.bnd=[1,2]", '"signal.bnd". Did you mean "band"'),
        ("sigal.band=[1,2]", 'Did you mean "signal"'),
        ("inverse.lag=3", '"inverse.lag"'),
        ("inverse.method=magic", "Choose from: mne"),
        ("inverse.snr=loud", "\"inverse.snr\" cannot be 'loud'"),
        ("signal.band=[40,1]", "LOW < HIGH"),
        ("signal.band=[1,nan]", "finite"),
        ("head.sources=100", "1284, 5124 or 20484"),
        ("head=3", "should be a table"),
        ("session=a/b", "no slash"),
        ("input.unit=furlong", "V, mV, uV or nV"),
        ("version=2", "up to version 1"),
        ("inverse.snr", "like --set"),
    ],
)
def test_a_wrong_setting_gets_one_sentence(setting, words):
    with pytest.raises(InputError, match=words) as caught:
        load_config(sets=[setting])
    assert "\n" not in str(caught.value)


KEYS = ["session", "signal", "signal.band", "signal.notch", "inverse", "inverse.method"]
KEYS += ["inverse.bads", "input.channels", "input.wait", "head.file", "head.sources.x", "version"]
TEXT = st.text("[]{}=,.-\"'0159aeinft ", max_size=12)


@given(st.lists(st.tuples(st.sampled_from(KEYS), TEXT), max_size=3))
def test_any_assignment_gives_a_config_or_an_input_error(pairs):
    with contextlib.suppress(InputError):
        assert isinstance(load_config(sets=[f"{key}={value}" for key, value in pairs]), Config)
