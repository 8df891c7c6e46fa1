"""An estimator's parameters as they stood at ``fit``, and the road on to its estimates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np

from sktmle._typing import Array, Folds, Table
from sktmle.analysis._setup import TrainSize, choose_learners, row_limit, too_many_rows, train_size
from sktmle.checks import Concern, Populations
from sktmle.estimands import Estimand, Mean, MeanRatio, Solution, narrower_populations
from sktmle.exceptions import InferenceWarning, TargetingWarning, warn
from sktmle.inputs import Coding, Design, DoseDesign, Outcome, check_option
from sktmle.learners.engine import draw_seed, spawn_seeds
from sktmle.methods import ForEveryone, Method, Problem
from sktmle.nuisance import Learners, arm_sizes, check_clip, fold_labels, make_arms, make_folds
from sktmle.partitions import Partitioned
from sktmle.results import Contrast, Estimates


class Draws(NamedTuple):
    """A bootstrap."""

    statistics: Array  # an estimand's, for each draw
    resamples: str  # the same for bootstraps that drew the same rows


@dataclass(frozen=True, kw_only=True)
class Analysis:
    estimand: Estimand
    method: Method
    learners: Learners
    coding: Coding
    cv: Folds
    cross_fit: bool
    clip: float | str
    max_train_size: TrainSize
    seed: int

    @classmethod
    def of(
        cls,
        outcome: Outcome,
        estimand: Estimand,
        method: Method,
        coding: Coding,
        options: Mapping[str, Any],
    ) -> "Analysis":
        """``options`` holds copies of the estimator's parameters, by their names."""
        check_option(cross_fit := options["cross_fit"], "cross_fit", [True, False])
        check_clip(options["propensity_clip"])
        arm_sizes(outcome)
        (estimand := estimand.resolved(outcome)).check(outcome, method)
        learners = choose_learners(outcome, estimand, options)
        reasons = {
            f"method={method._name!r}": "X" in method._needs,
            "cross_fit=False": not cross_fit,
            "TreatmentEffectVariance": "variance" in estimand.steps,
            "A dose": isinstance(outcome.design, DoseDesign),
        }
        needs_all = next((name for name, applies in reasons.items() if applies), None)
        size = train_size(options["max_train_size"], outcome, learners, needs_all)
        return cls(
            estimand=estimand,
            method=method,
            learners=replace(learners, train_size=size),
            coding=coding,
            cv=options["cv"],
            cross_fit=cross_fit,
            clip=options["propensity_clip"],
            max_train_size=options["max_train_size"],
            seed=draw_seed(options["random_state"]),
        )

    @property
    def needed_learners(self) -> Learners:
        """Only those on which the estimates and their intervals depend."""
        needs = self.method._needs | self.estimand.population.needs
        return self.learners.only(needs, self.cross_fit)

    def with_contrast(self, contrast: Contrast) -> "Analysis":
        return replace(self, estimand=self.estimand.with_contrast(contrast))

    def check(self, outcome: Outcome) -> None:
        """Whatever cannot be honoured is refused here, before any learner runs."""
        self.estimand.check(outcome, self.method)
        self.method._check(outcome, self.learners, self.estimand.steps)

    def other_populations(self, design: Design) -> Populations:
        """Those that this fit could be run for instead. None is made until it is looked at."""
        is_fixed = isinstance(self.method, ForEveryone) or "variance" in self.estimand.steps
        is_fixed = is_fixed or design.uptake is not None
        return () if is_fixed or len(design.arms) == 1 else narrower_populations(design)

    def check_in_memory(self, X: Table, wanted: str) -> None:
        """Resampling draws whole tables, which a large Dask table has no room for."""
        if isinstance(X, Partitioned):
            raise too_many_rows(wanted, X, row_limit(self.max_train_size, X))

    def split(self, outcome: Outcome, n_repeats: int) -> list[Outcome]:
        """The outcome once for each repeat, with a seed and folds of its own."""
        repeats = [
            self.with_folds(outcome.with_design(seed=seed, splits=None))
            for seed in spawn_seeds(self.seed, n_repeats)
        ]
        labels = [fold_labels(one.design.splits or ()) for one in repeats if repeats[1:]]
        if labels and not np.ptp(labels, axis=0).any():
            raise ValueError(
                "n_repeats needs new folds each time, and cv always gives the same. Pass a number "
                "of folds, or a splitter that shuffles and has no seed."
            )
        return repeats

    def with_folds(self, outcome: Outcome) -> Outcome:
        """Ready for a model to be cross-fitted. Predictions made elsewhere may have no folds."""
        if not self.cross_fit or outcome.design.splits or outcome.errors:
            return outcome
        return outcome.with_design(splits=make_folds(outcome, self.cv, outcome.design.seed))

    def problem(self, outcome: Outcome, known: list[Problem] | None = None) -> Problem:
        """The arms of an outcome that has its predictions.

        ``known`` collects the problems of other outcomes, with which it may share its weights.
        """
        for other in known or ():
            if (found := other.beside(outcome, self.learners)) is not None:
                return found
        outcome = self.with_folds(outcome) if "X" in self.method._needs else outcome
        design, target = outcome.design, self.estimand.population.target(outcome.design)
        overlap = make_arms(outcome, self.clip, target)
        if lacking := set(design.arms) - set(overlap.levels):
            raise ValueError(
                f"The {design.arm_name(min(lacking))} arm has under 2 outcomes among "
                f"{target.name}, so the arms do not overlap."
            )
        is_plain = self.method._is_published() and not self.cross_fit
        found = Problem(outcome, overlap, self.method, self.learners, is_plain)
        if known is not None and found.beside(outcome, self.learners) is not None:
            known.append(found)
        return found

    def over(self, denominator: "Analysis") -> "Analysis":
        """That of the ratio of two outcomes' means."""
        means = (cast(Mean, one.estimand.functional) for one in (self, denominator))
        return replace(
            self,
            estimand=replace(self.estimand, functional=MeanRatio(*means)),
            learners=replace(self.learners, denominator=denominator.learners),
        )

    def estimate(
        self, problems: Sequence[Problem], draws: Draws | None = None
    ) -> tuple[Estimates, list[Solution]]:
        """Solve each repeat's problem, infer from the values, and warn of what is wrong."""
        estimand, outcome = self.estimand, problems[0].outcome
        statistics, resamples = draws or (None, None)
        solutions = [estimand.solve(problem, statistics) for problem in problems]
        estimates = Estimates._of(
            [solution.values for solution in solutions],
            estimand.index(outcome.design),
            outcome.design,
            flags=estimand.columns(solutions) | estimand.flags(solutions[0], outcome),
            null=estimand.contrast.null,
            label=estimand.label(outcome),
            resamples=resamples,
        )
        if outcome.design.unsummed is not None and outcome.denominator is None:
            estimates._flags["per_group"] = True
        concerns = estimand.concerns(solutions) + self._concerns(estimates, solutions)
        for category, message in concerns:
            warn(message, category)
        return estimates, solutions

    def _concerns(self, estimates: Estimates, solutions: Sequence[Solution]) -> list[Concern]:
        name, values = self.method._name, [v for solution in solutions for v in solution.values]
        concerns: list[Concern] = []
        if (unbounded := np.isinf(estimates.conf_int()).any(axis=1)).any():
            message = (
                f"The 95% interval of {estimates._index[unbounded].tolist()} has no bound, as "
                f"{self.estimand.why_unbounded}."
            )
            concerns.append((InferenceWarning, message))
        if not all(value.converged for value in values):
            message = f"method={name!r} did not solve its equations, so converged_ is False."
            concerns.append((TargetingWarning, message))
        if not any(solution.has_errors for solution in solutions):
            message = (
                f"method={name!r} has no valid analytic standard error here, so stderr_ is NaN. "
                "Set n_bootstrap to get one."
            )
            concerns.append((InferenceWarning, message))
        return concerns
