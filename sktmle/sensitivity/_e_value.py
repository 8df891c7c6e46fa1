"""E-values (VanderWeele and Ding 2017)."""

import numpy as np

from sktmle._typing import Array
from sktmle.analysis import by_outcome, fit_of
from sktmle.checks import number, sentence, subject
from sktmle.estimands import Exceedance, Mean
from sktmle.estimators import CausalEstimator
from sktmle.exceptions import held_warnings
from sktmle.inputs import Outcome
from sktmle.learners.engine import limited_threads
from sktmle.results import Difference, Lift, Ratio, check_level
from sktmle.sensitivity._results import NOT_SIGNIFICANT, SensitivityTable

_LOG_RISK_RATIO = 0.91  # for each standard deviation of a difference, roughly


@by_outcome
def e_value(effect: CausalEstimator, *, level: float = 0.95) -> SensitivityTable:
    """The least strength of a hidden confounder that could explain an effect away.

    The strength is a risk ratio that it must have with both T and Y. Nothing is refitted.

    Parameters
    ----------
    effect : fitted estimator of an effect on a mean or on an exceedance
        A probability gives its exact risk ratio, whatever the ``contrast``. So does a ratio or lift
        of means if Y is never negative, and any effect if it is also mostly zero. Other effects are
        put in standard deviations of Y, and turned into a rough risk ratio.
    level : float, default=0.95

    Returns
    -------
    SensitivityTable
        A data frame with a row for each estimate, and the columns ``risk_ratio``, ``e_value``,
        ``e_value_ci`` (for the confidence limit nearer 1) and ``is_approximate``.
    """
    fit = fit_of(effect, "e_value", Mean, Exceedance, is_lean=True)
    outcome, estimand, found = fit.outcome, fit.estimand, fit.estimates
    check_level(level)
    if len(outcome.design.arms) < 2:
        raise ValueError(
            "e_value is for an effect, and this fit has only one arm. Use odds_bounds."
        )
    is_exact = outcome.is_binary or isinstance(estimand.functional, Exceedance)
    # The rule of thumb is for a bell-shaped outcome, and says nothing of one that is mostly zero.
    y, weight = outcome.observed_values, outcome.observed_weight
    is_mostly_zero = np.average(y == 0, weights=weight) > 0.5
    is_exact |= y.min() >= 0 and (isinstance(estimand.contrast, Ratio | Lift) or is_mostly_zero)
    if not isinstance(estimand.contrast, wanted := Ratio if is_exact else Difference):
        with held_warnings(), limited_threads():  # the fit itself has given its warnings
            found = fit.contrasted(wanted())
    ratios = np.column_stack([found.estimate_, found.conf_int(level)])
    if not is_exact:
        spreads = [_spread(outcome, pair) for pair in estimand.contrast.compared(fit.design)]
        with np.errstate(all="ignore"):
            ratios = np.exp(_LOG_RISK_RATIO * ratios / np.c_[spreads])
    columns = {
        "risk_ratio": ratios[:, 0],
        "e_value": _e_value(ratios[:, 0]),
        "e_value_ci": _e_value(np.clip(1, ratios[:, 1], ratios[:, 2])),
        "is_approximate": not is_exact,
    }
    table = SensitivityTable(columns, fit.estimates._index)
    table._sentence = _explained(table)
    return table


def _e_value(ratio: Array) -> Array:
    with np.errstate(divide="ignore"):
        ratio = np.maximum(ratio, 1 / ratio)
    return np.asarray(ratio + np.sqrt(ratio) * np.sqrt(ratio - 1))


def _spread(outcome: Outcome, levels: tuple[int, ...]) -> float:
    """The standard deviation of Y within these arms."""
    arms = [(outcome.y[rows], outcome.design.weight[rows]) for rows in map(outcome.seen, levels)]
    squares = sum(weight @ (y - np.average(y, weights=weight)) ** 2 for y, weight in arms)
    return float(np.sqrt(squares / sum(weight.sum() for _, weight in arms)))


def _explained(table: SensitivityTable) -> str:
    clauses = []
    for label, row in table.iterrows():
        if not np.isfinite(row["e_value"]):
            name = subject(table.index.names, label)
            return f"There is no E-value for {name}, as an arm has no events or Y does not vary."
        text = ("roughly " if row["is_approximate"] else "") + number(row["e_value"])
        text += f" to explain away {subject(table.index.names, label)}"
        if row["e_value_ci"] > 1:
            text += f", or {number(row['e_value_ci'])} to make it insignificant"
        clauses.append(text + NOT_SIGNIFICANT if row["e_value_ci"] == 1 else text)
    return sentence(clauses, "a hidden confounder would need risk ratios with both T and Y of ")
