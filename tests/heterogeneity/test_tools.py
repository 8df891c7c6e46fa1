"""Projections, sorted groups, rankings and rules, against closed forms and derivatives."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit
from sklearn.linear_model import LinearRegression
from sklearn.neighbors import KNeighborsRegressor

import sktmle
from sktmle import AverageTreatmentEffect, Nuisances
from sktmle.analysis import fit_of
from sktmle.heterogeneity import linear_projection, ranking_value, rule_value, sorted_effects
from sktmle.heterogeneity._ranks import Ranks, autoc, qini
from sktmle.heterogeneity._scores import learn
from tests.helpers import by_level, linear, on, simple_data, three_levels

quiet = pytest.mark.filterwarnings("ignore::sktmle.SktmleWarning")


def known(n, seed=0, method="tmle", weight=None, groups=None, **options):
    """The true propensity, and an outcome model that knows nothing of the effect, 1 + X1."""
    X, T, Y = simple_data(n, seed)
    nuisances = Nuisances(expit(0.5 * X[:, 0] - 0.3 * X[:, 2]), [X[:, 0], X[:, 0]])
    effect = AverageTreatmentEffect(method=method, propensity_clip=0, **options)
    return effect.fit_from_nuisances(nuisances, T, Y, sample_weight=weight, groups=groups), X


def holds(found, truth):
    assert np.all(np.abs(found.estimate_ - truth) < 3.3 * found.stderr_), (found, truth)


@pytest.mark.parametrize("method", ["tmle", "aipw"])
def test_closed_forms(method):
    effect, X = known(30_000, method=method)
    score, density = X[:, 1], stats.norm.pdf(stats.norm.ppf(np.linspace(0, 1, 5)))
    holds(linear_projection(effect, np.c_[score + 5, X[:, 0]]), [-4, 1, 0])
    holds(sorted_effects(effect, score, n_groups=4), 1 - 4 * np.diff(density))
    holds(found := ranking_value(effect, score), 1 / (2 * np.sqrt(np.pi)))
    assert found.curve_.loc[0.5, "estimate"] == pytest.approx(density[2], abs=0.02)
    area = stats.norm.expect(lambda x: -x * stats.norm.logsf(x))
    holds(found := ranking_value(effect, score, weighting="autoc"), area)
    assert found.curve_.loc[0.25, "estimate"] == pytest.approx(4 * density[1], abs=0.07)
    value = stats.norm.cdf(1) + stats.norm.pdf(1)
    holds(rule_value(effect, score > -1), [value, value - 0.5, value, value - 1])


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([qini, autoc]), st.sampled_from([3, 40]))
def test_a_rank_weighted_mean_and_its_derivative(seed, function, n_values):
    rng = np.random.default_rng(seed)
    score, gain, mass = (
        rng.integers(n_values, size=30),
        rng.normal(size=30),
        rng.dirichlet([5] * 30),
    )

    def value(mass):
        return Ranks.of(score, mass).weights(function) @ (mass * gain) / mass.sum()

    # The area under the curve, by brute force.
    order, shares = np.unique(-score, return_inverse=True)[1], (np.arange(10**5) + 0.5) / 10**5
    knots = [np.r_[0, np.bincount(order, part).cumsum()] for part in (mass, mass * gain)]
    curve = np.interp(shares, *knots) - shares * (mass @ gain)
    assert value(mass) == pytest.approx(np.mean(curve / shares ** (function is autoc)), abs=1e-6)
    ranks = Ranks.of(score, mass)
    influence = ranks.weights(function) * gain - ranks.weighted_centre(function, mass * gain)
    slopes = [(value(mass + step) - value(mass - step)) / 2e-6 for step in 1e-6 * np.eye(30)]
    np.testing.assert_allclose(influence, slopes, atol=1e-6)


@quiet
@pytest.mark.parametrize("population", ["all", "treated", "overlap"])
def test_influence_values_are_derivatives_in_the_rows_weights(population):
    rng = np.random.default_rng(0)
    weight = rng.integers(4, 12, 6000) / 8

    def results(weight):
        effect, X = known(6000, method="aipw", weight=weight, population=population)
        return [
            linear_projection(effect, X[:, :2]),
            sorted_effects(effect, X[:, 1], n_groups=3),
            sorted_effects(effect, X[:, 1] > 0),
            ranking_value(effect, X[:, 1]),
            rule_value(effect, X[:, 1] > 0),
        ]

    # This direction moves the cut-offs of the groups, and the share that is treated.
    X, T, Y = simple_data(6000)
    change = 0.1 * np.tanh(X[:, 1] + T + 0.3 * Y)
    for middle, up, down in zip(
        *(results(weight * (1 + s * change)) for s in (0, 1, -1)), strict=True
    ):
        wanted = (up.estimate_ - down.estimate_) / 2
        np.testing.assert_allclose(change @ middle.influence_ / 6000, wanted, rtol=0.05, atol=0.012)


@pytest.mark.parametrize("population", ["all", "treated", "controls", "overlap", "trimmed"])
def test_fixed_groups_agree_with_subgroups(population):
    rng = np.random.default_rng(0)
    options = {"weight": rng.uniform(0.5, 2, 1200), "groups": rng.integers(60, size=1200)}
    effect, X = known(1200, method="aipw", population=population, **options)
    labels = np.digitize(X[:, 1], [-0.5, 0.5])
    wanted, found = effect.subgroups(labels), sorted_effects(effect, labels)
    np.testing.assert_allclose(found.estimate_, wanted.estimate_)
    np.testing.assert_allclose(found.conf_int(), wanted.conf_int(), atol=0.01)
    projection = linear_projection(effect, pd.Series(np.array(list("abc"))[labels], name="kind"))
    assert list(projection.summary().index) == ["intercept", "kind=b", "kind=c"]
    np.testing.assert_allclose(projection.estimate_[1:], wanted.estimate_[1:] - wanted.estimate_[0])
    tests = [one.equality_test()["statistic"].item() for one in (projection, wanted)]
    assert tests[0] == pytest.approx(tests[1], rel=0.15)


def test_a_rule_that_is_one_level_for_all_is_that_arm():
    X, T, Y = three_levels()
    effect = by_level(AverageTreatmentEffect, method="aipw").fit(X, T, Y)
    found, arms = rule_value(effect, ["phone"] * len(T)).summary(), effect.arms().summary()
    pd.testing.assert_series_equal(found.iloc[0], arms.loc["phone"], check_names=False, rtol=1e-3)
    assert found.loc["rule - observed", "estimate"] == pytest.approx(arms.iloc[2, 0] - Y.mean())
    assert found.loc["rule - all none", "estimate"] == pytest.approx(effect.estimate_[1])
    assert found.loc["rule - all phone"].tolist() == [0, 0, 0, 0, 1]


def test_todays_value_allows_for_missing_outcomes():
    X, T, Y = simple_data(20_000)
    seen = 0.2 + 0.7 * expit(2 * X[:, 0])
    gaps = np.where(np.random.default_rng(3).random(len(Y)) < seen, Y, np.nan)
    nuisances = Nuisances(expit(0.5 * X[:, 0] - 0.3 * X[:, 2]), [0 * Y] * 2, observation=[seen] * 2)
    effect = AverageTreatmentEffect().fit_from_nuisances(nuisances, T, gaps)
    found = rule_value(effect, np.ones(len(T))).estimate_
    assert found[0] - found[1] == pytest.approx(Y.mean(), abs=0.05)


def test_only_the_order_of_a_score_matters_and_a_flat_one_is_worth_nothing():
    effect, X = known(500)
    found, same = ranking_value(effect, X[:, 1]), ranking_value(effect, pl.Series(np.exp(X[:, 1])))
    pd.testing.assert_frame_equal(found.summary(), same.summary())
    assert ranking_value(effect, -X[:, 1]).estimate_ == pytest.approx(-found.estimate_)
    assert ranking_value(effect, np.ones(500)).summary().iloc[0].tolist() == [0, 0, 0, 0, 1]
    assert sorted_effects(effect, np.ones(500)).equality_test()["p_value"].item() > 0.999


@quiet
def test_a_learned_score_owes_nothing_to_its_own_fold_or_later_ones():
    X, T, Y = simple_data()
    groups = np.arange(300) // 3

    def learned(Y):
        effect = linear(AverageTreatmentEffect).fit(X, T, Y, groups=groups)
        fit = fit_of(effect, "learn", X=X)
        return learn(fit.problems()[0], fit.analysis, "score")

    before = learned(Y)
    later, last = np.concatenate(before.folds[2:]), before.folds[3]
    after = learned(Y + np.isin(np.arange(300), later) * X[:, 2])
    np.testing.assert_array_equal(np.delete(after.means, last, 0), np.delete(before.means, last, 0))
    assert np.all(after.means[last] != before.means[last])
    assert not set(groups[later]) & set(np.delete(groups, later))
    assert np.count_nonzero(before.problem.arms[0].share) == sum(map(len, before.folds)) == 240


@quiet
def test_learned_scores_keep_their_size_and_find_a_real_effect():
    statistics = []
    for seed in range(25):
        X, T, Y = simple_data(seed=seed)
        effect = AverageTreatmentEffect(0.5, KNeighborsRegressor(), cv=2, random_state=seed)
        T = np.random.default_rng([seed, 1]).permutation(T)
        found = ranking_value(effect.fit(X, T, Y + T), X=X)
        statistics.append(found.estimate_[0] / found.stderr_[0])
    assert abs(np.mean(statistics)) < 0.5 and 0.7 < np.std(statistics) < 1.3
    X, T, Y = simple_data(1000)
    effect = linear(AverageTreatmentEffect, n_repeats=2).fit(X, T, Y)
    holds(ranking_value(effect, X=X), 0.275)
    assert np.all(np.diff(sorted_effects(effect, X=X, n_groups=3).estimate_) > 0.5)
    holds(rule_value(effect, X=X), np.array([0, -0.5, 0, -1]) + 1.075)


@pytest.mark.filterwarnings("ignore::sktmle.InfluenceWarning")
def test_the_fits_own_predictions_are_called_a_leak():
    X, T, Y = simple_data(600)
    effect = linear(sktmle.TreatmentEffectVariance).fit(X, T, Y)
    own = effect.predict(X)
    for score in (own, own.round(2), -stats.rankdata(own), 3 * effect.conditional_effects_):
        with pytest.warns(sktmle.InferenceWarning, match="score seems to come"):
            sorted_effects(effect, score)
        with pytest.warns(sktmle.InferenceWarning, match="rule seems to come"):
            rule_value(effect, score > np.quantile(score, 0.4))
        with pytest.warns(sktmle.InferenceWarning, match="basis column 'x0' seems to come"):
            linear_projection(effect, score)
    # The true effect is an outside score, however near the predictions come to it.
    assert (
        ranking_value(effect, X[:, 1]).estimate_ > 0 < rule_value(effect, X[:, 1] > 0).estimate_[1]
    )
    with pytest.raises(ValueError, match="cross_fit=False"):
        ranking_value(effect.set_params(cross_fit=False).fit(X, T, Y), X=X)


def test_a_slope_between_clusters_has_the_jackknifes_error():
    rng = np.random.default_rng(0)
    groups = np.arange(400) // 20
    x, T = rng.normal(size=20)[groups], groups % 2
    Y = rng.normal(size=20)[groups] + rng.normal(size=400)

    def slope(rows):
        effect = AverageTreatmentEffect()
        nuisances = Nuisances(0.5, np.zeros((2, rows.sum())).tolist())
        effect.fit_from_nuisances(nuisances, T[rows], Y[rows], groups=groups[rows])
        return linear_projection(effect, x[rows])

    left_out = [slope(groups != k).estimate_[1] for k in range(20)]
    assert slope(groups >= 0).stderr_[1] == pytest.approx(np.sqrt(19 * np.var(left_out)), rel=0.25)


@quiet
def test_one_row_or_a_constant_outcome_gives_no_interval():
    effect, X = known(300)
    assert np.isnan(sorted_effects(effect, X[:, 1] == X[:, 1].max()).stderr_).tolist() == [
        False,
        True,
    ]
    flat = linear(AverageTreatmentEffect).fit(X, effect._fit.design.treatment, np.ones(300))
    assert "no interval" in ranking_value(flat, X[:, 1]).explain()
    assert "too little" in linear_projection(flat, X).explain()


def test_what_follows_the_treatment_or_rests_on_few_rows_is_reported():
    effect, X = known(1000)
    later = effect._fit.design.treatment + X[:, 1]
    for tool, values in [
        (linear_projection, later),
        (ranking_value, later),
        (rule_value, later > 0),
    ]:
        with pytest.warns(sktmle.DataWarning, match="fixed before the treatment"):
            tool(effect, values)
    with pytest.warns(sktmle.SmallSampleWarning, match=r"estimates \[2\]"):
        assert sorted_effects(effect, X[:, 1] > 2.2).summary()["too_small"].tolist() == [
            False,
            True,
        ]


def test_results_for_several_levels_explain_plot_and_pickle():
    X, T, Y = three_levels(1500)
    effect = by_level(AverageTreatmentEffect, contrast="lift").fit(X, T, Y)
    scores = pd.DataFrame({"phone": X[:, 1], "letter": X[:, 0]})
    projection = linear_projection(effect, pd.DataFrame({"age": X[:, 1]}))
    holds(projection, [1, 2, 0, 1])
    groups, ranking = sorted_effects(effect, scores, n_groups=3), ranking_value(effect, scores)
    for tests in (projection.equality_test(), groups.equality_test(), ranking.summary()):
        assert tests.loc["phone", "p_value"] < 1e-4 and tests.loc["letter", "p_value"] > 0.01
    rule = rule_value(effect, np.where(X[:, 1] > -1, "phone", "letter"))
    for found, words in [
        (projection, "'phone' varies with the basis, most clearly with age"),
        (groups, "3 groups differ by more than chance"),
        (ranking, "'phone' to the highest scores first is better"),
        (rule, "giving them all 'phone'"),
    ]:
        copy = pickle.loads(pickle.dumps(found))
        assert words in copy.explain()
        assert isinstance(copy, sktmle.Estimates)
        pd.testing.assert_series_equal(
            copy.plot().data["estimate"], getattr(found, "curve_", found.summary())["estimate"]
        )


@quiet
def test_refusals_name_their_cause():
    X, T, Y = simple_data()
    frame = pd.DataFrame(X, columns=["a", "b", "c"])
    effect, score = linear(AverageTreatmentEffect).fit(frame, T, Y), frame["b"]
    others = {
        "is for means": linear(sktmle.QuantileTreatmentEffect),
        "only one": linear(sktmle.MissingOutcomeMean),
        "'ipw'": linear(AverageTreatmentEffect, method="ipw"),
    }
    for words, other in others.items():
        with pytest.raises(ValueError, match=words):
            linear_projection(other.fit(X, T, Y), X)
    with pytest.raises(ValueError, match="got LinearRegression"):
        rule_value(LinearRegression(), T)
    for call, words in [
        (lambda: linear_projection(effect, frame.assign(d=1)), "'d' is constant"),
        (
            lambda: linear_projection(effect, frame.assign(d=frame.a - frame.c)),
            "'d' is constant or",
        ),
        (lambda: linear_projection(effect, frame.where(frame > -2)), "'a' holds NaN"),
        (lambda: linear_projection(effect, frame[::-1]), "index of basis"),
        (lambda: linear_projection(effect, ["a", "b"]), "basis has 2 rows"),
        (lambda: linear_projection(effect, "a"), "columns themselves"),
        (lambda: linear_projection(effect, score.astype(str)), "It has 300"),
        (lambda: sorted_effects(effect), "Pass a score"),
        (lambda: sorted_effects(effect, score, n_groups=1), "n_groups"),
        (lambda: sorted_effects(effect, score[::-1]), "index of score"),
        (lambda: sorted_effects(effect, X), "single column"),
        (lambda: ranking_value(effect, score, weighting="auuc"), "weighting"),
        (lambda: ranking_value(effect, score.where(score > 0)), "score holds NaN"),
        (lambda: rule_value(effect, score), "levels of T are"),
        (lambda: rule_value(effect, np.sign), "for each fitted row"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()


@pytest.mark.parametrize("cross_fit", [True, False])
def test_a_rule_on_one_column_is_no_leak_though_the_predictions_follow_it(cross_fit):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.normal(size=800), "noise": rng.normal(size=800)})
    T = rng.integers(2, size=800)
    effect = AverageTreatmentEffect(0.5, on(["x"], LinearRegression()), cross_fit=cross_fit)
    effect.set_params(random_state=0).fit(X, T, T * X["x"] + rng.normal(size=800))
    assert stats.spearmanr(effect.predict(X), X["x"]).statistic == pytest.approx(1)
    rule_value(effect, X["x"] > 0)
    ranking_value(effect, np.exp(X["x"]))
    effect.subgroups(pd.qcut(X["x"], 3))
    with pytest.warns(sktmle.InferenceWarning, match="score seems to come"):
        ranking_value(effect, effect.predict(X))


def test_a_level_that_a_rule_hardly_uses_does_not_make_its_value_fragile():
    X, T, Y = three_levels(3000)
    effect = by_level(AverageTreatmentEffect).fit(X, T, Y)
    rule = np.where(X[:, 1] > 0, "phone", "none").astype(object)
    usual = rule_value(effect, rule)
    rule[:5] = "letter"
    found = rule_value(effect, rule)
    assert found.conf_int()[0] == pytest.approx(usual.conf_int()[0], abs=0.3 * usual.stderr_[0])
    assert "too_small" not in found.summary() or not found.summary()["too_small"].iloc[0]


def test_a_scores_columns_go_by_their_names():
    X, T, Y = three_levels()
    effect = by_level(AverageTreatmentEffect).fit(X, T, Y)
    right = ranking_value(effect, X[:, :2]).estimate_
    for names in (["uplift_phone", "uplift_letter"], ["PhoneScore", "Letter score"]):
        score = pd.DataFrame(X[:, 1::-1], columns=names)
        assert ranking_value(effect, score).estimate_ == pytest.approx(right)
    with pytest.warns(sktmle.DataWarning, match="{'call': 'letter', 'post': 'phone'}"):
        ranking_value(effect, score.set_axis(["call", "post"], axis=1))
