"""A time to an event, which some rows leave the study without showing."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
import pandas as pd

from sktmle._typing import Array
from sktmle.exceptions import DataWarning, warn
from sktmle.inputs._design import Design, Outcome
from sktmle.inputs._fingerprints import sketch
from sktmle.inputs._outcome_text import as_numeric
from sktmle.inputs._vectors import as_numbers
from sktmle.targeting import KaplanMeier

_WANTED = (
    "Y must be a structured array or a table with two columns: a boolean that is True where the "
    "event was seen, and the time of the event or of censoring."
)
_OF_CENSORING = re.compile(r"censored|censoring|censor$|alive|active|retained", re.IGNORECASE)
_MOST_STATUSES = 5  # a column of whole numbers with more values is taken for the time


@dataclass(frozen=True, kw_only=True)
class CensoredOutcome(Outcome):
    """``y`` is the time of the event, or that at which the row was last seen without it."""

    event: Array

    @cached_property
    def is_binary(self) -> bool:
        return False

    @property
    def strata(self) -> Array:
        return 1 * self.event

    @cached_property
    def exits(self) -> Array:
        """The times, with censoring a moment later, as it comes after any event that it ties."""
        return np.where(self.event, self.y, np.nextafter(self.y, np.inf))

    @cached_property
    def marginals(self) -> dict[int, tuple[KaplanMeier, KaplanMeier]]:
        """Each arm's unadjusted curves of the event and of censoring, from all rows."""
        if isinstance(self.parent, CensoredOutcome):
            return self.parent.marginals
        weights = {arm: self.design.weight * self.seen(arm) for arm in self.design.arms}
        return {
            arm: (
                KaplanMeier.of(self.exits, self.event, weight),
                KaplanMeier.of(self.exits, ~self.event, weight),
            )
            for arm, weight in weights.items()
        }

    def columns(self) -> dict[str, Outcome]:
        return {"Y": self, "Y's event": Outcome(design=self.design, y=1.0 * self.event)}

    def sketches(self) -> dict[int, Array]:
        signed = np.where(self.event, self.y, -1 - self.y)
        return {arm: sketch(signed[self.design.rows_by_level[arm]]) for arm in self.design.arms}

    def unfitted(self, design: Design, rows: Array | None = None) -> Outcome:
        return _with_events(super().unfitted(design, rows), self.event, rows)

    def within(self, rows: Array) -> Outcome:
        return _with_events(super().within(rows), self.event, rows)


def _with_events(outcome: Outcome, event: Array, rows: Array | None) -> CensoredOutcome:
    parts = {field.name: getattr(outcome, field.name) for field in fields(outcome)}
    return CensoredOutcome(**parts, event=event if rows is None else event[rows])


def event_and_time(columns: Mapping[Hashable, pd.Series]) -> dict[Hashable, pd.DataFrame]:
    """The two columns as one outcome, under the name of the time."""
    if len(columns) != 2:
        more = ". Late entry, and several outcomes at once, are not supported"
        raise ValueError(f"{_WANTED} It has {len(columns)}{more if len(columns) > 2 else ''}.")
    flags = [name for name, column in columns.items() if _is_boolean(column)]
    if len(flags) != 1:
        raise ValueError(f"{_WANTED} {_fault(columns, flags)}")
    [flag], [name] = flags, columns.keys() - set(flags)
    if n_bad := columns[flag].isna().sum():
        raise ValueError(f"Y[{flag!r}] is missing in {n_bad} rows. Say whether each had its event.")
    if columns[name].dtype.kind in "mM":
        raise ValueError(
            f"Y[{name!r}] must be a number of time units since the treatment. For days, use "
            "(end - start) / pandas.Timedelta(days=1)."
        )
    if isinstance(flag, str) and _OF_CENSORING.search(flag):
        warn(
            f"Y[{flag!r}] was taken to be True where the event was seen, and its name suggests "
            "the reverse. If so, negate it. If not, rename it.",
            DataWarning,
        )
    time = as_numbers(as_numeric(columns[name], f"Y[{name!r}]"), f"Y[{name!r}]")
    if n_bad := np.sum(time < 0):
        raise ValueError(
            f"Y[{name!r}] is negative in {n_bad} rows. Times are counted from the treatment, so "
            "correct those rows, or drop any whose event came before it."
        )
    return {name: pd.DataFrame({"time": time, "event": columns[flag].to_numpy(bool)})}


def read_censored(design: Design, name: Hashable, table: pd.DataFrame) -> CensoredOutcome:
    name = name if isinstance(name, str) and name else "time"
    time, event = table["time"].to_numpy(), table["event"].to_numpy()
    return CensoredOutcome(design=design, y=time, event=event, name=name)


def _is_boolean(column: pd.Series) -> bool:
    return bool(pd.api.types.infer_dtype(column.dropna()) == "boolean")


def _fault(columns: Mapping[Hashable, pd.Series], flags: list[Hashable]) -> str:
    if flags:
        return "Both of its columns are boolean."
    name, column = min(columns.items(), key=lambda pair: pair[1].nunique())
    statuses = column.dropna().drop_duplicates().tolist()
    if 2 < len(statuses) <= _MOST_STATUSES:
        return (
            f"Y[{name!r}] has a third status, among {sorted(statuses, key=str)}. A competing event "
            "is not censoring, and is not supported. To study whichever event comes first, make "
            "the column True for all of them."
        )
    return (
        "Neither column is boolean, so the event and the time cannot be told apart, and some "
        "tables write 1 for censored. Convert the status, as in `status == 1`."
    )
