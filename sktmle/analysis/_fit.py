"""What a fit leaves behind. The estimators' methods, the report and the tools all start from it."""

import copy
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from sktmle._typing import Array, Table
from sktmle.analysis._analysis import Analysis, Draws
from sktmle.analysis._bootstrap import bootstrap
from sktmle.analysis._setup import read_inputs
from sktmle.checks import changed_rows_message, positivity_concern, sample_ratio_message
from sktmle.estimands import Contrast, Estimand, Exceedance, Functional, Mean, Quantiles, Solution
from sktmle.exceptions import (
    DataWarning,
    LearnerError,
    PositivityWarning,
    each_warning_once,
    held_messages,
    held_warnings,
    warn,
)
from sktmle.inference import discrete_positions, median_weights
from sktmle.inputs import Design, Outcome, as_fitted_table
from sktmle.learners.engine import limited_threads, spawn_seeds
from sktmle.methods import Attributes, Problem
from sktmle.nuisance import FittedModels, Nuisances, Overlap, make_arms
from sktmle.partitions import Partitioned, learners_on_cluster
from sktmle.results import Estimates

_NOUNS = {Mean: "means", Quantiles: "quantiles", Exceedance: "exceedances"}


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
    def of(cls, analysis: Analysis, repeats: Sequence[Outcome], n_bootstrap: int = 0) -> "Fit":
        """From the outcome with its predictions, once for each repeat."""
        problems = list(map(analysis.problem, repeats))
        first, estimand, design = problems[0], analysis.estimand, repeats[0].design
        draws = bootstrap(analysis, first, n_bootstrap) if n_bootstrap else None
        changed_rows = changed_rows_message(design)
        for message in (sample_ratio_message(first.outcome), changed_rows):
            if message:
                warn(message, DataWarning)
        if message := positivity_concern(first.outcome, first.overlap):
            warn(message, PositivityWarning)
        estimates, solutions = analysis.estimate(problems, draws)
        values = [value for solution in solutions for value in solution.values]
        attributes = solutions[0].attributes | {
            "influence_": estimates.influence_,
            "arm_estimates_": _arm_estimates(solutions, len(design.levels)),
            "levels_": np.array([design.levels.labels[arm] for arm in design.arms], dtype=object),
            "converged_": all(value.converged for value in values),
            "n_iter_": max(value.n_iter for value in values),
            "propensity_clip_": first.overlap.bound,
            "population_": estimand.population.describe(design, first.overlap.target),
            "_changed_rows": changed_rows,  # a concern that takes X to find
            "bootstrap_estimates_": np.empty((0, len(estimates.estimate_))),
        }
        if draws is not None:
            attributes["bootstrap_estimates_"] = estimand.resampled(design, draws.statistics)
        if (on_mass := estimand.flags(solutions[0], first.outcome).get("point_mass")) is not None:
            attributes["point_mass_"] = on_mass
        if first.outcome.has_missing:
            estimates._flags["n_missing"] = first.outcome.missing.sum()
        # Values are large, and can be found again unless that takes X.
        if "X" not in analysis.method._needs and "variance" not in estimand.steps:
            estimates._values = None
        design = replace(design, X=None, splits=None, propensity=None)
        return cls(
            analysis=analysis,
            outcome=Outcome(design=design, y=first.outcome.y, name=first.outcome.name),
            nuisances=tuple(map(Nuisances._of, repeats)),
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
        found = {"nuisances_": self.nuisances, "raw_propensity_": self.nuisances[0].propensity}
        if (models := self.models) is None:
            return found
        return found | {
            "propensity_learner_": models.propensity,
            "missingness_learner_": models.missingness,
            "outcome_learners_": tuple(m and m._of_arm(k) for k, m in enumerate(models.outcomes)),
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

    def problems(self, analysis: Analysis | None = None) -> list[Problem]:
        """Each repeat's, for the fit's own question or for another."""
        analysis = analysis or self.analysis
        analysis.check(self.outcome)
        return list(map(analysis.problem, self.repeats()))

    def contrasted(self, contrast: Contrast) -> Estimates:
        """The same arms under another contrast, with the draws of any bootstrap."""
        analysis = self.analysis.with_contrast(contrast)
        draws = None if "variance" in self.estimand.steps else self.draws
        return analysis.estimate(self.problems(analysis), draws)[0]

    def with_values(self) -> Estimates:
        """The estimates, with the values that ``join`` and ``derive`` need if they can be had."""
        if self.estimates._values is not None or "X" in self.analysis.method._needs:
            return self.estimates
        statistics, resamples = self.draws or (None, None)
        with held_warnings(), limited_threads():  # the fit itself has given its warnings
            splits = [self.estimand.solve(one, statistics).values for one in self.problems()]
        found = copy.copy(self.estimates)
        found._values, found._resamples = splits, resamples
        found._rows = (self.design.identity(),)
        return found


def _arm_estimates(solutions: Sequence[Solution], n_levels: int) -> Array:
    """Two arms come from the same repeats as their contrast, so that they agree with it."""
    arms = np.array([solution.arm_estimates for solution in solutions])
    if n_levels > 2:
        return np.asarray(np.median(arms, axis=0))
    discrete = discrete_positions([solution.values for solution in solutions])
    middle = median_weights(np.array([solution.estimate for solution in solutions]), discrete)
    return np.asarray(np.sum(arms * middle[:, None, : arms.shape[2]], axis=0))


def fit_of(
    effect: Any, tool: str, *functionals: type[Functional], X: Table = None, is_lean: bool = False
) -> Fit:
    """A fitted estimator's fit, with the X that it was fitted to if that is given.

    If any ``functionals`` are given, it must be the plain estimand of one of them. A tool that
    ``is_lean`` needs no more learners than the estimates did.
    """
    if not hasattr(effect, "_trained_fit"):
        raise ValueError(
            f"{tool} takes a fitted estimator of sktmle, and got {type(effect).__name__}. "
            "From a search pass its best_estimator_, and from a Pipeline its last step."
        )
    check_is_fitted(effect)
    fit: Fit = effect._fit if is_lean else effect._trained_fit()
    is_plain = type(fit.estimand) is Estimand
    if functionals and not (is_plain and type(fit.estimand.functional) in functionals):
        raise ValueError(
            f"{tool} is for {' and '.join(_NOUNS[kind] for kind in functionals)}, and not for "
            f"{type(effect).__name__}. The average effect needs no refit: "
            "AverageTreatmentEffect().fit_from_nuisances(effect.nuisances_, T, Y)."
        )
    return with_covariates(fit, effect, X)


def with_covariates(fit: Fit, effect: Any, X: Table) -> Fit:
    if X is None:
        return fit
    X = as_fitted_table(effect, read_inputs(fit.analysis.max_train_size, X)[0])
    if X.shape[0] != len(fit.design):
        raise ValueError(
            f"X must be the table that was fitted, of {len(fit.design)} rows; got {X.shape[0]}."
        )
    if message := fit.design.fingerprint.reordering_message(X):
        raise ValueError(message)
    return replace(fit, outcome=fit.outcome.with_design(X=X))
