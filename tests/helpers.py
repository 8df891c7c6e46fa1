"""Learners and data that many tests share."""

import json
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.compose import ColumnTransformer
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sktmle


@dataclass(eq=False, repr=False, kw_only=True)
class WideTailMean(sktmle.TailMeanEffect):
    """A few hundred rows are too few for the default, which is the top tenth."""

    quantiles: float = 0.25


ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
QUANTILE = [
    sktmle.MissingOutcomeQuantile,
    sktmle.QuantileTreatmentEffect,
    sktmle.QuantileEffectOnTreated,
]
MEAN = [sktmle.MissingOutcomeMean, sktmle.AverageTreatmentEffect, sktmle.AverageEffectOnTreated]
TAILS = [sktmle.ExceedanceEffect, sktmle.TailMeanEffect]
COMPOSED = [sktmle.AverageTreatmentEffect, sktmle.QuantileTreatmentEffect, *TAILS]
REGRESSION = [*MEAN, sktmle.TreatmentEffectVariance]
ESTIMATORS = [*QUANTILE, *REGRESSION, sktmle.ExceedanceEffect, WideTailMean]
# One of each kind, for slow tests of code that all estimators share.
KINDS = [sktmle.QuantileTreatmentEffect, sktmle.AverageTreatmentEffect, sktmle.MissingOutcomeMean]
MISSING = [sktmle.MissingOutcomeQuantile, sktmle.MissingOutcomeMean]
EFFECTS = [cls for cls in ESTIMATORS if cls not in MISSING]


@cache
def expected():
    return json.loads((DATA / "expected.json").read_text())


def table(name):
    return pd.read_csv(DATA / f"{name}.csv")


def glm():
    """Logistic regression with no penalty to speak of, fitted to full convergence."""
    return LogisticRegression(C=1e15, solver="newton-cholesky", tol=1e-12, max_iter=200)


def on(columns, model):
    """The model, seeing only these columns."""
    return make_pipeline(ColumnTransformer([("keep", StandardScaler(), columns)]), model)


def kang_schafer_columns(case):
    """The columns of a reference case's propensity model and outcome model."""
    keys = "propensity_covariates", "outcome_covariates"
    return ([f"{case[key]}{j}" for j in (1, 2, 3, 4)] for key in keys)


def linear(cls, **options):
    """A quick, seeded estimator with linear learners."""
    learners = options.pop("learners", (LogisticRegression(), LinearRegression()))
    return cls(*learners, **{"random_state": 0, **options})


def in_unit(estimator, scale, shift):
    """The estimator for scale * Y + shift, and the units of its estimates."""
    if isinstance(estimator, sktmle.ExceedanceEffect):
        return clone(estimator).set_params(thresholds=shift), np.ones(1)
    powers = [1, 2, 1] if isinstance(estimator, sktmle.TreatmentEffectVariance) else [1]
    return clone(estimator), float(scale) ** np.array(powers)


def simple_data(n=300, seed=0):
    """Linear, confounded and well overlapped, with the conditional effect 1 + X1."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 3))
    T = rng.binomial(1, expit(0.5 * X[:, 0] - 0.3 * X[:, 2]))
    return X, T, X[:, 0] + T * (1 + X[:, 1]) + rng.normal(size=n)


class Column(RegressorMixin, BaseEstimator):
    """Predicts one column of X."""

    def __init__(self, column=0):
        self.column = column

    def fit(self, X, y, sample_weight=None):
        self.fitted_ = True
        return self

    def predict(self, X):
        return np.asarray(X)[:, self.column]


LABELS = np.array(["none", "letter", "phone"])


def three_levels(n=600, seed=0):
    """Confounded, with a control that sorts second. The effects are 1, and 2 + X1."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 3))
    codes = np.argmax(
        np.c_[0 * X[:, 0], 0.6 * X[:, 0], -0.5 * X[:, 2]] + rng.gumbel(size=(n, 3)), 1
    )
    Y = 8 + X[:, 0] - X[:, 2] + codes + (codes == 2) * X[:, 1] + rng.normal(size=n)
    return X, LABELS[codes], Y


def by_level(cls, **options):
    """A quick estimator of any effect, with two values where it can have several."""
    several = {
        sktmle.QuantileTreatmentEffect: {"quantiles": [0.7, 0.3]},
        sktmle.TailMeanEffect: {"quantiles": [0.7, 0.3]},
        sktmle.ExceedanceEffect: {"thresholds": [9, 8]},
    }
    return linear(cls, **{"cv": 3, "control_label": "none", **several.get(cls, {}), **options})


RATE = {"rate": ("clicks", "visits")}


def users(n=900, seed=0):
    """A trial in three equal arms, with a count, a 0/1 outcome, and a spend that is often zero."""
    rng = np.random.default_rng(seed)
    X, T = pd.DataFrame(rng.normal(size=(n, 3)), columns=list("abc")), rng.integers(3, size=n)
    visits = rng.poisson(3 * np.exp(0.3 * X["a"] + 0.1 * T))
    bought = rng.random(n) < expit(0.5 + X["b"] + 0.3 * T)
    Y = {
        "visits": visits,
        "clicks": rng.binomial(visits, expit(0.5 * X["b"] - 0.2 * T)),
        "bought": bought,
        "spend": bought * rng.gamma(6, np.exp(0.2 * X["c"])),
    }
    return X, pd.Series(LABELS[T], name="contact"), pd.DataFrame(Y)


def readout(cls=sktmle.AverageTreatmentEffect, learner="linear", **options):
    """For the trial of ``users``."""
    settings = {"control_label": "none", "random_state": 0, **options}
    return cls(dict.fromkeys(LABELS.tolist(), 1 / 3), learner, **settings)


# For tests whose learners are wrong on purpose, or too small to be right.
confounded = pytest.mark.filterwarnings("ignore:(?s).*still predicts both:sktmle.DataWarning")
