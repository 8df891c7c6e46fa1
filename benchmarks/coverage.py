"""Coverage with clusters, sampling weights, missing outcomes and point masses."""

from functools import cache

import numpy as np
from scipy.special import expit

from benchmarks.harness import record, summarise, with_errors
from benchmarks.study import Study
from sktmle import (
    AverageTreatmentEffect,
    QuantileTreatmentEffect,
    SuperLearnerClassifier,
    SuperLearnerRegressor,
)

LEVELS = {"zeros": [0.25, 0.4, 0.5, 0.75], "count": [0.25, 0.5, 0.75]}


def population(rng, n, shared=(0, 0, 0)):
    """X, T, Y(0) and Y(1). ``shared`` is the clusters' part of X0, the noise and the effect."""
    own = np.sqrt(0.6) if np.ndim(shared[0]) else 1
    X = rng.normal(size=(n, 4))
    X[:, 0] = own * X[:, 0] + shared[0]
    control = X[:, 0] + 0.5 * X[:, 1] + own * rng.normal(size=n) + shared[1]
    treated = control + 1 + 0.5 * X[:, 1] + own * rng.normal(0, 0.7, n) + 0.7 * shared[2]
    return X, rng.binomial(1, expit(0.6 * X[:, 0] - 0.4 * X[:, 2])), control, treated


def outcomes(kind, rng, X, control, treated):
    if kind == "zeros":
        luck = rng.random(len(X))
        return [
            np.exp(y / 2) * (luck > expit(-0.3 - 0.6 * X[:, 0] - 0.3 * a))
            for a, y in enumerate((control, treated))
        ]
    if kind == "count":
        return [rng.poisson(np.exp(0.9 + y / 3)) for y in (control, treated)]
    return control, treated


@cache
def true_quantile_effects(kind):
    if kind not in LEVELS:
        return [1.0]  # both outcomes are normal, with means 0 and 1
    rng = np.random.default_rng(2**31)
    X, _, *potential = population(rng, 4_000_000)
    control, treated = (
        np.quantile(y, LEVELS[kind], method="inverted_cdf")
        for y in outcomes(kind, rng, X, *potential)
    )
    return treated - control


def draw(seed, kind):
    rng, n, options = np.random.default_rng(seed), 1000, {}
    shared = (0, 0, 0)
    if kind == "clusters":
        groups = np.repeat(np.arange(120), rng.geometric(1 / 8, 120))
        n, options["groups"] = len(groups), groups
        shared = np.sqrt(0.4) * rng.normal(size=(3, 120))[:, groups]
    X, T, *potential = population(rng, 3000 if kind == "weights" else n, shared)
    Y = np.choose(T, outcomes(kind, rng, X, *potential)).astype(float)
    if kind == "weights":
        chance = 0.1 + 0.6 * expit(Y - 1 + X[:, 1])
        kept = rng.random(len(Y)) < chance
        X, T, Y, options["sample_weight"] = X[kept], T[kept], Y[kept], 1 / chance[kept]
    if kind == "missing":
        Y[rng.random(n) < expit(-1.2 + 0.6 * X[:, 1] + 0.5 * T)] = np.nan
    return (X, T, Y), options


def estimates(seed, kind):
    data, options = draw(seed, kind)
    settings, levels = (
        {"missingness_learner": "fast", "random_state": seed},
        LEVELS.get(kind, [0.5]),
    )
    fitted = QuantileTreatmentEffect("fast", "fast", quantiles=levels, **settings).fit(
        *data, **options
    )
    for k, level in enumerate(levels):
        yield record(fitted, true_quantile_effects(kind)[k], k, target=f"quantile {level}")
    if kind not in LEVELS:
        fitted = AverageTreatmentEffect("fast", "fast", **settings).fit(*data, **options)
        yield record(fitted, 1.0, target="mean")


def nesting(seed, nested):
    learners = (
        stack("fast", nested=nested, cv=3)
        for stack in (SuperLearnerClassifier, SuperLearnerRegressor)
    )
    X, T, *potential = population(np.random.default_rng(seed), 300)
    yield record(
        AverageTreatmentEffect(*learners, random_state=seed).fit(X, T, np.choose(T, potential)), 1.0
    )


def canary():
    for seed, kind in enumerate(("clusters", "weights", "missing", *LEVELS)):
        yield from estimates(seed, kind)
    for nested in (False, True):
        yield from nesting(0, nested)


def main():
    study, columns = Study("coverage", __doc__), ["bias", "rmse", "coverage", "width"]
    rows = study.run(
        estimates, [{"kind": k} for k in ("clusters", "weights", "missing", *LEVELS)], 300
    )
    study.add(
        "300 replications of about 1,000 rows, with the `fast` presets. `clusters` has 120 "
        "clusters of geometric size (mean 8) that share 40% of the variance of a confounder, of "
        "the noise and of the effect. In `weights`, the chance of being sampled rises with Y from "
        "0.1 to 0.7. `missing` loses about 30% of outcomes, depending on X and T. `zeros` has "
        "about 40% zeros, so its 0.4 quantile is at the edge of the mass. `count` is Poisson.",
        with_errors(summarise(rows, ["kind", "target"]), columns),
    )
    rows = study.run(nesting, [{"nested": False}, {"nested": True}], 300)
    study.add(
        "## Shared against nested folds\n\nThe ATE at n = 300, over 300 replications, with the "
        "SuperLearners sharing the outer folds or running their own inside each.",
        with_errors(summarise(rows, ["nested"]), columns),
    )
    study.finish()


if __name__ == "__main__":
    main()
