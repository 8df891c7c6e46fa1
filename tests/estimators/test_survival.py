"""The three estimators of a censored time, as users meet them."""

import json
import pickle
import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.compose import ColumnTransformer
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import sktmle
from sktmle import RestrictedMeanEffect, SurvivalEffect, SurvivalQuantileEffect
from sktmle.datasets import make_churn

DATA = make_churn(600, 4, random_state=0)
X, T, Y = DATA.X, DATA.T, DATA.Y
TARGETS = {
    SurvivalEffect: {"times": [3, 9]},
    RestrictedMeanEffect: {"horizon": 9},
    SurvivalQuantileEffect: {"quantiles": [0.25, 0.5]},
}


def quick(cls=SurvivalEffect, **options):
    learner = LogisticRegression(solver="newton-cholesky")
    return cls(*[learner] * 3, cv=2, random_state=0).set_params(**TARGETS[cls] | options)


class Untouchable(LogisticRegression):
    def fit(self, X, y, sample_weight=None):
        raise AssertionError("A learner ran.")


@pytest.fixture(scope="module")
def fit():
    return quick().fit(X, T, Y)


def test_a_preset_finds_the_truth_where_kaplan_meier_does_not():
    data = make_churn(6000, 4, random_state=1)
    truth, effect = data.truth, SurvivalEffect("linear", "fast", "linear", times=9, cv=2)
    nuisances = effect.set_params(random_state=0).fit(data.X, data.T, data.Y).nuisances_
    expected = {
        SurvivalEffect: lambda arm: truth.survival([3, 9], arm),
        RestrictedMeanEffect: lambda arm: truth.restricted_mean(9, arm),
        SurvivalQuantileEffect: lambda arm: truth.quantiles([0.25, 0.5], arm),
    }
    for cls, value in expected.items():
        own, plain = quick(cls), quick(cls).fit(None, data.T, data.Y)
        own.fit_from_nuisances(nuisances, data.T, data.Y)
        assert np.all(np.abs(own.estimate_ - value(1) + value(0)) < 3 * own.stderr_)
        assert np.all(np.abs(plain.estimate_ - value(1) + value(0)) > 3 * plain.stderr_)
    assert effect.stacking_weights_.loc["hazard", "weight"].idxmax() == "splines"


@pytest.mark.filterwarnings("ignore::sktmle.InfluenceWarning")
def test_every_target_is_read_from_one_curve(fit):
    months = Y.assign(months=np.ceil(Y["months"]))
    median = quick(SurvivalQuantileEffect, quantiles=0.5).fit(X, T, months)
    heights = median.curves(range(1, 13)).estimate_.reshape(2, 12)
    mean = quick(RestrictedMeanEffect).fit_from_nuisances(median.nuisances_, T, months)
    assert_allclose(mean.arms().estimate_, 1 + heights[:, :8].sum(axis=1))
    assert_array_equal(median.arms().estimate_, 1 + np.sum(heights > 0.5, axis=1))
    assert median.summary()["point_mass"].all() and not np.any(median.conf_int() % 1)
    assert_allclose(fit.curves([3, 9]).estimate_, fit.arms().estimate_)


def test_y_may_take_any_form_that_marks_the_event(fit):
    structured = np.array(list(Y.itertuples(index=False)), [("status", "?"), ("days", "f8")])
    nullable = Y.astype({"churned": "boolean"})
    for y in (structured, Y[["months", "churned"]], pl.from_pandas(Y), dict(Y), nullable):
        assert_allclose(quick().fit(X, T, y).estimate_, fit.estimate_)
    together = pd.concat([pd.Series(T), Y], axis=1)
    assert_allclose(quick().fit(X, together).estimate_, fit.estimate_)


@pytest.mark.parametrize("cls", TARGETS)
def test_the_unit_of_time_and_a_pickle_change_nothing(cls):
    months = quick(cls).fit(X, T, Y)
    options = {k: 32 * np.array(v) for k, v in TARGETS[cls].items() if k != "quantiles"}
    days = quick(cls, **options).fit(X, T, Y.assign(months=32 * Y["months"]))
    assert_allclose(days.conf_int(), months.conf_int() * (1 if cls is SurvivalEffect else 32))
    stored = pickle.loads(pickle.dumps(months))
    assert_array_equal(stored.arms().conf_int(), months.arms().conf_int())
    assert stored.score(X, T, Y) == months.score(X, T, Y)


THIRD = Y.assign(churned=np.resize([0, 1, 2], 600))
REFUSED = {
    "negative in 1 rows": ({}, Y.assign(months=np.r_[-1, Y["months"][1:]])),
    "holds NaN": ({}, Y.assign(months=Y["months"].where(Y["churned"]))),
    "is missing in": ({}, Y.assign(churned=Y["churned"].astype("boolean").where(T == 1))),
    "treated arm has no events": ({}, Y.assign(churned=Y["churned"] & (T == 0))),
    "third status": ({}, THIRD),
    "cannot be told apart": ({}, Y.astype(float)),
    "It has 1": ({}, Y["months"]),
    "Late entry": ({}, Y.assign(entry=0.0)),
    "Timedelta": ({}, Y.assign(months=pd.to_timedelta(Y["months"], unit="D"))),
    "followed past 24": ({"times": 30}, Y),
    "times must be": ({"times": [-1, 3]}, Y),
    "not defined for SurvivalEffect": ({"method": "ipw"}, Y),
    "weighted fluctuation": ({"method": sktmle.methods.TMLE()}, Y),
    "censoring_learner must be an estimator": ({"censoring_learner": 0.5}, Y),
    "hazard_learner.*has no predict_proba": ({"hazard_learner": LinearRegression()}, Y),
}


@pytest.mark.parametrize("words", REFUSED)
def test_what_is_wrong_is_named_before_any_learner_runs(words):
    options, y = REFUSED[words]
    with pytest.raises(ValueError, match=words):
        quick(propensity_learner=Untouchable(), **options).fit(X, T, y)


def test_other_estimators_and_tools_point_here_or_refuse(fit):
    average = sktmle.AverageTreatmentEffect("linear", "linear", random_state=0)
    with pytest.raises(ValueError, match="SurvivalEffect"):
        average.fit(X, T, Y.to_records(index=False))
    with pytest.warns(sktmle.MissingOutcomeWarning, match="SurvivalEffect"):
        average.fit(X, T, Y["months"].where(Y["churned"]))
    with pytest.raises(ValueError, match="hold no hazards"):
        quick().fit_from_nuisances(average.nuisances_, T, Y)
    with pytest.raises(ValueError, match="hazards of a censored time"):
        average.fit_from_nuisances(fit.nuisances_, T, Y["months"])
    with pytest.raises(ValueError, match="another Y"):
        quick().fit_from_nuisances(fit.nuisances_, T, Y.assign(churned=~Y["churned"]))
    with pytest.raises(ValueError, match="odds_ratio"):
        quick(RestrictedMeanEffect, contrast="odds_ratio").fit(X, T, Y)
    for tool in (sktmle.sensitivity.e_value, sktmle.heterogeneity.rule_value):
        with pytest.raises(ValueError, match=r"not for SurvivalEffect\.$"):
            tool(fit)
    with pytest.raises(ValueError, match="censored outcome"):
        fit.positivity_bias(X)


def test_a_reversed_status_and_leaked_columns_are_noticed():
    with pytest.warns(sktmle.DataWarning, match="suggests the reverse"):
        quick().fit(None, T, Y.rename(columns={"churned": "is_censored"}))
    with pytest.warns(sktmle.SktmleWarning, match="'churned' of X is a copy"):
        quick().fit(pd.DataFrame({"x": X[:, 0], "churned": Y["churned"]}), T, Y)


def test_a_horizon_that_late_sign_ups_cannot_reach_is_named():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(size=1500), "signed_up": rng.uniform(0, 20, 1500)})
    time, end = rng.exponential(15, 1500), 20 - table["signed_up"]
    y = pd.DataFrame({"event": time < end, "time": np.minimum(time, end)})
    effect = SurvivalEffect(0.5, "linear", "fast", times=10, cv=2, random_state=0)
    with pytest.warns(sktmle.PositivityWarning, match=r"outruns.*signed_up > 1[01]\."):
        effect.fit(table, np.arange(1500) % 2, y)
    with pytest.warns(sktmle.SmallSampleWarning, match="rows that are still followed"):
        quick(times=19.4).fit(None, np.arange(1500) % 2, y)


@pytest.mark.parametrize("options", [{}, {"n_repeats": 2}, {"contrast": "ratio"}], ids=str)
def test_a_quantile_that_is_not_reached_is_beyond_the_horizon(options):
    rng, treated = np.random.default_rng(0), np.arange(600) % 2
    time = rng.exponential(np.where(treated, 30, 8))
    y = pd.DataFrame({"event": time < 12, "time": np.minimum(time, 12)})
    with pytest.warns(sktmle.InferenceWarning, match="treated arm.*beyond the horizon"):
        effect = quick(SurvivalQuantileEffect, quantiles=[0.2, 0.5, 0.95], **options)
        table, arms = effect.fit(X, treated, y).summary(), effect.arms().summary()
    assert table["beyond_horizon"].tolist() == [False, True, True]
    assert table.loc[0.5, "estimate"] == table.loc[0.5, "ci_upper"] == np.inf
    assert (
        1.5 < table.loc[0.5, "ci_lower"] < 12 - 8 * np.log(2) and table.loc[0.5, "p_value"] < 0.01
    )
    assert np.isnan(table.loc[0.95, "estimate"]) and arms.loc[(1, 0.5), "ci_lower"] == 12
    assert re.search(r"12\.?0* or more", str(report := effect.report()))
    assert json.dumps(report.to_dict())
    assert "<svg" in report.to_html()
    *_, arrows, _ = effect.plot().ax_.collections  # on the upper ends that are unbounded
    assert np.allclose(arrows.get_offsets()[:, 0], [0.5, 0.95])


def test_weights_stand_for_copies_and_clusters_for_their_rows():
    counts = np.random.default_rng(0).integers(3, size=600)
    rows = np.repeat(np.arange(600), counts)
    for cls in TARGETS:
        weighted = quick(cls).fit(None, T, Y, sample_weight=counts)
        copied = quick(cls).fit(None, T[rows], Y.iloc[rows], groups=rows)
        assert_allclose(weighted.estimate_, copied.estimate_)
        assert_allclose(weighted.stderr_steps_["clusters"], copied.stderr_steps_["clusters"], 0.1)


def test_subgroups_are_targeted_on_their_own_rows():
    is_high = X[:, 0] > 0
    for cls in TARGETS:
        groups = quick(cls, method="tmle").fit(X, T, Y).subgroups(is_high).summary()
        assert groups.index.names[0] == "group" and groups["stderr"].gt(0).all()
    plain = quick().fit(None, T, Y)
    labels = np.where(Y["months"].lt(5) & ~Y["churned"], "lost", "rest")
    with pytest.warns(sktmle.SktmleWarning, match="Subgroup 'lost'"):
        groups = plain.subgroups(labels).summary()
    assert np.isnan(groups.loc[("lost", 9), "estimate"]) and groups.loc["lost", "too_small"].all()
    alone = quick().fit(None, T[is_high], Y[is_high])
    within = plain.subgroups(is_high).summary().loc[True]
    assert_allclose(within["estimate"], alone.estimate_, atol=alone.stderr_.min() / 5)


def test_three_arms_with_known_chances_and_a_bootstrap():
    arms = np.array(["none", "call", "mail"])[np.arange(600) % 3]
    effect = quick(RestrictedMeanEffect, control_label="none", propensity_learner=None)
    effect.set_params(contrast="ratio", pool_arms=True, n_bootstrap=12)
    table = effect.fit(X, arms, Y, propensity=np.full((600, 3), 1 / 3)).summary()
    assert table.index.tolist() == [("call", 9), ("mail", 9)] and table["p_value"].min() > 0.01
    steps = effect.stderr_steps_
    assert_allclose(steps["bootstrap"], steps["influence"], rtol=0.6)
    assert effect.arms().equality_test()["df"].tolist() == [2]


def test_any_classifier_will_do(fit):
    table = pd.DataFrame(X, columns=list("abcd")).assign(plan=np.resize(["x", "y", "z"], 600))
    columns = ColumnTransformer(
        [("n", StandardScaler(), list("ab")), ("c", OneHotEncoder(), ["plan"])]
    )
    piped = make_pipeline(columns, LogisticRegression())
    stack = sktmle.SuperLearnerClassifier(
        [("a", piped), ("b", make_pipeline(columns, GaussianNB()))]
    )
    nearest = make_pipeline(columns, KNeighborsClassifier(60))
    for hazard, censoring, pooled in [(stack, DummyClassifier(), False), (piped, nearest, True)]:
        effect = quick(propensity_learner=piped, hazard_learner=hazard, censoring_learner=censoring)
        effect.set_params(pool_arms=pooled).fit(table, T, Y)
        assert np.all(np.abs(effect.estimate_ - fit.estimate_) < fit.stderr_)


def test_a_search_over_a_pipeline_prefers_the_better_hazard():
    pipeline = make_pipeline(StandardScaler(), quick())
    grid = {"survivaleffect__hazard_learner": [DummyClassifier(), LogisticRegression()]}
    with sklearn.config_context(enable_metadata_routing=True):
        search = GridSearchCV(pipeline, grid, cv=2, error_score="raise").fit(X, T, Y=Y)
    assert search.best_index_ == 1


def test_a_sample_of_rows_or_workers_can_train_the_hazards(fit):
    sampled = quick(max_train_size=400).fit(X, T, Y)
    assert np.all(np.abs(sampled.estimate_ - fit.estimate_) < fit.stderr_ / 2)
    assert sampled.train_size_ == 400 and len(sampled.censoring_learners_) == 2


def test_times_are_chosen_from_the_follow_up_if_not_given():
    effect = clone(quick()).set_params(times=None).fit(None, T, Y)
    assert (
        len(effect.times_) == 5
        and min(np.mean(Y["months"][k == T] > effect.times_[-1]) for k in (0, 1)) > 0.09
    )
    assert RestrictedMeanEffect().fit(None, T, Y).horizon_ == effect.times_[-1:]


def test_with_no_censoring_the_restricted_mean_is_a_mean():
    seen = RestrictedMeanEffect(horizon=100).fit(None, T, Y.assign(churned=True))
    average = sktmle.AverageTreatmentEffect().fit(None, T, Y["months"])
    assert_allclose(seen.estimate_, average.estimate_)
    assert_allclose(seen.stderr_, average.stderr_, rtol=0.01)


def test_the_plot_and_the_report_show_the_curves_and_who_is_at_risk(fit):
    display = sktmle.SurvivalDisplay.from_estimator(fit)
    first = display.data.query("arm == 'treated'").iloc[0]
    assert first["at_risk"] == np.sum(Y["months"][T == 1] >= first["time"])
    assert first["band_lower"] < first["survival"] < first["band_upper"]
    assert {f"{np.sum(T == 0)}", f"{np.sum(T == 1)}"} < {t.get_text() for t in display.ax_.texts}
    report = fit.report(X, n_refits=1)
    assert_allclose(report.tables["unadjusted"]["estimate"], quick().fit(None, T, Y).estimate_)
    assert f"{Y['churned'][T == 1].sum()}" in str(report) and "censored" in str(report)
