"""Designs of our own for the panel, chosen to differ from the papers' and from each other.

Each takes a generator and a size, and gives X, the log odds of treatment, Y(0) and Y(1).
"""

from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit


def steps(rng, n):
    """Jumps and strong interactions in both models."""
    X = rng.normal(size=(n, 10))
    a, b, c, d = X[:, 0] > 0, X[:, 1] > 0.5, X[:, 2] < -0.3, np.abs(X[:, 3]) > 1
    y = 3.0 * (a & b) - 2.0 * (c & ~a) + 1.5 * d * np.sign(X[:, 4]) + rng.normal(size=n)
    return X, 1.5 * (a & b) - 1.2 * (c & ~a) + 0.5 * d, y, y + 1 + a


def mixed_types(rng, n):
    """Forty raw columns: skewed numbers, gaps, flags and strings."""
    numbers, flags = rng.normal(size=(n, 24)), rng.random((n, 10)) < 0.3
    codes = rng.integers(6, size=(n, 6))
    gaps = rng.random((n, 4)) < 0.15
    region = np.array([-1, -0.5, 0, 0.2, 0.5, 1.2])[codes[:, 0]]
    seen = np.where(gaps[:, 0], 0.8, numbers[:, 0])
    X = pd.DataFrame(np.c_[numbers[:, :12], np.exp(numbers[:, 12:])]).add_prefix("number")
    X.iloc[:, :4] = X.iloc[:, :4].mask(gaps)
    X[[f"flag{j}" for j in range(10)]] = flags
    X[[f"kind{j}" for j in range(6)]] = np.array(list("abcdef"))[codes]
    y = seen + region + numbers[:, 12] * (1 + flags[:, 0]) + np.sin(2 * numbers[:, 5])
    y = y + rng.normal(size=n)
    odds = 0.5 * seen + 0.6 * region + 0.4 * numbers[:, 12] - 0.5 * flags[:, 0]
    return X, odds, y, y + 1 + 0.5 * flags[:, 1]


def predictable(rng, n):
    """Friedman's first function, with 99% of the variance explained."""
    X = rng.random((n, 10))
    y = (
        10 * np.sin(np.pi * X[:, 0] * X[:, 1])
        + 20 * (X[:, 2] - 0.5) ** 2
        + 10 * X[:, 3]
        + 5 * X[:, 4]
    )
    odds = (y - 14.4) / 6
    y = y + rng.normal(scale=0.5, size=n)
    return X, odds, y, y + 1


def poor_overlap(rng, n):
    """A fifth of the rows have a propensity beyond 0.05 or 0.95."""
    X = rng.normal(size=(n, 6))
    y = X[:, 0] + 0.5 * X[:, 1] + 0.4 * X[:, 0] ** 2 + rng.normal(size=n)
    return X, 2 * X[:, 0] + X[:, 1] - 0.5 * X[:, 2], y, y + 1 + 0.3 * X[:, 1]


def rare_outcome(rng, n):
    """About 4% events."""
    X = rng.normal(size=(n, 8))
    risk, luck = -4 + 0.8 * X[:, 0] + 0.5 * np.abs(X[:, 1]) - 0.4 * X[:, 2], rng.random(n)
    odds = 0.6 * X[:, 0] - 0.4 * X[:, 2] - 0.3
    return X, odds, 1.0 * (luck < expit(risk)), 1.0 * (luck < expit(risk + 0.5))


def small(rng, n):
    X = rng.normal(size=(n, 6))
    y = X[:, 0] + np.tanh(2 * X[:, 1]) + 0.5 * X[:, 2] * X[:, 0] + rng.normal(size=n)
    return X, 0.6 * X[:, 0] + 0.5 * X[:, 1], y, y + 0.5


def dense(rng, n):
    """Fifty correlated columns, each a weak confounder."""
    X = 0.95 * rng.normal(size=(n, 50)) + 0.3 * rng.normal(size=(n, 1))
    index = X @ (np.cos(np.arange(50)) + 0.3) / 7
    y = 2 * index + rng.normal(size=n)
    return X, 0.8 * index, y, y + 1


def trial(rng, n):
    """Randomised, with a skewed outcome."""
    X = rng.normal(size=(n, 8))
    y = rng.gamma(3, np.exp(0.5 * X[:, 0] + 0.3 * np.maximum(X[:, 1], 0)) / 3)
    return X, np.zeros(n), y, y * (1.2 + 0.2 * (X[:, 2] > 0))


def kinks(rng, n):
    """Maxima and a checkerboard."""
    X = rng.uniform(-2, 2, size=(n, 8))
    board = np.sign(X[:, 0] * X[:, 1])
    y = board + X[:, 2:5].max(axis=1) + np.floor(X[:, 5]) + rng.normal(size=n)
    return X, 0.5 * board + 0.5 * (X[:, 2:5].max(axis=1) - 1), y, y + np.abs(X[:, 2])


def radial(rng, n):
    """A surface that no sum of low-order terms fits, with Student noise."""
    X = rng.normal(size=(n, 5))
    radius = np.linalg.norm(X[:, :4], axis=1)
    y = 2 * np.cos(1.5 * radius) + np.tanh(X.sum(axis=1)) + 0.7 * rng.standard_t(4, n)
    return X, 0.8 * (radius - 1.9) + 0.2 * X.sum(axis=1), y, y + 1


def counts(rng, n):
    """Overdispersed counts, with a fifth of the rows treated."""
    X = np.c_[rng.exponential(size=(n, 4)), rng.random((n, 8)) < 0.4]
    rate = np.exp(0.6 * np.log1p(X[:, 0]) + 0.5 * X[:, 4] * X[:, 5] - 0.2 * X[:, 1])
    rate = rate * rng.gamma(4, 1 / 4, n)
    odds = -2 + 0.8 * np.log1p(X[:, 0]) + 0.6 * X[:, 4] - 0.2 * X[:, 1]
    return X, odds, 1.0 * rng.poisson(rate), 1.0 * rng.poisson(1.3 * rate)


def rules(rng, n):
    """Business rules: a slanted threshold, a cap, and two flags that matter only if they differ."""
    X = np.c_[rng.normal(size=(n, 8)), rng.random((n, 4)) < 0.5]
    eligible, cap = X[:, 0] + X[:, 1] > 0.5, np.minimum(X[:, 2], X[:, 3])
    differ = X[:, 8] != X[:, 9]
    y = 1.5 * eligible + cap + differ + 0.5 * np.abs(X[:, 4]) + rng.normal(size=n)
    return X, 0.8 * eligible + 0.4 * cap + 0.6 * differ - 0.4, y, y + 0.5 + eligible


def ratios(rng, n):
    """Skewed amounts that act through their ratios, with noise that grows with the mean."""
    X = np.exp(0.6 * rng.normal(size=(n, 7)) + 0.4 * rng.normal(size=(n, 1)))
    share, burden = X[:, 0] / (X[:, 0] + X[:, 1]), np.log(X[:, 2] / X[:, 3])
    y = (1 + 3 * share) * np.sqrt(X[:, 4]) * rng.gamma(10, 1 / 10, n) + np.maximum(burden, 0)
    return X, 2.5 * (share - 0.5) + 0.5 * burden, y, 1.1 * y + 0.3


def segments(rng, n):
    """Three kinds of customer, a season, and a discount that starts at a total of two amounts."""
    kind, day = rng.integers(3, size=n), rng.uniform(0, 365, n)
    traits = rng.normal(size=(n, 4)) + np.array([[1, 1, 0, 0], [-1, 0, 1, 0], [0, -1, -1, 1]])[kind]
    amounts = rng.gamma(2, 1 + 0.3 * kind[:, None], (n, 3))
    excess, season = np.maximum(amounts[:, :2].sum(axis=1) - 5, 0), np.cos(day / 58)
    y = np.log1p(excess) + season * (1 + (kind == 0)) / 2 + np.tanh(traits[:, 2]) + 0.5 * kind
    y = y + rng.laplace(scale=0.7, size=n)
    odds = 0.5 * np.log1p(excess) + 0.4 * season + 0.3 * traits[:, 2] - 0.6
    return np.c_[traits, amounts, day], odds, y, y + 0.4 + 0.1 * excess


def draw(design, n, seed):
    rng = np.random.default_rng(seed)
    X, odds, control, treated = design(rng, n)
    T = rng.binomial(1, expit(odds))
    return X, T, np.where(T == 1, treated, control)


@cache
def truths(design):
    """The ATE and the median effect, from two million draws of both outcomes."""
    rng = np.random.default_rng(2**31)
    control, treated = np.hstack([design(rng, 250_000)[2:] for _ in range(8)])
    return {"ate": (treated - control).mean(), "median": np.median(treated) - np.median(control)}
