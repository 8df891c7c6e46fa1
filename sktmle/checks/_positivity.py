"""Words for poor overlap: which rows lack it, and which question the data can still answer."""

import numpy as np

from sktmle.checks._rules import point_to_rows
from sktmle.inputs import Design, Outcome
from sktmle.nuisance import Overlap, TargetPopulation

_TOLERATED_SHARE = 0.05  # of the population, with too little chance of an arm
_IMPOSSIBLE = 1e-6  # a chance that is reported however few rows have it
_FEWEST_COMPARABLE = 10  # rows of each arm, in the overlap population


def trial_size(design: Design, target: TargetPopulation) -> float:
    """The size of an even trial that is as precise as the overlap population's estimate."""
    mean = np.average(target.tilt, weights=design.weight)
    return float(len(design.levels) ** 2 * mean * np.count_nonzero(design.weight))


def positivity_concern(outcome: Outcome, overlap: Overlap) -> str:
    """Words for poor overlap, or nothing."""
    design = outcome.design
    bound, share = overlap.automatic_bound, overlap.arms[0].share
    if len((target := overlap.target).cancels) > 1:  # its weights are relative, and hide this
        count, weight = len(design.levels), design.weight * target.tilt
        is_remote = weight @ (count * target.tilt < bound) > weight.sum() / 2
        if is_remote or trial_size(design, target) < _FEWEST_COMPARABLE * count:
            return (
                "Overlap is poor: hardly any rows could have had each level of T, so even the "
                "overlap population has no fair comparison. Do not trust the estimate."
            )
    thin, total = overlap.chances < bound, overlap.share_below(bound)
    clipped = f"{overlap.share_clipped:.1%} of rows were clipped"
    if total <= _TOLERATED_SHARE and not overlap.share_below(_IMPOSSIBLE):
        if overlap.share_clipped <= _TOLERATED_SHARE:
            return ""
        return (
            f"{clipped} at propensity_clip={overlap.bound:g}, which distorts their weights. "
            "Overlap is good enough for a lower bound, or for 'auto'."
        )
    among = overlap.target.name
    sentences, lacking = [], []
    for arm, rows in zip(overlap.levels, thin, strict=True):
        if share @ rows > total / 10:
            lacking.append(arm)
            state = f"given {design.levels.labels[arm]!r}"
            if len(design.levels) == 2:
                state = ("untreated", "treated")[arm] if len(design.arms) > 1 else "observed"
            if outcome.has_missing:
                state += " with Y observed"
            sentences.append(
                f"{_percent(share @ rows)} of {among} have under a {bound:.2g} chance of being "
                f"{state}. {point_to_rows(design, rows, share)}"
            )
    # Would the same rows be thin if no outcome were missing?
    assigned = design.chances[list(overlap.levels)]
    by_treatment = share @ (thin & (assigned < bound)).any(axis=0) > total / 2
    return (
        f"Overlap is poor: {' '.join(sentences)} The estimate has to extrapolate to those rows. "
        f"{_answerable(design, overlap, lacking if by_treatment else [])} {clipped} at "
        f"{overlap.bound:.2g}, and clipping_path() shows how much that bound matters."
    )


def _percent(share: float) -> str:
    return f"{share:.1%}" if share >= 0.001 else "Under 0.1%"


def _answerable(design: Design, overlap: Overlap, lacking: list[int]) -> str:
    if len(design.arms) == 1:
        return "The data can still describe the other rows: drop these, and fit again."
    if not lacking or overlap.target.scope is not None:
        return "The data can still give the effect among the other rows: drop these, and fit again."
    if overlap.target.cancels or len(lacking) > 1 or len(design.arms) > 2:
        return (
            "The data can still give the effect among the other rows: use population='trimmed' or "
            "'overlap'."
        )
    if lacking == [1]:
        return (
            "The data can still give the effect on the treated: use population='treated', as "
            "AverageEffectOnTreated and QuantileEffectOnTreated do."
        )
    return "The data can still give the effect on the untreated: use population='controls'."
