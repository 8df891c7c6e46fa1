"""Tempered weights: what they equal, what they save, and when they give way."""

import numpy as np
import pytest
from scipy.special import expit

from sktmle import AverageTreatmentEffect, SuperLearnerRegressor
from sktmle.targeting import Arm, tempered


def arms_of(n, seed=0):
    rng = np.random.default_rng(seed)
    x, ones = rng.normal(size=n), np.ones(n)
    T = rng.random(n) < (chance := expit(2 * x))
    noise = rng.normal(size=n)
    return (
        x,
        chance,
        [Arm(noise, *own, ones, ones) for own in [(~T, 1 / (1 - chance)), (T, 1 / chance)]],
    )


def correction(arms, residuals):
    return np.diff(
        [arm.normalised().riesz_weight @ r for arm, r in zip(arms, residuals, strict=True)]
    )[0]


def test_a_small_sample_gets_the_overlap_weights():
    _, chance, arms = arms_of(300)
    for mild, other in zip(tempered(arms, np.zeros((2, 300))), (chance, 1 - chance), strict=True):
        wanted = mild.seen * other
        np.testing.assert_allclose(mild.riesz_weight, wanted / wanted.sum(), rtol=0.01)


def test_a_large_sample_keeps_nearly_all_of_its_weights():
    _, chance, arms = arms_of(200_000)
    ratio = tempered(arms, np.zeros((2, 200_000)))[1].inverse_weight / arms[1].inverse_weight
    assert np.ptp(ratio[np.abs(chance - 0.5) < 0.48]) < 1e-9 < np.ptp(ratio)


def test_noise_is_damped_and_a_missed_effect_is_still_corrected():
    found = []
    for seed in range(200):
        x, _, arms = arms_of(500, seed)
        noise = arms[0].y
        cases = [noise, noise], [noise, noise + 3 * x**2]
        found.append([[correction(own, r) for own in (arms, tempered(arms, r))] for r in cases])
    right, wrong = np.transpose(found, (1, 2, 0))
    assert right[1].std() < 0.85 * right[0].std()
    assert wrong[1].mean() == pytest.approx(wrong[0].mean(), rel=0.15)


@pytest.mark.filterwarnings("ignore::sktmle.SktmleWarning")
def test_only_a_flexible_preset_with_a_fitted_propensity_is_tempered():
    x, chance, [_, treated] = arms_of(400)
    data = x[:, None], treated.seen, x + treated.y

    def pair(preset, **known):
        learners = (
            SuperLearnerRegressor(preset, without=without) for without in ([], ["tempering"])
        )
        return [
            AverageTreatmentEffect(None if known else "fast", one, random_state=0).fit(
                *data, **known
            )
            for one in learners
        ]

    mild, full = pair("fast")
    assert abs(mild.estimate_ - full.estimate_) > 1e-3
    assert mild.stderr_ == pytest.approx(full.stderr_, rel=0.15)
    assert mild.influence_.mean() == pytest.approx(0, abs=1e-9)
    for first, second in (pair("linear"), pair("fast", propensity=chance)):
        assert first.estimate_ == second.estimate_
