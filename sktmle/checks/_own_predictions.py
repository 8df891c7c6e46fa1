"""The recognition of scores, rules and groups that were made from a fit's own predictions.

Such values keep the predictions' order exactly. So may a sound score, but then it follows one
column of X, or each fold's model follows it too. It is a leak where noise decided the order.
"""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
import pandas as pd

from sktmle._typing import Array
from sktmle.exceptions import InferenceWarning, warn
from sktmle.inputs import Outcome
from sktmle.learners.engine import DEFAULT_FOLDS
from sktmle.nuisance import fold_labels

_FEWEST_BREAKS = 2  # folds that break the order; one alone often does so for a sound column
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
    columns = () if errors.column_orders is None else errors.column_orders
    is_of_column = any(_keeps_order(values[order], are_labels) for order in columns)
    best = values if kind == "levels" else means.argmax(axis=1)
    for pair, effects, other, parts in _orders(outcome, rows, means):
        tolerance = _EQUAL * effects.std()
        if not are_labels and np.allclose(np.abs(values), np.abs(effects), 0, tolerance):
            return True
        # A choice of the best level follows the order of a pair only among that pair's rows.
        subsets = (slice(None), np.isin(best, pair))[: 1 + (means.shape[1] > 2)]
        if not is_of_column and any(
            _follows(values[own], effects[own], other[own], parts[own], are_labels)
            for own in subsets
        ):
            return True
    return False


def _orders(
    outcome: Outcome, rows: Array, means: Array
) -> Iterator[tuple[tuple[int, int], Array, Array, Array]]:
    """For pairs of levels: the rows' effects, another model's, and the parts to compare them in."""
    splits, parts = outcome.design.splits, np.arange(len(rows)) % DEFAULT_FOLDS
    folds = fold_labels(splits)[rows] if splits else parts
    for first, second in combinations(range(means.shape[1]), 2):
        effects = means[:, second] - means[:, first]
        if not effects.std() > 1e-9 * np.abs(means).max():
            continue
        if splits:
            other = outcome.predictions[second][rows] - outcome.predictions[first][rows]
            yield (first, second), other, effects, parts
        else:
            other = np.random.default_rng(0).normal(effects, _NOISE * effects.std())
        yield (first, second), effects, other, folds


def _follows(values: Array, effects: Array, other: Array, parts: Array, are_labels: bool) -> bool:
    """Do the values keep the order of the effects, and not that of the other model?"""
    if not _keeps_order(values[effects.argsort(kind="stable")], are_labels):
        return False
    order = other.argsort(kind="stable")
    by_part = (values[order][parts[order] == part] for part in np.unique(parts))
    return sum(not _keeps_order(own, are_labels) for own in by_part) >= _FEWEST_BREAKS


def _keeps_order(values: Array, are_labels: bool) -> bool:
    """They may turn once, as an absolute value or a band in the middle does."""
    steps = np.sign(np.diff(pd.factorize(values)[0] if are_labels else values))
    return bool(np.count_nonzero(np.diff(steps[steps != 0])) <= 1)
