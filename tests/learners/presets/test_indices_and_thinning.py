"""Structure that no single column shows: scores, bends among many columns, and embeddings."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

from sktmle import AverageTreatmentEffect, SuperLearnerRegressor
from sktmle.learners.engine._splits import sample_size, thinned
from sktmle.learners.presets._boosting import BoostedSplines
from sktmle.learners.presets.splines._layout import shared_factors
from sktmle.learners.presets.splines._splines import SparseSplines

SCORES = {
    "a cut-off": lambda x: 2.0 * (x[:, 0] - x[:, 3] + 0.5 * x[:, 5] > 0.4),
    "a kink": lambda x: np.abs(x[:, 1:5].sum(axis=1)),
    "a wave": lambda x: 2 * np.sin(x[:, 2] + 0.7 * x[:, 6] - x[:, 8]),
    "a cut-off on amounts": lambda x: 2.0 * (np.exp(0.6 * x[:, :3]).sum(axis=1) > 3.4),
}


def unexplained(model, x, truth, rng):
    """The share of the truth's variance that a fit to half of the rows misses in the rest."""
    half = len(x) // 2
    model.fit(x[:half], rng.normal(truth[:half], 0.7))
    return np.mean((model.predict(x[half:]) - truth[half:]) ** 2) / truth.var()


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("score", SCORES)
def test_a_function_of_a_score_is_found(score, seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(3000, 9))
    table = np.exp(0.6 * x) if "amounts" in score else x
    without, found = (
        unexplained(SparseSplines(indices=k), table, SCORES[score](x), rng) for k in (0, 4)
    )
    assert found < min(without / 2, 0.08)


def test_no_index_is_found_in_a_plane():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(800, 12))
    fits = [SparseSplines(indices=4).fit(x, rng.standard_t(4, 800) + x @ x[k]) for k in range(10)]
    assert not any(fit._layout.sums for fit in fits)


def test_treatment_by_a_score_leaves_no_bias():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2500, 8))
    score = X[:, :6] @ [1, -1, 0.5, 1, -0.7, 1] / 2
    T = rng.binomial(1, np.where(score > 0, 0.75, 0.25))
    Y = T + 3 * np.tanh(3 * score) + rng.normal(size=2500)
    fitted = AverageTreatmentEffect("fast", "fast", cv=3, random_state=0).fit(X, T, Y)
    assert abs(fitted.estimate_[0] - 1) < 2 * fitted.stderr_[0] < 0.13


@pytest.mark.parametrize("surface", ["bowl", "product"])
def test_uncorrelated_columns_of_a_wide_table_are_searched(surface):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2000, 300))
    truth = x[:, 290] ** 2 if surface == "bowl" else 1.5 * x[:, 290] * x[:, 17]
    assert unexplained(SparseSplines(), x, truth, rng) < 0.03


def test_an_embedding_is_fitted_through_its_factors():
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(3000, 4))
    embedding = factors @ rng.normal(size=(4, 120)) + rng.normal(size=(3000, 120))
    x = np.c_[embedding, rng.normal(size=(3000, 3))]
    truth = factors[:, 0] * factors[:, 1] + np.cos(factors[:, 2]) + np.abs(x[:, -1])
    assert unexplained(SparseSplines(), x, truth, rng) < 0.06
    columns, loadings = shared_factors(x, list(range(123)))
    assert columns.max() < 120
    assert loadings.shape[1] == 4


def test_independent_columns_have_no_factors():
    x = np.random.default_rng(0).normal(size=(150, 400))
    assert not len(shared_factors(x, list(range(400)))[0])


def test_trees_correct_what_the_splines_cannot_hold():
    x = np.random.default_rng(0).normal(size=(30_000, 4))
    truth = np.cos(3 * x[:, 0] * x[:, 1]) + x[:, 0] * x[:, 1]
    alone, boosted = (
        unexplained(model, x, truth, np.random.default_rng(1))
        for model in (SparseSplines(), BoostedSplines(random_state=0))
    )
    assert boosted < 0.7 * alone


def test_the_sample_grows_without_limit():
    sizes = [sample_size(10**k, 1000) for k in range(2, 9)]
    assert sizes[:2] == [100, 1000]
    assert np.all(np.diff(np.log(sizes)) > np.log(2))


@given(st.integers(0, 10**6), st.floats(0.001, 0.02), st.floats(0.001, 0.02), st.booleans())
def test_thinning_keeps_what_is_rare_and_restores_its_share(seed, treated, rate, is_binary):
    rng, n = np.random.default_rng(seed), 20_000
    arms, y = rng.random(n) < treated, 1.0 * (rng.random(n) < rate)
    y *= 1 if is_binary else rng.exponential(size=n)
    rows, weight = thinned(y, arms, None, 2000, seed + 1)
    assert len(rows) < 4000
    assert np.isin(np.flatnonzero(arms | (y > 0)), rows).all()
    control = ~arms[rows]
    kept = np.average(y[rows][control], weights=weight[control])
    assert kept == pytest.approx(y[~arms].mean(), rel=0.12)


def test_rare_events_lose_nothing_to_a_thinned_fit():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(60_000, 2))
    chance = expit(-6.5 + 1.5 * np.abs(x[:, 0]))
    y = rng.binomial(1, chance)
    rows, weight = thinned(y, None, None, 5000, 0)
    thin = SparseSplines(True).fit(x[rows], y[rows], weight).predict_proba(x)[:, 1]
    assert thin.mean() == pytest.approx(chance.mean(), rel=0.1)
    assert np.median(np.abs(np.log(thin / chance))) < 0.15


def test_a_thinned_stack_is_still_accurate(monkeypatch):
    monkeypatch.setattr("sktmle.learners.stacking._folds.WHOLE", 500)
    rng = np.random.default_rng(0)
    x = rng.normal(size=(8000, 2))
    assert (
        unexplained(SuperLearnerRegressor("fast", cv=2, random_state=0), x, x[:, 0] ** 2, rng)
        < 0.02
    )
