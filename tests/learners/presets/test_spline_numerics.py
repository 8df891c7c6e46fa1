"""The spline learner's fast arithmetic, against plain formulas in double precision."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

from sktmle.learners.presets._boosting import Boosting
from sktmle.learners.presets.splines._bases import ColumnBasis
from sktmle.learners.presets.splines._products import (
    cross_products,
    gram_matrix,
    largest,
    normal_equations,
)
from sktmle.learners.presets.splines._ridge import Candidates, fit_block_ridge, leave_one_out
from sktmle.learners.presets.splines._splines import SparseSplines
from sktmle.learners.presets.splines._terms import Terms

seeded = given(st.integers(0, 2**32 - 1))
quick = settings(max_examples=15, deadline=None, derandomize=True)


@quick
@seeded
def test_products_in_batches_are_the_plain_ones(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 9000)
    table, y, weight = rng.normal(size=(n, 5)).astype(np.float32), *rng.random((2, n))
    weighted = table.T * weight
    close = {"rtol": 0, "atol": 1e-5 * n}
    np.testing.assert_allclose(gram_matrix(table, weight), weighted @ table, **close)
    found = cross_products(table, table[:, :2], weight)
    np.testing.assert_allclose(found, weighted @ table[:, :2], **close)
    first = rng.integers(6)
    gram, moment = normal_equations(table, y, weight, weighted[:first] @ table[:, :first])
    np.testing.assert_allclose(np.c_[gram, moment], weighted @ np.c_[table, y], atol=1e-12 * n)


@quick
@seeded
def test_the_gram_matrix_of_collinear_columns_stays_positive(seed):
    rng = np.random.default_rng(seed)
    flags = np.eye(6)[rng.integers(6, size=50_000)]
    table = np.c_[np.ones(len(flags)), (flags - flags.mean(0)) / flags.std(0), flags]
    gram = gram_matrix(table.astype(np.float32), rng.random(len(flags)))
    assert np.linalg.eigvalsh(gram)[0] > 0


@quick
@seeded
def test_rows_and_entries_are_put_in_order_whatever_the_ties(seed):
    rng = np.random.default_rng(seed)
    x = np.r_[rng.integers(-3, 3, 200), rng.standard_cauchy(197), -0.0, 3e38, 1e-44]
    x = rng.permutation(x).astype(np.float32)
    order = Terms({}, x[:, None]).order(0)
    assert sorted(order) == list(range(400)) and np.array_equal(x[order], np.sort(x))
    count = rng.integers(1, 500)
    expected = [divmod(k, 20) for k in np.argsort(-x, kind="stable")[:count]]
    assert largest(x.reshape(20, 20), count) == expected


@quick
@seeded
def test_curves_are_orthogonal_to_each_other_and_to_the_line(seed):
    rng = np.random.default_rng(seed)
    x = rng.lognormal(size=1000).round(rng.integers(3))
    basis = ColumnBasis.fit(x, curved=True)
    curves = basis.curves(basis.line(x))
    table = np.c_[np.ones(1000), basis.line(x), curves / basis.amplitudes]
    np.testing.assert_allclose(table.T @ table / 1000, np.eye(table.shape[1]), atol=1e-4)
    np.testing.assert_allclose(basis.curves(basis.line(x, np.float32)), curves, atol=1e-3)


def linear_fit(seed):
    """A ridge fit, and the covariance of y that its last prior implies, in units of the noise."""
    rng = np.random.default_rng(seed)
    design = np.c_[np.ones(80), rng.normal(size=(80, 4))].astype(np.float32)
    y, weight = rng.normal(design @ rng.normal(size=5)), rng.uniform(0.5, 2, 80)
    blocks, alike = np.array([0, 1, 1, 2, 2]), np.zeros(3, dtype=bool)
    equations = normal_equations(design, y, weight)
    fit = fit_block_ridge(
        design, blocks, y, weight, np.ones(3), np.zeros(5), alike=alike, equations=equations
    )
    precision = np.linalg.inv(fit.root @ fit.root.T) - design.T * weight @ design
    covariance = design @ np.linalg.solve(precision, design.T.astype(float)) + np.diag(1 / weight)
    return design, y, weight, fit, covariance


@quick
@seeded
def test_bayes_factors_are_ratios_of_normal_densities(seed):
    design, y, weight, fit, covariance = linear_fit(seed)
    rng = np.random.default_rng(seed + 1)
    blocks = [rng.normal(y[:, None] / 9, size=(80, k)).astype(np.float32) for k in (1, 3, 1, 3, 2)]
    candidates = Candidates(blocks, design, fit, weight * fit.residuals)
    together = candidates.log_bayes_factors()
    for k, block in enumerate(blocks):
        log_factor, variance = candidates.log_bayes_factor(k)
        null, wider = (
            multivariate_normal(cov=fit.noise * (covariance + v * (block @ block.T.astype(float))))
            for v in (0, variance)
        )
        assert log_factor == pytest.approx(wider.logpdf(y) - null.logpdf(y), abs=2e-3)
        assert together[k] == pytest.approx(log_factor)


@quick
@seeded
def test_residuals_are_those_of_leaving_each_row_out(seed):
    design, y, weight, fit, covariance = linear_fit(seed)
    precision = np.linalg.inv(covariance)
    expected = precision @ y / np.diag(precision)
    np.testing.assert_allclose(leave_one_out(fit, design, weight), expected, atol=1e-4)


@pytest.mark.parametrize("learner", [SparseSplines(), Boosting(random_state=0)])
def test_a_fitted_learner_keeps_nothing_for_each_row(learner):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1234, 3))
    residuals = learner.fit_residuals(X, rng.normal(X[:, 0], 3), None, None)
    assert residuals.std() == pytest.approx(3, rel=0.1)
    kept = vars(learner.fit(X, X[:, 0])).values()
    assert not any(isinstance(value, np.ndarray) and len(value) == len(X) for value in kept)
