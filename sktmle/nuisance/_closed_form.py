"""Cross-fitting that needs no learner to run: known chances, and the "linear" preset's means.

One pass over X gives the moments of every fold and arm, for all outcomes together. A fold's model
comes from the other folds' moments, and a second pass predicts.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from sktmle._typing import Array, Learner, Table
from sktmle.inputs import Design, Outcome, TableEncoder, by_block, by_row, take
from sktmle.learners.presets import Moments, RidgeByArm, fit_arms
from sktmle.learners.stacking import Classification, Regression
from sktmle.nuisance._ancova import UNITS_A_COLUMN
from sktmle.nuisance._cross_fit import FittedModel, HeldOut
from sktmle.nuisance._folds import fold_labels
from sktmle.partitions import Partitioned

_READING_ROWS = 100_000  # from which the encoder learns what each column holds


def known_chances(learner: Learner, design: Design) -> HeldOut:
    [chances] = learner.predict_proba(np.empty((1, 0)))
    shares = np.bincount(design.treatment, design.weight, len(chances)) / design.weight.sum()
    risk = -shares @ np.log(chances) if design.splits else np.nan
    folds, kind = [learner] * len(design.splits or [None]), Classification(len(chances))
    model = FittedModel._of_one(type(learner).__name__, folds, risk, kind)
    return HeldOut(model, np.broadcast_to(chances, (len(design), len(chances))))


class SharedRidge:
    """``RidgeByArm`` for any number of outcomes of one table."""

    def __init__(self, design: Design, level_codes: bool) -> None:
        table = take(design.X, design.counted_rows(_READING_ROWS))
        self.encoder = TableEncoder(level_codes).fit_sample(table, (design.X, design.weighted_rows))
        self.X = design.X
        self.encode: Callable[..., Array] = self.encoder.transform

    def read(self) -> None:
        """Encode a table that is in memory only once."""
        self.encoder.warn_of_concerns()
        if not isinstance(self.X, Partitioned):
            [self.X] = by_row(self.X, lambda block: [self.encoder.transform(block)])
            self.encode = np.asarray

    def cross_fit(
        self, outcomes: Sequence[Outcome], train_size: int | None, shares_slopes: bool
    ) -> list[list[HeldOut]]:
        """For each outcome, its predictions in each arm.

        With ``shares_slopes``, and plenty of rows, the slopes that the arms share come from all
        rows, as CUPED's do. The conditional effects are still held out.
        """
        design = outcomes[0].design
        n_arms, n_folds = len(design.levels), len(design.splits or [None])
        folds = fold_labels(design.splits) if design.splits else np.zeros(len(design), int)
        folds = folds.astype(np.min_scalar_type(n_folds * n_arms))
        cells, weight = (
            folds * folds.dtype.type(n_arms) + design.treatment.astype(folds.dtype),
            design.sample_weight,
        )
        if train_size is not None:
            weight = design.weight * np.bincount(
                design.counted_rows(train_size), minlength=len(design)
            )
        by_gaps: dict[bytes, list[int]] = {}
        for k, outcome in enumerate(outcomes):
            by_gaps.setdefault(np.packbits(outcome.observed).tobytes(), []).append(k)
        alike, scales = list(by_gaps.values()), np.array(list(map(_centre_and_scale, outcomes)))
        add_up = partial(_block_moments, self.encode, (n_folds, n_arms), alike, scales)
        totals: list[Moments] = []
        for block in by_block(self.X, add_up, cells, weight, *(one.y for one in outcomes)):
            pairs = zip(totals, block, strict=False)
            totals = [Moments(*map(np.add, *pair)) for pair in pairs] or block
        shape = (n_folds, n_arms, totals[0].gram.shape[-1], len(outcomes))
        held_out, used, risks = np.empty(shape), np.empty(shape), np.empty(len(outcomes))
        for own, moments in zip(alike, totals, strict=True):
            is_shared = shares_slopes and _has_plenty(moments, design)
            held_out[..., own], used[..., own], risks[own] = _by_fold(moments, is_shared)
        for coefficients in (held_out, used):
            coefficients *= scales[:, 1]
            coefficients[:, :, 0] += scales[:, 0]
        predicted = iter(by_row(self.X, partial(_block_predictions, self.encode, used), folds))
        found = []
        for k, risk in enumerate(risks * scales[:, 1] ** 2):
            learners = [RidgeByArm.of(own[:, :, k].copy()) for own in held_out]
            model = FittedModel._of_one("linear", learners, risk, Regression(), self.encoder)
            found.append([HeldOut(model, next(predicted)) for _ in range(n_arms)])
        return found


def _centre_and_scale(outcome: Outcome) -> tuple[float, float]:
    """Rough ones, which keep the sums of squares clear of rounding and of overflow."""
    y = outcome.observed_values
    return float(y.mean()), float(np.ptp(y)) / np.sqrt(len(y)) or 1.0


def _block_moments(
    encode: Callable[[Table], Array],
    shape: tuple[int, int],
    alike: list[list[int]],
    scales: Array,
    X: Table,
    cells: Array,
    weight: Array | None,
    *outcomes: Array,
) -> list[Moments]:
    """By fold and arm, for each set of outcomes that have the same gaps."""
    order, ends = _sorting(cells, shape[0] * shape[1])
    X, found = encode(X).take(order, axis=0), []
    for own in alike:
        y = np.empty((len(own), len(order)))
        for row, k in zip(y, own, strict=True):
            np.divide(outcomes[k].take(order) - scales[k, 0], scales[k, 1], out=row)
        counted = None if weight is None else weight.take(order)
        if counted is not None or np.isnan(y[0]).any():
            counted = ~np.isnan(y[0]) * (1.0 if counted is None else counted)
            y = np.nan_to_num(y)
        parts = [
            Moments.of(X[rows], y[:, rows], None if counted is None else counted[rows])
            for rows in ends
        ]
        found.append(Moments.stacked(parts).apply(lambda a: a.reshape(*shape, *a.shape[1:])))
    return found


def _sorting(codes: Array, count: int) -> tuple[Array, list[slice]]:
    """The order that sorts the rows by their codes, and where each code's rows then lie."""
    ends = np.cumsum(np.bincount(codes, minlength=count)).tolist()
    return np.argsort(codes, kind="stable"), list(map(slice, [0, *ends], ends))


def _has_plenty(moments: Moments, design: Design) -> bool:
    n_units = moments.gram[..., 0, 0].sum() ** 2 / moments.weight_squares.sum()
    return bool(min(n_units, design.units.count) >= UNITS_A_COLUMN * (moments.gram.shape[-1] - 1))


def _by_fold(moments: Moments, is_shared: bool) -> tuple[Array, Array, Array]:
    """Each fold's coefficients, those that are to predict its rows, and the held-out risks."""
    whole, shared = fit_arms(total := moments.apply(lambda part: part.sum(axis=0)))
    if len(moments.gram) == 1:
        return whole[None], whole[None], np.full(whole.shape[-1], np.nan)
    folds = [Moments(*fold) for fold in zip(*moments, strict=True)]
    fits = [fit_arms(Moments(*map(np.subtract, total, fold))) for fold in folds]
    held_out, own_shared = map(np.array, zip(*fits, strict=True))
    weight, used = total.gram[:, 0, 0].sum(), held_out.copy()
    if is_shared:
        change = (shared - own_shared)[:, None]
        used[:, :, 1:] += change
        used[:, :, 0] -= total.gram[:, 0, 1:].sum(axis=0) / weight @ change
    risks = sum(fold.residual_squares(own) for fold, own in zip(folds, held_out, strict=True))
    return held_out, used, np.asarray(risks / weight)


def _block_predictions(
    encode: Callable[[Table], Array], coefficients: Array, X: Table, folds: Array
) -> list[Array]:
    """By outcome, and within that by arm."""
    n_folds, _, width, _ = coefficients.shape
    order, ends = _sorting(folds, n_folds)
    columns = np.ones((len(order), width))
    columns[:, 1:] = encode(X).take(order, axis=0)
    by_fold = coefficients.transpose(0, 3, 1, 2).reshape(n_folds, -1, width)
    predicted, places = np.empty((by_fold.shape[1], len(order))), np.empty_like(order)
    for own, rows in zip(by_fold, ends, strict=True):
        np.matmul(own, columns[rows].T, out=predicted[:, rows])
    places[order] = np.arange(len(order))
    return [row.take(places, mode="clip") for row in predicted]  # which skips the checks
