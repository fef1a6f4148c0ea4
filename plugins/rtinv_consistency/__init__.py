"""τ² alarms: say when the EEG is not what the model allows (Hughett 1995, ch. 8)."""

from rtinv_consistency.stage import Consistency

__all__ = ["Consistency"]
