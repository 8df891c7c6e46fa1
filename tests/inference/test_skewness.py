"""The interval of a mean reaches further on the side of a long tail, and warns where that fails."""

import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import gamma

from sktmle import (
    AverageTreatmentEffect,
    InfluenceWarning,
    MissingOutcomeMean,
    Nuisances,
    SmallSampleWarning,
)
from sktmle.inference import Skew
from sktmle.sensitivity import omitted_variable_bounds


def revenue(seed, n=8000, control=0.1, buyers=0.05, spread=1.0, lift=0.1, **options):
    rng = np.random.default_rng(seed)
    T, mean = rng.random(n) > control, np.full(n, buyers * np.exp(spread**2 / 2))
    Y = (rng.random(n) < buyers) * rng.lognormal(0, spread, n) * (1 + lift * T)
    known = Nuisances(np.full(n, 1 - control), (mean, mean), known=True)
    return AverageTreatmentEffect(**options).fit_from_nuisances(known, T, Y)


@given(*[st.floats(-2, 2)] * 2, st.floats(0.5, 3), st.floats(0.1, 6), st.sampled_from([-1, 1]))
def test_a_reach_gives_back_its_critical_value(own, pooled, most, critical, side):
    reach = (skew := Skew(own, pooled, most)).reach(critical, side)
    assert reach >= critical and skew.critical(reach, side) == pytest.approx(critical)


def test_the_long_end_is_near_the_exact_one_for_an_exponential_mean():
    n = 200
    y = -np.log((np.arange(n) + 0.5) / n)
    seen = np.ones(n)
    fitted = MissingOutcomeMean().fit_from_nuisances(Nuisances(seen, (None, seen)), seen, y)
    exact, wald = y.sum() / gamma.ppf(0.025, n), y.mean() + 1.96 * fitted.stderr_[0]
    assert abs(fitted.conf_int()[0, 1] - exact) < (exact - wald) / 2


@pytest.mark.filterwarnings("ignore::sktmle.InfluenceWarning")
def test_a_small_holdout_is_not_overstated():
    fits = [revenue(seed) for seed in range(200)]
    truth = 0.1 * 0.05 * np.exp(0.5)
    ours = np.mean([one.conf_int()[0, 0] > truth for one in fits])
    wald = np.mean([one.estimate_[0] - 1.96 * one.stderr_[0] > truth for one in fits])
    assert ours < 0.05 < wald


@pytest.mark.parametrize("contrast", ["difference", "lift", "ratio"])
def test_the_p_value_is_where_the_interval_meets_no_effect(contrast):
    fitted = revenue(3, lift=0.5, contrast=contrast)
    lower = fitted.conf_int(1 - fitted.summary()["p_value"].item())[0, 0]
    assert lower == pytest.approx(float(contrast == "ratio"), abs=0.005)


def test_even_arms_that_are_alike_keep_walds_interval():
    fitted = revenue(0, control=0.5, buyers=0.3, lift=0)
    assert np.ptp(fitted.conf_int()) == pytest.approx(2 * 1.96 * fitted.stderr_[0], rel=0.01)


@pytest.mark.filterwarnings("ignore::sktmle.InfluenceWarning")
def test_bounds_with_no_confounding_are_the_fits_own_limits():
    fitted = revenue(0)
    limits = omitted_variable_bounds(fitted, 0, 0)[["ci_lower", "ci_upper"]]
    np.testing.assert_allclose(limits, fitted.conf_int(0.9))


def share_that_warn(**options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for seed in range(20):
            revenue(seed, **options)
    return sum(one.category is InfluenceWarning for one in caught) / 20


def test_a_few_rows_are_blamed_where_the_other_arm_cannot_help():
    assert share_that_warn(control=0.03) <= 0.1
    assert share_that_warn(n=200, control=0.5, buyers=1, spread=2) > 0.5
    assert share_that_warn(n=2000, control=0.9, buyers=1, spread=2, lift=2) > 0.5


def test_an_arm_with_hardly_any_buyers_is_named():
    with pytest.warns(SmallSampleWarning, match="Y other than 0 occurs only this often"):
        revenue(0, control=0.01, buyers=0.02)
