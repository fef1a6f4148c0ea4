"""A calibration: what one baseline says about the electrodes, the noise and the brain at rest."""

import io
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path

import numpy as np

from rtinv.base import storage
from rtinv.base.packing import pack, unpack
from rtinv.errors import InputError, listed
from rtinv.head.labels import label_key

FORMAT_VERSION = 1
_MOVED = 0.005  # m; an electrode further from its calibrated place is another montage


@dataclass(frozen=True, eq=False, kw_only=True)
class Calibration:
    """Arrays follow `channels`, and hold zeros for the bad ones. All is in volts, filtered.

    Attributes
    ----------
    sensor_noise : array, (channels,)
        The variance that belongs to each electrode alone.
    covariance : array, (channels, channels)
        Everything in the baseline, brain activity included; average reference, shrunk.
    snr : float
        The baseline's amplitude over the sensor noise, which sets the regularisation.
    projectors : array, (k, channels)
        Blink patterns.
    baseline : array, (samples, channels)
        The EEG itself, for the methods and plugins that fit their own statistics. A server's
        state folder keeps none of it.
    """

    channels: list[str]
    electrodes: np.ndarray | None = None
    sfreq: float
    band: list[float]
    bads: dict[str, str]
    sensor_noise: np.ndarray
    covariance: np.ndarray
    shrinkage: float
    snr: float
    projectors: np.ndarray
    baseline: np.ndarray

    def save(self, path: Path) -> None:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        storage.save_fields(path, "calibration", FORMAT_VERSION, values)

    @classmethod
    def load(cls, path: Path) -> "Calibration":
        meta, arrays = storage.load(path, "calibration", FORMAT_VERSION)
        del meta["version"]
        try:
            loaded = cls(**meta, **arrays)  # type: ignore[arg-type]
            return loaded._reordered(list(range(len(loaded.channels))), loaded.channels)
        except (TypeError, IndexError):
            raise InputError(f'The calibration "{path}" is damaged. Calibrate again.') from None

    def packed(self, with_eeg: bool = True) -> bytes:
        values = vars(self if with_eeg else replace(self, baseline=self.baseline[:0]))
        return b"".join(pack([FORMAT_VERSION, values]))

    @classmethod
    def unpacked(cls, content: bytes) -> "Calibration":
        try:
            version, values = unpack(io.BytesIO(content))
            if version <= FORMAT_VERSION:
                loaded = cls(**values)
                return loaded._reordered(list(range(len(loaded.channels))), loaded.channels)
        except (TypeError, IndexError, ValueError, EOFError, MemoryError, OverflowError):
            pass
        raise InputError("A stored calibration is damaged, or from a newer rtinv. Calibrate again.")

    def matched(
        self,
        channels: Sequence[str],
        electrodes: np.ndarray | None,
        sfreq: float,
        band: Sequence[float],
    ) -> "Calibration":
        """The calibration in this order of channels, if it was made under these conditions."""
        again = "Calibrate again with `rtinv calibrate`"
        places = {label_key(name): place for place, name in enumerate(self.channels)}
        keys = [label_key(name) for name in channels]
        if set(keys) != set(places):
            extra = [name for name in channels if label_key(name) not in places]
            absent = [name for name in self.channels if label_key(name) not in keys]
            difference = f"lacks {listed(extra)}" if extra else f"also has {listed(absent)}"
            raise InputError(f"The calibration is from another montage: it {difference}. {again}.")
        if abs(sfreq / self.sfreq - 1) > 1e-3:
            raise InputError(
                f"The calibration is for a rate of {self.sfreq:g} Hz, not {sfreq:g} Hz. {again}."
            )
        if list(band) != list(self.band):
            low, high = self.band
            raise InputError(
                f"The calibration is for the band {low:g}–{high:g} Hz, not {band[0]:g}–{band[1]:g} "
                f"Hz. {again}, or use --band {low:g} {high:g}."
            )
        matched = self._reordered([places[key] for key in keys], list(channels))
        if electrodes is not None and matched.electrodes is not None:
            moved = np.linalg.norm(matched.electrodes - electrodes, axis=1)
            if moved.max() > _MOVED:
                raise InputError(
                    f"The calibration is from another montage: {channels[moved.argmax()]} was "
                    f"{moved.max() * 1000:.0f} mm away. {again}, or use the same --montage."
                )
        return matched

    def _reordered(self, order: list[int], names: list[str]) -> "Calibration":
        spelled = {self.channels[place]: name for place, name in zip(order, names, strict=True)}
        return replace(
            self,
            channels=names,
            electrodes=None if self.electrodes is None else self.electrodes[order],
            bads={spelled[name]: self.bads[name] for name in spelled if name in self.bads},
            sensor_noise=self.sensor_noise[order],
            covariance=self.covariance[np.ix_(order, order)],
            projectors=self.projectors[:, order],
            baseline=self.baseline[:, order],
        )
