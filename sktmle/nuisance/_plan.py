"""The nuisance models that a target needs: fitted to a sample, then used on new rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logit

from sktmle._typing import Array, Learner, Table
from sktmle.density._distributions import Distribution, log_mass
from sktmle.inputs._encoder import TableEncoder
from sktmle.inputs._fingerprints import count_slopes, row_order
from sktmle.inputs._sample import Sample
from sktmle.inputs._table import append_columns, take
from sktmle.learners._kinds import Classification, Density, Kind, Regression
from sktmle.nuisance._ancova import with_ancova
from sktmle.nuisance._balancing import balanced_in_levels
from sktmle.nuisance._calibration import calibrated
from sktmle.nuisance._cross_fit import Fit, FittedModel, Fitter, Model, fit_repeats
from sktmle.nuisance._disagreement import Disagreement
from sktmle.nuisance._folds import fold_labels
from sktmle.nuisance._nuisances import Nuisances, Origin
from sktmle.targeting._mean import Bounds


@dataclass(frozen=True)
class OutcomePlan:
    name: str  # of the user's argument
    learner: Learner
    kind: Kind
    is_preset: bool
    arms: tuple[int, ...]
    pooled: bool = False
    sees_propensity: bool = False

    def models(self, sample: Sample) -> list[Model]:
        y = np.nan_to_num(sample.y)
        y = y.astype(int) if isinstance(self.kind, Classification) else y
        model = Model(self.name, self.learner, self.kind, y, sample.observed, self.pooled)
        model = replace(model, n_added=int(self.sees_propensity))
        if self.pooled:
            return [model]
        return [
            replace(model, name=f"{self.name} ({sample.arm_name(arm)})", usable=sample.seen(arm))
            for arm in self.arms
        ]


@dataclass(frozen=True)
class FittedModels:
    """Arms are indexed by the value of T. One that has no outcome model holds None."""

    propensity: FittedModel
    outcomes: tuple[FittedModel | None, ...]
    missingness: FittedModel | None
    sees_propensity: bool
    binary: bool
    scoring: Kind | None = None  # the same for any learner's point masses; from format 3

    def predict_propensity(self, X: Table) -> Array:
        return np.asarray(self.propensity._predict(X)[:, 1])

    def predict_outcome(self, X: Table, arm: int) -> Any:
        """Conditional means, or distributions."""
        if self.sees_propensity:
            X = _with_propensity(X, self.predict_propensity(X))
        model = self.outcomes[arm]
        return None if model is None else _outcome(model._predict(X, arm))

    def log_likelihood(self, sample: Sample) -> float:
        """The mean log-likelihood of T and of being seen, plus that of the outcomes seen."""
        X, treatment, weight = sample.X, sample.treatment, sample.weight
        bernoulli = Classification().evidence
        total = np.average(bernoulli(self.propensity._predict(X), treatment), weights=weight)
        terms = np.full(len(sample), np.nan)
        for arm in sample.arms:
            rows, model = np.flatnonzero(treatment == arm), self.outcomes[arm]
            if self.missingness is not None and len(rows):
                predicted = self.missingness._predict(take(X, rows), arm)
                total += weight[rows] @ bernoulli(predicted, ~sample.missing[rows]) / len(sample)
            rows = np.flatnonzero(sample.seen(arm))
            if model is not None and len(rows):
                outcome, y = self.predict_outcome(take(X, rows), arm), sample.y[rows]
                if isinstance(model._kind, Density):
                    terms[rows] = (self.scoring or model._kind).evidence(outcome, y)
                elif self.binary:
                    chance = Bounds(0.0, 1.0).suited_to([y]).inside(outcome)
                    terms[rows] = y * log_mass(chance) + (1 - y) * log_mass(1 - chance)
                else:
                    terms[rows] = (y - outcome) ** 2
        if not (scored := ~np.isnan(terms)).any():
            return float(total)
        mean = np.average(terms[scored], weights=weight[scored])
        is_density = any(m is not None and isinstance(m._kind, Density) for m in self.outcomes)
        return float(total + (mean if is_density or self.binary else -np.log(mean + 1e-300) / 2))

    def encoding(self) -> pd.DataFrame | None:
        """How the presets read each column, if any model is one."""
        models = self.propensity, *self.outcomes, self.missingness
        encoders = [model._preprocessor for model in models if model is not None]
        return next((e.summary() for e in encoders if isinstance(e, TableEncoder)), None)

    def stacking_weights(self) -> pd.DataFrame:
        control, treated = self.outcomes
        models = {"propensity": self.propensity, "missingness": self.missingness}
        if control is treated or control is None:
            models["outcome"] = treated
            for arm, model in ((treated and treated._by_arm) or {}).items():
                models[f"outcome ({('control', 'treated')[arm]})"] = model
        else:
            models |= {"outcome (control)": control, "outcome (treated)": treated}
        tables = {name: model.summary() for name, model in models.items() if model is not None}
        return pd.concat(tables, names=["model"])


@dataclass(frozen=True)
class ArmOutcomes:
    """The outcome models and what they predict, each as (control, treated)."""

    models: tuple[Any, ...]
    predictions: tuple[Any, ...]
    spreads: tuple[Any, ...]
    unstacked: tuple[Any, ...]
    is_stacked: bool

    def unstacked_effect(self, sample: Sample) -> Array | None:
        """A stack's conditional effect under equal weights, which owes nothing to a row's own Y.

        A fold's stacking weights do: they come from models that were trained on that fold.
        """
        if not self.is_stacked:
            return None
        control, treated = self.unstacked
        if isinstance(control, Distribution):
            points = np.quantile(np.unique(sample.y[sample.observed]), np.linspace(0.02, 0.98, 7))
            control, treated = control.mean(points), treated.mean(points)
        return np.asarray(treated - control)


@dataclass(frozen=True)
class Plan:
    propensity: Learner
    outcome: OutcomePlan
    missingness: Learner
    binary: bool
    calibrates: bool  # the propensity, which is done for the presets alone

    def fit(self, fitters: Sequence[Fitter]) -> list[tuple[FittedModels, Nuisances]]:
        """The models and their predictions, for each repeat."""
        sample, plan = fitters[0].sample, self.outcome
        everyone, kind = np.ones(len(sample), dtype=bool), Classification()
        first = [Model("propensity_learner", self.propensity, kind, sample.treatment, everyone)]
        if sample.missing.any():
            seen = (~sample.missing).astype(int)
            first.append(Model("missingness_learner", self.missingness, kind, seen, everyone, True))
        second, tables = plan.models(sample), [sample.X] * len(fitters)
        if plan.sees_propensity:
            for model in second:  # these wait for the propensity, so refuse a bad learner now
                fitters[0].check(model)
            repeats = fit_repeats(fitters, first, tables)
            tables = [_with_propensity(sample.X, fits[0].predictions[0][:, 1]) for fits in repeats]
            for fits, later in zip(repeats, fit_repeats(fitters, second, tables), strict=True):
                fits += later
        else:
            repeats = fit_repeats(fitters, first + second, tables)
        return [self._gather(fits, fitter) for fits, fitter in zip(repeats, fitters, strict=True)]

    def _gather(self, fits: list[Fit], fitter: Fitter) -> tuple[FittedModels, Nuisances]:
        sample, plan = fitter.sample, self.outcome
        treatment, *outcomes = fits
        missingness = outcomes.pop(0) if sample.missing.any() else None
        by_arm = _by_arm(outcomes, plan)
        models, predictions = by_arm.models, by_arm.predictions
        propensity = treatment.predictions[0][:, 1]
        if self.calibrates and fitter.splits:
            propensity = calibrated(propensity, predictions, sample)
            categories = treatment.model._preprocessor.many_levels(sample.X)
            propensity = balanced_in_levels(propensity, categories, sample)
        if fitter.splits and plan.is_preset and plan.pooled and isinstance(plan.kind, Regression):
            encoder = models[1]._preprocessor
            predictions = with_ancova(
                predictions, propensity, sample, lambda: encoder.without_codes(sample.X)
            )
        nuisances = Nuisances(
            propensity,
            predictions,
            observation=missingness and [p[:, 1] for p in missingness.predictions],
            folds=fitter.splits and fold_labels(fitter.splits),
        )
        origin = Origin(
            sample.treatment,
            fitter.seed,
            plan.is_preset,
            effect_error=0.0,
            outcomes=sample.sketches(),
            row_order=row_order(sample.X),
        )
        if fitter.splits and plan.is_preset:
            disagreement = Disagreement.of(treatment, missingness, by_arm.spreads)
            origin = replace(origin, disagreement=disagreement)
        if fitter.splits and len(plan.arms) == 2:
            error = 0.0 if isinstance(plan.kind, Density) else _effect_error(models, sample)
            origin = replace(
                origin, effect_error=error, unstacked_effect=by_arm.unstacked_effect(sample)
            )
        if len(plan.arms) == 2:
            origin = replace(origin, n_slopes=count_slopes(sample.X))
        nuisances._origin = origin
        seen = None if missingness is None else missingness.model
        fitted = FittedModels(
            treatment.model, models, seen, plan.sees_propensity, self.binary, plan.kind
        )
        return fitted, nuisances

    def refit_outcome(
        self, fitter: Fitter, weights: list[Array] | None = None, column: Array | None = None
    ) -> ArmOutcomes:
        """Outcome predictions after a refit with these weights by arm, or with one more column."""
        models, X = self.outcome.models(fitter.sample), fitter.sample.X
        if weights is not None:
            weights = [np.sum(weights, axis=0)] if self.outcome.pooled else weights
            models = [
                replace(model, weight=weight / weight[model.usable].mean())
                for model, weight in zip(models, weights, strict=True)
            ]
        if column is not None:
            X = append_columns(X, {"inverse_weight": column})
            models = [replace(m, n_added=1) for m in models]
        return _by_arm(fitter.fit(models, X), self.outcome)


def _by_arm(fits: list[Fit], plan: OutcomePlan) -> ArmOutcomes:
    found: list[tuple[Any, ...]] = [(None,) * 4] * 2
    for position, arm in enumerate(plan.arms):
        fit, k = (fits[0], arm) if plan.pooled else (fits[position], 0)
        parts = fit.predictions, fit.spreads, fit.unstacked or fit.predictions
        found[arm] = fit.model, *(_outcome(part[k]) for part in parts)
    models, predictions, spreads, unstacked = zip(*found, strict=True)
    return ArmOutcomes(models, predictions, spreads, unstacked, any(f.unstacked for f in fits))


def _outcome(prediction: Any) -> Any:
    """A classifier's prediction is its probability of 1."""
    return prediction[:, 1] if np.ndim(prediction) == 2 else prediction


def _with_propensity(X: Table, propensity: Array) -> Table:
    return append_columns(X, {"propensity_logit": logit(np.clip(propensity, 1e-4, 1 - 1e-4))})


def _effect_error(models: tuple[FittedModel, ...], sample: Sample) -> float:
    """The sampling variance of a fold's conditional effect: a jackknife over the folds."""
    rows = np.flatnonzero(sample.weight)
    rows = rows[np.unique(np.linspace(0, len(rows) - 1, 500).astype(int))]
    X = take(sample.X, rows)
    control, treated = (
        np.array([_outcome(fold) for fold in model._by_fold(X, arm)])
        for arm, model in enumerate(models)
    )
    effects = treated - control
    effects -= effects.mean(axis=1, keepdims=True)
    return float(len(effects) * effects.var(axis=0).mean())
