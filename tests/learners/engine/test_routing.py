"""Weights, groups, seeds and names reach the parts of real learners, as if sent by hand."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from lightgbm import LGBMClassifier, LGBMRegressor
from scipy.stats import loguniform
from sklearn import config_context
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import ColumnTransformer, TransformedTargetRegressor
from sklearn.ensemble import (
    AdaBoostRegressor,
    BaggingRegressor,
    RandomForestRegressor,
    StackingRegressor,
    VotingRegressor,
)
from sklearn.feature_selection import RFECV, SelectKBest, mutual_info_regression
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LassoCV, LinearRegression, LogisticRegression, Ridge, RidgeCV
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    RandomizedSearchCV,
    TunedThresholdClassifierCV,
)
from sklearn.multiclass import OneVsRestClassifier
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler, TargetEncoder
from xgboost import XGBRegressor

import sktmle
from sktmle import AverageTreatmentEffect, LearnerWarning
from sktmle.learners.engine._boosters import aim_at_quantile
from sktmle.learners.engine._fitting import fit_learner, prepared
from tests.helpers import linear, on, simple_data

X, T, Y = simple_data(200)
WEIGHT, GROUPS = np.where(X[:, 0] > 0, 10.0, 0.1), np.arange(200) // 5
FOLDS = list(GroupKFold(3).split(X, groups=GROUPS))
ALPHAS = [0.1, 30, 1000]


def fitted(learner, y=Y, weight=WEIGHT, groups=GROUPS):
    return fit_learner(prepared(learner, 0), X, y, weight, groups)


def piped(model):
    return Pipeline([("nothing", "passthrough"), ("m", model)])


class OwnGroupFolds:
    def get_n_splits(self, X=None, y=None, groups=None):
        return 3

    def split(self, X, y=None, groups=None):
        return GroupKFold(3).split(X, y, groups)


class Unchanged(KNeighborsClassifier):
    """A classifier that takes no weights and serves as a step, as discriminant analysis can."""

    def transform(self, X):
        return X


def weighted_loss(model, X, y, sample_weight=None):
    return -np.average(np.abs(y - model.predict(X)), weights=sample_weight)


@pytest.mark.parametrize(
    "scoring", [None, "neg_mean_squared_error", weighted_loss, ["r2", "neg_mean_absolute_error"]]
)
@pytest.mark.parametrize(
    ("model", "key"), [(Ridge(), "alpha"), (AdaBoostRegressor(random_state=0), "n_estimators")]
)
def test_a_search_over_a_pipeline_trains_and_scores_with_the_weights(scoring, model, key):
    options = {"scoring": scoring, "refit": "r2" if isinstance(scoring, list) else True}
    wanted = GridSearchCV(model, {key: [1, 3]}, cv=FOLDS, **options).fit(X, Y, sample_weight=WEIGHT)
    found = fitted(GridSearchCV(piped(model), {f"m__{key}": [1, 3]}, cv=GroupKFold(3), **options))
    assert found.best_score_ == pytest.approx(wanted.best_score_)
    np.testing.assert_allclose(found.predict(X), wanted.predict(X))
    assert (type(found.best_estimator_[-1]), found.scoring) == (type(model), scoring)


def test_a_scorer_that_takes_no_weights_is_named():
    search = GridSearchCV(piped(Ridge()), {}, scoring="neg_max_error", cv=2)
    with pytest.warns(LearnerWarning, match="neg_max_error.*not weighted"):
        AverageTreatmentEffect(0.5, search, cv=2).fit(X, T, Y, sample_weight=1 + GROUPS % 2)


@pytest.mark.parametrize("weight", [None, WEIGHT])
@pytest.mark.parametrize(
    "make",
    [
        lambda cv, wrap: wrap(RidgeCV(ALPHAS, cv=cv)),
        lambda cv, wrap: wrap(LassoCV(cv=cv, alphas=10)),
        lambda cv, wrap: CalibratedClassifierCV(wrap(LogisticRegression()), cv=cv),
        lambda cv, wrap: StackingRegressor([("a", wrap(Ridge())), ("b", Ridge(99))], cv=cv),
        lambda cv, wrap: VotingRegressor([("a", wrap(Ridge())), ("b", Ridge(99))]),
        lambda cv, wrap: TransformedTargetRegressor(wrap(Ridge()), transformer=StandardScaler()),
        lambda cv, wrap: wrap(TransformedTargetRegressor(transformer=StandardScaler())),
        lambda cv, wrap: wrap(BaggingRegressor(KNeighborsRegressor(), 3, random_state=0)),
        lambda cv, wrap: GridSearchCV(wrap(Ridge()), {}, cv=cv if cv is FOLDS else OwnGroupFolds()),
        lambda cv, wrap: RandomizedSearchCV(
            wrap(Ridge()),
            {"m__alpha" if wrap is piped else "alpha": loguniform(1, 99)},
            n_iter=2,
            cv=cv,
            random_state=0,
        ),
    ],
)
def test_groups_and_weights_give_what_explicit_folds_and_keywords_give(make, weight):
    wanted, found = make(FOLDS, lambda model: model), make(GroupKFold(3), piped)
    y, method = (T, "predict_proba") if hasattr(wanted, "predict_proba") else (Y, "predict")
    wanted.fit(X, y, **({} if weight is None else {"sample_weight": weight}))
    found = pickle.loads(pickle.dumps(fitted(found, y, weight)))
    np.testing.assert_allclose(getattr(found, method)(X), getattr(wanted, method)(X))


@pytest.mark.skipif(sklearn.__version__.startswith("1.8."), reason="it routes nothing to RFECV")
def test_the_steps_before_the_model_get_what_they_ask_for():
    with config_context(enable_metadata_routing=True):
        asking = StandardScaler().set_fit_request(sample_weight=True)
    selector = RFECV(Ridge(), cv=GroupKFold(3), scoring="r2")
    found = fitted(make_pipeline(StandardScaler(), asking, selector, Ridge()))
    np.testing.assert_allclose(found[0].mean_, X.mean(axis=0))
    np.testing.assert_allclose(
        found[1].mean_, np.average(found[0].transform(X), axis=0, weights=WEIGHT)
    )
    wanted = RFECV(Ridge(), cv=FOLDS, scoring="r2").fit(found[:2].transform(X), Y)
    np.testing.assert_allclose(*(s.cv_results_["mean_test_score"] for s in (found[2], wanted)))


@pytest.mark.parametrize(
    "learner",
    [
        OneVsRestClassifier(LogisticRegression()),
        TunedThresholdClassifierCV(piped(LogisticRegression()), cv=GroupKFold(2)),
        GridSearchCV(piped(LogisticRegression()), {"nothing": [Unchanged()]}, cv=2),
    ],
)
def test_wrappers_that_leave_the_probabilities_alone(learner):
    wanted = LogisticRegression().fit(X, T, sample_weight=WEIGHT).predict_proba(X)
    np.testing.assert_allclose(fitted(learner, T).predict_proba(X), wanted)


@pytest.mark.parametrize(
    "grid", [{"preprocessor": [on([0], None)[0]]}, {"preprocessor__keep__with_mean": [False]}]
)
def test_t_passes_by_a_preprocessor_that_a_search_tunes(grid):
    stack = sktmle.SuperLearnerRegressor([("m", Ridge())], cv=2, preprocessor=on([0, 1], None)[0])
    effect = AverageTreatmentEffect(0.5, GridSearchCV(stack, grid, cv=2), cv=2, pool_arms=True)
    effect.set_params(random_state=0).fit(X, T, Y)
    assert effect.predict(X).mean() == pytest.approx(1, abs=0.4)


@pytest.mark.parametrize(
    "learner",
    [
        CalibratedClassifierCV(piped(KNeighborsClassifier())),
        GridSearchCV(piped(LogisticRegression()), {"m": [KNeighborsClassifier()]}),
    ],
)
def test_the_part_that_takes_no_weights_is_named(learner):
    with pytest.raises(ValueError, match=r"\(KNeighborsClassifier\) does not take sample_weight"):
        AverageTreatmentEffect(learner, Ridge()).fit(X, T, Y, sample_weight=WEIGHT)


@pytest.mark.parametrize(
    "learner",
    [
        make_pipeline(ColumnTransformer([("k", TargetEncoder(), [3])]), Ridge()),
        make_pipeline(SelectKBest(mutual_info_regression, k=2), Ridge()),
        GridSearchCV(piped(Ridge()), {"m": [RandomForestRegressor(3)]}, cv=2),
    ],
)
def test_the_seed_reaches_every_part(learner):
    table, before = np.c_[X, np.arange(200) % 9], pickle.dumps(np.random.get_state())  # noqa: NPY002
    effect = AverageTreatmentEffect(0.5, learner, cv=2, random_state=0)
    assert effect.fit(table, T, Y).estimate_ == clone(effect).fit(table, T, Y).estimate_
    assert pickle.dumps(np.random.get_state()) == before  # noqa: NPY002


@pytest.mark.filterwarnings("ignore:X does not have valid feature names")  # LightGBM 4.6
def test_frozen_models_are_used_and_never_changed():
    outcome = FrozenEstimator(LinearRegression().fit(np.c_[X, T], Y))
    booster = FrozenEstimator(LGBMClassifier(n_estimators=2, n_jobs=1, verbose=-1).fit(X, T))
    scaler = FrozenEstimator(StandardScaler().fit(X))
    stack = sktmle.SuperLearnerClassifier([("glm", LogisticRegression())], preprocessor=scaler)
    before = pickle.dumps((outcome, booster.estimator.get_params(), scaler))
    for propensity in (booster, CalibratedClassifierCV(booster), stack):
        effect = AverageTreatmentEffect(propensity, outcome, pool_arms=True, cv=2, random_state=0)
        effect.fit(X, T, Y, sample_weight=1 + GROUPS % 2)
        np.testing.assert_allclose(effect.predict(X), outcome.coef_[-1])
    assert pickle.dumps((outcome, booster.estimator.get_params(), scaler)) == before


@pytest.mark.parametrize("method", ["tmle", "tan_ols"])
def test_nested_pipelines_give_what_flat_ones_give(method):
    flat = make_pipeline(StandardScaler(), *on([0, 1], LinearRegression()))
    nested = make_pipeline(StandardScaler(), on([0, 1], LinearRegression()))
    a, b = (
        AverageTreatmentEffect(LogisticRegression(), m, pool_arms=True, random_state=0)
        .set_params(method=method)
        .fit(X, T, Y)
        for m in (flat, nested)
    )
    assert b.estimate_ == pytest.approx(a.estimate_)
    assert b.predict(X).mean() == pytest.approx(1, abs=0.4)


def test_a_preprocessor_may_hold_a_lambda_and_jobs_do_not_mix_them_up():
    def stack(cls, model, column):
        return cls([("m", model)], preprocessor=FunctionTransformer(lambda x: x[:, [column]]))

    learners = (
        stack(sktmle.SuperLearnerClassifier, LogisticRegression(), 2),
        stack(sktmle.SuperLearnerRegressor, Ridge(), 0),
    )
    plain = [make_pipeline(s.preprocessor, s.estimators[0][1]) for s in learners]
    a, b = (linear(AverageTreatmentEffect, learners=x).fit(X, T, Y) for x in (learners, plain))
    assert a.estimate_ == pytest.approx(b.estimate_)


@pytest.mark.parametrize(
    "names", [["a\n(kg)", "b[1]", "x0"], ["a b", "a_b", ""], list(np.array(["a", "b,", "c"]))]
)
@pytest.mark.parametrize("selects", [False, True])
@pytest.mark.parametrize("cls", [LGBMRegressor, XGBRegressor])
def test_boosters_take_any_column_names(cls, selects, names):
    def estimate(names):
        model = cls(n_estimators=2, n_jobs=1)
        if selects:
            keep = [("k", "passthrough", [str(name) for name in names[:2]])]
            step = ColumnTransformer(keep, verbose_feature_names_out=False)
            model = make_pipeline(step.set_output(transform="pandas"), model)
        effect = AverageTreatmentEffect(0.5, model, cv=2, pool_arms=True, random_state=0)
        return effect.fit(pd.DataFrame(X, columns=names), T, Y).estimate_

    assert estimate(names) == estimate(["p", "q", "r"])


def test_a_constraint_by_name_survives_the_renaming_of_another_column():
    model = XGBRegressor(n_estimators=5, n_jobs=1, monotone_constraints={"b:1": -1})
    table = pd.DataFrame(X, columns=["b:1", "a[1]", "c"])
    effect = sktmle.SuperLearnerRegressor([("xgb", model)], cv=2).fit(table, Y)
    low, high = (effect.predict(table.assign(**{"b:1": value})) for value in (-2.0, 2.0))
    assert np.all(high <= low)  # though Y rises with that column


class CatBoostLike(RegressorMixin, BaseEstimator):
    """As in CatBoost, only the parameters that were given exist, and any may be set."""

    __module__ = "catboost.core"

    def __init__(self, **given):
        self.given = given

    def get_params(self, deep=True):
        return dict(self.given)

    def set_params(self, **params):
        self.given.update(params)
        return self

    def fit(self, X, y):
        raise NotImplementedError


def test_catboosts_names():
    ready = prepared(CatBoostLike(), 7, single_thread=True)
    quiet = {"verbose": False, "allow_writing_files": False}
    assert ready.given == {"random_state": 7, "thread_count": 1, **quiet}
    chosen = {"random_seed": 1, "logging_level": "Info", "train_dir": "logs", "objective": "MAE"}
    aim_at_quantile(ready := prepared(CatBoostLike(**chosen), 7), 0.25)
    assert ready.given == chosen | {"objective": "Quantile:alpha=0.25"}


@pytest.mark.filterwarnings("ignore:Found 'loss' in params")
def test_lightgbms_aliases():
    model = LGBMRegressor(n_estimators=30, num_threads=2, loss="l2", seed=3)
    settings = prepared(model, 0, single_thread=True).fit(X, Y).booster_.params
    assert (settings["num_threads"], settings["seed"]) == (1, 3)
    density = sktmle.QuantileGridDensity(model.set_params(num_threads=1), n_quantiles=3).fit(X, Y)
    below = Y[:, None] < density.predict_quantiles(X, [0.25, 0.75])
    np.testing.assert_allclose(below.mean(axis=0), [0.25, 0.75], atol=0.1)


class Reweighted(LogisticRegression):
    def __init__(self, auto_class_weights=None, class_weights=None):
        super().__init__()
        self.auto_class_weights, self.class_weights = auto_class_weights, class_weights


@pytest.mark.parametrize(
    "learner",
    [
        LGBMClassifier(n_estimators=1, n_jobs=1, unbalance=True),
        LGBMClassifier(n_estimators=1, n_jobs=1, neg_bagging_fraction=0.5),
        Reweighted(auto_class_weights="Balanced"),
        Reweighted(class_weights=np.array([1, 2])),
        GridSearchCV(piped(LogisticRegression()), {"m__class_weight": ["balanced"]}, cv=2),
        FrozenEstimator(LogisticRegression(class_weight="balanced").fit(X, T)),
    ],
)
def test_class_weights_are_warned_of_under_any_name(learner):
    with pytest.warns(LearnerWarning, match="distorts"):
        AverageTreatmentEffect(learner, Ridge(), cv=2, random_state=0).fit(X, T, Y)
