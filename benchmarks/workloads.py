"""The work that the speed study times, and its measurement in a process of its own.

Each workload makes its data and returns the call that is timed.
"""

import json
import resource
import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
from lightgbm import LGBMClassifier
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import KFold
from threadpoolctl import threadpool_limits

import sktmle
from benchmarks import peers, tables
from benchmarks.dose_worlds import Dosing, Offers
from benchmarks.experiments import KINDS
from benchmarks.harness import logistic
from sktmle.datasets import make_churn, make_levy, make_spend
from sktmle.methods import CollaborativeTMLE

DECILES = np.arange(1, 10) / 10
LINEAR = LinearRegression(), LogisticRegression()


def spend(n, columns):
    data = make_spend(n, columns, random_state=0)
    return data.X, data.T, data.Y


def linear_trial(n, columns):
    """A 50/50 trial whose outcome is linear in skewed, correlated columns."""
    rng = np.random.default_rng(0)
    X = np.exp((rng.normal(size=(n, 1)) + rng.normal(size=(n, columns))) / 2)
    T, slopes = rng.integers(2, size=n), rng.normal(0.5, 0.5, columns) / np.sqrt(columns)
    return X, T, 0.1 * T + X @ slopes + rng.normal(size=n)


def table(design, n, columns):
    if design == "trial":
        return linear_trial(n, columns)
    return spend(n, columns) if design == "spend" else tables.draw(design, 0, n=n)


def default_fit(cls, n, columns, design="spend", **options):
    data = table(design, n, columns)
    return lambda: getattr(sktmle, cls)(random_state=0, **options).fit(*data).estimate_


def churn_fit(cls, n):
    """A quantile's estimator gets the same times with no word of censoring."""
    data = make_churn(n, 20, random_state=0)
    Y = data.Y["months"] if cls == "QuantileTreatmentEffect" else data.Y
    return lambda: getattr(sktmle, cls)(random_state=0).fit(data.X, data.T, Y).estimate_


def offer_or_dose_fit(cls, n, as_levels=False):
    """``as_levels`` fits the average effect of the offer, or of a high dose, instead."""
    rng = np.random.default_rng(0)
    (X, T, Y), options, _ = (Offers if cls == "ComplierEffect" else Dosing)(n).sample(rng)
    X = np.column_stack([X, rng.normal(size=(n, 15))])
    if as_levels:
        cls, T, options = "AverageTreatmentEffect", options.get("instrument", T > 5), {}
    estimator = getattr(sktmle, cls)(**{"shift": 0.5} if cls == "ShiftEffect" else {})
    return lambda: estimator.set_params(random_state=0).fit(X, T, Y, **options).estimate_


def unit(n, columns, design="spend"):
    X, T, _ = table(design, n, columns)
    return lambda: LGBMClassifier(**peers.BOOSTING).fit(X, T).n_iter_


def boosted_deciles(package, max_rows=None, pool_arms="auto"):
    """Our result is the mean Brier score of the held-out distributions at the deciles of Y."""
    X, T, Y = spend(5000, 30)
    Y, classifier = np.log(Y), LGBMClassifier(**peers.BOOSTING)
    if package == "doubleml":
        return lambda: peers.doubleml("median", X, T, Y, 0, quantiles=DECILES)
    density = sktmle.BinnedHazardDensity(classifier, max_rows=max_rows) if max_rows else classifier
    estimator = sktmle.QuantileTreatmentEffect(
        classifier, density, quantiles=DECILES, pool_arms=pool_arms, random_state=0
    )

    def fit():
        cuts, [nuisances] = np.quantile(Y, DECILES), estimator.fit(X, T, Y).nuisances_
        control, treated = (arm.table(cuts) for arm in nuisances.outcome)
        return np.mean((np.where(T[:, None], treated, control) - (Y[:, None] <= cuts)) ** 2)

    return fit


def linear_ate(package):
    X, T, Y = spend(100_000, 20)
    Y = np.log(Y)

    def learners_alone():
        for train, test in KFold(5, shuffle=True, random_state=0).split(X):
            LogisticRegression().fit(X[train], T[train]).predict_proba(X[test])
            for rows in (train[T[train] == 0], train[T[train] == 1]):
                LinearRegression().fit(X[rows], Y[rows]).predict(X[test])
        return 0

    if package == "learners":
        return learners_alone
    if package == "sktmle":
        return lambda: (
            sktmle.AverageTreatmentEffect(*LINEAR[::-1], random_state=0).fit(X, T, Y).estimate_
        )
    return lambda: getattr(peers, package)("ate", X, T, Y, 0, learners=LINEAR)


def experiment(n, count, correlation):
    """A trial's table: each metric, and its value in an earlier period. Four kinds take turns."""
    rng = np.random.default_rng(0)
    columns, shared = {"variant": rng.integers(2, size=n)}, rng.normal(0, correlation**0.5, n)
    for k in range(count):
        kind = list(KINDS.values())[k % 4]
        habit = 0.8 * (shared + rng.normal(0, (1 - correlation) ** 0.5, n))
        for name, shift in {f"before {k}": 0, f"metric {k}": 0.01 * columns["variant"]}.items():
            columns[name] = kind(habit + shift + 0.6 * rng.normal(size=n)).astype(float)
    return pd.DataFrame(columns)


def readout(package, n, count, used=None, correlation=0.0):
    """The standard errors of the first ``used`` metrics, from their finished table of results."""
    users, used = experiment(n, count, correlation), range(used or count)
    metrics, before = ([f"{name} {k}" for k in used] for name in ("metric", "before"))
    if package == "tea-tasting":
        return lambda: peers.cuped(users, dict(zip(metrics, before, strict=True)))
    effect, X = sktmle.AverageTreatmentEffect(0.5, "linear", random_state=0), users.iloc[:, 1::2]
    return lambda: effect.fit(X, users["variant"], users[metrics]).summary()["stderr"]


def preordered(reference):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(10_000, 100))
    T = rng.binomial(1, expit(X[:, :10].sum(axis=1) / 4))
    Y = T + X[:, 5:15].sum(axis=1) + rng.normal(size=10_000)
    if reference:
        return lambda: (
            (logistic() if reference == "newton" else LogisticRegression()).fit(X, T).n_iter_
        )
    estimator = sktmle.AverageTreatmentEffect(
        *LINEAR[::-1], method=CollaborativeTMLE("preordered"), random_state=0
    )
    return lambda: estimator.fit(X, T, Y).estimate_


def variance_targeting():
    data = make_levy(100_000, design="well_specified", random_state=0)
    distorted = tuple(0.2 + 0.6 * mean for mean in data.conditional_means)
    nuisances = sktmle.Nuisances(data.propensity, distorted)
    return lambda: (
        sktmle.TreatmentEffectVariance().fit_from_nuisances(nuisances, data.T, data.Y).estimate_
    )


def measure(work, *arguments, runs=1, **options):
    """The work's best times and its peak memory, in a process of its own on one thread.

    ``added_gb`` is the part of that peak which the imports do not account for.
    """
    request = json.dumps([work.__name__, arguments, options, runs])
    command = [sys.executable, "-c", "from benchmarks.workloads import serve; serve()", request]
    found = json.loads(subprocess.run(command, capture_output=True, check=True, text=True).stdout)
    print(
        work.__name__, arguments, {k: v for k, v in found.items() if k != "result"}, file=sys.stderr
    )
    return found


def side_by_side(*arguments, **options):
    with ThreadPoolExecutor(2) as pool:
        runs = pool.map(lambda _: measure(*arguments, **options), range(2))
        return max(runs, key=lambda run: run["wall"])


def serve():
    name, arguments, options, runs = json.loads(sys.argv[1])
    imports = peak_gb()
    work, times = globals()[name](*arguments, **options), []
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        for _ in range(runs):
            start = time.process_time(), time.perf_counter()
            result = work()
            times.append((time.process_time() - start[0], time.perf_counter() - start[1]))
    cpu, wall = np.min(times, axis=0)
    found = {"cpu": cpu, "wall": wall, "first": times[0][1], "last": times[-1][1]}
    found |= {"gb": peak_gb(), "added_gb": peak_gb() - imports}
    print(json.dumps(found | {"result": np.ravel(result).tolist()}))


def peak_gb():
    per_gb = 2**30 if sys.platform == "darwin" else 2**20
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / per_gb


def import_seconds(statement):
    code = f"import time; t = time.perf_counter(); {statement}; print(time.perf_counter() - t)"
    return float(subprocess.check_output([sys.executable, "-c", code]))
