"""Gruber and van der Laan's Tables 1 and 2 and simulation 3: the enhanced TMLE."""

from functools import cache

import numpy as np
from scipy.optimize import least_squares
from scipy.special import expit
from sklearn.base import BaseEstimator, RegressorMixin

from benchmarks.harness import logistic, on_columns, record, summarise, with_errors
from benchmarks.study import Study
from sktmle import AverageTreatmentEffect
from sktmle.datasets import make_gruber
from sktmle.methods import TMLE, EmpiricalEfficiency, EnhancedTMLE


class WorkingModel(RegressorMixin, BaseEstimator):
    """The paper's c + expit(α + β W1), by weighted least squares."""

    def fit(self, X, y, sample_weight):
        def residuals(p):
            return np.sqrt(sample_weight) * (p[0] + expit(p[1] + p[2] * X[:, 0]) - y)

        self.coefficients_ = least_squares(residuals, np.zeros(3), method="lm").x
        return self

    def predict(self, X):
        c, alpha, beta = self.coefficients_
        return c + expit(alpha + beta * X[:, 0])


METHODS = {
    "unadjusted": "unadjusted",
    "tmle": TMLE(),
    "empirical_efficiency": EmpiricalEfficiency(WorkingModel()),
    "enhanced": EnhancedTMLE(WorkingModel()),
}
PAPER_BIAS = [0.0014, 0.0015, 0.0011, 0.0012, -0.0023, -0.0006, -0.0001, -0.0002]
PAPER_VARIANCE = [0.0017, 0.0017, 0.0015, 0.0015] * 2


@cache
def truth(simulation, gamma):
    return make_gruber(1, simulation=simulation, gamma=gamma).truth.ate


def estimates(seed, simulation, gamma, bound):
    data, true = (
        make_gruber(500, simulation=simulation, gamma=gamma, random_state=seed),
        truth(simulation, gamma),
    )
    estimator = AverageTreatmentEffect(
        logistic(),
        on_columns([0, 2], logistic()),
        pool_arms=True,
        cross_fit=False,
        propensity_clip=bound,
    )
    nuisances = estimator.fit(data.X, data.T, data.Y).nuisances_
    for name, method in METHODS.items():
        estimator.set_params(method=method).fit_from_nuisances(nuisances, data.T, data.Y, X=data.X)
        yield record(estimator, true, method=name)
    for name, value in estimator.representations_.items():
        gap = abs(value - estimator.estimate_[0])
        yield {"form": name, "estimate": value, "truth": true, "gap": gap}


def cells(simulation, gammas, bounds):
    return [{"simulation": simulation, "gamma": g, "bound": b} for b in bounds for g in gammas]


def canary():
    for seed, cell in enumerate([(1, 0, 0), (2, 0, 0), ("3a", 2, 0), ("3b", 1, 0.025)]):
        yield from estimates(seed, *cell)


def main():
    study, columns = Study("gruber", __doc__), ["bias", "variance", "mse"]
    rows = study.run(estimates, cells(1, [0], [0]) + cells(2, [0], [0]), 1000)
    table = with_errors(summarise(rows, ["simulation", "method"]), [*columns, "coverage"])
    study.add(
        "## Table 1\n\n1,000 samples of 500, fitted in-sample with the paper's models.",
        table.assign(**{"paper's bias": PAPER_BIAS, "paper's variance": PAPER_VARIANCE}),
    )
    table = with_errors(summarise(rows, ["simulation", "form"]), columns)
    table["largest gap from tmle"] = rows.groupby(["simulation", "form"])["gap"].max()
    study.add(
        "## Table 2\n\nThe enhanced TMLE's four representations. The paper has a variance of "
        "0.0015 for each, with biases of 0.0012 and -0.0002.",
        table,
    )
    grids = {
        "3a": cells("3a", [0, 0.5, 1, 1.5, 2], [0]),
        "3b": cells("3b", [0, 0.2, 0.4, 0.6, 0.8, 1], [0])
        + cells("3b", [0.6, 0.8, 1], [0.025, 0.1]),
    }
    for name, grid in grids.items():
        summary = summarise(study.run(estimates, grid, 300), ["bound", "gamma", "method"])
        table = with_errors(summary, columns[:2]).unstack()
        table = table[[(measure, method) for measure in columns[:2] for method in METHODS]]
        table.columns = [f"{method} {measure}" for measure, method in table.columns]
        study.add(
            f"## Simulation {name}\n\n300 samples of 500. The paper gives figures only. A bound is "
            "run where the propensity comes near it.",
            table,
        )
    study.finish()


if __name__ == "__main__":
    main()
