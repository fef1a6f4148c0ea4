import mne
import numpy as np
import pytest

import rtinv
from rtinv.inputs.simulated.moving import CAP_64
from rtinv.inverse.statistics import location
from tests.support import shared
from tools.reproduce.people import People, askew

HAND = np.array([-0.040, -0.025, 0.055])
WAVE = np.hanning(15)[1:-1]


@pytest.fixture(scope="module")
def people():
    shared("people/sample_ecog.npz")
    return People(shared("recordings/S001R01.edf").parent)


def field_at(place):
    """Of unit RMS, from a dipole that is on no grid, under another skull."""
    conductor = rtinv.Conductor(rtinv.HeadModel.template(CAP_64, 1284).electrodes)
    field = conductor.leadfield(np.array([place]), 0.009)[:, 0] @ [0, 0.8, 0.6]
    return 1e-6 * field / field.std()


def noise(samples, seed=0):
    return np.random.default_rng(seed).normal(0, 1e-7, (samples, 64))


@pytest.fixture(scope="module")
def template():
    return rtinv.HeadModel.template(CAP_64)


def test_the_radius_is_the_quantile_of_a_simulation():
    rng, distances = np.random.default_rng(0), np.array([0, 0.004, 0.01, 0.03])
    points = rng.normal(0, 0.006, (50_000, 4, 3)) + distances[:, None] * [1, 0, 0]
    expected = np.quantile(np.linalg.norm(points, axis=2), 0.9)
    assert location._radius(distances, 0.006) == pytest.approx(expected, rel=0.01)


def test_the_posterior_follows_weighted_least_squares():
    rng = np.random.default_rng(0)
    fields, field, mixing = (
        rng.normal(size=(3, 12, 40)),
        rng.normal(size=12),
        rng.normal(size=(12, 30)),
    )
    errors = mixing @ mixing.T + 0.01 * (field @ field) / 12 * np.eye(12)
    white = np.linalg.inv(np.linalg.cholesky(errors))
    left = np.array([np.linalg.lstsq(white @ f, white @ field)[1][0] for f in fields.T])
    posterior = location._posterior(fields.astype(np.float32), field, mixing @ mixing.T)[0]
    np.testing.assert_allclose(posterior, left**-4.5 / np.sum(left**-4.5), rtol=1e-3)


def test_the_radius_holds_in_other_heads_and_grows_with_doubt(people):
    radii = {}
    for count, decibels in ((64, 10), (64, 0), (32, 0), (19, 0), (8, 0)):
        names = people.cap(count)
        heads = [rtinv.HeadModel.template(names), askew(names, 0), askew(names, 1)]
        rows = []
        for number, trial in enumerate(people.trials(names, decibels, 60)):
            found = rtinv.locate(heads[number // 3 % 3], trial.response, trial.noise)
            rows.append((np.linalg.norm(found.position - trial.position), found.radius))
        error, radius = np.transpose(rows)
        assert 0.83 <= np.mean(error <= radius) <= 0.98, (count, decibels)
        radii[count, decibels] = np.median(radius)
    assert list(radii.values()) == sorted(radii.values())
    assert radii[64, 10] < 0.019


@pytest.mark.parametrize("orientation", ["free", "fixed"])
def test_it_names_the_region_whatever_the_unit_and_reference(template, orientation):
    head = template.oriented(orientation)
    response = np.outer(WAVE, field_at(HAND)) + noise(13, 1)
    found = rtinv.locate(head, response, noise(80))
    assert np.linalg.norm(found.position - HAND) < found.radius
    assert sum(found.regions.values()) == pytest.approx(1, abs=0.01)
    assert found.regions["postcentral-lh"] + found.regions["precentral-lh"] > 0.7
    other = rtinv.locate(head, 1e6 * (response - response[:, 5:6]), 1e6 * noise(80))
    np.testing.assert_allclose(other.position, found.position, atol=1e-5)
    assert rtinv.locate(head, response, noise(80), head_error=0.002).radius < found.radius


def test_it_says_when_one_source_does_not_explain_the_response(template):
    left, right = field_at(HAND), field_at([0.04, -0.08, 0.02])
    assert rtinv.locate(template, np.outer(WAVE, left) + noise(13), noise(80, 1)).one_source
    both = rtinv.locate(template, np.outer(WAVE, left + right) + noise(13), noise(80, 1))
    assert not both.one_source
    assert "One source explains only" in both.message
    assert "stands out" in rtinv.locate(template, noise(13), noise(80, 1)).message


@pytest.mark.parametrize(
    ("response", "baseline", "words"),
    [
        (noise(13).T, noise(80), "response"),
        (noise(13), noise(2), "at least 4 samples"),
        (noise(13) * np.nan, noise(80), "finite"),
        (np.ones((13, 64)), noise(80), "same on all channels"),
        ("text", noise(80), "Cannot use response"),
    ],
)
def test_bad_input_is_named(template, response, baseline, words):
    with pytest.raises(rtinv.InputError, match=words):
        rtinv.locate(template, response, baseline)


def test_a_real_n20_lies_in_the_hand_area_and_its_artefact_is_no_peak():
    evoked = mne.read_evokeds(shared("people/median_nerve-ave.fif"), verbose="error")[0]
    evoked.drop_channels(["O9", "O10"])
    head = rtinv.HeadModel.template(evoked.ch_names)
    first = rtinv.locate_peaks(head, evoked.data.T, evoked.info["sfreq"], evoked.tmin)[0]
    assert first.latency == pytest.approx(0.0233, abs=1e-4)
    assert first.location.one_source
    assert np.linalg.norm(first.location.position - HAND) < 0.01


def test_lcmv_does_not_cancel_a_source_in_another_head(people):
    head, errors = rtinv.HeadModel.template(people.channels, 1284), []
    for trial in people.trials(people.channels, 10, 20):
        covariance = np.cov(np.vstack([trial.noise, trial.response]).T)
        found = rtinv.make_operator(head, "lcmv", data_cov=covariance).locate(trial.response)
        errors.append(np.linalg.norm(found - trial.position))
    assert np.percentile(errors, 90) < 0.025
