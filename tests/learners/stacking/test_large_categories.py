"""Categories with hundreds or thousands of levels."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.dummy import DummyClassifier, DummyRegressor

import sktmle
from sktmle.inputs._encoder import TableEncoder
from sktmle.learners.stacking._levels import LevelEffects
from tests.helpers import KINDS, confounded


def stores(n_rows=3000, n_stores=150, strength=1.0):
    rng = np.random.default_rng(0)
    store, x = rng.integers(n_stores, size=n_rows), rng.normal(size=n_rows)
    level = strength * rng.normal(size=n_stores)[store]
    T = rng.binomial(1, expit(0.7 * level + 0.3 * x))
    Y = T * (1 + x / 2) + 1 + 1.5 * level + x + rng.normal(size=n_rows)
    return pd.DataFrame({"store": [f"s{k}" for k in store], "x": x}), T, Y


@pytest.mark.parametrize("cls", KINDS)
def test_every_level_is_adjusted_for(cls):
    X, T, Y = stores()
    options = {"cv": 4, "random_state": 0}
    fitted = cls("fast", "fast", **options).fit(X, T, Y)
    dense = cls("fast", "fast", **options).fit(pd.get_dummies(X), T, Y)
    blind = cls("fast", "fast", **options).fit(X[["x"]], T, Y)
    error = fitted.stderr_[0]
    assert abs(fitted.estimate_ - dense.estimate_)[0] < 1.5 * error
    assert abs(fitted.estimate_ - blind.estimate_)[0] > 4 * error
    restored = pickle.loads(pickle.dumps(fitted))
    assert restored.score(X, T, Y) > blind.score(X[["x"]], T, Y) + 0.3
    assert np.isfinite(restored.predict_propensity(X.assign(store="new"))).all()


def test_the_weights_balance_each_level():
    X, T, Y = stores()
    fitted = sktmle.AverageTreatmentEffect("fast", "fast", random_state=0).fit(X, T, Y)
    chance = fitted.raw_propensity_
    means = X.assign(T=T, gap=T / chance - (1 - T) / (1 - chance)).groupby("store").mean()
    mixed = means[means["T"].between(0, 1, inclusive="neither")]
    np.testing.assert_allclose(mixed["gap"], 0, atol=1e-6)


def test_small_levels_are_named_only_if_they_confound():
    effect = sktmle.AverageTreatmentEffect("fast", "fast", random_state=0)
    effect.fit(*stores(2000, 400, strength=0))
    with pytest.warns(sktmle.DataWarning, match="'store' of X predicts T.* under 10 rows"):
        effect.fit(*stores(2000, 400))


def test_thousands_of_levels_take_one_column():
    X, *_ = stores(20_000, 4000)
    names = TableEncoder(level_codes=True).fit(X).get_feature_names_out()
    assert list(names) == ["store (number 1)", "store (level)", "x"]


def test_no_row_sees_its_own_outcome():
    X, _, _ = stores(4000, 1000)
    noise = np.random.default_rng(1).normal(size=4000)
    encoded = TableEncoder(level_codes=True).fit_transform(X)
    effects = LevelEffects((1,), random_state=0).fit_transform(encoded, noise)[:, 1]
    assert abs(np.corrcoef(effects, noise)[0, 1]) < 0.06
    stack = sktmle.SuperLearnerRegressor("fast", random_state=0).fit(X, noise)
    assert stack.ensemble_risk_ > 0.99 * noise.var()


def test_the_effects_are_those_of_the_mixed_model():
    """Two crossed categories, against the closed form under the true variances."""
    rng = np.random.default_rng(0)
    codes, x = rng.integers(100, size=(2, 3000)), rng.normal(size=3000)
    truth = rng.normal(size=(2, 100)) * [[1], [0.3]]
    y = truth[0, codes[0]] + truth[1, codes[1]] + 2 * x + rng.normal(size=3000)
    design = np.c_[np.eye(100)[codes[0]], np.eye(100)[codes[1]], x, np.ones(3000)]
    penalty = np.diag(np.r_[np.full(100, 1.0), np.full(100, 1 / 0.09), 0, 0])
    wanted = np.linalg.solve(design.T @ design + penalty, design.T @ y)[:200]
    model = LevelEffects((0, 1), random_state=0).fit(np.c_[codes.T, x], y)
    found = y.std() * np.concatenate([effects[1:] for effects in model.effects_])
    np.testing.assert_allclose(found, wanted, atol=0.06)


def test_with_weights_clusters_and_missing_outcomes():
    X, T, Y = stores()
    rng = np.random.default_rng(1)
    fitted = sktmle.AverageTreatmentEffect(
        "fast", "fast", missingness_learner="fast", random_state=0
    )
    options = {"sample_weight": rng.uniform(1, 2, 3000), "groups": np.arange(3000) // 3}
    fitted.fit(X, T, np.where(rng.random(3000) < 0.1, np.nan, Y), **options)
    assert abs(fitted.estimate_[0] - 1) < 3 * fitted.stderr_[0] < 0.2


@pytest.mark.parametrize("strength", [0, 1])
@confounded
def test_balance_sees_the_levels_that_the_learners_missed(strength):
    X, T, Y = stores(4000, 300, strength)
    blind = sktmle.AverageTreatmentEffect(DummyClassifier(), DummyRegressor(), random_state=0)
    concerns = blind.fit(X, T, Y).diagnostics(X).concerns
    assert ("store (all levels)" in " ".join(concerns)) == bool(strength)
    if strength:
        adjusted = sktmle.AverageTreatmentEffect("fast", "fast", random_state=0).fit(X, T, Y)
        assert adjusted.diagnostics(X).concerns == []
