"""The same engine as scikit-learn estimators, for data that fits in memory."""

from streamnngp.estimator.classifier import NNGPClassifier
from streamnngp.estimator.regressor import NNGPRegressor

__all__ = ["NNGPClassifier", "NNGPRegressor"]
