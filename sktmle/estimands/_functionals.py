"""What a functional is: a number, or several, that it finds for each arm's outcome."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np
import pandas as pd

from sktmle._typing import Array
from sktmle.checks import Concern, listed
from sktmle.inference import Value
from sktmle.inputs import Outcome
from sktmle.methods import Attributes, Problem

_MOST_LISTED = 5  # quantiles or thresholds, in a sentence


@dataclass(frozen=True)
class Solution:
    """The values from one split of the data, with what else was found on the way."""

    values: list[Value]  # by arm or comparison, and within that by quantile or threshold
    concerns: list[Concern] = field(default_factory=list)
    attributes: Attributes = field(default_factory=dict)
    arm_estimates: Array = field(default_factory=lambda: np.empty(0))  # arms by quantiles
    has_errors: bool = True  # the method gave influence values, or there are draws

    @property
    def estimate(self) -> Array:
        return np.array([value.estimate for value in self.values])


class Functional(ABC):
    steps: ClassVar[set[str]]  # that a method must be able to take
    needs_density: ClassVar[bool] = True
    why_unbounded: ClassVar[str] = "the control's value could be zero. Use contrast='difference'"

    @property
    def index(self) -> pd.Index | None:
        """The labels of its values, if it can have several. Bad options are refused here."""
        return None

    @property
    def size(self) -> int:
        return 1 if self.index is None else len(self.index)

    @property
    def needs_tails(self) -> bool:
        """Does it depend on the distribution beyond the outermost deciles?"""
        return True

    @abstractmethod
    def solve(self, problem: Problem) -> Solution: ...

    def describe(self, outcome: Outcome) -> str:
        """What it is of this outcome, as in "the median of spend"."""
        return f"the {type(self).__name__} of {outcome.name}"

    def label(self, name: str) -> str:
        """The same in a few words, for the axis of a plot."""
        return name

    def heading(self, name: str) -> str:
        """The same for a column of its values, beside any quantiles or thresholds."""
        return self.label(name)

    def span(self, outcome: Outcome) -> tuple[float, float]:
        """The least and the most that it could be."""
        y = outcome.observed_values
        return y.min(), y.max()

    def resolved(self, outcome: Outcome) -> Self:
        """With any options that were left to the data filled in. Unfit data are refused."""
        return self

    def unadjusted(self, outcome: Outcome) -> Outcome:
        """Without any predictions that an arm would use even as its own population."""
        return outcome

    def settled(self, outcome: Outcome) -> Self:
        """With whatever it decides from all rows decided, so that no subgroup repeats that work."""
        return self

    def on_point_masses(self, outcome: Outcome, estimates: Array) -> Array | None:
        """Which of these estimates are values that many rows share, if that matters to it."""
        return None

    def draw(self, problem: Problem, level: int, rng: np.random.Generator) -> Array:
        """One outcome for each row, from the fitted outcome model of this level."""
        outcome, rows = problem.outcome, problem.outcome.seen(level)
        seen, weight = outcome.y[rows], problem.design.weight[rows]
        if outcome.predictions[level] is None:
            return rng.choice(seen, len(outcome), p=weight / weight.sum())
        drawn = problem.distribution(level).quantile(rng.random(len(outcome)))
        return np.clip(drawn, seen.min() - np.ptp(seen), seen.max() + np.ptp(seen))


def rearranged(values: Sequence[Value], points: Array) -> list[Value]:
    """With estimates sorted to rise with the points. That can only bring them nearer the truth."""
    estimates = np.sort([value.estimate for value in values])[np.argsort(np.argsort(points))]
    return [replace(value, estimate=e) for value, e in zip(values, estimates, strict=True)]


def listed_points(index: pd.Index) -> str:
    if len(index) > _MOST_LISTED:
        return f"{index.min():g} to {index.max():g}"
    return listed([f"{point:g}" for point in index])
