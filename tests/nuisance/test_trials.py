"""The presets in randomised trials and in small arms."""

import numpy as np
import pytest

from sktmle import AverageTreatmentEffect

pytestmark = pytest.mark.filterwarnings("ignore::sktmle.SktmleWarning")


def skewed_trial(seed, n=600):
    rng = np.random.default_rng(seed)
    level, T = rng.normal(size=n), rng.binomial(1, 0.5, n)
    before, Y = np.exp(1.3 * level + 0.3 * rng.normal(size=(2, n)))
    return before[:, None], T, Y


@pytest.mark.parametrize("propensity", [0.5, "fast"])
@pytest.mark.parametrize("seed", range(4))
def test_the_residuals_of_a_trial_are_no_larger_than_ancovas(seed, propensity):
    X, T, Y = skewed_trial(seed)
    fitted = AverageTreatmentEffect(propensity, "fast", random_state=0).fit(X, T, Y)
    design = np.c_[T, np.ones(len(T)), X]
    ancova = Y - design @ np.linalg.lstsq(design, Y)[0]
    # A trial's variance depends on the two arms' predictions through this mixture alone.
    control, treated = fitted.nuisances_[0].outcome
    ours = Y - T.mean() * control - (1 - T.mean()) * treated
    ours -= np.where(T, ours[T == 1].mean(), ours[T == 0].mean())
    assert ours.std() < 1.02 * ancova.std()


def test_the_plug_in_follows_the_sampling_weights():
    rng = np.random.default_rng(0)
    X, T, heavy = rng.normal(size=(1500, 2)), rng.integers(2, size=1500), rng.random(1500) < 0.2
    Y = X[:, 0] + 4 * T * heavy + rng.normal(size=1500)
    fitted = AverageTreatmentEffect(0.5, "fast", method="plugin", cv=2, random_state=0)
    fitted.fit(X, T, Y, sample_weight=np.where(heavy, 4, 1))
    assert fitted.estimate_[0] == pytest.approx(2, abs=0.3)


def test_confounded_predictions_stay_held_out():
    X, _, Y = skewed_trial(0)
    T = np.random.default_rng(1).binomial(1, np.where(X[:, 0] > 1, 0.75, 0.25))
    fitted = AverageTreatmentEffect("fast", "fast", random_state=0).fit(X, T, Y)
    [nuisances], model = fitted.nuisances_, fitted.outcome_learners_[1]
    by_fold = np.array(model._by_fold(model._encoded(X), 1))
    assert np.isclose(nuisances.outcome[1], by_fold, rtol=1e-5).any(axis=0).all()


@pytest.mark.parametrize("seed", range(4))
def test_a_small_arm_is_not_outvoted(seed):
    """X predicts the controls' outcomes very well, and says nothing of the treated."""
    rng = np.random.default_rng(seed)
    X, T = rng.lognormal(size=(600, 5)), np.arange(600) < 15
    Y = np.where(T, 0, 3 * X[:, 0] + X[:, 1] * X[:, 2]) + rng.normal(size=600)
    fitted = AverageTreatmentEffect(T.mean(), "fast", random_state=0).fit(X, T, Y)
    assert np.mean(fitted.nuisances_[0].outcome[1] ** 2) < 0.7  # the noise has variance 1
    shown = fitted.stacking_weights_.loc["outcome (treated)", "weight"]
    np.testing.assert_array_equal(fitted.outcome_learners_[1].weights_, shown)
    assert np.mean((fitted.predict(X) + 3 * X[:, 0] + X[:, 1] * X[:, 2]) ** 2) < 0.1 * Y.var()
