"""Intervals, clusters, weights, repeats and the bootstrap."""

import numpy as np
import pytest
from scipy import stats
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GroupKFold, KFold
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sktmle
from sktmle.inference import Boundary, Inference
from sktmle.inference._infer import pool
from tests.helpers import ESTIMATORS, KINDS, MEAN, MISSING, QUANTILE, linear, simple_data

X, T, Y = simple_data()
GROUPS = np.random.default_rng(0).integers(40, size=300)
everyone = pytest.mark.parametrize("cls", ESTIMATORS)


@everyone
def test_wald_intervals_from_the_influence_values(cls):
    fitted = linear(cls).fit(X, T, Y)
    np.testing.assert_allclose(fitted.stderr_, fitted.influence_.std(axis=0, ddof=1) / 300**0.5)
    row, z = fitted.summary(level=0.9).iloc[0], stats.norm.ppf(0.95)
    assert [row.ci_lower, row.ci_upper] == pytest.approx(
        row.estimate + row.stderr * np.array([-z, z])
    )
    # So far out, the slightest skewness tells.
    assert stats.norm.isf(row.p_value / 2) == pytest.approx(
        abs(row.estimate) / row.stderr, rel=0.05
    )
    with pytest.raises(ValueError, match="level"):
        fitted.conf_int(95)


@pytest.mark.parametrize(("size", "rho"), [(1, 0), (2, 0), (9, 0), (3, 1), (2, 0.7), (5, 0.5)])
def test_simultaneous_critical_value(size, rho):
    critical = Boundary().simultaneous(0.05, rho + (1 - rho) * np.eye(size))
    # Equally correlated normals are independent given their common part.
    common = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000) * np.sqrt(rho)
    own = stats.norm(common, np.sqrt(1 - rho) + 1e-9)
    assert np.mean((own.cdf(critical) - own.cdf(-critical)) ** size) == pytest.approx(
        0.95, abs=0.001
    )


def test_a_sample_quantile_has_the_textbook_error():
    y = np.random.default_rng(0).exponential(size=50_000)
    levels = np.array([0.1, 0.5, 0.9])
    fitted = sktmle.MissingOutcomeQuantile(0.5, DummyRegressor(), quantiles=levels, cross_fit=False)
    fitted.fit(np.zeros((50_000, 1)), np.ones(50_000), y)
    np.testing.assert_allclose(fitted.stderr_, np.sqrt(levels / (1 - levels) / 50_000), rtol=0.15)
    band, pointwise = fitted.conf_int(simultaneous=True), fitted.conf_int()
    assert np.diff(band) / np.diff(pointwise) == pytest.approx(2.37 / 1.96, abs=0.02)


class NoLeaks(DummyRegressor):
    """Fails if asked about a cluster that it trained on. The first column holds the cluster."""

    def fit(self, X, y, sample_weight=None):
        self.trained_ = set(X[:, 0])
        return super().fit(X, y, sample_weight)

    def predict(self, X):
        if len(X) < 250 and self.trained_ & set(X[:, 0]):
            raise AssertionError("leak")
        return super().predict(X)


@pytest.mark.filterwarnings("ignore:.*copies groups:sktmle.DataWarning")
@pytest.mark.parametrize("cls", [sktmle.AverageTreatmentEffect, sktmle.ExceedanceEffect])
@pytest.mark.parametrize("groups", [GROUPS, None])
def test_clusters_and_bootstrap_copies_stay_on_one_side_of_every_fold(cls, groups):
    ids = np.arange(300) if groups is None else groups
    stack = sktmle.SuperLearnerRegressor([("a", NoLeaks()), ("b", NoLeaks())], cv=2, nested=True)
    fitted = cls(0.5, stack, n_bootstrap=3, random_state=0).fit(np.c_[ids, X], T, Y, groups=groups)
    assert len(fitted.bootstrap_estimates_) == 3
    with pytest.raises(sktmle.LearnerError, match="leak"):
        fitted.fit(np.c_[GROUPS, X], T, Y)


@everyone
def test_influence_values_are_summed_by_cluster(cls):
    fitted = linear(cls).fit(X, T, Y, groups=[f"site {g}" for g in GROUPS])
    totals = np.bincount(GROUPS, fitted.influence_[:, 0])
    assert fitted.stderr_steps_["clusters"].iloc[0] == pytest.approx(
        np.sqrt(40 * totals.var(ddof=1)) / 300
    )
    critical = np.ptp(fitted.conf_int()[0]) / 2 / fitted.stderr_[0]
    fewest = 30 if cls in MISSING else 39  # one arm's unequal clusters count for fewer
    assert stats.t.ppf(0.975, 39) - 1e-9 <= critical <= stats.t.ppf(0.975, fewest) + 1e-9
    assert all(len(set(fitted.nuisances_[0].folds[g == GROUPS])) == 1 for g in range(40))
    linear(cls, cv=GroupKFold(3)).fit(X, T, Y, groups=GROUPS)
    with pytest.raises(ValueError, match="both sides"):
        linear(cls, cv=KFold(3)).fit(X, T, Y, groups=GROUPS)


@pytest.mark.filterwarnings("ignore:.*copies of one another:sktmle.DataWarning")
@everyone
def test_whole_number_weights_are_copies_of_rows(cls):
    counts = np.random.default_rng(0).integers(4, size=300)
    rows = np.repeat(np.arange(300), counts)
    outcome = (
        sktmle.LocationScaleDensity(residuals="normal") if cls in QUANTILE else LinearRegression()
    )
    propensity = make_pipeline(StandardScaler(), LogisticRegression(C=1e9, tol=1e-9))
    estimator = cls(propensity, outcome, cross_fit=False, propensity_clip=0.01)
    weighted = estimator.fit(X, T, Y, sample_weight=counts).estimate_
    copied = estimator.fit(X[rows], T[rows], Y[rows])
    # Quantiles and the VTE stop early by rules that depend on the number of rows.
    allowed = 0.01 if cls in MEAN else 0.4
    assert np.all(np.abs(weighted - copied.estimate_) < allowed * copied.stderr_)


@everyone
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sample_weight": -np.ones(300)}, "negative"),
        ({"sample_weight": np.zeros(300)}, "zero"),
        ({"sample_weight": np.r_[np.nan, np.ones(299)]}, "sample_weight holds NaN"),
        ({"sample_weight": 1 + GROUPS}, "KNeighborsRegressor|does not take sample_weight"),
        ({"groups": np.zeros(300)}, "single cluster"),
        ({"groups": [None, *GROUPS[1:]]}, "groups is missing"),
        ({"groups": GROUPS[1:]}, "groups has 299 rows"),
    ],
)
def test_bad_weights_and_groups(cls, options, message):
    with pytest.raises(ValueError, match=message):
        cls(0.5, KNeighborsRegressor()).fit(X, T, Y, **options)


@everyone
def test_repeats_are_pooled_by_the_median(cls):
    fitted = linear(cls, n_repeats=3).fit(X, T, Y)
    singles = [linear(cls).fit_from_nuisances(n, T, Y) for n in fitted.nuisances_]
    estimates, errors = (
        np.array([getattr(s, a) for s in singles]) for a in ("estimate_", "stderr_")
    )
    assert len(np.unique(estimates[:, 0])) > 1
    np.testing.assert_allclose(fitted.estimate_, np.median(estimates, axis=0))
    spread = (estimates - fitted.estimate_) ** 2
    np.testing.assert_allclose(fitted.stderr_**2, np.median(errors**2 + spread, axis=0))
    for options in ({"cv": KFold(3)}, {"cross_fit": False}):
        with pytest.raises(ValueError, match="n_repeats"):
            linear(cls, n_repeats=2, **options).fit(X, T, Y)


def test_ratios_are_pooled_on_the_log_scale():
    repeats = [
        Inference(np.array([r]), np.array([0.0]), np.eye(1), log_scale=True) for r in (1, 2, 8)
    ]
    assert pool(repeats).stderr == pytest.approx(np.log(2))


@pytest.mark.parametrize("cls", KINDS[:2])
@pytest.mark.parametrize("clustered", [False, True])
def test_the_bootstrap_agrees_with_the_influence_function(cls, clustered):
    groups = GROUPS if clustered else None
    y = Y + clustered * 2 * T * np.sin(GROUPS)
    analytic = linear(cls, cv=2).fit(X, T, y, groups=groups)
    resampled = linear(cls, cv=2, n_bootstrap=60).fit(X, T, y, groups=groups)
    assert resampled.estimate_ == analytic.estimate_
    spread = resampled.bootstrap_estimates_.std(ddof=1)
    assert resampled.stderr_steps_["bootstrap"].item() == pytest.approx(spread)
    assert spread <= resampled.stderr_ * (1 + 1e-9) < 1.1 * spread
    assert resampled.stderr_ == pytest.approx(analytic.stderr_, rel=0.35)


@everyone
def test_a_plugin_has_no_standard_error_unless_bootstrapped(cls):
    estimator = cls(0.5, KNeighborsRegressor(), method="plugin", cv=2, random_state=0)
    with pytest.warns(sktmle.InferenceWarning, match="n_bootstrap"):
        assert np.isnan(estimator.fit(X, T, Y).conf_int()).all()
    assert np.isfinite(estimator.set_params(n_bootstrap=4).fit(X, T, Y).conf_int()).all()
