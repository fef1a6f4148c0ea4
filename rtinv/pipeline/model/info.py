"""The header of the `info` message."""

from rtinv.inverse.methods.sampling import SampledOperator
from rtinv.inverse.operator import Operator
from rtinv.transport.wire import Header

MAX_SLOW_SOURCES = 5124  # beyond this, LORETA's errors would hold up the start
FEW_ELECTRODES = 18
_RESOLUTION = (
    (
        7,
        "the map can tell left from right and front from back at best. It cannot resolve "
        "regions or depth, and region time courses are mixtures of the same few signals.",
    ),
    (
        FEW_ELECTRODES,
        "the map can resolve lobes near the electrodes. It cannot resolve neighbouring regions "
        "or depth.",
    ),
)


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
    return info | describe_errors(operator)


def describe_errors(operator: Operator) -> Header:
    """The errors, if they have a real scale. The first call computes them, off the data path."""
    model = operator.uncertainty
    if model is None or not model.scaled:
        return {}
    if model.slow and operator.head.n_sources > MAX_SLOW_SOURCES:
        return {}
    expected = {f"expected_{name}": mean for name, mean in operator.expected._asdict().items()}
    return {"standard_error": operator.standard_error, **expected}


def resolution(n_electrodes: int) -> str:
    """What this many electrodes can and cannot resolve."""
    for most, verdict in _RESOLUTION:
        if n_electrodes <= most:
            return f"With only {n_electrodes} electrodes, {verdict}"
    return f"With {n_electrodes} electrodes, a focal source can be placed to a centimetre or two."
