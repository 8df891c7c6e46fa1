"""Bins that lie about a prediction, and hazards that run outward from it.

A location-scale law gives each outcome a rank between 0 and 1. One classifier learns on which side
of the middle the rank falls, and another how far out it goes. The bins shrink geometrically, so if
the law is right, every hazard is the same. A classifier then has only to learn where the law is
wrong, and a row with more noise simply has lower hazards.
"""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
from scipy.special import expit, logit

from sktmle._typing import Array, Learner, Table
from sktmle.inputs import append_columns, take
from sktmle.learners.densities._discrete_hazard import DiscreteHazard, survival
from sktmle.learners.densities._laws import Polygon
from sktmle.learners.engine import (
    PresetLearner,
    keeping_last_columns,
    last_step,
    stratified_splits,
    subset,
)
from sktmle.targeting import fit_logistic

_FOLDS = 3  # that show how far a classifier overfits; two did worse, and more cost more
_KEPT = 0.01  # of the location-scale law, so that no bin is ever impossible


@dataclass(frozen=True)
class OutwardHazard:
    """The chance of the upper side, and the hazards of the bins on each side."""

    side: DiscreteHazard
    steps: DiscreteHazard

    @classmethod
    def fit(
        cls,
        learner: Learner,
        X: Table,
        is_above: Array,
        bins: Array,
        weight: Array | None,
        groups: Array | None,
        *,
        count: int,
        max_rows: int | None,
        seed: int,
    ) -> Self:
        """The last column of X is the prediction."""
        fit = partial(
            DiscreteHazard.fit, weight=weight, groups=groups, max_rows=max_rows, seed=seed
        )
        return cls(
            fit(keeping_last_columns(learner, 1), X, 1 - is_above, count=1),
            fit(keeping_last_columns(learner, 2), _on_side(X, is_above), bins, count=count),
        )

    def log_odds(self, X: Table, sides: list[Array]) -> Array:
        """Rows by: the upper side, and then each bin of each of these sides."""
        steps = (self.steps.predict(_on_side(X, is_above)) for is_above in sides)
        return np.asarray(logit(np.hstack([self.side.predict(X), *steps])))


def _on_side(X: Table, is_above: Array) -> Table:
    return append_columns(X, {"hazard_side": is_above.astype(np.float32)})


@dataclass
class RankHistogram:
    """The law of a rank given X: uniform, but for what the classifiers find on held-out rows."""

    count: int  # of the hazards on a side
    fits: list[OutwardHazard]
    trust: tuple[float, float] = (1.0, 1.0)  # in the log odds of the side, and of the bins

    @property
    def hazard(self) -> float:
        """That of a uniform rank. The outermost bin is left a third of an even share."""
        return float(1 - (3 * (self.count + 1)) ** (-1 / self.count))

    @classmethod
    def fit(
        cls,
        learner: Learner,
        X: Table,
        ranks: Array,
        weight: Array | None,
        groups: Array | None,
        *,
        n_bins: int,
        max_rows: int | None,
        seed: int,
    ) -> Self:
        model = cls(max((n_bins - 1) // 2, 1), [])
        is_above, beyond = 1 * (ranks > 0.5), 1 - np.abs(2 * ranks - 1)
        bins = np.sum(beyond[:, None] < survival(np.full((1, model.count), model.hazard)), axis=1)

        def fitted(rows: Array) -> OutwardHazard:
            part = is_above[rows], bins[rows], subset(weight, rows), subset(groups, rows)
            return OutwardHazard.fit(
                learner, take(X, rows), *part, count=model.count, max_rows=max_rows, seed=seed
            )

        splits = stratified_splits(is_above, _FOLDS, groups, seed)
        if isinstance(last_step(learner), PresetLearner) or len(splits) < 2:  # it stops by itself
            model.fits = [fitted(np.arange(len(ranks)))]
            return model
        held_out = np.empty((len(ranks), 1 + model.count))
        for train, test in splits:
            model.fits.append(fitted(train))
            held_out[test] = model.fits[-1].log_odds(take(X, test), [is_above[test]])
        weight = np.ones(len(ranks)) if weight is None else weight
        rows, at = np.nonzero(np.arange(model.count) <= bins[:, None])
        model.trust = (
            _slope(held_out[:, 0], 0.0, is_above, weight),
            _slope(held_out[rows, 1 + at], logit(model.hazard), bins[rows] == at, weight[rows]),
        )
        return model

    def predict(self, X: Table) -> Polygon:
        k, base, sides = self.count, logit(self.hazard), [np.full(X.shape[0], s) for s in (0, 1)]
        odds = np.mean([fit.log_odds(X, sides) for fit in self.fits], axis=0)
        above = expit(self.trust[0] * odds[:, :1])
        steps = expit(base + self.trust[1] * (odds[:, 1:] - base))
        knots = _levels(np.full((1, 1), 0.5), *np.full((2, 1, k), self.hazard))[0]
        levels = (1 - _KEPT) * _levels(above, steps[:, :k], steps[:, k:]) + _KEPT * knots
        return Polygon(knots, np.asfortranarray(levels, dtype=np.float32))


def _levels(above: Array, lower: Array, upper: Array) -> Array:
    """The distribution function at the bins' edges, from the hazards on each side."""
    below = 1 - above
    inner = [below * survival(lower)[:, ::-1], below, 1 - above * survival(upper)]
    return np.hstack([np.zeros_like(above), *inner, np.ones_like(above)])


def _slope(log_odds: Array, base: float, stops: Array, weight: Array) -> float:
    """How far held-out log odds are right to stray from the base. Few trees stray too little."""
    return float(np.clip(fit_logistic((log_odds - base)[:, None], stops, weight, base)[0], 0, 2))
