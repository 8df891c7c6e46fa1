"""Dask tables, and learners that train on a sample of the rows."""

import os
import pickle
import sys
import time
import tracemalloc
from contextlib import contextmanager
from multiprocessing import forkserver
from pathlib import Path

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster, scheduler
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from joblib import parallel_config
from scipy import sparse
from scipy.special import expit, ndtr
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import KFold, LeaveOneGroupOut
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import sktmle
from sktmle import AverageTreatmentEffect, QuantileTreatmentEffect
from sktmle.inputs._arguments import read_design, read_outcome
from sktmle.inputs._table import get_column, take
from sktmle.inputs._treatment import Coding
from sktmle.learners.densities._distributions import Distribution
from sktmle.nuisance._compressed import CompressedCdf, MarginalGrid
from sktmle.nuisance._subsample import training_rows
from sktmle.partitions._reading import read_dask
from tests.helpers import ESTIMATORS, by_level, confounded, linear, simple_data, three_levels

N, SAMPLE = 3000, {"max_train_size": 800, "cv": 3}
X, T, Y = simple_data(N)
FRAME = pd.DataFrame(X, columns=["a", "b", "c"]).assign(t=T, y=Y)
COLUMNS = ["a", "b", "c"]
QUICK = settings(derandomize=True, deadline=None, database=None, phases=[Phase.generate])


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def cut(frame, cuts=(0, 700, 700, 701, 2500)):
    """A Dask frame with unknown divisions and uneven partitions, some of them empty."""
    pieces = np.split(np.arange(len(frame)), cuts)
    return dd.from_delayed([dask.delayed(frame.iloc[rows]) for rows in pieces], frame.iloc[:0])


def arguments(frame):
    return frame[[name for name in frame.columns if name not in ("t", "y")]], frame.t, frame.y


def assert_same(first, second, rtol=1e-6):
    np.testing.assert_allclose(first.summary().astype(float), second.summary().astype(float), rtol)


def messy(n=N):
    """Sorted by T, with a repeating index, gaps, and labels that only late rows have."""
    rng = np.random.default_rng(1)
    late = np.arange(n) > 0.8 * n
    frame = pd.DataFrame(
        {
            "x": rng.normal(size=n),
            "region": np.where(late, "west", rng.choice(["north", "south"], n)),
            "store": [f"s{k}" for k in rng.integers(60, size=n)],
            "day": pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(99, size=n), "D"),
            "gaps": np.where(rng.random(n) < 0.3 * late, np.nan, rng.normal(size=n)),
        }
    )
    push = frame.x + late + frame.store.str[1:].astype(int) % 3 - 1
    frame["t"] = rng.binomial(1, expit(0.6 * push - 0.3))
    frame["y"] = frame.t + push + rng.normal(size=n)
    return frame.sort_values("t", kind="stable").set_axis(np.arange(n) % 500)


@pytest.mark.parametrize("cls", [c for c in ESTIMATORS if c is not sktmle.TreatmentEffectVariance])
def test_a_dask_table_gives_what_the_same_rows_give_in_memory(cls):
    table = arguments(cut(FRAME))
    remote, local = linear(cls, **SAMPLE).fit(*table), linear(cls, **SAMPLE).fit(*arguments(FRAME))
    assert_same(remote, local)
    assert remote.train_size_ == 800
    assert (remote._fit.design.name, remote._fit.outcome.name) == ("t", "y")
    assert remote.score(*table) == pytest.approx(local.score(*arguments(FRAME)))
    whole = linear(cls, cv=3).fit(X, T, Y)
    assert np.abs(remote.estimate_ - whole.estimate_) < whole.stderr_ / 2
    np.testing.assert_allclose(remote.stderr_, whole.stderr_, rtol=0.1)


def test_a_small_dask_table_is_fitted_whole_and_nothing_is_refused():
    estimator = linear(AverageTreatmentEffect, method="wls", cross_fit=False, n_bootstrap=2)
    fitted = clone(estimator).fit(*arguments(cut(FRAME)))
    assert_same(fitted, estimator.fit(X, T, Y))
    assert fitted.train_size_ == N
    assert list(fitted.feature_names_in_) == COLUMNS


@settings(QUICK, max_examples=4)
@given(st.lists(st.integers(0, N), max_size=6).map(sorted), st.integers(500, N))
def test_the_partitioning_changes_nothing(cuts, chunk):
    groups, weight = np.arange(N) // 7, 1 + np.arange(N) % 3
    estimator = linear(QuantileTreatmentEffect, **SAMPLE)
    wanted = clone(estimator).fit(X, T, Y, groups=groups, sample_weight=weight)
    unknown = da.from_array(X, (chunk, 2))[da.ones(N, chunks=chunk) > 0]
    table = cut(FRAME.assign(g=groups, w=weight), cuts)
    found = estimator.fit(
        unknown, table.t, da.from_array(Y, 999), groups=table.g, sample_weight=table.w
    )
    np.testing.assert_array_equal(found.nuisances_[0].folds, wanted.nuisances_[0].folds)
    assert_same(found, wanted)
    assert (found._fit.design.name, found._fit.outcome.name) == ("t", "Y")


@pytest.mark.parametrize("cls", [AverageTreatmentEffect, QuantileTreatmentEffect])
def test_the_presets_and_the_diagnostics_cope_with_a_messy_table(cls):
    frame = messy()
    table = cut(frame).astype({"region": "category"})  # each partition has levels of its own
    estimator = cls("fast", "fast", population="treated", max_train_size=1500, cv=2, random_state=0)
    remote, local = clone(estimator).fit(*arguments(table)), estimator.fit(*arguments(frame))
    assert_same(remote, local, 1e-4)
    assert np.abs(remote.estimate_ - 1) < 3 * remote.stderr_
    assert remote.nuisances_[0].provenance.design.propensity.is_balanced
    found, wanted = remote.diagnostics(arguments(table)[0]), local.diagnostics(arguments(frame)[0])
    pd.testing.assert_frame_equal(found.balance, wanted.balance, atol=1e-4)
    pd.testing.assert_frame_equal(found.population, wanted.population, atol=1e-4)
    assert found.concerns == wanted.concerns
    assert "region=west" in found.balance.index
    labels = frame.region == "west"
    assert_same(remote.subgroups(table.region == "west"), local.subgroups(labels), 1e-4)


def test_balance_by_partition_is_the_textbook_difference_and_names_what_is_left():
    fitted = AverageTreatmentEffect(DummyClassifier(), LinearRegression(), **SAMPLE, random_state=0)
    report = fitted.fit(*arguments(cut(FRAME))).diagnostics(cut(FRAME)[COLUMNS])
    control, treated = X[T == 0], X[T == 1]
    gaps = (treated.mean(0) - control.mean(0)) / np.sqrt((treated.var(0) + control.var(0)) / 2)
    np.testing.assert_allclose(report.balance["before"], gaps, atol=1e-6)
    assert "out of balance, in standard deviations: a (" in report.concerns[0]


class Remembers(RegressorMixin, BaseEstimator):
    """Predicts 1 for the values of the first column that it was trained on, and otherwise 0."""

    def fit(self, X, y):
        self.seen_ = np.asarray(X)[:, 0]
        return self

    def predict(self, X):
        return 1.0 * np.isin(np.asarray(X)[:, 0], self.seen_)


@pytest.mark.parametrize("cv", [3, KFold(4, shuffle=True), LeaveOneGroupOut()])
def test_no_row_is_predicted_by_a_model_that_saw_it_or_its_cluster(cv):
    # The first cluster is one row, which the sample misses.
    groups = None if isinstance(cv, KFold) else np.r_[0, 1 + np.arange(N - 1) % 9]
    table = cut(FRAME.assign(a=np.arange(N) + 0.5 if groups is None else 2.5 * groups))
    fitted = AverageTreatmentEffect(0.5, Remembers(), cv=cv, max_train_size=300, random_state=0)
    fitted.fit(*arguments(table), groups=groups)
    assert not np.any(fitted.nuisances_[0].outcome)
    assert fitted.outcome_learners_[1]._predict(table[COLUMNS].compute()).any()
    sizes = [len(m.estimators_[0]["Remembers"].seen_) for m in fitted.outcome_learners_]
    assert 150 < sum(sizes) <= 300


@settings(QUICK, max_examples=25)
@given(st.floats(0.002, 0.5), st.floats(0.002, 0.5), st.integers(500, 5000))
def test_the_sample_keeps_its_size_and_rare_rows_and_stands_for_all_rows(treated, events, size):
    rng, n = np.random.default_rng(0), 20_000
    t, y, weight = rng.random(n) < treated, rng.random(n) < events, rng.random(n) < 0.9
    design, columns = read_design(Coding(), np.ones((n, 1)), t, y, sample_weight=weight)
    outcome = read_outcome(design, *columns.popitem())
    rows, inverse = training_rows(outcome, size, 1)
    assert 0.8 * size < len(rows) <= size
    assert weight[rows].all()
    for flags in (t, y):
        assert flags[rows].sum() >= 0.7 * min((flags & weight).sum(), size / 8)
        assert np.average(flags[rows], weights=inverse) == pytest.approx(flags.mean(), rel=0.3)


class TakesNoWeights(DummyClassifier):
    def fit(self, X, y):
        return super().fit(X, y)


@pytest.mark.parametrize(("learner", "error"), [(DummyClassifier(), 0.1), (TakesNoWeights(), 0.5)])
def test_drawing_more_of_a_rare_arm_and_of_rare_events_distorts_no_chance(learner, error):
    rng, n = np.random.default_rng(0), 40_000
    t, y = rng.random(n) < 0.02, rng.random(n) < 0.05
    fitted = AverageTreatmentEffect(learner, learner, max_train_size=2000, random_state=0)
    nuisances = fitted.fit(da.from_array(rng.random((n, 1)), 9000), t, y).nuisances_[0]
    assert nuisances.propensity.mean() == pytest.approx(t.mean(), rel=error)
    assert nuisances.outcome[0].mean() == pytest.approx(y.mean(), rel=error)


@pytest.mark.filterwarnings("ignore::sktmle.MissingOutcomeWarning")
@pytest.mark.parametrize(
    ("cls", "options"),
    [
        (AverageTreatmentEffect, {"pool_arms": True, "n_repeats": 2, "contrast": "lift"}),
        (QuantileTreatmentEffect, {"adjust_for_propensity": True, "population": "overlap"}),
    ],
)
def test_several_levels_with_missing_outcomes(cls, options):
    X, T, Y = three_levels(N)
    Y[::9] = np.nan
    frame = pd.DataFrame(X, columns=COLUMNS).assign(t=T, y=Y)
    estimator = by_level(cls, missingness_learner=LogisticRegression(), **options)
    whole = clone(estimator).fit(X, T, Y)
    remote = clone(estimator.set_params(**SAMPLE)).fit(*arguments(cut(frame)))
    assert_same(remote, estimator.fit(X, T, Y))
    assert np.all(np.abs(remote.estimate_ - whole.estimate_) < whole.stderr_)
    assert remote.predict_propensity(cut(frame)[COLUMNS]).compute().shape == (N, 3)


def test_a_trial_with_known_chances_and_a_pair_of_t_and_y():
    rng = np.random.default_rng(0)
    chance = np.where(X[:, 1] > 0, 0.5, 0.51)
    t = rng.binomial(1, chance)
    frame = FRAME.assign(t=t, y=t + X[:, 0] + rng.normal(size=N), e=chance)
    table, estimator = cut(frame), AverageTreatmentEffect(None, "fast", **SAMPLE, random_state=0)
    known = {1: table.e, 0: 1 - table.e}
    remote = clone(estimator).fit(table[COLUMNS], table[["t", "y"]], propensity=known)
    assert_same(remote, estimator.fit(X, t, frame.y, propensity=chance))
    assert remote.stderr_ == pytest.approx(2 / np.sqrt(N), rel=0.05)
    with pytest.raises(ValueError, match="given for each row"):
        remote.predict_propensity(table[COLUMNS])


def test_only_a_fast_trial_is_sampled_in_memory_unasked(monkeypatch):
    monkeypatch.setattr("sktmle.analysis._setup._TRIAL_ROWS", 500)
    x, y, t = X[:600], Y[:600], np.arange(600) % 2

    def size(propensity, cls=AverageTreatmentEffect, outcome="fast", **options):
        return cls(propensity, outcome, cv=2, **options, random_state=0).fit(x, t, y).train_size_

    assert size(0.5) == size(0.5, outcome=sktmle.SuperLearnerRegressor("fast")) == 500
    assert size(0.5, max_train_size=None) == size(LogisticRegression()) == 600
    assert size(0.5, sktmle.TreatmentEffectVariance) == size(0.5, outcome=DummyRegressor()) == 600


def test_predictions_are_lazy_and_line_up_with_the_partitions():
    fitted = linear(AverageTreatmentEffect).fit(*arguments(FRAME))
    table, wanted = cut(FRAME), fitted.predict(FRAME[COLUMNS])
    lazy = fitted.predict(table[COLUMNS])
    assert isinstance(lazy, da.Array)
    np.testing.assert_allclose(table.assign(effect=lazy).effect.compute(), wanted)
    with pytest.raises(ValueError, match="feature names should match"):
        fitted.predict(table[["b", "a", "c"]])
    fitted.fit(X, T, Y)
    chances = fitted.predict_propensity(da.from_array(X, (800, 2)))
    assert chances.shape == (N,)
    np.testing.assert_allclose(chances, fitted.predict_propensity(X))


class ReadsCodes(RegressorMixin, BaseEstimator):
    def fit(self, X, y):
        self.fitted_ = True
        return self

    def predict(self, X):
        return X["region"].cat.codes.to_numpy(float)


@confounded
def test_a_category_has_the_same_codes_in_every_partition():
    frame = messy()
    table = cut(frame, [0, 300, 1200, 1400]).astype({"region": "category"})
    fitted = sktmle.MissingOutcomeMean(DummyClassifier(), ReadsCodes(), **SAMPLE, random_state=0)
    codes = pd.factorize(frame.region, sort=True)[0]
    np.testing.assert_array_equal(fitted.fit(*arguments(table)).nuisances_[0].outcome[1], codes)
    np.testing.assert_allclose(fitted.predict(arguments(table)[0]), codes)


def wide_part(seed):
    """Its columns are views of one block, as those that are read from Parquet are."""
    rng = np.random.default_rng(seed)
    values = np.column_stack([rng.integers(2, size=4000), rng.normal(size=(4000, 51))])
    return pd.DataFrame(values, columns=["t", "y", *map(str, range(50))])


def test_the_table_is_never_held_whole():
    table = dd.from_map(wide_part, range(16), meta=wide_part(0)[:0])
    tracemalloc.start()
    try:
        found, *_ = read_dask(table.drop(columns=["t", "y"]), T=table.t, Y=table.y)
        get_column(found, 3), take(found, np.arange(0, 64_000, 200))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 64_000 * 52 * 8 / 2


def test_sparse_chunks_stay_sparse():
    estimator, held = linear(AverageTreatmentEffect, **SAMPLE), sparse.csr_matrix(X * (X > 0))
    chunks = da.from_array(X * (X > 0), (900, 3)).map_blocks(sparse.csr_matrix)
    assert_same(clone(estimator).fit(chunks, T, Y), estimator.fit(held, T, Y))


class NeverFitted(LinearRegression):
    def fit(self, X, y, sample_weight=None):
        raise AssertionError


@pytest.mark.parametrize(
    ("cls", "options", "name"),
    [
        (AverageTreatmentEffect, {"method": "ctmle"}, "method='ctmle'"),
        (AverageTreatmentEffect, {"cross_fit": False}, "cross_fit=False"),
        (QuantileTreatmentEffect, {"n_bootstrap": 5}, "n_bootstrap"),
        (sktmle.TreatmentEffectVariance, {}, "TreatmentEffectVariance"),
    ],
)
def test_what_needs_the_whole_table_is_refused_before_any_learner_runs(cls, options, name):
    with pytest.raises(ValueError, match=f"{name} needs all 3,000 rows .* allows 800"):
        cls(LogisticRegression(), NeverFitted(), **SAMPLE, **options).fit(*arguments(cut(FRAME)))


def test_later_calls_that_cannot_be_served_say_so():
    table = cut(FRAME)
    fitted = linear(AverageTreatmentEffect, **SAMPLE).fit(*arguments(table))
    with pytest.raises(ValueError, match=r"positivity_bias\(\) needs all"):
        fitted.positivity_bias(table[COLUMNS])
    with pytest.raises(ValueError, match="not the table that was fitted"):
        fitted.diagnostics(cut(FRAME[::-1])[COLUMNS])
    with pytest.warns(sktmle.InferenceWarning, match="trained on at most 800"):
        sktmle.TreatmentEffectVariance().fit_from_nuisances(fitted.nuisances_, table.t, table.y)


def test_bad_tables_are_refused_with_their_cause():
    table, estimator = cut(FRAME), linear(AverageTreatmentEffect, **SAMPLE)
    x, t, y = arguments(table)
    reshuffled = table.map_partitions(lambda part: part.sample(frac=1).set_axis(part.index))
    for given_arguments, message in [
        ((x, cut(FRAME[::-1]).t, y), "index of T differs from that of X"),
        ((x, t, y[y > 0]), "Y has 1... rows and X has 3000"),
        (arguments(table[table.a > 99]), "X has no rows"),
        ((table.a, t, y), "X must be 2-D"),
        (arguments(reshuffled), "in another order, each time"),
    ]:
        with pytest.raises(ValueError, match=message):
            estimator.fit(*given_arguments)
    for size in (0, 0.5, "all", True):
        with pytest.raises(ValueError, match="max_train_size"):
            estimator.set_params(max_train_size=size).fit(X, T, Y)


def test_a_learner_that_fails_on_rows_outside_its_sample_is_named():
    levels = da.from_array(np.r_[np.arange(N - 1) % 3, 7][:, None], 1000)
    learner = make_pipeline(OneHotEncoder(), LinearRegression())
    with pytest.raises(
        sktmle.LearnerError, match="outcome_learner .* could not predict the others"
    ):
        AverageTreatmentEffect(0.5, learner, max_train_size=100, random_state=0).fit(levels, T, Y)


@pytest.mark.filterwarnings("ignore::sktmle.InfluenceWarning")
def test_the_audit_of_the_data_sees_across_partitions():
    twice = cut(pd.concat([FRAME[:1500]] * 2).assign(copy=lambda frame: frame.y))
    with pytest.warns(sktmle.DataWarning, match="(?s)'copy' of X is a copy.*copies of one another"):
        linear(AverageTreatmentEffect, **SAMPLE).fit(*arguments(twice))


class Censored(Distribution):
    """A normal law about each row's mean, changed by an increasing step function or curve."""

    def __init__(self, means, inverse):
        self.means, self.inverse = means, inverse

    def cdf(self, threshold):
        return ndtr(self.inverse(np.asarray(threshold)) - self.means)


@pytest.mark.parametrize(
    ("change", "inverse"),
    [
        (np.exp, np.log),
        (np.ceil, np.floor),
        (lambda z: np.maximum(z, 0), lambda y: np.where(y < 0, -np.inf, y)),
        (
            lambda z: z * (np.abs(z) > 1),
            lambda y: np.where(y < 0, np.minimum(y, -1), np.maximum(y, 1)),
        ),
    ],
)
def test_a_few_bytes_a_row_keep_a_distribution_and_its_point_masses(change, inverse):
    rng = np.random.default_rng(0)
    means = rng.normal(size=20_000)
    y, exact = change(means + rng.normal(size=len(means))), Censored(means, inverse)
    grid = MarginalGrid.of(y, with_tails=False)
    kept = CompressedCdf(grid, grid.steps(exact, rng.random(len(y))))
    assert kept.steps.nbytes <= 20 * len(y)
    for value in np.quantile(y, [0.03, 0.2, 0.5, 0.61, 0.97], method="nearest"):
        for threshold in (value, np.nextafter(value, -np.inf)):
            errors = kept.cdf(threshold) - exact.cdf(threshold)
            assert np.abs(errors).max() < 0.03
            assert abs(errors.mean()) < 0.003
    np.testing.assert_array_equal(kept.cdf(np.full(len(y), y[0])), kept.cdf(y[0]))
    assert np.all(np.diff(kept.table(np.r_[-1e9, np.sort(y[:50]), 1e9]), axis=1) >= -1e-12)


@pytest.mark.parametrize(
    ("cls", "quantiles"),
    [
        (QuantileTreatmentEffect, [0.1, 0.9]),
        (QuantileTreatmentEffect, 0.99),
        (sktmle.TailMeanEffect, 0.9),
    ],
)
def test_the_knots_keep_up_with_a_model_that_is_nearly_exact(cls, quantiles):
    sharp = X[:, 0] + T + 0.1 * np.random.default_rng(1).normal(size=N)
    whole, kept = (
        linear(cls, quantiles=quantiles, cv=2, max_train_size=size).fit(X, T, sharp)
        for size in (None, N - 1)
    )
    assert np.all(np.abs(kept.estimate_ - whole.estimate_) < whole.stderr_ / 2)
    np.testing.assert_allclose(kept.stderr_, whole.stderr_, rtol=0.15)


class DiesPredicting(LinearRegression):
    """The first worker to predict the last row with this exits at once, as if killed."""

    def __init__(self, marker=None):
        super().__init__()
        self.marker = marker

    def predict(self, X):
        if N - 1 in X.index and not Path(self.marker).exists():
            Path(self.marker).write_text(str(os.getpid()))
            os._exit(1)
        return super().predict(X)


class DiesOnce(LinearRegression):
    """The first worker to fit this exits at once, as if killed."""

    def __init__(self, marker=None):
        super().__init__()
        self.marker = marker

    def fit(self, X, y):
        try:
            Path(self.marker).touch(exist_ok=False)
        except FileExistsError:
            return super().fit(X, y)
        os._exit(1)


class Counted(pd.DataFrame):
    """Counts how often it is pickled."""

    copies = 0

    def __reduce_ex__(self, protocol):
        Counted.copies += 1
        return pd.DataFrame, (self.to_numpy(),)


@pytest.fixture(scope="module")
def cluster():
    """Its workers, and those that replace them, are forked with the imports already done."""
    method = "spawn" if sys.platform == "win32" else "forkserver"
    if method == "forkserver":
        forkserver.set_forkserver_preload(["sktmle", "distributed", "dask.dataframe", __name__])
        forkserver.ensure_running()
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    # Even with no dashboard the scheduler takes a fixed port, which other tests' clusters want.
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set({"distributed.worker.multiprocessing-method": method}),
        LocalCluster(host="127.0.0.1", **options) as cluster,
    ):
        yield cluster


@contextmanager
def on(cluster):
    with dask.config.set(scheduler=None), Client(cluster):
        yield


def test_parquet_on_a_cluster_even_if_a_worker_dies(cluster, tmp_path):
    cut(FRAME).to_parquet(tmp_path / "table")
    median = QuantileTreatmentEffect("fast", "fast", max_train_size=800, cv=2, random_state=0)
    mean = linear(AverageTreatmentEffect, **SAMPLE)
    with on(cluster):
        x, t, y = arguments(dd.read_parquet(tmp_path / "table"))
        remote = clone(median).fit(x, t, y)
        balance, chances = remote.diagnostics(x).balance, remote.predict_propensity(x).compute()
        dying = clone(mean).set_params(outcome_learner=DiesPredicting(str(tmp_path / "died")))
        dying.fit(x, t, y)
    assert int((tmp_path / "died").read_text()) != os.getpid()
    assert_same(dying, mean.fit(*arguments(FRAME)))
    opened = pickle.loads(pickle.dumps(remote))
    assert b"dask" not in pickle.dumps(remote)
    assert_same(opened, median.fit(*arguments(FRAME)), 1e-4)
    assert_same(opened.arms(), median.arms(), 1e-4)
    np.testing.assert_allclose(chances, median.predict_propensity(FRAME[COLUMNS]), rtol=1e-5)
    pd.testing.assert_frame_equal(balance, median.diagnostics(FRAME[COLUMNS]).balance, atol=1e-5)


def test_a_table_in_memory_on_a_cluster_even_if_a_worker_dies(cluster, tmp_path):
    def fit(learner, **options):
        estimator = QuantileTreatmentEffect(
            LogisticRegression(), learner, cv=2, random_state=0, **options
        )
        return estimator.fit(X[:1000], T[:1000], Y[:1000]).summary().to_numpy()

    Counted.copies = 0
    with on(cluster), parallel_config(backend="dask"):
        remote = fit("fast", n_repeats=2, n_bootstrap=2)
        survived = fit(DiesOnce(str(tmp_path / "died")))
        linear(AverageTreatmentEffect, cv=2, n_repeats=3).fit(Counted(X), T, Y)
    assert Counted.copies == 1  # every model of every repeat uses one X
    assert (tmp_path / "died").exists()
    np.testing.assert_array_equal(remote, fit("fast", n_repeats=2, n_bootstrap=2))
    np.testing.assert_array_equal(survived, fit(LinearRegression()))


def test_a_merge_on_a_cluster_is_refused_or_persisted_and_then_waited_for(cluster, monkeypatch):
    events, plan, to_delayed = [], scheduler._materialize_graph, dd.DataFrame.to_delayed

    def slow_plan(*arguments, **keywords):
        if not events:
            time.sleep(0.3)  # a fit that did not wait would overtake it
        found = plan(*arguments, **keywords)
        events.append("scheduler")
        return found

    def noted(*arguments, **keywords):
        events.append("fit")
        return to_delayed(*arguments, **keywords)

    frame, mean = FRAME.reset_index(), linear(AverageTreatmentEffect, cross_fit=False)
    with on(cluster):
        left, right = (dd.from_pandas(frame[["index", *c]], npartitions=2) for c in ("abc", "ty"))
        table = left.merge(right, on="index")
        with pytest.raises(ValueError, match="rows of T may not come in the order of X"):
            mean.fit(table[COLUMNS], table.t.values, table.y)
        monkeypatch.setattr(scheduler, "_materialize_graph", slow_plan)
        monkeypatch.setattr(dd.DataFrame, "to_delayed", noted)
        table = table.persist()
        remote = clone(mean).fit(table[COLUMNS], table.t, table.y)
    assert events[0] == "scheduler"  # two threads that plan at once can deadlock
    assert "fit" in events
    assert_same(remote, mean.fit(X, T, Y), 1e-4)
