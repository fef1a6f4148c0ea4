"""Measure the delay from a change in the source to the change in the value."""

import numpy as np
from scipy import fft

import rtinv
from rtinv_feedback.meter import Meter, Targets
from rtinv_feedback.protocol import CONNECTIVITY, Protocol

_MARGIN = 1.5  # s for the session's filters to settle
_PHASE_POINTS = 512


def measure_delay(protocol: Protocol, context: rtinv.Context) -> float:
    """Seconds from a simulated step until a published value is halfway to its new level.

    A rhythm in the middle of the band doubles its amplitude. For connectivity, which ignores
    amplitude, two rhythms become coupled. The rhythm's phase at the step moves the result by
    some milliseconds, so it is the mean over two phases in quadrature. Filters that were made for a
    delay have that one.
    """
    if protocol.allowed_delay is not None:
        return protocol.allowed_delay
    return (_halfway(protocol, context, 0) + _halfway(protocol, context, np.pi / 2)) / 2


def _halfway(protocol: Protocol, context: rtinv.Context, phase: float) -> float:
    sfreq, hop, axes = context.sfreq, protocol.hop(context.sfreq), np.eye(2)
    forms = [np.diag(axis) for axis in axes]
    targets = forms[::-1] if protocol.measure == "asymmetry" else forms[:1]
    meter = Meter(
        protocol.model_copy(update={"inhibit": ()}),
        Targets(list(axes) if protocol.measure in CONNECTIVITY else targets, []),
        sfreq,
    )
    lag = context.operator.lag
    hops = (meter.memory + lag + round(_MARGIN * sfreq)) // hop + 1
    times = np.arange(-hops * hop, hops * hop) / sfreq
    modes = _through_session(_step(protocol, times, phase), context)
    values = np.array(meter.sweep(modes, hop))[hops - 1 :, 0]
    progress = (values - values[0]) / (values[-1] - values[0])
    after = int(np.argmax(progress >= 0.5))
    crossing = np.interp(0.5, progress[after - 1 : after + 1], [after - 1, after])
    # The step falls anywhere between two values, so the next one is half a hop away on average.
    return float(((crossing + 0.5) * hop - 1) / sfreq)


def _step(protocol: Protocol, times: np.ndarray, start: float) -> np.ndarray:
    """`(samples, 2)`: two sources, with a step at time 0."""
    (low, high), after = protocol.band, times >= 0
    phase = start + np.pi * (low + high) * times
    if protocol.measure == "imaginary-coherence":
        return np.stack([np.cos(phase), np.cos(phase - after * np.pi / 2)], axis=1)
    if protocol.measure == "envelope-correlation":
        cycles = max(1, round(protocol.seconds * (high - low) / 5))
        swell = np.sin(2 * np.pi * cycles * times / protocol.seconds) / 2
        second = 1 + np.where(after, swell, -swell)
        return np.stack([(1 + swell) * np.cos(phase), second * np.sin(phase)], axis=1)
    steady = np.cos(np.pi * sum(protocol.over) * times) if protocol.over else 0
    return np.stack([(1 + after) * np.cos(phase) + steady, np.cos(phase)], axis=1)


def _through_session(data: np.ndarray, context: rtinv.Context) -> np.ndarray:
    """The gain comes from the autocorrelation, and the phase from integrating the group delay."""
    size = 2 * fft.next_fast_len(len(data))
    frequencies = fft.rfftfreq(size, 1 / context.sfreq)
    correlation = context.autocorrelation(round(2 * _MARGIN * context.sfreq))
    gain = np.sqrt(np.maximum(2 * fft.rfft(correlation, size).real - correlation[0], 0))
    grid = np.geomspace(0.05, 0.49 * context.sfreq, _PHASE_POINTS)
    delays = np.interp(frequencies, grid, [context.delay(frequency) for frequency in grid])
    response = gain * np.exp(-2j * np.pi * np.cumsum(delays) * frequencies[1])
    filtered = fft.irfft(fft.rfft(data, size, axis=0) * response[:, None], size, axis=0)
    return np.asarray(filtered[: len(data)])
