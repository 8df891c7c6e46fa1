"""The "linear" preset."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

import sktmle
from sktmle import AverageTreatmentEffect, SuperLearnerRegressor
from sktmle.learners.presets import RidgeByArm
from sktmle.nuisance import Learners
from tests.helpers import readout, simple_data, users


def test_with_plenty_of_rows_it_is_least_squares_in_each_arm():
    X, T, y = simple_data(20_000)
    predicted = RidgeByArm(1).fit(np.c_[X, T], y).predict(np.c_[X, T])
    for arm in (0, 1):
        columns = np.c_[np.ones(len(X)), X][arm == T]
        line = columns @ np.linalg.lstsq(columns, y[arm == T], rcond=None)[0]
        assert_allclose(predicted[arm == T], line, atol=0.01)


def test_it_shrinks_slopes_that_are_noise():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(200, 100)), rng.normal(size=200)
    assert RidgeByArm().fit(X, y).predict(rng.normal(size=(1000, 100))).std() < 0.2


@pytest.mark.parametrize("is_weighted", [False, True])
def test_one_pass_gives_what_fitting_each_fold_does(is_weighted, monkeypatch):
    (X, T, Y), rng = users(), np.random.default_rng(0)
    X["city"], Y["spend"] = rng.choice(list("pqr"), len(X)), Y["spend"].mask(X["a"] > 1.5)
    learner = SuperLearnerRegressor("linear", without=["final_regression"])
    effect = readout(learner=learner, missingness_learner="linear")
    vectors = {"sample_weight": rng.uniform(0.5, 2, len(X)) if is_weighted else None}
    Y = Y.drop(columns="bought")
    at_once = clone(effect).fit(X, T, Y, **vectors)
    monkeypatch.setattr(Learners, "_is_closed_form", lambda *_: False)
    assert_allclose(at_once.summary(), effect.fit(X, T, Y, **vectors).summary(), atol=1e-5)
    assert_allclose(at_once.predict(X), effect.predict(X), atol=1e-5)


def test_it_is_as_precise_as_cuped():
    rng = np.random.default_rng(0)
    habit, T = rng.gamma(2, 20, 20_000), rng.random(20_000) < 0.5
    before, y = habit * rng.gamma(3, 1 / 3, (2, 20_000))
    adjusted = pd.Series(y - np.polyfit(before, y, 1)[0] * before).groupby(T)
    X = np.c_[before, rng.normal(size=(20_000, 10))]
    effect = AverageTreatmentEffect(0.5, "linear", random_state=0).fit(X, T, y)
    assert_allclose(effect.stderr_, np.hypot(*adjusted.sem()), rtol=0.01)
    assert abs(effect.estimate_[0] - adjusted.mean().diff().iloc[1]) < 0.1 * effect.stderr_[0]


@pytest.mark.parametrize("cls", [AverageTreatmentEffect, sktmle.QuantileTreatmentEffect])
def test_it_removes_linear_confounding(cls):
    effect = cls("linear", "linear", random_state=0).fit(*simple_data(5000))
    assert abs(effect.estimate_[0] - 1) < 3 * effect.stderr_[0] < 0.25
