"""Scores that a row's own outcome cannot have touched, and the recognition of those that it has.

Cross-fitted ones will not do. Each fold trains the others' scores, so the folds' errors agree, and
a test on them all rejects about 17% of the time where there is nothing to find. So each fold is
scored by a model of the folds before it, and the first fold only trains (Wager 2024).
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sktmle._typing import Array
from sktmle.analysis import Analysis
from sktmle.exceptions import InferenceWarning, warn
from sktmle.heterogeneity._linear import retargeted
from sktmle.inputs import take
from sktmle.methods import Problem
from sktmle.nuisance import arm_sizes, as_outcome_fit, fold_labels, make_folds

_FOLDS, _STACKING_FOLDS = 5, 3  # the first of five only trains; each stack has three of its own
# An outside score gets about a quarter of close calls the other way, and seldom none of so many.
_CLOSE_CALLS = 10
_CLOSE = 0.1  # of the predictions' spread, where there are no folds to show their noise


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


def warn_if_own(problem: Problem, pair: tuple[int, ...], values: Array, name: str) -> None:
    """``values`` is NaN in rows that say nothing of this pair of levels."""
    for rows, effects, noise in _own_effects(problem, pair):
        known = ~np.isnan(values[rows])
        if _follows(values[rows][known], effects[known], noise):
            warn(
                f"This {name} seems to come from the fit's own predictions for its own rows. Those "
                "have seen the rows' outcomes, directly or through the other folds, so it will "
                "look better than it is. Leave it out, and pass X= to have one learned safely.",
                InferenceWarning,
            )


def _own_effects(problem: Problem, pair: tuple[int, ...]) -> Iterator[tuple[Array, Array, float]]:
    """Some rows, with their effects: as ``predict`` has them, and held out. Each has its noise."""
    outcome, (control, level) = problem.outcome, pair
    if outcome.errors is None or outcome.errors.probe is None:
        return
    rows, means = outcome.errors.probe
    effects = means[:, level] - means[:, control]
    held_out = outcome.predictions[level] - outcome.predictions[control]
    noise = (
        _CLOSE * effects.std()
        if problem.design.splits is None
        else np.std(held_out[rows] - effects)
    )
    if effects.std() > 1e-9 * np.abs(means).max():
        yield rows, effects, noise
        yield np.arange(len(held_out)), held_out, noise


def _follows(values: Array, effects: Array, noise: float) -> bool:
    """Do the values keep the effects' order, even where noise alone decided that?"""
    effects, first = np.unique(effects, return_index=True)
    steps = np.diff(values[first])
    if not steps.any() or steps.min() < 0 < steps.max():
        return False
    cuts = np.r_[-np.inf, (effects[1:] + effects[:-1])[steps != 0] / 2, np.inf]
    above = cuts.searchsorted(effects)
    nearest = np.minimum(cuts[above] - effects, effects - cuts[above - 1])
    return bool(np.sum(nearest < noise) >= _CLOSE_CALLS)
