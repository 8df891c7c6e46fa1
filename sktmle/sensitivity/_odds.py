"""Bounds on means and quantile effects from how far a hidden confounder moves the odds of T."""

import numpy as np
import pandas as pd

from sktmle._typing import Array, Axes, Table, Vector
from sktmle.analysis import by_outcome, fit_of
from sktmle.checks import number, sentence, subject
from sktmle.estimands import Mean, Quantiles, crossed
from sktmle.estimators import CausalEstimator
from sktmle.exceptions import each_warning_once
from sktmle.inputs import Levels
from sktmle.learners.engine import limited_threads
from sktmle.results import check_level
from sktmle.sensitivity._odds_search import MAX_ODDS_RATIO, OddsEnds, OddsSplit
from sktmle.sensitivity._results import (
    NOT_SIGNIFICANT,
    OddsBoundsDisplay,
    SensitivityTable,
    check_null,
)
from sktmle.sensitivity._worst_case import Confounding

MAX_ODDS_RATIOS = 1000  # each costs a pass over the rows, and no plot needs more


class OddsBounds(SensitivityTable):
    """What ``odds_bounds`` returns."""

    _metadata = ["_sentence", "_level", "_null", "_label", "_levels"]
    _label: str
    _levels = Levels()  # of T, for their order in a plot
    _level: float
    _null: float | None

    def plot(self, ax: Axes | None = None) -> OddsBoundsDisplay:
        """Draw the bounds against the odds ratio; or for several quantiles, against those."""
        data = self._levels.ordered(pd.DataFrame(self))
        return OddsBoundsDisplay(data, self._level, self._null, self._label).plot(ax)


@by_outcome
def odds_bounds(
    effect: CausalEstimator,
    odds_ratios: Vector,
    *,
    level: float = 0.95,
    null: float | None = None,
    X: Table = None,
) -> OddsBounds:
    """Bounds on an effect, if hidden confounders change the odds of T by at most a given factor.

    This is the marginal sensitivity model. It assumes nothing of how they bear on Y. An odds ratio
    of 1 gives the ordinary estimate and interval.

    Parameters
    ----------
    effect : fitted estimator of means or quantiles
        It may have any contrast and population.
    odds_ratios : float or list of floats, each from 1 to 1,000
        The most by which they multiply or divide any row's odds of being seen in an arm.
    level : float, default=0.95
        The interval from ``ci_lower`` to ``ci_upper`` holds both bounds with this probability.
    null : float, default=None
        The value that would overturn the conclusion. None is no effect.
    X : default=None
        A fit of means has no conditional density, so its residuals stand in for one. Those bounds
        are valid, and can be too wide if the spread of Y varies apart from its mean. Given the X
        of ``fit``, the default density is fitted on the same folds, which makes them sharp.

    Returns
    -------
    OddsBounds
        A data frame with a row for each odds ratio and estimate. ``lower`` and ``upper`` are the
        bounds. ``breaking_odds_ratio`` is the least at which they hold the null, and
        ``breaking_odds_ratio_ci`` that for their interval. The search for those ends at 1,000, or
        where the bounds would rest on three rows, and then gives that odds ratio.

    Examples
    --------
    >>> from sktmle import QuantileTreatmentEffect
    >>> from sktmle.datasets import make_spend
    >>> data = make_spend(2000, random_state=0)
    >>> effect = QuantileTreatmentEffect("fast", "fast", random_state=0).fit(data.X, data.T, data.Y)
    >>> bounds = odds_bounds(effect, [1, 1.5, 2])
    >>> bounds["upper"].is_monotonic_increasing
    True
    """
    fit = fit_of(effect, "odds_bounds", Mean, Quantiles, X=X)
    estimand, index, ratios = fit.estimand, fit.estimates._index, _read_ratios(odds_ratios)
    check_level(level)
    null = estimand.contrast.null if null is None else check_null(null)
    fit.analysis.method._check_influence("odds_bounds")
    with each_warning_once(), limited_threads():
        problems = fit.problems()
        ordinary = fit.attributes["arm_estimates_"] if len(problems) == 1 else None
        splits = [OddsSplit.of(problem, fit.analysis, ordinary) for problem in problems]
        ends = OddsEnds(splits, fit.estimates.estimate_, fit.estimates.conf_int(level), level)
        ends.warn(float(ratios.max()), index)
        estimates = range(len(index))
        directions = [Confounding(ratio, side) for ratio in ratios.tolist() for side in (-1, 1)]
        found = np.array(
            [[ends.both(confounding, k) for k in estimates] for confounding in directions]
        )
        columns = {
            name: found[side::2, :, part].ravel()
            for part, names in enumerate([("lower", "upper"), ("ci_lower", "ci_upper")])
            for side, name in enumerate(names)
        }
        if null is not None:
            breaks = np.tile([ends.breaking(k, null) for k in estimates], (len(ratios), 1)).T
            columns |= {"breaking_odds_ratio": breaks[0], "breaking_odds_ratio_ci": breaks[1]}
    factors = estimand.factors(fit.design) or [index]
    table = OddsBounds(columns, crossed([pd.Index(ratios, name="odds_ratio"), *factors]))
    table._level, table._null, table._label = level, null, estimand.label(fit.outcome)
    table._levels = fit.design.levels
    searched = list(map(ends.most_odds, estimates))
    table._sentence = _explained(table, ratios.max(), searched, len(fit.design.arms) > 1)
    return table


def _read_ratios(odds_ratios: Vector) -> Array:
    ratios = np.atleast_1d(np.asarray(odds_ratios))
    is_valid = (
        ratios.dtype.kind in "iuf" and ratios.ndim == 1 and 0 < len(ratios) <= MAX_ODDS_RATIOS
    )
    if not (is_valid and np.all((ratios >= 1) & (ratios <= MAX_ODDS_RATIO))):
        raise ValueError(
            f"odds_ratios must be up to {MAX_ODDS_RATIOS:,} numbers from 1 to {MAX_ODDS_RATIO:,}, "
            f"such as [1, 1.5, 2], each of which acts both ways; got {odds_ratios!r}."
        )
    return ratios.astype(float)


def _explained(table: OddsBounds, ratio: float, searched: list[float], is_effect: bool) -> str:
    """With many estimates, it speaks of the one that is nearest to breaking."""
    rows = table.xs(ratio, level="odds_ratio").head(len(searched)).assign(searched=searched)
    null, aside = table._null, ""
    if len(rows) > 3 and null is not None:
        aside = f", the first of the {len(rows)} to break,"
        rows = rows.sort_values("breaking_odds_ratio").head(1)
    clauses = []
    for label, row in rows.iterrows():
        name = subject(rows.index.names, label, "effect" if is_effect else "value of Y")
        text = f"{name}{aside} lies between {number(row['lower'])} and {number(row['upper'])}"
        if null is not None:
            value, of_limit = row[["breaking_odds_ratio", "breaking_odds_ratio_ci"]]
            bound, limit = (
                f"over {number(v)}" if v == row["searched"] else number(v)
                for v in (value, of_limit)
            )
            text += f", and it takes a factor of {bound} to bring it to {number(null)}"
            if of_limit > 1:
                text += f" ({limit} to make it insignificant)"
            if of_limit == 1 and row["searched"] > 1:
                text += NOT_SIGNIFICANT
        clauses.append(text)
    opening = f"if hidden confounders change the odds of T by a factor of {number(ratio)} at most, "
    return sentence(clauses, opening)
