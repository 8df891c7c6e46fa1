"""The presets' spline learner, on surfaces that are known."""

import numpy as np
import pytest
from scipy.special import expit

from sktmle import SuperLearnerRegressor
from sktmle.datasets import make_kang_schafer
from sktmle.learners.presets.splines._splines import SparseSplines

# None of these has any main effect to lead a greedy search to it.
PURE = {
    "saddle": lambda x: x[:, 3] * x[:, 11],
    "checkerboard": lambda x: np.sign(x[:, 3] * x[:, 11]),
    "either flag": lambda x: 2.0 * (x[:, 0] != x[:, 1]) - 1,
    "flag and sign": lambda x: (2 * x[:, 0] - 1) * np.sign(x[:, 11]),
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("surface", PURE)
def test_columns_that_matter_only_together_are_found(surface, binary, seed):
    rng = np.random.default_rng(seed)
    x = np.c_[rng.random((2000, 2)) < 0.5, rng.normal(size=(2000, 28))]
    truth = PURE[surface](x)
    y = rng.binomial(1, expit(truth)) if binary else rng.normal(truth)
    model = SparseSplines(binary).fit(x[:1000], y[:1000])
    if binary:
        predicted, truth = model.predict_proba(x[1000:])[:, 1], expit(truth)
    else:
        predicted = model.predict(x[1000:])
    assert np.mean((predicted - truth[1000:]) ** 2) < 0.2 * truth.var()


@pytest.mark.parametrize("seed", range(5))
def test_a_cut_ends_between_the_two_rows_where_the_jump_is(seed):
    rng = np.random.default_rng(seed)
    x, place = rng.normal(size=(3000, 3)), rng.uniform(-1, 1)
    truth = (x[:, 0] > place) + 2 * np.sin(2 * x[:, 1])
    model = SparseSplines().fit(x, rng.normal(truth, 0.05))
    beside = np.argsort(np.abs(x[:, 0] - place))[:40]
    assert np.abs(model.predict(x[beside]) - truth[beside]).max() < 0.3


def test_the_default_finds_curves_steps_and_interactions():
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, size=(2000, 6))
    truth = np.sin(2 * x[:, 0]) + x[:, 1] * x[:, 2] ** 2 + 2.0 * (x[:, 3] > 0.7)
    stack = SuperLearnerRegressor(random_state=0).fit(
        x[:1000], (truth + rng.normal(0, 0.5, 2000))[:1000]
    )
    assert np.mean((stack.predict(x[1000:]) - truth[1000:]) ** 2) < 0.01 * truth.var()


def test_the_splines_do_not_explode_away_from_their_rows():
    for seed in range(10):
        data = make_kang_schafer(3000, random_state=seed)
        rows = np.flatnonzero(data.T[:600])
        predicted = (
            SuperLearnerRegressor("fast", cv=2, random_state=0)
            .fit(data.X[rows], data.Y[rows])
            .predict(data.X)
        )
        assert np.abs(predicted - data.Y).max() < np.ptp(data.Y)


@pytest.mark.parametrize("rounds", [0, 6])
def test_a_mean_that_is_linear_in_a_heavy_tailed_column_is_followed_beyond_its_range(rounds):
    rng = np.random.default_rng(0)
    X = np.exp(rng.normal(size=(500, 3)))
    model = SparseSplines(rounds=rounds, indices=4).fit(X, X @ [2, 1, 0] + rng.normal(size=500))
    far = X[:, 0].max() * np.array([3, 1e6])
    near, wild = model.predict(np.c_[far, np.ones((2, 2))])
    assert near == pytest.approx(2 * far[0] + 1, rel=0.05)
    assert wild < 2 * near


def test_a_search_among_more_columns_than_rows_keeps_those_that_stand_out():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1300, 600))
    y = X[:, 0] + X[:, 1] ** 2 + rng.normal(size=1300)
    model = SparseSplines().fit(X[:300], y[:300])
    assert np.mean((y[300:] - model.predict(X[300:])) ** 2) < 1.6
