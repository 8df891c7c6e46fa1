"""What a preset adds survives any spelling or edit, and can be switched off."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.tree import DecisionTreeRegressor

import sktmle
from sktmle import (
    AverageTreatmentEffect,
    QuantileTreatmentEffect,
    SuperLearnerClassifier,
    SuperLearnerRegressor,
)
from tests.helpers import COMPOSED, simple_data

everyone = pytest.mark.parametrize("cls", COMPOSED)
quietly = pytest.mark.filterwarnings("ignore::sktmle.SktmleWarning")


@pytest.mark.parametrize("cls", [AverageTreatmentEffect, QuantileTreatmentEffect])
def test_a_preset_is_the_same_however_it_is_spelled(cls):
    data, is_mean = simple_data(), cls is AverageTreatmentEffect
    stacks = (
        sktmle.SuperLearnerClassifier,
        (sktmle.SuperLearnerDensity, sktmle.SuperLearnerRegressor)[is_mean],
    )
    wanted = cls("fast", "fast", cv=2, random_state=0).fit(*data).summary()
    for learners in ([s("fast") for s in stacks], [s.from_preset("fast") for s in stacks]):
        pd.testing.assert_frame_equal(
            cls(*learners, cv=2, random_state=0).fit(*data).summary(), wanted
        )


def test_a_presets_members_keep_their_released_parameters():
    stack = sktmle.SuperLearnerRegressor.from_preset()
    stack.set_params(splines__rounds=2, splines__caution=2.0, steps__tame=True)
    assert stack.get_params()["splines__term_penalty"] == 2
    assert stack.get_params()["steps__log_tails"] is True


def stores(n=900):
    """A large category confounds, so that balancing has work to do."""
    rng = np.random.default_rng(3)
    store, x = rng.integers(60, size=n), rng.normal(size=n)
    level = rng.normal(size=60)[store]
    T = rng.binomial(1, 1 / (1 + np.exp(-level - np.abs(x) + 0.8)))
    X = pd.DataFrame({"store": [f"s{k}" for k in store], "x": x})
    return X, T, T + level + 2 * np.abs(x) + rng.normal(size=n)


def fitted(data, propensity, outcome, cls=sktmle.AverageTreatmentEffect):
    return cls(propensity, outcome, cv=2, random_state=0).fit(*data)


@pytest.mark.filterwarnings("ignore::sktmle.SktmleWarning")
def test_an_edit_that_changes_nothing_changes_nothing():
    data = stores()
    wanted = fitted(data, "fast", "fast").summary()
    learners = [
        clone(cls.from_preset("fast").set_params(splines__term_penalty=1))
        for cls in (SuperLearnerClassifier, SuperLearnerRegressor)
    ]
    pd.testing.assert_frame_equal(fitted(data, *learners).summary(), wanted)


def test_an_edit_of_a_density_reaches_its_members_for_single_arms():
    stack = sktmle.SuperLearnerDensity.from_preset("fast")
    stack.set_params(linear__regressor__log_tails=False, splines_on_scores__regressor__rounds=1)
    members = stack._library(pooled=1).members
    assert list(members) == ["linear", "splines_on_scores", "scores_by_arm"]
    assert members["linear"].estimator.regressor.log_tails is False
    splines = members["splines_on_scores"].regressor
    assert (splines.rounds, splines.pooled) == (1, 1)
    assert stack.get_params()["splines_on_scores__regressor__pooled"] == 0


@pytest.mark.filterwarnings("ignore::sktmle.SktmleWarning")
def test_a_search_and_an_added_or_dropped_member_keep_the_additions():
    X, T, Y = simple_data()
    stack = SuperLearnerRegressor.from_preset("fast")
    effect = sktmle.AverageTreatmentEffect(0.5, stack, cv=2, random_state=0)
    grid = {"outcome_learner__splines__term_penalty": [0.5, 2]}
    search = GridSearchCV(effect, grid, cv=sktmle.TreatmentKFold(2)).fit(X, np.c_[T, Y])
    assert "mean_by_arm" in search.best_estimator_.stacking_weights_.loc["outcome"].index
    stack.estimators = [stack.estimators[0], ("neighbours", KNeighborsRegressor())]
    weights = effect.fit(X, T, Y).stacking_weights_.loc["outcome"]
    assert list(weights.index) == ["linear", "linear_by_arm", "mean_by_arm", "neighbours"]


def test_an_added_member_that_takes_no_weights_is_never_given_a_weighted_sample():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(13_000, 2))
    stack = SuperLearnerClassifier.from_preset("fast", cv=2)
    stack.estimators = [stack.estimators[0], ("neighbours", KNeighborsClassifier(50))]
    assert np.isfinite(stack.fit(X, rng.random(13_000) < 0.02).cv_risk_).all()


@pytest.mark.filterwarnings("ignore::sktmle.SktmleWarning")
def test_each_addition_can_be_switched_off_alone():
    confounded, (X, _, Y) = stores(), simple_data(400)
    trial = X, np.arange(400) % 2, Y

    def effects(without):
        learners = [
            c("fast", without=without) for c in (SuperLearnerClassifier, SuperLearnerRegressor)
        ]
        observed, randomised = fitted(confounded, *learners), fitted(trial, 0.5, learners[1])
        arms = observed.outcome_learners_
        steps, [own] = observed.stderr_steps_.iloc[0], randomised.nuisances_
        residuals = Y - np.choose(trial[1], own.outcome)
        found = {
            "pooling": "mean_by_arm" in arms[0].summary().index,
            "balancing": observed.nuisances_[0].provenance.design.propensity.is_balanced,
            "final_regression": abs(residuals[trial[1] == 1].mean()) < 1e-9,
            "remainder": steps["remainder"] > steps["overlap"],
        }
        return found, observed.raw_propensity_

    everything, calibrated = effects(())
    assert all(everything.values())
    for name in everything:
        assert effects([name])[0] == everything | {name: False}
    found, uncalibrated = effects(["calibration"])
    assert found == everything and np.abs(calibrated - uncalibrated).max() > 1e-3


def test_without_screening_every_member_meets_every_fold():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(13_000, 2))
    y = np.sin(3 * X[:, 0]) + 0.1 * rng.normal(size=13_000)
    for without, is_dropped in [((), True), (["screening"], False)]:
        stack = SuperLearnerRegressor("fast", without=without, cv=2, random_state=0).fit(X, y)
        assert np.isnan(stack.summary()["cv_risk"]["linear"]) == is_dropped


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"without": "pooling"}, "without must be a list"),
        ({"without": ["pool"]}, "Each name in without must be one of"),
        ({"estimators": [("a", Ridge())], "preset": "quick"}, "preset must be one of"),
    ],
)
def test_unknown_names_are_refused(options, words):
    with pytest.raises(ValueError, match=words):
        fitted(simple_data(), 0.5, SuperLearnerRegressor(**{"estimators": "fast", **options}))


@pytest.mark.filterwarnings("ignore::sktmle.SktmleWarning")
def test_a_search_around_the_preset_itself_keeps_what_needs_only_its_predictions():
    def search(cls):
        return GridSearchCV(cls.from_preset("fast", cv=2), {"splines__term_penalty": [1]}, cv=2)

    X, T, Y = stores()
    effect = fitted((X, T, Y), search(SuperLearnerClassifier), "fast")
    totals = pd.Series(T / effect.raw_propensity_ - (1 - T) / (1 - effect.raw_propensity_))
    assert totals.groupby(X["store"]).sum().abs().median() < 1e-6
    X, _, Y = simple_data(400)
    trial = fitted((X, np.arange(400) % 2, Y), 0.5, search(SuperLearnerRegressor))
    assert np.mean((Y - trial.nuisances_[0].outcome[1])[1::2]) == pytest.approx(0, abs=1e-9)


def test_members_that_add_nothing_stop_after_the_first_fold_and_still_widen_the_interval():
    rng = np.random.default_rng(0)
    X = np.exp(rng.normal(size=(13_000, 3)))
    T = rng.random(13_000) < 1 / (1 + X[:, 0] ** -0.5)
    Y = T + X @ [1, 0.5, -1] + rng.normal(size=13_000)
    screened, whole = (
        fitted((X, T, Y), "fast", SuperLearnerRegressor("fast", without=without))
        for without in ([], ["screening"])
    )
    risks = screened.stacking_weights_.loc["outcome", "cv_risk"]
    assert list(risks.dropna().index) == ["linear"]
    assert abs(screened.estimate_ - whole.estimate_) < whole.stderr_ / 5
    assert screened.nuisances_[0].provenance.errors.spread.max() > 0


@pytest.mark.parametrize(
    ("cls", "setting"),
    [
        (SuperLearnerRegressor, "xgboost__max_depth"),
        (SuperLearnerClassifier, "stumps__max_trees"),
        (sktmle.SuperLearnerDensity, "boosting_on_scores__regressor__leaves"),
        (sktmle.SuperLearnerDensity, "fine_hazard__n_bins"),
    ],
)
def test_a_member_of_an_earlier_release_comes_back_when_it_is_named(cls, setting):
    stack = cls.from_preset("thorough", cv=2, random_state=0).set_params(**{setting: 4})
    assert clone(stack).get_params()[setting] == 4
    X, T, Y = simple_data()
    stack.estimators = [stack.estimators[0], stack.estimators[-1]]
    assert np.isfinite(stack.fit(X, T if cls is SuperLearnerClassifier else Y).cv_risk_).all()


class FailsOnLastRow(DecisionTreeRegressor):
    def predict(self, X):
        if len(X) > 4000 and X[-1, 0] == 100:  # the last fold, and not a sample for screening
            raise ValueError("out of range")
        return super().predict(X)


def test_a_dropped_member_comes_back_if_the_others_fail_in_a_later_fold():
    X = np.random.default_rng(0).normal(size=(13_000, 1))
    X[-1], folds = 100, list(KFold(3).split(X))
    members = [("line", Ridge()), ("tree", FailsOnLastRow())]
    stack = SuperLearnerRegressor(members, preset="fast", cv=folds, random_state=3)
    with pytest.warns(sktmle.LearnerWarning, match="'tree' failed in fold 3 of 3"):
        assert list(stack.fit(X, np.sin(5 * X[:, 0])).weights_) == [1, 0]
