"""From names and spheres to sources, and from sources to small matrices on the modes."""

import difflib
from collections.abc import Sequence

import numpy as np

import rtinv
from rtinv_feedback.protocol import Sphere

# Groups of the regions of Desikan et al. (2006). They only approximate functional networks.
NETWORKS = {
    "occipital": "lateraloccipital cuneus pericalcarine lingual",
    "sensorimotor": "precentral postcentral paracentral",
    "frontal": "superiorfrontal rostralmiddlefrontal caudalmiddlefrontal parsopercularis "
    "parstriangularis parsorbitalis lateralorbitofrontal medialorbitofrontal frontalpole",
    "dorsolateral-prefrontal": "rostralmiddlefrontal caudalmiddlefrontal",
    "parietal": "superiorparietal inferiorparietal supramarginal precuneus",
    "temporal": "superiortemporal middletemporal inferiortemporal bankssts fusiform "
    "transversetemporal entorhinal temporalpole parahippocampal",
    "auditory": "transversetemporal superiortemporal",
    "default-mode": "medialorbitofrontal rostralanteriorcingulate posteriorcingulate "
    "isthmuscingulate precuneus inferiorparietal parahippocampal",
    "salience": "insula caudalanteriorcingulate",
}
_SIDES = ("-lh", "-rh")


def select(operator: rtinv.Operator, places: Sequence[str | Sphere]) -> np.ndarray:
    """The columns of the operator's map that lie in any of the places."""
    chosen = np.zeros(len(operator.sources), bool)
    for place in places:
        chosen |= _named(operator, place) if isinstance(place, str) else _within(operator, place)
    return np.flatnonzero(chosen)


def sides(
    operator: rtinv.Operator, places: Sequence[str | Sphere]
) -> tuple[np.ndarray, np.ndarray]:
    """The left and the right columns. A sphere is mirrored in the midline."""
    head = operator.head
    mirrored = [
        Sphere(mni=(-place.mni[0], *place.mni[1:]), radius=place.radius)
        for place in places
        if isinstance(place, Sphere)
    ]
    members = select(operator, [*places, *mirrored])
    if head.vertices is not None:
        right = head.vertices[operator.sources[members], 0] == 1
    elif head.frame != "unknown":
        right = operator.positions[members, 0] > 0
    else:
        raise rtinv.InputError(
            "this head model does not tell left from right. Use another measure than asymmetry."
        )
    if right.all() or not right.any():
        raise rtinv.InputError(
            "asymmetry needs sources in both hemispheres. Name the regions without -lh or -rh."
        )
    return members[~right], members[right]


def power_form(operator: rtinv.Operator, members: np.ndarray) -> np.ndarray:
    """`(modes, modes)`: the sources' mean squared length as a quadratic form of the modes."""
    rows = operator.expansion[members].reshape(-1, operator.rank)
    return np.asarray(rows.T @ rows / len(members))


def signed_row(operator: rtinv.Operator, members: np.ndarray) -> np.ndarray:
    """`(modes,)`: one signed time course, by the same rule as the kind `regions`."""
    blocks, normals = operator.expansion[members], operator.head.normals
    if normals is None:
        rows = blocks.reshape(-1, operator.rank)
        axis = np.linalg.svd(rows, full_matrices=False)[0][:, 0]
        return np.asarray(axis @ rows * (1 if axis.sum() >= 0 else -1) / np.sqrt(len(members)))
    normals = normals[operator.sources[members]]
    along = normals @ np.linalg.svd(normals, full_matrices=False)[2][0]
    flip = np.sign(along) * (1 if along.mean() >= 0 else -1)
    rows = np.einsum("sx,sxr->sr", normals, blocks) if blocks.shape[1] == 3 else blocks[:, 0]
    return np.asarray(flip @ rows / len(members))


def label(place: str | Sphere) -> str:
    if isinstance(place, str):
        return place
    return "mni({:g} {:g} {:g} r {:g})".format(*place.mni, place.radius)


def _key(name: str) -> str:
    return name.strip().casefold().replace(" ", "-").replace("_", "-")


def _catalogue(names: Sequence[str]) -> dict[str, list[int]]:
    """The regions behind each name. The atlas's own names win over the built-in networks."""
    known: dict[str, list[int]] = {}
    for number, name in enumerate(names):
        known.setdefault(name, []).append(number)
        if name.endswith(_SIDES):
            known.setdefault(name[:-3], []).append(number)
    for network, parts in NETWORKS.items():
        for side in ("", *_SIDES):
            if all(part + side in known for part in parts.split()):
                numbers = [number for part in parts.split() for number in known[part + side]]
                known.setdefault(network + side, numbers)
    return known


def _named(operator: rtinv.Operator, name: str) -> np.ndarray:
    known = _catalogue(operator.regions.names)
    spelled = {_key(other): other for other in reversed(known)}
    if _key(name) not in spelled:
        if near := difflib.get_close_matches(_key(name), spelled, n=1):
            hint = f'Did you mean "{spelled[near[0]]}"?'
        elif known:
            hint = f"Choose from: {', '.join([n for n in known if not n.endswith(_SIDES)][:50])}."
        else:
            hint = "This head model has no regions: set head.regions."
        raise rtinv.InputError(f'there is no region or network "{name}". {hint}')
    chosen = np.isin(operator.regions.index, known.get(name) or known[spelled[_key(name)]])
    if not chosen.any():
        raise rtinv.InputError(f'no source lies in "{name}". Image more sources, or name another.')
    return chosen


def _within(operator: rtinv.Operator, sphere: Sphere) -> np.ndarray:
    if operator.head.frame != "mni":
        raise rtinv.InputError(
            f'a sphere needs MNI positions, and this head model\'s are "{operator.head.frame}". '
            "Name a region."
        )
    distance = np.linalg.norm(operator.positions - sphere.mni, axis=1)
    if distance.min() > sphere.radius:
        raise rtinv.InputError(
            f"no source lies in {label(sphere)}: the nearest is {distance.min():.4f} m from its "
            "centre. Move it, or widen its radius."
        )
    return np.asarray(distance <= sphere.radius)
