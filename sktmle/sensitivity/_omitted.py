"""Bounds on an average effect from the shares of variance that a hidden confounder explains."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from sktmle._typing import Array, Axes, Vector
from sktmle.analysis import Fit, by_outcome
from sktmle.checks import concentration_message, number, sentence, subject
from sktmle.estimators import CausalEstimator
from sktmle.exceptions import InfluenceWarning, each_warning_once, warn
from sktmle.inference import Skew, as_correlation
from sktmle.learners.engine import limited_threads
from sktmle.methods import AIPW, Problem
from sktmle.results import check_level
from sktmle.sensitivity._results import (
    NOT_SIGNIFICANT,
    ConfoundingDisplay,
    SensitivityTable,
    check_null,
)
from sktmle.sensitivity._riesz import Reach, Scales, linear_fit, strength

_GRID = np.linspace(0, 1, 81) ** 2  # the contours bend most near the axes


class OmittedVariableBounds(SensitivityTable):
    """What ``omitted_variable_bounds`` returns."""

    _metadata = ["_sentence", "_reaches", "_scenarios", "_level", "_null"]
    _reaches: dict[Hashable, Reach]
    _scenarios: dict[Hashable, Array]
    _level: float
    _null: float

    def plot(
        self,
        ax: Axes | None = None,
        *,
        benchmarks: dict[str, pd.DataFrame] | None = None,
        limit: bool = False,
        row: Hashable = None,
    ) -> ConfoundingDisplay:
        """Draw contours of the bound that lies toward the null, over the two shares.

        Parameters
        ----------
        ax : matplotlib axes, default=None
        benchmarks : dict, default=None
            Results of ``benchmark_confounder``, by the names under which to mark them.
        limit : bool, default=False
            Draw the bound's confidence limit in its place.
        row : default=None
            With several levels of T, the one to draw.
        """
        labels = list(self._reaches)
        if (row := labels[0] if row is None and len(labels) == 1 else row) not in labels:
            raise ValueError(f"Set row to the estimate to draw, one of {labels}; got {row!r}.")
        reach, (*given, rho) = self._reaches[row], self._scenarios[row]
        level, side = self._level if limit else None, reach.side_of(self._null)
        value = reach.robustness(self._null, rho, level)
        points = {"Your scenario": given, "Robustness value": [value, value]}
        for name, table in (benchmarks or {}).items():
            points[f"As strong as {name}"] = table.loc[row, ["outcome_share", "treatment_share"]]
        marks = pd.DataFrame(
            map(list, points.values()), points, ["outcome_share", "treatment_share"]
        )
        shares = _GRID * np.clip(1.4 * marks.max(axis=None), 0.01, 0.95)
        data = pd.DataFrame(
            reach.end(strength(shares[:, None], shares, rho), side, level),
            pd.Index(shares, name="outcome_share"),
            pd.Index(shares, name="treatment_share"),
        )
        title = f"{'Lower' if side < 0 else 'Upper'} {'confidence limit' if limit else 'bound'}"
        title += f" for {subject(self.index.names, row, _noun(self.index))}"
        return ConfoundingDisplay(data, marks, self._null, title).plot(ax)


@by_outcome
def omitted_variable_bounds(
    effect: CausalEstimator,
    outcome_share: Vector,
    treatment_share: Vector,
    *,
    correlation: Vector = 1.0,
    level: float = 0.95,
    null: float = 0.0,
) -> OmittedVariableBounds:
    """Bounds on an average effect, if confounders of a given strength are missing from X.

    Nothing is refitted. ``benchmark_confounder`` gives the strength of columns that you do have.

    Parameters
    ----------
    effect : fitted estimator of a difference of means, or of one mean
    outcome_share : float in [0, 1]
        The share that they would explain of the variance of Y that X and T leave.
    treatment_share : float in [0, 1]
        The share that they would account for of the mean square of the true inverse weights.
    correlation : float in [-1, 1], default=1.0
        How closely their parts in Y and in the weights go together. The default is the worst case.
        With several levels of T, it and the shares may each have a value for each estimate.
    level : float, default=0.95
        Of each one-sided confidence limit.
    null : float, default=0.0
        The value that would overturn the conclusion.

    Returns
    -------
    OmittedVariableBounds
        A data frame with a row for each estimate. ``lower`` and ``upper`` are the bounds, and
        ``ci_lower`` and ``ci_upper`` their limits. ``robustness_value`` is the least value of both
        shares at which a bound reaches the null, and ``robustness_value_ci`` that for its limit.

    Examples
    --------
    >>> from sktmle import AverageTreatmentEffect
    >>> from sktmle.datasets import make_gruber
    >>> data = make_gruber(1000, random_state=0)
    >>> effect = AverageTreatmentEffect("fast", "fast", random_state=0).fit(data.X, data.T, data.Y)
    >>> bounds = omitted_variable_bounds(effect, 0.03, 0.03)
    >>> bool(bounds["lower"].item() < effect.estimate_[0] < bounds["upper"].item())
    True
    """
    fit = linear_fit(effect, "omitted_variable_bounds")
    index = fit.estimates._index
    check_level(level)
    null = check_null(null)
    scenarios = np.column_stack(
        [
            _read(outcome_share, "outcome_share", 0, index),
            _read(treatment_share, "treatment_share", 0, index),
            _read(correlation, "correlation", -1, index),
        ]
    )
    # Only the weights and residuals are needed, which no method has a say in.
    with each_warning_once(), limited_threads():
        problems = fit.problems(replace(fit.analysis, method=AIPW()))
        compared = fit.estimand.contrast.compared(fit.design)
        reaches = [_reach(fit, k, problems, levels) for k, levels in enumerate(compared)]
    rows = []
    for reach, scenario in zip(reaches, scenarios, strict=True):
        ends = [
            reach.end(strength(*scenario), side, at) for at in (None, level) for side in (-1, 1)
        ]
        rows.append(ends + [reach.robustness(null, scenario[2], at) for at in (None, level)])
    columns = ["lower", "upper", "ci_lower", "ci_upper", "robustness_value", "robustness_value_ci"]
    table = OmittedVariableBounds(np.array(rows), index, columns)
    table._reaches = dict(zip(index, reaches, strict=True))
    table._scenarios = dict(zip(index, scenarios, strict=True))
    table._level, table._null = level, null
    table._sentence = _explained(table, null)
    return table


def _reach(fit: Fit, k: int, problems: list[Problem], levels: tuple[int, ...]) -> Reach:
    """The estimate keeps the fit's own error, with its allowances, bootstrap and repeats."""
    repeats = [Scales.of(problem, levels) for problem in problems]
    scale = np.median(scales := np.array([one.product for one in repeats]))
    pair = fit.estimates.influence_[:, k], np.mean([one.influence for one in repeats], axis=0)
    if concentration_message(fit.outcome, pair[1][:, None], allows_for_tail=False):
        warn(
            "A few extreme outcomes or weights decide the variances behind these bounds. Other "
            "samples could give much wider ones, so do not rely on the limits. odds_bounds on a "
            "quantile is steadier.",
            InfluenceWarning,
        )
    matrix, inference = problems[0].design.units.covariance(*pair), fit.estimates._inference
    return Reach(
        float(inference.estimate[k]),
        float(inference.stderr[k]),
        float(scale),
        float(np.sqrt(matrix[1, 1] + np.median((scales - scale) ** 2))),
        float(as_correlation(matrix)[0, 1]),
        float(np.broadcast_to(inference.freedom, len(inference.estimate))[k]),
        Skew(*(float(part[k]) for part in np.array(inference.skew))),
    )


def _read(values: Vector, name: str, least: int, index: pd.Index) -> Array:
    is_labelled = isinstance(values, pd.Series) and set(values.index) == set(index)
    array = np.asarray(values[index] if is_labelled else values)
    is_valid = array.dtype.kind in "iuf" and array.shape in ((), (1,), index.shape)
    if not (is_valid and np.all((least <= array) & (array <= 1))):
        count = f", or one for each of {index.tolist()}" if len(index) > 1 else ""
        raise ValueError(f"{name} must be a number from {least} to 1{count}; got {values!r}.")
    return np.broadcast_to(array.astype(float), index.shape)


def _noun(index: pd.Index) -> str:
    return "mean" if index.names == ["parameter"] and index[0] == "mean" else "effect"


def _explained(table: OmittedVariableBounds, null: float) -> str:
    clauses = []
    for label, row in table.iterrows():
        value, of_limit = row["robustness_value"], row["robustness_value_ci"]
        text = (
            f"{subject(table.index.names, label, _noun(table.index))} lies between "
            f"{number(row['lower'])} and {number(row['upper'])}, and "
        )
        if value == 1:
            clauses.append(f"{text}no shares would bring it to {number(null)}")
            continue
        text += (
            f"it takes outcome and treatment shares of {value:.1%} to bring it to {number(null)}"
        )
        if of_limit > 0:
            text += f" ({of_limit:.1%} to make a one-sided test insignificant)"
        clauses.append(text + NOT_SIGNIFICANT if of_limit == 0 else text)
    return sentence(clauses, "with hidden confounders of this strength, ")
