"""Populations, lift and tails, against closed forms and known truths."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit
from sklearn.tree import DecisionTreeClassifier

import sktmle
from sktmle import AverageTreatmentEffect, Nuisances, QuantileTreatmentEffect
from sktmle.estimands._tails import _Beyond
from tests.helpers import COMPOSED, by_level, linear, simple_data, three_levels

everyone = pytest.mark.parametrize("cls", COMPOSED)
quietly = pytest.mark.filterwarnings("ignore::sktmle.SktmleWarning")


def poor_overlap(n=3000, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    T = rng.binomial(1, chance := expit(4 * x - 1))
    Y = x + T * (1 + x) + rng.normal(size=n)
    return pd.DataFrame({"x": x}), T, Y, Nuisances(chance, (x, 1 + 2 * x))


def trial(Y, T, effect):
    """With constant models, each arm's estimate is its sample value."""
    grid = np.linspace(Y.min() - 1, Y.max() + 1, 5)
    flat = [np.tile(np.linspace(0, 1, 5), (len(Y), 1))] * 2
    if isinstance(effect, AverageTreatmentEffect):
        flat, grid = [np.full(len(Y), Y[arm == T].mean()) for arm in (0, 1)], None
    return effect.fit_from_nuisances(Nuisances(T.mean(), flat, thresholds=grid), T, Y)


def test_the_overlap_population_is_the_regression_on_residuals():
    X, T, Y, known = poor_overlap()
    effect = AverageTreatmentEffect(population="overlap", method="aipw")
    effect.fit_from_nuisances(known, T, Y, X=X)
    e, (q0, q1) = known.propensity, known.outcome
    slope = (T - e) @ (Y - e * q1 - (1 - e) * q0) / np.sum((T - e) ** 2)
    assert effect.estimate_[0] == pytest.approx(slope)
    np.testing.assert_allclose(effect.population_weights_, e * (1 - e))
    np.testing.assert_array_equal(effect.propensity_, e)
    assert "the rows with x" in effect.population_
    assert effect.diagnostics(X).concerns == []


def test_a_known_propensity_adds_no_noise_to_the_overlap_population():
    X, T, _, known = poor_overlap()
    weight = known.propensity * (1 - known.propensity)
    effect = linear(AverageTreatmentEffect, population="overlap", method="aipw")
    effect.set_params(propensity_learner=None).fit(X, T, T * X["x"], propensity=known.propensity)
    assert effect.estimate_[0] == pytest.approx(np.average(X["x"], weights=weight))


def test_trimming_follows_crumps_rule_and_says_who_is_left_out():
    X, T, Y, known = poor_overlap()
    effect = AverageTreatmentEffect(population="trimmed").fit_from_nuisances(known, T, Y, X=X)
    kept, cost = effect.population_weights_ > 0, 1 / (known.propensity * (1 - known.propensity))
    assert cost[kept].max() == pytest.approx(2 * cost[kept].mean(), rel=0.01)
    assert cost[kept].max() < cost[~kept].min()
    assert abs(effect.estimate_[0] - 1 - X["x"][kept].mean()) < 3 * effect.stderr_[0]
    assert f"{kept.sum():,} rows" in effect.population_
    assert "the rows with x" in effect.population_
    shift = (X["x"][kept].mean() - X["x"].mean()) / X["x"].std(ddof=0)
    assert effect.diagnostics(X).population.loc["x", "shift"] == pytest.approx(shift, rel=1e-4)


@everyone
def test_in_a_trial_the_overlap_and_trimmed_populations_are_everyone(cls):
    X, T, Y = simple_data()
    effect = linear(cls).set_params(propensity_learner=0.5)
    found = [
        effect.set_params(population=p).fit(X, T, Y).summary()
        for p in ("all", "overlap", "trimmed")
    ]
    for summary in found[1:]:
        pd.testing.assert_frame_equal(summary, found[0], rtol=1e-5)


@pytest.mark.parametrize(
    ("cls", "named"),
    [
        (AverageTreatmentEffect, sktmle.AverageEffectOnTreated),
        (QuantileTreatmentEffect, sktmle.QuantileEffectOnTreated),
    ],
)
def test_the_treated_and_the_controls_mirror_each_other(cls, named):
    X, T, Y = simple_data()
    treated = linear(cls, population="treated").fit(X, T, Y)
    pd.testing.assert_frame_equal(treated.summary(), linear(named).fit(X, T, Y).summary())
    controls = linear(cls, population="controls").fit(X, 1 - T, Y)
    np.testing.assert_allclose(-controls.conf_int()[:, ::-1], treated.conf_int(), rtol=1e-3)


@pytest.mark.filterwarnings("ignore:The control.s value is negative")
def test_lift_has_fiellers_interval_and_the_differences_p_value():
    rng = np.random.default_rng(0)
    T = np.arange(1000) % 2
    for sign in (1, -1):
        Y = sign * (0.2 + 0.1 * T + rng.normal(size=1000))
        effect = trial(Y, T, AverageTreatmentEffect(contrast="lift"))
        (m0, m1), (v0, v1) = effect.arms().estimate_, effect.arms().stderr_ ** 2
        ends = np.roots([m0**2 - 1.96**2 * v0, -2 * m0 * m1, m1**2 - 1.96**2 * v1])
        assert effect.estimate_[0] == pytest.approx(Y[T == 1].mean() / Y[T == 0].mean() - 1)
        np.testing.assert_allclose(effect.conf_int()[0], np.sort(ends) - 1, rtol=1e-6)
        difference = trial(Y, T, AverageTreatmentEffect()).summary()["p_value"].item()
        assert effect.summary()["p_value"].item() == pytest.approx(difference)


@pytest.mark.parametrize("cls", [AverageTreatmentEffect, QuantileTreatmentEffect])
def test_lift_has_no_bound_if_the_control_could_be_zero(cls):
    T = np.arange(1000) % 2
    Y = 0.01 + T + np.repeat(stats.norm.ppf((np.arange(500) + 0.5) / 500), 2)
    with pytest.warns(sktmle.InferenceWarning, match="control's value could be zero"):
        effect = trial(Y, T, cls(contrast="lift"))
    assert effect.conf_int().tolist() == [[-np.inf, np.inf]]
    assert effect.summary()["p_value"].item() < 1e-10


@quietly
def test_lift_covers_near_zero_where_the_delta_method_does_not():
    T, ours, symmetric = np.arange(200) % 2, [], []
    for seed in range(150):
        Y = 0.12 + 0.6 * T + np.random.default_rng(seed).normal(size=200)
        effect = trial(Y, T, AverageTreatmentEffect(contrast="lift"))
        [[lower, upper]] = effect.conf_int()
        ours.append(lower <= 5 <= upper)
        symmetric.append(abs(effect.estimate_[0] - 5) < 1.96 * effect.stderr_[0])
    assert np.mean(ours) > 0.93 > 0.88 > np.mean(symmetric)


@pytest.mark.parametrize("contrast", ["ratio", "lift"])
def test_a_quantile_of_zero_has_no_ratio(contrast):
    T = np.arange(1000) % 2
    Y = np.maximum(np.random.default_rng(0).normal(size=1000) - 0.5 + T / 4, 0)
    with pytest.warns(sktmle.InferenceWarning, match=f"their {contrast} has no interval"):
        effect = trial(Y, T, QuantileTreatmentEffect(quantiles=[0.3, 0.97], contrast=contrast))
    (undefined, (lower, upper)), truth = effect.conf_int(), 1.631 / 1.381 - (contrast == "lift")
    assert np.isnan(undefined).all()
    assert lower < truth < upper < lower + 2


@quietly
@given(st.integers(0, 1000), st.sampled_from([0.5, 0.8, 0.9]), st.sampled_from([0.01, 1.0]))
def test_tails_are_those_of_the_sample_in_a_trial(seed, level, step):
    """A coarse step makes ties, of which only a part belongs to the tail."""
    rng, T = np.random.default_rng(seed), np.arange(200) % 2
    Y = step * np.round(rng.lognormal(size=200) / step)
    ordered, cut = np.sort([Y[T == 0], Y[T == 1]]), round(100 * level)
    for tail, wanted in {"upper": ordered[:, cut:], "lower": ordered[:, :cut]}.items():
        found = trial(Y, T, sktmle.TailMeanEffect(quantiles=level, tail=tail, method="aipw"))
        np.testing.assert_allclose(found.arm_estimates_[:, 0], wanted.mean(axis=1), atol=1e-8)
    found = trial(Y, T, sktmle.ExceedanceEffect(thresholds=[2, 1]))
    np.testing.assert_allclose(
        found.arm_estimates_, np.mean(ordered[..., None] > [2, 1], 1), atol=1e-6
    )


@quietly
def test_tails_reuse_a_quantile_fit_and_find_a_normal_laws_values():
    X, T, Y = three_levels(4000)
    nuisances = by_level(QuantileTreatmentEffect).fit(X, T, Y).nuisances_
    means, spreads = np.array([9, 8, 10]), np.sqrt([3, 3, 4])
    for effect, truth in [
        (sktmle.ExceedanceEffect(thresholds=9), stats.norm.sf(9, means, spreads)),
        (sktmle.TailMeanEffect(quantiles=0.9), means + spreads * 1.755),
        (sktmle.TailMeanEffect(quantiles=0.1, tail="lower"), means - spreads * 1.755),
    ]:
        arms = effect.set_params(control_label="none").fit_from_nuisances(nuisances, T, Y).arms()
        assert np.all(np.abs(arms.estimate_ - truth) < 4 * arms.stderr_)
        assert np.all(arms.stderr_ < 0.05 * truth)


def test_the_density_says_what_variance_a_tail_should_have():
    grid, y = np.linspace(-6, 6, 2000), stats.norm.ppf(np.linspace(1e-5, 1 - 1e-5, 20_000))
    law = Nuisances(0.5, stats.norm.cdf(grid)[None], thresholds=grid).outcome[1]
    mean, variance = _Beyond(0.0, 0.5, is_upper=True).moments(law, np.sort(y))
    np.testing.assert_allclose([*mean, *variance], [(2 / np.pi) ** 0.5, 2 - 2 / np.pi], rtol=0.01)


def test_tails_that_hold_too_little_say_so():
    X, T, Y = simple_data()
    with pytest.warns(sktmle.SmallSampleWarning, match="Y > 99 is constant"):
        effect = linear(sktmle.ExceedanceEffect, thresholds=[0, 99]).fit(X, T, Y)
    assert np.isnan(effect.stderr_).tolist() == [False, True]
    with pytest.warns(sktmle.SmallSampleWarning, match=r"beyond the quantiles \[0.97\]"):
        linear(sktmle.TailMeanEffect, quantiles=0.97).fit(X, T, Y)


@pytest.mark.parametrize(
    ("effect", "message"),
    [
        (sktmle.ExceedanceEffect(thresholds=[]), "thresholds must"),
        (sktmle.ExceedanceEffect(thresholds="5"), "thresholds must"),
        (sktmle.ExceedanceEffect(thresholds=np.inf), "thresholds must"),
        (sktmle.ExceedanceEffect(method="ctmle"), "not defined for ExceedanceEffect"),
        (sktmle.TailMeanEffect(tail="both"), "tail must"),
        (sktmle.TailMeanEffect(method="firpo"), "not defined for TailMeanEffect"),
        (QuantileTreatmentEffect(contrast="ratio"), "needs Y to be 0 or more"),
        (AverageTreatmentEffect(method="ctmle", contrast="lift"), "difference alone"),
    ],
)
def test_refusals(effect, message):
    with pytest.raises(ValueError, match=message):
        effect.fit(*simple_data())


@pytest.mark.parametrize("n_levels", [2, 3])
def test_the_overlap_population_warns_if_there_is_no_overlap(n_levels):
    X, _, Y = simple_data(600)
    T = np.digitize(X[:, 0], [-0.5, 0.5][: n_levels - 1])
    effect = linear(AverageTreatmentEffect, population="overlap", control_label=0)
    with pytest.warns(sktmle.SktmleWarning) as caught:
        effect.set_params(propensity_learner=DecisionTreeClassifier(max_depth=3)).fit(X, T, Y)
    assert sktmle.PositivityWarning in [warning.category for warning in caught]


def test_thresholds_mean_the_same_in_single_precision():
    X, T, Y = simple_data()
    effect, y = linear(sktmle.ExceedanceEffect, thresholds=0.1), np.clip(Y / 5, 0, 1).round(1)
    wanted = effect.fit(X, T, y).arm_estimates_
    np.testing.assert_allclose(
        effect.fit(X, T, y.astype(np.float32)).arm_estimates_, wanted, atol=1e-4
    )


@pytest.mark.parametrize("cls", [QuantileTreatmentEffect, sktmle.MissingOutcomeQuantile])
def test_a_constant_outcome_gives_a_quantile_no_interval(cls):
    X, T, _ = simple_data()
    with pytest.warns(sktmle.SmallSampleWarning, match="constant"):
        effect = cls(0.5, "linear", cv=2, random_state=0).fit(X, T, 3.0 + T)
    assert np.isnan(effect.conf_int()).all()
    assert "constant" in " ".join(effect.report(n_refits=0).concerns)


def test_a_lift_on_a_negative_control_is_a_concern():
    X, T, Y = simple_data(600)
    with pytest.warns(sktmle.InferenceWarning, match="negative in the estimate at the 0.2 q"):
        effect = linear(QuantileTreatmentEffect, contrast="lift", quantiles=[0.2, 0.8], cv=2)
        effect.fit(X, T, Y)
    assert "a rise shows as a negative lift" in " ".join(effect.report(n_refits=0).concerns)
    effect = linear(AverageTreatmentEffect, contrast="lift").fit(X, T, Y + 3 + 4 * X[:, 2])
    with pytest.warns(sktmle.InferenceWarning, match="^Subgroup 'True': The control's value"):
        effect.subgroups(X[:, 2] < -1)


def test_a_point_mass_is_judged_by_weight_too():
    rng = np.random.default_rng(0)
    T, Y = np.arange(1000) % 2, np.r_[np.zeros(12), rng.gamma(2, size=988)]
    effect = QuantileTreatmentEffect(0.5, "linear", method="firpo")
    with warnings.catch_warnings(action="ignore"):
        effect.fit(rng.normal(size=(1000, 1)), T, Y, sample_weight=np.where(Y == 0, 200, 1))
    assert effect.point_mass_.all()
