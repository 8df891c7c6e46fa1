"""DoubleML and cleverly, as the benchmarks run them. Each gives an estimate and its interval."""

import numpy as np
import pandas as pd
from lightgbm import LGBMClassifier, LGBMRegressor

BOOSTING = {
    "n_estimators": 100,
    "learning_rate": 0.05,
    "num_leaves": 15,
    "n_jobs": 1,
    "verbose": -1,
}


def _numeric(X):
    """Both peers need numbers: strings are spread out, and gaps are flagged and filled."""
    frame = pd.get_dummies(pd.DataFrame(X)).astype(float)
    gaps = frame.isna().loc[:, lambda flags: flags.any()]
    return np.hstack([frame.fillna(frame.median()), gaps])


def _learners(Y):
    outcome = LGBMClassifier if np.isin(Y, (0, 1)).all() else LGBMRegressor
    return outcome(**BOOSTING), LGBMClassifier(**BOOSTING)


def doubleml(target, X, T, Y, seed, quantiles=0.5, learners=None):
    import doubleml as dml

    np.random.seed(seed)  # noqa: NPY002  DoubleML draws its folds from the global state
    data = dml.DoubleMLData.from_arrays(_numeric(X), Y, T)
    outcome, propensity = learners or _learners(Y)
    if target == "ate":
        model = dml.DoubleMLIRM(data, outcome, propensity)
    elif target == "mean":
        model = dml.DoubleMLAPO(data, outcome, propensity, treatment_level=1)
    else:
        model = dml.DoubleMLQTE(data, propensity, propensity, quantiles=quantiles)
    model.fit()
    return model.coef[0], *model.confint().iloc[0]


def cleverly(target, X, T, Y, seed, learners=None):
    import cleverly as cl

    frame = pd.DataFrame(_numeric(X)).add_prefix("x")
    design = cl.PointTreatment(outcome="Y", treatment="T", adjustment=tuple(frame))
    effect = cl.CausalStudy(frame.assign(T=T, Y=Y), design=design).identify(cl.ATE(reference=0))
    outcome, propensity = learners or _learners(Y)
    margin = np.ptp(Y) / 10
    bounds = None if np.isin(Y, (0, 1)).all() else (Y.min() - margin, Y.max() + margin)
    result = effect.estimate(
        outcome_learner=outcome,
        treatment_learner=propensity,
        n_folds=5,
        q_bounds=bounds,
        random_state=seed,
    )["ate"]
    return result.psi, *result.ci
