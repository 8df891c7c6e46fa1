"""Adjusted p-values, one-sided tests, repeated looks and power."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats

import sktmle
from sktmle import AverageTreatmentEffect
from sktmle.inference import Boundary
from tests.helpers import RATE, readout, users

SIDES = [0, 1, -1]


@pytest.fixture(scope="module", params=["difference", "lift", "ratio"])
def effect(request):
    return readout(ratios=RATE, contrast=request.param).fit(*users())


@settings(max_examples=15, deadline=None, derandomize=True)
@given(
    st.lists(st.floats(1e-6, 1), min_size=1, max_size=6), st.floats(0, 1), st.sampled_from(SIDES)
)
def test_stepping_down_lies_between_no_correction_and_holms(p_values, correlation, side):
    p, boundary = np.array(p_values), Boundary(side)
    matrix = correlation + (1 - correlation) * np.eye(len(p))
    stepped, holm = (boundary.adjusted(p, matrix, name) for name in ("stepdown", "holm"))
    assert np.all((p <= stepped) & (stepped <= holm))
    assert np.all(np.diff(stepped[np.argsort(p, kind="stable")]) >= 0)


@pytest.mark.parametrize("side", SIDES)
def test_stepping_down_is_sidak_if_independent_and_free_if_identical(side):
    p, boundary = np.array([0.01, 0.03, 0.2]), Boundary(side)
    assert_allclose(boundary.adjusted(p, np.eye(3), "stepdown"), 1 - (1 - p) ** [3, 2, 1], 0.02)
    assert_allclose(boundary.adjusted(p, np.ones((3, 3)), "stepdown"), p, 1e-6)


@pytest.mark.parametrize("side", [0, 1])
def test_a_sequences_p_value_is_that_of_a_mixture_of_likelihood_ratios(side):
    boundary, z = Boundary(side, precision=5.0), 3.0
    prior = (stats.halfnorm if side else stats.norm)(scale=np.sqrt(5))
    evidence, _ = integrate.quad(
        lambda mean: prior.pdf(mean) * np.exp(z * mean - mean**2 / 2), -30 * (1 - side), 30
    )
    assert_allclose(boundary.p_value(np.array(z)), 1 / evidence, rtol=1e-6)


@pytest.mark.parametrize("side", SIDES)
def test_a_random_walk_seldom_crosses_the_boundary(side):
    sizes = np.arange(1, 501)
    z = np.random.default_rng(0).normal(size=(2000, 500)).cumsum(axis=1) / np.sqrt(sizes)
    critical = [Boundary.sequential(side, 0.95, size / 50).critical(0.05) for size in sizes]
    assert 0.01 < np.mean(np.any((side * z if side else abs(z)) > critical, axis=1)) < 0.05


@pytest.mark.parametrize("planned_size", [None, 2000])
@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
def test_intervals_agree_with_their_p_values(effect, alternative, planned_size):
    found = effect.summary(alternative=alternative, planned_size=planned_size)
    null = float(effect.contrast == "ratio")
    excludes = (found["ci_lower"] > null) | (found["ci_upper"] < null)
    assert excludes.tolist() == (found["p_value"] < 0.05).tolist()
    assert excludes.any() and not excludes.all()


def test_one_side_of_a_test_is_half_of_two(effect):
    both, up, down = (effect.summary(alternative=a) for a in ("two-sided", "greater", "less"))
    assert_allclose(up["p_value"] + down["p_value"], 1)
    assert_allclose(np.minimum(up["p_value"], down["p_value"]), both["p_value"] / 2)
    assert_allclose(np.c_[up["ci_lower"], down["ci_upper"]], effect.conf_int(0.9))
    assert np.isinf(up["ci_upper"]["spend"]).all()


def test_a_look_is_refused_until_each_arm_expects_ten_events():
    def look(n):
        T, Y = np.arange(n) % 10 == 0, {"common": np.arange(n) % 3 == 0}
        Y["rare"] = np.arange(n) % 49 == 0
        return AverageTreatmentEffect(0.1).fit(None, T, Y)

    with pytest.warns(sktmle.SmallSampleWarning, match="too early.*rare"):
        early = look(3000).summary(planned_size=10_000)
    assert early["too_early"].tolist() == [False, True]
    assert early.loc["rare", ["ci_lower", "ci_upper", "p_value"]].tolist() == [-np.inf, np.inf, 1]
    with pytest.raises(ValueError, match="too early"):
        look(3000).estimators_["rare"].conf_int(planned_size=10_000)
    assert "too_early" not in look(6000).summary(planned_size=10_000)


def test_the_detectable_effect_has_the_power_asked_for(effect):
    differences = readout(ratios=RATE).fit(*users())
    found = effect.minimum_detectable_effect([900, 3600], power=0.9, level=0.99)
    reach = found.loc[900, "difference"] / differences.stderr_
    assert_allclose(stats.norm.cdf(reach - stats.norm.ppf(0.995)), 0.9, atol=1e-4)
    assert_allclose(found.loc[900], 2 * found.loc[3600], rtol=1e-6)
    control = differences.arms().summary()["estimate"].xs("none", level=1)
    assert_allclose(found["difference"] / found["lift"], np.tile(np.repeat(control, 2), 2))


@pytest.mark.parametrize(
    "options",
    [{"adjust": "bh"}, {"alternative": "up"}, {"planned_size": 0}, {"planned_size": True}],
    ids=str,
)
def test_bad_options_are_named(effect, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        effect.summary(**options)


def events(small, large, n=20_000, share=0.05):
    """A trial with these counts of events in its small arm and its large one."""
    T = np.arange(n) < share * n
    Y = np.r_[np.arange(T.sum()) < small, np.arange((~T).sum()) < large]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sktmle.SktmleWarning)
        return AverageTreatmentEffect(share).fit(None, T, Y)


@pytest.mark.parametrize(("small", "large"), [(0, 16), (9, 380), (0, 380)])
def test_a_small_arm_with_few_events_comes_near_the_score_test(small, large):
    found = events(small, large).summary(adjust="holm").iloc[0]
    rate = (small + large) / 20_000
    z = (large / 19_000 - small / 1000) / np.sqrt(rate * (1 - rate) * (1 / 19_000 + 1 / 1000))
    assert_allclose(stats.norm.isf(found["p_adjusted"] / 2), z, rtol=0.2)
    assert abs(found["estimate"]) / found["stderr"] > 1.3 * z  # which Wald's test does not


def test_a_variant_that_kills_a_metric_is_seen_at_once():
    dead, unlucky = events(0, 488, share=0.5), events(0, 16)
    assert dead.summary(planned_size=100_000)["ci_upper"].item() < 0
    for fit, verdict in [(dead, "down"), (unlucky, "too little data")]:
        assert fit.report(adjust="holm").tables["readout"]["verdict"].item() == verdict
