"""Collaborative TMLE (Porter et al. 2011, section 4.2).

Covariates enter a logistic propensity model one at a time, for what they do to the targeted
outcome fit. Cross-validation then picks how many to keep.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy.special import expit

from sktmle._typing import Array
from sktmle.targeting._arm import Arm
from sktmle.targeting._enhanced import fluctuate_jointly, with_propensity
from sktmle.targeting._fluctuation import fit_logistic

# A propensity model: its columns, and the intercept followed by their coefficients.
_Propensity: TypeAlias = tuple[tuple[int, ...], Array]


@dataclass(frozen=True)
class Candidate:
    """A propensity model, and the outcome fit targeted with it."""

    columns: tuple[int, ...]
    coefficients: Array
    arms: list[Arm]
    logits: Array
    predictions: Array
    criterion: float
    stage: int


@dataclass(frozen=True)
class Search:
    """The arms' outcomes are on the unit scale. ``logits`` holds Q itself if ``linear``."""

    arms: Sequence[Arm]
    logits: Array
    design: Array  # standardised, with no intercept
    floor: float
    order: Sequence[int] | None  # None is the greedy search
    linear: bool = False

    def candidates(self, rows: Array) -> Iterator[Candidate]:
        """The nested sequence of candidates, built on these rows alone.

        All candidates of a stage fluctuate the same outcome fit. When one more covariate no
        longer helps, the stage's last fit becomes the start of the next.
        """
        training = np.asfortranarray(np.column_stack([np.ones(len(rows)), self.design])[rows])
        treated, weight = 1.0 * self.arms[-1].seen[rows], self.arms[-1].weight[rows]

        def fit(columns: tuple[int, ...], previous: Array) -> _Propensity:
            design = training[:, [0, *(j + 1 for j in columns)]]
            start = np.r_[previous, 0]
            return columns, fit_logistic(design, treated, weight, start=start, tolerance=1e-8)

        start, stage = self.logits, 1
        current = self._best([fit((), np.zeros(0))], start, stage, rows)
        yield current
        stalled = False
        for size in range(self.design.shape[1] if self.order is None else len(self.order)):
            if self.order is None:
                unused = [j for j in range(self.design.shape[1]) if j not in current.columns]
            else:
                unused = [self.order[size]]
            models = [fit((*current.columns, j), current.coefficients) for j in unused]
            best = None if stalled else self._best(models, start, stage, rows)
            if best is None or (size > 0 and best.criterion >= current.criterion):
                start, stage = current.logits, stage + 1
                best = self._best(models, start, stage, rows)
            stalled = size == 0 and best.criterion >= current.criterion
            current = best
            yield current

    def squared_error(self, predictions: Array, rows: Array) -> float:
        errors = [
            (arm.weight * arm.seen * (arm.y - prediction) ** 2)[rows].sum()
            for arm, prediction in zip(self.arms, predictions, strict=True)
        ]
        return float(sum(errors))

    def _best(
        self, models: Sequence[_Propensity], start: Array, stage: int, rows: Array
    ) -> Candidate:
        """The model with the least residual sum of squares plus variance of influence values."""
        candidates = []
        for columns, coefficients in models:
            slopes = np.zeros(self.design.shape[1])
            slopes[list(columns)] = coefficients[1:]
            propensity = expit(coefficients[0] + self.design @ slopes)
            arms = with_propensity(self.arms, propensity, self.floor)
            logits = fluctuate_jointly(arms, start, rows, self.linear)
            predictions = logits if self.linear else expit(logits)
            terms = [
                arm.influence(arm.y, q, np.average(q[rows], weights=arm.weight[rows]))[rows]
                for arm, q in zip(arms, predictions, strict=True)
            ]
            variance = np.var(terms[-1] - sum(terms[:-1]), ddof=1)
            criterion = self.squared_error(predictions, rows) + variance * rows.mean()
            candidates.append(
                Candidate(
                    columns,
                    coefficients,
                    arms,
                    logits,
                    predictions,
                    criterion=criterion,
                    stage=stage,
                )
            )
        return min(candidates, key=lambda candidate: candidate.criterion)


def cross_validated_errors(search: Search, splits: Sequence[tuple[Array, Array]]) -> Array:
    """Each candidate's held-out squared error, with everything rebuilt inside each fold."""
    errors = []
    for train, test in splits:
        rows = np.isin(np.arange(len(search.design)), train)
        errors.append([search.squared_error(c.predictions, test) for c in search.candidates(rows)])
    return np.asarray(np.sum(errors, axis=0))


def order_by_confounding(arms: Sequence[Arm], predictions: Array, design: Array) -> list[int]:
    """Columns by their correlation with the outcome's residuals within arms."""
    covariance, variance = np.zeros(design.shape[1]), np.full(design.shape[1], 1e-300)
    for arm, prediction in zip(arms, predictions, strict=True):
        weight, columns = arm.weight[arm.seen], design[arm.seen]
        columns = columns - np.average(columns, axis=0, weights=weight)
        covariance += (weight * (arm.y - prediction)[arm.seen]) @ columns
        variance += weight @ columns**2
    return [int(j) for j in np.argsort(-np.abs(covariance) / np.sqrt(variance), kind="stable")]
