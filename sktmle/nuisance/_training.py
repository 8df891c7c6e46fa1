"""The nuisance models that a target needs, and their fitting to an outcome and its design."""

import operator
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeAlias

import numpy as np
from sklearn.dummy import DummyClassifier

from sktmle._typing import Array, Learner
from sktmle.inputs import (
    Design,
    ModelErrors,
    Outcome,
    Propensity,
    TableEncoder,
    append_columns,
    as_propensity,
    count_slopes,
    take,
)
from sktmle.learners.densities import Distribution
from sktmle.learners.engine import Runner
from sktmle.learners.stacking import Classification, Density, Kind, Model, Regression
from sktmle.nuisance._ancova import with_ancova
from sktmle.nuisance._calibration import (
    balanced_in_levels,
    calibrated,
    predictive_categories,
    prognostic_score,
)
from sktmle.nuisance._cross_fit import HeldOut, cross_fit, make_model
from sktmle.nuisance._learners import KnownProbability, adds, is_preset
from sktmle.nuisance._models import FittedModels, as_outcome_fit, with_propensity
from sktmle.nuisance._subsample import fit_on_subsample

_PROBED_ROWS = 500  # enough to give a variance within about 6%
_LEAST_CHANCE = 0.01  # smaller chances are for the overlap allowance, and would swamp the remainder

ByArms: TypeAlias = dict[int, HeldOut]  # by the code of each level that has an outcome model


@dataclass(frozen=True, kw_only=True)
class Learners:
    """A fit's own copies of its learners, and how each is to be used."""

    propensity: Learner  # None if it is known for each row
    missingness: Learner
    outcome: Learner
    kind: Kind  # of the outcome's model
    arms: tuple[int, ...]  # whose outcomes are modelled
    pool_arms: bool | str = False
    sees_propensity: bool = False
    needs_tails: bool = True  # of a density, if that can be kept only in part
    train_size: int | None = None  # if given, the learners get a sample of at most this many rows
    runner: Runner = field(default_factory=Runner)

    @property
    def pooled(self) -> bool:
        return adds(self.outcome, "pooling") if self.pool_arms == "auto" else bool(self.pool_arms)

    @property
    def knows_propensity(self) -> bool:
        return self.propensity is None or isinstance(self.propensity, KnownProbability)

    @property
    def outcome_argument(self) -> str:
        return "density_learner" if isinstance(self.kind, Density) else "outcome_learner"

    def is_fast_trial(self, outcome: Outcome) -> bool:
        """Are the chances of each outcome's being seen all known, and its means left to "fast"?"""
        is_fast = is_preset(self.outcome) and self.outcome._preset == "fast"
        is_known = self.knows_propensity and not outcome.has_missing
        return is_known and is_fast and not isinstance(self.kind, Density)

    def only(self, needs: Collection[str], is_cross_fitted: bool) -> "Learners":
        """Without those that a method does not need, or themselves if it needs them all."""
        if "outcome" in needs:
            return self
        if "propensity" not in needs:
            propensity = self.propensity if self.knows_propensity else DummyClassifier()
            lean = replace(self, propensity=propensity, missingness=DummyClassifier())
        elif is_cross_fitted and adds(self.propensity, "calibration"):
            return self  # the propensity is calibrated on the predicted outcomes
        else:
            lean = self
        return replace(lean, arms=(), sees_propensity=False)

    def fit(self, repeats: Sequence[Outcome]) -> tuple[FittedModels, list[Outcome]]:
        """The first repeat's models, and each repeat with its held-out predictions."""
        of_chances = [self._chance_models(outcome) for outcome in repeats]
        of_outcome = [self._outcome_models(outcome) for outcome in repeats]
        if self.sees_propensity:
            for model in of_outcome[0]:  # these wait for the propensity, so refuse a bad one now
                model.check()
            found = self._cross_fit(repeats, of_chances)
            for models, ([propensity], *_) in zip(of_outcome, found, strict=True):
                X = with_propensity(repeats[0].design.X, as_propensity(propensity.values))
                models[:] = [replace(model, X=X) for model in models]
            found = list(map(operator.add, found, self._cross_fit(repeats, of_outcome)))
        else:
            found = self._cross_fit(repeats, list(map(operator.add, of_chances, of_outcome)))
        fitted = list(map(self._with_predictions, repeats, found))
        return fitted[0][0], [outcome for _, outcome in fitted]

    def refit_outcome(
        self, outcome: Outcome, weights: list[Array] | None = None, column: Array | None = None
    ) -> ByArms:
        """The outcome's model again: with these weights by arm, or with one more column."""
        if column is not None:
            outcome = outcome.with_design(
                X=append_columns(outcome.design.X, {"inverse_weight": column})
            )
        models = self._outcome_models(outcome, weights, n_added=int(column is not None))
        return self._by_arm(cross_fit([models], self.runner)[0])

    def _cross_fit(
        self, repeats: Sequence[Outcome], models: list[list[Model]]
    ) -> list[list[list[HeldOut]]]:
        if (size := self.train_size) is None:
            return cross_fit(models, self.runner)
        pairs = zip(repeats, models, strict=True)
        return [fit_on_subsample(*pair, size, self.runner, self.needs_tails) for pair in pairs]

    def _chance_models(self, outcome: Outcome) -> list[Model]:
        """Those of T, and of whether Y is seen."""
        design, models = outcome.design, []
        make = partial(make_model, design, usable=np.ones(len(design), dtype=bool))
        if self.propensity is not None:
            kind = Classification(len(design.levels))
            models.append(make("propensity_learner", self.propensity, kind, design.treatment))
        if outcome.has_missing:
            name, seen = "missingness_learner", (~outcome.missing).astype(int)
            models.append(make(name, self.missingness, Classification(), seen, pooled=True))
        return models

    def _outcome_models(
        self, outcome: Outcome, weights: list[Array] | None = None, n_added: int = 0
    ) -> list[Model]:
        design, y, name = outcome.design, outcome.y, self.outcome_argument
        y = np.nan_to_num(y) if np.isnan(y).any() else y
        y = y.astype(int) if isinstance(self.kind, Classification) else y
        n_added = len(design.distinct_levels) if self.sees_propensity else n_added
        rows = {f"{name} ({design.arm_name(arm)})": outcome.seen(arm) for arm in self.arms}
        if rows and self.pooled:
            rows, weights = {name: outcome.observed}, weights and [np.sum(weights, axis=0)]
        make = partial(make_model, design, pooled=self.pooled, n_added=n_added)
        return [
            make(
                name,
                self.outcome,
                self.kind,
                y,
                usable=usable,
                weight=None if weights is None else weights[k] / weights[k][usable].mean(),
            )
            for k, (name, usable) in enumerate(rows.items())
        ]

    def _by_arm(self, found: list[list[HeldOut]]) -> ByArms:
        parts = [found[0][arm] if self.pooled else found[k][0] for k, arm in enumerate(self.arms)]
        return {
            arm: HeldOut(part.model, *map(as_outcome_fit, part[1:]))
            for arm, part in zip(self.arms, parts, strict=True)
        }

    def _with_predictions(
        self, outcome: Outcome, found: list[list[HeldOut]]
    ) -> tuple[FittedModels, Outcome]:
        """Here a preset makes most of its ``ADDITIONS``, which all need held-out predictions."""
        design, levels = outcome.design, range(len(outcome.design.levels))
        treatment = None if self.propensity is None else found.pop(0)[0]
        seen = found.pop(0) if outcome.has_missing else []
        arms = self._by_arm(found)
        outcome = replace(
            outcome,
            predictions=tuple(arms[k].values if k in arms else None for k in levels),
            observation=[part.values[:, 1].clip(0, 1) for part in seen] or None,
            errors=self._errors(outcome, arms, seen),
        )
        if treatment is not None:
            outcome = outcome.with_design(propensity=self._propensity(treatment, outcome))
        is_regression = arms and design.splits and isinstance(self.kind, Regression)
        if is_regression and self.pool_arms and adds(self.outcome, "final_regression"):
            encoder = self._encoder(arms[self.arms[0]], design)
            outcome = replace(outcome, predictions=with_ancova(outcome, encoder.without_codes))
        models = FittedModels(
            propensity=None if treatment is None else treatment.model,
            outcomes=tuple(arms[k].model if k in arms else None for k in levels),
            missingness=seen[0].model if seen else None,
            sees_propensity=self.sees_propensity,
            binary=outcome.is_binary,
            scoring=self.kind,
        )
        return models, outcome

    def _encoder(self, held_out: HeldOut, design: Design) -> TableEncoder:
        """A preset's reading of X. Inside a search, it has one only for each fold."""
        if isinstance(encoder := held_out.model._preprocessor, TableEncoder):
            return encoder
        rows = design.counted_rows(self.train_size or len(design))
        return TableEncoder(level_codes=True).fit(take(design.X, rows))

    def _propensity(self, held_out: HeldOut, outcome: Outcome) -> Propensity:
        design, chances, learner = outcome.design, held_out.values, self.propensity
        categories, error = [], None
        if design.splits and adds(learner, "balancing"):
            levels = self._encoder(held_out, design).many_levels(design.X)
            categories = predictive_categories(levels, design)
        if design.splits and adds(learner, "calibration"):
            # A row's outcome is in the predictions for the rest of its level. Calibrated on those
            # and then balanced, its weight would follow its own noise, which biases the estimate.
            prognosis = None if categories else prognostic_score(outcome)
            chances = calibrated(chances, design, prognosis)
        if categories:
            chances = balanced_in_levels(chances, categories, design)
        is_waived = is_preset(learner) and not adds(learner, "remainder")
        if design.splits and adds(self.outcome, "remainder") and not is_waived:
            error = _relative_spread(held_out).T
        values = as_propensity(chances).clip(0, 1)
        return Propensity(values, self.knows_propensity, bool(categories), error)

    def _errors(self, outcome: Outcome, arms: ByArms, seen: list[HeldOut]) -> ModelErrors:
        design, levels = outcome.design, range(len(outcome.design.levels))
        errors = ModelErrors(is_preset=is_preset(self.outcome), train_size=self.train_size)
        if design.splits and adds(self.outcome, "remainder"):
            spreads = [np.atleast_1d(arms[k].spread if k in arms else 0.0) for k in levels]
            unit = float(max(spread.max() for spread in spreads)) or 1.0
            spread = np.array(np.broadcast_arrays(*(one / unit for one in spreads)), np.float32)
            of_seeing = np.array([_relative_spread(part)[:, 1] for part in seen]) if seen else None
            errors = replace(errors, spread=spread, unit=unit, observation_spread=of_seeing)
        if len(arms) < len(levels):
            return errors
        # The rest is for the variance of the effect, and other studies of its heterogeneity.
        if not isinstance(self.kind, Density):
            rows, means = _probed(design, arms)
            probe = means.mean(axis=1).T
            probe = np.clip(probe, 0, 1) if outcome.is_binary else probe
            variance = _effect_variance(*means) if len(arms) == 2 and design.splits else 0.0
            errors = replace(errors, probe=(rows, probe), effect_variance=variance)
        if len(arms) > 2:
            return errors
        effect = unstacked_effect(outcome, arms) if design.splits else None
        return replace(errors, n_slopes=count_slopes(design.X), unstacked_effect=effect)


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


def _probed(design: Design, arms: ByArms) -> tuple[Array, Array]:
    """Some rows, and the means that every fold's model gives them: levels by folds by rows."""
    rows = np.flatnonzero(design.weight)
    rows = rows[np.unique(np.linspace(0, len(rows) - 1, _PROBED_ROWS).astype(int))]
    X = take(design.X, rows)
    return rows, np.array([[*map(as_outcome_fit, a.model._by_fold(X, k))] for k, a in arms.items()])


def _effect_variance(control: Array, treated: Array) -> float:
    """The sampling variance of a fold's conditional effect: a jackknife over the folds."""
    effects = treated - control
    effects -= effects.mean(axis=1, keepdims=True)
    return float(len(effects) * effects.var(axis=0).mean())


def _relative_spread(chances: HeldOut) -> Array:
    """Rows by classes, or a single row of zeros if there is only one member."""
    if not np.ndim(chances.spread):
        return np.zeros((1, chances.values.shape[1]))
    return np.asarray(chances.spread / np.maximum(chances.values, _LEAST_CHANCE), np.float32)
