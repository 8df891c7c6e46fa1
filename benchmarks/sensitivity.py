"""Bounds under a hidden confounder of known strength, with the default learners."""

import time
from functools import cache

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logit, ndtr, ndtri
from scipy.stats import norm, qmc

import sktmle
from benchmarks.harness import with_errors
from benchmarks.study import Study, cached_nuisances
from sktmle import heterogeneity, sensitivity
from sktmle.datasets import make_spend

N, QUANTILES, WORST_ODDS = 1500, [0.25, 0.5, 0.9], 2.0
ON_T, ON_Y = 1.0, 1.2  # the hidden coin's effects on the log odds of T, and on Y


@cache
def nodes():
    return ndtri(qmc.Sobol(5, seed=0).random_base2(16))


def design(X):
    """The log odds of T, each arm's mean, and the noise's scale, which varies apart from those."""
    a, b, c, d = X.T[:4]
    base = a + np.abs(b) + 0.5 * np.tanh(2 * c)
    return 0.6 * a + 0.4 * np.abs(b) - 0.5, np.array([base, base + 1 + 0.5 * c]), np.exp(0.3 * d)


def quantile_effects(cdf):
    arms = [
        [brentq(lambda y, k=k, q=q: cdf(y, k).mean() - q, -20, 30) for q in QUANTILES]
        for k in (0, 1)
    ]
    return list(np.diff(arms, axis=0)[0])


@cache
def coin_truth():
    """The effects, and the coin's true shares, correlation and odds ratio."""
    odds, means, scale = design(nodes())
    coin = np.array([[-0.5], [0.5]])
    long = expit(odds + ON_T * coin)
    short = long.mean(axis=0)
    squares = [np.mean(1 / (chance * (1 - chance))) for chance in (long, short)]
    explained = bias = 0
    for sign, chance in ((1, long), (-1, 1 - long)):
        given_t = (chance * coin).sum(axis=0) / chance.sum(axis=0)
        explained += ON_Y**2 * np.mean(chance * (coin - given_t) ** 2)
        bias += sign * ON_Y * given_t.mean()
    shares = explained / (explained + np.mean(scale**2)), 1 - squares[1] / squares[0]
    correlation = bias / np.sqrt(explained * (squares[0] - squares[1]))
    effects = quantile_effects(lambda y, k: ndtr((y - means[k] - ON_Y * coin) / scale))
    ratio = np.exp(np.abs(logit(long) - logit(short)).max())
    return [np.mean(means[1] - means[0]), *effects], shares, correlation, ratio


@cache
def worst_truth():
    """The effects if unseen outcomes are as low under treatment, and high without, as can be."""
    odds, means, scale = design(nodes())
    unseen, level = np.array([expit(odds), expit(-odds)]), WORST_ODDS / (1 + WORST_ODDS)

    def cdf(y, k):
        seen = ndtr((y - means[k]) / scale)
        lowered = np.minimum(WORST_ODDS * seen, 1 - (1 - seen) / WORST_ODDS)
        raised = np.maximum(seen / WORST_ODDS, 1 - WORST_ODDS * (1 - seen))
        return (1 - unseen[k]) * seen + unseen[k] * (raised, lowered)[k]

    shift = (WORST_ODDS - 1 / WORST_ODDS) * norm.pdf(ndtri(level)) * scale.mean()
    return [np.mean(means[1] - means[0]) - shift, *quantile_effects(cdf)]


def draw(seed, has_coin):
    rng = np.random.default_rng(seed)
    X, coin = rng.normal(size=(N, 5)), has_coin * (rng.integers(2, size=N) - 0.5)
    odds, means, scale = design(X)
    T = rng.binomial(1, expit(odds + ON_T * coin))
    return X, T, np.choose(T, means) + ON_Y * coin + scale * rng.normal(size=N)


def fits(seed, has_coin):
    X, T, Y = draw(seed, has_coin)
    for effect in (
        sktmle.AverageTreatmentEffect(random_state=seed),
        sktmle.QuantileTreatmentEffect(quantiles=QUANTILES, random_state=seed),
    ):
        nuisances = cached_nuisances(effect, X, T, Y)
        yield effect.fit_from_nuisances(nuisances, T, Y)
    yield sktmle.AverageTreatmentEffect().fit_from_nuisances(nuisances, T, Y)


def rows_of(name, bounds, truths, effect):
    intervals = effect.conf_int()
    for k, ((_, row), truth) in enumerate(zip(bounds.iterrows(), truths, strict=True)):
        yield {
            "bound": name.format(QUANTILES[k]),
            "lower less truth": row["lower"] - truth,
            "bounds hold": row["lower"] <= truth <= row["upper"],
            "limits hold": row["ci_lower"] <= truth <= row["ci_upper"],
            "ordinary interval holds": intervals[k, 0] <= truth <= intervals[k, 1],
        }


def odds_rows(effects, ratio, truth):
    mean, quantiles, from_density = effects
    for name, effect, truths in [
        ("odds, mean, from residuals", mean, truth[:1]),
        ("odds, mean, from the density", from_density, truth[:1]),
        ("odds, {} quantile", quantiles, truth[1:]),
    ]:
        yield from rows_of(name, sensitivity.odds_bounds(effect, ratio), truths, effect)


def coin(seed):
    effects, (truth, shares, correlation, ratio) = list(fits(seed, True)), coin_truth()
    for name, rho in {
        "the default correlation of 1": 1,
        "the true correlation": correlation,
    }.items():
        bounds = sensitivity.omitted_variable_bounds(effects[0], *shares, correlation=rho)
        yield from rows_of(f"omitted variable, {name}", bounds, truth[:1], effects[0])
    yield from odds_rows(effects, ratio, truth)


def worst(seed):
    yield from odds_rows(list(fits(seed, False)), WORST_ODDS, worst_truth())


def cost(seed, n):
    data, deciles = make_spend(n, 10, random_state=seed), np.arange(1, 10) / 10
    score, ratios = np.asarray(data.X)[:, 0], [1.25, 1.5, 2]
    odds = {"odds_bounds": lambda effect: sensitivity.odds_bounds(effect, ratios)}
    of_means = {
        "omitted_variable_bounds": lambda e: sensitivity.omitted_variable_bounds(e, 0.03, 0.03),
        "e_value": sensitivity.e_value,
        "linear_projection": lambda e: heterogeneity.linear_projection(
            e, np.asarray(data.X)[:, :3]
        ),
        "sorted_effects": lambda effect: heterogeneity.sorted_effects(effect, score),
        "ranking_value": lambda effect: heterogeneity.ranking_value(effect, score),
        "rule_value": lambda effect: heterogeneity.rule_value(effect, score > 0),
    }
    for name, effect, tools in [
        ("mean", sktmle.AverageTreatmentEffect(), odds | of_means),
        ("median", sktmle.QuantileTreatmentEffect(), odds),
        ("nine deciles", sktmle.QuantileTreatmentEffect(quantiles=deciles), odds),
    ]:
        start = time.process_time()
        effect.set_params(random_state=seed).fit(data.X, data.T, data.Y)
        fit = time.process_time() - start
        for tool, function in tools.items():
            start = time.process_time()
            function(effect)
            yield {"tool": f"{tool}, {name}", "ratio": (time.process_time() - start) / fit}


def summary(rows):
    groups = rows.drop(columns="seed").set_index("bound").astype(float).groupby(level=0, sort=False)
    means = groups.mean()
    return with_errors(means.join(groups.sem().add_suffix("_se")), means.columns)


def canary():
    return [*coin(0), *worst(1)]


def main():
    study = Study("sensitivity", __doc__)
    rows, (_, shares, correlation, ratio) = study.run(coin, [{}], 100), coin_truth()
    study.add(
        f"## A hidden coin\n\nThere are {rows['seed'].nunique()} draws of {N:,} rows. A fair coin "
        f"that is left out of X has an outcome share of {shares[0]:.3f}, a treatment share of "
        f"{shares[1]:.3f} and a correlation of {correlation:.2f}. It changes the odds of T by at "
        f"most {ratio:.2f}. Each bound is given those true values. At its true correlation the "
        "coin attains the omitted-variable bound, whose one-sided limit should then hold in 0.95.",
        summary(rows),
    )
    rows = study.run(worst, [{}], 100)
    study.add(
        f"## The worst confounder\n\nThere are {rows['seed'].nunique()} draws of {N:,} rows. The "
        f"unseen outcomes are the worst that an odds ratio of {WORST_ODDS:g} allows. A sharp lower "
        "bound equals the truth, so it falls on either side of it, and its limit should hold in "
        "0.975. The noise's scale depends on a column that has no part in the mean, which a bound "
        "from residuals cannot use.",
        summary(rows),
    )
    rows = study.run(cost, [{"n": n} for n in (1000, 10_000, 100_000)], seeds=[0], timed=True)
    study.add(
        "## Cost\n\nThe processor time of each tool over that of the default fit, by the number of "
        "rows, on the spend design. Each is one run. The odds bounds are for three odds ratios, "
        "and include the search for those that break the conclusion.",
        rows.pivot_table("ratio", "tool", "n", sort=False).round(3),
    )
    study.finish()


if __name__ == "__main__":
    main()
