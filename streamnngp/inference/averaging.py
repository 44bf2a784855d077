"""Predicts the mean of the field over several *points* for each target, in space or in time.

The mean and the draws are those of the points, averaged in the data's units. The points' sds are
exact, so joint draws need only say how much averaging shrinks them.
"""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamnngp.inference.posterior import Posterior
from streamnngp.model.likelihood import Outputs
from streamnngp.records import Batch

DRAWS = 48  # from which the sd of a mean is estimated
_FEWEST_DRAWS = 8
# For each sd, the outputs whose distance from the mean shrinks with it.
_SPREADS = {"sd": ("lower", "upper", "median"), "signal_sd": ("signal_lower", "signal_upper")}


@dataclass(frozen=True)
class Averaged(Batch):
    """Targets, with their points. Each part has all the targets once or several times over."""

    parts: tuple[Batch, ...] = ()

    @property
    def points_each(self) -> int:
        return max(sum(map(len, self.parts)) // max(len(self), 1), 1)


@dataclass(frozen=True, kw_only=True)
class Averaging(Posterior):
    """The posterior for `Averaged` batches."""

    points: Posterior
    draws: int  # that `points` is asked for

    def predict(self, batch: Batch, draws: int = 0) -> Outputs:
        assert isinstance(batch, Averaged)
        shrinks = batch.points_each > 1 and self.joint and self.draws >= _FEWEST_DRAWS
        means: dict[str, Any] = defaultdict(float)
        for part in batch.parts:
            signal = self.points.of_response(part, self.draws)
            found = self.reported(signal, part)
            if shrinks:
                found = found | {
                    "noise": np.maximum(found["sd"] ** 2 - found["signal_sd"] ** 2, 0),
                    "spread": found["draws"].std(axis=1),
                    "link_sd": signal["signal_sd"],
                    "link_draws": signal["draws"],
                    "link_spread": signal["draws"].std(axis=1),
                }
            for name, each in found.items():
                shape = len(part) // max(len(batch), 1), len(batch), *each.shape[1:]
                means[name] += each.reshape(shape).sum(axis=0) / batch.points_each
        outputs = _shrunk(dict(means)) if shrinks else dict(means)
        made = outputs.pop("draws", None)
        return outputs | ({"draws": made[:, :draws]} if draws and made is not None else {})


def _shrunk(means: Outputs) -> Outputs:
    """`sd` keeps the noise of one observation."""
    kept = _ratio(means["draws"].std(axis=1), means.pop("spread"))
    sds = {"signal_sd": kept * means["signal_sd"]}
    sds["sd"] = np.sqrt(sds["signal_sd"] ** 2 + means.pop("noise"))
    for sd, names in _SPREADS.items():
        for name in means.keys() & names:
            means[name] = means["mean"] + _ratio(sds[sd], means[sd]) * (means[name] - means["mean"])
    # What averaging takes from the signal's variance, it takes from the latent field's.
    kept = _ratio(means.pop("link_draws").std(axis=1), means.pop("link_spread"))
    lost = (1 - kept**2) * means.pop("link_sd") ** 2
    least = (kept * means["latent_sd"]) ** 2
    return means | sds | {"latent_sd": np.sqrt(np.maximum(means["latent_sd"] ** 2 - lost, least))}


def _ratio(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    return np.asarray(np.divide(part, whole, out=np.ones(len(part)), where=whole > 0))
