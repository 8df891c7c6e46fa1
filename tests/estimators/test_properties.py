"""What must hold for any data."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

import sktmle
from sktmle.methods import TMLE
from tests.helpers import (
    EFFECTS,
    ESTIMATORS,
    KINDS,
    MEAN,
    MISSING,
    QUANTILE,
    in_unit,
    linear,
    simple_data,
)

pytestmark = pytest.mark.filterwarnings("ignore::sktmle.SktmleWarning")
seeds = st.integers(0, 10**6)
powers = st.integers(-9, 9).map(lambda power: 10.0**power)
few = settings(max_examples=8)


@pytest.mark.parametrize("cls", ESTIMATORS)
@few
@given(seeds, powers, st.floats(-100, 100))
def test_shifting_and_scaling_y(cls, seed, scale, shift):
    X, T, Y = simple_data(150, seed)
    plain = linear(cls, cv=2).fit(X, T, Y)
    moved, units = in_unit(plain, scale, scale * shift)
    moved.fit(X, T, scale * (Y + shift))
    restored = np.c_[moved.estimate_, moved.conf_int()] / units[:, None] - shift * (cls in MISSING)
    np.testing.assert_allclose(restored, np.c_[plain.estimate_, plain.conf_int()], atol=1e-5)


@pytest.mark.parametrize("cls", [c for c in EFFECTS if "OnTreated" not in c.__name__])
@few
@given(seeds)
def test_swapping_the_arms(cls, seed):
    X, T, Y = simple_data(150, seed)
    plain, swapped = (linear(cls).fit(X, t, Y) for t in (T, 1 - T))
    signs = np.array([-1, 1, 1])[: len(plain.estimate_)]
    np.testing.assert_allclose(swapped.estimate_, signs * plain.estimate_, atol=1e-6)
    np.testing.assert_allclose(swapped.stderr_, plain.stderr_, atol=1e-6)


@pytest.mark.parametrize("cls", KINDS)
@few
@given(seeds, powers)
def test_rescaling_the_weights(cls, seed, scale):
    data, weight = simple_data(150, seed), np.random.default_rng(seed).exponential(size=150)
    plain, scaled = (
        linear(cls, cv=2).fit(*data, sample_weight=w) for w in (weight, scale * weight)
    )
    np.testing.assert_allclose(
        scaled.summary().astype(float), plain.summary().astype(float), atol=1e-8
    )


def awkward_outcome(rng, n):
    heavy = rng.standard_cauchy(n)
    return rng.choice([heavy, np.round(heavy), np.maximum(heavy, 0), rng.integers(2, size=n)])


@pytest.mark.parametrize("cls", QUANTILE)
@given(
    seeds, st.sampled_from(["tmle", TMLE("weighted"), "aipw", "one_step", "ipw", "firpo", "plugin"])
)
def test_quantiles_never_cross_and_cdfs_rise_from_0_to_1(cls, seed, method):
    rng = np.random.default_rng(seed)
    X, T, _ = simple_data(80, seed)
    levels = rng.uniform(0.02, 0.98, 8)
    fitted = linear(cls, quantiles=levels, method=method, cv=2).fit(X, T, awkward_outcome(rng, 80))
    assert np.diff(fitted.arm_estimates_[:, levels.argsort()]).min() >= 0
    assert fitted.converged_ or method == "ipw"
    for _, cdf in fitted._fit.attributes["_curves"]:
        assert np.diff(cdf, prepend=0).min() >= 0
        assert cdf[-1] == 1
    if method != "plugin":
        lower, upper = fitted.conf_int().T
        assert np.all((lower <= fitted.estimate_) & (fitted.estimate_ <= upper))


@pytest.mark.parametrize("cls", MEAN)
@settings(max_examples=100)
@given(seeds, st.floats(0, 100), st.sampled_from(["covariate", "weighted", "adaptive"]))
def test_logistic_tmle_stays_in_range_under_any_positivity_violation(
    cls, seed, strength, fluctuation
):
    rng = np.random.default_rng(seed)
    T, Y = np.arange(60) % 2, awkward_outcome(rng, 60)
    nuisances = sktmle.Nuisances(
        expit(strength * rng.normal(size=60)), tuple(rng.normal(0, 50, (2, 60)))
    )
    fitted = cls(method=TMLE(fluctuation), propensity_clip=0).fit_from_nuisances(nuisances, T, Y)
    assert Y.min() <= fitted.arm_estimates_.min() <= fitted.arm_estimates_.max() <= Y.max()


@given(seeds, st.sampled_from(["tmle", "iterative", "aipw"]))
def test_the_variance_and_its_interval_are_never_negative(seed, method):
    X, T, _ = simple_data(120, seed)
    Y = np.random.default_rng(seed).normal(size=120)
    fitted = linear(sktmle.TreatmentEffectVariance, method=method).fit(X, T, Y)
    lower, upper = fitted.conf_int(simultaneous=seed % 2)[1:].T
    assert np.all((lower >= 0) & (lower <= fitted.estimate_[1:]) & (fitted.estimate_[1:] < upper))
    assert fitted.converged_
