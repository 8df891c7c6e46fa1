"""Sums of the arms' conditional means under known weights b(X), which is what every tool here is.

A row's term in an arm is its share of the prediction plus its weighted residual. The mean of
b(X) Q(X) is estimated by the sum of b times the terms, whatever the sign of b.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from sktmle._typing import Array, Table
from sktmle.analysis import FEWEST_CLUSTERS, FEWEST_ROWS, Fit, fit_of
from sktmle.checks import IMBALANCE, chance_limit
from sktmle.estimands import FEWEST_EVENTS, Estimand, Mean
from sktmle.estimators import CausalEstimator
from sktmle.exceptions import DataWarning, warn
from sktmle.inference import ArmTerm, Shares, Value, Weighting
from sktmle.methods import AIPW, TMLE, Efficient, MeanTask, Problem
from sktmle.nuisance import TargetPopulation
from sktmle.results import Difference

# An arm's share of the expected variance. Missing all of so much makes the error only 2% short.
_SLIGHT = 0.04


def mean_effect_fit(effect: CausalEstimator, tool: str, X: Table = None) -> Fit:
    """The fit, as one of a difference of means."""
    fit = fit_of(effect, tool, X=X)
    if not (isinstance(fit.estimand.functional, Mean) and fit.is_plain_outcome):
        fit_of(effect, tool, Mean)  # which refuses it
    if len(fit.design.arms) < 2:
        raise ValueError(f"{tool} compares levels of a treatment, and this fit has only one.")
    if not isinstance(method := fit.analysis.method, TMLE | AIPW):
        raise ValueError(f"{tool} needs method='tmle' or 'aipw', and the fit has {method._name!r}.")
    return replace(fit, analysis=fit.analysis.with_contrast(Difference()))


def retargeted(problem: Problem, target: TargetPopulation) -> Problem:
    """The problem for another population, which must still have every arm."""
    other = problem.for_target(target)
    if other.overlap.levels != problem.overlap.levels:
        raise ValueError("An arm has too few outcomes to learn on some rows and test on the rest.")
    return other


def interleaved(by_level: list[list[Value]]) -> list[Value]:
    """In the order of a summary, where the level changes fastest."""
    return [one for group in zip(*by_level, strict=True) for one in group]


@dataclass(frozen=True)
class RowTerms:
    problem: Problem
    levels: Sequence[int]
    predictions: Array  # levels by rows
    basis: Array

    @classmethod
    def targeted(
        cls, problem: Problem, estimand: Estimand, levels: Sequence[int], basis: Array
    ) -> "RowTerms":
        """A TMLE first takes the weighted residuals to zero against each column of the basis."""
        tasks = cast(Mean, estimand.functional).tasks(problem)
        fits = [_predictions(problem, level, tasks[level], basis) for level in levels]
        return cls(problem, levels, np.array(fits), basis)

    @property
    def share(self) -> Array:
        return self.problem.arms[0].share

    @cached_property
    def values(self) -> Array:
        """Levels by rows."""
        arms = [self.problem.arms[level] for level in self.levels]
        pairs = zip(arms, self.predictions, strict=True)
        return np.array(
            [arm.share * mean + arm.riesz_weight * (arm.y - mean) for arm, mean in pairs]
        )

    @cached_property
    def effects(self) -> Array:
        """The terms of the second level, less those of the first."""
        return np.asarray(self.values[1] - self.values[0])

    def of_effect(self, weight: Array, centre: Array | float) -> Value:
        """The mean of the weight times the conditional effect."""
        return self.total(np.array([-weight, weight]), centre if weight.any() else 0.0)

    def total(self, weights: Array, centre: Array | float, offset: Array | float = 0.0) -> Value:
        """``weights`` is levels by rows, and ``offset`` is added to each row's term.

        ``centre`` is how fast the estimate falls as a row's share grows: the estimate itself, if
        the weights were not estimated.
        """
        terms = np.sum(weights * self.values, axis=0) + offset
        influence = len(terms) * (terms - self.share * centre)
        sizes = np.abs(weights)
        weightings = [
            self.problem.weightings[k].times(s) for k, s in zip(self.levels, sizes, strict=True)
        ]
        variances = np.array([weighting.expected.sum() for weighting in weightings])
        by_arm, is_small = {}, False
        for k, (level, weighting) in enumerate(zip(self.levels, weightings, strict=True)):
            if sizes[k] @ self.share > 0 and self._is_small(level, weighting.riesz_weight):
                if variances[k] < _SLIGHT * variances.sum():
                    sizes[k] = 0  # its few rows must not set the degrees of freedom either
                    continue
                is_small = True
            if weighting.riesz_weight.any():
                by_arm[level] = self._term(
                    level, weighting, self.predictions[k], np.sign(weights[k])
                )
        return self.problem.value(
            terms.sum(),
            influence,
            by_arm or {self.levels[0]: ArmTerm(self._shares(self.problem.design.weight))},
            is_constant=self._is_degenerate(sizes),
            is_fragile=is_small,
        )

    @cached_property
    def _hat(self) -> Array:
        """How far each row or cluster draws the fit on the basis toward itself, in any arm."""
        units, found = self.problem.design.units, []
        for level in self.levels:
            mass = self.problem.arms[level].riesz_weight
            sums = self.basis * mass[:, None]
            inverse = np.linalg.pinv(sums.T @ self.basis, hermitian=True)
            mass, sums = units.sums(mass), np.column_stack(list(map(units.sums, sums.T)))
            found.append(np.einsum("ij,ij->i", sums @ inverse, sums) / np.where(mass > 0, mass, 1))
        return np.asarray(np.max(found, axis=0))

    def _is_degenerate(self, weights: Array) -> bool:
        """Is there an arm with one unit, or none whose outcomes vary?"""
        design, sizes, spreads = self.problem.design, [], []
        for level, weight in zip(self.levels, weights, strict=True):
            if weight @ self.share > 0:
                arm = self.problem.arms[level]
                sizes.append(design.count_units(rows := arm.seen & (weight > 1e-9 * weight.max())))
                spreads.append(np.ptp(arm.y[rows]) if rows.any() else 0)
        return bool(sizes) and (min(sizes) < 2 or not any(spreads))

    def _term(self, level: int, weighting: Weighting, mean: Array, signs: Array) -> ArmTerm:
        arm, shares = self.problem.arms[level], self._shares(weighting.riesz_weight)
        if arm.is_complete:
            return ArmTerm(shares)
        chance, residual = np.clip(mean, 0, 1), signs * (arm.y - mean)
        noise = chance * (1 - chance) if self.problem.outcome.is_binary else None
        spread = self.problem.prediction_error(level, arm.y - mean, noise)
        allowances = weighting.allowances(arm.y - mean, noise, spread)
        return ArmTerm.of(shares, allowances, weighting.riesz_weight, residual)

    def _shares(self, weight: Array) -> Shares:
        shares = self.problem.design.units.shares(weight).of_units
        return Shares(shares, np.maximum(shares, self._hat))

    def _is_small(self, level: int, weight: Array) -> bool:
        design, rows = self.problem.design, weight > 1e-9 * weight.max()
        if not rows.any() or weight.sum() ** 2 / (weight @ weight) < FEWEST_ROWS - 1e-9:
            return True
        # Outcomes that are mostly one value, as spend is zero, tell only through the others.
        y = self.problem.arms[level].y[rows]
        return bool(
            design.count_units(rows) < FEWEST_CLUSTERS or np.sum(y != np.median(y)) < FEWEST_EVENTS
        )


def _predictions(problem: Problem, level: int, task: MeanTask, basis: Array) -> Array:
    if (arm := task.arm).is_complete and problem.outcome.predictions[level] is None:
        return np.full(len(arm.y), arm.riesz_weight @ arm.y)  # any prediction cancels
    return cast(Efficient, problem.method)._along(task, basis)


def warn_if_unbalanced(problem: Problem, columns: Array, names: Sequence[str]) -> None:
    """Of columns that tell more about T than X does, as those measured after it will."""
    share = problem.arms[0].share
    centred = columns - share @ columns
    spread = np.sqrt(share @ centred**2)
    for arm in problem.arms:
        terms = (arm.riesz_weight - share)[:, None] * centred
        n_tests = len(names) * len(problem.arms)
        limit = chance_limit(problem.design, [arm.riesz_weight], terms, n_tests)
        for k in np.flatnonzero(
            np.abs(terms.sum(axis=0)) > np.maximum(limit, IMBALANCE * spread)
        ).tolist():
            warn(
                f"{names[k]} differs between the arms even after weighting. It must be fixed "
                "before the treatment, and whatever in it predicts T must be a column of X.",
                DataWarning,
            )
