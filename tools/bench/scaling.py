"""How latency and memory grow, from the usual load out to ten times each size."""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import rtinv
from rtinv.head import fsaverage
from tools.bench.latency import ours
from tools.bench.rig import Load, Result, measure

USUAL = Load(n_channels=32, sources=5124, warm_up=1.5)
SIZES = {
    "channels": ("n_channels", (8, 32, 128, 320)),
    "sources": ("sources", (1284, 5124, 20484, 51240)),
    "samples a chunk": ("chunk", (1, 8, 32, 80)),
    "subscribers": ("subscribers", (1, 3, 10)),
}


def run(load: Load, seconds: float) -> Result:
    if load.sources in fsaverage.SOURCE_COUNTS:
        return ours(load)(seconds)
    # Beyond the template's finest grid: its sources, again and again at slightly other depths.
    fine = rtinv.HeadModel.template(load.channels, 20484)
    assert fine.electrodes is not None
    positions = (
        np.resize(fine.positions, (load.sources, 3)) * np.linspace(1, 0.9, load.sources)[:, None]
    )
    leadfield = rtinv.Conductor(fine.electrodes).leadfield(positions, 0.006)
    with tempfile.TemporaryDirectory() as folder:
        rtinv.HeadModel.from_arrays(leadfield, positions, load.channels).save(f"{folder}/head.npz")
        return measure(["-m", "rtinv", "run", "--head", f"{folder}/head.npz"], load, seconds)


def report(seconds: float, picture: Path) -> str:
    figure = Figure((10, 4.2), 90, layout="constrained")
    results: dict[Load, Result] = {}
    for (name, (field, sizes)), (above, below) in zip(
        SIZES.items(), figure.subplots(2, 4, sharex="col", sharey="row").T, strict=True
    ):
        loads = [replace(USUAL, **{field: size}) for size in sizes]  # type: ignore[arg-type]
        results |= {load: run(load, seconds / 3) for load in loads if load not in results}
        for q, label, style in ((50, "median", "o-"), (99, "99th percentile", "s--")):
            above.plot(
                sizes, [results[load].percentile(q) * 1e3 for load in loads], style, label=label
            )
        below.plot(sizes, [results[load].peak_memory / 1e6 for load in loads], "o-", color="0.3")
        below.set(xscale="log", xlabel=name)
        below.set_xticks(sizes, [f"{size / 1000:.0f}k" if size > 1000 else size for size in sizes])
        below.minorticks_off()
    for axes, label in ((figure.axes[0], "latency, ms"), (figure.axes[4], "peak memory, MB")):
        axes.set(ylabel=label, ylim=(0, 1.1 * axes.get_ylim()[1]))
    figure.axes[0].legend(frameon=False)
    figure.savefig(picture)
    lost = sum(result.lost for result in results.values())
    image = f"![Latency and memory against each size](../images/{picture.name})"
    return f"{image}\n\nThose runs lost {lost} samples."
