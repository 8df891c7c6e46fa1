"""Ratio metrics: which columns of Y they divide, and those columns' totals for each group.

A treatment that is given to whole groups can change how many rows they have, as a variant changes
a user's sessions. The groups are then the only fixed units, so a ratio is estimated from their
totals. Each total stands in its group's first row, and the other rows get no weight. So the rows
stay those of any other outcome, and the joint covariance needs nothing new.
"""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import replace
from typing import TypeAlias, cast

import numpy as np
import pandas as pd

from sktmle._typing import Array, Table
from sktmle.exceptions import DataWarning, MissingOutcomeWarning, warn
from sktmle.inputs._design import Design, Outcome
from sktmle.inputs._table import blanked, column_labels, get_column

Ratios: TypeAlias = dict[Hashable, tuple[Hashable, Hashable]]  # numerators and denominators
_FEW_MIXED = 0.25  # of the groups that would be in several arms if T were given row by row


def read_ratios(ratios: object, columns: Collection[Hashable]) -> Ratios:
    example = "such as {'click rate': ('clicks', 'sessions')}"
    if not isinstance(ratios, Mapping | None):
        raise ValueError(f"ratios must be a dict, {example}; got {ratios!r}.")
    for name, pair in (ratios or {}).items():
        if not isinstance(pair, tuple | list) or len(pair) != 2 or pair[0] == pair[1]:
            raise ValueError(f"A ratio needs two columns of Y, {example}; got {pair!r}.")
        if name in columns:
            raise ValueError(f"The ratio {name!r} has the name of a column of Y. Rename it.")
        for part in pair:
            if part not in list(columns):
                raise ValueError(
                    f"The ratio {name!r} needs {part!r}, and the columns of Y are {list(columns)}."
                )
    return {name: (pair[0], pair[1]) for name, pair in (ratios or {}).items()}


def summed_design(design: Design) -> Design | None:
    """The design of the groups' totals, if T is given to whole groups of several rows."""
    if design.groups is None or design.units.are_single_rows:
        return None
    if not design.is_by_group(design.treatment):
        _warn_if_nearly_by_group(design)
        return None
    weight = np.zeros(len(design))
    weight[design.first_rows] = _mean_weights(design)
    for values in () if design.propensity is None else design.chances:
        if not design.is_by_group(values):
            raise ValueError("propensity varies within groups, though T is given to whole groups.")
    whole = replace(design, X=None, propensity=None)
    summed = replace(design, sample_weight=weight / weight.mean(), unsummed=whole)
    return with_table(summed, design.X)


def _warn_if_nearly_by_group(design: Design) -> None:
    """A few groups in several arms are a fault of the logging, and not a choice of design."""
    groups = cast(Array, design.groups)
    counts = np.array([np.bincount(groups, own * design.weight > 0) for own in design.indicators]).T
    counts = counts[counts.any(axis=1)]
    n_mixed, shares = np.sum(np.count_nonzero(counts, axis=1) > 1), counts.sum(0) / counts.sum()
    by_chance = np.sum(1 - np.sum(shares ** counts.sum(axis=1, keepdims=True), axis=1))
    if n_mixed < _FEW_MIXED * by_chance:
        warn(
            f"T seems to be given to whole groups, but it varies within {n_mixed:,} of "
            f"{len(counts):,}. So the ratios' parts were not summed by group, and are biased if T "
            "changes how many rows a group has. Give each of those groups its first level of T.",
            DataWarning,
        )


def warn_of_unlike_gaps(above: Outcome, below: Outcome) -> None:
    """A gap in a count often stands for a zero, as it does after a left join."""
    if count := np.count_nonzero(above.missing != below.missing):
        warn(
            f"In {count:,} rows only one of its two parts is NaN. Each gap is filled in from like "
            "rows, so the result is not the ratio of the columns' sums. If NaN means that nothing "
            "happened, put 0 there. Otherwise set missingness_learner to confirm the gaps.",
            MissingOutcomeWarning,
        )


def check_by_group(design: Design, values: Array, name: str) -> None:
    """For groups' totals, an argument that describes the rows must follow the groups."""
    if (rows := design.unsummed) and not all(map(rows.is_by_group, np.atleast_2d(values.T))):
        raise ValueError(f"{name} varies within groups, and a ratio rests on each group's totals.")


def with_table(design: Design, X: Table) -> Design:
    """The design with these covariates. For groups' totals, only those of whole groups count."""
    positions = () if X is None or design.unsummed is None else range(X.shape[1])
    rows = design.unsummed or design
    if varying := [j for j in positions if not rows.is_by_group(_codes(get_column(X, j)))]:
        warn(
            f"A ratio rests on each group's totals, so it is not adjusted for the columns of X "
            f"that vary within groups: {[column_labels(X)[j] for j in varying]}. If they describe "
            "the time before the treatment, give each group one value of them.",
            DataWarning,
        )
    return replace(design, X=blanked(X, varying) if varying else X)


def per_group(outcome: Outcome, design: Design) -> Outcome:
    """The outcome's totals, in the design that ``summed_design`` gave."""
    rows, groups = outcome.design, cast(Array, design.groups)
    counted, y = rows.weight > 0, np.zeros(len(rows))
    gaps = np.bincount(groups, counted & np.isnan(outcome.y))
    if n_bad := np.sum((gaps > 0) & (gaps < np.bincount(groups, counted))):
        raise ValueError(
            f"Y is NaN in only some rows of {n_bad} groups, whose totals are therefore unknown. "
            "Fill those gaps, with 0 if nothing happened there."
        )
    totals = np.bincount(groups, np.where(counted, rows.weight * outcome.y, 0))
    first = rows.first_rows
    y[first] = totals[groups[first]] / _mean_weights(rows)
    # Rounding keeps a count whole under weights, and so a 0/1 total binary.
    y = np.where(np.isclose(y, np.round(y), rtol=1e-12, atol=0), np.round(y), y)
    return replace(outcome, design=design, y=y)


def _mean_weights(design: Design) -> Array:
    """For each group that has weight, in the order of its first row."""
    groups = cast(Array, design.groups)
    totals, counts = (np.bincount(groups, w) for w in (design.weight, design.weight > 0))
    return np.asarray((totals / np.maximum(counts, 1))[groups[design.first_rows]])


def _codes(column: pd.Series) -> Array:
    try:
        return np.asarray(pd.factorize(column)[0])
    except (TypeError, NotImplementedError):  # cells that cannot be hashed
        return np.asarray(pd.factorize(column.map(str))[0])
