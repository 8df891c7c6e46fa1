"""Cross-fitting: each row's prediction comes from models that never saw it."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import NamedTuple

import numpy as np
import pandas as pd

from sktmle._progress import tracked
from sktmle._typing import Array, Learner, Prediction, Table
from sktmle.inputs import Design, as_table
from sktmle.learners import SuperLearner
from sktmle.learners.densities import resolve_point_masses
from sktmle.learners.engine import (
    Runner,
    keeping_last_columns,
    keeping_through,
    last_step,
    with_treatment,
)
from sktmle.learners.stacking import (
    Classification,
    Density,
    FittedLibrary,
    Kind,
    Library,
    Model,
    Preprocessed,
    fit_libraries,
    library_table,
)
from sktmle.nuisance._clipping import TINY

# Of a density's grid. Most rows have one of these near their centre, and each costs a prediction.
_SPREAD_LEVELS = np.linspace(0.2, 0.8, 5)


@dataclass(frozen=True, repr=False)
class FittedModel:
    """A nuisance model, as fitted on each fold. It predicts with the folds' average.

    Attributes
    ----------
    estimators_ : list of dict
        For each fold, the fitted learners with positive weight, by name.
    fold_weights_ : list of dict
        For each fold, their stacking weights.
    weights_, cv_risk_ : ndarray
        Each library member's mean weight and cross-validated risk.
    """

    estimators_: list[dict[str, Learner]]
    fold_weights_: list[dict[str, float]]
    _table: pd.DataFrame
    _kind: Kind
    _preprocessor: Learner
    _pooled: int  # the number of last columns that indicate T
    _by_arm: "dict[int, FittedModel] | None" = None  # the arms that are stacked on their own rows

    @classmethod
    def _of_one(
        cls, name: str, by_fold: list[Learner], risk: float, kind: Kind, encoder: Learner = None
    ) -> "FittedModel":
        """A library of one learner, which was fitted in closed form."""
        table, pooled = (
            library_table([name], np.array([risk]), np.ones(1)),
            getattr(by_fold[0], "pooled", 0),
        )
        weights = [{name: 1.0} for _ in by_fold]
        return cls([{name: one} for one in by_fold], weights, table, kind, encoder, pooled)

    @property
    def weights_(self) -> Array:
        return np.asarray(self._table["weight"])

    @property
    def cv_risk_(self) -> Array:
        return np.asarray(self._table["cv_risk"])

    def summary(self) -> pd.DataFrame:
        """Each library member's cross-validated risk and mean stacking weight."""
        return self._table.copy()

    def __repr__(self) -> str:
        return f"<FittedModel on {len(self.estimators_)} folds>\n{self._table}"

    def _of_arm(self, arm: int) -> "FittedModel":
        return (self._by_arm or {}).get(arm, self)

    def _by_fold(self, encoded: Table, arm: int) -> list[Prediction]:
        folds = range(len(self.estimators_))
        return [self._kind.blend(*self._members(encoded, arm, fold)) for fold in folds]

    def _encoded(self, X: Table) -> Table:
        return X if self._preprocessor is None else self._preprocessor.transform(as_table(X))

    def _members(self, encoded: Table, arm: int, fold: int) -> tuple[list[Prediction], Array]:
        """The predictions of a fold's members, and their stacking weights."""
        own, X = self._of_arm(arm), with_treatment(encoded, arm, self._pooled)
        predictions = [self._kind.predict(model, X) for model in own.estimators_[fold].values()]
        return predictions, np.array(list(own.fold_weights_[fold].values()))

    def _predict(self, X: Table, arm: int = 1) -> Prediction:
        folds = self._by_fold(self._encoded(X), arm)
        return self._kind.blend(folds, np.full(len(folds), 1 / len(folds)))


class HeldOut(NamedTuple):
    """A model's predictions for one arm, each from the folds that lacked its row."""

    model: FittedModel
    values: Prediction
    spread: Array | float = 0.0  # among a stack's members, as ``spread_among`` gives it
    unstacked: Prediction = None  # the members' plain average, if there are several


def make_model(
    design: Design,
    name: str,
    learner: Learner,
    kind: Kind,
    y: Array,
    *,
    usable: Array,
    pooled: bool = False,
    weight: Array | None = None,
    n_added: int = 0,
) -> Model:
    """The learner's model of y on the design's folds, from the ``usable`` rows.

    A ``pooled`` model gets T as its last columns. The ``n_added`` before those are ours too.
    ``weight`` takes the place of the sampling weights.
    """
    n_pooled = len(design.levels) - 1 if pooled else 0
    library = Library({type(last_step(learner)).__name__: learner})
    if isinstance(learner, SuperLearner):
        if isinstance(kind, Density) and not isinstance(masses := learner.point_masses, str):
            kind = replace(kind, masses=resolve_point_masses(masses, y))
        if design.splits is not None and not learner.nested:
            library = learner._library(n_pooled)
    if n_added and library.preprocessor is not None and not library.is_preset:
        kept = keeping_through(library.preprocessor, n_added, library.members.values())
        library = replace(library, preprocessor=kept)
    if count := n_added + n_pooled:
        members = {k: keeping_last_columns(m, count) for k, m in library.members.items()}
        library = replace(library, members=members)
    weight = design.sample_weight if weight is None else weight
    usable = usable if weight is None else usable & (weight > 0)
    if design.unsummed is not None and weight is not None:  # its weights may only pick out rows
        weight = weight / weight[usable].mean() if np.ptp(weight[usable]) else None
    return Model(
        name=name,
        library=library,
        kind=kind,
        X=design.X,
        y=y,
        usable=usable,
        weight=weight,
        groups=design.groups,
        splits=design.splits or [(np.arange(len(design)),) * 2],
        seed=design.seed,
        treatment=design.treatment if pooled else None,
    )


def cross_fit(
    repeats: Sequence[Sequence[Model]], runner: Runner, cache: Preprocessed | None = None
) -> list[list[list[HeldOut]]]:
    """For each repeat and each of its models: the predictions, for each arm if it is pooled.

    Workers get all repeats at once. With none, they take turns, which needs less memory.
    """
    listed = map(_with_listed_splits, repeats)
    batches = (
        [list(chain(*listed))] if runner.is_parallel else tracked(listed, "Split", len(repeats))
    )
    found = [_held_out(one) for models in batches for one in fit_libraries(models, runner, cache)]
    return [[found.pop(0) for _ in models] for models in repeats]


def _with_listed_splits(models: Sequence[Model]) -> list[Model]:
    """One list for all the models, so that a worker is sent each split once."""
    splits = list(models[0].splits) if models else []
    return [replace(model, splits=splits) for model in models]


def _held_out(library: FittedLibrary) -> list[HeldOut]:
    fitted, kind, fits = fitted_model(library), library.model.kind, library.fits
    tests, found = [test for _, test in library.model.splits], []
    for arm in range(library.model.pooled + 1):
        weights = fitted._of_arm(arm).fold_weights_
        mixes = [np.array([*mix.values()]) for mix in weights]
        members = [
            [fits[name][fold].predictions[arm] for name in mix] for fold, mix in enumerate(weights)
        ]
        spread: Array | float = 0.0
        unstacked = None
        if len(fits) > 1:
            equal, by_fold = np.full(len(fits), 1 / len(fits)), zip(*fits.values(), strict=True)
            means = [kind.blend([one.predictions[arm] for one in fold], equal) for fold in by_fold]
            unstacked = kind.stitch(means, tests)
            spreads = [spread_among(*fold, kind) for fold in zip(members, mixes, strict=True)]
            spread = Kind.stitch(kind, spreads, tests)  # as arrays, whatever the kind
        values = kind.stitch(list(map(kind.blend, members, mixes)), tests)
        spread = with_lost_spread(spread, lost_spread(library, arm), values, kind)
        found.append(HeldOut(fitted, values, spread, unstacked))
    return found


def fitted_model(library: FittedLibrary) -> FittedModel:
    by_arm = {arm: _stacked(replace(library, arm=arm)) for arm in library.model.own_arms()}
    return replace(_stacked(library), _by_arm=by_arm)


def _stacked(library: FittedLibrary) -> FittedModel:
    model = library.model
    weights = [library.weights(without=fold) for fold in range(len(model.splits))]
    learners = [{m: library.fits[m][fold].learner for m in mix} for fold, mix in enumerate(weights)]
    table = _table(library, weights, learners)
    return FittedModel(learners, weights, table, model.kind, model.preprocessor, model.pooled)


def spread_among(predictions: list[Prediction], mix: Array, kind: Kind | None = None) -> Array:
    """The members' standard deviation under their weights.

    For densities it is in units of the row's own noise, and so serves any function of Y. It is
    measured on whether Y lies below each of a few values.
    """
    if isinstance(kind, Density):
        tables = [one.table(np.quantile(kind.grid, _SPREAD_LEVELS)) for one in predictions]
        below = np.tensordot(mix, tables, 1)
        # Halved, so that normal laws which lie d standard deviations apart get exactly d.
        noise = np.maximum(np.sum(below * (1 - below), axis=1) / 2, TINY)
        return np.sqrt(np.sum(spread_among(tables, mix) ** 2, axis=1) / noise).astype(np.float32)
    deviations = predictions - np.tensordot(mix, predictions, 1)
    return np.asarray(np.sqrt(np.tensordot(mix, deviations**2, 1)))


def lost_spread(library: FittedLibrary, arm: int) -> float:
    """The disagreement that went with the members that were dropped after the first fold.

    They added little to the fit, but showed how far off it may be.
    """
    if (first := library.first) is None or len(first.fits) == len(library.fits):
        return 0.0
    first, kind = (
        replace(first, arm=arm if arm in first.model.own_arms() else None),
        first.model.kind,
    )

    def mean_square(names: Collection[str]) -> float:
        weights = replace(first, fits={name: first.fits[name] for name in names}).weights()
        members = [first.fits[name][0].predictions[arm] for name in weights]
        mix = np.array([*weights.values()])
        spread = spread_among(members, mix, kind) / _unit(kind.blend(members, mix), kind)
        return float(np.mean(spread**2))

    return float(np.sqrt(max(mean_square(first.fits) - mean_square(library.fits), 0)))


def with_lost_spread(
    spread: Array | float, lost: float, values: Prediction, kind: Kind
) -> Array | float:
    return np.hypot(spread, lost * _unit(values, kind)) if lost else spread


def _unit(values: Prediction, kind: Kind) -> Array | float:
    """In which a disagreement is about the same for all rows: for chances, that of log odds."""
    if isinstance(kind, Classification):
        return np.asarray(np.maximum(values * (1 - values), TINY))
    return 1.0


def _table(
    library: FittedLibrary, weights: list[dict[str, float]], learners: list[dict[str, Learner]]
) -> pd.DataFrame:
    names = list(library.model.library.members)
    stacks = [last_step(m) for fold in learners for m in fold.values()]
    stacks = [stack for stack in stacks if isinstance(stack, SuperLearner)]
    if len(names) == 1 and stacks:  # a SuperLearner that ran its own folds
        return pd.concat([s.summary() for s in stacks]).groupby(level=0, sort=False).mean()
    mean = np.mean([[mix.get(name, 0.0) for name in names] for mix in weights], axis=0)
    in_sample = len(weights) == 1
    return library_table(names, np.full(len(names), np.nan) if in_sample else library.risks(), mean)
