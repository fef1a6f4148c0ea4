"""Dipole scans that allow for an unknown skull, and estimates of its conductivity."""

from rtinv_conductivity.scanner import Scanner
from rtinv_conductivity.stage import Conductivity
from rtinv_conductivity.tracker import Tracker

__all__ = ["Conductivity", "Scanner", "Tracker"]
