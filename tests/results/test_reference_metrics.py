"""An experiment's readout, against the values of other packages. tests/data/README.md has more."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sktmle import AverageTreatmentEffect, Nuisances
from sktmle.inference import Boundary
from tests.helpers import DATA, table

USERS, PEERS = table("metrics"), json.loads((DATA / "metrics.json").read_text())
TEA = PEERS["tea_tasting"]
TOTALS, RATE = ["sessions", "clicks", "revenue"], "clicks_per_session"
RATIOS, CHANCES = {RATE: ("clicks", "sessions")}, [0.4, 0.3, 0.3]


def unadjusted(users, **options):
    effect = AverageTreatmentEffect(control_label=0, ratios=RATIOS, **options)
    return effect.fit(None, users["T"], users[TOTALS])


def from_predictions(method="aipw"):
    chances = np.tile(CHANCES, (len(USERS), 1))
    nuisances = {
        name: Nuisances(chances, [USERS[f"q_{name}_{k}"] for k in range(3)], known=True)
        for name in TOTALS
    }
    effect = AverageTreatmentEffect(method=method, control_label=0, ratios=RATIOS)
    return effect.fit_from_nuisances(nuisances, USERS["T"], USERS[TOTALS])


@pytest.mark.parametrize("arm", [1, 2])
@pytest.mark.parametrize("metric", ["revenue", RATE])
def test_no_covariates_is_welchs_test(metric, arm):
    theirs, effect = TEA["welch"][metric][str(arm)], unadjusted(USERS)
    ours, arms = effect.summary().loc[metric, arm], effect.arms().summary()["estimate"][metric]
    assert_allclose(ours["estimate"], theirs["effect_size"], atol=1e-8)
    assert_allclose(arms[[0, arm]], [theirs["control"], theirs["treatment"]], atol=1e-8)
    # Welch divides each arm's squares by its own count less one, and we divide by n - 1.
    plain = effect.stderr_steps_.loc[(metric, arm), "influence"]
    assert_allclose(plain, theirs["stderr"], rtol=0.0015)
    assert_allclose(ours["p_value"], theirs["pvalue"], atol=0.005)
    lift = unadjusted(USERS, contrast="ratio").summary().loc[metric, arm]
    ends = [theirs[f"rel_effect_size{end}"] for end in ("", "_ci_lower", "_ci_upper")]
    assert_allclose(lift[["estimate", "ci_lower", "ci_upper"]] - 1, ends, atol=0.003)


@pytest.mark.parametrize("arm", [1, 2])
def test_one_slope_gives_cuped(arm):
    users, theirs = USERS[USERS["T"].isin([0, arm])], TEA["welch"]["revenue_cuped"][str(arm)]
    treated, before = users["T"] == arm, users["revenue_pre"]
    line = np.polyval(np.polyfit(before, users["revenue"], 1), before)
    nuisances = Nuisances(np.full(len(users), treated.mean()), (line, line), known=True)
    effect = AverageTreatmentEffect(method="aipw")
    effect.fit_from_nuisances(nuisances, treated, users["revenue"])
    assert_allclose(effect.estimate_, theirs["effect_size"], atol=1e-8)
    assert_allclose(effect.stderr_steps_["influence"], theirs["stderr"], rtol=0.005)


def test_each_arms_totals_and_their_ratio():
    arms, n = from_predictions().arms(), len(USERS)
    estimates, errors = arms.summary()["estimate"], arms.stderr_steps_["influence"]
    for name, theirs in PEERS["apo"].items():
        assert_allclose(estimates[name], theirs["estimate"], atol=1e-8)
        assert_allclose(errors[name] * np.sqrt(1 - 1 / n), theirs["stderr"], atol=1e-8)
    assert_allclose(estimates[RATE], PEERS["ratio"]["estimate"], atol=1e-8)
    assert_allclose(errors[RATE], PEERS["ratio"]["stderr"], atol=1e-8)


def test_stepping_down():
    effect, theirs = from_predictions(), PEERS["max_t"]
    summary = effect.summary(simultaneous=True, adjust="stepdown")
    assert [f"{name}_{level}" for name, level in summary.index] == theirs["names"]
    assert_allclose(summary["estimate"], theirs["estimate"], atol=1e-8)
    assert_allclose(summary["stderr"], theirs["stderr"], atol=1e-8)
    assert_allclose(summary["p_value"], theirs["p_raw"], atol=1e-8)
    assert_allclose(summary["p_adjusted"], theirs["p_step_down"], atol=3e-3)
    # The end on the side of a long tail lies further out than theirs.
    reaches = summary[["ci_lower", "ci_upper"]].sub(summary["estimate"], axis=0).abs()
    critical = reaches.min(axis=1) / summary["stderr"]
    assert_allclose(critical, theirs["critical_value"], atol=0.015)


def test_targeting_stays_beside_the_one_step_estimate():
    targeted, theirs = from_predictions("tmle"), PEERS["max_t"]
    assert np.all(np.abs(targeted.estimate_ - theirs["estimate"]) < 0.15 * targeted.stderr_)
    assert_allclose(targeted.stderr_, theirs["stderr"], rtol=0.02)


@pytest.mark.parametrize(("ours", "name"), [("holm", "holm"), ("fdr", "benjamini_hochberg")])
def test_the_other_corrections(ours, name):
    theirs = pd.DataFrame(TEA[name]).unstack()
    raw = np.array([TEA["normal"][metric][arm]["pvalue"] for metric, arm in theirs.index])
    assert_allclose(Boundary().adjusted(raw, np.eye(4), ours), theirs, atol=1e-8)


@pytest.mark.parametrize("metric", ["revenue", RATE])
def test_the_sequence(metric):
    for look in PEERS["gbstats"][metric]:
        boundary = Boundary.sequential(0, 0.95, look["n"] / 700)
        margin = boundary.critical(0.05) * look["stderr"]
        assert_allclose(look["estimate"] + margin * np.array([-1, 1]), look["interval"], atol=1e-8)
        p_value = boundary.p_value(np.array(look["estimate"] / look["stderr"]))
        assert_allclose(p_value, look["p_value"], atol=1e-8)
    ours = unadjusted(USERS.query("T < 2")).summary(planned_size=700).loc[metric]
    assert_allclose(ours["ci_lower"], look["interval"][0], atol=0.02 * look["stderr"])
    assert -0.02 < (ours["ci_upper"] - look["interval"][1]) / look["stderr"] < 0.3  # for skewness


@pytest.mark.parametrize("metric", ["revenue", RATE])
def test_the_detectable_effect(metric):
    controls, theirs = USERS.query("T == 0"), TEA["mde"][metric]
    twins = pd.concat([controls, controls.assign(T=1)], ignore_index=True)
    ours = unadjusted(twins).minimum_detectable_effect(10_000).loc[metric]
    divisors = np.sqrt((len(twins) - 1) / (len(twins) - 2))
    assert_allclose(divisors * ours, [theirs["effect_size"], theirs["rel_effect_size"]], atol=1e-5)
