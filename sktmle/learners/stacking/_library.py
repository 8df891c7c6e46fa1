"""A library of learners, the model that it is for, and the stack of its fitted members."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from sktmle._typing import Array, Learner, Prediction, Table
from sktmle.inputs import check_preset_columns, take
from sktmle.learners.engine import (
    Split,
    check_takes_weights,
    stratified_splits,
    subset,
    takes_weights,
    thinned,
)
from sktmle.learners.stacking._kinds import Classification, Kind, Regression

_TRIAL_ROWS = 3000  # on which members are screened: enough to tell a hopeless one, and quick
_OUTLIER = 3  # mean absolute residuals, which is 2.4 standard deviations of a normal law
# A preset is stacked on one arm's own rows if it has under this much of an even share, or plenty.
_OUTVOTED, _PLENTY = 0.4, 1000


@dataclass(frozen=True)
class Library:
    """Named candidates for one model. A plain learner is a library of one."""

    members: dict[str, Learner]
    preprocessor: Learner = None
    discrete: bool = False
    is_preset: bool = False
    screens: bool = False  # on large samples, it drops hopeless members and thins the training rows


@dataclass(frozen=True, kw_only=True)
class Model:
    """One model to fit on each split, using only the rows marked ``usable``."""

    name: str
    library: Library
    kind: Kind
    X: Table
    y: Array
    usable: Array
    weight: Array | None
    groups: Array | None
    splits: Sequence[Split]
    seed: int
    treatment: Array | None = None  # if given, it joins X, and is predicted at each of its levels
    preprocessor: Learner = None  # fitted, and already applied to X

    @property
    def pooled(self) -> int:
        """The number of columns that indicate the treatment."""
        return 0 if self.treatment is None else int(self.treatment.max())

    @property
    def arms(self) -> Array:
        return np.zeros(len(self.y), dtype=int) if self.treatment is None else self.treatment

    @property
    def n_classes(self) -> int:
        return self.kind.n_classes if isinstance(self.kind, Classification) else 0

    @property
    def screens(self) -> bool:
        """A sample that keeps rare rows needs weights, which an added member may not take."""
        members = self.library.members.values()
        return self.library.screens and all(map(takes_weights, members))

    @property
    def is_screened(self) -> bool:
        return self.screens and len(self.splits) > 1 and self.usable.sum() > 4 * _TRIAL_ROWS

    def check(self) -> None:
        if self.library.is_preset and self.preprocessor is None:
            check_preset_columns(self.X.shape[1], self.name)
        for member, learner in self.library.members.items():
            name = self.name if len(self.library.members) == 1 else f"{self.name}: {member!r}"
            self.kind.check(learner, name)
            if self.weight is not None:
                check_takes_weights(learner, name)

    def own_arms(self) -> list[int]:
        """The values of the treatment that get stacking weights of their own."""
        if self.treatment is None or not self.library.is_preset:
            return []
        counts = np.bincount(self.treatment[self.usable])
        return np.flatnonzero((counts < _OUTVOTED * counts.mean()) | (counts >= _PLENTY)).tolist()

    def thinned(self, rows: Array, size: int) -> tuple[Array, Array | None]:
        """A sample of these rows, and its weights."""
        vectors = self.y[rows], subset(self.treatment, rows), subset(self.weight, rows)
        kept, weight = thinned(*vectors, size, self.seed, self.n_classes)
        return rows[kept], weight

    def trial(self) -> "Model":
        """The model on one split of a small sample, holding no other rows."""
        rows, weight = self.thinned(np.flatnonzero(self.usable), 2 * _TRIAL_ROWS)
        strata = self.y[rows] if self.n_classes > 2 else self.arms[rows]
        split = stratified_splits(strata, 2, None, self.seed)[0]
        return self.take(rows, X=take(self.X, rows), splits=[split], weight=weight)

    def take(self, rows: Array, **changes: Any) -> "Model":
        """The model of these rows, with what else has to change."""
        vectors: dict[str, Any] = {
            k: subset(getattr(self, k), rows) for k in ("y", "usable", "groups", "treatment")
        }
        return replace(self, **vectors | changes)


@dataclass(frozen=True)
class MemberResult:
    """One member on one split."""

    learner: Learner = None
    predictions: Sequence[Prediction] = ()  # on the held-out rows, for each value of any treatment
    row_scores: Array = field(default_factory=lambda: np.empty(0))  # of the usable ones
    warnings: Sequence[str] = ()
    failure: str = ""  # what went wrong, if anything did
    error: Exception | None = None  # its cause, unless that could not leave a worker


Fits: TypeAlias = dict[str, list[MemberResult]]  # by member, and then by split


@dataclass(frozen=True)
class FittedLibrary:
    """The fits of a model's members on its splits. Members that failed anywhere are left out."""

    model: Model
    fits: dict[str, list[MemberResult]]
    arm: int | None = None  # if given, only its rows judge the members
    first: "FittedLibrary | None" = None  # on the first split, with the members dropped after it

    def _row_scores(self, folds: Sequence[int]) -> tuple[Array, Array]:
        model = self.model
        columns = [
            np.concatenate([fits[k].row_scores for k in folds]) for fits in self.fits.values()
        ]
        rows = np.concatenate([model.splits[k][1] for k in folds])
        rows = rows[model.usable[rows]]
        weight = np.ones(len(rows)) if model.weight is None else model.weight[rows]
        row_scores = np.column_stack(columns)
        if self.arm is None:
            return row_scores, weight
        own = model.arms[rows] == self.arm
        row_scores, weight = row_scores[own], weight[own]
        if not (isinstance(model.kind, Regression) and 0 < len(weight) < _PLENTY):
            return row_scores, weight
        row_scores = _winsorised(row_scores, weight)
        # A few rows do not show where a member extrapolates wildly. So one more row's worth of
        # weight is spread over all of X, with the arm's mean for an outcome.
        predicted = [
            np.concatenate([fits[k].predictions[self.arm] for k in folds])[:: 1 + len(rows) // 5000]
            for fits in self.fits.values()
        ]
        prior = np.average(model.y[rows[own]], weights=weight) - np.column_stack(predicted)
        spread = np.full(len(prior), weight.mean() / len(prior))
        return np.r_[row_scores, prior], np.r_[weight, spread]

    def weights(self, without: int | None = None) -> dict[str, float]:
        """The stacking weights, from the held-out rows of every split but this one."""
        mix = np.full(len(self.fits), 1 / len(self.fits))
        folds = [k for k in range(len(self.model.splits)) if k != without]
        if len(self.fits) > 1 and len((row_scores := self._row_scores(folds))[0]):
            if self.model.library.discrete:
                singles = np.eye(len(mix))
                mix = singles[
                    np.argmin([self.model.kind.risk(*row_scores, one) for one in singles])
                ]
            else:
                mix = self.model.kind.solve(*row_scores)
        return {name: float(share) for name, share in zip(self.fits, mix, strict=True) if share}

    def risk(self, weights: dict[str, float]) -> float:
        mix = np.array([weights.get(name, 0.0) for name in self.fits])
        return self.model.kind.risk(*self._row_scores(range(len(self.model.splits))), mix)

    def scaled_loss(self) -> float:
        """The stack's held-out loss in nats a row, times the root of the number of rows."""
        if not len(weight := self._row_scores(range(len(self.model.splits)))[1]):
            return 0.0
        nats = self.model.kind.in_nats(np.array(self.risk(self.weights())))
        return float(nats * weight.sum() / np.linalg.norm(weight))

    def risks(self) -> Array:
        members = self.model.library.members
        return np.array([self.risk({m: 1.0}) if m in self.fits else np.nan for m in members])


def _winsorised(residuals: Array, weight: Array) -> Array:
    """Rows by members, less the excess of each outcome that no member came near.

    Among few rows, one such outcome would give the weight to whichever member chanced to lean its
    way. The mean is kept, or members that predict too low would gain.
    """
    least = np.take_along_axis(residuals, np.abs(residuals).argmin(axis=1)[:, None], 1)
    most = _OUTLIER * np.average(np.abs(least[:, 0]), weights=weight)
    excess = least - least.clip(-most, most)
    return np.asarray(residuals - excess + np.average(excess[:, 0], weights=weight))


def library_table(names: Sequence[str], risks: Array, weights: Array) -> pd.DataFrame:
    return pd.DataFrame({"cv_risk": risks, "weight": weights}, pd.Index(names, name="learner"))
