"""Díaz's Table 1: the effect on the median in the Kang-Schafer design."""

import numpy as np

from benchmarks.harness import logistic, published, record, summarise, with_errors
from benchmarks.study import Study
from sktmle import LocationScaleDensity, Nuisances, QuantileTreatmentEffect
from sktmle.datasets import make_kang_schafer
from sktmle.methods import TMLE

METHODS = ["tmle", "aipw", "ipw", "firpo", "plugin"]
SCENARIOS = {"a": "ZZ", "b": "ZX", "c": "XZ", "d": "XX"}  # covariates of the outcome, of T


def scenarios(seed, n):
    data = make_kang_schafer(n, random_state=seed)
    estimator = QuantileTreatmentEffect(
        logistic(), LocationScaleDensity(residuals="normal"), cross_fit=False, propensity_clip=0
    )
    fits = {}
    for name, X in {"Z": data.Z, "X": data.X}.items():
        standardised = (X - X.mean(axis=0)) / X.std(axis=0)
        [fits[name]] = (
            estimator.set_params(method="firpo").fit(standardised, data.T, data.Y).nuisances_
        )
    for scenario, (outcome, treatment) in SCENARIOS.items():
        nuisances = Nuisances(fits[treatment].propensity, fits[outcome].outcome)
        for method in METHODS:
            estimator.set_params(method=TMLE() if method == "tmle" else method)
            estimator.fit_from_nuisances(nuisances, data.T, data.Y)
            yield record(estimator, 0.0, scenario=scenario, method=method)


def canary():
    return [row for seed in range(3) for n in (100, 500) for row in scenarios(seed, n)]


def main():
    study, keys = Study("diaz_table1", __doc__), ["n", "scenario", "method"]
    rows = study.run(scenarios, [{"n": 100}, {"n": 500}], 1000)
    table = with_errors(summarise(rows, keys), ["rmse", "bias", "coverage"])
    tmle = rows[rows["method"] == "tmle"]
    study.add(
        "1,000 replications of in-sample fits with no clipping, as in the paper. In (a) both "
        "models are right, in (b) the outcome's, in (c) the propensity's, and in (d) neither. "
        f"The TMLE converged in {np.sum(tmle['converged']):,} of {len(tmle):,} fits.",
        table.join(published("diaz_table1").set_index(keys).add_prefix("paper's ")),
    )
    study.finish()


if __name__ == "__main__":
    main()
