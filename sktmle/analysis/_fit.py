"""What a fit leaves behind. The estimators' methods, the report and the tools all start from it."""

import copy
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np
import pandas as pd

from sktmle._typing import Array, Table, Vector
from sktmle.analysis._analysis import Analysis, Draws
from sktmle.analysis._bootstrap import bootstrap, simulate
from sktmle.analysis._subgroups import Subgroups
from sktmle.checks import RawColumns, changed_rows_message, positivity_concern, sample_ratio_message
from sktmle.estimands import (
    Compliers,
    Estimand,
    Everyone,
    Solution,
    SurvivalProbability,
    well_followed_times,
)
from sktmle.exceptions import (
    DataWarning,
    LearnerError,
    PositivityWarning,
    each_warning_once,
    held_messages,
    held_warnings,
    warn,
)
from sktmle.inference import Splits, discrete_positions, median_weights
from sktmle.inputs import (
    CensoredOutcome,
    Design,
    DoseDesign,
    Levels,
    Outcome,
    declared_levels,
    per_group,
    read_outcome,
    summed_design,
    with_table,
)
from sktmle.learners.engine import limited_threads, spawn_seeds
from sktmle.methods import Attributes, Efficient, Problem
from sktmle.nuisance import FittedModels, Nuisances, Overlap, make_arms
from sktmle.partitions import Partitioned, learners_on_cluster
from sktmle.results import Contrast, Estimates, Identity

_CURVE_TIMES = 40  # enough to draw, and few enough for a simultaneous band to be quick


@dataclass(frozen=True, kw_only=True)
class Fit:
    analysis: Analysis
    outcome: Outcome  # as it was read, but without X unless that has been given again
    nuisances: tuple[Nuisances, ...]  # for each repeat
    estimates: Estimates
    attributes: Attributes  # what the estimator shows of it
    models: FittedModels | None = None  # None if the predictions were made elsewhere
    draws: Draws | None = None
    warnings: tuple[str, ...] = ()
    # The repeats with their X, for as long as some learners have not been needed.
    untrained: tuple[Outcome, ...] = ()

    @classmethod
    def of(
        cls,
        analysis: Analysis,
        problems: Sequence[Problem],
        n_bootstrap: int = 0,
        like: "Fit | None" = None,
        raw: RawColumns | None = None,
    ) -> "Fit":
        """From each repeat's problem.

        ``like`` is the fit of another outcome in the same design,
        with which it may share the ``raw`` columns.
        """
        first, estimand, design = problems[0], analysis.estimand, problems[0].design
        draws = bootstrap(analysis, first, n_bootstrap) if n_bootstrap else None
        if like is None:
            sample_ratio, changed_rows = (
                sample_ratio_message(first.outcome),
                changed_rows_message(design),
            )
        else:
            sample_ratio, changed_rows = (
                like.attributes["_sample_ratio"],
                like.attributes["_changed_rows"],
            )
        for message in filter(None, [sample_ratio, changed_rows]):
            warn(message, DataWarning)
        others = analysis.other_populations(design)
        if message := positivity_concern(first.outcome, first.overlap, others):
            warn(message, PositivityWarning)
        estimates, solutions = analysis.estimate(problems, draws)
        values = [value for solution in solutions for value in solution.values]
        confounding, is_dose = [], isinstance(design, DoseDesign)
        if isinstance(analysis.method, Efficient) and not (design.is_trial or is_dose):
            stderr, index = estimates._inference.stderr, estimates._index
            confounding = (raw or RawColumns(design)).messages(
                first.outcome, first.overlap, solutions[0].values, stderr, index
            )
        for message in confounding:
            warn(message, DataWarning)
        attributes = solutions[0].attributes | {
            "arm_estimates_": _arm_estimates(solutions, len(design.levels)),
            "levels_": np.array([design.levels.labels[arm] for arm in design.arms], dtype=object),
            "converged_": all(value.converged for value in values),
            "n_iter_": max(value.n_iter for value in values),
            "propensity_clip_": first.overlap.bound,
            "population_": estimand.population.describe(design, first.overlap.target),
            "_changed_rows": changed_rows,  # a concern that takes X to find
            "_confounding": confounding,
            "_sample_ratio": sample_ratio,
            "bootstrap_estimates_": np.empty((0, len(estimates.estimate_))),
        }
        if draws is not None:
            attributes["bootstrap_estimates_"] = estimand.resampled(design, draws.statistics)
        if (on_mass := estimand.flags(solutions[0], first.outcome).get("point_mass")) is not None:
            attributes["point_mass_"] = on_mass
        below = first.outcome.denominator or first.outcome
        if n_missing := int(np.count_nonzero(first.outcome.missing | below.missing)):
            estimates._flags["n_missing"] = n_missing
        estimates._concerns = held_messages()
        design = replace(design, X=None, splits=None, propensity=None)
        alike = like.nuisances if like else [None] * len(problems)
        return cls(
            analysis=analysis,
            outcome=first.outcome.unfitted(like.design if like else design),
            nuisances=tuple(map(Nuisances._of, [one.outcome for one in problems], alike)),
            estimates=estimates,
            attributes=attributes,
            draws=draws,
            warnings=held_messages(),
        )

    @property
    def design(self) -> Design:
        return self.outcome.design

    @property
    def estimand(self) -> Estimand:
        return self.analysis.estimand

    @property
    def is_plain_outcome(self) -> bool:
        """Do its nuisances model Y itself under each level of T?"""
        is_special = isinstance(self.outcome, CensoredOutcome) or isinstance(
            self.design, DoseDesign
        )
        return self.design.uptake is None and not is_special

    @property
    def lead(self) -> "Fit":
        """The fit that speaks for the design, as one of a family's does."""
        return self

    def estimates_of(self, ask: "Callable[[Fit], Estimates]") -> Estimates:
        """The answer to a question that a family would put to each of its fits."""
        found = ask(self)
        found._concerns = tuple(dict.fromkeys(self.warnings + held_messages()))
        return self.explain(found)

    def explain(self, found: Estimates, is_for_all: bool = False) -> Estimates:
        """Give estimates the words for a report: what was asked, and how it was fitted."""
        design, estimand = self.repeats()[0].design, self.estimand
        # The stand-in for all of a family's outcomes is not binary, and so is not called a share.
        stand_in = Outcome(design=design, y=self.outcome.y + 0.5, name="each outcome")
        population = estimand.population.target(design).name
        found._question = estimand.question(stand_in if is_for_all else self.outcome, population)
        how = "are adjusted for the columns of X" if design.has_covariates else "use no covariates"
        notes = [
            f"The estimates {how}. The method is {self.analysis.method._name!r}, with a "
            f"{'known' if design.is_trial else 'fitted'} "
            f"{'model of the dose' if isinstance(design, DoseDesign) else 'propensity'}."
        ]
        if isinstance(design, DoseDesign) and len(design.arms) > 1:
            notes.append(f"The control is every row's {design.name} as it was.")
        if not isinstance(estimand.population, Everyone):
            notes.append(f"The population: {self.attributes['population_']}")
        if not design.is_trial:
            notes.append(
                f"Unless {design.name} was randomised, a common cause of it and an outcome could "
                "be missing from X, and no check can see that."
            )
        found._notes = (*(() if is_for_all else self.event_notes), *notes)
        return found

    @property
    def event_notes(self) -> tuple[str, ...]:
        """The counts of a 0/1 outcome, on which its precision rests."""
        design, outcome = self.design, self.outcome
        if not (outcome.is_binary and self.is_plain_outcome):
            return ()
        counts = [
            f"{outcome.values_in(arm).sum():,.0f} ({design.levels.labels[arm]!r})"
            for arm in design.levels.listed(design.arms)
        ]
        return (f"The rows with {outcome.name} number {', '.join(counts)}.",)

    def table_of(self, ask: "Callable[[Fit], pd.DataFrame]") -> pd.DataFrame:
        return ask(self)

    def shed_values(self) -> Splits:
        """Values are large, and can be found again unless that takes X. Return what is left."""
        splits, estimates = self.estimates._values or (), self.estimates
        self.attributes["influence_"] = table = estimates.influence_
        if "X" in self.analysis.method._needs or "variance" in self.estimand.steps:
            return splits
        estimates._values = None
        if len(splits) > 1 or self.draws is not None:
            return [[value.bare() for value in values] for values in splits]
        return [
            [replace(v.bare(), influence=own) for v, own in zip(splits[0], table.T, strict=True)]
        ]

    @property
    def sums_groups(self) -> bool:
        return self.design.unsummed is not None

    def score(self, design: Design, columns: Mapping[Hashable, pd.Series]) -> float:
        """The log-likelihood of the models on other rows."""
        if len(columns) > 1:
            raise ValueError(f"The fit has one outcome, and Y has {len(columns)} columns.")
        outcome = read_outcome(design, *next(iter(columns.items())))
        if self.sums_groups:
            if design.groups is None:
                raise ValueError(
                    "The fit summed the rows of each group for its ratios, so score needs groups."
                )
            with held_warnings():
                outcome = (
                    per_group(outcome, summed) if (summed := summed_design(design)) else outcome
                )
        return self.require_models().log_likelihood(outcome)

    @property
    def n_effects(self) -> int:
        return max(len(self.design.arms) - 1, 1)

    def predictor(self) -> Callable[[Table], Array]:
        """The conditional effects, as a function that can travel without the fit's rows."""
        return partial(
            self.require_models().predict_effects, self.design.arms, self.design.levels.control
        )

    def with_table(self, X: Table) -> "Fit":
        with held_warnings():  # the fit itself has given them
            return replace(self, outcome=self.outcome.on(with_table(self.design, X)))

    def trained(self) -> "Fit":
        """With the learners that the estimates did not need."""
        is_spread = isinstance(self.untrained[0].design.X, Partitioned)
        with each_warning_once(), limited_threads():
            with learners_on_cluster() if is_spread else nullcontext():
                try:
                    models, repeats = self.analysis.learners.fit(self.untrained)
                except LearnerError as error:
                    raise LearnerError(
                        f"method={self.analysis.method._name!r} did not need all the learners, so "
                        f"the others were trained only now. {error}"
                    ) from error
            nuisances = tuple(map(Nuisances._of, repeats))
        return replace(self, models=models, nuisances=nuisances, untrained=())

    def of_learners(self) -> Attributes:
        """The estimator's attributes that come from the learners."""
        found: Attributes = {"nuisances_": self.nuisances}
        if not isinstance(self.design, DoseDesign):
            found["raw_propensity_"] = self.nuisances[0].propensity
        if (models := self.models) is None:
            return found
        for role, by_arm in models.by_role().items():
            found[f"{role}_learners_"] = tuple(m and m._of_arm(k) for k, m in enumerate(by_arm))
        return found | {
            "propensity_learner_": models.propensity,
            "missingness_learner_": models.missingness,
            "stacking_weights_": models.stacking_weights(self.design),
            "encoding_": models.encoding(),
            "train_size_": self.analysis.learners.train_size or len(self.design),
        }

    def require_models(self) -> FittedModels:
        if self.models is None:
            raise ValueError(
                "This estimator was fitted from nuisance predictions, so it has no learners to "
                "apply to new rows."
            )
        return self.models

    def repeats(self) -> list[Outcome]:
        """The outcome with each repeat's predictions."""
        seeds = spawn_seeds(self.analysis.seed, len(self.nuisances))
        return [
            own._added_to(self.outcome, s) for own, s in zip(self.nuisances, seeds, strict=True)
        ]

    def overlap(self) -> Overlap:
        """The first repeat's arms."""
        outcome = self.repeats()[0]
        target = self.estimand.population.target(outcome.design)
        return make_arms(outcome, self.attributes["propensity_clip_"], target)

    def problems(
        self, analysis: Analysis | None = None, known: list[Problem] | None = None
    ) -> list[Problem]:
        """Each repeat's, for the fit's own question or for another."""
        analysis = analysis or self.analysis
        analysis.check(self.outcome)
        return [analysis.problem(outcome, known) for outcome in self.repeats()]

    def contrasted(self, contrast: Contrast, known: list[Problem] | None = None) -> Estimates:
        """The same arms under another contrast, with the draws of any bootstrap."""
        analysis = self.analysis.with_contrast(contrast)
        draws = None if "variance" in self.estimand.steps else self.draws
        return analysis.estimate(self.problems(analysis, known), draws)[0]

    def with_values(self, known: list[Problem] | None = None) -> Estimates:
        """The estimates, with the values that ``join`` and ``derive`` need if they can be had."""
        if self.estimates._values is not None or "X" in self.analysis.method._needs:
            return self.explain(copy.copy(self.estimates))
        statistics, resamples = self.draws or (None, None)
        with held_warnings(), limited_threads():  # the fit itself has given its warnings
            problems = self.problems(known=known)
            splits = [self.estimand.solve(one, statistics).values for one in problems]
        found = copy.copy(self.estimates)
        found._values, found._resamples, found._concerns = splits, resamples, self.warnings
        found._describe(self.design)
        return self.explain(found)

    def subgroups(self, labels: Vector) -> Estimates:
        """With X, any bootstrap is run again."""
        X = self.design.X
        if count := len(self.attributes["bootstrap_estimates_"]):
            self.analysis.check_in_memory(X, "n_bootstrap")
        self.estimand.check_separable("subgroups()")
        estimand = Subgroups.of(self.estimand, labels, self.design)
        self.analysis.method._check_subgroups()
        analysis, problems = replace(self.analysis, estimand=estimand), self.problems()
        draws = bootstrap(analysis, problems[0], count) if X is not None and count else None
        found = analysis.estimate(problems, draws)[0]
        found._group_levels = estimand.labels.nlevels
        if found._group_levels == 1:
            found._groups = Levels(tuple(estimand.labels)).in_order_of(declared_levels(labels))
        return found

    def clipped_at(self, bound: float) -> pd.DataFrame:
        analysis = replace(self.analysis, clip=bound)
        problems = self.problems(analysis)
        table = analysis.estimate(problems)[0]._without_flags()
        return table.assign(share_clipped=problems[0].overlap.share_clipped)

    def positivity_bias(self, n_draws: int) -> pd.DataFrame:
        if not self.is_plain_outcome:
            raise ValueError(
                "positivity_bias() is not defined for a censored outcome, for a dose, or with an "
                "instrument."
            )
        truth, draws = simulate(self.analysis, self.problems()[0], n_draws)
        inference = self.estimates._inference
        errors = inference.scaled(draws) - inference.scaled(truth)
        columns = {
            "model_truth": truth,
            "bias": errors.mean(axis=0),
            "bias_mc_error": errors.std(axis=0, ddof=1) / np.sqrt(len(draws)),
            "stderr": inference.stderr,
        }
        table = pd.DataFrame(columns, self.estimates._index)
        return table.assign(bias_to_stderr=table["bias"] / table["stderr"])


def _arm_estimates(solutions: Sequence[Solution], n_levels: int) -> Array:
    """Two arms come from the same repeats as their contrast, so that they agree with it."""
    arms = np.array([solution.arm_estimates for solution in solutions])
    if n_levels > 2:
        return np.asarray(np.median(arms, axis=0))
    discrete = discrete_positions([solution.values for solution in solutions])
    middle = median_weights(np.array([solution.estimate for solution in solutions]), discrete)
    middle = middle[:, None, : arms.shape[2]]
    return np.asarray(np.sum(np.where(middle > 0, arms, 0) * middle, axis=0))


def survival_curves(fit: Fit, times: Vector = None) -> Estimates:
    """Each arm's survival at these times. The errors are analytic, even after a bootstrap."""
    if times is None:
        times = well_followed_times(cast(CensoredOutcome, fit.outcome), _CURVE_TIMES)
    estimand = Estimand(SurvivalProbability(times), Identity(), fit.estimand.population)
    analysis = replace(fit.analysis, estimand=estimand.resolved(fit.outcome))
    return replace(fit, analysis=analysis, draws=None).estimates_of(
        lambda own: own.contrasted(Identity())
    )


def complier_parts(fit: Fit) -> Estimates:
    """The two effects of an instrument, whose ratio the fit gives."""
    estimand = replace(cast(Compliers, fit.estimand), shows_parts=True)
    return replace(fit.analysis, estimand=estimand).estimate(fit.problems(), fit.draws)[0]
