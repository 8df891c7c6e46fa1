"""The questions that a fitted estimator answers about the rows that it was fitted to."""

from collections.abc import Collection, Hashable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self, cast

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from sktmle._docstrings import fill_doc
from sktmle._progress import progress
from sktmle._stored import FORMAT
from sktmle._typing import Array, Table, Vector
from sktmle.analysis import Family, Fit, fits_of
from sktmle.exceptions import each_warning_once
from sktmle.inputs import as_table, check_count, remember_columns
from sktmle.learners.engine import limited_threads
from sktmle.methods import Problem
from sktmle.nuisance import check_clip
from sktmle.partitions import in_memory
from sktmle.report import Diagnostics, diagnose, make_report
from sktmle.results import ADJUST_DOC, TESTS_DOC, Estimates, Identity, Report, Summaries, Tests


class _FromLearners:
    """A fitted attribute that needs all the learners. Asking for it trains any that have waited."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, estimator: "Questions | None", owner: type | None = None) -> Any:
        if estimator is None:
            return self
        estimator._trained_fit()
        if self.name not in vars(estimator):
            raise AttributeError(f"This fit has no {self.name}. Only fit(X, T, Y) trains learners.")
        return vars(estimator)[self.name]


class Questions(Summaries, BaseEstimator):
    """The fitted attributes, and the methods that read them."""

    _fit: Fit | Family
    verbose: int | str

    nuisances_, raw_propensity_, train_size_ = _FromLearners(), _FromLearners(), _FromLearners()
    propensity_learner_, missingness_learner_ = _FromLearners(), _FromLearners()
    outcome_learners_, stacking_weights_ = _FromLearners(), _FromLearners()
    encoding_ = _FromLearners()

    def arms(self, X: Table = None) -> Estimates:
        """Each arm's own value over the population, with its interval. Nothing is refitted.

        X, that of ``fit``, is needed only by methods that fit models of their own.
        """
        check_is_fitted(self)
        (estimand := self._fit.lead.estimand).check_separable("arms()")
        if isinstance(estimand.contrast, Identity):
            return self._fit.with_values()
        known: list[Problem] = []
        with each_warning_once(), limited_threads(), progress(self.verbose):
            fit = fits_of(self, "arms()", X, is_lean=True)
            return fit.estimates_of(lambda one: one.contrasted(Identity(), known))

    def subgroups(self, labels: Vector, X: Table = None) -> Estimates:
        """The estimates within each group of rows, targeted there with the nuisances of all rows.

        Parameters
        ----------
        labels : array of shape (n,), or a table or dict of several
            The group of each row that was fitted. It must be known before the treatment. Several
            columns make a group of each combination that occurs, and a level of the index each.
        X : default=None
            Matters only if ``n_bootstrap`` was set. Given the X of ``fit``, the bootstrap is run
            again for the groups. Otherwise nothing is refitted, and the errors are analytic.
        """
        fit = fits_of(self, "subgroups()", X, is_lean=True)
        labels = in_memory(labels, "labels", fit.lead.design)
        with each_warning_once(), limited_threads(), progress(self.verbose):
            return fit.estimates_of(lambda one: one.subgroups(labels))

    @property
    def estimators_(self) -> dict[Hashable, Self]:
        """For several outcomes, a fitted estimator for each column of Y. Nothing is copied."""
        if not isinstance(family := vars(self).get("_fit"), Family):
            raise AttributeError("Only a fit to several outcomes has estimators_.")
        found = {}
        for name, fit in family.columns.items():
            found[name] = own = object.__new__(type(self))
            own.__dict__.update(vars(self), **dict.fromkeys(vars(self).keys() & {"ratios"}))
            own._forget(but=("n_features_in_", "feature_names_in_"))
            own._keep(fit)
        return found

    @cached_property
    def influence_(self) -> Array:
        """The influence values. Those of several outcomes are put side by side when asked for."""
        check_is_fitted(self)
        return cast(Family, self._fit).influence()

    @cached_property
    def propensity_(self) -> Array:
        """The propensity after clipping."""
        return self._trained_fit().lead.overlap().clipped(self.raw_propensity_)

    @property
    def population_weights_(self) -> Array:
        """How much each row counts in the population, apart from its sampling weight."""
        check_is_fitted(self)
        fit = self._fit.lead
        return fit.estimand.population.weights(fit.overlap().target).copy()

    def diagnostics(self, X: Table = None) -> Diagnostics:
        """Evidence on whether to trust the result, with what is worrying put into words.

        Passing the X of ``fit`` adds the balance of its columns, and the population's profile.
        """
        return diagnose(fits_of(self, "diagnostics()", X))

    @fill_doc(tests=TESTS_DOC, adjust=ADJUST_DOC)
    def report(
        self,
        X: Table = None,
        *,
        n_refits: int | str = "auto",
        adjust: str | None = "auto",
        alternative: str = "two-sided",
        planned_size: int | None = None,
    ) -> Report:
        """The whole result as one page: print it, show it in a notebook, or ``save`` it as HTML.

        For several outcomes, or with any of the last three arguments, it is an experiment's
        readout: the concerns, a row with a verdict for each comparison, and a plot of the lifts.

        Parameters
        ----------
        X : default=None
            The X of ``fit``. It adds the balance of the columns, and allows refits.
        n_refits : "auto" or int, default="auto"
            How often to fit again on other folds, to see how far that moves the result. Each takes
            as long as a fit with no repeats or bootstrap. "auto" is 4 for up to 5,000 rows, 2 for
            up to 100,000, and none for more or if the fit has repeats of its own.
        adjust : {"auto", "stepdown", "holm", "fdr", None}, default="auto"
            {adjust}
            "auto" is "stepdown" for several outcomes, and None for one.
        {tests}
        """
        fit = fits_of(self, "report()", X)
        if isinstance(adjust, str) and adjust == "auto":
            adjust = "stepdown" if isinstance(fit, Family) else None
        with progress(self.verbose):
            return make_report(fit, n_refits, Tests(0.95, alternative, planned_size, adjust))

    def clipping_path(
        self, bounds: Sequence[float] = (0, 0.005, 0.01, 0.025, 0.05, 0.1), X: Table = None
    ) -> pd.DataFrame:
        """The estimate at each clipping bound, from the nuisances already fitted.

        An estimate that moves by more than its standard error leans on rows with little overlap.
        The errors are analytic, even if ``n_bootstrap`` is set: a bootstrap would refit everything.
        X, that of ``fit``, is needed only by methods that fit models of their own.
        """
        fit, tables = fits_of(self, "clipping_path()", X, is_lean=True), {}
        with each_warning_once(), limited_threads(), progress(self.verbose):
            for bound in np.atleast_1d(bounds).tolist():
                check_clip(bound)
                tables[float(bound)] = fit.table_of(partial(Fit.clipped_at, bound=bound))
        return pd.concat(tables, names=["bound"])

    def positivity_bias(self, X: Table, n_draws: int = 50) -> pd.DataFrame:
        """The estimator's bias in a world where its own fitted models are true.

        This is the parametric bootstrap of Porter et al. (2011, section 3). Each draw resamples
        the X of ``fit``, draws T and Y from the unclipped models, and refits everything. As both
        models are then right, bias comes from poor overlap, clipping and the sample's size. It is
        a lower bound, and a red flag when it nears the standard error.
        """
        self._trained_fit().lead.require_models()
        fit = fits_of(self, "positivity_bias()", as_table(X) if X is None else X)
        fit.lead.analysis.check_in_memory(fit.lead.design.X, "positivity_bias()")
        check_count(n_draws, "n_draws", 2)
        fit = replace(fit, fits=fit.columns) if isinstance(fit, Family) else fit
        with each_warning_once(), limited_threads(), progress(self.verbose):
            return fit.table_of(partial(Fit.positivity_bias, n_draws=n_draws))

    def _estimates(self) -> Estimates:
        check_is_fitted(self)
        return self._fit.estimates

    def _with_values(self) -> Estimates:
        check_is_fitted(self)
        return self._fit.with_values()._with_values()

    def _trained_fit(self) -> Fit | Family:
        check_is_fitted(self)
        if self._fit.untrained:
            self._keep(self._fit.trained())
        return self._fit

    def _keep(self, fit: Fit | Family, X: Table = None) -> None:
        """Hold the fit, and show its public parts."""
        self._format, self._fit, estimates = FORMAT, fit, fit.estimates
        if X is not None:
            remember_columns(self, X)
        self.estimate_, self.stderr_ = estimates.estimate_, estimates.stderr_
        self.stderr_steps_ = estimates.stderr_steps_
        for name, value in (fit.attributes | ({} if fit.untrained else fit.of_learners())).items():
            if not name.startswith("_"):
                setattr(self, name, value)

    def _forget(self, but: Collection[str] = ()) -> None:
        """A refit, even one that fails, leaves nothing of the last."""
        fitted = [name for name in vars(self) if name.endswith("_") or name in ("_fit", "_format")]
        for name in set(fitted) - set(but):
            delattr(self, name)

    def __dir__(self) -> list[str]:
        """scikit-learn tries each attribute, here and for a notebook. That must train nothing."""
        if "_fit" not in vars(self) or not self._fit.untrained:
            return list(super().__dir__())
        waiting = (_FromLearners, cached_property)
        return [n for n in object.__dir__(self) if not isinstance(vars(Questions).get(n), waiting)]

    def __getstate__(self) -> dict[str, Any]:
        """A pickle never holds X, so any learners that have waited are trained first."""
        if "_fit" in vars(self):
            self._trained_fit()
        return dict(super().__getstate__())
