"""The hazards of an event and of censoring. Each is censored by the other, so one model does both.

A classifier gives each row's hazard in a few wide bins. Within a bin, the hazard is spread over
time as in the arm's Kaplan-Meier curve, so no exact time is lost.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self, cast

import numpy as np
from scipy.special import logit

from sktmle._typing import Array, Learner, Table
from sktmle.inputs import CensoredOutcome, Design, ModelErrors, Outcome, by_row, take
from sktmle.learners.engine import WHOLE
from sktmle.learners.stacking import Classification, Model, Preprocessed, Survival
from sktmle.nuisance._cross_fit import FittedModel, HeldOut, make_model
from sktmle.nuisance._curves import CumulativeHazard, Hazards
from sktmle.nuisance._learners import adds, is_preset
from sktmle.nuisance._models import FittedModels
from sktmle.nuisance._training import Held, Learners
from sktmle.targeting import KaplanMeier, fit_intercept, movable, tilted

_NAMES = "hazard_learner", "censoring_learner"
# The bins need only show how the columns' effects change with time, and each costs a prediction.
_MOST_BINS = 12
_FEWEST_ROWS = 10  # that stop, for a model to be fitted; and that outlast its last bin
_PRESET_ROWS = 12_000  # of the table of rows by bins, from which a preset trains on a sample
# Left out to save time, as a hazard's table has many more rows than X.
_UNUSED_MEMBERS = "mean_by_arm", "steps", "splines_by_arm"


@dataclass(frozen=True)
class TimeBins:
    """Those of one kind of stop. There are none if it is too rare to be modelled."""

    edges: Array
    marginal: KaplanMeier  # of all arms together

    @classmethod
    def of(cls, outcome: CensoredOutcome, stops: Array) -> Self:
        time, design = outcome.exits, outcome.design
        marginal, counted = KaplanMeier.of(time, stops, design.weight), design.weighted_rows
        last = np.sort(time[counted])[-min(_FEWEST_ROWS, len(counted))]
        n_stops = np.count_nonzero((stops & (time < last))[counted])
        if n_stops < _FEWEST_ROWS or not design.has_covariates:
            return cls(np.empty(0), marginal)
        size = marginal.times.searchsorted(last)
        count = _MOST_BINS if size <= _MOST_BINS else min(round(n_stops ** (1 / 3)), _MOST_BINS)
        return cls(
            KaplanMeier(marginal.times[:size], marginal.hazard[:size]).spaced(count), marginal
        )

    @property
    def log_odds(self) -> Array:
        """Of each bin's unadjusted hazard."""
        heights = np.r_[1, self.marginal.survival(self.edges)]
        return np.asarray(logit(movable(1 - heights[1:] / heights[:-1])))

    def codes(self, time: Array, stops: Array, seed: int) -> Array:
        """As ``Survival`` takes them. Not every classifier takes weights, so a row that counts
        for a part of its last bin is kept there with that chance."""
        bins, exposure = self.marginal.exposure(time, stops, self.edges)
        is_kept = np.random.default_rng(seed).random(len(time)) < exposure
        passed = np.minimum(bins + (is_kept & ~stops), len(self.edges))
        return np.asarray(2 * passed + (stops & (bins < len(self.edges))))

    def calibrated(self, survival: Array, time: Array, stops: Array, weight: Array) -> Array:
        """Bins by rows: cumulative hazards, moved to give each bin its stops among these rows.

        The classifier is then needed only to tell rows apart, and its shrinkage costs less.
        """
        bins, exposure = self.marginal.exposure(time, stops, self.edges)
        heights = np.vstack([np.ones(len(time)), np.maximum(survival.T, 1e-200)])
        hazards = movable(1 - heights[1:] / heights[:-1])
        for k, own in enumerate(hazards):
            at_risk = weight * np.where(bins == k, exposure, bins > k)
            if len(rows := np.flatnonzero(at_risk)):
                total = weight @ (stops & (bins == k))
                own[:] = movable(tilted(own, fit_intercept(own[rows], at_risk[rows], total)))
        return np.cumsum(-np.log1p(-hazards), axis=0, dtype=np.float32)


@dataclass(frozen=True, kw_only=True)
class SurvivalModels(FittedModels):
    """``outcomes`` are the models of the event's hazard."""

    censoring: tuple[FittedModel | None, ...]
    bins: tuple[TimeBins, TimeBins]

    def log_likelihood(self, outcome: Outcome) -> float:
        """That of T, and of each row's passing or stopping in the bins of both hazards."""
        outcome, design = cast(CensoredOutcome, outcome), outcome.design
        pairs = zip(self.bins, (outcome.event, ~outcome.event), strict=True)
        codes = [bins.codes(outcome.exits, stops, seed=0) for bins, stops in pairs]
        [scores] = by_row(design.X, self._summed_scores, design.treatment, *codes)
        return float(np.average(scores, weights=design.weight))

    def _summed_scores(self, X: Table, treatment: Array, *codes: Array) -> list[Array]:
        scores = np.zeros(len(treatment))
        if self.propensity is not None:
            scores += Classification().row_scores(self.propensity._predict(X), treatment)
        for models, own in zip((self.outcomes, self.censoring), codes, strict=True):
            for arm, model in enumerate(models):
                if model is not None and len(rows := np.flatnonzero(treatment == arm)):
                    predicted = model._predict(take(X, rows), arm)
                    scores[rows] += model._kind.row_scores(predicted, own[rows])
        return [scores]

    def by_role(self) -> dict[str, Sequence[FittedModel | None]]:
        return {"hazard": self.outcomes, "censoring": self.censoring}


@dataclass(frozen=True, kw_only=True)
class SurvivalLearners(Learners):
    """``outcome`` is the classifier of the event's hazard."""

    censoring: Learner

    @property
    def outcome_argument(self) -> str:
        return _NAMES[0]

    def is_fast_trial(self, outcome: Outcome) -> bool:
        return False  # the chance of being followed is never known

    def _parts(self, outcome: Outcome) -> list[tuple[str, Learners, TimeBins, Array]]:
        """For the event and for censoring: its name, its learners, its bins and who stops."""
        outcome = cast(CensoredOutcome, outcome)
        learners = self, replace(self, outcome=self.censoring)
        return [
            (name, own, TimeBins.of(outcome, stops), stops)
            for name, own, stops in zip(
                _NAMES, learners, (outcome.event, ~outcome.event), strict=True
            )
        ]

    def _outcome_models(
        self, outcome: Outcome, weights: list[Array] | None = None, n_added: int = 0
    ) -> list[Model]:
        design, models = outcome.design, []
        for name, own, bins, stops in self._parts(outcome):
            if not len(bins.edges):
                continue
            y = bins.codes(cast(CensoredOutcome, outcome).exits, stops, design.seed)
            whole = _PRESET_ROWS if adds(own.outcome, "screening") else WHOLE
            pooled = own.pooled * (len(design.levels) - 1)
            kind = Survival(bins.log_odds, pooled, whole, design.seed)
            rows = {_called(name, design, arm, own): outcome.seen(arm) for arm in self.arms}
            for called, usable in ({name: outcome.observed} if own.pooled else rows).items():
                make = partial(make_model, usable=usable, pooled=own.pooled)
                models.append(_trimmed(make(design, called, own.outcome, kind, y), own.outcome))
        return models

    def _held(self, outcome: Outcome, held: Held) -> list[list[HeldOut | None]]:
        """For the event and for censoring, each arm's predictions if it has a model."""
        found: list[list[HeldOut | None]] = []
        for name, own, bins, _ in self._parts(outcome):
            keys = [(_called(name, outcome.design, k, own), k * own.pooled) for k in self.arms]
            found.append([held[key][k] if len(bins.edges) else None for key, k in keys])
        return found

    def _with_predictions(self, outcome: Outcome, held: Held, cache: Preprocessed) -> Outcome:
        design, time = outcome.design, cast(CensoredOutcome, outcome).exits
        curves, found = [], self._held(outcome, held)
        for (_, _, bins, stops), by_arm in zip(self._parts(outcome), found, strict=True):
            curves.append([CumulativeHazard.unadjusted(len(design))] * len(by_arm))
            for arm, part in enumerate(by_arm):
                if part is not None:
                    weight = design.weight * outcome.seen(arm)
                    table = bins.calibrated(part.values, time, stops, weight)
                    curves[-1][arm] = CumulativeHazard(bins.edges, table)
        errors = ModelErrors(is_preset=is_preset(self.outcome), train_size=self.train_size)
        if design.splits and adds(self.outcome, "remainder"):
            errors = replace(
                errors,
                spread=_by_level(list(map(_spread_over_noise, found[0]))),
                observation_spread=_by_level(list(map(_relative_spread, found[1]))),
            )
        return replace(outcome, predictions=tuple(map(Hazards, *curves)), errors=errors)

    def _prognoses(self, outcomes: Sequence[Outcome]) -> list[Array]:
        [outcome] = outcomes
        tables = [own.event.table for own in outcome.predictions]
        return [-np.expm1(-np.vstack(tables)).sum(axis=0, dtype=float)]

    def _models(self, outcome: Outcome, held: Held) -> FittedModels:
        hazard, censoring = (
            tuple(part and part.model for part in by_arm) for by_arm in self._held(outcome, held)
        )
        of_event, of_censoring = (bins for _, _, bins, _ in self._parts(outcome))
        return SurvivalModels(
            propensity=self._propensity_model(held),
            outcomes=hazard,
            missingness=None,
            sees_propensity=False,
            binary=False,
            censoring=censoring,
            bins=(of_event, of_censoring),
        )


def _called(name: str, design: Design, arm: int, learners: Learners) -> str:
    return name if learners.pooled else f"{name} ({design.arm_name(arm)})"


def _trimmed(model: Model, learner: Learner) -> Model:
    if not isinstance(getattr(learner, "estimators", None), str):
        return model
    members = {k: v for k, v in model.library.members.items() if k not in _UNUSED_MEMBERS}
    return replace(model, library=replace(model.library, members=members))


def _by_level(values: list[Array]) -> Array:
    return np.array(np.broadcast_arrays(*values), np.float32)


def _spread_over_noise(part: HeldOut | None) -> Array:
    """The members' disagreement about each row's curve, in units of the row's own noise."""
    if part is None or not np.ndim(part.spread):
        return np.zeros(1)
    noise = np.sum(part.values * (1 - part.values), axis=1)
    return np.asarray(np.linalg.norm(part.spread, axis=1) / np.sqrt(np.maximum(noise, 1e-12)))


def _relative_spread(part: HeldOut | None) -> Array:
    """The same about the chance of being followed, relative to it."""
    if part is None or not np.ndim(part.spread):
        return np.zeros(1)
    return np.asarray(np.sum(part.spread, axis=1) / np.maximum(part.values.sum(axis=1), 0.01))
