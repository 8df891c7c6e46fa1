"""The quantiles of Y (Díaz 2017)."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from itertools import starmap

import numpy as np
import pandas as pd

from sktmle._typing import Array, Vector
from sktmle.checks import Concern
from sktmle.estimands._functionals import Functional, Solution, listed_points, rearranged
from sktmle.exceptions import SmallSampleWarning
from sktmle.inference import ArmTerm, Crossing, Value, Weighting
from sktmle.inputs import Outcome, as_levels
from sktmle.learners.densities import Distribution, find_point_masses
from sktmle.methods import Firpo, Method, Problem
from sktmle.nuisance import CompressedCdf
from sktmle.targeting import Arm, Curve, Quantile, QuantileProblem

_MANY_ROWS = 10_000  # below which sending an arm to a worker costs more than it saves
# With fewer rows than this expected beyond a quantile, over 5% of samples have none.
_FEWEST_BEYOND = 3


@dataclass(frozen=True)
class Quantiles(Functional):
    steps = {"quantile"}

    quantiles: Vector

    @property
    def index(self) -> pd.Index:
        return pd.Index(as_levels(self.quantiles), name="quantile")

    @property
    def needs_tails(self) -> bool:
        return bool(np.abs(as_levels(self.quantiles) - 0.5).max() > 0.4 + 1e-9)

    def describe(self, outcome: Outcome) -> str:
        return f"the {quantile_words(self.index)} of {outcome.name}"

    def on_point_masses(self, outcome: Outcome, estimates: Array) -> Array:
        return np.isin(
            estimates, find_point_masses(outcome.observed_values, outcome.observed_weight)
        )

    def solve(self, problem: Problem) -> Solution:
        levels, runner, arms = as_levels(self.quantiles), problem.learners.runner, problem.arms
        # Without workers, each arm's task is made only when its turn comes, to save memory.
        calls = ((_ArmQuantiles.of(problem, k), levels) for k in range(len(arms)))
        if len(problem.outcome) > _MANY_ROWS and len(arms) > 1 and runner.is_parallel:
            solved = runner.map(_ArmQuantiles.solve, list(calls), "Targeting")
        else:
            solved = list(starmap(_ArmQuantiles.solve, calls))
        values, concerns, beyond = [], [], np.minimum(levels, 1 - levels)
        for k, (_, own) in enumerate(solved):
            is_thin, found = thin_tails(problem, k, levels, beyond, _FEWEST_BEYOND)
            concerns += found
            is_constant = np.ptp(arms[k].y[arms[k].rows]) == 0
            # A worker has sent back copies of the units, which all arms must share.
            values += [
                replace(value, units=problem.design.units, is_fragile=thin, is_constant=is_constant)
                for value, thin in zip(own, is_thin, strict=True)
            ]
        curves = [(curve.points, curve.cdf) for curve, _ in solved]
        return Solution(values, concerns, {"quantiles_": levels, "_curves": curves})


def quantile_words(index: pd.Index) -> str:
    if index.tolist() == [0.5]:
        return "median"
    return f"{listed_points(index)} {'quantiles' if len(index) > 1 else 'quantile'}"


def thin_tails(
    problem: Problem, position: int, quantiles: Array, beyond: Array, fewest: int
) -> tuple[Array, list[Concern]]:
    """Which quantiles have too few of an arm's rows in the share ``beyond`` them."""
    arm, level = problem.arms[position], problem.overlap.levels[position]
    size = arm.normalised(equal=arm.is_complete).effective_size
    is_thin = size * beyond < fewest
    message = (
        f"The {problem.design.arm_name(level)} arm is worth {size:.0f} rows, which leaves fewer "
        f"than {fewest} beyond the quantiles {quantiles[is_thin].tolist()}. Do not trust their "
        "intervals."
    )
    return is_thin, [(SmallSampleWarning, message)] if is_thin.any() else []


@dataclass(frozen=True)
class _ArmQuantiles:
    """All that a worker needs for one arm."""

    arm: Arm
    model: Distribution | None
    method: Method
    weighting: Weighting
    spread: Array | float  # the model's likely error, in units of each row's noise
    blank: Value  # of all the arms, on whose units a CDF's error is judged
    label: Hashable  # of this arm

    @classmethod
    def of(cls, problem: Problem, position: int) -> "_ArmQuantiles":
        method = Firpo() if problem.arms[position].is_complete else problem.method
        arm, model = method._quantile_inputs(problem, position)
        label, weighting = list(problem.blank.terms)[position], problem.weighting(position)
        spread = problem.prediction_error(problem.overlap.levels[position])
        return cls(arm, model, method, weighting, spread, problem.blank, label)

    def solve(self, levels: Array) -> tuple[Curve, list[Value]]:
        cdf = (lambda _: self.blank.influence) if self.model is None else self.model.cdf
        task = QuantileProblem(self.arm, cdf, self.blank.units.whole.n_rows)
        curve, values = Curve.of(task, augmented=self.model is not None), []
        if not isinstance(self.model, CompressedCdf):
            task = self.method._quickened(task)
        for level in levels:
            found = self.method._quantile(task, level)
            if curve.has_mass(found.value, found.value, 0):
                influence, term, error = self._jump_error(task, found)
            else:
                influence, term, error = self._cdf_error(found, level)
            estimate, influence = self.method._quantile_step(
                found.value, influence, curve, level, error
            )
            crossing = Crossing(curve, level, influence, error)
            value = quantile_value(self.blank, estimate, crossing, {self.label: term})
            values.append(replace(value, converged=found.converged, n_iter=found.n_iter))
        return curve, rearranged(values, levels)

    def _jump_error(self, task: QuantileProblem, found: Quantile) -> tuple[Array, ArmTerm, float]:
        """On a point mass the CDF is far from the level, and that just below matters as much."""
        left, errors = float(np.nextafter(found.value, -np.inf)), []
        for at in (found, replace(found, value=left) if self.model is None else task.at(left)):
            below = self.arm.y <= at.value
            if self.model is None and at.probability.any():  # normalised weights centre on the CDF
                at = replace(at, probability=np.full(len(below), self.arm.riesz_weight @ below))
            errors.append(self._cdf_error(at, self.arm.augmented_mean(below, at.probability)))
        return *errors[0][:2], max(errors[0][2], errors[1][2])

    def _cdf_error(self, found: Quantile, level: float) -> tuple[Array, ArmTerm, float]:
        below, chance = self.arm.y <= found.value, found.probability
        influence, term = self.arm.influence(below, chance, level), self.blank.terms[self.label]
        if not self.arm.is_complete:
            noise = None if self.model is None else chance * (1 - chance)
            residual: Array = below - chance
            spread = 0.0 if noise is None else self.spread * np.sqrt(np.maximum(noise, 0))
            allowances = self.weighting.allowances(residual, noise, spread, found.excess_gain)
            term = ArmTerm.of(term.shares, allowances, self.weighting.riesz_weight, residual)
        return influence, term, self.blank.stderr_of(influence, term.allowances)


def quantile_value(
    blank: Value, estimate: float, crossing: Crossing, terms: Mapping[Hashable, ArmTerm]
) -> Value:
    """A quantile's value, from the influence values and the terms of the CDF there."""
    slope = -crossing.curve.sparsity(crossing.level, crossing.error)  # -1 / f(θ), of equation 2
    of_cdf = replace(blank, influence=crossing.influence, terms=terms)
    return replace(of_cdf.times(slope), estimate=estimate, crossing=crossing)
