"""Coverage on designs that are hard for an interval."""

import numpy as np
from scipy.special import expit
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.linear_model import Lasso, LinearRegression, LogisticRegression, Ridge, RidgeCV

from benchmarks.harness import logistic, on_columns, record, summarise, with_errors
from benchmarks.study import Study
from sktmle import (
    AverageTreatmentEffect,
    MissingOutcomeMean,
    Nuisances,
    QuantileTreatmentEffect,
    SuperLearnerRegressor,
    TreatmentEffectVariance,
)
from sktmle.datasets import make_kang_schafer
from sktmle.methods import TMLE

FORMS = {"default": "tmle", "aipw": "aipw", "covariate": TMLE(), "weighted": TMLE("weighted")}


def eligibility(seed):
    """A rule bars a third of 2,000 rows from treatment. The linear outcome model is right, and
    the propensity is the default preset's."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(2000, 4))
    T = rng.binomial(1, expit(0.6 * X[:, 0] - 0.3) * (X[:, 1] < 0.4))
    Y = X @ [2, 1, 1, 0] + rng.normal(size=2000) + 2 * T
    first = QuantileTreatmentEffect("default", LinearRegression(), random_state=seed).fit(X, T, Y)
    for target, cls in {"median": QuantileTreatmentEffect, "mean": AverageTreatmentEffect}.items():
        for form, method in FORMS.items():
            fitted = cls(method=method).fit_from_nuisances(first.nuisances_, T, Y)
            yield record(fitted, 2, variant=f"{target}, {form}")


def porter(seed):
    """Porter et al.'s modification 1: a wrong outcome model, the right propensity, a bound of
    0.025, and the observed range of Y."""
    data = make_kang_schafer(1000, modification=1, random_state=seed)
    X = np.hstack([data.Z, data.X / data.X.std(axis=0)])
    learners = on_columns(range(4), logistic()), on_columns(range(4, 8), LinearRegression())
    for fit, cross_fit in {"in-sample": False, "cross-fitted": True}.items():
        mean = MissingOutcomeMean(*learners, propensity_clip=0.025, cross_fit=cross_fit)
        nuisances = mean.set_params(random_state=seed).fit(X, data.T, data.Y).nuisances_
        for form, method in FORMS.items():
            mean.set_params(method=method).fit_from_nuisances(nuisances, data.T, data.Y)
            yield record(mean, 210, variant=f"{fit}, {form}")


def routes(seed):
    """Poor overlap at n = 500, with the true nuisances handed over in several ways."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=500)
    T = rng.binomial(1, expit(3 * x))
    Y, known = x + T * (1 + x / 2) + rng.normal(size=500), (expit(3 * x), (x, 1 + 1.5 * x))
    folded = Nuisances(*known, folds=np.arange(500) % 5)
    variants = {
        "with folds": (AverageTreatmentEffect(), folded),
        "without folds": (AverageTreatmentEffect(), Nuisances(*known)),
        "the VTE's ate row": (TreatmentEffectVariance(), folded),
        "unclipped": (AverageTreatmentEffect(propensity_clip=0), folded),
    }
    for name, (estimator, nuisances) in variants.items():
        yield record(estimator.fit_from_nuisances(nuisances, T, Y), 1, variant=name)


def instrument(seed):
    """One column nearly decides T and does not affect Y. Both linear models are right."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(1000, 2))
    T = rng.binomial(1, expit(X @ [0.5, 3]))
    Y = X[:, 0] + T + rng.normal(size=1000)
    fitted = AverageTreatmentEffect(LogisticRegression(), LinearRegression(), random_state=seed)
    yield record(fitted.fit(X, T, Y), 1, variant="default")
    fitted.set_params(method="ctmle").fit_from_nuisances(fitted.nuisances_, T, Y, X=X)
    yield record(fitted, 1, variant="ctmle")


def mostly_zeros(seed):
    """The 0.999 quantile in an A/A test of 40,000 rows, of which 99% spend nothing."""
    rng = np.random.default_rng(seed)
    X, T = rng.normal(size=(40_000, 1)), rng.random(40_000) < 0.5
    Y = (rng.random(40_000) < 0.01) * rng.lognormal(4, 1, 40_000)
    fitted = QuantileTreatmentEffect(0.5, Ridge(), quantiles=0.999, cv=2, random_state=seed)
    yield record(fitted.fit(X, T, Y), 0, variant="ridge")


def rare_events(seed):
    """0.055% of 300,000 rows have an event. The outcome model is true and the propensity wrong."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=300_000)
    T, risk = rng.binomial(1, expit(x)), expit(x - 8)
    fitted = AverageTreatmentEffect()
    fitted.fit_from_nuisances(Nuisances(0.5, (risk, risk)), T, rng.binomial(1, risk))
    yield record(fitted, 0, variant="default")


def ten_clusters(seed):
    """Five randomised clusters an arm, of lognormal sizes. The intraclass correlation is 0.1."""
    rng = np.random.default_rng(seed)
    groups = np.repeat(np.arange(10), 5 + rng.lognormal(4, 1, 10).astype(int))
    X, T = rng.normal(size=(len(groups), 2)), groups % 2
    Y = X[:, 0] + T + rng.normal(0, 0.1**0.5, 10)[groups] + rng.normal(0, 0.9**0.5, len(groups))
    for target, cls in {"mean": AverageTreatmentEffect, "median": QuantileTreatmentEffect}.items():
        fitted = cls(0.5, LinearRegression(), random_state=seed).fit(X, T, Y, groups=groups)
        yield record(fitted, 1, variant=target)


def shrunk_variance(seed):
    """A VTE of 0.16, spread evenly over 30 columns, in a trial of 1,000 rows."""
    rng = np.random.default_rng(seed)
    X, T = rng.normal(size=(1000, 30)), rng.integers(2, size=1000)
    Y = (T - 0.5) * X.sum(axis=1) * (0.16 / 30) ** 0.5 + rng.normal(size=1000)
    ridge = RidgeCV(alphas=np.logspace(0, 4, 9))
    for name, learner in {"ridge": ridge, "lasso": Lasso(0.05), "fast": "fast"}.items():
        fitted = TreatmentEffectVariance(0.5, learner, random_state=seed).fit(X, T, Y)
        yield record(fitted, 0.16, 1, variant=name)


class Slope(RegressorMixin, BaseEstimator):
    def __init__(self, column=0):
        self.column = column

    def fit(self, X, y):
        x = X[:, self.column]
        self.slope_ = (x - x.mean()) @ y / (len(x) * x.var())
        self.intercept_ = y.mean() - self.slope_ * x.mean()
        return self

    def predict(self, X):
        return self.intercept_ + self.slope_ * X[:, self.column]


def no_heterogeneity(seed):
    """A constant effect, and a stack of 20 regressions on one column of noise each. Here `coverage`
    is the share of fits in which the 5% test accepts and the interval holds zero."""
    rng = np.random.default_rng(seed)
    X, T = rng.normal(size=(1000, 20)), rng.integers(2, size=1000)
    Y, stack = (
        T + rng.normal(size=1000),
        SuperLearnerRegressor([(f"x{j}", Slope(j)) for j in range(20)]),
    )
    for cv in (2, 5, 10):
        fitted = TreatmentEffectVariance(0.5, stack, cv=cv, random_state=seed).fit(X, T, Y)
        rejects = fitted.summary()["p_value"]["vte"] < 0.05
        row = record(fitted, 0, 1, variant=f"cv={cv}")
        yield row | {"lower": max(row["lower"], 1e-300 * rejects)}


CASES = {
    eligibility: 200,
    porter: 500,
    routes: 500,
    instrument: 500,
    mostly_zeros: 300,
    rare_events: 200,
    ten_clusters: 1000,
    shrunk_variance: 200,
    no_heterogeneity: 300,
}


def canary():
    return [row for case in CASES for seed in range(2) for row in case(seed)]


def main():
    study = Study("hard_cases", __doc__)
    for case, reps in CASES.items():
        summary = summarise(study.run(case, [{}], reps), ["variant"])
        text = " ".join(case.__doc__.split())
        study.add(
            f"## `{case.__name__}`\n\n{text} {summary['reps'].max():,.0f} replications.",
            with_errors(summary, ["bias", "rmse", "mse", "coverage", "width"]),
        )
    study.finish()


if __name__ == "__main__":
    main()
