"""Hughett (1995): Tables 1 and 2, and the spherical head of chapter 11."""

from pathlib import Path

import numpy as np

import rtinv
from rtinv.head import magnetometers
from tools.reproduce import hughett_sphere
from tools.reproduce.offline import markdown

METHODS = ("oclim", "owpim", "otpim", "mnls")
NOISE = (1e-20, 1e-16, 1e-12, 1e-8, 1e-4)
# As printed, for each table and noise variance: η², Eχ² and Eρ², each for the four methods.
PRINTED = {
    1: [
        [(18.193, 18.194, 19.543, 2.417e5), (98.187, 98.191, 99.144, 84.999),
         (45.807, 45.806, 47.543, 2.417e5)],
        [(30.762, 30.762, 31.860, 2.417e9), (110.762, 110.762, 112.324, 85.0),
         (33.238, 33.238, 33.860, 2.417e9)],
        [(43.890, 43.890, 45.452, 2.417e13), (123.890, 123.890, 125.658, 85.0),
         (20.110, 20.110, 21.452, 2.417e13)],
        [(56.880, 56.880, 57.803, 2.417e17), (136.880, 136.880, 137.989, 85.0),
         (7.120, 7.120, 7.803, 2.417e17)],
        [(63.923, 63.923, 64.000, 2.417e21), (143.923, 143.923, 144.080, 85.0),
         (0.077, 0.077, 0.0, 2.417e21)],
    ],
    2: [
        [(4.486, 10.727, 11.419, 2.417e5), (101.352, 98.999, 100.316, 84.999),
         (42.651, 231.248, 256.449, 8.441e6)],
        [(10.209, 17.039, 17.519, 2.417e9), (114.253, 111.774, 111.585, 85.0),
         (29.747, 225.663, 257.338, 8.443e10)],
        [(17.366, 22.307, 22.939, 2.417e13), (128.069, 125.447, 126.082, 85.0),
         (15.931, 169.524, 211.813, 8.443e14)],
        [(24.393, 26.655, 27.093, 2.417e17), (139.623, 138.394, 141.165, 85.0),
         (4.377, 74.427, 88.174, 8.443e18)],
        [(28.333, 28.349, 28.360, 2.417e21), (143.973, 143.973, 144.028, 85.0),
         (0.027, 0.653, 0.0, 8.443e22)],
    ],
}  # fmt: skip


def planar_head() -> rtinv.HeadModel:
    """§7.3: 8 × 8 dipoles across a vertical plane, under 12 × 12 magnetometers."""
    across = (np.arange(12) - 5.5) * 0.01
    sensors = [(x, y, 0) for x in across for y in across]
    cells = [(row, column) for row in range(8) for column in range(8)]
    sources = [((column - 3.5) * 0.005, 0, -0.0125 - row * 0.005) for row, column in cells]
    return rtinv.HeadModel.from_arrays(
        magnetometers.free_space(sensors, (0, 0, 1), sources)[..., 1],
        sources,
        [f"M{k}" for k in range(len(sensors))],
        regions=["A" if {3, 4} & set(cell) else "B" for cell in cells],
    )


def expectations(table: int) -> np.ndarray:
    """Our figures, in the layout of `PRINTED[table]`."""
    head = planar_head()
    prior = {"source_cov": 1.0, "region_weights": {"B": 1.0 if table == 1 else 0.01}}
    return np.array(
        [
            [
                rtinv.make_operator(head, m, noise_cov=n, reference=None, **prior).expected
                for m in METHODS
            ]
            for n in NOISE
        ]
    ).mT


def report(images: Path, recordings: Path) -> dict[str, str]:
    return _tables(1) | _tables(2) | hughett_sphere.report(images)


def _tables(table: int) -> dict[str, str]:
    ours, printed, rows = expectations(table), np.array(PRINTED[table]), []
    for k, name in enumerate(("η²", "Eχ²", "Eρ²")):
        for noise, found, given in zip(NOISE, ours[:, k], printed[:, k], strict=True):
            cells = (f"{_number(a)} / {_number(b)}" for a, b in zip(found, given, strict=True))
            rows.append([name, f"{noise:.0e}", *cells])
    header = ["", "σ²", *map(str.upper, METHODS)]
    worst = np.abs(ours - printed)[:, 0, :3].max()
    summary = f"η² of OCLIM, OWPIM and OTPIM differs by at most {worst:.4f}."
    return {
        f"table-{table}": f"{markdown(header, rows[: len(NOISE)])}\n\n{summary}",
        f"table-{table}-rest": markdown(header, rows[len(NOISE) :]),
    }


def _number(value: float) -> str:
    return f"{value:.3f}" if value < 1e4 else f"{value:.3e}"
