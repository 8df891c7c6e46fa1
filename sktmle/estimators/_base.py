"""The path that every estimator takes: an outcome, its predictions, values and estimates."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Self, TypeAlias

from sklearn.base import clone
from sklearn.utils import Tags
from sklearn.utils.metadata_routing import UNUSED

from sktmle._progress import progress
from sktmle._typing import Array, Folds, Learner, Seed, Table, Vector
from sktmle.analysis import Outcomes, read_inputs
from sktmle.estimands import Estimand
from sktmle.estimators._questions import Questions
from sktmle.exceptions import each_warning_once
from sktmle.inputs import (
    Coding,
    Design,
    as_fitted_table,
    check_count,
    read_design,
)
from sktmle.learners.engine import inherit_input_tags, limited_threads
from sktmle.methods import Method
from sktmle.nuisance import Nuisances
from sktmle.partitions import (
    example_row,
    is_dask,
    learners_on_cluster,
    predict_by_partition,
    read_dask,
)

Repeats: TypeAlias = Nuisances | Sequence[Nuisances]


@dataclass(eq=False, repr=False)
class Estimator(Questions, ABC):
    """A subclass adds its own parameters, and says in ``_estimand`` what they ask for."""

    # scikit-learn would take T for metadata, and leaves the name Y out of its own requests.
    __metadata_request__fit = {
        "T": UNUSED,
        **dict.fromkeys(["Y", "sample_weight", "groups", "propensity"], True),
    }
    __metadata_request__score = {
        "T": UNUSED,
        **dict.fromkeys(["Y", "sample_weight", "groups"], True),
    }

    _: KW_ONLY
    method: str | Method = "tmle"
    cross_fit: bool = True
    cv: Folds = 5
    n_repeats: int = 1
    max_train_size: int | str | None = "auto"
    propensity_clip: float | str = "auto"
    n_bootstrap: int = 0
    random_state: Seed = None
    n_jobs: int | None = None
    verbose: int | str = "auto"

    @abstractmethod
    def _estimand(self) -> Estimand: ...

    @abstractmethod
    def _coding(self) -> Coding: ...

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
        X : array, sparse matrix or data frame of shape (n, n_features), or None
            It and the other arguments may be Dask collections. See ``max_train_size``. None means
            no covariates: the arms are compared as they are, and no learner is used.
        T : array of shape (n,)
            The treatment, or whether Y is observed. If Y is None: a table of T and then of Y.
        Y : array of shape (n,), or a table or dict with a column for each outcome, default=None
            Several outcomes share the folds and the propensity, and each may have its own gaps.
            One that cannot be estimated is flagged ``failed``, with a warning that says why.
        sample_weight : array of shape (n,), default=None
            Sampling weights. Their scale does not matter.
        groups : array of shape (n,), default=None
            Clusters, which stay whole in folds and are the units of the variance.
        propensity : array of shape (n,) or (n, n_levels), default=None
            Each row's known chance of being treated, or of each level, in place of a model. The
            columns go in the sorted order of the labels, unless they are named by them.
        """
        vectors = {"sample_weight": sample_weight, "groups": groups, "propensity": propensity}
        return self._fitted(X, T, Y, vectors)

    def fit_from_nuisances(
        self,
        nuisances: Repeats | Mapping[Hashable, Repeats],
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
            For several outcomes, a dict of those by their names. Y may hold just some of them.
        T, Y
            As in ``fit``.
        sample_weight, groups : default=None
            As in ``fit``. None takes those of the fit that the nuisances came from, if any.
        X : default=None
            Needed only by the methods that fit models of their own, such as "ctmle".
        """
        vectors = {"sample_weight": sample_weight, "groups": groups}
        return self._reused(nuisances, X, T, Y, vectors)

    def score(
        self,
        X: Table,
        T: Vector,
        Y: Vector = None,
        sample_weight: Vector = None,
        *,
        groups: Vector = None,
    ) -> float:
        """The log-likelihood of the nuisance models on these rows. Higher is better.

        It is the mean of log e(T | X), plus the mean log-density of the outcomes seen. For a
        continuous mean model the second term is minus half the log of the mean squared error.
        The size of the effect plays no part, and nor does a propensity given for each row.
        Several outcomes give the mean of their scores. ``groups`` is needed only where the fit
        summed a ratio's rows.
        """
        return self._scored(X, T, Y, {"sample_weight": sample_weight, "groups": groups})

    def _fitted(self, X: Table, T: Vector, Y: Vector, vectors: dict[str, Vector]) -> Self:
        self._forget()
        with each_warning_once(), limited_threads(), progress(self.verbose):
            outcomes, design = self._prepared(X, T, Y, vectors)
            with learners_on_cluster() if is_dask(X) else nullcontext():
                outcomes.train()
            self._keep(outcomes.fit(self.n_bootstrap), None if X is None else design.X)
        return self

    def _reused(
        self,
        nuisances: Repeats | Mapping[Hashable, Repeats],
        X: Table,
        T: Vector,
        Y: Vector,
        vectors: dict[str, Vector],
    ) -> Self:
        self._forget()
        given = nuisances if isinstance(nuisances, Mapping) else {None: nuisances}
        by_name = {k: tuple(v) if isinstance(v, list | tuple) else (v,) for k, v in given.items()}
        each = [one for repeats in by_name.values() for one in repeats]
        if not (each and all(by_name.values()) and all(isinstance(n, Nuisances) for n in each)):
            raise ValueError("nuisances must be a Nuisances, or an estimator's nuisances_.")
        if self.n_bootstrap:
            raise ValueError("n_bootstrap refits every learner, so it needs fit(X, T, Y).")
        X, (T, Y, *others), order = read_inputs(self.max_train_size, X, T=T, Y=Y, **vectors)
        if sizes := {len(one.propensity) for one in each} - {len(T)}:
            raise ValueError(f"T has {len(T)} rows and the nuisances have {sizes.pop()}.")
        for one in each:
            one._check_order(order)
        with each_warning_once(), limited_threads(), progress(self.verbose):
            settings, vectors = self._settings(), dict(zip(vectors, others, strict=True))
            design, columns = read_design(self._coding(), X, T, Y, **vectors)
            if earlier := [one.provenance.design for one in each if one.provenance]:
                left_out = [name for name, value in vectors.items() if value is None]
                design = replace(design, **earlier[0].shared_with(design, left_out))
            if not isinstance(nuisances, Mapping):
                by_name = dict.fromkeys(columns, by_name[None])
                if len(columns) > 1:
                    raise ValueError(
                        f"Y has {len(columns)} columns, so nuisances must be a dict with an entry "
                        "for each, as the nuisances_ of a fit to them is."
                    )
            outcomes = Outcomes.of(order.noted_in(design), columns, self._coding(), *settings)
            outcomes.reuse(by_name, T)
            self._keep(outcomes.fit(), design.X)
        return self

    def _scored(self, X: Table, T: Vector, Y: Vector, vectors: dict[str, Vector]) -> float:
        fit = self._trained_fit()
        lead = fit.lead
        lead.require_models()
        coding = replace(lead.analysis.coding, fitted=lead.design.levels)
        vectors = vectors if fit.sums_groups else vectors | {"groups": None}
        X, (T, Y, *others), _ = read_dask(X, T=T, Y=Y, **vectors)
        X = as_fitted_table(self, X) if lead.design.has_covariates else None
        design, columns = read_design(coding, X, T, Y, **dict(zip(vectors, others, strict=True)))
        return fit.score(design if X is not None else design.without_covariates(), columns)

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
    ) -> tuple[Outcomes, Design]:
        """The arguments of ``fit``, after every check that needs no learner."""
        settings = self._settings()
        X, (T, Y, *others), order = read_inputs(self.max_train_size, X, T=T, Y=Y, **vectors)
        vectors = dict(zip(vectors, others, strict=True))
        design, columns = read_design(self._coding(), X, T, Y, **vectors)
        design = order.noted_in(design.without_covariates() if X is None else design)
        outcomes = Outcomes.of(design, columns, self._coding(), *settings)
        outcomes.audit(vectors.get("groups"), self._learners(), self.n_bootstrap)
        return outcomes, design

    def _learners(self) -> dict[str, Learner]:
        return {k: v for k, v in self.get_params(deep=False).items() if k.endswith("_learner")}

    def _predicted(self, X: Table, predict: Callable[[Table], Array], width: int) -> Array:
        """The function of new rows, which has this many columns: at once, or lazily for Dask."""
        if not self._fit.lead.design.has_covariates:
            raise ValueError(
                "This estimator was fitted with X=None, so it has nothing to predict from."
            )
        if not is_dask(X):
            return predict(as_fitted_table(self, X))
        as_fitted_table(self, example_row(X))
        return predict_by_partition(X, predict, width)

    def __sklearn_tags__(self) -> Tags:
        return inherit_input_tags(super().__sklearn_tags__(), list(self._learners().values()))


@dataclass(eq=False, repr=False)
class CausalEstimator(Estimator):
    """An estimator whose T has levels."""

    propensity_learner: Learner = None
    _: KW_ONLY
    treated_label: Hashable = None

    def predict_propensity(self, X: Table) -> Array:
        """P(T = 1 | X) for new rows, or a column for each of three or more levels.

        It is the folds' mean, neither calibrated nor clipped. A Dask table gives a lazy Dask array.
        """
        fit = self._trained_fit().lead
        models = fit.require_models()
        models.propensity_model()  # if there is none, say so now and not from a lazy result
        return self._predicted(X, models.predict_propensity, len(fit.design.distinct_levels))

    def _coding(self) -> Coding:
        return Coding(self.treated_label, is_effect=False)


@dataclass(eq=False, repr=False, kw_only=True)
class Effect(CausalEstimator):
    """An estimator that compares the levels of a treatment."""

    control_label: Hashable = None
    pool_arms: bool | str = "auto"
    missingness_learner: Learner = None

    def _coding(self) -> Coding:
        return Coding(self.treated_label, self.control_label)
