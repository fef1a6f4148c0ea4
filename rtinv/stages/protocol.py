"""The public protocol of plugin stages (see docs/guides/plugins.md)."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Protocol, TypeVar

import numpy as np

from rtinv.base import settings
from rtinv.head.model import HeadModel
from rtinv.inverse.operator import Operator
from rtinv.stages.actions import OPERATOR

T = TypeVar("T")

_NOT_GIVEN = np.empty(0)


@dataclass(frozen=True, slots=True)
class Block:
    """Consecutive samples that were imaged with one operator. The arrays are read-only.

    Attributes
    ----------
    sample : int
        The index of the first row.
    times : array, (samples,)
    eeg : array, (samples, channels)
        Filtered and cleaned volts, as they went into the operator.
    modes : array, (samples, modes)
        `operator.expand(modes)` gives the sources.
    operator : Operator
    gap : int
        Samples just before these that the stage has not seen.
    alarms : tuple of str
        The stages whose alarm stood.
    repaired : tuple of str
        Those of `alarms` whose cause cleaning had removed from `eeg`.
    uncleaned : array, (samples, channels)
        `eeg` before cleaning.
    unrepaired : array of bool, (samples,)
        Where `eeg` holds an artifact that cleaning could not remove.
    """

    sample: int
    times: np.ndarray
    eeg: np.ndarray
    modes: np.ndarray
    operator: Operator
    gap: int = 0
    alarms: tuple[str, ...] = ()
    repaired: tuple[str, ...] = ()
    uncleaned: np.ndarray = field(default_factory=lambda: _NOT_GIVEN)
    unrepaired: np.ndarray = field(default_factory=lambda: _NOT_GIVEN)

    def __post_init__(self) -> None:
        if self.uncleaned is _NOT_GIVEN:
            object.__setattr__(self, "uncleaned", self.eeg)
        if self.unrepaired is _NOT_GIVEN:
            object.__setattr__(self, "unrepaired", np.zeros(len(self.times), bool))

    @property
    def trusted(self) -> bool:
        """Whether cleaning has coped with all of it, and with the cause of each alarm."""
        return set(self.alarms) <= set(self.repaired) and not self.unrepaired.any()

    @property
    def regions(self) -> np.ndarray:
        """Signed `(samples, regions)`, in the order of `operator.regions.names`."""
        return self.operator.regions.time_courses(self.modes)


class Marker(NamedTuple):
    """An event on the EEG's clock. It may come before or after the block with its sample."""

    time: float
    sample: int
    label: str
    source: str

    @property
    def is_action(self) -> bool:
        """Whether it is an action of the session's operator, which no stream can pass for."""
        return self.source == OPERATOR


class Context(Protocol):
    """What a stage knows of its session, and how it acts on it. No call blocks."""

    name: str  # the stage's own
    session: str
    live: bool
    sfreq: float
    band: tuple[float, float]  # Hz
    cleans: bool  # whether cleaning is on

    @property
    def operator(self) -> Operator:
        """The one in use. It has `head` and `channels`."""

    @property
    def sensors(self) -> dict[str, Any]:
        """`reference`, `bads`, `projectors` and `noise_cov` in use, for `make_operator`."""

    @property
    def baseline(self) -> np.ndarray | None:
        """The calibration's filtered EEG, `(samples, channels)`, with zeros for bad channels."""

    def delay(self, frequency: float) -> float:
        """Seconds by which the session's filters and smoothing delay this frequency."""

    def response(self, frequencies: np.ndarray) -> np.ndarray:
        """The complex gain of the session's filters at these frequencies in Hz."""

    def autocorrelation(self, length: int) -> np.ndarray:
        """That of white noise after the session's filters, from lag 0."""

    def now(self) -> float:
        """The time on the clock of a live session's samples, which is LSL's."""

    def wants(self, kind: str) -> bool:
        """Whether anything takes this kind, so that it is worth computing."""

    def publish(
        self, kind: str, header: Mapping[str, Any] | None = None, data: np.ndarray | None = None
    ) -> None:
        """Send a message. `time` and `sample` default to those of the newest sample observed."""

    def alarm(
        self,
        cause: str | None,
        message: str = "",
        channels: Sequence[str] = (),
        repaired: bool = False,
    ) -> None:
        """Raise this stage's alarm, or change its cause. A cause of None clears it.

        `repaired` says that cleaning has removed the cause from what was imaged.
        """

    def mark(self, label: str) -> None:
        """Add a marker at the newest sample observed."""

    def report(self, message: str) -> None:
        """Tell the user something, on screen and in `status`."""

    def propose(self, model: HeadModel | Operator) -> None:
        """Have this model swapped in. Its channels, sources and regions must be the session's."""

    def in_thread(self, work: Callable[[], T], done: Callable[[T], object]) -> None:
        """Do slow work on another thread, then call `done` with its result on the stage's own."""

    def in_process(
        self, work: Callable[..., T], arguments: Mapping[str, Any], done: Callable[[T], object]
    ) -> None:
        """The same in a worker process of low priority, which leaves the stream its pace.

        `work` is a module's top-level function. Its keyword arguments and its result may hold
        numbers, text, arrays, lists and dicts. The process lasts as long as the stage.
        """


class Stage:
    """Subclass it, and override what you need. All calls come from one thread of its own.

    Attributes
    ----------
    Settings : type
        A subclass of `rtinv.Settings`, which validates the stage's table in the config.
    window : float
        If set, `observe` is called once for every so many seconds of samples, not for every
        chunk. A gap or a new operator ends a block early.
    """

    Settings: ClassVar[type[Any]] = settings.Settings
    window: float = 0.0

    def __init__(self, settings: Any, context: Context) -> None:
        """Raise `InputError` here to refuse the session."""
        self.settings = settings
        self.context = context

    def transform(self, eeg: np.ndarray) -> np.ndarray:
        """Change filtered volts `(samples, channels)` before they are cleaned and imaged."""
        return eeg

    def observe(self, block: Block) -> None:
        """Look at samples after they were imaged."""

    def marker(self, marker: Marker) -> None:
        """Learn of a marker."""

    def gap(self, count: int) -> None:
        """Learn that this many samples were lost, or passed `transform` by."""

    def close(self) -> None:
        """The session has ended. The stage may still publish."""
