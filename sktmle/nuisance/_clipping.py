"""From probabilities to arms, with the bound that keeps inverse weights finite."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from sktmle._typing import Array
from sktmle.inference._allowances import Weighting
from sktmle.inputs._sample import Sample
from sktmle.nuisance._nuisances import Nuisances
from sktmle.targeting._arm import Arm

_TINY = 1e-12
# Where an arm has next to no rows, the outcome model is taken to be as good as a mean of this many.
# Its error there is then a third of the noise, which no data can check.
_EXTRAPOLATION_ROWS = 10


def check_clip(clip: Any) -> None:
    if not (
        clip == "auto"
        if isinstance(clip, str)
        else isinstance(clip, Real) and 0 <= float(clip) < 0.5
    ):
        raise ValueError(f"propensity_clip must be 'auto' or a bound in [0, 0.5); got {clip!r}.")


@dataclass(frozen=True)
class Overlap:
    """The arms of a target, and what the bound did to them."""

    arms: list[Arm]
    chances: Array  # arms by rows: the probability of being seen in the arm, before clipping
    bound: float
    automatic_bound: float
    propensity: Array  # P(T = 1 | X), clipped
    on_treated: bool

    @property
    def floor(self) -> float:
        return max(self.bound, _TINY)

    @property
    def thin(self) -> Array:
        """Arms by rows: has the row too little chance of the arm? No choice of bound hides this."""
        return np.asarray(self.chances < max(self.bound, self.automatic_bound))

    @property
    def share_clipped(self) -> float:
        return self.share_below(self.floor)

    def share_below(self, chance: float) -> float:
        """The share of the population with less than this chance of some arm."""
        return float(self.arms[0].share @ (self.chances.min(axis=0) < chance))

    def weighting(self, position: int, doubt: Array | None) -> Weighting:
        """``doubt`` is the relative error of each row's inverse weight, if it is known."""
        arm, chance, automatic = self.arms[position], self.chances[position], self.automatic_bound
        n_thin = int(np.sum((chance < automatic) & (arm.weight > 0))) or 1

        def standing_for(n_rows: float) -> Arm:
            """The arm under a bound that lets one row stand for this many, whatever the user's."""
            change = np.maximum(chance, self.floor) / np.maximum(chance, min(automatic, 1 / n_rows))
            return replace(arm, inverse_weight=arm.inverse_weight * change)

        # A thin row that was seen can stand for all the thin rows, and for no more.
        unclipped, extrapolated = standing_for(n_thin), standing_for(n_thin / _EXTRAPOLATION_ROWS)
        sampling = np.average(arm.weight, weights=unclipped.leverage) / (
            arm.weight @ arm.population
        )
        return Weighting(
            arm.leverage,
            unclipped.leverage,
            sampling * arm.share * extrapolated.inverse_weight,
            self.thin[position],
            None if doubt is None else arm.share * doubt,
        )


def make_arms(sample: Sample, nuisances: Nuisances, clip: Any, on_treated: bool) -> Overlap:
    propensity, weight = nuisances.propensity, sample.weight
    if sample.missing.any() and nuisances.observation is None:
        raise ValueError(
            f"Y is NaN in {sample.missing.sum()} rows, so the nuisances need observation=(p0, p1), "
            "the probabilities of seeing it in each arm."
        )
    population = sample.treatment == 1 if on_treated else np.ones(len(sample), dtype=bool)
    automatic = _automatic_bound(sample, on_treated)
    bound = automatic if isinstance(clip, str) else float(clip)
    y, arms, chances = np.nan_to_num(sample.y), [], []
    for arm in sample.arms:
        # The chance of being seen in the arm, and the odds of being in the population.
        is_own = on_treated and arm == 1
        chance = np.ones(len(sample)) if is_own else (1 - propensity, propensity)[arm]
        numerator = np.maximum(propensity, _TINY) if on_treated and not is_own else 1.0
        if nuisances.observation is not None and sample.missing.any():
            chance = chance * nuisances.observation[arm]
        inverse_weight = numerator / np.maximum(chance, max(bound, _TINY))
        arms.append(Arm(y, sample.seen(arm), inverse_weight, population, weight))
        chances.append(chance)
    clipped = np.clip(propensity, 0 if on_treated else bound, 1 - bound * (0 in sample.arms))
    return Overlap(arms, np.array(chances), bound, automatic, clipped, on_treated)


def _automatic_bound(sample: Sample, on_treated: bool) -> float:
    """5 / (√n ln n), as in R's tmle, kept well below the share of the rarest arm."""
    n = max(int(np.count_nonzero(sample.weight)), 2)
    shares = [
        sample.weight @ sample.seen(a) / len(sample) for a in ((0,) if on_treated else sample.arms)
    ]
    return float(min(5 / (np.sqrt(n) * np.log(n)), 0.1, min(shares) / 4))
