"""Levels, subgroups, tails, projections and bounds, against DoubleML on the same predictions.

DoubleML divides variances by n, and makes no allowances. So it has our first step's errors.
"""

import json

import numpy as np
import pytest
from scipy import stats
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import PredefinedSplit

from sktmle import AverageTreatmentEffect, Nuisances, TailMeanEffect
from sktmle.heterogeneity import linear_projection
from sktmle.sensitivity import benchmark_confounder, omitted_variable_bounds
from tests.helpers import DATA, table

pytestmark = pytest.mark.filterwarnings("ignore::sktmle.SktmleWarning")

EXPECTED = json.loads((DATA / "doubleml.json").read_text())
THREE, TWO = table("doubleml_three_levels"), table("doubleml_binary")


def agree(found, wanted, positions=slice(None), tolerance=1e-8):
    errors = found.stderr_steps_["influence"] * np.sqrt(599 / 600)
    np.testing.assert_allclose(found.estimate_, wanted["estimate"][positions], atol=tolerance)
    np.testing.assert_allclose(errors, wanted["stderr"][positions], atol=tolerance)


def covariance(found):
    return np.cov(found.influence_.T, ddof=0) / 600


def three_levels(case, **options):
    nuisances = Nuisances(THREE[["p0", "p1", "p2"]], THREE[["q0", "q1", "q2"]])
    effect = AverageTreatmentEffect(propensity_clip=EXPECTED[case]["clip"], control_label=0)
    return effect.set_params(**options).fit_from_nuisances(nuisances, THREE["T"], THREE["Y"])


def two_levels(method, population="all"):
    effect = AverageTreatmentEffect(method=method, propensity_clip=0.01, population=population)
    nuisances = Nuisances(TWO["e"], (TWO["q0"], TWO["q1"]))
    return effect.fit_from_nuisances(nuisances, TWO["T"], TWO["Y"])


def subgroups(method):
    return two_levels(method).subgroups(TWO["group"])


@pytest.mark.parametrize("case", ["apos", "apos_clipped"])
def test_three_levels(case):
    wanted, effect = EXPECTED[case], three_levels(case, method="aipw")
    agree(effect.arms(), wanted)
    agree(effect, wanted["contrasts"], slice(2))
    other = three_levels(case, method="aipw", control_label=1)
    assert other.estimate_[1] == pytest.approx(wanted["contrasts"]["estimate"][2], abs=1e-8)
    gaps = three_levels(case).arms().estimate_ - wanted["estimate"]
    assert np.all(np.abs(gaps) < np.array(wanted["stderr"]) / 5)


def test_with_no_clipping_the_whole_covariance_agrees():
    arms = three_levels("apos", method="aipw").arms()
    np.testing.assert_allclose(covariance(arms), EXPECTED["apos"]["covariance"], atol=1e-10)
    np.testing.assert_allclose(arms.stderr_, arms.stderr_steps_["influence"])


def test_subgroups():
    wanted, found = EXPECTED["gate"], subgroups("aipw")
    agree(found, wanted)
    np.testing.assert_allclose(covariance(found), wanted["covariance"], atol=1e-10)
    # The smallest group gets an allowance for its few rows, which lowers the statistic a little.
    [(statistic, df, p_value)] = found.equality_test().to_numpy()
    assert statistic == pytest.approx(wanted["equality"]["statistic"], rel=0.02)
    assert (df, p_value) == pytest.approx((2, wanted["equality"]["p_value"]), abs=0.005)
    gaps = subgroups("tmle").estimate_ - wanted["estimate"]
    assert np.all(np.abs(gaps) < np.array(wanted["stderr"]) / 5)


@pytest.mark.parametrize(("method", "tolerance"), [("aipw", 0.01), ("tmle", 0.2)])
def test_tail_mean(method, tolerance):
    """The tolerance is in standard errors. Our regression is a sum over a grid."""
    grid, wanted = np.linspace(-8, 16, 1200), EXPECTED["cvar"]
    laws = [stats.norm(TWO[[f"q{k}"]], TWO[[f"s{k}"]]).cdf(grid) for k in (0, 1)]
    effect = TailMeanEffect(quantiles=0.75, method=method, propensity_clip=0.01)
    effect.fit_from_nuisances(Nuisances(TWO["e"], laws, thresholds=grid), TWO["T"], TWO["Y"])
    agree(effect.arms(), wanted, tolerance=tolerance * min(wanted["stderr"]))


def test_linear_projection():
    wanted, found = EXPECTED["blp"], linear_projection(two_levels("aipw"), TWO[["x2", "x4"]])
    agree(found, wanted)
    assert list(found.summary().index) == wanted["names"]
    np.testing.assert_allclose(covariance(found), wanted["covariance"], atol=1e-10)
    gaps = linear_projection(two_levels("tmle"), TWO[["x2", "x4"]]).estimate_ - wanted["estimate"]
    assert np.all(np.abs(gaps) < np.array(wanted["stderr"]) / 5)


@pytest.mark.parametrize(("case", "population"), [("ate", "all"), ("atte", "treated")])
def test_omitted_variable_bounds(case, population):
    effect = two_levels("aipw", population)
    # This level undoes the difference between the divisors.
    level = stats.norm.cdf(stats.norm.ppf(0.95) * np.sqrt(599 / 600))
    for wanted in EXPECTED["sensitivity"][case]["scenarios"]:
        [found] = omitted_variable_bounds(
            effect, wanted["cf_y"], wanted["cf_d"], correlation=wanted["rho"], level=level
        ).to_numpy()
        derived = wanted["derived"]
        np.testing.assert_allclose(found[:4], wanted["bounds"] + derived["limits"], atol=1e-8)
        np.testing.assert_allclose(found[4:], [wanted["rv"], derived["rva"]], atol=2e-5)


@pytest.mark.parametrize(("case", "population"), [("ate", "all"), ("atte", "treated")])
def test_benchmark_confounder(case, population):
    X, wanted = TWO[["x1", "x2", "x3", "x4"]], EXPECTED["sensitivity"][case]["benchmark_x3"]
    effect = AverageTreatmentEffect(
        LogisticRegression(tol=1e-10), LinearRegression(), method="aipw", population=population
    )
    effect.set_params(cv=PredefinedSplit(TWO["fold"]), propensity_clip=0.01)
    found = benchmark_confounder(effect.fit(X, TWO["T"], TWO["Y"]), X, "x3").to_numpy()[0]
    np.testing.assert_allclose(found, list(wanted.values()), atol=1e-5)
