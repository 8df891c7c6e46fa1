"""Random settings for the stress benchmark, each with its true nuisances and its true value.

X has three standard normal columns. A latent outcome is normal given X and T, and Y is a rising
function of it, which makes Y binary, rare, a count, mostly zero, rounded or heavy-tailed.
"""

from dataclasses import dataclass, fields
from functools import cache, cached_property

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logit, ndtr, ndtri
from scipy.stats import qmc

from sktmle import Nuisances
from sktmle.learners.densities._distributions import Distribution

MEANS = ["ate", "att", "missing mean", "ratio", "vte"]
QUANTILES = ["qte", "qtt", "missing quantile"]
LEVELS = [0.01, 0.05, 0.1, 0.25, 0.5, 0.5, 0.75, 0.9, 0.95, 0.99, 0.999]
# The standard deviation of the log odds of treatment.
OVERLAPS = {"trial": 0, "mild": 0.5, "moderate": 1.2, "poor": 2.5, "rule": 0.6}
CONTINUOUS = ["normal", "count", "zeros", "rounded", "heavy"]


@dataclass(frozen=True)
class Setting:
    target: str
    n: int
    share: float  # treated, before any eligibility rule
    overlap: str
    barred: float  # the share of rows that the rule keeps from treatment
    outcome: str
    shape: float  # the event rate, mean count, share not zero, rounding step or tail weight
    explained: float  # the share of the latent variance that X explains
    heterogeneity: float
    level: float
    weights: str
    clusters: int
    randomised_clusters: bool
    missing: bool
    fitted: bool  # by linear and logistic regressions; otherwise the nuisances are the true ones

    @classmethod
    def draw(cls, number):
        rng = np.random.default_rng([number, 1])

        def log_uniform(low, high, power=1):
            return float(f"{low * (high / low) ** rng.random() ** power:.2g}")

        target = str(rng.choice(MEANS + QUANTILES + ["qte"]))
        kinds = CONTINUOUS + ["binary", "rare"] * (target in MEANS)
        outcome = str(rng.choice([k for k in kinds if target != "ratio" or k not in NEGATIVE]))
        n = int(log_uniform(200, 300_000, power=1.6))  # small samples fail more, and cost less
        share = 0.5 if rng.random() < 0.25 else expit(rng.uniform(logit(0.01), logit(0.9)))
        clusters = min(int(log_uniform(10, 300)), n // 4) * (rng.random() < 0.25)
        randomised = bool(clusters) and rng.random() < 0.5
        share = round(max(share, 8 / n), 3)
        if randomised:
            share = float(np.clip(round(share * clusters), 3, clusters - 3) / clusters)
        overlap = "trial" if randomised else str(rng.choice([*OVERLAPS, "mild"]))
        # The VTE is not doubly robust, so its linear model has to be the right one.
        fitted = n <= 10_000 and rng.random() < 0.4 and (target != "vte" or outcome == "normal")
        return cls(
            target,
            n,
            share,
            overlap,
            log_uniform(0.03, 0.6) * (overlap == "rule"),
            outcome,
            log_uniform(*SHAPES[outcome]),
            float(rng.choice([0.1, 0.5, 0.9])),
            float(rng.choice([0, 0.2, 0.5])),
            float(rng.choice(LEVELS)) if target in QUANTILES else np.nan,
            str(rng.choice(["", "", "", "", "random", "informative"])),
            int(clusters),
            bool(randomised),
            bool(rng.random() < 0.2 and not target.startswith("missing")),
            bool(fitted),
        )

    def __str__(self):
        whole = "randomised " * self.randomised_clusters
        parts = [
            self.target + f" at {self.level:g}" * (self.target in QUANTILES),
            f"n = {self.n:,}",
            f"{self.share:.1%} treated",
            f"{self.barred:.0%} barred" if self.barred else self.overlap,
            f"{self.outcome} {self.shape:g}" if self.outcome != "normal" else "normal",
            f"R² {self.explained:g}",
            f"{self.weights} weights" * bool(self.weights),
            f"{self.clusters} {whole}clusters" * bool(self.clusters),
            "missing Y" * self.missing,
            "fitted" if self.fitted else "true",
        ]
        return ", ".join(filter(None, parts))

    @property
    def is_healthy(self):
        """Good overlap, light tails, and plenty of rows, events and clusters in each arm."""
        rarity = min(self.level, 1 - self.level) if self.target in QUANTILES else 1
        if self.outcome in ("binary", "rare", "zeros") and self.target in MEANS:
            rarity = min(self.shape, 1 - self.shape)
        smaller = min(self.share, 1 - self.share)
        has_tails = self.outcome in ("heavy", "zeros") and self.target in MEANS
        is_wrong = self.fitted and self.outcome not in ("normal", "binary", "rare")
        return (
            self.overlap in ("trial", "mild")
            and self.n * smaller >= max(200, 50 / rarity)
            and (not self.clusters or self.clusters * smaller**self.randomised_clusters >= 20)
            and not (has_tails or is_wrong)
        )

    def odds(self, X):
        return OVERLAPS[self.overlap] * (0.8 * X[:, 0] + 0.6 * X[:, 2])

    @cached_property
    def intercept(self):
        odds = self.odds(quadrature())
        return brentq(lambda c: expit(c + odds).mean() - self.share, -30, 30)

    def eligible(self, X):
        return X[:, 1] < -ndtri(self.barred)

    def propensity(self, X):
        return expit(self.intercept + self.odds(X)) * self.eligible(X)

    def chances(self, X):
        """Rows by levels."""
        return np.c_[1 - self.propensity(X), self.propensity(X)]

    def location(self, X, arm):
        """The latent outcome's mean. Its marginal law among controls is standard normal."""
        effect = 0.2 + self.heterogeneity * X[:, 1]
        return np.sqrt(self.explained) * (0.8 * X[:, 0] + 0.6 * X[:, 1]) + arm * effect

    @property
    def noise(self):
        return np.sqrt(1 - self.explained)

    def observe(self, latent):
        """Y, from the latent outcome."""
        match self.outcome:
            case "binary" | "rare":
                return 1.0 * (latent > -ndtri(self.shape))
            case "count":
                return np.floor(self.shape * np.exp(0.6 * latent))
            case "zeros":
                return np.expm1(1.5 * np.maximum(latent + ndtri(self.shape), 0))
            case "rounded":
                return np.floor(latent / self.shape)
            case "heavy":
                return np.exp(self.shape * latent)
        return latent

    def cut(self, y):
        """The latent value up to which Y is at most y."""
        with np.errstate(divide="ignore"):
            match self.outcome:
                case "count":
                    return np.log(np.maximum(np.floor(y) + 1, 0) / self.shape) / 0.6
                case "zeros":
                    positive = np.log1p(np.maximum(y, 0)) / 1.5 - ndtri(self.shape)
                    return np.where(np.less(y, 0), -np.inf, positive)
                case "rounded":
                    return (np.floor(y) + 1) * self.shape
                case "heavy":
                    return np.log(np.maximum(y, 0)) / self.shape
        return y

    @cached_property
    def _mean_table(self):
        locations, edges = np.linspace(-9, 9, 721), np.linspace(-14, 14, 5601)
        if self.outcome in ("binary", "rare"):
            return locations, ndtr((locations + ndtri(self.shape)) / self.noise)
        # Y is averaged within each cell, so that its jumps fall in the right places.
        values = self.observe(edges[:-1, None] + np.arange(0.5, 100) * 0.005 / 100).mean(axis=1)
        return locations, np.diff(ndtr((edges - locations[:, None]) / self.noise)) @ values

    def mean(self, X, arm):
        return np.interp(self.location(X, arm), *self._mean_table)

    @cached_property
    def truth(self):
        X = quadrature()
        weight = self.propensity(X) if self.target in ("att", "qtt") else None
        if self.target in QUANTILES:
            control, treated = (self._quantile(self.location(X, a), weight) for a in (0, 1))
        elif self.target == "vte":
            return float(np.var(self.mean(X, 1) - self.mean(X, 0)).round(12))
        else:
            control, treated = (np.average(self.mean(X, a), weights=weight) for a in (0, 1))
        if self.target.startswith("missing"):
            return float(treated)
        return float(treated / control if self.target == "ratio" else treated - control)

    def _quantile(self, location, weight):
        def gap(latent):
            return np.average(ndtr((latent - location) / self.noise), weights=weight) - self.level

        return self.observe(np.float64(brentq(gap, -12, 12)))

    def sample(self, rng):
        """X, T and Y, the other arguments of ``fit``, and the true nuisances."""
        n, options = self.n * (2 if self.weights == "informative" else 1), {}
        normals = rng.normal(size=(n, 4))
        if self.clusters:  # of lognormal sizes, which share a tenth of each variable's variance
            sizes = rng.lognormal(0, 0.8, self.clusters)
            groups = rng.choice(self.clusters, n, p=sizes / sizes.sum())
            groups[: self.clusters] = range(self.clusters)
            shared = rng.normal(size=(self.clusters, 4))[groups]
            normals, options["groups"] = 0.9**0.5 * normals + 0.1**0.5 * shared, groups
        X, residual = normals[:, :3], normals[:, 3]
        chances = self.chances(X)
        T = np.sum(rng.random((n, 1)) < chances[:, :0:-1].cumsum(axis=1), axis=1)
        doses = np.linspace(0, 1, chances.shape[1])
        if self.randomised_clusters:
            T = 1 * (rng.permutation(self.clusters) < round(self.share * self.clusters))[groups]
        Y = self.observe(self.location(X, doses[T]) + self.noise * residual)
        if self.missing:
            Y[rng.random(n) > _chance_of_seeing(X, doses[T])] = np.nan
        kept = np.ones(n, dtype=bool)
        if self.weights == "random":
            options["sample_weight"] = rng.lognormal(0, 0.6, n)
        elif self.weights == "informative":
            chance = 0.1 + 0.8 * expit(residual + X[:, 0])
            options["sample_weight"], kept = 1 / chance, rng.random(n) < chance
        X, options = X[kept], {name: values[kept] for name, values in options.items()}
        outcome = [
            _Law(self, self.location(X, a)) if self.target in QUANTILES else self.mean(X, a)
            for a in doses
        ]
        observation = [_chance_of_seeing(X, dose) for dose in doses]
        nuisances = Nuisances(chances[kept], outcome, observation=observation)
        X = np.c_[X, self.eligible(X)] if self.barred else X
        return (X, T[kept], Y[kept]), options, nuisances


NEGATIVE = ("normal", "rounded")
SHAPES = {
    "normal": (1, 1),
    "binary": (0.1, 0.6),
    "rare": (0.0005, 0.03),
    "count": (0.7, 30),
    "zeros": (0.005, 0.7),
    "rounded": (0.02, 1),
    "heavy": (0.7, 2),
}


@dataclass(frozen=True)
class _Law(Distribution):
    setting: Setting
    location: np.ndarray

    def cdf(self, threshold):
        return ndtr((self.setting.cut(threshold) - self.location) / self.setting.noise)

    def take(self, rows):
        return _Law(self.setting, self.location[rows])


def _chance_of_seeing(X, arm):
    return expit(1.5 + 0.5 * X[:, 0] - 0.4 * arm)


@cache
def quadrature():
    return ndtri(qmc.Sobol(3, seed=0).random_base2(17))


def changed_fields(setting):
    """A setting in words: its target, and each field that is not at its default."""
    names = [f.name for f in fields(setting) if getattr(setting, f.name) != f.default]
    values = {k.replace("_", " "): getattr(setting, k) for k in ["target", *names]}
    return ", ".join(
        f"{k} {v:.3g}" if isinstance(v, float) else f"{k} {v}" for k, v in values.items()
    )
