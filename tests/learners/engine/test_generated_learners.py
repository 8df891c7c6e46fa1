"""Generated learners: Pipelines, searches, calibrators, frozen models and stacks in one another.

Set SKTMLE_EXAMPLES to a few hundred for a long search.
"""

import os
import pickle
import warnings
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
import sklearn
from distributed import Client
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from joblib import parallel_config
from scipy.special import expit
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, clone
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import ColumnTransformer, TransformedTargetRegressor
from sklearn.ensemble import (
    StackingClassifier,
    StackingRegressor,
    VotingClassifier,
    VotingRegressor,
)
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler
from threadpoolctl import threadpool_info, threadpool_limits

import sktmle
from sktmle import AverageTreatmentEffect, BinnedHazardDensity

EXAMPLES = int(os.environ.get("SKTMLE_EXAMPLES", 8))
# The recipes are small, and to shrink one would take minutes.
search = settings(
    max_examples=EXAMPLES, suppress_health_check=list(HealthCheck), phases=[Phase.generate]
)
pytestmark = pytest.mark.filterwarnings("ignore::sktmle.InferenceWarning")

rng = np.random.default_rng(0)
N = 160
X = rng.normal(size=(N, 3))
T = rng.binomial(1, expit(0.4 * X[:, 0]))
Y = 2 * T + 0.5 * X[:, 0] + 0.5 * rng.normal(size=N)
METADATA = {"sample_weight": rng.uniform(1, 3, N), "groups": np.arange(N) // 2}
CALLS = []  # what each model and splitter was given, in this process


class Call(NamedTuple):
    who: str
    X: np.ndarray
    weight: np.ndarray | None = None
    groups: np.ndarray | None = None


class Spy(BaseEstimator):
    """A linear model that notes what it is given, and adds noise that only a seed can fix."""

    def __init__(self, random_state=None):
        self.random_state = random_state

    def fit(self, X, y, sample_weight=None):
        CALLS.append(Call("model", np.asarray(X), sample_weight))
        noise = sklearn.utils.check_random_state(self.random_state).normal(size=np.shape(X))
        model = LogisticRegression() if isinstance(self, ClassifierMixin) else Ridge()
        self.model_ = model.fit(np.asarray(X) + 0.01 * noise, y, sample_weight=sample_weight)
        self.classes_ = np.unique(y)
        return self

    def predict(self, X):
        return self.model_.predict(np.asarray(X))


class SpyRegressor(RegressorMixin, Spy):
    pass


class SpyClassifier(ClassifierMixin, Spy):
    def predict_proba(self, X):
        return self.model_.predict_proba(np.asarray(X))


class Unweighted:
    def fit(self, X, y):
        return super().fit(X, y)


class UnweightedRegressor(Unweighted, SpyRegressor):
    pass


class UnweightedClassifier(Unweighted, SpyClassifier):
    pass


class SpyFolds(GroupKFold):
    def split(self, X, y=None, groups=None):
        CALLS.append(Call("splitter", np.asarray(X), groups=groups))
        return super().split(X, y, groups)


def first_column(X):
    return np.asarray(X)[:, :1]


def frozen(classifies):
    """It reads the first column alone, so it fits anywhere."""
    model = LogisticRegression() if classifies else Ridge()
    step = sklearn.preprocessing.FunctionTransformer(first_column)
    return FrozenEstimator(Pipeline([("first", step), ("model", model)]).fit(X, T))


def selector():
    return ColumnTransformer([("keep", "passthrough", [0])])


def shuffler():
    """It keeps every column, but the last is no longer last."""
    return ColumnTransformer([("last", "passthrough", [-1])], remainder="passthrough")


ONE = ["scale", "select", "shuffle", "alone", "search", "tune", "groups", "wrap", "preprocess"]
TWO = ["vote", "stack", "super", "rivals"]


def recipes(leaves):
    """Nested tuples, which say how to build a learner."""

    def grown(inner):
        return st.tuples(st.sampled_from(ONE), inner) | st.tuples(
            st.sampled_from(TWO), inner, inner
        )

    leaf = st.sampled_from(leaves).map(lambda name: (name,))
    return grown(leaf | grown(leaf | st.tuples(st.sampled_from(ONE), leaf)))


def build(recipe, classifies):
    kind, *rest = recipe
    inner = [build(part, classifies) for part in rest]
    named, folds = list(zip("ab", inner, strict=False)), KFold(2, shuffle=True)
    stack = (sktmle.SuperLearnerRegressor, sktmle.SuperLearnerClassifier)[classifies]

    def after(step):
        return Pipeline([("step", step), ("model", inner[0])])

    def searched(model, grid, cv=folds):
        if isinstance(model, FrozenEstimator):  # scikit-learn cannot search over one directly
            model = Pipeline([("model", model)])
        return GridSearchCV(model, grid, cv=cv, error_score="raise")

    builders = {
        "spy": (SpyRegressor, SpyClassifier)[classifies],
        "unweighted": (UnweightedRegressor, UnweightedClassifier)[classifies],
        "frozen": lambda: frozen(classifies),
        "scale": lambda: after(StandardScaler()),
        "select": lambda: after(selector()),
        "shuffle": lambda: after(shuffler()),
        "alone": lambda: Pipeline(named),
        "search": lambda: searched(inner[0], {}),
        "tune": lambda: searched(after("passthrough"), {"step": [selector()]}),
        "groups": lambda: searched(inner[0], {}, SpyFolds(2)),
        "rivals": lambda: searched(after(selector()), {"model": inner}),
        "wrap": lambda: (
            CalibratedClassifierCV(inner[0], cv=folds)
            if classifies
            else TransformedTargetRegressor(inner[0], transformer=StandardScaler())
        ),
        "preprocess": lambda: stack(named, cv=2, preprocessor=selector()),
        "super": lambda: stack(named, cv=2, nested=True),
        "vote": lambda: (
            VotingClassifier(named, voting="soft") if classifies else VotingRegressor(named)
        ),
        "stack": lambda: (
            StackingClassifier(named, LogisticRegression(), cv=folds)
            if classifies
            else StackingRegressor(named, Ridge(), cv=folds)
        ),
    }
    return builders[kind]()


def holds(recipe, kind):
    return recipe[0] == kind or any(holds(part, kind) for part in recipe[1:])


usable = recipes(["spy", "spy", "frozen"])


def effect(recipe, classifies, **options):
    learner = build(recipe, classifies)
    learners = (learner, Ridge()) if classifies else (0.5, learner)
    return AverageTreatmentEffect(*learners, cv=2, pool_arms=True, random_state=0, **options)


def calls(estimator, *data, **metadata):
    CALLS.clear()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sktmle.PositivityWarning)
        estimator.fit(*data, **metadata)
    return list(CALLS)


@search
@given(usable.filter(lambda r: holds(r, "spy")), st.booleans())
def test_t_reaches_every_model(recipe, as_frame):
    table = pd.DataFrame(X, columns=list("abc")) if as_frame else X
    found = calls(effect(recipe, False), table, T, Y, groups=METADATA["groups"])
    tables = [call.X for call in found if call.who == "model"]
    assert tables
    for table in tables:  # no column of X has only two values
        assert any(len(np.unique(column)) == 2 for column in table.T)


@search
@given(usable.filter(lambda r: holds(r, "spy")), st.booleans())
def test_the_bin_reaches_every_model(recipe, pooled):
    density = BinnedHazardDensity(build(recipe, True), n_bins=4, random_state=0)
    if pooled:
        quantile = sktmle.QuantileTreatmentEffect(0.5, density, pool_arms=True, cv=2)
        found = calls(quantile.set_params(random_state=0), X, T, Y)
    else:
        found = calls(density, X, Y)
    tables = [call.X for call in found if call.who == "model"]
    assert tables
    for table in tables:
        assert {len(np.unique(column)) for column in table.T} >= ({2, 3} if pooled else {3})


@search
@given(recipes(["spy", "spy", "spy", "frozen", "unweighted"]), st.booleans(), st.booleans())
def test_weights_and_groups_arrive_or_are_refused_by_name(recipe, classifies, routing):
    estimator = effect(recipe, classifies)
    with sklearn.config_context(enable_metadata_routing=routing):
        if holds(recipe, "unweighted"):
            with pytest.raises(ValueError, match=r"\(Unweighted\w+\) does not take sample_weight"):
                calls(estimator, X, T, Y, **METADATA)
            assert not CALLS
            return
        found = calls(estimator, X, T, Y, **METADATA)
    wanted = METADATA["sample_weight"] / METADATA["sample_weight"].mean()
    row_of = {value: row for row, value in enumerate(X[:, 0])}
    assert {call.who for call in found} == {
        who for who, kind in [("model", "spy"), ("splitter", "groups")] if holds(recipe, kind)
    }
    for call in found:
        assert (call.weight if call.who == "model" else call.groups) is not None
        for column in (column for column in call.X.T if column[0] in row_of):  # if not scaled
            rows = [row_of[value] for value in column]
            if call.who == "model":
                np.testing.assert_allclose(call.weight, wanted[rows])
            else:
                own = pd.factorize(METADATA["groups"][rows])[0]
                np.testing.assert_array_equal(pd.factorize(call.groups)[0], own)


def process_state():
    return (
        list(warnings.filters),
        warnings.showwarning,
        sklearn.get_config(),
        [pool["num_threads"] for pool in threadpool_info()],
        pickle.dumps(np.random.get_state()),  # noqa: NPY002
    )


@contextmanager
def backend(name):
    if name != "dask":
        with parallel_config(backend=name):
            yield
        return
    options = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": None}
    with (
        Client(host="127.0.0.1", protocol="tcp://", processes=False, **options),
        parallel_config(backend="dask"),
    ):
        yield


@pytest.mark.parametrize("name", ["threading", "loky", "multiprocessing", "dask"])
def test_any_backend_gives_the_same_numbers_and_changes_nothing(name):
    @settings(search, max_examples=max(EXAMPLES // 3, 3))
    @given(usable, st.booleans())
    def check(recipe, classifies):
        serial = effect(recipe, classifies)
        parallel = clone(serial).set_params(n_jobs=2)
        with threadpool_limits(2, "blas"), warnings.catch_warnings():
            warnings.simplefilter("ignore", sktmle.PositivityWarning)
            before = pickle.dumps((serial.get_params(), parallel.get_params())), process_state()
            parallel.fit(X, T, Y, **METADATA)
            with parallel_config(backend="sequential"):
                serial.fit(X, T, Y, **METADATA)
            after = pickle.dumps((serial.get_params(), parallel.get_params())), process_state()
        assert after == before
        pd.testing.assert_frame_equal(parallel.summary(), serial.summary(), check_exact=True)
        assert pickle.loads(pickle.dumps(parallel)).score(X, T, Y) == serial.score(X, T, Y)

    with backend(name):
        check()
