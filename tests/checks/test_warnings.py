"""Poor overlap and mismatched data are put into words, and sound data raise no alarm."""

import re
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse
from scipy.special import expit
from sklearn.linear_model import Lasso, LinearRegression, LogisticRegression

import sktmle
from sktmle import AverageTreatmentEffect, DataWarning, Nuisances, PositivityWarning
from tests.helpers import EFFECTS, ESTIMATORS, MEAN, QUANTILE, linear, simple_data

X, T, Y = simple_data(1500)
TABLE = pd.DataFrame(
    {
        "age": np.round(50 + 10 * X[:, 1]),
        "income": np.r_[999_999_999, np.exp(X[1:, 0])],
        "region": np.array(["north", "south", "west"])[np.arange(1500) % 3],
        "joined": pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(1500) % 700, "D"),
        "score": np.where(np.arange(1500) % 5, X[:, 2], np.nan),
        "member": np.arange(1500) % 11 // 8,
    }
)


def overlap_warning(cls, propensity, X=TABLE, **options):
    treated = np.random.default_rng(0).binomial(1, propensity)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        cls(**options).fit_from_nuisances(Nuisances(propensity, (0 * Y, 0 * Y)), treated, Y, X=X)
    return " ".join(str(w.message) for w in caught if w.category is PositivityWarning)


@pytest.mark.parametrize(
    ("barred", "rule"),
    [
        (TABLE.age >= 61, "age > 60"),
        (TABLE.age < 40, "age <= 39"),
        (TABLE.income < 0.3, "income <= 0.3"),
        (TABLE.region == "west", "region == 'west'"),
        (TABLE.joined < "2020-06-01", "joined <= 2020-05-31"),
        (TABLE.score.isna(), "score missing"),
        (TABLE.member == 1, "member == 1"),
        ((TABLE.age <= 50) & (TABLE.region == "north"), "region == 'north' and age <= 50"),
        ((TABLE.age > 60) | (TABLE.region == "west"), "age > 60, or with region == 'west'"),
    ],
)
@pytest.mark.parametrize("clip", ["auto", 0])
def test_the_warning_names_the_rows_that_lack_overlap(barred, rule, clip):
    message = overlap_warning(MEAN[1], np.where(barred, 1e-4, 0.4), propensity_clip=clip)
    assert f"{barred.mean():.1%} of all rows" in message
    assert f"They are mostly the rows with {rule}. " in message


def test_the_warning_says_what_can_still_be_answered():
    old, young = TABLE.age > 60, TABLE.age < 40
    never, always = np.where(old, 0, 0.5), np.where(young, 1, 0.5)
    assert "effect on the treated" in overlap_warning(MEAN[1], never)
    assert "effect on the untreated" in overlap_warning(MEAN[1], always)
    assert "among the other rows" in overlap_warning(MEAN[1], np.where(old, 0, always))
    assert not overlap_warning(MEAN[2], never)
    assert re.search("of the treated.*age <=.*the other rows", overlap_warning(MEAN[2], always))


@pytest.mark.parametrize("table", [None, X[:, [0]], sparse.csr_array(X[:, [0]])])
def test_rows_that_x_cannot_describe_are_given_by_position(table):
    message = overlap_warning(MEAN[1], np.where(np.arange(1500) % 4 == 1, 0, 0.5), X=table)
    assert "positions [1, 5, 9]" in message


@pytest.mark.parametrize("cls", ESTIMATORS)
def test_a_sample_ratio_mismatch(cls):
    with pytest.warns(DataWarning, match=r"Sample-ratio mismatch.* 0\.6 .* 0\.48"):
        fitted = cls(0.6, LinearRegression(), random_state=0).fit(X, T, Y)
    concerns = " ".join(fitted.diagnostics().concerns)
    assert "Sample-ratio" in concerns
    assert "propensity_learner" not in concerns


def test_a_mismatch_with_the_known_propensities_of_strata():
    with pytest.warns(DataWarning, match="should be 0.65"):
        MEAN[1]().fit_from_nuisances(Nuisances(np.tile([0.6, 0.7], 750), (0 * Y, 0 * Y)), T, Y)


def test_a_high_bound_is_not_blamed_on_the_data():
    message = overlap_warning(MEAN[1], np.full(1500, 0.1), propensity_clip=0.15)
    assert message.startswith("100.0% of rows were clipped at propensity_clip=0.15")


def test_unequal_randomised_clusters_are_no_mismatch():
    groups = np.arange(1500) ** 3 // 170_000_000
    known, treated = Nuisances(0.5, (0 * Y, 0 * Y)), (groups + (np.arange(1500) % 50 == 0)) % 2
    with pytest.warns(DataWarning):
        AverageTreatmentEffect().fit_from_nuisances(known, treated, Y)
    AverageTreatmentEffect().fit_from_nuisances(known, treated, Y, groups=groups)


@pytest.mark.parametrize("cls", ESTIMATORS)
@pytest.mark.parametrize("other", [Y > 0, 1000 * Y, Y[::-1], np.where(T, Y + 1e-3, Y)])
def test_nuisances_of_another_outcome_are_refused(cls, other):
    nuisances = linear(cls, cv=2).fit(X, T, Y).nuisances_
    with pytest.raises(ValueError, match="another Y"):
        cls().fit_from_nuisances(nuisances, T, other)
    for same in (pd.Series(Y.astype(np.float32)), Y.round(6)):
        cls().fit_from_nuisances(nuisances, T, same)


@pytest.mark.parametrize("cls", [MEAN[1], QUANTILE[1]])
def test_outside_predictions_on_another_scale_are_called_out(cls):
    [own] = linear(cls, cv=2).fit(X, T, 1000 * Y).nuisances_
    with pytest.warns(sktmle.InferenceWarning, match="made for this Y"):
        cls().fit_from_nuisances(Nuisances(own.propensity, own.outcome), T, Y > 0)


@pytest.mark.parametrize(
    "other",
    [
        TABLE.sample(frac=1, random_state=0),
        TABLE.sort_values("age"),
        TABLE.iloc[np.roll(np.arange(1500), 1)],
    ],
)
def test_a_reordered_x_is_refused(other):
    fitted = MEAN[1]("fast", "fast", cv=2, random_state=0).fit(TABLE, T, Y)
    with pytest.warns(DataWarning, match="another order"):
        MEAN[1]().fit_from_nuisances(fitted.nuisances_, T, Y, X=other)
    for call in (
        lambda: fitted.diagnostics(other),
        lambda: fitted.clipping_path(X=other),
        lambda: fitted.positivity_bias(other),
    ):
        with pytest.raises(ValueError, match="another order"):
            call()


@pytest.mark.parametrize(
    "same", [X.astype(np.float32), 3 * X + 1, X.tolist(), sparse.csr_array(X), pl.DataFrame(X)]
)
def test_the_same_rows_in_another_form_are_taken(same):
    fitted = linear(MEAN[1], cv=2).fit(X, T, Y)
    np.testing.assert_allclose(
        fitted.diagnostics(same).balance, fitted.diagnostics(X).balance, atol=1e-5
    )


@pytest.mark.parametrize("cls", EFFECTS)
def test_false_alarms_are_rare(cls):
    """Many columns, a constant effect, and an outcome with ties."""
    alarms = 0
    for seed in range(15):
        rng = np.random.default_rng(seed)
        x, groups = rng.normal(size=(600, 20)), np.arange(600) // 6
        x[:, 10:] += rng.normal(size=(100, 10))[groups]
        treated = rng.integers(2, size=100)[groups]
        y = np.round(treated + x[:, 0] + rng.normal(size=600))
        fitted = cls(0.5, LinearRegression(), random_state=0).fit(x, treated, y, groups=groups)
        alarms += bool(fitted.diagnostics(x).concerns)
    assert alarms <= 1


def test_a_variance_of_heavy_tailed_effects_warns_even_where_the_mean_does_not():
    x, treated, _ = simple_data(5000)
    y = np.exp(0.9 * np.random.default_rng(3).normal(size=5000))
    known = Nuisances(np.full(5000, treated.mean()), (1.5 + 0 * y, 1.5 + 0.01 * x[:, 1] ** 3))
    MEAN[1]().fit_from_nuisances(known, treated, y)
    with pytest.warns(sktmle.InfluenceWarning):
        sktmle.TreatmentEffectVariance().fit_from_nuisances(known, treated, y)


def test_a_constant_effect_raises_no_concern_about_its_variance():
    for seed in range(6):
        x, treated, _ = simple_data(600, seed)
        y = treated + 2 * x[:, 0] + np.random.default_rng([seed, 1]).normal(size=600)
        fitted = sktmle.TreatmentEffectVariance("fast", "fast", random_state=0).fit(x, treated, y)
        assert fitted.diagnostics().concerns == []


@pytest.mark.parametrize("masses", [[], [0.0, 3.0]])
@pytest.mark.parametrize("holder", ["density", "stack", "effect", "effect's stack"])
def test_which_point_masses_score_best_does_not_depend_on_the_unit(masses, holder):
    y = np.where(np.arange(1500) % 100, np.maximum(Y, 0), 3)

    def score(point_masses, unit):
        model = sktmle.LocationScaleDensity(point_masses=point_masses)
        if "stack" in holder:
            members = [("only", sktmle.LocationScaleDensity())]
            model = sktmle.SuperLearnerDensity(members, point_masses=point_masses, random_state=0)
        if "effect" not in holder:
            return model.fit(X, unit * y).score(X, unit * y)
        effect = QUANTILE[1](LogisticRegression(), model, cv=2, random_state=0)
        return effect.fit(X, T, unit * y).score(X, T, unit * y)

    gaps = [
        score([unit * m for m in masses], unit) - score("auto", unit) for unit in (2**-20, 2**20)
    ]
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-6)


def test_the_score_tells_models_of_rare_events_apart():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200_000, 1))
    treated, y = rng.integers(2, size=200_000), rng.binomial(1, expit(x[:, 0] - 9.5))
    models = LogisticRegression(C=1e4, tol=1e-10), LogisticRegression(C=1e-9, tol=1e-10)
    right, flat = (MEAN[1](0.5, m, cross_fit=False) for m in models)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        gain = right.fit(x, treated, y).score(x, treated, y) - flat.fit(x, treated, y).score(
            x, treated, y
        )
    assert gain > 0.2 * y.mean()  # in theory, half a nat for each event


def levels_warning(chances, **options):
    drawn = np.random.default_rng(0).random((1500, 1))
    levels = np.sum(drawn > chances.cumsum(axis=1)[:, :-1], axis=1)
    nuisances = Nuisances(chances, [0 * Y] * chances.shape[1])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        AverageTreatmentEffect(control_label=0, **options).fit_from_nuisances(nuisances, levels, Y)
    return " ".join(str(w.message) for w in caught if w.category is PositivityWarning)


def test_only_a_population_that_mends_the_overlap_is_offered():
    halves = np.repeat([[0.5, 0.5, 0, 0], [0, 0, 0.5, 0.5]], 750, axis=0)
    message = levels_warning(halves)
    assert "population=" not in message and "compare fewer levels" in message
    nine = np.r_[np.full((960, 9), 1 / 9), np.eye(9).repeat(60, axis=0)]
    message = levels_warning(nine)
    assert len(message) < 500
    offered = re.findall("'(trimmed|overlap)'", message)
    assert offered and not any(levels_warning(nine, population=name) for name in offered)
    never = np.where(TABLE.age > 60, 0, 0.5)
    assert "drop these" in overlap_warning(sktmle.TreatmentEffectVariance, never)


@pytest.mark.parametrize("is_density", [False, True])
def test_a_pooled_model_that_ignores_the_treatment(is_density):
    cls = sktmle.QuantileTreatmentEffect if is_density else AverageTreatmentEffect
    learner = sktmle.LocationScaleDensity(Lasso(0.6)) if is_density else Lasso(0.6)
    effect = linear(cls, learners=(LogisticRegression(), learner), pool_arms=True, cv=2)
    with pytest.warns(sktmle.LearnerWarning, match="ignores whether T is 0 or 1"):
        effect.fit(X, T, Y)
    effect.fit(X, T, Y + 9 * T)
