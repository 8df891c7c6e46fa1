"""Shifts of a dose and its curve, against lmtp, txshift, numerical derivatives and known truths."""

import json
import pickle
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import pytest
import sklearn
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

import sktmle
from sktmle import DoseResponse, QuantileShiftEffect, ShiftEffect
from sktmle.methods import TMLE
from sktmle.targeting import bandwidth, local_quadratic
from tests.estimators.test_survival import Untouchable
from tests.helpers import DATA, glm, on, table
from tests.targeting.test_influence import derivative

EXPECTED = json.loads((DATA / "shifts.json").read_text())
NORMAL = sktmle.LocationScaleDensity(residuals="normal", residual_folds=None)


def prices(n=800, seed=0):
    """If all had the price t, the mean of Y would be t + (t - 5)² / 5."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 3))
    price = 5 + 0.5 * X[:, 0] + rng.normal(size=n)
    return X, price, price + (price - 5) ** 2 / 5 + 2 * X[:, 0] + rng.normal(size=n)


X, T, Y = prices(seed=1)


def quick(cls=ShiftEffect, **options):
    outcome = make_pipeline(PolynomialFeatures(2), LinearRegression())
    change = {} if cls is DoseResponse or "scale" in options else {"shift": 0.5}
    return cls(LogisticRegression(), outcome, cv=2, random_state=0).set_params(**change | options)


@pytest.fixture(scope="module")
def fit():
    return quick().fit(X, T, Y)


def as_peers_do(learner, method, **policy):
    data = table("dose")
    effect = ShiftEffect(learner, LinearRegression(), method=method, cross_fit=False, **policy)
    return effect.set_params(propensity_clip=0).fit(data[["x1", "x2", "x3"]], data["T"], data["Y"])


def last(fitted):
    return [fitted.estimate_[-1], fitted.stderr_steps_["influence"].iloc[-1]]


POLICIES = {
    "add": {"shift": 0.5},
    "cap": {"shift": 0.5, "limits": (None, 6.5)},
    "mult": {"scale": 0.9},
}


@pytest.mark.parametrize("name", POLICIES)
def test_it_gives_lmtps_values(name):
    case = {key: list(values.values()) for key, values in EXPECTED["lmtp"][name].items()}
    assert_allclose(
        last(as_peers_do(glm(), "aipw", **POLICIES[name]).arms()), case["aipw"], atol=1e-6
    )
    effect = as_peers_do(glm(), "tmle", **POLICIES[name])
    assert_allclose(last(effect.arms()), case["tmle"], atol=1e-6)
    assert_allclose(last(effect), case["tmle_change"], atol=1e-6)


class MaximumLikelihood(sktmle.LocationScaleDensity):
    """With the reference's estimate of the noise, which does not allow for the coefficients."""

    def _law(self, X):
        law = super()._law(X)
        return replace(law, scale=law.scale * np.sqrt(1 - 4 / len(X)))


@pytest.mark.parametrize("key", ["aipw", "tmle_covariate", "tmle_weighted"])
def test_with_a_density_it_gives_txshifts_values(key):
    method = "aipw" if key == "aipw" else TMLE(key.removeprefix("tmle_"))
    learner = MaximumLikelihood(residuals="normal", residual_folds=None)
    found = last(as_peers_do(learner, method, shift=0.5).arms())
    assert_allclose(found, list(EXPECTED["txshift"][key].values()), atol=2e-5)


ATOMS = np.array(list(product(range(2), range(4), (0.0, 1.0, 3.0))))
LAW = np.random.default_rng(0).dirichlet(np.full(len(ATOMS), 8))


def on_atoms(estimator):
    """Trees that are grown in full give a discrete law's own nuisances."""
    estimator.set_params(dose_learner=DecisionTreeClassifier(), cross_fit=False, propensity_clip=0)
    return estimator.fit(ATOMS[:, :1], ATOMS[:, 1], ATOMS[:, 2], sample_weight=LAW)


def conditional_means(law):
    cells = law.reshape(2, 4, 3)
    return cells @ [0, 1, 3] / cells.sum(axis=2)


@pytest.mark.filterwarnings("ignore::sktmle.SktmleWarning")
@pytest.mark.parametrize(("shift", "moved"), [(1, [1, 2, 3, 3]), (-2, [0, 1, 0, 1])])
def test_a_shifts_influence_function_is_the_derivative(shift, moved):
    def change(law):
        means = conditional_means(law)
        return np.array([np.sum(law.reshape(2, 4, 3).sum(axis=2) * (means[:, moved] - means))])

    effect = on_atoms(ShiftEffect(None, DecisionTreeRegressor(), shift=shift, limits=(0, 3)))
    [[value]] = effect._with_values()._values
    assert_allclose(effect.estimate_, change(LAW), atol=1e-5)
    assert_allclose(value.influence / (len(LAW) * LAW), derivative(change, LAW)[:, 0], atol=1e-3)


def test_the_other_influence_functions_are_the_responses_to_weights():
    x, dose, y = prices(6000)
    rows, linear = (y > np.median(y)) & (x[:, 0] < 0), LinearRegression()
    for effect in (
        QuantileShiftEffect(NORMAL, NORMAL, shift=0.5, cross_fit=False),
        DoseResponse(NORMAL, linear, doses=5.5, cross_fit=False),
    ):
        low, high = (
            effect.fit(x, dose, y, sample_weight=1 + step * rows).arms().estimate_[-1]
            for step in (-0.3, 0.3)
        )
        influence = effect.fit(x, dose, y).arms().influence_[:, -1]
        assert np.mean(rows * influence) == pytest.approx((high - low) / 0.6, rel=0.15)


@given(st.integers(0, 10**6), st.floats(0.2, 3))
def test_the_smoother_reproduces_any_quadratic(seed, at):
    rng = np.random.default_rng(seed)
    dose, slopes = np.round(rng.exponential(2, 300), seed % 3), rng.normal(size=3)
    width = bandwidth(np.sort(dose), at)
    weights, residuals = local_quadratic(dose, np.polyval(slopes, dose), rng.random(300), at, width)
    assert weights @ np.polyval(slopes, dose) == pytest.approx(np.polyval(slopes, at), abs=1e-6)
    assert_allclose(weights * residuals, 0, atol=1e-6)


def test_a_preset_sees_even_a_tiny_shift_and_its_noise():
    effect = ShiftEffect("fast", "default", shift=[0.01, 0.5], cv=2, random_state=0).fit(X, T, Y)
    assert np.all(np.abs(effect.estimate_ - [0.01, 0.55]) < 3 * effect.stderr_)
    # A weight of 1 + δ (T - E[T | X]) carries the outcome's noise, which has a variance of 1.
    assert 0.9 < effect.stderr_[0] / (0.01 / np.sqrt(len(T))) < 1.6


@pytest.mark.parametrize(
    "learner",
    [LinearRegression(), sktmle.BinnedHazardDensity(regressor=LinearRegression()), "linear"],
    ids=str,
)
@pytest.mark.parametrize("policy", [{"shift": -0.5, "limits": (4, None)}, {"scale": 1.1}], ids=str)
def test_a_right_ratio_mends_a_wrong_outcome_model(learner, policy):
    x, dose, y = prices(4000)
    moved = dose * policy.get("scale", 1) + policy.get("shift", 0)
    moved = np.where(moved < policy.get("limits", [0])[0], dose, moved)
    truth = np.mean(moved - dose + ((moved - 5) ** 2 - (dose - 5) ** 2) / 5)
    effect = ShiftEffect(learner, DummyRegressor(), cv=2, random_state=0, **policy).fit(x, dose, y)
    assert abs(effect.estimate_[0] - truth) < 3 * effect.stderr_[0] < abs(truth) / 2
    assert effect.density_ratios_.mean() == pytest.approx(1, abs=0.05)


def test_a_shift_that_adds_to_y_moves_every_quantile_alike():
    y = Y - (T - 5) ** 2 / 5
    effect = QuantileShiftEffect("linear", "linear", shift=0.5, quantiles=[0.25, 0.5], cv=2)
    effect.set_params(random_state=0).fit(X, T, y)
    assert (
        np.all(np.abs(effect.estimate_ - 0.5) < 3 * effect.stderr_) and effect.stderr_.max() < 0.2
    )
    mean = ShiftEffect(shift=0.5).fit_from_nuisances(effect.nuisances_, T, y)
    assert abs(mean.estimate_[0] - 0.5) < 3 * mean.stderr_[0]
    with pytest.raises(ValueError, match="same shift"):
        ShiftEffect(shift=0.4).fit_from_nuisances(effect.nuisances_, T, y)


def test_the_curve_is_adjusted_and_predicts_other_doses():
    x, dose, y = prices(4000)
    curve = DoseResponse("linear", "linear", cv=2, random_state=0).fit(x, dose, y)
    lower, upper = curve.conf_int(simultaneous=True).T
    truth = curve.doses_ + (curve.doses_ - 5) ** 2 / 5
    assert np.all((lower < truth) & (truth < upper)) and len(truth) == 15
    plain = DoseResponse("linear", "linear", cv=2, random_state=0).fit(None, dose, y)
    assert plain.estimate_[-1] > upper[-1] + 0.5
    assert_allclose(curve.predict(curve.doses_[::-1]), curve.estimate_[::-1])
    assert_allclose(curve.predict(np.linspace(4, 6, 501))[250], curve.at(5).estimate_, atol=1e-3)
    assert len(curve.plot().ax_.collections) > 1 and "<svg" in curve.report().to_html()
    with pytest.raises(ValueError, match="say nothing of other doses"):
        curve.predict([5, 50])


RULES = {"line": 5 + X[:, 0], "tiers": 5.0 + (X[:, 0] > 0) + 2 * (np.abs(X[:, 1]) > 1)}


@pytest.mark.filterwarnings("ignore::sktmle.SktmleWarning")
@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("cls", [ShiftEffect, QuantileShiftEffect, DoseResponse])
def test_a_price_that_a_rule_sets_is_never_passed_in_silence(cls, rule):
    with pytest.warns(sktmle.PositivityWarning, match="X all but fixes T"):
        effect = quick(cls).fit(X, RULES[rule], Y)
    assert "X all but fixes T" in effect.diagnostics().concerns[0]


@pytest.mark.filterwarnings("ignore::sktmle.InfluenceWarning")
def test_a_heap_at_zero_stays_put_and_nothing_is_smoothed_across_a_gap():
    x, dose, y = prices(3000)
    is_given = np.random.default_rng(1).normal(size=len(y)) < 0.5 + x[:, 1] / 2
    dose = is_given * np.random.default_rng(2).uniform(5, 7, len(y))
    y = y + 10 * is_given - dose + x[:, 1]
    options = {"dose_learner": "linear", "outcome_learner": DummyRegressor()}
    effect = quick(scale=1.05, limits=(None, 7), **options).fit(x, dose, y)
    assert_array_equal(effect.density_ratios_[~is_given], 1)
    with pytest.warns(sktmle.PositivityWarning, match="hardly any row like them"):
        quick(scale=0.9).fit(x, dose, y)
    curve = quick(DoseResponse, **options).fit(x, dose, y)
    lower, upper = curve.conf_int(simultaneous=True).T
    truth = 5.25 + 10 * (curve.doses_ > 0) - curve.doses_
    assert np.all((lower < truth) & (truth < upper)) and curve.doses_[0] == 0 < 5 < curve.doses_[1]
    with pytest.raises(ValueError, match=r"holds 3, and T only covers 0 and 5\S* to"):
        curve.predict([0, 3, 6])
    many = np.r_[0, np.linspace(5.1, 6.9, 1000)]
    assert_allclose(curve.predict(many)[:3], curve.predict(many[:3]), atol=0.005)
    for shown in (curve, curve.at([6, 0, 5.5]), sktmle.Estimates.join({"a": curve, "b": curve})):
        ax = shown.plot().ax_
        lines = [line.get_xdata() for line in ax.lines if line.get_marker() == "o"]
        assert 0 < np.nanmax(np.diff(lines)) < 1
        assert all(np.ptp(part.vertices[:, 0]) < 2 for part in ax.collections[0].get_paths())


@pytest.mark.filterwarnings("ignore::sktmle.InfluenceWarning")
def test_heaps_and_doses_that_nobody_has_are_named():
    quick(shift=1, limits=(None, 8)).fit(X, T.round(), Y)
    with pytest.warns(sktmle.PositivityWarning, match="heaps on a few values"):
        effect = quick(dose_learner="fast", shift=0.25).fit(X, T.round(), Y)
    assert abs(effect.estimate_[0] - 0.25) < 3 * effect.stderr_[0] < 0.15
    with pytest.warns(sktmle.PositivityWarning, match="heap at zero"):
        quick().fit(X, np.maximum(T - 4.5, 0), Y)
    with pytest.warns(sktmle.PositivityWarning, match="hardly any row like them"):
        quick(shift=2.5).fit(X, T, Y)


@pytest.mark.filterwarnings("ignore::sktmle.InfluenceWarning")
def test_weights_clusters_repeats_subgroups_and_several_outcomes(fit):
    counts = np.random.default_rng(0).integers(3, size=len(Y))
    rows = np.repeat(np.arange(len(Y)), counts)
    weighted = quick(cross_fit=False).fit(X, T, Y, sample_weight=counts)
    copied = quick(cross_fit=False).fit(X[rows], T[rows], Y[rows], groups=rows)
    assert_allclose(weighted.conf_int(), copied.conf_int(), rtol=0.01)
    for options in ({"n_repeats": 2}, {"n_bootstrap": 8}):
        assert_allclose(quick(**options).fit(X, T, Y).conf_int(), fit.conf_int(), atol=0.04)
    groups = fit.subgroups(X[:, 0] > 0)
    assert np.all(np.abs(groups.estimate_ - [0.47, 0.63]) < 3 * groups.stderr_)
    both = quick(contrast="lift").fit(X, T, {"y": Y, "twice": 2 * Y})
    assert_allclose(both.estimate_, fit.estimate_[0] / Y.mean())
    assert "twice" in str(both.report())


@pytest.mark.filterwarnings("ignore::sktmle.InfluenceWarning")
def test_frames_pickles_reports_and_searches(fit):
    frame, price = pd.DataFrame(X, columns=list("abc")), pd.Series(T, name="price")
    named = quick(outcome_learner=on(["a"], LinearRegression())).fit(frame, price, Y)
    assert abs(named.estimate_[0] - 0.55) < 3 * named.stderr_[0]
    assert "moving price (shift=0.5)" in str(named.report(frame, n_refits=1))
    stored = pickle.loads(pickle.dumps(fit))
    assert_array_equal(stored.arms().conf_int(), fit.arms().conf_int())
    assert stored.score(X, T, Y) == fit.score(X, T, Y)
    grid = {"shifteffect__dose_learner": [DummyClassifier(), LinearRegression()]}
    with sklearn.config_context(enable_metadata_routing=True):
        search = GridSearchCV(make_pipeline(StandardScaler(), quick()), grid, cv=2)
        assert search.fit(X, T, Y=Y).best_index_ == 1


REFUSED = {
    "either shift": ({"shift": None}, {}),
    "other than 0": ({"shift": [0, 1]}, {}),
    "positive number": ({"shift": None, "scale": -1}, {}),
    "limits must be": ({"limits": 3}, {}),
    "moves no dose": ({"limits": (50, 60)}, {}),
    "only 2 distinct": ({}, {"T": T > 5}),
    "T holds NaN": ({}, {"T": np.r_[np.nan, T[1:]]}),
    "missing outcomes": ({}, {"Y": np.r_[np.nan, Y[1:]]}),
    "not defined for a dose. Use": ({"method": "ipw"}, {}),
    "propensity=": ({}, {"propensity": 0.5 + 0 * T}),
    "A dose needs all 800 rows": ({"max_train_size": 200}, {}),
    "is a classifier": ({"outcome_learner": glm()}, {}),
}


@pytest.mark.parametrize("words", REFUSED)
def test_what_is_wrong_is_named_before_any_learner_runs(words):
    options, changes = REFUSED[words]
    with pytest.raises(ValueError, match=words):
        quick(dose_learner=Untouchable(), **options).fit(**{"X": X, "T": T, "Y": Y} | changes)


def test_other_estimators_and_tools_point_here_or_refuse(fit):
    with pytest.raises(ValueError, match="use ShiftEffect or DoseResponse"):
        sktmle.AverageTreatmentEffect().fit(X, T, Y)
    for tool in (sktmle.sensitivity.e_value, sktmle.heterogeneity.rule_value):
        with pytest.raises(ValueError, match=r"not for ShiftEffect\.$"):
            tool(fit)
    for ask in (sktmle.OverlapDisplay.from_estimator, lambda fit: fit.positivity_bias(X)):
        with pytest.raises(ValueError, match="for a dose"):
            ask(fit)
    with pytest.raises(ValueError, match="nuisances of a dose"):
        sktmle.AverageTreatmentEffect().fit_from_nuisances(fit.nuisances_, T > 5, Y)


def test_price_tiers_in_single_precision_keep_their_limits_and_their_jumps():
    rng = np.random.default_rng(0)
    price = rng.choice([5.99, 7.99, 9.99, 11.99, 13.99], len(Y))
    y = X[:, 0] - price - 4 * (price > 10) + rng.normal(size=len(Y))
    effect = quick(dose_learner="linear", shift=-2, limits=(5.99, None))
    wanted = effect.fit(X, price, y).conf_int()
    assert_array_equal(effect.fit(X, price.astype("f4").astype(float), y).conf_int(), wanted)
    curve = quick(DoseResponse).fit(X, price, y)
    truth = -curve.doses_ - 4 * (curve.doses_ > 10)
    assert len(truth) == 5 and np.all(np.abs(curve.estimate_ - truth) < 3.3 * curve.stderr_)
