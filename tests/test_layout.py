"""What import-linter cannot say of the layout."""

import gc
from types import FunctionType, ModuleType
from weakref import ProxyTypes

import numpy as np

import rtinv
from rtinv.pipeline.pipeline import Pipeline
from tests.support import ROOT, TEN_TWENTY


def test_no_folder_but_cli_has_over_14_modules():
    packages = [
        file.parent for top in ("rtinv", "plugins") for file in (ROOT / top).rglob("__init__.py")
    ]
    sizes = {folder.name: len(list(folder.glob("*.py"))) for folder in packages}
    assert len(sizes) > 20
    assert {name for name, size in sizes.items() if size > 14} <= {"cli"}


def test_no_step_holds_the_pipeline():
    with rtinv.Imager(TEN_TWENTY, 200, "uV", sources=1284, plugins=["consistency"]) as imager:
        imager.push(np.random.default_rng(0).normal(0, 20, (100, 19)))
        seen, waiting = set(), [imager._steps]
        while waiting:
            thing = waiting.pop()
            if type(thing) in ProxyTypes:  # it holds nothing, and may be dead
                continue
            assert not isinstance(thing, Pipeline)
            if id(thing) not in seen and not isinstance(thing, type | ModuleType):
                seen.add(id(thing))
                inside = thing.__closure__ if isinstance(thing, FunctionType) else thing
                waiting += gc.get_referents(inside)
    assert len(seen) > 100
