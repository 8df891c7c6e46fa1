"""The fitted nuisance models, as they are used on new rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain

import numpy as np
import pandas as pd
from scipy.special import logit

from sktmle._typing import Array, Prediction, Table
from sktmle.inputs import Design, Outcome, TableEncoder, append_columns, as_propensity, by_row, take
from sktmle.learners.densities import log_mass
from sktmle.learners.stacking import Classification, Density, Kind
from sktmle.nuisance._cross_fit import FittedModel
from sktmle.targeting import Bounds


@dataclass(frozen=True, kw_only=True)
class FittedModels:
    """Arms are indexed by the code of T. One that has no outcome model holds None."""

    propensity: FittedModel | None  # None if it was given for each row
    outcomes: tuple[FittedModel | None, ...]
    missingness: FittedModel | None
    sees_propensity: bool
    binary: bool
    scoring: Kind | None = None  # the same for any learner's point masses
    uptake: "FittedModels | None" = None  # those of T, if the arms are an instrument's

    def propensity_model(self) -> FittedModel:
        if self.propensity is None:
            raise ValueError("The propensity was given for each row, so there is no model of it.")
        return self.propensity

    def predict_propensity(self, X: Table) -> Array:
        return as_propensity(self.propensity_model()._predict(X))

    def predict_effects(self, arms: Sequence[int], control: int, X: Table) -> Array:
        """Each arm's conditional mean less the control's, or that of a lone arm."""
        means = np.column_stack([self.predict_outcome(X, arm) for arm in arms])
        means = np.clip(means, 0, 1) if self.binary else means
        if len(arms) > 1:
            means = np.delete(means - means[:, [control]], control, axis=1)
        return means if len(arms) > 2 else means[:, 0]

    def predict_outcome(self, X: Table, arm: int) -> Prediction:
        """Conditional means, or distributions."""
        if self.sees_propensity:
            X = with_propensity(X, self.predict_propensity(X))
        model = self.outcomes[arm]
        return None if model is None else as_outcome_fit(model._predict(X, arm))

    def _row_scores(
        self, bounds: Mapping[int, Bounds], X: Table, treatment: Array, y: Array
    ) -> list[Array]:
        """Each row's log-likelihood of T and of being seen, and its outcome's term, or NaN."""
        log_chance, chances = Classification().row_scores, np.zeros(len(y))
        if self.propensity is not None:
            chances += log_chance(self.propensity._predict(X), treatment)
        terms = np.full(len(y), np.nan)
        for arm in bounds:
            rows, model = np.flatnonzero(treatment == arm), self.outcomes[arm]
            if self.missingness is not None and len(rows):
                predicted = self.missingness._predict(take(X, rows), arm)
                chances[rows] += log_chance(predicted, ~np.isnan(y[rows]))
            rows = rows[~np.isnan(y[rows])]
            if model is not None and len(rows):
                outcome, seen = self.predict_outcome(take(X, rows), arm), y[rows]
                if isinstance(model._kind, Density):
                    terms[rows] = (self.scoring or model._kind).row_scores(outcome, seen)
                elif self.binary:
                    chance = bounds[arm].inside(outcome)
                    terms[rows] = seen * log_mass(chance) + (1 - seen) * log_mass(1 - chance)
                else:
                    terms[rows] = (seen - outcome) ** 2
        return [chances, terms]

    def log_likelihood(self, outcome: Outcome) -> float:
        """The mean log-likelihood of T and of being seen, plus that of the outcomes seen."""
        design = outcome.design
        bounds = {k: Bounds(0.0, 1.0).suited_to([outcome.y[outcome.seen(k)]]) for k in design.arms}
        weight, y = design.weight, np.where(outcome.observed, outcome.y, np.nan)
        chances, terms = by_row(design.X, partial(self._row_scores, bounds), design.treatment, y)
        total = np.average(chances, weights=weight)
        if self.uptake is not None and outcome.denominator is not None:
            total += self.uptake.log_likelihood(outcome.denominator)
        if not (scored := ~np.isnan(terms)).any():
            return float(total)
        mean = np.average(terms[scored], weights=weight[scored])
        is_density = any(m is not None and isinstance(m._kind, Density) for m in self.outcomes)
        return float(total + (mean if is_density or self.binary else -np.log(mean + 1e-300) / 2))

    def encoding(self) -> pd.DataFrame | None:
        """How the presets read each column, if any model is one."""
        models = self.propensity, *chain(*self.by_role().values()), self.missingness
        encoders = [model._preprocessor for model in models if model is not None]
        tables = [e.summary() for e in encoders if isinstance(e, TableEncoder)]
        # The fullest, of those that did not get the propensity as a further column.
        return min(tables, key=lambda table: (len(table), -table["n_outputs"].sum()), default=None)

    def by_role(self) -> dict[str, Sequence[FittedModel | None]]:
        """The models that each arm has."""
        uptake = {} if self.uptake is None else {"uptake": self.uptake.outcomes}
        return {"outcome": self.outcomes, **uptake}

    def stacking_weights(self, design: Design) -> pd.DataFrame:
        models = {"propensity": self.propensity, "missingness": self.missingness}
        for role, each in self.by_role().items():
            by_arm = {arm: model for arm, model in enumerate(each) if model is not None}
            first = next(iter(by_arm.values()), None)
            if first is not None and (first._pooled or len(design.arms) == 1):
                models[role], by_arm = first, first._by_arm or {}
            models |= {f"{role} ({design.arm_name(arm)})": model for arm, model in by_arm.items()}
        tables = {name: model.summary() for name, model in models.items() if model is not None}
        return pd.concat(tables, names=["model"]) if tables else pd.DataFrame()


def as_outcome_fit(prediction: Prediction) -> Prediction:
    """A classifier's prediction is its probability of 1."""
    return prediction[:, 1] if np.ndim(prediction) == 2 else prediction


def with_propensity(X: Table, propensity: Array) -> Table:
    odds = logit(np.clip(propensity, 1e-4, 1 - 1e-4))
    if odds.ndim == 1:
        return append_columns(X, {"propensity_logit": odds})
    return append_columns(X, {f"propensity_logit{k}": column for k, column in enumerate(odds.T)})
