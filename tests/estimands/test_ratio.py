"""Ratio metrics, from a row for each user or from rows that are summed by group."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import sktmle
from sktmle import AverageTreatmentEffect, Estimates, heterogeneity
from tests.helpers import RATE, readout, users


def sessions(n=500):
    """The users who came, and a row for each of their visits."""
    X, T, Y = users(n)
    X, T, Y = (part[Y["visits"] > 0].reset_index(drop=True) for part in (X, T, Y))
    user = np.repeat(Y.index, Y["visits"]).to_numpy()
    clicked = pd.Series(user).groupby(user).cumcount() < Y["clicks"].to_numpy()[user]
    rows = pd.DataFrame({"clicks": clicked, "visits": 1})
    by_visit = [part.iloc[user].reset_index(drop=True) for part in (X, T)]
    return (X, T, Y[list(rows)]), (*by_visit, rows), user


@pytest.mark.parametrize("population", ["all", "overlap"])
def test_a_ratio_is_what_derive_makes_of_its_parts(population):
    X, T, Y = users()
    effect = readout(ratios=RATE, population=population).fit(X, T, Y)

    def change(arm):
        rates = arm["clicks"] / arm["visits"]
        return rates.drop("none") - rates["none"]

    derived, ours = effect.arms().derive(change).summary(), effect.summary().loc["rate"]
    assert_allclose(ours, derived.loc[ours.index], rtol=1e-5)


def test_its_influence_values_are_derivatives_in_the_weights():
    _, T, Y = users(300)
    effect = AverageTreatmentEffect(control_label="none", ratios=RATE, contrast="lift")
    influence = effect.fit(None, T, Y).influence_[:, -2:]
    for row in [0, 1, Y["visits"].argmin()]:
        step = 1e-3 * (Y.index == row)
        up, down = (effect.fit(None, T, Y, sample_weight=1 + s).estimate_ for s in (step, -step))
        assert_allclose(len(T) * (up - down)[-2:] / 2e-3, influence[row], atol=1e-3)


def test_it_removes_confounding_and_follows_subgroups():
    rng = np.random.default_rng(0)
    X, is_new = rng.normal(size=(20_000, 1)), rng.random(20_000) < 0.5
    T = rng.random(20_000) < expit(X[:, 0])
    visits = rng.poisson(2 + T)
    clicks = rng.binomial(visits, np.where(X[:, 0] > 0, 0.5, 0.1) + 0.2 * T * is_new)
    effect = AverageTreatmentEffect("linear", "linear", ratios=RATE, random_state=0)
    effect.fit(X, T, {"clicks": clicks, "visits": visits})
    found = effect.subgroups(is_new).summary().loc["rate"]
    assert np.all(np.abs(found["estimate"] - [0, 0.2]) < 3 * found["stderr"])
    assert found["stderr"].max() < 0.01


@pytest.mark.parametrize("is_weighted", [False, True])
def test_rows_summed_by_group_give_what_the_totals_do(is_weighted):
    totals, rows, user = sessions()
    weight = np.random.default_rng(0).uniform(0.5, 2, user[-1] + 1) ** is_weighted
    effect = readout(ratios=RATE, cross_fit=False)
    wanted = effect.fit(*totals, sample_weight=weight).summary()
    found = effect.fit(*rows, groups=user, sample_weight=weight[user]).summary()
    assert found["per_group"][["clicks", "visits"]].all()
    assert_allclose(found["estimate"], wanted["estimate"], rtol=1e-6)
    assert_allclose(found["stderr"], wanted["stderr"], rtol=0.02)


def test_a_summed_ratio_is_not_adjusted_for_what_varies_within_a_user():
    _, (X, T, Y), user = sessions()
    wanted = readout(ratios=RATE).fit(X, T, Y, groups=user)
    with pytest.warns(sktmle.DataWarning, match="vary within groups: \\['leak'\\]"):
        found = readout(ratios=RATE).fit(X.assign(leak=Y["clicks"]), T, Y, groups=user)
    assert_allclose(found.estimate_, wanted.estimate_, atol=1e-8)


def test_a_summed_ratio_joins_a_fit_to_the_rows():
    _, (X, T, Y), user = sessions()
    rate = readout(ratios=RATE).fit(X, T, Y, groups=user)
    with pytest.warns(sktmle.DataWarning, match="rows exist"):
        share = readout().fit(X, T, Y["clicks"], groups=user)
    covariance = Estimates.join({"rate": rate, "share": share}).covariance_
    assert covariance[4, 6] > 0.9 * np.sqrt(covariance[4, 4] * covariance[6, 6])


def test_a_denominator_of_zero_has_no_ratio():
    X, T, Y = users()
    Y.loc[T == "phone", ["visits", "clicks"]] = 0
    with pytest.warns(sktmle.SktmleWarning) as caught:
        found = readout(ratios=RATE).fit(X, T, Y).summary()["estimate"]["rate"]
    assert any("denominator is zero" in str(one.message) for one in caught)
    assert np.isnan(found["phone"]) and np.isfinite(found["letter"])


@pytest.mark.parametrize(
    ("ratios", "words"),
    [
        ([("clicks", "visits")], "must be a dict"),
        ({"rate": "clicks"}, "needs two columns"),
        ({"rate": ("clicks", "views")}, "needs 'views'"),
        ({"spend": ("clicks", "visits")}, "name of a column"),
    ],
)
def test_bad_ratios_are_refused(ratios, words):
    with pytest.raises(ValueError, match=words):
        readout(ratios=ratios).fit(*users(200))


def test_parts_with_different_gaps_get_a_warning():
    X, T, Y = users()
    with pytest.warns(sktmle.MissingOutcomeWarning, match="For 'rate'.*put 0 there"):
        readout(ratios=RATE).fit(X, T, Y.assign(clicks=Y["clicks"].where(Y["clicks"] > 0)))


@pytest.mark.filterwarnings("ignore::sktmle.SmallSampleWarning")  # the visits are all ones
def test_one_user_in_two_arms_gets_a_warning():
    _, (X, T, Y), user = sessions()
    row = np.flatnonzero((T != "none") & pd.Series(user).duplicated())[0]
    with pytest.warns(sktmle.DataWarning, match="varies within 1 of"):
        readout(ratios=RATE).fit(X, T.mask(T.index == row, "none"), Y, groups=user)


def test_questions_about_totals_must_keep_the_groups_whole():
    _, (X, T, Y), user = sessions()
    effect = readout(ratios=RATE).fit(X, T, Y, groups=user)
    tools = [
        lambda: effect.subgroups(Y["clicks"]),
        lambda: heterogeneity.linear_projection(effect, 1.0 * Y[["clicks"]]),
        lambda: heterogeneity.sorted_effects(effect, np.arange(len(T))),
        lambda: heterogeneity.rule_value(effect, np.where(Y["clicks"], "none", "phone")),
    ]
    for tool in tools:
        with pytest.raises(ValueError, match="varies within groups"):
            tool()
    values = heterogeneity.rule_value(effect, np.where(X["a"] > 0, "none", "phone")).summary()
    assert values.index.is_unique
