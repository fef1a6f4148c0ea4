"""Make a head model of one person, from their FreeSurfer subject and digitised electrodes.

python examples/head_from_mri.py SUBJECTS_DIR SUBJECT INFO.fif TRANS.fif OUT_FOLDER
"""

import argparse
from dataclasses import replace
from pathlib import Path

import mne
import numpy as np

import rtinv

SKULLS = (0.003, 0.006, 0.012, 0.024)  # S/m


def regions(forward: mne.Forward, subject: str, subjects: Path) -> tuple[list[str], np.ndarray]:
    """FreeSurfer's atlas: the regions' names, and each source's region or -1."""
    vertices = np.concatenate([space["vertno"] for space in forward["src"]])
    sides = np.repeat(["lh", "rh"], [space["nuse"] for space in forward["src"]])
    names: list[str] = []
    index = np.full(forward["nsource"], -1)
    for label in mne.read_labels_from_annot(subject, "aparc", subjects_dir=subjects):
        inside = np.isin(vertices, label.vertices) & (sides == label.hemi)
        if inside.any() and not label.name.startswith("unknown"):
            index[inside] = len(names)
            names.append(label.name)
    return names, index


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("subjects", "subject", "info", "trans", "out"):
        parser.add_argument(name, type=str if name == "subject" else Path)
    parser.add_argument("--spacing", default="oct6", help="of the sources")
    parser.add_argument("--ico", type=int, default=4, help="of the BEM; 0 keeps the surfaces")
    asked = parser.parse_args()
    subject, subjects = asked.subject, asked.subjects
    asked.out.mkdir(parents=True, exist_ok=True)

    info = mne.io.read_info(asked.info)
    cortex = mne.setup_source_space(subject, asked.spacing, subjects_dir=subjects, add_dist=False)
    for skull in SKULLS:
        layers = mne.make_bem_model(subject, asked.ico or None, (0.3, skull, 0.3), subjects)
        bem = mne.make_bem_solution(layers)
        forward = mne.make_forward_solution(info, asked.trans, cortex, bem, meg=False, mindist=3)
        names, index = regions(forward, subject, subjects)
        head = rtinv.HeadModel.from_mne(forward)
        head = replace(head, region_names=names, region_index=index, skull_conductivity=skull)
        head.save(asked.out / f"skull-{skull}.npz")

    files = ", ".join(f'"skull-{skull}.npz"' for skull in SKULLS)
    (asked.out / "session.toml").write_text(
        f'[head]\nfile = "skull-0.006.npz"\n\n'
        f"[plugins.conductivity]\nleadfields = [{files}]\nconductivities = {list(SKULLS)}\n"
    )


if __name__ == "__main__":
    main()
