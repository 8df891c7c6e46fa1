"""The collaborative TMLE: its candidate columns, its search and its path."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import logit

from sktmle._typing import Array, Folds
from sktmle.inputs._sample import Sample
from sktmle.inputs._vectors import check_option
from sktmle.learners.engine._fitting import is_logistic
from sktmle.methods._base import Details, JointMethod, MeanTask, Problem, arm_signs
from sktmle.nuisance._designs import propensity_design
from sktmle.nuisance._folds import sample_splits
from sktmle.nuisance._plan import Plan
from sktmle.targeting import _mean
from sktmle.targeting._arm import ArmFit
from sktmle.targeting._collaborative import Search, cross_validated_errors, order_by_confounding
from sktmle.targeting._fluctuation import excess_gain
from sktmle.targeting._mean import Bounds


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

    def __init__(
        self,
        search: str = "greedy",
        *,
        order: Sequence[str | int] | None = None,
        propensity_bounds: Sequence[float] | str = "auto",
        cv: Folds = 5,
        submodel: str = "logistic",
    ) -> None:
        self.search = search
        self.order = order
        self.propensity_bounds = propensity_bounds
        self.cv = cv
        self.submodel = submodel

    def _check(self, sample: Sample, plan: Plan, steps: set[str]) -> None:
        super()._check(sample, plan, steps)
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

    def _means(self, problem: Problem, tasks: list[MeanTask]) -> tuple[list[ArmFit], Details]:
        return _solve(self, problem, np.array([task.predict() for task in tasks]), tasks[0].bounds)


def _solve(
    method: CollaborativeTMLE, problem: Problem, means: Array, bounds: Bounds
) -> tuple[list[ArmFit], Details]:
    sample, linear = problem.sample, method.submodel == "linear"
    design, names = _candidate_columns(problem, method.propensity_bounds)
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
    return fits, Details([names[j] for j in chosen], table)


def _candidate_columns(problem: Problem, extra: Sequence[float] | str) -> tuple[Array, list[str]]:
    learner = problem.plan.propensity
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


def _positions(order: Sequence[str | int], names: list[str]) -> list[int]:
    known = {name: names.index(name) for name in names}
    positions = [known.get(item, -1) if isinstance(item, str) else item for item in order]
    if len(set(positions)) < len(positions) or not set(positions) <= set(range(len(names))):
        raise ValueError(f"order must list distinct names or positions of {names}; got {order!r}.")
    return positions
