"""The survival curve's mathematics, on a discrete law whose atoms are the rows."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import sktmle
from sktmle.targeting import KaplanMeier, _survival
from tests.targeting.test_influence import derivative

pytestmark = pytest.mark.filterwarnings("ignore::sktmle.SktmleWarning")

TIMES = np.array([1.0, 2.5, 3.0, 5.0])
X, T, STEP, EVENT = np.array(list(product(range(3), range(2), range(4), range(2)))).T
Y = pd.DataFrame({"event": EVENT == 1, "time": TIMES[STEP]})
LAW = np.random.default_rng(0).dirichlet(np.full(48, 6))


def hazards(law):
    """Of the event and of censoring, as X by arms by times."""
    cells = law.reshape(3, 2, 4, 2)
    at_risk = np.cumsum(cells.sum(axis=3)[..., ::-1], axis=2)[..., ::-1]
    return cells[..., 1] / at_risk, cells[..., 0] / (at_risk - cells[..., 1])


def curves(law, population="all"):
    """Arms by times."""
    shares = law.reshape(3, 2, 8).sum(axis=2)
    tilts = {"all": shares.sum(1), "treated": shares[:, 1], "overlap": 1 / (1 / shares).sum(1)}
    survival = np.cumprod(1 - hazards(law)[0], axis=2)
    return np.tensordot(tilts[population] / tilts[population].sum(), survival, 1)


def fitted(estimator, wrong=()):
    shares = LAW.reshape(3, 2, 8).sum(axis=2)
    models = dict(zip(["hazard", "censoring"], hazards(LAW), strict=True))
    models["propensity"] = shares[:, 1] / shares.sum(axis=1)
    models |= {name: 0.1 + 0.6 * models[name][::-1] for name in wrong}
    event, censoring = (list(models[k][X].swapaxes(0, 1)) for k in ("hazard", "censoring"))
    nuisances = sktmle.Nuisances(models["propensity"][X], event, times=TIMES, censoring=censoring)
    estimator.set_params(propensity_clip=0)
    return estimator.fit_from_nuisances(nuisances, T, Y, sample_weight=LAW)


def raw_influence(fit):
    return np.array([value.influence for value in fit._with_values()._values[0]]).T


TARGETS = {
    "survival": (sktmle.SurvivalEffect, {"times": [2.5, 4, 5]}, lambda s: s[:, [1, 2, 3]]),
    "mean": (
        sktmle.RestrictedMeanEffect,
        {"horizon": 4},
        lambda s: 1 + s @ [[1.5], [0.5], [1], [0]],
    ),
}


@pytest.mark.parametrize("population", ["all", "treated", "overlap"])
@pytest.mark.parametrize("target", TARGETS)
def test_each_influence_function_is_the_derivative(target, population):
    cls, options, read = TARGETS[target]
    arms = fitted(cls(population=population, **options)).arms()

    def value(law):
        return read(curves(law, population)).ravel()

    assert_allclose(arms.estimate_, value(LAW), atol=1e-8)
    assert_allclose(raw_influence(arms) / (48 * LAW[:, None]), derivative(value, LAW), atol=1e-5)


def test_a_quantiles_influence_is_that_of_the_curve_there_over_its_slope():
    rng, n = np.random.default_rng(0), 40_000
    x, treated = rng.integers(2, size=(2, n))
    time, lost = rng.exponential(1 + x), rng.exponential(4 - 2 * x)
    y = pd.DataFrame({"event": time < lost, "time": np.minimum(time, lost)})
    effect = sktmle.SurvivalQuantileEffect(0.5, "linear", "linear", cv=2, random_state=0)
    arms = effect.fit(x[:, None], treated, y).arms()

    def median(weight):
        """Of the treated arm: the strata's Kaplan-Meier curves, mixed and then smoothed."""
        grid, cdf = np.linspace(0.85, 1.1, 30), 0
        for stratum in (x == 0, x == 1):
            curve = KaplanMeier.of(y["time"], y["event"], weight * stratum * treated)
            cdf += (1 - curve.survival(grid)) * np.average(stratum, weights=weight)
        return np.polyval(np.polyfit(cdf, grid, 1), 0.5)

    for rows in (x == 1, (y["time"] < 0.5) & y["event"], (y["time"] > 0.4) & ~y["event"]):
        slope = (median(1 + 0.01 * rows) - median(1 - 0.01 * rows)) / 0.02
        assert np.mean(rows * raw_influence(arms)[:, 1]) == pytest.approx(slope, rel=0.15)


@pytest.mark.parametrize("method", ["tmle", "aipw"])
def test_it_needs_the_hazard_or_else_both_of_the_other_models(method):
    def error(*wrong):
        effect = fitted(sktmle.SurvivalEffect(times=TIMES, method=method), wrong)
        return np.abs(effect.arm_estimates_ - curves(LAW)).max()

    assert error("hazard") < 1e-8 and error("propensity", "censoring") < 1e-8
    assert error("hazard", "censoring") > 1e-3 and error("hazard", "propensity") > 1e-3


def test_the_expected_squares_of_the_residuals_are_their_mean(monkeypatch):
    solved, solve = [], _survival.SurvivalTask.solve
    monkeypatch.setattr(
        _survival.SurvivalTask, "solve", lambda *a, **k: solved.append(solve(*a, **k)) or solved[-1]
    )
    fitted(sktmle.RestrictedMeanEffect(horizon=5))
    curve, rows = solved[1], (X == 2) & (T == 1)
    mean = np.average(curve.terms(curve.area(5))[1][rows] ** 2, weights=LAW[rows])
    assert_allclose(curve.expected_squares(curve.area(5))[rows], mean)


@given(st.integers(0, 10**6), st.integers(1, 12), st.sampled_from([1, 10, 1000]))
def test_bins_of_any_width_keep_kaplan_and_meiers_rates(seed, count, fineness):
    rng = np.random.default_rng(seed)
    time, stops = np.ceil(fineness * rng.exponential(3, 200)), rng.random(200) < 0.6
    time, weight = np.where(stops, time, np.nextafter(time, np.inf)), rng.exponential(size=200)
    curve = KaplanMeier.of(time, stops, weight)
    bins, exposure = curve.exposure(time, stops, edges := curve.spaced(count))
    rates = [
        weight @ (stops & (bins == k)) / (weight @ np.where(bins == k, exposure, bins > k))
        for k in range(len(edges))
    ]
    assert_allclose(np.cumprod(1 - np.array(rates)), curve.survival(edges), atol=1e-12)


@given(st.integers(0, 10**6))
def test_from_any_hazards_the_curve_falls_and_solves_its_equations(seed):
    rng, n = np.random.default_rng(seed), 120
    treated, times = np.arange(n) % 2, np.arange(1, 7)
    y = pd.DataFrame({"event": rng.random(n) < 0.6, "time": np.resize([*times, 7], n)})
    event, censoring = rng.beta(0.5, 2, (2, 2, n, 6))
    nuisances = sktmle.Nuisances(
        rng.uniform(0.05, 0.95, n), list(event), times=times, censoring=list(censoring)
    )
    arms = sktmle.SurvivalEffect(times=times).fit_from_nuisances(nuisances, treated, y).arms()
    heights = arms.estimate_.reshape(2, 6)
    assert np.all(np.diff(heights) <= 0) and heights.min() >= 0 and heights.max() <= 1
    assert_allclose(raw_influence(arms).mean(axis=0), 0, atol=1e-9)
