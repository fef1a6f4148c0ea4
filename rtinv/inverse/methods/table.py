"""The table of inverse methods."""

from collections.abc import Callable
from typing import Any, NamedTuple

from rtinv.errors import InputError, suggest
from rtinv.head.model import HeadModel
from rtinv.inverse.methods import eloreta, lcmv, loreta, minimum_norm, oclim, sampling, sstr
from rtinv.inverse.methods.gaussian import GaussianOptions
from rtinv.inverse.operator import Operator
from rtinv.inverse.problem import Options, Problem, TikhonovOptions


class Method(NamedTuple):
    options: type[Options]
    build: Callable[[str, Problem, Any], Operator]


METHODS = {
    "mne": Method(minimum_norm.UnweightedOptions, minimum_norm.minimum_norm),
    "wmne": Method(TikhonovOptions, minimum_norm.minimum_norm),
    "dspm": Method(TikhonovOptions, minimum_norm.dspm),
    "sloreta": Method(minimum_norm.SloretaOptions, minimum_norm.sloreta),
    "eloreta": Method(eloreta.EloretaOptions, eloreta.eloreta),
    "loreta": Method(loreta.LoretaOptions, loreta.loreta),
    "sstr": Method(sstr.SstrOptions, sstr.sstr),
    "random-wmne": Method(sampling.SamplingOptions, sampling.sampled),
    "random-sloreta": Method(sampling.SampledSloretaOptions, sampling.sampled),
    "oclim": Method(oclim.OclimOptions, oclim.oclim),
    "owpim": Method(GaussianOptions, oclim.owpim),
    "otpim": Method(GaussianOptions, oclim.otpim),
    "mnls": Method(oclim.MnlsOptions, oclim.mnls),
    "lcmv": Method(lcmv.LcmvOptions, lcmv.lcmv),
}


def find_method(name: str) -> Method:
    if name.lower() not in METHODS:
        raise InputError(f'Unknown method "{name}". {suggest(name.lower(), METHODS)}')
    return METHODS[name.lower()]


def make_operator(head: HeadModel, method: str = "sloreta", **options: Any) -> Operator:
    """Precompute an inverse operator.

    Parameters
    ----------
    head : HeadModel
    method : str
        One of the methods in docs/reference/settings.md, which lists each one's own options.
    noise_cov : array or mne.Covariance
        Sensor noise in V²: a matrix, a variance for each channel, or one for all. It is used
        as given. The default is the identity.
    snr : float
        The assumed amplitude ratio of signal to noise. The default is 3.
    depth : float
        The exponent of depth weighting. The default is 0.8, and 0 for "mne".
    reference : "average" or None
        "average" removes whatever reference the data and lead field have. None uses both as
        they are.
    bads : list of str
        Channels to give no weight. The data keeps their columns.
    projectors : array, (k, channels)
        Patterns to remove from both data and lead field.
    """
    entry = find_method(method)
    settings = entry.options.parse(options)
    return entry.build(method.lower(), Problem(head, settings), settings)
