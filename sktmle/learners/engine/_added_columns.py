"""Keeps the columns that we add to X, such as a hazard's bin, through a user's Pipeline."""

from collections.abc import Iterable
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import BaseEstimator, clone
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import get_routing_for_object

from sktmle._typing import Array, Learner, Table
from sktmle.inputs import (
    append_columns,
    as_dense,
    column_names,
    first_columns,
    get_column,
    take,
    with_names,
)
from sktmle.learners.engine._fitting import fit_transform
from sktmle.learners.engine._parts import (
    children,
    grid_entries,
    is_model,
    is_ours,
    last_step,
    own_parameters,
    parts,
    replace_children,
)

_PROBE_ROWS = 20  # besides each added column's extremes, which alone would nearly always do


def with_treatment(X: Table, treatment: Array | int, count: int) -> Table:
    """X with ``count`` more columns, which indicate each level of the treatment but the first."""
    names = ["T"] if count == 1 else [f"T{level + 1}" for level in range(count)]
    codes = np.broadcast_to(treatment, X.shape[0])
    columns = {name: 1.0 * (codes == level) for level, name in enumerate(names, start=1)}
    return append_columns(X, columns) if count else X


def treatment_of(X: Array, count: int) -> Array:
    """The levels that ``with_treatment`` put in the last columns."""
    return np.asarray(X[:, X.shape[1] - count :] @ np.arange(1, count + 1), dtype=int)


def keeping_last_columns(learner: Learner, count: int) -> Learner:
    """A copy whose Pipelines cannot select away the last columns, which we add to X."""
    return _keeping(clone(learner, safe=False), count)


def keeping_through(transformer: Learner, count: int, models: Iterable[Learner]) -> Learner:
    """A transformer that cannot lose the last columns on the way to these models."""
    if isinstance(transformer, _KeepLastColumns):  # others were added before these
        transformer, count = transformer.transformer, transformer.count + count
    stay_last = any(_transforms_x(part) for model in models for part in parts(model))
    return _KeepLastColumns(transformer, count, stay_last)


def _transforms_x(part: Any) -> bool:
    return isinstance(part, Pipeline) or own_parameters(part).get("preprocessor") is not None


def _keeping(part: Any, count: int) -> Any:
    if isinstance(part, Pipeline):
        name, final = part.steps[-1]
        steps = [*part.steps[:-1], (name, _keeping(final, count))]
        return _KeepingPipeline(steps, count + getattr(part, "n_added", 0))
    # The last stage of scikit-learn's stacking sees predictions, and not X.
    replace_children(part, lambda p: _keeping(p, count) if is_model(p) else p, ["final_estimator"])
    if is_ours(part) and (preprocessor := own_parameters(part).get("preprocessor")) is not None:
        part.preprocessor = keeping_through(preprocessor, count, filter(is_model, children(part)))
    for grid, key in grid_entries(part):
        if key.split("__")[-1] == "preprocessor":
            models = list(filter(is_model, children(part)))
            grid[key] = [p if p is None else keeping_through(p, count, models) for p in grid[key]]
    return part


class _KeepingPipeline(Pipeline):
    """It keeps the user's steps until it is fitted, so that a search can set any of them."""

    steps: list[tuple[str, Any]]

    def __init__(
        self,
        steps: list[tuple[str, Any]],
        n_added: int = 0,
        memory: Any = None,
        verbose: bool = False,
    ) -> None:
        super().__init__(steps, memory=memory, verbose=verbose)
        self.n_added = n_added

    def fit(self, X: Table, y: Array | None = None, **params: Any) -> Self:
        transformers, final = _split(self.steps)
        if transformers and self.steps[0][0] != "_head":
            steps = [(f"step{k}", step) for k, step in enumerate([*transformers, "passthrough"])]
            head = keeping_through(Pipeline(steps), self.n_added, [last_step(final[1])])
            self.steps = [("_head", head), final]
        super().fit(X, y, **params)
        return self


def _split(steps: list[tuple[str, Any]]) -> tuple[list[Any], tuple[str, Learner]]:
    """The transformers of Pipelines that end in one another, and the last step without them."""
    transformers, (name, final) = [step for _, step in steps[:-1]], steps[-1]
    if not isinstance(final, Pipeline):
        return transformers, (name, final)
    later, model = _split(final.steps)
    return transformers + later, (name, Pipeline([model]))


class _KeepLastColumns(BaseEstimator):
    """Apply a transformer, and put back each of the last columns that its output ignores.

    If later steps select too, they must ``stay_last``, so that those know where to find them.
    """

    stay_last = False

    def __init__(self, transformer: Learner, count: int, stay_last: bool = False) -> None:
        self.transformer = transformer
        self.count = count
        self.stay_last = stay_last

    def fit(self, X: Table, y: Array | None = None, **metadata: Any) -> Self:
        self.fit_transform(X, y, **metadata)
        return self

    def fit_transform(self, X: Table, y: Array | None = None, **metadata: Any) -> Table:
        self.transformer_ = clone(self.transformer)
        output = fit_transform(self.transformer_, X, y, **metadata)
        if self.stay_last:
            self.dropped_ = np.array(not self._ends_with_them(output, X))
        else:
            extremes = [f(v) for v in self._last(X).values() for f in (np.argmin, np.argmax)]
            rows = np.r_[extremes, np.linspace(0, X.shape[0] - 1, _PROBE_ROWS).astype(int)]
            self.dropped_ = self._ignored(take(X, rows))
        return self._restored(output, X)

    def transform(self, X: Table) -> Table:
        return self._restored(self.transformer_.transform(X), X)

    def set_params(self, **params: Any) -> Self:
        """A search's grid names the transformer's own parameters."""
        own = {k: params.pop(k) for k in list(params) if k.split("__")[0] in vars(self)}
        if params:
            self.transformer.set_params(**params)
        super().set_params(**own)
        return self

    def get_metadata_routing(self) -> Any:
        return get_routing_for_object(self.transformer)

    def _ignored(self, probe: Table) -> Array:
        """For each of the last columns, is the output the same when its values change places?"""
        added, names = self._last(probe), column_names(probe)

        def output(columns: dict[str, Array]) -> pd.DataFrame:
            table = append_columns(first_columns(probe, probe.shape[1] - self.count), columns)
            table = self.transformer_.transform(with_names(table, names) if names else table)
            return pd.DataFrame(table.toarray() if sparse.issparse(table) else np.asarray(table))

        before = output(added)
        return np.array([before.equals(output(added | {k: np.roll(added[k], 1)})) for k in added])

    def _ends_with_them(self, output: Table, X: Table) -> bool:
        """Are the output's last columns those of X, perhaps in another unit?"""
        if output.shape[1] < self.count:
            return False
        try:
            pairs = zip(self._last(X).values(), self._last(output).values(), strict=True)
        except (TypeError, ValueError):  # they are not numbers
            return False
        return all(np.allclose(_on_unit_range(a), _on_unit_range(b), atol=1e-6) for a, b in pairs)

    def _restored(self, output: Table, X: Table) -> Table:
        columns = zip(
            self._last(X).items(), np.broadcast_to(self.dropped_, self.count), strict=True
        )
        return append_columns(output, dict(column for column, dropped in columns if dropped))

    def _last(self, X: Table) -> dict[str, Array]:
        positions = range(X.shape[1] - self.count, X.shape[1])
        return {f"added_{j}": as_dense(get_column(X, j)) for j in positions}


def _on_unit_range(values: Array) -> Array:
    return np.asarray((values - values.min()) / (np.ptp(values) or 1.0))
