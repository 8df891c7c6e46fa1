"""The presets' ensembles: boosting that stops when held-out rows stop improving, and bagging."""

from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

import numpy as np

from sktmle._typing import Array, Seed
from sktmle.learners.engine import (
    WHOLE_BESIDE_TREES,
    PresetLearner,
    Residuals,
    Split,
    draw_seed,
    in_chunks,
    sample_size,
    stratified_splits,
    subset,
    thinned,
    treatment_of,
)
from sktmle.learners.presets.splines import SparseSplines

_BAGS = 5
_MANY_ROWS = 40_000  # beyond which the bins get finer, and more trees are allowed
_FEWEST_FOR_TREES = 8000  # rows; with fewer, trees find only noise in what the splines leave


@dataclass(eq=False, repr=False)
class Boosting(PresetLearner):
    """LightGBM, with trees that grow with the number of rows unless ``leaves`` is given."""

    binary: bool = False
    _: KW_ONLY
    leaves: int | None = None
    learning_rate: float = 0.12
    max_trees: int = 300
    random_state: Seed = None

    def _fit(self, X: Array, y: Array, weight: Array, groups: Array | None) -> Residuals:
        return partial(self._residuals, X, y, *self._boost(X, y, weight, groups))

    def _boost(
        self, X: Array, y: Array, weight: Array, groups: Array | None, offset: Array | None = None
    ) -> Split:
        import lightgbm  # slow to import, and not every fit needs it

        seed = draw_seed(self.random_state)
        strata = y if self.binary else np.zeros(len(y))
        train, test = stratified_splits(strata, 6 if len(y) < 20_000 else 10, groups, seed)[0]
        train = train if len(train) else test
        growth = max(len(y) / _MANY_ROWS, 1) ** 0.3
        settings = {
            "objective": "binary" if self.binary else "regression",
            "learning_rate": self.learning_rate,
            "num_leaves": self.leaves or int(max(len(y) ** 0.3, 4)),
            "min_data_in_leaf": int(np.clip(np.sqrt(len(y)) / 2, 5, 100)),
            "lambda_l2": 2.0,
            "feature_fraction": 0.7 if X.shape[1] > 10 else 1.0,
            "max_bin": min(int(63 * growth**2), 255),
            "bin_construct_sample_cnt": int(4000 * growth**2),
            "force_col_wise": True,
            "deterministic": True,
            "num_threads": 1,
            "verbosity": -1,
            "seed": seed,
        }

        uneven = weight if np.any(weight != 1) else None  # LightGBM is faster with no weights

        def part(rows: Array) -> dict[str, Any]:
            vectors = {"label": y, "weight": uneven, "init_score": offset}
            return {name: subset(values, rows) for name, values in vectors.items()}

        fitting = lightgbm.Dataset(X[train], params=settings, **part(train))
        self.booster_ = lightgbm.train(
            settings,
            fitting,
            int(self.max_trees * growth),
            valid_sets=[fitting.create_valid(X[test], **part(test))],
            callbacks=[lightgbm.early_stopping(12, verbose=False)],
        )
        return train, test

    def _residuals(self, X: Array, y: Array, train: Array, test: Array) -> Array:
        residuals = y - self._score(X)
        fitted, held_out = (np.abs(residuals[rows]).mean() for rows in (train, test))
        residuals[train] *= max(held_out / fitted, 1) if fitted else 1
        return np.asarray(residuals)

    def _score(self, X: Array) -> Array:
        return np.asarray(self.booster_.predict(X, raw_score=True, num_threads=1))


@dataclass(eq=False, repr=False, kw_only=True)
class BoostedSplines(SparseSplines):
    """Splines, and with many rows, trees that correct them.

    The splines have a fixed size and need only a sample. The trees go on learning from every row.
    """

    takes_all_rows = True

    random_state: Seed = None

    def _fit(self, X: Array, y: Array, weight: Array, groups: Array | None) -> None:
        settings = self.get_params()
        seed, arms = draw_seed(settings.pop("random_state")), treatment_of(X, self.pooled)
        rows, kept = thinned(y, arms, weight, sample_size(len(y), WHOLE_BESIDE_TREES), seed)
        self.splines_, self.trees_ = SparseSplines(**settings).fit(X[rows], y[rows], kept), None
        if len(y) >= _FEWEST_FOR_TREES:
            X = np.hstack([X, in_chunks(self.splines_.features, X)])
            self.trees_ = Boosting(self.binary, random_state=seed)
            self.trees_._boost(X, y, weight, groups, offset=X[:, -1])

    def _score(self, X: Array) -> Array:
        features = self.splines_.features(X)
        correction = 0 if self.trees_ is None else self.trees_._score(np.hstack([X, features]))
        return np.asarray(features[:, -1] + correction)


@dataclass(eq=False, repr=False, kw_only=True)
class BaggedSplines(SparseSplines):
    """The mean of several searches, each without a part of the rows. One search is unsteady."""

    random_state: Seed = None

    def _fit(self, X: Array, y: Array, weight: Array, groups: Array | None) -> Residuals:
        settings, residuals, self.splines_ = self.get_params(), np.empty(len(y)), []
        strata, seed = y * self.binary, draw_seed(settings.pop("random_state"))
        for train, test in stratified_splits(strata, _BAGS, groups, seed):
            train = train if len(train) else test  # a single row or cluster
            self.splines_.append(SparseSplines(**settings).fit(X[train], y[train], weight[train]))
            residuals[test] = y[test] - self.splines_[-1].predict(X[test])
        return lambda: residuals

    def _score(self, X: Array) -> Array:
        return np.asarray(np.mean([m._centre + m._scale * m._score(X) for m in self.splines_], 0))
