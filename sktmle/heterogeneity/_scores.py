"""Scores that a row's own outcome cannot have touched.

Cross-fitted ones will not do. Each fold trains the others' scores, so the folds' errors agree, and
a test on them all rejects about 17% of the time where there is nothing to find. So each fold is
scored by a model of the folds before it, and the first fold only trains (Wager 2024).
"""

from dataclasses import dataclass

import numpy as np

from sktmle._typing import Array, Table
from sktmle.analysis import Analysis
from sktmle.heterogeneity._linear import retargeted
from sktmle.inputs import take
from sktmle.methods import Problem
from sktmle.nuisance import FittedModel, arm_sizes, as_outcome_fit, fold_labels, make_folds

_FOLDS, _STACKING_FOLDS = 5, 3  # the first of five only trains; each stack has three of its own


@dataclass(frozen=True)
class ArmModels:
    """Each level's model of the mean outcome."""

    models: tuple[FittedModel, ...]

    @classmethod
    def fit(cls, problem: Problem, rows: Array, name: str) -> "ArmModels":
        """The fit's own outcome learner, on these rows."""
        outcome = problem.outcome.take(rows)
        try:
            count = min(_STACKING_FOLDS, *arm_sizes(outcome).values())
        except ValueError as error:
            raise ValueError(
                f"A {name} is learned from a part of the data, which is too little here. {error}"
            ) from None
        outcome = outcome.with_design(splits=make_folds(outcome, count, problem.design.seed))
        found = problem.learners.refit_outcome(outcome)
        return cls(tuple(found[level].model for level in range(len(found))))

    def predict(self, X: Table) -> Array:
        """Rows by levels."""
        each = (model._predict(X, level) for level, model in enumerate(self.models))
        return np.column_stack(list(map(as_outcome_fit, each)))


@dataclass(frozen=True)
class Learned:
    problem: Problem  # over the rows that were scored
    folds: list[Array]  # the positions of those rows
    means: Array  # rows by levels


def folds_to_learn(problem: Problem, analysis: Analysis, name: str, count: int) -> Array:
    """Each row's fold, if a score or a rule can be learned from this fit."""
    outcome, design = problem.outcome, problem.design
    if design.X is None:
        raise ValueError(
            f"Pass a {name} that was made without these rows' outcomes, or pass the X of fit as "
            "X= to have one learned."
        )
    analysis.check_in_memory(design.X, f"learning a {name}")
    if outcome.errors is not None and design.splits is None:
        raise ValueError(
            f"A {name} cannot be learned from a fit with cross_fit=False, whose own predictions "
            "have seen every outcome. Fit with cross_fit=True."
        )
    return fold_labels(make_folds(outcome, count, design.seed))


def learn(problem: Problem, analysis: Analysis, name: str) -> Learned:
    """The fit's own outcome learner, refitted on ever more folds."""
    design, folds = problem.design, folds_to_learn(problem, analysis, name, _FOLDS)
    tests = [np.flatnonzero(folds == fold) for fold in range(1, folds.max() + 1)]
    means = np.zeros((len(design), len(design.levels)))
    for fold, rows in enumerate(tests, start=1):
        models = ArmModels.fit(problem, np.flatnonzero(folds < fold), name)
        means[rows] = models.predict(take(design.X, rows))
    return Learned(retargeted(problem, problem.overlap.target.within(folds > 0)), tests, means)
