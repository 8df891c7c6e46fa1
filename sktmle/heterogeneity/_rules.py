"""The value of a treatment rule (van der Laan and Luedtke 2015)."""

from dataclasses import replace

import numpy as np
import pandas as pd

from sktmle._typing import Array, Table, Vector
from sktmle.analysis import by_outcome
from sktmle.checks import interval_parts, listed, warn_if_own, with_interval
from sktmle.estimands import Estimand
from sktmle.estimators import CausalEstimator
from sktmle.exceptions import each_warning_once
from sktmle.heterogeneity._linear import RowTerms, mean_effect_fit, retargeted, warn_if_unbalanced
from sktmle.heterogeneity._results import Findings
from sktmle.heterogeneity._scores import learn
from sktmle.inference import Value
from sktmle.inputs import Design, Outcome, aligned_vector, check_by_group, matched
from sktmle.learners.engine import limited_threads
from sktmle.methods import Problem
from sktmle.partitions import in_memory


@by_outcome
def rule_value(effect: CausalEstimator, rule: Vector = None, *, X: Table = None) -> Findings:
    """The mean outcome if each row got the level that a rule gives it.

    Parameters
    ----------
    effect : fitted estimator of an average effect
        The means are over its population.
    rule : array of shape (n,), default=None
        A level of T for each fitted row, chosen without those rows' outcomes. With two levels,
        True and False also stand for treated and control.
    X : default=None
        With no rule, the X of ``fit``. Each row then gets the level with the highest mean that is
        predicted from earlier folds, as in ``sorted_effects``.

    Returns
    -------
    Findings
        The rule's value; then its gain over the levels that the rows did get, and over giving each
        level to all of them.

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
    given = None if rule is None else _read_rule(in_memory(rule, "rule", fit.design), fit.design)
    if given is not None:
        check_by_group(fit.design, given, "rule")
    with each_warning_once(), limited_threads():
        splits = []
        for problem in fit.problems():
            if given is None:
                learned = learn(problem, fit.analysis, "rule")
                problem, codes = learned.problem, learned.means.argmax(axis=1)
            else:
                _check_rule(problem, codes := given)
            splits.append(_values(problem, fit.estimand, codes))
        labels = ["rule", "rule - observed", *(f"rule - all {x}" for x in fit.design.levels.labels)]
        index = pd.Index(labels, name="parameter")
        found = Findings._from_values(splits, index, fit.outcome, fit.outcome.name)
    found._sentence = _explained(found, fit.outcome)
    return found


def _values(problem: Problem, estimand: Estimand, codes: Array) -> list[Value]:
    # Today's outcomes go with today's T, so the rows' weights must not depend on T by design.
    target, design = problem.overlap.target, problem.design
    problem = retargeted(problem, replace(target, members=estimand.population.weights(target)))
    chosen = 1.0 * (codes == np.arange(len(design.levels))[:, None])
    terms = RowTerms.targeted(problem, estimand, design.arms, chosen.T)
    contrasts: list[tuple[Array, Array | float]] = [(chosen, 0.0), (chosen, -_today(terms))]
    contrasts += [(chosen - one[:, None], 0.0) for one in np.eye(len(chosen))]
    return [
        terms.total(weights, np.sum(weights * terms.values) + np.sum(offset), offset)
        for weights, offset in contrasts
    ]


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


def _explained(found: Findings, outcome: Outcome) -> str:
    rows = found.summary()[["estimate", "ci_lower", "ci_upper"]].to_numpy()
    best, labels = int(rows[2:, 0].argmin()), outcome.design.levels.labels
    gains = [
        f"{with_interval(*rows[1])} over what the rows did get",
        f"{with_interval(*rows[2 + best])} over giving them all {labels[best]!r}, "
        "the level with the highest mean",
    ]
    value = f"the mean of {outcome.name} would be {interval_parts(*rows[0])[0]}"
    return f"Under the rule {value}, a gain of {listed(gains)}."
