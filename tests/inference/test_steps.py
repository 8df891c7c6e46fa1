"""The steps from influence values to an interval, each against an independent computation."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression

import sktmle
from sktmle import AverageTreatmentEffect, Nuisances, TreatmentEffectVariance
from sktmle.inference._inference import CRITICAL_VALUES
from sktmle.inference._intervals import Inverted
from sktmle.methods import TMLE
from sktmle.results import Difference
from sktmle.targeting._arm import Arm
from sktmle.targeting._fluctuation import fluctuation_covariate, gain
from sktmle.targeting._mean import linear_tmle
from tests.helpers import ESTIMATORS, QUANTILE, linear, simple_data

X, T, Y = simple_data(600)
ALLOWANCES = ["few_rows", "overlap", "remainder"]
STEPS = ["influence", "clusters", "bootstrap", *ALLOWANCES, "inversion", "repeats"]
everyone = pytest.mark.parametrize("cls", ESTIMATORS)
quietly = pytest.mark.filterwarnings("ignore::sktmle.SktmleWarning")


@everyone
def test_ordinary_data_keep_the_textbook_error(cls):
    fitted = linear(cls).fit(*simple_data(2000))
    assert list(fitted.stderr_steps_) == STEPS
    textbook = fitted.influence_[:, 0].std(ddof=1) / 2000**0.5
    np.testing.assert_allclose(fitted.stderr_steps_.iloc[0], textbook)


@quietly
@everyone
def test_the_steps_end_at_the_reported_error_and_allowances_only_add(cls):
    groups, treated = np.arange(600) ** 2 // 30_000, T * (X[:, 1] < 0.5)
    fitted = linear(cls, n_repeats=2, cv=3).fit(X, treated, Y, groups=groups)
    steps = fitted.stderr_steps_
    np.testing.assert_array_equal(steps["repeats"], fitted.stderr_)
    assert (steps.loc[:, "bootstrap":"remainder"].diff(axis=1).iloc[:, 1:] >= 0).all(axis=None)
    assert (steps["few_rows"] > steps["clusters"]).all()
    assert fitted.diagnostics().stderr_steps.equals(steps)


@quietly
def test_few_clusters_get_the_jackknife_and_welchs_degrees_of_freedom():
    sizes = np.array([5, 9, 20, 60, 7, 12, 30, 14])
    groups = np.repeat(np.arange(8), sizes)
    treated = groups >= 4
    # Cluster totals that mirror each other have no skewness, which would add a term of its own.
    y = (np.array([1, -1, 2, -2, 3, -3, 1, -1]) / sizes)[groups]
    fitted = AverageTreatmentEffect(method="unadjusted")
    fitted.fit_from_nuisances(Nuisances(0.5, (0 * y, 0 * y)), treated, y, groups=groups)

    def difference(rows):
        return y[rows & treated].mean() - y[rows & ~treated].mean()

    changes = np.array([difference(groups != c) - fitted.estimate_[0] for c in range(8)])
    assert 1.02 * fitted.stderr_[0] == pytest.approx(np.sqrt(7 / 8 * changes @ changes))
    spreads = np.array([np.sum((arm / arm.sum()) ** 2) for arm in (sizes[:4], sizes[4:])])
    counts = np.exp([stats.entropy(sizes[:4]), stats.entropy(sizes[4:])])
    freedom = spreads.sum() ** 2 / np.sum(spreads**2 / (counts - 1))
    assert 3 < freedom < 6
    assert np.ptp(fitted.conf_int()) / 2 == pytest.approx(
        stats.t.ppf(0.975, freedom) * fitted.stderr_[0]
    )


@quietly
@pytest.mark.parametrize("cls", [AverageTreatmentEffect, TreatmentEffectVariance, QUANTILE[1]])
@pytest.mark.parametrize("clustered", [False, True])
def test_units_with_no_weight_count_for_nothing(cls, clustered):
    groups, levels = np.arange(600) // 30, np.linspace(0.01, 0.99, 20)

    def summary(rows, weight):
        means = X[rows, 0], X[rows, 0] + 1 + X[rows, 1]
        tables = [mean[:, None] + stats.norm.ppf(levels) for mean in means]
        known = Nuisances(0.5, tables, levels=levels) if cls in QUANTILE else Nuisances(0.5, means)
        options = {"sample_weight": weight, "groups": groups[rows] if clustered else None}
        fitted = cls(method="aipw").fit_from_nuisances(known, T[rows], Y[rows], **options)
        return fitted.summary().astype(float)

    np.testing.assert_allclose(
        summary(groups >= 0, 1.0 * (groups < 5)), summary(groups < 5, None), rtol=1e-6
    )


def test_the_test_of_no_heterogeneity_uses_students_t_with_clusters():
    known, groups = Nuisances(0.5, (X[:, 0], X[:, 0] + 1 + X[:, 1])), np.arange(600) % 4
    fitted = TreatmentEffectVariance().fit_from_nuisances(
        known, T, 100 * T * X[:, 1], groups=groups
    )
    assert 1e-5 < fitted.summary()["p_value"]["vte"] < 0.01  # the normal would give under 1e-10


@quietly
@everyone
@pytest.mark.parametrize("learners", [("fast", "fast"), (0.5, LinearRegression())])
def test_two_clusters_fit(cls, learners):
    fitted = cls(*learners, random_state=0).fit(X, T, Y, groups=np.arange(600) % 2)
    assert np.ptp(fitted.conf_int()[0]) / fitted.stderr_[0] > 4 * 1.96


@quietly
def test_the_two_clusters_of_a_small_arm_never_share_a_fold():
    groups = np.arange(600) // 30
    treated, events = groups < 2, np.isin(np.arange(600), [0, 100, 130])
    for seed in range(10):
        effect = AverageTreatmentEffect(0.1, DummyRegressor(), random_state=seed)
        folds = effect.fit(X, treated, events, groups=groups).nuisances_[0].folds
        assert folds[0] != folds[30]
        events[160 + 30 * seed] = True


@given(st.floats(-0.95, 0.95), st.floats(0.1, 3), st.floats(0.1, 3))
def test_inversion_of_straight_distribution_functions_is_walds_interval(rho, first, second):
    inverses = [partial(np.multiply, slope) for slope in (first, second)]
    table, error = Inverted(0.0, inverses, [0.1, 0.2], rho, False, Difference().scaled).resolve(
        1.0, 1.0
    )
    a, b = 0.1 * first, 0.2 * second
    wald = np.sqrt(a**2 + b**2 - 2 * rho * a * b)
    np.testing.assert_allclose(table, np.outer(CRITICAL_VALUES, [-wald, wald]), rtol=2e-3)
    assert error == pytest.approx(wald, rel=2e-3)


def test_a_far_sample_quantile_has_the_interval_of_its_order_statistics():
    y = np.sort(np.random.default_rng(0).pareto(1.5, 4000))
    fitted = QUANTILE[0](0.5, DummyRegressor(), quantiles=0.995, cross_fit=False)
    ranks = y.searchsorted(fitted.fit(np.zeros((4000, 1)), np.ones(4000), y).conf_int()[0])
    assert ranks == pytest.approx(stats.binom.ppf([0.025, 0.975], 4000, 0.995), abs=2)


@pytest.mark.parametrize("cls", QUANTILE[:2])
@pytest.mark.parametrize("n_repeats", [2, 3])
def test_repeats_keep_counts_whole(cls, n_repeats):
    y = np.random.default_rng(0).poisson(np.exp(2 + 0.3 * X[:, 0] + 0.3 * T))
    levels = np.linspace(0.1, 0.8, 70)
    fitted = linear(cls, quantiles=levels, n_repeats=n_repeats, cv=2).fit(X, T, y)
    singles = [cls(quantiles=levels).fit_from_nuisances(n, T, y) for n in fitted.nuisances_]
    assert np.ptp([single.estimate_ for single in singles], axis=0).any()
    lower, upper = fitted.conf_int().T
    assert not np.any(np.r_[fitted.estimate_, lower, upper, fitted.arm_estimates_.ravel()] % 1)
    assert np.all((lower <= fitted.estimate_) & (fitted.estimate_ <= upper))
    arms = fitted.arm_estimates_
    np.testing.assert_array_equal(arms[-1] - arms[:-1].sum(axis=0), fitted.estimate_)


@pytest.mark.parametrize("method", ["tmle", "aipw", "one_step"])
def test_large_counts_stay_whole_too(method):
    y = np.random.default_rng(0).poisson(90 + 3 * X[:, 0] + 5 * T)
    fitted = linear(QUANTILE[1], quantiles=np.arange(1, 10) / 10, method=method, n_repeats=2)
    assert not np.any(fitted.fit(X, T, y).estimate_ % 1)


@pytest.mark.parametrize("n_repeats", [2, 3])
def test_a_pooled_variance_is_the_square_of_its_root(n_repeats):
    table = linear(TreatmentEffectVariance, n_repeats=n_repeats).fit(X, T, Y).summary()
    _, variance, root = table[["estimate", "ci_lower", "ci_upper"]].to_numpy()
    np.testing.assert_allclose(variance, root**2)


def test_the_variances_interval_ignores_constant_columns():
    plain, padded = (
        TreatmentEffectVariance(0.5, LinearRegression(), random_state=0).fit(x, T, Y).conf_int()
        for x in (X, np.c_[X, np.zeros((600, 50))])
    )
    np.testing.assert_allclose(plain, padded, rtol=1e-6)


@quietly
def test_a_p_value_agrees_with_its_interval_at_one_degree_of_freedom():
    fitted = QUANTILE[1](0.5, LinearRegression(), quantiles=0.95, random_state=0)
    p_value = fitted.fit(X, T, Y + 30 * T, groups=np.arange(600) % 2).summary()["p_value"].item()
    assert p_value < 0.05
    assert fitted.conf_int(1 - p_value)[0, 0] == pytest.approx(0, abs=1e-6)


def test_a_bootstrapped_plugin_has_the_bootstraps_error_in_a_tail():
    fitted = linear(QUANTILE[1], quantiles=0.05, method="plugin", cv=2, n_bootstrap=6).fit(X, T, Y)
    assert fitted.stderr_[0] == pytest.approx(fitted.bootstrap_estimates_.std(ddof=1))


def test_the_variances_interval_follows_the_bootstrap():
    fits = [linear(TreatmentEffectVariance, cv=2, n_bootstrap=b).fit(X, T, Y) for b in (0, 10)]
    assert fits[0].stderr_[2] != fits[1].stderr_[2]
    for fit in fits:
        margin = fit.estimate_[2] - fit.conf_int()[2, 0]
        assert margin == pytest.approx(1.96 * fit.stderr_[2], rel=0.01)


@pytest.mark.parametrize("discrete", [False, True])
def test_an_inverted_interval_and_its_error_agree_under_the_bootstrap(discrete):
    y = np.round(Y) if discrete else Y
    fits = [linear(QUANTILE[1], quantiles=0.95, cv=2, n_bootstrap=b).fit(X, T, y) for b in (0, 10)]
    for fit in fits:
        assert np.ptp(fit.conf_int()) == pytest.approx(3.92 * fit.stderr_[0])
    assert (fits[0].stderr_ == fits[1].stderr_) == discrete


@quietly
def test_the_same_predictions_give_the_same_interval_by_every_route():
    treated = np.random.default_rng(0).binomial(1, expit(3 * X[:, 0]))
    first = linear(AverageTreatmentEffect).fit(X, treated, Y)
    [own] = first.nuisances_
    assert first.stderr_[0] > 1.05 * first.stderr_steps_["influence"].item()
    for nuisances in (
        own,
        Nuisances(own.propensity, own.outcome),
        Nuisances(own.propensity, own.outcome, folds=own.folds),
    ):
        for cls in (AverageTreatmentEffect, TreatmentEffectVariance):
            again = cls().fit_from_nuisances(nuisances, treated, Y)
            np.testing.assert_allclose(again.conf_int()[0], first.conf_int()[0])


@quietly
def test_only_the_papers_own_tmle_goes_without_allowances():
    def widening(method, cross_fit):
        fitted = linear(AverageTreatmentEffect, method=method, cross_fit=cross_fit)
        steps = fitted.fit(X, T * (X[:, 1] < 0), Y).stderr_steps_
        return (steps["repeats"] / steps["influence"]).item()

    assert widening(TMLE(), False) == widening(TMLE("weighted"), False) == 1
    assert min(widening("tmle", False), widening("aipw", False), widening(TMLE(), True)) > 1.2


@given(st.integers(0, 10**6), st.floats(0, 6), st.floats(0, 0.7), st.floats(0, 1))
def test_the_gain_is_the_ratio_to_aipws_correction_and_is_kept_safe(seed, slope, barred, bias):
    rng = np.random.default_rng(seed)
    x, y = rng.normal(size=(2, 2000))
    chance = expit(slope * x) * (rng.random(2000) > barred)
    ones = np.ones(2000)
    arm = Arm(y + bias, rng.random(2000) < chance, 1 / np.maximum(chance, 0.001), ones, ones)
    covariate = fluctuation_covariate(arm, "adaptive", lambda: arm.y)
    moved = linear_tmle(arm, 0 * y, "adaptive")
    assert moved.estimate / arm.score(arm.y, 0.0) == pytest.approx(gain([arm], [covariate]))
    assert gain([arm], [covariate]) < 1.501
    assert abs(moved.influence.mean()) < 1e-9


@quietly
@pytest.mark.parametrize("cls", [sktmle.MissingOutcomeMean, AverageTreatmentEffect, QUANTILE[1]])
@pytest.mark.parametrize("method", ["tmle", "aipw"])
def test_clipping_does_not_narrow_an_interval(cls, method):
    x, _, y = simple_data(4000)
    treated = np.random.default_rng(0).binomial(1, expit(3 * x[:, 0] - 6))
    # Under a lower bound, a few rows' jumps make a quantile's density too noisy to compare.
    bounds = [0.01 if cls in QUANTILE else 0.002, 0.05, 0.2]
    errors = linear(cls, method=method).fit(x, treated, y).clipping_path(bounds)["stderr"]
    assert errors.min() > 0.8 * errors.iloc[0]
