"""How the field changes with time: its time scale, any drift, and any part that lasts.

The likelihood decides on the last two. A score of single values hardly sees a lasting part, though
without it the intervals for a mean over time are far too narrow.
"""

from dataclasses import replace

import numpy as np

from streamnngp.inference.coarse.knots import MOST_KNOTS
from streamnngp.model.model import Model
from streamnngp.numerics.geometry import DAY, map_axes
from streamnngp.numerics.images import shifts
from streamnngp.options.model import ACROSS_STEPS
from streamnngp.tuning.candidates import Tuner
from streamnngp.tuning.folds import count_locations
from streamnngp.tuning.likelihood import Estimate

# In log likelihood for each row. A drift changes the neighbour sets, which alone moves it by 0.01.
_DRIFT_GAIN = 0.05
_LASTING_GAIN = 0.005  # likewise. Less would not be worth the time that the layer takes.
_MOST_CELLS = 96  # along a side of the images that are matched
_FEWEST_AT_A_TIME = 50  # observations, for a time to show where the field is
_FEWEST_TIMES = 5  # at an average place


def is_open(tuner: Tuner, guess: Model) -> bool:
    """Whether `settle` has anything to estimate."""
    asks = tuner.choices.asked & {"drift", "lasting"}
    return bool(guess.field.time_scale and ("time_scale" in tuner.free(guess) or asks))


def settle(tuner: Tuner, guess: Model) -> tuple[Model, list[str]]:
    """The guess with those three settled, and the reasons. The neighbour sets depend on them."""
    if not is_open(tuner, guess):
        return guess, []
    best, reasons = tuner.settled(guess), []
    if tuner.looks_for("drift", "time_scale") and (moving := _moving(tuner, best)):
        best, reason = moving
        reasons.append(reason)
    if tuner.looks_for("lasting", "time_scale") and (lasting := _lasting(tuner, best)):
        best, reason = lasting
        reasons.append(reason)
    found = best.model.options()
    return guess.changed(**{x: found[x] for x in ACROSS_STEPS}), reasons


def _moving(tuner: Tuner, at_rest: Estimate) -> tuple[Estimate, str] | None:
    """The likelihood has many peaks, so the search starts where successive times match best."""
    if not (drift := _best_match(tuner)):
        return None
    found = replace(tuner, moving=("drift",)).settled(at_rest.model.changed(drift=drift))
    if (gain := at_rest.bic - found.bic) <= 2 * _DRIFT_GAIN * found.rows:
        return None
    reason = f"the field moves, and following it lowers BIC by {gain:,.0f}"
    return found, f"Drift: {reason}; --drift none undoes that"


def _best_match(tuner: Tuner) -> tuple[float, float] | None:
    """The drift that best takes each time's values to the next's, unless that is none."""
    sample, whole = tuner.sample, tuner.sample.whole
    batch, periods, windows = sample.batch, sample.periods, sample.windows
    counts = np.bincount(periods)
    if len(whole.coordinate_names) < 2 or sample.is_global or len(counts) < 2:
        return None
    if np.median(counts) < _FEWEST_AT_A_TIME or batch.time is None:
        return None
    pauses = np.diff(np.bincount(periods, batch.time) / counts)
    usual = np.flatnonzero(np.abs(pauses / (pause := np.sort(pauses)[len(pauses) // 3]) - 1) < 0.2)
    places = sample.points @ map_axes(whole.geometry, whole.center)[:, :2]
    values = np.argsort(np.argsort(batch.observed)) / len(batch)  # or one shower could decide
    parts = [np.flatnonzero(windows == each) for each in range(windows.max() + 1)]
    parts = [rows for rows in parts if len(rows)]
    widths = np.max([np.ptp(places[rows], axis=0) for rows in parts], axis=0)
    cell = max(tuner.spacing, widths.max() / _MOST_CELLS)
    shape = (len(counts), *(np.round(widths / cell).astype(int) + 1))
    sums = 0
    for rows in parts:
        cells = np.round((places[rows] - places[rows].min(axis=0)) / cell).astype(int)
        images = shifts.binned((periods[rows], *cells.T), values[rows], shape)
        sums += shifts.overlaps(images[usual], images[usual + 1])
    east, north = shifts.best(np.asarray(sums)) * cell * DAY / pause
    return (float(east), float(north)) if east or north else None


def _lasting(tuner: Tuner, passing: Estimate) -> tuple[Estimate, str] | None:
    sample = tuner.sample
    places = count_locations(sample.points)
    is_network = places <= MOST_KNOTS and sample.size >= _FEWEST_TIMES * places
    if not (is_network or "lasting" in tuner.choices.asked):
        return None
    own = {} if "phi" in tuner.choices else {"lasting_phi": 1 / tuner.spacing}
    found = tuner.settled(tuner.choices.over(passing.model.changed(lasting=0.2, **own)))
    plain = tuner.estimate(passing.model, anisotropy=False)  # on the same neighbour sets
    if (gain := plain.bic - found.bic) <= 2 * _LASTING_GAIN * found.rows:
        return None
    return found, (
        f"Lasting: some of the field does not change with time, and allowing for that lowers BIC "
        f"by {gain:,.0f}; --lasting none undoes that"
    )
