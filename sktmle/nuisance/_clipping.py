"""From probabilities to arms, with the bound that keeps inverse weights finite."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from sktmle._typing import Array
from sktmle.inputs._sample import Sample
from sktmle.nuisance._nuisances import Nuisances
from sktmle.targeting._arm import Arm

_TINY = 1e-12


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
    loose_weights: list[Array]  # the inverse weights under a tenth of the bound
    bound: float
    propensity: Array  # P(T = 1 | X), clipped
    share_clipped: float
    share_impossible: float

    @property
    def floor(self) -> float:
        return max(self.bound, _TINY)

    @property
    def concern(self) -> str:
        """Words for poor overlap, or nothing."""
        if self.share_clipped <= 0.05 and not self.share_impossible:
            return ""
        return (
            f"Overlap is poor: {self.share_clipped:.1%} of rows were clipped at a probability of "
            f"{self.floor:.3g}, and {self.share_impossible:.1%} have practically no chance of "
            "being seen in an arm. There the estimate rests on the outcome model alone. "
            "clipping_path() shows how much the bound matters."
        )


def make_arms(sample: Sample, nuisances: Nuisances, clip: Any, on_treated: bool) -> Overlap:
    propensity, weight = nuisances.propensity, sample.weight
    if sample.missing.any() and nuisances.observation is None:
        raise ValueError(
            f"Y is NaN in {sample.missing.sum()} rows, so the nuisances need observation=(p0, p1), "
            "the probabilities of seeing it in each arm."
        )
    population = sample.treatment == 1 if on_treated else np.ones(len(sample), dtype=bool)
    # For each arm: the chance of being seen in it, and the odds of being in the population.
    chances, numerators = {}, {}
    for arm in sample.arms:
        is_own = on_treated and arm == 1
        chances[arm] = np.ones(len(sample)) if is_own else (1 - propensity, propensity)[arm]
        numerators[arm] = np.maximum(propensity, _TINY) if on_treated and not is_own else 1.0
        if nuisances.observation is not None and sample.missing.any():
            chances[arm] = chances[arm] * nuisances.observation[arm]
    bound = _automatic_bound(sample, on_treated) if isinstance(clip, str) else float(clip)
    floor = max(bound, _TINY)
    y = np.nan_to_num(sample.y)
    arms = [
        Arm(y, sample.seen(a), numerators[a] / np.maximum(chances[a], floor), population, weight)
        for a in sample.arms
    ]
    least = np.min(list(chances.values()), axis=0)
    clipped = np.clip(propensity, 0 if on_treated else bound, 1 - bound * (0 in sample.arms))
    shares = (float(arms[0].share @ (least < limit)) for limit in (floor, 1e-6))
    loose = [numerators[a] / np.maximum(chances[a], floor / 10) for a in sample.arms]
    return Overlap(arms, loose, bound, clipped, *shares)


def _automatic_bound(sample: Sample, on_treated: bool) -> float:
    """5 / (√n ln n), as in R's tmle, kept well below the share of the rarest arm."""
    n = max(int(np.count_nonzero(sample.weight)), 2)
    shares = [
        sample.weight @ sample.seen(a) / len(sample) for a in ((0,) if on_treated else sample.arms)
    ]
    return float(min(5 / (np.sqrt(n) * np.log(n)), 0.1, min(shares) / 4))
