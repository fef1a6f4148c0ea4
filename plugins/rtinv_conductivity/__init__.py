"""Dipole scans that allow for an unknown skull, and estimates of its conductivity.

It departs from Koulouri and Rimpiläinen in three ways. They sample radial dipoles of a known range
of strengths; here the scan scales and turns the error with the moment that it finds, and quadrature
replaces sampling. The Gaussian process's length scale is half the range of its inputs, as their 10
has no unit. And `iterated` follows the description in §4.2.2, since our copy lacks Algorithm 1.
"""

from rtinv_conductivity.scanner import Scanner
from rtinv_conductivity.stage import Conductivity
from rtinv_conductivity.tracker import Tracker

__all__ = ["Conductivity", "Scanner", "Tracker"]
