"""Scores that a row's own outcome cannot have touched.

Cross-fitted ones will not do. Each fold trains the others' scores, so the folds' errors agree, and
a test on them all rejects about 17% of the time where there is nothing to find. So each fold is
scored by a model of the folds before it, and the first fold only trains (Wager 2024).
"""

from dataclasses import dataclass

import numpy as np

from sktmle._typing import Array
from sktmle.analysis import Analysis
from sktmle.heterogeneity._linear import retargeted
from sktmle.inputs import take
from sktmle.methods import Problem
from sktmle.nuisance import arm_sizes, as_outcome_fit, fold_labels, make_folds

_FOLDS, _STACKING_FOLDS = 5, 3  # the first of five only trains; each stack has three of its own


@dataclass(frozen=True)
class Learned:
    problem: Problem  # over the rows that were scored
    folds: list[Array]  # the positions of those rows
    means: Array  # rows by levels


def learn(problem: Problem, analysis: Analysis, name: str) -> Learned:
    """The fit's own outcome learner, refitted on ever more folds."""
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
    folds = fold_labels(make_folds(outcome, _FOLDS, design.seed))
    tests = [np.flatnonzero(folds == fold) for fold in range(1, folds.max() + 1)]
    means = np.zeros((len(design), len(design.levels)))
    for fold, rows in enumerate(tests, start=1):
        earlier = outcome.take(np.flatnonzero(folds < fold))
        try:
            count = min(_STACKING_FOLDS, *arm_sizes(earlier).values())
        except ValueError as error:
            raise ValueError(
                f"The first {name} is learned from a fifth of the data, too little here. {error}"
            ) from None
        earlier = earlier.with_design(splits=make_folds(earlier, count, design.seed))
        X = take(design.X, rows)
        for level, held_out in problem.learners.refit_outcome(earlier).items():
            means[rows, level] = as_outcome_fit(held_out.model._predict(X, level))
    return Learned(retargeted(problem, problem.overlap.target.within(folds > 0)), tests, means)
