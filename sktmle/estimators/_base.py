"""The path that every estimator takes: sample, nuisances, targeting, inference."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone
from sklearn.utils import Tags
from sklearn.utils.metadata_routing import UNUSED
from sklearn.utils.validation import check_is_fitted

from sktmle._typing import Array, Learner
from sktmle.estimators._resampling import Resampler
from sktmle.estimators._steps import Problem, Solution
from sktmle.estimators._warnings import warn_of_data, warn_of_fit
from sktmle.exceptions import (
    _each_warning_once,
)
from sktmle.inference._pipeline import Result, infer
from sktmle.inputs._fingerprints import row_order
from sktmle.inputs._sample import Sample, make_sample
from sktmle.inputs._table import as_fitted_table, remember_columns
from sktmle.inputs._vectors import check_count, check_option
from sktmle.learners._fitting import draw_seed, inherit_input_tags, spawn_seeds
from sktmle.learners._parallel import Runner, limited_threads
from sktmle.learners._splits import splits_of
from sktmle.methods import _resolve
from sktmle.nuisance._clipping import check_clip, make_arms
from sktmle.nuisance._cross_fit import Fitter
from sktmle.nuisance._folds import arm_sizes, fold_labels, sample_splits
from sktmle.nuisance._learners import as_probability_learner, is_preset
from sktmle.nuisance._nuisances import Nuisances
from sktmle.nuisance._plan import FittedModels, OutcomePlan, Plan

_FORMAT = 3  # of pickled estimators; a change to what is stored needs a migration


@dataclass(eq=False, repr=False)
class TargetedEstimator(BaseEstimator, ABC):
    """A subclass names its arms and methods, plans its outcome model, and gives its recipe."""

    _arms: ClassVar[tuple[int, ...]] = (0, 1)
    _on_treated: ClassVar[bool] = False
    _methods: ClassVar[tuple[str, ...]]

    # scikit-learn would take T for metadata, and leaves the name Y out of its own requests.
    __metadata_request__fit = {"T": UNUSED, "Y": True, "sample_weight": True, "groups": True}
    __metadata_request__score = {"T": UNUSED, "Y": True, "sample_weight": True}

    propensity_learner: Learner = None
    _: KW_ONLY
    method: Any = "tmle"
    cross_fit: bool = True
    cv: Any = 5
    n_repeats: int = 1
    propensity_clip: Any = "auto"
    treated_label: Any = None
    n_bootstrap: int = 0
    random_state: Any = None
    n_jobs: int | None = None
    verbose: int = 0

    @abstractmethod
    def _plan_outcome(self, sample: Sample) -> OutcomePlan: ...

    @abstractmethod
    def _check_method(self, method: Any, sample: Sample, plan: Plan) -> None:
        """Refuse, before any learner runs, what the method cannot honour."""

    @abstractmethod
    def _solve(self, problem: Problem) -> Solution: ...

    @abstractmethod
    def _draw_outcomes(self, sample: Sample, arm: int, rng: np.random.Generator) -> Array:
        """One outcome for each row, from the fitted outcome model of this arm."""

    def fit(
        self, X: Any, T: Any, Y: Any = None, *, sample_weight: Any = None, groups: Any = None
    ) -> Self:
        """Fit the nuisance models, target them, and compute standard errors.

        Parameters
        ----------
        X : array, sparse matrix or data frame of shape (n, n_features)
        T : array of shape (n,)
            The treatment, or whether Y is observed. If Y is None: T and Y as two columns.
        Y : array of shape (n,), default=None
        sample_weight : array of shape (n,), default=None
            Sampling weights. Their scale does not matter.
        groups : array of shape (n,), default=None
            Clusters, which stay whole in folds and are the units of the variance.
        """
        self._forget()
        with _each_warning_once(), limited_threads():
            sample = self._sample(X, T, Y, sample_weight, groups)
            method, plan = self._prepare(sample)
            warn_of_data(sample, groups, self._learners())
            fitters = self._fitters(sample)
            fits = plan.fit(fitters)
            problems = [
                self._problem(nuisances, method, plan, fitter)
                for (_, nuisances), fitter in zip(fits, fitters, strict=True)
            ]
            self._finish(problems, fits[0][0])
        return self

    def fit_from_nuisances(
        self,
        nuisances: Nuisances | Sequence[Nuisances],
        T: Any,
        Y: Any = None,
        *,
        X: Any = None,
        sample_weight: Any = None,
        groups: Any = None,
    ) -> Self:
        """Target predictions that already exist, without fitting the nuisance learners.

        Parameters
        ----------
        nuisances : Nuisances, or a sequence of them for repeated splits
            Another estimator's ``nuisances_`` for the same rows, or predictions made elsewhere.
        T, Y, sample_weight, groups
            As in ``fit``.
        X : default=None
            Needed only by the methods that fit models of their own, such as "ctmle".
        """
        repeats = tuple(nuisances) if isinstance(nuisances, list | tuple) else (nuisances,)
        self._forget()
        if not repeats or not all(isinstance(repeat, Nuisances) for repeat in repeats):
            raise ValueError("nuisances must be a Nuisances, or an estimator's nuisances_.")
        if self.n_bootstrap:
            raise ValueError("n_bootstrap refits every learner, so it needs fit(X, T, Y).")
        if {len(repeat.propensity) for repeat in repeats} != {len(T)}:
            raise ValueError(
                f"T has {len(T)} rows and the nuisances have {len(repeats[0].propensity)}."
            )
        with _each_warning_once(), limited_threads():
            sample = self._sample(X, T, Y, sample_weight, groups, n_rows=len(T))
            for repeat in repeats:
                repeat._check_rows(T, sample)
            self._finish(self._reuse(repeats, sample), None)
        return self

    def score(self, X: Any, T: Any, Y: Any = None, sample_weight: Any = None) -> float:
        """The log-likelihood of the nuisance models on these rows. Higher is better.

        It is the mean of log e(T | X), plus the mean log-density of the outcomes seen. For a
        continuous mean model the second term is minus half the log of the mean squared error.
        The size of the effect plays no part.
        """
        models = self._fitted_models()
        X = as_fitted_table(self, X)
        return models.log_likelihood(self._sample(X, T, Y, sample_weight, None, fitting=False))

    def predict_propensity(self, X: Any) -> Array:
        """P(T = 1 | X) for new rows: the folds' mean, neither calibrated nor clipped."""
        return self._fitted_models().predict_propensity(as_fitted_table(self, X))

    def _sample(self, *arguments: Any, **options: Any) -> Sample:
        return make_sample(*arguments, arms=self._arms, treated_label=self.treated_label, **options)

    def _prepare(self, sample: Sample) -> tuple[Any, Plan]:
        method = _resolve(self.method, self._methods, type(self).__name__)
        check_option(self.cross_fit, "cross_fit", [True, False])
        check_clip(self.propensity_clip)
        if check_count(self.n_repeats, "n_repeats", 1) > 1 and not self.cross_fit:
            raise ValueError("n_repeats repeats the split into folds, so it needs cross_fit=True.")
        if check_count(self.n_bootstrap, "n_bootstrap", 0) == 1:
            raise ValueError("n_bootstrap must be 0, or at least 2.")
        arm_sizes(sample)
        missingness = getattr(self, "missingness_learner", None)
        plan = Plan(
            as_probability_learner(self.propensity_learner, "propensity_learner"),
            self._plan_outcome(sample),
            as_probability_learner(missingness, "missingness_learner"),
            sample.is_binary,
            calibrates=is_preset(self.propensity_learner),
        )
        self._check_method(method, sample, plan)
        return method, plan

    def _learners(self) -> dict[str, Learner]:
        return {k: v for k, v in self.get_params(deep=False).items() if k.endswith("_learner")}

    def _seeds(self, count: int) -> list[int]:
        return spawn_seeds(draw_seed(self.random_state), count)

    def _fitters(self, sample: Sample) -> list[Fitter]:
        """One for each repeat."""
        runner, count = Runner(self.n_jobs, self.verbose), self.n_repeats
        fitters = [Fitter(sample, None, seed, runner) for seed in self._seeds(count)]
        if not self.cross_fit:
            return fitters
        splits = [sample_splits(sample, self.cv, fitter.seed) for fitter in fitters]
        if count > 1 and not np.ptp([fold_labels(s) for s in splits], axis=0).any():
            raise ValueError(
                "n_repeats needs new folds each time, and cv always gives the same. Pass a number "
                "of folds, or a splitter that shuffles and has no seed."
            )
        return [replace(f, splits=s) for f, s in zip(fitters, splits, strict=True)]

    def _reuse(self, repeats: Sequence[Nuisances], sample: Sample) -> list[Problem]:
        method, plan = self._prepare(sample)
        problems = []
        for nuisances, seed in zip(repeats, self._seeds(len(repeats)), strict=True):
            origin, splits = nuisances._origin, None
            seed = seed if origin is None else origin.seed
            if nuisances.folds is not None:
                splits = splits_of(nuisances.folds)
            elif self.cross_fit and origin is None and sample.X is not None:
                splits = sample_splits(sample, self.cv, seed)
            fitter = Fitter(sample, splits, seed, Runner(self.n_jobs, self.verbose))
            problems.append(self._problem(nuisances, method, plan, fitter))
        return problems

    def _problem(self, nuisances: Nuisances, method: Any, plan: Plan, fitter: Fitter) -> Problem:
        overlap = make_arms(fitter.sample, nuisances, self.propensity_clip, self._on_treated)
        is_published = (
            getattr(method, "fluctuation", "adaptive") != "adaptive" and not self.cross_fit
        )
        return Problem(fitter.sample, nuisances, overlap, method, plan, fitter, is_published)

    def _infer(
        self, problems: list[Problem], draws: Array | None = None
    ) -> tuple[Result, list[Solution]]:
        solutions = [self._solve(problem) for problem in problems]
        splits = [(p.pipeline, s.scores) for p, s in zip(problems, solutions, strict=True)]
        return infer(splits, draws), solutions

    def _finish(self, problems: list[Problem], models: FittedModels | None) -> None:
        first, draws = problems[0], None
        if self.n_bootstrap:
            fitter = first.fitter
            resampler = Resampler(
                clone(self), first.method, first.plan, first.sample, fitter.splits
            )
            draws = resampler.run(spawn_seeds(fitter.seed, self.n_bootstrap), fitter.runner)
        result, solutions = self._infer(problems, draws)
        inference, influence = result.inference, result.influence
        converged = all(solution.converged for solution in solutions)
        has_error = bool(self.n_bootstrap) or not np.isnan(influence).all()
        warn_of_fit(first, converged, has_error)

        self._format, self._inference, self._models = _FORMAT, inference, models
        self._rows, self._row_order = replace(first.sample, X=None), _row_order(first)
        self.estimate_, self.stderr_ = inference.estimate.copy(), inference.stderr.copy()
        self.influence_ = influence
        self.bootstrap_estimates_ = np.empty((0, len(self.estimate_))) if draws is None else draws
        # The arms come from the same repeats as their contrast, so that they agree with it.
        arms = np.array([solution.arm_estimates for solution in solutions])
        self.arm_estimates_ = np.sum(arms * result.middle[:, None, : arms.shape[2]], axis=0)
        self.converged_, self.n_iter_ = converged, max(s.n_iter for s in solutions)
        self.nuisances_ = tuple(problem.nuisances for problem in problems)
        self.propensity_ = first.overlap.propensity
        self.raw_propensity_ = first.nuisances.propensity
        self.propensity_clip_ = first.overlap.bound
        for attribute, value in solutions[0].attributes.items():
            setattr(self, attribute, value)
        self.stderr_steps_ = pd.DataFrame(inference.steps, self._index)
        if first.sample.X is not None:
            remember_columns(self, first.sample.X)
        if models is not None:
            self.propensity_learner_ = models.propensity
            self.outcome_learners_ = tuple(
                model and model._of_arm(arm) for arm, model in enumerate(models.outcomes)
            )
            self.missingness_learner_ = models.missingness
            self.stacking_weights_ = models.stacking_weights()
            self.encoding_ = models.encoding()

    def _forget(self) -> None:
        """A refit, even one that fails, leaves nothing of the last."""
        private = ("_format", "_inference", "_models", "_rows", "_row_order", "_index", "_curves")
        for name in [name for name in vars(self) if name.endswith("_") or name in private]:
            delattr(self, name)

    def _fitted_models(self) -> FittedModels:
        check_is_fitted(self)
        if self._models is None:
            raise ValueError(
                "This estimator was fitted from nuisance predictions, so it has no learners to "
                "apply to new rows."
            )
        return self._models

    def __sklearn_tags__(self) -> Tags:
        return inherit_input_tags(super().__sklearn_tags__(), list(self._learners().values()))


def _row_order(problem: Problem) -> Array | None:
    if problem.sample.X is not None:
        return row_order(problem.sample.X)
    return problem.nuisances._origin.row_order if problem.nuisances._origin else None
