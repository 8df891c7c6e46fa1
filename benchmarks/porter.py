"""Porter et al.'s Tables 1 to 7: the mean of a missing outcome."""

import numpy as np
from sklearn.linear_model import LinearRegression

from benchmarks.harness import logistic, on_columns, published, record, summarise, with_errors
from benchmarks.study import Study
from sktmle import MissingOutcomeMean
from sktmle.datasets import make_kang_schafer
from sktmle.methods import TMLE, CollaborativeTMLE

PAPER = published("porter")
KEYS = ["modification", "c", "models", "bound", "method"]
OBJECTS = {
    "tmle": TMLE(),
    "tmle_linear": TMLE(submodel="linear"),
    "ctmle_linear": CollaborativeTMLE(submodel="linear"),
}


def learners(models, modification):
    if models == "SL":
        return None, None
    outcome = range(4) if models[1] == "c" else range(4, 8 if modification < 2 else 7)
    treatment = range(4) if models[3] == "c" else range(4, 8)
    return on_columns(treatment, logistic()), on_columns(outcome, LinearRegression())


def estimates(seed, modification, c, stacked=False):
    data = make_kang_schafer(1000, modification=modification, c=c, random_state=seed)
    both = np.hstack([data.Z, (data.X - data.X.mean(axis=0)) / data.X.std(axis=0)])
    low, high = data.Y[data.T == 1].min(), data.Y[data.T == 1].max()
    cells = PAPER[(PAPER["modification"] == modification) & (PAPER["c"] == c)].drop_duplicates(KEYS)
    for models, group in cells[(cells["models"] == "SL") == stacked].groupby("models"):
        X = data.X if models == "SL" else both
        estimator = MissingOutcomeMean(
            *learners(models, modification),
            outcome_bounds=(low - abs(low) / 10, high + abs(high) / 10),
            cross_fit=models == "SL",
            random_state=seed,
        )
        nuisances = estimator.fit(X, data.T, data.Y).nuisances_
        for bound, method in zip(group["bound"], group["method"], strict=True):
            estimator.set_params(propensity_clip=bound, method=OBJECTS.get(method, method))
            estimator.fit_from_nuisances(nuisances, data.T, data.Y, X=X)
            yield record(estimator, 210.0, models=models, bound=bound, method=method)


def least_squares(seed):
    data = make_kang_schafer(1000, modification=1, random_state=seed)
    design, seen = np.column_stack([np.ones(1000), data.X]), data.T == 1
    coefficients = np.linalg.lstsq(design[seen], data.Y[seen], rcond=None)[0]
    yield {"estimate": design.mean(axis=0) @ coefficients}


def canary():
    designs = PAPER[["modification", "c"]].drop_duplicates().to_dict("records")
    for seed, design in enumerate([*designs, {**designs[0], "stacked": True}]):
        yield from estimates(seed, **design)


def main():
    study = Study("porter", __doc__)
    designs = PAPER[["modification", "c"]].drop_duplicates().to_dict("records")
    rows = study.run(estimates, [*designs, {**designs[0], "stacked": True}], 250)
    summary = summarise(rows, KEYS)
    summary["unsolved"] = (
        (~rows["converged"].astype(bool)).groupby([rows[key] for key in KEYS]).sum()
    )
    study.add(
        "250 samples of 1,000, in-sample fits, and the outcome's range widened by a tenth, as in "
        "the paper. `Qc` and `Qm` are correct and misspecified outcome models, `gc` and `gm` the "
        "same for the propensity, and `SL` our cross-fitted defaults. A cell `differs` when its "
        "bias or its variance is over 3 standard errors from the paper's, counting both studies' "
        "Monte Carlo error and the paper's rounding. `unsolved` counts fits with `converged_` "
        "False. [The differences are explained here](../papers.md)."
    )
    for number, paper in PAPER.groupby("table"):
        paper = paper.set_index(KEYS).sort_index(level=KEYS[:4], sort_remaining=False)
        ours = summary.loc[paper.index]
        table = with_errors(ours, ["bias", "variance", "mse", "coverage"])
        table = table.join(paper[["bias", "variance", "mse"]].add_prefix("paper's "))
        # The paper's error in a variance is taken to be the same share of it as ours.
        bias_error = np.sqrt(ours["bias_se"] ** 2 + paper["variance"] / 250)
        rounding = np.where(paper["variance"] >= 100, 0.03, 0)
        variance_error = np.sqrt(2) * ours["variance_se"] / ours["variance"] + rounding
        flags = {
            "bias": (ours["bias"] - paper["bias"]).abs() > 3 * bias_error,
            "variance": np.abs(np.log(ours["variance"] / paper["variance"])) > 3 * variance_error,
        }
        table["differs"] = [", ".join(k for k in flags if flags[k][cell]) for cell in table.index]
        table["unsolved"] = ours["unsolved"].astype(int).astype(str).replace("0", "")
        constant = [key for key in KEYS[:2] if table.index.get_level_values(key).nunique() == 1]
        study.add(f"## Table {number}: modification {paper.index[0][0]}", table.droplevel(constant))
    rows = study.run(least_squares, [{}], 5000)
    batches = rows.groupby(rows["seed"] // 250)["estimate"].var(ddof=0)
    study.add(
        "## How far chance goes in modification 1\n\nThe variance of the misspecified plug-in, "
        f"over {len(batches)} batches of 250 samples, has a median of {batches.median():.0f} and "
        f"runs from {batches.min():.0f} to {batches.max():,.0f}."
    )
    study.finish()


if __name__ == "__main__":
    main()
