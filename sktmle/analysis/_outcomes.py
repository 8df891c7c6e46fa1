"""From the columns of Y to their fit. Each step is taken for every outcome that has come so far."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd

from sktmle._typing import Learner, Vector
from sktmle.analysis._analysis import Analysis
from sktmle.analysis._family import Family
from sktmle.analysis._fit import Fit
from sktmle.analysis._setup import without_covariates
from sktmle.checks import RawColumns, warn_of_data
from sktmle.estimands import Estimand
from sktmle.exceptions import Attempts, InferenceWarning, LearnerError, held_messages
from sktmle.inference import Splits
from sktmle.inputs import (
    Coding,
    Design,
    Outcome,
    Ratios,
    own_copy,
    per_group,
    read_outcome,
    read_ratios,
    summed_design,
    warn_of_unlike_gaps,
)
from sktmle.learners.engine import spawn_seeds
from sktmle.methods import Method, Problem
from sktmle.nuisance import FittedModels, Nuisances, train
from sktmle.results import Estimates


@dataclass
class Outcomes:
    """Everything here goes by the name of the outcome."""

    names: tuple[Hashable, ...]
    ratios: Ratios
    attempts: Attempts
    as_given: dict[Hashable, Outcome]
    analyses: dict[Hashable, Analysis]
    repeats: dict[Hashable, list[Outcome]]  # first with their folds, and then with predictions
    models: dict[Hashable, FittedModels]
    untrained: dict[Hashable, tuple[Outcome, ...]]
    n_repeats: int

    @classmethod
    def of(
        cls,
        design: Design,
        columns: Mapping[Hashable, pd.Series],
        coding: Coding,
        estimand: Estimand,
        method: Method,
        options: Mapping[str, Any],
    ) -> "Outcomes":
        """After every check that needs no learner."""
        if ratios := read_ratios(options.get("ratios"), columns):
            method._check_each_arm("ratios")
        if len(columns) > 1 and "variance" in estimand.steps:
            raise ValueError(
                f"TreatmentEffectVariance takes one outcome, and Y has {len(columns)}."
            )
        if not design.has_covariates:
            options = without_covariates(options, design, estimand)
        attempts = Attempts(names := (*columns, *ratios))
        as_given = attempts.each(columns, lambda name, column: read_outcome(design, name, column))
        summed = summed_design(design) if ratios else None
        parts = {part for pair in ratios.values() for part in pair}
        outcomes = attempts.each(
            as_given, lambda name, one: per_group(one, summed) if summed and name in parts else one
        )

        def analysed(name: Hashable, outcome: Outcome) -> Analysis:
            analysis = Analysis.of(outcome, estimand, method, coding, options)
            method._check(outcome, analysis.learners, estimand.steps)
            return analysis

        analyses = attempts.each(outcomes, analysed)
        found = cls(
            names=names,
            ratios=ratios,
            attempts=attempts,
            as_given={name: as_given[name] for name in analyses},
            analyses=analyses,
            repeats={name: [outcomes[name]] for name in analyses},
            models={},
            untrained={},
            n_repeats=options["n_repeats"],
        )
        found._drop_lost_ratios()
        return found

    def audit(self, groups: Vector, learners: dict[str, Learner], n_bootstrap: int) -> None:
        name, outcome = next(iter(self.as_given.items()))
        if n_bootstrap:
            self.analyses[name].check_in_memory(outcome.design.X, "n_bootstrap")
        warn_of_data(self.as_given, groups, learners, self.attempts)
        if learners.get("missingness_learner") is None:
            self.attempts.each(self.ratios, self._warn_of_gaps)

    def _warn_of_gaps(self, name: Hashable, pair: tuple[Hashable, Hashable]) -> None:
        warn_of_unlike_gaps(*(self.as_given[part] for part in pair))

    def train(self, is_lean: bool = True) -> None:
        """Split the rows and fit the learners. ``is_lean`` fits only those that are needed."""
        name, first = next(iter(self.analyses.items()))
        self.analyses = {k: replace(one, seed=first.seed) for k, one in self.analyses.items()}
        # Folds that several outcomes share are balanced in T alone.
        [guide] = self.repeats[name]
        guide = replace(guide, y=np.zeros(len(guide))) if self.names[1:] else guide
        folds = [one.design for one in first.split(guide, self.n_repeats)]
        for outcomes in list(self._by_design()):
            design = next(iter(outcomes.values())).design
            designs = [replace(design, seed=one.seed, splits=one.splits) for one in folds]
            tasks, X = {}, None
            for name, outcome in outcomes.items():
                analysis, repeats = self.analyses[name], list(map(outcome.on, designs))
                tasks[name] = analysis.needed_learners if is_lean else analysis.learners, repeats
                if tasks[name][0] is not analysis.learners:  # the others wait until they are needed
                    X = own_copy(design.X) if X is None else X
                    self.untrained[name] = tuple(one.with_design(X=X) for one in repeats)
            for name, (models, repeats) in train(tasks, self.attempts).items():
                self.models[name], self.repeats[name] = models, repeats

    def _by_design(self) -> Iterator[dict[Hashable, Outcome]]:
        """Those of the rows themselves, and those of groups' totals."""
        for design in {id(own[0].design): own[0].design for own in self.repeats.values()}.values():
            yield {name: own[0] for name, own in self.repeats.items() if own[0].design is design}

    def reuse(self, nuisances: Mapping[Hashable, Sequence[Nuisances]], T: Vector) -> None:
        """Take predictions that already exist, in place of training."""
        seed = next(iter(self.analyses.values())).seed

        def predicted(name: Hashable, repeats: list[Outcome]) -> list[Outcome]:
            if name not in nuisances:
                raise ValueError(f"The nuisances are those of {list(nuisances)}, and not of it.")
            self.analyses[name] = replace(self.analyses[name], seed=seed)
            pairs = zip(nuisances[name], spawn_seeds(seed, len(nuisances[name])), strict=True)
            return [own._matched(T, repeats[0])._added_to(repeats[0], s) for own, s in pairs]

        self.repeats = self.attempts.each(self.repeats, predicted)

    def fit(self, n_bootstrap: int = 0) -> Fit | Family:
        self._drop_lost_ratios()
        self.repeats |= self.attempts.each(self.ratios, self._ratio)
        known: list[Problem] = []
        by_design: dict[int, tuple[RawColumns, Fit | None]] = {}
        values: dict[Hashable, Splits] = {}

        def fit_one(name: Hashable, repeats: list[Outcome]) -> Fit:
            analysis, shared = self.analyses[name], known if self.names[1:] else None
            problems = [analysis.problem(outcome, shared) for outcome in repeats]
            design = repeats[0].design
            raw, like = by_design.get(id(design), (RawColumns(design), None))
            fit = Fit.of(analysis, problems, n_bootstrap, like, raw)
            by_design.setdefault(id(design), (raw, fit))
            values[name] = fit.shed_values()
            if name in self.untrained:
                return replace(fit, untrained=self.untrained[name])
            return replace(fit, models=self.models.get(name))

        fits = self.attempts.each(self.repeats, fit_one)
        if not self.names[1:]:
            return fits[self.names[0]]
        self.attempts.warn(InferenceWarning)
        parts = {name: fit.estimates._with(values[name]) for name, fit in fits.items()}
        estimates = Estimates._of_outcomes(dict.fromkeys(self.names) | parts)
        estimates._values, estimates._concerns = None, held_messages()
        failures = self.attempts.failures
        return Family(
            names=self.names,
            n_columns=len(self.names) - len(self.ratios),
            fits=fits,
            estimates=estimates,
            warnings=held_messages(),
            lost_learners=tuple(k for k in failures if isinstance(failures[k], LearnerError)),
        )

    def _drop_lost_ratios(self) -> None:
        def check(name: Hashable, pair: tuple[Hashable, Hashable]) -> None:
            if lost := [part for part in pair if part in self.attempts.failures]:
                raise ValueError(f"It needs {lost[0]!r}.")

        self.attempts.each(self.ratios, check)

    def _ratio(self, name: Hashable, pair: tuple[Hashable, Hashable]) -> list[Outcome]:
        above, below = (self.repeats[part] for part in pair)
        for ours, theirs in zip_longest(above, below):
            if not (ours and theirs and np.allclose(ours.design.chances, theirs.design.chances)):
                raise ValueError("Its two columns need nuisances with the same propensities.")
        self.analyses[name] = analysis = self.analyses[pair[0]].over(self.analyses[pair[1]])
        if pair[0] in self.models:
            self.models[name] = self.models[pair[0]]
        repeats = [replace(a.over(b), name=str(name)) for a, b in zip(above, below, strict=True)]
        analysis.check(repeats[0])
        return repeats
