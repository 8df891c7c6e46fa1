"""The plots show what matters on awkward data."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats
from scipy.special import expit

import sktmle
from sktmle import AverageTreatmentEffect, Nuisances, QuantileTreatmentEffect
from tests.helpers import linear, simple_data

X, T, Y = simple_data(2000)
pytestmark = pytest.mark.filterwarnings("ignore::sktmle.SktmleWarning")


@pytest.fixture
def ax():
    return Figure().subplots()


def test_the_variance_is_drawn_only_through_its_root(ax):
    spread = linear(sktmle.TreatmentEffectVariance).fit(X, T, pd.Series(1000 * Y, name="pay"))
    spread.plot(ax)
    np.testing.assert_allclose(ax.collections[0].get_offsets()[:, 0], spread.estimate_[[0, 2]])
    assert ax.get_xlim()[1] < 2000 and ax.get_xlabel().startswith("Effect on pay")


def test_outliers_are_counted_and_do_not_set_the_axis(ax):
    effects = np.r_[X[:, 0], 1e4, -1e4]
    sktmle.ConditionalEffectDisplay(pd.DataFrame({"effect": effects})).plot(ax)
    assert sum(bar.get_height() for bar in ax.patches) == len(X)
    assert ax.get_xlim()[1] < 5 and ax.get_title().startswith("2 outliers")


def test_crowded_propensities_are_spread_out(ax):
    chance = expit(3 * X[:, 0] - 6)
    rare = np.random.default_rng(1).random(len(Y)) < chance
    effect = AverageTreatmentEffect().fit_from_nuisances(Nuisances(chance, (0 * Y, 0 * Y)), rare, Y)
    sktmle.OverlapDisplay.from_estimator(effect, ax=ax)
    controls = -ax.patches[0].get_data().values
    assert ax.get_xscale() == "logit" and controls.max() < 0.1
    assert controls.sum() == pytest.approx(1)


def test_the_bands_are_wilsons_or_near_it_with_no_covariates(ax):
    effect = QuantileTreatmentEffect(method="firpo")
    effect.fit_from_nuisances(Nuisances(np.full(len(Y), T.mean()), (None, None)), T, Y)
    data = sktmle.DistributionDisplay.from_estimator(effect, ax=ax, level=0.9).data
    for _, row in data.query("arm == 'treated'").iloc[[40, 300, 700]].iterrows():
        wanted = stats.binomtest(int(np.sum(Y[T == 1] <= row["y"])), T.sum()).proportion_ci(
            0.9, "wilson"
        )
        np.testing.assert_allclose(row[["ci_lower", "ci_upper"]].astype(float), wanted, atol=0.002)
    assert len(ax.collections) == 2


def test_the_tail_of_mostly_zero_spend_shows(ax):
    spend = pd.Series(np.where(Y > 3.5, np.exp(Y), 0), name="spend")
    effect = linear(QuantileTreatmentEffect, quantiles=[0.5, 0.97, 0.99]).fit(
        X, T, spend.where(T == 1, spend.iloc[::-1].to_numpy())
    )
    sktmle.DistributionDisplay.from_estimator(effect, ax=ax)
    assert (ax.get_yscale(), ax.get_xlabel()) == ("log", "spend")
    assert ax.get_ylim()[1] < 0.3 and ax.get_xlim()[1] > spend.quantile(0.995)
    assert effect.plot(Figure().subplots()).ax_.get_xscale() == "logit"
    flat = linear(QuantileTreatmentEffect, quantiles=[0.25, 0.5]).fit(X, T, spend)
    assert "many rows share" in flat.plot(Figure().subplots()).ax_.get_title()


def test_the_balance_plot_keeps_the_worst_after_weighting_and_says_what_it_leaves_out(ax):
    rng = np.random.default_rng(1)
    missed, chance = rng.normal(size=len(Y)), expit(1.5 * X[:, 0])
    treated = rng.random(len(Y)) < expit(1.5 * X[:, 0] + 0.4 * missed)
    wide = np.c_[X[:, :1] + 0.1 * rng.normal(size=(len(Y), 30)), missed]
    effect = AverageTreatmentEffect().fit_from_nuisances(
        Nuisances(chance, (0 * Y,) * 2), treated, Y
    )
    shown = sktmle.BalanceDisplay.from_estimator(effect, wide, ax=ax).data
    assert shown.index[0] == "x30" and shown["before"].idxmin() == "x30"
    assert ax.get_title() == "The 20 largest of 31 differences"


def test_displays_with_their_own_ticks_can_be_pickled():
    rare = linear(AverageTreatmentEffect, contrast="lift").fit(X, X[:, 0] + Y / 9 > 2, Y + 10)
    spend = np.where(X[:, 2] > 1, np.exp(Y), 0)
    quantile = QuantileTreatmentEffect(0.5, "linear", quantiles=0.95, cv=2).fit(X, T, spend)
    for draw in (
        rare.plot,
        partial(sktmle.OverlapDisplay.from_estimator, rare),
        partial(sktmle.DistributionDisplay.from_estimator, quantile),
    ):
        display = draw(ax=Figure().subplots())
        assert pickle.loads(pickle.dumps(display)).data.equals(display.data)
