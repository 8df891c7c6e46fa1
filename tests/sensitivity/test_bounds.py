"""Bounds under hidden confounding, against linear programmes, closed forms and derivatives."""

import pickle
from itertools import product

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse, stats
from scipy.optimize import brentq, linprog
from scipy.special import expit
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression, LogisticRegression

import sktmle
from sktmle import AverageTreatmentEffect, Nuisances, QuantileTreatmentEffect
from sktmle.sensitivity import benchmark_confounder, e_value, odds_bounds, omitted_variable_bounds
from sktmle.sensitivity._odds_search import OddsSplit
from sktmle.sensitivity._riesz import Scales
from sktmle.sensitivity._worst_case import Confounding
from tests.helpers import by_level, linear, on, simple_data, three_levels

quiet = pytest.mark.filterwarnings("ignore::sktmle.SktmleWarning")
VALUES = np.array([-2.0, 0.0, 1.0, 3.0, 4.0, 9.0])
ENDS = ["lower", "upper"]
POPULATIONS = ["all", "treated", "controls", "overlap", "trimmed"]


class Discrete:
    """A sample that is its own law: cells of X, by levels, by values of Y."""

    def __init__(self, seed, n_levels=2, values=VALUES):
        self.values = values
        self.counts = np.random.default_rng(seed).integers(3, 40, (3, n_levels, len(values)))
        cells = np.array(list(np.ndindex(self.counts.shape)))
        self.cell, self.T, position = cells.repeat(self.counts.ravel(), axis=0).T
        self.Y, totals = values[position], self.counts.sum(axis=2)
        self.chances, self.laws = (
            totals / totals.sum(axis=1)[:, None],
            self.counts / totals[..., None],
        )

    def fit(self, effect, has_density):
        laws, options = self.laws[self.cell].swapaxes(0, 1), {}
        outcome = list(laws @ self.values)
        if has_density:
            options = {
                "thresholds": np.ravel([np.nextafter(self.values, -np.inf), self.values], "F")
            }
            outcome = [
                np.dstack([c - p, c]).reshape(len(p), -1).clip(0, 1)
                for p in laws
                for c in [p.cumsum(1)]
            ]
        nuisances = Nuisances(self.chances[self.cell], outcome, **options)
        return effect.set_params(propensity_clip=0).fit_from_nuisances(nuisances, self.T, self.Y)

    def extreme(self, level, outcome, ratio, side, population=None):
        """The furthest mean of a function of Y in an arm, over all allowed laws of the unseen."""
        members = self.counts.sum(axis=2)
        if population is not None:
            members = members * (np.arange(members.shape[1]) == population)
        total = 0
        for law, row in zip(self.laws[:, level], members / members.sum(), strict=True):
            found = linprog(-side * law * outcome, A_eq=[law], b_eq=[1], bounds=(1 / ratio, ratio))
            total += row[level] * law @ outcome - (row.sum() - row[level]) * side * found.fun
        return total

    def quantile(self, level, q, ratio, side, population=None):
        cdf = [self.extreme(level, self.values <= y, ratio, -side, population) for y in self.values]
        return self.values[np.searchsorted(cdf, q)]


@quiet
@settings(max_examples=12, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 10**6),
    ratio=st.floats(1.05, 8),
    case=st.sampled_from([("all", None), ("treated", 1), ("controls", 0)]),
    has_density=st.booleans(),
    is_binary=st.booleans(),
)
def test_mean_bounds_solve_the_linear_programme(seed, ratio, case, has_density, is_binary):
    law = Discrete(seed, values=np.array([0.0, 1.0]) if is_binary else VALUES)
    effect = law.fit(AverageTreatmentEffect(population=case[0]), has_density)
    wanted = [
        law.extreme(1, law.values, ratio, side, case[1])
        - law.extreme(0, law.values, ratio, -side, case[1])
        for side in (-1, 1)
    ]
    np.testing.assert_allclose(odds_bounds(effect, ratio)[ENDS].iloc[0], wanted, atol=1e-5)


@quiet
@pytest.mark.parametrize(("seed", "case"), [(0, ("all", None)), (1, ("treated", 1))])
def test_quantile_bounds_solve_the_linear_programme(seed, case):
    law, levels, ratios = Discrete(seed), [0.21, 0.52, 0.83], [1.4, 3.0]
    effect = law.fit(QuantileTreatmentEffect(quantiles=levels, population=case[0]), True)
    wanted = [
        [law.quantile(1, q, r, s, case[1]) - law.quantile(0, q, r, -s, case[1]) for s in (-1, 1)]
        for r, q in product(ratios, levels)
    ]
    np.testing.assert_array_equal(odds_bounds(effect, ratios)[ENDS], wanted)


@pytest.mark.parametrize("contrast", ["difference", "ratio", "lift"])
def test_several_levels_and_other_contrasts_solve_it_too(contrast):
    law = Discrete(3, n_levels=3, values=VALUES + 2)
    effect = law.fit(AverageTreatmentEffect(control_label=1, contrast=contrast), False)
    found = odds_bounds(effect, 2)
    for level, (side, name) in product((0, 2), zip((-1, 1), ENDS, strict=True)):
        own, control = law.extreme(level, law.values, 2, side), law.extreme(1, law.values, 2, -side)
        wanted = {"difference": own - control, "ratio": own / control, "lift": own / control - 1}
        assert found.loc[(2, level), name] == pytest.approx(wanted[contrast])


def test_a_lift_has_no_bound_once_the_control_could_be_zero():
    law = Discrete(0, values=VALUES - 1.2)
    found = odds_bounds(law.fit(AverageTreatmentEffect(contrast="lift"), False), [1.1, 5])
    assert np.isfinite(found.iloc[0, :2]).all()
    assert found.iloc[1, :4].tolist() == [-np.inf, np.inf] * 2


def normal_world(n, seed, noise=1.0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    chance, means = expit(0.5 * x), np.array([x, 1 + 1.5 * x])
    T = rng.binomial(1, chance)
    grid = np.linspace(-9, 11, int(40 / noise) + 1)
    tables = [stats.norm(mean[:, None], noise).cdf(grid) for mean in means]
    Y = np.choose(T, means) + noise * rng.normal(size=n)
    return Nuisances(chance, tables, thresholds=grid), T, Y, means, chance


@pytest.mark.parametrize("noise", [1.0, 0.1])
def test_continuous_bounds_are_sharp_even_for_a_narrow_law(noise):
    nuisances, T, Y, means, chance = normal_world(8000, 0, noise)
    shift = 1.5 * noise * stats.norm.pdf(stats.norm.ppf(2 / 3))
    for given_as in (nuisances, Nuisances(chance, list(means))):
        effect = AverageTreatmentEffect().fit_from_nuisances(given_as, T, Y)
        [width] = np.diff(odds_bounds(effect, 2)[ENDS].iloc[0])
        assert width == pytest.approx(2 * shift, rel=0.04)

    def cdf(y, k, side):
        seen, unseen = stats.norm(means[k], noise).cdf(y), (chance, 1 - chance)[k]
        worst = (np.minimum(2 * seen, (1 + seen) / 2), np.maximum(seen / 2, 2 * seen - 1))[side > 0]
        return np.mean(seen + unseen * (worst - seen)) - 0.7

    ends = [brentq(cdf, -9, 9, (1, s)) - brentq(cdf, -9, 9, (0, -s)) for s in (-1, 1)]
    effect = QuantileTreatmentEffect(quantiles=0.7).fit_from_nuisances(nuisances, T, Y)
    assert np.ptp(odds_bounds(effect, 2)[ENDS].iloc[0]) == pytest.approx(np.ptp(ends), rel=0.12)


@quiet
@pytest.mark.parametrize("population", ["all", "treated"])
def test_influence_values_are_derivatives_in_a_rows_weight(population):
    X, T, Y = simple_data(200)
    chance = expit(0.5 * X[:, 0])
    nuisances = Nuisances(chance, [X[:, 0], X[:, 0] + 1])
    weight = np.random.default_rng(0).integers(4, 12, 200) / 8

    def statistics(weight):
        effect = AverageTreatmentEffect(method="aipw", population=population, propensity_clip=0)
        effect.fit_from_nuisances(nuisances, T, Y, sample_weight=weight)
        [problem] = effect._fit.problems()
        value = OddsSplit.of(problem, effect._fit.analysis, None).value(Confounding(2.0, 1), 0)
        scales = Scales.of(problem, (0, 1))
        return np.array([scales.product, value.estimate]), np.c_[scales.influence, value.influence]

    # The bound also moves through its fitted cells, which counts only at the second order.
    rows = np.arange(0, 200, 2)
    change = np.zeros(200)
    change[rows] = 0.2 * np.sign(statistics(weight)[1][rows].sum(axis=1))
    slope = (statistics(weight * (1 + change))[0] - statistics(weight * (1 - change))[0]) / 2
    np.testing.assert_allclose(slope, change @ statistics(weight)[1] / 200, rtol=0.06)


@quiet
def test_the_limits_of_a_quantile_bound_have_its_spread():
    found = []
    for seed in range(40):
        nuisances, T, Y, *_ = normal_world(500, seed)
        effect = QuantileTreatmentEffect(method="aipw").fit_from_nuisances(nuisances, T, Y)
        found.append(odds_bounds(effect, 3)[["upper", "ci_upper"]].iloc[0])
    upper, limit = np.transpose(found)
    assert np.mean(limit - upper) / 1.96 == pytest.approx(upper.std(), rel=0.3)


@quiet
@pytest.mark.parametrize("population", POPULATIONS)
@pytest.mark.parametrize("cls", [AverageTreatmentEffect, QuantileTreatmentEffect])
def test_bounds_start_at_the_estimate_widen_and_break_where_they_say(cls, population):
    X, T, Y = simple_data(400)
    rng = np.random.default_rng(1)
    Y[rng.random(400) < 0.1] = np.nan
    effect = linear(cls, population=population, n_repeats=2, cv=2)
    effect.set_params(missingness_learner=LogisticRegression())
    effect.fit(X, T, Y, sample_weight=rng.uniform(0.5, 2, 400), groups=np.arange(400) // 4)
    found = odds_bounds(effect, [1, 1.0001, 1.5, 3], level=0.9)
    np.testing.assert_array_equal(
        found.iloc[0, :4], [*effect.estimate_] * 2 + [*effect.conf_int(0.9)[0]]
    )
    np.testing.assert_allclose(found.iloc[1, :4], found.iloc[0, :4], atol=0.6 * effect.stderr_[0])
    assert np.all(np.diff(found.iloc[1:, :4] * [-1, 1, -1, 1], axis=0) > 0)
    broken = odds_bounds(effect, found.iloc[0, 4:].to_numpy(), level=0.9)
    tolerance = 1e-6 if cls is AverageTreatmentEffect else 0.07
    np.testing.assert_allclose(
        [broken["lower"].iloc[0], broken["ci_lower"].iloc[1]], 0, atol=tolerance
    )
    if cls is AverageTreatmentEffect:
        none = omitted_variable_bounds(effect, 0, 0.3).iloc[0]
        np.testing.assert_allclose(none[["ci_lower", "ci_upper"]], effect.conf_int(0.9)[0])
        for share, end in zip(none.iloc[4:], ["lower", "ci_lower"], strict=True):
            assert omitted_variable_bounds(effect, share, share)[end].item() == pytest.approx(
                0, abs=1e-8
            )


def test_a_bound_that_rests_on_the_null_has_broken():
    law = Discrete(1, values=np.array([0.0, 1.0, 2.0]))
    law.Y = law.Y + law.T
    law.values = np.arange(4.0)
    law.laws = np.stack([np.pad(law.laws[:, k], [(0, 0), (k, 1 - k)]) for k in (0, 1)], axis=1)
    effect = law.fit(QuantileTreatmentEffect(), True)
    ratio = odds_bounds(effect, 1)["breaking_odds_ratio"].item()
    before, after = odds_bounds(effect, [ratio / 1.03, ratio * 1.03])["lower"]
    assert before > 0 >= after


def test_the_bias_of_a_hidden_coin_is_its_bound():
    """The law is known, so the shares and the correlation can be had from their definitions."""
    coin, T, noise = np.array(list(product((-1, 1), (0, 1), (-1, 1)))).T
    counts = np.where(coin == 2 * T - 1, 70, 30)
    coin, T, noise = (column.repeat(counts) for column in (coin, T, noise))
    Y = 2 * T + coin + noise
    means = [np.full(len(T), Y[k == T].mean()) for k in (0, 1)]
    effect = AverageTreatmentEffect().fit_from_nuisances(Nuisances(0.5, means), T, Y)
    long = np.where(T, 1, -1) / np.where(coin == 2 * T - 1, 0.7, 0.3)
    in_outcome, in_weight = 2 * T + coin - np.choose(T, means), long - np.where(T, 2, -2)
    shares = in_outcome.var() / (in_outcome.var() + 1), 1 - 4 / np.mean(long**2)
    correlation = np.corrcoef(in_outcome, in_weight)[0, 1]
    found = omitted_variable_bounds(effect, *shares, correlation=correlation)
    assert found["lower"].item() == pytest.approx(2)


def test_each_level_has_its_own_scenario_and_a_benchmark_fits_straight_in():
    X, T, Y = three_levels()
    effect = by_level(AverageTreatmentEffect).fit(X, T, Y)
    shares = benchmark_confounder(effect, X, 0).iloc[::-1]
    # The first column drives the letter, and not the phone call.
    assert shares.loc["letter", "change"] > 0.3 > abs(shares.loc["phone", "change"])
    found = omitted_variable_bounds(effect, shares["outcome_share"], shares["treatment_share"])
    alone = omitted_variable_bounds(effect, *shares.loc["letter"].iloc[:2])
    pd.testing.assert_series_equal(found.loc["letter"], alone.loc["letter"])
    assert omitted_variable_bounds(effect, 0.1, 1)["upper"].tolist() == [np.inf] * 2


@pytest.mark.parametrize("kind", [np.asarray, pd.DataFrame, pl.DataFrame, sparse.csr_array])
def test_a_benchmark_keeps_the_columns_of_a_pipeline_in_place(kind):
    X, T, Y = simple_data()
    table = kind(X.copy())
    learners = LogisticRegression(C=1e4, solver="newton-cg", tol=1e-6), LinearRegression(tol=1e-12)
    wanted = benchmark_confounder(
        linear(AverageTreatmentEffect, learners=learners).fit(X, T, Y), X, 0
    )
    dense = X if kind is sparse.csr_array else table
    for given_as, models in [(table, learners), (dense, [on([2, 1, 0], m) for m in learners])]:
        effect = linear(AverageTreatmentEffect, learners=models).fit(given_as, T, Y)
        np.testing.assert_allclose(benchmark_confounder(effect, given_as, [0]), wanted, atol=1e-3)
    np.testing.assert_array_equal(table.toarray() if sparse.issparse(table) else table, X)


def test_a_density_sharpens_the_bounds_where_the_spread_varies_apart_from_the_mean():
    X, T, _ = simple_data(1000)
    Y = X[:, 0] + T + np.where(X[:, 1] > 0, 3, 0.2) * np.random.default_rng(1).normal(size=1000)
    effect = linear(AverageTreatmentEffect, cv=2).fit(X, T, Y)
    plain, sharp = (np.ptp(odds_bounds(effect, 6, X=x)[ENDS].iloc[0]) for x in (None, X))
    assert sharp < 0.9 * plain
    assert sharp == pytest.approx(2 * (6 - 1 / 6) * 1.6 * stats.norm.pdf(1.0676), rel=0.15)


def test_poor_weights_are_reported():
    X, T, Y = simple_data(1000)
    means = [X[:, 0], X[:, 0] + 1]
    wrong = Nuisances(expit(-2 * X[:, 0]).clip(0.05, 0.95), means)
    with pytest.warns(sktmle.SktmleWarning) as caught:
        omitted_variable_bounds(AverageTreatmentEffect().fit_from_nuisances(wrong, T, Y), 0.1, 0.1)
    assert any("fits too poorly" in str(one.message) for one in caught)
    T = np.random.default_rng(0).binomial(1, chance := expit(4 * X[:, 0]))
    with pytest.warns(sktmle.SktmleWarning) as caught:
        effect = AverageTreatmentEffect().fit_from_nuisances(Nuisances(chance, means), T, Y)
        omitted_variable_bounds(effect, 0.1, 0.1)
    assert any("more robust than it is" in str(one.message) for one in caught)
    with pytest.warns(sktmle.SmallSampleWarning, match="too narrow"):
        odds_bounds(linear(AverageTreatmentEffect).fit(*simple_data()), 200)


@pytest.mark.parametrize("contrast", ["difference", "ratio", "odds_ratio", "lift"])
@pytest.mark.parametrize("treated", [0, 1])
def test_the_e_value_of_a_known_risk_ratio(contrast, treated):
    """A ratio of 4 needs 4 + √12, since then r² / (2 r - 1) is 4."""
    T, Y = np.repeat([0, 1], 500), np.r_[np.arange(500) < 50, np.arange(500) < 200]
    nuisances = Nuisances(0.5, [np.full(1000, 0.1), np.full(1000, 0.4)][:: 2 * treated - 1])
    effect = AverageTreatmentEffect(contrast=contrast, treated_label=treated)
    [(ratio, value, of_limit, is_rough)] = e_value(
        effect.fit_from_nuisances(nuisances, T, Y)
    ).values
    assert (ratio, value**2 / (2 * value - 1)) == pytest.approx((4 ** (2 * treated - 1), 4))
    limit = 4 * np.exp(-1.96 * np.sqrt(0.9 / 50 + 0.6 / 200))
    assert of_limit**2 / (2 * of_limit - 1) == pytest.approx(limit, rel=0.01)
    assert not is_rough


def test_the_e_value_of_an_amount_is_rough_and_has_no_unit():
    X, T, Y = simple_data()
    found, scaled = (e_value(linear(AverageTreatmentEffect).fit(X, T, y)) for y in (Y, 7 - 100 * Y))
    assert found["is_approximate"].item() and "roughly" in found.explain()
    np.testing.assert_allclose(found.iloc[:, 1:3], scaled.iloc[:, 1:3])
    noise = np.random.default_rng(5).normal(size=len(Y))
    assert e_value(linear(AverageTreatmentEffect).fit(X, T, noise))["e_value_ci"].item() == 1
    assert not e_value(linear(sktmle.ExceedanceEffect).fit(X, T, Y))["is_approximate"].item()


@pytest.mark.parametrize("cls", [sktmle.MissingOutcomeMean, sktmle.MissingOutcomeQuantile])
def test_a_missing_outcome_breaks_only_at_a_given_null(cls):
    effect = linear(cls).fit(*simple_data())
    assert list(odds_bounds(effect, 2)) == ["lower", "upper", "ci_lower", "ci_upper"]
    lower = odds_bounds(effect, 2)["lower"].item()
    found = odds_bounds(effect, 2, null=lower)
    assert 1.5 < found["breaking_odds_ratio"].item() < 2.03  # a quantile moves in steps


def test_results_explain_plot_and_pickle():
    X, T, Y = three_levels()
    mean, median = (
        by_level(c).fit(X, T, Y) for c in (AverageTreatmentEffect, QuantileTreatmentEffect)
    )
    benchmark, bounds = benchmark_confounder(mean, X, 0), omitted_variable_bounds(mean, 0.1, 0.1)
    for found in (
        benchmark,
        bounds,
        e_value(mean),
        *(odds_bounds(e, [2, 1]) for e in (mean, median)),
    ):
        copy = pickle.loads(pickle.dumps(found))
        pd.testing.assert_frame_equal(copy, found)
        assert copy.explain() == found.explain()
        assert "'letter'" in found.explain() and ". " not in found.explain()
        assert type(found.round(2)) is pd.DataFrame
    assert f"{bounds['robustness_value'].iloc[0]:.1%}" in bounds.explain()
    assert len(copy.plot().ax_.collections) == 4
    display = bounds.plot(row="phone", benchmarks={"age": benchmark}, limit=True)
    assert display.data.iloc[0, 0] == pytest.approx(mean.conf_int(0.9)[1, 0])
    assert display.marks.loc["As strong as age"].tolist() == benchmark.iloc[1, :2].tolist()
    with pytest.raises(ValueError, match="Set row"):
        bounds.plot()


@quiet
def test_refusals_name_their_cause():
    X, T, Y = simple_data()
    mean, median = (
        linear(c).fit(X, T, Y) for c in (AverageTreatmentEffect, QuantileTreatmentEffect)
    )
    lift, plugin = (
        linear(AverageTreatmentEffect, **o).fit(X, T, Y + 9)
        for o in ({"contrast": "lift"}, {"method": "plugin"})
    )
    reused = AverageTreatmentEffect().fit_from_nuisances(mean.nuisances_, T, Y)
    for call, words in [
        (lambda: omitted_variable_bounds(median, 0.1, 0.1), "is for means"),
        (lambda: omitted_variable_bounds(lift, 0.1, 0.1), "contrast='lift'"),
        (lambda: omitted_variable_bounds(mean, 3, 0.1), "outcome_share must"),
        (lambda: omitted_variable_bounds(mean, 0.1, np.nan), "treatment_share must"),
        (lambda: omitted_variable_bounds(mean, 0.1, 0.1, correlation="1"), "correlation must"),
        (lambda: omitted_variable_bounds(mean, 0.1, 0.1, level=95), "level must"),
        (lambda: odds_bounds(mean, [0.5]), "odds_ratios must"),
        (lambda: odds_bounds(mean, []), "odds_ratios must"),
        (lambda: odds_bounds(mean, 2, null="0"), "null must"),
        (lambda: odds_bounds(plugin, 2), "'plugin'"),
        (lambda: odds_bounds(LinearRegression(), 2), "got LinearRegression"),
        (lambda: e_value(median), "QuantileTreatmentEffect"),
        (lambda: benchmark_confounder(mean, X, "age"), "'age'"),
        (lambda: benchmark_confounder(mean, X, []), "is empty"),
        (lambda: benchmark_confounder(mean, X[::-1], 0), "order"),
        (lambda: benchmark_confounder(reused, X, 0), "no learners"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()
    with pytest.raises(NotFittedError):
        e_value(AverageTreatmentEffect())


@quiet
def test_a_small_arm_cannot_vouch_for_a_large_odds_ratio():
    rng = np.random.default_rng(0)
    T = np.arange(200) < 24
    nuisances = Nuisances(0.12, [np.zeros(200), np.full(200, 9.0)])
    effect = AverageTreatmentEffect().fit_from_nuisances(nuisances, T, 9 * T + rng.normal(size=200))
    found = odds_bounds(effect, 2)
    assert found.iloc[0, 4:].tolist() == pytest.approx([8, 8])
    assert "a factor of over 8 to bring" in found.explain()


def test_heavy_tails_are_reported_and_widen_the_outer_limit():
    X, T, Y = simple_data(1000)
    effect = linear(AverageTreatmentEffect, population="treated").fit(
        X, T, np.where(T, Y, np.exp(Y))
    )
    with pytest.warns(sktmle.InfluenceWarning, match="variances behind these bounds"):
        omitted_variable_bounds(effect, 0.1, 0.1)
    with pytest.warns(sktmle.InfluenceWarning, match="lower bound of the estimate"):
        found = odds_bounds(effect, 3).iloc[0]
    [problem] = effect._fit.problems()
    value = OddsSplit.of(problem, effect._fit.analysis, None).value(Confounding(3.0, -1), 0)
    assert found["lower"] - found["ci_lower"] > 2.3 * value.stderr


@quiet
def test_the_e_value_of_mostly_zero_spend_is_exact_and_of_nothing_is_none():
    X, T, Y = simple_data(1000)
    spend = np.where(Y > 1.5, Y, 0)
    found, lift = (
        e_value(linear(AverageTreatmentEffect, contrast=name).fit(X, T, spend))
        for name in ("difference", "lift")
    )
    assert found.iloc[0].tolist() == lift.iloc[0].tolist()
    assert "no E-value" in e_value(linear(AverageTreatmentEffect).fit(X, T, T * (Y > 0))).explain()


@pytest.mark.filterwarnings("ignore::sktmle.SktmleWarning")
def test_a_density_can_sharpen_the_bounds_of_a_lone_mean():
    X, T, Y = simple_data(300)
    effect = linear(sktmle.MissingOutcomeMean).fit(X, T, Y)
    sharp, plain = (odds_bounds(effect, 1.5, X=own)[["lower", "upper"]] for own in (X, None))
    assert sharp["lower"].item() < effect.estimate_[0] < sharp["upper"].item()
    np.testing.assert_allclose(sharp, plain, atol=0.1)


@quiet
def test_the_e_value_judges_mostly_zero_by_weight():
    rng = np.random.default_rng(0)
    T, Y = rng.integers(2, size=600), (np.arange(600) % 3 > 0) * rng.gamma(2, 20, 600)
    weight = np.where(Y > 0, 1 + T, 20)

    def table(T, Y, **options):
        nuisances = Nuisances(0.5, (0 * Y, 0 * Y))
        effect = AverageTreatmentEffect(method="unadjusted")
        return e_value(effect.fit_from_nuisances(nuisances, T, Y, **options))

    weighted, copies = table(T, Y, sample_weight=weight), table(T.repeat(weight), Y.repeat(weight))
    assert not weighted["is_approximate"].item()
    assert weighted["risk_ratio"].item() == pytest.approx(copies["risk_ratio"].item())
