"""A fit keeps its own copies, and trains only the learners that its answer needs."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import KFold

import sktmle
from sktmle import AverageTreatmentEffect, QuantileTreatmentEffect
from sktmle.sensitivity import benchmark_confounder
from tests.helpers import COMPOSED, linear, simple_data

everyone = pytest.mark.parametrize("cls", COMPOSED)
quietly = pytest.mark.filterwarnings("ignore::sktmle.SktmleWarning")


def test_later_changes_of_parameters_do_not_reach_a_fit():
    X, T, Y = simple_data()
    effect = linear(QuantileTreatmentEffect, method=sktmle.methods.TMLE()).fit(X, T, Y)
    before = effect.arms().summary()
    effect.set_params(quantiles=0.9, population="controls", method__fluctuation="weighted")
    pd.testing.assert_frame_equal(effect.arms().summary(), before)


def test_later_changes_to_the_callers_objects_do_not_reach_a_fit():
    X, T, Y = simple_data()
    levels, bounds, learner = [0.25, 0.5], np.array([-20.0, 20.0]), Ridge()
    chances, splitter = {0: 0.5, 1: 0.5}, KFold(3, shuffle=True)
    quantiles = QuantileTreatmentEffect(chances, learner, quantiles=levels, random_state=0)
    mean = AverageTreatmentEffect(
        LogisticRegression(), learner, outcome_bounds=bounds, cv=splitter, random_state=0
    )

    def answers():
        tables = quantiles.arms().summary(), mean.arms().summary(), benchmark_confounder(mean, X, 0)
        return [*tables, mean.report(X, n_refits=1).tables["folds"], mean.positivity_bias(X, 2)]

    quantiles.fit(X, T, Y), mean.fit(X, T, Y)
    before = answers()
    levels[:], bounds[:], chances[1], splitter.n_splits = [0.8, 0.9], 0, 0.9, 7
    learner.set_params(alpha=1e6)
    for old, new in zip(before, answers(), strict=True):
        pd.testing.assert_frame_equal(old, new, check_exact=True)


class Counted:
    fits = 0

    def fit(self, X, y, sample_weight=None):
        type(self).fits += 1
        return super().fit(X, y, sample_weight)


class CountedLogistic(Counted, LogisticRegression):
    pass


class CountedRidge(Counted, Ridge):
    pass


@pytest.mark.filterwarnings("ignore::sktmle.PositivityWarning")
@pytest.mark.parametrize(
    ("cls", "options", "n_propensities"),
    [
        (AverageTreatmentEffect, {"method": "unadjusted"}, 0),
        (AverageTreatmentEffect, {"method": "unadjusted", "n_bootstrap": 5, "n_repeats": 2}, 0),
        (AverageTreatmentEffect, {"method": "unadjusted", "population": "overlap"}, 3),
        (sktmle.ExceedanceEffect, {"method": "unadjusted", "population": "treated"}, 0),
        (AverageTreatmentEffect, {"method": "ipw"}, 3),
        (sktmle.MissingOutcomeMean, {"method": "hajek"}, 3),
        (QuantileTreatmentEffect, {"method": "firpo"}, 3),
    ],
)
def test_only_the_learners_that_the_answer_needs_are_trained(cls, options, n_propensities):
    X, T, Y = simple_data()
    CountedLogistic.fits = CountedRidge.fits = 0
    effect = cls(CountedLogistic(), CountedRidge(), cv=3, random_state=0, **options).fit(X, T, Y)
    summary, _ = effect.summary(), (effect.arms(), effect.covariance_, effect.derive(np.sum))
    assert "estimate_" in dir(effect) and cls.__name__ in effect._repr_html_()
    assert len(effect.subgroups(X[:, 1] > 0).summary()) == 2 * len(effect.clipping_path([0.1]))
    assert (CountedLogistic.fits, CountedRidge.fits) == (n_propensities, 0)

    # The others are trained when first needed, on X as it was, and are those of any other method.
    same = {name: options[name] for name in options.keys() & {"n_repeats", "population"}}
    full = cls(LogisticRegression(), Ridge(), cv=3, random_state=0, **same).fit(X, T, Y)
    new_rows, X[:] = X.copy(), 0
    assert effect.score(new_rows, T, Y) == full.score(new_rows, T, Y)
    again = clone(full).fit_from_nuisances(effect.nuisances_, T, Y)
    np.testing.assert_array_equal(again.estimate_, full.estimate_)
    pd.testing.assert_frame_equal(effect.summary(), summary)


def test_a_pickle_of_such_a_fit_has_its_learners_and_no_x():
    X, T, Y = simple_data()
    effect = linear(AverageTreatmentEffect, method="unadjusted").fit(X, T, Y)
    assert effect.estimate_[0] == pytest.approx(Y[T == 1].mean() - Y[T == 0].mean())
    stored = pickle.dumps(effect)
    assert X[7].tobytes() not in stored
    wanted = linear(AverageTreatmentEffect).fit(X, T, Y).predict(X)
    np.testing.assert_array_equal(pickle.loads(stored).predict(X), wanted)


def test_a_learner_that_fails_late_says_why_it_was_trained():
    X, T, Y = simple_data()
    X[0, 0] = np.nan
    effect = linear(AverageTreatmentEffect, method="unadjusted").fit(X, T, Y)
    with pytest.raises(sktmle.LearnerError, match=r"(?s)trained only now.*NaN"):
        effect.diagnostics()
