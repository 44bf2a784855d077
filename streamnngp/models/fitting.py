"""From settings and data to a fit, for any model."""

from dataclasses import replace

from streamnngp.engine.plan import Budget, format_bytes
from streamnngp.engine.workspace import Workspace
from streamnngp.errors import InputError
from streamnngp.models import support
from streamnngp.models.design import Design
from streamnngp.models.far_field import FarField
from streamnngp.models.interface import Chunks
from streamnngp.models.observation_models import FamilyNoise, observation_model_for
from streamnngp.models.observations import Barriers, Observations
from streamnngp.models.registry import MODELS, model_named, model_of
from streamnngp.models.settings import DEFAULTS, Settings
from streamnngp.models.specification import Fit, Specification
from streamnngp.numerics.barriers import Barrier
from streamnngp.numerics.metric import Metric, anisotropy_stretch
from streamnngp.options import flag_of
from streamnngp.options.model import NAMED_BARRIERS, NEEDS_THE_EARTH, TIME_OPTIONS


def specify(data: Observations, settings: Settings) -> Specification:
    """Fill in the defaults that depend on the data, and refuse what cannot be fitted."""
    count, kernel = data.statistics.count, settings.kernel
    noise = observation_model_for(data, settings)
    design = Design.for_data(data, settings.trend, noise.logarithmic, settings.beta_prior is None)
    if isinstance(noise, FamilyNoise):
        design = design.on_link(noise.level(data.statistics), data)
    if settings.far_field == "level":
        sd = design.residual_variance**0.5
        design = replace(design, far_field=FarField.around(data, design.center, design.offset, sd))
    design.prior_gram(settings.beta_prior)  # refuses a prior of the wrong size
    settings = model_named(settings.model, settings.family).completed(settings, design)
    variance = design.prior_variance(noise.logarithmic)
    prior = settings.sigma2_prior or (2.0, variance / (1 + settings.delta2))
    if prior[0] + count / 2 <= 2:
        raise InputError(
            f"With {count} observation(s), sigma2 has no finite posterior sd; use a "
            "--sigma2-prior whose shape is 2 or more."
        )
    if len(data.center) + data.has_time > kernel.most_dimensions:
        raise InputError(
            f"The {kernel.name} kernel is valid in up to {kernel.most_dimensions} dimensions; use "
            "another --kernel."
        )
    draws = settings.draws
    if draws is None:  # more than most uses need, where they cost little
        kept = settings.chains * settings.samples if settings.chains and settings.samples else 256
        draws = min(256 if count <= 50_000 else 64, kept)
    settings = replace(settings, sigma2_prior=prior, draws=draws)
    barrier = barrier_for(data.barriers, settings, metric := metric_for(data, settings))
    return Specification(settings, metric, design, noise, count, barrier=barrier)


def barrier_for(known: Barriers, settings: Settings, metric: Metric) -> Barrier | None:
    if settings.barrier_where and settings.barrier in NAMED_BARRIERS:
        raise InputError("--barrier-where tests the cells of a file; give --barrier FILE too.")
    if settings.barrier == "none":
        return None
    if settings.search == "approximate":
        raise InputError("A barrier needs the exact search; leave out --search approximate.")
    if settings.barrier != "coast":
        return Barrier(known.file, metric) if known.file and known.file.has_any else None
    if known.coast is None:
        raise InputError(f"--barrier coast {NEEDS_THE_EARTH}; give --barrier FILE instead.")
    return Barrier(known.coast, metric)


def metric_for(data: Observations, settings: Settings) -> Metric:
    for name in () if data.has_time else TIME_OPTIONS:
        if getattr(settings, name) != DEFAULTS[name]:
            raise InputError(
                f"{flag_of(name)} needs times; ingest into a new store with --time NAME."
            )
    stretch = None
    if settings.anisotropy is not None and settings.anisotropy[0] != 1:
        if len(data.coordinate_names) != 2:
            raise InputError("--anisotropy needs two coordinates; rescale the coordinates instead.")
        stretch = anisotropy_stretch(data.geometry, data.center, *settings.anisotropy)
    return Metric(data.geometry, stretch, settings.time_scale)


def check_capacity(spec: Specification, budget: Budget) -> None:
    """Refuse a model that is too large for the budget, and name the nearest that is not."""
    other = model = model_of(spec)
    while other.lighter and other.task_bytes(spec) > budget.share:
        other = MODELS[other.lighter]
    if other is not model:
        raise InputError(
            f"The {model.name} model of {spec.observations:,} observations needs --memory "
            f"{format_bytes(budget.needed(model.task_bytes(spec)))}, and the budget is "
            f"{format_bytes(budget.memory)}; use --model {other.name}, which fits it."
        )


def fit_model(work: Workspace, spec: Specification, data: Observations) -> Fit:
    doubts = support.check(work.runner, data, spec.settings)
    fit = fit_rows(work, spec, spec.chunks(data.chunks))
    return replace(fit, warnings=doubts or fit.warnings)


def fit_rows(work: Workspace, spec: Specification, chunks: Chunks) -> Fit:
    model = model_of(spec)
    if model.task_bytes(spec):
        check_capacity(spec, work.budget)
        work = replace(work, budget=replace(work.budget, tile_size=spec.observations))
    graph = spec.graph(work, chunks)
    return replace(model.fit(work, spec, graph, chunks), recall=graph.recall)
