"""Seeded simulations of designs on which a plain interval fails.

Each limit leaves room for chance below 0.95, and lies far above what the plain interval reaches.
"""

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge

from benchmarks.hard_cases import Slope
from sktmle import (
    AverageTreatmentEffect,
    MissingOutcomeMean,
    Nuisances,
    QuantileTreatmentEffect,
    SuperLearnerRegressor,
    TreatmentEffectVariance,
)
from sktmle.datasets import make_kang_schafer
from tests.helpers import glm, on

pytestmark = pytest.mark.filterwarnings("ignore::sktmle.SktmleWarning")


def generators(count):
    return map(np.random.default_rng, range(count))


def coverage(fits, truth, position=0):
    lower, upper = np.array([fit.conf_int()[position] for fit in fits]).T
    return np.mean((lower <= truth) & (truth <= upper))


def rmse(fits, truth):
    return np.sqrt(np.mean([(fit.estimate_[0] - truth) ** 2 for fit in fits]))


@pytest.mark.parametrize(
    "cls", [QuantileTreatmentEffect, AverageTreatmentEffect, TreatmentEffectVariance]
)
@pytest.mark.parametrize("clip", ["auto", 0])
def test_an_eligibility_rule_does_the_default_no_more_harm_than_aipw(cls, clip):
    fits, levels = {"tmle": [], "aipw": []}, np.linspace(0.005, 0.995, 40)
    for rng in generators(40):
        x, z, noise = rng.normal(size=(3, 800))
        propensity = np.where(z < 0.4, expit(0.6 * x - 0.3), 1e-4)
        T, means = rng.binomial(1, propensity), (x + z, x + z + 2)
        nuisances = Nuisances(propensity, means)
        if cls is QuantileTreatmentEffect:
            tables = [mean[:, None] + stats.norm.ppf(levels) for mean in means]
            nuisances = Nuisances(propensity, tables, levels=levels)
        for method, found in fits.items():
            estimator = cls(method=method, propensity_clip=clip)
            found.append(estimator.fit_from_nuisances(nuisances, T, np.choose(T, means) + noise))
    assert rmse(fits["tmle"], 2) < 1.2 * rmse(fits["aipw"], 2)
    assert coverage(fits["tmle"], 2) >= 0.9


def test_a_right_model_may_predict_beyond_the_outcomes_seen():
    fits = []
    for rng in generators(20):
        x = rng.normal(size=1000)
        propensity = 0.5 * (x < 0.5)
        T, Y = rng.binomial(1, propensity), 5 * x + rng.normal(0, 0.3, 1000)
        fit = MissingOutcomeMean().fit_from_nuisances(Nuisances(propensity, 5 * x), T, Y)
        fits.append(fit.estimate_[0] - 5 * x.mean())
    assert np.abs(fits).mean() < 0.03


def test_the_default_keeps_the_covariates_advantage_under_a_wrong_outcome_model():
    """Porter et al.'s modification 1, where AIPW's MSE is over 60."""
    fits = []
    for seed in range(60):
        data = make_kang_schafer(1000, modification=1, random_state=seed)
        learners = on([0, 1, 2, 3], glm()), on([4, 5, 6, 7], LinearRegression())
        mean = MissingOutcomeMean(*learners, propensity_clip=0.025, cross_fit=False)
        fits.append(mean.fit(np.c_[data.Z, data.X], data.T, data.Y))
    assert rmse(fits, 210) ** 2 < 26


def test_a_far_quantile_of_mostly_zeros():
    fits = []
    for rng in generators(40):
        T, Y = rng.random(10_000) < 0.5, (rng.random(10_000) < 0.01) * rng.lognormal(4, 1, 10_000)
        effect = QuantileTreatmentEffect(0.5, DummyRegressor(), quantiles=0.998, cross_fit=False)
        fits.append(effect.fit(np.zeros((10_000, 1)), T, Y))
    assert coverage(fits, 0) >= 0.87


@pytest.mark.parametrize("amount", ["event", "heavy-tailed"])
def test_a_right_model_of_rare_outcomes_mends_a_wrong_propensity(amount):
    fits = []
    for rng in generators(20):
        x = rng.normal(size=100_000)
        T, mean = rng.binomial(1, expit(2 * x)), expit(x - 8)
        Y = rng.binomial(1, mean) * 1.0
        if amount == "heavy-tailed":  # one outlier sets the range, and the rest are crowded at 0
            Y, mean = np.r_[1e5, np.exp(x[1:])], np.r_[1e5, np.exp(x[1:])]
            Y = Y * rng.uniform(0.5, 1.5, len(Y)) ** (np.arange(len(Y)) > 0)
        fits.append(AverageTreatmentEffect().fit_from_nuisances(Nuisances(0.5, (mean, mean)), T, Y))
    assert coverage(fits, 0) >= 0.8


def test_ten_unequal_clusters():
    fits = []
    for rng in generators(300):
        groups = np.repeat(np.arange(10), 2 + rng.lognormal(3, 1.2, 10).astype(int))
        Y = rng.normal(0, 0.5, 10)[groups] + rng.normal(size=len(groups))
        known = Nuisances(0.5, (0 * Y, 0 * Y))
        fits.append(
            AverageTreatmentEffect().fit_from_nuisances(known, groups % 2, Y, groups=groups)
        )
    assert 0.92 <= coverage(fits, 0) <= 0.995


def test_poor_overlap_with_true_nuisances():
    fits = []
    for rng in generators(100):
        x = rng.normal(size=500)
        T = rng.binomial(1, expit(3 * x))
        known, Y = Nuisances(expit(3 * x), (x, x + 1)), x + T + rng.normal(size=500)
        fits.append(AverageTreatmentEffect().fit_from_nuisances(known, T, Y))
    assert coverage(fits, 1) >= 0.92


def test_ctmle_with_an_instrument_allows_for_its_overlap():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1000, 2))
    T = rng.binomial(1, expit(X @ [0.5, 3]))
    effect = AverageTreatmentEffect(LogisticRegression(), LinearRegression(), method="ctmle")
    effect.set_params(random_state=0).fit(X, T, X[:, 0] + T + rng.normal(size=1000))
    assert effect.stderr_[0] > 0.123  # its standard deviation over many samples of this design


@pytest.mark.parametrize("penalty", [300, 30_000])
def test_the_variance_under_shrinkage(penalty):
    fits = []
    for rng in generators(30):
        X, T = rng.normal(size=(1000, 30)), rng.integers(2, size=1000)
        Y = (T - 0.5) * X.sum(axis=1) * (0.16 / 30) ** 0.5 + rng.normal(size=1000)
        fits.append(TreatmentEffectVariance(0.5, Ridge(penalty), random_state=0).fit(X, T, Y))
    assert coverage(fits, 0.16, position=1) >= 0.86


def test_stacking_weights_do_not_leak_into_the_test_of_no_heterogeneity():
    stack, p_values = SuperLearnerRegressor([(f"x{j}", Slope(j)) for j in range(20)]), []
    for rng in generators(80):
        X, T = rng.normal(size=(400, 20)), rng.integers(2, size=400)
        spread = TreatmentEffectVariance(0.5, stack, cv=2, random_state=0)
        p_values.append(spread.fit(X, T, rng.normal(size=400)).summary()["p_value"]["vte"])
    assert np.mean(np.less(p_values, 0.05)) <= 0.1
