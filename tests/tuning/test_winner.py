"""Which of the cross-validated candidates is chosen."""

from types import SimpleNamespace

import numpy as np
import pytest

from streamnngp.tuning.auto import _winner
from streamnngp.tuning.validation import Appraisal, Judge


@pytest.mark.parametrize(
    ("scores", "chosen"),
    [
        ([(1.0, 0.85), (1.01, 0.94)], 1),
        ([(1.0, 0.85), (1.05, 0.94)], 0),
        ([(1.0, 0.92), (1.01, 0.95)], 0),
        ([(1.0, 0.85), (1.01, 0.88)], 0),
    ],
)
def test_narrow_intervals_lose_a_close_contest(scores, chosen):
    shortlist = [SimpleNamespace(estimate=SimpleNamespace(bic=k)) for k in range(2)]
    results = [Appraisal({"coverage": held}, np.full(9, crps), 9) for crps, held in scores]
    assert _winner(shortlist, results) == chosen


@pytest.mark.parametrize(
    ("biases", "chosen"), [((0.01, 0.08), 0), ((0.01, 0.03), 1), ((-0.1, -0.02), 1)]
)
def test_a_better_score_does_not_excuse_a_biased_mean(biases, chosen):
    shortlist = [SimpleNamespace(estimate=SimpleNamespace(bic=-k)) for k in range(2)]
    results = [Appraisal({"coverage": 0.95}, np.full(9, 2 - k), 9, biases[k]) for k in range(2)]
    assert _winner(shortlist, results) == chosen


@pytest.mark.parametrize(
    ("rival", "folds_run"),
    [([1.5, 1.5, 1.5, 1.5], 1), ([1.0, 1.0, 1.001, 1.0], 1), ([1.4, 1.6, 2.0, 1.5], 5)],
)
def test_only_a_precise_comparison_ends_at_the_first_fold(monkeypatch, rival, folds_run):
    """The last rival is five standard errors behind, which four blocks can give by chance."""
    results = [Appraisal({}, np.array(losses), 4) for losses in ([1.0] * 4, rival)]
    asked = []
    monkeypatch.setattr(Judge, "on", lambda self, used, *models: asked.append(used) or results)
    folds = SimpleNamespace(enough=lambda rows: range(rows // 8000))
    Judge(None, None, folds, 40_000)([])
    assert len(asked[-1]) == folds_run
