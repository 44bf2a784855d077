"""Laplace's approximation to the marginal likelihood of a family's parameters, on a sample.

With beta and w integrated out about their mode, and V the prior variance of beta, its logarithm is

    log p(y | mode) - (w' Q w + beta' V^-1 beta) / (2 sigma2) - (log |H| / |Q| + log |G_xx V|) / 2
"""

import numpy as np

from streamnngp.engine.system import System
from streamnngp.engine.tiling import Rows
from streamnngp.engine.workspace import Workspace
from streamnngp.models.fitting import specify
from streamnngp.models.laplace import newton
from streamnngp.models.observation_models import FamilyNoise
from streamnngp.models.settings import Settings
from streamnngp.tuning.sample import Sample

_SETTLED = 0.15  # the largest change in eta, which leaves an error of about its square
_TOLERANCE = 1e-3


class Evidence:
    """Call it with settings. Each call starts from the last one's mode."""

    def __init__(self, sample: Sample) -> None:
        self.data, self.batch = sample.whole, sample.batch
        self._system: System | None = None
        self._signal: np.ndarray | None = None
        self._beta = np.empty(0)
        self._last: Settings | None = None

    def __call__(self, settings: Settings) -> float:
        self.spec = spec = specify(self.data, settings)
        last, self._last, chunks = self._last, None, [self._rows]
        if not (self._system and last and _graph_options(last) == _graph_options(settings)):
            work = Workspace.in_memory(len(self.batch))
            self._system = System(work, spec.graph(work, chunks), _TOLERANCE, one_kernel=False)
        elif last.dispersion != settings.dispersion:
            self._system.reweigh(chunks, self._beta)
        system = self._system
        system.factor(settings.kernel, settings.delta2)
        gram, self._beta = newton(system, spec, chunks, _SETTLED)
        self._signal, self._last = system.signal(0), settings

        assert isinstance(spec.observation_model, FamilyNoise)
        fit = spec.observation_model.log_likelihood(self.batch, spec.design.offset + self._signal)
        combination, prior = np.r_[-self._beta, 1.0], np.asarray(spec.prior_gram)
        white = system.work.shelf.get("field/0")["white"] @ combination
        squares = settings.delta2 * (white @ white + combination @ prior @ combination)
        after, before = (np.linalg.slogdet(each[:-1, :-1])[1] for each in (gram, prior))
        return float(fit - (squares + system.log_determinant() + after - before) / 2)

    def _rows(self, signal: np.ndarray | None = None) -> Rows:
        if signal is None:
            signal = self._signal
        return self.spec.rows(lambda: self.batch, signal)


def _graph_options(settings: Settings) -> tuple[object, ...]:
    return settings.anisotropy, settings.time_scale, settings.barrier, settings.trend
