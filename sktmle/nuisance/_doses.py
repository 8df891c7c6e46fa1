"""The nuisances of a dose: the density ratios, and one outcome model for any dose."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import pandas as pd

from sktmle._typing import Array, Table
from sktmle.exceptions import Attempts
from sktmle.inputs import Design, DoseDesign, ModelErrors, Outcome, Redrawn, append_columns, take
from sktmle.learners.stacking import Classification, Kind
from sktmle.nuisance._cross_fit import FittedModel, HeldOut, cross_fit, make_model, spread_among
from sktmle.nuisance._density_ratio import RatioModel
from sktmle.nuisance._learners import adds, is_preset
from sktmle.nuisance._models import FittedModels, as_outcome_fit
from sktmle.nuisance._training import Learners, Trained

# The quantiles of the dose at which a curve predicts every row. It is interpolated between them.
_GRID = np.r_[0, 0.02, np.linspace(0.1, 0.9, 7), 0.98, 1]


@dataclass(frozen=True)
class DoseGrid:
    """Each row's mean outcome at some doses."""

    doses: Array
    table: Array  # doses by rows

    def take(self, rows: Array) -> "DoseGrid":
        return DoseGrid(self.doses, self.table[:, rows])


@dataclass(frozen=True, kw_only=True)
class DoseModels(FittedModels):
    """There is one model of the outcome, which has the dose for its last column."""

    ratio: RatioModel
    unit: tuple[float, float]  # the origin and the unit of that column

    def table(self, design: DoseDesign, dose: Array) -> Table:
        return append_columns(design.X, {design.name: (dose - self.unit[0]) / self.unit[1]})

    def log_likelihood(self, outcome: Outcome) -> float:
        design = cast(DoseDesign, outcome.design)
        rows = Design(
            X=self.table(design, design.dose),
            treatment=np.zeros(len(design), dtype=int),
            levels=design.levels,
            arms=(0,),
            sample_weight=design.sample_weight,
        )
        return super().log_likelihood(outcome.on(rows)) + self.ratio.log_likelihood(design)

    def stacking_weights(self, design: Design) -> pd.DataFrame:
        ratio = self.ratio
        models = {"dose": ratio.density or ratio.centre, "outcome": self.outcomes[0]}
        models |= {f"ratio ({design.arm_name(k)})": m for k, m in enumerate(ratio.classifiers, 1)}
        tables = {name: model.summary() for name, model in models.items() if model is not None}
        return pd.concat(tables, names=["model"])


@dataclass(frozen=True, kw_only=True)
class DoseLearners(Learners):
    """``propensity`` is the learner of the density ratio."""

    def is_fast_trial(self, outcome: Outcome) -> bool:
        return False

    def _train(
        self, tasks: Mapping[Hashable, tuple[Learners, Sequence[Outcome]]], attempts: Attempts
    ) -> dict[Hashable, Trained]:
        designs = (cast(DoseDesign, one.design) for one in next(iter(tasks.values()))[1])
        ratios = [RatioModel.fit(design, self.propensity, self.runner) for design in designs]

        def trained(_: Hashable, task: tuple[Learners, Sequence[Outcome]]) -> Trained:
            pairs = zip(task[1], ratios, strict=True)
            found = [_fitted(task[0], one.on(design), ratio) for one, (ratio, design) in pairs]
            return found[0][0], [outcome for _, outcome in found]

        return attempts.each(tasks, trained)


def _fitted(learners: Learners, outcome: Outcome, ratio: RatioModel) -> tuple[DoseModels, Outcome]:
    design, learner, kind = cast(DoseDesign, outcome.design), learners.outcome, learners.kind
    # A preset would take doses that are whole numbers for the codes of a category.
    unit = (design.dose.mean(), design.dose.std()) if is_preset(learner) else (0.0, 1.0)
    models = DoseModels(
        propensity=None,
        outcomes=(),
        missingness=None,
        sees_propensity=False,
        binary=outcome.is_binary,
        scoring=kind,
        ratio=ratio,
        unit=unit,
    )
    made = make_model(
        replace(design, X=models.table(design, design.dose)),
        learners.outcome_argument,
        learner,
        kind,
        outcome.y.astype(int) if isinstance(kind, Classification) else outcome.y,
        usable=outcome.observed,
        n_added=1,
    )
    [[[today]]] = cross_fit([[made]], learners.runner)

    def at(dose: Array) -> HeldOut:
        return _held_out(today.model, models.table(design, dose), [test for _, test in made.splits])

    errors = ModelErrors(is_preset=is_preset(learner))
    if isinstance(design.policies[1], Redrawn):
        doses = np.unique(np.quantile(design.dose[design.weighted_rows], _GRID, method="lower"))
        table = [as_outcome_fit(at(np.full(len(design), dose)).values) for dose in doses]
        predictions = [as_outcome_fit(today.values), DoseGrid(doses, np.array(table))]
    else:
        held = [today, *(at(policy.doses(design)) for policy in design.policies[1:])]
        predictions = [as_outcome_fit(one.values) for one in held]
        if design.splits and adds(learner, "remainder"):
            spreads = (np.atleast_1d(as_outcome_fit(one.spread)) for one in held)
            errors = replace(errors, spread=np.array(np.broadcast_arrays(*spreads)))
    outcome = replace(outcome, predictions=tuple(predictions), errors=errors)
    return replace(models, outcomes=(today.model,)), outcome


def _held_out(model: FittedModel, X: Table, tests: list[Array]) -> HeldOut:
    """The predictions for another table of the same rows, each from its own fold's models."""
    kind, encoded, values, spreads = model._kind, model._encoded(X), [], []
    for fold, rows in enumerate(tests):
        members, mix = model._members(take(encoded, rows), 0, fold)
        members = list(map(kind.keep, members))
        values.append(kind.blend(members, mix))
        spreads.append(spread_among(members, mix, kind))
    return HeldOut(model, kind.stitch(values, tests), Kind.stitch(kind, spreads, tests))
