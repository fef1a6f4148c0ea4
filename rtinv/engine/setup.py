"""From what an input says about itself to its electrodes and a head model."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rtinv.engine.config import Config
from rtinv.errors import InputError
from rtinv.head import fsaverage
from rtinv.head.labels import label_key
from rtinv.head.model import MAX_CHANNELS, HeadModel
from rtinv.inputs import channels, units
from rtinv.inputs.stream import Channel, Description

MAX_SFREQ = 100_000.0


@dataclass(frozen=True)
class Setup:
    """An input as it was understood."""

    config: Config
    description: Description
    layout: channels.Layout
    eeg_channels: list[Channel]
    own_head: HeadModel | None

    def scaling(self, probe: np.ndarray) -> units.Scaling:
        """Settle the unit on some samples of all channels."""
        about = self.description
        eeg = probe[:, self.layout.columns]
        given = self.config.input.unit
        return units.resolve(about.name, self.eeg_channels, eeg, given, about.integer)

    def options(self) -> dict[str, Any]:
        """The options of the inverse method."""
        return self.config.options

    def head(self) -> HeadModel:
        settings = self.config.head
        if self.own_head is not None:
            head = self.own_head.pick(self.layout.names)
            return head.oriented(settings.orientation or head.orientation)
        return HeadModel.template(
            self.layout.names,
            settings.sources,
            orientation=settings.orientation or "free",
            skull_conductivity=settings.skull_conductivity,
        )


def understand(description: Description, config: Config) -> Setup:
    _check_limits(description)
    own_head = None if config.head.file is None else HeadModel.load(config.head.file)
    names = own_head.channels if own_head else fsaverage.standard_electrodes()
    labelled = list(description.channels)
    if config.input.channels:
        labelled = channels.relabel(description, config.input.channels)
    known = {label_key(name): name for name in names}
    layout = channels.choose(description.name, labelled, known, config.input.exclude)
    return Setup(config, description, layout, [labelled[c] for c in layout.columns], own_head)


def _check_limits(description: Description) -> None:
    name, count, sfreq = description.name, len(description.channels), description.sfreq
    if count > MAX_CHANNELS:
        raise InputError(f'"{name}" has {count} channels, and the limit is {MAX_CHANNELS}.')
    if not sfreq <= MAX_SFREQ:
        raise InputError(f'"{name}" has a rate of {sfreq:g} Hz, and the limit is {MAX_SFREQ:g}.')
