"""What a fitted estimator can tell: intervals, tables, diagnostics and plots."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from sktmle._typing import Array
from sktmle.estimators._base import TargetedEstimator
from sktmle.estimators._resampling import Resampler
from sktmle.exceptions import _each_warning_once
from sktmle.inputs._fingerprints import reordering_message
from sktmle.inputs._sample import Sample
from sktmle.inputs._table import as_fitted_table
from sktmle.inputs._vectors import check_count
from sktmle.nuisance._clipping import Overlap, make_arms
from sktmle.report._diagnostics import Diagnostics, diagnose
from sktmle.report._displays import EffectDisplay
from sktmle.report._summary import summary_table


class CausalEstimator(TargetedEstimator):
    _index: pd.Index  # names the estimates

    def conf_int(self, level: float = 0.95, simultaneous: bool = False) -> Array:
        """Confidence intervals, as an array of estimates by (lower, upper).

        If ``simultaneous``, they cover all the estimates at once with probability ``level``.
        """
        check_is_fitted(self)
        if not (isinstance(level, Real) and 0 < level < 1):
            raise ValueError(
                f"level must be strictly between 0 and 1, such as 0.95; got {level!r}."
            )
        return self._inference.conf_int(level, simultaneous)

    def summary(self, level: float = 0.95, simultaneous: bool = False) -> pd.DataFrame:
        """A table of estimate, stderr, ci_lower, ci_upper and p_value.

        The p-values are pointwise, and test 0 (or a ratio of 1). The columns point_mass and
        n_missing are added when a quantile sits on a point mass, or outcomes are NaN.
        """
        intervals = self.conf_int(level, simultaneous)
        table = summary_table(self._index, self._inference, intervals)
        if np.any(flags := getattr(self, "point_mass_", False)):
            table["point_mass"] = flags
        if n_missing := int(self._rows.missing.sum()):
            table["n_missing"] = n_missing
        return table

    def plot(self, ax: Any = None, level: float = 0.95) -> EffectDisplay:
        """Draw the estimates with their intervals. Quantiles also get their band."""
        return EffectDisplay.from_estimator(self, ax=ax, level=level)

    def diagnostics(self, X: Any = None) -> Diagnostics:
        """Evidence on whether to trust the result, with what is worrying put into words.

        Passing the X of ``fit`` adds the balance of its columns.
        """
        check_is_fitted(self)
        return diagnose(
            self._with_covariates(X),
            self.nuisances_[0],
            self._overlap(),
            pd.DataFrame(self.influence_, columns=self._index),
            self._inference,
            getattr(self, "stacking_weights_", None),
            self.converged_,
            getattr(self, "stderr_steps_", None),
        )

    def clipping_path(
        self, bounds: Sequence[float] = (0, 0.005, 0.01, 0.025, 0.05, 0.1), X: Any = None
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
                variant = clone(self).set_params(propensity_clip=bound)
                problems = variant._reuse(self.nuisances_, sample)
                inference = variant._infer(problems)[0].inference
                table = summary_table(self._index, inference, inference.conf_int(0.95, False))
                tables[float(bound)] = table.assign(share_clipped=problems[0].overlap.share_clipped)
        return pd.concat(tables, names=["bound"])

    def positivity_bias(self, X: Any, n_draws: int = 50) -> pd.DataFrame:
        """The estimator's bias in a world where its own fitted models are true.

        This is the parametric bootstrap of Porter et al. (2011, section 3). Each draw resamples
        the X of ``fit``, draws T and Y from the unclipped models, and refits everything. As both
        models are then right, bias comes from poor overlap, clipping and the sample's size. It is
        a lower bound, and a red flag when it nears the standard error.
        """
        self._fitted_models()
        sample = self._with_covariates(as_fitted_table(self, X))
        count = check_count(n_draws, "n_draws", 2)
        with _each_warning_once():
            truth = self._plugin_truth(sample)
            [problem] = self._reuse(self.nuisances_[:1], sample)
            resampler = Resampler(self, problem.method, problem.plan, sample, problem.fitter.splits)
            draws = resampler.run(self._seeds(count), problem.fitter.runner, parametric=True)
        scaled = self._inference._scaled
        errors = scaled(draws) - scaled(truth)
        columns = {
            "model_truth": truth,
            "bias": errors.mean(axis=0),
            "bias_mc_error": errors.std(axis=0, ddof=1) / np.sqrt(len(draws)),
            "stderr": self.stderr_,
        }
        return pd.DataFrame(columns, self._index).assign(bias_to_stderr=lambda t: t.bias / t.stderr)

    def _plugin_truth(self, sample: Sample) -> Array:
        """The target under the fitted models, in which the treated are a share of every row."""
        nuisances, plugin = self.nuisances_[0], clone(self).set_params(method="plugin")
        [problem] = plugin._reuse([nuisances], replace(sample, X=None))
        if self._on_treated:
            arms = [
                arm if outcome is None else replace(arm, population=nuisances.propensity)
                for arm, outcome in zip(problem.arms, nuisances.outcome, strict=True)
            ]
            problem = replace(problem, overlap=replace(problem.overlap, arms=arms))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # these would be about errors, which are not used
            return plugin._solve(problem).scores.estimate

    def _overlap(self) -> Overlap:
        return make_arms(self._rows, self.nuisances_[0], self.propensity_clip_, self._on_treated)

    def _with_covariates(self, X: Any) -> Sample:
        if X is None:
            return self._rows
        X = as_fitted_table(self, X)
        if X.shape[0] != len(self._rows):
            raise ValueError(
                f"X must be the table that was fitted, of {len(self._rows)} rows; got {X.shape[0]}."
            )
        if message := reordering_message(X, getattr(self, "_row_order", None)):  # from format 3
            raise ValueError(message)
        return replace(self._rows, X=X)
