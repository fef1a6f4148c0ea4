"""SOFOMORE against the same model with a fixed forward: simulated, on a real P3, and its cost."""

import json
import subprocess
import sys
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
from rtinv_sofomore import fit, job, validate
from threadpoolctl import threadpool_limits

import rtinv
from rtinv.inputs.simulated.moving import CAP_64
from rtinv.results.cortex import CortexMap, cortex_png
from tools.reproduce.offline import markdown, read
from tools.reproduce.people import People, spread
from tools.reproduce.pictures import save_jpeg

SKULL, WRONG_SKULL = 0.0041, 0.022  # S/m: 1/80 and 1/15 of the brain's
PLACES = {
    "left occipital": (-0.025, -0.095, 0.005),
    "right occipital": (0.030, -0.088, 0.012),
    "left central": (-0.042, -0.022, 0.055),
    "right temporal": (0.060, -0.030, -0.005),
}
SEEDS = 3
_RADIUS, _FAR = 0.006, 0.03  # m
_SNR = 10
_SAMPLES = 20  # 125 ms at the noise's 160 Hz
_WAVE = np.sin(np.pi * np.clip((np.arange(_SAMPLES) / 160 - 0.025) / 0.05, 0, 1))


class Study:
    """A patch on a four times finer grid, with a person's resting EEG as noise."""

    def __init__(self, recordings: Path) -> None:
        run = read(recordings / "S001R01.edf")
        self.names = run.names
        self.rest = _centred(run.eeg) * 1e-6
        self.truth = self.head(20484, SKULL)
        self.noise_cov = np.cov(np.concatenate(self.noise(np.random.default_rng(99), 200, 0)).T)
        self.noise_cov += 0.05 * np.diag(self.noise_cov).mean() * np.eye(len(self.names))

    def head(self, sources: int, skull: float) -> rtinv.HeadModel:
        return rtinv.HeadModel.template(
            self.names, sources, orientation="fixed", skull_conductivity=skull
        )

    def noise(self, rng: np.random.Generator, count: int, half: int = 1) -> np.ndarray:
        """Stretches that do not overlap. The first half of the run gives the covariance."""
        pieces = self.rest[: 480 * _SAMPLES].reshape(2, 240, _SAMPLES, -1)[half]
        picked = pieces[rng.choice(240, count, replace=False)]
        return picked - picked.mean(axis=1, keepdims=True)

    def epochs(
        self, place: str, seed: int, snr: float, truth: rtinv.HeadModel | None = None
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """32 epochs whose average has this SNR, the patch's centre, and the signal's share."""
        truth = truth or self.truth
        rng, points = np.random.default_rng([seed, list(PLACES).index(place)]), truth.positions
        aim = PLACES[place] + rng.normal(0, 0.004, 3)
        centre = points[np.linalg.norm(points - aim, axis=1).argmin()]
        patch = np.linalg.norm(points - centre, axis=1) < _RADIUS
        clean = _centred(np.outer(_WAVE, truth.leadfield[:, patch].sum(axis=1)))
        noise = self.noise(rng, 32)
        epochs = noise + clean * np.sqrt(snr) * noise.mean(axis=0).std() / clean.std()
        return epochs, centre, 1 - noise.mean(axis=0).var() / epochs.mean(axis=0).var()


def _centred(eeg: np.ndarray) -> np.ndarray:
    return eeg - eeg.mean(axis=-1, keepdims=True)


def simulation(study: Study, folder: Path) -> str:
    heads = {"right": study.head(5124, SKULL), "wrong": study.head(5124, WRONG_SKULL)}
    trials = [study.epochs(place, seed, _SNR) for place in PLACES for seed in range(SEEDS)]
    rows, maps = [], []
    for noise, noise_cov in (("white", None), ("measured", study.noise_cov)):
        for skull, head in heads.items():
            for model, correct in (("fixed", False), ("SOFOMORE", True)):
                scores = []
                for epochs, centre, _ in trials:
                    found = fit(head, epochs.mean(axis=0), correct=correct, noise_cov=noise_cov)
                    current = np.abs(found.sources[_WAVE.argmax()])
                    distance = np.linalg.norm(head.positions - centre, axis=1)
                    far = current[distance > _FAR].sum() / current.sum()
                    scores.append((distance[current.argmax()], far, found.explained_variance))
                    if len(scores) == 1 and skull == "wrong" and noise_cov is None:
                        title = f"Wrong skull, {model}"
                        maps.append(_map(title, current))
                error, far, explained = np.transpose(scores)
                sizes = f"{np.median(error) * 1e3:.1f} / {error.mean() * 1e3:.1f}"
                rows.append([noise, skull, model, sizes, *_percent(far.mean(), explained.mean())])
    head = heads["wrong"]
    near = np.flatnonzero(np.linalg.norm(head.positions - trials[0][1], axis=1) < _RADIUS)
    picture = cortex_png(head, maps, outline=near, caption="The true patch is outlined.")
    save_jpeg(picture, folder / "sofomore-simulation.jpg")
    header = ["noise model", "skull", "forward", "peak error, median / mean (mm)"]
    table = markdown([*header, "current over 30 mm away", "explained variance"], rows)
    share = np.mean([trial[2] for trial in trials])
    return f"{table}\n\nThe signal's true share of the variance is {share:.1%}."


def other_heads(recordings: Path) -> str:
    people = People(recordings)
    head, errors = rtinv.HeadModel.template(people.channels, 1284), defaultdict(list)
    for trial in people.trials(people.channels, 10, 24):
        baseline = job.shrunk(np.cov(trial.noise.T), 20, np.ones(len(people.channels), bool))
        with_own = job.with_electrode_noise(head, trial.response, baseline)
        found = {("`rtinv.locate`", ""): rtinv.locate(head, trial.response, trial.noise).position}
        for noise, covariance in (("baseline", baseline), ("baseline and electrode", with_own)):
            for model, correct in (("fixed", False), ("SOFOMORE", True)):
                sources = fit(head, trial.response, correct=correct, noise_cov=covariance).sources
                found[model, noise] = head.positions[np.square(sources).sum(axis=0).argmax()]
        for key, position in found.items():
            errors[key].append(np.linalg.norm(position - trial.position))
    rows = [[*key, spread(values)] for key, values in errors.items()]
    return markdown(["forward", "noise model", "median / 90th percentile, mm"], rows)


def proposals(study: Study) -> str:
    right, wrong, rows = study.head(5124, SKULL), study.head(5124, WRONG_SKULL), []
    kinds = [
        ("exact", right, right),
        ("right skull, coarser grid", right, None),
        ("wrong skull, coarser grid", wrong, None),
    ]
    cases = [
        ("noise alone", right, None, 0),
        *((*kind, snr) for snr in (10, 100) for kind in kinds),
    ]
    for name, head, truth, snr in cases:
        tests = [
            validate(head, study.epochs(place, seed, snr, truth)[0], noise_cov=study.noise_cov)
            for place in PLACES
            for seed in (SEEDS, SEEDS + 1)
        ]
        passed = f"{sum(test.better for test in tests)} of {len(tests)}"
        rows.append([name, snr, f"{np.median([test.gain for test in tests]):.3f}", passed])
    return markdown(["forward model", "SNR", "median gain (nats a value)", "better"], rows)


def p3(recordings: Path, folder: Path) -> str:
    run = read(recordings / "sub-015_ses-P3_task-P3_ave.fif")
    eeg, onset = _centred(run.eeg) * 1e-6, round(run.markers[0].time * run.sfreq)
    late = onset + round(0.3 * run.sfreq)
    peak = late + int(eeg[late : late + round(0.3 * run.sfreq)].std(axis=1).argmax())
    noise_cov = job.shrunk(np.cov(eeg[:onset].T), onset / 3, np.ones(len(run.names), bool))
    head, rows, maps = rtinv.HeadModel.template(run.names), [], []
    with_own = job.with_electrode_noise(head, eeg, noise_cov)
    for noise, covariance in (("baseline", noise_cov), ("baseline and electrode", with_own)):
        for model, correct in (("fixed", False), ("SOFOMORE", True)):
            found = fit(head, eeg, correct=correct, noise_cov=covariance)
            current = found.sources[peak] * 1e9
            regions = np.asarray(head.region_index)[np.argsort(-current)[:3]]
            names = ", ".join(head.region_names[n] if n >= 0 else "medial wall" for n in regions)
            shares = _percent(found.explained_variance, found.correction)
            rows.append([noise, model, f"{found.evidence:.0f}", *shares, names])
            title = f"P3 at {(peak - onset) / run.sfreq * 1e3:.0f} ms, {noise} noise, {model}"
            top = float(np.percentile(current, 99.5))
            maps.append(CortexMap(title, current, "nA·m", (0, top), threshold=top / 2))
    save_jpeg(cortex_png(head, maps), folder / "sofomore-p3.jpg")
    header = ["noise model", "forward", "evidence", "explained variance", "correction", "strongest"]
    return markdown(header, rows)


def measure(orientation: str) -> None:
    """Print the seconds of a fit and of a stage's whole job, and this process's peak MB."""
    head = rtinv.HeadModel.template(CAP_64, 5124)
    pattern = head.leadfield[:, 900, 2] / head.leadfield[:, 900, 2].std()
    head = head if orientation == "free" else head.oriented("fixed")
    epochs = np.random.default_rng(0).normal(size=(64, 128, 64))
    epochs = (epochs + np.outer(np.hanning(128), pattern)) * 1e-6
    average, times = epochs.mean(axis=0), [time.perf_counter()]
    with threadpool_limits(1):
        fit(head, average)
        times.append(time.perf_counter())
        job.run(
            head.leadfield,
            head.positions,
            head.channels,
            epochs,
            np.zeros(64),
            average[None],
            {},
            100,
        )
        times.append(time.perf_counter())
    status = Path("/proc/self/status")
    if status.exists():  # Linux's ru_maxrss also counts the parent before exec
        peak = int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024
    else:
        import psutil

        peak = psutil.Process().memory_info().rss
    print(json.dumps([*np.diff(times), peak / 1e6]))


def cost() -> str:
    rows = []
    for orientation in ("fixed", "free"):
        code = f"from tools.reproduce.sofomore import measure; measure({orientation!r})"
        output = subprocess.check_output(
            [sys.executable, "-c", code], cwd=Path(__file__).parents[2]
        )
        alone, whole, memory = json.loads(output)
        rows.append([orientation, f"{alone:.1f} s", f"{whole:.1f} s", f"{memory:.0f} MB"])
    return markdown(["orientation", "`fit`", "with the held-out test", "peak memory"], rows)


def _map(title: str, current: np.ndarray) -> CortexMap:
    return CortexMap(title, current * 1e9, "nA·m", threshold=0.02e9 * current.max())


def _percent(*shares: float) -> list[str]:
    return [f"{share:.1%}" for share in shares]


def report(images: Path, recordings: Path) -> dict[str, str]:
    study = Study(recordings)
    return {
        "simulation": simulation(study, images),
        "other-heads": other_heads(recordings),
        "proposals": proposals(study),
        "p3": p3(recordings, images),
        "cost": cost(),
    }
