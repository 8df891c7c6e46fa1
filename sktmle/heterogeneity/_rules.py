"""Treatment rules, and their value (van der Laan and Luedtke 2015)."""

from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from sktmle._typing import Array, Table, Vector
from sktmle.analysis import Fit, by_outcome
from sktmle.checks import interval_parts, listed, number, warn_if_own, with_interval
from sktmle.estimands import Estimand, Mean
from sktmle.estimators import CausalEstimator
from sktmle.exceptions import each_warning_once
from sktmle.heterogeneity._choices import ByTree, ByWorth, Goal, check_depth
from sktmle.heterogeneity._linear import RowTerms, mean_effect_fit, retargeted, warn_if_unbalanced
from sktmle.heterogeneity._results import Findings
from sktmle.heterogeneity._scores import ArmModels, folds_to_learn, learn
from sktmle.inference import Value
from sktmle.inputs import (
    Design,
    Outcome,
    aligned_vector,
    as_fitted_table,
    check_by_group,
    matched,
)
from sktmle.learners.engine import limited_threads
from sktmle.methods import Problem
from sktmle.partitions import in_memory, is_dask

_PARTS = 3  # one values a rule, and the others choose it


class Rule:
    """What ``learn_rule`` returns. It can be pickled, and prints as words.

    Attributes
    ----------
    value_ : Findings
        As from ``rule_value``, net of any costs, on rows that did not choose the rule. With a
        budget, a last row sets it against giving the same shares of the levels at random.
    shares_ : Series
        The share of the population that it gives each level.
    cost_ : float
        Its mean cost for a row.
    """

    value_: Findings
    shares_: pd.Series
    cost_: float
    _used: float | None

    def __init__(self, choice: ByWorth | ByTree, effect: CausalEstimator) -> None:
        self._choice = choice
        for name in {"n_features_in_", "feature_names_in_"} & vars(effect).keys():
            setattr(self, name, getattr(effect, name))

    def predict(self, X: Table) -> Array:
        """The level of T for each of these rows, which have the columns that were fitted."""
        if is_dask(X):
            raise ValueError("A rule takes a table in memory. Use X.map_partitions(rule.predict).")
        with each_warning_once(), limited_threads():
            return np.asarray(self.shares_.index[self._choice.codes(as_fitted_table(self, X))])

    def summary(self) -> pd.DataFrame:
        """That of ``value_``."""
        return self.value_.summary()

    def conf_int(self, level: float = 0.95) -> Array:
        """Those of ``value_``."""
        return self.value_.conf_int(level)

    def explain(self) -> str:
        """What it gives to how many, and what that is worth."""
        given = self.shares_[self.shares_ > 0]
        shares = [
            f"{label!r} to {share:.{int(given.min() < 0.01)}%}" for label, share in given.items()
        ]
        cost = f", at a mean cost of {number(self.cost_)}" if self.cost_ else ""
        used = f" That uses {self._used:.0%} of the budget." if self._used is not None else ""
        return f"The rule gives {listed(shares)} of the rows{cost}.{used} {self.value_.explain()}"

    def __repr__(self) -> str:
        if isinstance(self._choice, ByTree):
            return "\n".join(self._choice.lines(self.shares_.index.tolist()))
        return self.explain()


@by_outcome
def learn_rule(
    effect: CausalEstimator,
    X: Table,
    *,
    maximize: bool = True,
    costs: Mapping[Hashable, float] | float | None = None,
    budget: float | None = None,
    max_depth: int | None = None,
) -> Rule:
    """A rule that gives each new row its best level of T, with an honest estimate of its value.

    The outcome learner is refitted on two thirds of the rows, and chooses the levels. The value is
    that of this very rule, and comes from the other third.

    Parameters
    ----------
    effect : fitted estimator of an average effect
        The value and the budget are over its population.
    X : the X of ``fit``
    maximize : bool, default=True
        False if less of Y is better, as with churn.
    costs : dict or float, default=None
        What it costs to give a row each level, in the unit of Y. The control costs nothing if it
        is left out, and one number serves for all the other levels.
    budget : float, default=None
        The largest share of the rows that may get a level other than the control. With ``costs``,
        the largest mean cost for a row. Rows that the rule cannot tell apart are treated alike, so
        it may leave some unspent.
    max_depth : int, default=None
        Makes the rule a tree with at most so many questions for a row, which ``print`` shows.

    Examples
    --------
    >>> import numpy as np
    >>> from sktmle import AverageTreatmentEffect
    >>> rng = np.random.default_rng(0)
    >>> X, T = rng.integers(5, size=(2000, 2)), rng.integers(2, size=2000)
    >>> effect = AverageTreatmentEffect(0.5, "linear").fit(X, T, rng.normal(T * X[:, 0]))
    >>> learn_rule(effect, X, costs=2.5, max_depth=1)
    if x0 <= 2: give 0
    if x0 > 2: give 1
    """
    if X is None:
        raise ValueError("learn_rule needs the X that the estimator was fitted to.")
    fit = mean_effect_fit(effect, "learn_rule", X)
    goal = Goal.of(fit.design.levels, maximize, costs, budget)
    depth = None if max_depth is None else check_depth(max_depth)
    design = fit.design
    with each_warning_once(), limited_threads():
        problems = fit.problems()
        is_held = folds_to_learn(problems[0], fit.analysis, "rule", _PARTS) == 0
        models = ArmModels.fit(problems[0], np.flatnonzero(~is_held), "rule")
        share = _by_weights(problems[0], fit.estimand).arms[0].share
        if depth is None:
            rule = Rule(ByWorth.fit(models, goal, design, share * is_held), effect)
        else:
            rule = Rule(ByTree.fit(models, goal, design, share, depth), effect)
        codes = rule._choice.codes(design.X)
        held = [retargeted(one, one.overlap.target.within(is_held)) for one in problems]
        found = _findings([_values(one, fit.estimand, codes, goal) for one in held], fit, goal)
    # A rule that is deployed should not carry anything of the rows with it.
    found._values, found._rows, found._influence = None, (), np.empty((0, len(found.estimate_)))
    rule.value_ = found
    shares = np.bincount(codes, share * is_held, len(design.levels)) / (share @ is_held)
    labels = pd.Index(design.levels.labels, name=design.name, tupleize_cols=False)
    rule.shares_, rule.cost_ = pd.Series(shares, labels, name="share"), float(shares @ goal.costs)
    rule._used = None if budget is None else float(shares @ goal.spend / budget)
    return rule


@by_outcome
def rule_value(
    effect: CausalEstimator,
    rule: Vector = None,
    *,
    X: Table = None,
    maximize: bool = True,
    costs: Mapping[Hashable, float] | float | None = None,
) -> Findings:
    """The mean outcome if each row got the level that a rule gives it.

    Parameters
    ----------
    effect : fitted estimator of an average effect
        The means are over its population.
    rule : array of shape (n,), default=None
        A level of T for each fitted row, chosen without those rows' outcomes. With two levels,
        True and False also stand for treated and control.
    X : default=None
        With no rule, the X of ``fit``. Each row then gets the level with the best mean that is
        predicted from earlier folds, as in ``sorted_effects``. ``learn_rule`` returns a rule too.
    maximize, costs
        As in ``learn_rule``.

    Returns
    -------
    Findings
        The rule's value, net of any costs. Then that less the value of the levels that the rows did
        get, and less that of giving each level to all of them.

    Examples
    --------
    >>> from sktmle import AverageTreatmentEffect
    >>> from sktmle.datasets import make_levy
    >>> data = make_levy(1000, design="case1", random_state=0)
    >>> effect = AverageTreatmentEffect("fast", "fast", random_state=0).fit(data.X, data.T, data.Y)
    >>> list(rule_value(effect, data.X[:, 0] > 0).summary().index)
    ['rule', 'rule - observed', 'rule - all 0', 'rule - all 1']
    """
    fit = mean_effect_fit(effect, "rule_value", X)
    goal = Goal.of(fit.design.levels, maximize, costs)
    given = None if rule is None else _read_rule(in_memory(rule, "rule", fit.design), fit.design)
    if given is not None:
        check_by_group(fit.design, given, "rule")
    with each_warning_once(), limited_threads():
        splits = []
        for problem in fit.problems():
            if given is None:
                learned = learn(problem, fit.analysis, "rule")
                problem, codes = learned.problem, goal.worth(learned.means).argmax(axis=1)
            else:
                _check_rule(problem, codes := given)
            splits.append(_values(problem, fit.estimand, codes, goal))
        return _findings(splits, fit, goal)


def _findings(splits: list[list[Value]], fit: Fit, goal: Goal) -> Findings:
    others = ["observed", *(f"all {label}" for label in fit.design.levels.labels)]
    others += [] if goal.budget is None else ["at random"]
    index = pd.Index(["rule", *(f"rule - {other}" for other in others)], name="parameter")
    found = Findings._from_values(splits, index, fit.outcome, fit.outcome.name)
    found._sentence = _explained(found, fit.outcome, goal)
    return found


def _by_weights(problem: Problem, estimand: Estimand) -> Problem:
    """Today's outcomes go with today's T, so the rows' weights must not depend on T by design."""
    target = problem.overlap.target
    return retargeted(problem, replace(target, members=estimand.population.weights(target)))


def _values(problem: Problem, estimand: Estimand, codes: Array, goal: Goal) -> list[Value]:
    problem, design = _by_weights(problem, estimand), problem.design
    chosen = 1.0 * (codes == np.arange(len(design.levels))[:, None])
    terms = RowTerms.targeted(problem, estimand, design.arms, chosen.T)
    charges = -goal.sign * goal.costs[:, None] * terms.share  # levels by rows
    net, today = (
        terms.values + charges,
        _today(terms) + charges[design.treatment, range(len(codes))],
    )

    def total(weights: Array, offset: Array | float = 0.0, moves: Array | float = 0.0) -> Value:
        centre = np.sum(weights * net) + np.sum(offset) + moves
        return terms.total(weights, centre, offset + np.sum(weights * charges, axis=0))

    values = [total(chosen), total(chosen, -today)]
    values += [total(chosen - one[:, None]) for one in np.eye(len(chosen))]
    if goal.budget is not None:  # the shares are themselves estimated
        excess = chosen - (chosen @ terms.share)[:, None]
        values.append(total(excess, moves=net.sum(axis=1) @ excess))
    return values


def _today(terms: RowTerms) -> Array:
    """The terms of the mean outcome under the levels that were given."""
    problem, outcome = terms.problem, terms.problem.outcome
    mean = terms.predictions[outcome.design.treatment, np.arange(len(outcome))]
    chance = np.ones(len(outcome))
    if outcome.has_missing and outcome.observation is not None:
        chance = np.choose(outcome.design.treatment, outcome.observation)
    residual = np.nan_to_num(outcome.y - mean) / np.maximum(chance, problem.overlap.floor)
    return np.asarray(terms.share * (mean + residual))


def _read_rule(rule: Vector, design: Design) -> Array:
    if callable(rule) or np.ndim(rule) == 0:
        raise ValueError(f"rule must hold a level of T for each fitted row; got {rule!r}.")
    column, labels = aligned_vector(rule, "rule", design), design.levels.labels
    if n_bad := column.isna().sum():
        raise ValueError(f"rule is missing in {n_bad} rows. Give every row a level.")
    if pd.api.types.is_bool_dtype(column) and not any(isinstance(one, bool) for one in labels):
        if len(labels) > 2:
            raise ValueError(
                f"T has the levels {labels}, so rule must name them, not True or False."
            )
        return column.to_numpy(dtype=int)
    if unknown := [
        value for value in column.unique().tolist() if matched(value, labels) not in labels
    ]:
        raise ValueError(f"rule has the value {unknown[0]!r}, and the levels of T are {labels}.")
    return design.levels.codes(column)


def _check_rule(problem: Problem, codes: Array) -> None:
    warn_if_own(problem.outcome, codes, "This rule", "levels")
    chosen = 1.0 * (codes[:, None] == np.array(problem.design.distinct_levels))
    warn_if_unbalanced(problem, chosen, ["The rule"] * chosen.shape[1])


def _explained(found: Findings, outcome: Outcome, goal: Goal) -> str:
    rows = found.summary()[["estimate", "ci_lower", "ci_upper"]].to_numpy()
    labels = outcome.design.levels.labels
    best = int(np.argmin(goal.sign * rows[2 : 2 + len(labels), 0]))
    change, other = rows[2 + best], f"giving them all {labels[best]!r}, the best single level"
    if goal.budget is not None and goal.spend[best] > goal.budget:
        change, other = rows[-1], "giving the same shares at random"
    least, most = np.sort(goal.sign * change[1:])
    verdict = "better" if least > 0 else "worse" if most < 0 else "not clearly better"
    net = f", {'less' if goal.sign > 0 else 'plus'} costs," if goal.costs.any() else ""
    return (
        f"Under the rule {Mean().describe(outcome)}{net} would be {interval_parts(*rows[0])[0]}. "
        f"That is a change of {with_interval(*rows[1])} from what the rows did get, and of "
        f"{with_interval(*change)} from {other}. As {'more' if goal.sign > 0 else 'less'} is "
        f"better, the rule is {verdict if change.any() else 'no better'} than that."
    )
