"""Local variance and heavy-tailed noise. Both come from leave-one-out residuals.

Under `--variance local`, a factor f(s)^2 multiplies the noise's variance and the D of the NNGP.
It is the mean squared z-score nearby. A is unchanged, so f sets how much the field varies around
a place, and its own ups and downs do not get into the mean. At wider scales it fades to a
regional factor, and then to that of its step of time: see `engine/variances.py`.

Under `--noise student`, an observation that its neighbours contradict gets a lower weight. They
are judged again a few times, because at first an outlier makes its neighbours look bad too.

The fit that follows is the same conjugate solve, given those factors and weights. As the factors
were made to fit the residuals, that solve would find sigma2 too small. So it is held to at least
the mean square from which the factors were taken.
"""

from collections.abc import Sequence
from dataclasses import replace

from streamnngp.engine.graph import NeighborGraph
from streamnngp.engine.plan import Plan
from streamnngp.engine.regional import add_regional_factors
from streamnngp.engine.survey import StepOf, Survey
from streamnngp.engine.tiling import Chunk, Order, Totals, build_tiles
from streamnngp.engine.workspace import Workspace
from streamnngp.models.calendar import Calendar
from streamnngp.models.settings import Settings
from streamnngp.models.specification import Specification
from streamnngp.numerics import robust
from streamnngp.numerics.local_variance import NEAREST
from streamnngp.numerics.metric import DAY
from streamnngp.storage.shelves import Bundle

_ROUNDS = 4


def tile(work: Workspace, spec: Specification, chunks: Sequence[Chunk]) -> None:
    """Make tiles for a survey that no fit on the same tiles will follow."""
    columns = len(spec.design.trend_axes) + len(spec.design.names) + 2
    size = Plan.for_fit(
        work.budget, max(spec.settings.neighbors, NEAREST), columns, spec.observations
    ).tile_size
    with work.runner.progress.stage("order"):
        build_tiles(work.runner, chunks, spec.observations, Order(), size, work.shelf, work.scratch)


def survey(
    work: Workspace, spec: Specification, chunks: Sequence[Chunk]
) -> tuple[Survey, Totals | None, float]:
    """The survey of the workspace's tiles, any new totals, and the scores' typical variance."""
    settings = spec.settings
    found = Survey(work, chunks, settings.kernel, settings.delta2, settings.neighbors, spec.barrier)
    heavy, totals, variance = settings.noise == "student", None, 1.0
    for _ in range(_ROUNDS if heavy else int(settings.variance == "local")):
        counted = found.predict()
        if not found.is_local:
            variance = robust.variance(counted, clipped=heavy)
        if settings.variance == "local":
            variance = found.localize(variance, heavy, _step_of(settings))
        if heavy:
            totals = found.discount(variance)
    return found, totals, variance


def _step_of(settings: Settings) -> StepOf | None:
    if not (settings.time_step and (scale := settings.time_scale)):
        return None
    calendar = Calendar(settings.time_step, settings.step_start)
    return lambda times: calendar.step_of(times * (DAY / scale))


def adapt(
    work: Workspace, spec: Specification, chunks: Sequence[Chunk], regional: bool = True
) -> Totals:
    """Change the weights of the workspace's tiles, and put any local variance on its shelf."""

    def stage() -> Bundle:
        found, totals, _ = survey(work, spec, chunks)
        if found.is_local and regional:
            add_regional_factors(found, _step_of(spec.settings))
        totals = found.divide_by_factors() if found.is_local else totals
        assert totals is not None
        found.clear()
        return totals._asdict()

    with work.runner.progress.stage("survey"):
        return Totals(**work.once("survey", stage))


def adapted(
    work: Workspace, spec: Specification, graph: NeighborGraph, chunks: Sequence[Chunk]
) -> NeighborGraph:
    """The graph, after whatever the settings ask for."""
    if not spec.settings.adapts:
        return graph
    totals = adapt(work, spec, chunks)
    return replace(graph, totals=totals, has_variances=spec.settings.variance == "local")
