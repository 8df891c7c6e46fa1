"""In a trial, a last regression that makes the presets at least as precise as ANCOVA.

This is the no-harm calibration of Cohen and Fogarty (2024). It is fitted on all rows, as ANCOVA is:
with heavy tails, held-out predictions alone lose several percent of precision.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from sktmle._typing import Array, Table
from sktmle.inputs import Design, Outcome, by_row, summed, take

# A propensity is flat if it explains under this share of T's variance, or what chance could.
_FLAT, _CHANCE = 0.01, 20
_FEWEST_UNITS = 50  # effective ones; with fewer, even one more slope adds about 2% to the variance
UNITS_A_COLUMN, _MOST_COLUMNS = 200, 20  # so that idle columns add at most 0.5% to the variance
_RANKING_ROWS = 100_000  # on which the columns are chosen; the slopes come from all rows


def with_ancova(outcome: Outcome, encode: Callable[[Table], Array]) -> tuple[Array, ...]:
    """The arms' predictions, plus a regression of the residuals on them and their main columns."""
    design, predictions = outcome.design, outcome.predictions
    shares = np.bincount(design.treatment, design.weight) / design.weight.sum()
    spreads = np.array([_variance(chance, design.weight) for chance in design.chances])
    # The estimate's variance is a sum of squared residuals under these weights.
    weight = outcome.observed * (design.weight / shares[design.treatment]) ** 2
    n_units = weight.sum() ** 2 / (weight @ weight)
    if design.groups is not None:
        n_units *= len(pd.unique(design.groups)) / len(design)
    explained = np.max(spreads / (shares * (1 - shares)))
    if explained > max(_FLAT, _CHANCE / len(design)) or n_units < _FEWEST_UNITS:
        return tuple(predictions)
    prognosis = sum(
        prediction / share for prediction, share in zip(predictions, shares, strict=True)
    )
    prognosis = np.asarray(prognosis) - np.average(prognosis, weights=design.weight)
    prognosis /= np.std(prognosis) or 1
    X = design.X
    if len(design) <= _RANKING_ROWS:  # a table this small is encoded only once
        X, encode = encode(X), np.asarray
    count = int(np.clip(n_units / UNITS_A_COLUMN, 1, _MOST_COLUMNS))
    terms = _Regressors(encode, _ranked_columns(X, encode, prognosis, design)[:count], len(shares))
    residuals = np.nan_to_num(outcome.y - np.choose(design.treatment, predictions))
    arms = design.treatment.astype(np.int8)
    sums = summed(X, terms.products, prognosis, arms, weight, residuals)
    slopes = np.linalg.lstsq(sums[:, :-1], sums[:, -1], rcond=1e-10)[0]
    [common] = by_row(X, partial(terms.common_part, slopes), prognosis)
    residuals -= common
    # The arms' levels follow the sampling weights themselves, not their squares.
    return tuple(
        prediction + common + np.average(residuals, weights=design.weight * outcome.seen(arm))
        for arm, prediction in enumerate(predictions)
    )


def _variance(values: Array, weight: Array) -> float:
    return float(weight @ (values - weight @ values / weight.sum()) ** 2 / weight.sum())


def _ranked_columns(
    X: Table, encode: Callable[[Table], Array], prognosis: Array, design: Design
) -> Array:
    """The encoded columns, from the one that goes most with the prognosis."""
    rows = design.counted_rows(_RANKING_ROWS)
    columns, weight = encode(take(X, rows)), design.weight[rows]
    centred = prognosis[rows] - np.average(prognosis[rows], weights=weight)
    bearing = np.abs((weight * centred) @ columns) / np.maximum(columns.std(axis=0), 1e-3)
    return np.argsort(-bearing, kind="stable")


@dataclass(frozen=True)
class _Regressors:
    """The regression's terms for a block of rows: those that all arms share, and then the arms."""

    encode: Callable[[Table], Array]
    columns: Array
    n_arms: int

    def _shared(self, X: Table, prognosis: Array) -> list[Array]:
        return [np.ones(len(prognosis)), prognosis, *self.encode(X).T[self.columns]]

    def products(
        self, X: Table, prognosis: Array, arms: Array, weight: Array, residuals: Array
    ) -> Array:
        """The weighted sums of each term times each other, and lastly times the residual."""
        indicators = arms == np.arange(1, self.n_arms)[:, None]
        terms = np.array([*self._shared(X, prognosis), *indicators, residuals])
        return np.asarray((terms[:-1] * weight) @ terms.T)

    def common_part(self, slopes: Array, X: Table, prognosis: Array) -> list[Array]:
        return [slopes[: 1 - self.n_arms] @ self._shared(X, prognosis)]
