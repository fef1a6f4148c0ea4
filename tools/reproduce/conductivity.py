"""The study of Koulouri and Rimpiläinen on the template, and what geometry errors do to it."""

import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import mne
import numpy as np
from matplotlib.figure import Figure
from rtinv_conductivity import Scanner, Tracker
from rtinv_conductivity.evidence import Evidence
from rtinv_conductivity.tracker import Estimate
from scipy.spatial import ConvexHull

import rtinv
from rtinv.head import fsaverage
from rtinv.inputs.simulated.moving import CAP_64
from tools.reproduce.conductivity_recordings import fields_of, recording, sensory_dipoles
from tools.reproduce.offline import invert, markdown
from tools.template import bem

CHANNELS = [*CAP_64, *"AF1 AF2 AF5 AF6 F9 F10 FT9 FT10 TP9 TP10 PO5 PO6".split()]  # noqa: SIM905
TRUTHS = (0.006, 0.0139)
ASSUMED, DEVIATION = 0.0103, 0.0035
DIPOLES, DRAWS, POOLED, REPEATS, CAPS = 88, 5, 50, 30, 6
SNR = 1000  # 30 dB

_ESTIMATORS: list[tuple[str, dict[str, Any], str]] = [
    ("`joint`", {}, ""),
    ("`cortex`", {"estimator": "cortex"}, ""),
    ("`gp`", {"estimator": "gp"}, ""),
    ("`iterated`", {"estimator": "iterated"}, ""),
    ("`cg`", {"estimator": "cg"}, ""),
    ("`alternating`", {"estimator": "alternating"}, ""),
    ("`gp` on the grid", {"estimator": "gp", "refine": False}, "71.6% at 0.006"),
    ("`iterated` on the grid", {"estimator": "iterated", "refine": False}, ""),
    ("`cg` on the grid", {"estimator": "cg", "refine": False}, ""),
    ("`alternating` on the grid", {"estimator": "alternating", "refine": False}, "8%, 10%"),
]


class Study:
    def __init__(self) -> None:
        self.rng = np.random.default_rng(0)
        self.head = rtinv.HeadModel.template(CHANNELS, skull_conductivity=ASSUMED)
        self.scanner = Scanner(self.head, prior=(ASSUMED, DEVIATION))
        self.positions, self.axes = sensory_dipoles(DIPOLES, self.rng)
        self.fields = {s: fields_of(CHANNELS, self.positions, self.axes, s) for s in TRUTHS}

    def noisy(self, fields: np.ndarray) -> list[tuple[np.ndarray, float]]:
        variances = fields.var(axis=1) / SNR
        noise = self.rng.normal(size=fields.shape) * np.sqrt(variances)[:, None]
        return list(zip(fields + noise, variances.tolist(), strict=True))

    def fits(self, fields: np.ndarray) -> list[Evidence]:
        return [self.scanner.fit(*event) for event in self.noisy(fields)]

    def localisation(self, folder: Path) -> str:
        figure, rows = Figure(figsize=(8, 3.5), layout="constrained"), []
        for plot, sigma, paper in zip(figure.subplots(1, 2), TRUTHS, ("75%", "51%"), strict=True):
            events = self.noisy(np.tile(self.fields[sigma], (DRAWS, 1)))
            found = [
                [self.scanner.scan(eeg, bae=bae, noise=noise).position for eeg, noise in events]
                for bae in (False, True)
            ]
            found.append([self.scanner.fit(*event).position for event in events])
            offsets = np.reshape(found, (3, DRAWS, DIPOLES, 3)) - self.positions
            errors = 1000 * np.linalg.norm(offsets, axis=-1).mean(axis=1)
            gained = np.mean(errors[0] - errors[1] >= 2)
            means = (f"{mean:.2f} mm" for mean in errors.mean(axis=1))
            rows.append([sigma, *means, f"{gained:.0%}", paper])
            plot.boxplot(errors.T, tick_labels=["standard", "BAE", "joint fit"])
            plot.set(title=f"true {sigma} S/m", ylabel="localisation error (mm)", ylim=(0, None))
        figure.savefig(folder / "conductivity-localisation.png", dpi=120)
        header = ["true S/m", "standard scan", "BAE scan", "joint fit", "BAE gains ≥ 2 mm", "paper"]
        return markdown(header, rows)

    def estimators(self, folder: Path) -> str:
        figure = Figure(figsize=(9, 4), layout="constrained")
        rows = [[name] for name, _, _ in _ESTIMATORS] + [["Cramér-Rao bound"]]
        for plot, sigma in zip(figure.subplots(1, 2, sharey=True), TRUTHS, strict=True):
            events, estimates = self.noisy(self.fields[sigma]), []
            for row, (_, options, _) in zip(rows, _ESTIMATORS, strict=False):
                estimates.append([self.scanner.fit(*event, **options).sigma for event in events])
                row.append(_accuracy(np.divide(estimates[-1], sigma) - 1))
            rows[-1].append(_accuracy(self.bound(sigma) * self.rng.normal(size=(500, DIPOLES))))
            labels = [name.replace("`", "") for name, _, _ in _ESTIMATORS]
            plot.boxplot(estimates, orientation="horizontal", positions=range(len(labels)))
            plot.axvspan(0.95 * sigma, 1.05 * sigma, color="C0", alpha=0.3)
            plot.axvline(ASSUMED, color="grey", linestyle=":")
            plot.set_yticks(range(len(labels)), labels)
            plot.set(title=f"true {sigma} S/m ± 5%", xlabel="estimate (S/m); dotted: assumed")
        figure.savefig(folder / "conductivity-estimators.png", dpi=120)
        for row, paper in zip(rows, [*(paper for _, _, paper in _ESTIMATORS), ""], strict=True):
            row.append(paper)
        rows.append(["`joint`, on a whole response", *map(self.whole_responses, TRUTHS), ""])
        columns = [f"{sigma} S/m: within 5% (median error)" for sigma in TRUTHS]
        return markdown(["one event", *columns, "paper"], rows)

    def bound(self, sigma: float) -> np.ndarray:
        """Each dipole's least deviation of log σ, when its position and moment are unknown."""

        def field(shift: Any = 0.0, axes: Any = self.axes, factor: float = 1.0) -> np.ndarray:
            return fields_of(CHANNELS, self.positions + shift, axes, sigma * factor)

        columns = [(field(factor=np.exp(0.01)) - field(factor=np.exp(-0.01))) / 0.02]
        columns += [field(2e-4 * unit) - field(-2e-4 * unit) for unit in np.eye(3)]
        columns += [field(axes=unit) for unit in np.eye(3)]
        jacobian = np.stack(columns, axis=-1)
        variances = np.linalg.inv(jacobian.mT @ jacobian)[:, 0, 0]
        return np.asarray(np.sqrt(variances * self.fields[sigma].var(axis=1) / SNR))

    def whole_responses(self, sigma: float) -> str:
        """Through the plugin, which has a 28 ms wave with 30 dB at its peak, not one sample."""
        run = recording(CHANNELS, self.fields[sigma], 30)
        dipoles = invert(run, None, "head.sources=5124", "plugins.conductivity.update=false")
        found = [dipole["event_sigma"] or np.inf for dipole in dipoles["dipole"]]
        return _accuracy(np.divide(found + [np.inf] * (DIPOLES - len(found)), sigma) - 1)

    def pooling(self) -> str:
        rows = []
        for sigma in TRUTHS:
            picks = (self.rng.choice(DIPOLES, POOLED, replace=False) for _ in range(REPEATS))
            pooled = [_pool(self.fits(self.fields[sigma][pick])) for pick in picks]
            errors = np.abs([(estimate.sigma or np.inf) / sigma - 1 for estimate in pooled])
            covered = (_covered(pooled, sigma, name) for name in ("interval", "noise_interval"))
            spread = f"{np.median(errors):.1%}", f"{errors.max():.1%}"
            rows.append([sigma, *spread, f"{np.sum(errors < 0.05)} of {REPEATS}", *covered])
        header = ["true S/m", "median error", "worst", "within 5%", "`interval` covers"]
        return markdown([*header, "`noise_interval` covers"], rows)

    def geometry(self) -> str:
        rows = []
        for name, make, count in (
            ("data from a BEM of 1,280 triangles", self.coarse, 1),
            ("each electrode 3 mm off, at random", self.misplaced, CAPS),
            ("the whole cap 3 mm off", self.shifted, CAPS),
        ):
            for sigma in TRUTHS:
                pooled = [_pool(self.fits(make(sigma)[:POOLED])) for _ in range(count)]
                biases = sorted(estimate.sigma / sigma - 1 for estimate in pooled if estimate.sigma)
                span = " to ".join(dict.fromkeys(f"{b:+.0%}" for b in biases[:1] + biases[-1:]))
                known = [estimate for estimate in pooled if estimate.identifiable]
                covered = _covered(known, sigma, "interval")
                rows.append([name, sigma, f"{len(known)} of {count}", span, covered])
        return markdown(["error", "true S/m", "identifiable", "bias", "`interval` covers"], rows)

    def misplaced(self, sigma: float) -> np.ndarray:
        return self._moved(sigma, self.rng.normal(size=(len(CHANNELS), 3)))

    def shifted(self, sigma: float) -> np.ndarray:
        angle = self.rng.uniform(0, 2 * np.pi)
        return self._moved(sigma, np.tile([np.cos(angle), np.sin(angle), 0], (len(CHANNELS), 1)))

    def _moved(self, sigma: float, directions: np.ndarray) -> np.ndarray:
        electrodes = np.asarray(self.head.electrodes)
        outward = _unit(electrodes - self.head.positions.mean(axis=0))
        along = _unit(directions - np.vecdot(directions, outward)[:, None] * outward)
        leadfield = rtinv.Conductor(electrodes + 0.003 * along).leadfield(self.positions, sigma)
        return np.asarray(50e-9 * np.vecdot(leadfield, self.axes).T)

    def coarse(self, sigma: float) -> np.ndarray:
        nodes = fsaverage.part("bem_nodes")[:, :642].astype(float)
        rays = _unit(nodes[2] - nodes[2].mean(axis=0))
        triangles = ConvexHull(rays).simplices
        inward = np.linalg.det(rays[triangles]) < 0
        triangles[inward] = triangles[inward, ::-1]
        info = mne.create_info(CHANNELS, 1000, "eeg")
        places = dict(zip(CHANNELS, np.asarray(self.head.electrodes), strict=True))
        info.set_montage(mne.channels.make_dig_montage(places, coord_frame="head"), verbose="error")
        points = {"rr": self.positions, "nn": self.axes}
        space = mne.setup_volume_source_space(pos=points, verbose="error")
        solution, same = bem.solve(nodes, triangles, sigma), mne.Transform("head", "mri")
        forward = mne.make_forward_solution(info, same, space, solution, meg=False, verbose="error")
        leadfield = forward["sol"]["data"].reshape(len(CHANNELS), -1, 3)
        return np.asarray(50e-9 * np.vecdot(leadfield, self.axes[forward["src"][0]["vertno"]]).T)

    def speed(self) -> str:
        eeg, rows = self.fields[TRUTHS[0]][0], []
        matrices = self.scanner.statistics.rows
        data = np.ones(matrices.shape[-1], np.float32)
        for name, bae in (("standard", False), ("BAE", True)):
            matrix = matrices[: 2 if bae else 1].reshape(-1, len(data))
            scan, product = _seconds(self.scanner.scan, eeg, bae=bae), _seconds(matrix.dot, data)
            rows.append([name, *(f"{1000 * t:.2f} ms" for t in (scan, product))])
            rows[-1].append(f"{scan / product:.1f}")
        return markdown(["5,124 sources", "scan", "one float32 product", "ratio"], rows)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return np.asarray(vectors / np.linalg.norm(vectors, axis=1, keepdims=True))


def _accuracy(errors: np.ndarray) -> str:
    return f"{np.mean(abs(errors) < 0.05):.0%} ({np.median(abs(errors)):.1%})"


def _pool(events: Sequence[Evidence]) -> Estimate:
    tracker = Tracker(geometry_error=0.15)  # the head is the model's own
    return [tracker.add(event) for event in events][-1]


def _covered(estimates: Sequence[Estimate], sigma: float, name: str) -> str:
    intervals = [getattr(estimate, name) or (0, 0) for estimate in estimates]
    return f"{sum(low <= sigma <= high for low, high in intervals)} of {len(intervals)}"


def _seconds(call: Callable[..., object], *arguments: Any, **options: Any) -> float:
    times = []
    for _ in range(200):
        start = time.perf_counter()
        call(*arguments, **options)
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def report(images: Path, recordings: Path) -> dict[str, str]:
    study = Study()
    return {
        "localisation": study.localisation(images),
        "estimators": study.estimators(images),
        "pooling": study.pooling(),
        "geometry": study.geometry(),
        "speed": study.speed(),
    }
