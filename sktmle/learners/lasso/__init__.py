"""The highly adaptive lasso."""

from sktmle.learners.lasso._hal import HighlyAdaptiveLassoClassifier, HighlyAdaptiveLassoRegressor
