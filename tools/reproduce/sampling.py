"""Table 3 of Della Cioppa et al. (2024), and the time and memory that sampling takes."""

import timeit
import tracemalloc
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import rtinv
from rtinv.inputs.simulated.moving import CAP_64
from tools.reproduce.dipoles import noisy, off_grid
from tools.reproduce.offline import markdown
from tools.reproduce.pictures import STYLES

SOURCES = 20484
SIZES = (100, 500, 1000, 2000, None)
DECIBELS = (10, 20)
DEPTHS = ("superficial", "middle", "deep")
METHODS = {"sloreta": "sLORETA", "wmne": "wMNE"}
SEEDS, DIPOLES = 5, 30  # sets of draws, and dipoles at each depth for each set
# Mean errors in mm, by SNR, depth, method and size.
PRINTED = np.reshape([
    (16.6, 13.3, 12.5, 10.9, 13.9), (14.5, 17.2, 17.7, 18.8, 16.6),
    (15.8, 11.7, 11.5, 10.2, 12.6), (21.9, 27.6, 28.4, 28.0, 25.5),
    (18.2, 11.6, 9.5, 9.0, 15.2), (23.7, 28.8, 31.3, 32.4, 29.0),
    (16.4, 12.0, 11.1, 10.4, 12.9), (14.6, 17.1, 17.9, 18.1, 16.2),
    (15.5, 10.6, 9.6, 8.8, 11.7), (21.0, 25.4, 26.6, 26.2, 22.7),
    (17.6, 11.2, 8.8, 8.0, 15.0), (22.8, 26.0, 27.5, 29.2, 26.0),
], (2, 3, 2, 5))  # fmt: skip
_LABELS = [f"c = {size:,}" if size else "all sources" for size in SIZES]


def operator(head: rtinv.HeadModel, method: str, size: int | None, seed: int = 0) -> rtinv.Operator:
    if size is None:
        return rtinv.make_operator(head, method)
    return rtinv.make_operator(head, f"random-{method}", c=size, seed=seed)


def centres_of_mass(op: rtinv.Operator, eeg: np.ndarray) -> np.ndarray:
    """Of each sample's power, over the sources that have at least half of the peak's."""
    power = op.apply(eeg) ** 2
    power *= power >= power.max(axis=1, keepdims=True) / 2
    return np.asarray(power @ op.positions / power.sum(axis=1, keepdims=True))


def errors(head: rtinv.HeadModel) -> np.ndarray:
    """Means in mm, in the layout of `PRINTED`, with a last axis for peak and centre of mass."""
    rng, (positions, fields) = np.random.default_rng(0), off_grid(head.channels)
    radius = np.linalg.norm(positions - head.positions.mean(axis=0), axis=1)
    pools = [np.flatnonzero(np.digitize(radius, (0.05, 0.03)) == k) for k in range(len(DEPTHS))]
    total = np.zeros((*PRINTED.shape, 2))
    for seed in range(SEEDS):
        picks = np.concatenate([rng.choice(pool, DIPOLES, replace=False) for pool in pools])
        eeg = np.concatenate([noisy(fields[picks, None], level, rng) for level in DECIBELS])
        for (m, method), (s, size) in product(enumerate(METHODS), enumerate(SIZES)):
            op = operator(head, method, size, seed)
            found = np.array([list(map(op.locate, eeg)), centres_of_mass(op, eeg[:, 0])])
            offsets = found.reshape(2, len(DECIBELS), -1, 3) - positions[picks]
            distances = np.linalg.norm(offsets, axis=-1).reshape(2, len(DECIBELS), -1, DIPOLES)
            total[:, :, m, s] += np.moveaxis(distances.mean(axis=-1), 0, -1)
    return 1000 * total / SEEDS


def accuracy(found: np.ndarray) -> str:
    rows = []
    for d, k, m in np.ndindex(PRINTED.shape[:3]):
        pairs = zip(found[d, k, m], PRINTED[d, k, m], strict=True)
        cells = [f"{peak:.1f} / {centre:.1f} ({paper})" for (peak, centre), paper in pairs]
        rows.append([f"{DECIBELS[d]} dB", DEPTHS[k], list(METHODS.values())[m], *cells])
    return markdown(["SNR", "depth", "method", *_LABELS], rows)


def cost(head: rtinv.HeadModel) -> str:
    chunk, rows = np.random.default_rng(0).normal(size=(8, len(head.channels))).astype("f4"), []
    for size, label in zip(SIZES, _LABELS, strict=True):
        build = partial(operator, head, "sloreta", size)
        plan = min(timeit.repeat(build, number=1, repeat=3))
        tracemalloc.start()
        op = build()
        held, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        push = np.median(timeit.repeat(partial(op.stream().push, chunk), number=1, repeat=300))
        memory = (f"{value / 1e6:.1f} MB" for value in (held, peak))
        times = f"{plan * 1e3:.0f} ms", f"{push * 1e6:.0f} µs"
        rows.append([label, f"{len(op.sources):,}", *times, *memory])
    header = ["sLORETA, free", "sources in the map", "to build", "8 samples"]
    return markdown([*header, "memory held", "peak while building"], rows)


def _draw(found: np.ndarray, path: Path) -> None:
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    panels = figure.subplots(1, len(DEPTHS), sharey=True)
    ticks = [str(size or "all") for size in SIZES]
    labels = ("rtinv, peak", "rtinv, centre of mass", "the paper, on its own head")
    for k, panel in enumerate(panels):
        curves = (*found[-1, k, 0].T, PRINTED[-1, k, 0])
        for values, label, style in zip(curves, labels, STYLES, strict=False):
            panel.plot(ticks, values, label=label, **style)
        panel.set(title=DEPTHS[k], xlabel="sources in each draw")
        panel.grid(alpha=0.3)
    panels[0].set(ylabel="sLORETA's mean error at 20 dB, mm", ylim=(0, None))
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    figure.savefig(path, dpi=100)


def report(images: Path, recordings: Path) -> dict[str, str]:
    head = rtinv.HeadModel.template(CAP_64, SOURCES)
    found = errors(head.oriented("fixed"))
    _draw(found, images / "sampling.png")
    return {"sampling-errors": accuracy(found), "sampling-cost": cost(head)}
