"""The ratio of two outcomes' means, such as clicks per session."""

from dataclasses import dataclass, replace
from typing import Self, cast

import numpy as np

from sktmle.checks import Concern
from sktmle.estimands._functionals import Functional, Solution
from sktmle.estimands._means import FEWEST_EVENTS, Mean
from sktmle.exceptions import InferenceWarning, SmallSampleWarning
from sktmle.inference import Value, combine
from sktmle.inputs import Outcome
from sktmle.methods import Problem

# Standard errors between a denominator and zero, under which the delta method is too rough.
_CLEAR_OF_ZERO = 4


@dataclass(frozen=True)
class MeanRatio(Functional):
    """Each mean gets its usual step. Both equations then hold, so the ratio's holds too."""

    steps, needs_density = {"regression"}, False

    above: Mean
    below: Mean

    def settled(self, outcome: Outcome) -> Self:
        below = self.below.settled(cast(Outcome, outcome.denominator))
        return replace(self, above=self.above.settled(outcome), below=below)

    def span(self, outcome: Outcome) -> tuple[float, float]:
        below = cast(Outcome, outcome.denominator)
        if min(outcome.observed_values.min(), below.observed_values.min()) < 0:
            return -np.inf, np.inf
        return 0.0, np.inf if np.any(outcome.observed & (outcome.y > below.y)) else 1.0

    def solve(self, problem: Problem) -> Solution:
        outcome, learners = cast(Outcome, problem.outcome.denominator), problem.learners
        below = replace(problem, outcome=outcome, learners=learners.denominator or learners)
        below = below.for_target(problem.overlap.target)
        numerators, denominators = self.above.solve(problem).values, self.below.solve(below).values
        by_level = dict(zip(below.overlap.levels, denominators, strict=True))
        values, concerns = [], list[Concern]()
        for level, numerator in zip(problem.overlap.levels, numerators, strict=True):
            name, denominator = problem.design.arm_name(level), by_level.get(level)
            if denominator is None or not denominator.estimate:
                message = f"Its denominator is zero in the {name} arm, so it has no value there."
                concerns.append((InferenceWarning, message))
                unknown = Value.unknown(numerator.units, *numerator.terms)
                values.append(replace(unknown, is_fragile=True))
                continue
            ratio = numerator.estimate / denominator.estimate
            gradient = np.array([1, -ratio]) / denominator.estimate
            counts = [
                np.count_nonzero(one.y[one.seen(level)]) for one in (problem.outcome, outcome)
            ]
            if is_fragile := bool(min(counts) < FEWEST_EVENTS):
                message = (
                    f"Its numerator or its denominator is other than zero only {min(counts)} times "
                    f"in the {name} arm, so the interval is too narrow to trust."
                )
                concerns.append((SmallSampleWarning, message))
            elif abs(denominator.estimate) < _CLEAR_OF_ZERO * denominator.stderr:
                message = (
                    f"Its denominator is within {_CLEAR_OF_ZERO} standard errors of zero in the "
                    f"{name} arm, so the interval is rough."
                )
                concerns.append((InferenceWarning, message))
            value = combine([numerator, denominator], ratio, gradient)
            values.append(replace(value, is_fragile=is_fragile or value.is_constant))
        return Solution(values, concerns)
