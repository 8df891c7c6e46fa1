"""Every population, functional and contrast, against numerical derivatives on a discrete law.

The rows are the law's atoms, and the sampling weights their probabilities. T has three levels.
"""

from itertools import product

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import brentq

import sktmle
from sktmle.estimands._populations import as_population
from sktmle.nuisance._clipping import make_arms
from tests.targeting.test_influence import derivative

pytestmark = pytest.mark.filterwarnings("ignore::sktmle.SktmleWarning")

VALUES = np.array([0.1, 0.4, 0.6, 0.9])
ATOMS = np.array(list(product(range(4), range(3), (*VALUES, np.nan))))
X, T, Y = ATOMS[:, 0].astype(int), ATOMS[:, 1].astype(int), ATOMS[:, 2]
# The last value of X seldom gets the last level, so that trimming leaves it out.
LAW = np.random.default_rng(0).dirichlet(np.full(60, 6)) * np.where((X == 3) & (T == 2), 0.03, 1)
LAW /= LAW.sum()
POPULATIONS = ["all", "treated", "controls", "overlap", "trimmed"]
OPTIONS = {"control_label": 1, "treated_label": 2, "propensity_clip": 0}


def cells(law):
    return law.reshape(4, 3, 5)


def chances(law):
    return cells(law).sum(axis=2) / cells(law).sum(axis=(1, 2))[:, None]


def conditional(law):
    """X by levels by the values of Y."""
    return cells(law)[..., :4] / cells(law)[..., :4].sum(axis=2, keepdims=True)


def masses(law, population, among=1):
    """Levels by the values of Y."""
    g = chances(law)
    tilts = [1, g[:, 2], g[:, 1], 1 / np.sum(1 / g, axis=1), np.arange(4) < 3]
    shares = cells(law).sum(axis=(1, 2)) * tilts[POPULATIONS.index(population)] * among
    return np.tensordot(shares / shares.sum(), conditional(law), 1)


def tail_mean(mass, share, sign):
    order = np.argsort(-sign * VALUES)
    taken = np.diff(np.minimum(np.cumsum(mass[:, order], axis=1), share), prepend=0)
    return taken @ VALUES[order] / share


FUNCTIONALS = {
    "mean": (sktmle.AverageTreatmentEffect(), lambda mass: mass @ VALUES),
    "exceedance": (sktmle.ExceedanceEffect(thresholds=0.4), lambda mass: mass @ (VALUES > 0.4)),
    "upper": (sktmle.TailMeanEffect(quantiles=0.6), lambda mass: tail_mean(mass, 0.4, 1)),
    "lower": (
        sktmle.TailMeanEffect(quantiles=0.6, tail="lower"),
        lambda mass: tail_mean(mass, 0.6, -1),
    ),
}


def fitted(estimator, **options):
    seen = 1 - cells(LAW)[..., 4] / cells(LAW).sum(axis=2)
    cdf = np.cumsum(conditional(LAW), axis=2)
    steps = np.stack([cdf - conditional(LAW), cdf], axis=3).reshape(4, 3, 8).swapaxes(0, 1)
    edges = np.column_stack([np.nextafter(VALUES, 0), VALUES]).ravel()
    nuisances = sktmle.Nuisances(
        chances(LAW)[X], list(steps[:, X]), thresholds=edges, observation=list(seen[X].T)
    )
    estimator = type(estimator)(**estimator.get_params() | OPTIONS | options)
    return estimator.fit_from_nuisances(nuisances, T, Y, sample_weight=LAW)


def agrees(found, target, log_scale=False):
    estimate = np.log(found.estimate_) if log_scale else found.estimate_
    np.testing.assert_allclose(estimate, target(LAW), atol=1e-5)
    # An allowance for overlap scales the influence values by a known factor.
    steps = found.stderr_steps_
    scale = np.sqrt(1 + (steps["remainder"] ** 2 - steps["few_rows"] ** 2) / steps["clusters"] ** 2)
    influence = found.influence_ / (len(LAW) * LAW[:, None]) / scale.to_numpy()
    np.testing.assert_allclose(influence, derivative(target, LAW), rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("method", ["tmle", "aipw"])
@pytest.mark.parametrize("population", POPULATIONS)
@pytest.mark.parametrize("functional", FUNCTIONALS)
def test_arms_and_their_differences(functional, population, method):
    estimator, value = FUNCTIONALS[functional]
    effect = fitted(estimator, population=population, method=method)

    def arms(law, among=1):
        return value(masses(law, population, among))

    def effects(law, among=1):
        return arms(law, among)[[0, 2]] - arms(law, among)[1]

    agrees(effect.arms(), arms)
    agrees(effect, effects)
    even = np.arange(4) % 2 == 0
    agrees(effect.subgroups(even[X]), lambda law: np.r_[effects(law, ~even), effects(law, even)])


@pytest.mark.parametrize(
    ("contrast", "formula"),
    [
        ("lift", lambda own, control: own / control - 1),
        ("ratio", lambda own, control: np.log(own / control)),
        ("odds_ratio", lambda own, control: np.log(own / (1 - own) * (1 - control) / control)),
    ],
)
@pytest.mark.parametrize("functional", FUNCTIONALS)
def test_contrasts(functional, contrast, formula):
    estimator, value = FUNCTIONALS[functional]

    def target(law):
        arms = value(masses(law, "overlap"))
        return formula(arms[[0, 2]], arms[1])

    agrees(fitted(estimator, population="overlap", contrast=contrast), target, contrast != "lift")


@pytest.mark.parametrize("population", POPULATIONS)
def test_quantiles(population):
    """Each atom is blurred into a narrow normal, so that the quantile has a derivative."""

    def quantiles(law):
        return np.array(
            [
                brentq(lambda v, m=m: m @ stats.norm.cdf(v, VALUES, 0.3) - 0.4, -2, 3, xtol=1e-14)
                for m in masses(law, population)
            ]
        )

    effect = fitted(sktmle.AverageTreatmentEffect())
    [outcome] = effect._fit.repeats()
    arms = make_arms(outcome, 0, as_population(population).target(outcome.design)).arms
    wanted = derivative(quantiles, LAW)
    for level, (arm, theta) in enumerate(zip(arms, quantiles(LAW), strict=True)):
        density = masses(LAW, population)[level] @ stats.norm.pdf(theta, VALUES, 0.3)
        regression = conditional(LAW)[X, level] @ stats.norm.cdf(theta, VALUES, 0.3)
        influence = -arm.influence(stats.norm.cdf(theta, arm.y, 0.3), regression, 0.4) / density
        np.testing.assert_allclose(influence / arm.weight, wanted[:, level], rtol=1e-4, atol=1e-5)
