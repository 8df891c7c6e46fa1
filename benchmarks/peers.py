"""DoubleML and cleverly, as the benchmarks run them. Each gives an estimate and its interval."""

import numpy as np
import pandas as pd
from lightgbm import LGBMClassifier, LGBMRegressor, early_stopping
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.model_selection import train_test_split

BOOSTING = {
    "n_estimators": 100,
    "learning_rate": 0.05,
    "num_leaves": 15,
    "n_jobs": 1,
    "verbose": -1,
}
STOPPED = BOOSTING | {"n_estimators": 1000, "learning_rate": 0.1, "min_child_samples": 10}
del STOPPED["num_leaves"]


class _Stopped(BaseEstimator):
    """LightGBM with the size and number of trees that do best on held-out rows."""

    def fit(self, X, y):
        is_classifier = isinstance(self, ClassifierMixin)
        X, held_X, y, held_y = train_test_split(
            X, y, test_size=0.2, stratify=y if is_classifier else None, random_state=0
        )
        fits = [
            (LGBMClassifier if is_classifier else LGBMRegressor)(num_leaves=leaves, **STOPPED).fit(
                X, y, eval_set=[(held_X, held_y)], callbacks=[early_stopping(15, verbose=False)]
            )
            for leaves in (4, 16)
        ]
        self.best_ = min(fits, key=lambda fit: min(fit.best_score_["valid_0"].values()))
        self.classes_ = np.unique(y)
        return self

    def predict(self, X):
        return self.best_.predict(X)


class StoppedRegressor(RegressorMixin, _Stopped):
    pass


class StoppedClassifier(ClassifierMixin, _Stopped):
    def predict_proba(self, X):
        return self.best_.predict_proba(X)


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


def doubleml_tuned(target, X, T, Y, seed):
    outcome = StoppedClassifier if np.isin(Y, (0, 1)).all() else StoppedRegressor
    return doubleml(target, X, T, Y, seed, learners=(outcome(), StoppedClassifier()))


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


def cleverly_shift(X, T, Y, shift, seed):
    import cleverly as cl
    from cleverly.interventions import Shift

    frame = pd.DataFrame(X).add_prefix("x")
    design = cl.PointTreatment(
        outcome="Y", treatment="T", adjustment=tuple(frame), treatment_kind="continuous"
    )
    policies = [
        Shift(delta, cap=None, name=name) for name, delta in {"now": 0.0, "up": shift}.items()
    ]
    study = cl.CausalStudy(frame.assign(T=T, Y=Y), design=design)
    (outcome, classifier), margin = _learners(Y), np.ptp(Y) / 10
    results = study.identify(cl.ModifiedTreatmentPolicyEffect(policies)).estimate(
        outcome_learner=outcome,
        treatment_learner=classifier,
        n_folds=5,
        q_bounds=(Y.min() - margin, Y.max() + margin),
        random_state=seed,
    )
    [result] = (one for name, one in results.estimates.items() if name.startswith("ate"))
    return result.psi, *result.ci


def cuped(users, covariates):
    """tea-tasting's standard errors. ``covariates`` names each metric's earlier value."""
    import tea_tasting

    metrics = {name: tea_tasting.Mean(name, before) for name, before in covariates.items()}
    found = tea_tasting.Experiment(metrics).analyze(users)
    return [found[name].effect_size / found[name].statistic for name in metrics]
