"""Words for poor overlap: which rows lack it, and which question the data can still answer."""

from collections.abc import Iterable
from typing import TypeAlias

import numpy as np

from sktmle.checks._doses import dose_concern
from sktmle.checks._rules import point_to_rows
from sktmle.inputs import Design, DoseDesign, Outcome
from sktmle.nuisance import Overlap, TargetPopulation, make_arms

Populations: TypeAlias = Iterable[tuple[str, TargetPopulation]]  # each with its option's name

_TOLERATED_SHARE = 0.05  # of the population, with too little chance of an arm
_IMPOSSIBLE = 1e-6  # a chance that is reported however few rows have it
_FEWEST_COMPARABLE = 10  # effective rows of each arm, for a population to be worth studying


def trial_size(design: Design, target: TargetPopulation) -> float:
    """The size of an even trial that is as precise as the overlap population's estimate."""
    mean = np.average(target.tilt, weights=design.weight)
    return float(len(design.levels) ** 2 * mean * np.count_nonzero(design.weight))


def positivity_concern(outcome: Outcome, overlap: Overlap, others: Populations = ()) -> str:
    """Words for poor overlap, or nothing. They offer those of the ``others`` that would mend it."""
    design = outcome.design
    if isinstance(design, DoseDesign):
        return dose_concern(design, overlap)
    if _is_remote(design, overlap):
        return (
            "Overlap is poor: hardly any rows could have had each level of T, so even the "
            "overlap population has no fair comparison. Do not trust the estimate."
        )
    clipped = f"{overlap.share_clipped:.1%} of rows were clipped"
    if not _is_thin(overlap, _TOLERATED_SHARE):
        if overlap.share_clipped <= _TOLERATED_SHARE:
            return ""
        return (
            f"{clipped} at propensity_clip={overlap.bound:g}, which distorts their weights. "
            "Overlap is good enough for a lower bound, or for 'auto'."
        )
    return (
        f"Overlap is poor: {_thin_rows(outcome, overlap)} The estimate has to extrapolate to those "
        f"rows. {_answerable(outcome, overlap, others)} {clipped} at {overlap.bound:.2g}, and "
        "clipping_path() shows how much that bound matters."
    )


def _is_remote(design: Design, overlap: Overlap) -> bool:
    """The overlap population's weights are relative, and hide that no row has a fair chance."""
    if len((target := overlap.target).cancels) < 2:
        return False
    count, weight = len(design.levels), design.weight * target.tilt
    is_mostly_thin = weight @ (count * target.tilt < overlap.automatic_bound) > weight.sum() / 2
    return bool(is_mostly_thin or trial_size(design, target) < _FEWEST_COMPARABLE * count)


def _is_thin(overlap: Overlap, tolerated: float) -> bool:
    share = overlap.share_below(overlap.automatic_bound)
    return share > tolerated or overlap.share_below(_IMPOSSIBLE) > 0


def _thin_rows(outcome: Outcome, overlap: Overlap) -> str:
    """A sentence on the rows that lack each arm, or if many arms are lacked, on the worst one."""
    design, bound, share = outcome.design, overlap.automatic_bound, overlap.arms[0].share
    thin, total = overlap.chances < bound, overlap.share_below(bound)
    shares, sentences = thin @ share, []
    lacking = np.flatnonzero(shares >= min(total / 10, shares.max()))
    for k in lacking if len(lacking) <= 2 else [shares.argmax()]:
        state = f"given {design.levels.labels[overlap.levels[k]]!r}"
        if len(design.levels) == 2:
            state = ("untreated", "treated")[overlap.levels[k]] if design.arms[1:] else "observed"
        if design.uptake is not None:
            state = ("given no offer", "given the offer")[overlap.levels[k]]
        if outcome.has_missing:
            state += " with Y observed"
        sentences.append(
            f"{_percent(shares[k])} of {overlap.target.name} have under a {bound:.2g} chance of "
            f"being {state}. {point_to_rows(design, thin[k], share)}"
        )
    if len(lacking) > 2:
        sentences.append(f"With {len(lacking) - 1} more such levels, the share is {total:.1%}.")
    return " ".join(sentences)


def _percent(share: float) -> str:
    return f"{share:.1%}" if share >= 0.001 else "Under 0.1%"


def _answerable(outcome: Outcome, overlap: Overlap, others: Populations) -> str:
    """Each way out is tried on the fitted chances before it is offered."""
    design = outcome.design

    def is_sound(target: TargetPopulation) -> bool:
        found = make_arms(outcome, "auto", target)
        if found.levels != design.arms or _is_remote(design, found):
            return False
        # A new fit's chances will differ a little, so these must pass with room to spare.
        is_large = min(arm.effective_size for arm in found.arms) >= _FEWEST_COMPARABLE
        return is_large and not _is_thin(found, _TOLERATED_SHARE / 2)

    sound = [name for name, target in others if is_sound(target)]
    own = next((name for name in ("treated", "controls") if name in sound), None)
    if own and overlap.target.scope is None and not overlap.target.cancels:
        who = "treated" if own == "treated" else "untreated"
        return f"The data can still give the effect on the {who}: use population={own!r}."
    if names := " or ".join(repr(name) for name in ("trimmed", "overlap") if name in sound):
        if overlap.target.cancels == (design.levels.treated,):  # the classes that have no choice
            names += ", as AverageTreatmentEffect and QuantileTreatmentEffect allow"
        return f"The data can still give the effect among the other rows: use population={names}."
    if is_sound(overlap.target.within(overlap.chances.min(axis=0) >= overlap.automatic_bound)):
        what = "give the effect among" if design.arms[1:] else "describe"
        return f"The data can still {what} the other rows: drop these, and fit again."
    if len(design.arms) > 2:
        return "Too few rows could have had every level, so compare fewer levels at a time."
    return "Too few other rows are left to answer a narrower question."
