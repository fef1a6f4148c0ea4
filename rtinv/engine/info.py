"""The header of the `info` message."""

from rtinv.inverse.operator import Operator
from rtinv.inverse.sampling import SampledOperator
from rtinv.wire import Header


def describe_operator(operator: Operator) -> Header:
    head = operator.head
    info: Header = {
        "model": operator.model,
        "unit": operator.unit,
        "method": operator.method,
        "parameters": operator.parameters,
        "channels": operator.channels,
        "electrodes": head.electrodes,
        "positions": operator.positions,
        "coordinates": head.frame,
        "skull_conductivity": head.skull_conductivity,
        "regions": operator.regions.names,
        "region_index": operator.regions.index,
        "n_sources": len(operator.expansion),
        "n_orientations": operator.expansion.shape[1],
        "n_modes": operator.rank,
        "lag": operator.lag,
    }
    if isinstance(operator, SampledOperator):
        info |= {"sources": operator.sources, "draws": operator.draws}
    return info
