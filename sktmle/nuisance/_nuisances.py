"""Nuisance predictions: all that targeting needs from the learners."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sktmle._typing import Array
from sktmle.density._base import tabulated_cdf
from sktmle.density._distributions import Distribution, Tabulated
from sktmle.density._laws import Polygon
from sktmle.exceptions import DataWarning, InferenceWarning
from sktmle.inputs._fingerprints import reordering_message, sketches_agree
from sktmle.inputs._sample import Sample
from sktmle.inputs._vectors import as_groups, as_levels, as_numbers, as_vector, common_index
from sktmle.nuisance._disagreement import Disagreement

_FEWEST_TO_JUDGE = 10  # rows of an arm, whose range stands for that of Y


@dataclass(frozen=True)
class Origin:
    """What a fit here knows about its own predictions."""

    treatment: Array
    seed: int
    is_preset: bool  # of the outcome learner
    effect_error: float  # the sampling variance of the conditional effect
    # Older formats lack the rest, and open with these defaults. From format 2:
    disagreement: Disagreement | None = None  # of a preset outcome model
    # From format 3:
    unstacked_effect: Array | None = None  # the conditional effect, with no stacking weights
    n_slopes: int = 0  # in a linear model of X
    outcomes: dict[int, Array] | None = None  # a sketch of Y in each arm
    row_order: Array | None = None  # of X


class Nuisances:
    """Predictions for each row, from a fit here or made elsewhere.

    Pass them to an estimator's ``fit_from_nuisances``. For valid intervals, each row's
    predictions must come from models that were not trained on it.

    Parameters
    ----------
    propensity : array of shape (n,), or float
        P(T = 1 | X), before any clipping.
    outcome : pair (control, treated), or one array for a missing outcome
        For each arm, the conditional means, of shape (n,); or for quantiles a table of shape
        (n, K), with ``thresholds`` or ``levels``. An arm that the target does not model is None.
    thresholds : array of shape (K,), default=None
        The tables hold P(Y <= threshold | X). They are interpolated linearly, so give a point
        mass two thresholds: itself, and one just below.
    levels : array of shape (K,), default=None
        The tables hold conditional quantiles at these levels.
    observation : pair (control, treated) of arrays of shape (n,), default=None
        P(Y is seen | T, X), where an effect's outcomes are missing.
    folds : array of shape (n,), default=None
        The fold in which each row was held out. The test of no heterogeneity uses it, and the
        methods that refit a model keep to it.

    Examples
    --------
    >>> from sktmle import AverageTreatmentEffect, Nuisances
    >>> from sktmle.datasets import make_gruber
    >>> data = make_gruber(500, random_state=0)
    >>> known = Nuisances(data.propensity, data.conditional_means)
    >>> AverageTreatmentEffect().fit_from_nuisances(known, data.T, data.Y).estimate_.shape
    (1,)
    """

    def __init__(
        self,
        propensity: Any,
        outcome: Any,
        *,
        thresholds: Any = None,
        levels: Any = None,
        observation: Any = None,
        folds: Any = None,
    ) -> None:
        is_pair = isinstance(outcome, tuple | list) and len(outcome) == 2
        control, treated = outcome if is_pair else (None, outcome)
        self._index = common_index(
            propensity=propensity, control=control, treated=treated, folds=folds
        )
        if np.ndim(propensity) == 0:
            shapes = [np.shape(arm)[:1] for arm in (control, treated) if arm is not None]
            if not (shape := max(shapes, default=())):
                raise ValueError("With no outcome predictions, give a propensity for each row.")
            propensity = np.full(shape, propensity)
        n = len(propensity)
        self.propensity = _probabilities(propensity, "propensity", n)
        self.outcome = tuple(_outcome(arm, n, thresholds, levels) for arm in (control, treated))
        if observation is not None and len(observation) != 2:
            raise ValueError("observation must be a pair of arrays: (control, treated).")
        self.observation: Sequence[Array] | None = (
            None
            if observation is None
            else [_probabilities(p, "observation", n) for p in observation]
        )
        self.folds = as_groups(folds, n, "folds")
        self._origin: Origin | None = None

    def __repr__(self) -> str:
        return f"<Nuisances for {len(self.propensity)} rows>"

    def _check_rows(self, T: Any, sample: Sample) -> None:
        """Refuse data that these predictions were not made for."""
        if self._index is not None:
            common_index(nuisances=pd.Series(index=self._index, dtype=float), T=T)
        origin = self._origin
        if origin is not None and not np.array_equal(origin.treatment, sample.treatment):
            raise ValueError(
                "These nuisances were fitted with another T. Pass the same rows in the same order, "
                "with the same treated_label."
            )
        if origin is None or origin.outcomes is None:
            self._warn_if_off_scale(sample)
            return
        sketches = sample.sketches().items()
        if not all(sketches_agree(origin.outcomes.get(arm, y), y) for arm, y in sketches):
            raise ValueError(
                "These nuisances were fitted with another Y, and their outcome model predicts that "
                "one. Pass the same Y, or call fit for a new outcome."
            )
        # Other columns are a fair choice for a method's own models, so this cannot be refused.
        if sample.X is not None and (message := reordering_message(sample.X, origin.row_order)):
            warnings.warn(message, DataWarning, stacklevel=2)

    def _warn_if_off_scale(self, sample: Sample) -> None:
        """Predictions made elsewhere have no record of their Y, but a gross mismatch shows."""
        for arm in sample.arms:
            outcome, seen = self.outcome[arm], sample.seen(arm)
            if outcome is None or seen.sum() < _FEWEST_TO_JUDGE or not np.ptp(y := sample.y[seen]):
                continue
            if isinstance(outcome, Distribution):
                chance = outcome.cdf(y.max()) - outcome.cdf(np.nextafter(y.min(), -np.inf))
                inside = np.mean(chance[seen])
            else:
                inside = np.mean(np.abs(outcome[seen] - y.mean()) < np.ptp(y))
            if inside < 0.5:
                warnings.warn(
                    f"In the {sample.arm_name(arm)} arm Y runs from {y.min():g} to {y.max():g}, "
                    "and most of the outcome predictions lie far from that. Check that they were "
                    "made for this Y, in this unit.",
                    InferenceWarning,
                    stacklevel=2,
                )

    def _arm(self, arm: int) -> Any:
        if self.outcome[arm] is None:
            raise ValueError(
                f"These nuisances have no outcome model for the {('control', 'treated')[arm]} arm, "
                "which this target needs."
            )
        return self.outcome[arm]

    def _distribution(self, arm: int) -> Distribution:
        if not isinstance(outcome := self._arm(arm), Distribution):
            raise ValueError(
                "A quantile needs conditional distributions, and these nuisances hold means. "
                "Reuse a quantile estimator's, or give tables with thresholds or levels."
            )
        return outcome

    def _means(self, arm: int, y: Array) -> Array:
        if not isinstance(outcome := self._arm(arm), Distribution):
            return np.asarray(outcome)
        # The grid is fine in both tails, where a mean is made.
        levels = np.sin(np.linspace(0, np.pi / 2, 300)) ** 2
        return outcome.mean(np.unique(np.quantile(y, levels, method="nearest")))


def _probabilities(values: Any, name: str, n_rows: int) -> Array:
    probabilities = as_numbers(as_vector(values, name, n_rows), name)
    if probabilities.min() < -1e-9 or probabilities.max() > 1 + 1e-9:
        raise ValueError(
            f"{name} must hold probabilities, and runs from {probabilities.min():g} to "
            f"{probabilities.max():g}."
        )
    return np.clip(probabilities, 0, 1)


def _outcome(values: Any, n_rows: int, thresholds: Any, levels: Any) -> Any:
    if values is None or isinstance(values, Distribution):
        return values
    if thresholds is None and levels is None:
        if np.ndim(values) == 2 and np.shape(values)[1] > 1:
            raise ValueError("outcome is a table. Say what it holds with thresholds or levels.")
        return as_numbers(as_vector(values, "outcome", n_rows), "outcome")
    if thresholds is not None and levels is not None:
        raise ValueError("Give thresholds or levels, not both.")
    grid = np.asarray(thresholds, dtype=float) if levels is None else as_levels(levels, "levels")
    if grid.ndim != 1 or len(grid) < 2 or not (np.isfinite(grid).all() and all(np.diff(grid) > 0)):
        raise ValueError("thresholds or levels must be two or more finite, increasing values.")
    table = np.asarray(values, dtype=float)
    if table.shape != (n_rows, len(grid)) or not np.isfinite(table).all():
        raise ValueError(
            f"outcome must hold finite tables of shape {(n_rows, len(grid))}; got {table.shape}."
        )
    if levels is None:
        return tabulated_cdf(grid, table)
    return Tabulated(Polygon(np.sort(table, axis=1), grid))
