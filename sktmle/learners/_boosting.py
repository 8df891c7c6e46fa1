"""Gradient boosting that stops when held-out rows stop improving."""

from typing import Any

import numpy as np

from sktmle._typing import Array
from sktmle.learners._fitting import draw_seed
from sktmle.learners._preset_base import PresetLearner
from sktmle.learners._splits import stratified_splits


class Boosting(PresetLearner):
    """LightGBM, with trees that grow with the number of rows unless ``leaves`` is given."""

    def __init__(
        self,
        binary: bool = False,
        *,
        leaves: int | None = None,
        learning_rate: float = 0.12,
        max_trees: int = 300,
        random_state: Any = None,
    ) -> None:
        self.binary = binary
        self.leaves = leaves
        self.learning_rate = learning_rate
        self.max_trees = max_trees
        self.random_state = random_state

    def _fit(self, X: Array, y: Array, weight: Array, groups: Array | None) -> Array:
        import lightgbm  # slow to import, and not every fit needs it

        seed = draw_seed(self.random_state)
        strata = y if self.binary else np.zeros(len(y))
        train, test = stratified_splits(strata, 6 if len(y) < 20_000 else 10, groups, seed)[0]
        train = train if len(train) else test
        settings = {
            "objective": "binary" if self.binary else "regression",
            "learning_rate": self.learning_rate,
            "num_leaves": self.leaves or int(np.clip(len(y) ** 0.3, 4, 24)),
            "min_data_in_leaf": int(np.clip(np.sqrt(len(y)) / 2, 5, 100)),
            "lambda_l2": 2.0,
            "feature_fraction": 0.7 if X.shape[1] > 10 else 1.0,
            "max_bin": 63,
            "bin_construct_sample_cnt": 4000,
            "force_col_wise": True,
            "deterministic": True,
            "num_threads": 1,
            "verbosity": -1,
            "seed": seed,
        }
        fitting = lightgbm.Dataset(X[train], y[train], weight=weight[train], params=settings)
        self.booster_ = lightgbm.train(
            settings,
            fitting,
            self.max_trees,
            valid_sets=[fitting.create_valid(X[test], y[test], weight=weight[test])],
            callbacks=[lightgbm.early_stopping(12, verbose=False)],
        )
        if self.binary:
            return y
        residuals = y - self._score(X)
        fitted, held_out = (np.abs(residuals[rows]).mean() for rows in (train, test))
        residuals[train] *= max(held_out / fitted, 1) if fitted else 1
        return np.asarray(residuals)

    def _score(self, X: Array) -> Array:
        return np.asarray(self.booster_.predict(X, raw_score=True, num_threads=1))
