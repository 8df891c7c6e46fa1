"""The tests and intervals that a user asks for, checked and applied to a set of estimates."""

from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd

from sktmle._typing import Array
from sktmle.checks import listed, named
from sktmle.exceptions import SmallSampleWarning, warn
from sktmle.inference import Boundary, Inference, Splits
from sktmle.inputs import check_option

_SIDES = {"two-sided": 0, "greater": 1, "less": -1}
CORRECTIONS = {
    "stepdown": "the step-down method of Westfall and Young",
    "holm": "Holm's method",
    "fdr": "the method of Benjamini and Hochberg",
}
# In the smallest arm. ``benchmarks.experiments`` measures how often a sequence then misses.
_FEWEST_EVENTS = 10
_MOST_NAMED = 4  # estimates, in a sentence


def check_level(level: float, name: str = "level") -> None:
    if not (isinstance(level, Real) and 0 < level < 1):
        raise ValueError(f"{name} must be strictly between 0 and 1, such as 0.95; got {level!r}.")


def check_rows(count: object, name: str) -> float:
    if isinstance(count, bool) or not (isinstance(count, Real) and 1 <= float(count) < np.inf):
        raise ValueError(f"{name} must be a number of rows, of at least 1; got {count!r}.")
    return float(count)


@dataclass(frozen=True)
class Tests:
    """The arguments that ``summary``, ``conf_int``, ``plot`` and ``report`` share."""

    level: float = 0.95
    alternative: str = "two-sided"
    planned_size: float | None = None
    adjust: str | None = None

    def __post_init__(self) -> None:
        check_level(self.level)
        check_option(self.alternative, "alternative", list(_SIDES))
        check_option(self.adjust, "adjust", [None, *CORRECTIONS])
        if self.planned_size is not None:
            check_rows(self.planned_size, "planned_size")
        if self.side and self.level <= 0.5:
            raise ValueError(f"A one-sided interval needs a level over 0.5; got {self.level}.")

    @property
    def side(self) -> int:
        return _SIDES[self.alternative]

    @property
    def correction(self) -> str | None:
        """Over many looks, stepping down can rest only on Bonferroni's bound, as Holm's does."""
        return "holm" if self.adjust == "stepdown" and self.planned_size else self.adjust

    @property
    def kind(self) -> str:
        """Words for the intervals."""
        kinds = {"one-sided": self.side, "sequential": self.planned_size, "interval": True}
        return " ".join(word for word, applies in kinds.items() if applies)

    def table(
        self, inference: Inference, simultaneous: bool, n_rows: int, too_early: Array
    ) -> dict[str, Array]:
        """The intervals and the p-values. Those that are ``too_early`` rule nothing out."""
        boundary = Boundary(self.side)
        if self.planned_size is not None:
            boundary = Boundary.sequential(self.side, self.level, n_rows / self.planned_size)
        if inference.p_values and boundary != Boundary():
            raise ValueError(
                "The variance of the effect has a one-sided test of its own, so it takes neither "
                "alternative nor planned_size."
            )
        lower, upper = inference.conf_int(self.level, simultaneous, boundary).T
        p_values = np.where(too_early, 1.0, inference.p_value(boundary))
        columns = {
            "ci_lower": np.where(too_early, np.where(inference.log_scale, 0, -np.inf), lower),
            "ci_upper": np.where(too_early, np.inf, upper),
            "p_value": p_values,
        }
        if self.correction:
            columns["p_adjusted"] = adjusted = p_values.copy()
            if (known := ~np.isnan(p_values)).any():
                correlation = inference.correlation[np.ix_(known, known)]
                adjusted[known] = boundary.adjusted(p_values[known], correlation, self.correction)
        return columns


def expected_events(splits: Splits) -> Array:
    """For each estimate. One that is known to rest on too little counts as having none."""
    counts = [[0 if v.is_fragile else v.expected_events for v in values] for values in splits]
    return np.where([np.isnan(v.estimate) for v in splits[0]], np.nan, np.median(counts, axis=0))


def too_early(events: Array, index: pd.Index) -> Array:
    """Which estimates cannot yet have an interval that holds at every look. Not all may be so."""
    if not (is_early := events < _FEWEST_EVENTS).any():
        return is_early
    names = [named(index, k) for k in np.flatnonzero(is_early).tolist()]
    if (rest := len(names) - _MOST_NAMED) > 1:
        names[_MOST_NAMED:] = [f"{rest} more"]
    message = (
        f"It is too early for an interval that holds at every look, for {listed(names)}. Each arm "
        f"must expect at least {_FEWEST_EVENTS} events, or as many of the rare large values that "
        f"carry the variance, and the smallest expects at most {int(events[is_early].max())}. "
        "Look again when there are more rows."
    )
    if not np.any(events >= _FEWEST_EVENTS):
        raise ValueError(message)
    warn(message, SmallSampleWarning)
    return is_early
