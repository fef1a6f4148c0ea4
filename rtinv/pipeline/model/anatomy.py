"""Where a session's electrodes and sources are: on the template or in the user's own model."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rtinv.config.schema import Config, HeadSettings
from rtinv.errors import InputError, listed
from rtinv.head import fsaverage
from rtinv.head.electrodes.files import open_montage
from rtinv.head.electrodes.fit import fit
from rtinv.head.electrodes.montage import Montage, make_montage
from rtinv.head.files import read_head
from rtinv.head.labels import label_key
from rtinv.head.model import HeadModel, head_from
from rtinv.head.regions import read_regions
from rtinv.inputs.channel_numbers import BIOSEMI_CAP, candidates, wire
from rtinv.inputs.channels import is_biosemi_numbering
from rtinv.inputs.stream import Channel, Description

_TEMPLATE_VERTICES = (10242, 10242)


@dataclass(frozen=True)
class Anatomy:
    channels: list[Channel]  # the input's, under their electrodes' names
    electrodes: list[str]  # all that can be used
    notes: list[str] = field(default_factory=list)
    positions: dict[str, np.ndarray] | None = None  # on the template, if not the standard ones
    regions: dict[str, Any] = field(default_factory=dict)  # fields of the template to replace
    own_head: HeadModel | None = None
    inverse: Any = None  # the MNE operator that `own_head` came from


def find_anatomy(description: Description, channels: list[Channel], config: Config) -> Anatomy:
    settings, montage = config.head, config.input.montage
    if settings.file is not None:
        return _own(description.name, channels, settings, montage)
    for key in ("positions", "electrodes"):
        if getattr(settings, key) is not None:
            raise InputError(
                f"head.{key} describes a lead field in head.file, which is not set. For "
                "electrodes on the template, use --montage."
            )
    anatomy = _on_template(description, channels, montage)
    if settings.regions is None:
        return anatomy
    count = settings.sources
    vertices = np.stack(np.divmod(np.arange(count), count // 2), axis=1)
    names, index = read_regions(settings.regions, count, vertices, _TEMPLATE_VERTICES)
    return replace(anatomy, regions={"region_names": names, "region_index": index})


def _on_template(description: Description, channels: list[Channel], given: str | None) -> Anatomy:
    name, notes = description.name, []
    if given is None:
        standard = list(fsaverage.standard_electrodes())
        keys = list(candidates(channels).values())
        if keys and not any(keys) and any(channel.label for channel in channels):
            raise InputError(
                f'"{name}" has {len(keys)} EEG channels and no labels for them, so its electrodes '
                "cannot be placed. Name them with --channels Fp1,Fp2,... or use a --device preset "
                "for the default wiring."
            )
        sockets = is_biosemi_numbering(keys)
        placed = [label for label, point in description.positions.items() if np.any(point)]
        if (not sockets and _most(keys, standard)) or not _most(keys, placed):
            if sockets:
                raise InputError(
                    f'"{name}" is labelled by BioSemi sockets (A1, A2, ...), not electrodes, so '
                    "name the cap with --montage biosemi64 or --device biosemi64 (or 16, 32, 128, "
                    "160, 256)."
                )
            return Anatomy(channels, standard)
        notes.append(f'The labels of "{name}" are not 10-05, so its own positions are used.')
    recorded = given is None or given.strip().lower() == "recording"
    montage = _recorded(description) if recorded else open_montage(str(given))
    fitted = fit(montage)
    wiring = wire(name, channels, montage.name, montage.labels)
    _check_match(name, wiring.channels, montage.name, list(fitted.positions))
    notes += fitted.notes + wiring.notes
    return Anatomy(wiring.channels, list(fitted.positions), notes, fitted.positions)


def _check_match(name: str, channels: list[Channel], source: str, electrodes: list[str]) -> None:
    known = {label_key(label) for label in electrodes}
    keys = candidates(channels)
    absent = [p for p, key in keys.items() if not known & {key, label_key(key.partition("-")[0])}]
    if len(absent) > len(keys) / 2:
        raise InputError(
            f'Most channels of "{name}" ({listed((channels[p].label for p in absent), 4)}) are not '
            f'in "{source}", which has {listed(electrodes, 4)}. Choose the file or cap that '
            "belongs to this input, or name the channels with --channels."
        )


def _most(keys: Sequence[str], labels: Sequence[str]) -> bool:
    known = {label_key(label) for label in labels}
    return sum(key in known for key in keys) > len(keys) / 2


def _recorded(description: Description) -> Montage:
    if not description.positions:
        raise InputError(
            f'"{description.name}" holds no electrode positions. Give --montage a file or a '
            "cap's name, or leave it out for 10-05 labels."
        )
    return make_montage(description.name, description.positions.items())


def _own(name: str, channels: list[Channel], settings: HeadSettings, cap: str | None) -> Anatomy:
    assert settings.file is not None
    unused = [
        f"head.{k}" for k in ("sources", "skull_conductivity") if k in settings.model_fields_set
    ]
    if cap is not None and not BIOSEMI_CAP.fullmatch(cap):
        unused.append("--montage")
    if unused:
        raise InputError(
            f"{unused[0]} applies to the template, and would have no effect on the model in "
            "head.file. Remove one of the two."
        )
    beside = {key: getattr(settings, key) for key in ("positions", "electrodes", "regions")}
    file = read_head(settings.file, beside)
    head, notes = head_from(file.fields, settings.file), list(file.notes)
    if file.inverse is not None and settings.orientation not in (None, head.orientation):
        raise InputError("An inverse operator brings its own orientation. Remove head.orientation.")
    if file.patches:
        head = head.with_regions([f"patch-{place}" for place in range(head.n_sources)])
    elif settings.regions is not None:
        sizes = _TEMPLATE_VERTICES if head.frame == "mni" else file.sizes
        names, index = read_regions(settings.regions, head.n_sources, head.vertices, sizes)
        head = replace(head, region_names=names, region_index=index)
        if sizes is None and head.vertices is not None:
            notes.append("The annotation is taken to be of the saved model's subject.")
    if cap is not None:  # only to name the sockets
        channels, said = wire(name, channels, cap, open_montage(cap).labels)
        notes += said
    channels, said = wire(name, channels, settings.file.name, head.channels)
    _check_match(name, channels, settings.file.name, head.channels)
    return Anatomy(channels, head.channels, notes + said, own_head=head, inverse=file.inverse)
