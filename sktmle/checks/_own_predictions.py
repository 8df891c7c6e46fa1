"""The recognition of scores, rules and groups that were made from a fit's own predictions.

Such values keep the predictions' order exactly. So does a column of X that the predictions merely
follow, which is sound. Anything else is a leak if it keeps the order where noise decided that.
"""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
import pandas as pd

from sktmle._typing import Array
from sktmle.exceptions import InferenceWarning, warn
from sktmle.inputs import Outcome

# An outside score gets about a quarter of close calls the other way, and seldom none of so many.
_CLOSE_CALLS = 10
_FEWEST_ACROSS = 3  # of those, on the other side of a cut; one row alone is always a band
_NOISE = 0.1  # of the predictions' spread, where there are no folds to show it
_EQUAL = 1e-4  # of that spread, which is well above the rounding of single precision


def warn_if_own(outcome: Outcome, values: Array, name: str, kind: str = "amounts") -> None:
    """``values`` are "amounts", "labels" in no order, or the codes of "levels" of T."""
    if _is_own(outcome, values, kind):
        warn(
            f"{name} seems to come from the fit's own predictions for its own rows. Those have "
            "seen the rows' outcomes, directly or through the other folds, so it will find "
            "differences that are not there. Leave it out: given a cross-fitted estimator and X=, "
            "sorted_effects, ranking_value and rule_value learn safely.",
            InferenceWarning,
        )


def _is_own(outcome: Outcome, values: Array, kind: str) -> bool:
    if (errors := outcome.errors) is None or errors.probe is None:
        return False
    rows, means = errors.probe
    values, are_labels = values[rows], kind != "amounts"
    # A fit stored in format 4 or earlier cannot tell, so only exact copies are found there.
    is_of_column = errors.runs is None or any(
        len(np.unique(np.c_[runs, values], axis=0)) == runs.max() + 1 for runs in errors.runs
    )
    best = values if kind == "levels" else means.argmax(axis=1)
    for pair, effects, noise in _effects(outcome, rows, means):
        if np.allclose(np.abs(values), np.abs(effects), rtol=0, atol=_EQUAL * effects.std()):
            return True
        # A choice of the best level follows the order of a pair only among that pair's rows.
        subsets = (slice(None), np.isin(best, pair))[: 1 + (means.shape[1] > 2)]
        if not is_of_column and any(
            _follows(values[own], effects[own], noise, are_labels) for own in subsets
        ):
            return True
    return False


def _effects(
    outcome: Outcome, rows: Array, means: Array
) -> Iterator[tuple[tuple[int, int], Array, float]]:
    """For pairs of levels: the rows' effects, as ``predict`` has them and held out, and noise."""
    for pair in combinations(range(means.shape[1]), 2):
        effects = means[:, pair[1]] - means[:, pair[0]]
        if effects.std() > 1e-9 * np.abs(means).max():
            held_out = outcome.predictions[pair[1]][rows] - outcome.predictions[pair[0]][rows]
            noise = np.std(held_out - effects) if outcome.design.splits else _NOISE * effects.std()
            yield pair, effects, noise
            yield pair, held_out, noise


def _follows(values: Array, effects: Array, noise: float, are_labels: bool) -> bool:
    """Do the values keep the effects' order, even where noise alone decided that?"""
    values, effects = values[order := effects.argsort()], effects[order]
    steps = np.sign(np.diff(pd.factorize(values)[0] if are_labels else values))
    # They may turn once, as an absolute value or a band in the middle does.
    if not steps.any() or np.count_nonzero(np.diff(steps[steps != 0])) > 1:
        return False
    cuts = np.r_[-np.inf, (effects[1:] + effects[:-1])[steps != 0] / 2, np.inf]
    effects, first = np.unique(effects, return_index=True)
    if are_labels and len(effects) < len(cuts):  # a label for each effect keeps any order
        return False
    above = cuts.searchsorted(effects)
    is_close = np.minimum(cuts[above] - effects, effects - cuts[above - 1]) < noise
    counts = np.unique(values[first[is_close]], return_counts=True)[1]
    return bool(counts.sum() >= max(_CLOSE_CALLS, counts.max(initial=0) + _FEWEST_ACROSS))
