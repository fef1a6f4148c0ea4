"""From what an input says about itself to its electrodes and a head model."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from rtinv.base.shared_cache import shared
from rtinv.config.schema import Config
from rtinv.errors import InputError, listed
from rtinv.head.labels import label_key
from rtinv.head.model import MAX_CHANNELS, HeadModel
from rtinv.inputs import channels, units
from rtinv.inputs.stream import Channel, Description
from rtinv.inverse import imported
from rtinv.inverse.whitening import checked_projectors
from rtinv.pipeline.model.anatomy import Anatomy, find_anatomy
from rtinv.signal.reference import Reference

MAX_SFREQ = 100_000.0


@dataclass(frozen=True)
class Plan:
    """An input as it was understood, under a config."""

    config: Config
    description: Description
    layout: channels.Layout
    eeg_channels: list[Channel]
    anatomy: Anatomy
    file_options: dict[str, Any]  # from an inverse operator or a noise covariance

    def scaling(self, probe: np.ndarray) -> units.Scaling:
        """Settle the unit on some samples of all channels."""
        about, given = self.description, self.config.input.unit
        eeg = probe[:, self.layout.columns]
        return units.resolve(about.name, self.eeg_channels, eeg, given, about.integer)

    def factors(self, scaling: units.Scaling) -> np.ndarray:
        """To volts: for each electrode, and then for each EOG channel, which follows their unit."""
        common = np.median(scaling.factors / [channel.scale for channel in self.eeg_channels])
        as_declared = self.config.input.unit is None and not scaling.doubtful
        factors = list(scaling.factors)
        for channel in (self.description.channels[column] for column in self.layout.eog):
            declared = units.volts_per(channel.unit) if as_declared else None
            factors.append(channel.scale * (declared or common))
        return np.array(factors)

    @property
    def cleans(self) -> bool:
        """By default, not for a user who gives the EEG's noise as it is, or wants it unfiltered."""
        if self.config.signal.clean is None:
            return self.options().get("noise_cov") is None and any(self.config.signal.band)
        return self.config.signal.clean

    def reference(self) -> Reference | None:
        """With cleaning off, a reference of zeros counts as flat."""
        return Reference(self.layout.names, self.head.electrodes) if self.cleans else None

    def notes(self, scaling: units.Scaling) -> list[str]:
        """What the user should hear of how the input was understood."""
        if scaling.doubtful:
            return [*self.layout.notes, scaling.reason]
        return list(self.layout.notes)

    def options(self) -> dict[str, Any]:
        """The options of the inverse method."""
        options = self.file_options | self.config.options
        if "bads" in options:  # one that the input has left out already is no electrode here
            gone = set(map(label_key, self.layout.ignored)) - set(map(label_key, self.layout.names))
            options["bads"] = tuple(name for name in options["bads"] if label_key(name) not in gone)
        applied, given = (
            each.get("projectors") for each in (self.file_options, self.config.options)
        )
        if applied is not None and given is not None:
            options["projectors"] = np.vstack(
                [applied, checked_projectors(given, applied.shape[1])]
            )
        return options

    @cached_property
    def head(self) -> HeadModel:
        anatomy, settings = self.anatomy, self.config.head.model_dump(mode="json")
        own = anatomy.own_head and vars(anatomy.own_head)
        return shared(
            self._head, settings, self.layout.names, anatomy.positions, anatomy.regions, own
        )

    def _head(self) -> HeadModel:
        settings, anatomy, names = self.config.head, self.anatomy, self.layout.names
        if anatomy.own_head is not None:
            head = anatomy.own_head.pick(names)
            return head.oriented(settings.orientation or head.orientation)
        head = HeadModel.template(
            names,
            settings.sources,
            orientation=settings.orientation or "free",
            skull_conductivity=settings.skull_conductivity,
            electrodes=[anatomy.positions[name] for name in names] if anatomy.positions else None,
        )
        return replace(head, **anatomy.regions) if anatomy.regions else head


def plan_session(description: Description, config: Config) -> Plan:
    _check_limits(description)
    description = replace(description, channels=tuple(c.restored() for c in description.channels))
    given = list(description.channels)
    if config.input.channels:
        given = channels.relabel(description, config.input.channels)
    anatomy = find_anatomy(description, given, config)
    _refuse_overruled(config, anatomy)
    path = config.head.noise_cov
    covariance = imported.read_covariance(path) if path else None
    # Channels may be named as they came, or by the electrodes that they were matched to.
    pairs = list(zip(given, anatomy.channels, strict=True))
    labels = {label_key(c.label): new.label for old, new in pairs for c in (new, old)}
    bads = [labels[k] for k in map(label_key, covariance.bads if covariance else []) if k in labels]
    exclude = [labels.get(label_key(label), label) for label in config.input.exclude]
    known = {label_key(name): name for name in anatomy.electrodes}
    own_head = anatomy.own_head is not None
    layout = channels.choose(description.name, anatomy.channels, known, exclude + bads, own_head)
    options, notes = _inverse_options(anatomy, config.method, layout.names)
    if path and covariance:
        own = [given[column].label for column in layout.columns]
        options["noise_cov"] = imported.covariance_for(covariance, path.name, layout.names, own)
        if covariance.ch_names is None:
            notes.append(f'"{path.name}" has no labels, and is taken in the electrodes\' order.')
        if bads:
            notes.append(f'Left out because "{path.name}" marks them as bad: {listed(bads)}.')
    if anatomy.inverse is None and len(applied := _applied_projectors(description, layout)):
        options["projectors"] = applied
        notes.append(f"The lead field gets the projectors that the EEG has had: {len(applied)}.")
    layout = replace(layout, notes=anatomy.notes + layout.notes + notes)
    eeg = [anatomy.channels[column] for column in layout.columns]
    if (model := anatomy.own_head) is not None:
        anatomy = replace(anatomy, own_head=shared(lambda: model, vars(model)))
    return Plan(config, description, layout, eeg, anatomy, options)


def _applied_projectors(description: Description, layout: channels.Layout) -> np.ndarray:
    """`(k, electrodes)`, without those of other sensors."""
    labels = [description.channels[column].label for column in layout.columns]
    patterns = [[each.get(label, 0.0) for label in labels] for each in description.projectors]
    return np.array([pattern for pattern in patterns if any(pattern)])


def _inverse_options(
    anatomy: Anatomy, method: str, names: list[str]
) -> tuple[dict[str, Any], list[str]]:
    if anatomy.inverse is None:
        return {}, []
    notes = []
    if absent := [name for name in anatomy.electrodes if name not in names]:
        notes.append(f"The inverse operator was computed again without {listed(absent)}.")
    if method not in imported.PRIOR_METHODS:
        notes.append(f"{method} uses the inverse operator's lead field and noise, not its prior.")
    picks = [anatomy.electrodes.index(name) for name in names]
    return imported.inverse_options(anatomy.inverse, method, picks), notes


def _refuse_overruled(config: Config, anatomy: Anatomy) -> None:
    if config.head.noise_cov and "noise_cov" in config.options:
        raise InputError("head.noise_cov and inverse.noise_cov are both set. Remove one.")
    if anatomy.inverse is None:
        return
    own = ["noise_cov", "projectors"]
    if config.method in imported.PRIOR_METHODS:
        own.append("depth")
    clashes = [f"inverse.{key}" for key in own if key in config.options]
    if config.head.noise_cov:
        clashes.append("head.noise_cov")
    if clashes:
        raise InputError(
            f"The inverse operator in head.file already settles {clashes[0]}. Remove that "
            "setting, or give the forward solution."
        )


def _check_limits(description: Description) -> None:
    name, count, sfreq = description.name, len(description.channels), description.sfreq
    if count > MAX_CHANNELS:
        raise InputError(f'"{name}" has {count} channels, and the limit is {MAX_CHANNELS}.')
    if not sfreq <= MAX_SFREQ:
        raise InputError(f'"{name}" has a rate of {sfreq:g} Hz, and the limit is {MAX_SFREQ:g}.')
