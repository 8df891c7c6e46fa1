"""How well a score orders the rows by their effect.

The sorted groups are those of Chernozhukov, Demirer, Duflo and Fernández-Val (2018), and the Qini
coefficient and AUTOC are the rank-weighted average effects of Yadlowsky et al. (2021).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from sktmle._typing import Array, Table
from sktmle.analysis import Analysis, by_outcome
from sktmle.checks import number, sentence, warn_if_own, with_interval
from sktmle.estimands import Estimand, crossed
from sktmle.estimators import CausalEstimator
from sktmle.exceptions import each_warning_once, held_warnings
from sktmle.heterogeneity._choices import Goal
from sktmle.heterogeneity._linear import RowTerms, interleaved, mean_effect_fit, warn_if_unbalanced
from sktmle.heterogeneity._ranks import Ranks, SpanWeights, autoc, qini
from sktmle.heterogeneity._results import Findings, Ranking
from sktmle.heterogeneity._scores import learn
from sktmle.inference import Value
from sktmle.inputs import (
    ByLevel,
    Design,
    Levels,
    as_numbers,
    as_vector,
    check_aligned,
    check_by_group,
    check_count,
    check_option,
)
from sktmle.learners.engine import limited_threads
from sktmle.methods import Problem
from sktmle.partitions import in_memory

MAX_SORTED_GROUPS = 100  # percentiles
_WEIGHTINGS = {"qini": qini, "autoc": autoc}
_SHARES = np.arange(1, 20) / 20  # at which a curve is found


@by_outcome
def sorted_effects(
    effect: CausalEstimator, score: Table = None, *, X: Table = None, n_groups: int = 5
) -> Findings:
    """The effect in equal groups of the population, from the lowest scores (group 1) up.

    Parameters
    ----------
    effect : fitted estimator of an average effect
        The effect is a difference, whatever its ``contrast``, over its population.
    score : array of shape (n,), default=None
        A guess at each fitted row's effect, made without those rows' outcomes. Only its order
        matters. With several levels it may have a column for each but the control, named for it.
    X : default=None
        With no score, the X of ``fit``. The outcome learner is then refitted to score each of five
        folds from those before it, and the first fold is left out of the estimates.
    n_groups : int, default=5
        Tied rows are shared between groups, as if ordered at random. If your score has no more
        values than this, each value is a group.

    Returns
    -------
    Findings
        Its ``equality_test()`` tests that the groups have the same effect.
    """
    fit = mean_effect_fit(effect, "sorted_effects", X)
    if check_count(n_groups, "n_groups", 2) > MAX_SORTED_GROUPS:
        raise ValueError(f"n_groups may be at most {MAX_SORTED_GROUPS}; got {n_groups}.")
    scores = _read_score(score, fit.design)
    values = np.unique(scores[:, fit.design.weight > 0]) if scores is not None else np.empty(0)
    by_value = 1 < len(values) <= n_groups and scores is not None and not np.ptp(scores, 0).any()
    with each_warning_once(), limited_threads():
        splits = []
        for problem in fit.problems():
            by_level = [
                ranked.by_value(values) if by_value else ranked.groups(n_groups)
                for ranked in _rank(problem, fit.analysis, scores)
            ]
            splits.append(interleaved(by_level))
        groups = pd.RangeIndex(1, 1 + (len(values) if by_value else n_groups), name="group")
        index = crossed([groups, *fit.estimand.factors(fit.design)])
        found = Findings._from_values(splits, index, fit.outcome, f"Effect on {fit.outcome.name}")
    found._sentence = _groups_explained(found)
    return found


@by_outcome
def ranking_value(
    effect: CausalEstimator,
    score: Table = None,
    *,
    X: Table = None,
    weighting: str = "qini",
    maximize: bool = True,
) -> Ranking:
    """How much is gained by treating the rows in the order of a score, and not at random.

    It is zero if the score says nothing of the effect, so its p-value tests for heterogeneity.

    Parameters
    ----------
    effect, score, X
        As in ``sorted_effects``.
    weighting : {"qini", "autoc"}, default="qini"
        "qini" is the area under the Qini curve, and has more power where the effect varies
        throughout. "autoc" is the area under the targeting operator characteristic, and has more
        where a few rows gain much.
    maximize : bool, default=True
        False if less of Y is better. A gain is then a fall in Y, and the highest scores are still
        the rows to treat first.

    Returns
    -------
    Ranking
        Its ``plot()`` draws the curve.
    """
    fit = mean_effect_fit(effect, "ranking_value", X)
    check_option(weighting, "weighting", list(_WEIGHTINGS))
    sign = Goal.of(fit.design.levels, maximize).sign
    scores, levels = _read_score(score, fit.design), fit.estimand.factors(fit.design)
    with each_warning_once(), limited_threads():
        areas, curves = [], []
        for problem in fit.problems():
            ranked = _rank(problem, fit.analysis, scores, sign)
            areas.append([one.area(_WEIGHTINGS[weighting]) for one in ranked])
            curves.append(interleaved([one.curve(weighting == "qini") for one in ranked]))
        index = crossed(levels or [pd.Index([weighting], name="parameter")])
        found = Ranking._from_values(areas, index, fit.outcome, fit.outcome.name)
        with held_warnings():  # the curve's ends always rest on few rows
            index = crossed([pd.Index(_SHARES, name="share"), *levels])
            curve = Findings._from_values(curves, index, fit.outcome, "")
    found.curve_, found._curve, found._weighting = curve.summary(), curve._inference, weighting
    found._sign = sign
    found._sentence = _ranking_explained(found, weighting, sign)
    return found


@dataclass(frozen=True)
class _Ranked:
    """One level against the control, with the rows ranked within each fold."""

    problem: Problem
    estimand: Estimand
    levels: Sequence[int]
    score: Array
    folds: list[tuple[Array, Ranks]]

    def by_value(self, values: Array) -> list[Value]:
        basis = 1.0 * (self.score[:, None] == values)
        if not (shares := self.problem.arms[0].share @ basis).all():
            raise ValueError(f"No row of the population has the score {values[shares.argmin()]:g}.")
        terms = self._terms(basis)
        return [terms.of_effect(b, b * (terms.effects @ b)) for b in (basis / shares).T]

    def groups(self, count: int) -> list[Value]:
        spans = list(pairwise(np.linspace(0, 1, count + 1)))
        terms = self._terms(np.column_stack([self._within(*span) for span in spans]))
        return [terms.of_effect(*self._slice(terms, *span)) for span in spans]

    def area(self, function: SpanWeights) -> Value:
        weight = self._stitched(lambda ranks, _: ranks.weights(function))
        terms = self._terms(np.column_stack([np.ones(len(weight)), weight]))
        centre = self._stitched(lambda ranks, part: ranks.weighted_centre(function, part), terms)
        return terms.of_effect(weight, centre)

    def curve(self, is_qini: bool) -> list[Value]:
        terms = self._terms(np.ones((len(self.score), 1)))
        everyone = np.array(self._slice(terms, 0, 1))
        return [
            terms.of_effect(*(self._slice(terms, 1 - share, 1) - everyone) * share**is_qini)
            for share in _SHARES
        ]

    def _terms(self, basis: Array) -> RowTerms:
        return RowTerms.targeted(self.problem, self.estimand, self.levels, basis)

    def _within(self, start: float, end: float) -> Array:
        return self._stitched(lambda ranks, _: ranks.within(start, end))

    def _slice(self, terms: RowTerms, start: float, end: float) -> tuple[Array, Array]:
        centre = self._stitched(lambda ranks, part: ranks.slice_centre(start, end, part), terms)
        return self._within(start, end) / (end - start), centre

    def _stitched(
        self, find: Callable[[Ranks, Array], Array], terms: RowTerms | None = None
    ) -> Array:
        """What is found in each fold, which is given the terms of a population of its own."""
        values = np.zeros(len(self.score))
        for rows, ranks in self.folds:
            part = np.empty(0) if terms is None else terms.effects[rows] / terms.share[rows].sum()
            values[rows] = find(ranks, part)
        return values


def _rank(
    problem: Problem, analysis: Analysis, scores: Array | None, sign: int = 1
) -> list[_Ranked]:
    estimand, folds = analysis.estimand, [np.arange(len(problem.design))]
    pairs = [pair[::sign] for pair in estimand.contrast.compared(problem.design)]
    is_given = scores is not None
    if scores is None:
        learned = learn(problem, analysis, "score")
        problem, folds = learned.problem, learned.folds
        # A model that finds no variation leaves only rounding, which would follow the outcome.
        scores = _effects(learned.means, pairs) / (np.std(learned.means) or 1)
        scores = np.round(scores, 9)
    share, found = problem.arms[0].share, []
    for pair, score in zip(pairs, scores, strict=True):
        ranks = [(rows, Ranks.of(score[rows], share[rows])) for rows in folds if share[rows].any()]
        found.append(_Ranked(problem, estimand, pair, score, ranks))
        if is_given:
            warn_if_own(problem.outcome, score, "This score")
            warn_if_unbalanced(problem, ranks[0][1].weights(qini)[:, None], ["The score"])
    return found


def _effects(means: Array, pairs: list[tuple[int, ...]]) -> Array:
    return np.array([means[:, level] - means[:, control] for control, level in pairs])


def _read_score(score: Table, design: Design) -> Array | None:
    """Levels but the control, by rows."""
    if score is None:
        return None
    given, levels = ByLevel.of(in_memory(score, "score", design)), design.levels
    labels = tuple(label for k, label in enumerate(levels.labels) if k != levels.control)
    others = Levels(labels, treated=None)
    if len(given.parts) > 1 and len(others) == 1:
        raise ValueError(f"score must be a single column, and has {len(given.parts)}.")
    parts = others.arranged(given, "score") if given.parts[1:] else [*given.parts] * len(others)
    columns = [as_numbers(as_vector(part, "score", len(design)), "score") for part in parts]
    for part in parts:
        check_aligned(part, "score", design)
    check_by_group(design, np.column_stack(columns), "score")
    return np.array(columns)


def _groups_explained(found: Findings) -> str:
    clauses = []
    for level, rows in found._by_level().items():
        p_value = found._p_value(level)
        low, high = rows[["estimate", "ci_lower", "ci_upper"]].to_numpy()[[0, -1]]
        verdict = "more than chance explains" if p_value < 0.05 else "no more than chance explains"
        comparison = f"the {len(rows)} groups differ by {verdict} (p = {number(p_value)})"
        if np.isnan(p_value):
            comparison = "the groups are too small to compare"
        clauses.append(
            f"the effect{'' if level is None else f' of {level!r}'} is {with_interval(*low)} in "
            f"the group with the lowest scores and {with_interval(*high)} in that with the "
            f"highest, and {comparison}"
        )
    return sentence(clauses)


def _ranking_explained(found: Ranking, weighting: str, sign: int) -> str:
    clauses, name = [], {"qini": "a Qini coefficient", "autoc": "an AUTOC"}[weighting]
    for level, rows in found._by_level().items():
        [(estimate, lower, upper)] = rows[["estimate", "ci_lower", "ci_upper"]].to_numpy()
        verdict = "better" if lower > 0 else "worse" if upper < 0 else "not clearly better"
        clauses.append(
            f"{'treating' if level is None else f'giving {level!r} to'} the highest scores first "
            f"is {verdict} at {'raising' if sign > 0 else 'lowering'} {found._label} than choosing "
            f"at random, with {name} of {with_interval(estimate, lower, upper)}"
        )
    return sentence(clauses)
