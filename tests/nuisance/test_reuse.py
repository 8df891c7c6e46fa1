"""Predictions made elsewhere, and the reuse of a fit."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression

import sktmle
from sktmle import Nuisances
from tests.helpers import ESTIMATORS, MEAN, QUANTILE, REGRESSION, linear, simple_data

X, T, Y = simple_data(1000)
PROPENSITY = expit(0.5 * X[:, 0] - 0.3 * X[:, 2])
MEANS = X[:, 0], X[:, 0] + 1 + X[:, 1]


@pytest.mark.parametrize(
    ("source", "cls"), [(MEAN[1] if c in REGRESSION else QUANTILE[1], c) for c in ESTIMATORS]
)
def test_reuse_gives_what_a_new_fit_would(source, cls):
    folds = [(np.flatnonzero(np.arange(1000) % 2 != k), np.arange(k, 1000, 2)) for k in (0, 1)]
    options = {
        "cv": folds,
        "method": "aipw",
        **({"quantiles": [0.2, 0.7]} if cls in QUANTILE else {}),
    }
    reused = cls(**options)
    reused.fit_from_nuisances(linear(source, cv=folds).fit(X, T, Y).nuisances_, T, Y)
    np.testing.assert_allclose(reused.summary(), linear(cls, **options).fit(X, T, Y).summary())
    with pytest.raises(ValueError, match="no learners"):
        reused.score(X, T, Y)


def test_a_density_serves_for_a_mean():
    reused = MEAN[1]().fit_from_nuisances(linear(QUANTILE[1]).fit(X, T, Y).nuisances_, T, Y)
    assert reused.estimate_ == pytest.approx(linear(MEAN[1]).fit(X, T, Y).estimate_, abs=0.01)


def test_tables_of_cdfs_and_of_quantiles_agree():
    thresholds, levels = np.linspace(-9, 9, 400), np.linspace(0.001, 0.999, 400)
    laws = [stats.norm(mean[:, None]) for mean in MEANS]
    by_cdf = Nuisances(PROPENSITY, [law.cdf(thresholds) for law in laws], thresholds=thresholds)
    by_quantile = Nuisances(PROPENSITY, [law.ppf(levels) for law in laws], levels=levels)
    first, second = (QUANTILE[1]().fit_from_nuisances(n, T, Y) for n in (by_cdf, by_quantile))
    assert first.estimate_ == pytest.approx(second.estimate_, abs=0.005)
    assert abs(first.estimate_ - 1) < 3 * first.stderr_


@pytest.mark.parametrize("cls", ESTIMATORS)
def test_a_known_propensity(cls):
    fitted = cls(0.48, LinearRegression()).fit(X, T, Y)
    assert np.all(fitted.propensity_ == 0.48)
    assert fitted.predict_propensity(X[:2]) == pytest.approx(0.48)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Nuisances(PROPENSITY + 1, MEANS), "probabilities"),
        (lambda: Nuisances(PROPENSITY, (MEANS[0], MEANS[1][1:])), "999 rows"),
        (lambda: Nuisances(0.5, (None, None)), "a propensity for each row"),
        (lambda: Nuisances(PROPENSITY, (X, X)), "thresholds or levels"),
        (lambda: Nuisances(pd.Series(PROPENSITY)[::-1], pd.Series(MEANS[1])), "index"),
        (
            lambda: MEAN[0]().fit_from_nuisances(
                Nuisances(0.5, pd.Series(Y)[::-1]), pd.Series(T), Y
            ),
            "index",
        ),
        (
            lambda: MEAN[1]().fit_from_nuisances(linear(MEAN[1]).fit(X, T, Y).nuisances_, 1 - T, Y),
            "another T",
        ),
        (lambda: Nuisances(PROPENSITY, expit(X), thresholds=[1, 2, 3]), "decreases"),
        (lambda: Nuisances(PROPENSITY, X, levels=[0.5, 0.2, 0.7]), "increasing"),
        (
            lambda: QUANTILE[1]().fit_from_nuisances(Nuisances(PROPENSITY, MEANS), T, Y),
            "hold means",
        ),
        (
            lambda: MEAN[1]().fit_from_nuisances(Nuisances(PROPENSITY, MEANS[1]), T, Y),
            "control arm",
        ),
        (
            lambda: MEAN[1]().fit_from_nuisances(Nuisances(PROPENSITY, MEANS), T[1:], Y[1:]),
            "999 rows",
        ),
        (
            lambda: MEAN[1]().fit_from_nuisances(
                Nuisances(PROPENSITY, MEANS), T, np.r_[np.nan, Y[1:]]
            ),
            "observation",
        ),
        (
            lambda: MEAN[1](method="ctmle").fit_from_nuisances(Nuisances(PROPENSITY, MEANS), T, Y),
            "needs X",
        ),
        (
            lambda: MEAN[1](n_bootstrap=9).fit_from_nuisances(Nuisances(PROPENSITY, MEANS), T, Y),
            "n_bootstrap",
        ),
    ],
)
def test_bad_nuisances(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_refit_leaves_nothing_stale():
    estimator = linear(MEAN[1], method="ctmle").fit(X, T, Y)
    assert not hasattr(estimator.set_params(method="tmle").fit(X, T, Y), "selection_path_")
    with pytest.raises(ValueError, match="rows"):
        estimator.fit(X, T, Y[1:])
    with pytest.raises(NotFittedError):
        estimator.summary()
    assert set(vars(estimator)) == set(vars(sktmle.AverageTreatmentEffect()))


def clustered_and_weighted():
    X, T, Y = simple_data(600)
    rng, groups = np.random.default_rng(0), np.arange(600) // 6
    design = {"groups": groups, "sample_weight": np.where(X[:, 1] > 0, 1, 4.0)}
    return X, T, Y + 2 * T * rng.normal(size=100)[groups], design


@pytest.mark.parametrize("route", ["as they are", "pickled", "rebuilt", "made elsewhere"])
def test_nuisances_carry_their_clusters_and_weights(route):
    X, T, Y, design = clustered_and_weighted()
    first = linear(sktmle.AverageTreatmentEffect).fit(X, T, Y, **design)
    [own] = first.nuisances_
    if route == "pickled":
        own = pickle.loads(pickle.dumps(own))
    elif route == "rebuilt":
        own = sktmle.Nuisances(own.propensity, own.outcome, provenance=own.provenance)
    elif route == "made elsewhere":
        outside = sktmle.Nuisances(own.propensity, own.outcome)
        [own] = (
            sktmle.AverageTreatmentEffect().fit_from_nuisances(outside, T, Y, **design).nuisances_
        )
    again = sktmle.AverageTreatmentEffect().fit_from_nuisances(own, T, Y)
    np.testing.assert_allclose(again.summary(), first.summary())
    assert first.stderr_[0] > 1.3 * first.stderr_steps_["influence"].item()


def test_clusters_and_weights_that_are_passed_take_the_place_of_those_carried():
    X, T, Y, design = clustered_and_weighted()
    [own] = linear(sktmle.AverageTreatmentEffect).fit(X, T, Y, **design).nuisances_
    effect, outside = sktmle.AverageTreatmentEffect(), sktmle.Nuisances(own.propensity, own.outcome)
    wanted = effect.fit_from_nuisances(outside, T, Y, groups=design["groups"]).summary()
    found = effect.fit_from_nuisances(own, T, Y, sample_weight=np.ones(600)).summary()
    np.testing.assert_allclose(found, wanted)


@pytest.mark.parametrize("propensity", [0.5, np.repeat([0.45, 0.55], 150)])
def test_a_propensity_is_known_only_if_the_user_says_so(propensity):
    X, T, Y = simple_data()
    for known in (False, True):
        nuisances = sktmle.Nuisances(propensity, [X[:, 0]] * 2, known=known)
        effect = sktmle.AverageTreatmentEffect().fit_from_nuisances(nuisances, T, Y)
        again = sktmle.AverageTreatmentEffect().fit_from_nuisances(effect.nuisances_, T, Y)
        for page in (" ".join(str(one.report()).split()) for one in (effect, again)):
            assert ("known propensity" in page) is known
            assert ("common cause" in page) is not known
    with pytest.raises(ValueError, match="known must be one of"):
        sktmle.Nuisances(propensity, [X[:, 0]] * 2, known="yes")
