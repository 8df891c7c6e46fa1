"""Passes over Dask arguments: the first, which outlines X, and those that predict its rows."""

import sys
from collections.abc import Callable, Mapping, Sequence, Sized
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from typing import Any

import numpy as np
import pandas as pd

from sktmle._typing import Array, Table, Vector
from sktmle.inputs import MAX_LEVELS, Design, as_table, column_labels, take
from sktmle.learners.engine import Task, delivered
from sktmle.partitions._order import RowOrder, index_of, shuffles
from sktmle.partitions._partitioned import (
    Partitioned,
    checksum,
    computed,
    concatenated,
    detached,
    wait_for_scheduler,
    with_categories,
)


def is_dask(value: object) -> bool:
    """Is it a Dask frame, series or array? Dask is never imported to find out."""
    dask = sys.modules.get("dask")
    return dask is not None and dask.is_dask_collection(value) and hasattr(type(value), "shape")


def read_dask(X: Table, **vectors: Vector) -> tuple[Table, list[Vector], RowOrder]:
    """X as ``Partitioned``, the vectors in memory, and the one order of all their rows.

    What is not Dask's is left as it is.
    """
    given = {"X": X}
    for name, value in vectors.items():
        _each(value, name, given.setdefault)
    parts = {name: partitions_of(value) for name, value in given.items() if is_dask(value)}
    indexes, is_sorted = {}, {}
    if parts:
        from dask import delayed

        read = dict.fromkeys(parts, delayed(detached)) | {"X": delayed(_Outline.of)}
        ties = {name: _ties(given[name], own) for name, own in parts.items()}
        tasks = [read[name](part) for name, own in parts.items() for part in own]
        results = computed([*tasks, *chain(*ties.values())])
        for name, own in parts.items():
            pieces = list(islice(results, len(own)))
            if name == "X":
                given[name], indexes[name] = _partitioned(own, pieces)
            else:
                given[name] = concatenated(pieces)
        is_sorted = {name: not sum(islice(results, len(own))) for name, own in ties.items() if own}
    orders = [
        RowOrder.of(
            name,
            parts.get(name, ()),
            indexes.get(name, index_of(value)),
            is_sorted.get(name, False),
        )
        for name, value in given.items()
        if name in parts or (isinstance(value, Sized) and not isinstance(value, str))
    ]
    found = [_each(value, name, given.get) for name, value in vectors.items()]
    return given["X"], found, RowOrder.shared(orders)


def _ties(table: Any, parts: Sequence[Any]) -> list[Any]:
    """If the table's last shuffle is a sort, tasks that count the ties in each partition."""
    steps = table.expr.walk() if hasattr(type(table), "expr") else ()
    if (sort := next((s for s in steps if type(s).__name__ == "SortValues"), None)) is None:
        return []
    keys = partitions_of(sys.modules["dask.dataframe"].DataFrame(sort)[list(sort.by)])
    return [part.duplicated().sum() for part in keys] if shuffles(keys) == shuffles(parts) else []


def _each(value: Vector, name: str, function: Callable[[str, Vector], Vector]) -> Vector:
    """The function of an argument, or of each member of one that has a vector for each level."""
    if isinstance(value, Mapping):
        return {key: function(f"{name}[{key!r}]", part) for key, part in value.items()}
    if isinstance(value, list | tuple) and any(map(is_dask, value[:MAX_LEVELS])):
        return [function(f"{name}[{k}]", part) for k, part in enumerate(value)]
    return function(name, value)


def in_memory(values: Table, name: str, design: Design) -> Table:
    """Values for the rows that were fitted. A few columns take no more room than a fit does."""
    _, (values,), order = read_dask(None, **{name: values})
    if order.name:  # or else it has no rows, which its reader will say
        order.check(design.fingerprint)
    return values


def partitions_of(collection: Any) -> list[Any]:
    """Optimised apart, X and T would each repeat any shuffle, and could end in different orders."""
    wait_for_scheduler()
    if hasattr(type(collection), "rechunk") and collection.ndim > 1:
        collection = collection.rechunk(dict.fromkeys(range(1, collection.ndim), -1))
    parts = collection.to_delayed(optimize_graph=False)
    return parts if isinstance(parts, list) else list(np.ravel(parts))


@dataclass(frozen=True)
class _Outline:
    """What the client needs to know of a partition."""

    n_rows: int
    checksum: int
    head: Table
    index: pd.Index | None
    categories: dict[Any, pd.Index]

    @classmethod
    def of(cls, part: Table) -> "_Outline":
        head = take(as_table(part), np.arange(1)) if part.shape[0] else part
        return cls(part.shape[0], checksum(part), head, index_of(part), categories_of(part))


def categories_of(part: Table) -> dict[Any, pd.Index]:
    dtypes = part.dtypes.items() if isinstance(part, pd.DataFrame) and len(part) else ()
    return {name: d.categories for name, d in dtypes if isinstance(d, pd.CategoricalDtype)}


def shared_categories(by_part: Sequence[Mapping[Any, pd.Index]]) -> dict[Any, pd.CategoricalDtype]:
    """All levels of each category whose levels differ between partitions, sorted if possible."""
    shared = {}
    for name in dict.fromkeys(name for part in by_part for name in part):
        first, *others = (part[name] for part in by_part if name in part)
        if not all(first.equals(other) for other in others):
            levels = first.append(others).unique()
            with suppress(TypeError):
                levels = levels.sort_values()
            shared[name] = pd.CategoricalDtype(levels)
    return shared


def _partitioned(
    parts: Sequence[Any], outlines: Sequence[_Outline]
) -> tuple[Partitioned, pd.Index | None]:
    """The table and its index."""
    kept = [k for k, outline in enumerate(outlines) if outline.n_rows]
    head = as_table(outlines[(kept or [0])[0]].head)  # this refuses a table with no rows
    outlines = [outlines[k] for k in kept]
    if odd := [o.head for o in outlines if column_labels(o.head) != column_labels(head)]:
        raise ValueError(
            f"The partitions of X differ in their columns: one has {column_labels(head)}, and "
            f"another {column_labels(odd[0])}. Select the columns in one order."
        )
    table = Partitioned(
        [parts[k] for k in kept],
        np.cumsum([0] + [outline.n_rows for outline in outlines]),
        [outline.checksum for outline in outlines],
        head,
        shared_categories([outline.categories for outline in outlines]),
    )
    first, *others = (outline.index for outline in outlines)
    return table, None if first is None else first.append(others)


def example_row(X: Table) -> Table:
    """A row with the columns of X, for checking those without computing anything."""
    if hasattr(X, "columns"):
        return pd.DataFrame(0, [0], X.columns)
    return np.zeros((1, *X.shape[1:]))


def predict_by_partition(X: Table, predict: Callable[[Table], Array], width: int) -> Any:
    """A lazy Dask array, with a chunk for each partition. A ``width`` of 1 gives a vector."""
    import dask.array
    from dask import delayed

    parts, tail = partitions_of(X), (width,) * (width > 1)
    is_array, dtypes = isinstance(X, dask.array.Array), {}
    if not (is_array or all(X[name].cat.known for name in X.select_dtypes("category").columns)):
        dtypes = shared_categories(list(computed([delayed(categories_of)(part) for part in parts])))
    task = delayed(Task(partial(_predicted, predict, dtypes, tail)).__call__, traverse=False)
    sizes = X.chunks[0] if is_array else [np.nan] * len(parts)
    chunks = [
        dask.array.from_delayed(delayed(_warned)(task, part), (size, *tail), float)
        for part, size in zip(parts, sizes, strict=True)
    ]
    found = dask.array.concatenate(chunks)
    return found if is_array else _assignable(found, X.copy(), task, slice(None))


def _assignable(array: Any, X: Table, task: Any, column: Any) -> Any:
    """The same array, made fit for ``table["p"] = array``. It is this column of the predictions.

    Dask replans a table's partitions and shuffles but not those of an array, so it cannot join the
    two. It calls a new column that is callable, though, and this one then answers with a series.
    """
    import dask.array
    import dask.dataframe

    class Predictions(dask.array.Array):
        def __getitem__(self, key: Any) -> Any:
            found = super().__getitem__(key)
            match key:
                case (slice(start=None, stop=None, step=None), int(k)) if self.name == array.name:
                    return _assignable(found, X, task, (slice(None), k))
            return found

        def __call__(self, table: Table) -> Vector:
            if not is_dask(table):  # pandas calls it too
                return self.compute()
            if self.ndim > 1:
                raise ValueError("There is a column for each level. Assign one, such as [:, 0].")
            if self.name != array.name:  # it has been edited in place
                return dask.dataframe.from_dask_array(self, index=table.index)
            if len({(t.npartitions, shuffles(partitions_of(t))) for t in (table, X)}) > 1:
                raise ValueError(
                    "These predictions are for a table with other partitions, or with another "
                    "merge, groupby or sort. Predict from the columns of the table that gets them."
                )
            options = {"meta": (None, float), "align_dataframes": False}
            return table[list(table.columns[:1])].map_partitions(
                _column, X, task, column, **options
            )

    return Predictions(array.dask, array.name, array.chunks, array.dtype)


def _column(
    rows: pd.DataFrame, part: Table, task: Callable[[Table], Any], column: Any
) -> pd.Series:
    return pd.Series(_warned(task, part)[column], rows.index)


def _predicted(
    predict: Callable[[Table], Array],
    dtypes: Mapping[Any, pd.CategoricalDtype],
    tail: tuple[int, ...],
    part: Table,
) -> Array:
    return (
        predict(as_table(with_categories(part, dtypes))) if part.shape[0] else np.empty((0, *tail))
    )


def _warned(task: Callable[[Table], Any], part: Table) -> Array:
    return np.asarray(delivered(task(part)))
