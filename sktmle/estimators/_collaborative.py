"""The recipe of the collaborative TMLE: its candidate columns, its search and its path."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logit

from sktmle._typing import Array
from sktmle.estimators._regression import initial_means
from sktmle.estimators._steps import Problem, arm_signs
from sktmle.learners._fitting import is_logistic
from sktmle.nuisance._designs import propensity_design
from sktmle.nuisance._folds import sample_splits
from sktmle.targeting import _mean
from sktmle.targeting._arm import ArmFit
from sktmle.targeting._collaborative import Search, cross_validated_errors, order_by_confounding
from sktmle.targeting._fluctuation import excess_gain
from sktmle.targeting._mean import Bounds


def solve_collaborative(problem: Problem, bounds: Bounds) -> tuple[list[ArmFit], dict[str, Any]]:
    sample, method, linear = problem.sample, problem.method, problem.method.submodel == "linear"
    design, names = _candidate_columns(problem)
    means = np.array(initial_means(problem))
    order = None
    if method.order is not None:
        order = _positions(method.order, names)
    elif method.search == "preordered":
        order = order_by_confounding(problem.arms, means, design)
    start = bounds.to_unit(means) if linear else bounds.logit(means)
    arms = [bounds.unit_arm(arm) for arm in problem.arms]
    search = Search(arms, start, design, problem.overlap.floor, order, linear)
    errors = cross_validated_errors(search, sample_splits(sample, method.cv, problem.fitter.seed))
    path = []
    for size, candidate in enumerate(search.candidates(np.ones(len(sample), dtype=bool))):
        targeted = bounds.lower + bounds.width * candidate.predictions
        latest = [
            _mean.substitution(replace(arm, y=problem.arms[0].y), prediction, candidate.stage)
            for arm, prediction in zip(candidate.arms, targeted, strict=True)
        ]
        if size == errors.argmin():
            # Its one ε serves both arms, and extrapolates as the papers' fluctuation does.
            slopes = 1.0 if linear else candidate.predictions * (1 - candidate.predictions)
            moves = np.array([arm.inverse_weight for arm in candidate.arms]) * slopes
            excess = excess_gain(candidate.arms, list(moves))
            fits, chosen = [replace(fit, excess_gain=excess) for fit in latest], candidate.columns
        estimate = arm_signs(len(arms)) @ [fit.estimate for fit in latest]
        added = names[candidate.columns[-1]] if size else "(intercept)"
        path.append((added, candidate.stage, estimate, errors[size] * bounds.width**2))

    # The chosen model's influence values treat the outcome fit as known. Those of the fullest
    # model allow for its error, and are used when they vary more.
    def variance(by_arm: list[ArmFit]) -> float:
        return float(np.var(arm_signs(len(arms)) @ np.array([fit.influence for fit in by_arm])))

    if variance(latest) > variance(fits):
        fits = [
            replace(fit, influence=full.influence) for fit, full in zip(fits, latest, strict=True)
        ]
    table = pd.DataFrame(path, columns=["added", "stage", "estimate", "cv_rss"])
    table = table.assign(selected=table.index == errors.argmin()).rename_axis("n_covariates")
    return fits, {"selected_covariates_": [names[j] for j in chosen], "selection_path_": table}


def _candidate_columns(problem: Problem) -> tuple[Array, list[str]]:
    learner, extra = problem.plan.propensity, problem.method.propensity_bounds
    design, names = propensity_design(learner, problem.sample, problem.fitter.seed)
    if isinstance(extra, str):
        extra = () if is_logistic(learner) else (0, 0.01, 0.025, 0.05)
    for bound in extra:
        upper = 1 - max(bound * (0 in problem.sample.arms), 1e-6)
        column = logit(np.clip(problem.nuisances.propensity, max(bound, 1e-6), upper))
        if np.ptp(column) and not np.allclose(column - column.mean(), design[:, -1]):
            design = np.column_stack([design, column - column.mean()])
            names.append(f"propensity clipped at {bound:g}")
    return design, names


def _positions(order: Any, names: list[str]) -> list[int]:
    positions = [names.index(item) if item in names else item for item in order]
    if len(set(positions)) < len(positions) or not set(positions) <= set(range(len(names))):
        raise ValueError(f"order must list distinct names or positions of {names}; got {order!r}.")
    return positions
