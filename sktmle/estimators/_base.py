"""The path that every estimator takes: an outcome, its predictions, values and estimates."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Self

from sklearn.base import clone
from sklearn.utils import Tags
from sklearn.utils.metadata_routing import UNUSED

from sktmle._typing import Array, Folds, Learner, Seed, Table, Vector
from sktmle.analysis import Analysis, Fit, read_inputs
from sktmle.checks import warn_of_data
from sktmle.estimands import Estimand
from sktmle.estimators._questions import Questions
from sktmle.exceptions import each_warning_once
from sktmle.inputs import Coding, Outcome, as_fitted_table, check_count, own_copy, read_outcome
from sktmle.learners.engine import inherit_input_tags, limited_threads, spawn_seeds
from sktmle.methods import Method
from sktmle.nuisance import Nuisances
from sktmle.partitions import (
    example_row,
    is_dask,
    learners_on_cluster,
    predict_by_partition,
    read_dask,
)


@dataclass(eq=False, repr=False)
class CausalEstimator(Questions, ABC):
    """A subclass adds its own parameters, and says in ``_estimand`` what they ask for."""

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
    max_train_size: int | str | None = "auto"
    propensity_clip: float | str = "auto"
    treated_label: Hashable = None
    n_bootstrap: int = 0
    random_state: Seed = None
    n_jobs: int | None = None
    verbose: int = 0

    @abstractmethod
    def _estimand(self) -> Estimand: ...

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
            It and the other arguments may be Dask collections. See ``max_train_size``.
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
        with each_warning_once(), limited_threads():
            vectors = {"sample_weight": sample_weight, "groups": groups, "propensity": propensity}
            analysis, outcome = self._prepared(X, T, Y, vectors)
            repeats, learners = analysis.split(outcome, self.n_repeats), analysis.needed_learners
            with learners_on_cluster() if is_dask(X) else nullcontext():
                models, predicted = learners.fit(repeats)
            fit = Fit.of(analysis, predicted, self.n_bootstrap)
            if learners is analysis.learners:
                self._keep(replace(fit, models=models), outcome.design.X)
            else:  # the other learners wait until something asks for them
                own = own_copy(outcome.design.X)
                untrained = tuple(one.with_design(X=own) for one in repeats)
                self._keep(replace(fit, untrained=untrained), own)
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
        T, Y
            As in ``fit``.
        sample_weight, groups : default=None
            As in ``fit``. None takes those of the fit that the nuisances came from, if any.
        X : default=None
            Needed only by the methods that fit models of their own, such as "ctmle".
        """
        repeats = tuple(nuisances) if isinstance(nuisances, list | tuple) else (nuisances,)
        self._forget()
        if not repeats or not all(isinstance(repeat, Nuisances) for repeat in repeats):
            raise ValueError("nuisances must be a Nuisances, or an estimator's nuisances_.")
        if self.n_bootstrap:
            raise ValueError("n_bootstrap refits every learner, so it needs fit(X, T, Y).")
        X, (T, Y, sample_weight, groups) = read_inputs(
            self.max_train_size, X, T=T, Y=Y, sample_weight=sample_weight, groups=groups
        )
        if {len(repeat.propensity) for repeat in repeats} != {len(T)}:
            raise ValueError(
                f"T has {len(T)} rows and the nuisances have {len(repeats[0].propensity)}."
            )
        with each_warning_once(), limited_threads():
            estimand, method, options = self._settings()
            given = {"sample_weight": sample_weight, "groups": groups}
            outcome = read_outcome(self._coding(), X, T, Y, n_rows=len(T), **given)
            repeats = tuple(repeat._matched(T, outcome) for repeat in repeats)
            if earlier := [repeat.provenance.design for repeat in repeats if repeat.provenance]:
                left_out = [name for name, value in given.items() if value is None]
                outcome = outcome.with_design(**earlier[0].shared_with(outcome.design, left_out))
            analysis = Analysis.of(outcome, estimand, method, self._coding(), options)
            analysis.check(outcome)
            seeds = spawn_seeds(analysis.seed, len(repeats))
            predicted = [own._added_to(outcome, s) for own, s in zip(repeats, seeds, strict=True)]
            self._keep(Fit.of(analysis, predicted), outcome.design.X)
        return self

    def score(self, X: Table, T: Vector, Y: Vector = None, sample_weight: Vector = None) -> float:
        """The log-likelihood of the nuisance models on these rows. Higher is better.

        It is the mean of log e(T | X), plus the mean log-density of the outcomes seen. For a
        continuous mean model the second term is minus half the log of the mean squared error.
        The size of the effect plays no part, and nor does a propensity given for each row.
        """
        fit = self._trained_fit()
        models = fit.require_models()
        coding = replace(fit.analysis.coding, fitted=fit.design.levels)
        X, (T, Y, sample_weight) = read_dask(X, T=T, Y=Y, sample_weight=sample_weight)
        X = as_fitted_table(self, X)
        return models.log_likelihood(read_outcome(coding, X, T, Y, sample_weight=sample_weight))

    def predict_propensity(self, X: Table) -> Array:
        """P(T = 1 | X) for new rows, or a column for each of three or more levels.

        It is the folds' mean, neither calibrated nor clipped. A Dask table gives a lazy Dask array.
        """
        fit = self._trained_fit()
        models = fit.require_models()
        models.propensity_model()  # if there is none, say so now and not from a lazy result
        return self._predicted(X, models.predict_propensity, len(fit.design.distinct_levels))

    def _coding(self) -> Coding:
        return Coding(self.treated_label, is_effect=False)

    def _settings(self) -> tuple[Estimand, Method, dict[str, Any]]:
        """From copies of the parameters, so that no later edit can reach the fit."""
        if check_count(self.n_repeats, "n_repeats", 1) > 1 and not self.cross_fit:
            raise ValueError("n_repeats repeats the split into folds, so it needs cross_fit=True.")
        if check_count(self.n_bootstrap, "n_bootstrap", 0) == 1:
            raise ValueError("n_bootstrap must be 0, or at least 2.")
        own = copy.copy(self)
        for name, value in self.get_params(deep=False).items():
            # A generator cannot be copied, and a source of random numbers must move on.
            if not (isinstance(value, Iterator) or name == "random_state"):
                setattr(own, name, clone(value, safe=False))
        estimand = own._estimand()
        return estimand, estimand.resolve(own.method, type(self).__name__), dict(vars(own))

    def _prepared(
        self, X: Table, T: Vector, Y: Vector, vectors: dict[str, Vector]
    ) -> tuple[Analysis, Outcome]:
        """The arguments of ``fit``, after every check that needs no learner."""
        estimand, method, options = self._settings()
        X, (T, Y, *others) = read_inputs(self.max_train_size, X, T=T, Y=Y, **vectors)
        vectors = dict(zip(vectors, others, strict=True))
        outcome = read_outcome(self._coding(), X, T, Y, **vectors)
        analysis = Analysis.of(outcome, estimand, method, self._coding(), options)
        analysis.check(outcome)
        if self.n_bootstrap:
            analysis.check_in_memory(outcome.design.X, "n_bootstrap")
        warn_of_data(outcome, vectors.get("groups"), self._learners())
        return analysis, outcome

    def _learners(self) -> dict[str, Learner]:
        return {k: v for k, v in self.get_params(deep=False).items() if k.endswith("_learner")}

    def _forget(self) -> None:
        """A refit, even one that fails, leaves nothing of the last."""
        for name in [
            name for name in vars(self) if name.endswith("_") or name in ("_fit", "_format")
        ]:
            delattr(self, name)

    def _predicted(self, X: Table, predict: Callable[[Table], Array], width: int) -> Array:
        """The function of new rows, which has this many columns: at once, or lazily for Dask."""
        if not is_dask(X):
            return predict(as_fitted_table(self, X))
        as_fitted_table(self, example_row(X))
        return predict_by_partition(X, predict, width)

    def __sklearn_tags__(self) -> Tags:
        return inherit_input_tags(super().__sklearn_tags__(), list(self._learners().values()))


@dataclass(eq=False, repr=False, kw_only=True)
class Effect(CausalEstimator):
    """An estimator that compares the levels of a treatment."""

    control_label: Hashable = None
    pool_arms: bool | str = "auto"
    missingness_learner: Learner = None

    def _coding(self) -> Coding:
        return Coding(self.treated_label, self.control_label)
