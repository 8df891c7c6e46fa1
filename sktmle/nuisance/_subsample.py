"""Cross-fitting with learners that train on a sample of the rows, and then predict all of them.

A sampled row keeps its fold, so every row is predicted by models that saw nothing of its fold.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from sktmle._typing import Array, Table
from sktmle.exceptions import LearnerError
from sktmle.inputs import Design, Outcome, by_row, take
from sktmle.learners.engine import Runner, spawn_seeds, takes_weights, thinned
from sktmle.learners.stacking import Density, FittedLibrary, Model, fit_libraries
from sktmle.nuisance._compressed import CompressedCdf, MarginalGrid
from sktmle.nuisance._cross_fit import (
    FittedModel,
    HeldOut,
    fitted_model,
    lost_spread,
    spread_among,
    with_lost_spread,
)
from sktmle.nuisance._folds import fold_labels, resampled_splits

_SPARE = 0.99  # of the size, as a random sample can come out a little larger than was asked


def fit_on_subsample(
    outcome: Outcome, models: Sequence[Model], size: int, runner: Runner, with_tails: bool
) -> list[list[HeldOut]]:
    """As ``cross_fit`` for one repeat, with at most ``size`` training rows."""
    design = outcome.design
    if not (models and design.splits):
        return []
    # The folds were dealt from the design's own seed, so these draws need others.
    drawing, thinning, dithering = spawn_seeds(design.seed, 3)
    folds = fold_labels(design.splits).astype(np.min_scalar_type(len(design.splits)))
    rows, inverse = _with_every_fold(*training_rows(outcome, size, drawing), folds)
    X = models[0].X
    small = replace(design.take(rows, take(X, rows)), splits=resampled_splits(design.splits, rows))
    restricted = [_restricted(model, small, rows, inverse, thinning) for model in models]
    libraries = fit_libraries(restricted, runner, whole=(X, design.weighted_rows))
    predictors = [
        _Predictor.of(model, library, with_tails)
        for model, library in zip(models, libraries, strict=True)
    ]
    del (
        small,
        restricted,
        libraries,
    )  # the predictions need the room that the sample takes
    dither = np.random.default_rng(dithering).integers(256, size=len(design), dtype=np.uint8)
    arrays = iter(by_row(X, partial(_predict_block, predictors), folds, dither))
    return [predictor.assembled(arrays) for predictor in predictors]


def training_rows(outcome: Outcome, size: int, seed: int) -> tuple[Array, Array]:
    """At most this many rows, with their inverse chances of being drawn, up to a factor.

    Rare arms, rare events and rare missing outcomes are drawn more often than other rows.
    """
    rows, y = np.flatnonzero(outcome.design.weight), outcome.y[outcome.observed]
    usual = np.quantile(y, 0.5, method="lower")
    is_event = (outcome.y != usual) & (np.mean(y == usual) > 0.5)
    cells = pd.factorize(
        (3 * outcome.design.treatment + np.where(outcome.observed, is_event, 2))[rows]
    )[0]
    asked = _SPARE * size
    while len((drawn := thinned(cells, None, None, int(asked), seed, n_classes=3))[0]) > size:
        asked *= _SPARE * size / len(drawn[0])
    return rows[drawn[0]], np.ones(len(drawn[0])) if drawn[1] is None else drawn[1]


def _with_every_fold(rows: Array, inverse: Array, folds: Array) -> tuple[Array, Array]:
    """A fold that the sample missed, such as one small cluster, gets a row with no weight."""
    missed = np.setdiff1d(np.arange(int(folds.max()) + 1), folds[rows])
    added = np.array([np.argmax(folds == fold) for fold in missed], dtype=int)
    return np.insert(rows, at := rows.searchsorted(added), added), np.insert(inverse, at, 0.0)


def _restricted(model: Model, small: Design, rows: Array, inverse: Array, seed: int) -> Model:
    """The model of the sampled rows, with whatever undoes their unequal chances."""
    usable = model.usable[rows] & (inverse > 0)
    changes = {"X": small.X, "splits": small.splits, "weight": small.sample_weight}
    model = model.take(rows, usable=usable, **changes)
    # A model that is given the arm needs no correction of the arms' own shares.
    largest = pd.Series(inverse * usable).groupby(model.arms).transform("max").to_numpy()
    relative = np.divide(inverse, largest, out=np.zeros(len(rows)), where=usable)
    if np.all(relative[usable] == 1):
        return model
    if all(map(takes_weights, model.library.members.values())):
        weight = relative * small.weight
        return replace(model, weight=np.where(usable, weight / weight[usable].mean(), 1.0))
    # A learner that takes no weights gets a sample with equal chances instead.
    return replace(model, usable=np.random.default_rng(seed).random(len(rows)) < relative)


@dataclass(frozen=True)
class _Predictor:
    """A model as fitted on each fold, with all else that a worker needs to predict with it."""

    name: str
    model: FittedModel
    grids: list[MarginalGrid]  # of a density, for each arm that it predicts
    varies: bool  # it has several members, whose disagreement is wanted too
    lost: list[float]  # for each arm, the disagreement of those that were dropped

    @classmethod
    def of(cls, model: Model, library: FittedLibrary, with_tails: bool) -> "_Predictor":
        arms, grids = range(model.pooled + 1), []
        if isinstance(model.kind, Density):
            by_arm = (model.y[model.usable & (model.arms == arm)] for arm in arms)
            grids = [MarginalGrid.of(y, with_tails) for y in by_arm]
        lost = [lost_spread(library, arm) for arm in arms]
        return cls(model.name, fitted_model(library), grids, len(library.fits) > 1, lost)

    def predict(self, X: Table, fold: int, dither: Array) -> list[Array]:
        """For each arm in turn: the predictions, and then any disagreement about them."""
        kind, arrays = self.model._kind, []
        for arm in range(self.model._pooled + 1):
            members, mix = self.model._members(X, arm, fold)
            blended = kind.keep(kind.blend(members, mix))
            arrays.append(self.grids[arm].steps(blended, dither / 256) if self.grids else blended)
            arrays += [spread_among(members, mix, kind)] if self.varies else []
        return arrays

    def assembled(self, arrays: Iterator[Array]) -> list[HeldOut]:
        found = []
        for arm in range(self.model._pooled + 1):
            values = CompressedCdf(self.grids[arm], next(arrays)) if self.grids else next(arrays)
            spread = next(arrays) if self.varies else 0.0
            spread = with_lost_spread(spread, self.lost[arm], values, self.model._kind)
            found.append(HeldOut(self.model, values, spread))
        return found


def _predict_block(
    predictors: Sequence[_Predictor], X: Table, folds: Array, dither: Array
) -> list[Array]:
    """Each row's predictions, from the models of its own fold."""
    tests = {fold: np.flatnonzero(folds == fold) for fold in pd.unique(folds).tolist()}
    encoded: dict[int, list[Table]] = {}  # the presets share one encoder
    arrays = []
    for predictor in predictors:
        try:
            if (key := id(predictor.model._preprocessor)) not in encoded:
                table = predictor.model._encoded(X)
                encoded[key] = [take(table, test) for test in tests.values()]
            by_fold = [
                predictor.predict(table, fold, dither[test])
                for table, (fold, test) in zip(encoded[key], tests.items(), strict=True)
            ]
        except (TypeError, ValueError) as error:
            raise LearnerError(
                f"{predictor.name} was trained on a sample of the rows, and could not predict the "
                f"others ({type(error).__name__}: {error})"
            ) from error
        for parts in zip(*by_fold, strict=True):
            dtype = parts[0].dtype if predictor.grids else float
            arrays.append(np.empty((len(folds), *parts[0].shape[1:]), dtype, order="F"))
            for test, part in zip(tests.values(), parts, strict=True):
                arrays[-1][test] = part
    return arrays
