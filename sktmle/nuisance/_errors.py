"""What a fit can measure of its own models' errors, for the allowances and the tools."""

from dataclasses import replace
from itertools import combinations
from typing import TypeAlias

import numpy as np
import pandas as pd

from sktmle._typing import Array, Learner, Prediction, Table
from sktmle.exceptions import LearnerWarning, warn
from sktmle.inputs import Design, ModelErrors, Outcome, get_column
from sktmle.learners.densities import Distribution
from sktmle.learners.stacking import Preprocessed
from sktmle.nuisance._cross_fit import FittedModel, HeldOut, spread_among
from sktmle.nuisance._learners import adds, is_preset
from sktmle.nuisance._models import as_outcome_fit

_LEAST_CHANCE = 0.01  # smaller chances are for the overlap allowance, and would swamp the remainder
_COMPARED_ROWS = 10_000  # among which a model that used T anywhere would show it
_MOST_COLUMNS = 200  # that are compared with the effects, which then takes about 30 ms
_FEW_VALUES = 20  # a rule may list so many, where on more it sets a threshold

ByArms: TypeAlias = dict[int, HeldOut]  # by the code of each level that has an outcome model


def measured_errors(
    outcome: Outcome,
    learner: Learner,
    arms: ByArms,
    seen: list[HeldOut],
    *,
    train_size: int | None,
    cache: Preprocessed,
) -> ModelErrors:
    design, levels = outcome.design, range(len(outcome.design.levels))
    has_means = not any(isinstance(arm.values, Distribution) for arm in arms.values())
    tempers = bool(design.splits) and has_means and adds(learner, "tempering")
    errors = ModelErrors(is_preset=is_preset(learner), train_size=train_size, tempers=tempers)
    if design.splits and adds(learner, "remainder"):
        spreads = [np.atleast_1d(arms[k].spread if k in arms else 0.0) for k in levels]
        for k, arm in arms.items():
            # A likelihood often gives one member all the weight, which hides a sample's errors.
            if train_size and isinstance(arm.values, Distribution):
                folds = _probed(design, arm.model, k, cache)
                among = spread_among(folds, np.full(len(folds), 1 / len(folds)), arm.model._kind)
                spreads[k] = np.maximum(spreads[k], among.mean())
        unit = float(max(spread.max() for spread in spreads)) or 1.0
        spread = np.array(np.broadcast_arrays(*(one / unit for one in spreads)), np.float32)
        of_seeing = np.array([relative_spread(part)[:, 1] for part in seen]) if seen else None
        errors = replace(errors, spread=spread, unit=unit, observation_spread=of_seeing)
    if len(arms) < len(levels):
        return errors
    if arms[0].model._pooled and design.has_covariates:
        _warn_if_blind(outcome, arms)
    # The rest is for the variance of the effect, and other studies of its heterogeneity.
    if not isinstance(arms[0].values, Distribution):
        by_arm = [_probed(design, arm.model, k, cache) for k, arm in arms.items()]
        means = np.array([list(map(as_outcome_fit, folds)) for folds in by_arm])
        probe = means.mean(axis=1).T
        probe = np.clip(probe, 0, 1) if outcome.is_binary else probe
        variance = _effect_variance(*means) if len(arms) == 2 and design.splits else 0.0
        rows, X = design.probe
        if (key := (id(X), "codes")) not in cache:  # several outcomes share them
            cache[key] = None, _column_codes(X)
        runs = np.array([_runs(b - a, cache[key][1]) for a, b in combinations(probe.T, 2)])
        errors = replace(errors, probe=(rows, probe), runs=runs, effect_variance=variance)
    if len(arms) > 2:
        return errors
    effect = unstacked_effect(outcome, arms) if design.splits else None
    return replace(errors, n_slopes=design.n_slopes, unstacked_effect=effect)


def _warn_if_blind(outcome: Outcome, arms: ByArms) -> None:
    """Of a pooled model whose predictions are the very same for two levels in which Y varies."""
    design, point = outcome.design, outcome.observed_values.mean()
    rows = design.counted_rows(_COMPARED_ROWS)
    values = {
        level: own.take(rows).cdf(point) if isinstance(own, Distribution) else own[rows]
        for level, (_, own, *_) in arms.items()
    }
    for pair in combinations(values, 2):
        is_same = np.array_equal(values[pair[0]], values[pair[1]])
        if is_same and np.ptp(np.concatenate(list(map(outcome.values_in, pair)))):
            first, second = (design.levels.labels[level] for level in pair)
            warn(
                f"The pooled outcome model ignores whether {design.name} is {first!r} or "
                f"{second!r}, so it predicts an effect of exactly 0 in every row. A penalty, a "
                "constraint or a choice of columns may shut out T, which is added after the "
                "columns of X. Set pool_arms=False.",
                LearnerWarning,
            )
            return


def unstacked_effect(outcome: Outcome, arms: ByArms) -> Array | None:
    """A stack's conditional effect under equal weights, which owes nothing to a row's own Y.

    A fold's stacking weights do: they come from models that were trained on that fold.
    """
    if all(arm.unstacked is None for arm in arms.values()):
        return None
    control, treated = (a.values if a.unstacked is None else a.unstacked for a in arms.values())
    if isinstance(control, Distribution):
        points = np.quantile(np.unique(outcome.y[outcome.observed]), np.linspace(0.02, 0.98, 7))
        control, treated = control.mean(points), treated.mean(points)
    return np.asarray(treated - control)


def _probed(design: Design, model: FittedModel, arm: int, cache: Preprocessed) -> list[Prediction]:
    """What each fold's model predicts for the design's probe."""
    X = design.probe[1]
    if (key := (id(X), str(id(model._preprocessor)))) not in cache:
        cache[key] = model._preprocessor, model._encoded(X)
    return model._by_fold(cache[key][1], arm)


def _column_codes(X: Table) -> list[Array]:
    columns = (get_column(X, j) for j in range(min(X.shape[1], _MOST_COLUMNS)))
    keys = (
        column.to_numpy(float, na_value=np.nan)
        if column.dtype.kind in "biuf"
        else np.array([str(cell) for cell in column], object)
        for column in columns
    )
    return [np.unique(key, return_inverse=True)[1] for key in keys]


def _runs(effects: Array, columns: list[Array]) -> Array:
    """Each row's run, once the sorted effects are cut wherever a rule on one column cuts them.

    That tells such a rule from a prediction, while the fit keeps nothing of X.
    """
    order, is_cut = effects.argsort(kind="stable"), np.zeros(len(effects) - 1, bool)
    for codes in (column[order] for column in columns):
        for key in [pd.factorize(codes)[0]] if codes.max() < _FEW_VALUES else [codes, -codes]:
            is_cut |= np.maximum.accumulate(key)[:-1] < np.minimum.accumulate(key[::-1])[-2::-1]
    return np.r_[0, is_cut.cumsum()].astype(np.uint16)[order.argsort()]


def _effect_variance(control: Array, treated: Array) -> float:
    """The sampling variance of a fold's conditional effect: a jackknife over the folds."""
    effects = treated - control
    effects -= effects.mean(axis=1, keepdims=True)
    return float(len(effects) * effects.var(axis=0).mean())


def relative_spread(chances: HeldOut) -> Array:
    """Rows by classes, or a single row of zeros if there is only one member."""
    if not np.ndim(chances.spread):
        return np.zeros((1, chances.values.shape[1]))
    return np.asarray(chances.spread / np.maximum(chances.values, _LEAST_CHANCE), np.float32)
