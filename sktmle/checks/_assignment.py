"""Checks of who got which level: against the known chances, and against the clusters' sizes."""

import numpy as np
import pandas as pd
from scipy.linalg import orth
from scipy.special import chdtrc, rel_entr, stdtrit
from scipy.stats import rankdata

from sktmle._typing import Array
from sktmle.inputs import Design, Outcome, TableEncoder, first_columns, take

_MISMATCH_LEVEL = 0.001  # the usual level of an experiment's sample-ratio test
_MOST_STRATA = 20  # a propensity with more values than this was probably estimated
# Of the test that T changes the clusters' sizes:
_FEWEST_CLUSTERS = 20  # in each arm, for its statistics to be about normal
_MOST_CLUSTERS, _MOST_COLUMNS = 100_000, 20  # which bound its cost
_SLIGHT_CHANGE = 0.05  # a correlation that an imperfect model of T could leave


def sample_ratio_message(outcome: Outcome) -> str:
    """Words for known probabilities of treatment that the data contradict, or nothing.

    Those made elsewhere are tested too if they have few values, as a trial's strata do.
    """
    design = outcome.design
    chances, levels = design.chances, design.distinct_levels
    is_outside = outcome.errors is None and len(pd.unique(chances[-1])) <= _MOST_STRATA
    if not (design.is_trial or is_outside) or design.treatment.all():
        return ""
    tests = {k: _test(design, chances[k], design.treatment == k) for k in levels}
    worst = min(tests, key=lambda level: tests[level])
    p_value, stated, share = tests[worst]
    if p_value * len(levels) > _MISMATCH_LEVEL:
        return ""
    return (
        f"Sample-ratio mismatch: by the {'known' if design.is_trial else 'given'} propensity, "
        f"{'T' if design.uptake is None else design.name} = {design.levels.labels[worst]!r} "
        f"should be {stated:.3g} of the rows, "
        f"and it is {share:.3g} (p < {_MISMATCH_LEVEL}). Either that propensity is wrong, or "
        "rows were lost unevenly after randomisation, which can bias the effect."
    )


def _test(design: Design, propensity: Array, has_level: Array) -> tuple[float, float, float]:
    """The p-value for one level, its stated share and its actual one."""
    weight = design.weight / design.weight.sum()
    stated, share = weight @ propensity, weight @ has_level
    spread = weight**2 @ (propensity * (1 - propensity))
    if spread == 0:
        return 1.0, stated, share
    if design.groups is not None:  # a cluster that is randomised whole is one draw, not many
        totals = np.bincount(design.groups, weight * (has_level - propensity))
        spread = max(spread, totals @ totals)
    n_draws = stated * (1 - stated) / spread
    deviance = 2 * n_draws * (rel_entr(share, stated) + rel_entr(max(1 - share, 0), 1 - stated))
    return chdtrc(1, max(deviance, 0)), stated, share


def changed_rows_message(design: Design) -> str:
    """Words for a T that is given to whole clusters and goes with their sizes, or nothing.

    The effect is one on a fixed set of rows. If T changes how many rows some kind of cluster has,
    as a variant can change a user's sessions, then the arms hold different rows.
    """
    if (groups := design.groups) is None or len(design.arms) < 2 or design.unsummed is not None:
        return ""
    # The first row of a cluster stands for it. A mean over its rows would follow its size.
    rows = np.unique(groups, return_index=True)[1]
    if np.any(design.treatment != design.treatment[rows][groups]):
        return ""
    # Sampling that depends on T moves either the count or the total weight, and not both.
    sizes = [np.bincount(groups, weight) for weight in (design.weight > 0, design.weight)]
    kept = np.sort(np.random.default_rng(0).permutation(np.flatnonzero(sizes[0]))[:_MOST_CLUSTERS])
    if not all(_follows_treatment(design, rows[kept], own[kept]) for own in sizes):
        return ""
    confounder = "" if design.is_trial else " If the sizes were fixed before T, add them to X."
    return (
        f"{design.name} seems to change which rows exist: like clusters have different numbers of "
        "rows in the arms, so the estimate can be biased. For a rate such as clicks per session, "
        "give Y a column of ones, and name the pair in ratios=, which sums each cluster's rows."
        f"{confounder}"
    )


def _follows_treatment(design: Design, rows: Array, sizes: Array) -> bool:
    """Do these clusters' sizes and their T agree, in what their covariates leave unexplained?"""
    levels, sizes = design.treatment[rows], np.round(sizes / sizes.mean(), 6)
    if not np.ptp(sizes) or np.bincount(levels, minlength=2).min() < _FEWEST_CLUSTERS:
        return False
    columns = np.column_stack([np.ones(len(rows)), _cluster_columns(design, rows)])
    basis = orth(np.column_stack([columns, *design.chances[:, rows]]))

    def unexplained(values: Array) -> Array:
        return np.asarray(values - basis @ (basis.T @ values))

    ranks = rankdata(sizes) / len(rows) - 0.5
    # A change in the sizes' level, in their spread, or in their level for some kind of cluster.
    changes = unexplained(np.column_stack([ranks**2, unexplained(ranks)[:, None] * columns]))
    changes = changes[:, changes.std(axis=0) > 1e-9]
    excess = unexplained(1.0 * (levels[:, None] == design.distinct_levels)).T
    n_tests = max(changes.shape[1], 1) * len(excess)
    critical = -stdtrit(max(len(rows) - basis.shape[1], 1), _MISMATCH_LEVEL / n_tests / 2)
    limits = critical * np.sqrt(excess**2 @ changes**2)
    if not design.is_trial:
        norms = np.outer(np.linalg.norm(excess, axis=1), np.linalg.norm(changes, axis=0))
        limits = np.maximum(limits, _SLIGHT_CHANGE * norms)
    return bool(np.any(np.abs(excess @ changes) > limits + 1e-9))


def _cluster_columns(design: Design, rows: Array) -> Array:
    """These rows' ranks in the first of the encoded columns, of which ten rows can bear one."""
    if design.X is None:
        return np.empty((len(rows), 0))
    try:
        table = first_columns(take(design.X, rows), _MOST_COLUMNS)
        encoded = TableEncoder().fit_transform(table)
    except (TypeError, ValueError):  # a table that only the user's own learners can read
        return np.empty((len(rows), 0))
    encoded = encoded[:, : min(2 * _MOST_COLUMNS, len(rows) // 10)]
    return np.asarray(rankdata(encoded, axis=0) / len(rows) - 0.5)
