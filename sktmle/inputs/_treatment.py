"""The levels of the treatment: their labels, their order, and values that are given by level."""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from sktmle._typing import Array, Vector
from sktmle.exceptions import DataWarning, warn
from sktmle.inputs._table import as_table, column_names, get_column, is_frame
from sktmle.inputs._vectors import as_probabilities

MAX_LEVELS = 20  # a T with more is far more likely to be an amount, or Y in its place
_ROUNDING = 0.011  # by which chances may miss a total of 1, as three times 0.33 does
# A number, or letters up to the next capital that follows a small one.
_WORD = re.compile(r"\d+(?:\.\d+)?|[A-Z]+[^\W\d_A-Z]*|[^\W\d_A-Z]+")
_ROLES = {"control": 0, "untreated": 0, "treated": 1, "treatment": 1}  # by their codes


@dataclass(frozen=True)
class Levels:
    """A row's code is its level's position. Two are (control, treated), and more are sorted."""

    labels: tuple[Hashable, ...] = (0, 1)
    control: int = 0
    treated: int | None = 1  # among more than two levels, only if treated_label names one
    order: tuple[int, ...] = ()  # the codes, as reports and plots list them, if not in turn

    def __len__(self) -> int:
        return len(self.labels)

    def in_order_of(self, declared: Sequence[Hashable]) -> "Levels":
        """With the order that a categorical T declares. Two stay as (control, treated)."""
        declared = [matched(label, self.labels) for label in declared]
        order = tuple(self.labels.index(label) for label in declared if label in self.labels)
        return replace(self, order=order) if len(order) == len(self) > 2 else self

    def listed(self, codes: Iterable[int]) -> list[int]:
        """These codes, in the order for showing."""
        return sorted(codes, key=self.order.index if self.order else None)

    def ordered(self, table: pd.DataFrame, name: Hashable = "level") -> pd.DataFrame:
        """A table of estimates, with this level of its index in the order for showing."""
        if not self.order or name not in (names := list(table.index.names)):
            return table
        rank = {self.labels[code]: place for place, code in enumerate(self.order)}
        keys = [pd.factorize(table.index.get_level_values(j))[0] for j in range(names.index(name))]
        keys.append([rank.get(label, -1) for label in table.index.get_level_values(name)])
        return table.iloc[np.lexsort(keys[::-1])]

    def codes(self, T: pd.Series) -> Array:
        rows, labels = _factorized(T)
        labels = [matched(label, self.labels) for label in labels]
        if unknown := [label for label in labels if label not in self.labels]:
            raise ValueError(f"T has the value {unknown[0]!r}, which is not in {self.labels}.")
        return np.array([self.labels.index(label) for label in labels])[rows]

    def arranged(self, values: "ByLevel", name: str) -> list[Vector]:
        """The values in the order of the codes."""
        labels, names = list(self.labels), self._as_labels(values)
        # Names that half match are a slip, unless they are only a frame's default numbers.
        texts = [{str(one).strip().casefold() for one in side} for side in (labels, names)]
        is_near = bool(texts[0] & texts[1]) and list(values.names) != list(range(len(self)))
        is_named = set(names) == set(labels)
        if len(values.parts) != len(self) or (not is_named and (values.must_match or is_near)):
            given = list(values.names) or len(values.parts)
            raise ValueError(f"{name} needs one entry for each level of T, {labels}; got {given}.")
        if is_named:
            return [values.parts[names.index(label)] for label in labels]
        held = self._held_in(names)
        if names and (not _count_up(names) or (held and held != labels)):
            warn(
                f"The columns of {name} are not named for the levels of T, and so are taken in "
                f"turn: {dict(zip(names, labels, strict=True))}. Name them {labels} to be sure.",
                DataWarning,
            )
        return list(values.parts)

    def _as_labels(self, values: "ByLevel") -> list[Hashable]:
        """The labels that the names stand for. Some frames can name columns only with text."""
        spelled: dict[Hashable, Hashable] = {str(label): label for label in self.labels}
        found = [matched(name, self.labels) for name in values.names]
        found = [name if name in self.labels else spelled.get(name, name) for name in found]
        if values.must_match or set(found) == set(self.labels) or _count_up(found):
            return found
        return self._held_in(found) or found

    def _held_in(self, names: Sequence[Hashable]) -> list[Hashable]:
        """The label that each name holds, as "uplift_call" does, if that gives each level once."""
        spellings = [[(_words(label), label) for label in self.labels]]
        if len(self) == 2 and self.treated is not None:
            spellings.append([([word], self.labels[code]) for word, code in _ROLES.items()])
        for known in spellings:
            found = []
            for words in map(_words, names):
                inside = [one for one in known if _is_within(one[0], words)]
                found.append(max(inside, key=lambda one: len(one[0]))[1] if inside else None)
            if len(found) == len(self) and set(found) == set(self.labels):
                return found
        return []

    def propensity(self, values: "ByLevel", name: str) -> Array:
        """P(T = 1 | X) for two levels. For more, rows by levels."""
        if len(values.parts) == 1 and len(self) == 2 and not values.must_match:
            return np.asarray(values.parts[0])
        is_sorted = list(self.labels) == _sorted(self.labels)
        table = np.column_stack(self.arranged(values, name))
        if not is_sorted and set(self._as_labels(values)) != set(self.labels):
            raise ValueError(
                f"It is not clear which column of {name} is which. Name them {self.labels}, or "
                f"give only the chance of {self.labels[1]!r}."
            )
        totals = table.sum(axis=1)
        if abs(worst := totals[np.abs(totals - 1).argmax()] - 1) > _ROUNDING:
            raise ValueError(f"{name} must sum to 1 over the levels, and sums to {1 + worst:g}.")
        return table[:, 1] if len(self) == 2 else table


def _words(name: Hashable) -> list[str]:
    return [word.casefold() for word in _WORD.findall(str(name))]


def _is_within(part: list[str], whole: list[str]) -> bool:
    return f" {' '.join(part)} " in f" {' '.join(whole)} "


def _count_up(names: Sequence[Hashable]) -> bool:
    """Are they only positions, as "V1" and "V2" or "column_0" and "column_1" are?"""
    stem = str(names[0])[:-1] if names else ""
    return any(
        list(map(str, names)) == [f"{stem}{k}" for k in range(start, start + len(names))]
        for start in (0, 1)
    )


@dataclass(frozen=True)
class ByLevel:
    """One value for each level, not yet matched with T. Names count if they hold T's labels."""

    parts: Sequence[Vector]
    names: Sequence[Hashable] = ()
    must_match: bool = False  # the keys of a dict can be nothing but labels

    @classmethod
    def of(cls, values: object) -> "ByLevel":
        """The entries of a dict, the columns of a table, or a single column."""
        if isinstance(values, Mapping):
            return cls(list(values.values()), list(values), True)
        if len(getattr(values, "shape", None) or np.shape(np.asarray(values, object))) != 2:
            return cls([values])
        table = as_table(values)
        columns = [get_column(table, j) for j in range(table.shape[1])]
        has_index = isinstance(table, pd.DataFrame)  # no other table's columns may claim one
        return cls([c if has_index else c.to_numpy() for c in columns], column_names(table) or ())

    def named(self, name: str) -> dict[str, Vector]:
        """The parts, under names for messages."""
        if len(self.parts) == 1:
            return {name: self.parts[0]}
        keys = self.names or range(len(self.parts))
        return {f"{name}[{key!r}]": part for key, part in zip(keys, self.parts, strict=True)}

    def probabilities(self, name: str, n_rows: int) -> "ByLevel":
        parts = [np.full(n_rows, p) if np.isscalar(p) else p for p in self.parts]
        checked = [as_probabilities(part, name, n_rows) for part in parts]
        return ByLevel(checked, self.names, self.must_match)


def by_level(propensity: Array) -> Array:
    """Levels by rows: the chance of each level, however many there are."""
    return np.array([1 - propensity, propensity]) if propensity.ndim == 1 else propensity.T


def as_propensity(chances: Array) -> Array:
    """Rows by levels, in the form that users see: of two levels, only the second."""
    return chances[:, 1] if chances.shape[1] == 2 else chances


@dataclass(frozen=True)
class Coding:
    """What the values of T mean."""

    treated_label: Hashable = None
    control_label: Hashable = None
    is_effect: bool = True  # if not, T says whether Y is observed
    fitted: Levels | None = None  # for rows that are scored after a fit
    is_censored: bool = False  # Y is an event and its time
    has_instrument: bool = False  # whose levels are then the arms
    policies: tuple[Any, ...] = ()  # if there are any, T is a dose and they are the arms

    def read(self, T: pd.Series) -> tuple[Array, Levels]:
        if self.fitted is not None and self.control_label is not None:
            return self.fitted.codes(T), self.fitted
        labels = self.treated_label, self.control_label
        return read_treatment(T, *labels, self.is_effect, fitting=self.fitted is None)


def read_treatment(
    T: pd.Series, treated: Hashable, control: Hashable, is_effect: bool, fitting: bool
) -> tuple[Array, Levels]:
    """Each row's code, and the levels. ``treated`` and ``control`` are the user's labels."""
    labels = _factorized(T)[1]
    treated, control = matched(treated, labels), matched(control, labels)
    if len(labels) > (most := 2 if control is None else MAX_LEVELS):
        advice = "Check that T and Y are not swapped."
        if is_effect and control is None:
            advice += " To compare several levels, set control_label to the control's."
        if is_effect and len(labels) > 2 and T.dtype.kind in "iuf":
            advice += " For an amount, such as a price, use ShiftEffect or DoseResponse."
        count = "two" if most == 2 else f"at most {most}"
        raise ValueError(
            f"T must have {count} values, and has {len(labels)}: {_tally(T)}. {advice}"
        )
    for name, label in {"treated_label": treated, "control_label": control}.items():
        if label is not None and label not in labels and (fitting or len(labels) == 2):
            raise ValueError(f"{name}={label!r} is not a value of T: {_tally(T)}.")
    if treated is not None and treated == control:
        raise ValueError(f"treated_label and control_label are both {control!r}.")
    if len(labels) > 2:
        labels = _sorted(labels)
        own = None if treated is None else labels.index(treated)
        levels = Levels(tuple(labels), labels.index(control), own)
        return levels.codes(T), levels
    if treated is None and control is None and not all(label in (0, 1) for label in labels):
        raise ValueError(
            f"T has the values {_tally(T)}. Only 0/1 and booleans speak for themselves: "
            "set treated_label to the value that means treated."
        )
    if treated is None:
        untreated = 0 if control is None else control
        treated = next((label for label in labels if label != untreated), 1)
    others = [label for label in labels if label != treated]
    if fitting and (treated not in labels or (is_effect and (not others or treated == control))):
        raise ValueError(
            f"T has only one value (one class): {_tally(T)}. "
            + ("Both arms need rows." if is_effect else "No outcome is observed.")
        )
    levels = Levels((others[0] if others else None, treated))
    return levels.codes(T), levels


def _factorized(T: pd.Series) -> tuple[Array, list[Hashable]]:
    rows, labels = pd.factorize(T)
    if (rows < 0).any():
        raise ValueError(f"T is missing in some rows: {_tally(T)}. Drop those rows.")
    return rows, typed_labels(labels)


def typed_labels(labels: Any) -> list[Hashable]:
    """As they were typed. A 0.59 in single precision would otherwise be 0.5899999737739563."""
    if (values := np.asarray(labels)).dtype in (np.float16, np.float32):
        return [float(value) if value % 1 == 0 else float(str(value)) for value in values]
    return list(labels.tolist())


def matched(label: Hashable, labels: Iterable[Hashable]) -> Hashable:
    """The one of these labels that this one means, in whichever precision either is held."""
    if not isinstance(label, float | np.floating):
        return label
    floats = [own for own in labels if isinstance(own, float)]
    if float(label) in floats or isinstance(label, np.float16):
        return float(label) if float(label) in floats else float(str(label))
    with np.errstate(over="ignore"):
        single = float(np.float32(label))
        near = [
            own for own in floats if float(np.float32(own)) == single and single in (own, label)
        ]
    return near[0] if len(near) == 1 else label


def declared_levels(T: Vector) -> list[Hashable]:
    """The categories of T, or of a table's first column, in the order of their declaration."""
    if isinstance(T, pd.Series | pd.DataFrame | pd.Categorical):
        dtype = next(iter(T.dtypes), None) if isinstance(T, pd.DataFrame) else T.dtype
        return typed_labels(dtype.categories) if isinstance(dtype, pd.CategoricalDtype) else []
    if is_frame(T) and T.shape[1]:
        T = nw.from_native(T)[:, 0].to_native()
    if nw.dependencies.is_into_series(T):
        series = nw.from_native(T, series_only=True)
        if nw.is_ordered_categorical(series):
            return list(series.cat.get_categories())
    return []


def _sorted(labels: Sequence[Hashable]) -> list[Hashable]:
    try:
        return sorted(labels)  # type: ignore[type-var]
    except TypeError:  # numbers among text
        return sorted(labels, key=str)


def _tally(T: pd.Series) -> str:
    counts = T.astype(object).value_counts(dropna=False)
    shown = [f"{value!r} ({count} rows)" for value, count in counts.head(5).items()]
    return ", ".join(shown + ["..."] * (len(counts) > 5))
