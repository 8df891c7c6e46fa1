"""Against Díaz's R code. Tolerances are for one arm, and double for a difference."""

import numpy as np
import pytest
from sklearn.linear_model import LinearRegression

from sktmle import LocationScaleDensity, MissingOutcomeQuantile, QuantileTreatmentEffect
from sktmle.methods import TMLE
from tests.helpers import confounded, expected, glm, kang_schafer_columns, on, table

CASES = expected()["quantile"]
ARMS = ("control", "treated")
pytestmark = pytest.mark.filterwarnings("ignore::sktmle.InferenceWarning")


def fit(case, method, cls=QuantileTreatmentEffect):
    data = table("kang_schafer")
    propensity, outcome = kang_schafer_columns(case)
    estimator = cls(
        on(propensity, glm()),
        LocationScaleDensity(on(outcome, LinearRegression()), residuals="normal"),
        quantiles=case["q"],
        method=method,
        cross_fit=False,
        propensity_clip=0,
    )
    return estimator.fit(data.drop(columns=["T", "Y"]), data["T"], data["Y"])


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(
    ("method", "grid", "key", "tolerance"),
    [
        ("firpo", "atoms_499", "firpo", 1e-8),
        ("ipw", "atoms_499", "ipw", 2e-4),
        ("plugin", "atoms_4999", "od", 0.01),
        ("plugin", "gaussian_cdf", "od", 1e-6),
    ],
)
def test_simple_methods(case, method, grid, key, tolerance):
    fitted = fit(case, method)
    control, treated = (case[arm][grid][key] for arm in ARMS)
    assert fitted.arm_estimates_[:, 0] == pytest.approx([control, treated], abs=tolerance)
    assert fitted.estimate_[0] == pytest.approx(treated - control, abs=2 * tolerance)


@pytest.mark.parametrize("case", CASES)
@confounded
def test_aipw_finds_a_sign_change(case):
    for arm, [value] in zip(ARMS, fit(case, "aipw").arm_estimates_, strict=True):
        roots = np.r_[
            case[arm]["atoms_4999"]["aipw"], case[arm]["gaussian_cdf"]["aipw_sign_changes"]
        ]
        assert np.abs(roots - value).min() < 0.1


@pytest.mark.filterwarnings("ignore::sktmle.TargetingWarning")
@pytest.mark.parametrize("case", CASES)
@confounded
def test_first_update(case):
    wanted = [case[arm]["atoms_4999"]["tmle_first_update"] for arm in ARMS]
    assert fit(case, TMLE(max_iter=1)).arm_estimates_[:, 0] == pytest.approx(wanted, abs=0.03)


@confounded
def test_tmle():
    gaps = []
    for case in CASES:
        fitted = fit(case, TMLE())
        assert fitted.converged_
        gaps += list(fitted.arm_estimates_[:, 0] - [case[a]["atoms_499"]["tmle"] for a in ARMS])
    assert np.abs(gaps).max() < 0.75
    assert np.median(np.abs(gaps)) < 0.15


@confounded
def test_missing_outcome_is_the_treated_arm():
    effect, missing = (
        fit(CASES[-1], "tmle", c) for c in (QuantileTreatmentEffect, MissingOutcomeQuantile)
    )
    assert missing.estimate_ == pytest.approx(effect.arm_estimates_[1])
    sigma = missing.outcome_learners_[1].estimators_[0]["LocationScaleDensity"].sigma_
    assert sigma == pytest.approx(CASES[-1]["treated"]["sigma"])
