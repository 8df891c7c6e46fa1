"""The test of no heterogeneity."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sktmle.methods._base import Problem
from sktmle.nuisance._folds import fold_labels, sample_splits
from sktmle.targeting._mean import Bounds
from sktmle.targeting._variance import EffectFit, heterogeneity_terms

_OWN_FOLDS = 5


class Heterogeneity(NamedTuple):
    spread: float  # the part of the VTE's root that a held-out score explains, at any scale
    statistic: float  # that, in its standard errors


def held_out_heterogeneity(problem: Problem, fit: EffectFit, bounds: Bounds) -> Heterogeneity:
    """How far held-out conditional effects go together with the true ones."""
    sample, folds, provenance = (
        problem.sample,
        problem.nuisances.folds,
        problem.nuisances.provenance,
    )
    score = None if provenance is None else provenance.unstacked_effect
    if folds is None and provenance is not None:
        # An in-sample fit finds heterogeneity in noise, so the test gets folds of its own.
        if sample.X is None:
            return Heterogeneity(0.0, np.nan)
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
    statistic = float(terms.mean() / error) if error > 1e-12 else 0.0
    return Heterogeneity(float(terms.mean() * bounds.width), statistic)
