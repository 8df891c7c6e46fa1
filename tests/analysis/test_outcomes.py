"""Several outcomes in one fit, and no covariates."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from sklearn.base import clone
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sktmle
from sktmle import AverageTreatmentEffect, Estimates, heterogeneity, sensitivity
from tests.helpers import RATE, by_level, readout, three_levels, users

NUMBERS = ["estimate", "stderr", "ci_lower", "ci_upper", "p_value"]
RNG = np.random.default_rng(1)
FOLDS = KFold(3, shuffle=True, random_state=0)
WEIGHTS, GROUPS = RNG.uniform(0.5, 2, 600), RNG.integers(200, size=600)


def observational():
    """Two continuous outcomes, the second of which has gaps."""
    X, T, y = three_levels()
    rng = np.random.default_rng(0)
    other = np.where(rng.random(600) < 0.1, np.nan, 8 + y / 8 + X[:, 1] + rng.normal(size=600))
    return X, T, pd.DataFrame({"first": y, "second": other})


WEIGHTED = {"contrast": "lift", "population": "overlap"}, {"sample_weight": WEIGHTS}
CLUSTERED = {"cv": GroupKFold(3), "method": "aipw"}, {"groups": GROUPS}


@pytest.mark.parametrize(
    ("cls", "options", "vectors"),
    [
        (AverageTreatmentEffect, *WEIGHTED),
        (AverageTreatmentEffect, *CLUSTERED),
        (sktmle.QuantileTreatmentEffect, *WEIGHTED),
        (sktmle.ExceedanceEffect, *CLUSTERED),
        (sktmle.TailMeanEffect, {"quantiles": 0.5}, {}),
    ],
)
def test_each_outcome_gets_what_it_would_alone(cls, options, vectors):
    X, T, Y = observational()
    effect = by_level(cls, **{"cv": FOLDS, "missingness_learner": LogisticRegression(), **options})
    together, halves = clone(effect).fit(X, T, Y, **vectors), X[:, 1] > 0
    alone = {name: clone(effect).fit(X, T, Y[name], **vectors) for name in Y}
    assert together.summary().index.names[0] == "outcome"
    assert_allclose(together.covariance_, Estimates.join(alone).covariance_, rtol=1e-6)
    assert_allclose(together.influence_, np.hstack([one.influence_ for one in alone.values()]))
    for ask in (lambda fit: fit, lambda fit: fit.arms()):
        for name, own in alone.items():
            assert_allclose(ask(together).summary().loc[name][NUMBERS], ask(own).summary()[NUMBERS])
    if cls is AverageTreatmentEffect:
        groups = together.subgroups(halves).summary().loc["second"]
        assert_allclose(groups[NUMBERS], alone["second"].subgroups(halves).summary()[NUMBERS])


@pytest.mark.parametrize("learner", ["linear", "fast"])
def test_a_preset_treats_mixed_outcomes_as_it_would_each(learner):
    X, T, Y = users()
    effect = readout(learner=learner, cv=FOLDS)
    together = clone(effect).fit(X, T, Y)
    for name in Y:
        assert_allclose(together.summary().loc[name], effect.fit(X, T, Y[name]).summary(), 1e-6)
    assert together.outcomes_.tolist() == list(Y)
    predicted = together.predict(X)
    assert predicted.shape == (len(X), 8)
    assert_allclose(predicted[:, -2:], effect.predict(X), atol=1e-9)


def test_the_propensity_is_fitted_once_for_each_fold():
    class Counted(LogisticRegression):
        def fit(self, X, y):
            fits.append(len(y))
            return super().fit(X, y)

    fits, (X, T, Y) = [], users()
    AverageTreatmentEffect(Counted(), "linear", control_label="none", cv=4).fit(X, T, Y)
    assert len(fits) == 4


def test_every_spelling_of_y_gives_the_same():
    X, T, Y = users()
    wanted = readout().fit(X, T, Y)
    spellings = [
        (T, dict(Y)),
        (T, Y.to_numpy(float)),
        (T, pl.from_pandas(Y)),
        (T, Y.convert_dtypes()),
        (Y.assign(T=T)[["T", *Y]], None),
    ]
    for treatment, outcomes in spellings:
        assert_allclose(readout().fit(X, treatment, outcomes).estimate_, wanted.estimate_)
    one = readout().fit(X, T, Y[["spend"]])
    assert_frame_equal(one.summary(), readout().fit(X, T, Y["spend"]).summary())


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.permutations(range(4)), st.integers(-12, 12))
def test_order_and_units_change_nothing_else(order, power):
    X, T, Y = users(400)
    before = readout().fit(X, T, Y).summary(adjust="holm")
    changed = Y.assign(spend=Y["spend"] * 10.0**power).iloc[:, order]
    after = readout().fit(X, T, changed).summary(adjust="holm").loc[before.index]
    assert_allclose(after["p_adjusted"], before["p_adjusted"], rtol=1e-6)
    assert_allclose(after["estimate"]["spend"], before["estimate"]["spend"] * 10.0**power, 1e-6)


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_an_outcome_that_fails_costs_the_others_nothing(value):
    X, T, Y = users()
    broken, ratios = Y.assign(broken=value), RATE | {"lost": ("broken", "visits")}
    with pytest.warns(sktmle.InferenceWarning, match="'broken'"):
        effect = readout(ratios=ratios).fit(X, T, broken)
    summary = effect.summary(adjust="holm")
    assert summary.query("failed").index.unique("outcome").tolist() == ["broken", "lost"]
    assert summary.query("failed")[NUMBERS].isna().all(axis=None)
    wanted = readout(ratios=RATE).fit(X, T, Y).summary(adjust="holm")
    assert_allclose(summary.query("~failed")[wanted.columns], wanted)
    assert set(effect.report().tables["readout"].loc["broken", "verdict"]) == {"not estimated"}


def test_what_is_refused():
    X, T, Y = users()
    with pytest.raises(ValueError, match="country"):
        readout().fit(X, T, Y.assign(country="no"))
    with pytest.raises(ValueError, match="spend"):
        readout().fit(X, T, Y[["spend", "spend"]])
    with pytest.raises(ValueError, match="takes one outcome"):
        sktmle.TreatmentEffectVariance().fit(X, T == "none", Y)
    with pytest.raises(ValueError, match="must be a dict"):
        readout().fit_from_nuisances(readout().fit(X, T, Y["spend"]).nuisances_, T, Y)


def test_repeats_reuse_and_pickles():
    X, T, Y = users()
    effect = readout(ratios=RATE, n_repeats=3).fit(X, T, Y)
    again = clone(effect).fit_from_nuisances(effect.nuisances_, T, Y)
    assert_allclose(again.covariance_, effect.covariance_)
    some = readout().fit_from_nuisances(effect.nuisances_, T, Y[["spend", "visits"]])
    assert_allclose(some.summary(), effect.summary().loc[["spend", "visits"]])
    opened = pickle.loads(pickle.dumps(effect))
    assert_frame_equal(opened.summary(adjust="stepdown"), effect.summary(adjust="stepdown"))
    assert_array_equal(opened.arms().estimate_, effect.arms().estimate_)


def test_the_bootstrap_draws_the_same_rows_for_each_outcome():
    X, T, Y = users(400)
    twins = {"once": Y["spend"], "twice": 2 * Y["spend"]}
    draws = readout(n_bootstrap=5).fit(X, T, twins).bootstrap_estimates_
    assert draws.std(axis=0).min() > 0
    assert_allclose(draws[:, 2:], 2 * draws[:, :2])


def test_a_search_over_a_pipeline():
    X, T, Y = users()
    Y = Y.drop(columns="bought")
    pipeline = make_pipeline(StandardScaler(), readout(learner=Ridge()))
    grid = {"averagetreatmenteffect__outcome_learner__alpha": [1e6, 1]}
    folds = sktmle.TreatmentKFold(2, random_state=0)
    search = GridSearchCV(pipeline, grid, cv=folds).fit(X, Y.assign(T=T)[["T", *Y]])
    assert search.best_index_ == 1
    best, scaled = search.best_estimator_[-1], search.best_estimator_[0].transform(X)
    each = [own.score(scaled, T, Y[name]) for name, own in best.estimators_.items()]
    assert_allclose(best.score(scaled, T, Y), np.mean(each))


@pytest.mark.parametrize("learner", ["linear", LinearRegression()], ids=["preset", "own"])
def test_dask_gives_the_numbers_of_a_table_in_memory(learner):
    X, T, Y = users()
    Y = Y.drop(columns="bought")
    effect = readout(learner=learner, ratios=RATE, max_train_size=500)
    lazy = clone(effect).fit(*(dd.from_pandas(part, npartitions=3) for part in (X, T, Y)))
    assert_allclose(lazy.summary(), effect.fit(X, T, Y).summary(), rtol=1e-7)


def test_the_tools_answer_for_each_outcome():
    X, T, Y = users()
    effect = AverageTreatmentEffect("linear", "linear", cv=FOLDS, random_state=0)
    Y, treated = Y[["visits", "spend"]], T != "none"
    together = clone(effect).fit(X, treated, Y)
    alone = clone(effect).fit_from_nuisances(together.nuisances_["spend"], treated, Y["spend"])
    tools = [
        lambda fit: sensitivity.omitted_variable_bounds(fit, 0.02, 0.02),
        lambda fit: heterogeneity.linear_projection(fit, X),
    ]
    for tool in tools:
        found = tool(together)
        assert isinstance(found, sktmle.ByOutcome) and list(found) == list(Y)
        assert found.summary().index.names[0] == "outcome"
        wanted = sktmle.ByOutcome({"spend": tool(alone)}).summary()
        assert_frame_equal(found.summary().tail(len(wanted)), wanted)
    assert_allclose(together.clipping_path([0]).loc[(0, "spend"), "estimate"], alone.estimate_)


def test_without_covariates_the_arms_are_compared_as_they_are():
    _, T, Y = users()
    weight = np.random.default_rng(0).uniform(0.5, 2, len(T))
    totals = Y.mul(weight, axis=0).groupby(T).sum()
    means = totals.div(pd.Series(weight).groupby(T).sum(), axis=0)
    wanted = (means.drop("none") - means.loc["none"]).unstack()
    for effect in (readout(), AverageTreatmentEffect(control_label="none")):
        found = effect.fit(None, T, Y, sample_weight=weight).summary()["estimate"]
        assert_allclose(found, wanted.loc[found.index], atol=1e-8)
    with pytest.raises(ValueError, match="X=None"):
        effect.predict(np.zeros((2, 3)))


def test_without_covariates_a_quantile_is_the_samples():
    rng = np.random.default_rng(0)
    T, y = rng.integers(2, size=2000), rng.lognormal(size=2000)
    arms = sktmle.QuantileTreatmentEffect(quantiles=0.9).fit(None, T, y).arms()
    for arm, found in enumerate(arms.estimate_):
        assert abs(np.mean(y[arm == T] <= found) - 0.9) <= 1.5 / np.sum(arm == T)
