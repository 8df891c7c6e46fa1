"""Every influence function, against a numerical derivative of its target on a discrete law.

The rows of the sample are the law's atoms, and the sampling weights are their probabilities.
"""

from itertools import product

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import brentq
from scipy.special import expit

import sktmle
from sktmle.targeting._arm import Arm
from tests.helpers import glm

pytestmark = pytest.mark.filterwarnings("ignore::sktmle.SktmleWarning")

ATOMS = np.array(list(product(range(3), (0, 1), (0.1, 0.4, 0.9, np.nan))))
X, T, Y = ATOMS[:, 0].astype(int), ATOMS[:, 1].astype(int), ATOMS[:, 2]
LAW = np.random.default_rng(0).dirichlet(np.full(len(ATOMS), 4))
SEEN = ~np.isnan(Y)


def by_x(law, values, among):
    return np.bincount(X, law * among * np.nan_to_num(values)) / np.bincount(X, law * among)


def means(law, values=Y):
    return np.array([by_x(law, values, (a == T) & SEEN) for a in (0, 1)])


def arm_means(law, on_treated=False, values=Y):
    shares = np.bincount(X, law * (T if on_treated else 1))
    return means(law, values) @ shares / shares.sum()


def effect_moments(law):
    effect = np.diff(means(law), axis=0)[0]
    ate = np.bincount(X, law) @ effect
    vte = np.bincount(X, law) @ (effect - ate) ** 2
    return np.array([ate, vte, np.sqrt(vte)])


def derivative(target, law):
    """The target's derivative toward each atom."""
    moves = [1e-6 * (atom - law) for atom in np.eye(len(law))]
    return np.array([(target(law + m) - target(law - m)) / 2e-6 for m in moves]).reshape(
        len(law), -1
    )


def odds(p):
    return p / (1 - p)


@pytest.mark.parametrize(
    ("estimator", "target"),
    [
        (sktmle.AverageTreatmentEffect(), lambda law: np.diff(arm_means(law))),
        (sktmle.AverageTreatmentEffect(method="aipw"), lambda law: np.diff(arm_means(law))),
        (
            sktmle.AverageTreatmentEffect(contrast="ratio"),
            lambda law: np.diff(np.log(arm_means(law))),
        ),
        (
            sktmle.AverageTreatmentEffect(contrast="odds_ratio"),
            lambda law: np.diff(np.log(odds(arm_means(law)))),
        ),
        (sktmle.AverageEffectOnTreated(), lambda law: np.diff(arm_means(law, on_treated=True))),
        (sktmle.TreatmentEffectVariance(), effect_moments),
        (sktmle.TreatmentEffectVariance(method="aipw"), effect_moments),
    ],
)
def test_effects_with_weights_and_missing_outcomes(estimator, target):
    nuisances = sktmle.Nuisances(
        by_x(LAW, T, 1)[X],
        tuple(means(LAW)[:, X]),
        observation=[by_x(LAW, SEEN, a == T)[X] for a in (0, 1)],
    )
    estimator.set_params(propensity_clip=0).fit_from_nuisances(nuisances, T, Y, sample_weight=LAW)
    is_ratio = getattr(estimator, "contrast", "difference") != "difference"
    np.testing.assert_allclose(
        np.log(estimator.estimate_) if is_ratio else estimator.estimate_, target(LAW)
    )
    influence = estimator.influence_ / (len(LAW) * LAW[:, None])
    np.testing.assert_allclose(influence, derivative(target, LAW), atol=1e-6)


def test_missing_mean():
    seen = (T == 1) & SEEN
    nuisances = sktmle.Nuisances(by_x(LAW, seen, 1)[X], means(LAW)[1, X])
    fitted = sktmle.MissingOutcomeMean(propensity_clip=0).fit_from_nuisances(
        nuisances, seen, Y, sample_weight=LAW
    )
    wanted = derivative(lambda law: arm_means(law)[1], LAW)
    np.testing.assert_allclose(fitted.influence_ / (len(LAW) * LAW[:, None]), wanted, atol=1e-6)


@pytest.mark.parametrize("on_treated", [False, True])
@pytest.mark.parametrize("arm", [0, 1])
def test_quantile(arm, on_treated):
    """Each atom is blurred into a narrow normal, so that the quantile has a derivative."""

    def below(value):
        return stats.norm.cdf(value, np.nan_to_num(Y), 0.3)

    def quantile(law):
        return brentq(lambda v: arm_means(law, on_treated, below(v))[arm] - 0.4, -2, 3, xtol=1e-14)

    theta = quantile(LAW)
    density = arm_means(LAW, on_treated, stats.norm.pdf(theta, np.nan_to_num(Y), 0.3))[arm]
    seen, population = (arm == T) & SEEN, (T == 1) | (not on_treated)
    inverse_weight = (by_x(LAW, population, 1) / by_x(LAW, seen, 1))[X]
    rows = Arm(Y, seen, inverse_weight, population, len(LAW) * LAW)
    influence = -rows.influence(below(theta), means(LAW, below(theta))[arm, X], 0.4) / density
    np.testing.assert_allclose(influence / rows.weight, derivative(quantile, LAW)[:, 0], atol=1e-6)


@pytest.mark.parametrize("pooled", [False, True])
def test_delta_method_of_the_logistic_plugin(pooled):
    atoms = np.array(list(product(range(4), (0, 1), (0, 1))))
    law = np.random.default_rng(1).dirichlet(4 * expit(atoms @ [1, -1, 0.5]))

    def fit(weights):
        estimator = sktmle.TreatmentEffectVariance(
            0.5, glm(), method="plugin", cross_fit=False, pool_arms=pooled
        )
        return estimator.fit(atoms[:, :1], atoms[:, 1], atoms[:, 2], sample_weight=weights)

    wanted = derivative(lambda weights: fit(weights).estimate_, law)
    np.testing.assert_allclose(fit(law).influence_ / (16 * law[:, None]), wanted, atol=1e-3)
