"""From the arms' worst cases to a contrast's odds bounds, and the odds ratio that breaks it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise, product
from typing import cast

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri

from sktmle._typing import Array, Prediction
from sktmle.analysis import Analysis, choose_learners
from sktmle.checks import concentration_message, named, number
from sktmle.estimands import Estimand, Mean, Quantiles
from sktmle.exceptions import InfluenceWarning, SmallSampleWarning, warn
from sktmle.inference import Value, infer
from sktmle.learners.densities import Distribution
from sktmle.methods import Problem
from sktmle.sensitivity._laws import ByMean, Gridded, Hinged
from sktmle.sensitivity._worst_case import Confounding, Unseen, WorstMean, WorstQuantiles
from sktmle.targeting import Arm, Support

_FEWEST_BEYOND = 3  # effective rows in the tail that a bound rests on, as for a quantile itself
MAX_ODDS_RATIO = 1000  # beyond it, a bound is the outcome's own extreme
_LADDER = [1, 1.5, 2.5, 5, 20, 100]  # brackets the odds ratio that breaks
# Of that odds ratio. A quantile moves in small steps, so there is no finer answer.
_PRECISION = {Mean: 1e-8, Quantiles: 0.01}


@dataclass(frozen=True)
class OddsSplit:
    problem: Problem
    estimand: Estimand
    worst: dict[int, WorstMean | WorstQuantiles]  # by level

    @classmethod
    def of(cls, problem: Problem, analysis: Analysis, ordinary: Array | None) -> "OddsSplit":
        """``ordinary`` holds the fit's values, as arms by quantiles, if it has no other split."""
        estimand, overlap, outcome = analysis.estimand, problem.overlap, problem.outcome
        functional, members = estimand.functional, estimand.population.weights(overlap.target)
        models = _outcome_models(problem, analysis)
        unseen = [Unseen.of(arm, members) for arm in problem.arms]
        laws = [
            _law(arm, part, models[level], outcome.is_binary)
            for level, arm, part in zip(overlap.levels, problem.arms, unseen, strict=True)
        ]
        worst: dict[int, WorstMean | WorstQuantiles] = {}
        if isinstance(functional, Mean):
            bounds, values = functional.bounds(outcome), functional.solve(problem).values
            span = tuple(np.where(bounds.is_soft, [-np.inf, np.inf], [bounds.lower, bounds.upper]))
        for k, (level, arm) in enumerate(zip(overlap.levels, problem.arms, strict=True)):
            if isinstance(functional, Mean):
                worst[level] = WorstMean(arm, unseen[k], laws[k], values[k], span)
            else:
                worst[level] = WorstQuantiles(
                    arm=arm,
                    unseen=unseen[k],
                    law=cast(Gridded, laws[k]),
                    levels=np.asarray(functional.index),
                    ordinary=None if ordinary is None else ordinary[k],
                    weighting=problem.weightings[k],
                    blank=problem.blank,
                    label=problem.design.levels.labels[level],
                )
        return cls(problem, estimand, worst)

    def bound(self, confounding: Confounding, k: int) -> float:
        """That of estimate k, on the side to which the confounding moves it."""
        contrast, (levels, position) = self.estimand.contrast, self._locate(k)
        if (directions := self._by_arm(confounding, k)) is None:
            return confounding.side * np.inf
        arms = [self.worst[a].bound(p, position) for a, p in zip(levels, directions, strict=True)]
        with np.errstate(divide="ignore", invalid="ignore"):
            return float(contrast.value(np.array(arms)))

    def value(self, confounding: Confounding, k: int) -> Value | None:
        """The same with its influence values, or None if there is no bound."""
        levels, position = self._locate(k)
        if (directions := self._by_arm(confounding, k)) is None:
            return None
        pairs = zip(levels, directions, strict=True)
        return self.estimand.contrast(*(self.worst[a].value(own, position) for a, own in pairs))

    def _locate(self, k: int) -> tuple[tuple[int, ...], int]:
        index = self.estimand.functional.index
        row, position = divmod(k, 1 if index is None else len(index))
        return self.estimand.contrast.compared(self.problem.design)[row], position

    def _by_arm(self, confounding: Confounding, k: int) -> list[Confounding] | None:
        """A contrast rises with its last arm and falls with the control, but a lift need not."""
        contrast, (levels, position) = self.estimand.contrast, self._locate(k)
        both = [replace(confounding, side=-confounding.side), confounding]
        if not contrast.has_pole:
            return both[-len(levels) :]
        control, treated = ([self.worst[a].bound(p, position) for p in both] for a in levels)
        if control[0] * control[1] <= 0:  # the control's value could be zero
            return None
        corners = confounding.side * contrast.value(
            np.array(np.meshgrid(control, treated, indexing="ij"))
        )
        return [both[j] for j in divmod(int(corners.argmax()), 2)]

    def most_odds(self, k: int) -> float:
        """The odds ratio past which a bound would rest on the last few outcomes of an arm."""
        (levels, position), index = self._locate(k), self.estimand.functional.index
        tail = 1.0 if index is None else min(index[position], 1 - index[position])
        sizes = [arm.effective_size for a in levels if not (arm := self.worst[a].arm).is_complete]
        return float(max(min(sizes, default=np.inf) * tail / _FEWEST_BEYOND, 1))


def _law(arm: Arm, unseen: Unseen, model: Distribution | Array, is_binary: bool) -> Hinged:
    if arm.is_complete:
        return Gridded.empty(len(arm.y))
    if isinstance(model, Distribution):
        return Gridded.of(model, Support.of(arm.y[arm.seen], arm.riesz_weight[arm.seen]))
    if is_binary:
        return Gridded.binary(model)
    return ByMean.of(arm.y, model, unseen.riesz_weight + 1e-12 * arm.riesz_weight)


def _outcome_models(problem: Problem, analysis: Analysis) -> Sequence[Prediction]:
    """The fit's own, unless they hold only means and there is an X to fit a density to."""
    outcome, design = problem.outcome, problem.design
    has_means = any(isinstance(one, np.ndarray) for one in outcome.predictions)
    if design.X is None or outcome.is_binary or not has_means:
        for level, arm in zip(problem.overlap.levels, problem.arms, strict=True):
            if analysis.estimand.functional.needs_density and not arm.is_complete:
                problem.distribution(level)  # weighting alone can be fitted with none
        return outcome.predictions
    analysis.check_in_memory(design.X, "odds_bounds with X")
    estimand = replace(analysis.estimand, functional=Quantiles(0.5))
    options = {"pool_arms": "auto" if len(design.arms) > 1 else False}
    default = replace(choose_learners(outcome, estimand, options), runner=problem.learners.runner)
    found = default.refit_outcome(analysis.with_folds(outcome))
    return [found[k].values if k in found else None for k in range(len(design.levels))]


@dataclass(frozen=True)
class OddsEnds:
    """The bounds over all splits. They always hold the fit's own estimates and intervals."""

    splits: list[OddsSplit]
    estimates: Array
    intervals: Array
    level: float

    def bound(self, confounding: Confounding, k: int) -> float:
        found = np.median([split.bound(confounding, k) for split in self.splits])
        return _outer(confounding, self.estimates[k], float(found))

    def both(self, confounding: Confounding, k: int) -> tuple[float, float]:
        """The bound of estimate k, and its confidence limit."""
        end = int(confounding.side > 0)
        if confounding.odds_ratio == 1:
            return self.estimates[k], self.intervals[k, end]
        values = [value for split in self.splits if (value := split.value(confounding, k))]
        if len(values) < len(self.splits):
            return confounding.side * np.inf, confounding.side * np.inf
        found = infer([[value] for value in values])
        level = self._skewed_level(confounding, values[0])
        bound = _outer(confounding, self.estimates[k], found.estimate[0])
        limit = _outer(confounding, self.intervals[k, end], found.conf_int(level, False)[0, end])
        return bound, bound if np.isinf(bound) else _outer(confounding, bound, limit)

    def _skewed_level(self, confounding: Confounding, value: Value) -> float:
        """The extreme rows push a mean's bound outward, and a sample without them looks precise.

        The Cornish-Fisher expansion of a t statistic gives the level that makes up for this.
        """
        totals, critical = value.units.totals(value.influence), -ndtri((1 - self.level) / 2)
        if not (isinstance(self.splits[0].estimand.functional, Mean) and totals.any()):
            return self.level
        skewness = confounding.side * np.sum((totals / np.linalg.norm(totals)) ** 3)
        return float(1 - 2 * ndtr(-critical - np.fmax(skewness, 0) * (2 * critical**2 + 1) / 6))

    def most_odds(self, k: int) -> float:
        return min(self.splits[0].most_odds(k), MAX_ODDS_RATIO)

    def warn(self, odds_ratio: float, index: pd.Index) -> None:
        """Of bounds at this odds ratio that rest on a few rows."""
        most, k = min((self.splits[0].most_odds(k), k) for k in range(len(index)))
        if odds_ratio > most:
            warn(
                f"Past an odds ratio of {number(most)}, the bounds of {named(index, k)} rest on "
                "the last few outcomes of an arm, and are likely to be too narrow.",
                SmallSampleWarning,
            )
        if odds_ratio > 1 and isinstance((split := self.splits[0]).estimand.functional, Mean):
            for k, side in product(range(len(index)), (-1, 1)):
                value = split.value(Confounding(odds_ratio, side), k)
                if value and (
                    text := concentration_message(
                        split.problem.outcome, value.influence[:, None], allows_for_tail=False
                    )
                ):
                    name = f"{'lower' if side < 0 else 'upper'} bound of {named(index, k)}"
                    warn(
                        f"For the {name} at an odds ratio of {odds_ratio:g}: {text}",
                        InfluenceWarning,
                    )

    def breaking(self, k: int, null: float) -> tuple[float, float]:
        """The least odds ratios at which a bound, and its limit, reach the null.

        The search ends where the sample can tell no more.
        """
        most = self.most_odds(k)
        side = -1 if self.estimates[k] >= null else 1
        precision = _PRECISION[type(self.splits[0].estimand.functional)]

        def reach(end: Callable[[Confounding], float], start: float, ladder: list[float]) -> float:
            if not side * (null - start) > 0:
                return np.nan if np.isnan(start) else 1.0

            @cache
            def room(log_ratio: float) -> float:
                """From 1 at first, to 0 at the null."""
                value = end(Confounding(float(np.exp(log_ratio)), side)) if log_ratio else start
                left = (null - value) / (null - start)
                # A bound can rest on the null, as on a point mass, and reached it before.
                return (
                    -1 if np.isnan(left) or not left else max(left, -10) * (abs(left) > precision)
                )

            for low, high in pairwise(np.log(ladder)):
                if room(high) <= 0:
                    return float(np.exp(brentq(room, low, high, xtol=precision)))
            return ladder[-1]

        ladder = [*(ratio for ratio in _LADDER if ratio < most), most]
        first = reach(lambda confounding: self.bound(confounding, k), self.estimates[k], ladder)
        ladder = [1, first] if first < most else ladder
        second = reach(
            lambda confounding: self.both(confounding, k)[1],
            self.intervals[k, int(side > 0)],
            ladder,
        )
        return first, float(np.minimum(first, second))


def _outer(confounding: Confounding, first: float, second: float) -> float:
    return float(confounding.side * np.maximum(confounding.side * first, confounding.side * second))
