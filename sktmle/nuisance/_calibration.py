"""A preset's held-out propensities: recalibrated, and balanced within large categories."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.special import chdtrc, expit, logit

from sktmle._typing import Array
from sktmle.exceptions import DataWarning, warn
from sktmle.inputs import Design, Outcome, by_level
from sktmle.learners.densities import Distribution
from sktmle.targeting import fit_logistic

_UNITS_A_TERM = 30  # in the smallest arm, for each predicted outcome that calibrates
_FEWEST_IN_LEVEL = 5  # rows; an intercept for fewer would make the weights too uneven
_ROUNDS = 10  # of balancing each category in turn
_STEP, _MAX_STEPS = 0.8, 200  # a full step can swing for ever in a level of large weights
_LEVELS_MATTER = 0.01  # the p-value under which levels are taken to differ in their share treated
# Small levels often lack an arm, and keep part of their confounding. A few do little harm.
_SMALL_LEVEL, _MOST_IN_SMALL_LEVELS = 10, 0.1


def prognostic_scores(outcomes: Sequence[Outcome]) -> list[Array]:
    """A few numbers for each row that follow the predicted outcomes: their principal components."""
    design, scores = outcomes[0].design, list(map(_prognosis, outcomes))
    if len(scores) == 1:
        return scores
    columns = np.array([(score - score.mean()) / (score.std() or 1) for score in scores])
    energy, directions = np.linalg.eigh((columns * design.weight) @ columns.T)
    smallest = min(design.count_units(rows & (design.weight > 0)) for rows in design.indicators)
    count = min(np.sum(energy > 1e-9 * energy[-1]), max(smallest // _UNITS_A_TERM, 1))
    return list(directions.T[::-1][:count] @ columns)


def _prognosis(outcome: Outcome) -> Array:
    """One number a row that follows the predicted outcomes of all arms."""
    score = np.zeros(len(outcome))
    for one in outcome.predictions:
        if isinstance(one, Distribution):
            score += sum(map(one.cdf, np.quantile(outcome.observed_values, [0.25, 0.5, 0.75])))
        elif one is not None:
            score += one
    # Clipping keeps a heavy tail from sending a few propensities to 0 or 1.
    return np.asarray(np.clip(score, *np.quantile(score[outcome.design.weight > 0], [0.01, 0.99])))


def calibrated(chances: Array, design: Design, prognoses: Sequence[Array]) -> Array:
    """A logistic regression of each level on its log odds and the predicted outcomes.

    Penalties and early stopping shrink a propensity. The first column undoes that, and the others
    restore the directions in which shrinkage biases an effect most.
    """
    if design.indicators.sum(axis=1).min() < 30:  # too few for three more parameters
        return chances
    fitted = []
    for level in design.distinct_levels:
        odds = logit(chances[:, level].clip(1e-6, 1 - 1e-6))
        columns = [column - column.mean() for column in (odds, *prognoses)]
        matrix = np.column_stack([np.ones(len(odds)), *(c for c in columns if np.ptp(c) > 0)])
        fitted.append(
            expit(matrix @ fit_logistic(matrix, design.treatment == level, design.weight))
        )
    if len(fitted) == 1:
        return by_level(fitted[0]).T
    return np.asarray((fitted / np.sum(fitted, axis=0)).T)


def predictive_categories(
    columns: Mapping[str, tuple[Array, Array]], design: Design
) -> list[Array]:
    """Each row's level, in those of these large categories whose levels predict T.

    Each comes with what else is known of its levels, such as their amounts, which they must beat.
    """
    counted, found = design.weight > 0, []
    for name, (levels, views) in columns.items():
        if not _differ(levels[counted], design.indicators[:, counted], views):
            continue
        found.append(levels)
        sizes = np.bincount(levels, counted)
        if (small := sizes[sizes < _SMALL_LEVEL].sum() / sizes.sum()) > _MOST_IN_SMALL_LEVELS:
            warn(
                f"Column {name!r} of X predicts T, and {small:.0%} of the rows are in levels of "
                f"under {_SMALL_LEVEL} rows. Those can be adjusted for only in part, so bias may "
                "remain that the interval does not show. Add columns that describe the levels.",
                DataWarning,
            )
    return found


def balanced_in_levels(chances: Array, categories: list[Array], design: Design) -> Array:
    """The chances with an intercept for each level, which balances it between the arms.

    With few rows a level, both models shrink the levels' effects, and the product of their errors
    biases the estimate. Weights that balance each level cancel the outcome model's error in it.
    """
    chances, arms = np.clip(chances, 1e-6, 1 - 1e-6), design.indicators & (design.weight > 0)
    for levels in categories * (_ROUNDS if len(categories) > 1 else 1):
        counts = np.array([np.bincount(levels, arm) for arm in arms])
        is_free = (counts > 0) & (counts.sum(axis=0) >= _FEWEST_IN_LEVEL)
        chances = _balanced(chances, levels, is_free, design)
    return chances


def _balanced(chances: Array, levels: Array, is_free: Array, design: Design) -> Array:
    """The chances, rescaled until a level's free arms have the same total inverse weight."""
    cells, rows = design.treatment * is_free.shape[1] + levels, np.arange(len(design))
    for _ in range(_MAX_STEPS):
        totals = np.bincount(cells, design.weight / chances[rows, design.treatment], is_free.size)
        logs = np.log(np.where(is_free, totals.reshape(is_free.shape), 1))
        excess = is_free * (logs - logs.sum(axis=0) / np.maximum(is_free.sum(axis=0), 1))
        if np.abs(excess).max() < 1e-9:
            break
        chances = chances * np.exp(_STEP * excess.T)[levels]
        chances /= chances.sum(axis=1, keepdims=True)
    return chances


def _differ(levels: Array, indicators: Array, views: Array) -> bool:
    """Pearson's test that the arms' shares in the levels are linear in these views of them."""
    table = np.array([np.bincount(levels, arm, len(views)) for arm in indicators if arm.any()]).T
    sizes = table.sum(axis=1, keepdims=True)
    scaled = table / np.sqrt(np.maximum(sizes, 1) * table.sum(axis=0) / table.sum())
    slopes, _, rank, _ = np.linalg.lstsq(views := views * np.sqrt(sizes), scaled)
    freedom = (table.shape[1] - 1) * (np.count_nonzero(sizes) - rank)
    return bool(chdtrc(freedom, np.sum((scaled - views @ slopes) ** 2)) < _LEVELS_MATTER)
