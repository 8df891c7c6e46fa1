"""Resumable simulation studies, their Monte Carlo errors, and the pages that report them."""

import argparse
import json
import pickle
import re
import warnings
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from tqdm import tqdm

from sktmle.learners.engine._parallel import limited_threads

HERE = Path(__file__).parent


class Study:
    """One benchmark command: its options, its cache, and its page in docs/results."""

    def __init__(self, name, description, simulated=True, arguments=None):
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("--reps", type=int, help="replications, in place of the study's own")
        parser.add_argument("--jobs", type=int, default=-1)
        parser.add_argument("--first-seed", type=int, default=0)
        parser.add_argument("--fresh", action="store_true", help="discard cached replications")
        parser.add_argument("--cache", type=Path, default=HERE / "cache")
        parser.add_argument("--write", action="store_true", help="write the page in docs/results")
        for flag, settings in (arguments or {}).items():
            parser.add_argument(flag, **settings)
        self.name, self.options, self.parts = name, parser.parse_args(), []
        counts = {k: v for k, v in vars(self.options).items() if k.endswith("reps") and v}
        reps = "".join(f" --{name.replace('_', '-')} {count}" for name, count in counts.items())
        self.add(
            f"# {description.splitlines()[0].rstrip('.')}\n\n"
            f"Written by `python -m benchmarks.{name} --write{reps}`."
            + " Monte Carlo standard errors are in brackets."
            * simulated
        )

    def run(self, function, cells, reps=None, seeds=None):
        """The rows of ``function(seed, **cell)`` over cells and seeds, each run only once."""
        if seeds is None:
            first = self.options.first_seed
            seeds = range(first, first + (self.options.reps or reps))
        return pd.concat([self._run_cell(function, c, seeds) for c in cells], ignore_index=True)

    def _run_cell(self, function, cell, seeds):
        label = "-".join([function.__name__, *map(str, cell.values())])
        path = self.options.cache / self.name / (re.sub(r"[^\w.-]", "_", label) + ".jsonl")
        path.parent.mkdir(parents=True, exist_ok=True)
        done = {}
        if path.exists() and not self.options.fresh:
            # The last line of an interrupted run may be cut short, and has no newline.
            done = dict(json.loads(line) for line in path.read_text().split("\n")[:-1])
        path.write_text("".join(json.dumps(item) + "\n" for item in done.items()))
        todo = [seed for seed in seeds if seed not in done]
        # Workers cannot find the cached functions of __main__, so take the importable module's.
        function = getattr(import_module(f"benchmarks.{self.name}"), function.__name__)
        parallel = Parallel(self.options.jobs, return_as="generator")
        results = parallel(delayed(_quietly)(function, seed, cell) for seed in todo)
        with path.open("a") as file:
            for rows, seed in zip(tqdm(results, label, len(todo), disable=None), todo, strict=True):
                done[seed] = rows
                print(json.dumps([seed, rows]), file=file, flush=True)
        return pd.DataFrame([{**cell, "seed": s, **row} for s in seeds for row in done[s]])

    def add(self, text, table=None):
        self.parts.append(text if table is None else f"{text}\n\n{markdown(table)}")
        print(self.parts[-1], end="\n\n", flush=True)

    def finish(self):
        if self.options.write:
            self.path(".md").write_text("\n\n".join(self.parts) + "\n")

    def path(self, suffix):
        folder = HERE.parent / "docs" / "results" if self.options.write else self.options.cache
        folder.mkdir(parents=True, exist_ok=True)
        return folder / f"{self.name}{suffix}"


def _quietly(function, seed, cell):
    with warnings.catch_warnings(), limited_threads(None):
        warnings.simplefilter("ignore")
        return json.loads(json.dumps(list(function(seed, **cell)), default=float))


def cached_nuisances(study, label, estimator, X, T, Y):
    """The estimator's nuisances, fitted once. They outlive ``--fresh``: delete the folder when a
    learner changes."""
    path = HERE / "cache" / study / "nuisances" / f"{label}.pickle"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(".partial")
        partial.write_bytes(pickle.dumps(estimator.fit(X, T, Y).nuisances_))
        partial.rename(path)
    return pickle.loads(path.read_bytes())


def record(fitted, truth, position=0, **labels):
    """One row of results."""
    lower, upper = fitted.conf_int()[position]
    estimate = fitted.estimate_[position]
    row = {"estimate": estimate, "lower": lower, "upper": upper, "truth": truth}
    return {**labels, **row, "converged": fitted.converged_}


def coverage_without(fitted, truth, position=0):
    """For each allowance: does it apply here, and would the interval cover without it?"""
    steps, summary = fitted.stderr_steps_.iloc[position], fitted.summary().iloc[position]
    values = np.array([summary["estimate"], summary["ci_lower"], summary["ci_upper"], truth], float)
    if getattr(fitted, "contrast", "difference") != "difference":
        values = np.log(values)
    *margins, gap = values[1:] - values[0]
    found = {}
    for step, added in (steps**2).diff()[["few_rows", "overlap", "remainder"]].items():
        kept = np.sqrt(1 - added / steps["remainder"] ** 2) if added > 0 else 1
        found[f"{step} applies"] = kept < 1 / 1.05
        found[f"without {step}"] = kept * margins[0] - 1e-9 <= gap <= kept * margins[1] + 1e-9
    found["inversion applies"] = (
        abs(steps["inversion"] - steps["remainder"]) > steps["remainder"] / 20
    )
    found["without inversion"] = abs(gap) <= 1.96 * steps["remainder"] + 1e-9
    return found


def summarise(rows, by):
    """Each group's bias, variance, MSE, RMSE, coverage and width, with their errors (``_se``)."""

    def one(group):
        error = group["estimate"] - group["truth"]
        covered = (group["lower"] <= group["truth"]) & (group["truth"] <= group["upper"])
        terms = {
            "bias": error,
            "variance": (error - error.mean()) ** 2,
            "mse": error**2,
            "coverage": covered.astype(float).where(group["lower"].notna()),
            "width": group["upper"] - group["lower"],
        }
        found = {name: values.mean() for name, values in terms.items()}
        found |= {f"{name}_se": values.sem() for name, values in terms.items()}
        rmse = np.sqrt(found["mse"])
        found |= {"rmse": rmse, "rmse_se": found["mse_se"] / (2 * rmse or 1), "reps": len(group)}
        return pd.Series(found)

    return rows.groupby(by, sort=False)[["estimate", "truth", "lower", "upper"]].apply(one)


def with_errors(summary, names):
    """These columns of a summary, as text: the value and its Monte Carlo error."""
    columns = {
        name: [_with_error(v, e) for v, e in zip(summary[name], summary[f"{name}_se"], strict=True)]
        for name in names
    }
    return pd.DataFrame(columns, summary.index)


def _with_error(value, error):
    if np.isnan(value):
        return ""
    if abs(value) >= 1e5:
        return f"{value:.1e} ({error:.0e})"
    places = int(np.clip(1 - np.floor(np.log10(error)), 0, 6)) if error > 0 else 2
    return f"{value:.{places}f} ({error:.{places}f})"


def markdown(table):
    table = table.reset_index(drop=not any(table.index.names))
    cells = table.map(
        lambda v: "" if pd.isna(v) else f"{v:.4g}" if isinstance(v, float) else str(v)
    )
    lines = [list(map(str, table.columns)), ["---"] * table.shape[1], *cells.to_numpy().tolist()]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


def published(name):
    """The papers' own figures."""
    return pd.read_csv(HERE / "published" / f"{name}.csv", comment="#")


def logistic():
    """Maximum likelihood, with no penalty to speak of."""
    return LogisticRegression(C=1e12, solver="newton-cholesky", tol=1e-8)


def on_columns(columns, model):
    """The model, seeing only these columns of an array."""
    select = FunctionTransformer(np.take, kw_args={"indices": list(columns), "axis": 1})
    return make_pipeline(select, model)
