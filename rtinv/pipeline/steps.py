"""Make the steps of one pipeline. This is slow, so a live session does it before it reads."""

from collections.abc import Mapping
from dataclasses import dataclass

from rtinv.base.background import Background, inline
from rtinv.base.callbacks import Post, Warn
from rtinv.inputs.clock import SampleClock
from rtinv.inputs.triggers import Triggers
from rtinv.pipeline.cleaning import Cleaning, NoCleaning
from rtinv.pipeline.filtering import Filtering
from rtinv.pipeline.model.baseline import BaselineCollector
from rtinv.pipeline.model.calibration import Calibration
from rtinv.pipeline.model.plan import Plan
from rtinv.pipeline.model.recipe import first_recipe
from rtinv.pipeline.model.swaps import Swaps
from rtinv.pipeline.power import PowerSender, PowerWindows
from rtinv.pipeline.projection import Projection
from rtinv.pipeline.results import Results
from rtinv.signal.filters import FilterDesign
from rtinv.stages.facilities import Facilities
from rtinv.stages.group import Stages
from rtinv.stages.loading import load_plugins
from rtinv.transport.sink import Sink


@dataclass(frozen=True)
class Surroundings:
    """Where a pipeline's output and its slow work go. Only a live one has `post`."""

    sink: Sink
    warn: Warn
    background: Background = inline
    post: Post | None = None


@dataclass(frozen=True)
class Steps:
    """In the order of a sample's way. None of them knows the pipeline."""

    plan: Plan
    surroundings: Surroundings
    clock: SampleClock
    triggers: Triggers
    filtering: Filtering
    first_baseline: BaselineCollector | None
    cleaning: Cleaning | NoCleaning
    swaps: Swaps
    projection: Projection
    results: Results
    power: PowerWindows
    power_sender: PowerSender
    stages: Stages


def make_steps(
    plan: Plan,
    surroundings: Surroundings,
    calibration: Calibration | None = None,
    first_sample: int = 0,
    schedule: Mapping[int, int] | None = None,
) -> Steps:
    """`calibration` is one that is at hand already. `schedule` repeats a recording's swaps."""
    config, sink, warn = plan.config, surroundings.sink, surroundings.warn
    design = FilterDesign(config.signal, plan.description.sfreq)
    clock = SampleClock(design.sfreq, first_sample)
    recipe, baseline = first_recipe(plan, design.sfreq, calibration), None
    if seconds := recipe.baseline_seconds:
        baseline = BaselineCollector(config, recipe.head, plan.description.sfreq, seconds)
    swaps = Swaps(recipe, surroundings.background, warn, schedule or {})
    cleaning: Cleaning | NoCleaning = NoCleaning()
    if plan.cleans:
        n_eog, live = len(plan.layout.eog), surroundings.post is not None
        cleaning = Cleaning(
            recipe.head, design, recipe.good, n_eog, swaps.baseline, live, config.signal.keep
        )
    facilities = Facilities(
        session=config.session,
        band=recipe.band,
        filters=design,
        cleans=plan.cleans,
        clock=clock,
        model=swaps,
        sink=sink,
        warn=warn,
        post=surroundings.post,
        transform_wait=config.engine.transform_wait,
        timeout=config.engine.stage_timeout,
    )
    return Steps(
        plan=plan,
        surroundings=surroundings,
        clock=clock,
        triggers=Triggers(plan.layout.triggers, plan.layout.impulses),
        filtering=Filtering(plan.layout, design, plan.reference()),
        first_baseline=baseline,
        cleaning=cleaning,
        swaps=swaps,
        projection=Projection(swaps.operator, first_sample),
        results=Results(design.sfreq, config.engine.threads, sink.wants),
        power=PowerWindows(max(1, round(config.output.power_window * design.sfreq))),
        power_sender=PowerSender(sink, surroundings.background),
        stages=Stages(load_plugins(config.plugins), facilities),
    )
