"""A head model: the lead field, and where its sources and electrodes are."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from rtinv.base import storage
from rtinv.errors import InputError, listed
from rtinv.head import fsaverage
from rtinv.head.files import FORMAT_VERSION, read_head
from rtinv.head.forward import forward_fields
from rtinv.head.labels import label_key

MAX_CHANNELS = 1024
MAX_SOURCES = 400_000

Orientation = Literal["free", "fixed"]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class HeadModel:
    """Make one with `template`, `from_mne`, `from_arrays` or `load`.

    Attributes
    ----------
    leadfield : array, (channels, sources) or (channels, sources, 3)
        V per A·m, for fixed or free orientation.
    positions : array, (sources, 3)
        Metres, in the coordinate `frame`: "mni", "head", "mri" or "unknown".
    channels : list of str
    electrodes : array, (channels, 3), or None
    normals : array, (sources, 3), or None
        Unit vectors out of the cortex.
    triangles : array, (triangles, 3), or None
        The cortical mesh, as indices of sources.
    region_names : list of str
    region_index : array, (sources,), or None
        Each source's place in `region_names`; -1 for none, as on the medial wall.
    vertices : array, (sources, 2), or None
        Hemisphere (0 left, 1 right) and FreeSurfer vertex number of each source.
    sensitivity : array, (sources,), or None
        For a fixed model made from a free one, that one's `squared_gain`.
    skull_conductivity : float or None
        S/m, for the template.
    """

    leadfield: np.ndarray
    positions: np.ndarray
    channels: list[str]
    electrodes: np.ndarray | None = None
    normals: np.ndarray | None = None
    triangles: np.ndarray | None = None
    region_names: list[str]
    region_index: np.ndarray | None = None
    vertices: np.ndarray | None = None
    sensitivity: np.ndarray | None = None
    skull_conductivity: float | None = None
    frame: str = "unknown"

    def __post_init__(self) -> None:
        _check(self)

    def __repr__(self) -> str:
        return f"<HeadModel {len(self.channels)} channels, {self.n_sources} {self.orientation}>"

    @property
    def n_sources(self) -> int:
        return int(self.leadfield.shape[1])

    @property
    def orientation(self) -> Orientation:
        return "free" if self.leadfield.ndim == 3 else "fixed"

    @classmethod
    def template(
        cls,
        channels: Sequence[str],
        n_sources: int = 5124,
        *,
        orientation: Orientation = "free",
        skull_conductivity: float = fsaverage.SKULL_CONDUCTIVITY,
        electrodes: ArrayLike | None = None,
    ) -> "HeadModel":
        """The fsaverage head: a three-layer BEM with Desikan-Killiany regions.

        Parameters
        ----------
        channels : list of str
            10-05 labels in any common spelling, or any labels if `electrodes` is given.
        n_sources : 1284, 5124 or 20484
        orientation : "free" or "fixed"
        skull_conductivity : float
            From 0.003 to 0.04 S/m.
        electrodes : array, (channels, 3)
            MNI positions in metres, in place of the standard ones.
        """
        channels = _channel_list(channels)
        positions = fsaverage.on_cortex("white", n_sources).astype(float)
        points = fsaverage.place(channels) if electrodes is None else np.asarray(electrodes, float)
        if points.shape != (len(channels), 3) or not np.abs(points).max() < 0.3:
            raise InputError(f"electrodes must be ({len(channels)}, 3) MNI positions in metres.")
        conductor = fsaverage.Conductor(points)
        per_side = n_sources // 2
        return cls(
            leadfield=conductor.on_grid(positions, skull_conductivity),
            positions=positions,
            channels=channels,
            electrodes=conductor.electrodes,
            normals=fsaverage.on_cortex("normals", n_sources).astype(float),
            triangles=fsaverage.triangles(n_sources),
            region_names=fsaverage.part("region_names").tolist(),
            region_index=fsaverage.on_cortex("labels", n_sources).astype(int),
            vertices=np.stack(np.divmod(np.arange(n_sources), per_side), axis=1),
            skull_conductivity=float(skull_conductivity),
            frame="mni",
        ).oriented(orientation)

    @classmethod
    def from_arrays(
        cls,
        leadfield: ArrayLike,
        positions: ArrayLike,
        channels: Sequence[str],
        *,
        normals: ArrayLike | None = None,
        triangles: ArrayLike | None = None,
        regions: Sequence[str] | None = None,
    ) -> "HeadModel":
        """A model from your own lead field. `regions` names each source's region, or is ""."""
        head = cls(
            leadfield=np.array(leadfield, float, order="C"),
            positions=np.array(positions, float),
            channels=_channel_list(channels),
            normals=None if normals is None else np.array(normals, float),
            triangles=None if triangles is None else np.array(triangles, np.int32),
            region_names=[],
        )
        return head if regions is None else head.with_regions(regions)

    @classmethod
    def from_mne(cls, forward: Any) -> "HeadModel":
        """The EEG part of an `mne.Forward`, in its own orientation and coordinate frame."""
        return cls(region_names=[], **forward_fields(forward))

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "HeadModel":
        """Read a saved model of any release, an MNE forward or inverse, or a lead field.

        A .mat or .npz lead field must hold its source positions and channel names too. Of an
        inverse operator, only the lead field is kept, less what its projectors removed.
        """
        return head_from(read_head(Path(path)).fields, Path(path))

    def save(self, path: str | PathLike[str]) -> None:
        """Write the model to exactly this path, as a versioned .npz file."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        storage.save_fields(Path(path), "head model", FORMAT_VERSION, values)

    def pick(self, channels: Sequence[str]) -> "HeadModel":
        """The model for these channels, in this order, matched by label."""
        rows = {label_key(name): row for row, name in enumerate(self.channels)}
        if missing := [name for name in channels if label_key(name) not in rows]:
            raise InputError(
                f"The head model has no channel {listed(missing)}. It has {listed(self.channels)}."
            )
        picks = [rows[label_key(name)] for name in channels]
        return replace(
            self,
            leadfield=self.leadfield[picks],
            channels=list(channels),
            electrodes=None if self.electrodes is None else self.electrodes[picks],
        )

    def oriented(self, orientation: Orientation) -> "HeadModel":
        """The model with free dipoles, or with dipoles fixed along the cortical normals."""
        if orientation == self.orientation:
            return self
        if orientation not in ("free", "fixed"):
            raise InputError(f'orientation must be "free" or "fixed", not {orientation!r}.')
        if orientation == "free":
            raise InputError('This lead field has fixed orientations. Use orientation "fixed".')
        if self.normals is None:
            raise InputError('This head model has no normals. Use orientation "free".')
        fixed = np.einsum("csx,sx->cs", self.leadfield, self.normals)
        return replace(self, leadfield=fixed, sensitivity=squared_gain(self.leadfield))

    def with_leadfield(
        self, leadfield: ArrayLike, skull_conductivity: float | None = None
    ) -> "HeadModel":
        """The same sources and electrodes under another forward model."""
        values = np.array(leadfield, float, order="C")
        same = self.sensitivity if values.shape == self.leadfield.shape else None
        return replace(
            self, leadfield=values, skull_conductivity=skull_conductivity, sensitivity=same
        )

    def with_regions(self, regions: Sequence[str]) -> "HeadModel":
        """The model with other regions: one name for each source, "" for none."""
        names = [str(name) for name in dict.fromkeys(regions) if name]
        places = {name: place for place, name in enumerate(names)}
        index = np.array([places.get(str(name), -1) for name in regions])
        return replace(self, region_names=names, region_index=index)


def head_from(values: dict[str, Any], path: Path) -> HeadModel:
    """The model with the fields that were read from a file."""
    try:
        checked: dict[str, Any] = values | {"channels": _channel_list(values["channels"])}
        return HeadModel(**checked)
    except InputError as error:
        raise InputError(f'Cannot use "{path}". {error}') from None
    except (TypeError, KeyError, AttributeError, ValueError):
        raise InputError(f'The head model "{path}" is damaged. Save it again.') from None


def squared_gain(leadfield: np.ndarray) -> np.ndarray:
    """The squared norm of each source's field, in its strongest orientation."""
    if leadfield.ndim == 2:
        return np.asarray(np.einsum("cs,cs->s", leadfield, leadfield))
    blocks = leadfield.transpose(1, 0, 2)
    return np.asarray(np.linalg.eigvalsh(blocks.mT @ blocks)[:, -1])


def _channel_list(channels: Sequence[str]) -> list[str]:
    if isinstance(channels, str) or not 0 < len(channels) <= MAX_CHANNELS:
        raise InputError(f"channels must be a list of 1 to {MAX_CHANNELS} labels.")
    return [str(name) for name in channels]


def _check(head: HeadModel) -> None:
    shape = head.leadfield.shape
    if len(shape) < 2 or shape[0] != len(head.channels) or shape[2:] not in ((), (3,)):
        raise InputError(
            f"The lead field has shape {shape}. For {len(head.channels)} channels it must be "
            f"({len(head.channels)}, sources) or ({len(head.channels)}, sources, 3)."
        )
    if not 0 < shape[1] <= MAX_SOURCES:
        raise InputError(f"The lead field has {shape[1]} sources; the limit is {MAX_SOURCES}.")
    expected = {"positions": (shape[1], 3), "normals": (shape[1], 3), "region_index": shape[1:2]}
    for name, wanted in expected.items():
        if (array := getattr(head, name)) is not None and array.shape != wanted:
            raise InputError(
                f"The lead field has {shape[1]} sources, so {name} must have shape {wanted}, "
                f"not {array.shape}."
            )
    if not (np.isfinite(head.leadfield).all() and np.isfinite(head.positions).all()):
        raise InputError(
            "The lead field or its positions hold NaN or infinity. Drop those sources."
        )
    if not head.leadfield.any():
        raise InputError("The lead field is all zeros.")
    mesh = head.triangles
    if mesh is not None and (mesh.shape[1:] != (3,) or mesh.min() < 0 or mesh.max() >= shape[1]):
        raise InputError("triangles must be (triangles, 3) indices of sources, counted from 0.")
    counts = Counter(label_key(name) for name in head.channels)
    if twice := [name for name in head.channels if counts[label_key(name)] > 1]:
        raise InputError(
            f"These labels name the same electrode: {listed(twice)}. Keep one of each."
        )
