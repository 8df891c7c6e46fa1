"""The rows that carry the most of a variance, and whether they carry too much."""

from collections.abc import Collection

import numpy as np
import pandas as pd
from scipy.stats import kruskal

from sktmle._typing import Array
from sktmle.checks._models import Check, shown_propensity
from sktmle.checks._words import named
from sktmle.inputs import CensoredOutcome, DoseDesign, Outcome

# Under lognormal and Pareto tails, three rows pass this share in most samples just where an
# interval's coverage falls below 0.90.
_MOST_SHARE = 0.5
_HEAVY_TAIL_SHARE = 0.35  # which a few hundred normal outcomes seldom reach
# Arms that are alike show one another the tail of Y, and intervals that allow for it cover until
# three rows hold about this share of the variance of Y itself. In the stress search, they did not
# with fewer rows than these, nor where a rank test could tell the arms apart. The test is
# spared for a tail as light as the last share, in which the search found no failure.
_MOST_SHARE_OF_Y, _LENDING_ROWS, _ALIKE = 0.8, 1000, 0.02
_LIGHT_TAIL_SHARE = 0.3
_LARGE_WEIGHT = 5  # times the arm's median, past which a row's weight is blamed and not its Y
_FEWEST_ROWS = 50  # below which any three rows are a large part of the sample


def check_influence(
    outcome: Outcome,
    influence: Array,
    variances: Collection[int],
    index: pd.Index,
) -> Check:
    """The rows with the largest share of any estimate's variance."""
    design = outcome.design
    labels = design.levels.labels
    table = pd.DataFrame(
        {
            "T": design.treatment if len(labels) == 2 else pd.Index(labels)[design.treatment],
            "Y": outcome.y,
            "propensity": shown_propensity(design),
            "variance_share": _shares(_telling(outcome, influence, variances)).max(axis=1),
        }
    )
    if isinstance(design, DoseDesign):
        table = table.assign(T=design.dose).drop(columns="propensity")
    message = concentration_message(outcome, influence, variances, index=index)
    top = table[table["variance_share"] > 0].nlargest(5, "variance_share").rename_axis("row")
    return top, [message] if message else []


def concentration_message(
    outcome: Outcome,
    influence: Array,
    variances: Collection[int] = (),
    scope: Array | None = None,
    index: pd.Index | None = None,
    of_events: bool = False,
    allows_for_tail: bool = True,
) -> str:
    """Words for three rows that carry too much of any estimate's variance, or nothing.

    Estimates ``of_events`` are chances, on which extreme values of Y have no hold. An
    interval that ``allows_for_tail`` is spared where the arms can show one another that tail.
    """
    influence = _telling(outcome, influence, variances)
    largest = np.maximum(influence.max(axis=0), -influence.min(axis=0))
    if np.all(3 * largest**2 <= _MOST_SHARE * np.einsum("ij,ij->j", influence, influence)):
        return ""  # as nearly always, and with no need to sort
    rows, share, k = _top_three(influence)
    if share <= _MOST_SHARE or (scope is not None and scope.sum() < _FEWEST_ROWS):
        return ""
    is_weighty = _relative_weights(outcome, rows).max() > _LARGE_WEIGHT
    has_outliers = not of_events and _share_of_y(outcome) > _MOST_SHARE_OF_Y
    if allows_for_tail and not (is_weighty or variances or has_outliers) and _are_alike(outcome):
        return ""
    is_bounded = outcome.is_binary or isinstance(outcome, CensoredOutcome)
    advice = _advice(outcome, is_weighty and not has_outliers, of_events or is_bounded)
    rows = rows if outcome.design.rows is None else outcome.design.rows[rows].tolist()
    name = "" if index is None or len(index) == 1 else f" of {named(index, k)}"
    return (
        f"Three rows (positions {rows}) carry {share:.0%} of the variance{name}, so the interval "
        f"is unreliable. {advice}"
    )


def _relative_weights(outcome: Outcome, rows: list[int]) -> Array:
    """These rows' inverse chances of being in the sample as they are, over their arms' medians."""
    design, places = outcome.design, (outcome.design.treatment, np.arange(len(outcome)))
    chances = 1.0 if design.propensity is None else design.chances[places]
    chances = chances * (np.array(outcome.observation)[places] if outcome.observation else 1.0)
    weights = pd.Series(design.weight / np.maximum(chances, 1e-12)).where(design.weight > 0)
    return np.asarray(weights / weights.groupby(design.treatment).transform("median"))[rows]


def _share_of_y(outcome: Outcome) -> float:
    """That which three rows hold of the variance of Y itself."""
    parts = filter(None, [outcome, outcome.denominator])
    spreads = [(y := part.observed_values)[:, None] - y.mean() for part in parts]
    return max(_top_three(spread)[1] for spread in spreads)


def _are_alike(outcome: Outcome) -> bool:
    """Can each arm take the others' outcomes as a guide to the tail of its own?"""
    by_arm = [y for y in map(outcome.values_in, outcome.design.arms) if len(y)]
    if isinstance(outcome.design, DoseDesign):  # whose arms are the same rows
        return False
    if len(by_arm) < 2 or len(outcome.whole.observed_values) < _LENDING_ROWS:
        return False
    if _share_of_y(outcome.whole) < _LIGHT_TAIL_SHARE:
        return True
    return bool(np.ptp(outcome.observed_values) and kruskal(*by_arm).pvalue > _ALIKE)


def _advice(outcome: Outcome, is_weighty: bool, of_events: bool) -> str:
    if isinstance(outcome.design, DoseDesign):
        return (
            f"Few rows like them had such a dose, or their {outcome.name} is extreme, or a small "
            "shift moves a quantile past few rows. Take the interval as rough."
        )
    if is_weighty:
        return (
            "They have large weights, as few rows like them had their level of T. If their data "
            "are right, keep them, and take the interval as rough or ask about another population."
        )
    if of_events:
        return "They are among its few events. Take the interval as rough, or gather more rows."
    y = outcome.whole.observed_values
    is_mostly_one = np.mean(y == np.median(y)) > 0.5
    steadier = (
        "the chance of passing a threshold (ExceedanceEffect)" if is_mostly_one else "a quantile"
    )
    return (
        f"They have extreme values of {outcome.name}. If those are right, keep them, and take the "
        f"interval as rough or ask instead about {steadier}."
    )


def _telling(outcome: Outcome, influence: Array, variances: Collection[int] = ()) -> Array:
    """The columns worth judging.

    Those of ``variances`` of the effect are products of two errors, and spiky even on sound data.
    They count only if a few rows also weigh heavily in the variance of Y itself.
    """
    if not variances:
        return influence
    squares = (outcome.y[outcome.observed] - outcome.y[outcome.observed].mean()) ** 2
    is_heavy = _top_three((squares - squares.mean())[:, None])[1] > _HEAVY_TAIL_SHARE
    return (
        influence if is_heavy else influence * ~np.isin(range(influence.shape[1]), list(variances))
    )


def _top_three(influence: Array) -> tuple[list[int], float, int]:
    if len(influence) < _FEWEST_ROWS:
        return [], 0.0, 0
    shares = _shares(influence)
    tops = np.argpartition(-shares, 3, axis=0)[:3]
    totals = np.take_along_axis(shares, tops, 0).sum(axis=0)
    return sorted(tops[:, totals.argmax()].tolist()), float(totals.max()), int(totals.argmax())


def _shares(influence: Array) -> Array:
    squares = np.nan_to_num(influence) ** 2
    return np.asarray(squares / np.maximum(squares.sum(axis=0), 1e-300))
