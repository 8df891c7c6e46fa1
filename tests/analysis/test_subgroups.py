"""Estimates within groups of rows."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import sktmle
from sktmle import AverageTreatmentEffect, Nuisances
from sktmle.inference._allowances import few_rows_factor
from sktmle.inference._units import Units
from tests.helpers import COMPOSED, by_level, linear, simple_data, three_levels

everyone = pytest.mark.parametrize("cls", COMPOSED)
quietly = pytest.mark.filterwarnings("ignore::sktmle.SktmleWarning")


@everyone
def test_a_subgroup_is_what_its_rows_give_alone(cls):
    X, T, Y = simple_data(1200)
    chance, inside = expit(0.5 * X[:, 0] - 0.3 * X[:, 2]), X[:, 1] > 0.3
    grid = np.linspace(-9, 9, 200)
    laws = stats.norm.cdf(grid, np.array([X[:, 0], X[:, 0] + 1 + X[:, 1]])[..., None])

    def fit(rows):
        known = Nuisances(chance[rows], list(laws[:, rows]), thresholds=grid)
        return cls(method="aipw").fit_from_nuisances(known, T[rows], Y[rows])

    groups, alone = fit(slice(None)).subgroups(inside), fit(inside)
    assert groups.estimate_[1] == pytest.approx(alone.estimate_[0], abs=alone.stderr_[0] / 50)
    assert groups.stderr_[1] == pytest.approx(alone.stderr_[0], rel=0.02)


@everyone
def test_small_subgroups_are_flagged_and_left_out_of_the_test(cls):
    X, T, Y = three_levels(1500)
    labels = np.where(X[:, 1] > 0, "a", "b")
    labels[:18] = "c"
    labels[20:140][T[20:140] != "phone"] = "d"
    with pytest.warns(sktmle.SktmleWarning) as caught:
        groups = by_level(cls).fit(X, T, Y).subgroups(labels)
    assert "Subgroup 'c': It is too small" in "".join(str(w.message) for w in caught)
    summary = groups.summary(simultaneous=True)
    assert summary.loc["c", "too_small"].all()
    assert not summary.loc[["a", "b"], "too_small"].any()
    unknown = summary["estimate"].isna().groupby(level=[0, 1]).any()
    assert unknown[unknown].index.tolist() == [("d", "phone")]
    assert groups.equality_test().loc[["phone"], "df"].eq(1).all()


def test_labels_that_the_treatment_moved_get_a_warning():
    X, T, Y = simple_data(2000)
    with pytest.warns(sktmle.DataWarning, match="fixed before the treatment"):
        linear(AverageTreatmentEffect).fit(X, T, Y).subgroups(Y - X[:, 0] > 0.5)


def test_labels_that_cannot_be_used():
    X, T, Y = simple_data()
    X = pd.DataFrame(X, index=np.arange(300) + 7)
    effect = linear(AverageTreatmentEffect).fit(X, T, Y)
    for labels, message in [
        ((X[0] > 0)[::-1], "index of labels differs"),
        (X[0], "at most 200"),
        (X[0].where(X[0] > 0), "labels is missing"),
        (T[1:], "299 rows"),
    ]:
        with pytest.raises(ValueError, match=message):
            effect.subgroups(labels)
    with pytest.raises(ValueError, match="only one arm or subgroup"):
        effect.subgroups(np.zeros(300)).equality_test()


def test_methods_and_targets_that_have_no_arms_or_subgroups():
    X, T, Y = simple_data()
    with pytest.raises(ValueError, match=r"'ctmle' targets the difference alone.*arms\(\)"):
        linear(AverageTreatmentEffect, method="ctmle").fit(X, T, Y).arms(X)
    weighted = linear(AverageTreatmentEffect, method="wls").fit(X, T, Y)
    np.testing.assert_allclose(weighted.arms(X).estimate_, weighted.arm_estimates_[:, 0])
    with pytest.raises(ValueError, match=r"'wls'.*cannot give subgroups\(\)"):
        weighted.subgroups(X[:, 0] > 0)
    with pytest.raises(ValueError, match=r"has no subgroups\(\)"):
        linear(sktmle.TreatmentEffectVariance).fit(X, T, Y).subgroups(X[:, 0] > 0)


def test_a_subgroup_with_none_of_the_population_is_flagged():
    X, T, Y = simple_data()
    effect = linear(sktmle.AverageEffectOnTreated, n_bootstrap=4).fit(X, T, Y)
    labels = np.where(np.arange(300) < 60, np.where(T, "a", "b"), "c")
    labels[-6:] = "d"
    with pytest.warns(sktmle.SktmleWarning):
        summary = effect.subgroups(labels, X).summary()
    assert summary["too_small"].tolist() == [True, True, False, True]
    assert summary["stderr"]["c"] > 0


@pytest.mark.filterwarnings("ignore::sktmle.SktmleWarning")
@pytest.mark.parametrize("cls", COMPOSED)
def test_memory_and_work_do_not_grow_with_the_number_of_groups(cls, monkeypatch):
    X, T, Y = simple_data(8000)
    effect, rows_solved, peaks = linear(cls, cv=2).fit(X, T, Y), [], []
    solve = type(effect._fit.estimand.functional).solve

    def counted(self, problem):
        rows_solved.append(len(problem.outcome))
        return solve(self, problem)

    monkeypatch.setattr(type(effect._fit.estimand.functional), "solve", counted)
    for count in (2, 40):
        tracemalloc.start()
        groups = effect.subgroups(np.arange(8000) % count)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert sum(rows_solved) == 2 * 8000
    assert peaks[1] < peaks[0] + 8000 * 40 * 8  # what a table of rows by groups takes
    assert groups.influence_.shape == (8000, 40)
    assert not groups.influence_[np.arange(8000) % 40 != 3, 3].any()


def test_groups_that_share_clusters_are_correlated_as_their_influence_values_are():
    X, T, Y = simple_data(1200)
    clusters, rng = np.arange(1200) // 6, np.random.default_rng(0)
    Y = Y + 2 * T * rng.normal(size=200)[clusters]
    groups = linear(AverageTreatmentEffect).fit(X, T, Y, groups=clusters).subgroups(X[:, 2] > 0)
    totals = pd.DataFrame(groups.influence_).groupby(clusters).sum()
    correlation = groups.covariance_[0, 1] / groups.stderr_.prod()
    assert correlation == pytest.approx(totals.corr().iloc[0, 1]) and correlation > 0.2


def test_a_groups_own_rows_give_the_allowance_that_all_rows_would():
    """A quantile's influence values do not sum to zero, so the other rows count too."""
    rng, units, rows = np.random.default_rng(0), Units.of(np.ones(200), None), np.arange(20)
    influence, leverage = rng.exponential(size=20) ** 2, np.full(20, 0.05)
    local = few_rows_factor(units.within(rows).totals(influence), leverage, 200, 0.0)
    totals = units.totals(np.pad(10 * influence, (0, 180)))
    assert local == pytest.approx(few_rows_factor(totals, np.pad(leverage, (0, 180)), 200, 0.0))
    assert local > 1.1


@pytest.mark.parametrize("options", [{}, {"cross_fit": False}, {"max_train_size": 400}])
def test_groups_made_from_the_fits_own_predictions_are_called_a_leak(options):
    X, T, Y = simple_data(600)
    effect = linear(AverageTreatmentEffect, **options).fit(X, T, Y - T * X[:, 1])
    own = effect.predict(X)
    half, third = own > np.median(own), np.array(list("bca"))[pd.qcut(own, 3, labels=False)]
    side = np.arange(600) % 2
    for labels in (half, third, {"side": side, "half": half}, {"third": third, "side": side}):
        with pytest.warns(sktmle.InferenceWarning, match="subgroups seems to come"):
            effect.subgroups(labels)
    effect.subgroups(X[:, 1] > 0)
    effect.subgroups({"side": side, "sign": X[:, 1] > 0})
    with pytest.warns(sktmle.SmallSampleWarning):  # and of nothing else
        effect.subgroups(np.arange(600) == 0)


def test_several_columns_make_a_group_of_each_combination():
    rng = np.random.default_rng(0)
    X, T, Y = simple_data(1200, 0)
    table = pd.DataFrame({"land": rng.choice(["no", "se"], 1200), "new": rng.random(1200) < 0.5})
    table.loc[table["land"] == "se", "new"] = True
    effect = AverageTreatmentEffect("linear", "linear", random_state=0)
    for outcome in (Y, {"y": Y, "twice": 2 * Y}):
        found = effect.fit(X, T, outcome).subgroups(table)
        joined = effect.subgroups(table["land"] + table["new"].astype(str))
        assert found.summary().index.names[-2:] == ["land", "new"]
        np.testing.assert_allclose(found.summary(), joined.summary())
        np.testing.assert_allclose(found.equality_test(), joined.equality_test())
        assert (
            found.summary()["n_rows"].tolist()[:3] == table.groupby(["land", "new"]).size().tolist()
        )
        assert found.summary().equals(effect.subgroups(dict(table)).summary())
        assert "land" in str(found.report()) and found.plot().ax_.get_yticklabels()
