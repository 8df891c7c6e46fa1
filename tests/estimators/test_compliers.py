"""The effect among compliers, against DoubleML, a numerical derivative and known truths."""

import json
import pickle
from itertools import product

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit, ndtr, ndtri
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sktmle
from sktmle import ComplierEffect
from tests.estimators.test_survival import Untouchable
from tests.helpers import DATA, table
from tests.targeting.test_influence import derivative


def offers(n=1200, always=0.1, complying=0.5, seed=0):
    """The compliers gain 1 + X1. Those who always take T gain more, and are better off anyway."""
    rng = np.random.default_rng(seed)
    X, keen = rng.normal(size=(n, 3)), rng.normal(size=n)
    offer, rank = rng.binomial(1, expit(0.6 * X[:, 0])), ndtr(0.6 * X[:, 2] + 0.8 * keen)
    used = 1 * ((rank > 1 - always) | (rank > 1 - always - complying) & (offer == 1))
    Y = X[:, 0] + keen + used * (1 + X[:, 1] + (rank > 1 - always)) + rng.normal(size=n)
    return X, used, Y, offer


X, T, Y, Z = offers()


def quick(**options):
    learners = LogisticRegression(), LinearRegression(), LogisticRegression()
    return ComplierEffect(*learners, cv=3, random_state=0).set_params(**options)


@pytest.fixture(scope="module")
def fit():
    return quick().fit(X, T, Y, instrument=Z)


@pytest.mark.parametrize("name", ["two_sided", "one_sided", "weak"])
def test_it_gives_doublemls_values(name):
    data, case = table(f"iv_{name}"), json.loads((DATA / "iivm.json").read_text())[name]
    given = sktmle.Nuisances(data["e"], [data["q0"], data["q1"]], uptake=[data["p0"], data["p1"]])
    effect, n = ComplierEffect(method="aipw", propensity_clip=0), len(data)
    effect.fit_from_nuisances(given, data["T"], data["Y"], instrument=data["Z"])
    both = sktmle.Estimates.join({"ratio": effect, "parts": effect.parts()})
    errors = [effect.stderr_steps_["influence"], effect.parts().stderr_steps_["influence"]]
    assert_allclose(both.estimate_, [case[k] for k in ("estimate", "itt", "share")], atol=1e-8)
    theirs = [case[k] for k in ("stderr", "itt_stderr", "share_stderr")]
    assert_allclose(np.concatenate(errors) * np.sqrt((n - 1) / n), theirs, atol=1e-8)
    for level, parts in case["robust_set"].items():
        z = ndtri((1 + float(level)) / 2)
        [ours] = effect.conf_int(2 * ndtr(z / np.sqrt(1 - z**2 / n)) - 1)
        if None in parts[0]:  # the whole line, or two rays, which only the whole line holds
            assert ours.tolist() == [-np.inf, np.inf]
        else:  # intervals are tabulated at critical values 0.01 apart, and have allowances
            assert_allclose(
                1 / (ours - case["estimate"]),
                1 / np.subtract(*parts, case["estimate"]),
                rtol=0.05,
                atol=0.01,
            )


@pytest.mark.filterwarnings("ignore::sktmle.SktmleWarning")
def test_the_influence_function_is_the_derivative():
    x, z, t, y = np.array(list(product(range(3), range(2), range(2), (0.0, 1.0, 3.0)))).T
    x, z = x.astype(int), z.astype(int)
    law = np.random.default_rng(0).dirichlet(np.full(len(x), 5)) * (1 + 2 * (t == z))
    law /= law.sum()

    def means(law, values):
        return [
            np.bincount(x, law * values * (z == k)) / np.bincount(x, law * (z == k)) for k in (0, 1)
        ]

    def ratio(law):
        offer, share = (np.bincount(x, law) @ np.diff(means(law, v), axis=0)[0] for v in (y, t))
        return np.array([offer / share])

    chance = np.bincount(x, law * z) / np.bincount(x, law)
    outcome, uptake = ([own[x] for own in means(law, values)] for values in (y, t))
    effect = ComplierEffect(propensity_clip=0).fit_from_nuisances(
        sktmle.Nuisances(chance[x], outcome, uptake=uptake), t, y, instrument=z, sample_weight=law
    )
    [[value]] = effect._with_values()._values
    assert_allclose(effect.estimate_, ratio(law))
    assert_allclose(value.influence / (len(x) * law), derivative(ratio, law)[:, 0], atol=1e-5)


@pytest.mark.parametrize("always", [0, 0.1])
@pytest.mark.parametrize("preset", ["linear", "fast"])
def test_a_preset_quietly_finds_the_truth(preset, always):
    x, used, y, offer = offers(4000, always)
    effect = ComplierEffect("linear", preset, cv=2, random_state=0)
    row = effect.fit(x, used, y, instrument=offer).summary().loc["complier_effect"]
    assert abs(row["estimate"] - 1) < 2.5 * row["stderr"] < 0.3
    assert row["estimate"] == pytest.approx(row["offer_effect"] / row["complier_share"])
    assert row["complier_share"] == pytest.approx(0.5, abs=0.04)
    assert (effect.arm_estimates_[0, 1] == 0) == (always == 0) and not effect.diagnostics(
        x
    ).concerns


def test_with_no_covariates_it_is_walds_ratio_and_with_full_compliance_the_average_effect():
    wald = np.cov(Y, Z)[0, 1] / np.cov(T, Z)[0, 1]
    assert_allclose(ComplierEffect().fit(None, T, Y, instrument=Z).estimate_, wald)
    average = sktmle.AverageTreatmentEffect().fit(None, Z, Y)
    assert_allclose(ComplierEffect().fit(None, Z, Y, instrument=Z).stderr_, average.stderr_)


def test_an_instrument_that_moves_nobody_gives_no_bounds_anywhere():
    x, used, y, offer = offers(always=0.3, complying=0)
    with pytest.warns(sktmle.InferenceWarning, match="instrument is so weak"):
        effect = quick().fit(x, used, y, instrument=offer)
    assert effect.conf_int().tolist() == [[-np.inf, np.inf]]
    assert_allclose(effect.summary()["p_value"], effect.parts().summary()["p_value"].iloc[0], 0.05)
    assert "unbounded" in str(effect.report()) and "unbounded" in str(effect.report(adjust="holm"))


def test_several_outcomes_share_the_uptake(fit):
    both = quick().fit(X, T, pd.DataFrame({"y": Y, "twice": 2 * Y}), instrument=Z)
    assert_allclose(both.estimate_, fit.estimate_ * [1, 2])
    assert_allclose(both.parts().estimate_[[1, 3]], fit.summary()["complier_share"].iloc[0])
    assert "compliers" in str(both.report()) and both.estimators_["y"].conf_int().shape == (1, 2)
    assert both.score(X, T, pd.DataFrame({"y": Y, "twice": 2 * Y}), instrument=Z) < 0
    with pytest.warns(sktmle.InferenceWarning, match="does not support missing outcomes"):
        quick().fit(X, T, pd.DataFrame({"y": Y, "gaps": np.where(T, Y, np.nan)}), instrument=Z)


def test_subgroups_have_their_own_effects_and_shares(fit):
    by_effect, by_share = (fit.subgroups(X[:, j] > 0).summary() for j in (1, 2))
    assert np.all(np.abs(by_effect["estimate"] - [0.2, 1.8]) < 3 * by_effect["stderr"])
    assert np.diff(by_share["complier_share"])[0] > 0.1


def test_weights_clusters_repeats_and_the_bootstrap(fit):
    counts = np.random.default_rng(0).integers(3, size=len(Y))
    rows = np.repeat(np.arange(len(Y)), counts)
    weighted = quick().fit(None, T, Y, instrument=Z, sample_weight=counts)
    copied = quick().fit(None, T[rows], Y[rows], instrument=Z[rows], groups=rows)
    assert_allclose(weighted.conf_int(), copied.conf_int(), rtol=0.02)
    for options in ({"n_repeats": 2}, {"n_bootstrap": 15, "cv": 2}):
        other = quick(**options).fit(X, T, Y, instrument=Z)
        assert_allclose(other.conf_int(), fit.conf_int(), atol=fit.stderr_[0])
        assert_allclose(other.parts().stderr_, fit.parts().stderr_, rtol=0.5)


def test_labels_reuse_pickles_and_the_report(fit):
    used = pd.Series(np.where(T, "yes", "no"), name="used")
    named = quick(treated_label="yes").fit(X, used, Y, instrument=pd.Series(Z == 1, name="mail"))
    assert_array_equal(pickle.loads(pickle.dumps(named)).conf_int(), fit.conf_int())
    assert named.score(X, used, Y, instrument=Z) == fit.score(X, T, Y, instrument=Z)
    page = str(named.report(X, n_refits=1))
    assert "whose used follows mail" in page and "share of compliers" in page
    again = ComplierEffect().fit_from_nuisances(fit.nuisances_, T, Y, instrument=Z)
    assert_array_equal(again.conf_int(), fit.conf_int())
    offer = sktmle.AverageTreatmentEffect().fit_from_nuisances(fit.nuisances_, Z, Y)
    assert_allclose(offer.estimate_, fit.parts().estimate_[0])
    with pytest.raises(ValueError, match="another T"):
        again.fit_from_nuisances(fit.nuisances_, 1 - T, Y, instrument=Z)
    with pytest.raises(ValueError, match="no uptake"):
        again.fit_from_nuisances(offer.nuisances_, T, Y, instrument=Z)


def test_a_search_routes_the_instrument_and_scores_the_uptake():
    grid = {"compliereffect__uptake_learner": [DummyClassifier(), LogisticRegression()]}
    with sklearn.config_context(enable_metadata_routing=True):
        search = GridSearchCV(make_pipeline(StandardScaler(), quick()), grid, cv=2)
        assert search.fit(X, T, Y=Y, instrument=Z).best_index_ == 1


REFUSED = {
    "needs instrument=": ({}, {"instrument": None}),
    "instrument must be 1 or True": ({}, {"instrument": Z + T}),
    "with rows of each": ({}, {"instrument": 0 * Z}),
    "T must say whether a row took": ({}, {"T": T + Z}),
    "missing outcomes": ({}, {"Y": np.where(T, Y, np.nan)}),
    "not defined for ComplierEffect": ({"method": "ipw"}, {}),
    "uptake_learner must be": ({"uptake_learner": 0.5}, {}),
}


@pytest.mark.parametrize("words", REFUSED)
def test_what_is_wrong_is_named_before_any_learner_runs(words):
    options, changes = REFUSED[words]
    with pytest.raises(ValueError, match=words):
        effect = quick(propensity_learner=Untouchable(), **options)
        effect.fit(**{"X": X, "T": T, "Y": Y, "instrument": Z} | changes)


@pytest.mark.filterwarnings("ignore::sktmle.InferenceWarning")
def test_what_needs_arms_of_t_is_refused_and_t_among_the_columns_is_noticed(fit):
    with pytest.raises(ValueError, match="parts"):
        fit.arms()
    for tool in (sktmle.sensitivity.e_value, sktmle.heterogeneity.rule_value):
        with pytest.raises(ValueError, match=r"not for ComplierEffect\.$"):
            tool(fit)
    with pytest.raises(ValueError, match="with an instrument"):
        fit.positivity_bias(X)
    with pytest.warns(sktmle.SktmleWarning, match="'x3' of X is a copy or a near-copy of T"):
        quick().fit(np.c_[X, T], T, Y, instrument=Z)


def test_a_reversed_instrument_and_an_amount_are_named():
    rng = np.random.default_rng(0)
    offer, keen = rng.random(500) < 0.5, rng.normal(size=500)
    used, effect = offer & (keen > 0), sktmle.ComplierEffect(0.5)
    wanted = effect.fit(None, used, used + keen, instrument=offer).estimate_
    with pytest.warns(sktmle.DataWarning, match="mark those with no offer"):
        assert effect.fit(None, used, used + keen, instrument=~offer).estimate_ == pytest.approx(
            wanted
        )
    with pytest.raises(ValueError, match="Split an amount in two"):
        effect.fit(None, keen, keen, instrument=offer)
