"""Published causal estimators of a rhythm's analytic signal, written from their papers."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg, signal

Band = tuple[float, float]


def cfir(x: np.ndarray, sfreq: float, band: Band, delay: int, seconds: float) -> np.ndarray:
    """The least squares fit to an ideal, delayed, one-sided band-pass (Smetanin et al. 2020)."""
    at = np.fft.fftfreq(2000, 1 / sfreq)
    ideal = 2 * ((at >= band[0]) & (at <= band[1])) * np.exp(-2j * np.pi * at * delay / sfreq)
    return np.asarray(signal.lfilter(np.fft.ifft(ideal)[: round(seconds * sfreq)], 1, x))


def kalman(x: np.ndarray, sfreq: float, delay: int, parameters: np.ndarray) -> np.ndarray:
    """A damped oscillator in coloured and white noise (Semenkov et al. 2023).

    It is in its steady state, and smooths with a fixed lag. The parameters are the frequency, and
    the logarithms of both decay rates and of both noises' variances.
    """
    turn, (decay, fading, coloured, white) = (
        2 * np.pi * parameters[0] / sfreq,
        np.exp(parameters[1:]),
    )
    rotation = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
    step = linalg.block_diag(np.exp(-decay) * rotation, np.exp(-fading))
    seen = np.array([[1.0, 0, 1]])
    spread = linalg.solve_discrete_are(step.T, seen.T, np.diag([1, 1, coloured]), white)
    variance = (seen @ spread @ seen.T).item() + white
    gain = step @ spread @ seen.T / variance
    closed = step - gain @ seen
    numerators, denominator = signal.ss2tf(closed, gain, np.eye(3), np.zeros((3, 1)))
    predicted = np.array([signal.lfilter(row, denominator, x) for row in numerators])
    innovations = x - seen[0] @ predicted
    weights = [spread @ np.linalg.matrix_power(closed.T, k) @ seen[0] for k in range(delay + 1)]
    taps = np.array(weights)[::-1] @ [1, 1j, 0] / variance
    return np.asarray(np.roll([1, 1j, 0] @ predicted, delay) + signal.lfilter(taps, 1, innovations))


def _windows(x: np.ndarray, length: int) -> np.ndarray:
    """The one that ends at each sample."""
    windows = sliding_window_view(np.pad(x, (length - 1, 0)), length)
    return np.asarray(windows - windows.mean(axis=1, keepdims=True))


def autoregressive(
    x: np.ndarray, sfreq: float, band: Band, window: float, fir: float, edge: float, order: int
) -> np.ndarray:
    """Filter a window both ways, cut its edge, and forecast past its end (Zrenner et al. 2020)."""
    taps = signal.firwin(round(fir * sfreq) | 1, band, pass_zero=False, fs=sfreq)
    cut, ahead = round(edge * sfreq), round(0.1 * sfreq)
    windows = _windows(x, round(window * sfreq))
    rows = signal.filtfilt(taps, 1, windows, padlen=windows.shape[1] - 1)[:, cut:-cut]
    lags = np.array(
        [np.vecdot(rows[:, k:], rows[:, : rows.shape[1] - k]) for k in range(order + 1)]
    ).T
    toeplitz = lags[:, linalg.toeplitz(np.arange(order))] + 1e-30 * np.eye(order)
    model = np.linalg.solve(toeplitz, lags[:, 1:, None])[:, ::-1, 0]  # Yule-Walker
    for _ in range(cut + ahead):
        rows = np.column_stack([rows, np.vecdot(rows[:, -order:], model)])
    return np.asarray(signal.hilbert(rows[:, -2 * ahead :])[:, ahead - 1])


def echt(
    x: np.ndarray, sfreq: float, centre: float, width: float, window: float, order: int
) -> np.ndarray:
    """A window's analytic spectrum through a causal band-pass (Schreglmann et al. 2021)."""
    length, band = round(window * sfreq), (centre - width / 2, centre + width / 2)
    b, a = signal.butter(order, band, "bandpass", fs=sfreq)
    response = signal.freqz(b, a, np.fft.fftfreq(length, 1 / sfreq), fs=sfreq)[1]
    return np.asarray(
        np.fft.ifft(np.fft.fft(signal.hilbert(_windows(x, length))) * response)[:, -1]
    )
