"""Sources and a corrected forward model together (Stahlhut et al., 2009)."""

from rtinv_sofomore.fitting import fit
from rtinv_sofomore.stage import Sofomore
from rtinv_sofomore.validation import validate

__all__ = ["Sofomore", "fit", "validate"]
