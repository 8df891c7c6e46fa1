"""Joined fits, derived ratios, and the warning that T changes which rows exist."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression

import sktmle
from benchmarks.harness import summarise, with_errors
from benchmarks.study import Study

DESIGNS = {"plain": 1, "clusters": 1, "weights": 1, "clusters and weights": 3}  # with their repeats
N_RESAMPLES = 200
# The mean number of further sessions, from whether a user is heavy, an unseen trait, and T.
CHANGES = {
    "more for all": lambda heavy, hidden, t: (1 + 3 * heavy) * (1 + 0.25 * t),
    "the same total": lambda heavy, hidden, t: np.where(heavy, 4 - 1.5 * t, 1 + 1.5 * t),
    "by an unseen trait": lambda heavy, hidden, t: np.where(hidden > 0, 4 - 1.5 * t, 1 + 1.5 * t),
}
NO_CHANGES = {
    "by a column": lambda heavy, hidden, t: 1 + 3 * heavy,
    "heavy-tailed": lambda heavy, hidden, t: np.exp(1.2 * hidden),
    "nearly all single": lambda heavy, hidden, t: 0.02 + 0 * hidden,
    "observational, by a confounder": lambda heavy, hidden, t: 1 + 3 * heavy,
}


def potential(rng, n, shared=0.0):
    """X, T, and each arm's visits and revenue. T moves both."""
    X = rng.normal(size=(n, 3))
    T = rng.binomial(1, expit(0.5 * X[:, 0] - 0.3 * X[:, 2]))
    visits = [6 + X[:, 0] + t * (0.5 + shared) + shared + rng.normal(size=n) for t in (0, 1)]
    revenue = [2 * visits[t] + X[:, 1] + 0.4 * t + 1.5 * rng.normal(size=n) for t in (0, 1)]
    return X, T, np.array(visits), np.array(revenue)


def two_metrics(seed, design, n=1500):
    rng, options, shared = np.random.default_rng(seed), {}, 0.0
    if "clusters" in design:
        options["groups"] = rng.integers(n // 10, size=n)
        shared = rng.normal(0, 0.7, n // 10)[options["groups"]]
    X, T, *metrics = potential(rng, n, shared)
    if "weights" in design:
        options["sample_weight"] = np.exp(0.5 * X[:, 2])  # which bears on neither outcome
    return X, T, *(np.choose(T, metric) for metric in metrics), options


def fits(X, T, visits, revenue, options, n_repeats=1, median=True):
    learners, settings = (LogisticRegression(), LinearRegression()), {"cv": 3, "random_state": 0}
    classes = [sktmle.AverageTreatmentEffect] * 2 + [sktmle.QuantileTreatmentEffect]
    outcomes = {"visits": visits, "revenue": revenue} | ({"median": revenue} if median else {})
    return {
        name: cls(*learners, n_repeats=n_repeats, **settings).fit(X, T, y, **options)
        for cls, (name, y) in zip(classes, outcomes.items(), strict=False)
    }


def family(*data, **settings):
    return sktmle.Estimates.join(fits(*data, **settings))


def bootstrapped(data, count, **settings):
    """The family's estimates on resamples that are drawn here, apart from the package's own."""
    *columns, options = data
    rng, draws = np.random.default_rng(0), []
    units = pd.factorize(options.get("groups", np.arange(len(columns[1]))))[0]
    for _ in range(count):
        copies = np.bincount(
            rng.integers(units.max() + 1, size=units.max() + 1), None, units.max() + 1
        )
        rows = np.repeat(np.arange(len(units)), copies[units])
        own = {name: values[rows] for name, values in options.items()} | {"groups": units[rows]}
        found = fits(*(column[rows] for column in columns), own, **settings)
        draws.append([fit.estimate_[0] for fit in found.values()])
    return np.array(draws)


def moments(covariance):
    errors = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(errors, errors)
    return {
        "visits' error": errors[0],
        "revenue's": errors[1],
        "the median's": errors[2],
        "correlation of the means": correlation[0, 1],
        "of revenue's mean and median": correlation[1, 2],
    }


def against_bootstrap(seed, design, count=N_RESAMPLES):
    data, n_repeats = two_metrics(seed, design), DESIGNS[design]
    yield {"source": "`covariance_`", **moments(family(*data, n_repeats=n_repeats).covariance_)}
    draws = bootstrapped(data, count, n_repeats=n_repeats)
    yield {"source": "bootstrap", **moments(np.cov(draws.T))}


@cache
def true_change():
    _, _, visits, revenue = potential(np.random.default_rng(2**31), 4_000_000)
    return np.diff(revenue.mean(axis=1) / visits.mean(axis=1)).item()


def derived(seed, design):
    found = fits(*two_metrics(seed, design), n_repeats=DESIGNS[design], median=False)
    arms = sktmle.Estimates.join({name: fit.arms() for name, fit in found.items()})
    change = arms.derive(lambda arm: (arm["revenue"] / arm["visits"]).diff().iloc[1])
    [[lower, upper]] = change.conf_int()
    yield {"estimate": change.estimate_[0], "lower": lower, "upper": upper, "truth": true_change()}


def sessions(seed, design, n):
    """A row for each session of n users."""
    rng = np.random.default_rng(seed)
    heavy, hidden, age = rng.random(n) < 0.5, rng.normal(size=n), rng.normal(size=n)
    t = rng.random(n) < (0.3 + 0.4 * heavy if design.startswith("observational") else 0.5)
    user = np.repeat(
        np.arange(n), 1 + rng.poisson((CHANGES | NO_CHANGES)[design](heavy, hidden, t))
    )
    X = pd.DataFrame({"heavy": heavy[user], "age": age[user], "hour": rng.random(len(user))})
    return X, t[user], 1.0 * (rng.random(len(user)) < 0.1 + 0.2 * heavy[user]), user


def warned(seed, design, n):
    X, T, Y, users = sessions(seed, design, n)
    for name, propensity in {"known": 0.5, "fitted": LogisticRegression()}.items():
        if name == "fitted" or not design.startswith("observational"):
            effect = sktmle.AverageTreatmentEffect(
                propensity, LinearRegression(), cv=2, random_state=0
            )
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                effect.fit(X, T, Y, groups=users)
            yield {
                "propensity": name,
                "warned": any("rows exist" in str(w.message) for w in caught),
            }


def canary():
    for seed, design in enumerate(DESIGNS):
        yield from [*against_bootstrap(seed, design, 3), *derived(seed, design)]
    for seed, design in enumerate(CHANGES | NO_CHANGES):
        yield from warned(seed, design, 300)


def main():
    study, cells = Study("composition", __doc__), [{"design": design} for design in DESIGNS]
    rows = study.run(against_bootstrap, cells, 3).drop(columns="seed")
    study.add(
        "## The covariance against a bootstrap\n\nThree fits of 1,500 confounded rows are joined: "
        "the effects on the means of visits and of revenue, and on the median revenue. The "
        f"learners are linear. Each line is the mean over 3 samples, each with {N_RESAMPLES} "
        "resamples on which everything is refitted. The last design has `n_repeats=3`.",
        rows.groupby(["design", "source"], sort=False).mean().round(3),
    )
    study.add(
        "## A derived ratio\n\nThis is the effect on revenue per visit in the same designs, over "
        "400 samples. The treatment moves the visits too.",
        with_errors(
            summarise(study.run(derived, cells, 400), ["design"]), ["bias", "rmse", "coverage"]
        ),
    )
    cells = [{"design": design, "n": n} for design in CHANGES | NO_CHANGES for n in (200, 3000)]
    rates = study.run(warned, cells, 200).pivot_table(
        "warned", "design", ["n", "propensity"], sort=False
    )
    study.add(
        "## When T changes which rows exist\n\nThe rows are sessions, and the clusters are users. "
        "In the first three designs the variant changes how many sessions users have, and in the "
        "others the users merely differ. These are the shares of 200 fits that warn, by the number "
        "of users and the kind of propensity.",
        rates.set_axis([f"{n:,}, {name}" for n, name in rates.columns], axis=1),
    )
    study.finish()


if __name__ == "__main__":
    main()
