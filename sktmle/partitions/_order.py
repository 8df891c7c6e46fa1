"""Whether the rows of several arguments are known to come in one order.

Dask keeps the order in which rows are stored until a shuffle, as most merges, groupings and sorts
are. The order then depends on the plan, which Dask draws up anew for each ``.values`` and
``compute``, and often on timing too. So arguments line up if they went through the very same
shuffles, in one computation; or if they have one index that tells the rows apart; or if their table
ends in a sort without ties.
"""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sktmle.exceptions import DataWarning, warn
from sktmle.inputs import Design, Fingerprint

# Dask marks a shuffle only by the names of its tasks, and the tests hold it to these. They are
# inner steps, as the name of a last step lives on in a persisted table.
_REPEATABLE = re.compile("group-.*shuffle|inter-broadcastjoin")
_TIMED = re.compile("shuffle-transfer|hash-join-transfer|diskshuffle")
_DISK_STORE = "zpartd"  # without it, a "diskshuffle" is over and done
_RESULTS = pd.Series, pd.DataFrame, np.ndarray
_SORTED = "sorted"  # stands for any shuffles that end in the only order possible

_REMEDY = (
    "Call table = table.persist() once, after the last merge, groupby or sort, or write the table "
    "to Parquet and read it back. Take every argument from that table"
)


def shuffles(parts: Sequence[Any]) -> str:
    """The names of the shuffles that these partitions have yet to go through."""
    tasks = dict(_unfused(parts[0].dask))
    names = {key[0] for key in tasks}
    if not any(name.startswith(_DISK_STORE) for name in names):
        names = {name for name in names if "diskshuffle" not in name}
    found = {name for name in names if _REPEATABLE.search(name) or _TIMED.search(name)}
    # A groupby ends in one partition. Beside several, it only serves to look values up.
    may_be_grouped = len(parts) == 1 or any("repartition" in name for name in names)
    for (name, *place), task in tasks.items():
        if _function(task) == "merge_chunk":
            # The rows follow one side. If that is not the large one, they come partition-wise.
            if task.args[task.kwargs.get("how") == "right"].key[1:] != tuple(place):
                found.add(name)
        elif may_be_grouped and "-tree-" in name and "_groupby" in repr(task):
            found.add(name)
    return " ".join(sorted(found))


def _unfused(graph: Mapping[Any, Any]) -> Iterator[tuple[tuple[Any, ...], Any]]:
    """The tasks, and those that an optimised one holds, each with a tuple for its key."""
    for key, task in graph.items():
        yield (str(key[0]), *key[1:]) if isinstance(key, tuple) else (str(key),), task
        if _function(task) == "_execute_subgraph":
            yield from _unfused(task.args[0])


def _function(task: Any) -> str:
    return getattr(getattr(task, "func", None), "__name__", "")


@dataclass(frozen=True)
class RowOrder:
    """What is known of the order of some rows."""

    name: str
    follows: frozenset[str]  # the ``shuffles`` that give this order. "" is the order as stored
    index: pd.Index | None
    is_lazy: bool = False
    persisted: frozenset[Any] = frozenset()  # the keys of the finished results that it reads

    @classmethod
    def of(
        cls, name: str, parts: Sequence[Any], index: pd.Index | None, is_sorted: bool = False
    ) -> "RowOrder":
        """An argument in memory has no ``parts``. One that ``is_sorted`` has no ties."""
        if not parts:
            return cls(name, frozenset([""]), index)
        follows, tasks = {shuffles(parts)}, parts[0].dask.items()
        if any(follows) and (is_sorted or _is_sorted(index)):
            follows.add(_SORTED)
        done = (k for k, v in tasks if hasattr(v, "result") or isinstance(v, _RESULTS))
        if index is None:  # an array counts only if it was made from a table
            done = (key for key in done if "values-" in str(key))
        return cls(name, frozenset(follows), index, True, frozenset(done))

    @classmethod
    def shared(cls, orders: Sequence["RowOrder"]) -> "RowOrder":
        """The one order of arguments that were computed together, as later calls may rely on it."""
        found, *others = orders or [cls.of("", [], None)]
        for other in others:
            found = found._joined(other)
        return replace(found, follows=frozenset(s for s in found.follows if not _TIMED.search(s)))

    def _joined(self, other: "RowOrder") -> "RowOrder":
        own, given = self.index, other.index
        index = own if given is None else given
        is_lazy, is_same = self.is_lazy or other.is_lazy, None
        # Unequal lengths have a plainer error to come.
        if is_lazy and own is not None and given is not None and len(own) == len(given):
            is_same = bool(given.equals(own))
        other._require(self.name, self.follows, is_same)
        is_apart = self.persisted and other.persisted and not self.persisted & other.persisted
        # One partition, as a groupby leaves, numbers its rows without repeats in any order.
        is_whole = len(self.persisted) == 1
        if is_apart and (
            index is None or not (_labels_rows(index) if is_whole else index.is_unique)
        ):
            warn(
                f"{self.name} and {other.name} were persisted separately, and no index shows that "
                "their rows match. After a merge, a groupby or a sort they may not. "
                f"{_REMEDY}.",
                DataWarning,
            )
        follows, persisted = self.follows | other.follows, self.persisted or other.persisted
        name = self.name if own is not None or given is None else other.name
        return RowOrder(name, follows, index, is_lazy, persisted)

    def check(self, earlier: Fingerprint, name: str = "the rows fitted") -> None:
        """Refuse an order that may not be that of an earlier call."""
        if not self.is_lazy and self.is_like(earlier):
            return
        index = Fingerprint.of(None, self.index).index
        is_same = None if None in (index, earlier.index) else index == earlier.index
        self._require(name, frozenset(earlier.follows), is_same, ", for the fit as well")

    def is_like(self, earlier: Fingerprint) -> bool:
        return self._agrees(earlier.follows)

    def _agrees(self, follows: Collection[str]) -> bool:
        return _SORTED in {*self.follows, *follows} or not self.follows.isdisjoint(follows)

    def noted_in(self, design: Design) -> Design:
        fingerprint = replace(design.fingerprint, follows=tuple(sorted(self.follows)))
        return replace(design, fingerprint=fingerprint)

    def _require(
        self, name: str, follows: frozenset[str], is_same_index: bool | None, then: str = ""
    ) -> None:
        if not (self._agrees(follows) or (is_same_index and _labels_rows(self.index))):
            raise ValueError(
                f"The rows of {self.name} may not come in the order of {name}. After a merge, a "
                "groupby or a sort, Dask can order the rows anew in each computation, and for each "
                f"array that is made from the table. {_REMEDY}{then}."
            )
        if is_same_index is False:
            raise ValueError(
                f"The index of {self.name} differs from that of {name}, so their rows may not "
                f"match. Put the columns in one table. {_REMEDY}{then}."
            )


def _is_sorted(index: Any) -> bool:
    """As ``set_index`` leaves it, if it has no ties."""
    return index is not None and _labels_rows(index) and index.is_monotonic_increasing


def _labels_rows(index: Any) -> bool:
    """A merge numbers its rows from 0 in whatever order they come, which shows nothing."""
    return bool(index.is_unique and (any(index.names) or not index.is_monotonic_increasing))


def index_of(value: Any) -> pd.Index | None:
    return value.index if isinstance(value, pd.Series | pd.DataFrame) else None
