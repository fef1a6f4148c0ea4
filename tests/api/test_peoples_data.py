"""Objects, tables and folders as people have them give the result of a plain twin."""

import mne
import numpy as np
import pytest

import rtinv
from tests.live.rig import dipole_signal
from tests.support import TEN_TWENTY, relative_error

EEG = dipole_signal(TEN_TWENTY, 100)(np.arange(400)) * 1e-6
EEG += np.random.default_rng(0).normal(0, 1e-6, EEG.shape)


def raw(eeg=EEG, labels=TEN_TWENTY, kinds="eeg", bads=()):
    data = mne.io.RawArray(eeg.T.copy(), mne.create_info(list(labels), 100, kinds), verbose="error")
    data.info["bads"] = list(bads)
    return data


def invert(data, **flags):
    return rtinv.invert(data, sources=1284, clean=False, **flags)


def assert_alike(result, twin):
    assert list(result.channels) == list(twin.channels)
    assert relative_error(result.power, twin.power) < 1e-4


@pytest.mark.parametrize("extra", [0, 1])
def test_a_bad_channel_keeps_its_place_among_the_names(extra):
    labels = [f"Ch{n}" for n in range(1, 20)] + ["STI 014"] * extra
    eeg, kinds = np.pad(EEG, ((0, 0), (0, extra))), ["eeg"] * 19 + ["stim"] * extra
    result = invert(raw(eeg, labels, kinds, ["Ch4"]), channels=TEN_TWENTY)
    assert_alike(result, invert(raw(np.delete(EEG, 3, 1), np.delete(TEN_TWENTY, 3).tolist())))


def test_a_channel_may_be_called_bad_twice():
    data = raw(bads=["C3"])
    assert_alike(invert(data, set={"inverse.bads": ["C3"]}), invert(data))


@pytest.mark.parametrize("name", ["F7-F8", "glances"])
@pytest.mark.parametrize("is_typed", [True, False])
def test_a_derivation_with_a_position_is_no_electrode(name, is_typed):
    placed = raw().set_montage("easycap-M1")
    data = mne.set_bipolar_reference(placed, "F7", "F8", name, drop_refs=False, verbose="error")
    if not is_typed and "-" in name:  # as another program would save it
        data.info["chs"][-1]["coil_type"] = data.info["chs"][0]["coil_type"]
    assert_alike(invert(data), invert(placed))


@pytest.mark.parametrize(("kind", "words"), [("misc", "set their type"), ("csd", "no potential")])
def test_channels_of_another_type_are_refused_as_such(kind, words):
    with pytest.raises(rtinv.InputError, match=words):
        invert(raw(kinds=kind))


def test_applied_projectors_reach_the_lead_field_beside_the_users_own():
    first, second = rtinv.HeadModel.template(TEN_TWENTY, 1284).electrodes.T[1:, None]
    about = {"nrow": 1, "ncol": 19, "row_names": None, "col_names": TEN_TWENTY}
    projector = mne.Projection(data=about | {"data": first / np.linalg.norm(first)})
    data = raw().add_proj(projector, verbose="error")
    assert_alike(invert(data), invert(raw()))
    with pytest.raises(rtinv.InputError, match="apply_proj"):
        invert(data, set={"inverse.projectors": data.info["projs"]})
    result = invert(data.apply_proj(verbose="error"), set={"inverse.projectors": second})
    assert_alike(result, invert(raw(), set={"inverse.projectors": np.vstack([first, second])}))


class Table:
    """What rtinv asks of a DataFrame."""

    def __init__(self, values, columns):
        self.values, self.columns = values, list(columns)

    def __array__(self, dtype=None, copy=None):
        return np.array(self.values, dtype)

    def __getitem__(self, names):
        return Table(self.values[:, [self.columns.index(name) for name in names]], names)


def test_a_tables_columns_go_by_name():
    def regions(chunk):
        with rtinv.Imager(TEN_TWENTY, 100, "V", sources=1284, band=(1, None)) as imager:
            assert len(imager.push([], [])) == 0
            return imager.push(chunk).regions

    table = Table(np.c_[EEG, np.arange(400)], [*TEN_TWENTY, "time"])
    np.testing.assert_array_equal(regions(table[sorted(table.columns)]), regions(EEG))
    np.testing.assert_array_equal(regions(Table(EEG, range(19))), regions(EEG))
    with pytest.raises(rtinv.InputError, match='0 columns for "Fp1"'):
        regions(table[table.columns[1:]])


@pytest.mark.parametrize(
    ("average", "tmin", "words"),
    [
        (EEG.T, -1, "Transpose"),
        (np.where(np.arange(19) == 6, np.nan, EEG), -1, "not finite at F8"),
        (object(), -1, "array of samples"),
        (EEG, -200, "tmin in seconds"),
    ],
)
def test_no_peaks_is_not_the_answer_to_a_mistake(average, tmin, words):
    with pytest.raises(rtinv.InputError, match=words):
        rtinv.locate_peaks(rtinv.HeadModel.template(TEN_TWENTY, 1284), average, 100, tmin)


def test_bids_tables_are_inherited_from_the_nearest_folder_within_the_dataset(tmp_path):
    def mark(table, bad):
        rows = [f"{name}\t{'bad' if name == bad else 'good'}" for name in TEN_TWENTY]
        table.write_text("\n".join(["name\tstatus", *rows]))

    def left_out():
        return set(TEN_TWENTY) - set(invert(file).channels)

    root = tmp_path / "dataset"
    file = root / "sub-01" / "eeg" / "sub-01_task-rest_eeg.fif"
    file.parent.mkdir(parents=True)
    raw().save(file, verbose="error")
    (root / "dataset_description.json").write_text("{}")
    mark(tmp_path / "task-rest_channels.tsv", "O1")
    mark(root / "task-other_channels.tsv", "O2")
    assert left_out() == set()
    mark(root / "task-rest_channels.tsv", "C3")
    assert left_out() == {"C3"}
    mark(root / "sub-01" / "sub-01_channels.tsv", "C4")
    assert left_out() == {"C4"}


def test_a_report_adds_no_alarms_to_a_session_with_plugins(cli):
    raw().save(cli.folder / "a_raw.fif", verbose="error")
    flags = "invert", "a_raw.fif", "--sources", 1284, "-o", "a.html"
    assert "consistency" in cli.ok(*flags)
    assert "consistency" not in cli.ok(*flags, "--plugin", "evoked")
