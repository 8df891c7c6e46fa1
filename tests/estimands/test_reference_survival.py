"""Censored times, against R's survival, CFsurvival, survtmle and grf."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sktmle
from sktmle.targeting import log_log
from tests.helpers import DATA, table

EXPECTED = json.loads((DATA / "survival.json").read_text())


def outcome(data):
    return data[["event", "time"]].astype({"event": bool})


def plain_errors(fitted):
    """Before any allowance, and with the divisor n."""
    n = len(fitted.influence_)
    return fitted.stderr_steps_["influence"].to_numpy() * np.sqrt((n - 1) / n)


@pytest.mark.parametrize("method", ["tmle", "aipw"])
@pytest.mark.parametrize("name", ["churn", "durations"])
def test_with_no_covariates_it_is_kaplan_meier_and_greenwood(name, method):
    data, case = table(name), EXPECTED["kaplan_meier"][name]

    def arms(cls, **options):
        return cls(method=method, **options).fit(None, data["T"], outcome(data)).arms()

    def theirs(key):
        return np.ravel([arm[key] for arm in case["arms"]])

    curve = arms(sktmle.SurvivalEffect, times=case["times"])
    assert_allclose(curve.estimate_, theirs("survival"), atol=1e-8)
    assert_allclose(plain_errors(curve), theirs("stderr"), atol=1e-8)
    centre, error = log_log(curve.estimate_, plain_errors(curve))
    assert_allclose(np.exp(-np.exp(centre + 1.959964 * error)), theirs("loglog_lower"), atol=1e-7)
    assert_allclose(curve.conf_int()[:, 1], theirs("loglog_upper"), atol=0.006)
    mean = arms(sktmle.RestrictedMeanEffect, horizon=case["horizon"])
    assert_allclose(mean.estimate_, theirs("rmst"), atol=1e-8)
    assert_allclose(plain_errors(mean), theirs("rmst_stderr"), atol=1e-8)
    quantiles = arms(sktmle.SurvivalQuantileEffect, quantiles=[0.25, 0.5])
    assert_allclose(quantiles.estimate_, theirs("quantile"))
    assert_allclose(quantiles.conf_int().T, [theirs("quantile_lower"), theirs("quantile_upper")])


def from_stored_hazards(estimator):
    data = table("churn").assign(c0_8=0.0, c1_8=0.0)
    event, censoring = ([data.filter(regex=f"^{kind}{arm}_") for arm in (0, 1)] for kind in "hc")
    nuisances = sktmle.Nuisances(data["e"], event, times=range(1, 9), censoring=censoring)
    estimator.set_params(propensity_clip=0)
    return estimator.fit_from_nuisances(nuisances, data["T"], outcome(data))


def test_the_one_step_estimator_is_cfsurvivals():
    case = EXPECTED["cfsurvival"]
    effect = from_stored_hazards(sktmle.SurvivalEffect(times=case["times"], method="aipw"))
    assert_allclose(effect.arm_estimates_, case["survival"], atol=1e-8)
    assert_allclose(plain_errors(effect.arms()), np.ravel(case["stderr"]), atol=1e-8)
    assert_allclose(plain_errors(effect), case["difference_stderr"], atol=1e-8)
    mean = from_stored_hazards(sktmle.RestrictedMeanEffect(horizon=8, method="aipw"))
    assert_allclose(mean.arms().estimate_, case["rmst_derived"]["estimate"], atol=1e-8)
    assert_allclose(plain_errors(mean), case["rmst_derived"]["difference_stderr"], atol=1e-8)


@pytest.mark.parametrize("time", [3, 8])
def test_the_tmle_is_near_survtmles(time):
    case, effect = EXPECTED["survtmle"][str(time)], sktmle.SurvivalEffect(times=time)
    arms = from_stored_hazards(effect).arms()
    assert np.all(np.abs(arms.estimate_ - case["survival"]) < 0.08 * np.array(case["stderr"]))
    assert_allclose(plain_errors(arms), case["stderr"], rtol=0.02)
    assert_allclose(plain_errors(effect), case["difference_stderr"], rtol=0.02)


def test_the_restricted_mean_is_near_the_causal_survival_forests():
    data, case = table("durations"), EXPECTED["grf"]
    effect = sktmle.RestrictedMeanEffect(0.5, "fast", "linear", horizon=18, random_state=0)
    effect.fit(data[["x1", "x2", "x3"]], data["T"], outcome(data))
    assert abs(effect.estimate_[0] - case["rmst_difference"]) < case["stderr"] / 2
    assert_allclose(effect.stderr_, case["stderr"], rtol=0.1)
