"""Seeds and workers. Those of a Dask cluster are tested with the partitions."""

import pickle
import signal
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest
from lightgbm import LGBMRegressor
from sklearn.ensemble import ExtraTreesClassifier
from sklearn.kernel_approximation import RBFSampler
from sklearn.linear_model import LinearRegression, LogisticRegression
from threadpoolctl import threadpool_info

import sktmle
from tests.helpers import ESTIMATORS, KINDS, confounded, linear, simple_data

X, T, Y = simple_data()


def numbers(estimator):
    return estimator.fit(X, T, Y).summary().to_numpy()


@pytest.mark.parametrize("cls", KINDS)
@confounded
def test_a_seed_fixes_the_result_and_nothing_else_changes(cls):
    learners = (
        ExtraTreesClassifier(4, min_samples_leaf=30),
        LGBMRegressor(n_estimators=4, colsample_bytree=0.5, n_jobs=1),
    )
    before = pickle.dumps((learners, X, T, Y, np.random.get_state()))  # noqa: NPY002
    options = {"learners": learners, "cv": 2, "n_repeats": 2, "n_bootstrap": 2}
    serial = numbers(linear(cls, **options))
    np.testing.assert_array_equal(numbers(linear(cls, **options, n_jobs=2)), serial)
    assert not np.array_equal(numbers(linear(cls, **options, random_state=None)), serial)
    assert pickle.dumps((learners, X, T, Y, np.random.get_state())) == before  # noqa: NPY002


def test_presets_give_the_same_numbers_in_parallel():
    serial, parallel = (numbers(ESTIMATORS[1](cv=2, random_state=0, n_jobs=k)) for k in (1, 2))
    np.testing.assert_array_equal(parallel, serial)


def test_large_samples_target_their_arms_in_workers(capsys):
    data, options = simple_data(10_001), {"quantiles": [0.2, 0.7], "cv": 2, "verbose": 1}
    serial, parallel = (linear(ESTIMATORS[1], **options, n_jobs=k).fit(*data) for k in (1, 2))
    np.testing.assert_array_equal(parallel.summary(), serial.summary())
    assert "Targeting" in capsys.readouterr().err


@pytest.mark.parametrize("adjust", [False, True])
def test_repeats_that_run_together_keep_their_own_seeds(adjust):
    features = RBFSampler(gamma=0.1, n_components=5)
    stack = sktmle.SuperLearnerClassifier([("glm", LogisticRegression())], preprocessor=features)
    options = {"learners": (stack, LinearRegression()), "adjust_for_propensity": adjust}
    serial, parallel = (
        numbers(linear(ESTIMATORS[1], **options, n_repeats=3, n_jobs=k)) for k in (1, 2)
    )
    np.testing.assert_array_equal(parallel, serial)


class CountsThreads(LGBMRegressor):
    def fit(self, X, y):
        self.threads_ = {self.n_jobs, *(pool["num_threads"] for pool in threadpool_info())}
        return super().fit(X, y)


def test_workers_run_one_thread_each():
    fitted = sktmle.MissingOutcomeMean(0.5, CountsThreads(n_estimators=2, n_jobs=-1), n_jobs=2).fit(
        X, T, Y
    )
    assert fitted.outcome_learners_[1].estimators_[0]["CountsThreads"].threads_ == {1}


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_the_progress_bar_counts_every_fit(n_jobs, capsys):
    numbers(linear(sktmle.AverageTreatmentEffect, verbose=1, n_jobs=n_jobs, n_bootstrap=3))
    shown = capsys.readouterr().err
    assert "15/15" in shown
    assert "3/3" in shown


STUCK = """
import os, pathlib, sys, time
from sklearn.dummy import DummyRegressor
from sktmle import AverageTreatmentEffect, datasets

class Stuck(DummyRegressor):
    def fit(self, X, y):
        pathlib.Path(f"{os.getpid()}.worker").touch()
        time.sleep(600)

data = datasets.make_gruber(400, random_state=0)
fitted = AverageTreatmentEffect("fast", "fast", max_train_size=200, cv=2)
fitted.fit(data.X, data.T, data.Y).diagnostics(data.X), fitted.predict(data.X)
assert "dask" not in sys.modules, "Dask was imported for a table in memory"

AverageTreatmentEffect(0.5, Stuck(), n_jobs=2).fit(data.X, data.T, data.Y)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
def test_a_new_process_imports_no_dask_and_ctrl_c_stops_its_workers(tmp_path):
    """Both need an interpreter of their own, which is slow to start."""
    code = f"import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n{STUCK}"
    with subprocess.Popen(
        [sys.executable, "-c", code], cwd=tmp_path, stderr=subprocess.PIPE
    ) as process:
        try:
            while len(list(tmp_path.glob("*.worker"))) < 2 and process.poll() is None:
                time.sleep(0.1)
            workers = [psutil.Process(int(path.stem)) for path in tmp_path.glob("*.worker")]
            process.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in process.communicate(timeout=120)[1]
        finally:
            process.kill()
    assert len(workers) == 2
    assert not psutil.wait_procs(workers, timeout=60)[1]
