"""How the report, the plots and the tools get at a fitted estimator's fit."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np
from sklearn.utils.validation import check_is_fitted

from sktmle._typing import Table
from sktmle.analysis._family import Family, for_each
from sktmle.analysis._fit import Fit
from sktmle.analysis._setup import read_inputs
from sktmle.estimands import Estimand, Exceedance, Functional, Mean, Quantiles
from sktmle.inputs import Fingerprint, as_fitted_table
from sktmle.results import ByOutcome

Tool = TypeVar("Tool", bound=Callable[..., Any])

_NOUNS = {Mean: "means", Quantiles: "quantiles", Exceedance: "exceedances"}


def fits_of(effect: Any, tool: str, X: Table = None, is_lean: bool = False) -> Fit | Family:
    """A fitted estimator's fit or family, with the X that it was fitted to if that is given.

    A tool that ``is_lean`` needs no more learners than the estimates did.
    """
    if not hasattr(effect, "_trained_fit"):
        raise ValueError(
            f"{tool} takes a fitted estimator of sktmle, and got {type(effect).__name__}. "
            "From a search pass its best_estimator_, and from a Pipeline its last step."
        )
    check_is_fitted(effect)
    fit: Fit | Family = effect._fit if is_lean else effect._trained_fit()
    if X is None:
        return fit
    design = fit.lead.design
    if not design.has_covariates:
        raise ValueError(f"This estimator was fitted with X=None, so {tool} cannot take an X.")
    X, _, order = read_inputs(fit.lead.analysis.max_train_size, X)
    X, fitted = as_fitted_table(effect, X), design.fingerprint
    if X.shape[0] != len(design):
        raise ValueError(
            f"X must be the table that was fitted, of {len(design)} rows; got {X.shape[0]}."
        )
    # The values of X can show an order that its history does not, if they agree exactly.
    if not order.is_like(fitted) and np.any(Fingerprint.of(X, None).row_order != fitted.row_order):
        order.check(fitted)
    if message := fitted.reordering_message(X):
        raise ValueError(message)
    return fit.with_table(X)


def fit_of(
    effect: Any, tool: str, *functionals: type[Functional], X: Table = None, is_lean: bool = False
) -> Fit:
    """The same for one outcome: of the plain estimand of one of the ``functionals``, if any."""
    if isinstance(fit := fits_of(effect, tool, X, is_lean), Family):
        raise ValueError(
            f"{tool} is for one outcome, and this fit has several. Pass one of its estimators_, "
            f"such as estimators_[{next(iter(fit.columns))!r}]."
        )
    is_plain = type(fit.estimand) is Estimand
    if functionals and not (is_plain and type(fit.estimand.functional) in functionals):
        advice = (
            " The average effect needs no refit: "
            "AverageTreatmentEffect().fit_from_nuisances(effect.nuisances_, T, Y)."
        )
        raise ValueError(
            f"{tool} is for {' and '.join(_NOUNS[kind] for kind in functionals)}, and not for "
            f"{type(effect).__name__}.{advice if fit.is_plain_outcome else ''}"
        )
    return fit


def by_outcome(tool: Tool) -> Tool:
    """Given a fit of several outcomes, the tool returns a ``ByOutcome`` of its results."""

    @wraps(tool)
    def for_any_fit(effect: Any, *arguments: Any, **keywords: Any) -> Any:
        if not isinstance(getattr(effect, "_fit", None), Family):
            return tool(effect, *arguments, **keywords)
        return ByOutcome(for_each(effect.estimators_, lambda e: tool(e, *arguments, **keywords)))

    return cast(Tool, for_any_fit)
