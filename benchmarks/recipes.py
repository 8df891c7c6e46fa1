"""Several arms, subgroups, populations, lift and tails, with the default learners."""

import time
from functools import cache

import numpy as np
import pandas as pd
from scipy.integrate import trapezoid
from scipy.optimize import brentq
from scipy.special import expit, ndtr, ndtri, softmax
from scipy.stats import qmc

import sktmle
from benchmarks.harness import summarise, with_errors
from benchmarks.study import Study, cached_nuisances
from sktmle.datasets import make_spend

QUARTILES, THRESHOLDS = [0.25, 0.5, 0.75], [4.0, 6.0]
SPEND_THRESHOLDS = [3.0, 10.0]
NOISE = 1.2


@cache
def nodes():
    return ndtri(qmc.Sobol(6, seed=0).random_base2(18))


def arms_design(X):
    """Rows by levels: the chances and the means. The last level does nothing."""
    a, b, c, d = X.T[:4]
    odds = [
        0 * a,
        0.6 * a + 0.4 * np.abs(b) - 0.3,
        0.5 * c - 0.4 * a,
        0.5 * (b > 0) - 0.5 * d - 0.3,
    ]
    base = 3 + a + np.abs(b) + 0.5 * c * d + 0.7 * np.tanh(2 * c) - 0.4 * d
    return softmax(np.transpose(odds), axis=1), np.c_[base, base + 0.5, base + 0.8 + 0.5 * a, base]


def fifths(X):
    return np.searchsorted(ndtri([0.2, 0.4, 0.6, 0.8]), X[:, 0])


def draw_arms(seed, n=1500, n_levels=4):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 6))
    chances, means = (table[:, :n_levels] for table in arms_design(X))
    T = np.sum(rng.random((n, 1)) * chances.sum(axis=1, keepdims=True) > chances.cumsum(1), axis=1)
    return X, T, means[np.arange(n), T] + NOISE * rng.normal(size=n)


@cache
def arms_truth():
    means, groups = arms_design(nodes())[1], fifths(nodes())
    effects = means[:, 1:] - means[:, :1]

    def cdf(value, arm):
        return ndtr((value - means[:, arm]) / NOISE).mean()

    quartiles = [
        [brentq(lambda v, k=k, q=q: cdf(v, k) - q, -9, 20) for q in QUARTILES] for k in range(4)
    ]
    above = np.array([[1 - cdf(value, k) for value in THRESHOLDS] for k in range(4)])
    return {
        "arms": means.mean(axis=0),
        "effects": effects.mean(axis=0),
        "lift": effects.mean(axis=0) / means[:, 0].mean(),
        "subgroups": np.ravel([effects[groups == g].mean(axis=0) for g in range(5)]),
        "quartiles": np.ravel(quartiles[1:] - np.array(quartiles[0])),
        "quartile lift": np.ravel(quartiles[1:] / np.array(quartiles[0]) - 1),
        "exceedance": np.ravel(above[1:] - above[0]),
    }


def rows_of(estimates, truth, name):
    """A row for each estimate, and one for the band over all of them."""
    for estimate, (lower, upper), true in zip(
        estimates.estimate_, estimates.conf_int(), truth, strict=True
    ):
        yield {
            "estimand": name,
            "estimate": estimate,
            "lower": lower,
            "upper": upper,
            "truth": true,
        }
    if len(truth) > 1:
        lower, upper = (estimates.conf_int(simultaneous=True) - np.c_[truth]).T
        band = {"estimate": np.nan, "truth": 0, "lower": lower.max(), "upper": upper.min()}
        yield {"estimand": f"{name}, band", **band}


def arm_means(seed):
    (X, T, Y), truth = draw_arms(seed), arms_truth()
    effect = sktmle.AverageTreatmentEffect(control_label=0, random_state=seed)
    nuisances = cached_nuisances(effect, X, T, Y)
    yield from rows_of(effect.fit_from_nuisances(nuisances, T, Y), truth["effects"], "effects")
    yield from rows_of(arms := effect.arms(), truth["arms"], "arms' means")
    yield from rows_of(groups := effect.subgroups(fifths(X)), truth["subgroups"], "five subgroups")
    for level in (1, 3):  # their effects are the same for everyone
        yield {"test": "subgroups are equal", "p": groups.equality_test()["p_value"][level]}
    # No design with four equal arms is fitted. Shifting each arm by its true effect makes one.
    shifts = truth["arms"] - truth["arms"][0]
    [own] = nuisances
    equal = sktmle.Nuisances(own.propensity, list(own.outcome - np.c_[shifts]))
    arms = effect.fit_from_nuisances(equal, T, Y - shifts[T]).arms()
    yield {"test": "arms are equal", "p": arms.equality_test()["p_value"].item()}
    effect.set_params(contrast="lift").fit_from_nuisances(nuisances, T, Y)
    yield from rows_of(effect, truth["lift"], "lift")


def arm_quantiles(seed):
    (X, T, Y), truth = draw_arms(seed), arms_truth()
    effect = sktmle.QuantileTreatmentEffect(quantiles=QUARTILES, control_label=0, random_state=seed)
    nuisances = cached_nuisances(effect, X, T, Y)
    yield from rows_of(effect.fit_from_nuisances(nuisances, T, Y), truth["quartiles"], "quartiles")
    effect.set_params(contrast="lift").fit_from_nuisances(nuisances, T, Y)
    yield from rows_of(effect, truth["quartile lift"], "lift of quartiles")
    effect = sktmle.ExceedanceEffect(thresholds=THRESHOLDS, control_label=0)
    yield from rows_of(
        effect.fit_from_nuisances(nuisances, T, Y), truth["exceedance"], "exceedance"
    )


def overlap_design(X):
    """The propensity, the controls' mean and the effect."""
    a, b, c = X.T[:3]
    return (
        expit(3 * a + 1.8 * b + 1.5 * np.abs(c) - 1.6),
        2 * a + np.sin(2 * b) + c**2 / 2,
        1 + 0.6 * a + 0.4 * c,
    )


def overlap(seed, n=1000):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 6))
    chance, mean, gain = overlap_design(X)
    T = rng.binomial(1, chance)
    Y = mean + T * gain + rng.normal(size=n)
    effect = sktmle.AverageTreatmentEffect(population="overlap", random_state=seed)
    nuisances = cached_nuisances(effect, X, T, Y)
    chance, _, gains = overlap_design(nodes())
    truth = np.average(gains, weights=chance * (1 - chance))
    yield from rows_of(effect.fit_from_nuisances(nuisances, T, Y), [truth], "overlap")
    effect.set_params(population="trimmed").fit_from_nuisances(nuisances, T, Y)
    yield from rows_of(effect, [np.average(gain, weights=effect.population_weights_)], "trimmed")


@cache
def spend_truth():
    """From the design's distribution function, which is integrated over the tail."""
    truth = make_spend(10).truth

    def above(arm, value):
        return 1 - truth._cdf(arm, value).mean()

    tails = []
    for arm in (0, 1):
        [cut] = truth.quantiles(0.9, arm)
        grid = cut * np.exp(np.linspace(0, 9, 361))
        tails.append(cut + trapezoid([v * above(arm, v) for v in grid], np.log(grid)) / 0.1)
    return [tails[1] - tails[0]], [above(1, v) - above(0, v) for v in SPEND_THRESHOLDS]


def spend(seed):
    data, (tail, above) = make_spend(5000, 20, random_state=seed), spend_truth()
    effect = sktmle.TailMeanEffect(quantiles=0.9, random_state=seed)
    nuisances = cached_nuisances(effect, data.X, data.T, data.Y)
    yield from rows_of(effect.fit_from_nuisances(nuisances, data.T, data.Y), tail, "tail mean")
    effect = sktmle.ExceedanceEffect(thresholds=SPEND_THRESHOLDS)
    yield from rows_of(effect.fit_from_nuisances(nuisances, data.T, data.Y), above, "exceedance")


def cost(seed, target, n):
    cls = {"mean": sktmle.AverageTreatmentEffect, "median": sktmle.QuantileTreatmentEffect}[target]
    seconds = {}
    for n_levels in (2, 2, 4):  # the first fit also pays for imports
        data, start = draw_arms(seed, n, n_levels), time.process_time()
        cls(control_label=0, random_state=seed).fit(*data)
        seconds[n_levels] = time.process_time() - start
    yield {"four arms over two": seconds[4] / seconds[2]}


def coverage(rows):
    rows = rows.dropna(subset="estimand")
    table = summarise(rows, ["estimand"])
    # The estimates of one draw are not independent, so the error comes from the draws' means.
    covered = (rows["lower"] <= rows["truth"]) & (rows["truth"] <= rows["upper"])
    table["coverage_se"] = (
        covered.groupby([rows["estimand"], rows["seed"]]).mean().groupby(level=0).sem()
    )
    table.loc[table["bias"].isna(), "width"] = np.nan
    return with_errors(table, ["bias", "rmse", "coverage", "width"])


def canary():
    return [*arm_means(0), *arm_quantiles(0), *overlap(0), *overlap(1), *spend(0)]


def main():
    study = Study("recipes", __doc__)
    means, quantiles = study.run(arm_means, [{}], 200), study.run(arm_quantiles, [{}], 120)
    study.add(
        f"## Four confounded arms\n\nThere are 1,500 rows, with {means['seed'].nunique()} draws "
        f"for the means and {quantiles['seed'].nunique()} for the rest. A row pools the pointwise "
        "intervals of all arms, subgroups and quartiles. A band covers if it holds all of them. "
        "The subgroups are the fifths of a confounder.",
        coverage(pd.concat([means, quantiles])),
    )
    rejected = (means["p"] < 0.05).groupby(means["test"])
    study.add(
        "How often the tests of equality reject a true hypothesis, at the 5% level:",
        rejected.agg(tests="size", rejected="mean").round(3),
    )
    rows = study.run(overlap, [{}], 200)
    study.add(
        f"## Very poor overlap\n\nThere are {rows['seed'].nunique()} draws of 1,000 rows. In a "
        "fifth of the rows the propensity is beyond 0.01 or 0.99. The truth for the trimmed "
        "population is the mean effect among the rows kept.",
        coverage(rows),
    )
    rows = study.run(spend, [{}], 120)
    study.add(
        f"## The spend design\n\nThere are {rows['seed'].nunique()} draws of 5,000 rows. The "
        "tail is the top tenth, and the thresholds are 3 and 10.",
        coverage(rows),
    )
    cells = [{"target": t, "n": n} for t in ("mean", "median") for n in (2000, 20_000)]
    study.add(
        "## Cost\n\nThe processor time of a default fit with four arms, over that with two of them "
        "on as many rows. Each is one run.",
        study.run(cost, cells, seeds=[0], timed=True).drop(columns="seed").round(2),
    )
    study.finish()


if __name__ == "__main__":
    main()
