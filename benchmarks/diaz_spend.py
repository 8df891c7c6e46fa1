"""The designs of Díaz's Tables 2 and 3, on the spend data."""

from functools import cache

import numpy as np
import pandas as pd
from sklearn.linear_model import GammaRegressor, LinearRegression

import sktmle
from benchmarks.harness import logistic, on_columns, published, record, summarise, with_errors
from benchmarks.study import Study
from sktmle.datasets import make_spend

QUARTILES = [0.25, 0.5, 0.75]
METHODS = ["tmle", "aipw", "one_step", "ipw", "firpo", "plugin"]
RIGHT = range(22)
WRONG = [j for j in range(20) if j % 3 != 2]  # like the paper's, this omits a third of X
SCENARIOS = {"a": (RIGHT, RIGHT), "b": (RIGHT, WRONG), "c": (WRONG, RIGHT), "d": (WRONG, WRONG)}
TRUTH = make_spend(1).truth


@cache
def true_effects(on_treated):
    return TRUTH.quantile_effects(QUARTILES, on_treated)


@cache
def true_quantiles():
    return TRUTH.quantiles(QUARTILES)


def learners(columns):
    density = sktmle.LocationScaleDensity(
        on_columns(columns, LinearRegression()),
        scale_regressor=on_columns([1], LinearRegression()),
        outcome_transform="log",
    )
    return on_columns(columns, logistic()), density


def table2(seed):
    data = make_spend(5000, random_state=seed)
    options = {"quantiles": QUARTILES, "random_state": seed}
    both = sktmle.QuantileTreatmentEffect(*learners(RIGHT), **options).fit(data.Z, data.T, data.Y)
    missing = sktmle.MissingOutcomeQuantile(**options).fit_from_nuisances(
        both.nuisances_, data.T, data.Y
    )
    for k, quantile in enumerate(QUARTILES):
        labels = {"scenario": "a", "quantile": quantile, "method": "tmle"}
        yield record(both, true_effects(False)[k], k, target="effect", **labels)
        yield record(missing, true_quantiles()[k], k, target="missing outcome", **labels)
    estimator = sktmle.QuantileEffectOnTreated(*learners(WRONG), **options)
    fits = {
        "right": both.nuisances_[0],
        "wrong": estimator.fit(data.Z, data.T, data.Y).nuisances_[0],
    }
    for scenario, columns in SCENARIOS.items():
        outcome, treatment = (fits["right" if c is RIGHT else "wrong"] for c in columns)
        nuisances = sktmle.Nuisances(treatment.propensity, outcome.outcome)
        for method in METHODS:
            estimator.set_params(method=method).fit_from_nuisances(nuisances, data.T, data.Y)
            for k, quantile in enumerate(QUARTILES):
                labels = {"scenario": scenario, "quantile": quantile, "method": method}
                yield record(
                    estimator, true_effects(True)[k], k, target="effect on the treated", **labels
                )


def table3(seed, n):
    data = make_spend(n, 7, random_state=seed)
    propensity, density = learners(range(9))
    median = sktmle.QuantileEffectOnTreated(propensity, density, random_state=seed)
    yield record(median.fit(data.Z, data.T, data.Y), true_effects(True)[1], target="median")
    gamma = GammaRegressor(alpha=0, solver="newton-cholesky")
    mean = sktmle.AverageEffectOnTreated(propensity, gamma, random_state=seed)
    yield record(mean.fit(data.Z, data.T, data.Y), TRUTH.att, target="mean")


def canary():
    return [*table2(0), *table3(0, 5000), *table3(1, 20_000)]


def main():
    study, keys = Study("diaz_spend", __doc__), ["scenario", "quantile", "method"]
    rows = study.run(table2, [{}], 400)
    summary = summarise(rows[rows["target"] == "effect on the treated"], keys).sort_index(
        level=[0, 1], sort_remaining=False
    )
    table = with_errors(summary, ["bias", "rmse", "coverage"])
    table["over TMLE's"] = (
        summary["rmse"] / summary["rmse"].groupby(keys[:2]).transform("first")
    ).round(2)
    paper = published("diaz_table2").set_index(keys)["relative_error"].rename("paper's ratio")
    study.add(
        "## Table 2: the effect on the treated\n\n400 replications, n = 5,000, 20 columns, "
        "cross-fitted. The right models are a logistic regression and a location-scale model of "
        "log Y, on `Z`. The wrong ones lose every third column and the two non-linear terms. "
        "Scenarios: (a) both right, (b) the outcome's, (c) the propensity's, (d) neither. The "
        "paper's ratios come from its private data, so only their pattern is comparable.",
        table.join(paper),
    )
    correct = rows[(rows["scenario"] == "a") & (rows["method"] == "tmle")]
    coverage = with_errors(summarise(correct, ["target", "quantile"]), ["coverage"])
    study.add(
        "## Coverage of the three estimators with the right models", coverage["coverage"].unstack()
    )

    rows = study.run(table3, [{"n": n} for n in (5000, 10_000, 20_000, 40_000)], 100)
    summary, by = summarise(rows, ["n", "target"]), rows.groupby(["n", "target"], sort=False)
    root_n, truth = np.sqrt(summary.index.get_level_values("n")), by["truth"].first()
    detected = ((rows["lower"] > 0) | (rows["upper"] < 0)).groupby(
        [rows["n"], rows["target"]], sort=False
    )
    scaled = {"power": detected.mean(), "power_se": detected.sem()}
    for end in ("", "_se"):
        scaled[f"% bias{end}"] = 100 * summary[f"bias{end}"] / truth
        scaled[f"√(n MSE){end}"] = root_n * summary[f"rmse{end}"]
    table = with_errors(
        pd.concat([summary, pd.DataFrame(scaled)], axis=1),
        ["% bias", "√(n MSE)", "power", "coverage"],
    )
    table["paper's √(n MSE)"] = [2.621, 5.202, 2.605, 4.750, 2.387, 5.302, 2.355, 5.843]
    table["paper's power"] = [0.944, 0.649, 0.999, 0.894, 1.0, 0.982, 1.0, 0.995]
    study.add(
        "## Table 3: the median against the mean\n\nTMLEs of the effect on the treated, 100 "
        "replications, 7 columns. The mean's outcome model is a gamma regression on `Z`. The true "
        f"effects are {true_effects(True)[1]:.3f} and {TRUTH.att:.3f}.",
        table,
    )
    study.finish()


if __name__ == "__main__":
    main()
