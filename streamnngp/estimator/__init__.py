"""The same engine as a scikit-learn estimator, for data that fits in memory."""

from streamnngp.estimator.regressor import NNGPRegressor

__all__ = ["NNGPRegressor"]
