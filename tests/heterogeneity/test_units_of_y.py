"""The tools on a fitted estimator give the same answer in any unit of Y."""

import numpy as np
import pytest
from scipy.special import expit

from sktmle import AverageTreatmentEffect
from sktmle.heterogeneity import linear_projection, ranking_value, rule_value, sorted_effects
from sktmle.sensitivity import odds_bounds, omitted_variable_bounds

TOOLS = {
    "projection": lambda effect, x: linear_projection(effect, x).summary(),
    "groups": lambda effect, x: sorted_effects(effect, x, n_groups=2).summary(),
    "ranking": lambda effect, x: ranking_value(effect, x).summary(),
    "rule": lambda effect, x: rule_value(effect, x > 0).summary(),
    "omitted": lambda effect, x: omitted_variable_bounds(effect, 0.05, 0.05),
    "odds": lambda effect, x: odds_bounds(effect, 1.5),
}


@pytest.fixture(scope="module")
def fits():
    """Of the default learners, whose disagreement widens the intervals."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 3))
    T = rng.random(400) < expit(0.5 * X[:, 0] + np.sin(2 * X[:, 1]))
    Y = np.sin(2 * X[:, 1]) + X[:, 0] * T + rng.normal(size=400)
    by_unit = {
        unit: AverageTreatmentEffect(random_state=0).fit(X, T, unit * Y) for unit in (1e-3, 1e3)
    }
    steps = by_unit[1e3].stderr_steps_
    assert steps["remainder"].item() > steps["overlap"].item()
    return by_unit, X[:, 0] + X[:, 2]


@pytest.mark.parametrize("name", TOOLS)
def test_intervals_follow_the_unit_of_y(fits, name):
    by_unit, x = fits
    small, large = (
        TOOLS[name](effect, x)[["ci_lower", "ci_upper"]].to_numpy() / unit
        for unit, effect in by_unit.items()
    )
    np.testing.assert_allclose(small, large, atol=1e-5)
