"""Populations, subgroups, lift and tails, against closed forms and known truths."""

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
    mean, variance = _Beyond(0.0, 0.5, is_upper=True).moments(law, y)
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


@everyone
def test_a_subgroup_is_what_its_rows_give_alone(cls):
    X, T, Y = simple_data(1200)
    chance, inside = expit(0.5 * X[:, 0] - 0.3 * X[:, 2]), X[:, 1] > 0.3
    grid = np.linspace(-9, 9, 200)
    laws = stats.norm.cdf(grid, np.array([X[:, 0], X[:, 0] + 1 + X[:, 1]])[..., None])

    def fit(rows):
        known = Nuisances(chance[rows], list(laws[:, rows]), thresholds=grid)
        return cls(method="aipw").fit_from_nuisances(known, T[rows], Y[rows])

    groups, alone = fit(slice(None)).subgroups(inside), fit(inside)
    assert groups.estimate_[1] == pytest.approx(alone.estimate_[0], abs=alone.stderr_[0] / 50)
    assert groups.stderr_[1] == pytest.approx(alone.stderr_[0], rel=0.02)


def test_the_tests_of_equality_find_what_differs():
    X, T, Y = three_levels(3000)
    effect = by_level(AverageTreatmentEffect).fit(X, T, Y)
    groups = effect.subgroups(pd.qcut(pd.Series(X[:, 1], name="age"), 3, ["low", "mid", "high"]))
    assert groups.summary().index.names == ["age", "level"]
    assert groups.summary().index.unique("age").tolist() == ["low", "mid", "high"]
    test = groups.equality_test()
    assert test["df"].tolist() == [2, 2]
    assert test.loc["phone", "p_value"] < 1e-10 < 0.01 < test.loc["letter", "p_value"]
    # For two arms, it is the test of their difference.
    effect = linear(AverageTreatmentEffect).fit(*simple_data(2000))
    statistic = (effect.estimate_ / effect.stderr_) ** 2
    np.testing.assert_allclose(effect.arms().equality_test()["statistic"], statistic)


@quietly
@pytest.mark.parametrize("clustered", [False, True])
def test_the_test_of_equal_subgroups_holds_its_level(clustered):
    """Each cluster has its own effect, and spans the subgroups."""
    rejected, clusters = [], np.arange(600) // 30
    for seed in range(200):
        rng = np.random.default_rng(seed)
        T, labels = rng.integers(2, size=600), rng.integers(4, size=600)
        Y = T * (1 + clustered * rng.normal(size=20)[clusters]) + rng.normal(size=600)
        effect = AverageTreatmentEffect().fit_from_nuisances(
            Nuisances(0.5, (0 * Y, 0 * Y + 1)), T, Y, groups=clusters if clustered else None
        )
        rejected.append(effect.subgroups(labels).equality_test()["p_value"].item() < 0.05)
    assert 0.01 <= np.mean(rejected) <= 0.08


@everyone
def test_small_subgroups_are_flagged_and_left_out_of_the_test(cls):
    X, T, Y = three_levels(1500)
    labels = np.where(X[:, 1] > 0, "a", "b")
    labels[:18] = "c"
    labels[20:140][T[20:140] != "phone"] = "d"
    with pytest.warns(sktmle.SktmleWarning) as caught:
        groups = by_level(cls).fit(X, T, Y).subgroups(labels)
    assert "Subgroup 'c': It is too small" in "".join(str(w.message) for w in caught)
    summary = groups.summary(simultaneous=True)
    assert summary.loc["c", "too_small"].all()
    assert not summary.loc[["a", "b"], "too_small"].any()
    unknown = summary["estimate"].isna().groupby(level=[0, 1]).any()
    assert unknown[unknown].index.tolist() == [("d", "phone")]
    assert groups.equality_test().loc[["phone"], "df"].eq(1).all()


def test_labels_that_the_treatment_moved_get_a_warning():
    X, T, Y = simple_data(2000)
    with pytest.warns(sktmle.DataWarning, match="fixed before the treatment"):
        linear(AverageTreatmentEffect).fit(X, T, Y).subgroups(Y - X[:, 0] > 0.5)


def test_labels_that_cannot_be_used():
    X, T, Y = simple_data()
    X = pd.DataFrame(X, index=np.arange(300) + 7)
    effect = linear(AverageTreatmentEffect).fit(X, T, Y)
    for labels, message in [
        ((X[0] > 0)[::-1], "index of labels differs"),
        (X[0], "at most 200"),
        (X[0].where(X[0] > 0), "labels is missing"),
        (T[1:], "299 rows"),
    ]:
        with pytest.raises(ValueError, match=message):
            effect.subgroups(labels)
    with pytest.raises(ValueError, match="only one arm or subgroup"):
        effect.subgroups(np.zeros(300)).equality_test()


def test_methods_and_targets_that_have_no_arms_or_subgroups():
    X, T, Y = simple_data()
    with pytest.raises(ValueError, match=r"'ctmle' targets the difference alone.*arms\(\)"):
        linear(AverageTreatmentEffect, method="ctmle").fit(X, T, Y).arms(X)
    weighted = linear(AverageTreatmentEffect, method="wls").fit(X, T, Y)
    np.testing.assert_allclose(weighted.arms(X).estimate_, weighted.arm_estimates_[:, 0])
    with pytest.raises(ValueError, match=r"'wls'.*cannot give subgroups\(\)"):
        weighted.subgroups(X[:, 0] > 0)
    with pytest.raises(ValueError, match=r"has no subgroups\(\)"):
        linear(sktmle.TreatmentEffectVariance).fit(X, T, Y).subgroups(X[:, 0] > 0)


def test_later_changes_of_parameters_do_not_reach_a_fit():
    X, T, Y = simple_data()
    effect = linear(QuantileTreatmentEffect, method=sktmle.methods.TMLE()).fit(X, T, Y)
    before = effect.arms().summary()
    effect.set_params(quantiles=0.9, population="controls", method__fluctuation="weighted")
    pd.testing.assert_frame_equal(effect.arms().summary(), before)


@pytest.mark.parametrize("cls", [AverageTreatmentEffect, QuantileTreatmentEffect])
def test_a_preset_is_the_same_however_it_is_spelled(cls):
    data, is_mean = simple_data(), cls is AverageTreatmentEffect
    stacks = (
        sktmle.SuperLearnerClassifier,
        (sktmle.SuperLearnerDensity, sktmle.SuperLearnerRegressor)[is_mean],
    )
    wanted = cls("fast", "fast", cv=2, random_state=0).fit(*data).summary()
    for learners in ([s("fast") for s in stacks], [s.from_preset("fast") for s in stacks]):
        pd.testing.assert_frame_equal(
            cls(*learners, cv=2, random_state=0).fit(*data).summary(), wanted
        )


def test_a_presets_members_keep_their_released_parameters():
    stack = sktmle.SuperLearnerRegressor.from_preset()
    stack.set_params(splines__rounds=2, splines__caution=2.0, steps__tame=True)
    assert stack.get_params()["splines__term_penalty"] == 2
    assert stack._preset() is None


def randomised(effect, T, Y, n_levels=3):
    known = Nuisances(np.full((len(T), n_levels), 1 / n_levels), [0 * Y + Y.mean()] * n_levels)
    return effect.set_params(control_label=0).fit_from_nuisances(known, T, Y)


def test_equal_quantiles_on_a_step_are_not_called_different():
    T, p_values = np.arange(600) % 3, []
    for seed, shift in [*enumerate([0] * 30), (0, 1)]:
        Y = np.random.default_rng(seed).poisson(2.67 + shift * T)
        arms = randomised(QuantileTreatmentEffect(method="firpo"), T, Y).arms()
        p_values.append(arms.equality_test()["p_value"].item())
    assert np.mean(np.less(p_values[:-1], 0.05)) < 0.07
    assert p_values[-1] < 1e-6


@quietly
def test_equal_lifts_are_not_called_different_if_one_control_is_near_zero():
    T, group, p_values = np.arange(1200) % 2, np.arange(1200) < 600, []
    for seed in range(60):
        Y = np.where(group, 3, 0.06) * (1 + 2 * T) + np.random.default_rng(seed).normal(size=1200)
        groups = randomised(
            AverageTreatmentEffect(contrast="lift", method="hajek"), T, Y, 2
        ).subgroups(group)
        p_values.append(groups.equality_test()["p_value"].item())
    assert np.mean(np.less(p_values, 0.05)) < 0.09


def test_the_test_of_precise_lifts_is_walds():
    X, T, Y = simple_data(3000)
    groups = (
        linear(AverageTreatmentEffect, contrast="lift").fit(X, T, Y + 20).subgroups(X[:, 1] > 1.5)
    )
    wald = np.diff(groups.estimate_) ** 2 / np.sum(groups.stderr_**2)
    np.testing.assert_allclose(groups.equality_test()["statistic"], wald, rtol=0.2)


@quietly
def test_an_arm_with_no_events_stays_in_the_test():
    T = np.arange(1500) % 3
    Y = 1.0 * (np.random.default_rng(0).random(1500) < 0.2 * (T > 0))
    test = randomised(AverageTreatmentEffect(), T, Y).arms().equality_test()
    assert test["df"].item() == 2
    assert test["p_value"].item() < 1e-20


@quietly
def test_many_small_arms_get_about_welchs_test():
    rng, T = np.random.default_rng(0), np.arange(400) % 20
    Y = rng.normal(size=400) + T / 25
    [(statistic, df, p_value)] = (
        randomised(AverageTreatmentEffect(method="unadjusted"), T, Y, 20)
        .arms()
        .equality_test()
        .to_numpy()
    )
    scale = 1 + 2 * 18 / 399 * (spread := 20 * 0.95**2 / 19)
    assert p_value == pytest.approx(
        stats.f.sf(statistic / df / scale, df, 399 / 3 / spread), rel=0.25
    )


def test_a_subgroup_with_none_of_the_population_is_flagged():
    X, T, Y = simple_data()
    effect = linear(sktmle.AverageEffectOnTreated, n_bootstrap=4).fit(X, T, Y)
    labels = np.where(np.arange(300) < 60, np.where(T, "a", "b"), "c")
    labels[-6:] = "d"
    with pytest.warns(sktmle.SktmleWarning):
        summary = effect.subgroups(labels, X).summary()
    assert summary["too_small"].tolist() == [True, True, False, True]
    assert summary["stderr"]["c"] > 0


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
