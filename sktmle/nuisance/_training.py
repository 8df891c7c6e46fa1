"""The nuisance models that a target needs, and their fitting to an outcome and its design."""

import operator
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeAlias, cast

import numpy as np
from sklearn.dummy import DummyClassifier

from sktmle._typing import Array, Learner
from sktmle.exceptions import Attempts
from sktmle.inputs import (
    Design,
    Outcome,
    Propensity,
    TableEncoder,
    append_columns,
    as_propensity,
    take,
)
from sktmle.learners.engine import FoldSplits, Runner
from sktmle.learners.presets import RidgeByArm
from sktmle.learners.stacking import Classification, Density, Kind, Model, Preprocessed, Regression
from sktmle.nuisance._ancova import with_ancova
from sktmle.nuisance._calibration import (
    balanced_in_levels,
    calibrated,
    predictive_categories,
    prognostic_scores,
)
from sktmle.nuisance._closed_form import SharedRidge, known_chances
from sktmle.nuisance._cross_fit import FittedModel, HeldOut, cross_fit, make_model
from sktmle.nuisance._errors import ByArms, measured_errors, relative_spread
from sktmle.nuisance._learners import KnownProbability, adds, is_preset
from sktmle.nuisance._models import FittedModels, as_outcome_fit, with_propensity
from sktmle.nuisance._subsample import fit_on_subsample
from sktmle.targeting import filled

_TREATMENT, _SEEN = "propensity_learner", "missingness_learner"  # the names of these models

_BELOW = object()  # stands for a denominator among the names of outcomes

Held: TypeAlias = dict[str, list[HeldOut]]  # by the name of the model, and by arm if it is pooled
Trained: TypeAlias = tuple[FittedModels, list[Outcome]]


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
    denominator: "Learners | None" = None  # of a ratio, whose numerator the others model
    role: str = "outcome"  # of the model of a mean, for its name in messages

    @property
    def pooled(self) -> bool:
        return adds(self.outcome, "pooling") if self.pool_arms == "auto" else bool(self.pool_arms)

    @property
    def knows_propensity(self) -> bool:
        return self.propensity is None or isinstance(self.propensity, KnownProbability)

    @property
    def outcome_argument(self) -> str:
        return "density_learner" if isinstance(self.kind, Density) else f"{self.role}_learner"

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
        denominator = self.denominator and self.denominator.only(needs, is_cross_fitted)
        return replace(lean, arms=(), sees_propensity=False, denominator=denominator)

    def fit(self, repeats: Sequence[Outcome]) -> Trained:
        """The first repeat's models, and each repeat with its held-out predictions."""
        return train({0: (self, repeats)}, Attempts())[0]

    def _train(
        self, tasks: "Mapping[Hashable, tuple[Learners, Sequence[Outcome]]]", attempts: Attempts
    ) -> dict[Hashable, Trained]:
        return _train(tasks, attempts)

    def refit_outcome(
        self, outcome: Outcome, weights: list[Array] | None = None, column: Array | None = None
    ) -> ByArms:
        """The outcome's model again: with these weights by arm, or with one more column."""
        if column is not None:
            outcome = outcome.with_design(
                X=append_columns(outcome.design.X, {"inverse_weight": column})
            )
        models = self._outcome_models(outcome, weights, n_added=int(column is not None))
        [held] = replace(self, train_size=None)._cross_fitted([outcome], [models], [{}])
        return self._by_arm(outcome.design, held)

    def _is_closed_form(self, design: Design) -> bool:
        """Is the outcome's model the "linear" preset's own, with each fold against the others?"""
        if not (is_preset(self.outcome) and self.pooled and self.arms) or self.sees_propensity:
            return False
        if list(map(type, self.outcome._library().members.values())) != [RidgeByArm]:
            return False
        splits = () if isinstance(design.splits, FoldSplits) else design.splits or ()
        return all(len(train) + len(test) == len(design) for train, test in splits)

    def _completed(
        self, repeats: Sequence[Outcome], known: list[Held], cache: Preprocessed | None
    ) -> list[Held]:
        """What is known for each repeat, with the predictions of the other models."""
        of_chances = [self._chance_models(outcome, known[0]) for outcome in repeats]
        is_known = self.outcome_argument in known[0]
        of_outcome = [[] if is_known else self._outcome_models(outcome) for outcome in repeats]
        if not self.sees_propensity:
            return self._cross_fitted(
                repeats, list(map(operator.add, of_chances, of_outcome)), known, cache
            )
        for model in of_outcome[0]:  # these wait for the propensity, so refuse a bad one now
            model.check()
        known = self._cross_fitted(repeats, of_chances, known, cache)
        for models, held in zip(of_outcome, known, strict=True):
            X = with_propensity(repeats[0].design.X, as_propensity(held[_TREATMENT][0].values))
            models[:] = [replace(model, X=X) for model in models]
        return self._cross_fitted(repeats, of_outcome, known)

    def _cross_fitted(
        self,
        repeats: Sequence[Outcome],
        models: list[list[Model]],
        known: list[Held],
        cache: Preprocessed | None = None,
    ) -> list[Held]:
        if (size := self.train_size) is None or not models[0]:
            found = cross_fit(models, self.runner, cache)
        else:
            pairs = zip(repeats, models, strict=True)
            found = [fit_on_subsample(*pair, size, self.runner, self.needs_tails) for pair in pairs]
        names = [model.name for model in models[0]]
        return [
            held | dict(zip(names, own, strict=True))
            for held, own in zip(known, found, strict=True)
        ]

    def _chance_models(self, outcome: Outcome, known: Collection[str]) -> list[Model]:
        """Those of T, and of whether Y is seen."""
        design, models = outcome.design, []
        make = partial(make_model, design, usable=np.ones(len(design), dtype=bool))
        if self.propensity is not None and _TREATMENT not in known:
            kind = Classification(len(design.levels))
            models.append(make(_TREATMENT, self.propensity, kind, design.treatment))
        if outcome.has_missing and _SEEN not in known:
            seen = (~outcome.missing).astype(int)
            models.append(make(_SEEN, self.missingness, Classification(), seen, pooled=True))
        return models

    def _outcome_models(
        self, outcome: Outcome, weights: list[Array] | None = None, n_added: int = 0
    ) -> list[Model]:
        design, y, name = outcome.design, outcome.y, self.outcome_argument
        y = filled(y)
        y = y.astype(int) if isinstance(self.kind, Classification) else y
        n_added = len(design.distinct_levels) if self.sees_propensity else n_added
        rows = {self._arm_model(design, arm): outcome.seen(arm) for arm in self.arms}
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

    def _arm_model(self, design: Design, arm: int) -> str:
        return f"{self.outcome_argument} ({design.arm_name(arm)})"

    def _by_arm(self, design: Design, held: Held) -> ByArms:
        parts = [
            held[self.outcome_argument][arm]
            if self.pooled
            else held[self._arm_model(design, arm)][0]
            for arm in self.arms
        ]
        return {
            arm: HeldOut(part.model, *map(as_outcome_fit, part[1:]))
            for arm, part in zip(self.arms, parts, strict=True)
        }

    def _with_predictions(self, outcome: Outcome, held: Held, cache: Preprocessed) -> Outcome:
        arms, seen = self._by_arm(outcome.design, held), held.get(_SEEN, [])
        levels = range(len(outcome.design.levels))
        return replace(
            outcome,
            predictions=tuple(arms[k].values if k in arms else None for k in levels),
            observation=[part.values[:, 1].clip(0, 1) for part in seen] or None,
            errors=measured_errors(
                outcome, self.outcome, arms, seen, train_size=self.train_size, cache=cache
            ),
        )

    def _with_final_regression(self, outcome: Outcome, held: Held) -> Outcome:
        design = outcome.design
        is_regression = self.arms and design.splits and isinstance(self.kind, Regression)
        is_linear = getattr(self.outcome, "_preset", None) == "linear"  # which has its own
        if not (is_regression and self._adds_final_regression) or is_linear:
            return outcome
        encoder = self._encoder(self._by_arm(design, held)[self.arms[0]], design)
        return replace(outcome, predictions=with_ancova(outcome, encoder.without_codes))

    @property
    def _adds_final_regression(self) -> bool:
        return bool(self.pool_arms) and adds(self.outcome, "final_regression")

    def _models(self, outcome: Outcome, held: Held) -> FittedModels:
        arms, levels = self._by_arm(outcome.design, held), range(len(outcome.design.levels))
        return FittedModels(
            propensity=self._propensity_model(held),
            outcomes=tuple(arms[k].model if k in arms else None for k in levels),
            missingness=held[_SEEN][0].model if _SEEN in held else None,
            sees_propensity=self.sees_propensity,
            binary=outcome.is_binary,
            scoring=self.kind,
        )

    def _propensity_model(self, held: Held) -> FittedModel | None:
        return held[_TREATMENT][0].model if _TREATMENT in held else None

    def _prognoses(self, outcomes: Sequence[Outcome]) -> list[Array]:
        return prognostic_scores(outcomes)

    def _encoder(self, held_out: HeldOut, design: Design) -> TableEncoder:
        """A preset's reading of X. Inside a search, it has one only for each fold."""
        if isinstance(encoder := held_out.model._preprocessor, TableEncoder):
            return encoder
        rows = design.counted_rows(self.train_size or len(design))
        whole = design.X, design.weighted_rows
        return TableEncoder(level_codes=True).fit_sample(take(design.X, rows), whole)

    def _propensity(self, held_out: HeldOut, outcomes: Sequence[Outcome]) -> Propensity:
        design, chances, learner = outcomes[0].design, held_out.values, self.propensity
        categories, error = [], None
        if design.splits and adds(learner, "balancing"):
            levels = self._encoder(held_out, design).many_levels(design.X)
            categories = predictive_categories(levels, design)
        if design.splits and adds(learner, "calibration"):
            # A row's outcome is in the predictions for the rest of its level. Calibrated on those
            # and then balanced, its weight would follow its own noise, which biases the estimate.
            chances = calibrated(chances, design, [] if categories else self._prognoses(outcomes))
        if categories:
            chances = balanced_in_levels(chances, categories, design)
        is_waived = is_preset(learner) and not adds(learner, "remainder")
        if design.splits and adds(self.outcome, "remainder") and not is_waived:
            error = relative_spread(held_out).T
        values = as_propensity(chances).clip(0, 1)
        return Propensity(values, self.knows_propensity, bool(categories), error)


def train(
    tasks: Mapping[Hashable, tuple[Learners, Sequence[Outcome]]], attempts: Attempts
) -> dict[Hashable, Trained]:
    """The models of several outcomes, which in each repeat share one design and its propensity.

    If they have a denominator, they share that too.
    """
    first, repeats = next(iter(tasks.values()))
    if first.denominator is None:
        return first._train(tasks, attempts)
    parts = {k: (own, [one.over(None) for one in each]) for k, (own, each) in tasks.items()}
    below = [cast(Outcome, one.denominator) for one in repeats]
    parts[_BELOW] = replace(first.denominator, runner=first.runner), below
    with attempts.needing(_BELOW):
        found = _train(parts, attempts)
    models, below = found.pop(_BELOW)
    uptake = None if below[0].design.uptake is None else replace(models, propensity=None)
    return {
        name: (replace(own, uptake=uptake), list(map(Outcome.over, above, below)))
        for name, (own, above) in found.items()
    }


def _train(
    tasks: Mapping[Hashable, tuple[Learners, Sequence[Outcome]]], attempts: Attempts
) -> dict[Hashable, Trained]:
    first, repeats = next(iter(tasks.values()))
    known = _in_closed_form(tasks)
    is_batch = len(tasks) == 1 and not any(known[name][0] for name in tasks)
    cache: Preprocessed | None = None if is_batch else {}
    shared: list[Held] = [{} for _ in repeats]
    if not is_batch and isinstance(first.propensity, KnownProbability):
        shared = [{_TREATMENT: [known_chances(first.propensity, one.design)]} for one in repeats]
    elif not is_batch:
        models = [first._chance_models(one, [_SEEN]) for one in repeats]
        shared = first._cross_fitted(repeats, models, shared, cache)
    by_gaps: dict[bytes, list[Held]] = {}  # outcomes with the same gaps share their model of them

    def predict(
        name: Hashable, task: tuple[Learners, Sequence[Outcome]]
    ) -> tuple[list[Held], list[Outcome]]:
        learners, own = task
        given = by_gaps.get(gaps := np.packbits(own[0].missing).tobytes(), shared)
        held = learners._completed(own, list(map(operator.or_, given, known.pop(name))), cache)
        by_gaps[gaps] = [{k: v for k, v in one.items() if k in (_TREATMENT, _SEEN)} for one in held]
        return held, list(
            map(
                partial(learners._with_predictions, cache={} if cache is None else cache), own, held
            )
        )

    found = attempts.each(tasks, predict)
    designs = [one.design for one in repeats]
    for k, held in enumerate(next(iter(found.values()))[0] if found else ()):
        if _TREATMENT in held:
            outcomes = [own[k] for _, own in found.values()]
            propensity = first._propensity(held[_TREATMENT][0], outcomes)
            designs[k] = replace(designs[k], propensity=propensity)

    def finish(name: Hashable, learners: Learners) -> Trained:
        held, own = found.pop(name)
        own = list(map(learners._with_final_regression, map(Outcome.on, own, designs), held))
        return learners._models(own[0], held[0]), own

    return attempts.each({name: tasks[name][0] for name in found}, finish)


def _in_closed_form(
    tasks: Mapping[Hashable, tuple[Learners, Sequence[Outcome]]],
) -> dict[Hashable, list[Held]]:
    """For each repeat of each outcome, its predictions if "linear" can give them all at once."""
    known: dict[Hashable, list[Held]] = {k: [{} for _ in own] for k, (_, own) in tasks.items()}
    if not (tasks := {k: t for k, t in tasks.items() if t[0]._is_closed_form(t[1][0].design)}):
        return known
    learners, [first, *_] = next(iter(tasks.values()))
    # Rare levels' effects must be learned for each outcome in turn. A trial can do without them.
    ridge = SharedRidge(first.design, level_codes=not learners.knows_propensity)
    if ridge.encoder.code_columns():
        return known
    ridge.read()
    is_final = learners.knows_propensity and learners._adds_final_regression
    for k, outcomes in enumerate(zip(*(own for _, own in tasks.values()), strict=True)):
        found = ridge.cross_fit(outcomes, learners.train_size, is_final)
        for name, by_arm in zip(tasks, found, strict=True):
            known[name][k][tasks[name][0].outcome_argument] = by_arm
    return known
