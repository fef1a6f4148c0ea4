"""One trial of Cazacu's chapter 5: a known current, its noisy EEG, and each method's estimate."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, ndimage, optimize, signal

import rtinv
from rtinv.inverse.problem import flat

BAND = (1, 40)  # Hz
_SHOWN = 400  # samples that are expanded to dipoles
_BINS = 240  # of frequency, to tune SSTR


class Current(NamedTuple):
    """The current is `modes @ basis.T`."""

    basis: np.ndarray  # (3 × sources, modes)
    modes: np.ndarray  # (samples, modes)

    def dipoles(self) -> np.ndarray:
        """`(samples, sources, 3)` in nA·m, at evenly spaced samples."""
        modes = 1e9 * self.modes[:: max(1, len(self.modes) // _SHOWN)]
        return (modes.astype("f4") @ self.basis.astype("f4").T).reshape(len(modes), -1, 3)


def band_pass(eeg: np.ndarray, sfreq: float) -> np.ndarray:
    sections = signal.butter(4, BAND, "bandpass", fs=sfreq, output="sos")
    return np.asarray(signal.sosfiltfilt(sections, eeg, axis=0))


def reference(head: rtinv.HeadModel, eeg: np.ndarray, width: float, snr: float = 3) -> Current:
    """§5.1: the minimum norm current, smoothed by a Gaussian whose σ is `width` samples."""
    op = rtinv.make_operator(head, "mne", snr=snr)
    modes = ndimage.gaussian_filter1d(
        op.modes(eeg), width, axis=0, mode="constant", radius=int(3 * width)
    )
    return Current(flat(op.expansion), modes)


def observe(head: rtinv.HeadModel, truth: Current, noise: float, seed: int) -> np.ndarray:
    """Eq. 5.12: the current's EEG, with white noise of `noise` times its RMS."""
    clean = truth.modes @ (head.leadfield.reshape(len(head.channels), -1) @ truth.basis).T
    clean -= clean.mean(axis=1, keepdims=True)
    white = np.random.default_rng(seed).normal(size=clean.shape)
    return np.asarray(clean + noise * np.sqrt(np.mean(clean**2)) * white)


@dataclass(frozen=True)
class Trial:
    head: rtinv.HeadModel  # the one that inverts
    truth: Current
    eeg: np.ndarray
    sfreq: float
    band: tuple[float, float] | None = None  # what a filter left of `eeg`

    def error(self, found: Current) -> float:
        """‖found − truth‖ / ‖truth‖ over all dipoles and samples."""
        squared = _inner(found, found) - 2 * _inner(found, self.truth) + self._energy
        return float(np.sqrt(squared / self._energy))

    def select(self, criterion: str, seconds: float | None = None) -> dict[str, float]:
        """λs and λt as a user gets them, from the noisy EEG alone."""
        data = self.eeg[: round(seconds * self.sfreq)] if seconds else self.eeg
        chosen = self._sstr(select=criterion, data=data, band=self.band).parameters
        return {name: chosen[name] for name in ("lambda_s", "lambda_t")}

    def batch(self, **options: Any) -> Current:
        op = self._sstr(**options)
        return Current(flat(op.expansion), op.modes(self.eeg))

    def live(self, **options: Any) -> Current:
        op = self._sstr(**options)
        stream = op.stream()
        modes = np.concatenate([stream.push_modes(self.eeg), stream.flush_modes()])
        return Current(flat(op.expansion), modes)

    def tuned(self, op: rtinv.Operator) -> Current:
        """A Tikhonov-type operator's estimate at the λ that gives the least `error`."""
        singular, data, aim = self._in_modes(op)
        basis = flat(op.expansion)
        square, cross = (basis.T @ basis) * (data.T @ data), np.vecdot(data.T, aim.T)
        power = singular**2
        gains = singular / (power + power.mean() * np.geomspace(1e-6, 1e3, 400)[:, None])
        best = gains[(np.vecdot(gains @ square, gains) - 2 * gains @ cross).argmin()]
        return Current(basis, data * best)

    def tuned_lambdas(self) -> dict[str, float]:
        """SSTR's λs and λt with the least `error`, found in the DCT basis."""
        singular, *series = self._in_modes(self._sstr())
        data, aim = (fft.dct(x, norm="ortho", axis=0) for x in series)
        starts = np.linspace(0, len(data), _BINS, endpoint=False).astype(int)
        square, cross = (np.add.reduceat(data * x, starts) / self._energy for x in (data, aim))
        roughness = 2 - 2 * np.cos(np.pi * (np.arange(_BINS)[:, None] + 0.5) / _BINS)
        scale = np.mean(singular**2)

        def loss(logs: np.ndarray) -> float:
            spatial, temporal = scale * np.exp(logs)
            gain = singular / (singular**2 + spatial + temporal * roughness)
            return float(np.sum(gain**2 * square - 2 * gain * cross))

        best = scale * np.exp(optimize.brute(loss, [(-10, 4)] * 2, Ns=12))
        return {"lambda_s": best[0], "lambda_t": best[1]}

    def _sstr(self, **options: Any) -> rtinv.Operator:
        return rtinv.make_operator(self.head, "sstr", depth=0, sfreq=self.sfreq, **options)

    def _in_modes(self, op: rtinv.Operator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The singular values, the EEG, and the truth's products with the modes' currents."""
        basis = flat(op.expansion)
        singular = np.diag(op.projection @ self.head.leadfield.reshape(-1, len(basis)) @ basis)
        return singular, self.eeg @ op.projection.T, self.truth.modes @ (self.truth.basis.T @ basis)

    @cached_property
    def _energy(self) -> float:
        return _inner(self.truth, self.truth)


def _inner(first: Current, second: Current) -> float:
    return float(np.sum((first.basis.T @ second.basis) * (first.modes.T @ second.modes)))
