"""Treatments with more than two levels, and known propensities."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.special import softmax
from sklearn import config_context
from sklearn.base import clone
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sktmle
from sktmle import AverageTreatmentEffect, Nuisances
from sktmle.learners.engine._splits import thinned
from tests.helpers import COMPOSED, by_level, linear, on, simple_data, three_levels

X, T, Y = three_levels()
SORTED = ["letter", "none", "phone"]
CHANCES = softmax(np.c_[0.6 * X[:, 0], 0 * X[:, 0], -0.5 * X[:, 2]], axis=1)
everyone = pytest.mark.parametrize("cls", COMPOSED)
quietly = pytest.mark.filterwarnings("ignore::sktmle.SktmleWarning")


def result(fitted):
    return np.r_[fitted.estimate_, fitted.stderr_]


@everyone
def test_estimates_go_by_level_and_then_by_value(cls):
    fitted = by_level(cls).fit(X, T, Y)
    summary, arms = fitted.summary(), fitted.arm_estimates_
    assert summary.index.get_level_values("level").unique().tolist() == ["letter", "phone"]
    assert fitted.levels_.tolist() == SORTED
    np.testing.assert_allclose(fitted.estimate_, (arms[[0, 2]] - arms[1]).ravel())
    np.testing.assert_allclose(fitted.arms().estimate_, arms.ravel())
    assert fitted.propensity_.shape == fitted.predict_propensity(X).shape == (600, 3)
    assert np.all(np.diff(fitted.conf_int(simultaneous=True)) > np.diff(fitted.conf_int()))


@pytest.mark.parametrize("learners", ["linear", "pooled", "selecting", "fast"])
def test_the_effects_are_found(learners):
    X, T, Y = three_levels(3000)
    options = {
        "pooled": {"pool_arms": True},
        "selecting": {
            "pool_arms": True,
            "learners": (LogisticRegression(), on([1], LinearRegression())),
        },
        "fast": {"learners": ("fast", "fast")},
    }
    fitted = by_level(AverageTreatmentEffect, **options.get(learners, {})).fit(X, T, Y)
    assert np.all(np.abs(fitted.estimate_ - [1, 2]) < 3 * fitted.stderr_)
    assert np.all(fitted.stderr_ < 0.1)
    if learners in ("linear", "fast"):
        np.testing.assert_allclose(fitted.predict(np.array([[0, 1.0, 0]])), [[1, 3]], atol=0.2)


@everyone
def test_labels_and_containers_do_not_matter(cls):
    wanted, codes = result(by_level(cls).fit(X, T, Y)), np.searchsorted(SORTED, T)
    backwards = pd.Categorical(T, SORTED[::-1])
    for form in (list(T), pd.Series(backwards), pl.Series(T)):
        np.testing.assert_array_equal(result(by_level(cls).fit(X, form, Y)), wanted)
    np.testing.assert_array_equal(
        result(by_level(cls, control_label=5).fit(X, 5.0 * codes, Y)), wanted
    )


def test_another_control_needs_no_refit():
    first = by_level(AverageTreatmentEffect).fit(X, T, Y)
    second = AverageTreatmentEffect(control_label="letter").fit_from_nuisances(
        first.nuisances_, T, Y
    )
    letter, phone = first.estimate_
    np.testing.assert_allclose(second.estimate_, [-letter, phone - letter])


def test_two_levels_keep_their_shapes_under_control_label():
    X, T, Y = simple_data()
    named = linear(AverageTreatmentEffect, control_label="z").fit(X, np.where(T, "a", "z"), Y)
    pd.testing.assert_frame_equal(
        named.summary(), linear(AverageTreatmentEffect).fit(X, T, Y).summary()
    )
    assert named.levels_.tolist() == ["z", "a"]
    assert named.score(X[T == 0], ["z"] * np.sum(T == 0), Y[T == 0]) < 0


@pytest.mark.parametrize("is_own", [False, True])
def test_two_levels_can_change_places_with_no_refit(is_own):
    X, T, Y = simple_data()
    labels = np.where(T, "a", "z")
    first = AverageTreatmentEffect("fast", "fast", cv=2, control_label="z", random_state=0).fit(
        X, labels, Y
    )
    if not is_own:
        [own] = first.nuisances_
        first.fit_from_nuisances(Nuisances(own.propensity, own.outcome), labels, Y)
    second = AverageTreatmentEffect(control_label="a").fit_from_nuisances(
        first.nuisances_, labels, Y
    )
    np.testing.assert_allclose(second.conf_int(), -first.conf_int()[:, ::-1])


def test_folds_hold_every_level():
    folds = by_level(AverageTreatmentEffect).fit(X, T, Y).nuisances_[0].folds
    assert np.ptp(pd.crosstab(folds, T).to_numpy(), axis=0).max() <= 1


@quietly
def test_twenty_levels():
    rng = np.random.default_rng(0)
    X, T = rng.normal(size=(2000, 2)), rng.integers(20, size=2000)
    effect = AverageTreatmentEffect("fast", "fast", cv=2, control_label=0, random_state=0)
    effect.fit(X, T, T % 3 + X[:, 0] + rng.normal(size=2000) / 4)
    np.testing.assert_allclose(effect.estimate_, np.arange(1, 20) % 3, atol=0.15)


@pytest.mark.parametrize(
    ("options", "treatment", "message"),
    [
        ({"control_label": None}, T, "has 3.*set control_label"),
        ({"control_label": "nil"}, T, "control_label='nil' is not a value of T"),
        ({"treated_label": "none"}, T, "both 'none'"),
        ({"control_label": 0}, np.arange(600) % 21, "at most 20"),
        ({}, np.r_[["phnoe"], T[1:]], "at least 2 rows.*'phnoe': 1"),
        ({"population": "treated"}, T, "set treated_label"),
        ({"population": "some"}, T, "population must be one of"),
        ({"method": "ctmle"}, T, "'ctmle' is for two levels"),
        ({"method": "prc", "population": "controls"}, T, "'prc' is not defined.*a population"),
        ({"propensity_learner": 0.5}, T, "must be a dict"),
        ({"propensity_learner": {"none": 0.5, "phone": 0.5}}, T, "one entry for each level"),
        ({"propensity_learner": dict.fromkeys(SORTED, 0.5)}, T, "sums to 1.5"),
        ({"propensity_learner": {"letter": 0, "none": 0.5, "phone": 0.5}}, T, r"in \(0, 1\)"),
    ],
)
def test_refusals(options, treatment, message):
    with pytest.raises(ValueError, match=message):
        by_level(AverageTreatmentEffect).set_params(**options).fit(X, treatment, Y)


def test_the_variance_of_the_effect_is_for_two_levels():
    with pytest.raises(ValueError, match="for two levels"):
        by_level(sktmle.TreatmentEffectVariance).fit(X, T, Y)


@everyone
def test_known_propensities_in_any_form(cls):
    effect = by_level(cls).set_params(propensity_learner=None)
    wanted = result(effect.fit(X, T, Y, propensity=CHANCES))
    np.testing.assert_array_equal(effect.raw_propensity_, CHANCES)
    named = pd.DataFrame(CHANCES, columns=SORTED).iloc[:, ::-1]
    for form in (named, pl.DataFrame(named), dict(named)):
        np.testing.assert_array_equal(result(effect.fit(X, T, Y, propensity=form)), wanted)
    assert np.isfinite(effect.score(X, T, Y))
    with pytest.raises(ValueError, match="no model of it"):
        effect.predict_propensity(X)


def test_known_propensities_by_level_are_checked_against_the_data():
    known = {"phone": 0.2, "none": 0.5, "letter": 0.3}
    effect = by_level(AverageTreatmentEffect).set_params(propensity_learner=known)
    with pytest.warns(sktmle.DataWarning, match="T = 'none' should be 0.5"):
        effect.fit(X, T, Y)
    np.testing.assert_allclose(effect.raw_propensity_[0], [0.3, 0.5, 0.2])


def test_known_propensities_that_cannot_be_used():
    effect = AverageTreatmentEffect(None, LinearRegression(), control_label="none")
    two = np.where(T == "none", "none", "letter")
    for treatment, chances, message in [
        (T, CHANCES[:, 0], "one entry for each level"),
        (T, pd.DataFrame(CHANCES, columns=["phone", "control", "letter"]), "one entry for each"),
        (pd.Series(T), dict(pd.DataFrame(CHANCES, columns=SORTED)[::-1]), "index of propensity"),
        (T, CHANCES / 2, "sums to 0.5"),
        (T, np.tile([0, 0.5, 0.5], (600, 1)), "no chance"),
        (two, np.tile([0.7, 0.3], (600, 1)), "not clear which column"),
    ]:
        with pytest.raises(ValueError, match=message):
            effect.fit(X, treatment, Y, propensity=chances)
    with pytest.raises(ValueError, match="must be None"):
        by_level(AverageTreatmentEffect).fit(X, T, Y, propensity=CHANCES)


def test_predictions_made_elsewhere_go_by_label_or_in_sorted_order():
    means = (8 + X[:, [0]] - X[:, [2]] + np.c_[0 * Y + 1, 0 * Y, 2 + X[:, 1]]).T
    effect = AverageTreatmentEffect(control_label="none")
    wanted = result(effect.fit_from_nuisances(Nuisances(CHANCES, list(means)), T, Y))
    np.testing.assert_allclose(
        effect.estimate_, by_level(type(effect)).fit(X, T, Y).estimate_, atol=0.05
    )
    chances, outcomes = ({SORTED[k]: table[k] for k in (2, 0, 1)} for table in (CHANCES.T, means))
    named = effect.fit_from_nuisances(Nuisances(chances, outcomes), T, Y)
    np.testing.assert_array_equal(result(named), wanted)
    np.testing.assert_array_equal(result(effect.fit_from_nuisances(named.nuisances_, T, Y)), wanted)
    with pytest.raises(ValueError, match="outcome needs one entry for each level"):
        effect.fit_from_nuisances(Nuisances(CHANCES, list(means[:2])), T, Y)


@everyone
def test_a_search_routes_known_propensities(cls):
    effect = by_level(cls).set_params(propensity_learner=None)
    grid = {f"{cls.__name__.lower()}__cv": [2, 3]}
    with config_context(enable_metadata_routing=True):
        search = GridSearchCV(
            make_pipeline(StandardScaler(), effect), grid, cv=2, error_score="raise"
        )
        search.fit(X, T, Y=Y, propensity=CHANCES)
    np.testing.assert_array_equal(search.best_estimator_[-1].raw_propensity_, CHANCES)


@quietly
@pytest.mark.parametrize(
    ("cls", "population"),
    [
        *zip(COMPOSED, ["trimmed", "overlap", "all", "treated"], strict=True),
        (AverageTreatmentEffect, "overlap"),
    ],
)
def test_everything_at_once(cls, population):
    rng = np.random.default_rng(0)
    y = np.where(rng.random(600) < 0.1, np.nan, Y)
    effect = by_level(cls, population=population, treated_label="phone", contrast="lift", cv=2)
    effect.set_params(n_repeats=2, n_bootstrap=4, missingness_learner=LogisticRegression())
    effect.fit(X, T, y, sample_weight=rng.uniform(1, 2, 600), groups=np.arange(600) // 5)
    effect = pickle.loads(pickle.dumps(effect))
    count = len(effect.estimate_)
    assert effect.bootstrap_estimates_.shape == (4, count)
    for estimates in (effect, effect.arms(), effect.subgroups(X[:, 1] > 0, X)):
        lower, upper = estimates.conf_int(simultaneous=True).T
        assert np.all((lower < estimates.estimate_) & (estimates.estimate_ < upper))
        steps = estimates.stderr_steps_
        assert not np.allclose(steps["bootstrap"], steps["clusters"])
    assert len(effect.clipping_path([0, 0.1])) == 2 * count
    assert np.isfinite(effect.positivity_bias(X, 2)["bias"]).all()
    assert (effect.diagnostics(X).population is None) == (np.ptp(effect.population_weights_) == 0)


@everyone
def test_diagnostics_and_plots_name_every_level(cls):
    fitted = by_level(cls).fit(X, T, Y)
    report = fitted.diagnostics(X)
    assert report.concerns == []
    assert report.overlap.index.tolist() == SORTED
    assert (
        report.balance.loc[("letter", "x0"), "before"] > 0.3 > report.balance["after"].abs().max()
    )
    displays = [fitted.plot(), fitted.arms().plot(), sktmle.OverlapDisplay.from_estimator(fitted)]
    displays.append(sktmle.BalanceDisplay.from_estimator(fitted, X))
    if cls is AverageTreatmentEffect:
        displays.append(sktmle.ConditionalEffectDisplay.from_estimator(fitted, X))
    elif cls is not sktmle.ExceedanceEffect:
        displays.append(sktmle.DistributionDisplay.from_estimator(fitted))
    for display in displays:
        texts = display.ax_.get_legend_handles_labels()[1] + display.ax_.get_yticklabels()
        assert all(label in str(texts) for label in ("letter", "phone"))


def test_a_large_category_that_confounds_the_middle_level():
    """Read as a number, T would seem to have nothing to do with it."""
    rng = np.random.default_rng(0)
    store = rng.integers(100, size=4000)
    level = rng.normal(size=100)[store]
    T = np.argmax(np.outer(level, [0, 1, 0]) + rng.gumbel(size=(4000, 3)), axis=1)
    table = pd.DataFrame({"store": store.astype(str), "x": rng.normal(size=4000)})
    table["store"] = "s" + table["store"]
    effect = AverageTreatmentEffect("fast", "fast", cv=3, control_label=0, random_state=0)
    effect.fit(table, T, level + rng.normal(size=4000))
    assert np.all(np.abs(effect.estimate_) < 3 * effect.stderr_)
    assert np.corrcoef(effect.predict_propensity(table)[:, 1], level)[0, 1] > 0.8


def test_thinning_keeps_a_rare_class():
    y = np.repeat([0, 1, 2, 3], [4000, 3000, 3000, 40])
    rows, weight = thinned(y, None, None, 1000, 0, n_classes=4)
    assert np.sum(y[rows] == 3) == 40
    assert np.average(y[rows] == 3, weights=weight) == pytest.approx(40 / len(y), rel=0.15)


@pytest.mark.parametrize("container", [np.asarray, pl.DataFrame])
def test_a_table_with_no_index_goes_with_rows_of_any_index(container):
    index = np.arange(len(T))[::-1] + 1000
    frame, levels, y = pd.DataFrame(X, index), pd.Series(T, index), pd.Series(Y, index)
    known = by_level(AverageTreatmentEffect).set_params(propensity_learner=None)
    plain = clone(known).fit(X, T, Y, propensity=CHANCES)
    fitted = known.fit(frame, levels, y, propensity=container(CHANCES))
    np.testing.assert_allclose(result(fitted), result(plain))
    given = Nuisances(container(CHANCES), fitted.nuisances_[0].outcome)
    for nuisances in (fitted.nuisances_, given):
        again = by_level(AverageTreatmentEffect).fit_from_nuisances(nuisances, levels, y)
        np.testing.assert_allclose(again.estimate_, plain.estimate_)
