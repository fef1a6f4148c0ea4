"""Neurofeedback on source activity, and region time courses over LSL."""

from rtinv_feedback.sending.outlet import Outlet
from rtinv_feedback.stage import Feedback

__all__ = ["Feedback", "Outlet"]
