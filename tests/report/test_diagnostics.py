"""Diagnostics, the positivity tools and plots."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.special import expit
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsRegressor

import sktmle
from tests.helpers import ESTIMATORS, KINDS, MEAN, QUANTILE, REGRESSION, linear, simple_data

X, T, Y = simple_data(1000)
everyone = pytest.mark.parametrize("cls", ESTIMATORS)


def concerns(fitted):
    return " ".join(fitted.diagnostics(X).concerns)


@everyone
def test_a_sound_fit_raises_no_concern(cls):
    report = linear(cls).fit(X, T, Y).diagnostics(X)
    assert report.concerns == []
    assert report.balance["after"].abs().max() < 0.1 < report.balance["before"].abs().max()
    for rendering in (repr(report), report._repr_html_()):
        assert all(
            word in rendering for word in ("No concerns", "Balance", "cv_risk", "mean_influence")
        )


def test_the_tables_by_their_definitions():
    fitted = linear(MEAN[1]).fit(X, T, Y)
    report, weight = (
        fitted.diagnostics(X),
        1 / np.where(T, fitted.propensity_, 1 - fitted.propensity_),
    )
    treated = weight[T == 1]
    assert report.overlap.loc["treated", "effective_size"] == pytest.approx(
        treated.sum() ** 2 / (treated @ treated)
    )
    gap = np.average(X, 0, weight * T) - np.average(X, 0, weight * (1 - T))
    spread = np.sqrt((X[T == 1].var(axis=0) + X[T == 0].var(axis=0)) / 2)
    np.testing.assert_allclose(report.balance["after"], gap / spread, atol=1e-5)
    assert report.influential_rows.index[0] == np.abs(fitted.influence_).argmax()
    assert fitted.diagnostics().balance is None
    with pytest.raises(ValueError, match="table that was fitted"):
        fitted.diagnostics(X[:10])


@pytest.mark.filterwarnings("ignore::sktmle.SktmleWarning")
def test_each_fault_is_put_into_words():
    assert "out of balance" in concerns(
        linear(MEAN[1], learners=(DummyClassifier(), LinearRegression())).fit(X, T, Y)
    )
    assert "propensity is miscalibrated" in concerns(
        linear(MEAN[1], learners=(LogisticRegression(C=1e-4), LinearRegression())).fit(X, T, Y)
    )
    assert "Overlap is poor" in concerns(linear(MEAN[1]).fit(X, X[:, 0] > 0, Y))
    assert "Three rows" in concerns(linear(MEAN[1]).fit(X, T, np.r_[1e4, Y[1:]]))
    noise = np.random.default_rng(1).normal(size=1000)
    assert "worse than a constant" in concerns(
        MEAN[1](0.5, KNeighborsRegressor(1)).fit(X, T, noise)
    )
    normal = sktmle.LocationScaleDensity(residuals="normal")
    assert "density is miscalibrated" in concerns(QUANTILE[1](0.5, normal).fit(X, T, np.exp(Y)))


@pytest.mark.filterwarnings("ignore::sktmle.PositivityWarning")
@everyone
def test_the_clipping_path_is_a_refit_at_each_bound(cls):
    fitted = linear(cls).fit(X, T, Y)
    path = fitted.clipping_path([0, 0.35])
    refitted = linear(cls, propensity_clip=0.35).fit(X, T, Y).summary()
    pd.testing.assert_frame_equal(path.loc[0.35].drop(columns="share_clipped"), refitted)
    assert path.loc[0, "share_clipped"].max() == 0 < path.loc[0.35, "share_clipped"].min()


@pytest.mark.parametrize("cls", KINDS)
def test_good_overlap_has_no_positivity_bias(cls):
    table = linear(cls, cv=2).fit(X, T, Y).positivity_bias(X, n_draws=12)
    assert (table["bias"].abs() < 4 * table["bias_mc_error"]).all()


@pytest.mark.filterwarnings("ignore::sktmle.SktmleWarning")
def test_positivity_bias_shows_what_clipping_costs():
    treated = np.random.default_rng(1).binomial(1, expit(4 * X[:, 0]))
    fitted = MEAN[1](
        LogisticRegression(),
        LinearRegression(),
        method="hajek",
        propensity_clip=0.1,
        random_state=0,
    )
    table = fitted.fit(X, treated, Y).positivity_bias(X, n_draws=10)
    assert table["bias"].item() > 2 * fitted.stderr_steps_["influence"].item()
    assert table["bias_to_stderr"].item() == table["bias"].item() / fitted.stderr_.item()


@everyone
def test_every_plot_draws_on_the_axes_given(cls):
    fitted = linear(cls, **({"quantiles": [0.7, 0.3]} if cls in QUANTILE else {})).fit(X, T, Y)
    plots = [
        fitted.plot,
        lambda ax: sktmle.OverlapDisplay.from_estimator(fitted, ax=ax),
        lambda ax: sktmle.BalanceDisplay.from_estimator(fitted, X, ax=ax),
        lambda ax: sktmle.StackingDisplay.from_estimator(fitted, ax=ax),
    ]
    if cls is sktmle.ExceedanceEffect:
        with pytest.raises(ValueError, match="estimator of means"):
            sktmle.ConditionalEffectDisplay.from_estimator(fitted, X)
    elif cls not in REGRESSION:
        plots.append(lambda ax: sktmle.DistributionDisplay.from_estimator(fitted, ax=ax))
    else:
        plots.append(lambda ax: sktmle.ConditionalEffectDisplay.from_estimator(fitted, X, ax=ax))
        with pytest.raises(ValueError, match="quantile estimator"):
            sktmle.DistributionDisplay.from_estimator(fitted)
    for plot in plots:
        ax = Figure().subplots()
        assert plot(ax).ax_ is ax
        assert ax.has_data()
        assert ax.get_xlabel()


def test_the_effect_plot_shows_the_estimates_and_their_band():
    fitted = linear(QUANTILE[1], quantiles=[0.3, 0.7]).fit(X, T, Y)
    ax = fitted.plot().ax_
    np.testing.assert_allclose(ax.lines[-1].get_xydata(), np.c_[[0.3, 0.7], fitted.estimate_])
    assert set(ax.collections[0].get_paths()[0].vertices[:, 1]) == set(
        fitted.conf_int(simultaneous=True).ravel()
    )
