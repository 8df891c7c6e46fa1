"""The three mean estimators (Porter et al. 2011), which differ only in their arms."""

import warnings
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from sktmle._docstrings import fill_doc
from sktmle._typing import Array
from sktmle.estimators import _mean_methods
from sktmle.estimators._docs import PARTS
from sktmle.estimators._regression import (
    RegressionEffect,
    RegressionEstimator,
    judge_variance,
    mean_allowances,
)
from sktmle.estimators._steps import Problem, Solution, arm_signs
from sktmle.exceptions import InferenceWarning
from sktmle.inference._pipeline import Scores
from sktmle.inputs._sample import Sample
from sktmle.inputs._vectors import check_option
from sktmle.nuisance._plan import Plan


class MeanEstimator(RegressionEstimator):
    _methods: ClassVar[tuple[str, ...]] = _mean_methods.ALL

    def _check_method(self, method: Any, sample: Sample, plan: Plan) -> None:
        _mean_methods.check_method(method, sample, plan)
        contrast, y = getattr(self, "contrast", "difference"), sample.y[sample.observed]
        check_option(contrast, "contrast", ["difference", "ratio", "odds_ratio"])
        if contrast != "difference" and method._name in _mean_methods.JOINT:
            raise ValueError(
                f"method={method._name!r} targets the difference alone, so it cannot give "
                f"contrast={contrast!r}. Use 'tmle'."
            )
        if contrast != "difference" and (y.min() < 0 or (contrast == "odds_ratio" and y.max() > 1)):
            needs = "0 or more" if contrast == "ratio" else "between 0 and 1"
            raise ValueError(
                f"contrast={contrast!r} needs Y to be {needs}, and it runs from {y.min():g} to "
                f"{y.max():g}."
            )

    def _solve(self, problem: Problem) -> Solution:
        sample, bounds = problem.sample, self._bounds(problem.sample)
        contrast = getattr(self, "contrast", "difference")
        fits, attributes = _mean_methods.solve_means(problem, bounds)
        means = np.array([fit.estimate for fit in fits])
        estimate, gradient = _contrast(means, contrast)
        unknown = np.full(len(sample), np.nan)
        by_arm = np.array([unknown if fit.influence is None else fit.influence for fit in fits])
        influence, limits = gradient @ by_arm, (-np.inf, np.inf)
        if sample.is_binary and contrast == "difference":
            limits = min(-1.0 if len(fits) > 1 else 0.0, estimate), max(1.0, estimate)
        scores = Scores(
            np.array([estimate]),
            influence[:, None],
            mean_allowances(problem, fits, gradient),
            log_scale=contrast != "difference",
            limits=limits,
            is_degenerate=not judge_variance(sample, influence[:, None]),
        )
        label = contrast if len(fits) > 1 else "mean"
        return Solution(
            scores,
            means[:, None],
            all(fit.converged for fit in fits),
            max(fit.n_iter for fit in fits),
            {**attributes, "_index": pd.Index([label], name="parameter")},
        )


def _contrast(means: Array, contrast: str) -> tuple[float, Array]:
    """The contrast of the arms' means, and the gradient of it, or of a ratio's log."""
    signs = arm_signs(len(means))
    if contrast == "difference":
        return float(signs @ means), signs
    rest = 1 - means if contrast == "odds_ratio" else np.ones(2)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = float(means[1] * rest[0] / (means[0] * rest[1]))
    if min(*means, *rest) <= 0:
        message = f"The arms' means are {means.tolist()}, so their {contrast} has no interval."
        warnings.warn(message, InferenceWarning, stacklevel=2)
        return ratio, np.full(2, np.nan)
    return ratio, signs / (means * rest)


@fill_doc(**PARTS)
class MissingOutcomeMean(MeanEstimator):
    """The mean of an outcome that is seen only where T = 1, and is missing at random given X.

    Parameters
    ----------
    {propensity}
    {outcome}
    {mean_methods}
    {common}

    Examples
    --------
    >>> from sktmle import MissingOutcomeMean
    >>> from sktmle.datasets import make_kang_schafer
    >>> data = make_kang_schafer(1000, random_state=0)
    >>> mean = MissingOutcomeMean("fast", "fast", random_state=0).fit(data.Z, data.T, data.Y)
    >>> [[lower, upper]] = mean.conf_int()
    >>> bool(lower < 210 < upper)
    True
    """

    _arms = (1,)


@dataclass(eq=False, repr=False, kw_only=True)
class _MeanEffect(MeanEstimator, RegressionEffect):
    contrast: str = "difference"


@fill_doc(**PARTS)
class AverageTreatmentEffect(_MeanEffect):
    """The mean of Y(1) against the mean of Y(0).

    Parameters
    ----------
    {propensity}
    {outcome}
    {mean_methods}
    {contrast}
    {pooling}
    {missingness}
    {common}

    Examples
    --------
    >>> from sktmle import AverageTreatmentEffect
    >>> from sktmle.datasets import make_gruber
    >>> data = make_gruber(1000, random_state=0)
    >>> effect = AverageTreatmentEffect("fast", "fast", contrast="ratio", random_state=0)
    >>> list(effect.fit(data.X, data.T, data.Y).summary().index)
    ['ratio']
    """


@fill_doc(**PARTS)
class AverageEffectOnTreated(_MeanEffect):
    """Among the treated, the mean of Y(1) against the mean of Y(0).

    Parameters
    ----------
    {propensity}
    {outcome}
    method : str or ``TMLE``, default="tmle"
        "tmle", "aipw", "ipw", "hajek", "plugin", "unadjusted" or "wls".
    {contrast}
    {pooling}
    {missingness}
    {common}

    Examples
    --------
    >>> from sktmle import AverageEffectOnTreated
    >>> from sktmle.datasets import make_gruber
    >>> data = make_gruber(1000, random_state=0)
    >>> effect = AverageEffectOnTreated("fast", "fast", random_state=0).fit(data.X, data.T, data.Y)
    >>> effect.conf_int().shape
    (1, 2)
    """

    _on_treated = True
    _methods = (*_mean_methods.SIMPLE, "wls")
