"""The test that arms or subgroups are equal."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from sktmle import AverageTreatmentEffect, Nuisances, QuantileTreatmentEffect
from tests.helpers import COMPOSED, by_level, linear, simple_data, three_levels

everyone = pytest.mark.parametrize("cls", COMPOSED)
quietly = pytest.mark.filterwarnings("ignore::sktmle.SktmleWarning")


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
