"""Learners as people compose them: selectors, searches, votes and stacks."""

import numpy as np
import pandas as pd
import pytest
from lightgbm import LGBMClassifier
from sklearn import config_context
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import StackingClassifier, StackingRegressor, VotingClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold

import sktmle
from sktmle import AverageTreatmentEffect, BinnedHazardDensity
from tests.helpers import EFFECTS, glm, on, simple_data

X, T, Y = simple_data()
NAMES = ["a", "b", "c"]
FRAME = pd.DataFrame(X, columns=NAMES)


def estimate(estimator, X=FRAME, Y=Y, **options):
    return estimator.set_params(random_state=0).fit(X, T, Y, **options).estimate_


@pytest.mark.filterwarnings("ignore::sktmle.InferenceWarning")
@pytest.mark.parametrize("cls", EFFECTS)
def test_t_passes_through_a_column_selector(cls):
    gappy = np.where((T == 1) & (X[:, 1] > 1) | (np.arange(300) < 9), np.nan, Y)
    plain, selecting = (
        cls(
            0.5,
            wrap(LinearRegression()),
            pool_arms=True,
            missingness_learner=wrap(glm()),
            method="plugin",
        )
        for wrap in (lambda model: model, lambda model: on(NAMES, model))
    )
    np.testing.assert_allclose(estimate(selecting, Y=gappy), estimate(plain, Y=gappy), atol=1e-6)
    np.testing.assert_allclose(
        selecting.nuisances_[0].observation, plain.nuisances_[0].observation, atol=1e-6
    )


@pytest.mark.parametrize("nested", [False, True])
def test_t_passes_by_a_super_learners_preprocessor(nested):
    stack = sktmle.SuperLearnerRegressor(
        [("ols", LinearRegression())], nested=nested, preprocessor=on(NAMES, None)[0]
    )
    fitted = AverageTreatmentEffect(0.5, stack, pool_arms=True).fit(FRAME, T, Y)
    assert fitted.predict(FRAME) == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize(
    "wrap",
    [lambda m: GridSearchCV(m, {"logisticregression__C": [1]}, cv=2), CalibratedClassifierCV],
)
def test_the_bin_passes_through_a_wrapped_selector(wrap):
    scores = [
        BinnedHazardDensity(f(on(NAMES, LogisticRegression()))).fit(FRAME, Y).score(FRAME, Y)
        for f in (wrap, lambda m: m)
    ]
    assert scores[0] == pytest.approx(scores[1], abs=0.2)


def test_scikit_learns_own_ensembles():
    members = [("one", LogisticRegression()), ("two", LogisticRegression(C=0.1))]
    stacked = AverageTreatmentEffect(
        StackingClassifier(members, cv=2), StackingRegressor([("ridge", Ridge())])
    )
    assert estimate(stacked) == pytest.approx(1, abs=0.4)
    voting = AverageTreatmentEffect(VotingClassifier(members, voting="soft"), Ridge())
    assert estimate(voting, sample_weight=1 + T) == pytest.approx(1, abs=0.4)


def test_a_search_gets_the_groups_and_a_seed():
    grid = {"alpha": [1, 3, 10, 30]}
    grouped = AverageTreatmentEffect(0.5, GridSearchCV(Ridge(), grid, cv=GroupKFold(2)))
    assert estimate(grouped, groups=np.arange(300) // 5) == pytest.approx(1, abs=0.4)
    shuffled = AverageTreatmentEffect(0.5, GridSearchCV(Ridge(), grid, cv=KFold(2, shuffle=True)))
    assert estimate(shuffled) == estimate(shuffled)


def test_a_wrapped_booster_takes_any_column_name():
    search = GridSearchCV(LGBMClassifier(n_estimators=3, n_jobs=1), {"num_leaves": [3]}, cv=2)
    estimator = AverageTreatmentEffect(search, Ridge(), cv=2)
    # Under pandas 2, set_axis copies a table into another memory layout, which changes rounding.
    # So both tables go through it.
    odd, plain = (FRAME.set_axis(names, axis=1) for names in (["a[1]", "b,c", "d"], NAMES))
    assert estimate(estimator, odd) == estimate(estimator, plain)


def test_presets_ignore_the_global_output_setting():
    wanted = estimate(AverageTreatmentEffect("fast", "fast"))
    with config_context(transform_output="pandas"):
        assert estimate(AverageTreatmentEffect("fast", "fast")) == wanted


def test_the_clipping_path_keeps_the_folds_of_an_unseeded_fit():
    fitted = AverageTreatmentEffect(LogisticRegression(), LinearRegression(), method="wls").fit(
        X, T, Y
    )
    assert fitted.clipping_path(fitted.propensity_clip_, X)["estimate"].item() == pytest.approx(
        fitted.estimate_[0]
    )


def test_the_propensity_passes_by_a_super_learners_preprocessor():
    def numbers(preprocessor):
        members = [("line", sktmle.LocationScaleDensity())]
        stack = sktmle.SuperLearnerDensity(members, preprocessor=preprocessor)
        effect = sktmle.QuantileTreatmentEffect(glm(), stack, adjust_for_propensity=True, cv=2)
        return estimate(effect)

    keep_all = on(["b", "propensity_logit"], None)[0]
    assert numbers(on(["b"], None)[0]) == pytest.approx(numbers(keep_all))
