"""A protocol's band and filters: standard ones at first, and then those for the person."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

import rtinv
from rtinv_feedback import places
from rtinv_feedback.fitted.spatial import Place, Spatial
from rtinv_feedback.fitted.spectrum import Grid, Rhythm
from rtinv_feedback.fitted.temporal import analytic_taps, mean_frequency, standard_power
from rtinv_feedback.protocol import Protocol

HINDSIGHT = 1.0  # s after which a trigger's true phase is known

_PEAK_REACH = 1.0  # Hz outside the band in which the person's peak may lie
_KEPT = 1e-3  # of the strongest component's power, in a place's sources


class NoRhythm(Exception):
    """The baseline lacks what a personal band or filter needs. The message says what."""


@dataclass(frozen=True, eq=False)
class Design:
    """Attributes
    ----------
    rows : array, (signals, channels or modes), or None
        On the electrodes if there is a `pattern`, and else on the modes. Without them, the
        measure is the plain one on all of the place's sources.
    taps, forecast, hindsight : complex arrays, or None
        For the value, for the time of a trigger, and for `HINDSIGHT` ago.
    """

    band: tuple[float, float]
    frequency: float = 0.0  # Hz, the mean in the band
    rows: np.ndarray | None = None
    pattern: np.ndarray | None = None
    electrode: int = 0  # at which the pattern is 1
    taps: np.ndarray | None = None
    forecast: np.ndarray | None = None
    hindsight: np.ndarray | None = None

    def signals(self, eeg: np.ndarray, modes: np.ndarray) -> np.ndarray:
        assert self.rows is not None
        return np.asarray((modes if self.pattern is None else eeg) @ self.rows.T)


def make_design(
    protocol: Protocol,
    operator: rtinv.Operator,
    context: rtinv.Context,
    baseline: Sequence[np.ndarray] = (),
) -> Design:
    """`baseline` has unbroken stretches of EEG. Without any, the design is the standard one."""
    if not protocol.fitted:
        return Design(protocol.band)
    grid, members = Grid(context), places.select(operator, protocol.regions)
    band, spatial = protocol.band, None
    rows = _components(places.power_form(operator, members))
    signals = [operator.modes(eeg) @ rows.T for eeg in baseline]
    if protocol.peak and baseline:
        band = _around_peak(grid, signals, band)
    if protocol.on_scalp:
        place = Place(operator, members)
        spatial = place.standard()
        if protocol.spatial == "personal" and baseline:
            spatial = _personal(protocol, place, grid, baseline, band)
        rows, signals = spatial.rows, [eeg @ spatial.rows.T for eeg in baseline]
    elif protocol.allowed_delay is None:
        return Design(band)

    power = grid.power(signals) if baseline else standard_power(grid, band)
    lag, delays = operator.lag / context.sfreq, {}
    if protocol.allowed_delay is not None:
        delays["taps"] = protocol.allowed_delay - protocol.seconds / 2 - lag
    if protocol.trigger:
        delays |= {"forecast": -protocol.trigger.lead - lag, "hindsight": HINDSIGHT}
    return Design(
        band,
        mean_frequency(grid, power, band),
        rows,
        spatial.pattern if spatial else None,
        spatial.electrode if spatial else 0,
        **{name: analytic_taps(grid, power, band, delay) for name, delay in delays.items()},
    )


def _components(form: np.ndarray) -> np.ndarray:
    """Few rows whose outputs' squares add up to the quadratic form."""
    values, axes = np.linalg.eigh(form)
    kept = values > _KEPT * values[-1]
    return np.asarray((axes[:, kept] * np.sqrt(values[kept])).T)


def _around_peak(
    grid: Grid, signals: Sequence[np.ndarray], band: tuple[float, float]
) -> tuple[float, float]:
    low, high = band
    searched = max(low - _PEAK_REACH, low / 2), high + _PEAK_REACH
    rhythm = grid.rhythm(signals, searched)
    if not rhythm.stands_out:
        raise _no_rhythm(rhythm, searched)
    half = min((high - low) / 2, 0.9 * rhythm.frequency, 0.49 * grid.sfreq - rhythm.frequency)
    return rhythm.frequency - half, rhythm.frequency + half


def _personal(
    protocol: Protocol,
    place: Place,
    grid: Grid,
    baseline: Sequence[np.ndarray],
    band: tuple[float, float],
) -> Spatial:
    signed, rhythms = protocol.allowed_delay is not None, []
    for spatial in place.candidates(grid.band_covariance(baseline, band), signed):
        outputs = (row[:, None] for row in spatial.rows)
        rhythms += [grid.rhythm([eeg @ row for eeg in baseline], band) for row in outputs]
        if any(rhythm.stands_out for rhythm in rhythms):
            return spatial
    raise _no_rhythm(max(rhythms, key=lambda rhythm: rhythm.height), band)


def _no_rhythm(best: Rhythm, band: tuple[float, float]) -> NoRhythm:
    return NoRhythm(
        f"The baseline shows no rhythm at {band[0]:g} to {band[1]:g} Hz in this place. The "
        f"spectrum reaches {best.height:.1f} times its background, and {best.needed:.1f} is needed."
    )
