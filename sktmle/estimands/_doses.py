"""What a dose does: any functional under a policy that moves it, and the dose-response curve."""

from dataclasses import dataclass, replace
from typing import Self, cast

import numpy as np
import pandas as pd
from scipy.interpolate import PchipInterpolator

from sktmle._typing import Array, Prediction, Vector
from sktmle.checks import listed
from sktmle.estimands._estimand import Estimand
from sktmle.estimands._functionals import Functional, Solution
from sktmle.estimands._populations import Recipients
from sktmle.inference import ArmTerm, Value
from sktmle.inputs import FEWEST_NEAR_DOSE, DoseDesign, Outcome, Propensity, as_amounts
from sktmle.learners.densities import Distribution, Stitched
from sktmle.methods import TMLE, Method, Problem
from sktmle.nuisance import DoseGrid, make_arms, with_copies
from sktmle.results import Contrast
from sktmle.targeting import bandwidth, local_quadratic

# A curve's default doses are spread between these quantiles. Further out, few kinds of row remain.
_SHOWN, _N_SHOWN = (0.1, 0.9), 15
_OWN_ROWS = 50  # at one dose, which then speak for it alone, so that no jump there is smoothed away


@dataclass(frozen=True)
class OfDose(Estimand):
    def check(self, outcome: Outcome, method: Method) -> None:
        if method._name not in ("tmle", "aipw"):
            raise ValueError(
                f"method={method._name!r} is not defined for a dose. Use 'tmle' or 'aipw'."
            )
        if n_missing := np.isnan(outcome.y).sum():
            raise ValueError(
                f"Y is NaN in {n_missing} rows, and a dose does not support missing outcomes. Fill "
                "or drop those rows."
            )
        super().check(outcome, method)

    def with_contrast(self, contrast: Contrast) -> Estimand:
        return replace(self, contrast=contrast)

    def question(self, outcome: Outcome, population: str) -> str:
        design, value = cast(DoseDesign, outcome.design), self.functional.describe(outcome)
        if len(design.arms) == 1:
            return f"What would {value} be if every row had the same {design.name}?"
        change = f"moving {design.name} ({listed([str(one) for one in design.policies[1:]])})"
        return f"{self.contrast.question.format(change, value)}?"


class Shifts(OfDose):
    """Set each row beside a copy at its new dose. A policy's value is then that of the rows
    themselves among the copies, just as for the controls among the treated."""

    def by_arm(self, problem: Problem) -> Solution:
        overlap = problem.overlap
        own = replace(overlap, levels=(0,), arms=overlap.arms[:1], chances=overlap.chances[:1])
        today = replace(problem, outcome=replace(problem.outcome, errors=None), overlap=own)
        found = self.functional.solve(today)
        values = list(found.values)
        for level in overlap.levels[1:]:
            moved = self.functional.solve(_among_copies(problem, level)).values
            values += [_on_rows(value, problem, level) for value in moved]
        attributes = {name: value for name, value in found.attributes.items() if name[0] != "_"}
        return Solution(values, found.concerns, attributes)


def _among_copies(problem: Problem, level: int) -> Problem:
    outcome, design = problem.outcome, cast(DoseDesign, problem.design)
    ratios, of_ratios = design.ratios(level).ravel(), cast(Propensity, design.propensity).error
    error = None if of_ratios is None else np.tile(of_ratios[level - 1], 2) * [[1], [0]]
    pair = replace(with_copies(design), propensity=Propensity(ratios / (1 + ratios), error=error))
    if (errors := outcome.errors) is not None and errors.spread is not None:
        errors = replace(errors, spread=errors.spread[[0, level]].reshape(1, -1))
    both = Outcome(
        design=pair,
        y=np.r_[outcome.y, np.full(len(design), np.nan)],
        name=outcome.name,
        predictions=(_stacked(outcome, level), None),
        errors=errors,
    )
    overlap = make_arms(both, problem.overlap.bound, Recipients(of_control=False).target(pair))
    method = problem.method
    # A fluctuation along the ratio would carry its noise at the new doses into the estimate.
    if isinstance(method, TMLE) and method.fluctuation == "adaptive":
        method = replace(method, fluctuation="weighted")
    return replace(problem, outcome=both, overlap=overlap, method=method)


def _stacked(outcome: Outcome, level: int) -> Prediction:
    first, second = outcome.predictions[0], outcome.predictions[level]
    if isinstance(first, Distribution):
        return Stitched([first, second], np.split(np.arange(2 * len(outcome)), 2))
    return np.r_[first, second]


def _on_rows(value: Value, problem: Problem, level: int) -> Value:
    """With each row and its copy as one."""

    def merged(influence: Array) -> Array:
        return np.asarray(influence.reshape(2, -1).mean(axis=0))

    [term], design, crossing = value.terms.values(), problem.design, value.crossing
    residuals = None if term.residuals is None else term.residuals[: len(design)]
    return replace(
        value,
        units=design.units,
        influence=merged(value.influence),
        terms={design.levels.labels[level]: replace(term, residuals=residuals)},
        crossing=crossing and replace(crossing, influence=merged(crossing.influence)),
    )


@dataclass(frozen=True)
class MeanAtDoses(Functional):
    """The smoothed pseudo-outcome of Kennedy, Ma, McHugh and Small (2017)."""

    steps, needs_density = {"regression"}, False

    doses: Vector

    @property
    def index(self) -> pd.Index:
        if not np.isfinite(doses := as_amounts(self.doses)).all():
            raise ValueError(f"doses must be one or more numbers; got {self.doses!r}.")
        return pd.Index(doses, name="dose")

    def describe(self, outcome: Outcome) -> str:
        return f"the {'share with' if outcome.is_binary else 'mean of'} {outcome.name}"

    def label(self, name: str) -> str:
        return f"Mean of {name}"

    def resolved(self, outcome: Outcome) -> Self:
        design = cast(DoseDesign, outcome.design)
        dose = design.dose[outcome.observed]
        if self.doses is None:
            ends = np.quantile(dose, _SHOWN, method="nearest")
            if len(rest := dose[~np.isin(dose, np.intersect1d(ends, design.ranges))]):
                ends = np.r_[ends, np.quantile(rest, _SHOWN, method="nearest")]  # beyond any zeros
            low, high = ends.min(), ends.max()
            low, high = (low, high) if low < high else (dose.min(), dose.max())
            inside = np.unique(dose[(dose >= low) & (dose <= high)])
            if len(inside) > _N_SHOWN:
                digits = 2 - int(np.floor(np.log10(high - low)))
                inside = np.linspace(low, high, _N_SHOWN).round(digits).clip(dose.min(), dose.max())
            is_shown = design.is_in_range(inside)
            return replace(self, doses=inside[is_shown] if is_shown.any() else [low, high])
        if (outside := self.index[~design.is_in_range(self.index.to_numpy())]).size:
            ranges = [f"{a:g}" if a == b else f"{a:g} to {b:g}" for a, b in design.ranges]
            raise ValueError(
                f"doses holds {outside[0]:g}, and T only covers {listed(ranges)}. The data say "
                "nothing of other doses."
            )
        return self

    def solve(self, problem: Problem) -> Solution:
        design, outcome, [arm] = cast(DoseDesign, problem.design), problem.outcome, problem.arms
        grid: DoseGrid = outcome.predictions[1]
        dose, plug_in = design.dose, grid.table @ arm.share
        ordered, values = np.sort(dose[design.weighted_rows]), []
        pseudo = arm.inverse_weight * (outcome.y - outcome.predictions[0])
        pseudo += PchipInterpolator(grid.doses, plug_in)(dose)
        for at in self.index:
            # The curve may jump across a gap, as from no dose to the least that is given.
            low, high = design.ranges[max(design.ranges[:, 0].searchsorted(at, "right") - 1, 0)]
            if np.count_nonzero(ordered == at) >= _OWN_ROWS:
                low = high = at
            run = ordered[(low <= ordered) & (ordered <= high)]
            if not low <= at <= high or len(run) < FEWEST_NEAR_DOSE:  # as may be so in a subgroup
                values.append(
                    replace(Value.unknown(design.units, design.policies[1].label), is_fragile=True)
                )
                continue
            share = arm.share * ((low <= dose) & (dose <= high))
            weights, residual = local_quadratic(dose, pseudo, share, at, bandwidth(run, at))
            # The second part pays for averaging the predictions over the sample's X.
            blend = [np.interp(at, grid.doses, one) for one in np.eye(len(grid.doses))]
            influence = weights * residual + arm.share * (blend @ grid.table - blend @ plug_in)
            term = ArmTerm(design.units.shares(abs(weights) * arm.inverse_weight))
            estimate = np.clip(weights @ pseudo, *outcome.sorted_values[[0, -1]])
            value = problem.value(float(estimate), len(dose) * influence, {0: term})
            values.append(replace(value, is_probability=outcome.is_binary))
        return Solution(values, attributes={"doses_": self.index.to_numpy()})
