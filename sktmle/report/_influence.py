"""The rows that carry the most of a variance, and whether they carry too much."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from sktmle._typing import Array
from sktmle.inputs._sample import Sample
from sktmle.nuisance._nuisances import Nuisances
from sktmle.report._checks import Check, shown_propensity

# Under lognormal and Pareto tails, three rows pass this share in most samples just where an
# interval's coverage falls below 0.90.
_MOST_SHARE = 0.5
_HEAVY_TAIL_SHARE = 0.35  # which a few hundred normal outcomes seldom reach
_FEWEST_ROWS = 50  # below which any three rows are a large part of the sample


def check_influence(
    sample: Sample, nuisances: Nuisances, influence: Array, variances: Collection[int] = ()
) -> Check:
    """The rows with the largest share of any estimate's variance."""
    labels = sample.levels.labels
    table = pd.DataFrame(
        {
            "T": sample.treatment if len(labels) == 2 else pd.Index(labels)[sample.treatment],
            "Y": sample.y,
            "propensity": shown_propensity(sample, nuisances),
            "variance_share": _shares(_telling(sample, influence, variances)).max(axis=1),
        }
    )
    message = concentration_message(sample, influence, variances)
    top = table[table["variance_share"] > 0].nlargest(5, "variance_share").rename_axis("row")
    return top, [message] if message else []


def concentration_message(
    sample: Sample, influence: Array, variances: Collection[int] = (), scope: Array | None = None
) -> str:
    """Words for three rows carrying most of any estimate's variance, or nothing if they do not."""
    rows, share = _top_three(_telling(sample, influence, variances))
    if share <= _MOST_SHARE or (scope is not None and scope.sum() < _FEWEST_ROWS):
        return ""
    return (
        f"Three rows (positions {rows}) carry {share:.0%} of the variance, through extreme "
        "outcomes or weights, so the interval is unreliable. Check those rows. Under heavy tails, "
        "a quantile is a steadier target than a mean."
    )


def _telling(sample: Sample, influence: Array, variances: Collection[int] = ()) -> Array:
    """The columns worth judging.

    Those of ``variances`` of the effect are products of two errors, and spiky even on sound data.
    They count only if a few rows also weigh heavily in the variance of Y itself.
    """
    if not variances:
        return influence
    squares = (sample.y[sample.observed] - sample.y[sample.observed].mean()) ** 2
    is_heavy = _top_three((squares - squares.mean())[:, None])[1] > _HEAVY_TAIL_SHARE
    return influence if is_heavy else np.delete(influence, list(variances), axis=1)


def _top_three(influence: Array) -> tuple[list[int], float]:
    if len(influence) < _FEWEST_ROWS:
        return [], 0.0
    shares = _shares(influence)
    tops = np.argpartition(-shares, 3, axis=0)[:3]
    totals = np.take_along_axis(shares, tops, 0).sum(axis=0)
    return sorted(tops[:, totals.argmax()].tolist()), float(totals.max())


def _shares(influence: Array) -> Array:
    squares = np.nan_to_num(influence) ** 2
    return np.asarray(squares / np.maximum(squares.sum(axis=0), 1e-300))
