"""Intervals in revenue trials, where few people buy and a few of those spend a lot."""

import warnings
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
from scipy.special import expit, logit
from scipy.stats import norm
from sklearn.base import clone

import sktmle
from benchmarks import panel
from benchmarks.study import Study

ROWS, DRAWS, REPS = 20_000, 50, 10  # each replication is a batch of draws
SPLITS, BUYERS, SPREADS = (0.5, 0.2, 0.1, 0.05), (0.01, 0.03, 0.1, 0.3), (1.0, 1.5)
LIFT, MEANS = 0.05, ("ate", "mean")


def trial(rng, control, buyers, spread, lift):
    """Past spend predicts buying. The treatment multiplies each buyer's spend by 1 + lift."""
    past = rng.normal(size=ROWS)
    T = rng.random(ROWS) >= control
    chance = expit(logit(buyers) + 0.5 * past)
    spend = (rng.random(ROWS) < chance) * rng.lognormal(0, spread, ROWS) * (1 + lift * T)
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    mean = np.exp(spread**2 / 2) * np.average(expit(logit(buyers) + 0.5 * nodes), weights=weights)
    return past[:, None], T, spend, mean


def one_fit(rng, control, buyers, spread, lift=LIFT):
    X, T, Y, mean = trial(rng, control, buyers, spread, lift)
    effect = sktmle.AverageTreatmentEffect(1 - control, "linear", random_state=0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        lower, upper = effect.fit(X, T, Y).conf_int()[0]
        warned = any(issubclass(one.category, sktmle.SktmleWarning) for one in caught)
        least, most = clone(effect).set_params(contrast="lift").fit(X, T, Y).conf_int()[0]
    error, margin = effect.estimate_[0] - lift * mean, 1.96 * effect.stderr_[0]
    return {
        "warned": warned,
        "too high": lower > lift * mean,
        "too low": upper < lift * mean,
        "lift too high": least > lift,
        "lift too low": most < lift,
        "Wald misses": abs(error) > margin,
        "width": (upper - lower) / (2 * margin),
    }


def batch(seed, **setting):
    return [one_fit(np.random.default_rng([seed, k]), **setting) for k in range(DRAWS)]


def ten_metrics(seed, buyers, spread, n=10_000):
    """They are independent, and have no effect. A tenth of the users are in the variant."""
    rng = np.random.default_rng(seed)
    Y = (rng.random((n, 10)) < buyers) * rng.lognormal(0, spread, (n, 10))
    effect = sktmle.AverageTreatmentEffect(0.1).fit(None, rng.random(n) < 0.1, Y)
    found = effect.summary(adjust="holm")
    yield {
        "Wald's statistics": (found["estimate"] / found["stderr"]).abs().max() > norm.isf(0.0025),
        "`p_adjusted`": found["p_adjusted"].min() < 0.05,
    }


def on_panel(seed, design, target):
    """The default's interval over what it would be with no allowance for skewness."""
    fitted = panel.ESTIMATORS[target](random_state=seed).fit(*panel.draw(design, seed))
    symmetric = replace(fitted._estimates()._inference, skews=None).conf_int(0.95, False)
    yield {"width": np.ptp(fitted.conf_int()) / np.ptp(symmetric)}


def canary():
    return [one_fit(np.random.default_rng(k), 0.1, 0.03, 1.5) for k in range(5)]


def rates(fits):
    quiet = fits[fits["warned"] == 0]
    found = {
        "fits that warn": fits["warned"].mean(),
        "coverage, all fits": 1 - fits["too high"].mean() - fits["too low"].mean(),
        "coverage": 1 - quiet["too high"].mean() - quiet["too low"].mean(),
        **quiet[["too high", "too low", "lift too high", "lift too low"]].mean(),
        "Wald's coverage": 1 - quiet["Wald misses"].mean(),
        "width": quiet["width"].median(),
    }
    return pd.Series(found).round(3)


def main():
    study, names = Study("revenue", __doc__, simulated=False), ["control", "buyers", "spread"]
    cells = [dict(zip(names, one, strict=True)) for one in product(SPLITS, BUYERS, SPREADS)]
    fits = study.run(batch, cells, REPS)
    study.add(
        f"Each trial has {ROWS:,} users, of whom the share `control` is held out. About the share "
        "`buyers` spend anything, and the log of their spend has the standard deviation `spread`. "
        f"The treatment raises spend by {LIFT:.0%}. Each setting has {len(fits) // len(cells)} "
        'trials, fitted with the "linear" preset, so a rate near 5% is known within about '
        f"{np.sqrt(0.05 * 0.95 * len(cells) / len(fits)):.3f}. From `coverage` on, the columns are "
        "for the fits that do not warn: how often the 95% interval of the difference, and that of "
        "the lift, lies wholly above or below the truth; how often the estimate lies within 1.96 "
        "standard errors of it; and the interval's median width over that of Wald's.",
        fits.groupby(names, sort=False).apply(rates),
    )
    names.append("lift")
    cells = [
        dict(zip(names, c, strict=True)) for c in product((0.5, 0.1), [0.03], [1.5], (-0.5, 1))
    ]
    study.add(
        "## Large effects\n\nAn arm learns its tail from the other, which helps less when the "
        "treatment halves or doubles spend.",
        study.run(batch, cells, REPS).groupby(names, sort=False).apply(rates),
    )
    cells = [{"buyers": b, "spread": s} for b, s in [(0.005, 0), (0.02, 0), (0.03, 1), (0.1, 1.5)]]
    found = study.run(ten_metrics, cells, 400).drop(columns="seed")
    study.add(
        "## Ten metrics in a small arm\n\nEach of 400 trials has 10,000 users, a tenth of them in "
        "the variant, and no effect. The table gives the chance of any false finding, by "
        "Bonferroni's bound on Wald's statistics, and by `adjust=\"holm\"`.",
        found.groupby(list(cells[0]), sort=False).mean().round(3),
    )
    designs = (panel.TUNING | panel.HELD_OUT).items()
    cells = [{"design": k, "target": t} for k, (_, own) in designs for t in own if t in MEANS]
    widths = study.run(on_panel, cells, 4).groupby("design")["width"].median()
    study.add(
        f"## The cost elsewhere\n\nOn the {len(cells)} designs of [the panel](panel.md) that have "
        f"a mean, with 4 draws of each, skewness widens the median design's interval by "
        f"{widths.median() - 1:.1%}. The most is {widths.max() - 1:.1%}, on `{widths.idxmax()}`."
    )
    study.finish()


if __name__ == "__main__":
    main()
