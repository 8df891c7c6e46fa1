"""The test of no heterogeneity."""

from dataclasses import replace

import numpy as np

from sktmle.estimators._steps import Problem
from sktmle.nuisance._folds import fold_labels, sample_splits
from sktmle.targeting._mean import Bounds
from sktmle.targeting._variance import EffectFit, heterogeneity_terms

_OWN_FOLDS = 5


def heterogeneity_statistic(problem: Problem, fit: EffectFit, bounds: Bounds) -> float:
    """The standardised covariance between held-out and true conditional effects."""
    sample, folds, origin = problem.sample, problem.nuisances.folds, problem.nuisances._origin
    score = None if origin is None else origin.unstacked_effect
    if folds is None and origin is not None:
        # An in-sample fit finds heterogeneity in noise, so the test gets folds of its own.
        if sample.X is None:
            return np.nan
        splits = sample_splits(sample, _OWN_FOLDS, problem.fitter.seed)
        refit = problem.plan.refit_outcome(replace(problem.fitter, splits=splits))
        fit, folds = (
            EffectFit(fit.arms, bounds.to_unit(np.array(refit.predictions))),
            fold_labels(splits),
        )
        score = refit.unstacked_effect(sample)
    score = fit.effect if score is None else score / bounds.width
    folds = np.zeros(len(sample), dtype=int) if folds is None else folds
    terms = heterogeneity_terms(fit, score, folds)
    # Under the null, each pair of rows enters twice: once to train, once to test.
    error = np.sqrt(2) * problem.pipeline.standard_error(terms)
    return float(terms.mean() / error) if error > 1e-12 * np.abs(fit.residual).mean() else 0.0
