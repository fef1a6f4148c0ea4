"""MNE-Python's own forward solution on the template's surfaces, which the tests compare with.

One BEM solve takes minutes, so a sample of it is stored: python -m tools.template.oracle OUT.npz
"""

import sys

import mne
import numpy as np

import rtinv
from rtinv.head import fsaverage
from tools.template import bem

SKULL = 0.0139  # S/m, between the template's stored conductivities


def main(path: str) -> None:
    names = list(fsaverage.standard_electrodes())
    head = rtinv.HeadModel.template(names, 20484)
    sources = np.arange(0, 20484, 137)
    assert head.electrodes is not None
    assert head.normals is not None
    info = mne.create_info(names, 1000, "eeg")
    places = dict(zip(names, head.electrodes, strict=True))
    info.set_montage(mne.channels.make_dig_montage(places, coord_frame="head"))
    points = {"rr": head.positions[sources], "nn": head.normals[sources]}
    solution = bem.solve(fsaverage.part("bem_nodes"), fsaverage.part("bem_triangles"), SKULL)
    space, same = mne.setup_volume_source_space(pos=points), mne.Transform("head", "mri")
    forward = mne.make_forward_solution(info, same, space, solution, meg=False)
    leadfield = forward["sol"]["data"].reshape(len(names), -1, 3).astype(np.float32)
    np.savez_compressed(path, leadfield=leadfield, channels=names, sources=sources, skull=SKULL)


if __name__ == "__main__":
    main(sys.argv[1])
