"""Hughett (1995), chapter 11: four source models in a spherical head, and five sources."""

from pathlib import Path

import numpy as np

import rtinv
from rtinv.head import magnetometers

PITCH = 0.018  # m
CORTEX = (0.07, 0.09)  # m
NOISE = 50e-15  # T
SPREAD = 2.5e-9  # A·m, of each component
MOMENT = 20e-9  # A·m
TRIALS = 500
# With or without the cortical prior and the volume currents. As printed: the sites, the SNR,
# and the mean and deviation of the energy concentration with no signal.
PRINTED = {
    "CP-VC-": (277, "not given", 0.0266, 0.0114),
    "CP+VC-": (129, "not given", 0.0279, 0.0115),
    "CP-VC+": (277, "8.01", 0.0297, 0.0148),
    "CP+VC+": (129, "6.89", 0.0302, 0.0150),
}
BEST = "CP+VC+"


def detectors() -> tuple[np.ndarray, np.ndarray]:
    """82 vector magnetometers. The thesis gives no positions, so they lie on an even spiral."""
    k = np.arange(82)
    z = 1 - (1 - np.cos(np.radians(105))) * (k + 0.5) / len(k)
    outward = _direction(z, k * np.pi * (3 - np.sqrt(5)))
    return np.repeat(0.13 * outward, 3, axis=0), np.tile(np.eye(3), (len(k), 1))


def operator(model: str) -> rtinv.Operator:
    cells = np.mgrid[-4:5, -4:5, 0:5].reshape(3, -1).T
    radius = np.linalg.norm(cells, axis=1)
    inner = CORTEX[0] if "CP+" in model else 0
    sites = PITCH * cells[(radius >= inner / PITCH) & (radius < round(CORTEX[1] / PITCH))]
    field = magnetometers.sphere if "VC+" in model else magnetometers.free_space
    leadfield = field(*detectors(), sites)
    head = rtinv.HeadModel.from_arrays(leadfield, sites, [f"M{k}" for k in range(len(leadfield))])
    return rtinv.make_operator(
        head, "oclim", source_cov=SPREAD**2, noise_cov=NOISE**2, reference=None
    )


def snr(op: rtinv.Operator) -> float:
    """In dB."""
    return float(10 * np.log10(np.sum((op.head.leadfield * SPREAD / NOISE) ** 2) / op.rank))


def concentration(op: rtinv.Operator, data: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Eq. 255, for one true position in each sample."""
    energy = op.apply(data) ** 2
    squared = np.sum((truth[:, None] - op.positions) ** 2, axis=2)
    return np.vecdot(energy, np.exp(-squared / (1.5 * PITCH**2))) / energy.sum(axis=1)


def report(folder: Path) -> dict[str, str]:
    rng = np.random.default_rng(0)
    operators = {model: operator(model) for model in PRINTED}
    truth = _in_cortex(rng, TRIALS)
    signal = _fields(rng, truth, MOMENT)
    noise = rng.normal(0, NOISE, signal.shape)
    focus = {name: concentration(op, signal + noise, truth) for name, op in operators.items()}
    lines = [
        "| model | sites | SNR, dB | concentration, no signal | concentration, one source "
        f"| trials that {BEST} wins |",
        "|---|---|---|---|---|---|",
    ]
    for name, op in operators.items():
        sites, level, mean, deviation = PRINTED[name]
        idle = concentration(op, noise, truth)
        wins = f"{np.mean(focus[BEST] > focus[name]):.0%} / almost all" if name != BEST else ""
        lines.append(
            f"| {name} | {op.head.n_sources} / {sites} | {snr(op):.2f} / {level} "
            f"| {idle.mean():.4f} ± {idle.std():.4f} / {mean:.4f} ± {deviation:.4f} "
            f"| {focus[name].mean():.3f} | {wins} |"
        )
    return {"models": "\n".join(lines), "five": _five_sources(operators[BEST], rng, folder)}


def _five_sources(op: rtinv.Operator, rng: np.random.Generator, folder: Path) -> str:
    """§11.3.4 shows one set and gives no positions, so this draws many."""
    truth = np.array([_separated(rng) for _ in range(TRIALS)])
    signal = np.array(
        [_fields(rng, five, rng.uniform(18e-9, 25e-9, (5, 1))).sum(0) for five in truth]
    )
    noise = rng.normal(0, NOISE, signal.shape)
    maps = {"50 fT": op.apply(signal + noise), "10 fT": op.apply(signal + noise / 5)}
    lines = [
        "| noise | found, of 5 | sets with all 5 | thesis, one set judged by eye |",
        "|---|---|---|---|",
    ]
    rows = [*maps.items(), ("50 fT and no source", op.apply(noise))]
    verdicts = ("2 clear, 2 displaced, 1 blurred", "all 5, not all well localised", "")
    for (name, estimate), verdict in zip(rows, verdicts, strict=True):
        found = np.array(
            [_found(op.positions, *pair) for pair in zip(estimate, truth, strict=True)]
        )
        lines.append(f"| {name} | {found.mean():.2f} | {np.mean(found == 5):.0%} | {verdict} |")
    name = "hughett-five-sources.png"
    _draw(folder / name, op.positions, {k: v[0] for k, v in maps.items()}, truth[0])
    return "\n".join(lines)


def _found(sites: np.ndarray, estimate: np.ndarray, truth: np.ndarray) -> int:
    near = _distances(sites, sites) < 1.5 * PITCH
    peaks = np.flatnonzero(estimate >= (near * estimate).max(axis=1))
    highest = sites[peaks[np.argsort(estimate[peaks])[-5:]]]
    return int(np.sum(_distances(truth, highest).min(axis=1) < 1.5 * PITCH))


def _draw(path: Path, sites: np.ndarray, maps: dict[str, np.ndarray], truth: np.ndarray) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 5), layout="constrained")
    panels = figure.subplots(2, 5, sharex=True, sharey=True)
    top = 1e9 * max(estimate.max() for estimate in maps.values())
    edges = 100 * PITCH * np.arange(-4.5, 5)
    for row, (name, estimate) in zip(panels, maps.items(), strict=True):
        volume = np.full((9, 9, 5), np.nan)
        volume[*(np.rint(sites / PITCH).astype(int) + np.array([4, 4, 0])).T] = 1e9 * estimate
        for panel, level in zip(row, range(4, -1, -1), strict=True):
            image = panel.pcolormesh(edges, edges, volume[..., level].T, vmin=0, vmax=top)
            here = 100 * truth[np.minimum(np.rint(truth[:, 2] / PITCH), 4) == level]
            panel.plot(here[:, 0], here[:, 1], "wP", markersize=10, markeredgecolor="black")
            panel.set(title=f"z = {100 * PITCH * level:.1f} cm", aspect="equal")
        row[0].set_ylabel(f"{name} noise\ny, cm")
    figure.supxlabel("x, cm")
    figure.suptitle("OCLIM with the cortical prior and volume currents. Crosses: the true sources")
    figure.colorbar(image, ax=panels, label="nA·m")
    figure.savefig(path, dpi=80)


def _separated(rng: np.random.Generator) -> np.ndarray:
    while True:
        five = _in_cortex(rng, 5)
        if _distances(five, five)[np.triu_indices(5, 1)].min() > 3 * PITCH:
            return five


def _in_cortex(rng: np.random.Generator, n: int) -> np.ndarray:
    radius = np.cbrt(rng.uniform(CORTEX[0] ** 3, CORTEX[1] ** 3, (n, 1)))
    return radius * _direction(rng.uniform(0, 1, n), rng.uniform(0, 2 * np.pi, n))


def _fields(rng: np.random.Generator, places: np.ndarray, size: float | np.ndarray) -> np.ndarray:
    """`(sources, sensors)` for tangential dipoles in random directions."""
    moments = np.cross(places, rng.normal(size=places.shape))
    moments *= size / np.linalg.norm(moments, axis=1, keepdims=True)
    return np.vecdot(magnetometers.sphere(*detectors(), places), moments).T


def _direction(z: np.ndarray, azimuth: np.ndarray) -> np.ndarray:
    across = np.sqrt(1 - z**2)
    return np.stack([across * np.cos(azimuth), across * np.sin(azimuth), z], axis=1)


def _distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.linalg.norm(first[:, None] - second, axis=2)
