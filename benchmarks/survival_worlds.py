"""Designs with a censored time: a few fixed ones, and random ones for the stress search."""

from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np
import pandas as pd
from scipy.special import expit

import sktmle
from benchmarks.worlds import changed_fields

TARGETS = "survival", "restricted mean", "quantile", "band"


@dataclass(frozen=True)
class FollowUp:
    """Times are scaled so that the controls' median is near 10, unless many never churn."""

    n: int = 1000
    confounding: float = 0.8  # 0 is a trial
    share: float = 0.5  # treated, roughly
    prognosis: float = 0.7  # the spread of the log hazard
    is_curved: bool = False  # a bend and a product, in all three models
    effect: str = "proportional"  # or "crossing", or "none"
    censoring: float = 0.04  # its usual hazard, which depends on X and T
    has_sign_ups: bool = False  # follow-up ends between the times 14 and 30, as a column says
    period: float = 0.0  # to which times are rounded up
    loyal: float = 0.0  # the share who never have the event
    cluster_size: int = 1
    has_weights: bool = False
    target: str = "survival"
    horizon: float = 12.0
    level: float = 0.5
    population: str = "all"
    contrast: str = "difference"
    wrong: str = ""  # "hazard", or "weights" for both of the other models

    fitted = True
    __str__ = changed_fields

    @classmethod
    def draw(cls, number):
        rng = np.random.default_rng([number, 3])

        def pick(*options):
            return options[rng.integers(len(options))]

        loyal, target = pick(0.0, 0.0, 0.3, 0.85), pick(*TARGETS)
        return cls(
            n=int(np.exp(rng.uniform(np.log(200), np.log(3000)))),
            confounding=pick(0.0, 0.5, 1.0, 1.6),
            share=pick(0.5, 0.5, 0.2, 0.8),
            prognosis=pick(0.3, 0.7, 1.2),
            effect=pick("proportional", "crossing", "none"),
            censoring=pick(0.0, 0.02, 0.05, 0.12),
            has_sign_ups=pick(False, False, True),
            period=pick(0.0, 0.0, 1.0, 3.0),
            loyal=loyal,
            cluster_size=pick(1, 1, 1, 10),
            has_weights=pick(False, False, False, True),
            target=target,
            horizon=pick(3.0, 12.0, 18.0),
            level=pick(0.1, 0.25, 0.5) * (1 - loyal),
            population=pick("all", "all", "treated", "overlap"),
            contrast=pick("difference", "difference", "ratio"),
            wrong=pick("", "", "hazard", "weights"),
        )

    @property
    def is_healthy(self):
        is_mild = self.confounding < 1 and self.censoring < 0.1 and self.prognosis < 1
        is_large = self.n * min(self.share, 1 - self.share) * (1 - self.loyal) > 250
        is_reached = self.horizon < 18 and self.target != "band"
        return is_mild and is_large and is_reached and not self.wrong and self.cluster_size == 1

    def _bend(self, X):
        return self.is_curved * (np.abs(X[:, 2]) - 0.8 + 0.5 * X[:, 0] * X[:, 3])

    def propensity(self, X):
        score = 0.7 * X[:, 0] + 0.4 * X[:, 1] + 0.6 * self._bend(X)
        return expit(np.log(self.share / (1 - self.share)) + self.confounding * score)

    def times(self, X, T, rng):
        frailty = np.repeat(rng.normal(size=len(X)), self.cluster_size)[: len(X)]
        risk = self.prognosis * (0.8 * X[:, 0] + 0.5 * X[:, 1] + 0.7 * self._bend(X))
        risk += 0.5 * frailty * (self.cluster_size > 1) - 0.35 * T * (self.effect != "none")
        shape = 1.2 - 0.5 * T * (self.effect == "crossing")
        time = 13 * (rng.exponential(size=len(X)) / np.exp(risk)) ** (1 / shape)
        return self._rounded(np.where(rng.random(len(X)) < self.loyal, np.inf, time))

    def _rounded(self, time):
        return self.period * np.ceil(time / self.period) if self.period else time

    def sample(self, rng):
        """(X, T, Y), the further arguments of ``fit``, and no nuisances."""
        X = np.c_[rng.normal(size=(self.n, 5)), rng.uniform(14, 30, self.n)]
        T = rng.binomial(1, self.propensity(X))
        rate = self.censoring * np.exp(
            0.5 * X[:, 0] - 0.3 * X[:, 4] - 0.4 * T + 0.4 * self._bend(X)
        )
        lost = rng.exponential(size=self.n) / np.maximum(rate, 1e-9)
        lost = self._rounded(np.minimum(lost, X[:, 5] if self.has_sign_ups else 24))
        time, options = self.times(X, T, rng), {}
        if self.cluster_size > 1:
            options["groups"] = np.arange(self.n) // self.cluster_size
        if self.has_weights:
            options["sample_weight"] = rng.gamma(3, size=self.n)
        Y = pd.DataFrame({"event": time <= lost, "time": np.minimum(time, lost)})
        return (X, T, Y), options, None

    def estimator(self, target, *learners, **options):
        options |= {"population": self.population, "contrast": self.contrast}
        if target == "quantile":
            return sktmle.SurvivalQuantileEffect(*learners, quantiles=self.level, **options)
        if target == "restricted mean":
            return sktmle.RestrictedMeanEffect(*learners, horizon=self.horizon, **options)
        return sktmle.SurvivalEffect(*learners, times=self.horizon, **options)

    def survival(self, times):
        """Arms by times."""
        return np.array(
            [1 - np.r_[0, cdf][t.searchsorted(times, "right")] for t, cdf in _laws(self)]
        )

    @cache  # noqa: B019, as a process meets few settings
    def truth(self, target):
        if target == "quantile":
            control, treated = (t[cdf.searchsorted(self.level)] for t, cdf in _laws(self))
        elif target == "restricted mean":
            laws = (
                (np.minimum(t, self.horizon), np.diff(cdf, prepend=0)) for t, cdf in _laws(self)
            )
            control, treated = (t @ mass for t, mass in laws)
        else:
            control, treated = self.survival(self.horizon)
        return float(treated - control if self.contrast == "difference" else treated / control)

    def band_covers(self, fitted):
        table = fitted.curves().summary(simultaneous=True)
        truth = self.survival(table.index.unique("horizon")).ravel()
        return bool(np.all((table["ci_lower"] <= truth) & (truth <= table["ci_upper"])))


@lru_cache(2)
def _laws(setting):
    """Each arm's sorted times among two million rows, and their distribution function."""
    X = np.random.default_rng(0).normal(size=(2_000_000, 4))
    chance, laws = setting.propensity(X), []
    weight = {"all": 0 * chance + 1, "treated": chance, "overlap": chance * (1 - chance)}
    for arm in (0, 1):
        order = (time := setting.times(X, arm, np.random.default_rng(1))).argsort()
        cumulative = weight[setting.population][order].cumsum()
        laws.append((time[order], cumulative / cumulative[-1]))
    return laws
