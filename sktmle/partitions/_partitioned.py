"""A Dask table, with the few things that are done to X. Rows go by position, as in memory."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from joblib import parallel_config
from scipy import sparse

from sktmle._typing import Array, Table
from sktmle.inputs import (
    append_columns,
    as_table,
    between,
    blanked,
    by_block,
    column_labels,
    column_names,
    get_column,
    take,
)
from sktmle.learners.engine import Task, delivered, import_on_workers, large_graphs_allowed

_CHECKED_ROWS = 128  # of each partition. A shuffle that runs again moves whole runs of rows
_REMEMBERED_ROWS = 1000  # several checks read the same few rows, and each pass reads the table
_FETCHES = 16  # of a pass's results, so that only about this share of them is ever held twice


@dataclass(frozen=True)
class Partitioned:
    """The partitions that have rows, and what a first pass learned of them."""

    parts: Sequence[Any]  # Dask's delayed values
    bounds: Array  # the position of each partition's first row, and then the number of rows
    checksums: Sequence[int]
    head: Table  # one row, which shows the columns
    dtypes: Mapping[Any, pd.CategoricalDtype]  # of the categories, with every partition's levels
    added: Sequence[Mapping[str, Array]] = ()
    taken: dict[bytes, Table] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.bounds[-1]), self.head.shape[1]

    def run(
        self, function: Callable[..., Any], calls: Mapping[int, Sequence[Any]]
    ) -> Iterator[Any]:
        """``function(partition, *arguments)``, with the arguments given by partition."""
        from dask import delayed

        task = delayed(Task(partial(_on_partition, function, self.dtypes)).__call__, traverse=False)
        tasks = []
        for k, arguments in calls.items():
            rows = slice(*self.bounds[k : k + 2])
            added = [{name: values[rows] for name, values in one.items()} for one in self.added]
            tasks.append(delayed(_call)(task, self.parts[k], self.checksums[k], added, *arguments))
        return map(delivered, computed(tasks))


def _call(task: Callable[..., Any], *arguments: Any) -> Any:
    """As an argument, a task and its fitted models stand in the graph once."""
    return task(*arguments)


def _on_partition(
    function: Callable[..., Any],
    dtypes: Mapping[Any, pd.CategoricalDtype],
    part: Table,
    expected: int,
    added: Sequence[Mapping[str, Array]],
    *arguments: Any,
) -> Any:
    if checksum(part) != expected:
        raise ValueError(
            "X has other rows, or has them in another order, each time that Dask computes it, as "
            "after a merge or a shuffle. They would not match T and Y. Persist the table, or write "
            "it to Parquet, and take X, T and Y from that."
        )
    part = as_table(with_categories(part, dtypes))
    for columns in added:
        part = append_columns(part, columns)
    return function(part, *arguments)


def checksum(part: Table) -> int:
    """A number that changes with a partition's length, or with some of its rows."""
    if not part.shape[0]:
        return 0
    rows = take(as_table(part), np.linspace(0, part.shape[0] - 1, _CHECKED_ROWS).astype(int))
    rows = pd.DataFrame(rows.toarray() if sparse.issparse(rows) else rows)
    try:
        hashes = pd.util.hash_pandas_object(rows, index=False)
    except (TypeError, NotImplementedError):  # cells that cannot be hashed
        hashes = pd.util.hash_pandas_object(rows.map(str), index=False)
    return hash((part.shape[0], *hashes.tolist()))


def with_categories(part: Table, dtypes: Mapping[Any, pd.CategoricalDtype]) -> Table:
    """The partition, with the same code for a level as every other partition has."""
    if not dtypes:
        return part
    part = part.copy(deep=False)
    for name, dtype in dtypes.items():
        # astype alone keeps the codes where only the order of the levels differs.
        part[name] = part[name].astype("category").cat.set_categories(dtype.categories)
    return part


def detached(columns: Any) -> Any:
    """A copy. Columns are often views, which would keep their whole partition in memory."""
    return columns.copy()


def concatenated(parts: Sequence[Any]) -> Any:
    """The rows of all these parts. An empty one has no say in the dtype."""
    parts = [part for part in parts if part.shape[0]] or parts[:1]
    if isinstance(parts[0], pd.DataFrame | pd.Series):
        return pd.concat(parts)
    if sparse.issparse(parts[0]):
        return sparse.vstack(parts, format="csr")
    return (np.ma if any(map(np.ma.isMaskedArray, parts)) else np).concatenate(parts)


@as_table.register
def _as_table(X: Partitioned) -> Table:
    return X


@column_names.register
def _column_names(X: Partitioned) -> list[Any] | None:
    return column_names(X.head)


@by_block.register(Partitioned)
def _by_block(
    X: Partitioned, function: Callable[..., Any], *vectors: Array | None
) -> Iterator[Any]:
    calls = {k: between(vectors, *X.bounds[k : k + 2]) for k in range(len(X.parts))}
    return X.run(function, calls)


@get_column.register(Partitioned)
def _get_column(X: Partitioned, position: int) -> pd.Series:
    return concatenated(list(by_block(X, partial(_one_column, position))))


def _one_column(position: int, part: Table) -> pd.Series:
    return detached(get_column(part, position))


@append_columns.register(Partitioned)
def _append_columns(X: Partitioned, columns: Mapping[str, Array]) -> Table:
    head = append_columns(X.head, {name: values[:1] for name, values in columns.items()})
    return replace(X, head=head, added=[*X.added, columns], taken={})


@blanked.register(Partitioned)
def _blanked(X: Partitioned, positions: list[int]) -> Table:
    names = [column_labels(X)[j] for j in positions]
    raise ValueError(f"The columns {names} of a large Dask table cannot be used here. Drop them.")


@take.register(Partitioned)
def _take(X: Partitioned, rows: Array) -> Table:
    """These rows, in memory."""
    if len(rows) > _REMEMBERED_ROWS:
        return _fetched(X, rows)
    if (key := rows.tobytes()) not in X.taken:
        X.taken[key] = _fetched(X, rows)
    return X.taken[key]


def _fetched(X: Partitioned, rows: Array) -> Table:
    distinct, places = np.unique(rows, return_inverse=True)
    by_part = np.split(distinct, distinct.searchsorted(X.bounds[1:-1]))
    calls = {k: [own - X.bounds[k]] for k, own in enumerate(by_part) if len(own)}
    table = concatenated(list(X.run(take, calls)))
    return table if np.array_equal(distinct, rows) else take(table, places)


def _client() -> Any:
    """The client that Dask would compute with, if any."""
    from dask.base import get_scheduler

    return getattr(get_scheduler(), "__self__", None)


def wait_for_scheduler() -> None:
    """Let the scheduler finish planning what it was last sent, such as a ``persist()``.

    It often runs in a thread of this process. On Python 3.11 two threads that plan Dask tables can
    deadlock, over the locks of ``cached_property``. It takes graphs in turn, so any task will do.
    """
    from dask import delayed

    if (client := _client()) is not None and not client.asynchronous:
        delayed(int)().compute()


def computed(tasks: Sequence[Any]) -> Iterator[Any]:
    """The results, in order. All tasks form one graph, so that they share any earlier work."""
    import dask

    if (client := _client()) is None:
        results = list(dask.compute(*tasks))[::-1]
        while results:
            yield results.pop()
        return
    import_on_workers(client)
    with large_graphs_allowed():
        started = dask.persist(*tasks)
    step = -(-len(started) // _FETCHES)
    for start in range(0, len(started), step):
        yield from dask.compute(*started[start : start + step])


def learners_on_cluster() -> AbstractContextManager[Any]:
    """Send the learners' fits to the cluster that holds the data, if there is one."""
    if (client := _client()) is None:
        return nullcontext()
    return parallel_config(backend="dask", client=client)
