"""The stacking solver and the SuperLearners."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.datasets import load_iris
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import KFold, cross_val_predict

from sktmle import (
    AverageTreatmentEffect,
    SuperLearnerClassifier,
    SuperLearnerDensity,
    SuperLearnerRegressor,
)
from sktmle.learners.stacking._kinds import least_squares_weights, likelihood_weights
from tests.helpers import Column, expected, simple_data, table

DATA = table("superlearner")
X, T, Y = simple_data()


@pytest.mark.parametrize(("outcome", "prefix"), [("binary", "P"), ("continuous", "M")])
def test_least_squares_weights_match_r(outcome, prefix):
    wanted = expected()["superlearner"][outcome]["CC_LS"]
    stack = SuperLearnerRegressor([(f"m{j}", Column(j)) for j in range(5)], random_state=0)
    stack.fit(DATA[[f"{prefix}{j}" for j in range(1, 6)]], DATA[f"Y_{outcome}"])
    assert stack.weights_ == pytest.approx(wanted["weights"], abs=1e-6)
    assert stack.cv_risk_ == pytest.approx(wanted["column_risks"])


def assert_optimal(gains, mix):
    """No member improves on the mixture, and those that it uses are level with it."""
    assert mix.min() >= 0
    assert mix.sum() == pytest.approx(1)
    assert gains.max() < 1 + 1e-6
    assert gains[mix > 1e-4] == pytest.approx(1, abs=1e-5)


def test_log_likelihood_weights_are_optimal_on_the_reference():
    chances = DATA[[f"P{j}" for j in range(1, 6)]].to_numpy()
    likelihoods = np.where(DATA[["Y_binary"]] == 1, chances, 1 - chances)
    mix = likelihood_weights(np.log(likelihoods), np.ones(len(DATA)))
    assert_optimal((likelihoods.T / (likelihoods @ mix)).mean(axis=1), mix)
    assert list(mix[:2]) == [0, 0]


@given(st.integers(0, 10**6), st.integers(1, 12), st.sampled_from([0.01, 1, 30]))
def test_weights_are_optimal_on_any_library(seed, size, spread):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(60, size)) * spread * rng.uniform(0.1, 1, size) + rng.normal(
        size=(60, 1)
    )
    values, weight = np.c_[values, values[:, 0]], rng.exponential(size=60)  # with a duplicate
    mix, likelihoods = likelihood_weights(values, weight), np.exp(values)
    assert_optimal(np.average(likelihoods.T / (likelihoods @ mix), axis=1, weights=weight), mix)
    mix = least_squares_weights(values, weight)
    assert_optimal(2 - (weight * (values @ mix)) @ values / (weight @ (values @ mix) ** 2), mix)


def test_risks_and_predictions_are_those_of_the_members():
    members = [("mean", DummyRegressor()), ("ols", LinearRegression())]
    stack = SuperLearnerRegressor(members, cv=KFold(4)).fit(X, Y)
    risks = [np.mean((Y - cross_val_predict(m, X, Y, cv=KFold(4))) ** 2) for _, m in members]
    assert stack.summary()["cv_risk"].to_numpy() == pytest.approx(risks)
    assert stack.ensemble_risk_ <= min(risks)
    assert stack.predict(X) == pytest.approx(
        stack.weights_ @ [m.fit(X, Y).predict(X) for _, m in members]
    )
    assert list(stack.set_params(discrete=True).fit(X, Y).weights_) == [0, 1]


@pytest.mark.parametrize(
    "library", ["default", [("glm", LogisticRegression(max_iter=999)), ("mean", DummyClassifier())]]
)
def test_many_classes_with_names(library):
    iris = load_iris()
    labels = iris.target_names[iris.target]
    stack = SuperLearnerClassifier(library, random_state=0).fit(iris.data, labels)
    assert stack.score(iris.data, labels) > 0.9
    assert stack.predict_proba(iris.data).sum(axis=1) == pytest.approx(1)


def test_shared_folds_fit_each_member_once_and_hold_the_weights_out():
    folds = list(KFold(3).split(X))
    members = [("first", Column(0)), ("second", Column(1))]
    fitted = AverageTreatmentEffect(0.5, SuperLearnerRegressor(members), cv=folds).fit(X, T, Y)
    for (train, _), weights in zip(folds, fitted.outcome_learners_[1].fold_weights_, strict=True):
        rows = train[T[train] == 1]
        gap = X[rows, 0] - X[rows, 1]
        assert weights["first"] == pytest.approx(gap @ (Y[rows] - X[rows, 1]) / (gap @ gap))
    nested = fitted.set_params(outcome_learner__nested=True).fit(X, T, Y).outcome_learners_[1]
    assert isinstance(nested.estimators_[0]["SuperLearnerRegressor"], SuperLearnerRegressor)
    assert list(nested.summary().index) == ["first", "second"]


@pytest.mark.parametrize(
    "estimators",
    [[], [LinearRegression()], [("a", 1)], "best", [("cv", Column())], [("a", Column())] * 2],
)
def test_bad_libraries(estimators):
    with pytest.raises(ValueError, match="estimators|preset"):
        SuperLearnerRegressor(estimators).fit(X, Y)


@pytest.mark.parametrize(
    "cls", [SuperLearnerClassifier, SuperLearnerRegressor, SuperLearnerDensity]
)
def test_presets_can_be_spelled_out(cls):
    y = T if cls is SuperLearnerClassifier else Y
    named, spelled = (
        cls("thorough", cv=2, random_state=0),
        cls.from_preset("thorough", cv=2, random_state=0),
    )
    assert named.fit(X, y).score(X, y) == spelled.fit(X, y).score(X, y)
    assert any("bagged" in name for name in named.summary().dropna().index)


def test_large_samples_screen_out_hopeless_members(monkeypatch):
    monkeypatch.setattr("sktmle.learners.stacking._library._TRIAL_ROWS", 70)
    monkeypatch.setattr("sktmle.learners.stacking._folds.WHOLE_BESIDE_TREES", 200)
    stack = SuperLearnerRegressor(random_state=0).fit(X, X[:, 0] ** 2 + Y / 100)
    assert np.isnan(stack.summary().loc["linear", "cv_risk"])
    assert stack.summary().loc["splines", "weight"] > 0.9
