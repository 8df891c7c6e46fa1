"""The presets' allowance for the bias that targeting leaves."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

import sktmle
from sktmle.estimands._populations import Everyone, Recipients
from sktmle.inputs import Design, Levels, ModelErrors, Outcome, Propensity
from sktmle.learners.densities import tabulated_cdf
from sktmle.learners.stacking import Density
from sktmle.methods import TMLE, Problem
from sktmle.nuisance._clipping import Overlap
from sktmle.nuisance._cross_fit import spread_among
from sktmle.targeting._arm import Arm
from tests.helpers import MEAN, simple_data


@pytest.mark.parametrize("on_treated", [False, True])
@pytest.mark.parametrize("value", [0, 1])
@pytest.mark.parametrize("wrong", ["propensity", "missingness"])
def test_the_remainder_is_the_exact_bias_when_the_errors_are_the_spreads(wrong, value, on_treated):
    """Four kinds of row for each of 30 covariate values, weighted by their true chances."""
    rng = np.random.default_rng(0)
    g, p, q, slip, miss = np.tile(rng.uniform(0.2, 0.8, size=(5, 30)), 4)
    treatment, shown = np.repeat([[0, 0, 1, 1], [0, 1, 0, 1]], 30, axis=1)
    weight = np.where(treatment, g, 1 - g) * np.where(shown, p, 1 - p)
    slips = 1e-5 * np.outer([wrong == "propensity", wrong == "missingness"], slip)
    g, p = g + slips[0], p + slips[1]
    inverse = (g if on_treated else 1) / (g if value else 1 - g) / p
    population = treatment if on_treated else np.ones(120)
    arm = Arm(q, (treatment == value) & (shown == 1), inverse, population, weight)
    bias = arm.augmented_mean(q, q + miss) - arm.share @ q

    propensity = Propensity(g, error=slips[0] / np.array([1 - g, g]))
    design = Design(
        X=None, treatment=treatment, levels=Levels(), arms=(0, 1), propensity=propensity
    )
    errors = ModelErrors(
        is_preset=True, spread=np.array([miss] * 2), observation_spread=np.array([slips[1] / p] * 2)
    )
    target = (Recipients(of_control=False) if on_treated else Everyone()).target(design)
    overlap = Overlap(target, (value,), [arm], np.ones((1, 120)), 0, 0)
    problem = Problem(Outcome(design=design, y=q, errors=errors), overlap, TMLE(), None, False)
    found = problem.weightings[0].allowances(q, spread=problem.prediction_error(value)).bias
    assert found == pytest.approx(abs(bias), rel=1e-3, abs=1e-12)


def test_the_spread_is_a_weighted_standard_deviation():
    predictions = [np.array([0.0, 2.0]), np.array([1.0, 2.0])]
    assert spread_among(predictions, np.array([0.9, 0.1])) == pytest.approx([0.3, 0])


def rough_data():
    X, T, Y = simple_data(400)
    return (
        X,
        np.where(np.abs(X[:, 1]) > 1.2, X[:, 2] < 1, T),
        Y + 3 * np.abs(X[:, 1]) * (X[:, 2] > 0),
    )


@pytest.mark.filterwarnings("ignore::sktmle.InfluenceWarning")
@pytest.mark.parametrize("cls", [*MEAN, sktmle.TreatmentEffectVariance])
@pytest.mark.parametrize("propensity", [None, 0.5])
def test_only_an_error_in_both_models_widens_the_interval(cls, propensity):
    X, T, Y = rough_data()
    outcome = sktmle.SuperLearnerRegressor(without=["tempering"])
    fitted = cls(propensity, outcome, cv=3, random_state=0).fit(X, T, Y)
    [own] = fitted.nuisances_
    bare = cls().fit_from_nuisances(
        sktmle.Nuisances(own.propensity, own.outcome, folds=own.folds), T, Y
    )
    assert fitted.estimate_[0] == bare.estimate_[0]
    if propensity is None:
        assert 1.0001 < fitted.stderr_[0] / bare.stderr_[0] < 1.5
    else:
        assert fitted.stderr_[0] == bare.stderr_[0]
    np.testing.assert_allclose(fitted.stderr_[0], fitted.influence_[:, 0].std(ddof=1) / 400**0.5)


def test_the_spread_of_two_normal_laws_is_half_their_distance():
    grid, centres = np.linspace(-8, 8, 801), np.linspace(-1, 1, 5)[:, None]
    laws = [tabulated_cdf(grid, stats.norm.cdf(grid, centres + shift)) for shift in (0, 0.2)]
    kind = Density(np.empty(0), stats.norm.ppf(np.linspace(0.01, 0.99, 99), scale=3))
    assert spread_among(laws, np.array([0.5, 0.5]), kind) == pytest.approx(0.1, rel=0.1)


def test_a_median_from_a_training_sample_allows_for_as_much_bias_as_a_mean():
    """Under a constant shift, both have about the same remainder."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(20_000, 4))
    rough = np.sin(2 * X[:, 0]) + X[:, 1] * X[:, 2] / 2 + (X[:, 3] > 0.5)
    T = rng.random(20_000) < expit(0.8 * rough)
    Y, biases = T + 1.5 * rough + rng.normal(size=20_000), []
    for cls in (sktmle.AverageTreatmentEffect, sktmle.QuantileTreatmentEffect):
        steps = cls("fast", "fast", max_train_size=500, random_state=0).fit(X, T, Y).stderr_steps_
        biases.append(np.sqrt(steps["remainder"] ** 2 - steps["overlap"] ** 2).item())
    assert biases[0] > 0 and 0.5 < biases[1] / biases[0] < 2


@pytest.mark.filterwarnings("ignore::sktmle.SktmleWarning")
def test_one_row_that_had_no_chance_of_treatment_does_not_set_the_error():
    rng = np.random.default_rng(0)
    chance = np.where(np.arange(2000) < 600, 0.4, 1e-5)
    T, Y = rng.random(2000) < chance, rng.normal(size=2000)
    nuisances, errors = sktmle.Nuisances(chance, (np.zeros(2000),) * 2), []
    for is_treated, value in [(False, 0), (True, 0), (True, 2)]:
        T[-1], Y[-1] = is_treated, value
        errors.append(sktmle.AverageTreatmentEffect().fit_from_nuisances(nuisances, T, Y).stderr_)
    # The outcome model counts as a mean of ten rows for the 70% that are never treated.
    assert 0.7 / np.sqrt(10) / 1.3 < min(errors) and max(errors) < 1.7 * min(errors)
