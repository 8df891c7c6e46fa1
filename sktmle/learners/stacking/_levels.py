"""Categories with too many levels for a column each: a level becomes its effect on the target."""

from collections.abc import Iterable
from typing import Self

import numpy as np
import pandas as pd
from scipy.stats import norm, rankdata
from sklearn.base import BaseEstimator, clone
from sklearn.linear_model import Ridge

from sktmle._typing import Array, Seed
from sktmle.learners.engine import draw_seed, stratified_splits

_FOLDS = 10  # a row's own level is then judged on nine tenths of the others
_ROUNDS = 4  # of fitting each category to what the others leave
_SLOPE_ROWS = 50_000  # enough for the other columns' slopes, and quick on a long table


class LevelEffects(BaseEstimator):
    """Replace the level codes in these ``columns`` by their random effects in a linear model.

    A level's plain mean of y would also hold the noise of the other columns, the treatment among
    them. A training row gets the effect as estimated from other rows, as a new row would.
    ``on_scores`` takes y on the scale of its normal scores. Unknown levels have the code -1.
    """

    def __init__(
        self, columns: tuple[int, ...], on_scores: bool = False, random_state: Seed = None
    ) -> None:
        self.columns = columns
        self.on_scores = on_scores
        self.random_state = random_state

    def fit(self, X: Array, y: Array) -> Self:
        self.fit_transform(X, y)
        return self

    def fit_transform(self, X: Array, y: Array) -> Array:
        y = norm.ppf(rankdata(y) / (len(y) + 1)) if self.on_scores else np.asarray(y, dtype=float)
        y, seed = (y - y.mean()) / (y.std() or 1.0), draw_seed(self.random_state)
        codes = X[:, self.columns].T.astype(int) + 1
        residual = y - _linear_part(np.delete(X, self.columns, axis=1), y, codes, seed)
        residual, fitted = residual - residual.mean(), np.zeros(codes.shape)
        for j in np.tile(np.arange(len(codes)), _ROUNDS if len(codes) > 1 else 1):
            partial = residual - fitted.sum(axis=0) + fitted[j]
            fitted[j] = _random_effects(codes[j], partial, codes[j].max() + 1)[codes[j]]
        self.effects_, encoded = [], np.array(X)
        for column, levels, own in zip(self.columns, codes, fitted, strict=True):
            partial, size = residual - fitted.sum(axis=0) + own, levels.max() + 1
            self.effects_.append(_random_effects(levels, partial, size))
            for train, test in stratified_splits(levels, _FOLDS, None, seed):
                effects = _random_effects(levels[train], partial[train], size)
                encoded[test, column] = effects[levels[test]]
        return encoded

    def transform(self, X: Array) -> Array:
        encoded = np.array(X)
        for column, effects in zip(self.columns, self.effects_, strict=True):
            levels = X[:, column].astype(int) + 1
            encoded[:, column] = np.append(effects, 0)[np.minimum(levels, len(effects))]
        return encoded


class ClassLevelEffects(BaseEstimator):
    """For three or more classes, which have no order: each level's effect on each class."""

    def __init__(self, effects: LevelEffects) -> None:
        self.effects = effects

    def fit(self, X: Array, y: Array) -> Self:
        self.fit_transform(X, y)
        return self

    def fit_transform(self, X: Array, y: Array) -> Array:
        self.by_class_ = {label: clone(self.effects) for label in np.unique(y)}
        return self._joined(X, (e.fit_transform(X, y == k) for k, e in self.by_class_.items()))

    def transform(self, X: Array) -> Array:
        return self._joined(X, (effects.transform(X) for effects in self.by_class_.values()))

    def _joined(self, X: Array, tables: Iterable[Array]) -> Array:
        codes = self.effects.columns
        return np.hstack([np.delete(X, codes, axis=1), *(table[:, codes] for table in tables)])


def _linear_part(X: Array, y: Array, codes: Array, seed: int) -> Array:
    """The other columns' part in y, by slopes within levels, which the levels cannot confound."""
    if not X.shape[1]:
        return np.zeros(len(y))
    table = pd.DataFrame(np.column_stack([y, X]).astype(np.float32))
    for levels in codes:
        table -= table.groupby(levels).transform("mean")
    rows = np.random.default_rng(seed).permutation(len(y))[:_SLOPE_ROWS]
    within = table.to_numpy()[rows].astype(float)
    return np.asarray(X @ Ridge(fit_intercept=False).fit(within[:, 1:], within[:, 0]).coef_)


def _random_effects(levels: Array, values: Array, size: int) -> Array:
    """Each level's mean, shrunk by the variances within and between levels (one-way ANOVA)."""
    counts, sums = np.bincount(levels, minlength=size), np.bincount(levels, values, size)
    n_rows, n_levels = len(levels), np.count_nonzero(counts)
    if not 1 < n_levels < n_rows:
        return np.zeros(size)
    explained = np.sum(sums**2 / np.maximum(counts, 1))
    within = max(values @ values - explained, 0) / (n_rows - n_levels)
    # The floor keeps the levels' order where chance has hidden their variance.
    between = max((explained - n_levels * within) / n_rows, within / n_rows, 1e-12)
    return np.asarray(sums / (counts + within / between + 1e-12))
