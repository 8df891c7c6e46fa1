"""The highly adaptive lasso, against a plain lasso on a table of all its indicators."""

import tracemalloc
from itertools import combinations, product

import numpy as np
import pytest
from scipy.special import expit
from sklearn.linear_model import Lasso

import sktmle
from sktmle import HighlyAdaptiveLassoClassifier, HighlyAdaptiveLassoRegressor

RNG = np.random.default_rng(0)
X = np.c_[RNG.random((400, 2)) < 0.5, RNG.integers(5, size=400)].astype(float)
MEAN = X[:, 0] * (X[:, 2] >= 2) - X[:, 1] + X[:, 2] / 3
WEIGHT = RNG.uniform(0.5, 2, 400)


def indicators():
    knots = [np.unique(column)[1:] for column in X.T]
    singles = [X[:, j] >= k for j in range(3) for k in knots[j]]
    pairs = [
        (X[:, i] >= a) & (X[:, j] >= b)
        for i, j in combinations(range(3), 2)
        for a, b in product(knots[i], knots[j])
    ]
    return np.transpose(singles + pairs).astype(float)


def test_the_regressor_is_the_lasso():
    y = np.random.default_rng(1).normal(MEAN, 0.5) * 100
    model = HighlyAdaptiveLassoRegressor(random_state=0).fit(X, y, WEIGHT)
    plain = Lasso(model.alpha_, tol=1e-10, max_iter=100_000).fit(indicators(), y, WEIGHT)
    np.testing.assert_allclose(model.predict(X), plain.predict(indicators()), atol=0.5)
    assert np.mean((model.predict(X) / 100 - MEAN) ** 2) < 0.02


def test_the_classifier_meets_the_lassos_optimality_conditions():
    y = np.random.default_rng(1).binomial(1, expit(2 * MEAN - 1))
    model = HighlyAdaptiveLassoClassifier(random_state=0).fit(X, y, WEIGHT)
    residuals = WEIGHT * (y - model.predict_proba(X)[:, 1]) / WEIGHT.sum()
    assert residuals.sum() == pytest.approx(0, abs=1e-4)
    gradients = np.abs(residuals @ indicators()) / model.alpha_
    assert gradients.max() < 1.05
    assert np.sum(gradients > 0.97) >= model.n_terms_ > 2


@pytest.mark.parametrize("size", [10, 20, 50])
def test_a_small_group_with_many_events_is_not_overshot(size):
    group, y = np.arange(1000) < size, np.zeros(1000)
    y[: int(0.8 * size)] = y[-10:] = 1
    model = HighlyAdaptiveLassoClassifier(random_state=0).fit(group[:, None], y)
    assert model.predict_proba([[1]])[0, 1] == pytest.approx(0.8, abs=0.12)


def test_a_level_stays_on_its_side_of_a_knot_in_any_precision():
    x = np.random.default_rng(0).choice([0.1, 0.3, 0.7, 0.9], size=(200, 1))
    model = HighlyAdaptiveLassoRegressor(cv=2, random_state=0).fit(x, 10.0 * (x[:, 0] >= 0.7))
    np.testing.assert_allclose(model.predict(x.astype(np.float32)), model.predict(x))


def test_zeros_are_parted_from_small_amounts():
    x = np.random.default_rng(0).normal(size=(1500, 1)).clip(0)
    model = HighlyAdaptiveLassoRegressor(cv=2, random_state=0).fit(x, 5.0 * (x[:, 0] > 0))
    np.testing.assert_allclose(model.predict(x), 5.0 * (x[:, 0] > 0), atol=0.05)


def test_memory_does_not_grow_with_the_grid():
    x = np.random.default_rng(0).normal(size=(5000, 6))
    tracemalloc.start()
    with pytest.warns(sktmle.LearnerWarning, match="max_terms=10"):
        HighlyAdaptiveLassoRegressor(max_terms=10, cv=2, random_state=0).fit(x, x.sum(axis=1))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6  # a table of the 4,032 indicators would take 160e6 bytes


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"max_degree": 4}, "sets of these"), ({"n_knots": 9000}, "grid"), ({"cv": 1}, "cv")],
)
def test_sizes_out_of_reach_are_refused_by_name(settings, message):
    with pytest.raises(ValueError, match=message):
        HighlyAdaptiveLassoRegressor(**settings).fit(np.tile(X, 20), MEAN)


def test_it_serves_as_both_nuisance_models():
    rng = np.random.default_rng(2)
    T = rng.binomial(1, expit(MEAN - 0.5))
    learners = HighlyAdaptiveLassoClassifier(cv=2), HighlyAdaptiveLassoRegressor(cv=2)
    fitted = sktmle.AverageTreatmentEffect(*learners, cv=2, random_state=0)
    fitted.fit(X, T, rng.normal(T + 2 * MEAN, 0.5))
    assert abs(fitted.estimate_[0] - 1) < 3 * fitted.stderr_[0] < 0.25
