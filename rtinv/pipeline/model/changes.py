"""What an operator's action changes of the model."""

from dataclasses import replace

from rtinv.config.schema import Config
from rtinv.errors import InputError, listed
from rtinv.inverse.methods.table import find_method
from rtinv.pipeline.model.recipe import Recipe

# Those that map all sources and need no setting.
METHODS = ("sloreta", "eloreta", "dspm", "wmne", "mne", "loreta", "sstr", "lcmv")


def with_method(config: Config, method: str) -> Config:
    """With those of its options that the new method has too."""
    if method not in METHODS:
        raise InputError(f"The method can change to {', '.join(METHODS)}.")
    known = find_method(method).options
    options = {key: value for key, value in config.inverse.items() if key in known.model_fields}
    if method != config.method:
        options.pop("standardize", None)  # its values differ between the methods
    return config.model_copy(update={"inverse": options | {"method": method}})


def check_electrode(name: str, electrodes: list[str]) -> None:
    if name not in electrodes:
        raise InputError(f'There is no electrode "{name}". There are {listed(electrodes)}.')


def with_electrode(name: str, used: bool, recipe: Recipe) -> Recipe:
    others = tuple(other for other in recipe.excluded if other != name)
    return replace(recipe, excluded=others if used else (*others, name), proposed=None)
