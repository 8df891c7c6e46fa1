"""Ten million rows: from Parquet on a cluster, in a trial, and in a pickle."""

import multiprocessing
import pickle
import resource
import shutil
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import sktmle
from benchmarks.study import Study
from sktmle.datasets import make_spend

ROWS, COLUMNS, FILE_ROWS = 10_000_000, 50, 250_000
FILES = Path(tempfile.gettempdir()) / "sktmle-large"  # 4.6 GB, deleted at the end
TARGETS = {"ATE": sktmle.AverageTreatmentEffect, "median": sktmle.QuantileTreatmentEffect}


def peak_gb():
    """Of this process so far, in units of 10⁹ bytes."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def spend_file(seed, n_rows):
    data = make_spend(n_rows, COLUMNS, random_state=seed)
    return pd.DataFrame(data.X).add_prefix("x").assign(T=data.T, Y=data.Y)


def spend_files(n_rows):
    sizes = np.diff(np.r_[0:n_rows:FILE_ROWS, n_rows])
    return (spend_file(seed, int(size)) for seed, size in enumerate(sizes))


def parquet_folder(n_rows):
    if not (folder := FILES / str(n_rows)).exists():
        FILES.mkdir(exist_ok=True)
        partial = Path(tempfile.mkdtemp(dir=FILES))
        for k, frame in enumerate(spend_files(n_rows)):
            frame.to_parquet(partial / f"{k:04}.parquet", use_dictionary=False, compression=None)
        partial.rename(folder)
    return folder


@contextmanager
def two_workers():
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "memory_limit": "4GB"}
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, **options)
    with cluster, Client(cluster) as client:
        yield client


def answer(estimator, table):
    fitted = estimator.fit(table.drop(columns=["T", "Y"]), table["T"], table["Y"])
    found = {"estimate": fitted.estimate_[0], "stderr": fitted.stderr_[0]}
    return found | {"train_size": fitted.train_size_, "gb": peak_gb()}


def from_parquet(target, preset, n_rows, max_train_size):
    import dask.dataframe as dd

    estimator = TARGETS[target](preset, preset, max_train_size=max_train_size, random_state=0)
    folder = apart(parquet_folder, n_rows)
    with two_workers() as client:
        start = time.process_time(), sum(client.run(time.process_time).values())
        found = answer(estimator, dd.read_parquet(folder))
        on_workers = sum(client.run(time.process_time).values()) - start[1]
        return found | {
            "worker_gb": max(client.run(peak_gb).values()),
            "client_share": 1 / (1 + on_workers / (time.process_time() - start[0])),
        }


def in_memory(target, preset, n_rows):
    table = pd.concat(spend_files(n_rows), ignore_index=True)
    return answer(TARGETS[target](preset, preset, random_state=0), table)


def trial(package, n_rows):
    """The outcome is not linear in X, and the effect varies. Its mean is 1."""
    import statsmodels.api as sm

    rng = np.random.default_rng(0)
    X, T = rng.normal(size=(n_rows, 5)), rng.integers(2, size=n_rows)
    Y = T * (1 + 0.3 * X[:, 0]) + X[:, :3] @ [1, 0.5, 0.3] + np.sin(2 * X[:, 1])
    Y += rng.normal(size=n_rows)
    start = time.process_time()
    if package == "statsmodels":
        fitted = sm.OLS(Y, np.column_stack([np.ones(n_rows), T, X])).fit(cov_type="HC1")
        estimate, stderr, size = fitted.params[1], fitted.bse[1], n_rows
    else:
        fitted = sktmle.AverageTreatmentEffect(0.5, "fast", random_state=0).fit(X, T, Y)
        estimate, stderr, size = fitted.estimate_[0], fitted.stderr_[0], fitted.train_size_
    cpu = time.process_time() - start
    return {"estimate": estimate, "stderr": stderr, "train_size": size, "cpu": cpu, "gb": peak_gb()}


def pickled(n_rows):
    data = make_spend(n_rows, 20, random_state=0)
    fitted = sktmle.AverageTreatmentEffect(random_state=0).fit(data.X, data.T, data.Y)
    return {"all": len(pickle.dumps(fitted)), "models": len(pickle.dumps(fitted._fit.models))}


def apart(work, *arguments, **options):
    """The work's result, from a new process on one thread, so that its peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(quietly, work, *arguments, **options).result()


def quietly(work, *arguments, **options):
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        return work(*arguments, **options)


def measured(seed, work, **options):
    return [apart(globals()[work], **options)]


def true_effects():
    truth = make_spend(10, COLUMNS).truth
    return {"ATE": truth.ate, "median": truth.quantile_effects([0.5])[0]}


def canary():
    """Small fits that train on a sample. It says nothing of time or memory."""
    import dask
    import dask.dataframe as dd

    table = spend_file(0, 20_000)
    for cls in TARGETS.values():
        estimator = cls("fast", "fast", max_train_size=3000, random_state=0)
        with dask.config.set(scheduler="synchronous"):
            yield answer(estimator, dd.from_pandas(table, npartitions=3)) | {"gb": None}
    yield trial("sktmle", 250_000) | {"gb": None, "cpu": None}


def main():
    rows = {"type": int, "default": ROWS, "help": "the full size; the other sizes go with it"}
    learners = {"default": "fast", "help": "for the fits from Parquet, and their match in memory"}
    study = Study("large", __doc__, False, arguments={"--rows": rows, "--preset": learners})
    study.options.jobs, n_rows, preset = 1, study.options.rows, study.options.preset

    def each(work, cells):
        return study.run(
            measured, [{"work": work.__name__, **cell} for cell in cells], seeds=[0], timed=True
        )

    def by_target(work, **options):
        cells = [{"target": target, "preset": preset, **options} for target in TARGETS]
        return each(work, cells).set_index("target")

    full = by_target(from_parquet, n_rows=n_rows, max_train_size="auto")
    table = {
        "truth": pd.Series(true_effects()).round(4),
        "estimate": full["estimate"].round(4),
        "stderr": full["stderr"].round(4),
        "rows trained on": full["train_size"],
        "client's peak GB": full["gb"].round(2),
        "a worker's peak GB": full["worker_gb"].round(2),
        "client's share of the CPU time": full["client_share"].round(2),
    }
    study.add(
        f"## From Parquet, on two Dask workers\n\nThe spend design has {n_rows:,} rows and "
        f"{COLUMNS} columns, in files of {FILE_ROWS:,} rows. The learners are `{preset!r}`, and "
        "**they train on a sample of the rows**. Every row is predicted and targeted. Each worker "
        "has one thread and 4 GB. The client's process also holds Dask's scheduler. "
        "A GB is 10⁹ bytes here.",
        pd.DataFrame(table).reset_index(names="target"),
    )

    both = n_rows // 10
    whole = by_target(in_memory, n_rows=both)
    part = by_target(from_parquet, n_rows=both, max_train_size=both // 20)
    table = {
        "in memory": whole["estimate"].round(4),
        "stderr": whole["stderr"].round(4),
        "from Parquet": part["estimate"].round(4),
        "its stderr": part["stderr"].round(4),
        "gap, in standard errors": ((part["estimate"] - whole["estimate"]) / whole["stderr"]).round(
            2
        ),
    }
    study.add(
        f"## Against a fit in memory\n\nBoth fits have the first {both:,} rows, and the same "
        f"folds. The one from Parquet has `max_train_size={both // 20}`, so that **it trains on a "
        "twentieth of the rows**, as the fit above does.",
        pd.DataFrame(table).reset_index(names="target"),
    )

    # The two take turns, so that a busy spell of the machine cannot fall on one alone.
    cells = [{"work": "trial", "package": p, "n_rows": n_rows} for p in ("statsmodels", "sktmle")]
    runs = pd.concat([study.run(measured, cells, seeds=[k], timed=True) for k in range(2)])
    best = runs.groupby("package", sort=False).min()
    table = {
        "estimate": best["estimate"].round(5),
        "stderr": best["stderr"].round(5),
        "rows trained on": best["train_size"],
        "CPU time, over statsmodels'": (best["cpu"] / best["cpu"]["statsmodels"]).round(2),
        "peak GB": best["gb"].round(2),
    }
    study.add(
        f"## A trial in memory\n\nThe trial has {n_rows:,} rows, 5 columns and an effect of 1. "
        '`AverageTreatmentEffect(0.5, "fast")` is set against ANCOVA with HC1 errors. '
        "Each time is the better of two. **The ratio owes much "
        "to subsampled training**: only the last regression and the targeting use every row.",
        pd.DataFrame(table).reset_index(),
    )

    [sizes] = each(pickled, [{"n_rows": n_rows // 5}]).to_dict("records")
    study.add(
        f"## A pickle\n\nA default ATE of the spend design, with {n_rows // 5:,} rows and 20 "
        f"columns, pickles to {sizes['all'] / sizes['n_rows']:.1f} bytes a row. The fitted "
        f"learners take {sizes['models'] / sizes['n_rows']:.1f} of those."
    )
    study.finish()
    shutil.rmtree(FILES, ignore_errors=True)


if __name__ == "__main__":
    main()
