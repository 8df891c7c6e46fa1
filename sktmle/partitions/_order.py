"""Whether the rows of several arguments are known to come in one order.

Dask keeps the order in which rows are stored until a shuffle, which is behind most merges, sorts
and ``set_index``. The order then depends on the plan, which Dask draws up anew for each ``.values``
and ``compute``, and often on timing too. So arguments line up if they went through the very same
shuffles, in one computation, or if they have one index that tells the rows apart.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from sktmle.exceptions import DataWarning, warn
from sktmle.inputs import Design, Fingerprint

# Dask marks a shuffle only by the names of its tasks, and the tests hold it to these. They are
# inner steps, as the name of a last step lives on in a persisted table.
_REPEATABLE = re.compile("group-.*shuffle|inter-broadcastjoin")
_TIMED = re.compile("shuffle-transfer|hash-join-transfer|diskshuffle")
_DISK_STORE = "zpartd"  # without it, a "diskshuffle" is over and done

_REMEDY = (
    "Call table = table.persist() once, after the last merge, shuffle or sort, or write the table "
    "to Parquet and read it back. Take every argument from that table"
)


def shuffles(parts: Sequence[Any]) -> str:
    """The names of the shuffles that these partitions have yet to go through."""
    names = {str(key[0] if isinstance(key, tuple) else key) for key in parts[0].dask}
    if not any(name.startswith(_DISK_STORE) for name in names):
        names = {name for name in names if "diskshuffle" not in name}
    return " ".join(sorted(n for n in names if _REPEATABLE.search(n) or _TIMED.search(n)))


@dataclass(frozen=True)
class RowOrder:
    """What is known of the order of some rows."""

    name: str
    follows: frozenset[str]  # the ``shuffles`` that give this order. "" is the order as stored
    index: pd.Index | None
    is_lazy: bool = False
    persisted: frozenset[Any] = frozenset()  # the keys of the finished results that it reads

    @classmethod
    def of(cls, name: str, parts: Sequence[Any], index: pd.Index | None) -> "RowOrder":
        """An argument in memory has no ``parts``."""
        if not parts:
            return cls(name, frozenset([""]), index)
        follows, tasks = {shuffles(parts)}, parts[0].dask.items()
        if index is not None and index.name and index.is_monotonic_increasing and index.is_unique:
            follows.add("")  # as set_index leaves them: there is only one such order
        done = (k for k, v in tasks if _is_pandas(v) or hasattr(v, "result"))
        return cls(name, frozenset(follows), index, True, frozenset(done))

    @classmethod
    def shared(cls, orders: Sequence["RowOrder"]) -> "RowOrder":
        """The one order of arguments that were computed together, as later calls may rely on it."""
        found, *others = orders or [cls.of("", [], None)]
        for other in others:
            found = found._joined(other)
        return replace(found, follows=frozenset(s for s in found.follows if not _TIMED.search(s)))

    def _joined(self, other: "RowOrder") -> "RowOrder":
        index = self.index if other.index is None else other.index
        is_lazy, is_same = self.is_lazy or other.is_lazy, None
        if is_lazy and self.index is not None and other.index is not None:
            # Unequal lengths have a plainer error to come.
            is_same = (
                other.index.equals(self.index) if len(other.index) == len(self.index) else None
            )
        other._require(self.name, self.follows, is_same)
        is_apart = self.persisted and other.persisted and not self.persisted & other.persisted
        if is_apart and index is not None and not index.is_unique:
            warn(
                f"{self.name} and {other.name} were persisted separately, and their index repeats, "
                "so nothing shows that their rows match. After a merge, a shuffle or a sort they "
                f"may not. {_REMEDY}.",
                DataWarning,
            )
        follows, persisted = self.follows | other.follows, self.persisted or other.persisted
        name = self.name if self.index is not None or other.index is None else other.name
        return RowOrder(name, follows, index, is_lazy, persisted)

    def check(self, earlier: Fingerprint, name: str = "the rows fitted") -> None:
        """Refuse an order that may not be that of an earlier call."""
        if not self.is_lazy and self.is_like(earlier):
            return
        index = Fingerprint.of(None, self.index).index
        is_same = None if None in (index, earlier.index) else index == earlier.index
        self._require(name, frozenset(earlier.follows), is_same, ", for the fit as well")

    def is_like(self, earlier: Fingerprint) -> bool:
        return not self.follows.isdisjoint(earlier.follows)

    def noted_in(self, design: Design) -> Design:
        fingerprint = replace(design.fingerprint, follows=tuple(sorted(self.follows)))
        return replace(design, fingerprint=fingerprint)

    def _require(
        self, name: str, follows: frozenset[str], is_same_index: bool | None, then: str = ""
    ) -> None:
        if self.follows.isdisjoint(follows) and not (is_same_index and _labels_rows(self.index)):
            raise ValueError(
                f"The rows of {self.name} may not come in the order of {name}. After a merge, a "
                "shuffle or a sort, Dask can order the rows anew in each computation, and for each "
                f"array that is made from the table. {_REMEDY}{then}."
            )
        if is_same_index is False:
            raise ValueError(
                f"The index of {self.name} differs from that of {name}, so their rows may not "
                f"match. Put the columns in one table. {_REMEDY}{then}."
            )


def _labels_rows(index: Any) -> bool:
    """A merge numbers its rows from 0 in whatever order they come, which shows nothing."""
    return bool(index.is_unique and (any(index.names) or not index.is_monotonic_increasing))


def _is_pandas(value: object) -> bool:
    return isinstance(value, pd.Series | pd.DataFrame)


def index_of(value: Any) -> pd.Index | None:
    return value.index if _is_pandas(value) else None
