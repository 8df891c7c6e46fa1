"""What the studies share: rows of results, their Monte Carlo errors, and simple learners."""

from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

HERE = Path(__file__).parent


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
