"""Words for poor overlap: which rows lack it, and which question the data can still answer."""

import numpy as np

from sktmle._typing import Array, Table
from sktmle.inputs._sample import Sample
from sktmle.nuisance._clipping import Overlap
from sktmle.nuisance._nuisances import Nuisances
from sktmle.report._rules import describe_rows

_TOLERATED_SHARE = 0.05  # of the population, with too little chance of an arm
_IMPOSSIBLE = 1e-6


def positivity_concern(sample: Sample, nuisances: Nuisances, overlap: Overlap) -> str:
    """Words for poor overlap, or nothing."""
    bound, share = overlap.automatic_bound, overlap.arms[0].share
    thin, total = overlap.chances < bound, overlap.share_below(bound)
    clipped = f"{overlap.share_clipped:.1%} of rows were clipped"
    if total <= _TOLERATED_SHARE and not overlap.share_below(_IMPOSSIBLE):
        if overlap.share_clipped <= _TOLERATED_SHARE:
            return ""
        return (
            f"{clipped} at propensity_clip={overlap.bound:g}, which distorts their weights. "
            "Overlap is good enough for a lower bound, or for 'auto'."
        )
    among = "the treated" if overlap.on_treated else "all rows"
    sentences, lacking = [], []
    for arm, rows in zip(sample.arms, thin, strict=True):
        if share @ rows > total / 10:
            lacking.append(arm)
            state = ("untreated", "treated")[arm] if len(sample.arms) > 1 else "observed"
            state += " with Y observed" * bool(sample.missing.any())
            sentences.append(
                f"{_percent(share @ rows)} of {among} have under a {bound:.2g} chance of being "
                f"{state}. {_describe(sample.X, rows, share)}"
            )
    # Would the same rows be thin if no outcome were missing?
    assigned = np.array([1 - nuisances.propensity, nuisances.propensity])[list(sample.arms)]
    by_treatment = share @ (thin & (assigned < bound)).any(axis=0) > total / 2
    return (
        f"Overlap is poor: {' '.join(sentences)} The estimate has to extrapolate to those rows. "
        f"{_answerable(sample, overlap, lacking if by_treatment else [])} {clipped}, and "
        "clipping_path() shows how much the bound matters."
    )


def _percent(share: float) -> str:
    return f"{share:.1%}" if share >= 0.001 else "Under 0.1%"


def _answerable(sample: Sample, overlap: Overlap, lacking: list[int]) -> str:
    classes = "AverageEffectOnTreated or QuantileEffectOnTreated"
    if len(sample.arms) == 1:
        return "The data can still describe the other rows: drop these, and fit again."
    if overlap.on_treated or len(lacking) != 1:
        return "The data can still give the effect among the other rows: drop these, and fit again."
    if lacking == [1]:
        return f"The data can still give the effect on the treated: use {classes}."
    return (
        f"The data can still give the effect on the untreated: use {classes} with treated_label "
        "set to the controls' value, which then compares control with treatment."
    )


def _describe(X: Table, flagged: Array, share: Array) -> str:
    """A short rule in the columns of X that picks out the flagged rows, or some of them."""
    rule = "" if X is None else describe_rows(X, flagged, share)
    if rule:
        return f"They are mostly the rows with {rule}."
    return (
        f"They include the rows at positions {np.flatnonzero(flagged & (share > 0))[:3].tolist()}."
    )
