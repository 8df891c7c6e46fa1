"""The functionals of a censored time, which are all read from each arm's one survival curve."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self, cast

import numpy as np
import pandas as pd

from sktmle._typing import Array, Vector
from sktmle.checks import Concern, number, point_to_rows
from sktmle.estimands._functionals import Functional, Solution, listed_points
from sktmle.estimands._means import FEWEST_EVENTS
from sktmle.estimands._quantiles import quantile_value, quantile_words
from sktmle.exceptions import InferenceWarning, PositivityWarning, SmallSampleWarning
from sktmle.inference import ArmTerm, Crossing, Value
from sktmle.inputs import CensoredOutcome, Outcome, as_amounts, as_levels
from sktmle.learners.densities import find_point_masses
from sktmle.methods import Problem
from sktmle.nuisance import TINY, CumulativeHazard, Hazards
from sktmle.targeting import CensoredCurve, SurvivalCurve, SurvivalTask, magnification

FEWEST_AT_RISK = 10  # rows of an arm, with fewer of which a curve is customarily not read
_DEFAULT_TIMES, _DEFAULT_AT_RISK = 5, 0.1  # that many, for as long as this share is at risk
# A row is lost from view if its chance of being followed is under this, and under a quarter of
# its arm's. That is a concern if such rows hold this much of the survival that is estimated.
_SELDOM_FOLLOWED, _TOLERATED_SHARE = 0.05, 0.05


@dataclass(frozen=True)
class _ArmFollowUp:
    """One arm of a problem, with its curve up to the last of some horizons."""

    problem: Problem
    position: int
    horizons: Array

    @property
    def outcome(self) -> CensoredOutcome:
        return cast(CensoredOutcome, self.problem.outcome)

    @property
    def level(self) -> int:
        return self.problem.overlap.levels[self.position]

    @property
    def name(self) -> str:
        return self.problem.design.arm_name(self.level)

    @cached_property
    def curve(self) -> SurvivalCurve:
        arm = self.problem.arms[self.position].of(self.outcome.exits)
        task = SurvivalTask(
            arm,
            self.outcome.event,
            cumulative=self._cumulative,
            followed=self._clipped,
            horizons=self.horizons,
            is_exact=not self.problem.design.has_covariates,
        )
        return self.problem.method._survival(task)

    def _cumulative(self, time: float) -> Array:
        hazards: Hazards = self.outcome.predictions[self.level]
        return hazards.event.at(self.outcome.marginals[self.level][0], time)

    def _followed(self, time: float) -> tuple[Array, float]:
        """The chance of being followed until this time: for each row, and in the whole arm."""
        hazards, marginal = self.outcome.predictions[self.level], self.outcome.marginals[self.level]
        own = hazards.censoring.at(marginal[1], time)
        return np.exp(-own), float(np.exp(-marginal[1].cumulative(time)))

    def _clipped(self, time: float) -> Array:
        """The bound is on its product with the chance of the arm, and stays well below the usual
        product, as a late horizon is no fault of any row's."""
        overlap, (own, usual) = self.problem.overlap, self._followed(time)
        bound = max(min(overlap.bound, usual * self._usual_chance / 4), TINY)
        return np.asarray(
            np.maximum(own, bound / np.maximum(overlap.chances[self.position], bound))
        )

    @cached_property
    def _usual_chance(self) -> float:
        overlap = self.problem.overlap
        return float(overlap.arms[self.position].share @ overlap.chances[self.position])

    def value(self, weights: Array) -> Value:
        """That of a weighted sum of the curve's heights."""
        problem, curve, k = self.problem, self.curve, self.position
        residual, noise = curve.terms(weights)[1], curve.expected_squares(weights)
        spread = problem.prediction_error(self.level) * np.sqrt(noise)
        weighting, gain = problem.weightings[k], magnification(curve.gain(weights))
        allowances = weighting.allowances(residual, noise, spread, gain)
        term = ArmTerm.of(problem.shares[k], allowances, weighting.riesz_weight, residual)
        return problem.value(float(weights @ curve.heights), curve.influence(weights), {k: term})

    def counts(self, time: float) -> tuple[int, int, bool]:
        """The events by this time, the rows followed past it, and whether any was lost before."""
        rows = self.problem.arms[self.position].rows
        is_over, event = self.outcome.exits[rows] <= time, self.outcome.event[rows]
        return int(np.sum(is_over & event)), int(np.sum(~is_over)), bool(np.any(is_over & ~event))

    def is_fragile(self, time: float, of_height: bool) -> bool:
        """A height needs some survivors even if none was lost."""
        events, left, has_lost = self.counts(time)
        fewest = FEWEST_AT_RISK if has_lost else FEWEST_EVENTS * of_height
        return events < FEWEST_EVENTS or left < fewest

    def concerns(self, times: Array, values: list[Value]) -> list[Concern]:
        concerns: list[Concern] = []
        if fragile := [t for t, value in zip(times, values, strict=True) if value.is_fragile]:
            events, left, _ = self.counts(time := fragile[-1])
            message = (
                f"By time {time:g}, the {self.name} arm has {events:,} events, and {left:,} rows "
                "that are still followed. That is too few to trust the interval there."
            )
            concerns.append((SmallSampleWarning, message))
        if message := self._lost_rows(times.max()):
            concerns.append((PositivityWarning, message))
        return concerns

    def _lost_rows(self, time: float) -> str:
        own, usual = self._followed(time)
        is_lost, share = own < min(_SELDOM_FOLLOWED, usual / 4), self.curve.arm.share
        alive = share * self.curve.terms(self.curve.at(time))[0]
        if not alive @ is_lost > _TOLERATED_SHARE * alive.sum():
            return ""
        return (
            f"The horizon outruns the follow-up: in the {self.name} arm, {share @ is_lost:.1%} of "
            f"{self.problem.overlap.target.name} have under a {_SELDOM_FOLLOWED:.0%} chance of "
            f"being followed to time {time:g}. {point_to_rows(self.problem.design, is_lost, share)}"
            " The estimate takes their later hazard from other rows. Use an earlier horizon, or "
            "leave them out."
        )


class OfSurvival(Functional):
    steps, needs_density = {"survival"}, False

    def resolved(self, outcome: Outcome) -> Self:
        outcome, design = cast(CensoredOutcome, outcome), outcome.design
        for arm in design.arms:
            if not outcome.event[outcome.seen(arm)].any():
                raise ValueError(
                    f"The {design.arm_name(arm)} arm has no events, so its curve has no error to "
                    "measure. Check that Y's boolean is True where the event was seen, or wait "
                    "for more follow-up."
                )
        return self

    def unadjusted(self, outcome: Outcome) -> Outcome:
        plain = CumulativeHazard.unadjusted(len(outcome))
        predictions = (Hazards(plain, plain),) * len(outcome.predictions)
        return replace(outcome, predictions=predictions, errors=None)

    def span(self, outcome: Outcome) -> tuple[float, float]:
        return 0.0, np.inf

    def solve(self, problem: Problem) -> Solution:
        parts = [self._of_arm(problem, k) for k in range(len(problem.arms))]
        return Solution(
            [value for part in parts for value in part.values],
            [concern for part in parts for concern in part.concerns],
            parts[0].attributes,
        )

    @abstractmethod
    def _of_arm(self, problem: Problem, position: int) -> Solution: ...


@dataclass(frozen=True)
class _AtHorizons(OfSurvival):
    argument: ClassVar[str]
    of_height: ClassVar[bool]  # it is one height of the curve, and so a probability

    horizons: Vector

    @property
    def index(self) -> pd.Index:
        if not np.all(np.isfinite(times := as_amounts(self.horizons)) & (times >= 0)):
            raise ValueError(
                f"{self.argument} must be one or more numbers of 0 or more, in the unit of Y's "
                f"time; got {self.horizons!r}."
            )
        return pd.Index(times, name="horizon")

    def resolved(self, outcome: Outcome) -> Self:
        super().resolved(outcome := cast(CensoredOutcome, outcome))
        if self.horizons is None:
            times = well_followed_times(outcome, _DEFAULT_TIMES, _DEFAULT_AT_RISK)
            return replace(self, horizons=times if self.of_height else times[-1:])
        for arm in outcome.design.arms:
            if self.index.max() > _end_of_curve(outcome, arm):
                raise ValueError(
                    f"{self.argument} reaches {self.index.max():g}, and no row of the "
                    f"{outcome.design.arm_name(arm)} arm was followed past "
                    f"{outcome.values_in(arm).max():g}. Choose an earlier time, in the unit of "
                    f"{outcome.name}."
                )
        return self

    @abstractmethod
    def _weights(self, curve: SurvivalCurve, horizon: float) -> Array: ...

    def _of_arm(self, problem: Problem, position: int) -> Solution:
        arm, values = _ArmFollowUp(problem, position, times := self.index.to_numpy()), []
        end = _end_of_curve(arm.outcome, arm.level)  # which in a subgroup may come too soon
        for time in times:
            value = arm.value(self._weights(arm.curve, time))
            if time > end:
                value = replace(value, estimate=np.nan, influence=problem.blank.influence)
            events, left, has_lost = arm.counts(time)
            is_constant = not events or (self.of_height and not (left or has_lost))
            value = replace(value, is_constant=is_constant, is_probability=self.of_height)
            values.append(replace(value, is_fragile=arm.is_fragile(time, self.of_height)))
        return Solution(values, arm.concerns(times, values), {f"{self.argument}_": times})


class SurvivalProbability(_AtHorizons):
    argument, of_height = "times", True

    def describe(self, outcome: Outcome) -> str:
        return f"the chance of no event by {outcome.name} = {listed_points(self.index)}"

    def label(self, name: str) -> str:
        return "survival"

    def span(self, outcome: Outcome) -> tuple[float, float]:
        return 0.0, 1.0

    def _weights(self, curve: SurvivalCurve, horizon: float) -> Array:
        return curve.at(horizon)


class RestrictedMean(_AtHorizons):
    argument, of_height = "horizon", False

    def describe(self, outcome: Outcome) -> str:
        return f"the mean of {outcome.name} up to {listed_points(self.index)}"

    def label(self, name: str) -> str:
        return f"restricted mean of {name}"

    def _weights(self, curve: SurvivalCurve, horizon: float) -> Array:
        return curve.area(horizon)


@dataclass(frozen=True)
class SurvivalQuantiles(OfSurvival):
    why_unbounded = "a quantile could lie beyond the end of follow-up"

    quantiles: Vector

    @property
    def index(self) -> pd.Index:
        return pd.Index(as_levels(self.quantiles), name="quantile")

    def describe(self, outcome: Outcome) -> str:
        return f"the {quantile_words(self.index)} of {outcome.name}"

    def on_point_masses(self, outcome: Outcome, estimates: Array) -> Array:
        rows = cast(CensoredOutcome, outcome).event & outcome.observed
        return np.isin(estimates, find_point_masses(outcome.y[rows], outcome.design.weight[rows]))

    def _of_arm(self, problem: Problem, position: int) -> Solution:
        outcome, levels = cast(CensoredOutcome, problem.outcome), as_levels(self.quantiles)
        rows, attributes = problem.arms[position].rows, {"quantiles_": levels}
        arm = _ArmFollowUp(problem, position, np.array([outcome.y[rows].max()]))
        if not len(event_times := outcome.y[rows[outcome.event[rows]]]):  # in a subgroup
            blank = Value.unknown(problem.design.units, problem.design.levels.labels[arm.level])
            return Solution([replace(blank, is_fragile=True)] * len(levels), [], attributes)
        curve, units = arm.curve, problem.design.units
        errors = np.sqrt(
            [units.variance(curve.influence(one)) for one in np.eye(len(curve.heights))]
        )
        cdf = CensoredCurve.read_from(curve, event_times, errors)
        estimates, values = cdf.inverse(levels), []
        # A curve that ends at zero has no error there, so the last event before that speaks for it.
        times = np.minimum(estimates, cdf.points[max(int(np.sum(cdf.cdf < 1)) - 1, 0)])
        for level, estimate, time in zip(levels, estimates, times, strict=True):
            below = arm.value(curve.at(time)).times(-1)
            error = below.stderr or TINY
            crossing = Crossing(cdf.scaled(time, error), level, below.influence, error)
            value = quantile_value(below, estimate, crossing, below.terms)
            is_fragile = np.isfinite(estimate) and arm.is_fragile(time, of_height=True)
            values.append(replace(value, is_fragile=is_fragile))
        concerns = arm.concerns(times, values)
        if (is_beyond := np.isinf(estimates)).any():
            message = (
                f"In the {arm.name} arm, only {cdf.cdf[-2]:.1%} have had the event when follow-up "
                f"ends at {number(cdf.horizon)}. So the quantiles {levels[is_beyond].tolist()} are "
                "beyond the horizon, and show as inf. Ask for a lower one, or use "
                "RestrictedMeanEffect."
            )
            concerns.append((InferenceWarning, message))
        return Solution(values, concerns, attributes)


def _end_of_curve(outcome: CensoredOutcome, arm: int) -> float:
    """An arm's last time, unless all who were left then had the event."""
    rows = np.flatnonzero(outcome.seen(arm))
    last = rows[outcome.exits[rows].argmax()]
    return np.inf if outcome.event[last] else float(outcome.y[last])


def well_followed_times(outcome: CensoredOutcome, count: int, at_risk: float = 0.0) -> Array:
    """Some times of events, evenly spread, while each arm has this share of its rows at risk."""
    first, last = 0.0, np.inf
    for arm in outcome.design.arms:
        time, event = outcome.values_in(arm), outcome.event[outcome.seen(arm)]
        left = min(max(int(at_risk * len(time)), FEWEST_AT_RISK), len(time) - 1)
        first = max(first, np.sort(time[event])[:FEWEST_EVENTS][-1])
        exits = np.sort(outcome.exits[outcome.seen(arm)])
        last = min(last, np.nextafter(exits[-max(left, 1)], -np.inf))
    times = np.unique(outcome.y[outcome.event & outcome.observed])
    times = times[: max(times.searchsorted(last, "right"), 1)]
    times = times[min(times.searchsorted(first), len(times) - 1) :]
    wanted = np.linspace(0, times[-1], count + 1)[1:]
    return times if len(times) <= count else np.unique(times[times.searchsorted(wanted)])
