"""Simulated recordings for the `conductivity` plugin, with dipoles off every inversion grid."""

from collections.abc import Sequence

import numpy as np

import rtinv
from rtinv.head import fsaverage
from rtinv.inputs.stream import Marker
from tools.reproduce.offline import Run

SFREQ = 250.0
INTERVAL = 0.8  # s


def sensory_dipoles(count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Positions on the postcentral gyri, inside the finest mesh's triangles, and radial axes."""
    cortex = fsaverage.on_cortex("white", 20484).astype(float)
    names = fsaverage.part("region_names")
    sensory = np.flatnonzero(np.char.startswith(names, "postcentral"))
    mesh = fsaverage.triangles(20484)
    mesh = mesh[np.isin(fsaverage.on_cortex("labels", 20484)[mesh], sensory).all(axis=1)]
    corners = cortex[rng.choice(mesh, count, replace=False)]
    positions = np.einsum("dk,dkx->dx", rng.dirichlet([2, 2, 2], count), corners)
    radial = positions - cortex.mean(axis=0)
    return positions, radial / np.linalg.norm(radial, axis=1, keepdims=True)


def fields_of(
    channels: Sequence[str], positions: np.ndarray, axes: np.ndarray, sigma: float
) -> np.ndarray:
    """Volts `(dipoles, channels)` of 50 nA·m, against the average."""
    leadfield = rtinv.Conductor(fsaverage.place(channels)).leadfield(positions, sigma)
    fields = 50e-9 * np.vecdot(leadfield, axes).T
    return np.asarray(fields - fields.mean(axis=1, keepdims=True))


def recording(
    channels: Sequence[str],
    fields: np.ndarray,
    snr: float,
    *,
    brain: bool = False,
    latency: float = 0.05,
    labels: Sequence[str] = ("go",),
    seed: int = 0,
) -> Run:
    """One event for each field. `snr` is in dB, at the peak and before the band-pass."""
    rng = np.random.default_rng(seed)
    onsets = 2 + INTERVAL * np.arange(len(fields))
    times = np.arange(round((onsets[-1] + 1) * SFREQ)) / SFREQ
    noise = rng.normal(size=(len(times), len(channels)))
    if brain:
        sources = rng.choice(20484, 300, replace=False)
        cortex, normals = (fsaverage.on_cortex(k, 20484)[sources] for k in ("white", "normals"))
        spectrum = np.fft.rfft(rng.normal(size=(len(times), 300)), axis=0)
        spectrum /= np.sqrt(1 + np.fft.rfftfreq(len(times), 1 / SFREQ))[:, None]
        pink = np.fft.irfft(spectrum, len(times), axis=0)
        background = pink @ fields_of(channels, cortex, normals, 0.01)
        noise = background / background.std() + 0.1 * noise
    waves = np.exp(-(((times[:, None] - onsets - latency) / 0.012) ** 2) / 2)
    eeg = waves @ fields + noise * fields.std() * 10 ** (-snr / 20)
    markers = [Marker(t, labels[k % len(labels)], "test") for k, t in enumerate(onsets) if labels]
    return Run(eeg * 1e6, list(channels), SFREQ, markers)
