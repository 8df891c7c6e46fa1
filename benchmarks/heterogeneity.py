"""Tests and intervals for who gains, with the default learners."""

from functools import cache
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy.special import expit, ndtri
from scipy.stats import qmc

import sktmle
from benchmarks.harness import summarise, with_errors
from benchmarks.recipes import rows_of
from benchmarks.study import Study, cached_nuisances
from sktmle.heterogeneity import (
    _scores,
    linear_projection,
    ranking_value,
    rule_value,
    sorted_effects,
)

N = 1000


def confounded(X, varies):
    """The propensity, the controls' mean and the effect."""
    a, b, c, d = X.T[:4]
    gain = 1 + varies * (0.6 * a + 0.8 * (b > 0.5) + 0.3 * c**2)
    return expit(0.6 * a + 0.4 * np.abs(b) - 0.4 * d - 0.5), a + np.abs(b) + 0.5 * c * d, gain


def binary_trial(X, varies):
    a, b, c = X.T[:3]
    gain = 0.08 + varies * (0.25 * expit(2 * a + b) - 0.1)
    return np.full(len(X), 0.5), 0.05 + 0.5 * expit(c + a * b - 1), gain


DESIGNS = {"confounded": confounded, "binary trial": binary_trial}


def fitted(seed, design, varies):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(N, 6))
    chance, mean, gain = DESIGNS[design](X, varies)
    mean = mean + (T := rng.binomial(1, chance)) * gain
    is_trial = design == "binary trial"
    Y = rng.binomial(1, mean) if is_trial else mean + rng.standard_t(6, N)
    effect = sktmle.AverageTreatmentEffect(0.5 if is_trial else None, random_state=seed)
    nuisances = cached_nuisances(effect, X, T, Y)
    return effect.fit_from_nuisances(nuisances, T, Y), X


def score_of(X):
    """A user's guess, which is partly right."""
    return X[:, 0] + 0.5 * X[:, 1] + 0.5 * X[:, 4]


@cache
def truths(design):
    X = ndtri(qmc.Sobol(6, seed=0).random_base2(18))
    chance, mean, gain = DESIGNS[design](X, True)
    rule, ordered = score_of(X) > 0, gain[np.argsort(score_of(X))]
    rank = (np.arange(len(X)) + 0.5) / len(X)
    return {
        "projection": np.linalg.lstsq(np.c_[np.ones(len(X)), X[:, :3]], gain)[0],
        "groups": [part.mean() for part in np.array_split(ordered, 5)],
        "qini": [np.mean(ordered * (rank - 0.5))],
        "autoc": [np.mean(ordered * (-np.log1p(-rank) - 1))],
        "rule": [
            np.mean(mean + rule * gain),
            *(np.mean((rule - o) * gain) for o in (chance, 0, 1)),
        ],
    }


def intervals(seed, design):
    (effect, X), truth = fitted(seed, design, True), truths(design)
    score = score_of(X)
    found = {
        "projection": linear_projection(effect, X[:, :3]),
        "groups": sorted_effects(effect, score),
        "qini": ranking_value(effect, score),
        "autoc": ranking_value(effect, score, weighting="autoc"),
        "rule": rule_value(effect, score > 0),
    }
    for name, estimates in found.items():
        yield from (row for row in rows_of(estimates, truth[name], name) if row["estimand"] == name)


def tests(seed, design, varies):
    effect, X = fitted(seed, design, varies)
    learned = []

    def once(*arguments):
        """The three tests would each learn the same score."""
        learned[:] = learned or [_scores.learn(*arguments)]
        return learned[0]

    with patch("sktmle.heterogeneity._ranking.learn", once):
        tables = {
            "Qini": ranking_value(effect, X=X).summary(),
            "AUTOC": ranking_value(effect, X=X, weighting="autoc").summary(),
            "sorted groups": sorted_effects(effect, X=X).equality_test(),
        }
    control, treated = effect.nuisances_[0].outcome
    tables["Qini of pooled folds, which warns"] = ranking_value(effect, treated - control).summary()
    tables["projection on three columns"] = linear_projection(effect, X[:, :3]).equality_test()
    return [{"test": name, "rejected": t["p_value"].item() < 0.05} for name, t in tables.items()]


def rejections(rows):
    table = rows.groupby(["design", "test"], sort=False)["rejected"]
    rates = with_errors(table.agg(rejected="mean", rejected_se="sem"), ["rejected"])
    return rates.assign(draws=table.size())


def canary():
    for design in DESIGNS:
        yield from intervals(0, design)
        yield from tests(1, design, False)


def main():
    study, cells = Study("heterogeneity", __doc__), [{"design": name} for name in DESIGNS]
    rows = study.run(intervals, cells, 150)
    table = summarise(rows, ["design", "estimand"])
    covered = (rows["lower"] <= rows["truth"]) & (rows["truth"] <= rows["upper"])
    by_draw = covered.groupby([rows["design"], rows["estimand"], rows["seed"]]).mean()
    table["coverage_se"] = by_draw.groupby(level=[0, 1]).sem()
    study.add(
        f"## Intervals\n\nThere are {rows['seed'].nunique()} draws of {N:,} rows, in which the "
        "effect is not linear. The score and the rule are fixed in advance. A row pools the four "
        "coefficients, the five groups, or the rule's value and its three gains.",
        with_errors(table, ["bias", "rmse", "coverage", "width"]),
    )
    for varies, counts, title in [
        (False, (200, 600), "no heterogeneity"),
        (True, (25, 25), "heterogeneity"),
    ]:
        runs = zip(cells, counts, strict=True)
        rows = pd.concat([study.run(tests, [cell | {"varies": varies}], n) for cell, n in runs])
        study.add(
            f"## Tests, with {title}\n\nHow often each rejects at the 5% level. The first three "
            "learn a score from earlier folds.",
            rejections(rows),
        )
    study.finish()


if __name__ == "__main__":
    main()
