"""A short rule, in the columns of X, that picks out a set of rows."""

from typing import Any, NamedTuple

import numpy as np
from scipy.stats import rankdata

from sktmle._typing import Array, Table
from sktmle.inputs import Design, TableEncoder, take

_ROWS_SEARCHED, _CELLS_SEARCHED = 4000, 2_000_000  # so that a warning costs little beside a fit
_FEWEST_ROWS = 15  # some rule fits fewer than this by chance
_MOST_LEAVES = 6  # a longer rule is too hard to read
_LEAST_CORRELATION = 0.5  # between the rule and the set, for the rule to be stated
_CONDITION_COST = 0.03  # what each condition must add to that


class _Condition(NamedTuple):
    text: str
    holds: Array


def point_to_rows(design: Design, flagged: Array, weight: Array) -> str:
    """A sentence that picks out the flagged rows by a rule, or else names some of them."""
    if design.parent is not None:
        return point_to_rows(design.parent, *map(design.units.on_all_rows, (flagged, weight)))
    if design.X is not None and (rule := describe_rows(design.X, flagged, weight)):
        return f"They are mostly the rows with {rule}."
    positions = np.flatnonzero(flagged & (weight > 0))[:3].tolist()
    return f"They include the rows at positions {positions}."


def describe_rows(X: Table, flagged: Array, weight: Array) -> str:
    """Words such as "age > 65, or with region == 'west'", or nothing if no rule fits."""
    from sklearn.tree import DecisionTreeClassifier  # slow to import, and seldom needed

    rng, size = np.random.default_rng(0), min(_ROWS_SEARCHED, _CELLS_SEARCHED // X.shape[1] + 50)
    sides = [np.flatnonzero((flagged == side) & (weight > 0)) for side in (False, True)]
    if min(map(len, sides)) < _FEWEST_ROWS:
        return ""
    chosen = [rng.permutation(side)[: size // 2] for side in sides]
    pairs = zip(chosen, sides, strict=True)
    weight = np.concatenate([weight[c] * weight[s].sum() / weight[c].sum() for c, s in pairs])
    table, flagged = take(X, rows := np.concatenate(chosen)), flagged[rows]
    try:
        encoder = TableEncoder().fit(table)
        ranks = rankdata(encoder.transform(table), axis=0)
    except (TypeError, ValueError):  # a table that only the user's own learners can read
        return ""
    # Weights halfway to balance, so that the tree neither ignores nor overrates a few rows.
    model = DecisionTreeClassifier(max_leaf_nodes=_MOST_LEAVES, random_state=0)
    tree: Any = model.fit(ranks, flagged, np.sqrt(weight)).tree_

    def paths(node: int) -> list[list[_Condition]]:
        if tree.children_left[node] < 0:
            return [[]] if tree.value[node, 0].argmax() else []
        below = ranks[:, tree.feature[node]] <= tree.threshold[node]
        left, right = encoder.describe_cut(table, tree.feature[node], below)
        return [[_Condition(left, below), *path] for path in paths(tree.children_left[node])] + [
            [_Condition(right, ~below), *path] for path in paths(tree.children_right[node])
        ]

    def correlation(rule: list[list[_Condition]]) -> float:
        found = np.any([np.all([c.holds for c in path], axis=0) for path in rule], axis=0)
        if not np.ptp(1 * found):
            return 0.0
        (own, shared), (_, other) = np.cov(found, flagged, aweights=weight)
        return float(shared / np.sqrt(own * other))

    def merit(rule: list[list[_Condition]]) -> float:
        return correlation(rule) - _CONDITION_COST * sum(map(len, rule))

    rule = [path for path in paths(0) if path]
    while rule and merit(shorter := max(_shortened(rule), key=merit)) >= merit(rule):
        rule = shorter
    if correlation(rule) < _LEAST_CORRELATION:
        return ""
    return ", or with ".join(" and ".join(c.text for c in path) for path in rule)


def _shortened(rule: list[list[_Condition]]) -> list[list[list[_Condition]]]:
    """The rule without any one of its alternatives, or any one condition."""
    options = []
    for i, path in enumerate(rule):
        for rest in [[], *(path[:j] + path[j + 1 :] for j in range(len(path)))]:
            options.append(rule[:i] + ([rest] if rest else []) + rule[i + 1 :])
    return options
