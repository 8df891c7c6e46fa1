"""Time and memory, as ratios within one run."""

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
from benchmarks import peers
from benchmarks.harness import Study, logistic
from sktmle.datasets import make_levy, make_spend
from sktmle.methods import CollaborativeTMLE

DECILES = np.arange(1, 10) / 10
LINEAR = LinearRegression(), LogisticRegression()


def spend(n, columns):
    data = make_spend(n, columns, random_state=0)
    return data.X, data.T, data.Y


def default_fit(cls, n, columns, **options):
    data = spend(n, columns)
    return lambda: getattr(sktmle, cls)(random_state=0, **options).fit(*data).estimate_


def unit(n, columns):
    X, T, _ = spend(n, columns)
    return lambda: LGBMClassifier(**peers.BOOSTING).fit(X, T).n_iter_


def boosted_deciles(package):
    X, T, Y = spend(5000, 30)
    if package == "doubleml":
        return lambda: peers.doubleml("median", X, T, np.log(Y), 0, quantiles=DECILES)
    classifier = LGBMClassifier(**peers.BOOSTING)
    estimator = sktmle.QuantileTreatmentEffect(
        classifier, classifier, quantiles=DECILES, random_state=0
    )
    return lambda: estimator.fit(X, T, np.log(Y)).estimate_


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
    """The work's best times and its peak memory, in a process of its own on one thread."""
    request = json.dumps([work.__name__, arguments, options, runs])
    command = [sys.executable, "-c", "from benchmarks.speed import serve; serve()", request]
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
    work, times = globals()[name](*arguments, **options), []
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        for _ in range(runs):
            start = time.process_time(), time.perf_counter()
            result = work()
            times.append((time.process_time() - start[0], time.perf_counter() - start[1]))
    cpu, wall = np.min(times, axis=0)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**30 if sys.platform == "darwin" else 2**20
    )
    found = {"cpu": cpu, "wall": wall, "first": times[0][1], "last": times[-1][1], "gb": peak}
    print(json.dumps(found | {"result": np.ravel(result).tolist()}))


def import_ratio():
    def best(statement):
        code = f"import time; t = time.perf_counter(); {statement}; print(time.perf_counter() - t)"
        return min(float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(7))

    modules = [
        "base",
        "dummy",
        "linear_model",
        "pipeline",
        "utils.metaestimators",
        "utils.multiclass",
    ]
    return best("import sktmle") / best("import " + ", ".join(f"sklearn.{m}" for m in modules))


def main():
    study, rows = Study("speed", __doc__, simulated=False), []

    def report(work, target, found, base, memory=True, inverse=False):
        cpu, wall = ((found[k] / base[k]) ** (-1 if inverse else 1) for k in ("cpu", "wall"))
        rows.append(
            [work, target, round(cpu, 2), round(wall, 2), round(found["gb"], 2) if memory else None]
        )

    ours = measure(boosted_deciles, "sktmle", runs=2)
    theirs = measure(boosted_deciles, "doubleml")
    report(
        "Nine deciles with LightGBM, n = 5,000: speed-up on DoubleML",
        "25 or more",
        ours,
        theirs,
        inverse=True,
    )

    large = default_fit, "QuantileTreatmentEffect", 40_303, 93
    deciles, percentiles = list(DECILES), list(np.arange(1, 100) / 100)
    # The variants take turns, so that a busy spell of the machine cannot fall on one alone.
    turns = [
        (
            measure(*large, quantiles=deciles),
            measure(*large, quantiles=deciles, n_jobs=2, runs=2),
            side_by_side(*large, quantiles=deciles),
            measure(*large),
            measure(*large, quantiles=percentiles),
        )
        for _ in range(2)
    ]
    nine, two, pair, one, many = (
        {key: min(run[key] for run in runs) for key in runs[0]} for runs in zip(*turns, strict=True)
    )
    work = "Nine deciles, defaults, n = 40,303, 93 columns: units"
    report(work, "20 or less, 1 GB", nine, measure(unit, 40_303, 93, runs=3))
    report("The same with 99 quantiles, over 1", "1.3 or less", many, one)
    same = "the same" if all(t[1]["result"] == t[0]["result"] for t in turns) else "DIFFERENT"
    for key, when in {"first": "starting its workers", "last": "workers running"}.items():
        work = f"Nine deciles: speed-up of `n_jobs=2`, {when} ({same} numbers)"
        rows.append([work, "1.6 or more", None, round(nine["wall"] / two[key], 2), None])
    work = "The machine's ceiling for that: the speed-up of two separate fits side by side"
    rows.append([work, "", None, round(2 * nine["wall"] / pair["wall"], 2), None])

    ours = measure(linear_ate, "sktmle", runs=7)
    for other, target in {
        "doubleml": "under 1",
        "cleverly": "under 1",
        "learners": "1.25 or less",
    }.items():
        report(
            f"Linear ATE, n = 100,000, over {other}",
            target,
            ours,
            measure(linear_ate, other, runs=2 if other == "cleverly" else 7),
        )

    for cls in ("QuantileTreatmentEffect", "AverageTreatmentEffect"):
        small, million = (measure(default_fit, cls, n, 20) for n in (100_000, 1_000_000))
        report(f"{cls}, defaults: n = 1,000,000 over 100,000", "12 or less, 4 GB", million, small)

    search = measure(preordered, None)
    for solver in ("newton", "lbfgs"):
        work = f"Pre-ordered C-TMLE, n = 10,000, 100 columns, in {solver} logistic fits"
        report(work, "a few hundred", search, measure(preordered, solver, runs=5))
    rows.append(
        [
            "`import sktmle`, over its scikit-learn modules",
            "1.2 or less",
            None,
            round(import_ratio(), 2),
            None,
        ]
    )
    study.add(
        "Each line ran in its own process on one thread, on the spend design unless it says "
        "otherwise. A unit is one fit of T on the same X by LightGBM with 100 trees of 15 leaves. "
        "The lines at n = 40,303 take the best of two runs. "
        "Peak memory includes the interpreter and the data.",
        pd.DataFrame(rows, columns=["work", "target", "CPU", "wall", "peak GB"]),
    )
    seconds = {
        f"{cls}, defaults, n = 1,000, 10 columns": measure(default_fit, cls, 1000, 10, runs=2)
        for cls in ("QuantileTreatmentEffect", "AverageTreatmentEffect", "TreatmentEffectVariance")
    }
    seconds["VTE targeting, n = 100,000"] = measure(variance_targeting, runs=2)
    table = pd.DataFrame(
        {"work": list(seconds), "CPU seconds": [round(s["cpu"], 2) for s in seconds.values()]}
    )
    study.add(
        "## Two limits in seconds\n\nThese depend on the machine. The limits are 3 "
        "seconds for a default fit and 1 for targeting.",
        table,
    )
    study.finish()


if __name__ == "__main__":
    main()
