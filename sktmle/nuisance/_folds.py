"""The folds of a causal fit."""

import warnings
from numbers import Integral

import numpy as np

from sktmle._typing import Array, Folds
from sktmle.exceptions import SmallSampleWarning
from sktmle.inputs._sample import Sample
from sktmle.inputs._vectors import check_count
from sktmle.learners.engine._splits import Split, make_splits


def arm_sizes(sample: Sample) -> dict[str, int]:
    """Each arm's number of independent units with an outcome. Too few is an error."""
    sizes = {sample.arm_name(arm): sample.count_units(sample.seen(arm)) for arm in sample.arms}
    if min(sizes.values()) < 2:
        raise ValueError(
            f"Each arm needs at least 2 {_unit(sample)} with an outcome, and has {sizes} "
            f"(n_samples={len(sample)})."
        )
    return sizes


def sample_splits(sample: Sample, cv: Folds, seed: int) -> list[Split]:
    """Splits that hold out each row once, balanced in arm, missingness and a binary outcome."""
    if isinstance(cv, Integral):
        sizes = arm_sizes(sample)
        if min(sizes.values()) < check_count(cv, "cv", 2):
            warnings.warn(
                f"The arms have {sizes} {_unit(sample)} with an outcome, so cv={cv} was lowered to "
                f"{min(sizes.values())} folds.",
                SmallSampleWarning,
                stacklevel=2,
            )
            cv = min(sizes.values())
    outcome = np.where(sample.observed, sample.y if sample.is_binary else 0, 2)
    strata = 3 * sample.treatment + outcome
    splits = make_splits(cv, sample.X, sample.treatment, strata, sample.groups, seed)
    if isinstance(cv, Integral) and _arm_without_training(sample, splits):
        # Dealt by outcome too, the few clusters of an arm can all land in one fold.
        rarer = min(sample.arms, key=lambda arm: sample.seen(arm).sum())
        units = np.arange(len(sample)) if sample.groups is None else sample.groups
        strata = np.isin(units, units[sample.seen(rarer)])
        splits = make_splits(cv, sample.X, sample.treatment, strata, sample.groups, seed)
    held_out = np.concatenate([test for _, test in splits] + [np.empty(0, dtype=int)])
    if not np.all(np.bincount(held_out, minlength=len(sample)) == 1):
        raise ValueError(
            "cv must hold out each row exactly once. For repeated splits, set n_repeats."
        )
    return splits


def _arm_without_training(sample: Sample, splits: list[Split]) -> bool:
    arms = [sample.seen(arm) for arm in sample.arms]
    return not all(seen[train].any() for seen in arms for train, _ in splits)


def fold_labels(splits: list[Split]) -> Array:
    labels = np.empty(sum(len(test) for _, test in splits), dtype=int)
    for fold, (_, test) in enumerate(splits):
        labels[test] = fold
    return labels


def resampled_splits(splits: list[Split], rows: Array) -> list[Split]:
    """The splits of a resample, in which every copy of a row stays in that row's fold."""
    moved = [tuple(np.flatnonzero(np.isin(rows, side)) for side in split) for split in splits]
    return [(train, test) for train, test in moved if len(test)]


def _unit(sample: Sample) -> str:
    return "rows" if sample.groups is None else "clusters"
