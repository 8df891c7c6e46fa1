"""Conditional densities, against closed forms and their own calculus."""

import numpy as np
import pandas as pd
import pytest
from lightgbm import LGBMClassifier, LGBMRegressor
from scipy import stats
from sklearn.dummy import DummyClassifier
from sklearn.ensemble import GradientBoostingRegressor, HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsRegressor
from xgboost import XGBClassifier, XGBRegressor

from sktmle import (
    BinnedHazardDensity,
    LocationScaleDensity,
    QuantileGridDensity,
    QuantileTreatmentEffect,
    SuperLearnerDensity,
    binned_hazard_library,
)
from sktmle.learners.densities._hazard import denby_mallows_edges
from tests.helpers import on, simple_data

RNG = np.random.default_rng(0)
X = RNG.normal(size=(400, 2))
NORMAL = X[:, 0] + RNG.normal(size=400)
OUTCOMES = {
    "normal": NORMAL,
    "heavy": np.exp(X[:, 0] + RNG.standard_t(3, 400) / 2),
    "zeros": np.exp(NORMAL) * (RNG.random(400) < 0.6),
    "inner mass": np.where(RNG.random(400) < 0.3, 0.5, NORMAL),
    "count": 1.0 * RNG.poisson(np.exp(0.5 + X[:, 0] / 2)),
}
DENSITIES = {
    "hazard": BinnedHazardDensity(),
    "hazard, equal width": BinnedHazardDensity(LGBMClassifier(n_estimators=5, n_jobs=1), slope=0),
    "hazard, xgboost": BinnedHazardDensity(
        XGBClassifier(n_estimators=15, max_depth=2, n_jobs=1), max_rows=900, random_state=0
    ),
    "hazard, about a line": BinnedHazardDensity(regressor=LinearRegression(), random_state=0),
    "normal": LocationScaleDensity(residuals="normal"),
    "asinh": LocationScaleDensity(outcome_transform="asinh", scale_regressor=LinearRegression()),
    "scores": LocationScaleDensity(outcome_transform="normal_scores"),
    "grid": QuantileGridDensity(n_quantiles=5),
    "stack": SuperLearnerDensity("fast", cv=2, random_state=0),
}


@pytest.mark.parametrize("outcome", OUTCOMES)
@pytest.mark.parametrize("name", DENSITIES)
def test_density_cdf_and_quantiles_describe_one_law(name, outcome):
    y = OUTCOMES[outcome]
    density, row = DENSITIES[name].fit(X, y), X[:1]
    masses = density.point_masses_
    grid = np.sinh(np.linspace(-14, 14, 60_001)) / 10 + 0.0123
    [cdf] = density._distribution(np.repeat(row, len(grid), axis=0)).cdf(grid)[None]
    assert cdf[0] < 1e-4
    assert cdf[-1] > 1 - 1e-4
    assert np.diff(cdf).min() > -1e-9

    middles = (grid[1:] + grid[:-1]) / 2
    likelihood = density.score_samples(np.repeat(row, len(middles), axis=0), middles)
    on_masses = np.array([density.score(row, [mass]) for mass in masses])
    total = np.cumsum(np.exp(likelihood) * np.diff(grid))
    total += (grid[1:, None] >= masses) @ np.exp(on_masses)
    np.testing.assert_allclose(total, cdf[1:], atol=0.005)
    assert np.isfinite(likelihood).all()

    levels = np.array([0.05, 0.3, 0.5, 0.9])
    [quantiles] = density.predict_quantiles(row, levels)
    assert np.all(density.predict_cdf(row, quantiles)[0] >= levels - 1e-12)
    assert np.all(density.predict_cdf(row, quantiles - 1e-7)[0] < levels)


@pytest.mark.parametrize("name", DENSITIES)
def test_a_point_mass_gets_its_share(name):
    y = OUTCOMES["zeros"]
    density = DENSITIES[name].fit(X, y)
    below, at = density.predict_cdf(X, [-1e-9, 0]).mean(axis=0)
    assert list(density.point_masses_) == [0]
    assert below < 0.01
    assert at == pytest.approx((y == 0).mean(), abs=0.08)


def test_normal_residuals_give_the_textbook_gaussian():
    ols = LinearRegression().fit(X, NORMAL)
    law = stats.norm(ols.predict(X), np.sqrt(((NORMAL - ols.predict(X)) ** 2).sum() / 397))
    density = LocationScaleDensity(residuals="normal").fit(X, NORMAL)
    np.testing.assert_allclose(density.predict_cdf(X, 0.3)[:, 0], law.cdf(0.3))
    np.testing.assert_allclose(density.score_samples(X, NORMAL), law.logpdf(NORMAL))
    np.testing.assert_allclose(density.predict_quantiles(X, 0.9)[:, 0], law.ppf(0.9), atol=1e-9)
    np.testing.assert_allclose(density.score_samples(X), -law.entropy(), atol=0.05)
    logged = LocationScaleDensity(residuals="normal", outcome_transform="log").fit(
        X, np.exp(NORMAL)
    )
    assert logged.score(X, np.exp(NORMAL)) == pytest.approx(
        np.mean(law.logpdf(NORMAL) - NORMAL), abs=0.005
    )


def test_the_scale_model_finds_heteroscedasticity():
    x = RNG.normal(size=(20_000, 1))
    y = np.exp(0.3 * x[:, 0]) * RNG.normal(size=20_000)
    density = LocationScaleDensity(scale_regressor=LinearRegression()).fit(x, y)
    np.testing.assert_allclose(
        density.predict_quantiles([[-1], [1]], 0.841)[:, 0], np.exp([-0.3, 0.3]), rtol=0.15
    )


def test_an_interpolating_learner_gets_held_out_residuals():
    assert LocationScaleDensity(KNeighborsRegressor(1), random_state=0).fit(X, NORMAL).sigma_ > 1.2


@pytest.mark.parametrize("max_rows", [None, 600])
def test_hazards_without_covariates_give_the_histogram(max_rows):
    edges = [NORMAL.min(), -1, 0, 0.5, NORMAL.max()]
    density = BinnedHazardDensity(
        LogisticRegression(C=1e4), n_bins=edges, max_rows=max_rows, random_state=0
    )
    wanted = [(NORMAL < edge).mean() for edge in edges[1:-1]]  # noqa: SIM300
    found = density.fit(0 * X, NORMAL).predict_cdf(0 * X[:1], edges[1:-1])[0]
    np.testing.assert_allclose(found, wanted, atol=0.05 if max_rows else 0.004)


def test_a_pipeline_that_selects_columns_still_sees_the_bin():
    frame = pd.DataFrame(X, columns=["a", "b"])
    selecting = BinnedHazardDensity(on(["a"], LogisticRegression())).fit(frame, NORMAL)
    plain = BinnedHazardDensity(LogisticRegression()).fit(X[:, :1], NORMAL)
    assert selecting.score(frame, NORMAL) == pytest.approx(plain.score(X[:, :1], NORMAL), abs=0.002)


def test_denby_mallows_bins_run_from_equal_width_to_equal_mass():
    y, ones = OUTCOMES["heavy"], np.ones(400)
    np.testing.assert_allclose(denby_mallows_edges(y, ones, 4, 0), np.linspace(y.min(), y.max(), 5))
    np.testing.assert_allclose(
        denby_mallows_edges(y, ones, 4, np.inf), np.quantile(y, [0, 0.25, 0.5, 0.75, 1])
    )
    edges = denby_mallows_edges(y, ones, 4, 2)
    line = (edges - y.min()) / np.ptp(y) + 2 * (y <= edges[:, None]).mean(axis=1)
    np.testing.assert_allclose(np.diff(line), 0.75, atol=0.01)


def test_narrow_bins_gain_nothing_from_ties():
    for n_bins in (4, 20):
        density = BinnedHazardDensity(DummyClassifier(), n_bins=n_bins)
        chances = np.exp(density.fit(X, OUTCOMES["zeros"]).score_samples(X, np.zeros(400)))
        np.testing.assert_allclose(
            chances, np.diff(density.predict_cdf(X, [-1e-9, 0]))[:, 0], atol=1e-9
        )


def test_the_library_is_a_product():
    library = binned_hazard_library([DummyClassifier(), DummyClassifier()], [3, 4], [0, 1, np.inf])
    assert len(dict(library)) == 12
    assert {(d.n_bins, d.slope) for _, d in library} == {
        (k, c) for k in (3, 4) for c in (0, 1, np.inf)
    }


@pytest.mark.parametrize(
    "regressor",
    [
        None,
        LGBMRegressor(n_estimators=30, num_leaves=4, n_jobs=1),
        XGBRegressor(n_estimators=15, max_depth=2, n_jobs=1),
        HistGradientBoostingRegressor(max_iter=30, max_depth=2),
        GradientBoostingRegressor(n_estimators=30, max_depth=2),
    ],
)
def test_quantile_grids_are_calibrated_and_never_cross(regressor):
    grid = (
        QuantileGridDensity(regressor, n_quantiles=3)
        .fit(X, NORMAL)
        .predict_quantiles(X, [0.25, 0.5, 0.75])
    )
    np.testing.assert_allclose((NORMAL[:, None] <= grid).mean(axis=0), [0.25, 0.5, 0.75], atol=0.05)
    assert np.diff(grid).min() > 0


@pytest.mark.parametrize(
    ("density", "message"),
    [
        (BinnedHazardDensity(LinearRegression()), "predict_proba"),
        (BinnedHazardDensity(n_bins=0), "n_bins"),
        (BinnedHazardDensity(n_bins=[1, 0]), "increasing"),
        (BinnedHazardDensity(slope=-1), "slope"),
        (BinnedHazardDensity(point_masses="zero"), "point_masses"),
        (LocationScaleDensity(residuals="cauchy"), "residuals"),
        (LocationScaleDensity(outcome_transform="log"), "finite and increasing"),
        (LocationScaleDensity(outcome_transform=np.negative), "finite and increasing"),
        (QuantileGridDensity(LinearRegression()), "cannot fit a quantile"),
        (SuperLearnerDensity([("ols", LinearRegression())]), "not a conditional density"),
    ],
)
def test_bad_settings(density, message):
    with pytest.raises(ValueError, match=message):
        density.fit(X, NORMAL)


class Gaussian:
    """A user's density, with nothing but the protocol."""

    def fit(self, X, y):
        self.mean = LinearRegression().fit(X, y)
        self.sigma = np.std(y - self.mean.predict(X), ddof=X.shape[1] + 1)
        return self

    def predict_cdf(self, X, thresholds):
        return stats.norm.cdf(thresholds, self.mean.predict(X)[:, None], self.sigma)

    def score_samples(self, X, y):
        return stats.norm.logpdf(y, self.mean.predict(X), self.sigma)


def test_a_users_density_gives_what_ours_does():
    data = simple_data()
    theirs, ours = (
        QuantileTreatmentEffect(LogisticRegression(), density, random_state=0).fit(*data)
        for density in (Gaussian(), LocationScaleDensity(residuals="normal"))
    )
    assert theirs.estimate_ == pytest.approx(ours.estimate_, abs=1e-3)
    assert theirs.score(*data) == pytest.approx(ours.score(*data))


def test_a_density_with_no_point_mass_cannot_win_on_ties():
    library = [("theirs", Gaussian()), ("ours", LocationScaleDensity())]
    stack = SuperLearnerDensity(library, random_state=0).fit(X, OUTCOMES["zeros"] / 1e4)
    assert stack.weights_[1] > 0.8
    assert stack.predict_quantiles(X[:3], [0.1, 0.9]).shape == (3, 2)
