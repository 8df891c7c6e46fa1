"""A fit leaves the process as it found it, and obeys the user's filters and config anywhere."""

import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from types import ModuleType

import numpy as np
import pandas as pd
import pytest
from distributed import Client
from joblib import parallel_config
from sklearn import config_context
from sklearn.compose import ColumnTransformer
from sklearn.ensemble import RandomForestRegressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import cross_validate
from sklearn.pipeline import make_pipeline
from threadpoolctl import threadpool_info, threadpool_limits

from sktmle import AverageTreatmentEffect, LearnerWarning, SuperLearnerRegressor
from sktmle.learners.engine import Runner
from tests.helpers import confounded, simple_data

X, T, Y = simple_data()
PATIENCE = 120  # seconds, after which a wait is a deadlock


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def effect(learner, **options):
    return AverageTreatmentEffect(0.5, learner, **{"cv": 2, "random_state": 0, **options})


class Calling(Ridge):
    def __init__(self, action=None):
        super().__init__()
        self.action = action

    def fit(self, X, y):
        self.action()
        return super().fit(X, y)


class Warns(Ridge):
    def __init__(self, message="The gap is still {}."):
        super().__init__()
        self.message = message

    def fit(self, X, y):
        warnings.warn(self.message.format(y.mean()), ConvergenceWarning, stacklevel=1)
        return super().fit(X, y)


def test_overlapping_fits_keep_their_own_warnings_and_restore_the_process():
    a_in, b_in, a_out, alone = threading.Event(), threading.Event(), threading.Event(), set()

    def in_a():
        a_in.set()
        assert b_in.wait(PATIENCE)
        warnings.warn("from A", stacklevel=1)

    def in_b():
        b_in.set()
        assert a_out.wait(PATIENCE)
        alone.update(blas_threads())
        warnings.warn("from B", stacklevel=1)

    with warnings.catch_warnings(record=True) as caught, ThreadPoolExecutor(2) as pool:
        warnings.simplefilter("always")
        # This thread must not be the one that holds the limit, as threadpoolctl would then keep it.
        setter = threading.Thread(target=lambda: limits.append(threadpool_limits(2, "blas")))
        limits = []
        setter.start(), setter.join()
        before = list(warnings.filters), warnings.showwarning, blas_threads()
        a = pool.submit(effect(Calling(in_a)).fit, X, T, Y)
        assert a_in.wait(PATIENCE)
        warnings.warn("from a bystander", stacklevel=1)
        b = pool.submit(effect(Calling(in_b)).fit, X, T, Y)
        a.result(), a_out.set(), b.result()
        after = list(warnings.filters), warnings.showwarning, blas_threads()
        limits[0].restore_original_limits()
    assert after == before
    assert alone == {1}
    bystander, of_a, of_b = (str(w.message) for w in caught)
    assert bystander == "from a bystander"
    assert ("from A" in of_a, "from B" in of_a, "from A" in of_b, "from B" in of_b) == (1, 0, 0, 1)


def test_filters_that_learners_leave_behind_in_threads_are_cleared():
    """A's block starts, B's starts, A's ends and B's ends: Python then keeps A's filters."""
    steps = [threading.Event() for _ in range(3)]

    def block(waits_to_start, signals, waits_to_end, signals_end):
        if not signals.is_set():
            assert waits_to_start is None or waits_to_start.wait(PATIENCE)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                signals.set()
                assert waits_to_end.wait(PATIENCE)
            signals_end.set()

    a = Calling(lambda: block(None, *steps))
    b = Calling(lambda: block(*steps, threading.Event()))
    before = list(warnings.filters)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda learner: effect(learner).fit(X, T, Y), [a, b]))
    assert warnings.filters == before


def test_the_threading_backend_keeps_the_filters_though_forests_reset_them():
    before = list(warnings.filters)
    with parallel_config(backend="threading"):
        effect(RandomForestRegressor(10, max_depth=2), cv=8, n_jobs=4).fit(X, T, Y)
    assert warnings.filters == before


class Odd(Exception):
    def __init__(self, what, where):
        super().__init__(f"{what} in {where}")


class Fails(Ridge):
    def fit(self, X, y):
        raise Odd("no solution", "fit")


@pytest.fixture(params=["sequential", "threading", "loky", "multiprocessing"])
def backend(request):
    with parallel_config(backend=request.param):
        yield request.param


def check_filters_and_config():
    stack = SuperLearnerRegressor([("ridge", Ridge()), ("warns", Warns())])
    estimator = effect(stack, pool_arms=True, n_jobs=2, cv=3)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        estimator.fit(X, T, Y)
        [warning] = [w for w in caught if w.category is not ResourceWarning]
        assert warning.category is LearnerWarning
        assert str(warning.message).count("The gap is still") == 1
        assert warning.filename == __file__
    notebook = ModuleType("notebook_only")
    notebook.Note = type("Note", (Warning,), {"__module__": notebook.__name__})
    with warnings.catch_warnings(), pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, notebook.__name__, notebook)
        warnings.filterwarnings("ignore", "The gap", UserWarning)  # its class is an heir of this
        # As a notebook does: a class that no worker can import, and one that cannot be pickled.
        warnings.filterwarnings("error", category=notebook.Note)
        warnings.filterwarnings("error", category=type("Local", (Warning,), {}))
        estimator.fit(X, T, Y)  # the tests' own filters would make a LearnerWarning an error
    by_name = make_pipeline(
        SimpleImputer(), ColumnTransformer([("k", "passthrough", ["a"])]), Ridge()
    )
    with config_context(transform_output="pandas"):
        frame = pd.DataFrame(X, columns=list("abc"))
        serial, parallel = (effect(by_name, n_jobs=k).fit(frame, T, Y).estimate_ for k in (1, 2))
    assert serial == parallel
    with pytest.warns(LearnerWarning, match="Dropped.*Odd: no solution in fit"):
        stack.set_params(warns=Fails(), n_jobs=2).fit(X, Y)
    with warnings.catch_warnings(), pytest.raises(ConvergenceWarning, match="The gap"):
        warnings.simplefilter("error", ConvergenceWarning)
        stack.set_params(warns=Warns()).fit(X, Y)


def test_filters_and_config_reach_the_learners(backend):
    check_filters_and_config()


def touch_or_fail(path):
    if path.name == "0":
        raise ValueError("no solution")
    path.touch()


def test_an_error_waits_for_the_workers_of_a_pool_that_would_hang_if_they_were_killed(tmp_path):
    calls = [(tmp_path / str(k),) for k in range(200)]
    with parallel_config(backend="multiprocessing"), pytest.raises(ValueError) as caught:
        Runner(2).map(touch_or_fail, calls, "Calls")
    assert len(list(tmp_path.iterdir())) == 199
    assert str(caught.value) == "no solution" and "touch_or_fail" in caught.value.__notes__[0]


@confounded
def test_dask_carries_them_too_and_a_fit_inside_a_task_finishes():
    estimator, pair = (
        AverageTreatmentEffect(LogisticRegression(), Ridge(), random_state=0),
        np.c_[T, Y],
    )
    options = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": None}
    scores = []

    def validate():
        with parallel_config(backend="dask"):
            scores.append(cross_validate(estimator, X, pair, cv=3, n_jobs=2)["test_score"])

    with Client(host="127.0.0.1", **options):
        with parallel_config(backend="dask"):
            check_filters_and_config()
        thread = threading.Thread(target=validate, daemon=True)
        thread.start()
        thread.join(PATIENCE)
    np.testing.assert_array_equal(scores, [cross_validate(estimator, X, pair, cv=3)["test_score"]])


def test_bootstrap_draws_repeat_no_warning():
    with pytest.warns(LearnerWarning) as caught:
        effect(Warns(), pool_arms=True, n_bootstrap=3).fit(X, T, Y)
    assert [str(w.message).count("The gap") for w in caught] == [1]


def test_an_empty_message():
    with pytest.warns(LearnerWarning, match="gave ConvergenceWarning"):
        effect(Warns("")).fit(X, T, Y)
