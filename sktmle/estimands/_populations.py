"""The populations that an effect can be averaged over."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from sktmle._typing import Array
from sktmle.checks import point_to_rows, trial_size
from sktmle.inputs import Design, check_option
from sktmle.nuisance import TINY, TargetPopulation


class Population(ABC):
    needs: ClassVar[set[str]] = set()  # of the nuisance models, to say who is in it

    def own_level(self, design: Design) -> int | None:
        """The level whose rows are the population, if there is one."""
        return None

    @abstractmethod
    def target(self, design: Design) -> TargetPopulation: ...

    @abstractmethod
    def describe(self, design: Design, target: TargetPopulation) -> str:
        """Who is in it, in words."""

    def weights(self, target: TargetPopulation) -> Array:
        return target.members


class Everyone(Population):
    def target(self, design: Design) -> TargetPopulation:
        ones = design.weight if design.sample_weight is None else np.ones(len(design))
        return TargetPopulation("all rows", ones, ones, np.zeros((len(design.levels), 1)))

    def describe(self, design: Design, target: TargetPopulation) -> str:
        return f"All {np.count_nonzero(design.weight):,} rows."


@dataclass(frozen=True)
class Recipients(Population):
    """Those who got one level: the control, or else the one that counts as treated."""

    of_control: bool

    def own_level(self, design: Design) -> int:
        level = design.levels.control if self.of_control else design.levels.treated
        if level is None:
            raise ValueError(
                f"T has {len(design.levels)} levels, so it is not clear who the treated are. For "
                "population='treated', set treated_label to the level whose rows are meant."
            )
        return level

    def target(self, design: Design) -> TargetPopulation:
        level, name = self.own_level(design), "the controls" if self.of_control else "the treated"
        elasticity = np.eye(len(design.levels))[:, [level]]
        chance = design.chances[level]
        return TargetPopulation(
            name, 1.0 * (design.treatment == level), chance, elasticity, (level,)
        )

    def describe(self, design: Design, target: TargetPopulation) -> str:
        label = design.levels.labels[self.own_level(design)]
        return f"The {_count(design, target)} in which {design.name} is {label!r}."


class OverlapWeighted(Population):
    """Rows count by h = 1 / Σ 1 / chance, which is e(1 - e) for two levels (Li and Li 2019)."""

    needs = {"propensity"}

    def target(self, design: Design) -> TargetPopulation:
        inverse = 1 / np.maximum(design.chances, TINY)
        tilt = 1 / inverse.sum(axis=0)
        # Adding h's first-order response to a row's own T gives (h / chance)², or (T - e)². A mean
        # under those weights allows for the estimation of the propensity, with no fluctuation.
        members = (tilt * inverse[design.treatment, np.arange(len(design))]) ** 2
        if design.is_trial:
            members = tilt
        return TargetPopulation(
            "the overlap population", members, tilt, tilt * inverse, design.arms
        )

    def weights(self, target: TargetPopulation) -> Array:
        return target.tilt

    def describe(self, design: Design, target: TargetPopulation) -> str:
        light = target.tilt < target.tilt.max() / 5
        text = (
            "All rows, each weighted by how nearly equal its chances of the levels were. These "
            f"{np.count_nonzero(design.weight):,} rows give the precision of a randomised trial "
            f"with {trial_size(design, target):,.0f} rows in arms of equal size."
        )
        if not (share := np.average(light, weights=design.weight)):
            return text
        rows = point_to_rows(design, light, design.weight)
        return f"{text} {share:.1%} of them have under a fifth of the largest weight. {rows}"


class Trimmed(Population):
    """The rows with enough overlap, by the rule of least variance (Crump et al. 2009)."""

    needs = {"propensity"}

    def target(self, design: Design) -> TargetPopulation:
        kept = _kept(design.chances, design.weight)
        return replace(Everyone().target(design).within(kept), name="the rows kept")

    def describe(self, design: Design, target: TargetPopulation) -> str:
        if not (design.weight * (dropped := target.members == 0)).any():
            return f"{Everyone().describe(design, target)} Leaving any out would not add precision."
        return (
            f"The {_count(design, target)} that have enough overlap. The others are left out. "
            + point_to_rows(design, dropped, design.weight)
        )


def _kept(chances: Array, weight: Array) -> Array:
    """A row's cost is Σ 1 / chance. Keep those that minimise the variance under constant noise."""
    cost = np.sum(1 / np.maximum(chances, TINY), axis=0)
    order = np.argsort(cost)[weight[np.argsort(cost)] > 0]
    # Rows of one cost stay or go together. At the least, the cut-off is twice the mean cost kept.
    ends = np.flatnonzero(np.diff(cost[order], append=np.inf))
    variances = np.cumsum((weight * cost)[order])[ends] / np.cumsum(weight[order])[ends] ** 2
    return np.asarray(cost <= cost[order[ends[variances.argmin()]]])


def _count(design: Design, target: TargetPopulation) -> str:
    share = np.average(target.members, weights=design.weight)
    return f"{np.count_nonzero(target.members * design.weight):,} rows ({share:.1%})"


_BY_NAME = {
    "all": Everyone(),
    "treated": Recipients(of_control=False),
    "controls": Recipients(of_control=True),
    "overlap": OverlapWeighted(),
    "trimmed": Trimmed(),
}


def as_population(name: str) -> Population:
    check_option(name, "population", list(_BY_NAME))
    return _BY_NAME[name]


def narrower_populations(design: Design) -> Iterator[tuple[str, TargetPopulation]]:
    """Those that an effect in this design can be asked for, by their names."""
    for name in ("treated", "controls", "trimmed", "overlap"):
        if name != "treated" or design.levels.treated is not None:
            yield name, _BY_NAME[name].target(design)
