"""From probabilities to arms, with the bound that keeps inverse weights finite."""

from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real

import numpy as np

from sktmle._typing import Array
from sktmle.inference import Weighting
from sktmle.inputs import Outcome, as_propensity, by_level
from sktmle.targeting import Arm, filled

TINY = 1e-12  # the least chance that is divided by
# Where an arm has next to no rows, the outcome model is taken to be as good as a mean of this many.
# Its error there is then a third of the noise, which no data can check.
_EXTRAPOLATION_ROWS = 10


def check_clip(clip: object) -> None:
    if not (
        clip == "auto"
        if isinstance(clip, str)
        else isinstance(clip, Real) and 0 <= float(clip) < 0.5
    ):
        raise ValueError(f"propensity_clip must be 'auto' or a bound in [0, 0.5); got {clip!r}.")


@dataclass(frozen=True)
class TargetPopulation:
    """A population, as a sample shows it. Its density is that of X times a function h(X).

    An arm's inverse weight is h over the chance of the arm. Where h holds that chance as a factor,
    the two cancel, and there is nothing to clip.
    """

    name: str  # as in "5% of the treated"
    members: Array  # each row's weight in the population, whose mean given X is h
    tilt: Array  # h
    elasticity: Array  # levels by rows: the slope of log h in the log of each level's chance
    cancels: tuple[int, ...] = ()  # the levels whose chance is a factor of h
    scope: Array | None = None  # if given, the other rows play no part

    def take(self, rows: Array) -> "TargetPopulation":
        """The part of it that lies in a subgroup."""
        is_shared = self.elasticity.shape[1] == 1
        return replace(
            self,
            name="its rows",
            members=self.members[rows],
            tilt=self.tilt[rows],
            elasticity=self.elasticity if is_shared else self.elasticity[:, rows],
            scope=np.ones(len(rows), dtype=bool) if self.scope is None else self.scope[rows],
        )

    def within(self, rows: Array) -> "TargetPopulation":
        scope = rows if self.scope is None else rows & self.scope
        return replace(self, members=self.members * rows, tilt=self.tilt * rows, scope=scope)


@dataclass(frozen=True)
class Overlap:
    """The arms of a target, and what the bound did to them."""

    target: TargetPopulation
    levels: tuple[int, ...]  # of the arms
    arms: list[Arm]
    chances: Array  # arms by rows: the probability of being seen in the arm, before clipping
    bound: float
    automatic_bound: float

    def clipped(self, propensity: Array) -> Array:
        chances = by_level(propensity)
        floors = [self.bound * (k not in self.target.cancels) for k in range(len(chances))]
        if len(chances) == 2:
            return np.clip(propensity, floors[1], 1 - floors[0] * (0 in self.levels))
        return as_propensity(np.maximum(chances.T, floors))

    @property
    def floor(self) -> float:
        return max(self.bound, TINY)

    @cached_property
    def least_chance(self) -> float:
        return float(self.chances.min())

    def of(self, y: Array) -> "Overlap":
        """The same rows with another outcome."""
        other = replace(self, arms=[arm.of(y) for arm in self.arms])
        vars(other).update(least_chance=self.least_chance, thin=self.thin)
        return other

    @cached_property
    def thin(self) -> Array:
        """Arms by rows: has the row too little chance of the arm? No choice of bound hides this."""
        return np.asarray(self.chances < max(self.bound, self.automatic_bound))

    @property
    def share_clipped(self) -> float:
        return self.share_below(self.floor)

    def share_below(self, chance: float) -> float:
        """The share of the population with less than this chance of some arm."""
        if self.least_chance >= chance:
            return 0.0
        return float(self.arms[0].share @ (self.chances.min(axis=0) < chance))

    def weighting(self, position: int, weight_error: Array | None = None) -> Weighting:
        """``weight_error`` is the relative error of each row's inverse weight, if known."""
        arm, chance, automatic = self.arms[position], self.chances[position], self.automatic_bound
        n_thin = int(np.sum((chance < automatic) & (arm.weight > 0))) or 1
        # Whatever the user's bound, a thin row that was seen may stand for a share of the others.
        bound, unclipped = min(automatic, _EXTRAPOLATION_ROWS / n_thin), arm
        if chance.min() < max(self.floor, bound):
            change = np.maximum(chance, self.floor) / np.maximum(chance, bound)
            unclipped = replace(arm, inverse_weight=arm.inverse_weight * change)
            if weight_error is not None:  # a weight that is still clipped is wrong by this much
                weight_error = np.maximum(weight_error, 1 - chance / bound)
        riesz = unclipped.riesz_weight
        sampling = arm.weight @ riesz / riesz.sum() / (arm.weight @ arm.population)
        return Weighting(
            arm.riesz_weight,
            riesz,
            sampling * arm.share * unclipped.inverse_weight,
            self.thin[position],
            None if weight_error is None else arm.share * weight_error,
        )


def make_arms(outcome: Outcome, clip: float | str, target: TargetPopulation) -> Overlap:
    """The arms of the levels that have outcomes within the target's scope."""
    design = outcome.design
    if outcome.has_missing and outcome.observation is None:
        raise ValueError(
            f"Y is NaN in {outcome.missing.sum()} rows, so the nuisances need observation=(p0, "
            "p1), the probabilities of seeing it in each arm."
        )
    scope = np.ones(len(design), dtype=bool) if target.scope is None else target.scope
    studied = design.arms if design.weight @ target.members > 0 else ()
    seen = {arm: outcome.seen(arm) & scope for arm in studied}
    seen = {arm: rows for arm, rows in seen.items() if design.count_units(rows) >= 2}
    automatic = _automatic_bound(
        design.weight * scope, [rows for arm, rows in seen.items() if arm not in target.cancels]
    )
    bound = automatic if isinstance(clip, str) else float(clip)
    y = filled(outcome.y)
    propensity, chances = design.chances, np.ones((len(seen), len(y)))
    arms: list[Arm] = []
    for k, (arm, rows) in enumerate(seen.items()):
        numerator, chance = np.maximum(target.tilt, TINY), propensity[arm]
        if arm in target.cancels:
            numerator, chance = numerator / np.maximum(chance, TINY), np.ones(len(design))
        if outcome.observation is not None and outcome.has_missing:
            chance = chance * outcome.observation[arm]
        inverse_weight = np.where(scope, numerator / np.maximum(chance, max(bound, TINY)), 1.0)
        own = rows, inverse_weight
        arms.append(arms[0].beside(*own) if arms else Arm(y, *own, target.members, design.weight))
        if not design.has_covariates:  # each arm is then a sample of its own, as in Welch's test
            arms[-1] = arms[-1].normalised()
        np.copyto(chances[k], chance, where=scope)
    return Overlap(target, tuple(seen), arms, chances, bound, automatic)


def _automatic_bound(weight: Array, arms: list[Array]) -> float:
    """5 / (√n ln n), as in R's tmle, kept well below the share of the rarest arm."""
    n = max(int(np.count_nonzero(weight)), 2)
    rarest = min((weight @ seen / weight.sum() for seen in arms), default=1.0)
    return float(min(5 / (np.sqrt(n) * np.log(n)), 0.1, rarest / 4))
