"""The paper's Algorithm 2: K-fold cross-validation over a grid of phi and delta2.

The whole search is one graph. Each fold is built by a task of its own, and then scores each
round's grid; between rounds a small task finds the best point so far and refines around it.
"""

from typing import NamedTuple

import numpy as np

from streamnngp.errors import ConvergenceError
from streamnngp.model.model import Model
from streamnngp.runtime.runners import Runner, Task
from streamnngp.tuning.candidates import Tuner
from streamnngp.tuning.folds import make_folds
from streamnngp.tuning.method import Tuning
from streamnngp.tuning.validation import Fold

_REFINEMENTS = 3  # each halves the spacing, on a log scale


class _Search(NamedTuple):
    totals: dict[tuple[float, float], float]  # summed losses, by (phi, delta2)
    pending: dict[float, list[float]]  # the delta2s to try next, by phi


def search_grid(runner: Runner, tuner: Tuner, start: Model, sigma2: float) -> Tuning:
    sample, method = tuner.sample, tuner.method
    scheme, score = method.fold_by or "random", method.score or "rmspe"
    folds = make_folds(sample, scheme, method.folds, start.seed, method.block_size)
    folds.share(sample)
    count = int(folds.fold.max()) + 1
    axes = [
        _axis(tuner, "phi", np.geomspace(3, 300, 5) / sample.extent),
        _axis(tuner, "delta2", np.geomspace(1e-3, 1e3, 7)),
    ]
    (phis, _), (delta2s, _) = axes
    in_gaps = scheme != "random"
    tasks = {k: Task(Fold, (sample, k, start, score, in_gaps)) for k in range(count)}
    tasks[count] = Task(_Search, ({}, dict.fromkeys(phis, delta2s)))
    for refinement in range(1 + _REFINEMENTS * any(ratio > 1 for _, ratio in axes)):
        search = len(tasks) - 1
        tasks |= {search + 1 + k: Task(_score, (), (k, search)) for k in range(count)}
        finer = [(values, ratio ** (0.5 ** (refinement + 1))) for values, ratio in axes]
        tasks[len(tasks)] = Task(_refine, (finer,), range(search, search + count + 1))
    totals = runner.run("fold", tasks, [len(tasks) - 1])[0].totals

    held = int(np.sum(folds.fold >= 0))
    scores = {
        point: (total / held) ** (0.5 if score == "rmspe" else 1) for point, total in totals.items()
    }
    best = _best(scores)
    warnings = [
        f"The best {name}, {value:.3g}, is on the edge of its grid; widen --{name}-grid"
        for name, value, (values, _) in zip(("phi", "delta2"), best, axes, strict=True)
        if len(values) > 1 and value in (values[0], values[-1])
    ]
    reason = (
        f"Of {len(scores)} pairs of phi and delta2, this has the least {score.upper()}, "
        f"{scores[best]:.4g}, over {count} folds ({folds.description})"
    )
    surface = [
        {"phi": phi, "delta2": delta2, "score": each if np.isfinite(each) else None}
        for (phi, delta2), each in sorted(scores.items())
    ]
    details = {
        "score": score,
        "fold_by": scheme,
        "block_size": folds.block_size,
        "surface": surface,
    }
    return Tuning(start.changed(phi=best[0], delta2=best[1]), sigma2, [reason], warnings, details)


def _axis(tuner: Tuner, name: str, default: np.ndarray) -> tuple[list[float], float]:
    """The first round's values, and the ratio between them if they are to be refined."""
    chosen = tuner.choices.get(name)
    given = [chosen] if chosen else getattr(tuner.method, f"{name}_grid")
    return (list(given), 1.0) if given else (default.tolist(), float(default[1] / default[0]))


def _score(fold: Fold, search: _Search) -> dict[tuple[float, float], float]:
    return {
        (phi, delta2): float(losses.sum())
        for phi, delta2s in search.pending.items()
        for delta2, losses in zip(delta2s, fold.losses(phi, delta2s), strict=True)
    }


def _refine(
    axes: list[tuple[list[float], float]], search: _Search, *folds: dict[tuple[float, float], float]
) -> _Search:
    totals = search.totals | {point: sum(fold[point] for fold in folds) for point in folds[0]}
    phis, delta2s = (
        sorted(
            {x for x in (center / ratio, center, center * ratio) if values[0] <= x <= values[-1]}
        )
        for center, (values, ratio) in zip(_best(totals), axes, strict=True)
    )
    return _Search(totals, {phi: [x for x in delta2s if (phi, x) not in totals] for phi in phis})


def _best(scores: dict[tuple[float, float], float]) -> tuple[float, float]:
    finite = [point for point, score in scores.items() if np.isfinite(score)]
    if not finite:
        raise ConvergenceError(
            "The solver converged nowhere on the grid; try --kernel exponential."
        )
    return min(finite, key=scores.__getitem__)
