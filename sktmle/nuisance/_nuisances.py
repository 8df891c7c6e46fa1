"""Nuisance predictions: all that targeting needs from the learners."""

import copy
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd

from sktmle._typing import Array, Prediction, Table, Vector
from sktmle.exceptions import DataWarning, InferenceWarning, warn
from sktmle.inputs import (
    MAX_LEVELS,
    ByLevel,
    CensoredOutcome,
    Design,
    DoseDesign,
    Fingerprint,
    Levels,
    ModelErrors,
    Outcome,
    Propensity,
    as_array,
    as_groups,
    as_levels,
    as_numbers,
    as_vector,
    check_option,
    common_index,
    matched,
    sketches_agree,
)
from sktmle.learners.densities import Distribution, Polygon, Tabulated, tabulated_cdf
from sktmle.learners.engine import FoldSplits
from sktmle.nuisance._curves import CumulativeHazard, Hazards
from sktmle.nuisance._folds import fold_labels
from sktmle.partitions import RowOrder, read_dask

_FEWEST_TO_JUDGE = 10  # rows of an arm, whose range stands for that of Y


@dataclass(frozen=True)
class Provenance:
    """The study that some predictions were used in, without its X and its Y."""

    design: Design
    errors: ModelErrors | None  # None if the predictions were made elsewhere
    sketches: dict[int, Array] | None  # of Y in each arm

    def swapped(self) -> "Provenance":
        """For two levels, with the other one as the control."""

        def flipped(by_level: Array | None) -> Array | None:
            return None if by_level is None else by_level[::-1]

        design, errors, chance = self.design, self.errors, self.design.propensity
        chance = chance and replace(chance, values=1 - chance.values, error=flipped(chance.error))
        errors = errors and replace(
            errors,
            spread=flipped(errors.spread),
            observation_spread=flipped(errors.observation_spread),
            unstacked_effect=None if errors.unstacked_effect is None else -errors.unstacked_effect,
            probe=errors.probe and (errors.probe[0], errors.probe[1][:, ::-1]),
        )
        sketches = self.sketches and {1 - arm: y for arm, y in self.sketches.items()}
        design = replace(design, treatment=1 - design.treatment, propensity=chance)
        return Provenance(design, errors, sketches)


class Nuisances:
    """Predictions for each row, from a fit here or made elsewhere.

    Pass them to an estimator's ``fit_from_nuisances``. For valid intervals, each row's
    predictions must come from models that were not trained on it.

    Parameters
    ----------
    propensity : array of shape (n,) or (n, n_levels), float or dict
        P(T = 1 | X), or the chance of each level, before any clipping.
    outcome : list or dict with an entry for each level, or one array for a missing outcome
        For each arm, the conditional means, of shape (n,); or for quantiles a table of shape
        (n, K), with ``thresholds`` or ``levels``. An arm that the target does not model is None.
        Two levels go as (control, treated), and more in the sorted order of their labels. A dict,
        or a data frame whose columns are the labels, may have any order.
    thresholds : array of shape (K,), default=None
        The tables hold P(Y <= threshold | X). They are interpolated linearly, so give a point
        mass two thresholds: itself, and one just below.
    levels : array of shape (K,), default=None
        The tables hold conditional quantiles at these levels.
    times : array of shape (K,), default=None
        For a censored outcome. The tables hold the hazards of the event: its chance by each of
        these times, for a row that had none by the time before.
    censoring : list or dict with a table of shape (n, K) for each level, default=None
        With ``times``: the same for censoring, which comes after any event at the same time. None
        takes censoring to depend on T alone.
    observation : list or dict with an array of shape (n,) for each level, default=None
        P(Y is seen | T, X), where an effect's outcomes are missing.
    uptake : list or dict with an array of shape (n,) for each level, default=None
        For ``ComplierEffect``, whose levels are the instrument's: P(T = 1 | instrument, X).
    folds : array of shape (n,), default=None
        The fold in which each row was held out. The test of no heterogeneity uses it, and the
        methods that refit a model keep to it.
    known : bool, default=False
        The propensities are the true chances, as in a randomised trial, and not estimates. They
        are then checked against the shares of T, and the report takes the study for a trial.
    provenance : default=None
        Set in an estimator's ``nuisances_``: its record of the study and of how sure its learners
        were. It carries the clusters and the weights, guards against reuse with other data, and
        lets a preset's intervals allow for the learners' errors.

    Examples
    --------
    >>> from sktmle import AverageTreatmentEffect, Nuisances
    >>> from sktmle.datasets import make_gruber
    >>> data = make_gruber(500, random_state=0)
    >>> known = Nuisances(data.propensity, data.conditional_means)
    >>> AverageTreatmentEffect().fit_from_nuisances(known, data.T, data.Y).estimate_.shape
    (1,)
    """

    _labels: tuple[Hashable, ...] = ()  # of the levels, once they are matched with a design
    _denominator: "Nuisances | None" = None  # of a ratio
    _follows: tuple[str, ...] = Fingerprint.follows

    def __init__(
        self,
        propensity: Table,
        outcome: Table,
        *,
        thresholds: Vector = None,
        levels: Vector = None,
        observation: Table = None,
        folds: Vector = None,
        provenance: Provenance | None = None,
        known: bool = False,
        times: Vector = None,
        censoring: Table = None,
        uptake: Table = None,
    ) -> None:
        check_option(known, "known", [False, True])
        _, (propensity, outcome, observation, folds), order = read_dask(
            None, propensity=propensity, outcome=outcome, observation=observation, folds=folds
        )
        self._follows = tuple(sorted(order.follows))
        chances = ByLevel.of(propensity)
        grids = {"thresholds": thresholds, "levels": levels, "times": times}
        if len(given := [name for name, grid in grids.items() if grid is not None]) > 1:
            raise ValueError(f"Give {given[0]} or {given[1]}, not both.")
        if censoring is not None and times is None:
            raise ValueError("censoring holds hazards, so it needs their times.")
        outcomes = _by_arm(outcome, len(chances.parts), not given)
        self._index = common_index(
            **chances.named("propensity"), **outcomes.named("outcome"), folds=folds
        )
        columns = [part for part in (*chances.parts, *outcomes.parts) if np.ndim(part)]
        if not columns:
            raise ValueError("With no outcome predictions, give a propensity for each row.")
        n = len(columns[0])
        chances = chances.probabilities("propensity", n)
        self.propensity: Array = (
            np.array(chances.parts).T if chances.parts[1:] else chances.parts[0]
        )
        if times is None:
            self.outcome = tuple(_outcome(arm, n, thresholds, levels) for arm in outcomes.parts)
        else:
            self.outcome = _hazards(outcome, censoring, len(chances.parts), n, times)
        self.observation: Sequence[Array] | None = None
        seen = ByLevel([])
        if observation is not None:
            seen = _by_arm(observation, max(len(chances.parts), 2), True)
            if len(seen.parts) != len(self.outcome) or seen.parts[0] is None:
                raise ValueError("observation must be a pair of arrays, or one for each level.")
            self.observation = seen.probabilities("observation", n).parts
        self.folds: Any = as_groups(folds, n, "folds")
        self.provenance = provenance
        self.known = bool(known) or (provenance is not None and provenance.design.is_trial)
        self._names = [replace(given, parts=()) for given in (chances, outcomes, seen)]
        if uptake is not None:
            self._denominator = Nuisances(propensity, uptake, folds=folds, known=known)

    def __repr__(self) -> str:
        return f"<Nuisances for {len(self.propensity)} rows>"

    @classmethod
    def _of(cls, outcome: Outcome, like: "Nuisances | None" = None) -> "Nuisances":
        """The predictions that an outcome and its design hold, which are not copied.

        ``like`` are those of another outcome in the same design.
        """
        design, found = outcome.design, cls.__new__(cls)
        found.propensity, found.known = cast(Propensity, design.propensity).values, design.is_trial
        found.outcome, found.observation = outcome.predictions, outcome.observation
        if like is None:
            found.folds = design.splits and pd.factorize(fold_labels(design.splits))[0]
            study = replace(design, X=None, splits=None)
        else:
            found.folds, study = like.folds, cast(Provenance, like.provenance).design
        found.provenance = Provenance(study, outcome.errors, outcome.sketches())
        if outcome.denominator is not None:
            found._denominator = cls._of(outcome.denominator, found)
        found._index, found._names, found._labels = None, [ByLevel(())] * 3, design.levels.labels
        return found

    def _added_to(self, outcome: Outcome, seed: int) -> Outcome:
        """The outcome with these predictions, on their own folds and seed if they have any."""
        record, errors = Propensity(self.propensity), None
        if (own := self.provenance) is not None and own.errors is not None:
            record, errors, seed = own.design.propensity or record, own.errors, own.design.seed
        design = replace(
            outcome.design,
            seed=seed,
            splits=None if self.folds is None else FoldSplits.of(self.folds),
            propensity=replace(record, values=self.propensity, is_known=self.known),
        )
        below = outcome.denominator
        if below is not None and self._denominator is not None:
            below = self._denominator._added_to(below, seed)
        return replace(
            outcome,
            design=design,
            predictions=self.outcome,
            observation=self.observation,
            errors=errors,
        ).over(below)

    def _swapped(self) -> "Nuisances":
        """The predictions for two levels, with the other one as the control."""
        other = copy.copy(self)
        other.propensity, other.outcome = 1 - self.propensity, self.outcome[::-1]
        other.observation = self.observation and self.observation[::-1]
        other.provenance, other._labels = self.provenance and self.provenance.swapped(), ()
        return other

    def _matched(self, T: Vector, outcome: Outcome) -> "Nuisances":
        """In the order of the design's levels. Data that they were not made for are refused."""
        design, own = outcome.design, self.provenance
        has_hazards = any(isinstance(one, Hazards) for one in self.outcome)
        if has_hazards != isinstance(outcome, CensoredOutcome):
            held = "hazards of a censored time" if has_hazards else "no hazards"
            raise ValueError(
                f"These nuisances hold {held}, so this estimator cannot use them. Only the three "
                "estimators of survival share hazards."
            )
        if design.uptake is not None and self._denominator is None:
            raise ValueError("These nuisances have no uptake, which ComplierEffect needs.")
        is_same = own is not None and design.is_assigned_as(own.design)
        if not is_same and any(isinstance(d, DoseDesign) for d in (design, own and own.design)):
            raise ValueError(
                "The nuisances of a dose serve only the same doses under the same shift, scale and "
                "limits, and cannot be made elsewhere."
            )
        labels = tuple(matched(label, design.levels.labels) for label in self._labels)
        if not is_same and len(labels) == 2 and labels[::-1] == design.levels.labels:
            return self._swapped()._matched(T, outcome)
        if own is None or own.errors is None:
            if self._index is not None:
                common_index(nuisances=pd.Series(index=self._index, dtype=float), T=T)
            found = self._arranged(design.levels, with_propensity=True)
            found.provenance = own if is_same else None
            _warn_if_off_scale(found.outcome, outcome)
            return found
        if not is_same:
            raise ValueError(
                "These nuisances were fitted with another T. Pass the same rows in the same order."
            )
        found = self._arranged(design.levels, with_propensity=False)
        if own.sketches is None:
            _warn_if_off_scale(found.outcome, outcome)
        elif not all(
            sketches_agree(own.sketches.get(arm, y), y) for arm, y in outcome.sketches().items()
        ):
            raise ValueError(
                "These nuisances were fitted with another Y, and their outcome model predicts that "
                "one. Pass the same Y, or call fit for a new outcome."
            )
        # Other columns are a fair choice for a method's own models, so this cannot be refused.
        if design.X is not None and (text := own.design.fingerprint.reordering_message(design.X)):
            warn(text, DataWarning)
        return found

    def _check_order(self, order: RowOrder) -> None:
        """Those of a fit here need no such check, as they know their T and Y."""
        if (source := self.provenance) is None or source.errors is None:
            own = Fingerprint.of(None, self._index)
            follows = source.design.fingerprint.follows if source else self._follows
            order.check(replace(own, follows=follows), "the nuisances")

    def _arranged(self, levels: Levels, with_propensity: bool) -> "Nuisances":
        found, (chances, outcomes, seen) = copy.copy(self), self._names
        if with_propensity:
            columns = list(self.propensity.reshape(len(self.propensity), -1).T)
            found.propensity = levels.propensity(replace(chances, parts=columns), "propensity")
        found.outcome = tuple(levels.arranged(replace(outcomes, parts=self.outcome), "outcome"))
        if with_propensity and self._denominator is not None:
            found._denominator = self._denominator._arranged(levels, with_propensity)
        if self.observation is not None:
            seen = replace(seen, parts=self.observation)
            found.observation = levels.arranged(seen, "observation")
        return found


def _warn_if_off_scale(predictions: Sequence[Prediction], outcome: Outcome) -> None:
    """Predictions made elsewhere have no record of their Y, but a gross mismatch shows."""
    for arm in outcome.design.arms:
        own, seen = predictions[arm], outcome.seen(arm)
        if own is None or isinstance(own, Hazards):
            continue
        if seen.sum() < _FEWEST_TO_JUDGE or not np.ptp(y := outcome.y[seen]):
            continue
        if isinstance(own, Distribution):
            inside = np.mean((own.cdf(y.max()) - own.cdf(y.min() - np.ptp(y) / 100))[seen])
        else:
            inside = np.mean(np.abs(own[seen] - y.mean()) < np.ptp(y))
        if inside < 0.5:
            warn(
                f"In the {outcome.design.arm_name(arm)} arm Y runs from {y.min():g} to "
                f"{y.max():g}, and most of the outcome predictions lie far from that. Check that "
                "they were made for this Y, in this unit.",
                InferenceWarning,
            )


def _by_arm(values: Table, n_levels: int, is_flat: bool) -> ByLevel:
    """``is_flat`` says that each arm has one column. A lone entry is the treated arm's."""
    if isinstance(values, tuple | list) and 2 <= len(values) <= MAX_LEVELS:
        has_columns = is_flat and np.size(values[-1]) > 1  # if miscounted, refused once T is known
        if has_columns or len(values) == max(n_levels, 2):
            return ByLevel(values)
    if isinstance(values, Mapping) or (is_flat and n_levels > 1):
        return ByLevel.of(values)
    return ByLevel([None, values])


def _hazards(
    event: Table, censoring: Table, n_levels: int, n_rows: int, times: Vector
) -> tuple[Prediction, ...]:
    edges = np.atleast_1d(as_array(times, float))
    if edges.ndim != 1 or not (np.isfinite(edges).all() and all(np.diff(edges) > 0)):
        raise ValueError("times must be finite, increasing values.")
    read = partial(CumulativeHazard.given, n_rows=n_rows)
    events = [read(one, edges, name="outcome") for one in _by_arm(event, n_levels, False).parts]
    if censoring is None:
        return tuple(Hazards(one, CumulativeHazard.unadjusted(n_rows)) for one in events)
    if isinstance(event, Mapping) and isinstance(censoring, Mapping):
        censoring = [censoring.get(label) for label in event]
    elif isinstance(event, Mapping) or isinstance(censoring, Mapping):
        raise ValueError("outcome and censoring must both be lists, or both be dicts.")
    later, tables = np.nextafter(edges, np.inf), _by_arm(censoring, n_levels, False).parts
    return tuple(map(Hazards, events, [read(one, later, name="censoring") for one in tables]))


def _outcome(values: Table, n_rows: int, thresholds: Vector, levels: Vector) -> Prediction:
    if values is None or isinstance(values, Distribution | Hazards):
        return values
    if thresholds is None and levels is None:
        if np.ndim(values) == 2 and np.shape(values)[1] > 1:
            raise ValueError("outcome is a table. Say what it holds with thresholds or levels.")
        return as_numbers(as_vector(values, "outcome", n_rows), "outcome")
    grid = np.asarray(thresholds, dtype=float) if levels is None else as_levels(levels, "levels")
    if grid.ndim != 1 or len(grid) < 2 or not (np.isfinite(grid).all() and all(np.diff(grid) > 0)):
        raise ValueError("thresholds or levels must be two or more finite, increasing values.")
    table = as_array(values, float)
    if table.shape != (n_rows, len(grid)) or not np.isfinite(table).all():
        raise ValueError(
            f"outcome must hold finite tables of shape {(n_rows, len(grid))}; got {table.shape}."
        )
    if levels is None:
        return tabulated_cdf(grid, table)
    return Tabulated(Polygon(np.sort(table, axis=1), grid))
