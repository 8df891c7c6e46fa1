"""From each level's predicted worth to a choice of level: row by row, or by a shallow tree.

A budget is kept by putting a price on spending it, and finding the lowest price at which the
choices cost no more than it allows.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from numbers import Real
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd

from sktmle._typing import Array, Table
from sktmle.heterogeneity._scores import ArmModels
from sktmle.inputs import Design, Levels, TableEncoder, check_count, get_column, matched, take

_MARGIN = (
    1.645  # standard errors of the mean spend, so that new rows keep the budget 19 times in 20
)
_DEEPEST = 6  # a tree of more than 64 leaves is not one to read
_LEAST_LEAF = 0.01  # of the rows
_TREE_ROWS = 30_000  # enough to place a cut to a small fraction of a leaf

Choice = TypeVar("Choice")


@dataclass(frozen=True)
class Goal:
    """What a rule is for."""

    sign: int  # 1 if more of Y is better, and -1 if less is
    costs: Array  # of each level, in the unit of Y
    spend: Array  # what each level takes from the budget
    budget: float | None = None

    @classmethod
    def of(cls, levels: Levels, maximize: bool, costs: Any = None, budget: Any = None) -> Self:
        if not isinstance(maximize, bool | np.bool_):
            raise ValueError(f"maximize must be True or False; got {maximize!r}.")
        is_treated = 1.0 * (np.arange(len(levels)) != levels.control)
        charges = 0 * is_treated if costs is None else _read_costs(costs, levels, is_treated)
        spend = is_treated if costs is None else charges
        most = 1 if costs is None else np.inf
        if budget is not None and not (_is_amount(budget) and spend.min() < budget <= most):
            meaning = "the largest share of the rows to treat, above 0 and at most 1"
            if costs is not None:
                meaning = f"the largest mean cost of a row, above the least cost of {spend.min():g}"
            raise ValueError(f"budget must be {meaning}; got {budget!r}.")
        return cls(1 if maximize else -1, charges, spend, budget)

    def worth(self, means: Array) -> Array:
        """Rows by levels, where more is better."""
        return np.asarray(self.sign * means - self.costs)


def _is_amount(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 <= float(value) < np.inf


def _read_costs(costs: Any, levels: Levels, is_treated: Array) -> Array:
    costs = costs.to_dict() if isinstance(costs, pd.Series) else costs
    if _is_amount(costs):
        return np.asarray(costs * is_treated)
    if isinstance(costs, Mapping) and all(map(_is_amount, costs.values())):
        given = {matched(label, levels.labels): cost for label, cost in costs.items()}
        given.setdefault(levels.labels[levels.control], 0)
        if set(given) == set(levels.labels):
            return np.array([given[label] for label in levels.labels], dtype=float)
    raise ValueError(
        f"costs must be a dict with a cost of 0 or more for each of the levels {levels.labels}, or "
        f"one number for all but the control, which may be left out; got {costs!r}."
    )


@dataclass(frozen=True)
class ByWorth:
    """Each row gets the level that is worth most, after the price of what it spends."""

    models: ArmModels
    goal: Goal
    price: float

    @classmethod
    def fit(cls, models: ArmModels, goal: Goal, design: Design, share: Array) -> Self:
        """``share`` weighs the rows that set the price, which the models must not have seen."""
        rule, rows = cls(models, goal, 0.0), np.flatnonzero(share)
        if goal.budget is None:
            return rule
        worth = goal.worth(models.predict(take(design.X, rows)))

        def at(price: float) -> tuple[Self, Array]:
            return replace(rule, price=price), _best(worth, goal, price)

        return _within_budget(at, worth, goal, design, share, rows)

    def codes(self, X: Table) -> Array:
        return _best(self.goal.worth(self.models.predict(X)), self.goal, self.price)


def _best(worth: Array, goal: Goal, price: float) -> Array:
    """A tie goes to the level that spends less. At an infinite price, only the cheapest remain."""
    order, extra = np.argsort(goal.spend, kind="stable"), goal.spend - goal.spend.min()
    charges = np.multiply(price, extra, out=np.zeros(len(extra)), where=extra > 0)
    return np.asarray(order[(worth - charges)[:, order].argmax(axis=1)])


@dataclass(frozen=True)
class ByTree:
    """A tree that copies the best choices, and tries hardest where the most is at stake."""

    encoder: TableEncoder
    tree: Any
    levels: Array  # that of each node which is a leaf
    words: dict[int, tuple[str, str]]  # for the two sides of each other node

    @classmethod
    def fit(cls, models: ArmModels, goal: Goal, design: Design, share: Array, depth: int) -> Self:
        from sklearn.tree import DecisionTreeClassifier  # slow to import, and seldom needed

        rows = np.random.default_rng(design.seed).permutation(np.flatnonzero(share))[:_TREE_ROWS]
        X, weight = take(design.X, rows), share[rows] / share[rows].mean()
        worth, encoder = goal.worth(models.predict(X)), TableEncoder().fit(X)
        encoded = encoder.transform(X)

        def at(price: float) -> tuple[Self, Array]:
            net = worth - goal.spend * (price if price < np.inf else 0)
            stakes = weight * (net.max(axis=1) - net.mean(axis=1))
            tree = DecisionTreeClassifier(
                max_depth=depth, min_samples_leaf=_LEAST_LEAF, random_state=0
            ).fit(encoded, _best(worth, goal, price), stakes / (stakes.mean() or 1) + 1e-6)
            leaves, count = tree.apply(encoded), tree.tree_.node_count
            totals = np.array([np.bincount(leaves, weight * own, count) for own in [1, *worth.T]])
            levels = _best((totals[1:] / np.maximum(totals[0], 1e-300)).T, goal, price)
            return cls(encoder, tree, levels, {}), levels[leaves]

        rule: Self = _within_budget(at, worth, goal, design, share, rows)
        cuts = enumerate(zip(rule.tree.tree_.feature, rule.tree.tree_.threshold, strict=True))
        words = {k: _sides(encoder, X, j, encoded[:, j] <= cut) for k, (j, cut) in cuts if j >= 0}
        return replace(rule, words=words)

    def codes(self, X: Table) -> Array:
        return np.asarray(self.levels[self.tree.apply(self.encoder.transform(X))])

    def lines(self, labels: Sequence[Hashable], node: int = 0) -> list[str]:
        """A cut whose two sides end alike is left out."""
        if node not in self.words:
            return [f"give {labels[self.levels[node]]!r}"]
        children = self.tree.tree_.children_left[node], self.tree.tree_.children_right[node]
        below, above = sides = [self.lines(labels, child) for child in children]
        if below == above:
            return below
        found = []
        for words, own in zip(self.words[node], sides, strict=True):
            inner = [f"    {line}" for line in own]
            found += [f"if {words}:", *inner] if own[1:] else [f"if {words}: {own[0]}"]
        return found


def _sides(encoder: TableEncoder, X: Table, position: int, below: Array) -> tuple[str, str]:
    """Words for a cut, which say where any gaps go."""
    words = list(encoder.describe_cut(X, position, below))
    gaps = get_column(X, encoder.sources()[position][0]).isna().to_numpy()
    if gaps.any() and not words[1].endswith(" missing") and " != " not in words[0]:
        words[int(not below[gaps][0])] += " or is missing"
    return words[0], words[1]


def _within_budget(
    at: Callable[[float], tuple[Choice, Array]],
    worth: Array,
    goal: Goal,
    design: Design,
    share: Array,
    rows: Array,
) -> Choice:
    """The best of the rules that keep the budget, among those that a bisection of prices meets."""
    weight = share[rows] / share[rows].sum()
    units = np.arange(len(rows)) if design.groups is None else design.groups[rows]

    def keeps(codes: Array) -> bool:
        mean = weight @ goal.spend[codes]
        error = np.linalg.norm(np.bincount(units, weight * (goal.spend[codes] - mean)))
        most = min(mean + _MARGIN * error, goal.spend.max())
        return goal.budget is None or most <= goal.budget

    rule, codes = at(0.0)
    if keeps(codes):
        return rule
    pairs = [
        (a, b) for a, b in combinations(range(len(goal.spend)), 2) if np.ptp(goal.spend[[a, b]])
    ]
    ratios = [(worth[:, a] - worth[:, b]) / (goal.spend[a] - goal.spend[b]) for a, b in pairs]
    # Rows that only rounding tells apart must not be split by it.
    turns = np.unique(np.maximum(ratios, 0))
    is_apart = np.diff(turns) > 1e-9 * turns[1:]
    prices, found = ((turns[1:] + turns[:-1]) / 2)[is_apart], [at(np.inf)]
    while len(prices):
        middle = len(prices) // 2
        rule, codes = at(float(prices[middle]))
        found += [(rule, codes)] if (is_kept := keeps(codes)) else []
        prices = prices[:middle] if is_kept else prices[middle + 1 :]
    return max(found, key=lambda one: weight @ worth[np.arange(len(rows)), one[1]])[0]


def check_depth(depth: int) -> int:
    if check_count(depth, "max_depth", 1) > _DEEPEST:
        raise ValueError(f"max_depth may be at most {_DEEPEST}; got {depth}. Use None for no tree.")
    return depth
