"""Rebuild the template head: `python -m tools.template WORK_FOLDER` (about 15 minutes).

The work folder keeps the downloaded wheels and the BEM solutions between runs.
"""

import sys
from pathlib import Path

import numpy as np

from tools.template import anatomy, bem, compress

# MNE-Python changes its solver at 0.03 S/m, so there is a solution close to each side of that.
CONDUCTIVITIES = np.array([*np.geomspace(0.003, 0.04, 7)[:5], 0.029, 0.031, 0.04])
TARGET = Path(__file__).parents[2] / "rtinv" / "head" / "data" / "fsaverage.npz"


def main(work: Path) -> None:
    work.mkdir(parents=True, exist_ok=True)
    wheels = anatomy.Wheels(work)
    arrays = anatomy.cortex(wheels) | anatomy.head_surfaces(wheels) | anatomy.electrodes()
    nodes = arrays["bem_nodes"]
    transfers = []
    for skull in CONDUCTIVITIES:
        cached = work / f"transfer_{skull:.5f}.npy"
        if not cached.exists():
            print(f"Solving the BEM for a skull of {skull:.4f} S/m")
            np.save(cached, bem.scalp_transfer(nodes, arrays["bem_triangles"], skull))
        transfers.append(np.load(cached))
    dipoles = compress.training_dipoles(arrays["white"], nodes[2])
    arrays |= compress.compress(transfers, nodes, dipoles) | {"conductivities": CONDUCTIVITIES}
    np.savez(TARGET, allow_pickle=False, **arrays)
    print(f"Wrote {TARGET.name}, {TARGET.stat().st_size / 1e6:.1f} MB")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]))
