"""scikit-learn's own estimator checks."""

import numpy as np
import pytest
from sklearn.base import BaseEstimator, clone
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.tree import DecisionTreeClassifier
from sklearn.utils import estimator_checks, get_tags
from sklearn.utils.estimator_checks import parametrize_with_checks
from sklearn.utils.validation import check_is_fitted

import sktmle
from tests.helpers import ESTIMATORS, KINDS, linear

pytestmark = pytest.mark.filterwarnings("ignore::sktmle.SktmleWarning")

LEARNERS = [
    sktmle.SuperLearnerClassifier(
        [("tree", DecisionTreeClassifier(max_depth=2)), ("glm", LogisticRegression())], cv=2
    ),
    sktmle.SuperLearnerRegressor([("ridge", Ridge()), ("ols", LinearRegression())], cv=3),
    sktmle.SuperLearnerDensity(
        [("ols", sktmle.LocationScaleDensity()), ("hazard", sktmle.BinnedHazardDensity(n_bins=3))],
        cv=2,
    ),
    sktmle.BinnedHazardDensity(),
    sktmle.BinnedHazardDensity(regressor=LinearRegression(), n_bins=4),
    sktmle.LocationScaleDensity(),
    sktmle.QuantileGridDensity(n_quantiles=3),
    sktmle.HighlyAdaptiveLassoClassifier(1, n_knots=2, max_terms=6, cv=2),
    sktmle.HighlyAdaptiveLassoRegressor(1, n_knots=4, max_terms=10, cv=2),
]


@parametrize_with_checks(LEARNERS)
def test_learners(estimator, check):
    check(estimator)


class AlternatingTreatment(BaseEstimator):
    """Lets the checks call fit(X, y): y is the outcome, and every other row is treated."""

    def __init__(self, estimator):
        self.estimator = estimator

    def _treatment(self, X):
        return np.arange(X.shape[0] if hasattr(X, "shape") else len(np.asarray(X))) % 2

    def fit(self, X, y, sample_weight=None):
        fitted = clone(self.estimator).fit(X, self._treatment(X), y, sample_weight=sample_weight)
        self.estimator_, self.n_features_in_ = fitted, fitted.n_features_in_
        if hasattr(fitted, "feature_names_in_"):
            self.feature_names_in_ = fitted.feature_names_in_
        return self

    def predict(self, X):
        check_is_fitted(self)
        return getattr(self.estimator_, "predict", self.estimator_.predict_propensity)(X)

    def score(self, X, y):
        return self.estimator_.score(X, self._treatment(X), y)

    def __sklearn_tags__(self):
        return get_tags(self.estimator)


BY_POSITION = (
    "The adapter assigns T by position, so repeating rows changes the data, not the weights."
)
EXCEPTIONS = {
    "check_sample_weight_equivalence_on_dense_data": BY_POSITION,
    "check_sample_weight_equivalence_on_sparse_data": BY_POSITION,
    "check_requires_y_none": "Y=None is legal, and means that T holds both columns.",
}


@parametrize_with_checks(
    [AlternatingTreatment(linear(cls, cv=2)) for cls in KINDS],
    expected_failed_checks=lambda _: EXCEPTIONS,
)
def test_causal_estimators_through_an_adapter(estimator, check):
    check(estimator)


@pytest.mark.parametrize("cls", ESTIMATORS)
@pytest.mark.parametrize(
    "check",
    [
        "check_estimator_cloneable",
        "check_estimator_repr",
        "check_no_attributes_set_in_init",
        "check_parameters_default_constructible",
        "check_get_params_invariance",
        "check_set_params",
        "check_do_not_raise_errors_in_init_or_set_params",
        "check_mixin_order",
        "check_valid_tag_types",
    ],
)
def test_causal_estimators_directly(cls, check):
    """The checks that never call fit need no adapter."""
    getattr(estimator_checks, check)(cls.__name__, cls())
