"""The collaborative TMLE: its candidate columns, its search and its path."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import logit

from sktmle._typing import Array, Folds
from sktmle.inputs import Outcome, check_option
from sktmle.learners.engine import is_logistic
from sktmle.methods._base import Attributes, JointMethod, MeanTask, Problem, arm_signs
from sktmle.methods._matrices import propensity_matrix
from sktmle.nuisance import Learners, make_folds
from sktmle.targeting import (
    ArmMean,
    Bounds,
    Search,
    cross_validated_errors,
    excess_gain,
    order_by_confounding,
    substitution,
)


@dataclass(eq=False, repr=False)
class CollaborativeTMLE(JointMethod):
    """TMLE with a propensity model that holds only the covariates the outcome fit needs.

    The candidates are logistic regressions on the columns that reach the propensity learner's
    last step. The fitted estimator has ``selected_covariates_`` and ``selection_path_``.

    Parameters
    ----------
    search : {"greedy", "preordered"}, default="greedy"
        "greedy" tries every unused column at each step, so its cost grows with the square of
        their number. "preordered" takes them in one order.
    order : list of names or positions, default=None
        For "preordered": the columns to try, in turn. None ranks all of them by their
        correlation with the outcome fit's residuals.
    propensity_bounds : "auto" or list of float, default="auto"
        The propensity learner's own prediction, clipped at each of these bounds, gives extra
        candidate columns. "auto" is (0, 0.01, 0.025, 0.05), or none for a logistic regression.
    cv : int, splitter or list of splits, default=5
        The folds that choose the number of covariates.
    submodel : {"logistic", "linear"}, default="logistic"
    """

    _name = "ctmle"

    search: str = "greedy"
    _: KW_ONLY
    order: Sequence[str | int] | None = None
    propensity_bounds: Sequence[float] | str = "auto"
    cv: Folds = 5
    submodel: str = "logistic"

    def _check(self, outcome: Outcome, learners: Learners, steps: set[str]) -> None:
        super()._check(outcome, learners, steps)
        check_option(self.search, "search", ["greedy", "preordered"])
        check_option(self.submodel, "submodel", ["logistic", "linear"])
        if self.order is not None and self.search == "greedy":
            raise ValueError("order is for search='preordered'; the greedy search finds its own.")
        bounds = self.propensity_bounds
        if isinstance(bounds, str):
            check_option(bounds, "propensity_bounds", ["auto"])
        elif not (hasattr(bounds, "__len__") and all(0 <= bound < 0.5 for bound in bounds)):
            raise ValueError(
                f"propensity_bounds must be a list of bounds in [0, 0.5); got {bounds!r}."
            )

    def _means(self, problem: Problem, tasks: list[MeanTask]) -> tuple[list[ArmMean], Attributes]:
        return _solve(self, problem, np.array([task.predict() for task in tasks]), tasks[0].bounds)


def _solve(
    method: CollaborativeTMLE, problem: Problem, means: Array, bounds: Bounds
) -> tuple[list[ArmMean], Attributes]:
    outcome, linear = problem.outcome, method.submodel == "linear"
    matrix, names = _candidate_columns(problem, method.propensity_bounds)
    order = None
    if method.order is not None:
        order = _positions(method.order, names)
    elif method.search == "preordered":
        order = order_by_confounding(problem.arms, means, matrix)
    start = bounds.to_unit(means) if linear else bounds.logit(means)
    arms = [bounds.unit_arm(arm) for arm in problem.arms]
    search = Search(arms, start, matrix, problem.overlap.floor, order, linear)
    errors = cross_validated_errors(search, make_folds(outcome, method.cv, problem.design.seed))
    path = []
    for size, candidate in enumerate(search.candidates(np.ones(len(outcome), dtype=bool))):
        targeted = bounds.lower + bounds.width * candidate.predictions
        latest = [
            substitution(replace(arm, y=problem.arms[0].y), prediction, candidate.stage)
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
    def variance(by_arm: list[ArmMean]) -> float:
        return float(np.var(arm_signs(len(arms)) @ np.array([fit.influence for fit in by_arm])))

    if variance(latest) > variance(fits):
        fits = [
            replace(fit, influence=full.influence) for fit, full in zip(fits, latest, strict=True)
        ]
    table = pd.DataFrame(path, columns=["added", "stage", "estimate", "cv_rss"])
    table = table.assign(selected=table.index == errors.argmin()).rename_axis("n_covariates")
    return fits, {"selected_covariates_": [names[j] for j in chosen], "selection_path_": table}


def _candidate_columns(problem: Problem, extra: Sequence[float] | str) -> tuple[Array, list[str]]:
    learner = problem.learners.propensity
    matrix, names = propensity_matrix(learner, problem.design)
    if isinstance(extra, str):
        extra = () if is_logistic(learner) else (0, 0.01, 0.025, 0.05)
    for bound in extra:
        upper = 1 - max(bound * (0 in problem.design.arms), 1e-6)
        column = logit(np.clip(problem.design.chances[1], max(bound, 1e-6), upper))
        if np.ptp(column) and not np.allclose(column - column.mean(), matrix[:, -1]):
            matrix = np.column_stack([matrix, column - column.mean()])
            names.append(f"propensity clipped at {bound:g}")
    return matrix, names


def _positions(order: Sequence[str | int], names: list[str]) -> list[int]:
    known = {name: names.index(name) for name in names}
    positions = [known.get(item, -1) if isinstance(item, str) else item for item in order]
    if len(set(positions)) < len(positions) or not set(positions) <= set(range(len(names))):
        raise ValueError(f"order must list distinct names or positions of {names}; got {order!r}.")
    return positions
