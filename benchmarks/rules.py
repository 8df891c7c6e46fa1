"""Learned rules beside the best ones: their gain, their budgets and their intervals."""

from functools import cache
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import expit

import sktmle
from benchmarks.study import Study
from sktmle.heterogeneity import learn_rule
from sktmle.heterogeneity._scores import ArmModels

N, N_NULL, N_NEW = 20_000, 2000, 50_000


def spend(X):
    """Rows by levels, as for each design."""
    a, b, c, d = X.T[:4]
    base = 6 + a + np.abs(b) + 0.5 * c * d
    return base[:, None] + np.outer(0.5 + 0.6 * a + 0.8 * (b > 0.5) - 0.2 * c**2, [0, 1])


def churn(X):
    a, b, c, d = X.T[:4]
    return expit(
        np.c_[0 * a, -0.3 - 0.5 * b, -0.5 - 0.8 * np.tanh(2 * c)] + np.c_[a / 2 + d**2 / 5 - 1]
    )


def alike(X):
    """Every level is worth the same, which is the hardest case for a claim of gain."""
    return np.tile(spend(X)[:, :1], 3)


DESIGNS = {"spend": spend, "churn": churn, "alike": alike}
PRICED = {"maximize": False, "costs": {1: 0.01, 2: 0.04}}
GOALS = {
    "spend": {
        "a cost": {"costs": 0.5},
        "a fifth treated": {"budget": 0.2},
        "a fifth treated, by a tree of depth 3": {"budget": 0.2, "max_depth": 3},
    },
    "churn": {"costs": PRICED, "costs and a budget": PRICED | {"budget": 0.01}},
    "alike": {"no limits": {}},
}


def terms(design, options):
    """The new rows, what each level is worth to them, and what each takes from the budget."""
    X = np.random.default_rng(10**6).normal(size=(N_NEW, 8))
    means, costs = DESIGNS[design](X), options.get("costs", 0)
    costs = np.array([0, *costs.values()] if isinstance(costs, dict) else [0, costs, costs])
    costs, sign = costs[: means.shape[1]], 1 if options.get("maximize", True) else -1
    return X, sign * means - costs, costs if "costs" in options else np.sign(range(len(costs)))


@cache
def best_and_baseline(design, goal):
    """The worth of the best rule, and of the best choice that ignores X, within the budget."""
    _, worth, used = terms(design, options := GOALS[design][goal])
    budget, means = options.get("budget", np.inf), worth.mean(axis=0)

    def choice(price):
        return (worth - price * used).argmax(axis=1)

    is_free = used[choice(0)].mean() <= budget
    price = 0 if is_free else brentq(lambda price: used[choice(price)].mean() - budget, 0, 100)
    shares = np.minimum(budget / np.maximum(used, 1e-9), 1)
    return worth[range(N_NEW), choice(price)].mean(), means[0] + np.max(shares * (means - means[0]))


def learned(seed, design):
    rng, n = np.random.default_rng(seed), N_NULL if design == "alike" else N
    means = DESIGNS[design](X := rng.normal(size=(n, 8)))
    count = means.shape[1]
    mean = means[range(n), T := rng.integers(count, size=n)]
    Y = rng.binomial(1, mean) if design == "churn" else mean + rng.gamma(2, 1.5, n) - 3
    chances = dict.fromkeys(range(count), 1 / count)
    effect = sktmle.AverageTreatmentEffect(chances, "fast", control_label=0, random_state=seed)
    effect, models, fit = effect.fit(X, T, Y), [], ArmModels.fit

    def once(*arguments):
        """Every goal would fit the same models."""
        models[:] = models or [fit(*arguments)]
        return models[0]

    for goal, options in GOALS[design].items():
        with patch.object(ArmModels, "fit", once):
            rule = learn_rule(effect, X, **options)
        new, worth, used = terms(design, options)
        codes, (best, baseline) = rule.predict(new), best_and_baseline(design, goal)
        value, sign = worth[range(N_NEW), codes].mean(), 1 if design != "churn" else -1
        truth = sign * np.r_[value, value - worth.mean(), value - worth.mean(axis=0)]
        lower, upper = rule.value_.conf_int()[: len(truth)].T
        covers = (lower - 1e-9 <= truth) & (truth <= upper + 1e-9)
        yield {
            "goal": goal,
            "share of the best gain": (value - baseline) / (best - baseline or np.nan)
            if design != "alike"
            else np.nan,
            "keeps the budget": used[codes].mean() <= options["budget"]
            if "budget" in options
            else np.nan,
            "spent over budget": used[codes].mean() / options.get("budget", np.nan),
            "value covered": covers[0],
            "changes covered": covers[1:].mean(),
            "claims a gain": "the rule is better" in rule.explain(),
        }


def canary():
    for design in DESIGNS:
        yield from learned(0, design)


def main():
    study = Study("rules", __doc__, simulated=False)
    counts = {"spend": 100, "churn": 100, "alike": 200}
    rows = pd.concat(study.run(learned, [{"design": k}], n) for k, n in counts.items())
    groups = rows.set_index(["design", "goal"]).astype(float).groupby(level=[0, 1], sort=False)
    study.add(
        f'These are even trials with 8 columns, and the `"fast"` preset. `spend` has two arms and '
        f"skewed noise, and `churn` has three arms and a 0/1 outcome that is to be lowered. Both "
        f"have {N:,} rows. `alike` has {N_NULL:,} rows and three arms with no effect, so any claim "
        f"of a gain there is false. Each rule is judged on {N_NEW:,} new rows. Its gain is over "
        "the best choice that ignores X and keeps the budget, and is a share of the best rule's. "
        "The changes are those from the levels that were given, and from each single level.",
        groups.mean().drop(columns="seed").round(3).assign(draws=groups.size()),
    )
    study.finish()


if __name__ == "__main__":
    main()
