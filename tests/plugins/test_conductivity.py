import numpy as np
import pytest
from rtinv_conductivity import Scanner, Tracker, cache
from rtinv_conductivity.estimators import Location
from rtinv_conductivity.evidence import Evidence
from rtinv_conductivity.statistics import make_prior
from scipy.optimize import least_squares

import rtinv
from rtinv.head import fsaverage
from rtinv.inputs.simulated.moving import CAP_64
from tests.support import SAMPLES, relative_error, shared
from tools.reproduce.conductivity_recordings import fields_of, sensory_dipoles

POSITIONS, AXES = sensory_dipoles(24, np.random.default_rng(0))
SIGMAS = np.geomspace(0.003, 0.04, 521)


@pytest.fixture(scope="module", autouse=True)
def cache_folder(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="module")
def scanner(head):
    return Scanner(head)


@pytest.fixture(scope="module")
def fields():
    return fields_of(CAP_64, POSITIONS, AXES, 0.012)


def noisy(fields):
    variances = fields.var(axis=1) / 1000
    noise = np.random.default_rng(1).normal(size=fields.shape) * np.sqrt(variances)[:, None]
    return zip(fields + noise, variances, strict=True)


def centred(values):
    return values - values.mean(axis=0)


def test_the_conductor_matches_mne_and_keeps_dipoles_inside():
    stored = np.load(SAMPLES / "mne-forward.npz")
    head = rtinv.HeadModel.template(stored["channels"].tolist(), 1284)
    conductor = rtinv.Conductor(head.electrodes)
    positions = fsaverage.on_cortex("white", 20484)[stored["sources"]]
    leadfield = conductor.leadfield(positions, float(stored["skull"]))
    assert relative_error(centred(leadfield), centred(stored["leadfield"])) < 0.01
    np.testing.assert_array_equal(conductor.confine(POSITIONS), POSITIONS)
    moved = np.linalg.norm(conductor.confine(head.electrodes) - head.electrodes, axis=1)
    assert moved.min() > 0.005
    with pytest.raises(rtinv.InputError, match="in metres"):
        conductor.leadfield(1000 * POSITIONS, 0.01)


def test_the_standard_scan_is_least_squares_at_every_source(head, scanner, fields):
    for eeg in fields[:3]:
        fits = [np.linalg.lstsq(a, eeg) for a in centred(head.leadfield).transpose(1, 0, 2)]
        best = np.argmin([fit[1][0] for fit in fits])
        dipole = scanner.scan(eeg + 1e-3, bae=False)
        np.testing.assert_array_equal(dipole.position, head.positions[best])
        assert relative_error(dipole.moment, fits[best][0]) < 1e-4
        assert dipole.gof == pytest.approx(1 - fits[best][1][0] / (eeg @ eeg), abs=1e-6)


def test_the_bae_scan_finds_the_source_that_a_wrong_skull_hides(head, scanner):
    sources = [np.linalg.norm(head.positions - at, axis=1).argmin() for at in POSITIONS]
    truth = head.positions[sources]
    events = [eeg for eeg, _ in noisy(fields_of(CAP_64, truth, AXES, 0.025))]
    standard, bae = (
        np.linalg.norm([scanner.scan(eeg, bae=bae).position for eeg in events] - truth, axis=1)
        for bae in (False, True)
    )
    assert bae.mean() < standard.mean() / 3


def test_the_joint_fit_agrees_with_a_general_optimiser(head, scanner, fields):
    conductor = rtinv.Conductor(head.electrodes)
    eeg, variance = next(noisy(fields))

    def residual(values):
        field = centred(conductor.leadfield([values[:3] / 1000], np.exp(values[3] / 10))[:, 0])
        return 1e6 * (centred(eeg) - field @ np.linalg.lstsq(field, eeg)[0])

    start = [*1000 * POSITIONS[0], 10 * np.log(0.012)]
    oracle = least_squares(residual, start, "3-point", diff_step=2e-3)
    deviation = np.sqrt(np.linalg.inv(oracle.jac.T @ oracle.jac)[3, 3] * 2 * oracle.cost / 56) / 10
    found = scanner.fit(eeg, variance)
    assert found.sigma == pytest.approx(np.exp(oracle.x[3] / 10), rel=0.01)
    np.testing.assert_allclose(1000 * found.position, oracle.x[:3], atol=0.1)
    assert found.error == pytest.approx(deviation, rel=0.05)


@pytest.mark.parametrize("estimator", ["joint", "cortex"])
@pytest.mark.parametrize("sigma", [0.0042, 0.015])
def test_clean_fields_give_their_conductivity(scanner, estimator, sigma):
    found = scanner.fit(fields_of(CAP_64, POSITIONS[:1], AXES[:1], sigma)[0], estimator=estimator)
    assert found.sigma == pytest.approx(sigma, rel=0.03)
    assert not found.objection


def test_the_papers_estimators_meet_its_5_percent_on_clean_fields(head):
    """They keep one eigenvector of the error, so they are not exact."""
    scanner = Scanner(head, prior=(0.0103, 0.0035))
    for sigma in (0.0042, 0.015):
        eeg = fields_of(CAP_64, POSITIONS[:1], AXES[:1], sigma)[0]
        found = [scanner.fit(eeg, estimator=name).sigma for name in ("iterated", "gp")]
        assert found == pytest.approx([sigma, sigma], rel=0.05)


@pytest.mark.parametrize("refine", [False, True])
def test_alternating_optimisation_moves_from_the_assumed_value_to_the_truth(head, scanner, refine):
    at = head.positions[[np.linalg.norm(head.positions - POSITIONS[0], axis=1).argmin()]]
    eeg = fields_of(CAP_64, at, AXES[:1], 0.008)[0]
    assert 0.0061 < scanner.fit(eeg, estimator="alternating", refine=refine).sigma < 0.0081


def test_the_conditional_gaussian_is_the_regression_on_sampled_errors(scanner):
    family, rng = scanner._family, np.random.default_rng(0)
    local = np.array([1e6 * centred(family.on_grid(s, slice(5, 6))[:, 0]) for s in family.knots])
    standard, true = (np.tensordot(family.weights(s), local, 1) for s in (0.01, 0.008))
    data = true @ AXES[0] * 50e-9
    prior = make_prior(family, (0.01, 0.002), 50)
    found = Location(family, local, data, assumed=0.01, prior=prior, noise=1e-4, amplitude=40e-9)

    sigmas = rng.normal(0.01, 0.002, 50_000)
    sigmas = sigmas[abs(sigmas - 0.01) < 0.006]
    axis = np.linalg.lstsq(standard, data)[0]
    axis /= np.linalg.norm(axis)
    errors = family.weights(sigmas) @ (local @ axis) - standard @ axis
    errors *= rng.rayleigh(40e-9, len(sigmas))[:, None]
    covariance = np.cov(errors.T)
    leading = np.linalg.eigh(covariance)[1][:, -1]
    # Marginalising α leaves generalised least squares under the whole covariance.
    noise = max(1e-4, np.linalg.eigvalsh(covariance)[-3])
    precision, rest = np.linalg.inv(covariance + noise * np.eye(64)), data - errors.mean(axis=0)
    moment = np.linalg.solve(standard.T @ precision @ standard, standard.T @ precision @ rest)
    alpha = leading @ covariance @ precision @ (rest - standard @ moment)
    expected = np.polyval(np.polyfit(centred(errors) @ leading, sigmas, 1), alpha)
    assert relative_error(found.moment, moment) < 0.005
    assert found.conditional_gaussian() == pytest.approx(expected, rel=0.01)


def test_own_lead_fields_are_interpolated_between_sources_and_conductivities(head, fields):
    conductor = rtinv.Conductor(head.electrodes)
    heads = {
        s: rtinv.HeadModel.from_arrays(
            conductor.leadfield(head.positions, s), head.positions, CAP_64
        )
        for s in (0.004, 0.008, 0.016, 0.028)
    }
    own = Scanner(heads[0.008], heads)
    found = [own.fit(eeg) for eeg in fields[:8]]
    assert np.median([abs(event.sigma / 0.012 - 1) for event in found]) < 0.03
    assert np.median(np.linalg.norm([e.position for e in found] - POSITIONS[:8], axis=1)) < 0.001
    fixed = {s: head.with_leadfield(it.leadfield).oriented("fixed") for s, it in heads.items()}
    eeg = conductor.leadfield(head.positions[[5]], 0.012)[:, 0] @ head.normals[5]
    assert Scanner(fixed[0.008], fixed).fit(eeg).sigma == pytest.approx(0.012, rel=0.02)
    with pytest.raises(rtinv.InputError, match="not the template"):
        Scanner(heads[0.008])
    with pytest.raises(rtinv.InputError, match="three or more"):
        Scanner(head, {0.008: heads[0.008]})


def test_bad_channels_and_projectors_remove_what_they_name(head, fields):
    blink = np.random.default_rng(0).normal(size=64)
    eeg = fields[0] + 1e-4 * blink + 1e-3 * (np.array(CAP_64) == "Cz")
    found = Scanner(head, bads=["Cz"], projectors=[blink]).fit(eeg)
    assert found.sigma == pytest.approx(0.012, rel=0.01)


def test_two_distant_sources_are_objected_to(scanner, fields):
    left, right = fields[POSITIONS[:, 0] < -0.03][:4], fields[POSITIONS[:, 0] > 0.03][:4]
    assert all(scanner.fit(*event).objection for event in noisy(left + right))


@pytest.mark.parametrize("eeg", [np.zeros(64), np.ones(64), np.ones(63), np.full(64, np.nan)])
def test_what_is_no_field_is_refused(scanner, eeg):
    with pytest.raises(rtinv.InputError, match="eeg"):
        scanner.scan(eeg)


def gaussian(sigma, error, objection=""):
    away, information = np.log(SIGMAS / sigma), np.full(len(SIGMAS), error**-2.0)
    curves = SIGMAS, away**2 * information / 2, away * information, information
    return Evidence(np.zeros(3), np.zeros(3), 1.0, sigma, error, 0.0, *curves, objection)


def test_the_tracker_is_a_weighted_mean_that_forgets():
    rng, tracker = np.random.default_rng(0), Tracker(half_life=10)
    logs, errors = np.linspace(-5, -4.5, 60), rng.uniform(0.05, 0.2, 60)
    estimates = [tracker.add(gaussian(*pair)) for pair in zip(np.exp(logs), errors, strict=True)]
    expected = np.average(logs, weights=0.5 ** (np.arange(60)[::-1] / 10) / errors**2)
    assert estimates[-1].sigma == pytest.approx(np.exp(expected), rel=0.003)
    assert [estimate.identifiable for estimate in estimates[:2]] == [False, False]
    last = [tracker.add(gaussian(0.03, 0.01, "it is a blink")) for _ in range(11)][-1]
    assert (last.identifiable, last.sigma, last.n_events, last.n_rejected) == (False, None, 60, 11)
    assert "blink" in last.reason


@pytest.mark.parametrize("claimed", [0.1, 0.02])
def test_the_interval_covers_even_when_events_understate_their_errors(claimed):
    rng, covered = np.random.default_rng(0), []
    for _ in range(150):
        tracker = Tracker(geometry_error=0)
        events = [gaussian(0.01 * np.exp(rng.normal(0, 0.1)), claimed) for _ in range(10)]
        low, high = [tracker.add(event) for event in events][-1].interval
        covered.append(low < 0.01 < high)
    assert 0.85 <= np.mean(covered) < 0.98


def test_the_cache_survives_damage_and_a_folder_that_cannot_be_written(tmp_path, monkeypatch):
    calls = []

    def get(value):
        def compute():
            calls.append(value)
            return [np.full(99, value)]

        assert (cache.cached([np.array(value)], ("rows",), compute)[0] == value).all()
        return len(calls)

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert [get(1.0), get(1.0)] == [1, 1]
    (file,) = cache.folder().iterdir()
    file.write_bytes(file.read_bytes().replace(np.float64(1).tobytes(), bytes(8), 1))
    assert [get(1.0), get(1.0), get(2.0)] == [2, 2, 3]
    monkeypatch.setenv("XDG_CACHE_HOME", str(file))
    assert [get(1.0), get(1.0)] == [4, 5]


def test_the_interval_allows_for_another_persons_head():
    person, rng = np.load(shared("people/sample_seeg.npz")), np.random.default_rng(4)
    scanner = Scanner(rtinv.HeadModel.template(person["channels"].tolist(), 1284))
    sensory, held = np.flatnonzero(np.char.startswith(person["region"], "postcentral")), 0
    for skull, leadfield in zip(person["skull"], person["leadfield"], strict=True):
        for source in rng.choice(sensory, 3, replace=False):
            field, tracker = 50e-9 * leadfield[:, source] @ person["normals"][source], Tracker()
            deviation = field.std() / 30
            for noise in rng.normal(0, deviation, (8, 64)):
                estimate = tracker.add(scanner.fit(field + noise, deviation**2))
            held += estimate.identifiable and estimate.interval[0] <= skull <= estimate.interval[1]
    assert held >= 7
