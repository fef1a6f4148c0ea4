"""Users' own regions: FreeSurfer annotations, and vectors of region numbers."""

import re
from pathlib import Path

import numpy as np

from rtinv.errors import InputError, listed
from rtinv.head.variables import Variables, is_array_file, reading

# Each of fsaverage's grids starts with the vertices of the coarser ones.
FSAVERAGE_SIZES = (642, 2562, 10242, 40962, 163842)

_NO_REGION = re.compile(r"unknown|\?\?\?|medial.?wall|corpus.?callosum|^background$", re.IGNORECASE)
_SIDES = (("lh", "rh"), ("LH", "RH"), ("left", "right"), ("hemi-L", "hemi-R"))


def read_regions(
    path: Path, n_sources: int, vertices: np.ndarray | None, sizes: tuple[int, ...] | None
) -> tuple[list[str], np.ndarray]:
    """Region names, and each source's place among them or -1.

    `vertices` is as in `HeadModel`. `sizes` counts each hemisphere's vertices, if that is known.
    """
    if is_array_file(path):
        numbers = read_mapping(path, n_sources)
        names = [f"region-{number}" for number in np.unique(numbers[numbers >= 0])]
        return names, _places([f"region-{number}" for number in numbers], names)
    files = _hemispheres(path)
    if vertices is None:
        raise InputError(
            "This head model has no FreeSurfer vertex numbers, so an .annot cannot be laid on it. "
            "Set head.regions to a .mat or .npy file with a region number for each source."
        )
    found = np.full(n_sources, "", object)
    for side, file in enumerate(files):
        labels, own = _annotation(file, ("lh", "rh")[side]), vertices[:, 0] == side
        size, needed = sizes[side] if sizes else None, vertices[own, 1].max(initial=0) + 1
        nested = size in FSAVERAGE_SIZES and len(labels) in FSAVERAGE_SIZES
        if len(labels) < needed or not (nested or size in (None, len(labels))):
            raise InputError(
                f'"{file.name}" labels {len(labels)} vertices, and the head model\'s hemisphere '
                f"has {size or f'at least {needed}'}. Use an annotation of the same subject, which "
                "for the template is fsaverage5 or fsaverage."
            )
        found[own] = labels[vertices[own, 1]]
    names = sorted(set(found) - {""}, key=lambda name: (name[-2:], name))
    if not names:
        raise InputError(f'"{path.name}" gives no source a region. Choose another annotation.')
    return names, _places(found.tolist(), names)


def read_mapping(path: Path, count: int) -> np.ndarray:
    variables = Variables(path, "region mapping")
    numbers = variables.array("rm regionmapping regionindex regions mapping", or_only=(1,))
    if numbers is None or not (np.abs(numbers) < 1e9).all() or (numbers % 1).any():
        raise InputError(
            f'"{path.name}" holds no regions: it has {variables}. Set head.regions to an .annot '
            "file, or to a vector of region numbers."
        )
    if numbers.size != count:
        raise InputError(
            f'"{path.name}" maps {numbers.size} positions to regions, and the head model has '
            f"{count}. Use the mapping that was made for this model."
        )
    return numbers.ravel().astype(int)


def _places(regions: list[str], names: list[str]) -> np.ndarray:
    places = {name: place for place, name in enumerate(names)}
    return np.array([places.get(name, -1) for name in regions])


def _hemispheres(path: Path) -> tuple[Path, Path]:
    if path.is_dir():
        pairs = sorted({pair for file in path.glob("*.annot") if (pair := _pair(file))})
        if len(pairs) != 1:
            names = f": {listed(pair[0].name for pair in pairs)}" if pairs else ""
            raise InputError(
                f'"{path}" holds {len(pairs)} annotations{names}. Set head.regions to one '
                "lh.NAME.annot file."
            )
        return pairs[0]
    if path.suffix.lower() != ".annot" or not (pair := _pair(path)):
        raise InputError(
            f'"{path}" is not a FreeSurfer annotation of a named hemisphere. Set head.regions to '
            "lh.NAME.annot, with rh.NAME.annot beside it."
        )
    if path.exists() and (absent := [file for file in pair if not file.exists()]):
        raise InputError(f'The other hemisphere, "{absent[0]}", is missing. Put it there.')
    return pair


def _pair(path: Path) -> tuple[Path, Path] | None:
    for left, right in _SIDES:
        pattern = re.compile(rf"(?<![A-Za-z])({left}|{right})(?![A-Za-z])")
        if pattern.search(path.name):
            first, second = (path.with_name(pattern.sub(s, path.name, 1)) for s in (left, right))
            return first, second
    return None


def _annotation(path: Path, side: str) -> np.ndarray:
    """Each vertex's region name, or "" for none."""
    from nibabel.freesurfer import read_annot

    with reading(path, "FreeSurfer annotation"):
        with path.open("rb") as file:
            if not 0 < 8 * int.from_bytes(file.read(4)) < path.stat().st_size:
                raise ValueError("its size does not match its count of vertices")
        colours, table, names = read_annot(path, orig_ids=True)
        codes = table[:, 4] if len(table) == len(names) else table[table[:, 4] > 0, 4]
        regions = {}
        for code, raw in zip(codes.tolist(), names, strict=True):
            name = raw.decode(errors="replace").strip()
            regions[code] = "" if _NO_REGION.search(name) else f"{name}-{side}"
    return np.array([regions.get(code, "") for code in colours.tolist()], object)
