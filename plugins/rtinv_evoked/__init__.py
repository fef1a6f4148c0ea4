"""Epochs around markers, their running averages, and strong moments of the running EEG."""

from rtinv_evoked.epochs import Average, Epoch
from rtinv_evoked.stage import Evoked

__all__ = ["Average", "Epoch", "Evoked"]
