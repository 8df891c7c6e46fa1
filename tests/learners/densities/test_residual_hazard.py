"""The hazard about a prediction, against known conditional laws."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lightgbm import LGBMClassifier
from scipy import sparse, stats
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.linear_model import (
    GammaRegressor,
    LinearRegression,
    LogisticRegression,
    PoissonRegressor,
    Ridge,
)
from sklearn.neighbors import KNeighborsRegressor
from sklearn.tree import DecisionTreeClassifier

from sktmle import BinnedHazardDensity, LocationScaleDensity, QuantileTreatmentEffect
from tests.helpers import on, simple_data


def about_a_line(classifier=None, **options):
    return BinnedHazardDensity(classifier, LinearRegression(), random_state=0, **options)


def sample(n, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(n, 2)), rng.normal(size=n)


def test_it_finds_a_spread_that_is_small_beside_the_mean_and_changes_with_x():
    X, noise = sample(8000)
    centre, scale = 50 * X[:, 0], np.exp(X[:, 1] / 2)
    y = centre + scale * noise
    truth = stats.norm.logpdf(y, centre, scale)[4000:].mean()
    gaps = [
        truth - density.fit(X[:4000], y[:4000]).score(X[4000:], y[4000:])
        for density in (about_a_line(n_bins=16), LocationScaleDensity(), BinnedHazardDensity())
    ]
    assert gaps[0] < 0.04 and gaps[1] > 0.12 and gaps[2] > 1


def test_it_finds_a_skew_that_changes_sides():
    X, noise = sample(6000)
    y = np.sign(X[:, 1]) * (noise**2 - 1) / 2 + X[:, 0]
    density = about_a_line(LGBMClassifier(num_leaves=8, n_jobs=1), n_bins=20).fit(X, y)
    points = np.array([-0.85, -0.3, 0, 0.3, 0.85])
    upward = stats.chi2(1).cdf(2 * points + 1)
    found = density.predict_cdf([[0, 1], [0, -1]], points)
    np.testing.assert_allclose(found, [upward, 1 - upward[::-1]], atol=0.08)


def test_a_classifier_that_learns_only_noise_does_no_harm():
    X, noise = sample(3000)
    y = X[:, 0] + noise
    wild, plain = (
        density.fit(X[:1000], y[:1000]).score(X[1000:], y[1000:])
        for density in (about_a_line(DecisionTreeClassifier()), LocationScaleDensity())
    )
    assert wild > plain - 0.02


def test_far_tails_are_about_right():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(20_000, 1))
    density = about_a_line().fit(X, 5 * X[:, 0] + rng.standard_t(3, len(X)))
    wanted = stats.t(3).ppf(levels := [0.001, 0.01, 0.99, 0.999])
    np.testing.assert_allclose(density.predict_quantiles([[0]], levels)[0], wanted, rtol=0.2)


def test_weights_choose_the_population():
    X, noise = sample(4000)
    is_wanted = np.arange(4000) % 2 == 0
    y = np.where(is_wanted, noise, 4 + 3 * noise)
    density = about_a_line().fit(X, y, sample_weight=np.where(is_wanted, 1, 1e-4))
    found = density.predict_quantiles([[0, 0]], [0.16, 0.5, 0.84])
    np.testing.assert_allclose(found, [[-1, 0, 1]], atol=0.15)


def test_copies_of_a_row_in_one_cluster_do_not_pass_for_precision():
    X, y = (np.repeat(values, 10, axis=0) for values in sample(200))
    density = BinnedHazardDensity(DecisionTreeClassifier(), KNeighborsRegressor(5), random_state=0)
    density.fit(X, y, groups=np.arange(2000) // 10)
    new_X, new_y = sample(1000, seed=1)
    lower, upper = density.predict_quantiles(new_X, [0.05, 0.95]).T
    assert np.mean((lower < new_y) & (new_y < upper)) > 0.85


class Memory(RegressorMixin, BaseEstimator):
    """It is exact on its training rows, and predicts 0 for any other."""

    def fit(self, X, y):
        self.seen_ = dict(zip(X[:, 0], y, strict=True))
        return self

    def predict(self, X):
        return np.array([self.seen_.get(x, 0.0) for x in X[:, 0]])


def test_the_bins_lie_about_held_out_predictions():
    density = BinnedHazardDensity(regressor=Memory(), random_state=0).fit(*sample(2000))
    np.testing.assert_allclose(
        density.predict_quantiles([[0, 0]], [0.16, 0.84]), [[-1, 1]], atol=0.15
    )


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(2, 60), st.integers(1, 25), st.floats(1e-6, 1e6), st.integers(0, 3))
def test_any_sample_gives_a_distribution_function(n, n_bins, unit, places):
    X, noise = sample(n, seed=n)
    y = unit * np.round(noise + X[:, 0], places - 1)
    density = about_a_line(n_bins=n_bins).fit(X, y)
    table = density.predict_cdf(X, unit * np.r_[-1e9, np.linspace(-6, 6, 50), 1e9])
    assert np.diff(table).min() > -1e-6 and table[:, 0].max() < 0.01 < 0.99 < table[:, -1].min()
    assert np.isfinite(density.score_samples(X, y + 3 * unit)).all()


def test_it_takes_frames_sparse_tables_and_pipelines_that_select():
    X, noise = sample(300)
    y, density = X[:, 0] + noise, BinnedHazardDensity(None, Ridge(tol=1e-9), random_state=0)
    wanted = density.fit(X, y).score(X, y)
    for table in (pd.DataFrame(X, columns=["a", "b"]), sparse.csr_array(X)):
        assert density.fit(table, y).score(table, y) == pytest.approx(wanted, abs=0.01)
    X, T, Y = simple_data(600)
    picky = BinnedHazardDensity(on([0], LogisticRegression()), on([0, 1], Ridge()))
    pooled, apart = (
        QuantileTreatmentEffect(
            LogisticRegression(), picky, pool_arms=pool, cv=2, random_state=0
        ).fit(X, T, Y)
        for pool in (True, False)
    )
    assert abs(pooled.estimate_ - apart.estimate_) < apart.stderr_


def test_a_refit_without_the_regressor_forgets_it():
    X, y = sample(200)
    refitted = about_a_line().fit(X, y).set_params(regressor=None).fit(X, y)
    assert refitted.score(X, y) == BinnedHazardDensity(random_state=0).fit(X, y).score(X, y)


def test_automatic_bins_grow_with_the_rows():
    density = BinnedHazardDensity(n_bins="auto", max_rows="auto", random_state=0)
    assert [len(density.fit(*sample(n)).edges_) - 1 for n in (200, 10_000)] == [8, 13]


@pytest.mark.parametrize(
    ("density", "words"),
    [
        (about_a_line(n_bins=[0, 1, 2]), "n_bins cannot give edges"),
        (about_a_line(slope=1), "slope does not apply"),
        (about_a_line(outcome_transform="sqrt"), "outcome_transform must be"),
        (about_a_line(max_rows="many"), "max_rows"),
        (BinnedHazardDensity(regressor=LogisticRegression()), "must be a regressor"),
        (BinnedHazardDensity(outcome_transform="log"), "and there is none"),
    ],
)
def test_bad_settings_are_refused(density, words):
    with pytest.raises(ValueError, match=words):
        density.fit(*sample(50))


def test_a_pipeline_that_selects_columns_still_sees_the_side_and_the_centre():
    X, noise = sample(2000)
    y, tree = X[:, 0] + np.sign(X[:, 0]) * noise**2, DecisionTreeClassifier(max_leaf_nodes=20)
    picky, bare = (about_a_line(one).fit(X, y).score(X, y) for one in (on([0, 1], tree), tree))
    assert picky == pytest.approx(bare, abs=0.01)


@pytest.mark.parametrize("regressor", [PoissonRegressor(alpha=0), GammaRegressor(alpha=0)])
def test_a_regressor_for_positive_outcomes_gets_them_as_they_are(regressor):
    X, noise = sample(2000)
    density = BinnedHazardDensity(regressor=regressor, random_state=0)
    density.fit(X, np.exp(X[:, 0] + noise / 2))
    np.testing.assert_allclose(
        density.predict_quantiles([[0, 0], [1, 0]], 0.5), [[1], [np.e]], rtol=0.15
    )
