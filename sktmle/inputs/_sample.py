"""The checked sample that every estimator starts from."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sktmle._typing import Array, Table
from sktmle.inputs._fingerprints import sketch
from sktmle.inputs._table import as_table, get_column, is_frame, take
from sktmle.inputs._vectors import as_groups, as_numbers, as_vector, as_weights, common_index


@dataclass(frozen=True)
class Sample:
    """Rows by position. ``y`` is NaN wherever the outcome is not seen."""

    X: Table  # None where only predictions are given, and once fitted
    treatment: Array  # 0 or 1
    y: Array
    sample_weight: Array | None  # mean 1
    groups: Array | None
    arms: tuple[int, ...]  # the values of treatment whose outcomes are studied

    def __len__(self) -> int:
        return len(self.y)

    @cached_property
    def weight(self) -> Array:
        return np.ones(len(self)) if self.sample_weight is None else self.sample_weight

    @cached_property
    def observed(self) -> Array:
        """The rows whose outcome counts."""
        return ~np.isnan(self.y) & (self.weight > 0)

    @cached_property
    def missing(self) -> Array:
        """The rows of a studied arm that lack their outcome."""
        return np.isnan(self.y) & np.isin(self.treatment, self.arms)

    @cached_property
    def is_binary(self) -> bool:
        return bool(np.isin(self.y[self.observed], (0, 1)).all())

    def seen(self, arm: int) -> Array:
        return (self.treatment == arm) & self.observed

    def arm_name(self, arm: int) -> str:
        return ("control", "treated")[arm] if len(self.arms) > 1 else "observed"

    def sketches(self) -> dict[int, Array]:
        """A sketch of each arm's outcomes."""
        return {arm: sketch(self.y[self.treatment == arm]) for arm in self.arms}

    def resampled(self, rows: Array) -> "Sample":
        """These rows, with the copies of a row or cluster kept in one group."""
        weight = None if self.sample_weight is None else self.sample_weight[rows]
        return Sample(
            take(self.X, rows),
            self.treatment[rows],
            self.y[rows],
            None if weight is None else weight / weight.mean(),
            rows if self.groups is None else self.groups[rows],
            self.arms,
        )


def make_sample(
    X: Any,
    T: Any,
    Y: Any,
    sample_weight: Any,
    groups: Any,
    *,
    arms: tuple[int, ...],
    treated_label: Any,
    n_rows: int | None = None,
    fitting: bool = True,
) -> Sample:
    """Check the arguments of ``fit`` or ``score``. X may be None only if ``n_rows`` is given."""
    if X is not None or n_rows is None:
        X = as_table(X)
        n_rows = X.shape[0]
    common_index(X=X, T=T, Y=Y, sample_weight=sample_weight, groups=groups)
    if Y is None:
        T, Y = _split_pair(T)
    treatment = _as_treatment(as_vector(T, "T", n_rows), treated_label, arms if fitting else ())
    studied = np.isin(treatment, arms)
    y = np.full(n_rows, np.nan)
    y[studied] = as_numbers(as_vector(Y, "Y", n_rows)[studied], "Y", allow_nan=True)
    if len(arms) == 1 and (n_bad := np.isnan(y[studied]).sum()):
        raise ValueError(
            f"Y is NaN in {n_bad} rows where T says that it was observed. Set T to 0 there."
        )
    weight = as_weights(sample_weight, n_rows)
    if weight is not None:
        # Rounding makes rescaled weights identical, so that no learner can tell them apart.
        weight = None if np.ptp(weight) == 0 else _rounded(weight / weight.mean())
    return Sample(X, treatment, y, weight, as_groups(groups, n_rows), arms)


def _rounded(values: Array) -> Array:
    fraction, exponent = np.frexp(values)
    return np.ldexp(np.round(fraction, 11), exponent)


def _split_pair(pair: Any) -> tuple[pd.Series, pd.Series]:
    if not is_frame(pair):
        pair = np.asarray(pair, dtype=object if isinstance(pair, list | tuple) else None)
    if len(pair.shape) != 2 or pair.shape[1] != 2:
        raise ValueError(
            "Y is missing. Pass (X, T, Y), or (X, TY) with T and Y as the two columns of TY. "
            "In a search or cross_validate, Y=Y reaches score only after "
            "sklearn.set_config(enable_metadata_routing=True)."
        )
    return get_column(pair, 0), get_column(pair, 1)


def _as_treatment(T: pd.Series, treated_label: Any, required: tuple[int, ...]) -> Array:
    codes, uniques = pd.factorize(T)
    labels = list(uniques.tolist())
    if (codes < 0).any():
        raise ValueError(f"T is missing in some rows: {_tally(T)}. Drop those rows.")
    if len(labels) > 2:
        raise ValueError(
            f"T must have two values, and has {len(labels)}: {_tally(T)}. Check that T and Y "
            "are not swapped, or keep the rows of two treatments."
        )
    if treated_label is None:
        if not all(label in (0, 1) for label in labels):
            raise ValueError(
                f"T has the values {_tally(T)}. Only 0/1 and booleans speak for themselves: "
                "set treated_label to the value that means treated."
            )
        treated_label = 1
    elif treated_label not in labels and (required or len(labels) == 2):
        raise ValueError(f"treated_label={treated_label!r} is not a value of T: {_tally(T)}.")
    treatment = np.array([label == treated_label for label in labels], dtype=int)[codes]
    if not np.isin(required, treatment).all():
        raise ValueError(
            f"T has only one value (one class): {_tally(T)}. "
            + ("Both arms need rows." if len(required) > 1 else "No outcome is observed.")
        )
    return treatment


def _tally(T: pd.Series) -> str:
    counts = T.astype(object).value_counts(dropna=False)
    shown = [f"{value!r} ({count} rows)" for value, count in counts.head(5).items()]
    return ", ".join(shown + ["..."] * (len(counts) > 5))
