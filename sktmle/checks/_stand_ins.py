"""Values of Y that stand in for something else: a survey's codes for no answer, and near-zeros."""

import re

import numpy as np

from sktmle._typing import Array
from sktmle.checks._words import listed

# As in 9, 97, 9998, 7777, 88 and 999.9; and below zero, any one digit too.
_CODE = re.compile(r"9*[6-9]|7+|8+|9{2,}\.9+|-(?:[1-9]|9+[6-9]|7+|8+|9{2,}\.9+)")
_FEWEST_ROWS = 3  # with one value, which a heavy tail does not give by chance
_SAMPLED_ROWS = 5000  # enough to meet any near-zero that is common enough to matter
_ROUNDING = 1e-12  # of the usual size: within a few thousand rounding errors of zero


def stand_in_message(y: Array) -> str:
    """Words for such values among the outcomes seen, or nothing."""
    if codes := [*_codes(y, 1), *_codes(y, -1)]:
        shown = listed([f"{code:.15g}" for code in sorted(codes)])
        return (
            f"Y is {shown} in {np.isin(y, codes).sum():,} rows, apart from all its other values. "
            "Surveys use such codes for a missing answer, and here they count as amounts. If that "
            "is what they are, replace them with NaN."
        )
    sizes = np.abs(y[:: 1 + len(y) // _SAMPLED_ROWS])
    is_tiny = sizes < _ROUNDING * np.quantile(sizes, 0.999, method="lower")
    tiny, counts = np.unique(sizes[is_tiny & (sizes > 0)], return_counts=True)
    if len(tiny) and counts.max() >= _FEWEST_ROWS and sizes[~is_tiny].min() > 1e6 * tiny.max():
        return (
            f"Y has many values such as {tiny[counts.argmax()]:.2g}, which look like zeros that a "
            "SAS transport file or rounding has changed. They do not count as zero, which matters "
            "for ratios and for 0/1 outcomes. Round Y."
        )
    return ""


def _is_code(value: float) -> bool:
    return bool(_CODE.fullmatch(f"{value:.15g}"))


def _codes(y: Array, side: int) -> list[float]:
    """Those at the top (1) or the bottom (-1)."""
    if not _is_code(end := y.max() if side > 0 else y.min()) or side * end < 0:
        return []
    values, counts = np.unique(side * y, return_counts=True)
    n_codes = next((k for k, v in enumerate(values[::-1]) if not _is_code(side * v) or v < 0), 0)
    for start in range(max(len(values) - n_codes, 2), len(values)):
        rest, gap = values[:start], values[start] - values[start - 1]
        is_apart = gap >= max(np.ptp(rest) / 2, 2 * np.diff(rest).min())
        if side > 0:
            is_apart &= not re.fullmatch(r"\d*9|\d+\.99", f"{rest[-1]:.15g}")  # as prices end
        else:  # beside amounts that are never negative, it need only break their steps
            is_apart |= rest[-1] <= 0 and gap > 1.5 * np.diff(rest).min()
        if is_apart and counts[start:].sum() >= _FEWEST_ROWS:
            return [float(side * value) for value in values[start:]]
    return []
