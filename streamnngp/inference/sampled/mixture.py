"""Prediction by a sampled model: an equal mixture over some of its samples.

Where w was sampled, each member is a *state* with its w. Otherwise each is a *component*: the
conjugate fit at a sampled phi and delta2, in which beta and sigma2 stay integrated out.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from streamnngp.inference.outputs import Sites, with_interval
from streamnngp.model.likelihood import Outputs
from streamnngp.model.model import Fit
from streamnngp.numerics.statistics.conjugate import Regression
from streamnngp.storage.shelves import Shelf

SAMPLES, STATES, COMPONENTS = "sampled/samples", "sampled/states", "sampled/components"
_MEAN_OF = {"sd": "mean", "signal_sd": "mean", "latent_sd": "latent_mean"}


def components(fit: Fit, shelf: Shelf, draws: int) -> Iterator[tuple[Fit, int]]:
    """Each conjugate fit, and how many of the draws it gives. The fits give draws in turn."""
    saved = shelf.get(COMPONENTS)
    count = len(saved["parameters"])
    seeds = np.random.default_rng([fit.seed, 5]).integers(2**62, size=count).tolist()
    for index, (phi, delta2) in enumerate(saved["parameters"].tolist()):
        model = fit.changed(phi=phi, delta2=delta2, seed=seeds[index])
        regression = Regression(**{name: saved[name][index] for name in vars(fit.regression)})
        component = replace(model, regression=regression, sampling=None)
        yield component, len(range(index, draws, count))


def state_outputs(fit: Fit, shelf: Shelf, sites: Sites, draws: int) -> Iterator[Outputs]:
    """The outputs given each state. The first states give a draw each."""
    saved, regressors, count = shelf.get(STATES), sites.regressors, len(sites.points)
    stencil = sites.stencil(shelf, min(fit.field.neighbors, fit.locations))
    for index, (phi, delta2, sigma2, *beta) in enumerate(saved["samples"].tolist()):
        A, D = stencil.regress(fit.field.kernel.with_phi(phi))
        latent = np.bincount(stencil.targets, A * saved["w"][index][stencil.pairs.rows], count)
        mean, sd = fit.mean.offset + regressors @ beta + latent, np.sqrt(sigma2 * D)
        outputs = {"mean": mean, "latent_mean": latent, "signal_sd": sd, "latent_sd": sd}
        outputs["sd"] = np.sqrt(sigma2 * (D + delta2 / sites.weight))
        if index < draws:
            own = sites.normals(fit.seed, range(index, index + 1))
            outputs["draws"] = mean[:, None] + sd[:, None] * own
        yield outputs


def mix(fit: Fit, members: Iterable[Outputs]) -> Outputs:
    """The mixture's means and sds, an interval with those moments, and the members' draws."""
    means: Outputs = {}
    between: dict[str, np.ndarray | float] = dict.fromkeys(_MEAN_OF.values(), 0.0)
    within: dict[str, np.ndarray | float] = dict.fromkeys(_MEAN_OF, 0.0)
    drawn, count = [], 0
    for count, member in enumerate(members, 1):
        for name in between:
            change = member[name] - means.setdefault(name, member[name])
            means[name] = means[name] + change / count
            between[name] = between[name] + change**2 * (1 - 1 / count)
        within = {name: total + member[name] ** 2 for name, total in within.items()}
        if "draws" in member:
            drawn.append(member["draws"])
    outputs = means | {
        name: np.sqrt(within[name] / count + between[mean] / (count - 1))
        for name, mean in _MEAN_OF.items()
    }
    if drawn:
        outputs["draws"] = in_turn(drawn)
    return with_interval(fit, outputs)


def in_turn(parts: list[np.ndarray]) -> np.ndarray:
    """The first column of each part, then the second of each, and so on."""
    joined = np.empty((len(parts[0]), sum(part.shape[1] for part in parts)))
    for index, part in enumerate(parts):
        joined[:, index :: len(parts)] = part
    return joined
