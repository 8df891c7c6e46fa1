"""The path that every estimator takes: sample, nuisances, targeting, inference."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.metadata_routing import UNUSED
from sklearn.utils.validation import check_is_fitted

from sktmle._stored import FORMAT
from sktmle._typing import Array, Folds, Learner, Seed, Table, Vector
from sktmle.estimands._contrasts import Itself
from sktmle.estimands._estimand import Estimand
from sktmle.estimators._analysis import Analysis
from sktmle.estimators._settings import Parts, Settings, check_resampling
from sktmle.estimators._subgroups import Subgroups
from sktmle.estimators._warnings import warn_of_data, warn_of_estimates, warn_of_fit
from sktmle.exceptions import _each_warning_once
from sktmle.inference._pipeline import infer
from sktmle.inputs._fingerprints import reordering_message, row_order
from sktmle.inputs._sample import Coding, Sample, make_sample
from sktmle.inputs._table import as_fitted_table, remember_columns
from sktmle.inputs._vectors import check_count
from sktmle.learners.engine._fitting import inherit_input_tags
from sktmle.learners.engine._parallel import Runner, limited_threads
from sktmle.methods._base import Method, Problem
from sktmle.nuisance._clipping import Overlap, make_arms
from sktmle.nuisance._models import FittedModels
from sktmle.nuisance._nuisances import Nuisances
from sktmle.report._diagnostics import Diagnostics, diagnose
from sktmle.report._effect_display import EffectDisplay
from sktmle.report._estimates import Estimates

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(eq=False, repr=False)
class CausalEstimator(BaseEstimator, ABC):
    """A subclass adds its own parameters, and says in ``_parts`` which parts they combine."""

    # scikit-learn would take T for metadata, and leaves the name Y out of its own requests.
    __metadata_request__fit = {
        "T": UNUSED,
        **dict.fromkeys(["Y", "sample_weight", "groups", "propensity"], True),
    }
    __metadata_request__score = {"T": UNUSED, "Y": True, "sample_weight": True}

    propensity_learner: Learner = None
    _: KW_ONLY
    method: str | Method = "tmle"
    cross_fit: bool = True
    cv: Folds = 5
    n_repeats: int = 1
    propensity_clip: float | str = "auto"
    treated_label: Hashable = None
    n_bootstrap: int = 0
    random_state: Seed = None
    n_jobs: int | None = None
    verbose: int = 0

    @abstractmethod
    def _parts(self) -> Parts: ...

    def fit(
        self,
        X: Table,
        T: Vector,
        Y: Vector = None,
        *,
        sample_weight: Vector = None,
        groups: Vector = None,
        propensity: Table = None,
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
        propensity : array of shape (n,) or (n, n_levels), default=None
            Each row's known chance of being treated, or of each level, in place of a model. The
            columns go in the sorted order of the labels, unless they are named by them.
        """
        self._forget()
        with _each_warning_once(), limited_threads():
            settings = self._read_settings()
            sample = make_sample(settings.parts.coding, X, T, Y, sample_weight, groups, propensity)
            analysis = settings.analysis(sample)
            warn_of_data(sample, groups, self._learners())
            fitters = settings.fitters(sample, self.n_repeats)
            models, nuisances = zip(*analysis.plan.fit(fitters), strict=True)
            self._finish(settings, analysis, list(map(analysis.problem, nuisances, fitters)))
            self._keep_models(models[0])
        return self

    def fit_from_nuisances(
        self,
        nuisances: Nuisances | Sequence[Nuisances],
        T: Vector,
        Y: Vector = None,
        *,
        X: Table = None,
        sample_weight: Vector = None,
        groups: Vector = None,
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
            settings = self._read_settings()
            coding = settings.parts.coding
            sample = make_sample(coding, X, T, Y, sample_weight, groups, n_rows=len(T))
            repeats = tuple(repeat._checked(T, sample) for repeat in repeats)
            self._finish(settings, *settings.reuse(repeats, sample))
        return self

    def score(self, X: Table, T: Vector, Y: Vector = None, sample_weight: Vector = None) -> float:
        """The log-likelihood of the nuisance models on these rows. Higher is better.

        It is the mean of log e(T | X), plus the mean log-density of the outcomes seen. For a
        continuous mean model the second term is minus half the log of the mean squared error.
        The size of the effect plays no part, and nor does a propensity given for each row.
        """
        models, X = self._fitted_models(), as_fitted_table(self, X)
        coding = replace(self._settings.parts.coding, fitted=self._rows.levels)
        return models.log_likelihood(make_sample(coding, X, T, Y, sample_weight))

    def predict_propensity(self, X: Table) -> Array:
        """P(T = 1 | X) for new rows, or a column for each of three or more levels.

        It is the folds' mean, neither calibrated nor clipped.
        """
        return self._fitted_models().predict_propensity(as_fitted_table(self, X))

    def conf_int(self, level: float = 0.95, simultaneous: bool = False) -> Array:
        """Confidence intervals, as an array of estimates by (lower, upper).

        If ``simultaneous``, they cover all the estimates at once with probability ``level``.
        """
        return self._estimates().conf_int(level, simultaneous)

    def summary(self, level: float = 0.95, simultaneous: bool = False) -> pd.DataFrame:
        """A table of estimate, stderr, ci_lower, ci_upper and p_value.

        The p-values are pointwise, and test 0 (or a ratio of 1). The columns point_mass and
        n_missing are added when a quantile sits on a point mass, or outcomes are NaN.
        """
        return self._estimates().summary(level, simultaneous)

    def plot(self, ax: "Axes | None" = None, level: float = 0.95) -> EffectDisplay:
        """Draw the estimates with their intervals. Quantiles and thresholds also get their band."""
        return self._estimates().plot(ax, level)

    def arms(self, X: Table = None) -> Estimates:
        """Each arm's own value over the population, with its interval. Nothing is refitted.

        X, that of ``fit``, is needed only by methods that fit models of their own.
        """
        check_is_fitted(self)
        estimand = self._settings.parts.estimand.for_each("arms()")
        if isinstance(estimand.contrast, Itself):
            return self._estimates()
        settings = self._settings.asking(replace(estimand, contrast=Itself()))
        with _each_warning_once(), limited_threads():
            analysis, problems = settings.reuse(self.nuisances_, self._with_covariates(X))
            solutions = analysis.solve(problems, self._draws)
            result = infer([solution.blocks for solution in solutions])
            index, flags = (
                analysis.estimand.index(self._rows),
                {"point_mass": solutions[0].point_mass},
            )
            estimates = Estimates(index, result.inference, result.influence, flags, None)
            warn_of_estimates(estimates, solutions, settings.method)
        return estimates

    def subgroups(self, labels: Vector, X: Table = None) -> Estimates:
        """The estimates within each group of rows, targeted there with the nuisances of all rows.

        Parameters
        ----------
        labels : array of shape (n,)
            The group of each row that was fitted. It must be known before the treatment.
        X : default=None
            Matters only if ``n_bootstrap`` was set. Given the X of ``fit``, the bootstrap is run
            again for the groups. Otherwise nothing is refitted, and the errors are analytic.
        """
        check_is_fitted(self)
        settings, sample = self._settings, self._with_covariates(X)
        groups = Subgroups.of(settings.parts.estimand.for_each("subgroups()"), labels, sample)
        if settings.method._fits_models:
            raise ValueError(
                f"method={settings.method._name!r} fits its models to the whole sample, so it "
                "cannot give subgroups(). Use 'tmle' or 'aipw'."
            )
        with _each_warning_once(), limited_threads():
            analysis, problems = settings.reuse(self.nuisances_, sample)
            estimates, solutions = groups.estimates(problems, None)
            if X is not None and (count := len(self.bootstrap_estimates_)):
                draws = analysis.bootstrap(
                    problems[0], count, groups.required(solutions), groups.statistics
                )
                estimates, solutions = groups.estimates(problems, draws)
            warn_of_estimates(estimates, solutions, settings.method)
        return estimates

    @property
    def population_weights_(self) -> Array:
        """How much each row counts in the population, apart from its sampling weight."""
        check_is_fitted(self)
        return self._settings.parts.estimand.population.weights(self._overlap().target)

    def diagnostics(self, X: Table = None) -> Diagnostics:
        """Evidence on whether to trust the result, with what is worrying put into words.

        Passing the X of ``fit`` adds the balance of its columns, and the population's profile.
        """
        check_is_fitted(self)
        return diagnose(
            self._with_covariates(X),
            self.nuisances_[0],
            self._overlap(),
            self.population_weights_,
            self._estimates(),
            None if self._models is None else self.stacking_weights_,
            self.converged_,
        )

    def clipping_path(
        self, bounds: Sequence[float] = (0, 0.005, 0.01, 0.025, 0.05, 0.1), X: Table = None
    ) -> pd.DataFrame:
        """The estimate at each clipping bound, from the nuisances already fitted.

        An estimate that moves by more than its standard error leans on rows with little overlap.
        The errors are analytic, even if ``n_bootstrap`` is set: a bootstrap would refit everything.
        X, that of ``fit``, is needed only by methods that fit models of their own.
        """
        check_is_fitted(self)
        sample, tables = self._with_covariates(X), {}
        with _each_warning_once():
            for bound in np.atleast_1d(bounds).tolist():
                analysis, problems = replace(self._settings, clip=bound).reuse(
                    self.nuisances_, sample
                )
                solutions = analysis.solve(problems)
                result = infer([solution.blocks for solution in solutions])
                flags = {"share_clipped": problems[0].overlap.share_clipped}
                estimates = Estimates(self._index, result.inference, result.influence, {}, None)
                warn_of_estimates(estimates, solutions, analysis.method)
                tables[float(bound)] = estimates.summary().assign(**flags)
        return pd.concat(tables, names=["bound"])

    def positivity_bias(self, X: Table, n_draws: int = 50) -> pd.DataFrame:
        """The estimator's bias in a world where its own fitted models are true.

        This is the parametric bootstrap of Porter et al. (2011, section 3). Each draw resamples
        the X of ``fit``, draws T and Y from the unclipped models, and refits everything. As both
        models are then right, bias comes from poor overlap, clipping and the sample's size. It is
        a lower bound, and a red flag when it nears the standard error.
        """
        self._fitted_models()
        sample = self._with_covariates(as_fitted_table(self, X))
        seeds = self._settings.seeds(check_count(n_draws, "n_draws", 2))
        with _each_warning_once():
            analysis, [problem] = self._settings.reuse(self.nuisances_[:1], sample)
            truth, draws = analysis.simulate(problem, seeds)
        errors = self._inference.scaled(draws) - self._inference.scaled(truth)
        columns = {
            "model_truth": truth,
            "bias": errors.mean(axis=0),
            "bias_mc_error": errors.std(axis=0, ddof=1) / np.sqrt(len(draws)),
            "stderr": self.stderr_,
        }
        return pd.DataFrame(columns, self._index).assign(bias_to_stderr=lambda t: t.bias / t.stderr)

    def _read_settings(self) -> Settings:
        check_resampling(self.n_repeats, self.n_bootstrap, self.cross_fit)
        parts = self._parts()
        return Settings(
            parts,
            parts.estimand.resolve(self.method, type(self).__name__),
            self.propensity_learner,
            self.cross_fit,
            self.cv,
            self.propensity_clip,
            self.random_state,
            Runner(self.n_jobs, self.verbose),
        )

    def _finish(self, settings: Settings, analysis: Analysis, problems: list[Problem]) -> None:
        """Solve the problems, and set the fitted attributes."""
        estimand, first, draws = analysis.estimand, problems[0], None
        sample, solutions = first.sample, analysis.solve(problems)
        if self.n_bootstrap:
            draws = analysis.bootstrap(first, self.n_bootstrap, np.isfinite(solutions[0].estimate))
            solutions = analysis.solve(problems, draws)
        result, index = infer([solution.blocks for solution in solutions]), estimand.index(sample)
        estimates = Estimates(index, result.inference, result.influence, {}, None)
        warn_of_fit(first)
        warn_of_estimates(estimates, solutions, settings.method)

        self._format, self._settings, self._inference = FORMAT, settings, result.inference
        self._index, self._rows, self._draws = index, replace(sample, X=None), draws
        self._models: FittedModels | None = None
        provenance = first.nuisances.provenance
        self._row_order = provenance.row_order if provenance else None
        if sample.X is not None:
            self._row_order = row_order(sample.X)
            remember_columns(self, sample.X)
        self.estimate_, self.stderr_ = estimates.estimate_, estimates.stderr_
        self.influence_, self.stderr_steps_ = estimates.influence_, estimates.stderr_steps_
        self.bootstrap_estimates_ = (
            np.empty((0, len(index))) if draws is None else estimand.resampled(sample, draws)
        )
        arms = np.array([solution.arm_estimates for solution in solutions])
        # Two arms come from the same repeats as their contrast, so that they agree with it.
        agreeing = np.sum(arms * result.middle[:, None, : arms.shape[2]], axis=0)
        self.arm_estimates_ = agreeing if len(sample.levels) == 2 else np.median(arms, axis=0)
        self.levels_ = np.array([sample.levels.labels[arm] for arm in sample.arms], dtype=object)
        self.converged_ = all(solution.converged for solution in solutions)
        self.n_iter_ = max(solution.n_iter for solution in solutions)
        self.nuisances_ = tuple(problem.nuisances for problem in problems)
        self.raw_propensity_ = first.nuisances.propensity
        self.propensity_ = first.overlap.clipped(self.raw_propensity_)
        self.propensity_clip_ = first.overlap.bound
        self.population_ = estimand.population.describe(sample, first.overlap.target)
        if solutions[0].point_mass is not None:
            self.point_mass_ = solutions[0].point_mass
        for name, value in vars(solutions[0].details).items():
            if value is not None:
                setattr(self, name, value)

    def _keep_models(self, models: FittedModels) -> None:
        self._models = models
        self.propensity_learner_, self.missingness_learner_ = models.propensity, models.missingness
        self.outcome_learners_ = tuple(
            model and model._of_arm(arm) for arm, model in enumerate(models.outcomes)
        )
        self.stacking_weights_ = models.stacking_weights(self._rows)
        self.encoding_ = models.encoding()

    def _forget(self) -> None:
        """A refit, even one that fails, leaves nothing of the last."""
        for name in [name for name in vars(self) if name.endswith("_") or name in _PRIVATE_STATE]:
            delattr(self, name)

    def _estimates(self) -> Estimates:
        check_is_fitted(self)
        flags = {"point_mass": vars(self).get("point_mass_"), "n_missing": self._rows.missing.sum()}
        null = self._settings.parts.estimand.contrast.null
        return Estimates(self._index, self._inference, self.influence_, flags, null)

    def _overlap(self) -> Overlap:
        target = self._settings.parts.estimand.population.target(self._rows, self.nuisances_[0])
        return make_arms(self._rows, self.nuisances_[0], self.propensity_clip_, target)

    def _with_covariates(self, X: Table) -> Sample:
        if X is None:
            return self._rows
        X = as_fitted_table(self, X)
        if X.shape[0] != len(self._rows):
            raise ValueError(
                f"X must be the table that was fitted, of {len(self._rows)} rows; got {X.shape[0]}."
            )
        if message := reordering_message(X, self._row_order):
            raise ValueError(message)
        return replace(self._rows, X=X)

    def _fitted_models(self) -> FittedModels:
        check_is_fitted(self)
        if self._models is None:
            raise ValueError(
                "This estimator was fitted from nuisance predictions, so it has no learners to "
                "apply to new rows."
            )
        return self._models

    def _learners(self) -> dict[str, Learner]:
        return {k: v for k, v in self.get_params(deep=False).items() if k.endswith("_learner")}

    def __sklearn_tags__(self) -> Tags:
        return inherit_input_tags(super().__sklearn_tags__(), list(self._learners().values()))


_PRIVATE_STATE = {
    *("_format", "_settings", "_inference", "_index", "_rows"),
    *("_draws", "_models", "_row_order", "_curves"),
}


@dataclass(eq=False, repr=False, kw_only=True)
class Effect(CausalEstimator):
    """An estimator that compares the levels of a treatment."""

    control_label: Hashable = None
    pool_arms: bool | str = "auto"
    missingness_learner: Learner = None

    def _effect(self, estimand: Estimand, learner: Learner, adjust: bool = False) -> Parts:
        coding = Coding(self.treated_label, self.control_label)
        return Parts(estimand, coding, learner, adjust, self.pool_arms, self.missingness_learner)
