"""``covariance_``, ``join`` and ``derive``, against closed forms, contrasts and a bootstrap."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit

import sktmle
from benchmarks.composition import bootstrapped, family, two_metrics
from sktmle import AverageTreatmentEffect, Estimates, Nuisances, QuantileTreatmentEffect
from sktmle.inference import infer
from sktmle.results import Difference, Lift, Ratio
from tests.helpers import ESTIMATORS, linear, simple_data, three_levels

quiet = pytest.mark.filterwarnings("ignore::sktmle.SktmleWarning")
X, T, Y = simple_data(500)
Y = Y + 8
OTHER = 0.6 * Y + np.random.default_rng(1).normal(size=500) + 3
STUDIES = {
    "plain": ({}, {}),
    "clusters and weights": (
        {},
        {"groups": np.arange(500) // 25, "sample_weight": 1 + X[:, 0] ** 2},
    ),
    "repeats": ({"n_repeats": 3}, {}),
    "poor overlap": ({"propensity_clip": 0.3}, {}),
    "a preset": ({"learners": ("fast", "fast"), "cv": 2}, {}),
}


def mean(y=Y, x=X, t=T, design=(), **options):
    return linear(AverageTreatmentEffect, **options).fit(x, t, y, **dict(design))


@quiet
@pytest.mark.parametrize("cls", ESTIMATORS)
def test_the_covariance_has_the_errors_on_its_diagonal_and_a_fit_derives_itself(cls):
    effect = linear(cls, n_repeats=2).fit(X, T, Y - 8)
    np.testing.assert_allclose(np.diag(effect.covariance_), effect.stderr_**2)
    same = effect.derive(lambda estimates: estimates.iloc[0])
    np.testing.assert_allclose(same.estimate_[0], effect.estimate_[0])
    np.testing.assert_allclose(same.stderr_[0], effect.stderr_[0], rtol=0.05)


def test_differences_in_means_have_the_textbook_covariance():
    fits = {name: mean(y, method="unadjusted") for name, y in {"a": Y, "b": OTHER}.items()}
    wanted = sum(np.cov(Y[k == T], OTHER[k == T], ddof=0) / np.sum(k == T) for k in (0, 1))
    np.testing.assert_allclose(Estimates.join(fits).covariance_, wanted * 500 / 499)


@quiet
def test_the_joined_covariance_is_the_bootstraps_with_clusters_weights_and_repeats():
    data = two_metrics(0, "clusters and weights", n=900)
    joined, draws = family(*data, n_repeats=2, median=False), bootstrapped(data, 80, median=False)
    np.testing.assert_allclose(joined.stderr_, draws.std(axis=0), rtol=0.2)
    correlation = joined.covariance_[0, 1] / joined.stderr_.prod()
    assert correlation == pytest.approx(np.corrcoef(draws.T)[0, 1], abs=0.1) and correlation > 0.5


@quiet
@pytest.mark.parametrize(("options", "design"), STUDIES.values(), ids=STUDIES)
def test_derive_gives_the_built_in_contrasts(options, design):
    arms = mean(design=design, **options).arms()
    functions = {
        "difference": lambda arm: arm[1] - arm[0],
        "ratio": lambda arm: np.log(arm[1] / arm[0]),
        "lift": lambda arm: arm[1] / arm[0] - 1,
    }
    for contrast, function in functions.items():
        wanted, found = mean(design=design, contrast=contrast, **options), arms.derive(function)
        estimate = np.exp(found.estimate_) if contrast == "ratio" else found.estimate_
        np.testing.assert_allclose(estimate, wanted.estimate_, rtol=1e-9)
        np.testing.assert_allclose(found.stderr_steps_, wanted.stderr_steps_, rtol=1e-6)


def test_a_ratio_is_derived_on_its_own_scale_and_an_odds_ratio_on_that_of_logs():
    ratio = mean(contrast="ratio")
    for found in (mean().arms().derive(lambda a: a[1] / a[0]), ratio.derive(lambda r: r["ratio"])):
        np.testing.assert_allclose(found.estimate_, ratio.estimate_)
        np.testing.assert_allclose(found.stderr_, ratio.estimate_ * ratio.stderr_, rtol=1e-6)
    found = mean(Y > 8.5).arms().derive(lambda arm: logit(arm[1]) - logit(arm[0]))
    wanted = mean(Y > 8.5, contrast="odds_ratio")
    np.testing.assert_allclose(np.exp(found.conf_int()), wanted.conf_int(), rtol=1e-6)


def poor_overlap(y, means):
    rng = np.random.default_rng(0)
    chance = expit(4 * X[:, 0])
    nuisances = Nuisances(chance, [means] * 2)
    return AverageTreatmentEffect().fit_from_nuisances(nuisances, rng.random(500) < chance, y)


@quiet
@pytest.mark.parametrize(("a", "b"), [(-2, 1), (-1, 1), (-0.6, 1), (1, 1), (3, 0.1)])
def test_a_combination_of_outcomes_has_the_allowances_of_its_combined_residuals(a, b):
    """AIPW is linear in Y, so the fit of the combined outcome is an independent computation.

    That fit's allowance rests on a few thin rows, so the two agree only roughly.
    """
    parts = {"y": (Y, 8 + X[:, 0]), "other": (OTHER, 8 + 0.6 * X[:, 0])}
    parts["both"] = tuple(
        a * first + b * second for first, second in zip(*parts.values(), strict=True)
    )
    fits = {name: poor_overlap(*part) for name, part in parts.items()}
    for name, fit in fits.items():
        fit.set_params(method="aipw").fit_from_nuisances(
            fit.nuisances_, fit._fit.design.treatment, parts[name][0]
        )
    wanted = fits.pop("both")
    found = Estimates.join(fits).derive(lambda e: a * e["y"] + b * e["other"])
    steps = wanted.stderr_steps_.iloc[0]
    assert steps["overlap"] > 1.1 * steps["clusters"]
    np.testing.assert_allclose(found.estimate_, wanted.estimate_, atol=1e-9)
    np.testing.assert_allclose(found.stderr_steps_["clusters"], steps["clusters"], rtol=1e-5)
    added = [fit.stderr_**2 - fit.stderr_steps_["clusters"].item() ** 2 for fit in fits.values()]
    if_independent = np.sqrt(steps["clusters"] ** 2 + a**2 * added[0] + b**2 * added[1])
    assert abs(found.stderr_ - wanted.stderr_) < abs(if_independent - wanted.stderr_) / 2


@quiet
def test_an_outcome_less_itself_has_no_error_even_where_the_allowances_are_large():
    fit = poor_overlap(Y, 8 + X[:, 0])
    found = Estimates.join({"a": fit, "b": fit}).derive(lambda e: e["a"] - e["b"])
    assert found.stderr_[0] < 1e-6 * fit.stderr_[0]


def test_contrasts_nest():
    (y0, y1), (n0, n1) = (mean(y).arms()._values[0] for y in (Y, OTHER))
    arms = Estimates.join({"y": mean().arms(), "n": mean(OTHER).arms()})
    metric = infer([[Difference()(Ratio()(n0, y0), Ratio()(n1, y1))]])
    wanted = arms.derive(lambda e: e["y", 1] / e["n", 1] - e["y", 0] / e["n", 0])
    np.testing.assert_allclose(
        [metric.estimate, metric.stderr], [wanted.estimate_, wanted.stderr_], rtol=1e-6
    )
    of_effects = infer([[Lift()(Difference()(n0, n1), Difference()(y0, y1))]])
    wanted = arms.derive(lambda e: (e["y", 1] - e["y", 0]) / (e["n", 1] - e["n", 0]) - 1)
    np.testing.assert_allclose(of_effects.stderr, wanted.stderr_, rtol=1e-6)
    assert 0 in of_effects.intervals  # Fieller's, as the denominator is an estimate


@quiet
def test_a_family_keeps_each_members_numbers_and_widens_only_the_band():
    x, t, y = three_levels()
    parts = {
        "mean": linear(AverageTreatmentEffect, control_label="none", contrast="ratio", n_repeats=2),
        "tails": linear(QuantileTreatmentEffect, control_label="none", quantiles=[0.5, 0.97]),
    }
    parts = {name: effect.fit(x, t, y) for name, effect in parts.items()}
    parts["by half"] = parts["mean"].subgroups(pd.Series(x[:, 0] > 0, name="half"))
    joined = pickle.loads(pickle.dumps(Estimates.join(parts)))
    table = joined.summary()
    assert table.index.names == ["name", "half", "level", "quantile"]
    for name, part in parts.items():
        np.testing.assert_array_equal(table.loc[name].iloc[:, :5], part.summary().iloc[:, :5])
    assert table["log_scale"].tolist() == [True] * 2 + [False] * 4 + [True] * 4
    np.testing.assert_allclose(joined.covariance_[:2, :2], parts["mean"].covariance_)
    assert np.linalg.eigvalsh(joined.covariance_).min() > -1e-12
    assert np.all(
        np.ptp(joined.conf_int(simultaneous=True), axis=1) > np.ptp(joined.conf_int(), axis=1)
    )
    assert joined.influence_.shape == (600, 10) and len(joined.plot().data) == 10
    with pytest.raises(ValueError, match="same estimates"):
        joined.equality_test()


def test_a_difference_of_subgroups_is_their_test_of_equality():
    groups = mean(design={"groups": np.arange(500) // 2}).subgroups(X[:, 1] > 0)
    gap = groups.derive(lambda effect: {"gap": effect[True] - effect[False]})
    statistic = (gap.estimate_[0] / gap.stderr_[0]) ** 2
    assert statistic == pytest.approx(groups.equality_test()["statistic"].item(), rel=0.1)
    assert gap.summary().index.tolist() == ["gap"] and gap.conf_int()[0, 0] > 0


@quiet
def test_bootstraps_are_paired_only_if_they_drew_the_same_rows():
    first, second = (mean(y, method="plugin", n_bootstrap=20) for y in (Y, OTHER))
    draws = np.c_[first.bootstrap_estimates_, second.bootstrap_estimates_]
    joined = Estimates.join({"a": first, "b": second})
    correlation = joined.covariance_[0, 1] / joined.stderr_.prod()
    assert correlation == pytest.approx(np.corrcoef(draws.T)[0, 1])
    assert joined.derive(np.sum).stderr_[0] == pytest.approx(draws.sum(axis=1).std(ddof=1))
    with pytest.raises(ValueError, match="same resamples"):
        Estimates.join({"a": first, "b": mean(OTHER, n_bootstrap=20, random_state=1)})
    resampled = mean(n_bootstrap=20, random_state=1)
    unpaired = Estimates.join({"a": resampled, "b": mean(OTHER, n_bootstrap=20)})
    assert unpaired.derive(lambda e: e["a"]).stderr_ == pytest.approx(resampled.stderr_)
    analytic = Estimates.join({"a": mean(random_state=1), "b": mean(OTHER)})
    assert unpaired._inference.correlation == pytest.approx(analytic._inference.correlation)


def within_arms():
    """The rows shuffled within each arm, which leaves T as it was."""
    rows = np.arange(500)
    for arm in (0, 1):
        rows[arm == T] = np.random.default_rng(0).permutation(rows[arm == T])
    return {"x": X[rows], "y": OTHER[rows]}


@pytest.mark.parametrize(
    ("other", "words"),
    [
        ({"x": X[1:], "t": T[1:], "y": Y[1:]}, "500 and 499 rows"),
        ({"x": X[::-1], "t": T[::-1], "y": Y[::-1]}, "differ in T"),
        (within_arms(), "different values"),
        ({"design": {"groups": np.arange(500) // 5}}, "differ in groups"),
        ({"design": {"sample_weight": 1 + T}}, "differ in sample_weight"),
        ({"y": pd.Series(OTHER, np.arange(500) + 500)}, "different indexes"),
    ],
)
def test_fits_of_different_rows_are_refused(other, words):
    with pytest.raises(ValueError, match=f"not fits of the same rows: .*{words}"):
        Estimates.join({"a": mean(pd.Series(Y)), "b": mean(**other)})


@quiet
def test_the_same_rows_may_have_other_columns_gaps_controls_and_methods():
    gaps, ours = np.where(X[:, 1] > 1, np.nan, OTHER), mean()
    parts = {
        "fewer columns": mean(gaps, X[:, :2], missingness_learner="fast"),
        "swapped": mean(t=np.where(T, "new", "old"), treated_label="old"),
        "ctmle": mean(method="ctmle"),
        "reused": AverageTreatmentEffect().fit_from_nuisances(ours.nuisances_, T, Y),
    }
    joined = Estimates.join({"ours": ours, **parts})
    correlations = joined.covariance_[0] / joined.stderr_ / joined.stderr_[0]
    assert 0.2 < correlations[1] < 0.9
    np.testing.assert_allclose(correlations[2:], [-1, 1, 1], atol=0.05)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: Estimates.join([mean()]), "takes a dict"),
        (lambda: Estimates.join({"a": mean().summary()}), "'a' is a DataFrame"),
        (lambda: Estimates.join({"a": AverageTreatmentEffect()}), "not fitted"),
        (lambda: mean().derive("ratio"), "takes a function"),
        (lambda: mean().derive(lambda e: "high"), "must return a number"),
        (lambda: mean().derive(lambda e: np.ones((2, 2))), "must return a number"),
        (lambda: mean().derive(lambda e: e.round()), "does not change"),
    ],
)
def test_bad_arguments_are_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda e: 1 / (e.iloc[0] - 0.8), "bends sharply"),
        (lambda e: (e.iloc[0] - round(e.iloc[0], 1)) ** 2, "bends sharply"),
        (lambda e: np.log(-e.iloc[0]), "is nan"),
    ],
)
def test_a_function_that_the_delta_method_cannot_follow_gets_a_warning(function, words):
    with pytest.warns(sktmle.InferenceWarning, match=words):
        mean().derive(function)


def test_so_does_a_quantile_on_a_point_mass():
    zeros = linear(QuantileTreatmentEffect, quantiles=0.2).fit(X, T, np.maximum(Y - 8.5, 0))
    with pytest.warns(sktmle.InferenceWarning, match="single point"):
        zeros.derive(lambda e: 2 * e)


def test_joined_fits_are_compared_by_label_and_not_by_position():
    up, down = (linear(QuantileTreatmentEffect, quantiles=q) for q in ([0.3, 0.7], [0.7, 0.3]))
    pairs = [(up.fit(X, T, Y), down.fit(X, T, Y)), (mean().arms(), mean(control_label=1).arms())]
    for first, second in pairs:
        test = Estimates.join({"a": first, "b": second}).equality_test()
        assert test.index.tolist() == first.summary().index.tolist()
        np.testing.assert_allclose(test["p_value"], 1, atol=1e-3)


@quiet
def test_rows_are_compared_with_every_part_and_columns_by_their_names():
    frame, shuffled = (pd.DataFrame(x, columns=list("abc")) for x in (X, within_arms()["x"]))
    family = Estimates.join({"few": mean(x=X[:, :1]), "all": mean(x=frame)})
    for other in (shuffled, shuffled[["c", "a"]], shuffled.to_numpy()):
        with pytest.raises(ValueError, match="not fits of the same rows"):
            Estimates.join({"family": family, "other": mean(x=other)})
    weight = np.linspace(1, 2, 500)
    parts = {
        name: mean(x=frame[[name]], design={"sample_weight": own})
        for name, own in {"a": weight, "b": 3 * weight.astype(np.float32)}.items()
    }
    assert Estimates.join(parts).covariance_[0, 1] > 0


def test_a_function_may_sort_its_results_or_hold_one_constant():
    groups = mean(Y - T * X[:, 1], n_repeats=3).subgroups(np.arange(500) % 5)
    found = groups.derive(lambda effects: effects.sort_values()).summary().sort_index()
    pd.testing.assert_frame_equal(found, groups.summary().drop(columns="n_rows"), rtol=1e-5)
    with pytest.warns(sktmle.InferenceWarning, match="0 is constant at 1"):
        relative = mean().arms().derive(lambda arm: arm / arm[0])
    np.testing.assert_allclose(relative.stderr_, [np.nan, *mean(contrast="lift").stderr_])
    named = mean().arms().derive(lambda arm: {"old": arm[0], "new": arm[1]})
    assert named.equality_test()["p_value"].item() < 0.001


def test_a_curve_that_is_taken_out_of_a_family_is_a_curve_again():
    curve = linear(QuantileTreatmentEffect, quantiles=[0.3, 0.7]).fit(X, T, Y)
    found = Estimates.join({"mean": mean(), "curve": curve}).derive(lambda e: e["curve"])
    pd.testing.assert_index_equal(found.plot().data.index, curve.summary().index)
