"""Each method, against known truths and its own definition."""

from copy import copy
from functools import cache

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.tree import DecisionTreeClassifier

import sktmle
from sktmle import AverageTreatmentEffect, MissingOutcomeMean, Nuisances, TreatmentEffectVariance
from sktmle.datasets import make_gruber, make_kang_schafer, make_levy, make_spend
from sktmle.methods import TMLE, CollaborativeTMLE, EmpiricalEfficiency, EnhancedTMLE
from sktmle.methods._base import ForEveryone
from sktmle.methods._names import _BY_NAME
from tests.helpers import MEAN, QUANTILE, confounded, glm, linear, on, simple_data

pytestmark = pytest.mark.filterwarnings(
    "ignore::sktmle.InferenceWarning", "ignore::sktmle.InfluenceWarning"
)
X, T, Y = simple_data(4000)
SPEND = make_spend(20_000, 7, random_state=0)
LEVELS = [0.25, 0.5, 0.75]


def names(steps):
    return [name for name, method in _BY_NAME.items() if steps <= method._steps]


@cache
def on_spend(cls):
    density = sktmle.LocationScaleDensity(outcome_transform="log")
    return cls(glm(), density, quantiles=LEVELS, cv=2, random_state=0).fit(
        SPEND.Z, SPEND.T, SPEND.Y
    )


@pytest.mark.parametrize("cls", QUANTILE)
@pytest.mark.parametrize("method", names({"quantile"}))
def test_quantile_methods_find_the_truth(cls, method):
    fitted = copy(on_spend(cls))
    error = fitted.stderr_
    fitted.set_params(method=method).fit_from_nuisances(fitted.nuisances_, SPEND.T, SPEND.Y)
    truth = SPEND.truth.quantile_effects(LEVELS, "OnTreated" in cls.__name__)
    truth = SPEND.truth.quantiles(LEVELS) if cls is QUANTILE[0] else truth
    assert np.all(np.abs(fitted.estimate_ - truth) < 4 * np.fmax(error, fitted.stderr_))
    assert fitted.converged_


@pytest.mark.parametrize("cls", [QUANTILE[1], MEAN[1]])
@pytest.mark.parametrize("method", ["tmle", TMLE(), TMLE("weighted"), "aipw"])
@pytest.mark.parametrize("right", ["propensity", "outcome"])
@confounded
def test_double_robustness(cls, method, right):
    learners = (
        (glm(), DummyRegressor())
        if right == "propensity"
        else (DummyClassifier(), LinearRegression())
    )
    fitted = linear(cls, learners=learners, method=method).fit(X, T, Y)
    naive = linear(cls, learners=(DummyClassifier(), DummyRegressor()), method=method).fit(X, T, Y)
    assert abs(fitted.estimate_ - 1) < 0.15 < 0.3 < abs(naive.estimate_ - 1)
    assert abs(fitted.influence_.mean()) < 0.1 * fitted.stderr_


@pytest.mark.parametrize("pooled", [False, True])
def test_adjusting_for_the_propensity_repairs_a_blind_density(pooled):
    data = X[:, [0, 1]], T, Y
    blind = sktmle.QuantileTreatmentEffect(
        glm(), on([1], LinearRegression()), method="plugin", random_state=0
    )
    assert abs(blind.fit(*data).estimate_ - 1) > 0.3
    blind.set_params(adjust_for_propensity=True, pool_arms=pooled)
    assert abs(blind.fit(*data).estimate_ - 1) < 0.15
    assert np.isfinite(blind.score(*data))


@pytest.mark.parametrize(
    ("cls", "method"),
    [
        (c, m)
        for c in MEAN
        for m in names({"regression"})
        if m != "unadjusted" and (c is not MEAN[2] or not isinstance(_BY_NAME[m], ForEveryone))
    ],
)
@pytest.mark.parametrize("weighted", [False, True])
def test_mean_methods_find_the_truth(cls, method, weighted):
    objects = {"enhanced": EnhancedTMLE, "empirical_efficiency": EmpiricalEfficiency}
    method = objects[method](LinearRegression()) if method in objects else method
    chance = expit(X[:, 1]) if weighted else np.ones(len(Y))
    kept = np.random.default_rng(1).random(len(Y)) < chance
    fitted = linear(cls, method=method, cv=2).fit(
        X[kept], T[kept], Y[kept], sample_weight=1 / chance[kept]
    )
    assert abs(fitted.estimate_ - 1) < (0.25 if weighted else 0.12)
    assert fitted.converged_
    assert method == "plugin" or 0.02 < fitted.stderr_ < 0.15


def test_weighting_methods_by_their_formulas():
    g, g0 = expit(X[:, 0] / 2), expit(-X[:, 0] / 2)
    wanted = {
        "ipw": np.mean(T * Y / g - (1 - T) * Y / g0),
        "hajek": np.average(Y, weights=T / g) - np.average(Y, weights=(1 - T) / g0),
        "unadjusted": Y[T == 1].mean() - Y[T == 0].mean(),
    }
    for method, value in wanted.items():
        fitted = AverageTreatmentEffect(method=method).fit_from_nuisances(
            Nuisances(g, (None, None)), T, Y
        )
        assert fitted.estimate_ == pytest.approx(value)
    assert fitted.estimate_ / fitted.stderr_ == pytest.approx(
        stats.ttest_ind(Y[T == 1], Y[T == 0], equal_var=False).statistic, rel=1e-3
    )


@pytest.mark.parametrize("method", ["wls", "prc", "bht", "cao", "tan_ols", "tan_wls", "tan_rv"])
def test_an_effect_is_two_missing_means(method):
    data = make_kang_schafer(500, random_state=0)
    options = {
        "learners": (glm(), LinearRegression()),
        "method": method,
        "cross_fit": False,
        "propensity_clip": 0.01,
    }
    Z, y = data.Z[:, :3], data.Y
    arms = [linear(MissingOutcomeMean, **options).fit(Z, a == data.T, y).estimate_ for a in (0, 1)]
    np.testing.assert_allclose(
        linear(AverageTreatmentEffect, **options).fit(Z, data.T, y).arm_estimates_, arms
    )


@pytest.mark.parametrize("method", ["bht", "cao"])
@confounded
def test_balanced_weights_absorb_a_shift_in_the_outcome_fit(method):
    """Both make their inverse weights sum to n, which plain AIPW does not."""

    def estimate(method, shift):
        nuisances = Nuisances(expit(X[:, 0]), X[:, 1] + shift)
        return (
            MissingOutcomeMean(glm(), method=method)
            .fit_from_nuisances(nuisances, T, Y, X=X)
            .estimate_
        )

    assert estimate(method, 50) == pytest.approx(estimate(method, 0), abs=1e-5)
    assert abs(estimate("aipw", 50) - estimate("aipw", 0)) > 0.1


@pytest.mark.parametrize("cls", MEAN[:2])
def test_the_enhanced_tmle_gains_what_its_competitor_knows(cls):
    data = make_gruber(3000, random_state=0)

    def fit(method):
        return cls(glm(), DummyRegressor(), method=method, random_state=0).fit(
            data.X, data.T, data.Y
        )

    plain, competitor, enhanced = map(
        fit, ["tmle", EmpiricalEfficiency("fast"), EnhancedTMLE("fast")]
    )
    assert enhanced.stderr_ < 1.02 * competitor.stderr_ < 0.97 * plain.stderr_
    assert list(enhanced.representations_.values()) == pytest.approx(
        [enhanced.estimate_[0]] * 4, abs=1e-6
    )


@pytest.mark.filterwarnings("ignore::sktmle.PositivityWarning")
@pytest.mark.parametrize("search", ["greedy", "preordered"])
def test_ctmle_takes_the_confounder_before_the_instrument(search):
    rng = np.random.default_rng(0)
    W = rng.normal(size=(2000, 3))
    A = rng.binomial(1, expit(3 * W[:, 0] + W[:, 1]))
    fitted = AverageTreatmentEffect(
        glm(), DummyRegressor(), method=CollaborativeTMLE(search), random_state=0
    )
    fitted.fit(W, A, A + 2 * W[:, 1] + rng.normal(size=2000))
    assert fitted.selected_covariates_[0] == "x1"
    assert abs(fitted.estimate_ - 1) < 2.5 * fitted.stderr_steps_["influence"].item() < 0.5


def test_ctmle_offers_a_super_learners_propensity_at_several_bounds():
    data = make_kang_schafer(500, random_state=0)
    fitted = MissingOutcomeMean("fast", "fast", method="ctmle", random_state=0).fit(
        data.X, data.T, data.Y
    )
    assert {"x3", "propensity clipped at 0", "propensity clipped at 0.05"} <= set(
        fitted.selection_path_["added"]
    )


class MustNotRun(LogisticRegression):
    def fit(self, X, y, sample_weight=None):
        raise SystemExit


@pytest.mark.parametrize(
    ("cls", "options", "message"),
    [
        (QUANTILE[1], {"method": "ctmle"}, r"not defined.*\['tmle', 'aipw', 'one_step'"),
        (QUANTILE[1], {"method": TMLE(submodel="linear")}, "for means"),
        (MEAN[2], {"method": EnhancedTMLE()}, "not defined for AverageEffectOnTreated"),
        (MEAN[1], {"method": TMLE("wrong")}, "fluctuation"),
        (
            MEAN[1],
            {"method": "cao", "propensity_learner": DecisionTreeClassifier()},
            "'cao'.*DecisionTree",
        ),
        (
            MEAN[1],
            {"method": "wls", "outcome_learner": KNeighborsRegressor()},
            "'wls'.*sample_weight",
        ),
        (MEAN[1], {"method": EnhancedTMLE(KNeighborsRegressor())}, "sample_weight"),
        (MEAN[1], {"method": "ctmle", "contrast": "ratio"}, "difference alone"),
        (MEAN[1], {"method": CollaborativeTMLE(order=[0])}, "preordered"),
        (MEAN[1], {"contrast": "ratio"}, "0 or more"),
        (TreatmentEffectVariance, {"method": TMLE("weighted")}, "only the logistic"),
    ],
)
def test_refusals_come_before_any_learner_runs(cls, options, message):
    with pytest.raises(ValueError, match=message):
        cls(MustNotRun()).set_params(**options).fit(X, T, Y)


@pytest.mark.parametrize(
    "method", ["ctmle", "enhanced", "empirical_efficiency", "bht", "cao", "tan_rv"]
)
def test_methods_that_cannot_take_missing_outcomes_say_so(method):
    with pytest.raises(ValueError, match=f"'{method}' cannot combine"):
        AverageTreatmentEffect(MustNotRun(), method=method).fit(X, T, np.r_[np.nan, Y[1:]])


@pytest.mark.parametrize("method", names({"variance"}))
def test_the_variance_is_on_the_outcomes_scale(method):
    fitted = linear(TreatmentEffectVariance, method=method).fit(X, T, 10 * Y)
    assert np.all(np.abs(fitted.estimate_ - [10, 100, 10]) < 3 * fitted.stderr_)
    assert fitted.summary().loc["vte", "p_value"] < 1e-10
    np.testing.assert_allclose(fitted.predict(X[:50]), 10 + 10 * X[:50, 1], atol=3)


@pytest.mark.parametrize("cross_fit", [True, False])
def test_a_constant_effect_is_seldom_rejected(cross_fit):
    """Nearest neighbours overfit, which is when a naive test fails."""
    rejections = []
    for seed in range(60):
        x, t, _ = simple_data(200, seed)
        y = t + x[:, 0] + np.random.default_rng([seed, 1]).normal(size=200)
        fitted = TreatmentEffectVariance(
            LogisticRegression(), KNeighborsRegressor(), random_state=seed
        )
        fitted.set_params(cross_fit=cross_fit)
        row = fitted.fit(x, t, y).summary().loc["vte"]
        rejections.append(row.p_value < 0.05)
        assert row.ci_lower == 0 or row.p_value < 0.05
    assert sum(rejections) <= 6


def test_the_bias_correction_is_for_presets_and_leaves_the_interval():
    data = make_levy(1000, random_state=0)
    corrected = TreatmentEffectVariance("fast", "fast", random_state=0).fit(data.X, data.T, data.Y)
    plain = TreatmentEffectVariance(correct_bias=False).fit_from_nuisances(
        corrected.nuisances_, data.T, data.Y
    )
    assert plain.estimate_[1] < corrected.estimate_[1] < 1.3 * plain.estimate_[1]
    np.testing.assert_array_equal(plain.conf_int(), corrected.conf_int())


def test_the_enhanced_tmle_converges_when_few_outcomes_are_missing():
    seen = np.random.default_rng(0).random(500) < expit(3.5 + X[:500, 0])
    fitted = linear(MissingOutcomeMean, method=EnhancedTMLE(LinearRegression())).fit(
        X[:500], seen, Y[:500]
    )
    assert fitted.converged_
    assert fitted.estimate_ == pytest.approx(Y[:500].mean(), abs=0.05)


@pytest.mark.filterwarnings("ignore::sktmle.DataWarning")
def test_firpo_ignores_the_scale_of_its_weights():
    half, quarter = (
        QUANTILE[0](p, DummyRegressor(), method="firpo").fit(X, T, Y).summary() for p in (0.5, 0.25)
    )
    np.testing.assert_allclose(half, quarter)


def test_the_treated_keep_their_sample_quantile_when_only_controls_are_missing():
    gappy = np.where((T == 0) & (X[:, 1] > 1), np.nan, Y)
    fitted = linear(QUANTILE[2], quantiles=0.9, missingness_learner=LogisticRegression(C=0.001))
    assert fitted.fit(X, T, gappy).arm_estimates_[1] == np.quantile(
        Y[T == 1], 0.9, method="inverted_cdf"
    )
