"""A population, a functional and a contrast, put together."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import pandas as pd

from sktmle._typing import Array
from sktmle.checks import Concern, concentration_message, listed, named
from sktmle.estimands._functionals import Functional, Solution
from sktmle.estimands._populations import Everyone, Population, as_population
from sktmle.exceptions import (
    InferenceWarning,
    InfluenceWarning,
    SmallSampleWarning,
    TargetingWarning,
)
from sktmle.inference import Value
from sktmle.inputs import Design, Outcome, check_estimates
from sktmle.methods import JointMethod, Method, Problem, resolve_method
from sktmle.results import Contrast, Difference, Identity, as_contrast


@dataclass(frozen=True)
class Estimand:
    functional: Functional
    contrast: Contrast
    population: Population

    @classmethod
    def named(cls, functional: Functional, contrast: str, population: str) -> "Estimand":
        return cls(functional, as_contrast(contrast), as_population(population))

    def solve(self, problem: Problem, draws: Array | None = None) -> Solution:
        """The contrasts of the arms' values. ``draws`` holds the bootstrap's ``statistics``."""
        design, present, size = problem.design, problem.overlap.levels, self.functional.size
        found = self.by_arm(problem) if present else Solution([])
        by_level = {level: found.values[k * size :][:size] for k, level in enumerate(present)}
        for level in set(design.arms) - set(present):  # a subgroup may have too few rows of an arm
            absent = Value.unknown(design.units, design.levels.labels[level])
            by_level[level] = [replace(absent, is_fragile=True)] * size
        for k, level in enumerate(design.arms if draws is not None else ()):
            pairs = zip(by_level[level], cast(Array, draws)[:, k].T, strict=True)
            by_level[level] = [replace(value, draws=own) for value, own in pairs]
        compared = [
            parts
            for levels in self.contrast.compared(design)
            for parts in zip(*(by_level[level] for level in levels), strict=True)
        ]
        values = [self.contrast(*parts) for parts in compared]
        if not isinstance(problem.method, JointMethod):  # whose arms mean nothing alone
            both = zip(values, compared, strict=True)
            values = [replace(value, arms=parts) if parts[1:] else value for value, parts in both]
        if isinstance(self.contrast, Identity) and len(design.arms) > 1:
            values = [_with_lenders(v, values[k % size :: size]) for k, v in enumerate(values)]
        concerns = found.concerns + self._concerns(problem, compared, values, bool(found.concerns))
        arm_estimates = np.array([[v.estimate for v in by_level[level]] for level in design.arms])
        has_errors = draws is not None or all(value.has_influence for value in found.values)
        return Solution(values, concerns, found.attributes, arm_estimates, has_errors)

    def by_arm(self, problem: Problem) -> Solution:
        return self.functional.solve(problem)

    def _concerns(
        self, problem: Problem, compared: list[tuple[Value, ...]], values: list[Value], warned: bool
    ) -> list[Concern]:
        name, noun = self.contrast.name, "means" if "regression" in self.steps else "values"
        index = self.index(problem.design)
        concerns: list[Concern] = []
        for k, (parts, value) in enumerate(zip(compared, values, strict=True)):
            which = f" ({named(index, k)})" if len(index) > 1 else ""
            arms = np.array([part.estimate for part in parts])
            if not (self.contrast.is_defined(arms) or np.isnan(arms).any()):
                message = f"The arms' {noun} are {arms.tolist()}, so their {name} has no interval"
                concerns.append((InferenceWarning, f"{message}{which}."))
            if which and not value.converged:
                message = f"Targeting stopped early for {named(index, k)}."
                concerns.append((TargetingWarning, message))
        flipped = [k for k, parts in enumerate(compared) if parts[0].estimate < 0]
        if flipped and self.contrast.has_pole:
            more = f" and {len(flipped) - 1} more" if flipped[1:] else ""
            which = f" in {named(index, flipped[0])}{more}" if len(index) > 1 else ""
            message = (
                f"The control's value is negative{which}, so a rise shows as a negative {name}, "
                "and a fall as a positive one. Use contrast='difference'."
            )
            concerns.append((InferenceWarning, message))
        if any(value.is_constant for value in values) and not warned:
            message = "Y is constant within some arms, which get no standard error: stderr_ is NaN."
            concerns.append((SmallSampleWarning, message))
        # A quantile's influence values are bounded, and a fragile value has its own warning.
        means = [k for k, v in enumerate(values) if not (compared[k][0].crossing or v.is_fragile)]
        if means:
            columns = [values[k].influence for k in means]
            influence = np.array(columns).T if columns[1:] else columns[0][:, None]
            if text := concentration_message(
                problem.outcome,
                influence,
                scope=problem.overlap.target.scope,
                index=index[means],
                of_events=compared[0][0].is_probability,
            ):
                concerns.append((InfluenceWarning, text))
        return concerns

    def concerns(self, solutions: Sequence[Solution]) -> list[Concern]:
        """Those to warn of, from the solutions of all splits."""
        return [concern for solution in solutions for concern in solution.concerns]

    def flags(self, solution: Solution, outcome: Outcome) -> dict[str, Array]:
        """Further columns for the summary."""
        by_arm = {
            "point_mass": self.functional.on_point_masses(outcome, solution.arm_estimates),
            "beyond_horizon": np.isinf(solution.arm_estimates)
            if "survival" in self.steps
            else None,
        }
        pairs = self._positions(outcome.design)
        return {
            name: np.stack([own[..., arms, :].any(axis=-2) for arms in pairs], axis=-2).ravel()
            for name, own in by_arm.items()
            if own is not None
        }

    def columns(self, solutions: Sequence[Solution]) -> dict[str, Array]:
        """Further numbers for the summary, from the solutions of all splits."""
        return {}

    @property
    def why_unbounded(self) -> str:
        return self.functional.why_unbounded

    # What can be asked

    @property
    def steps(self) -> set[str]:
        return self.functional.steps

    def resolve(self, method: str | Method, estimator: str) -> Method:
        """The method as an object, if it is defined for this functional and population."""
        found = resolve_method(method, self.steps, estimator)
        if not isinstance(self.population, Everyone):
            found._check_population(estimator)
        return found

    def check(self, outcome: Outcome, method: Method) -> None:
        """Refuse, before any learner runs, parts that cannot be combined."""
        design = outcome.design
        if (values := self.functional.index) is not None:
            check_estimates(len(values), f"{values.name}s", len(design))
        self.population.own_level(design)
        if len(design.arms) > 1 and not isinstance(self.contrast, Difference):
            is_arms = isinstance(self.contrast, Identity)
            method._check_each_arm("arms()" if is_arms else f"contrast={self.contrast.name!r}")
        self.contrast.check(*self.functional.span(outcome))

    def check_separable(self, wanted: str) -> None:
        """Refuse what needs it for each arm or subgroup, if it cannot be had so."""

    def resolved(self, outcome: Outcome) -> "Estimand":
        functional = self.functional.resolved(outcome)
        return self if functional is self.functional else replace(self, functional=functional)

    def with_contrast(self, contrast: Contrast) -> "Estimand":
        return Estimand(self.functional, contrast, self.population)

    # The bootstrap

    def on_rows(self, rows: Array) -> "Estimand":
        """The estimand for a resample of these rows."""
        return self

    def required(self, solution: Solution) -> Array:
        """The estimates that each draw must give."""
        return np.isfinite(solution.estimate)

    def statistics(self, solution: Solution) -> Array:
        """What is collected from each draw. The arms' values serve any contrast."""
        return solution.arm_estimates

    def resampled(self, design: Design, draws: Array) -> Array:
        """Draws by estimates, from the draws' ``statistics``."""
        by_arm = draws.swapaxes(0, 1)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.hstack([self.contrast.value(by_arm[k]) for k in self._positions(design)])

    def _positions(self, design: Design) -> list[list[int]]:
        return [list(map(design.arms.index, levels)) for levels in self.contrast.compared(design)]

    # Labels and words

    def factors(self, design: Design) -> list[pd.Index]:
        """The labels by which the estimates differ, from the slowest to the fastest."""
        labels = [design.levels.labels[levels[-1]] for levels in self.contrast.compared(design)]
        by_level = [pd.Index(labels, name="level", tupleize_cols=False)] if labels[1:] else []
        return by_level + ([] if self.functional.index is None else [self.functional.index])

    def index(self, design: Design) -> pd.Index:
        return crossed(self.factors(design) or [pd.Index([self.contrast.name], name="parameter")])

    def label(self, outcome: Outcome) -> str:
        """For the axis of a plot."""
        return self.contrast.axis.format(self.functional.label(outcome.name))

    def question(self, outcome: Outcome, population: str) -> str:
        """What it asks, in the user's own names."""
        design, levels = outcome.design, outcome.design.levels
        value = self.functional.describe(outcome)
        if len(design.arms) == 1:
            return f"If {outcome.name} had been seen in every row, what would {value} be?"
        others = [repr(levels.labels[k]) for k in levels.listed(design.arms) if k != levels.control]
        change = f"{design.name} ({listed(others)}, against {levels.labels[levels.control]!r})"
        among = "" if population == "all rows" else f", among {population}"
        return f"{self.contrast.question.format(change, value)}{among}?"


def _with_lenders(value: Value, arms: Sequence[Value]) -> Value:
    """An arm's own value, with what the others show of the outcome's tail."""
    others = [other for other in arms if other is not value]
    return value if value.crossing else replace(value, skew=value.measured_skew([1.0], others))


def crossed(factors: list[pd.Index]) -> pd.Index:
    """Every combination of the factors. The first may have several levels of its own."""
    if len(factors) == 1 or (first := factors[0]).nlevels == 1:
        return factors[0] if len(factors) == 1 else pd.MultiIndex.from_product(factors)
    rest = pd.MultiIndex.from_product(factors[1:])
    codes = [*np.repeat(first.codes, len(rest), axis=1), *np.tile(rest.codes, len(first))]
    return pd.MultiIndex([*first.levels, *rest.levels], codes, names=[*first.names, *rest.names])
