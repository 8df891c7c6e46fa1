"""Passes over Dask arguments: the first, which outlines X, and those that predict its rows."""

import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice, pairwise
from typing import Any

import numpy as np
import pandas as pd

from sktmle._typing import Array, Table, Vector
from sktmle.inputs import as_table, column_labels, take
from sktmle.learners.engine import Task, delivered
from sktmle.partitions._partitioned import (
    Partitioned,
    checksum,
    computed,
    concatenated,
    detached,
    with_categories,
)


def is_dask(value: object) -> bool:
    """Is it a Dask frame, series or array? Dask is never imported to find out."""
    dask = sys.modules.get("dask")
    return dask is not None and dask.is_dask_collection(value) and hasattr(type(value), "shape")


def read_dask(X: Table, **vectors: Vector) -> tuple[Table, list[Vector]]:
    """X as ``Partitioned`` and the vectors in memory. What is not Dask's is left as it is."""
    wanted = _dask_vectors(vectors)
    if not (wanted or is_dask(X)):
        return X, list(vectors.values())
    from dask import delayed

    tasks = {name: list(map(delayed(detached), partitions_of(v))) for name, v in wanted.items()}
    parts = partitions_of(X) if is_dask(X) else []
    outlining = [delayed(_Outline.of)(part) for part in parts]
    results = computed([*outlining, *(task for own in tasks.values() for task in own)])
    outlines = list(islice(results, len(parts)))
    found = {name: concatenated(list(islice(results, len(own)))) for name, own in tasks.items()}
    vectors = {
        name: {key: found.get((name, key), part) for key, part in value.items()}
        if isinstance(value, Mapping)
        else found.get((name,), value)
        for name, value in vectors.items()
    }
    if parts:
        X = _partitioned(parts, outlines)
        _check_aligned([outline.index for outline in outlines if outline.n_rows], vectors)
    return X, list(vectors.values())


def in_memory(values: Table) -> Table:
    """A few columns of a Dask table take no more room than a fit does."""
    return read_dask(None, values=values)[1][0]


def _dask_vectors(vectors: Mapping[str, Vector]) -> dict[tuple[Any, ...], Vector]:
    """By name, and for a dict of vectors by key too."""
    flat: dict[tuple[Any, ...], Vector] = {(name,): value for name, value in vectors.items()}
    for name, value in vectors.items():
        if isinstance(value, Mapping):
            flat |= {(name, key): part for key, part in value.items()}
    return {path: value for path, value in flat.items() if is_dask(value)}


def partitions_of(collection: Any) -> list[Any]:
    """Optimised apart, X and T would each repeat any shuffle, and could end in different orders."""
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
        index = part.index if isinstance(part, pd.DataFrame) else None
        return cls(part.shape[0], checksum(part), head, index, categories_of(part))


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


def _partitioned(parts: Sequence[Any], outlines: Sequence[_Outline]) -> Partitioned:
    kept = [k for k, outline in enumerate(outlines) if outline.n_rows]
    head = as_table(outlines[(kept or [0])[0]].head)  # this refuses a table with no rows
    outlines = [outlines[k] for k in kept]
    if odd := [o.head for o in outlines if column_labels(o.head) != column_labels(head)]:
        raise ValueError(
            f"The partitions of X differ in their columns: one has {column_labels(head)}, and "
            f"another {column_labels(odd[0])}. Select the columns in one order."
        )
    return Partitioned(
        [parts[k] for k in kept],
        np.cumsum([0] + [outline.n_rows for outline in outlines]),
        [outline.checksum for outline in outlines],
        head,
        shared_categories([outline.categories for outline in outlines]),
    )


def _check_aligned(indexes: Sequence[Any], vectors: Mapping[str, Vector]) -> None:
    """The index of each partition of X must be that of the same rows of every vector."""
    bounds = np.cumsum([0] + [len(index) for index in indexes if index is not None])
    for name, value in vectors.items():
        for vector in value.values() if isinstance(value, Mapping) else [value]:
            if not isinstance(vector, pd.Series | pd.DataFrame) or len(vector) != bounds[-1]:
                continue
            pieces = zip(indexes, pairwise(bounds), strict=False)
            if not all(index.equals(vector.index[start:stop]) for index, (start, stop) in pieces):
                raise ValueError(
                    f"The index of {name} differs from that of X, so their rows may not match. "
                    f"Take both from one table, or pass {name}.values to go by position."
                )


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
    return dask.array.concatenate(chunks)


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
