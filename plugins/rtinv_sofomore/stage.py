"""The stage: when to fit, on what, and what becomes of the result."""

from functools import partial
from typing import Any

import numpy as np
from pydantic import Field
from rtinv_evoked import Average, Epoch, Evoked

import rtinv
from rtinv_sofomore import job
from rtinv_sofomore.fitting import ITERATIONS
from rtinv_sofomore.pool import MAX_EPOCHS, Pool
from rtinv_sofomore.validation import MIN_EPOCHS

_EPOCH_ROWS = 128
_MOMENT_ROWS = 9
_MOMENT = 0.02  # s on each side of the peak
_SHORT = 5.0  # s; a file this short with one marker is taken for an average


class Sofomore(Evoked):
    """Publishes `sofomore`, and proposes a corrected lead field that has passed its test."""

    class Settings(Evoked.Settings):
        first: int = Field(default=MIN_EPOCHS, ge=1)
        """Events before the first fit."""
        iterations: int = Field(default=ITERATIONS, ge=1, le=10_000)
        """At most. Most fits use them all."""
        propose: bool = True
        """Swap in a lead field that passes the test, and withdraw it when its gain falls to
        zero."""

    def __init__(self, settings: Settings, context: rtinv.Context) -> None:
        super().__init__(settings, context)
        self._locked = Pool(_EPOCH_ROWS, settings.memory)
        self._peaks = Pool(_MOMENT_ROWS, settings.memory)
        self._prior = context.operator.head
        self._proposals: list[np.ndarray] = []  # the last two, as a swap takes time
        self._standing = self._busy = self._closing = False
        self._markers: list[rtinv.Marker] = []  # the first two that are wanted
        self._opening: list[rtinv.Block] | None = None if context.live else []

    def marker(self, marker: rtinv.Marker) -> None:
        labels = self.settings.labels
        if len(self._markers) < 2 and (labels is None or (marker.label or "unnamed") in labels):
            self._markers.append(marker)
        super().marker(marker)

    def observe(self, block: rtinv.Block) -> None:
        if block.gap or block.sample > _SHORT * self.context.sfreq:
            self._opening = None
        if self._opening is not None:
            self._opening.append(block)
        super().observe(block)

    def event(self, epoch: Epoch, average: Average | None) -> None:
        pool = self._locked
        if average is None:
            pool, half = self._peaks, min(epoch.onset, round(_MOMENT * self.context.sfreq))
            eeg = epoch.eeg[epoch.onset - half : epoch.onset + half + 1]
            epoch = epoch._replace(eeg=eeg, onset=half)
        pool.add(epoch, self.context.sensors["bads"])
        self._fit_if_due()

    def close(self) -> None:
        self._closing = True
        if not self._locked.count:
            self._add_short_average()
        pool = self._pool()
        if not pool.count:
            self.context.report(f"Nothing was fitted. {self._why_not()}")
        elif not self.context.live and pool.count > pool.fitted:
            self._fit(pool)
        elif self.context.live and self._busy:
            self.context.report("The session ended during a fit, whose result is lost.")
        elif not pool.fitted:
            self.context.report(
                f"Nothing was fitted. There were {pool.count} events, and `first` is "
                f"{self.settings.first}."
            )

    def _pool(self) -> Pool:
        """Markers come first, unless there are only a few among many moments."""
        marked = self._locked.count >= min(MIN_EPOCHS, self._peaks.count)
        return self._locked if marked else self._peaks

    def _fit_if_due(self) -> None:
        pool = self._pool()
        # Offline, each fit holds up the file, so there are fewer.
        wait = min(pool.fitted, MAX_EPOCHS) if self.context.live else 3 * pool.fitted
        due = pool.count >= max(self.settings.first, pool.fitted + wait)
        if due and not self._busy and not self._closing:
            self._fit(pool)

    def _fit(self, pool: Pool) -> None:
        sensors, head = self.context.sensors, self.context.operator.head
        epochs, bads = pool.take(sensors["bads"])
        eeg, last = np.stack([epoch.eeg for epoch in epochs]), epochs[-1]
        if pool is self._peaks:  # they share no waveform, so each stands alone
            names, labels, shown, counts = [""], np.arange(len(eeg)), eeg[-1:], [len(eeg)]
        else:
            names = list(dict.fromkeys(epoch.label for epoch in epochs))
            labels = np.array([names.index(epoch.label) for epoch in epochs])
            shown = np.stack([eeg[labels == n].mean(axis=0) for n in range(len(names))])
            counts = np.bincount(labels).tolist()
        if head is not self._prior and not self._is_own(head):
            self._prior, self._standing = head, False  # another stage's model is the new prior
        noise_cov, sfreq = sensors["noise_cov"], self.context.sfreq
        if noise_cov is None:
            independent = self.noise_samples * min(1, self.context.band[1] / sfreq)
            noise_cov = job.shrunk(self.noise_cov, independent, ~np.isin(head.channels, bads))
        arguments = {
            "leadfield": self._prior.leadfield,
            "positions": self._prior.positions,
            "channels": head.channels,
            "epochs": eeg,
            "labels": labels,
            "shown": shown,
            "sensors": sensors | {"bads": bads, "noise_cov": noise_cov},
            "iterations": self.settings.iterations,
        }
        about = {
            "time": last.time,
            "sample": last.sample,
            "sfreq": sfreq / pool.step,
            "tmin": ((pool.step - 1) / 2 - last.onset) / sfreq,
            "unit": "A·m",
            "bads": bads,
        }
        headers = [about | {"label": n, "n_epochs": c} for n, c in zip(names, counts, strict=True)]
        self._busy = True
        self.context.in_process(job.run, arguments, partial(self._done, headers))

    def _done(self, headers: list[dict[str, Any]], result: dict[str, Any]) -> None:
        self._busy = False
        if "problem" in result:
            self.context.report(f"Nothing was fitted. {result['problem']}")
            return
        proposed = self._decide(result["leadfield"], result["header"]["gain"])
        for header, sources in zip(headers, result["sources"], strict=True):
            place = self._strongest(header, sources)
            self.context.publish(
                "sofomore", header | result["header"] | place | {"proposed": proposed}, sources
            )
        self._fit_if_due()

    def _decide(self, leadfield: np.ndarray | None, gain: float | None) -> bool:
        if not self.settings.propose or self._closing:
            return False
        if leadfield is not None:
            head = self._prior.with_leadfield(leadfield, self._prior.skull_conductivity)
            self._proposals, self._standing = [*self._proposals[-1:], head.leadfield], True
            self.context.propose(head)
            self.context.report("The corrected lead field predicts held-out epochs better.")
        elif self._standing and gain is not None and gain <= 0:
            self._standing = False
            if self._is_own(self.context.operator.head):
                self.context.propose(self._prior)
                self.context.report("The correction no longer predicts better, and is withdrawn.")
        return leadfield is not None

    def _is_own(self, head: rtinv.HeadModel) -> bool:
        return any(np.array_equal(head.leadfield, own) for own in self._proposals)

    def _strongest(self, header: dict[str, Any], sources: np.ndarray) -> dict[str, Any]:
        head, times = self._prior, header["tmin"] + np.arange(len(sources)) / header["sfreq"]
        after = min(int(np.searchsorted(times, -1e-9)), len(times) - 1)
        row, source = divmod(int(np.abs(sources[after:]).argmax()), head.n_sources)
        region = -1 if head.region_index is None else head.region_index[source]
        return {
            "peak": times[after + row],
            "location": head.positions[source],
            "region": head.region_names[region] if region >= 0 else None,
        }

    def _add_short_average(self) -> None:
        """An evoked file may be shorter than an epoch. Take as much of one as it has."""
        if not self._opening or len(self._markers) != 1:
            return
        marker, sfreq = self._markers[0], self.context.sfreq
        start = max(0, marker.sample + round(self.settings.tmin * sfreq))
        stop = max(0, marker.sample + round(self.settings.tmax * sfreq) + 1)
        eeg = np.concatenate([block.uncleaned for block in self._opening])[start:stop]
        if not len(eeg):
            return
        if (onset := marker.sample - start) > 0:
            eeg = eeg - eeg[:onset].mean(axis=0)
        bads = self.context.sensors["bads"]
        good = eeg[:, ~np.isin(self._prior.channels, bads)]
        if np.ptp(good - good.mean(axis=1, keepdims=True), axis=0).max() <= self.settings.reject:
            self._peaks = Pool(_MOMENT_ROWS, 1)  # they were this response's own peaks
            label = marker.label or "unnamed"
            self._locked.add(Epoch(label, marker.time, marker.sample, eeg, onset), bads)

    def _why_not(self) -> str:
        markers = "No wanted marker had a whole epoch"
        if rejected := sum(average.rejected for average in self.averages.values()):
            markers = (
                f"Every epoch ({rejected}) was rejected, for an edge of the recording, a gap, an "
                "alarm or exceeding `reject`"
            )
        if not self.settings.moments:
            return f"{markers}, and `moments` is off."
        return (
            f"{markers}, and no clean moment was {self.settings.strength:g} times as strong as "
            "usual. Lower `strength`, or raise `reject`."
        )
