"""Whether observations suit a family: what it cannot hold, and what it cannot learn from."""

import numpy as np

from streamnngp.engine.runners import Runner, run_each
from streamnngp.errors import InputError
from streamnngp.models.observation_models import FamilyNoise
from streamnngp.models.observations import Observations
from streamnngp.models.settings import Settings
from streamnngp.models.specification import Reader
from streamnngp.records import Batch


def check_values(family: str, batch: Batch) -> None:
    if family == "gaussian":
        return
    assert batch.value is not None
    if (trials := batch.trials) is not None and len(
        wrong := trials[(trials < 0) | (trials % 1 > 0)]
    ):
        raise InputError(f"--trials holds {wrong[0]:.10g}; give whole numbers above 0.")
    rows = FamilyNoise(family, None).family(batch)
    if len(wrong := np.flatnonzero(~rows.allows(batch.value))):
        place = ", ".join(f"{each:.7g}" for each in batch.coordinates[wrong[0]])
        among = "" if trials is None else f" in {trials[wrong[0]]:g} trials"
        raise InputError(
            f"The {family} family needs {rows.support}, and the value at ({place}) is "
            f"{batch.value[wrong[0]]:.10g}{among}; use another --family, or leave such rows "
            "out with --where, after `update --remove` if the store already has their file."
        )


def check(runner: Runner, data: Observations, settings: Settings) -> tuple[str, ...]:
    """Refuses impossible values. Gives warnings where only the prior keeps the answer finite."""
    if not settings.has_family:
        return ()
    least = np.min(run_each(runner, "support", _least, data.chunks, settings.family), axis=0)
    (low, high), (other_low, other_high) = ((each[0], -each[1]) for each in least)
    if np.isinf(least).any():
        which = "Every value is 0" if np.isinf(low[0]) else "Every trial is a success"
        return (f"{which}, so the map is nearly level, and its level depends on the prior",)
    separates = (high <= other_low) | (low >= other_high)
    return tuple(
        f"The covariate {name} separates the values: beyond some level of it they are all 0, or "
        "all successes. Only the prior keeps its coefficient finite; --beta-prior sets that prior"
        for name, each in zip(data.covariate_names, separates[1:], strict=True)
        if each and _varies(data, name)
    )


def _varies(data: Observations, name: str) -> bool:
    column, moments = 2 + data.covariate_names.index(name), data.statistics.variables
    return bool(moments.low[column] < moments.high[column])


def _least(read: Reader, family: str) -> np.ndarray:
    """(2, 2, 1 + p): among rows with a success and then with a failure, the least x and -x."""
    check_values(family, batch := read())
    assert batch.value is not None
    columns = np.column_stack([np.ones(len(batch)), batch.covariates])
    kinds = batch.value > 0, batch.value < FamilyNoise(family, None).family(batch).largest
    return np.array(
        [[(sign * columns[rows]).min(axis=0, initial=np.inf) for sign in (1, -1)] for rows in kinds]
    )
