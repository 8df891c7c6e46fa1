"""The mean of Y, and the means of functions of Y."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Self

import numpy as np

from sktmle._typing import Array, Vector
from sktmle.estimands._functionals import Functional, Solution
from sktmle.exceptions import SmallSampleWarning
from sktmle.inference import ArmTerm
from sktmle.inputs import Outcome
from sktmle.learners.densities import Distribution
from sktmle.methods import MeanTask, Problem, Unadjusted, integration_points
from sktmle.targeting import ArmMean, Bounds, is_zero_or_one, rowwise

FEWEST_EVENTS = 5  # the customary least count for a normal approximation


@dataclass(frozen=True)
class Mean(Functional):
    """The mean of Y, from a regression."""

    steps, needs_density = {"regression"}, False

    outcome_bounds: Vector = None
    known_bounds: Bounds | None = None

    def describe(self, outcome: Outcome) -> str:
        return f"the {'share with' if outcome.is_binary else 'mean of'} {outcome.name}"

    def span(self, outcome: Outcome) -> tuple[float, float]:
        if self.outcome_bounds is not None:
            self.bounds(outcome)  # which refuses bad ones
        return super().span(outcome)

    def settled(self, outcome: Outcome) -> Self:
        return replace(self, known_bounds=self.bounds(outcome))

    def bounds(self, outcome: Outcome) -> Bounds:
        if self.known_bounds is not None:
            return self.known_bounds
        y, by_arm = outcome.observed_values, list(map(outcome.values_in, outcome.design.arms))
        if self.outcome_bounds is None:
            return _observed_bounds(y).suited_to(by_arm)
        given = np.asarray(self.outcome_bounds)
        if given.shape != (2,) or given.dtype.kind not in "iuf" or not 0 < np.diff(given) < np.inf:
            raise ValueError(
                f"outcome_bounds must be finite (lower, upper); got {self.outcome_bounds!r}."
            )
        if y.min() < given[0] or y.max() > given[1]:
            raise ValueError(
                f"Y runs from {y.min():g} to {y.max():g}, beyond outcome_bounds="
                f"{self.outcome_bounds!r}. Widen them."
            )
        return Bounds(float(given[0]), float(given[1])).suited_to(by_arm)

    def tasks(self, problem: Problem) -> list[MeanTask]:
        overlap, bounds = problem.overlap, self.bounds(problem.outcome)
        return [
            MeanTask(arm, partial(problem.means, level), bounds, thin)
            for level, arm, thin in zip(overlap.levels, overlap.arms, overlap.thin, strict=True)
        ]

    def solve(self, problem: Problem) -> Solution:
        return solve_means(problem, self.tasks(problem), "Y", problem.outcome.is_binary)

    def draw(self, problem: Problem, level: int, rng: np.random.Generator) -> Array:
        outcome, mean = problem.outcome, problem.means(level)
        if outcome.is_binary:
            return 1.0 * (rng.random(len(mean)) < mean)
        residuals, weight = (outcome.y - mean)[outcome.seen(level)], outcome.design.sample_weight
        if weight is not None:
            weight = weight[outcome.seen(level)] / (weight @ outcome.seen(level))
        residuals -= np.average(residuals, weights=weight)
        drawn = mean + rng.choice(residuals, len(mean), p=weight)
        return drawn if self.outcome_bounds is None else np.clip(drawn, *self.outcome_bounds)


class Expectation(Functional):
    """The mean of a function of Y, from the conditional density."""

    steps = {"mean"}

    @abstractmethod
    def transform(self, y: Array) -> Array: ...

    def label(self, name: str) -> str:
        """Words for the function of an outcome that has this name."""
        return f"{type(self).__name__}({name})"

    def describe(self, outcome: Outcome) -> str:
        return f"the mean of {self.label(outcome.name)}"

    def extremes(self, ordered: Array) -> Array:
        """Enough of the sorted outcomes to show the function's range, and any ties at its ends."""
        return ordered

    def points(self, ordered: Array) -> Array:
        """The values of Y to sum over, from the sorted outcomes."""
        return integration_points(ordered)

    def moments(self, distribution: Distribution, ordered: Array) -> tuple[Array, Array]:
        """The function's mean and variance given X."""
        values = self.transform(points := self.points(ordered))
        centred = values - values[0]
        first, second = distribution.mean(points, np.array([centred, centred**2]))
        return values[0] + first, np.maximum(second - first**2, 0)

    def span(self, outcome: Outcome) -> tuple[float, float]:
        values = self.transform(outcome.y[outcome.observed])
        return values.min(), values.max()

    def task(self, problem: Problem, position: int) -> MeanTask:
        outcome, arm = problem.outcome, problem.arms[position]
        ordered = problem.outcome.sorted_values
        arm = replace(
            arm, y=1.0 * self.transform(np.where(outcome.observed, outcome.y, ordered[0]))
        )
        bounds = _observed_bounds(1.0 * self.transform(self.extremes(ordered)))

        @cache
        def moments() -> tuple[Array, Array]:
            return self.moments(problem.distribution(problem.overlap.levels[position]), ordered)

        bounds, thin = bounds.suited_to([arm.y[arm.seen]]), problem.overlap.thin[position]
        return MeanTask(arm, lambda: moments()[0], bounds, thin, lambda: moments()[1])

    def solve(self, problem: Problem) -> Solution:
        tasks = [self.task(problem, k) for k in range(len(problem.arms))]
        values = self.transform(self.extremes(problem.outcome.sorted_values))
        return solve_means(problem, tasks, self.label("Y"), is_zero_or_one(values))


def solve_means(problem: Problem, tasks: list[MeanTask], name: str, is_binary: bool) -> Solution:
    """Each arm's mean of the outcome that has this name."""
    method = Unadjusted() if all(task.arm.is_complete for task in tasks) else problem.method
    means, attributes = method._means(problem, tasks)
    return replace(mean_values(problem, tasks, means, name, is_binary), attributes=attributes)


def mean_values(
    problem: Problem,
    tasks: Sequence[MeanTask],
    means: Sequence[ArmMean],
    name: str,
    is_binary: bool,
) -> Solution:
    """The arms' means, with their allowances and with what makes them fragile."""
    values, rarer = [], {}
    by_arm = [task.arm.y[task.arm.rows] for task in tasks]
    usual, counts = _usual_and_others(by_arm, is_binary)
    for k, (level, task, mean) in enumerate(zip(problem.overlap.levels, tasks, means, strict=True)):
        y, rarer[problem.design.arm_name(level)] = by_arm[k], counts[k]
        # Amounts that are merely scarce in an arm by chance are what its interval allows for.
        expected = 0 if is_binary else sum(counts) * len(y) / sum(map(len, by_arm))
        value = problem.value(
            mean.estimate,
            problem.blank.influence if mean.influence is None else mean.influence,
            {k: _term(problem, k, task, mean, is_binary)},
            converged=mean.converged,
            n_iter=mean.n_iter,
            is_probability=is_binary,
            is_constant=np.ptp(y) == 0,
            is_fragile=usual is not None and max(counts[k], expected) < FEWEST_EVENTS,
        )
        values.append(value)
    if all(value.is_constant for value in values):
        message = f"{name} is constant within arms, so there is no standard error: stderr_ is NaN."
        return Solution(values, [(SmallSampleWarning, message)])
    if any(value.is_fragile for value in values):
        what = f"The rarer value of {name}" if is_binary else f"{name} other than {usual:g}"
        message = (
            f"{what} occurs only this often: {rarer}. With under "
            f"{FEWEST_EVENTS} in an arm, the interval is too narrow to trust."
        )
        return Solution(values, [(SmallSampleWarning, message)])
    return Solution(values)


def _usual_and_others(by_arm: list[Array], is_binary: bool) -> tuple[float | None, list[int]]:
    """The value that most rows have, if any, and each arm's count of events: rows without it."""
    if is_binary:
        return 0.0, [int(min(total := y.sum(), len(y) - total)) for y in by_arm]
    largest = max(by_arm, key=len)
    usual = float(np.quantile(largest[:: 1 + len(largest) // 1000], 0.5, method="lower"))
    counts = [int(np.count_nonzero(y != usual)) for y in by_arm]
    return usual if 2 * sum(counts) < sum(map(len, by_arm)) else None, counts


def _term(problem: Problem, k: int, task: MeanTask, mean: ArmMean, is_binary: bool) -> ArmTerm:
    if (prediction := mean.prediction) is None:
        return ArmTerm(problem.shares[k])
    noise, residual = None, task.arm.y - prediction
    if is_binary and np.ptp(prediction) > 0:
        noise = rowwise(lambda q: np.maximum(q * (1 - q), 0), np.asarray(prediction))
    elif task.variance is not None and np.ptp(prediction) > 0:
        noise = task.variance()
    spread = problem.prediction_error(problem.overlap.levels[k], residual, noise)
    weighting = problem.weightings[k]
    allowances = weighting.allowances(residual, noise, spread, mean.excess_gain)
    allowances = replace(allowances, overlap=allowances.overlap + mean.untargeted)
    return ArmTerm.of(problem.shares[k], allowances, weighting.riesz_weight, residual)


def _observed_bounds(y: Array) -> Bounds:
    return Bounds(0.0, 1.0) if is_zero_or_one(y) else Bounds.observed(y)
